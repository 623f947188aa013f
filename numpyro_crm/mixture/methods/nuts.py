"""NUTS, with the chains in threads so that they use all cores without any JAX configuration."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from numpy.random import Generator
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer import NUTS, init_to_uniform
from numpyro.infer.util import constrain_fn, potential_energy

from numpyro_crm._runtime.arrays import precision, strongly_typed
from numpyro_crm._runtime.staging import precompiled, staged
from numpyro_crm._runtime.upstream import ParamInfo, unwrap
from numpyro_crm.constructions.reparam import NonCenteredReparam
from numpyro_crm.distributions.standardized import Standardized
from numpyro_crm.mixture.families.decentering import DECENTERED, Decentered
from numpyro_crm.mixture.families.quadrature import latent_sites
from numpyro_crm.mixture.gibbs.instantiate import draw_measures
from numpyro_crm.mixture.gibbs.plan import GIVEN_LABELS, Schedule
from numpyro_crm.mixture.methods.condensed import SHORTFALL, Condensed
from numpyro_crm.mixture.methods.gibbs import obstacle_to_gibbs, start_chains
from numpyro_crm.mixture.problem import Problem
from numpyro_crm.mixture.runs import Result, Settings, run_in_threads
from numpyro_crm.mixture.search.search import Search
from numpyro_crm.mixture.weights.groups import GROUP_SITES, GROUP_WEIGHTS
from numpyro_crm.mixture.weights.kinds import Finite
from numpyro_crm.mixture.weights.prior import STANDARD_WEIGHTS, WEIGHT_SITES, Values
from numpyro_crm.mixture.weights.standard_weights import standard_weights
from numpyro_crm.numerics.uniforms import as_key, open_uniform, seed_from

# With few data the clusters move between atoms, so no mass matrix suits all the states.
_FEW_VALUES, _CAUTIOUS_ACCEPTANCE, _USUAL_ACCEPTANCE = 200, 0.95, 0.9
# Of a trajectory's tree. A warm-up that starts from the search has only to tune the steps.
_DEPTH, _DEPTH_NEAR_POSTERIOR = 10, 8
_UNKNOWN_ENERGY = 1e30
_ATTEMPTS = 20
# Chunks of one length let a compiled program serve any number of steps.
_CHUNK = 50


class _State(NamedTuple):
    nuts: Any
    shortfall: Array


def obstacle_to_nuts(problem: Problem) -> str | None:
    """Why it cannot fit this problem, if it cannot."""
    return (
        "NUTS takes no sharded rows" if problem.sharded else problem.family.obstacle_to_gradients()
    )


def run_nuts(key: Array, problem: Problem, settings: Settings, search: Search | None) -> Result:
    rngs = np.random.default_rng([seed_from(key), 7]).spawn(settings.num_chains)
    draws = _first_draws(rngs[0], problem, search, len(rngs))
    problem, double = Condensed(problem), precision().bits == 64
    # The workers only run these programs. They have none of the caller's settings to trace with.
    words = np.zeros(2, np.uint32)
    start = precompiled(_start, words, problem, settings.num_warmup, draws[0])
    first_state = start(words, problem, settings.num_warmup, draws[0])
    program = precompiled(_advance, problem, settings.num_warmup, first_state)

    def first_chunk(rng: Generator, draw: Values) -> tuple[Any, Any]:
        for words in rng.integers(2**32, size=(_ATTEMPTS, 2), dtype=np.uint32):
            state = start(words, problem, settings.num_warmup, draw)
            state, outputs = program(problem, settings.num_warmup, state)
            if np.asarray(outputs[1]["lp"])[0] > -_UNKNOWN_ENERGY / 2:
                return state, outputs
            draw = {name: np.full_like(x, np.nan) for name, x in draw.items()}
        raise RuntimeError(
            f"NUTS found no start with a finite density in {_ATTEMPTS} tries. Check that "
            "the components can produce every observation."
        )

    def run(chain: tuple[Generator, Values]) -> Iterator[tuple[int, Any]]:
        state = None
        for first in range(0, settings.steps, _CHUNK):
            with jax.enable_x64(double):
                state, outputs = (
                    program(problem, settings.num_warmup, state) if first else first_chunk(*chain)
                )
            keep = settings.keeps(first + np.arange(1, _CHUNK + 1))
            kept = jax.tree.map(lambda x, keep=keep: np.asarray(x)[keep], outputs)
            yield min(_CHUNK, settings.steps - first), kept

    with settings.bar("nuts", settings.steps * len(rngs)) as bar:
        chunks = run_in_threads(bar, run, list(zip(rngs, draws, strict=True)))
    chains = [jax.tree.map(lambda *parts: np.concatenate(parts), *each) for each in chunks]
    return Result(*jax.tree.map(lambda *parts: np.stack(parts), *chains))


def _first_draws(
    rng: Generator, problem: Problem, search: Search | None, count: int
) -> list[Values]:
    """For each chain, the latent sites given one of the search's clusterings."""
    finite = problem.with_kind(Finite(problem.prior.kind.held))
    if search is None or obstacle_to_gibbs(finite):
        return [{}] * count
    draws = []
    for chain in start_chains(rng, finite, search, count):
        trace = chain.step(Schedule.of(1), GIVEN_LABELS)
        draw = draw_measures(rng, finite, trace, finite.prior.kind.held)
        draw[STANDARD_WEIGHTS] = standard_weights(finite.prior, draw)
        draws.append({name: x[0].astype(precision().dtype) for name, x in draw.items()})
    return draws


def _kernel(problem: Problem) -> NUTS:
    energy = partial(potential_energy, problem.model, (), {})
    target = _CAUTIOUS_ACCEPTANCE if problem.data.x.size <= _FEW_VALUES else _USUAL_ACCEPTANCE
    depths = _DEPTH_NEAR_POSTERIOR if problem.is_conjugate else _DEPTH, _DEPTH
    return NUTS(potential_fn=energy, target_accept_prob=target, max_tree_depth=depths)


@staged
def _start(words: Any, problem: Problem, num_warmup: int, draw: Values) -> _State:
    """At the draw; where it has no finite value, at a uniform point, as NumPyro would.

    The density there would be compiled a second time for this one use. So the first step is one of
    no length, from a point that any other would beat.
    """

    def value_of(site: dict[str, Any]) -> Any:
        if site["type"] == "sample" and isinstance(site["fn"], Decentered):
            return site["fn"].noise_of(draw[site["name"].removesuffix(DECENTERED)])
        if problem.prior.groups and site["name"] in GROUP_SITES:
            return _standard_group_weights(site, draw)
        # The model asks for an atom under its own name first, and would then centre it.
        return None if site["name"] in (*atoms, *WEIGHT_SITES[:3]) else draw.get(site["name"])

    def position_under(strategy: Any) -> dict[str, Array]:
        model = handlers.substitute(handlers.seed(problem.model, 0), substitute_fn=strategy)
        sites = latent_sites(handlers.trace(model).get_trace())
        return {name: biject_to(x["fn"].support).inv(x["value"]) for name, x in sites.items()}

    atoms = problem.family.atom_shapes if draw else ()
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: position_under(init_to_uniform)))
    (flat, unravel), key = ravel_pytree(zeros), as_key(words)
    flat = 4 * open_uniform(key, flat.shape, stream=1) - 2
    if draw:
        given = ravel_pytree(position_under(value_of))[0]
        flat = jnp.where(jnp.isfinite(given), given, flat)
    position = unravel(flat)
    energy = jnp.asarray(_UNKNOWN_ENERGY)
    state = _kernel(problem).init(key, num_warmup, ParamInfo(position, energy, zeros))
    return strongly_typed(_State(state._replace(energy=energy), jnp.zeros(())))


def _standard_group_weights(site: dict[str, Any], draw: Values) -> Array | None:
    """A draw has no share for a remainder, and no total. Any value will do for those."""
    law = unwrap(NonCenteredReparam(), site["fn"])[0] if site["type"] == "sample" else None
    if not isinstance(law, Standardized):
        return None
    logs = jnp.log(draw[GROUP_WEIGHTS] * law.law.process.alpha)
    logs = jnp.pad(
        logs, ((0, 0), (0, law.batch_shape[-1] - logs.shape[1])), constant_values=-np.inf
    )
    return jnp.where(logs > -np.inf, law.from_log_weight(jnp.nan_to_num(logs, neginf=0.0)), 0.0)


@staged
def _advance(problem: Condensed, num_warmup: int, start: _State) -> tuple[_State, Any]:
    kernel, nuts = _kernel(problem), start.nuts
    # This sets the kernel's warm-up schedule; the state that it makes is not needed.
    kernel.init(nuts.rng_key, num_warmup, ParamInfo(nuts.z, nuts.potential_energy, nuts.z_grad))
    sites_at = partial(constrain_fn, problem.model, (), {}, return_deterministic=True)

    def step(before: _State, _: None) -> tuple[_State, Any]:
        state = before.nuts
        length = state.adapt_state.step_size
        first = state.adapt_state._replace(step_size=jnp.where(state.i, length, 1e-12))
        state = kernel.sample(state._replace(adapt_state=first), (), {})
        length = jnp.where(num_warmup, state.adapt_state.step_size, length)
        state = state._replace(adapt_state=state.adapt_state._replace(step_size=length))
        shortfall = jnp.zeros(())
        if problem.sketch:
            state, shortfall = _tested(
                before, _State(state, sites_at(state.z)[SHORTFALL]), num_warmup
            )
        stats = {
            "diverging": state.diverging,
            "energy": state.energy - shortfall,
            "lp": shortfall - state.potential_energy,
            "acceptance_rate": state.accept_prob,
            "step_size": state.adapt_state.step_size,
            "n_steps": state.num_steps,
        }
        # The groups' shares say all that their other two sites do.
        unkept = SHORTFALL, *(GROUP_SITES[1:] if problem.prior.groups else ())
        draw = sites_at(state.z)
        kept = {k: x for k, x in draw.items() if not k.endswith(DECENTERED) and k not in unkept}
        return _State(state, shortfall), (kept, stats)

    return jax.lax.scan(step, start, length=_CHUNK)


def _tested(old: _State, new: _State, num_warmup: int) -> _State:
    """A move that is reversible under a near density is a proposal for the true one, with this
    Metropolis ratio (Liu and Chen, 1998).
    """
    uniform = open_uniform(new.nuts.rng_key, (), stream=2)
    is_accepted = jnp.log(uniform) < new.shortfall - old.shortfall
    # Far from the posterior the two densities differ by much, which would hold the warm-up back.
    is_accepted |= old.nuts.i <= num_warmup
    names = "z", "z_grad", "potential_energy", "energy"
    choices = (({name: getattr(x.nuts, name) for name in names}, x.shortfall) for x in (new, old))
    fields, shortfall = jax.tree.map(partial(jnp.where, is_accepted), *choices)
    return _State(new.nuts._replace(**fields), shortfall)
