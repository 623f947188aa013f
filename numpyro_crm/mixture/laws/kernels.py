"""The likelihood of `Components` as a batch of scalar laws, which JAX evaluates in float64."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, Independent

from numpyro_crm._runtime.staging import double_precision, staged, widen
from numpyro_crm.distributions.censoring import log_tails
from numpyro_crm.mixture.families.family import Atoms, Family
from numpyro_crm.mixture.laws.scalars import Floats, ScalarLaw

# JAX sees blocks of one length, so that it compiles once.
_BLOCK = 16_384


@dataclass(frozen=True)
class Kernel(ScalarLaw):
    """Each member of the batch is one of `atoms`, which lie along one axis."""

    member: Floats
    family: Family
    atoms: Atoms
    column: int

    @property
    def is_discrete(self) -> bool:  # type: ignore[override]
        return self.family.is_discrete

    def map(self, function: Callable[[Floats], Floats]) -> Self:
        return replace(self, member=function(self.member))

    def log_density(self, x: Floats) -> Floats:
        return self._evaluate("density", x)[0]

    def log_tail(self, x: Floats, is_upper: Any) -> Floats:
        tails = self._evaluate("cdf", x)
        return np.where(is_upper, tails[1], tails[0])

    def tail(self, x: Floats, is_upper: Any) -> Floats:
        return np.exp(self.log_tail(x, is_upper))

    def moments(self) -> tuple[Floats, Floats]:
        mean, variance = self._evaluate("mean and variance", np.zeros(()))
        return mean, variance

    def _evaluate(self, what: str, x: Floats) -> Floats:
        member, x = np.broadcast_arrays(self.member, x)
        found, flat = np.empty((2, x.size)), (member.ravel(), x.ravel().astype(float))
        with double_precision():
            for first in range(0, x.size, _BLOCK):
                places = np.minimum(first + np.arange(_BLOCK), x.size - 1)
                atoms = {name: each[flat[0][places]] for name, each in self.atoms.items()}
                arguments = widen(self.family), atoms, flat[1][places], self.column, what
                found[:, places] = _by_jax(*arguments)
        return found.reshape(2, *x.shape)


@staged
def _by_jax(family: Family, atoms: Atoms, x: Any, column: int, what: str) -> Any:
    law = family.likelihood(atoms)
    if law.event_shape:
        if not isinstance(law, Independent) or law.base_dist.event_shape:
            raise ValueError(
                f"One column of {type(law).__name__} has no law that NumPyro knows. Use "
                "MultivariateNormalComponents, or independent entries joined by .to_event(1)."
            )
        law, x = law.base_dist, x[:, None] + jnp.zeros(law.event_shape)
    try:
        found = jnp.stack([jnp.broadcast_to(each, x.shape) for each in _pair(law, x, what)])
    except NotImplementedError as error:
        raise ValueError(
            f"The likelihood {type(law).__name__} has no {what}. Give it one, or take what you "
            "need from the draws of fit.simulate()."
        ) from error
    return found[..., column] if x.ndim > 1 else found


def _pair(law: Distribution, x: jax.Array, what: str) -> tuple[Any, Any]:
    if what == "cdf":
        return log_tails(law, x)
    if what != "density":
        return law.mean, law.variance
    inside = law.support(x) & jnp.isfinite(x)
    safe = jnp.where(inside, x, law.support.feasible_like(x))
    density = law.log_prob(safe.astype(int) if law.is_discrete else safe)
    return (jnp.where(inside, density, -jnp.inf),) * 2
