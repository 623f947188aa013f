"""The log density of each hyperprior at each draw, for ArviZ's sensitivity checks.

The base measure's laws are those of `BaseMeasure.sample`. They are in NumPy here, since compiling
them would take longer than all the rest of an export.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpyro.distributions import Distribution
from scipy.special import gammaln, multigammaln

from numpyro_crm._runtime.staging import double_precision, widen
from numpyro_crm.mixture.families import base_measure
from numpyro_crm.mixture.families.base_measure import BaseMeasure, GammaBaseMeasure
from numpyro_crm.mixture.families.conjugate import as_conjugate
from numpyro_crm.mixture.results.record import Record
from numpyro_crm.mixture.weights.pitman_yor import SCORE
from numpyro_crm.mixture.weights.prior import Values, log_priors

_BLOCK = 1024


def log_prior(record: Record) -> dict[str, np.ndarray]:
    """(chain, draw) for each site, in the data's units.

    Only the top of a hierarchy is power-scaled (Kallioinen et al., 2024). So the weights and the
    atoms are left out, and so is the score, whose law is part of the Pitman–Yor process.
    """
    found = log_hyperpriors(record.prior.learned, record.hyperparameters)
    found.pop(SCORE, None)
    draws = {name: x.astype(float) for name, x in record.posterior.base.items()}
    for part in as_conjugate(record.family).parts if draws else ():
        for name, density in _of_base_measure(part.base, draws):
            # A change of units multiplies each free entry of a site by a constant.
            scale, _, log_det, _ = record.site_maps.get(name, (1.0, 0.0, None, None))
            gain = np.log(scale).sum() if log_det is None else log_det
            found[name] = record.by_chain(density - gain)
    return found


def log_hyperpriors(laws: dict[str, Distribution], values: Values) -> dict[str, np.ndarray]:
    """For arrays of one shape. JAX sees blocks of one length, so that it compiles once."""
    found = {name: np.empty(np.shape(values[name])) for name in laws}
    size = max((x.size for x in found.values()), default=0)
    with double_precision():
        for first in range(0, size, _BLOCK):
            places = np.minimum(first + np.arange(_BLOCK), size - 1)
            block = {name: np.take(values[name], places).astype(float) for name in laws}
            for name, density in log_priors(widen(laws), block).items():
                found[name].put(places, np.asarray(density))
    return found


def _of_base_measure(base: BaseMeasure, draws: Values) -> Iterator[tuple[str, np.ndarray]]:
    rules, (precision, shape, scale) = base.rules(), base.sites
    if precision:
        concentration = base_measure.PRECISION_SHAPE
        yield precision, _log_gamma(draws[precision], concentration, rules.precision_rate)
    if shape:
        excess, deviation = draws[shape] - rules.least_shape, base_measure.LOG_SHAPE_SD
        score = np.log(excess / rules.median) / deviation
        yield shape, -(score**2) / 2 - np.log(excess * deviation * np.sqrt(2 * np.pi))
    if scale:
        yield scale, _of_scale(base, draws[scale], draws.get(shape, base.shape))


def _of_scale(base: BaseMeasure, scale: np.ndarray, shape: Any) -> np.ndarray:
    flat = scale.reshape(len(scale), -1)
    if isinstance(base, GammaBaseMeasure):
        concentration = base_measure.GAMMA_SCALE_SHAPE
        rate = concentration * (base.shape / base.scale) / np.reshape(shape, (-1, 1))
        return _log_gamma(flat, concentration, rate).sum(1)
    if scale.ndim == 3:
        size, log_det, trace = len(scale[0]), np.linalg.slogdet(scale)[1], scale.trace(0, 1, 2)
    else:
        size, log_det, trace = 1, np.log(flat).sum(1), flat.sum(1)
    a, b, half = base_measure.HYPER_SHAPE, base_measure.HYPER_RATE, flat.shape[1] / 2
    unit = size / (2 * shape)
    constant = gammaln(a + half) - gammaln(a) + a * np.log(b)
    constant -= 2 * half / size**2 * multigammaln(size / 2, size)
    return constant + half * np.log(unit) - (a + half) * np.log(b + unit * trace) - log_det / 2


def _log_gamma(x: np.ndarray, concentration: float, rate: Any) -> np.ndarray:
    return concentration * np.log(rate * x) - np.log(x) - rate * x - gammaln(concentration)
