"""The models of the table of tools, each with a posterior that importance sampling can find."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.infer import Predictive, log_likelihood
from scipy.special import softmax

import numpyro_crm as crm

X = np.array([0.3, 2.1, 1.2, 0.8, 1.9, 1.5])
# Alike, since without a proxy HMCECS is biased by the variance of the rows' log likelihoods.
COUNTS = np.array([1, 1, 1, 0, 1, 1])
COMPONENTS = crm.NormalComponents(0, 1, 6, 4)


def mixture(**options):
    return crm.NGGPMixture(COMPONENTS, alpha=dist.Gamma(4.0, 4.0), sigma=0.4, **options)


LATENT = mixture(n=None, atoms=2)


def random_effects(x, batch_size=None):
    effect = numpyro.sample("effect", LATENT.random_distribution())
    with numpyro.plate("observation", len(x), subsample_size=batch_size) as rows:
        numpyro.sample("x", dist.Normal(effect, 2.0), obs=jnp.asarray(x)[rows])


def own_model(x, batch_size=None, centered=False):
    alpha = numpyro.sample("alpha", dist.Gamma(8.0, 2.0))
    process = crm.GeneralizedGammaProcess(alpha, 0.4)
    sizes = numpyro.sample("sizes", crm.IID(process, 2, centered=centered))
    # With a remainder the map would move, even from centred coordinates.
    iid = crm.IID(process, 2, centered=centered)
    shares = numpyro.sample("shares", crm.Normalized(iid, remainder=not centered))
    total = numpyro.sample("total", crm.TotalMass(process, centered=centered))
    with numpyro.plate("observation", len(x), subsample_size=batch_size) as rows:
        rate = 0.1 * sizes.sum() + 0.2 * shares[0] + 0.2 * total
        numpyro.sample("x", dist.Poisson(rate), obs=jnp.asarray(x)[rows])


@crm.noncentered
def hierarchy(x, batch_size=None):
    alpha = numpyro.sample("alpha", dist.Gamma(8.0, 2.0))
    root = numpyro.sample("root", crm.LogSpace(crm.Normalized(crm.IID(crm.GammaProcess(alpha), 2))))
    own = numpyro.sample("own", crm.GroupWeights(crm.GammaProcess(4.0), log_root=root))
    with numpyro.plate("observation", len(x), subsample_size=batch_size) as rows:
        law = crm.TotalCount(crm.GeneralizedGammaProcess(own.sum(), 0.4), 0.5, max_count=8)
        numpyro.sample("x", law, obs=jnp.asarray(x)[rows])


def mixture_mean(draws):
    """The remainder's mean is 0."""
    return (draws["weights"] * draws["loc"]).sum(-1)


class Model(NamedTuple):
    model: Callable
    x: np.ndarray
    latent: set
    """Its continuous latent sites."""
    quantity: Callable
    """Of the draws. The data move it by over a standard deviation."""
    marginal: Callable | None = None
    """The same model with its discrete sites summed out, if it has any."""


MIXTURE_SITES = {"alpha", "log_weights_sizes", "loc_decentered", "variance_decentered"}
OWN_SITES = {"alpha", "sizes", "shares", "total"}
MODELS = {
    "finite": Model(mixture(n=2), X, MIXTURE_SITES, mixture_mean),
    "infinite": Model(mixture(n=None, atoms=2), X, MIXTURE_SITES, mixture_mean),
    "enumerated": Model(
        mixture(n=2, labels="enumerate"), X, MIXTURE_SITES, mixture_mean, mixture(n=2)
    ),
    "random": Model(random_effects, X, MIXTURE_SITES | {"effect"}, lambda draws: draws["effect"]),
    "own": Model(own_model, COUNTS, OWN_SITES, lambda draws: draws["total"]),
    "centred": Model(
        functools.partial(own_model, centered=True), COUNTS, OWN_SITES, lambda draws: draws["total"]
    ),
    "hierarchy": Model(
        hierarchy, COUNTS, {"alpha", "root_sizes", "own_sizes"}, lambda draws: draws["own"].sum(-1)
    ),
}


class Reference(NamedTuple):
    mean: float
    sd: float
    error: float
    draws: dict
    """Some draws of the prior."""


@functools.cache
def reference(name):
    """The quantity's posterior, from draws of the prior weighted by their likelihood."""
    case = MODELS[name]
    model = case.marginal or case.model
    draws = Predictive(handlers.uncondition(model), num_samples=40_000)(jax.random.key(7), case.x)
    del draws["x"]
    weights = softmax(np.asarray(log_likelihood(model, draws, case.x)["x"], float).sum(1))
    values = np.asarray(case.quantity(draws), float)
    mean = weights @ values
    squares = (values - mean) ** 2
    some = {site: x[:5] for site, x in draws.items()}
    return Reference(mean, (weights @ squares) ** 0.5, (weights**2 @ squares) ** 0.5, some)
