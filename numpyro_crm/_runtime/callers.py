"""Which of NumPyro's tools is asking a support for its map, and about which site.

NumPyro gives a support nothing but the request, so the rest is read from the calls in progress.
`tests/test_upstream.py` has a test for each.
"""

import inspect
import traceback
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from numpyro.infer import HMCECS, gibbs, util
from numpyro.infer.autoguide import AutoGuide

from numpyro_crm._runtime.given import Message


def variables_of(function: Callable[..., Any]) -> dict[str, Any] | None:
    """The local variables of the innermost call of `function` that is in progress, if any."""
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if frame.f_code is function.__code__:
            return dict(frame.f_locals)
    return None


def site_in_potential(transform: Any) -> Message | None:
    """The site whose coordinates a potential energy is passing through this very transform."""
    call = variables_of(util._unconstrain_reparam)
    return call["site"] if call and call.get("t") is transform else None


class Survey(NamedTuple):
    """A tool's first look at a latent site, from which it decides whether to keep the map."""

    site: Message
    trace: dict[str, Message]
    model: Callable[[], Any]
    """With its arguments."""
    keeper: str | None
    """The name of the tool, if it will keep this map whatever the other sites do."""
    is_gibbs: bool
    """Whether it is `Gibbs`, which refuses a map that may move, and keeps any other."""


def survey() -> Survey | None:
    look = variables_of(util._transforms_from_trace)
    if look is None or look["v"]["type"] != "sample":
        return None
    if call := variables_of(util.initialize_model):
        model = partial(call["model"], *call["model_args"], **call["model_kwargs"])
        return Survey(look["v"], look["model_trace"], model, _keeper(), False)
    if call := variables_of(gibbs.Gibbs.init):
        whole = gibbs.conditioned(call["self"].model)
        model = partial(whole, *call["model_args"], **call["model_kwargs"])
        return Survey(look["v"], look["model_trace"], model, None, True)
    return None


def _keeper() -> str | None:
    if call := variables_of(AutoGuide._setup_prototype):
        return type(call["self"]).__name__
    if (call := variables_of(HMCECS.init)) and call["self"]._proxy is not None:
        return "The proxy of HMCECS"
    return None
