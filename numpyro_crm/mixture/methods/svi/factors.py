"""All the normal factors as one vector, which is quicker to compile than one a site."""

import math
from collections.abc import Collection
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_crm._runtime.pytree import Pytree
from numpyro_crm.mixture.methods.svi.start import LOG_EXPONENT, Start

Points = dict[str, Array]
"""For each site of a `Start`, a value on the real line."""


class Factors(Pytree):
    """The guide is a `change` from the start, in units of its scales, so one step size suits all.

    A change has a row of shifts, one of log stretches, and a row of slopes on each of the `scalars`
    first coordinates. By those the hyperparameters and the base measure are correlated.
    """

    static_fields = ("shapes", "hyperparameters", "scalars", "shared")

    def __init__(self, start: Start, of_weights: Collection[str], of_base: Collection[str]) -> None:
        """The last two name the sites that no one atom owns."""
        guesses, self.occupied, self.log_largest, self.is_settled, self.frames = start[:5]
        self.group_counts = start.group_counts
        shared, self.hyperparameters = (*of_weights, *of_base, LOG_EXPONENT), len(of_weights)
        names = sorted(
            guesses, key=lambda k: (k not in of_weights, k not in shared, guesses[k].ndim > 1, k)
        )
        self.shapes = tuple((name, guesses[name].shape[1:]) for name in names)
        self.scalars = sum(name in shared and not shape for name, shape in self.shapes)
        self.shared = sum(guesses[name].size // 2 for name in shared)
        self.guess = jnp.concatenate([guesses[k].reshape(2, -1) for k in names], 1, dtype=float)

    @property
    def size(self) -> int:
        return self.guess.shape[-1]

    @property
    def change_shape(self) -> tuple[int]:
        return (2 * self.size + self.scalars * self.shared,)

    def by_site(self, flat: Any) -> dict[str, Any]:
        """Cut the last axis into the sites."""
        ends = np.cumsum([math.prod(shape) for _, shape in self.shapes])
        parts = (np if isinstance(flat, np.ndarray) else jnp).split(flat, ends[:-1], -1)
        return {
            name: part.reshape((*flat.shape[:-1], *shape))
            for (name, shape), part in zip(self.shapes, parts, strict=True)
        }

    def moments(self, change: Any) -> Any:
        """Its rows of shifts and of log stretches."""
        return change[: 2 * self.size].reshape(2, -1)

    def draw(self, change: Array, noise: Array) -> tuple[Points, Points]:
        """The draw that this standard normal noise gives, and the terms of its log density."""
        (centre, scale), (shift, log_stretch) = self.guess, self.moments(change)
        is_later = np.arange(self.shared) > np.arange(self.scalars)[:, None]
        slopes = change[2 * self.size :].reshape(is_later.shape) * is_later
        linked = jnp.pad(
            (slopes * noise[: self.scalars, None]).sum(0), (0, self.size - self.shared)
        )
        is_free = 1 - self.is_settled * (np.arange(self.size) < self.hyperparameters)
        log_stretch = is_free * log_stretch
        point = centre + scale * (is_free * (shift + linked) + jnp.exp(log_stretch) * noise)
        terms = -(jnp.log(scale) + log_stretch + (noise**2 + math.log(2 * math.pi)) / 2)
        return self.by_site(point), self.by_site(terms)
