"""The non-centred coordinates of a law, as sites of their own."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro.distributions import Distribution, constraints
from numpyro.infer.reparam import Reparam

from numpyro_crm._runtime.arrays import Real, as_float
from numpyro_crm._runtime.upstream import unwrap, wrap_bodies
from numpyro_crm.constructions.construction import Construction
from numpyro_crm.constructions.group_weights import GroupWeights
from numpyro_crm.constructions.mass_support import ScoreSupport
from numpyro_crm.constructions.normalized import Normalized
from numpyro_crm.constructions.total_mass import TotalMass
from numpyro_crm.distributions.log_space import LogSpace
from numpyro_crm.distributions.point_mass import PointMass
from numpyro_crm.distributions.standardized import Standardized

_NON_CENTRED = Construction | GroupWeights | TotalMass


class NonCenteredReparam(Reparam):
    """Makes sites of a law's non-centred coordinates, whose law barely depends on the process.

    `noncentered` applies it to a whole model, and `numpyro.handlers.reparam` to chosen sites. The
    site `name` becomes deterministic, and the latent sites are `name_sizes` and, for
    `Exchangeable` and `Sequential`, `name_times`. It applies to a construction, `GroupWeights` or
    `TotalMass`, and to their `LogSpace` or `Normalized`. For several measures use a plate or
    `expand`: NumPyro does not pass a site's `sample_shape` to a reparameteriser.
    """

    def __init__(self, *site: Any) -> None:
        # NumPyro calls whatever the config holds with a site, so the bare class ends up here.
        if site:
            raise ValueError("The config needs an instance: write NonCenteredReparam().")

    def __call__(self, name: str, fn: Distribution, obs: Any) -> tuple[None, Array]:
        if obs is not None:
            raise ValueError(f"NonCenteredReparam cannot apply to the observed site {name!r}.")
        fn, batch_shape, event_dim = unwrap(self, fn)
        construction = _inside(fn)
        if not isinstance(construction, _NON_CENTRED):
            raise ValueError(
                "NonCenteredReparam applies to IID, Exchangeable and Sequential, to GroupWeights "
                f"and TotalMass, and to their LogSpace or Normalized, but site {name!r} has "
                f"{type(construction).__name__}."
            )

        def draw(stage: str, law: Any) -> Array:
            if isinstance(law, PointMass):
                return law.log_value
            standard = (_StandardizedMass if type(law) is TotalMass else Standardized)(law)
            # A plate outside the handler has expanded the earlier stages, but not `fn`.
            shape = (*batch_shape, *construction.stages[stage])
            site = standard.expand(jnp.broadcast_shapes(law.batch_shape, shape)).to_event(event_dim)
            return standard.to_log_weight(jnp.asarray(numpyro.sample(f"{name}_{stage}", site)))

        law = fn.base_dist if isinstance(fn, LogSpace) else fn
        return None, law.value_at(construction.generate(draw)[0], logs=law is not fn)


class _StandardizedMass(Standardized):
    """For σ < 0 a total may be 0, and the variable is then −∞."""

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        return ScoreSupport(self.law.process)

    def to_log_weight(self, z: Array) -> Array:
        return _unless_zero(super().to_log_weight, z, -jnp.inf)

    def from_log_weight(self, log_w: Array) -> Array:
        return _unless_zero(super().from_log_weight, log_w, -jnp.inf)

    def log_prob(self, value: Real) -> Array:
        return _unless_zero(super().log_prob, as_float(value), self.law.log_prob_zero)


def _unless_zero(function: Callable[[Array], Array], logs: Array, at_zero: Real) -> Array:
    zero = logs == -jnp.inf
    return jnp.where(zero, at_zero, function(jnp.where(zero, 0.0, logs)))


def noncentered(model: Callable[..., Any]) -> Callable[..., Any]:
    """The same model, with `NonCenteredReparam` on every construction in it. Also a decorator.

    NUTS does not need it. It serves tools that cannot follow a site's map as the process moves,
    such as `Gibbs`, `HMCGibbs` and `DiscreteHMCGibbs`. It reaches `IID`, `Exchangeable`,
    `Sequential`, `GroupWeights` and `TotalMass`, and their `LogSpace` or `Normalized`, in plates
    and in `scan` too. `SeenWeights`, observed sites and laws with `centered=True` stay as they
    are.
    """
    if not callable(model):
        raise ValueError(f"model must be a function, got {type(model).__name__}.")
    return _NonCentered(model)


class _NonCentered(numpyro.handlers.reparam):
    def __init__(self, model: Callable[..., Any]) -> None:
        super().__init__(model, _reparam_for)

    def process_message(self, msg: dict[str, Any]) -> None:
        wrap_bodies(msg, noncentered)
        super().process_message(msg)


def _reparam_for(site: dict[str, Any]) -> NonCenteredReparam | None:
    law = _latent_law(site)
    if not isinstance(law, _NON_CENTRED) or law.centered:
        return None
    if site["kwargs"].get("sample_shape"):
        if isinstance(law, TotalMass):
            return None
        raise ValueError(
            f"Site {site['name']!r} has a sample_shape, which NumPyro does not pass to a "
            "reparameteriser. Use a plate or expand."
        )
    return NonCenteredReparam()


def _latent_law(site: dict[str, Any]) -> Distribution | None:
    return _inside(unwrap(NonCenteredReparam(), site["fn"])[0]) if site["value"] is None else None


def _inside(law: Distribution) -> Distribution:
    return _inside(law.base_dist) if isinstance(law, LogSpace | Normalized) else law
