"""The mixture's guide: normal factors, mapped so that only the data constrain what is shared.

An empty atom follows the base measure, as it does in the prior. The weights follow α, σ and the
auxiliary variable U, given which they are independent in the posterior too.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers

from numpyro_crm._runtime.arrays import Real
from numpyro_crm._runtime.staging import staged
from numpyro_crm.distributions.standardizers import logistic_from_normal
from numpyro_crm.mixture.data.sites import Affine
from numpyro_crm.mixture.families.bijections import bijection
from numpyro_crm.mixture.families.conjugate import ConjugateFamily
from numpyro_crm.mixture.families.decentering import from_normal
from numpyro_crm.mixture.families.family import sample_atoms
from numpyro_crm.mixture.methods.svi.factors import Factors, Points
from numpyro_crm.mixture.methods.svi.frames import through_frame
from numpyro_crm.mixture.methods.svi.groups import log_group_weights
from numpyro_crm.mixture.methods.svi.start import LOG_EXPONENT, OTHERS, Start
from numpyro_crm.mixture.problem import Problem
from numpyro_crm.mixture.weights.groups import GROUP_CONCENTRATION, LOG_GROUP_WEIGHTS
from numpyro_crm.mixture.weights.prior import STANDARD_WEIGHTS, Values, WeightPrior
from numpyro_crm.numerics.logspace import softplus
from numpyro_crm.numerics.roots import with_slope

_EDGE, _TAIL_RATE = 2.0, 1.7
"""Where the law of a log weight meets its lower tail, and how fast that falls."""


def factors_of(problem: Problem, start: Start) -> Factors:
    return Factors(start, problem.prior.learned, problem.family.base_shapes)


def draw_sites(
    problem: Problem, factors: Factors, change: Array, noise: Array
) -> tuple[Values, Values]:
    """The latent sites in standard units, and each one's log density given those before it."""
    points, terms = factors.draw(change, noise)
    values, log_densities, family = {}, {}, problem.family
    decentered = family.atom_shapes if isinstance(family, ConjugateFamily) else ()

    def place(site: dict[str, Any]) -> Array | None:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        name, to_support = site["name"], bijection(site["fn"].support)
        point, slope = points[name], jnp.ones(())
        if name in decentered:
            is_empty = factors.occupied.reshape(-1, *[1] * (point.ndim - 1)) == 0
            mapped, slope = from_normal(site["fn"], jnp.where(is_empty, point, 0.0))
            point, slope = jnp.where(is_empty, mapped, point), jnp.where(is_empty, slope, 1.0)
        value = to_support(point)
        log_jacobian = to_support.log_abs_det_jacobian(point, value).sum() + jnp.log(slope).sum()
        if name in factors.frames:
            value, gain = through_frame(name, factors.frames[name], value)
            log_jacobian += gain
        values[name], log_densities[name] = value, terms[name].sum() - log_jacobian
        return value

    with handlers.block(), handlers.substitute(substitute_fn=place):
        problem.prior.sample_hyperparameters()
        sample_atoms(family.sample_base(numpyro.sample), len(factors.occupied))
    values["log_weights"], log_jacobian = _log_weights(problem.prior, values, factors, points)
    log_densities["log_weights"] = terms[LOG_EXPONENT] + terms[OTHERS].sum() - log_jacobian
    if problem.prior.groups:
        prior, name, logs = problem.prior, LOG_GROUP_WEIGHTS, values["log_weights"]
        logs = (
            jnp.append(logs, prior.iid(values).log_remainder) if prior.kind.has_remainder else logs
        )
        concentration = (values | prior.fixed)[GROUP_CONCENTRATION]
        values[name], log_jacobian = log_group_weights(
            concentration, jax.nn.log_softmax(logs), factors.group_counts, points[name]
        )
        log_densities[name] = terms[name].sum() - log_jacobian
    return values, log_densities


def _log_weights(
    prior: WeightPrior, values: Values, factors: Factors, points: Points
) -> tuple[Real, Array]:
    """The first weight is its cluster's size over u. The others are standardised under their law
    given u, where an atom with k rows lies near √(2k), and an empty one near 0.
    """
    iid = prior.iid(values)
    process, z = prior.process(values), points[OTHERS]
    # Any increasing map is exact. This one steps around σ = 0 and τ = 0, and so compiles quickly.
    sigma, log_tau = process.sigma + 1e-3, jnp.log(process.tau + 1e-30)
    log_share = points[LOG_EXPONENT] + jnp.log(sigma / process.alpha) - sigma * log_tau
    span = softplus(log_share) / sigma
    log_gap = jnp.log(-jnp.expm1(-span))
    log_rate = log_tau + span
    first = factors.log_largest - log_rate - log_gap
    log_jacobian = log_share - span * sigma - jnp.log(sigma) - log_gap

    # The quantiles of `etgbfry_standardizer`, with the tilt τ + u.
    growth = jnp.expm1(sigma * (softplus(iid.log_time - log_rate) + 1e-3))
    x, offset = logistic_from_normal(z), jnp.log(sigma / growth)
    upper, above = jax.nn.sigmoid(-x), 1 + softplus(x + offset)
    bulk, tail = 1 + growth * upper, softplus(-x - _EDGE) / _TAIL_RATE
    others = jnp.log(above) - jnp.log(bulk) / sigma - tail - log_rate
    slope = jax.nn.sigmoid(x + offset) / above + growth / sigma * upper * (1 - upper) / bulk
    slope = (slope + jax.nn.sigmoid(-x - _EDGE) / _TAIL_RATE) * with_slope(logistic_from_normal, z)[
        1
    ]
    log_weights, log_jacobian = jnp.append(first, others), log_jacobian + jnp.log(slope).sum()
    if (least := iid.log_range.low) is None:
        return log_weights, log_jacobian
    return least + softplus(log_weights - least), log_jacobian - softplus(least - log_weights).sum()


@staged
def _draw_from_one(
    problem: Problem, starts: Start, changes: Array, index: Array, noise: Array
) -> tuple[Values, Values]:
    start = jax.tree.map(lambda x: x[index], jax.lax.stop_gradient(starts))
    return draw_sites(problem, factors_of(problem, start), changes[index], noise)


def guide(problem: Problem, find_starts: Callable[[Array], Start], maps: dict[str, Affine]) -> None:
    """As a NumPyro guide, whose sites in `maps` are in the data's units. It is an even mixture
    over the starts, which are a parameter so that they are found once. They get no gradient.
    """
    starts = numpyro.param("mixture_starts", find_starts)
    count, atoms = starts.occupied.shape
    problem = problem.with_kind(problem.prior.kind.holding(atoms))
    first = jax.eval_shape(lambda x: factors_of(problem, jax.tree.map(lambda y: y[0], x)), starts)
    changes = numpyro.param("mixture_changes", jnp.zeros((count, *first.change_shape)))
    # The sites below carry its density.
    law = dist.Normal(validate_args=False).expand([first.size + 1]).to_event(1).mask(False)
    noise = numpyro.sample("_mixture_noise", law, infer={"is_auxiliary": True})
    index = (jax.scipy.special.ndtr(jax.lax.stop_gradient(noise[0])) * count).astype(int) % count
    values, log_densities = _draw_from_one(problem, starts, changes, index, noise[1:])
    shared = {"log_weights", *problem.prior.learned, *problem.family.base_shapes}

    def declare(name: str, batch: tuple[int, ...]) -> None:
        value, log_density = values[name], log_densities[name] / math.prod(batch)
        if name in maps:
            value, log_density = maps[name].forward(value), log_density - maps[name].gain
        numpyro.sample(name, dist.Delta(value, log_density, np.ndim(value) - len(batch)))

    for name in filter(shared.__contains__, values):
        declare(name, ())
    if problem.prior.groups:
        shared.add(LOG_GROUP_WEIGHTS)
        with numpyro.plate("group", problem.prior.groups):
            declare(LOG_GROUP_WEIGHTS, (problem.prior.groups,))
    with numpyro.plate("component", atoms):
        for name in sorted(values.keys() - shared):
            declare(name, (atoms,))
    numpyro.deterministic(STANDARD_WEIGHTS, staged_standard_weights(problem.prior, values))


staged_standard_weights = staged(WeightPrior.standard_weights)
