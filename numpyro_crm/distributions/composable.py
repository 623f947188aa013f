"""What a distribution needs to work inside NumPyro's wrappers and its `scan`."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import (
    Distribution,
    ExpandedDistribution,
    Independent,
    MaskedDistribution,
    constraints,
)

from numpyro_crm._runtime.arrays import Shape, common_shape
from numpyro_crm._runtime.upstream import (
    intercept_constructors,
    promote_batch_shape,
    with_batch_shape,
    wrappers_of,
)
from numpyro_crm.distributions.supports import EventInterval


class Composable(Distribution):
    """A law whose leaves, however deeply nested, are parameters that broadcast to its batch.

    `scan` stacks the leaves of all its steps, and then asks for the new batch shape. NumPyro's own
    answer looks at `arg_constraints` alone, and expects them all to have the same rank.
    """

    def promoted(self) -> Self:
        """This law, after its leaves were stacked along new leading axes."""
        rank = max(map(np.ndim, jax.tree.leaves(self)))
        new = rank - len(self.batch_shape)
        if new <= 0:
            return self

        def align(leaf: Any) -> Any:
            missing = rank - np.ndim(leaf)
            return jnp.expand_dims(leaf, range(new, new + missing)) if np.ndim(leaf) else leaf

        return jax.tree.map(align, self).refreshed()

    def refreshed(self) -> Self:
        """This law and those inside it, with the batch shapes that their parameters now have."""
        law = with_batch_shape(self, self._parameter_shape())
        for name, part in vars(self).items():
            if isinstance(part, Composable):
                setattr(law, name, part.refreshed())
        return law

    def _parameter_shape(self) -> Shape:
        return common_shape(*jax.tree.leaves(self))


class _Expanded(ExpandedDistribution):
    """A type of our own, so that `scan` promotes it by our rule."""


class _Independent(Independent):
    """Keeps an `EventInterval` out of `independent`, where MCMC would not see its map move."""

    @property
    def support(self) -> constraints.Constraint:
        inner = self.base_dist.support
        if isinstance(inner, EventInterval):
            return inner.with_event_dim(self.event_dim)
        return super().support


def _build_wrapper(cls: type, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Serves `to_event` and `dist.Independent` alike, for the laws of this package only."""
    ours = _WRAPPERS.get(cls)
    if ours is None:
        return None
    law = args[0] if args else kwargs.get("base_dist")
    return ours(*args, **kwargs) if isinstance(wrappers_of(law)[-1], Composable) else None


_WRAPPERS = {Independent: _Independent, ExpandedDistribution: _Expanded}
intercept_constructors(_build_wrapper)


@promote_batch_shape.register(Composable)
def _promote(law: Composable) -> Distribution:
    return law.promoted()


@promote_batch_shape.register(_Independent)
def _promote_independent(law: _Independent) -> Distribution:
    return _Independent(promote_batch_shape(law.base_dist), law.reinterpreted_batch_ndims)


@promote_batch_shape.register(_Expanded)
def _promote_expanded(law: _Expanded) -> Distribution:
    base = promote_batch_shape(law.base_dist)
    rank = len(law.base_dist.batch_shape)
    new = len(base.batch_shape) - rank
    if not new:
        return law
    shape = (*base.batch_shape[:new], *law.batch_shape)
    return _Expanded(_insert_axes(base, range(new, len(shape) - rank)), shape)


def _insert_axes(law: Distribution, axes: range) -> Distribution:
    """A promoted law, with batch axes of length 1 at these positions."""
    shape = (*law.batch_shape[: axes.start], *[1] * len(axes), *law.batch_shape[axes.start :])
    if isinstance(law, ExpandedDistribution):
        return _Expanded(_insert_axes(law.base_dist, axes), shape)
    if isinstance(law, Independent):
        return _Independent(_insert_axes(law.base_dist, axes), law.reinterpreted_batch_ndims)
    moved = jax.tree.map(lambda leaf: jnp.expand_dims(leaf, axes) if np.ndim(leaf) else leaf, law)
    if isinstance(law, MaskedDistribution):
        moved.base_dist = _insert_axes(law.base_dist, axes)
        return with_batch_shape(moved, shape)
    return moved.refreshed()
