"""`TotalMass.cdf`, a hierarchy with no data, and species at sites."""

from one_core import import_seconds, timed  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import numpyro_crm as crm

GGP, KEY = crm.GeneralizedGammaProcess, jax.random.key(0)
unit = min(import_seconds() for _ in range(3))
_, seconds = timed(lambda: crm.TotalMass(GGP(2.0, 0.4)).cdf(1.5))
print(f"jax {jax.__version__}. TotalMass.cdf, first call: {seconds / unit:.1f} imports")


def species(counts: np.ndarray) -> None:
    alpha = numpyro.sample("alpha", dist.LogNormal(2.0, 1.0))
    root = GGP(alpha, 0.2, numpyro.sample("tau", dist.LogNormal(0.0, 1.0)))
    sigma = numpyro.sample("sigma", dist.Beta(1.5, 3.0))
    weights = jnp.exp(numpyro.sample("w", crm.LogSpace(crm.SeenWeights(root, counts.shape[1]))))
    numpyro.sample("counts", crm.TotalCount(GGP(weights, sigma), 20.0).to_event(1), obs=counts)
    numpyro.factor("unseen", -root.laplace_exponent(5 * GGP(1.0, sigma).laplace_exponent(20.0)))


def no_data(sigma: float | None) -> None:
    alpha, a = (numpyro.sample(name, dist.Gamma(2.0, 1.0)) for name in ("alpha", "a"))
    process = GGP(a, numpyro.sample("sigma", dist.Beta(1.5, 3.0)) if sigma is None else sigma)
    root = numpyro.sample(
        "root", crm.LogSpace(crm.Normalized(crm.IID(crm.GammaProcess(alpha), 20)))
    )
    with numpyro.plate("group", 3):
        numpyro.sample("shares", crm.Normalized(crm.GroupWeights(process, log_root=root)))


def run(model: object, argument: object, draws: int) -> tuple[MCMC, float]:
    mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=draws, progress_bar=False)
    return mcmc, timed(lambda: mcmc.run(KEY, argument) or mcmc.get_samples())[1]


def size(mcmc: MCMC, name: str) -> float:
    return effective_sample_size(np.asarray(mcmc.get_samples(group_by_chain=True)[name]))


weights = crm.IID(GGP(8.0, 0.2), 500).sample(KEY)
counts = np.asarray(crm.TotalCount(GGP(weights, 0.4), 20.0).sample(jax.random.key(1), (5,)))
counts = counts[:, counts.any(0)]
mcmc, seconds = run(species, counts, 4000)
again = jax.jit(lambda x: jax.lax.scan(
    lambda x, _: (mcmc.sampler.sample(x, (counts,), {}), None), x, length=4000
)[0]).lower(mcmc.last_state).compile()  # fmt: skip
_, warm = timed(lambda: again(mcmc.last_state))
print(f"{counts.shape[1]} species at 5 sites, with counts up to {counts.max()}:", end=" ")
print(f"{size(mcmc, 'sigma') / warm:.0f} effective draws of sigma a second,", end=" ")
print(f"or {size(mcmc, 'sigma') / seconds:.0f} with warm-up and compilation")

for sigma in (0.0, 0.1, 0.5, None):
    mcmc, seconds = run(no_data, sigma, 1000)
    means = ", ".join(f"{mcmc.get_samples()[name].mean():.2f}" for name in ("alpha", "a"))
    print(f"No data, sigma={sigma}: means {means};", end=" ")
    print(f"{min(size(mcmc, 'alpha'), size(mcmc, 'a')):.0f} effective draws in 1,000;", end=" ")
    print(f"{mcmc.get_extra_fields()['diverging'].sum()} divergences; {seconds:.0f} s")
