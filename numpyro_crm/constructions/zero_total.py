"""The refusal of a latent total mass that may be 0, where no coordinates reach.

Such a fit would be conditioned on a positive total. It is right only if the data rule 0 out, or if
the model adds the term for 0 itself.
"""

import math
from collections.abc import Callable
from contextvars import ContextVar, copy_context
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions import biject_to

from numpyro_crm._runtime.checks import is_concrete
from numpyro_crm._runtime.dependence import is_continuous
from numpyro_crm._runtime.given import Isolated, Message
from numpyro_crm._runtime.upstream import wrappers_of
from numpyro_crm.distributions.composable import Composable

Trace = dict[str, Message]

_ZERO_TERMS: ContextVar[list[bool] | None] = ContextVar("zero_terms", default=None)
"""While a model is being checked: an entry for each time that it asks for the odds of 0."""
# Coordinates at which the other sites are near the ends of their supports.
_FAR = np.array([-12.0, 0.0, 12.0])
_MOST_PROBES = 32


def note_zero_term() -> None:
    if (terms := _ZERO_TERMS.get()) is not None:
        terms.append(True)


def check_zero_total(model: Callable[[], Any], trace: Trace, name: str) -> None:
    """`trace` is of a run of the model, in which this site is latent."""
    # The check runs the model, which may ask for it again.
    if _ZERO_TERMS.get() is None and copy_context().run(_loses_zero, model, trace, name):
        raise ValueError(
            f"With sigma below 0 the total mass at site {name!r} may be exactly 0, and the data do "
            "not rule that out. No sampler or guide can move there, so add its term: in place of "
            "the log likelihood f(total), give numpyro.factor the value "
            "jnp.logaddexp(f(total), law.zero_logits + f(0.0)). Or keep sigma at 0 or above."
        )


def _loses_zero(model: Callable[[], Any], trace: Trace, name: str) -> bool:
    sigma = _sigma(trace[name])
    if not isinstance(sigma, Array) and np.all(np.asarray(sigma) >= 0):
        return False
    values = {k: x["value"] for k, x in trace.items() if x["type"] in ("param", "plate", "sample")}
    if not is_concrete(sigma, values):
        return False

    def run(changes: dict[str, Any]) -> Trace:
        given = handlers.substitute(handlers.seed(model, 0), values | changes)
        with Isolated():
            return handlers.trace(given).get_trace()

    _ZERO_TERMS.set([])
    sigmas = jax.jit(jax.vmap(lambda z: _sigma(run(_moved(trace, z))[name])))(_FAR)
    may_be_negative = np.any(np.append(sigmas, sigma) < 0)
    return bool(may_be_negative) and not _ZERO_TERMS.get() and _allows_zero(run, trace[name])


def _sigma(site: Message) -> Any:
    """That of a total mass, of its log or of its coordinate. For any other law it is 0."""
    law = wrappers_of(site["fn"])[-1]
    law = getattr(law, "base_dist", getattr(law, "law", law))
    return law.process.sigma if getattr(law, "may_be_zero", False) else 0.0


def _moved(trace: Trace, z: Array) -> dict[str, Array]:
    """The values of the sites of NumPyro's own laws, with all their coordinates at z."""
    moved = {}
    for name, site in trace.items():
        if is_continuous(site) and not isinstance(wrappers_of(site["fn"])[-1], Composable):
            transform = biject_to(site["fn"].support)
            moved[name] = transform(jnp.full(transform.inverse_shape(jnp.shape(site["value"])), z))
    return moved


def _allows_zero(run: Callable[[dict[str, Any]], Trace], site: Message) -> bool:
    """Whether the other sites have a finite density when some one entry of this site is 0."""
    name, value = site["name"], jnp.asarray(site["value"])
    zero = -math.inf if np.any(site["fn"].support(jnp.full_like(value, -1))) else 0.0

    def log_density(place: Array) -> Array:
        trace = run({name: value.ravel().at[place].set(zero).reshape(value.shape)})
        others = (x for k, x in trace.items() if x["type"] == "sample" and k != name)
        return sum((x["fn"].log_prob(x["value"]).sum() for x in others), jnp.zeros(()))

    places = np.linspace(0, value.size - 1, min(value.size, _MOST_PROBES), dtype=int)
    return bool(np.isfinite(jax.jit(jax.vmap(log_density))(places)).any())
