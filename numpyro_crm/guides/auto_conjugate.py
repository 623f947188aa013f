"""A guide that runs the model, so that each site of weights sees its prior at the drawn process."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.infer.autoguide import AutoGuide

from numpyro_crm._runtime.arrays import Shape, as_float
from numpyro_crm._runtime.checks import check_key
from numpyro_crm._runtime.given import Isolated
from numpyro_crm.guides.noise import Noise
from numpyro_crm.guides.prototype import Prototype, WholePlates, prototype_of
from numpyro_crm.guides.run import GuideRun

_DRAWS_FOR_QUANTILES = 4000


class AutoConjugate(AutoGuide):
    r"""A guide for any model with the priors of this package, built on their conjugacy.

    $$q(w_i \mid \theta) \propto \varphi_\theta(w_i)\, w_i^{a_i} e^{-b_i w_i}$$

    Here $\varphi_\theta$ is the prior of a weight at the hyperparameters $\theta$ that the guide
    has just drawn, and $a_i, b_i \ge 0$ are learned. For weights in $(0, 1)$ the last factor is
    $(1 - w_i)^{b_i}$. So an atom that no data hold follows $\theta$, and does not pin it down.

    Every other continuous site has a normal factor on the real line of its support. Those of the
    sites that a process is computed from are correlated, up to 50 numbers in all. Discrete sites
    are left to `TraceEnum_ELBO`. Plates may be subsampled.

    Args:
        model: A NumPyro model.
        prefix: A part of the name of each parameter.
        init_loc_fn: Where the normal factors start: one of NumPyro's `init_to_...` functions. By
            default a site with a value for each atom starts at a draw of its prior, and any other
            near its median.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        prefix: str = "auto",
        init_loc_fn: Callable[..., Any] | None = None,
    ) -> None:
        if not callable(model):
            raise ValueError(f"model must be a function, got {type(model).__name__}.")
        super().__init__(model, prefix=prefix, init_loc_fn=init_loc_fn)
        self._prototype: Prototype | None = None

    def __call__(self, *args: Any, **kwargs: Any) -> dict[str, Array]:
        key = numpyro.prng_key()
        if key is None:
            raise ValueError("The guide needs a key: run it under SVI, Predictive or seed.")
        if self._prototype is None:
            self._prototype = prototype_of(self.model, args, kwargs, self.init_loc_fn, key)
            self.prototype_trace = self._prototype.trace
        parameters = self._parameters(numpyro.param)
        with GuideRun(self._prototype, parameters, Noise(key), is_scored=True) as draw:
            self.model(*args, **kwargs)
        return draw.latent

    def sample_posterior(
        self,
        rng_key: Array,
        params: dict[str, Array],
        *args: Any,
        sample_shape: Shape = (),
        **kwargs: Any,
    ) -> dict[str, Array]:
        """Draws of the continuous latent sites and the deterministic ones, with whole plates.

        With no arguments for the model, it gets those of the guide's first run.
        """
        check_key(rng_key)
        one = partial(self._sites, params, args, kwargs)
        keys = jax.random.split(rng_key, math.prod(sample_shape))
        draws = jax.jit(partial(jax.lax.map, one))(keys)
        return {name: x.reshape(*sample_shape, *x.shape[1:]) for name, x in draws.items()}

    def median(self, params: dict[str, Array]) -> dict[str, Array]:
        """Each site's median, given that those before it are at theirs. It lies in the support."""
        return jax.jit(lambda: self._sites(params, (), {}, None))()

    def quantiles(self, params: dict[str, Array], quantiles: Sequence[float]) -> dict[str, Array]:
        """The marginal quantiles of each entry of each site, along a first axis, of 4,000 draws."""
        levels = np.asarray(quantiles, float)
        if not np.all((levels >= 0) & (levels <= 1)):
            raise ValueError(f"quantiles must lie in [0, 1], got {quantiles}.")
        shape = (_DRAWS_FOR_QUANTILES,)
        draws = self.sample_posterior(jax.random.key(0), params, sample_shape=shape)
        return {k: as_float(np.quantile(np.asarray(x, float), levels, 0)) for k, x in draws.items()}

    def _parameters(self, get: Callable[[str, Array], Array]) -> dict[str, dict[str, Array]]:
        if self._prototype is None:
            raise ValueError("The guide has not seen the model yet. Fit it with SVI first.")
        return {
            site: {name: get(f"{site}_{self.prefix}_{name}", x) for name, x in start.items()}
            for site, start in self._prototype.starts.items()
        }

    def _sites(
        self, params: dict[str, Array], args: Any, kwargs: Any, key: Array | None
    ) -> dict[str, Array]:
        parameters = self._parameters(lambda name, _: jnp.asarray(params[name]))
        prototype: Any = self._prototype
        args, kwargs = (args, kwargs) if args or kwargs else (prototype.args, prototype.kwargs)
        seeded = handlers.seed(rng_seed=0 if key is None else key)
        draw = GuideRun(prototype, parameters, Noise(key), is_scored=False)
        with Isolated(), seeded, handlers.substitute(data=params), WholePlates(), draw:
            self.model(*args, **kwargs)
        return draw.latent | draw.deterministic
