"""A model and its data in standard units: what every inference method starts from."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from numpyro_crm.mixture.components.conjugate import ConjugateFamily, as_conjugate
from numpyro_crm.mixture.components.family import Atoms, Family, Site
from numpyro_crm.mixture.components.multivariate_normal import MultivariateNormalComponents
from numpyro_crm.mixture.components.normal import DiagonalNormalComponents, NormalComponents
from numpyro_crm.mixture.components.regression import RegressionComponents
from numpyro_crm.mixture.data.observations import Dataset, Observations, Units
from numpyro_crm.mixture.data.reading import read_dataset
from numpyro_crm.mixture.data.scales import Grain, find_grain, summarise
from numpyro_crm.mixture.data.sharding import (
    add_up,
    distribute,
    gather,
    local_rows,
    read_shards,
    row_sharding,
)
from numpyro_crm.mixture.data.sites import check_resolution
from numpyro_crm.mixture.prior import WeightPrior
from numpyro_crm.numerics.arrays import Shape
from numpyro_crm.numerics.pytree import Pytree
from numpyro_crm.numerics.uniforms import random_words

# Full covariances need this many rows for each column. Past the most columns they are too slow.
_ROWS_PER_COLUMN, _ALWAYS_FULL, _MOST_COLUMNS = 4, 4, 50


class Problem(Pytree):
    static_fields = ("sharding",)

    def __init__(
        self,
        prior: WeightPrior,
        family: Family,
        data: Observations,
        sharding: NamedSharding | None = None,
    ) -> None:
        self.prior, self.family, self.data, self.sharding = prior, family, data, sharding

    @property
    def is_conjugate(self) -> bool:
        return isinstance(self.family, ConjugateFamily) and self.data.bounds is None

    @property
    def sharded(self) -> bool:
        return self.sharding is not None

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
        shards = 1 if self.sharding is None else m // self.sharding.shard_shape((m,))[0]
        rows = random_words(key, (max(size // shards, 1),)) % (m // shards)

        def take(column: Array) -> Array:
            rest = column.shape[1:]
            return jnp.asarray(column).reshape(shards, -1, *rest)[:, rows].reshape(-1, *rest)

        return jax.tree.map(take, self.data)

    def on_device(self) -> "Problem":
        """Convert the data once, where each compiled call would otherwise do it again."""
        return Problem(self.prior, self.family, jax.tree.map(jnp.asarray, self.data), self.sharding)

    def atom_shapes(self) -> dict[str, Shape]:
        if isinstance(self.family, ConjugateFamily):
            return self.family.atom_shapes
        return {name: x.shape for name, x in jax.eval_shape(self.family.feasible_atom).items()}

    def atom_size(self) -> int:
        """How many numbers one atom holds."""
        return sum(map(math.prod, self.atom_shapes().values()))

    def local_data(self) -> Observations:
        """The rows that this process holds."""
        return jax.tree.map(local_rows if self.sharded else np.asarray, self.data)

    def gather(self, values: np.ndarray) -> np.ndarray:
        """Every process's values, along a new first axis."""
        return values[None] if self.sharding is None else gather(values, self.sharding)

    def total(self, values: np.ndarray) -> np.ndarray:
        """A sum over all the rows, from this process's sum over its own."""
        return values if self.sharding is None else add_up(values, self.data.x, self.sharding)

    def replicate(self, tree: Any) -> Any:
        """Ask for a full copy of a result on every device, so that every process can read it."""
        if self.sharding is None:
            return tree
        everywhere = NamedSharding(self.sharding.mesh, PartitionSpec())
        return jax.lax.with_sharding_constraint(tree, everywhere)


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


def default_family(shape: Shape, has_covariates: bool) -> Family:
    """For data of this shape."""
    if has_covariates:
        return RegressionComponents()
    if len(shape) < 2:
        return NormalComponents()
    full = shape[1] <= min(max(shape[0] // _ROWS_PER_COLUMN, _ALWAYS_FULL), _MOST_COLUMNS)
    return MultivariateNormalComponents() if full else DiagonalNormalComponents()


def prepare(
    prior: WeightPrior,
    components: Family | None,
    x: Any,
    covariates: Any,
    rounding: Any = "auto",
    *,
    any_rows: bool = False,
    settled: Settled | None = None,
) -> Prepared:
    """Check the data, and centre and scale them in float64.

    With `any_rows`, components that owe nothing to the data take their units from their prior, so
    that the same parameters mean the same with other rows.
    """
    sharding = row_sharding(x)

    def choose(dataset: Dataset) -> Family:
        data = dataset.observations
        m = data.size if sharding is None else len(jax.tree.leaves(x)[0])
        family = components or default_family((m, *data.x.shape[1:]), data.covariates is not None)
        family.check(dataset)
        family.check_fittable(dataset)
        return family

    if sharding is None:
        dataset = read_dataset(x, covariates)
        family = choose(dataset)
        summary = settled.summary if settled else summarise(dataset.observations)
    else:
        dataset, family, summary = read_shards(x, covariates, sharding, choose)
    units = family.units(dataset, summary)
    if any_rows:
        check_resolution(units)
        units = family.own_units(units) if family.rescales and family.is_complete else units
    grain = settled.grain if settled else _grain(family, dataset, units, rounding)
    if sharding is not None and grain is not None:
        grain = Grain(*(gather(np.asarray(part, float), sharding)[0] for part in grain))
    data = units.standardize(dataset.observations)
    data = data if sharding is None else distribute(data, sharding)
    standard = in_standard_units(family, units, summary, grain, not settled or settled.learns)
    steps = np.zeros(data.x.shape[1:]) if grain is None else grain.rounding
    return Prepared(Problem(prior, standard, data, sharding), dataset, summary, units, steps)


def _grain(family: Family, dataset: Dataset, units: Units, rounding: Any) -> Grain | None:
    if family.rescales:
        matrix = isinstance(family, MultivariateNormalComponents)
        return find_grain(dataset, units, rounding, floor=not family.is_complete, matrix=matrix)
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
