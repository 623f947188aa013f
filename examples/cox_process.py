"""How did the rate of coal mining disasters change? A shot-noise Cox process, with n chosen for us.

The rate is a sum of bumps, one at each atom of a generalized gamma process. The atoms that are left
out are many, small and evenly spread, so together they add a constant: the remainder.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_crm as crm

START, END, BANDWIDTH = 1851, 1963, 8.0
GRID = np.linspace(START, END, 50)
EDGES = np.arange(START, END + 1, 2)
COUNTS = np.histogram(crm.datasets.coal(), EDGES)[0]


def bumps(years: np.ndarray, centres: jax.Array) -> jax.Array:
    """Normal densities, reflected at both ends so that each keeps all its mass."""
    images = jnp.stack([centres, 2 * START - centres, 2 * END - centres])
    return jnp.exp(dist.Normal(images, BANDWIDTH).log_prob(years[:, None, None])).sum(1)


def model(counts: np.ndarray, n: int) -> None:
    alpha = numpyro.sample("alpha", dist.Gamma(2.0, 0.5))
    # A weight is a bump's expected number of disasters, and few are far above 1/τ.
    iid = crm.IID(crm.GeneralizedGammaProcess(alpha, 0.4, 0.02), n)
    w = numpyro.sample("w", iid)
    centres = numpyro.sample("centres", dist.Uniform(START, END).expand([n]))

    def rate(years: np.ndarray) -> jax.Array:
        return bumps(years, centres) @ w + iid.remainder / (END - START)

    numpyro.deterministic("rate", rate(GRID))
    numpyro.sample("counts", dist.Poisson(2 * rate(EDGES[1:] - 1.0)), obs=counts)


if __name__ == "__main__":
    import matplotlib.pyplot as plt
    from options import parse

    options = parse(__doc__)
    limits = {"first_n": 2, "max_n": 32, "max_draws": 1000} if options.quick else {}
    study = crm.diagnostics.study_truncation(jax.random.key(0), model, COUNTS, **limits)
    print(study)

    rates = study.fits[study.sizes[-1]].get_samples()["rate"]
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    left.stairs(COUNTS / 2, EDGES, fill=True, color="0.85", label="data")
    left.fill_between(GRID, *np.quantile(rates, [0.05, 0.95], 0), alpha=0.3, label="90% band")
    left.plot(GRID, rates.mean(0), label="posterior mean")
    left.set(xlabel="year", ylabel="disasters a year")
    left.legend(frameon=False)
    study.plot(right)
    options.save(figure, "cox_process")
