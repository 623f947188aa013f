"""Which of a model's unknowns a quantity is computed from. Nothing is evaluated."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from numpyro import handlers

from numpyro_crm._runtime.given import Isolated, Message
from numpyro_crm._runtime.upstream import inputs_read


def is_latent(site: Message) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def is_continuous(site: Message) -> bool:
    """Whether it is a latent site with a continuous law."""
    return is_latent(site) and not site["fn"].support.is_discrete


def is_subsample(site: Message) -> bool:
    if site["type"] != "plate":
        return False
    size, subsample_size = site["args"]
    return subsample_size not in (None, size)


def unknowns_behind(
    model: Callable[[], Any], quantities: Callable[[dict[str, Message]], dict[str, Any]]
) -> dict[str, dict[str, str]]:
    """For each pytree that `quantities` takes from a trace, the name and the type of each latent
    site, parameter and subsample that it reads directly."""
    types: dict[str, str] = {}

    def run(**giver: Any) -> dict[str, Message]:
        with Isolated():
            return handlers.trace(handlers.substitute(handlers.seed(model, 0), **giver)).get_trace()

    def unknowns() -> dict[str, Any]:
        found = {k: x for k, x in run(substitute_fn=_placeholder).items() if _is_unknown(x)}
        types.update({name: site["type"] for name, site in found.items()})
        return {name: site["value"] for name, site in found.items()}

    read = inputs_read(lambda values: quantities(run(data=values)), jax.eval_shape(unknowns))
    return {key: {name: types[name] for name in names} for key, names in read.items()}


def _is_unknown(site: Message) -> bool:
    return site["type"] == "param" or is_latent(site) or is_subsample(site)


def _placeholder(site: Message) -> Any:
    """A value of the right shape for a continuous site, which may have no sampler."""
    if not is_continuous(site) or site["value"] is not None:
        return None
    return jnp.ones(site["fn"].shape(site["kwargs"]["sample_shape"]))
