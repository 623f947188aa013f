"""The Gibbs sampler as a NumPyro kernel."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.mcmc import MCMCKernel

from numpyro_crm._runtime.checks import check_instance, is_concrete, require, whole_number
from numpyro_crm._runtime.host import on_host, shaped
from numpyro_crm._runtime.upstream import is_prng_key
from numpyro_crm.mixture.data.sites import to_data_units
from numpyro_crm.mixture.data.units import check_precision
from numpyro_crm.mixture.families.base_measure import SCALE
from numpyro_crm.mixture.families.conjugate import as_conjugate
from numpyro_crm.mixture.gibbs.chain import Chain, HeldRows, Position, first_position
from numpyro_crm.mixture.gibbs.clusters import EMPTY
from numpyro_crm.mixture.gibbs.hyperpriors import Hyperpriors, tabulate_hyperpriors
from numpyro_crm.mixture.gibbs.instantiate import (
    cluster_sizes,
    draw_all_but_weights,
    draw_log_weights_by_jax,
    draw_measures,
)
from numpyro_crm.mixture.gibbs.plan import Schedule
from numpyro_crm.mixture.gibbs.replay import Answers, replayed
from numpyro_crm.mixture.methods.strategy import check_method
from numpyro_crm.mixture.methods.warmup import adaptation_rate
from numpyro_crm.mixture.model import NGGPMixture
from numpyro_crm.mixture.preparation import prepare
from numpyro_crm.mixture.problem import Problem, mixing_order
from numpyro_crm.mixture.search.search import Search
from numpyro_crm.mixture.search.soft_labels import draw_labels
from numpyro_crm.mixture.weights.eppf import POINT_SIZE
from numpyro_crm.mixture.weights.groups import GROUP_WEIGHTS
from numpyro_crm.mixture.weights.kinds import Infinite
from numpyro_crm.mixture.weights.prior import (
    RESIDUAL,
    STANDARD_WEIGHTS,
    WEIGHT_SITES,
    Values,
    WeightPrior,
)
from numpyro_crm.mixture.weights.standard_weights import standard_weights
from numpyro_crm.numerics.uniforms import random_words


class GibbsState(NamedTuple):
    z: Values
    """The current draw, in the data's units."""
    rng_key: Array
    position: Position
    warmup: Array
    """Its steps that are left, and all of them."""


class MixtureGibbs(MCMCKernel):
    """A Gibbs sampler for an `NGGPMixture` with conjugate components, for `numpyro.infer.MCMC`.

    With a finite `n` it targets the posterior that NUTS does, and with `n=None` the infinite model.
    Its draws have the model's sites, `cluster_sizes` and `num_clusters`; with `n=None` also
    `residual_weight`, the share of all the other atoms. To start from given labels, pass
    `init_params={"labels": ...}` to `MCMC.run`.

    Each step calls out of JAX to the sampler that `NGGPMixture.fit` uses. On small data, calling
    `fit` directly is several times faster.

    Args:
        model: The mixture.
        max_clusters: With `n=None`, the most clusters that a draw can hold. Sampling stops with an
            error if the chain needs more. `NGGPMixture.fit` makes more room by itself.
        keep_labels: Whether draws include `labels`, which takes memory for every observation.
    """

    sample_field = "z"

    def __init__(
        self, model: NGGPMixture, *, max_clusters: int = 128, keep_labels: bool = False
    ) -> None:
        check_instance("model", model, NGGPMixture, "an NGGPMixture")
        self.slots = model.prior.kind.room(whole_number("max_clusters", max_clusters, 2))
        self.model, self.keep_labels = model, keep_labels
        self._tabulated = {False: tabulate_hyperpriors(model.prior)}

    def _priors(self, problem: Problem) -> Hyperpriors:
        if (is_grouped := problem.prior.groups > 0) not in self._tabulated:
            self._tabulated[is_grouped] = tabulate_hyperpriors(problem.prior)
        return self._tabulated[is_grouped]

    def _prepare(
        self, x: Any = None, covariates: Any = None, exposure: Any = None, groups: Any = None
    ) -> tuple[Problem, Any]:
        if x is None:
            raise ValueError("MixtureGibbs needs the data: call mcmc.run(key, x).")
        prepared = prepare(self.model, x, covariates, exposure, groups)
        problem = prepared.problem
        check_method(problem, "gibbs")
        check_precision(prepared.data.schema.units)
        # The state has one shape, whether or not these rows can be read, and whatever they lack.
        family = problem.family
        if self.model.missing == "marginalize":
            family = family.with_missing(np.ones(len(prepared.data.schema.x), bool))
        if prepared.data.schema.units.is_log is not None and problem.data.x.ndim == 1:
            family = family.with_bounds(True)
        # The callback runs on one device.
        return Problem(problem.prior, family, problem.data), prepared.site_maps

    def _shapes(self, problem: Problem) -> tuple[Position, Values]:
        slots, labels = self.slots, shaped(problem.data.size, dtype=np.int32)
        draw = {name: shaped() for name in problem.prior.learned}
        draw |= {name: shaped(slots, *shape) for name, shape in problem.family.atom_shapes.items()}
        draw |= {name: shaped(*shape) for name, shape in problem.family.base_shapes.items()}
        draw |= {"log_weights": shaped(slots), "weights": shaped(slots)}
        has_remainder = problem.prior.kind.has_remainder
        draw |= {RESIDUAL: shaped()} if has_remainder else {STANDARD_WEIGHTS: shaped(slots)}
        draw |= {"cluster_sizes": shaped(slots, dtype=np.int32), "num_clusters": shaped(dtype=int)}
        draw |= {"labels": labels} if self.keep_labels else {}
        if groups := problem.prior.groups:
            draw[GROUP_WEIGHTS] = shaped(groups, slots + has_remainder)
        family = as_conjugate(problem.family)
        blank = HeldRows.none(problem).features
        is_latent = family.latent_rows(blank) is not None
        point = shaped(len(problem.prior.all_names) + 1)
        position = Position(
            labels=labels,
            coordinates=point,
            steps=point,
            base=shaped(family.rules[-1].stop),
            base_steps=shaped(len(family.rules), SCALE),
            filled=shaped(*labels.shape, blank.shape[1]) if is_latent else None,
            tables=shaped(slots - EMPTY, dtype=np.int32),
        )
        return position, draw

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> GibbsState:
        problem, _ = self._prepare(*model_args, **model_kwargs)
        if init_params is not None:
            self._check_labels(init_params, problem.data.size)
        shapes, draw = self._shapes(problem)

        def one_chain(key: Array, given: Any) -> GibbsState:
            key, words = _next(key)
            position = on_host(
                self._start,
                shapes,
                words,
                problem,
                self._priors(problem),
                given and given["labels"],
            )
            zeros = jax.tree.map(jnp.zeros_like, draw)
            return GibbsState(zeros, key, position, jnp.full(2, num_warmup, jnp.int32))

        return (one_chain if is_prng_key(rng_key) else jax.vmap(one_chain))(rng_key, init_params)

    def _check_labels(self, init_params: Any, m: int) -> None:
        if set(init_params) != {"labels"} or np.shape(init_params["labels"])[-1:] != (m,):
            raise ValueError(
                f'init_params must be {{"labels": ...}}, with a label for each of {m} rows.'
            )
        rule = f"labels must be whole numbers below {self.slots}"
        require(lambda z: np.isin(z, range(self.slots)), rule, label=init_params["labels"])

    def _start(self, words: Any, problem: Problem, priors: Hyperpriors, labels: Any) -> Position:
        rng = np.random.default_rng(np.asarray(words))
        family, order = as_conjugate(problem.family), mixing_order(problem.data.size)
        if labels is None:
            # Each chain has a search of its own, and leaves room for more clusters.
            (_, best, stats), *_ = Search(rng, problem, priors).starts(1, max(self.slots - 1, 1))
            formulas = family.formulas_on(best.base)
            labels = draw_labels(rng, formulas, stats, family.native_rows(problem.data))
        # Under a transformation, only now can they be read.
        self._check_labels({"labels": labels}, problem.data.size)
        labels = np.asarray(labels, int)
        if problem.prior.needs_jax:
            # A callback cannot call JAX, so the infinite model's hyperparameters are the start.
            problem = problem.with_kind(Infinite())
        chain = Chain(problem, priors, HeldRows.of(problem, problem.data.take(order)), self.slots)
        chain.start(rng, first_position(rng, family, priors, labels[order]))
        chain.fit_hyperparameters()
        return chain.position()._replace(labels=labels)

    def sample(self, state: GibbsState, model_args: Any, model_kwargs: Any) -> GibbsState:
        problem, maps = self._prepare(*model_args, **model_kwargs)
        idle: list[Chain] | None = [] if is_concrete(problem, self._priors(problem)) else None
        sweep = partial(self._sweep, mixing_order(problem.data.size), idle)
        prior, (position_shapes, shapes) = problem.prior, self._shapes(problem)

        def one_chain(state: GibbsState) -> GibbsState:
            key, words = _next(state.rng_key)
            arguments = words, problem, self._priors(problem), state.position, state.warmup
            if prior.needs_jax:
                others = {name: x for name, x in shapes.items() if name not in WEIGHT_SITES}
                like = position_shapes, others | {"point": shaped(POINT_SIZE)}
                position, draw = replayed(sweep, like, prior, problem.data.size, *arguments)
                (key, words), point = _next(key), draw.pop("point")
                draw |= _weights_by_jax(words, prior, point, draw["cluster_sizes"])
            else:
                position, draw = on_host(sweep, (position_shapes, shapes), *arguments)
            warmup = jnp.maximum(state.warmup - np.array([1, 0], np.int32), 0)
            return GibbsState(to_data_units(draw, maps), key, position, warmup)

        return (one_chain if is_prng_key(state.rng_key) else jax.vmap(one_chain))(state)

    def _sweep(
        self,
        order: np.ndarray,
        idle: list[Chain] | None,
        words: Any,
        problem: Problem,
        priors: Hyperpriors,
        position: Position,
        warmup: Any,
        answers: Answers | None = None,
    ) -> tuple[Position, Values]:
        """It runs inside a callback, so it must not call JAX. Chains wait in `idle` between
        steps, unless the data are traced and so may change.
        """
        rng, labels = np.random.default_rng(np.asarray(words)), np.array(position.labels)
        try:
            chain = (idle or []).pop()
        except IndexError:
            held = HeldRows.of(problem, problem.data.take(order))
            chain = Chain(problem, priors, held, self.slots)
        chain.bound.oracle = answers
        chain.start(rng, position._replace(labels=labels[order], filled=None))
        # What is fixed or observed has not been rounded by the trip through JAX.
        if position.filled is not None:
            is_drawn = position.filled.astype(np.float32) != chain.features.astype(np.float32)
            np.copyto(chain.rows.features, position.filled, where=is_drawn)
        drawn = chain.family.base_sites(np.array(position.base, float)[None])
        chain.formulas.base[:] = chain.family.base_vectors(drawn, 1)[0]
        schedule = Schedule(adaptation_rate(warmup[:1], warmup[1]), np.ones(1, bool))
        trace = chain.step(schedule)
        if chain.is_full:
            raise RuntimeError(
                f"All {self.slots} clusters are in use, which would bias the draws. Give "
                "MixtureGibbs a larger max_clusters, or use NGGPMixture.fit."
            )
        labels[order] = chain.rows.labels
        if answers is not None:
            draws = draw_all_but_weights(rng, problem, trace, self.slots) | {"point": trace.points}
        else:
            draws = draw_measures(rng, problem, trace, self.slots)
            if not problem.prior.kind.has_remainder:
                draws[STANDARD_WEIGHTS] = standard_weights(problem.prior, draws)
        draws |= {"cluster_sizes": cluster_sizes(trace, self.slots), "num_clusters": trace.counts}
        draws |= {"labels": labels[None]} if self.keep_labels else {}
        position = chain.position()._replace(labels=labels)
        if idle is not None:
            idle.append(chain)
        return position, {name: x[0] for name, x in draws.items()}

    def get_diagnostics_str(self, state: GibbsState) -> str:
        return f"{state.z['num_clusters']} clusters"


def _weights_by_jax(words: Array, prior: WeightPrior, point: Array, sizes: Array) -> Values:
    draw = {"log_weights": draw_log_weights_by_jax(words, prior, point[None], sizes[None])[0]}
    standard = prior.standard_weights(prior.learned_at(point) | draw)
    return draw | {"weights": jax.nn.softmax(draw["log_weights"]), STANDARD_WEIGHTS: standard}


def _next(key: Array) -> tuple[Array, Array]:
    """The next key, of the kind given, and the seed of one sweep."""
    key, used = jax.random.split(key)
    return key, random_words(used, (2,))
