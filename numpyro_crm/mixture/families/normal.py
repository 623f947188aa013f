"""Independent normal columns, with a normal–inverse-gamma base measure."""

from abc import abstractmethod
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from numpyro_crm._runtime.arrays import Shape
from numpyro_crm._runtime.products import matmul
from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.families.conjugate import ConjugateFamily, on_host
from numpyro_crm.mixture.families.family import Atoms, Site, log_probability
from numpyro_crm.mixture.families.formulas import Floats, Formulas
from numpyro_crm.mixture.families.moments import Moments
from numpyro_crm.mixture.families.normal_censored import censored_rows, with_bounds
from numpyro_crm.mixture.families.normal_formulas import NormalFormulas
from numpyro_crm.mixture.families.normal_mixture import log_normal_mixture
from numpyro_crm.mixture.families.student import student


class InverseGammaFamily(ConjugateFamily):
    """Each value is normal, with an inverse-gamma `variance` of its own."""

    mean: Any

    def log_likelihood(self, atoms: Atoms, rows: Rows) -> Array:
        loss = (self.rounding_variance / atoms["variance"] / 2).reshape(len(atoms["variance"]), -1)
        if self.has_missing or rows.bounds is not None:
            loss = matmul(loss, rows.is_exact.reshape(rows.size, -1).T.astype(float))
        else:
            loss = loss.sum(1, keepdims=True)
        return super().log_likelihood(atoms, rows) - loss

    @abstractmethod
    def mean_and_leverage(self, rows: Rows) -> tuple[Array, Any]:
        """The prior mean of each row's location, and its variance over the atom's."""

    def student(self, rows: Rows, gain: Any = 0.0) -> dist.StudentT:
        """The prior predictive of each value, with the rate raised by the share `gain`."""
        loc, leverage = self.mean_and_leverage(rows)
        df, scale = student(self.base.shape, self.base.scale * (1 + gain), leverage)
        return dist.StudentT(df, loc, scale, validate_args=False)

    def log_prior_predictive(self, rows: Rows) -> Array:
        # Rounding adds half its variance to the rate, as a squared residual would.
        gain = rows.is_exact * self.rounding_variance / (2 * self.base.scale)
        law = self.student(rows, gain).to_event(rows.x.ndim - 1)
        loss = self.base.shape * jnp.log1p(gain).reshape(rows.size, -1).sum(1)
        return log_probability(law, rows, self.has_missing) - loss


class NormalFamily(InverseGammaFamily):
    has_moments = True

    @property
    def atom_shapes(self) -> dict[str, Shape]:
        return {"loc": self.mean.shape, "variance": self.mean.shape}

    def sample_atoms(self, site: Site) -> Atoms:
        base, ndim = self.base, self.mean.ndim
        variance = site("variance", dist.InverseGamma(base.shape, base.scale).to_event(ndim))
        loc = site(
            "loc", dist.Normal(self.mean, jnp.sqrt(variance / base.precision)).to_event(ndim)
        )
        return {"variance": variance, "loc": loc}

    def likelihood(self, atoms: Atoms, rows: Rows | None = None) -> dist.Distribution:
        return dist.Normal(atoms["loc"], jnp.sqrt(atoms["variance"])).to_event(self.mean.ndim)

    def log_mixture(self, log_weights: Array, atoms: Atoms, rows: Rows) -> Array:
        if rows.bounds is not None or rows.x.ndim > 1 or self.has_missing:
            return super().log_mixture(log_weights, atoms, rows)
        log_weights = log_weights - self.rounding_variance / atoms["variance"] / 2
        return log_normal_mixture(log_weights, atoms["loc"], atoms["variance"], rows.x)

    def mean_and_leverage(self, rows: Rows) -> tuple[Array, Any]:
        return self.mean, 1 / self.base.precision

    def prior_predictive(self) -> tuple[Any, dist.Distribution]:
        df, scale = student(self.base.shape, self.base.scale[None], 1 / self.base.precision)
        law = dist.StudentT(df, self.mean, scale, validate_args=False)
        return np.ones(1), law.to_event(self.mean.ndim)

    def formulas_on(self, base: Floats) -> Formulas:
        both = np.array(np.broadcast_arrays(self.mean, self.rounding_variance), float)
        mean, rounding_variance = both.reshape(2, -1)
        if self.has_bounds:
            return with_bounds(base, mean, rounding_variance)
        return NormalFormulas(base, mean, rounding_variance, self.has_missing)

    def native_rows(self, rows: Rows) -> Floats:
        return censored_rows(on_host(rows)) if self.has_bounds else super().native_rows(rows)

    def latent_rows(self, rows: Floats) -> np.ndarray | None:
        if not self.has_bounds:
            return None
        *_, lower, upper = np.split(rows, 4, 1)
        return np.flatnonzero((lower < upper).any(1))

    def statistics(self, moments: Moments) -> Floats:
        size, centre, first, second = moments
        total = first + size[:, None] * centre
        sizes = np.broadcast_to(size[:, None], total.shape)
        return np.stack([sizes, sizes, total, second + centre * (first + total)], 1)
