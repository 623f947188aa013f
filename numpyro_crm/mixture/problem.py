"""A model and its data in standard units: what every inference method starts from."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array

from numpyro_crm.mixture.components.conjugate import ConjugateFamily
from numpyro_crm.mixture.components.family import Atoms, Family, Site
from numpyro_crm.mixture.data.observations import Observations
from numpyro_crm.mixture.data.placement import TOGETHER, Placement
from numpyro_crm.mixture.prior import WeightPrior
from numpyro_crm.numerics.arrays import Shape
from numpyro_crm.numerics.pytree import Pytree
from numpyro_crm.numerics.uniforms import random_words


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

    @property
    def can_be_infinite(self) -> bool:
        return self.is_conjugate and not self.sharded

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


def sample_atoms(family: Family, n: int, site: Site = numpyro.sample) -> Atoms:
    with numpyro.plate("component", n):
        return family.sample_atoms(site)
