"""Poisson counts, with a gamma base measure."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpy.random import Generator
from scipy.special import gammaln, xlogy

from numpyro_crm._runtime.arrays import Shape, precision
from numpyro_crm._runtime.checks import array_module
from numpyro_crm._runtime.native import inlined, native, native_methods
from numpyro_crm.distributions.counts import Counts
from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.families.base_measure import GAMMA_SCALE_SHAPE, SCALE, SHAPE
from numpyro_crm.mixture.families.conjugate import ConjugateFamily
from numpyro_crm.mixture.families.family import Atoms, Site
from numpyro_crm.mixture.families.formulas import SIZE, Floats, Formulas
from numpyro_crm.mixture.families.moments import Moments
from numpyro_crm.numerics.logspace import at_least, log_beta
from numpyro_crm.numerics.scalars import draw_poisson

SUM, EXPOSURE, LOG_NORMALIZER = 1, 2, 0
"""The rows of the statistics and of a cache, which have a column for each of the data's."""


class PoissonFamily(ConjugateFamily):
    is_discrete = True
    has_moments = True
    may_overflow = False
    """Whether simulated counts may pass the largest integer."""

    @property
    def atom_shapes(self) -> dict[str, Shape]:
        return {"rate": self.base.scale.shape}

    def sample_atoms(self, site: Site) -> Atoms:
        law = dist.Gamma(self.base.shape, self.base.scale)
        rate = site("rate", law.to_event(self.base.scale.ndim))
        if self.base.scale.shape not in (jnp.shape(rate), jnp.shape(rate)[1:]):
            raise ValueError(
                f"The values given for 'rate' have shape {jnp.shape(rate)}, but the model has "
                f"{self.base.scale.size} column(s) of counts. Without data, give it an exposure "
                "with a column for each."
            )
        return {"rate": rate}

    def likelihood(self, atoms: Atoms, rows: Rows | None = None) -> dist.Distribution:
        exposure = 1.0 if rows is None or rows.exposure is None else rows.exposure
        return Counts(atoms["rate"] * exposure, may_overflow=self.may_overflow).to_event(
            self.base.scale.ndim
        )

    def log_likelihood(self, atoms: Atoms, rows: Rows) -> Array:
        # The counts stay floats, since they may not fit an integer.
        (x, exposure), rate = _known(rows), atoms["rate"].reshape(len(atoms["rate"]), -1, 1)
        log_rate = jnp.log(at_least(rate, float(precision().tiny)))
        log_exposure = jnp.log(jnp.where(exposure > 0, exposure, 1.0)).T
        deviances = _half_deviance(
            log_rate + log_exposure, rate * exposure.T, jnp.asarray(x, float).T
        )
        return Counts(x).log_prob(x).sum(-1) - deviances.sum(1)

    def log_prior_predictive(self, rows: Rows) -> Array:
        (x, exposure), shape = _known(rows), self.base.shape
        odds = jnp.where(exposure > 0, exposure, 1.0) / self.base.scale
        ways = -log_beta(shape, x + 1) - jnp.log(shape + x)
        each = ways - shape * jnp.log1p(odds) - x * jnp.log1p(1 / odds)
        return jnp.where(exposure > 0, each, 0.0).sum(-1)

    def prior_predictive(self) -> tuple[Any, dist.Distribution]:
        law = dist.GammaPoisson(self.base.shape, self.base.scale[None], validate_args=False)
        return np.ones(1), law.to_event(self.base.scale.ndim)

    def features(self, rows: Rows) -> Any:
        return array_module(rows).hstack([rows.matrix, _exposure(rows)])

    def positions(self, rows: Rows) -> Floats:
        x, exposure = np.split(self.native_rows(rows), 2, 1)
        # At the usual exposure of any column, the root of a count has the same variance.
        return 2 * np.sqrt(x / np.where(exposure > 0, exposure, np.nan) * exposure.mean(0))

    @property
    def _typical_rates(self) -> Floats:
        return np.array(self.base.shape / self.base.scale, float, ndmin=1)

    def formulas_on(self, base: Floats) -> Formulas:
        return PoissonFormulas(base, self._typical_rates)

    def log_carrier(self, rows: Rows) -> Any:
        x, exposure = _known(rows)
        return (xlogy(x, exposure) - gammaln(x + 1)).sum(1)

    def statistics(self, moments: Moments) -> Floats:
        size, centre, first, _ = moments
        counts, exposure = np.split(first + size[:, None] * centre, 2, 1)
        return np.stack([np.broadcast_to(size[:, None], counts.shape), counts, exposure], 1)


@jax.custom_jvp
def _half_deviance(log_mean: Array, mean: Array, x: Array) -> Array:
    """Its error grows only as the root of the count. It takes a tenth of the time of `Counts`."""
    unit = jnp.where(x > 0, x, 1.0)
    excess = (mean - x) / unit
    log_ratio = jnp.where(excess > -0.5, jnp.log1p(excess), log_mean - jnp.log(unit))
    return mean - x - jnp.where(x > 0, x * log_ratio, 0.0)


@_half_deviance.defjvp
def _half_deviance_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    _, mean, x = primals
    return _half_deviance(*primals), (mean - x) * tangents[0]


def _exposure(rows: Rows) -> Any:
    shape = rows.matrix.shape
    return np.ones(shape) if rows.exposure is None else rows.exposure.reshape(shape)


def _known(rows: Rows) -> tuple[Any, Any]:
    """The counts and their exposure. A missing count says as much as one of no exposure."""
    xp = array_module(rows)
    return xp.nan_to_num(rows.matrix), xp.where(xp.isnan(rows.matrix), 0.0, _exposure(rows))


@native_methods
class PoissonFormulas(NamedTuple):
    """A row has its counts, and then their exposures. A cache has the posterior's shapes and rates,
    laid out as the statistics that add to them, and the log of its normaliser.
    """

    base: Floats
    typical_rates: Floats

    @property
    def shapes(self) -> tuple[tuple[int, int], ...]:
        d = len(self.typical_rates)
        return (EXPOSURE + 1, d), (EXPOSURE + 1, d), (1, d)

    @inlined
    def add_row(self, rows: Floats, row: int, weight: float, stats: Floats, k: int) -> None:
        d = len(self.typical_rates)
        stats[k, SIZE, 0] += weight
        for j in range(d):
            if not math.isnan(rows[row, j]):
                stats[k, SUM, j] += weight * rows[row, j]
                stats[k, EXPOSURE, j] += weight * rows[row, d + j]

    def log_marginal(self, stats: Floats, k: int) -> float:
        shape, total = self.base[SHAPE], 0.0
        for j in range(len(self.typical_rates)):
            rate = self.base[SCALE + j]
            total += _log_normalizer(shape + stats[k, SUM, j], rate + stats[k, EXPOSURE, j])
            total -= _log_normalizer(shape, rate)
        return total

    def refresh(self, stats: Floats, cache: Floats, k: int) -> None:
        cache[k, LOG_NORMALIZER, 0] = 0.0
        for j in range(len(self.typical_rates)):
            shape = cache[k, SUM, j] = self.base[SHAPE] + stats[k, SUM, j]
            rate = cache[k, EXPOSURE, j] = self.base[SCALE + j] + max(stats[k, EXPOSURE, j], 0.0)
            cache[k, LOG_NORMALIZER, 0] += _log_normalizer(shape, rate)

    @inlined
    def log_predictive(self, rows: Floats, row: int, cache: Floats, k: int, own: int) -> float:
        d, sign, total = len(self.typical_rates), 1.0 - 2 * own, 0.0
        for j in range(d):
            shape, rate = cache[k, SUM, j], cache[k, EXPOSURE, j]
            if not math.isnan(rows[row, j]):
                shape = max(shape + sign * rows[row, j], self.base[SHAPE])
                rate = max(rate + sign * rows[row, d + j], self.base[SCALE + j])
            total += _log_normalizer(shape, rate)
        return sign * (total - cache[k, LOG_NORMALIZER, 0])

    def draw_atom(self, rng: Generator, stats: Floats, k: int, atoms: Floats, slot: int) -> None:
        for j in range(len(self.typical_rates)):
            draw = rng.standard_gamma(self.base[SHAPE] + stats[k, SUM, j])
            atoms[slot, 0, j] = max(draw / (self.base[SCALE + j] + stats[k, EXPOSURE, j]), 1e-30)

    def log_densities(self, atoms: Floats, k: int, columns: Floats, out: Floats) -> None:
        d = len(self.typical_rates)
        for r in range(len(out)):
            out[r] = 0.0
        for j in range(d):
            rate, log_rate = atoms[k, 0, j], math.log(atoms[k, 0, j])
            for r in range(len(out)):
                density = columns[j, r] * log_rate - columns[d + j, r] * rate
                out[r] += 0.0 if math.isnan(columns[j, r]) else density

    def draw_scale(self, rng: Generator, atoms: Floats, count: int) -> None:
        shape = GAMMA_SCALE_SHAPE + count * self.base[SHAPE]
        for j in range(len(self.typical_rates)):
            rate = GAMMA_SCALE_SHAPE * self.typical_rates[j] / self.base[SHAPE]
            for k in range(count):
                rate += atoms[k, 0, j]
            self.base[SCALE + j] = rng.standard_gamma(shape) / rate

    @inlined
    def log_predictive_as_drawn(self, rows: Floats, row: int, cache: Floats, k: int) -> float:
        return self.log_predictive(rows, row, cache, k, 0)

    def fill_by_cluster(
        self, rng: Generator, rows: Floats, row: int, cache: Floats, k: int
    ) -> None:
        """No value is drawn."""

    @inlined
    def fill_by_atom(self, rng: Generator, atoms: Floats, k: int, rows: Floats, row: int) -> None:
        """No value is drawn."""

    def draw_row(
        self, rng: Generator, atoms: Floats, k: int, rows: Floats, row: int, out: Floats
    ) -> None:
        d = len(self.typical_rates)
        for j in range(d):
            out[j] = draw_poisson(rng, atoms[k, 0, j] * rows[row, d + j])


@native
@inlined
def _log_normalizer(shape: float, rate: float) -> float:
    """log(Γ(shape)/rate^shape). Stirling's series takes a third of the time of `lgamma`."""
    if shape < 10:
        return math.lgamma(shape) - shape * math.log(rate)
    inverse = 1 / shape
    square = inverse * inverse
    series = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))
    return shape * (math.log(shape / rate) - 1) + math.log(2 * math.pi * inverse) / 2 + series
