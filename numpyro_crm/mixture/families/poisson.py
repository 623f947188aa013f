"""Poisson counts, with a gamma base measure."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpy.random import Generator
from scipy.special import gammaln

from numpyro_crm._runtime.arrays import Shape
from numpyro_crm._runtime.native import inlined, native, native_methods
from numpyro_crm.distributions.counts import Counts
from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.families.base_measure import GAMMA_SCALE_SHAPE, SCALE, SHAPE
from numpyro_crm.mixture.families.conjugate import ConjugateFamily
from numpyro_crm.mixture.families.family import Atoms, Site
from numpyro_crm.mixture.families.formulas import SIZE, Floats, Formulas
from numpyro_crm.mixture.families.moments import Moments
from numpyro_crm.numerics.logspace import log_beta
from numpyro_crm.numerics.scalars import draw_poisson

SUM, COUNT = 1, 2
"""The statistics after the size: the sum of the counts, and how many are not missing."""


class PoissonFamily(ConjugateFamily):
    is_discrete = True
    vast = False
    """Whether simulated counts may pass the largest integer."""

    @property
    def atom_shapes(self) -> dict[str, Shape]:
        return {"rate": ()}

    def sample_atoms(self, site: Site) -> Atoms:
        return {"rate": site("rate", dist.Gamma(self.base.shape, self.base.scale))}

    def likelihood(self, atoms: Atoms, covariates: Any = None) -> dist.Distribution:
        return Counts(atoms["rate"], vast=self.vast)

    def log_likelihood(self, atoms: Atoms, rows: Rows) -> Array:
        # The counts stay floats, since they may not fit an integer.
        density = Counts(atoms["rate"][:, None]).log_prob(jnp.nan_to_num(rows.x))
        return jnp.where(rows.is_exact, density, 0.0) if self.has_missing else density

    def log_prior_predictive(self, rows: Rows) -> Array:
        shape, rate, x = self.base.shape, self.base.scale, jnp.nan_to_num(rows.x)
        ways = -log_beta(shape, x + 1) - jnp.log(shape + x)
        return rows.is_exact * (ways - shape * jnp.log1p(1 / rate) - x * jnp.log1p(rate))

    def formulas_on(self, base: Floats) -> Formulas:
        return PoissonFormulas(base, float(self.base.shape / self.base.scale))

    def log_carrier(self, rows: Rows) -> Any:
        return -gammaln(np.nan_to_num(rows.x) + 1)

    def statistics(self, moments: Moments) -> Floats:
        size, centre, first, _ = moments
        return np.column_stack([size, first + size[:, None] * centre, size])[..., None]


@native_methods
class PoissonFormulas(NamedTuple):
    """A cache is the posterior's shape and rate, laid out as the statistics that add to them."""

    base: Floats
    typical_count: float

    @property
    def shapes(self) -> tuple[tuple[int, int], ...]:
        return (COUNT + 1, 1), (COUNT + 1, 1), (1, 1)

    @inlined
    def add_row(self, rows: Floats, row: int, weight: float, stats: Floats, k: int) -> None:
        stats[k, SIZE, 0] += weight
        if not math.isnan(rows[row, 0]):
            stats[k, SUM, 0] += weight * rows[row, 0]
            stats[k, COUNT, 0] += weight

    def log_marginal(self, stats: Floats, k: int) -> float:
        return _log_moment(self.base[SHAPE], self.base[SCALE], stats[k, COUNT, 0], stats[k, SUM, 0])

    def refresh(self, stats: Floats, cache: Floats, k: int) -> None:
        cache[k, SUM, 0] = self.base[SHAPE] + stats[k, SUM, 0]
        cache[k, COUNT, 0] = self.base[SCALE] + stats[k, COUNT, 0]

    @inlined
    def log_predictive(self, rows: Floats, row: int, cache: Floats, k: int, own: int) -> float:
        x = rows[row, 0]
        if math.isnan(x):
            return 0.0
        return _log_moment(cache[k, SUM, 0] - own * x, cache[k, COUNT, 0] - own, 1.0, x)

    def draw_atom(self, rng: Generator, stats: Floats, k: int, atoms: Floats, slot: int) -> None:
        draw = rng.standard_gamma(self.base[SHAPE] + stats[k, SUM, 0])
        atoms[slot, 0, 0] = max(draw / (self.base[SCALE] + stats[k, COUNT, 0]), 1e-30)

    def log_densities(self, atoms: Floats, k: int, columns: Floats, out: Floats) -> None:
        rate, log_rate = atoms[k, 0, 0], math.log(atoms[k, 0, 0])
        for r in range(len(out)):
            out[r] = 0.0 if math.isnan(columns[0, r]) else columns[0, r] * log_rate - rate

    def draw_scale(self, rng: Generator, atoms: Floats, count: int) -> None:
        rate = GAMMA_SCALE_SHAPE * self.typical_count / self.base[SHAPE]
        for k in range(count):
            rate += atoms[k, 0, 0]
        self.base[SCALE] = rng.standard_gamma(GAMMA_SCALE_SHAPE + count * self.base[SHAPE]) / rate

    def draw_row(
        self, rng: Generator, atoms: Floats, k: int, rows: Floats, row: int, out: Floats
    ) -> None:
        out[0] = draw_poisson(rng, atoms[k, 0, 0])


@native
def _log_moment(shape: float, rate: float, count: float, total: float) -> float:
    """log E[λ^total exp(−count λ)] under a gamma law."""
    gammas = math.lgamma(shape + total) - math.lgamma(shape)
    return gammas - shape * math.log1p(count / rate) - total * math.log(rate + count)
