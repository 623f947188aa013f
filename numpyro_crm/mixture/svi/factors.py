"""All the normal factors as one vector, which is quicker to compile than one a site."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_crm._runtime.pytree import Pytree
from numpyro_crm.mixture.svi.guide import CAPPED, Points, loc_and_scale
from numpyro_crm.mixture.svi.start import Start


class Factors(Pytree):
    """`guess` has a row of centres and one of scales. A `change` from it has the same shape."""

    static_fields = ("shapes",)

    def __init__(self, start: Start) -> None:
        guesses = {name: jnp.stack(jnp.broadcast_arrays(*start[name])) for name in sorted(start)}
        self.shapes = tuple((name, x.shape[1:]) for name, x in guesses.items())
        self.guess = jnp.concatenate([x.reshape(2, -1) for x in guesses.values()], 1, dtype=float)

    @property
    def size(self) -> int:
        return self.guess.shape[1]

    def by_site(self, flat: Any) -> dict[str, Any]:
        """Cut the last axis into the sites."""
        ends = np.cumsum([math.prod(shape) for _, shape in self.shapes])
        parts = (np if isinstance(flat, np.ndarray) else jnp).split(flat, ends[:-1], -1)
        return {
            name: part.reshape((*flat.shape[:-1], *shape))
            for (name, shape), part in zip(self.shapes, parts, strict=True)
        }

    def draw(self, change: Array, noise: Array) -> tuple[Points, Array]:
        """The draw that this standard normal noise gives, and its log density."""
        capped = np.concatenate([np.full(math.prod(s), name == CAPPED) for name, s in self.shapes])
        loc, scale = loc_and_scale(self.guess, change, capped)
        log_density = -(jnp.log(scale) + (noise**2 + math.log(2 * math.pi)) / 2).sum()
        return self.by_site(loc + scale * noise), log_density
