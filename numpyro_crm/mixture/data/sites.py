"""Sample sites that hold values in the data's units, while samplers work in standard ones."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.transforms import ComposeTransform, Transform, biject_to

from numpyro_crm._runtime.arrays import Shape
from numpyro_crm._runtime.checks import array_module
from numpyro_crm._runtime.products import matmul


class Affine(NamedTuple):
    """Takes one atom's parameter from standard units to the data's, in NumPy or in JAX."""

    scale: Any
    shift: Any = 0.0
    log_det: Any = None
    """The log Jacobian for one atom, if it is not the sum of the logs of `scale`."""
    matrix: Any = None
    """A matrix of determinant 1 that is applied after `scale`."""

    @property
    def gain(self) -> Any:
        """The log Jacobian for one atom."""
        return jnp.sum(jnp.log(self.scale)) if self.log_det is None else self.log_det

    def forward(self, value: Any) -> Any:
        value = value * self.scale
        return (value if self.matrix is None else matmul(value, self.matrix.T)) + self.shift

    def backward(self, value: Any) -> Any:
        value = value - self.shift
        if self.matrix is not None:
            value = matmul(value, array_module(self).linalg.inv(self.matrix).T)
        return value / self.scale


class _ChangeOfUnits(Transform):
    def __init__(self, affine: Affine, constraint: constraints.Constraint) -> None:
        self.affine, self.constraint = affine, constraint

    @property
    def domain(self) -> constraints.Constraint:
        return self.constraint

    codomain = domain

    def __call__(self, x: Array) -> Array:
        return self.affine.forward(x)

    def _inverse(self, y: Array) -> Array:
        return self.affine.backward(y)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        shape = jnp.shape(x)[: jnp.ndim(x) - self.constraint.event_dim]
        return jnp.broadcast_to(self.affine.gain, shape)

    def tree_flatten(self) -> Any:
        return (self.affine, self.constraint), (("affine", "constraint"), {})


class _Support(constraints.Constraint):
    """The standard law's support, reached from the real line by way of standard units."""

    def __init__(self, change: _ChangeOfUnits) -> None:
        self.change = change

    @property
    def event_dim(self) -> int:
        return self.change.constraint.event_dim

    def __call__(self, x: Array) -> Array:
        return self.change.constraint(x)

    def feasible_like(self, prototype: Array) -> Array:
        return self.change(self.change.constraint.feasible_like(prototype))

    def tree_flatten(self) -> Any:
        return (self.change,), (("change",), {})


@biject_to.register(_Support)
def _to_support(support: _Support) -> Transform:
    return ComposeTransform([biject_to(support.change.constraint), support.change])


class InUnits(Distribution):
    """A standard law seen in the data's units.

    NumPyro's `TransformedDistribution` has the same density, but would have NUTS and the autoguides
    start and step on the data's scale.
    """

    arg_constraints: dict[str, Any] = {}
    pytree_data_fields = ("standard", "change")

    def __init__(self, standard: Distribution, affine: Affine) -> None:
        self.standard, self.change = standard, _ChangeOfUnits(affine, standard.support)
        super().__init__(standard.batch_shape, standard.event_shape)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:
        return _Support(self.change)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return self.change(self.standard.sample(key, sample_shape))

    def log_prob(self, value: Array) -> Array:
        standard = self.change.inv(value)
        return self.standard.log_prob(standard) - self.change.log_abs_det_jacobian(standard, value)


def in_units(law: Distribution, affine: Affine | None) -> Distribution:
    return law if affine is None else InUnits(law, affine)


def to_data_units(draws: dict[str, Any], maps: dict[str, Affine]) -> dict[str, Any]:
    return {name: maps[name].forward(x) if name in maps else x for name, x in draws.items()}


def sites_in_units(maps: dict[str, Affine]) -> Callable[[str, Distribution], Array]:
    """Declares sites whose values are in the data's units, and returns them in standard ones."""

    def site(name: str, law: Distribution) -> Array:
        if name not in maps:
            return numpyro.sample(name, law)
        value = numpyro.sample(name, InUnits(law, maps[name]))
        if law.event_shape not in (jnp.shape(value), jnp.shape(value)[1:]):
            raise ValueError(
                f"The values given for {name!r} have shape {jnp.shape(value)}, which does not suit "
                "these components. Pass the model the data that it was fitted to, and give "
                "Predictive batch_ndims=2 if the draws have an axis for the chains."
            )
        return maps[name].backward(value)

    return site
