"""Completely random measures and normalized generalized gamma mixtures for NumPyro."""

from numpyro_crm import datasets, diagnostics
from numpyro_crm.analysis.bounds import choose_truncation, error_constant, likelihood_error_bound
from numpyro_crm.analysis.calibration import calibrate_process
from numpyro_crm.analysis.num_clusters import num_clusters_prior
from numpyro_crm.analysis.remainder import truncation_error
from numpyro_crm.arrivals.arrival import Arrival
from numpyro_crm.arrivals.deterministic import DeterministicArrival
from numpyro_crm.arrivals.gamma import ExponentialArrival, GammaArrival
from numpyro_crm.arrivals.inverse_gamma import InverseGammaArrival
from numpyro_crm.arrivals.pareto import ParetoArrival
from numpyro_crm.arrivals.power import PowerArrival
from numpyro_crm.constructions.exchangeable import Exchangeable
from numpyro_crm.constructions.group_weights import GroupWeights
from numpyro_crm.constructions.iid import IID
from numpyro_crm.constructions.normalized import Normalized
from numpyro_crm.constructions.reparam import NonCenteredReparam, noncentered
from numpyro_crm.constructions.rosinski import rosinski_series
from numpyro_crm.constructions.seen import SeenWeights
from numpyro_crm.constructions.sequential import Sequential
from numpyro_crm.constructions.total_count import TotalCount
from numpyro_crm.constructions.total_mass import TotalMass
from numpyro_crm.distributions.bfry import BFRY, ETBFRY, GBFRY
from numpyro_crm.distributions.etgbfry import ETGBFRY
from numpyro_crm.distributions.etigbfry import ETIGBFRY, IGBFRY
from numpyro_crm.distributions.gig import GeneralizedInverseGaussian
from numpyro_crm.distributions.log_space import LogSpace
from numpyro_crm.distributions.stable_beta import StableBetaSizeAt, StableBetaSizeBefore
from numpyro_crm.guides.auto_conjugate import AutoConjugate
from numpyro_crm.mixture.components.categorical import CategoricalComponents
from numpyro_crm.mixture.components.general import Components
from numpyro_crm.mixture.components.normal import (
    DiagonalNormalComponents,
    MultivariateNormalComponents,
    NormalComponents,
)
from numpyro_crm.mixture.components.poisson import PoissonComponents
from numpyro_crm.mixture.components.regression import RegressionComponents
from numpyro_crm.mixture.components.table import TableComponents
from numpyro_crm.mixture.data.rows import Censored
from numpyro_crm.mixture.fit import MixtureFit
from numpyro_crm.mixture.kernel import MixtureGibbs
from numpyro_crm.mixture.loading import load
from numpyro_crm.mixture.model import NGGPMixture
from numpyro_crm.mixture.random_distribution import RandomDistribution
from numpyro_crm.processes.generalized_gamma import (
    GammaProcess,
    GeneralizedGammaProcess,
    StableProcess,
)
from numpyro_crm.processes.process import Process
from numpyro_crm.processes.stable_beta import BetaProcess, StableBetaProcess
from numpyro_crm.races.choice import race
from numpyro_crm.spectra.clusters import ClusterSpectrum
from numpyro_crm.spectra.counts import spectrum
from numpyro_crm.spectra.features import FeatureSpectrum

__version__ = "0.5.0"

__all__ = [
    "BFRY",
    "ETBFRY",
    "ETGBFRY",
    "ETIGBFRY",
    "GBFRY",
    "IGBFRY",
    "IID",
    "Arrival",
    "AutoConjugate",
    "BetaProcess",
    "CategoricalComponents",
    "Censored",
    "ClusterSpectrum",
    "Components",
    "DeterministicArrival",
    "DiagonalNormalComponents",
    "Exchangeable",
    "ExponentialArrival",
    "FeatureSpectrum",
    "GammaArrival",
    "GammaProcess",
    "GeneralizedGammaProcess",
    "GeneralizedInverseGaussian",
    "GroupWeights",
    "InverseGammaArrival",
    "LogSpace",
    "MixtureFit",
    "MixtureGibbs",
    "MultivariateNormalComponents",
    "NGGPMixture",
    "NonCenteredReparam",
    "NormalComponents",
    "Normalized",
    "ParetoArrival",
    "PoissonComponents",
    "PowerArrival",
    "Process",
    "RandomDistribution",
    "RegressionComponents",
    "SeenWeights",
    "Sequential",
    "StableBetaProcess",
    "StableBetaSizeAt",
    "StableBetaSizeBefore",
    "StableProcess",
    "TableComponents",
    "TotalCount",
    "TotalMass",
    "calibrate_process",
    "choose_truncation",
    "datasets",
    "diagnostics",
    "error_constant",
    "likelihood_error_bound",
    "load",
    "noncentered",
    "num_clusters_prior",
    "race",
    "rosinski_series",
    "spectrum",
    "truncation_error",
]
