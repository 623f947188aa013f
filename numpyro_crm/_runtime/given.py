"""Asks the caller's handlers about sites that are yet to be declared.

A reparameterised site is deterministic before those handlers see it, so they would pass it by.
Values are read from a handler's own table where it has one. Only a function is sent a message.
"""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
from numpyro import handlers
from numpyro.distributions import Distribution
from numpyro.infer import (
    init_to_feasible,
    init_to_mean,
    init_to_median,
    init_to_sample,
    init_to_uniform,
    init_to_value,
)
from numpyro.primitives import CondIndepStackFrame, Messenger

from numpyro_crm._runtime import upstream

Message = dict[str, Any]


def _init_by(choose: Callable[[Message], Any], site: Message, *, values: dict[str, Any]) -> Any:
    return choose(site)


_STRATEGIES = (
    _init_by,
    init_to_feasible,
    init_to_mean,
    init_to_median,
    init_to_sample,
    init_to_uniform,
    init_to_value,
)


class Isolated(Messenger):
    """No handler outside it sees a site inside it, and none is asked about one."""

    def process_message(self, msg: Message) -> None:
        msg["stop"] = True


class Given(NamedTuple):
    name: str
    value: Any
    role: Literal["value", "intervention", "start"]


def first_given(
    laws: dict[str, Distribution],
    *,
    is_latent: bool = True,
    plate: str | None = None,
) -> Given | None:
    """The first of these sites that has a value, under the innermost handler that gives any.

    `plate` names one that the sites will lie in, and that is yet to be entered.
    """
    each = (_views(name, law, is_latent, plate) for name, law in laws.items())
    for views in zip(*each, strict=True):
        for name, (handler, site) in zip(laws, views, strict=True):
            if not site.get("stop") and (value := _value_under(handler, site)) is not None:
                is_start = _strategy_of(handler) is not None
                role: Any = "intervention" if isinstance(handler, handlers.do) else "value"
                return Given(name, value, "start" if is_start else role)
    return None


def as_strategy(choose: Callable[[Message], Any], like: Any) -> Callable[[Message], Any]:
    """An init strategy, which only starts the sites that a model declares by itself.

    Any other function is asked about those that it might declare, and so would bring them about.
    The values that the strategy `like` names still do.
    """
    return partial(_init_by, choose, values=_named_values(like))


@contextlib.contextmanager
def starting_at(value: Any) -> Iterator[None]:
    """Inside, the caller's init strategy starts a sample site at this value."""
    handler = next(filter(_strategy_of, _handlers()))
    strategy = handler.substitute_fn
    handler.substitute_fn = lambda site: value if site["type"] == "sample" else strategy(site)
    try:
        yield
    finally:
        handler.substitute_fn = strategy


def _handlers() -> Iterator[Any]:
    for handler in upstream.active_handlers():
        if isinstance(handler, Isolated):
            return
        yield handler


def _strategy_of(handler: Any) -> Callable[..., Any] | None:
    """Which of NumPyro's `init_to_...` functions it applies."""
    given: Any = getattr(handler, "substitute_fn", None)
    function = getattr(given, "func", given)
    return function if any(function is x for x in _STRATEGIES) else None


def _named_values(strategy: Any) -> dict[str, Any]:
    return getattr(strategy, "keywords", {}).get("values", {})


def _views(
    name: str, law: Distribution, is_latent: bool, plate: str | None = None
) -> Iterator[tuple[Any, Message]]:
    """Each handler, innermost first, with the message that such a site would bring it."""
    site: Message = upstream.sample_message(name, law) | {"is_observed": not is_latent}
    site["cond_indep_stack"] += [CondIndepStackFrame(plate, -1, 1)] if plate else []
    for handler in _handlers():
        if isinstance(handler, handlers.scope):
            handler.process_message(site)
        elif isinstance(handler, handlers.block) and not site.get("stop"):
            site["stop"] = bool(handler.hide_fn(site))
        elif frame := upstream.frame_of(handler):
            site["cond_indep_stack"].append(frame)
        yield handler, site


def _value_under(handler: Any, site: Message) -> Any:
    name = site["name"]
    if isinstance(handler, handlers.replay):
        found = handler.trace.get(name, {})
        return found["value"] if found.get("type") == "sample" else None
    if not isinstance(handler, handlers.condition | handlers.substitute | handlers.do):
        return None
    if _strategy_of(handler):
        return _named_values(handler.substitute_fn).get(name)
    if (table := upstream.values_of(handler)) is not None:
        return table.get(name)
    function = getattr(handler, "substitute_fn", None) or getattr(handler, "condition_fn", None)
    if function is None:
        return None
    # Whatever sites the function declares, such as a factor, are no part of the model.
    with Isolated():
        return function(site | {"kwargs": site["kwargs"] | {"rng_key": jax.random.key(0)}})
