"""The law of a row whose parts are independent."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints

from numpyro_crm._runtime.arrays import Shape
from numpyro_crm.mixture.data.rows import pick

Places = tuple[tuple[int, ...], ...]
"""For each part, the columns of the row that it has."""


class IndependentColumns(Distribution):
    arg_constraints: dict[str, Any] = {}
    support = constraints.real_vector
    pytree_data_fields = ("laws",)
    pytree_aux_fields = ("places",)

    def __init__(self, laws: Sequence[Distribution], places: Places) -> None:
        self.laws, self.places = tuple(laws), places
        super().__init__(laws[0].batch_shape, (sum(map(len, places)),), validate_args=False)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        keys, shape = jax.random.split(key, len(self.laws)), sample_shape + self.batch_shape
        parts = [
            law.sample(own, sample_shape).reshape(*shape, math.prod(law.event_shape))
            for law, own in zip(self.laws, keys, strict=True)
        ]
        return jnp.concatenate(parts, -1, dtype=float)[..., row_order(self.places)]

    def log_prob(self, value: Array) -> Array:
        total = jnp.zeros(())
        for law, columns in zip(self.laws, self.places, strict=True):
            part = pick(value, columns)
            total += law.log_prob(part.astype(int) if law.is_discrete else part)
        return total


def row_order(places: Places) -> np.ndarray:
    """The indices that take the parts, laid end to end, to the row."""
    return np.argsort(np.concatenate(places))
