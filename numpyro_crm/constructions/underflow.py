"""Warnings for inference on centred weights that a sampler cannot reach.

Simulation does not suffer from them. So a warning waits in the support, until a sampler or a guide
asks for its map from the real line.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform, biject_to

from numpyro_crm._runtime.arrays import Real, leading, precision
from numpyro_crm._runtime.checks import is_concrete, warn, warn_if_differentiated
from numpyro_crm._runtime.staging import staged
from numpyro_crm._runtime.upstream import eagerly
from numpyro_crm.distributions.supports import WeightConstraint, weight_transform
from numpyro_crm.processes.stable_beta import crowds_one
from numpyro_crm.races.race import NumericalSize, Race

_MOST_ATOMS_LOST = 0.01
_DEPTHS = np.geomspace(0.1, 1e6, 100)


def mark_underflow(
    support: constraints.Constraint, race: Race, n: int, *, normalized: bool = False
) -> constraints.Constraint:
    """`support`, or an equal one that warns if the first n atoms are likely to round to 0 or 1."""
    if not is_concrete(race):
        return support
    rounds_to_one = not normalized and crowds_one(race.process, float(precision().eps))
    with eagerly():
        if not (rounds_to_one or _underflows(race, np.log(n))):
            return support
    # NumPyro must still see an interval, or it would not follow its moving bounds.
    if isinstance(support, WeightConstraint):
        return _UnderflowingWeights(**vars(support))
    return Underflowing(support)


@staged
def _underflows(race: Race, log_n: Real) -> Array:
    """Counts the arrived atoms below the smallest normal number, by a rough sum in log w."""
    arrived = NumericalSize(race, race.invert_log_count(log_n), before=True)
    depths, widths = (leading(x, len(race.batch_shape)) for x in (_DEPTHS, np.gradient(_DEPTHS)))
    intensity = jnp.exp(arrived.log_kernel(math.log(precision().tiny) - depths))
    return (jnp.nansum(intensity * widths, 0) > _MOST_ATOMS_LOST).any()


class Underflowing(constraints.Constraint):
    def __init__(self, support: constraints.Constraint) -> None:
        self.support = support

    @property
    def event_dim(self) -> int:
        return self.support.event_dim

    def __call__(self, x: Array) -> Array:
        return self.support(x)

    def feasible_like(self, prototype: Array) -> Array:
        return self.support.feasible_like(prototype)

    def tree_flatten(self) -> Any:
        return (self.support,), (("support",), {})


class _UnderflowingWeights(WeightConstraint):
    pass


@biject_to.register(Underflowing)
@biject_to.register(_UnderflowingWeights)
def _warn_and_map(marked: Underflowing | _UnderflowingWeights) -> Transform:
    warn(
        f"Some of these weights lie below {precision().tiny:.0e}, or within {precision().eps:.0e} "
        f"of an upper bound, which float{precision().bits} cannot hold, so NUTS will diverge and "
        "SVI will be biased. Use numpyro_crm.noncentered(model), or give the site "
        "NonCenteredReparam."
    )
    if isinstance(marked, WeightConstraint):
        return weight_transform(marked)
    return biject_to(marked.support)


class OnRoot(Underflowing):
    """The support of a group's weights. It warns if a sampler moves the root's."""

    def __init__(self, support: constraints.Constraint, log_root: Real) -> None:
        self.support, self.log_root = support, log_root

    def tree_flatten(self) -> Any:
        return (self.support, self.log_root), (("support", "log_root"), {})


@biject_to.register(OnRoot)
def _warn_if_root_is_learned(marked: OnRoot) -> Transform:
    warn_if_differentiated(
        marked.log_root,
        "These GroupWeights are centred, and their root is learned. Wherever alpha times a weight "
        "of the root may fall below about 0.1, NUTS will be biased, perhaps with no divergence. "
        "Use numpyro_crm.noncentered(model), or give the site NonCenteredReparam.",
    )
    return biject_to(marked.support)
