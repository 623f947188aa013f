"""One log density and gradient of the mixture, beside a stick-breaking Pitman–Yor mixture."""

from one_core import best_times  # isort: skip

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer.util import initialize_model

import numpyro_crm as crm

N = 50


def stick_breaking(x: np.ndarray) -> None:
    alpha = numpyro.sample("alpha", dist.Gamma(2.0, 2.0))
    sigma = numpyro.sample("sigma", dist.Beta(1.5, 4.5))
    breaks = numpyro.sample(
        "breaks", dist.Beta(1 - sigma, alpha + sigma * np.arange(1, N)).to_event(1)
    )
    log_weights = jnp.append(jnp.log(breaks), 0) + jnp.append(0, jnp.cumsum(jnp.log1p(-breaks)))
    with numpyro.plate("component", N):
        variance = numpyro.sample("variance", dist.InverseGamma(2.0, 0.05))
        loc = numpyro.sample("loc", dist.Normal(0.0, jnp.sqrt(variance / 0.05)))
    mixture = dist.MixtureSameFamily(
        dist.Categorical(logits=log_weights), dist.Normal(loc, jnp.sqrt(variance))
    )
    numpyro.sample("x", mixture, obs=x)


def many_gradients(model: Any, x: np.ndarray, count: int) -> Callable[[], Any]:
    """Evaluations in a compiled loop, each depending on the last, as in a leapfrog trajectory."""
    start, potential, *_ = initialize_model(jax.random.key(0), model, model_args=(x,))

    def step(position: Any, _: None) -> tuple[Any, jax.Array]:
        value, gradient = jax.value_and_grad(potential)(position)
        return jax.tree.map(lambda z, g: z - 1e-9 * g, position, gradient), value

    run = jax.jit(lambda position: jax.lax.scan(step, position, length=count))
    return lambda: run(start.z)


print(f"jax {jax.__version__}, float32, n={N}")
for m, count in [(82, 5000), (10_000, 200)]:
    x = np.resize(crm.datasets.galaxies(), m)
    x = (x - x.mean()) / x.std()
    models = crm.NGGPMixture(crm.NormalComponents(0, 0.05, 2, 0.05), n=N), stick_breaking
    ours, peer = (
        1e6 * t / count for t in best_times(*(many_gradients(model, x, count) for model in models))
    )
    print(
        f"m={m}: NGGPMixture {ours:.1f} µs, stick-breaking {peer:.1f} µs, ratio {peer / ours:.2f}"
    )
