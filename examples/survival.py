"""Does 6-MP prolong remission? A Cox model with a process prior on the cumulative hazard.

The mass that a process puts on an interval is the total mass of that process, with α scaled by the
interval's length. With a gamma process this is the "Leuk" model of the BUGS examples, whose
published β is 1.542 ± 0.417, with 95% in 0.760 to 2.394.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from options import parse
from recovery import check, run_nuts, summarise

import numpyro_crm as crm

options = parse(__doc__)
trial = crm.datasets.leukaemia()
time, relapsed = trial["time"].to_numpy(), trial["cens"].to_numpy() == 1
control = np.where(trial["treat"] == "control", 0.5, -0.5)
ends = np.unique(time[relapsed])
lengths = np.diff(ends, prepend=0)
at_risk, events = time[:, None] >= ends, (time[:, None] == ends) & relapsed[:, None]


def cox(rate: float, sigma: float, tau: float) -> None:
    """The baseline hazard has the prior mean `rate` a week."""
    beta = numpyro.sample("beta", dist.Normal(0.0, 1000.0))
    process = crm.GeneralizedGammaProcess(rate * tau ** (1 - sigma) * lengths, sigma, tau)
    with numpyro.plate("interval", len(ends)):
        log_increments = numpyro.sample("log_increments", crm.LogSpace(crm.TotalMass(process)))
    log_hazards = log_increments + beta * control[:, None]
    numpyro.factor("relapses", (events * log_hazards - at_risk * jnp.exp(log_hazards)).sum())


def bugs_model() -> None:
    cox(rate=0.1, sigma=0.0, tau=0.001)


def learned_model() -> None:
    rate = numpyro.sample("rate", dist.LogNormal(np.log(0.1), 1.0))
    sigma = numpyro.sample("sigma", dist.Beta(2.0, 5.0))
    cox(rate, sigma, numpyro.sample("tau", dist.LogNormal(0.0, 1.0)))


figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
print("A gamma process, as in BUGS, which gives beta = 1.542 ± 0.417:")
mcmc = run_nuts(bugs_model, quick=options.quick, draws=4000)
summarise(mcmc, "beta")
check(mcmc, "beta")
print("With the process's parameters learned:")
mcmc = run_nuts(learned_model, quick=options.quick, draws=2000, target_accept_prob=0.9)
summarise(mcmc, "beta", "sigma", "tau", "rate")
check(mcmc, "beta", "sigma")

draws, weeks = mcmc.get_samples(), np.append(0, ends)
baseline = np.pad(np.exp(draws["log_increments"]).cumsum(1), ((0, 0), (1, 0)))
for label, code in (("6-MP", -0.5), ("control", 0.5)):
    curves = np.exp(-baseline * np.exp(code * draws["beta"])[:, None])
    ax.fill_between(weeks, *np.quantile(curves, [0.025, 0.975], 0), step="post", alpha=0.25, lw=0)
    ax.step(weeks, curves.mean(0), where="post", label=label)
ax.set(xlabel="weeks", ylabel="share still in remission", title="Posterior means, with 95% bands")
ax.legend(frameon=False)
figure.savefig(options.output / "survival.png", dpi=110)
