"""How many new genes would more sequencing find? The aerobic library of Naegleria gruberi.

The data are from Susko and Roger (2004). Contardi, Dolera and Favaro fit a Pitman–Yor process with
θ = 46.3 and σ = 0.67, and predict 307 (272, 343) new genes in 959 more reads.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from options import parse
from recovery import run_nuts
from scipy import special

import numpyro_crm as crm

options = parse(__doc__)
SIZES, DRAWS, POINTS = ([8000], 60, 12) if options.quick else ([8000, 32_000, 128_000], 2000, 30)
ALPHA_PRIOR = dist.LogNormal(3.0, 1.5)
f = crm.spectrum(crm.datasets.naegleria())
reads, genes = len(f), f.sum()
more = np.linspace(0, 2 * reads, 21).astype(int)
print(f"{reads} reads found {genes} genes, {f[0]} of them only once.")


def model() -> None:
    alpha = numpyro.sample("alpha", ALPHA_PRIOR)
    process = crm.GeneralizedGammaProcess(alpha, numpyro.sample("sigma", dist.Uniform()))
    numpyro.sample("f", crm.ClusterSpectrum(process, reads), obs=f)


def fit_on_grid(n: int) -> dict[str, np.ndarray]:
    """The same model with n atoms. For two parameters a grid is quicker than compiling NUTS."""
    axes = np.linspace(2, 120, POINTS), np.linspace(0.54, 0.98, POINTS)
    alpha, sigma = (x.ravel() for x in np.meshgrid(*axes))
    law = crm.ClusterSpectrum(crm.GeneralizedGammaProcess(alpha, sigma), reads, n)
    weights = special.softmax(np.asarray(law.log_prob(f) + ALPHA_PRIOR.log_prob(alpha), float))
    picks = np.random.default_rng(n).choice(len(weights), (2, 5000), p=weights)
    return {"alpha": alpha[picks], "sigma": sigma[picks]}


def discovery_curves(alpha: np.ndarray, sigma: np.ndarray, label: str) -> np.ndarray:
    law = crm.ClusterSpectrum(crm.GeneralizedGammaProcess(alpha, sigma), reads)
    curves = np.asarray(law.sample_new(jax.random.key(1), f, more))
    mean = law.expected_new(f, reads).mean()
    low, high = np.quantile(curves[:, more == reads], [0.025, 0.975])
    print(f"{label}: {mean:.0f} ({low:.0f}, {high:.0f}) new genes in {reads} more reads.")
    return curves


exact = run_nuts(model, quick=options.quick, draws=DRAWS)
posterior = {name: np.asarray(draws) for name, draws in exact.get_samples().items()}
for name, draws in posterior.items():
    low, high = np.quantile(draws, [0.025, 0.975])
    print(f"{name}: {draws.mean():.3g}, 95% in {low:.3g} to {high:.3g}.")

# Pitman–Yor is this process with α ~ Gamma(θ/σ, rate 1/σ), so α is drawn from its posterior.
THETA, SIGMA = 46.3, 0.67
grid = np.linspace(20, 80, DRAWS)
law = crm.ClusterSpectrum(crm.GeneralizedGammaProcess(grid, SIGMA), reads)
weights = jax.nn.softmax(law.log_prob(f) + dist.Gamma(THETA / SIGMA, 1 / SIGMA).log_prob(grid))
alpha = np.interp((np.arange(DRAWS) + 0.5) / DRAWS, np.cumsum(weights) - weights / 2, grid)
discovery_curves(alpha, np.full(DRAWS, SIGMA), "At the published parameters")
curves = discovery_curves(posterior["alpha"], posterior["sigma"], "With alpha and sigma learned")

study = crm.diagnostics.compare_truncations({n: fit_on_grid(n) for n in SIZES} | {None: exact})
print(study)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
band = genes + np.quantile(curves, [0.025, 0.975], 0)
left.fill_between(reads + more, *band, alpha=0.3, lw=0, label="95% predictive band")
left.plot(reads + more, genes + curves.mean(0), label="posterior mean")
left.errorbar(2 * reads, genes + 307, [[35], [36]], fmt="ko", ms=4, capsize=3, label="published")
left.set(xlabel="reads", ylabel="genes found", title="Naegleria gruberi, aerobic library")
left.legend(frameon=False)
study.plot(right)
figure.savefig(options.output / "naegleria.png", dpi=110)
