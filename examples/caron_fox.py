"""The graph model of Caron and Fox (2017), with no truncation.

Each node has a weight from a generalized gamma process, and two nodes share an edge with
probability 1 − exp(−2 wᵢwⱼ). The graph is sparse if σ ≥ 0, and dense otherwise.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value

import numpyro_crm as crm

GGP = crm.GeneralizedGammaProcess
# The priors are flat in log α, log(1 − σ) and log τ, for σ down to this.
LEAST_SIGMA = -30.0
FLAT = dist.ImproperUniform(dist.constraints.real, (), ())


def model(edges: np.ndarray) -> None:
    # These two stand for α and τ, since they depend far less on each other and on σ.
    log_count = numpyro.sample("log_count", FLAT)
    log_size = numpyro.sample("log_size", FLAT)
    log_shape = numpyro.sample("log_shape", dist.Uniform(np.log(0.01), np.log1p(-LEAST_SIGMA)))
    sigma = numpyro.deterministic("sigma", -jnp.expm1(log_shape))
    tau = numpyro.deterministic("tau", jnp.exp(log_shape - log_size))
    rate = tau + 2 * np.sqrt(len(edges))
    alpha = numpyro.deterministic("alpha", jnp.exp(log_count + log_shape) * rate**-sigma)
    process = GGP(alpha, sigma, tau)

    # The nodes that have an edge: their edges, and the lack of all others between them.
    log_w = numpyro.sample("log_w", crm.LogSpace(crm.SeenWeights(process, edges.max() + 1)))
    w = jnp.exp(log_w)
    odds = jnp.expm1(2 * w[edges[:, 0]] * w[edges[:, 1]])
    numpyro.factor("edges", jnp.log(odds).sum() - w.sum() ** 2 + w @ w)

    # No other node has an edge to one of those. Given that, the others are a tilted process.
    numpyro.factor("no_edge_to_seen", -process.laplace_exponent(2 * w.sum()))
    unseen = crm.TotalMass(GGP(alpha, sigma, tau + 2 * w.sum()), centered=True)
    # They have no edge among themselves either. In a dense graph there may well be none of them.
    log_mass = numpyro.sample("log_unseen_mass", crm.LogSpace(unseen))
    numpyro.factor("no_edge_between", jnp.logaddexp(-jnp.exp(2 * log_mass), unseen.zero_logits))


def fit(key: jax.Array, edges: np.ndarray, num_warmup: int = 400, num_samples: int = 1500) -> MCMC:
    degrees = np.bincount(edges.ravel())
    w = degrees / (2 * np.sqrt(len(edges)))
    start = {
        "log_count": np.log(len(w) / 5),
        "log_size": np.log(w @ w / w.sum()),
        "log_shape": 0.0,
        "log_unseen_mass": np.log(w.min()),
    }
    # With rough posterior variances from the start, the warm-up takes a fraction of the steps.
    variances = {tuple(start): np.eye(4) / len(w), ("log_w",): 1 / degrees}
    kernel = NUTS(
        model,
        init_strategy=init_to_value(values=start | {"log_w": np.log(w)}),
        dense_mass=[tuple(start)],
        inverse_mass_matrix=variances,
        max_tree_depth=(6, 10),
    )
    mcmc = MCMC(kernel, num_warmup=num_warmup, num_samples=num_samples, progress_bar=False)
    mcmc.run(key, edges, extra_fields=["num_steps"])
    return mcmc


def simulate_degrees(
    rng: np.random.Generator, alpha: float, sigma: float, tau: float, usual_edges: int
) -> np.ndarray:
    """The degrees of a new graph, whose edges have ends drawn in proportion to the weights."""
    # Atoms are drawn if a Poisson(s w) count would find them. The others rarely have two edges.
    s = 100 * np.sqrt(usual_edges)
    growth = np.expm1(sigma * np.log1p(s / tau))
    found = rng.random(rng.poisson(alpha * tau**sigma * growth / sigma))
    w = rng.gamma(1 - sigma, np.exp(-np.log1p(found * growth) / sigma) / tau)
    w = np.append(w, alpha * (tau + s) ** (sigma - 1))
    ends = rng.choice(len(w), (rng.poisson(w.sum() ** 2), 2), p=w / w.sum())
    is_new = ends == len(w) - 1
    ends[is_new] += np.arange(is_new.sum())
    ends = np.sort(ends[ends[:, 0] != ends[:, 1]], 1)
    nodes = len(w) + is_new.sum()
    return np.bincount(np.concatenate(np.divmod(np.unique(ends @ [nodes, 1]), nodes)))
