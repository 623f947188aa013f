"""What the mixture needs of its components."""

import copy
from collections.abc import Callable, Collection
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution, Independent

from numpyro_crm.mixture.components.censoring import log_interval_probability
from numpyro_crm.mixture.data.observations import Dataset, Observations, Units
from numpyro_crm.mixture.data.sites import Affine
from numpyro_crm.mixture.data.tables import Table
from numpyro_crm.numerics.arrays import Shape, precision
from numpyro_crm.numerics.checks import array_module, is_concrete
from numpyro_crm.numerics.pytree import Pytree
from numpyro_crm.numerics.staging import exclusive

Atoms = dict[str, Any]
"""Each parameter of the components by name, with the components along the first axis."""

Site = Callable[[str, Distribution], Array]
"""Declares a sample site for a law in standard units, and returns its value in them."""


class Family(Pytree):
    """A base measure and a likelihood.

    The user's instance is in the data's units and may leave arguments out. It reads and checks the
    data, and chooses the units. `standardized` then gives the complete one, in standard units,
    which has the sites and the densities.
    """

    rescales = True
    """Whether the data are centred and scaled."""
    has_covariates = False
    data_ndim: int | None = 1
    """The number of axes of the data; `None` for any."""
    has_gaps = False
    """Whether the rows that it is used on may hold NaN."""
    has_full_blur = False
    """Whether its blur is a matrix."""

    def categories(self, table: Table) -> Collection[int]:
        """The columns to read as categories."""
        return ()

    def for_data(self, data: Dataset) -> "Family":
        """The family, with whatever it takes from the columns of the data."""
        return self

    def allowing_gaps(self, columns: np.ndarray) -> Self:
        """For rows that may have gaps in the flagged columns."""
        if self.has_gaps == np.any(columns):
            return self
        other = copy.copy(self)
        other.has_gaps = not self.has_gaps
        return other

    def for_rows(self, data: Observations) -> Self:
        """Formulas for gaps serve whole rows too, so those need compile no others."""
        columns = np.isnan(data.x).any(0)
        return self.allowing_gaps(columns) if columns.any() else self

    def check(self, data: Dataset) -> None:
        """Refuse data, or new points, of a kind that these components do not produce."""
        x, covariates, _ = data.observations
        name = type(self).__name__
        if self.has_covariates != (covariates is not None):
            if self.has_covariates:
                raise ValueError(f"{name} needs covariates: pass them after x.")
            raise ValueError(f"{name} takes no covariates; use RegressionComponents.")
        if self.data_ndim not in (None, x.ndim):
            wanted = "a vector" if self.data_ndim == 1 else "a matrix of two or more columns"
            raise ValueError(f"{name} needs x to be {wanted}, got shape {x.shape}.")

    def check_fittable(self, data: Dataset) -> None:
        """Refuse data of density 0, which as new points would be harmless."""

    def check_gradients(self) -> None:
        """Refuse components whose posterior gradients cannot find."""

    @property
    def is_complete(self) -> bool:
        """Whether the user gave every argument, so that the prior owes nothing to the data."""
        return all(argument is not None for argument in vars(self).values())

    def own_units(self, summary: Units) -> Units:
        """For a complete family: the centre and spread of data that its prior would suit."""
        return summary

    def units(self, data: Dataset, summary: Units) -> Units:
        """The units to work in, given the centre and the spread of the data."""
        if not is_concrete(summary):
            return summary if self.rescales else Units()
        if not self.rescales:
            _refuse_rounded_values(data, summary)
            return Units()
        if self.is_complete:
            return summary._replace(
                scale=np.where(summary.scale > 0, summary.scale, 1.0),
                covariate_scale=np.where(summary.covariate_scale > 0, summary.covariate_scale, 1.0),
            )
        remedy = f"Drop it, or give every argument of {type(self).__name__}"
        _refuse_constant_columns("x", data.table, summary.scale, remedy)
        remedy = "Drop it: the intercept is built in"
        _refuse_constant_columns(
            "covariates", data.covariate_table, summary.covariate_scale, remedy
        )
        return summary

    def standardized(self, units: Units, summary: Units) -> Self:
        """The same prior in standard units, with fixed defaults for what was left out."""
        return self

    def unit_summary(self) -> Units:
        """The centre and spread to assume when there are no data."""
        return Units()

    def site_maps(self, units: Units) -> dict[str, Affine]:
        """For each site, the map from standard units to the data's."""
        return {}

    @property
    def site_dims(self) -> dict[str, list[str]]:
        """The names of each site's axes, after that of the components."""
        return {}

    def coordinates(self, data: Dataset) -> dict[str, Any]:
        """The labels along those axes."""
        names = data.names if data.observations.x.ndim == 2 else None
        return {"feature": list(names), "factor": list(names)} if names else {}

    @property
    def is_discrete(self) -> bool:
        return self.likelihood(self.feasible_atom()).is_discrete

    @property
    def base_shapes(self) -> dict[str, Shape]:
        """The sites of a learned base measure, with their shapes."""
        return {}

    def sample_base(self, site: Site) -> Self:
        """Declare those sites, and return the family with their values."""
        return self

    def sample_atoms(self, site: Site) -> Atoms:
        """Declare one atom's sites. The caller provides the plate."""
        raise NotImplementedError

    @exclusive
    def feasible_atom(self) -> Atoms:
        """One atom in the support of the base measure."""

        def feasible(site: dict[str, Any]) -> Array | None:
            if site["type"] != "sample":
                return None
            return site["fn"].support.feasible_like(jnp.zeros(site["fn"].shape()))

        with handlers.block(), handlers.substitute(substitute_fn=feasible):
            return self.sample_atoms(numpyro.sample)

    def likelihood(self, atoms: Atoms, covariates: Any = None) -> Distribution:
        """The law of an observation, batched like the atoms."""
        raise NotImplementedError

    def log_likelihood(self, atoms: Atoms, data: Observations) -> Array:
        """The log likelihood of each (component, observation)."""
        if self.has_gaps:
            return self.log_partial(atoms, data)[0]
        if data.bounds is None:
            return self.log_density(atoms, data)
        exact = data.bounds.lower == data.bounds.upper
        law = self._against_rows(atoms, data)
        # A censored row's point may lie where the density is 0 or infinite.
        safe = jnp.where(exact, data.x, law.support.feasible_like(data.x))
        return jnp.where(exact, law.log_prob(safe), log_interval_probability(law, *data.bounds))

    def log_density(self, atoms: Atoms, data: Observations) -> Array:
        """`log_likelihood` for exact observations, which a family may speed up."""
        law = self._against_rows(atoms, data)
        density = law.log_prob(data.x.astype(int) if law.is_discrete else data.x)
        return jnp.where(law.support(data.x), density, -jnp.inf)

    def log_blur(self, atoms: Atoms) -> Any:
        """For each component, what a row's log density loses on average over its rounding."""
        return 0.0

    def log_partial(self, atoms: Atoms, data: Observations) -> tuple[Array, Any]:
        """For each (component, row): the log density of what the row has, and that part's blur.

        This serves single values, and rows whose entries are independent.
        """
        present, law = ~jnp.isnan(data.x), self._against_rows(atoms, data)
        if data.x.ndim == 1:
            safe = jnp.where(present, data.x, law.support.feasible_like(data.x))
            density = jnp.where(present, self.log_density(atoms, data._replace(x=safe)), 0.0)
            return density, present * jnp.reshape(self.log_blur(atoms), (-1, 1))
        if not isinstance(law, Independent) or law.base_dist.event_shape:
            raise ValueError(
                f"The gaps of a row cannot be integrated out of {type(law).__name__}. Use "
                "MultivariateNormalComponents, or independent entries joined by .to_event(1)."
            )
        law = law.base_dist
        safe = jnp.where(present, data.x, law.support.feasible_like(data.x))
        entries = law.log_prob(safe.astype(int) if law.is_discrete else safe)
        return jnp.where(present, jnp.where(law.support(safe), entries, -jnp.inf), 0.0).sum(-1), 0.0

    def log_fit(self, atoms: Atoms, data: Observations) -> Array:
        """`log_likelihood` as fitting takes it, with the loss from rounding for exact rows."""
        if self.has_gaps:
            density, blur = self.log_partial(atoms, data)
            return density + blur
        exact = True if data.bounds is None else data.bounds.lower == data.bounds.upper
        return self.log_likelihood(atoms, data) + exact * jnp.reshape(self.log_blur(atoms), (-1, 1))

    def log_mixture(self, log_weights: Array, atoms: Atoms, data: Observations) -> Array:
        """`log_fit` for each observation, with its label summed out."""
        return jax.nn.logsumexp(log_weights[:, None] + self.log_fit(atoms, data), 0)

    def _against_rows(self, atoms: Atoms, data: Observations) -> Distribution:
        return self.likelihood(jax.tree.map(lambda x: x[:, None], atoms), data.covariates)

    def _with(self, **parameters: Any) -> Self:
        # Arrays are traced, so a new data set of the same shape does not compile again.
        other = copy.copy(self)
        xp = array_module(parameters)
        vars(other).update({name: xp.asarray(value, float) for name, value in parameters.items()})
        return other

    def _given(self, name: str, *shapes: Shape) -> Any:
        """An argument or `None`, after checking that its shape suits the data."""
        value = getattr(self, name)
        if value is not None and np.shape(value) not in shapes:
            allowed = " or ".join(dict.fromkeys(map(str, shapes)))
            raise ValueError(
                f"{name} of {type(self).__name__} must have shape {allowed} for these data, got "
                f"{np.shape(value)}."
            )
        return value

    def _or(self, name: str, default: float) -> Any:
        """A scalar argument, or its default."""
        value = self._given(name, ())
        return default if value is None else value

    def _unit_columns(self, *arguments: Any) -> Units:
        """Standard units for as many columns as the arguments show."""
        for argument in arguments:
            if np.ndim(argument):
                return Units(np.zeros(len(argument)), np.ones(len(argument)))
        raise ValueError(
            f"Without data, {type(self).__name__} takes its dimension from mean, which must be a "
            "vector. To simulate like some data, call numpyro.handlers.uncondition(model) on them."
        )


def _refuse_rounded_values(data: Dataset, summary: Units) -> None:
    x = data.observations.x
    allowed = 1e-3 * np.where(summary.scale > 0, summary.scale, np.inf)
    problem = "a value too large for its spread (centre the data, or enable x64)"
    data.table.refuse("x", np.abs(x - x.astype(precision().dtype)) > allowed, problem)


def _refuse_constant_columns(argument: str, table: Table, spread: Any, remedy: str) -> None:
    constant = np.flatnonzero(np.asarray(spread) == 0)
    if len(constant):
        if len(table.values) == 1 and len(constant) > 1:
            remedy = "Each row is one observation: if this is a row vector, transpose it"
        raise ValueError(
            f"Column {table.column_name(constant[0])} of {argument} is constant over its "
            f"{len(table.values)} row(s), so the prior cannot be scaled to it. {remedy}."
        )
