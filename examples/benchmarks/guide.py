"""`AutoConjugate` under Adam(0.01) for 5,000 steps, against the posterior of α.

That is exact for the whole process, except for the last two models, where it is from NUTS. Each
model has a new process, so its time includes compilation.
"""

from one_core import timed  # isort: skip

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from scipy.special import gammaln, softmax

import numpyro_crm as crm

KEY, GRID = jax.random.key(0), np.linspace(0.005, 15, 3000)


def alpha() -> jax.Array:
    return numpyro.sample("alpha", dist.Gamma(1.0, 1.0))


def no_data() -> None:
    numpyro.sample("w", crm.IID(crm.GammaProcess(alpha()), 30))


def species() -> None:
    counts = np.pad(np.round(5000 * np.exp(-np.arange(25) / 2.9)).astype(int), (0, 175))
    w = numpyro.sample("w", crm.IID(crm.GammaProcess(alpha()), 200))
    numpyro.sample("x", dist.Poisson(5000 * w).to_event(1), obs=counts)


def shares() -> None:
    w = numpyro.sample("w", crm.Normalized(crm.IID(crm.GammaProcess(alpha()), 40)))
    numpyro.sample("x", dist.Multinomial(564, w), obs=np.pad([400, 120, 30, 9, 3, 1, 1], (0, 33)))


def features() -> None:
    w = numpyro.sample("w", crm.IID(crm.BetaProcess(alpha()), 100))
    numpyro.sample("x", dist.Binomial(40, w).to_event(1), obs=np.pad([30, 18, 9, 4, 1], (0, 95)))


def mixture() -> None:
    w = numpyro.sample("w", crm.Normalized(crm.IID(crm.GammaProcess(alpha()), 30)))
    loc = numpyro.sample("loc", dist.Normal(20.0, 8.0).expand([30]).to_event(1))
    law = dist.MixtureSameFamily(dist.Categorical(w), dist.Normal(loc, 2.0))
    numpyro.sample("x", law.expand([82]).to_event(1), obs=crm.datasets.galaxies())


def hierarchy() -> None:
    counts = [[31, 9, 4, 0, 1, 0], [12, 17, 0, 3, 0, 1], [20, 2, 9, 0, 0, 0]]
    root = numpyro.sample("root", crm.Normalized(crm.IID(crm.GammaProcess(alpha()), 20)))
    process = crm.GammaProcess(numpyro.sample("c", dist.Gamma(2.0, 0.5)))
    with numpyro.plate("group", 3):
        w = numpyro.sample("w", crm.Normalized(crm.GroupWeights(process, root)))
        numpyro.factor("x", (np.pad(counts, ((0, 0), (0, 14))) * jnp.log(w)).sum(-1))


LOG_LIKELIHOODS = {
    no_data: 0 * GRID,
    species: 25 * np.log(GRID) - GRID * np.log(5001),
    shares: 7 * np.log(GRID) + gammaln(GRID) - gammaln(GRID + 564),
    features: 5 * np.log(GRID) - GRID * (1 / np.arange(1, 41)).sum(),
    mixture: None,
    hierarchy: None,
}


def posterior(model: object) -> tuple[float, float]:
    if LOG_LIKELIHOODS[model] is None:
        mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=3000, progress_bar=False)
        mcmc.run(KEY)
        return mcmc.get_samples()["alpha"].mean(), mcmc.get_samples()["alpha"].std()
    weights = softmax(LOG_LIKELIHOODS[model] - GRID)
    return weights @ GRID, np.sqrt(weights @ (GRID - weights @ GRID) ** 2)


def measure(model: object) -> None:
    guide = crm.AutoConjugate(model)
    svi = SVI(model, guide, numpyro.optim.Adam(0.01), Trace_ELBO())
    params, seconds = timed(lambda: svi.run(KEY, 5000, progress_bar=False).params)
    draws = guide.sample_posterior(KEY, params, sample_shape=(4000,))["alpha"]
    mean, sd = posterior(model)
    print(f"{model.__name__}: {draws.mean():.2f} ± {draws.std():.2f} for {mean:.2f} ± {sd:.2f};")
    error, spread = (draws.mean() - mean) / sd, draws.std() / sd
    print(f"  error {error:.2f} sd, spread {spread:.2f}, {seconds:.0f} s")


if sys.argv[1:]:
    measure(globals()[sys.argv[1]])
else:
    for each in LOG_LIKELIHOODS:
        subprocess.run([sys.executable, __file__, each.__name__], check=True)
