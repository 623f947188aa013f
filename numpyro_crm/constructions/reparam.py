"""The non-centred form of the constructions."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro.distributions import Distribution
from numpyro.infer.reparam import Reparam

from numpyro_crm._runtime.arrays import precision
from numpyro_crm._runtime.checks import warn
from numpyro_crm._runtime.upstream import unwrap, wrap_bodies
from numpyro_crm.constructions.construction import Construction
from numpyro_crm.constructions.normalized import Normalized
from numpyro_crm.distributions.log_space import LogNative, LogSpace
from numpyro_crm.distributions.point_mass import PointMass
from numpyro_crm.distributions.standardized import Standardized
from numpyro_crm.distributions.supports import from_logs
from numpyro_crm.numerics.intervals import least_gap
from numpyro_crm.processes.stable_beta import crowds_one


class NonCenteredReparam(Reparam):
    """Samples a construction through variables whose law barely depends on the hyperparameters.

    `noncentered` applies it to a whole model, and `numpyro.handlers.reparam` to chosen sites. The
    site `name` becomes deterministic, and the latent sites are `name_sizes` and, for
    `Exchangeable` and `Sequential`, `name_times`. It applies to a construction, and to its
    `LogSpace` or `Normalized`. For several measures use a plate or `expand`: NumPyro does not pass
    a site's `sample_shape` to a reparameteriser.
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
        if not isinstance(construction, Construction):
            raise ValueError(
                "NonCenteredReparam applies to IID, Exchangeable and Sequential, and to their "
                f"LogSpace or Normalized, but site {name!r} has {type(construction).__name__}."
            )
        if crowds_one(construction.process, least_gap()):
            warn(
                f"With so small a c + sigma, some weights of site {name!r} lie nearer to 1 than "
                f"NonCenteredReparam can reach in float{precision().bits}, so inference will be "
                "biased. Sample the LogSpace of the construction, without the reparameteriser."
            )

        def draw(stage: str, law: LogNative, n: int) -> Array:
            if isinstance(law, PointMass):
                return law.log_value
            standard = Standardized(law)
            # A plate outside the handler has expanded the earlier stages, but not `fn`.
            shape = jnp.broadcast_shapes(law.batch_shape, (*batch_shape, n))
            site = standard.expand(shape).to_event(event_dim)
            return standard.to_log_weight(jnp.asarray(numpyro.sample(f"{name}_{stage}", site)))

        log_w, _ = construction.generate(draw)
        if isinstance(fn, Normalized):
            return None, fn.shares(log_w)
        return None, log_w if isinstance(fn, LogSpace) else from_logs(log_w, construction.log_range)


def noncentered(model: Callable[..., Any]) -> Callable[..., Any]:
    """The same model, with `NonCenteredReparam` on every construction in it. Also a decorator.

    Use it where the data say little about each weight, unless a beta-family process has c + σ
    below 0.1. It reaches `IID`, `Exchangeable` and `Sequential`, and their `LogSpace` or
    `Normalized`, in plates and in `scan` too. `SeenWeights`, `TotalMass` and observed sites stay as
    they are.
    """
    if not callable(model):
        raise ValueError(f"model must be a function, got {type(model).__name__}.")
    return _NonCentered(model, _reparam_for)


class _NonCentered(numpyro.handlers.reparam):
    def process_message(self, msg: dict[str, Any]) -> None:
        wrap_bodies(msg, noncentered)
        super().process_message(msg)


def _reparam_for(site: dict[str, Any]) -> NonCenteredReparam | None:
    reparam = NonCenteredReparam()
    law = _inside(unwrap(reparam, site["fn"])[0]) if site["value"] is None else None
    if not isinstance(law, Construction):
        return None
    if site["kwargs"].get("sample_shape"):
        raise ValueError(
            f"Site {site['name']!r} has a sample_shape, which NumPyro does not pass to a "
            "reparameteriser. Use a plate or expand."
        )
    return reparam


def _inside(law: Distribution) -> Distribution:
    return law.base_dist if isinstance(law, LogSpace | Normalized) else law
