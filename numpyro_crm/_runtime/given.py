"""Asks the caller's handlers about sites that are yet to be declared.

A reparameterised site is deterministic before those handlers see it, so they would pass it by.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpyro import handlers
from numpyro.distributions import Normal
from numpyro.infer import init_to_value
from numpyro.primitives import Messenger

from numpyro_crm._runtime.arrays import Shape
from numpyro_crm._runtime.upstream import active_handlers

Probe = dict[str, Any]


class Isolated(Messenger):
    """No handler outside it sees a site inside it, and none is asked about one."""

    def process_message(self, msg: dict[str, Any]) -> None:
        msg["stop"] = True


class Given(NamedTuple):
    name: str
    value: Any
    is_intervention: bool


def first_given(shape: Shape, *names: str) -> Given | None:
    """The first of these sites that has a value, under the innermost handler that gives any."""
    probes = {name: _probe(name, shape) for name in names}
    for handler in _handlers():
        for name, probe in probes.items():
            _show(probe, handler)
            if probe["value"] is not None:
                return Given(name, probe["value"], isinstance(handler, handlers.do))
    return None


def is_addressed(shape: Shape, name: str) -> bool:
    """Whether a handler gives this site a value or a starting value, lists it or hides it."""
    probe = _probe(name, shape)
    for handler in _handlers():
        _show(probe, handler)
        strategy = getattr(handler, "substitute_fn", None)
        is_started = getattr(strategy, "func", None) is init_to_value
        is_started = is_started and probe["name"] in strategy.keywords["values"]  # type: ignore[union-attr]
        config = handler.config if isinstance(handler, handlers.reparam) else None
        is_listed = isinstance(config, dict) and probe["name"] in config
        if probe["stop"] or probe["value"] is not None or is_started or is_listed:
            return True
    return False


def is_offered(shape: Shape, name: str) -> bool:
    """Whether a handler has a value for this real site, if only a random one to start from."""
    probe = _probe(name, shape)
    probe["is_observed"], probe["kwargs"]["rng_key"] = False, np.zeros(2, np.uint32)
    for handler in _handlers():
        _show(probe, handler)
        if probe["value"] is not None:
            return True
    return False


def _handlers() -> Iterator[Any]:
    for handler in active_handlers():
        if isinstance(handler, Isolated):
            return
        yield handler


def _probe(name: str, shape: Shape) -> Probe:
    # Observed sites draw no value from NumPyro's `init_to_...` strategies, and unconstrained ones
    # no Jacobian from its potential energy.
    law = Normal(validate_args=False).expand(shape).to_event()
    site = {"type": "sample", "name": name, "fn": law, "value": None, "is_observed": True}
    return site | {"stop": False, "infer": {}, "kwargs": {"rng_key": None, "sample_shape": ()}}


def _show(probe: Probe, handler: Any) -> None:
    if probe["stop"]:
        return
    if isinstance(handler, handlers.do):
        probe["value"] = (handler.data or {}).get(probe["name"])
    elif isinstance(handler, handlers.replay):
        site = handler.trace.get(probe["name"], {})
        probe["value"] = site["value"] if site.get("type") == "sample" else None
    elif isinstance(handler, handlers.block):
        probe["stop"] = handler.hide_fn(probe)
    elif isinstance(handler, handlers.condition | handlers.substitute | handlers.scope):
        handler.process_message(probe)
