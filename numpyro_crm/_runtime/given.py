"""Finds the values that the caller's handlers hold for sites that are about to be declared.

A reparameterised site is deterministic before those handlers see it, so they would pass it by.
"""

from typing import Any, NamedTuple

from numpyro import handlers
from numpyro.distributions import Normal

from numpyro_crm._runtime.arrays import Shape
from numpyro_crm._runtime.upstream import active_handlers


class Given(NamedTuple):
    name: str
    value: Any
    is_intervention: bool


def first_given(shape: Shape, *names: str) -> Given | None:
    """The first of these sites that has a value, under the innermost handler that gives any."""
    # Observed sites draw no value from NumPyro's `init_to_...` strategies, and unconstrained ones
    # no Jacobian from its potential energy.
    law = Normal(validate_args=False).expand(shape).to_event()
    blank = {"type": "sample", "value": None, "is_observed": True, "fn": law, "infer": {}}
    probes = {name: blank | {"name": name, "kwargs": {"rng_key": None}} for name in names}
    for handler in active_handlers():
        for name, probe in probes.items():
            if probe.get("stop"):
                continue
            if isinstance(handler, handlers.do):
                probe["value"] = (handler.data or {}).get(probe["name"])
            elif isinstance(handler, handlers.block):
                probe["stop"] = handler.hide_fn(probe)
            elif isinstance(handler, handlers.condition | handlers.substitute | handlers.scope):
                handler.process_message(probe)
            if probe["value"] is not None:
                return Given(name, probe["value"], isinstance(handler, handlers.do))
    return None
