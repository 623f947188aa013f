"""The Gibbs sampler as a NumPyro kernel."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from numpyro_crm.mixture.data.sites import Affine, check_resolution, to_data_units
from numpyro_crm.mixture.gibbs import sweep as gibbs
from numpyro_crm.mixture.model import NGGPMixture
from numpyro_crm.mixture.prior import STANDARD_WEIGHTS, Values
from numpyro_crm.mixture.problem import Problem, prepare
from numpyro_crm.numerics.checks import check_instance, require, whole_number
from numpyro_crm.numerics.staging import staged
from numpyro_crm.numerics.uniforms import split


class GibbsState(NamedTuple):
    z: Values
    """The current draw, in the data's units."""
    rng_key: Array
    chain: gibbs.Chain


Step = Callable[[GibbsState], GibbsState]


class MixtureGibbs(MCMCKernel):
    """A Gibbs sampler for an `NGGPMixture` with conjugate components, for `numpyro.infer.MCMC`.

    With a finite `n` it targets the posterior that NUTS does, and with `n=None` the infinite model.
    Its draws have the model's sites, `cluster_sizes` and `num_clusters`; with `n=None` also
    `residual_weight`, the share of all the atoms not listed. To start from given labels, pass
    `init_params={"labels": ...}` to `MCMC.run`.

    Args:
        model: The mixture.
        max_clusters: With `n=None`, the clusters that there is room for. Sampling stops with an
            error if they fill up. `NGGPMixture.fit` makes more room by itself.
        keep_labels: Whether draws include `labels`, which takes memory for every observation.
    """

    sample_field = "z"

    def __init__(
        self, model: NGGPMixture, *, max_clusters: int = 128, keep_labels: bool = False
    ) -> None:
        check_instance("model", model, NGGPMixture, "an NGGPMixture")
        self.model, self.keep_labels = model, keep_labels
        self.slots = model.n or whole_number("max_clusters", max_clusters, 2)

    def _problem_and_step(self, x: Any = None, covariates: Any = None) -> tuple[Problem, Step]:
        if x is None:
            raise ValueError("MixtureGibbs needs the data: call mcmc.run(key, x).")
        problem, _, _, units = prepare(self.model.prior, self.model.components, x, covariates)
        gibbs.check_problem(problem)
        check_resolution(units)
        maps = problem.family.site_maps(units)
        return problem, partial(_step, problem, maps, self.slots, self.keep_labels)

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> GibbsState:
        problem, step = self._problem_and_step(*model_args, **model_kwargs)

        def one_chain(key: Array, given: Any) -> GibbsState:
            key, size_key = split(key)
            clusters = jax.random.randint(size_key, (), 1, min(self.slots, 32) // 2 + 1)
            chain = gibbs.init(key, problem, clusters, jnp.asarray(num_warmup))
            if given is not None:
                chain = chain._replace(labels=jnp.asarray(given["labels"], chain.labels.dtype))
            state = GibbsState({}, chain.key, chain)
            shapes = jax.eval_shape(step, state).z
            return state._replace(z=jax.tree.map(jnp.zeros_like, shapes))

        if init_params is not None:
            self._check_labels(init_params, problem.data.size)
        start = one_chain if is_prng_key(rng_key) else jax.vmap(one_chain)
        return jax.jit(start)(rng_key, init_params)

    def _check_labels(self, init_params: Any, m: int) -> None:
        if set(init_params) != {"labels"} or np.shape(init_params["labels"])[-1:] != (m,):
            raise ValueError(
                f'init_params must be {{"labels": ...}}, with a label for each of {m} rows.'
            )
        rule = f"labels must be whole numbers below {self.slots}"
        require(lambda z: np.isin(z, range(self.slots)), rule, label=init_params["labels"])

    def sample(self, state: GibbsState, model_args: Any, model_kwargs: Any) -> GibbsState:
        _, step = self._problem_and_step(*model_args, **model_kwargs)
        state = (step if is_prng_key(state.rng_key) else jax.vmap(step))(state)
        if self.model.n is None:
            full = (state.z["num_clusters"] >= self.slots).any()
            jax.lax.cond(full, lambda: jax.debug.callback(self._refuse), lambda: None)
        return state

    def _refuse(self) -> None:
        raise RuntimeError(
            f"All {self.slots} clusters are in use, which would bias the draws. Give MixtureGibbs "
            "a larger max_clusters, or use NGGPMixture.fit."
        )

    def get_diagnostics_str(self, state: GibbsState) -> str:
        return f"{state.z['num_clusters']} clusters"


@staged
def _step(
    problem: Problem, maps: dict[str, Affine], slots: int, keep_labels: bool, state: GibbsState
) -> GibbsState:
    chain, draw = gibbs.sweep(problem, slots, state.chain._replace(key=state.rng_key))
    draw["num_clusters"] = (draw["cluster_sizes"] > 0).sum()
    if problem.prior.n is not None:
        draw[STANDARD_WEIGHTS] = problem.prior.standard_weights(draw)
    if keep_labels:
        draw["labels"] = state.chain.labels
    return GibbsState(to_data_units(draw, maps), chain.key, chain)
