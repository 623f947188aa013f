"""A model and its data in standard units: what every inference method starts from."""

import copy

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array

from numpyro_crm._runtime.pytree import Pytree
from numpyro_crm.mixture.data.placement import TOGETHER, Placement
from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.data.sites import Affine, sites_in_units
from numpyro_crm.mixture.families.conjugate import ConjugateFamily
from numpyro_crm.mixture.families.decentering import decentering
from numpyro_crm.mixture.families.family import Family, sample_atoms
from numpyro_crm.mixture.measure import Measure
from numpyro_crm.mixture.weights.groups import GROUP_CONCENTRATION, sample_group_weights
from numpyro_crm.mixture.weights.kinds import WeightKind
from numpyro_crm.mixture.weights.prior import WeightPrior
from numpyro_crm.mixture.weights.sites import sample_log_weights
from numpyro_crm.numerics.uniforms import random_words


def mixing_order(m: int) -> np.ndarray:
    """The order in which a chain holds the rows. Sorted data would slow the blocked move."""
    return np.random.default_rng(0).permutation(m)


class Problem(Pytree):
    static_fields = ("placement",)

    def __init__(
        self,
        prior: WeightPrior,
        family: Family,
        data: Rows,
        placement: Placement = TOGETHER,
    ) -> None:
        self.prior, self.family, self.data, self.placement = prior, family, data, placement

    @property
    def is_conjugate(self) -> bool:
        return isinstance(self.family, ConjugateFamily)

    @property
    def sharded(self) -> bool:
        return self.placement != TOGETHER

    @property
    def can_be_infinite(self) -> bool:
        return self.is_conjugate and not self.sharded

    def with_kind(self, kind: WeightKind) -> "Problem":
        return Problem(self.prior.with_kind(kind), self.family, self.data, self.placement)

    def without_empty_groups(self) -> "Problem":
        """With the groups that have rows numbered afresh."""
        if self.data.groups is None:
            return self
        present, groups = np.unique(self.data.groups, return_inverse=True)
        prior = copy.copy(self.prior)
        prior.groups = len(present)
        return Problem(prior, self.family, self.data._replace(groups=groups), self.placement)

    def sample_measure(self, maps: dict[str, Affine], centered: bool = False) -> Measure:
        """The model's prior. The sites in `maps` are in the data's units."""
        values = self.prior.sample_hyperparameters()
        log_weights, log_remainder = sample_log_weights(self.prior, values)
        site, n = sites_in_units(maps), len(log_weights)
        family = self.family.sample_base(site)
        if isinstance(family, ConjugateFamily) and not centered:
            site = decentering(site, maps, family, log_weights, self.data.size)
        measure = Measure(family, log_weights, sample_atoms(family, n, site), log_remainder)
        if not self.prior.groups:
            return measure
        concentration = (values | self.prior.fixed)[GROUP_CONCENTRATION]
        logs = sample_group_weights(concentration, measure.all_log_weights, self.prior.groups)
        return measure._replace(log_group_weights=logs)

    def model(self, batch: Rows | None = None) -> None:
        """The joint density, with the likelihood of a minibatch scaled up to all the data."""
        batch = self.data if batch is None else batch
        total = self.sample_measure({}).log_density(batch).sum()
        numpyro.factor("x", total * (self.data.size / batch.size))

    def batch(self, key: Array, size: int) -> Rows:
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

    def subsample(self, size: int) -> "Problem":
        """At most so many rows, in mixing order. Every process has them all."""
        rows = mixing_order(self.data.size)[:size]
        data = jax.tree.map(lambda x: self.placement.take(x, rows), self.data)
        return Problem(self.prior, self.family, data)

    def on_device(self) -> "Problem":
        """Convert the data once, where each compiled call would otherwise do it again."""
        return Problem(
            self.prior, self.family, jax.tree.map(jnp.asarray, self.data), self.placement
        )

    def local_data(self) -> Rows:
        """The rows that this process holds."""
        return jax.tree.map(self.placement.local, self.data)

    def total(self, values: np.ndarray) -> np.ndarray:
        """A sum over all the rows, from this process's sum over its own."""
        return self.placement.total(values, self.data.x)
