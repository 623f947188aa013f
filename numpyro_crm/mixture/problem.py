"""A model and its data in standard units: what every inference method starts from."""

import math
import warnings
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array

from numpyro_crm.mixture.components.conjugate import ConjugateFamily, as_conjugate
from numpyro_crm.mixture.components.family import Atoms, Family, Site
from numpyro_crm.mixture.components.table import default_categories, default_family
from numpyro_crm.mixture.data.cells import declared_columns
from numpyro_crm.mixture.data.observations import Dataset, Observations, Units
from numpyro_crm.mixture.data.placement import TOGETHER, Placement, placement_of
from numpyro_crm.mixture.data.reading import read_dataset
from numpyro_crm.mixture.data.scales import Grain, find_grain
from numpyro_crm.mixture.data.sites import check_resolution
from numpyro_crm.mixture.data.tables import read_cells
from numpyro_crm.mixture.prior import WeightPrior
from numpyro_crm.numerics.arrays import Shape
from numpyro_crm.numerics.checks import is_concrete
from numpyro_crm.numerics.pytree import Pytree
from numpyro_crm.numerics.uniforms import random_words

_LEAST_ROWS_TO_WARN = 10


class Problem(Pytree):
    static_fields = ("placement",)

    def __init__(
        self,
        prior: WeightPrior,
        family: Family,
        data: Observations,
        placement: Placement = TOGETHER,
    ) -> None:
        self.prior, self.family, self.data, self.placement = prior, family, data, placement

    @property
    def is_conjugate(self) -> bool:
        return isinstance(self.family, ConjugateFamily) and self.data.bounds is None

    @property
    def sharded(self) -> bool:
        return self.placement != TOGETHER

    def model(self, batch: Observations | None = None, *, centred: bool = False) -> None:
        """The joint density, with the likelihood of a minibatch scaled up to all the data."""
        batch = self.data if batch is None else batch
        log_weights = self.prior.sample_log_weights(centred=centred)
        atoms = sample_atoms(self.family.sample_base(numpyro.sample), len(log_weights))
        total = self.family.log_mixture(log_weights, atoms, batch).sum()
        numpyro.factor("x", total * (self.data.size / batch.size))

    def batch(self, key: Array, size: int) -> Observations:
        """About `size` rows drawn with replacement, each of which stays on its device."""
        m = self.data.size
        if size >= m:
            return self.data
        shards = self.placement.shards(m)
        rows = random_words(key, (max(size // shards, 1),)) % (m // shards)

        def take(column: Array) -> Array:
            rest = column.shape[1:]
            return jnp.asarray(column).reshape(shards, -1, *rest)[:, rows].reshape(-1, *rest)

        return jax.tree.map(take, self.data)

    def on_device(self) -> "Problem":
        """Convert the data once, where each compiled call would otherwise do it again."""
        return Problem(
            self.prior, self.family, jax.tree.map(jnp.asarray, self.data), self.placement
        )

    def atom_shapes(self) -> dict[str, Shape]:
        if isinstance(self.family, ConjugateFamily):
            return self.family.atom_shapes
        return {name: x.shape for name, x in jax.eval_shape(self.family.feasible_atom).items()}

    def atom_size(self) -> int:
        """How many numbers one atom holds."""
        return sum(map(math.prod, self.atom_shapes().values()))

    def local_data(self) -> Observations:
        """The rows that this process holds."""
        return jax.tree.map(self.placement.local, self.data)

    def total(self, values: np.ndarray) -> np.ndarray:
        """A sum over all the rows, from this process's sum over its own."""
        return self.placement.total(values, self.data.x)


class Specification(Protocol):
    """What a fit needs to know of its model."""

    prior: WeightPrior
    components: Family | None
    rounding: Any
    missing: str


class Prepared(NamedTuple):
    """A problem, and what it takes to report on it in the data's units."""

    problem: Problem
    dataset: Dataset
    """The rows that this process holds."""
    summary: Units
    units: Units
    rounding: Any
    """Each column's step, in the data's units; 0 for none."""


def sample_atoms(family: Family, n: int, site: Site = numpyro.sample) -> Atoms:
    with numpyro.plate("component", n):
        return family.sample_atoms(site)


class Settled(NamedTuple):
    """What `prepare` found for a fit, so that it can be restored whatever `prepare` finds now."""

    summary: Units
    grain: Grain | None
    learns: bool


def prepare(
    prior: WeightPrior,
    components: Family | None,
    x: Any,
    covariates: Any,
    rounding: Any = "auto",
    missing: str = "error",
    *,
    any_rows: bool = False,
    settled: Settled | None = None,
) -> Prepared:
    """Check the data, unless they are a `Dataset`, and centre and scale them in float64.

    With `any_rows`, components that owe nothing to the data take their units from their prior, so
    that the same parameters mean the same with other rows.
    """
    allow_gaps, placement = missing == "marginalize", placement_of(x)

    def read(x: Any, covariates: Any, m: int | None) -> tuple[Dataset, Family]:
        categories = default_categories if components is None else components.categories
        dataset = x
        if not isinstance(x, Dataset):
            dataset = read_dataset(x, covariates, allow_gaps=allow_gaps, categories=categories)
        data = dataset.observations
        shape, has_covariates = (m or data.size, *data.x.shape[1:]), data.covariates is not None
        family = components or default_family(shape, has_covariates, bool(dataset.levels))
        family = family.for_data(dataset)
        family.check(dataset)
        family.check_fittable(dataset)
        return dataset, family

    dataset, family = placement.read(x, covariates, read)
    summary = settled.summary if settled else placement.summarise(dataset.observations)
    units = family.units(dataset, summary)
    if any_rows:
        check_resolution(units)
        units = family.own_units(units) if family.rescales and family.is_complete else units
    if settled:
        grain = settled.grain
    else:
        grain = placement.agree(_grain(family, dataset, units, rounding))
        _warn_of_categories(family, dataset)
    standard = in_standard_units(family, units, summary, grain, not settled or settled.learns)
    data = units.standardize(dataset.observations)
    if allow_gaps and is_concrete(data):
        standard = standard.for_rows(data)
    elif allow_gaps:
        standard = standard.allowing_gaps(np.ones(data.x.shape[1:], bool))
    steps = np.zeros(data.x.shape[1:]) if grain is None else grain.rounding
    problem = Problem(prior, standard, placement.place(data), placement)
    return Prepared(problem, dataset, summary, units, steps)


def _warn_of_categories(family: Family, data: Dataset) -> None:
    table = data.table
    if not family.rescales or not is_concrete(table.values) or data.observations.bounds:
        return
    declared = [] if data.source is None else declared_columns(read_cells("x", data.source))
    for j in data.measurements if len(table.values) >= _LEAST_ROWS_TO_WARN else ():
        column, name = table.matrix[:, j], table.column_name(j)
        low, high = np.nanmin(column), np.nanmax(column)
        is_binary = low < high and not np.any((low < column) & (column < high))
        if is_binary or j in declared:
            cause = "holds only two values" if is_binary else "has the type of a category"
            warnings.warn(
                f"Column {name} of x {cause}, but is fitted as a normal measurement, which can "
                "split each group by its values. If it is a category, use "
                f"NGGPMixture(TableComponents(categorical=[{name}])).",
                stacklevel=4,
            )


def _grain(family: Family, dataset: Dataset, units: Units, rounding: Any) -> Grain | None:
    if family.rescales:
        floor = not family.is_complete
        return find_grain(dataset, units, rounding, floor=floor, matrix=family.has_full_blur)
    if not isinstance(rounding, str) and any(map(np.any, jax.tree.leaves(rounding))):
        raise ValueError(
            f"rounding is for normal and regression components, not {type(family).__name__}. For "
            "a kernel of your own, pass the intervals as Censored data."
        )
    return None


def in_standard_units(
    family: Family, units: Units, summary: Units, grain: Grain | None = None, learns: bool = True
) -> Family:
    standard = family.standardized(units, summary)
    if not isinstance(standard, ConjugateFamily):
        return standard
    learned = as_conjugate(family).left_out() if learns else ()
    return standard.learning(learned, standard.blur if grain is None else grain.blur)
