"""What the mixture needs of a base measure and a likelihood."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution, Independent

from numpyro_crm._runtime.arrays import Shape
from numpyro_crm._runtime.given import Isolated
from numpyro_crm._runtime.pytree import Pytree
from numpyro_crm._runtime.staging import exclusive
from numpyro_crm.distributions.censoring import log_interval_probability
from numpyro_crm.mixture.data.rows import Rows

Atoms = dict[str, Any]
"""Each parameter of the components by name, with the components along the first axis."""

Site = Callable[[str, Distribution], Array]
"""Declares a sample site for a law in standard units, and returns its value in them."""


class Family(Pytree, ABC):
    """It is in standard units, and has a value for every parameter."""

    has_missing = False
    """Whether the rows that it is used on may hold NaN."""
    has_bounds = False
    """Whether its native formulas take censored values."""
    has_moments = False
    """Whether a cluster's statistics follow from the moments of its rows' features."""

    @abstractmethod
    def sample_atoms(self, site: Site) -> Atoms:
        """Declare one atom's sites. The caller provides the plate."""

    @abstractmethod
    def likelihood(self, atoms: Atoms, rows: Rows | None = None) -> Distribution:
        """The law of an observation, batched like the atoms. Of `rows` it reads only what an
        observation is conditional on: the covariates and the exposure.
        """

    @abstractmethod
    def log_prior_predictive(self, rows: Rows) -> Array:
        """For each row, the log of its likelihood's mean under the base measure."""

    def prior_predictive(self) -> tuple[Any, Distribution]:
        """The law of a new cluster's first row, as the weights and the batch of a mixture."""
        raise NotImplementedError(f"{type(self).__name__} has no prior predictive distribution.")

    def obstacle_to_gradients(self) -> str | None:
        """Why `log_likelihood` cannot take the rows that the family was made for, if it cannot."""
        return None

    def for_remainder(self, rows: Rows | None, agree: Callable[[Any], Any]) -> Self:
        """The family, ready to give the prior predictive of rows like these.

        `agree` gives all the processes that share the rows one value.
        """
        return self

    def annotated(self, rows: Rows) -> Rows:
        """The rows, with whatever of their prior predictive is worth computing once."""
        return rows

    def fresh_atoms(self, key: Array, count: int) -> Atoms:
        """Draws from the base measure, which declare no site."""
        with Isolated(), handlers.seed(rng_seed=key):
            return sample_atoms(self, count)

    def log_likelihood(self, atoms: Atoms, rows: Rows) -> Array:
        """For each (component, row), the mean log density over the row's rounding.

        A family overrides it to allow for rounding, or to be quicker.
        """
        law = self.likelihood(jax.tree.map(lambda x: x[:, None], atoms), rows)
        return log_probability(law, rows, self.has_missing)

    def log_mixture(self, log_weights: Array, atoms: Atoms, rows: Rows) -> Array:
        """For each row, with its label summed out."""
        return jax.nn.logsumexp(log_weights[:, None] + self.log_likelihood(atoms, rows), 0)

    @property
    def base_shapes(self) -> dict[str, Shape]:
        """The sites of a learned base measure, with their shapes."""
        return {}

    def sample_base(self, site: Site) -> Self:
        """Declare those sites, and return the family with their values."""
        return self

    def without_rounding(self) -> Self:
        """The family whose densities integrate to 1."""
        return self

    def with_missing(self, columns: np.ndarray) -> Self:
        """For rows that may lack values in the flagged columns."""
        is_same = self.has_missing == columns.any()
        return self if is_same else self.replace(has_missing=not self.has_missing)

    def with_bounds(self, has_bounds: bool) -> Self:
        return self

    def for_rows(self, rows: Rows) -> Self:
        """Formulas for missing values serve complete rows too, so those compile no others."""
        columns = np.isnan(rows.matrix).any(0)
        family = self.with_missing(columns) if columns.any() else self
        return family.with_bounds(True) if rows.bounds else family

    def replace(self, **fields: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(fields)
        return other

    @exclusive
    def feasible_atom(self) -> Atoms:
        """One atom in the support of the base measure."""

        def feasible(site: dict[str, Any]) -> Array | None:
            if site["type"] != "sample":
                return None
            return site["fn"].support.feasible_like(jnp.zeros(site["fn"].shape()))

        with handlers.block(), handlers.substitute(substitute_fn=feasible):
            return self.sample_atoms(numpyro.sample)

    @property
    def atom_shapes(self) -> dict[str, Shape]:
        """The shape of each site, for one atom."""
        return {name: x.shape for name, x in jax.eval_shape(self.feasible_atom).items()}

    @property
    def atom_size(self) -> int:
        return sum(map(math.prod, self.atom_shapes.values()))

    @property
    def is_discrete(self) -> bool:
        return self.likelihood(self.feasible_atom()).is_discrete


def sample_atoms(family: Family, n: int, site: Site = numpyro.sample) -> Atoms:
    with numpyro.plate("component", n):
        return family.sample_atoms(site)


def log_probability(law: Distribution, rows: Rows, has_missing: bool) -> Array:
    """Of what is known of each row: the values that it has, or its interval."""

    def log_density(law: Distribution, x: Array) -> Array:
        density = law.log_prob(x.astype(int) if law.is_discrete else x)
        return jnp.where(law.support(x), density, -jnp.inf)

    if rows.bounds is None and not has_missing:
        return log_density(law, rows.x)
    if rows.x.ndim > 1:
        if not isinstance(law, Independent) or law.base_dist.event_shape:
            raise ValueError(
                f"Missing values cannot be integrated out of {type(law).__name__}. Use "
                "MultivariateNormalComponents, or independent entries joined by .to_event(1)."
            )
        law = law.base_dist
    # A censored row's point may lie where the density is 0 or infinite.
    safe = jnp.where(rows.is_exact, rows.x, law.support.feasible_like(rows.x))
    otherwise: Any = 0.0
    if rows.bounds is not None:
        lower, upper = (jnp.where(jnp.isnan(end), 0.0, end) for end in rows.bounds)
        otherwise = jnp.where(lower < upper, log_interval_probability(law, lower, upper), 0.0)
    each = jnp.where(rows.is_exact, log_density(law, safe), otherwise)
    return each.sum(-1) if rows.x.ndim > 1 else each
