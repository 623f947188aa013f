"""Completely random measures and normalized generalized gamma mixtures for NumPyro."""

from numpyro_crm.arrivals.arrival import Arrival
from numpyro_crm.arrivals.deterministic import DeterministicArrival
from numpyro_crm.arrivals.gamma import ExponentialArrival, GammaArrival
from numpyro_crm.arrivals.inverse_gamma import InverseGammaArrival
from numpyro_crm.arrivals.pareto import ParetoArrival
from numpyro_crm.arrivals.power import PowerArrival
from numpyro_crm.constructions.exchangeable import Exchangeable
from numpyro_crm.constructions.iid import IID
from numpyro_crm.constructions.normalized import Normalized
from numpyro_crm.constructions.reparam import NonCenteredReparam
from numpyro_crm.constructions.rosinski import rosinski_series
from numpyro_crm.constructions.sequential import Sequential
from numpyro_crm.distributions.etgbfry import BFRY, ETBFRY, ETGBFRY, GBFRY
from numpyro_crm.distributions.etigbfry import ETIGBFRY, IGBFRY
from numpyro_crm.distributions.gig import GeneralizedInverseGaussian
from numpyro_crm.distributions.log_space import LogSpace
from numpyro_crm.distributions.stable_beta import StableBetaSizeAt, StableBetaSizeBefore
from numpyro_crm.processes.generalized_gamma import (
    GammaProcess,
    GeneralizedGammaProcess,
    StableProcess,
)
from numpyro_crm.processes.process import Process
from numpyro_crm.processes.stable_beta import BetaProcess, StableBetaProcess
from numpyro_crm.races.choice import race

__version__ = "0.1.0"
