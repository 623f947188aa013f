"""NUTS on a bare prior, against stick-breaking in plain NumPyro and against `noncentered`.

Each run is a new process, so its time includes compilation. Give a number of keys, or it is 2.
"""

from one_core import timed  # isort: skip

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from scipy.stats import norm, rankdata

import numpyro_crm as crm

ATOMS, FEATURES, ROWS = 50, 100, 40
VELOCITIES = crm.datasets.galaxies()
HOLDERS = np.pad([30, 18, 9, 4, 1], (0, FEATURES - 5))


def mixture(prior: str) -> None:
    alpha = numpyro.sample("alpha", dist.Gamma(1.0, 1.0))
    if prior == "sticks":
        v = numpyro.sample("v", dist.Beta(1.0, alpha).expand([ATOMS - 1]))
        log_w = jnp.pad(jnp.log(v), (0, 1)) + jnp.pad(jnp.cumsum(jnp.log1p(-v)), (1, 0))
    else:
        shares = crm.Normalized(crm.IID(crm.GammaProcess(alpha), ATOMS))
        log_w = numpyro.sample("log_w", crm.LogSpace(shares))
    loc = numpyro.sample("loc", dist.Normal(20.0, 8.0).expand([ATOMS]))
    law = dist.MixtureSameFamily(dist.Categorical(logits=log_w), dist.Normal(loc, 2.0))
    numpyro.sample("x", law, obs=VELOCITIES)


def buffet(prior: str) -> None:
    alpha = numpyro.sample("alpha", dist.Gamma(1.0, 1.0))
    if prior == "sticks":
        w = jnp.cumprod(numpyro.sample("v", dist.Beta(alpha, 1.0).expand([FEATURES])))
    else:
        w = numpyro.sample("w", crm.IID(crm.BetaProcess(alpha), FEATURES))
    numpyro.sample("x", dist.Binomial(ROWS, w), obs=HOLDERS)


def run(name: str, prior: str, seed: str) -> None:
    model = globals()[name]
    kernel = NUTS(crm.noncentered(model) if prior == "noncentered" else model)
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=4000, progress_bar=False)
    key = jax.random.key(int(seed))
    alpha, seconds = timed(lambda: mcmc.run(key, prior) or mcmc.get_samples()["alpha"])
    size = effective_sample_size(norm.ppf(rankdata(alpha) / (len(alpha) + 1))[None])
    print(size, seconds, mcmc.get_extra_fields()["diverging"].sum(), alpha.mean(), alpha.std())


def compare(keys: int) -> None:
    print(f"jax {jax.__version__}")
    for name in ("mixture", "buffet"):
        rates = {}
        for prior in ("bare", "sticks", "noncentered"):
            commands = ([sys.executable, __file__, name, prior, str(seed)] for seed in range(keys))
            runs = np.array([subprocess.check_output(x).split() for x in commands], float)
            size, seconds, divergences, mean, sd = runs.mean(0)
            rates[prior] = size / seconds
            print(
                f"{name}, {prior}: alpha {mean:.2f} ± {sd:.2f}; {size:.0f} effective draws", end=" "
            )
            print(f"in {seconds:.0f} s; {divergences:.0f} divergences;", end=" ")
            print(
                f"the bare prior has {rates['bare'] / rates[prior]:.1f} times its rate", flush=True
            )


if len(sys.argv) == 4:
    run(*sys.argv[1:])
else:
    compare(int(sys.argv[1]) if sys.argv[1:] else 2)
