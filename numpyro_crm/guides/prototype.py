"""A guide's first look at a model: its sites, which are hyperparameters, and where each starts."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer import init_to_feasible, init_to_median, init_to_sample
from numpyro.primitives import Messenger

from numpyro_crm._runtime.arrays import Shape, as_float
from numpyro_crm._runtime.dependence import is_continuous, is_latent, is_subsample, unknowns_behind
from numpyro_crm._runtime.given import Isolated, Message, as_strategy
from numpyro_crm._runtime.upstream import is_from_control_flow, wrappers_of
from numpyro_crm.constructions.zero_total import check_zero_total
from numpyro_crm.distributions.composable import Composable
from numpyro_crm.guides.weight_factor import Parameters
from numpyro_crm.guides.weight_site import has_weights
from numpyro_crm.guides.weight_start import starts_of_weights

Strategy = Callable[[Message], Any]

HYPERPARAMETERS = "_hyperparameters"
_MOST_CORRELATED = 50
_START_LOG_SCALE = math.log(0.1)


class Prototype(NamedTuple):
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    trace: dict[str, Message]
    """With whole plates."""
    hyperparameters: dict[str, Shape]
    """The shape of each one's coordinates. They share the parameters under `HYPERPARAMETERS`."""
    starts: dict[str, Parameters]


class WholePlates(Messenger):
    """Undoes subsampling, and notes which plates had it."""

    def __init__(self, model: Callable[[], Any] | None = None) -> None:
        super().__init__(model)
        self.subsampled: set[str] = set()

    def process_message(self, msg: Message) -> None:
        if is_subsample(msg):
            size = msg["args"][0]
            self.subsampled.add(msg["name"])
            msg["args"], msg["value"] = (size, None), jnp.arange(size)


def prototype_of(
    model: Callable[..., Any], args: Any, kwargs: Any, strategy: Strategy | None, key: Array
) -> Prototype:
    run = partial(model, *args, **kwargs)
    whole = WholePlates(handlers.seed(run, key))
    trace = _started(whole, strategy or _scattering(whole))
    sites = {name: site for name, site in trace.items() if is_continuous(site)}
    for name in sites:
        check_zero_total(WholePlates(run), trace, name)
    locs = {
        name: as_float(biject_to(site["fn"].support).inv(site["value"]))
        for name, site in sites.items()
        if not has_weights(site)
    }
    shapes: dict[str, Shape] = {}
    for name in filter(locs.__contains__, _behind_processes(run, trace)):
        is_local = any(x.name in whole.subsampled for x in sites[name]["cond_indep_stack"])
        size = locs[name].size + sum(map(math.prod, shapes.values()))
        if not (is_local or is_from_control_flow(sites[name])) and size <= _MOST_CORRELATED:
            shapes[name] = locs[name].shape
    shared = jnp.concatenate([jnp.zeros(0), *(locs.pop(name).ravel() for name in shapes)])
    starts = {name: _start_of_normal(loc) for name, loc in locs.items()}
    starts |= starts_of_weights(whole, trace, len(shared))
    if shapes:
        starts[HYPERPARAMETERS] = _start_of_normal(shared) | {"slopes": jnp.diag(0 * shared)}
    return Prototype(args, kwargs, trace, shapes, starts)


def _started(model: Callable[[], Any], strategy: Strategy) -> dict[str, Message]:
    def start(site: Message) -> Array | None:
        if not is_continuous(site):
            return None
        return (init_to_feasible if has_weights(site) else strategy)(site)

    started = handlers.substitute(model, substitute_fn=as_strategy(start, like=strategy))
    with Isolated():
        return handlers.trace(started).get_trace()


def _scattering(model: Callable[[], Any]) -> Strategy:
    """Atoms that start together share their rows for good, and leave distant clusters unfound."""
    lengths: set[int] = set()

    def count_atoms() -> None:
        for site in filter(is_continuous, _started(model, init_to_feasible).values()):
            if has_weights(site) and site["fn"].event_dim:
                # The weights or the other site may have an entry for the remainder.
                lengths.update(site["fn"].event_shape[-1] + more for more in (-1, 0, 1))

    def strategy(site: Message) -> Array:
        is_of_atoms = lengths.intersection(site["fn"].shape()) - {1}
        return (init_to_sample if is_of_atoms else init_to_median)(site)

    jax.eval_shape(count_atoms)
    return strategy


def _start_of_normal(loc: Array) -> Parameters:
    return {"loc": loc, "log_scale": jnp.full_like(loc, _START_LOG_SCALE)}


def _behind_processes(model: Callable[[], Any], trace: dict[str, Message]) -> list[str]:
    """The latent sites that the laws of this package depend on, directly or not."""
    latent = [name for name, site in trace.items() if is_latent(site)]
    ours = [
        name
        for name, site in trace.items()
        if site["type"] == "sample" and isinstance(wrappers_of(site["fn"])[-1], Composable)
    ]
    parents = unknowns_behind(model, lambda again: {k: again[k]["fn"] for k in (*latent, *ours)})
    for name in filter(lambda name: name in latent and has_weights(trace[name]), ours):
        for parent in parents[name]:
            if parent in latent and not is_continuous(trace[parent]):
                raise ValueError(
                    f"The law of site {name!r} depends on the discrete site {parent!r}, for which "
                    "AutoConjugate has no factor. Give each value its own weights, and choose "
                    "among them in the likelihood."
                )
    behind = {parent for name in ours for parent in parents[name]}
    for name in reversed(trace):
        if name in behind:
            behind |= set(parents.get(name, ()))
    return [name for name in latent if name in behind]
