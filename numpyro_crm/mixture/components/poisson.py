"""Poisson components with a gamma base measure."""

import math
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpy.random import Generator
from scipy.special import gammaln

from numpyro_crm.mixture.components.arguments import optional
from numpyro_crm.mixture.components.base_measure import (
    SCALE,
    SHAPE,
)
from numpyro_crm.mixture.components.conjugate import ConjugateFamily, Floats, Formulas
from numpyro_crm.mixture.components.counts import Counts
from numpyro_crm.mixture.components.family import Atoms, Site
from numpyro_crm.mixture.data.moments import Moments
from numpyro_crm.mixture.data.observations import Dataset, Observations, Units
from numpyro_crm.numerics.arrays import Shape, precision
from numpyro_crm.numerics.checks import is_concrete, require
from numpyro_crm.numerics.logspace import log_gamma_density, scaled_exp_excess
from numpyro_crm.numerics.native import allocates, inlined, native, native_methods

_RATE_SHAPE = 2.0


class PoissonComponents(ConjugateFamily):
    r"""Poisson components for counts, with the site `rate`.

    $$\lambda \sim \mathrm{Gamma}(a, b)$$

    Args:
        concentration: $a$; by default learned, as the site `base_concentration`.
        rate: $b$; by default learned, as `base_rate`.
    """

    rescales = False
    is_discrete = True
    second_moments = "diagonal"
    takes_gaps = True
    vast = False
    """Whether simulated counts may pass the largest integer."""

    def __init__(self, concentration: float | None = None, rate: float | None = None) -> None:
        self.concentration = optional("concentration", concentration, 0.0)
        self.rate = optional("rate", rate, 0.0)

    def check(self, data: Dataset) -> None:
        super().check(data)
        x = data.observations.x
        if data.observations.bounds is not None:
            raise ValueError("PoissonComponents takes no censored data.")
        if is_concrete(x):
            data.table.refuse("x", x < 0, "a negative count")
            data.table.refuse("x", x % 1 > 0, "a fractional count")

    def unit_summary(self) -> Units:
        return Units(shift=1.0)

    def standardized(self, units: Units, summary: Units) -> Self:
        concentration, rate = self._or("concentration", 1.0), self._given("rate", ())
        if rate is None:
            rule = "Every count is 0, so the prior cannot be scaled to them: give rate"
            require(lambda mean: mean > 0, rule, mean=summary.shift)
            rate = concentration / summary.shift
        family = self._with(concentration=concentration, rate=rate)
        if is_concrete(family, summary):
            # A learned prior has a long tail.
            reach = (concentration + 30) / rate * (1000 if self.left_out() else 1)
            reach = max(reach, summary.shift + 30 * summary.scale)
            family.vast = bool(reach > np.iinfo(jnp.result_type(int)).max)
        return family

    def shape_range(self) -> tuple[float, float]:
        return 0.1, 1.0

    @property
    def _typical_count(self) -> Any:
        """Before anything is learned, a/b is the data's mean."""
        return self.concentration / self.rate

    def scale_prior(self, shape: Any) -> dist.Distribution:
        return dist.Gamma(
            _RATE_SHAPE, _RATE_SHAPE * self._typical_count / shape, validate_args=False
        )

    def sample_atoms(self, site: Site) -> Atoms:
        return {"rate": site("rate", dist.Gamma(self.concentration, self.rate))}

    def likelihood(self, atoms: Atoms, covariates: Any = None) -> dist.Distribution:
        return Counts(atoms["rate"], vast=self.vast)

    def log_density(self, atoms: Atoms, data: Observations) -> Array:
        return _log_saturated(data.x) - _deviance(data.x, atoms["rate"][:, None])

    @property
    def atom_shapes(self) -> dict[str, Shape]:
        return {"rate": ()}

    def _formulas(self, base: Floats, blur: Floats) -> Formulas:
        return PoissonFormulas(base, float(self._typical_count))

    def log_carrier(self, data: Observations) -> Any:
        return -gammaln(np.nan_to_num(data.x) + 1)

    def statistics(self, moments: Moments) -> Floats:
        size, centre, first, _ = moments
        return np.column_stack([size, first + size[:, None] * centre, size])[:, None]

    def pack(self, atoms: Atoms) -> Floats:
        return atoms["rate"][..., None, None]

    def unpack(self, atoms: Floats) -> Atoms:
        return {"rate": atoms[..., 0, 0]}


@native_methods
class PoissonFormulas(NamedTuple):
    """Statistics are the number of rows, their sum, and the number that are not gaps. A cache is a
    and b after them.
    """

    base: Floats
    typical_count: float

    @property
    def shapes(self) -> tuple[tuple[int, int], ...]:
        return (1, 3), (1, 2), (1, 1)

    @inlined
    def add_row(self, rows: Floats, row: int, weight: float, stats: Floats, k: int) -> None:
        stats[k, 0, 0] += weight
        if not math.isnan(rows[row, 0]):
            stats[k, 0, 1] += weight * rows[row, 0]
            stats[k, 0, 2] += weight

    def log_marginal(self, stats: Floats, k: int) -> float:
        return _log_gain(self.base[SHAPE], self.base[SCALE], stats[k, 0, 2], stats[k, 0, 1])

    def refresh(self, stats: Floats, cache: Floats, k: int) -> None:
        cache[k, 0, 0] = self.base[SHAPE] + stats[k, 0, 1]
        cache[k, 0, 1] = self.base[SCALE] + stats[k, 0, 2]

    @inlined
    def log_join(self, rows: Floats, row: int, cache: Floats, k: int) -> float:
        if math.isnan(rows[row, 0]):
            return 0.0
        return _log_gain(cache[k, 0, 0], cache[k, 0, 1], 1.0, rows[row, 0])

    @inlined
    def log_stay(self, rows: Floats, row: int, cache: Floats, k: int) -> float:
        if math.isnan(rows[row, 0]):
            return 0.0
        return _log_gain(cache[k, 0, 0] - rows[row, 0], cache[k, 0, 1] - 1, 1.0, rows[row, 0])

    def draw_atom(self, rng: Generator, stats: Floats, k: int, atoms: Floats, slot: int) -> None:
        draw = rng.standard_gamma(self.base[SHAPE] + stats[k, 0, 1])
        atoms[slot, 0, 0] = max(draw / (self.base[SCALE] + stats[k, 0, 2]), 1e-30)

    def log_densities(self, atoms: Floats, k: int, columns: Floats, out: Floats) -> None:
        rate, log_rate = atoms[k, 0, 0], math.log(atoms[k, 0, 0])
        for r in range(len(out)):
            out[r] = 0.0 if math.isnan(columns[0, r]) else columns[0, r] * log_rate - rate

    def log_blur(self, atoms: Floats, k: int) -> float:
        return 0.0

    def draw_scale(self, rng: Generator, atoms: Floats, count: int) -> None:
        rate = _RATE_SHAPE * self.typical_count / self.base[SHAPE]
        for k in range(count):
            rate += atoms[k, 0, 0]
        self.base[SCALE] = rng.standard_gamma(_RATE_SHAPE + count * self.base[SHAPE]) / rate

    def draw_row(
        self, rng: Generator, atoms: Floats, k: int, rows: Floats, row: int, out: Floats
    ) -> None:
        out[0] = _draw_count(rng, atoms[k, 0, 0])


@native
@allocates
def _draw_count(rng: Generator, rate: float) -> int:
    return rng.poisson(rate)


@native
def _log_gain(concentration: float, rate: float, count: float, total: float) -> float:
    """log E[λ^total exp(−count λ)] under a gamma law."""
    gammas = math.lgamma(concentration + total) - math.lgamma(concentration)
    return gammas - concentration * math.log1p(count / rate) - total * math.log(rate + count)


# In JAX a log probability is split as saturated − deviance. Neither part grows with the counts,
# where x log λ and log x! would cancel all of float32's digits.


def _log_saturated(x: Array) -> Array:
    """log Poisson(x; x)."""
    safe = jnp.where(x > 0, x, 1.0)
    return jnp.where(x > 0, log_gamma_density(safe, jnp.log(safe)) - jnp.log(safe), 0.0)


def _deviance(x: Array, rate: Array) -> Array:
    """x log(x/λ) − x + λ."""
    positive = x > 1e-12
    safe = jnp.where(positive, x, 1.0)
    log_ratio = jnp.log(jnp.maximum(rate / safe, float(precision().tiny)))
    return jnp.where(positive, safe * scaled_exp_excess(0.0, log_ratio), rate)
