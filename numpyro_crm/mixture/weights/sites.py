"""The sites of the mixing weights, of which the caller may give a value for any one."""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution, Uniform, constraints

from numpyro_crm._runtime.arrays import as_float, precision
from numpyro_crm._runtime.checks import array_module, is_concrete, require
from numpyro_crm._runtime.given import Given, first_given, starting_at
from numpyro_crm.constructions.iid import IID
from numpyro_crm.constructions.normalized import Normalized
from numpyro_crm.constructions.reparam import NonCenteredReparam
from numpyro_crm.distributions.log_space import LogSpace
from numpyro_crm.distributions.standardized import Standardized
from numpyro_crm.mixture.weights.prior import RESIDUAL, STANDARD_WEIGHTS, Values, WeightPrior
from numpyro_crm.numerics.logspace import at_least, log_or_minus_infinity


def sample_log_weights(prior: WeightPrior, values: Values) -> tuple[Array, Array | None]:
    """Declare the sites of the weights. Returns their normalised logs, and the remainder's.

    The site that the caller gives a value for is the random one, and the others follow from it.
    With n=None that value also says how many atoms are held.
    """
    iid, has_remainder = prior.iid(values), prior.kind.has_remainder
    given = first_given(_laws_of_weights(prior, iid))
    shape = np.shape(given.value) if given else (iid.n,)
    if len(shape) == 1 and shape != (iid.n,):
        iid = prior.with_kind(prior.kind.holding(shape[0])).iid(values)
    if given and shape != (iid.n,):
        raise ValueError(
            f"The values given for {given.name!r} have shape {shape}, but the mixture has "
            f"{'one axis of' if has_remainder else f'n={iid.n}'} atoms. Give Predictive "
            "batch_ndims=2 if the draws have an axis for the chains."
        )
    random = given.name if given and given.role == "value" else STANDARD_WEIGHTS
    intervention = given if given and given.role == "intervention" else None
    rest = None
    if has_remainder and random != STANDARD_WEIGHTS:
        # A draw of the Gibbs sampler has a remainder of its own.
        rest = first_given({RESIDUAL: Uniform(validate_args=False)}, is_latent=False)
    if random == "weights":
        law = _laws_of_weights(prior, iid)["weights"]
        logs = _logs_of_shares(prior, numpyro.sample("weights", law), rest)
        numpyro.deterministic("log_weights", logs[: iid.n])
    else:
        config = {} if random == "log_weights" else {"log_weights": NonCenteredReparam()}
        with handlers.reparam(config=config), _started(prior, iid, given):
            logs = numpyro.sample("log_weights", LogSpace(iid))
        if intervention and intervention.name == "log_weights":
            logs = as_float(intervention.value)
        if rest:
            logs = _logs_of_shares(prior, jax.nn.softmax(logs) * (1 - rest.value), rest)
        else:
            logs = jax.nn.log_softmax(
                jnp.append(logs, iid.log_remainder) if has_remainder else logs
            )
        own = jnp.exp(logs[: iid.n])
        weights = numpyro.deterministic("weights", own)
        if intervention and intervention.name == "weights":
            weights = intervention.value
        logs = logs if weights is own else _logs_of_shares(prior, weights, rest)
    if not has_remainder:
        return logs, None
    numpyro.deterministic(RESIDUAL, jnp.exp(logs[-1]))
    return logs[:-1], logs[-1]


def _laws_of_weights(prior: WeightPrior, iid: IID) -> dict[str, Distribution]:
    whole = Normalized(iid, prior.kind.has_remainder)
    shares = _HeldShares(whole) if whole.has_remainder else whole
    standard = Standardized(iid.arrived_size).expand((iid.n,)).to_event(1)
    return {STANDARD_WEIGHTS: standard, "log_weights": LogSpace(iid), "weights": shares}


def _started(prior: WeightPrior, iid: IID, given: Given | None) -> AbstractContextManager[None]:
    """A starting value for a site that follows from the latent one becomes one for that."""
    if not given or given.role != "start" or given.name == STANDARD_WEIGHTS:
        return nullcontext()
    logs = as_float(given.value)
    if given.name == "weights":
        logs = at_least(_logs_of_shares(prior, given.value, None), math.log(precision().tiny))
        # The remainder sets the total mass. Without one any total gives these shares.
        logs = logs[:-1] - logs[-1] + iid.log_remainder if prior.kind.has_remainder else logs
    return starting_at(Standardized(iid.arrived_size).from_log_weight(logs))


def _logs_of_shares(prior: WeightPrior, weights: Any, rest: Given | None) -> Array:
    """With n=None the remainder's comes last, and is by default what the others leave."""
    if prior.kind.has_remainder:
        xp = array_module(weights, rest and rest.value)
        weights = xp.append(weights, rest.value if rest else xp.maximum(1 - xp.sum(weights), 0))
    if is_concrete(weights):
        require(lambda least: least >= 0, "weights must be at least 0", least=np.min(weights))
        rule = "weights must add up to 1"
        require(lambda sum: abs(sum - 1) < 1e-3, rule, sum=np.sum(weights))
    return log_or_minus_infinity(as_float(weights))


class _HeldShares(Distribution):
    """The law of shares whose last, the remainder's, is left out."""

    support = constraints.independent(constraints.unit_interval, 1)
    pytree_data_fields = ("whole",)

    def __init__(self, whole: Normalized) -> None:
        self.whole = whole
        super().__init__((), (whole.event_shape[0] - 1,))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.whole.sample(key, sample_shape)[..., :-1]

    def log_prob(self, value: Array) -> Array:
        rest = jnp.maximum(1 - jnp.sum(value, -1, keepdims=True), 0)
        return self.whole.log_prob(jnp.concatenate([value, rest], -1))
