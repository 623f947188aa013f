"""The normal linear model: a multivariate normal without covariates, and a regression with them."""

import math
from abc import abstractmethod
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from numpyro_crm._runtime.arrays import Shape
from numpyro_crm._runtime.products import einsum, matmul
from numpyro_crm.distributions.factor_laws import InverseWishartFactor, NormalGivenFactor
from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.families.conjugate import ConjugateFamily, on_host
from numpyro_crm.mixture.families.family import Atoms, Site
from numpyro_crm.mixture.families.formulas import Floats, Formulas
from numpyro_crm.mixture.families.lacking import HELD, LACKING, OPEN, with_states
from numpyro_crm.mixture.families.linear_formulas import linear_formulas, linear_statistics
from numpyro_crm.mixture.families.linear_missing import with_latent_values
from numpyro_crm.mixture.families.moments import Moments
from numpyro_crm.mixture.families.normal import InverseGammaFamily
from numpyro_crm.mixture.families.normal_censored import first_values
from numpyro_crm.mixture.families.student import joint_student
from numpyro_crm.numerics.logspace import log_gamma_ratio
from numpyro_crm.numerics.triangular import (
    cholesky,
    half_log_det,
    invert_factor,
    log_marginal_densities,
    marginal_forms,
    squared_distances,
)

_NEEDS_GIBBS = (
    "Censored values need Gibbs sampling under full covariances, though not under "
    "DiagonalNormalComponents"
)


class LinearFamily(ConjugateFamily):
    has_moments = True
    second_moments = "full"

    @abstractmethod
    def linear_prior(self) -> tuple[float, Floats, Floats]:
        """The `unit`, `mean` and `precision` of `linear_formulas`."""

    def formulas_on(self, base: Floats) -> Formulas:
        complete = linear_formulas(
            base, *self.linear_prior(), np.array(self.rounding_variance, float)
        )
        return with_latent_values(complete) if self._is_latent else complete

    @property
    def _is_latent(self) -> bool:
        return self.has_missing or self.has_bounds

    def native_rows(self, rows: Rows) -> Floats:
        if not self._is_latent:
            return super().native_rows(rows)
        rows = on_host(rows if self.has_bounds else rows._replace(bounds=None))
        features = super().native_rows(rows._replace(x=first_values(rows)))
        lower, upper = rows.ends
        return with_states(features, lower, upper, self.has_bounds)

    def latent_rows(self, rows: Floats) -> np.ndarray | None:
        return np.flatnonzero(rows[:, LACKING]) if self._is_latent else None

    def with_all_open(self, rows: Floats) -> Floats:
        if not self.has_bounds:
            return rows
        p, d = self.linear_prior()[1].shape
        rows = rows.copy()
        states = rows[:, p + d - 1 : p + 2 * d - 1]
        states[states == HELD] = OPEN
        return rows

    def statistics(self, moments: Moments) -> Floats:
        return linear_statistics(moments)


class MultivariateNormalFamily(LinearFamily):
    mean: Any

    @property
    def atom_shapes(self) -> dict[str, Shape]:
        return {"loc": self.mean.shape, "scale_tril": self.base.scale.shape}

    def sample_atoms(self, site: Site) -> Atoms:
        factor = site(
            "scale_tril", InverseWishartFactor(self.base.shape, cholesky(self.base.scale))
        )
        prior = NormalGivenFactor(self.mean, factor, self.base.precision)
        return {"scale_tril": factor, "loc": site("loc", prior)}

    def likelihood(self, atoms: Atoms, rows: Rows | None = None) -> dist.Distribution:
        loc, factor = atoms["loc"], atoms["scale_tril"]
        return dist.MultivariateNormal(loc, scale_tril=factor, validate_args=False)

    def obstacle_to_gradients(self) -> str | None:
        return _NEEDS_GIBBS if self.has_bounds else None

    def log_likelihood(self, atoms: Atoms, rows: Rows) -> Array:
        if rows.bounds is not None:
            raise ValueError(f'{_NEEDS_GIBBS}. Use fit(method="gibbs").')
        loc, factor, inverse = atoms["loc"], atoms["scale_tril"], invert_factor(atoms["scale_tril"])
        if self.has_missing:
            losses = matmul(inverse.mT, inverse) * self.rounding_variance / 2
            loss = einsum("kij,mij->km", losses, _pairs(rows))
            return log_marginal_densities(factor, loc, rows.x) - loss
        loss = (matmul(inverse, self.rounding_variance) * inverse).sum((1, 2)) / 2
        constant = half_log_det(factor) + len(self.mean) / 2 * math.log(2 * math.pi) + loss
        return -0.5 * squared_distances(inverse, loc, rows.x) - constant[:, None]

    def log_prior_predictive(self, rows: Rows) -> Array:
        """Student's law of what each row has, whose rounding variance adds to the scale matrix."""
        base, d, present = self.base, len(self.mean), rows.is_exact.T
        rounding = self.rounding_variance * (
            _pairs(rows) if self.has_missing else np.ones((1, 1, 1))
        )
        scale = base.scale + rounding
        loss = base.shape * (half_log_det(cholesky(scale)) - half_log_det(cholesky(base.scale)))
        df, matrix = joint_student(base.shape, scale, 1 / base.precision, d)
        offsets = jnp.where(present, rows.x.T, 0.0) - self.mean[:, None]
        squares, log_det = marginal_forms(jnp.moveaxis(matrix, 0, -1), offsets, present)
        half = present.sum(0) / 2
        constant = log_gamma_ratio(df / 2, half) - half * jnp.log(math.pi * df) - loss
        return constant - log_det / 2 - (df / 2 + half) * jnp.log1p(squares / df)

    def prior_predictive(self) -> tuple[Any, dist.Distribution]:
        base = self.base
        df, matrix = joint_student(base.shape, base.scale, 1 / base.precision, len(self.mean))
        law = dist.MultivariateStudentT(df, self.mean, cholesky(matrix)[None], validate_args=False)
        return np.ones(1), law

    def linear_prior(self) -> tuple[float, Floats, Floats]:
        return 1.0, self.mean[None], np.ones((1, 1))


class RegressionFamily(LinearFamily, InverseGammaFamily):
    precision: Any
    """That of the coefficients is this matrix, times the base measure's precision."""

    @property
    def atom_shapes(self) -> dict[str, Shape]:
        return {"coefficients": self.mean.shape, "variance": ()}

    def sample_atoms(self, site: Site) -> Atoms:
        variance = site("variance", dist.InverseGamma(self.base.shape, self.base.scale))
        factor = cholesky(jnp.linalg.inv(self.precision))
        factor = jnp.sqrt(variance / self.base.precision)[..., None, None] * factor
        prior = dist.MultivariateNormal(self.mean, scale_tril=factor, validate_args=False)
        return {"variance": variance, "coefficients": site("coefficients", prior)}

    def likelihood(self, atoms: Atoms, rows: Rows | None = None) -> dist.Distribution:
        assert rows is not None
        fitted = (atoms["coefficients"] * _with_intercept(rows.covariates)).sum(-1)
        return dist.Normal(fitted, jnp.sqrt(atoms["variance"]))

    def mean_and_leverage(self, rows: Rows) -> tuple[Array, Any]:
        design = _with_intercept(rows.covariates)
        leverage = (matmul(design, jnp.linalg.inv(self.precision)) * design).sum(-1)
        return matmul(design, self.mean), leverage / self.base.precision

    def linear_prior(self) -> tuple[float, Floats, Floats]:
        return 2.0, self.mean[:, None], self.precision

    def pack(self, atoms: Atoms) -> Floats:
        return super().pack(atoms | {"variance": np.sqrt(atoms["variance"])})

    def unpack(self, atoms: Floats) -> Atoms:
        found = super().unpack(atoms)
        return found | {"variance": found["variance"] ** 2}


def _pairs(rows: Rows) -> Array:
    """(row, column, column): 1 where the row has both."""
    present = jnp.asarray(rows.is_exact, float)
    return present[:, None] * present[..., None]


def _with_intercept(covariates: Array) -> Array:
    return jnp.concatenate([jnp.ones_like(covariates[..., :1]), covariates], -1)
