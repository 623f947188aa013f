"""The parts of JAX and NumPyro that this package needs and that they do not document.

`tests/test_upstream.py` has a test for each, so that a change upstream fails one by name. Those of
ArviZ are in `diagnostics/arviz_data.py`, and what is read from the call stack in `callers.py`.
"""

import copy
import itertools
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
import numpyro.distributions
from jax.interpreters.partial_eval import dce_jaxpr


def _reattach_numpyro_modules() -> None:
    """Undo the damage of importing a part of NumPyro while ArviZ 1.x holds it as a lazy module.

    That runs the subpackage's `__init__` twice, and the second copy lacks its submodules, so that
    `numpyro.factor` and every site with a transform fail.
    """
    for name, module in list(sys.modules.items()):
        parent, _, child = name.rpartition(".")
        if name.startswith("numpyro.") and parent in sys.modules:
            vars(sys.modules[parent]).setdefault(child, module)


_reattach_numpyro_modules()

from numpyro.distributions.batch_util import promote_batch_shape as promote_batch_shape  # noqa: E402
from numpyro.distributions.util import validate_sample as validate_sample  # noqa: E402
from numpyro.infer.reparam import Reparam  # noqa: E402
from numpyro.infer.util import ParamInfo as ParamInfo  # noqa: E402
from numpyro.util import is_prng_key as is_prng_key  # noqa: E402


def is_tracer(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def eagerly() -> AbstractContextManager[Any]:
    """Compute at once, even under `jit`. Unlike `ensure_compile_time_eval`, it keeps inner jits."""
    return jax.core.eval_context()


def in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def closes_over_tracer(function: Callable[[], Any]) -> bool:
    """Whether a function of no arguments reads a value that an enclosing transformation traces."""
    # JAX remembers a trace by the function's identity.
    return any(map(is_tracer, jax.make_jaxpr(lambda: function())().consts))


def inputs_read(
    function: Callable[[dict[str, Any]], dict[str, Any]], inputs: dict[str, Any]
) -> dict[str, list[str]]:
    """For each entry of the function's result, the entries of its input that it reads."""
    closed, outputs = jax.make_jaxpr(function, return_shape=True)(inputs)
    given, made = (
        [path[0].key for path, _ in jax.tree.leaves_with_path(tree)] for tree in (inputs, outputs)
    )

    def read_by(output: str) -> list[str]:
        _, used = dce_jaxpr(closed.jaxpr, [name == output for name in made])
        return list(dict.fromkeys(itertools.compress(given, used[len(used) - len(given) :])))

    return {output: read_by(output) for output in outputs}


def wrappers_of(law: Any) -> list[Any]:
    """What `expand`, `to_event` and `mask` have made, from the outside in, and last the law."""
    module = numpyro.distributions
    if isinstance(
        law, module.ExpandedDistribution | module.Independent | module.MaskedDistribution
    ):
        return [law, *wrappers_of(law.base_dist)]
    return [law]


def masks_of(law: Any) -> list[Any]:
    kind = numpyro.distributions.MaskedDistribution
    return [wrapper._mask for wrapper in wrappers_of(law) if isinstance(wrapper, kind)]


def unwrap(reparam: Reparam, law: Any) -> tuple[Any, tuple[int, ...], int]:
    """The law inside `expand` and `to_event`, the batch shape they give it, and their event_dim."""
    return reparam._unwrap(law)


def wrap_bodies(message: dict[str, Any], wrap: Callable[[Any], Any]) -> None:
    """Wrap the functions of a `scan` or a `cond`, whose sites no handler outside them can see."""
    if message["type"] == "control_flow":
        bodies = {"scan_wrapper": (0,), "cond_wrapper": (1, 2)}.get(message["fn"].__name__, ())
        message["args"] = tuple(
            wrap(x) if i in bodies else x for i, x in enumerate(message["args"])
        )


def scan_index(site: dict[str, Any]) -> Any:
    """The step of the `scan` whose body is declaring this site, if any."""
    return site["infer"].get("_scan_current_index")


def is_from_control_flow(site: dict[str, Any]) -> bool:
    """Whether a finished `scan` or `cond` has put this site in the trace."""
    return bool(site.get("_control_flow_done"))


def finished_mcmc(kernel: Any, num_warmup: int, fields: dict[str, Any], last_state: Any) -> Any:
    """An `MCMC` as its own `run` would leave it, from fields with the axes (chain, draw, ...)."""
    num_chains, num_samples = jax.tree.leaves(fields)[0].shape[:2]
    sizes = {"num_warmup": num_warmup, "num_samples": num_samples, "num_chains": num_chains}
    mcmc = numpyro.infer.MCMC(kernel, chain_method="sequential", progress_bar=False, **sizes)
    mcmc._states, mcmc._last_state = fields, last_state
    mcmc._args, mcmc._kwargs = (), {}
    return mcmc


def with_batch_shape(law: Any, batch_shape: tuple[int, ...]) -> Any:
    """A copy of a distribution that states another batch shape, and has the same parameters."""
    law = copy.copy(law)
    law._batch_shape = batch_shape
    return law


def intercept_constructors(build: Callable[[type, tuple[Any, ...], dict[str, Any]], Any]) -> None:
    """Offer each call of a Distribution class to `build`, which declines by returning `None`."""
    # `handlers.collapse` expects to find its own at the end.
    numpyro.distributions.distribution.COERCIONS.insert(0, build)


def active_handlers() -> list[Any]:
    """The effect handlers that a site declared now would meet, innermost first."""
    return numpyro.primitives._PYRO_STACK[::-1]


def sample_message(name: str, law: Any) -> dict[str, Any]:
    """What `numpyro.sample` sends to the innermost handler for a latent site."""
    message = {"type": "sample", "name": name, "fn": law, "args": (), "value": None, "scale": None}
    message["kwargs"] = {"rng_key": None, "sample_shape": ()}
    return message | {
        "is_observed": False,
        "intermediates": [],
        "cond_indep_stack": [],
        "infer": {},
    }


def frame_of(handler: Any) -> Any:
    """The entry that a plate, NumPyro's or funsor's, adds to a site's `cond_indep_stack`."""
    if not hasattr(handler, "subsample_size"):
        return None
    return numpyro.primitives.CondIndepStackFrame(handler.name, handler.dim, handler.subsample_size)


def values_of(handler: Any) -> Any:
    """The table of a handler that gives values by name. The potential energy's is `params`."""
    return getattr(handler, "params", handler.data)
