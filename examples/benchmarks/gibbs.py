"""The Gibbs sampler beside bayesm's rDPGibbs on one Dirichlet process mixture, and beside our NUTS.

It needs R with bayesm: `apt-get install r-cran-bayesm`, or `install.packages("bayesm")` in R.
Name the parts to run, from galaxies, large, mixing and nuts; by default all run.
"""

from one_core import timed  # isort: skip

import shutil
import subprocess
import sys
import warnings
from typing import Any

import arviz as az
import jax
import numpy as np

import numpyro_crm as crm
from numpyro_crm.mixture.methods import gibbs

# The hyperpriors are narrowed to points, which gives the model of `matched_model`.
BAYESM = """
y <- scan(input <- file("stdin"), quiet = TRUE)
point <- c(1, 1 + 1e-6)
log_alpha <- function(k) digamma(k) - log(0.5772156649 + log(length(y)))
mode <- uniroot(log_alpha, c(1, 50), tol = 1e-12)$root
prior <- list(lambda_hyper = list(alim = 0.01 * point, nulim = log(4) * point, vlim = 0.5 * point),
              Prioralpha = list(Istarmin = mode, Istarmax = mode + 1e-4, power = 0.8))
settings <- list(R = %d, keep = 1, nprint = 0, SCALE = FALSE)
time <- system.time(capture.output(
  fit <- bayesm::rDPGibbs(Data = list(y = matrix(y - mean(y))), Prior = prior, Mcmc = settings)))
cat(time[[1]] + time[[2]], fit$Istardraw)
"""


def run_bayesm(x: np.ndarray, sweeps: int) -> tuple[np.ndarray, float]:
    if shutil.which("Rscript") is None:
        sys.exit(__doc__)
    command, data = ["Rscript", "-e", BAYESM % sweeps], " ".join(map(str, x))
    output = subprocess.run(command, input=data, stdout=subprocess.PIPE, text=True, check=True)
    seconds, *clusters = map(float, output.stdout.split())
    return np.array(clusters), seconds


def matched_model(x: np.ndarray) -> crm.NGGPMixture:
    return crm.NGGPMixture(crm.NormalComponents(x.mean(), 0.01, 2, 1), n=None, alpha=1, sigma=0)


def cold_and_warm(
    model: crm.NGGPMixture, x: np.ndarray, **settings: Any
) -> tuple[crm.MixtureFit, float, float]:
    """A warm fit and its seconds, warm-up included, and the seconds of compilation before it."""

    def fit(**changes: Any) -> crm.MixtureFit:
        return model.fit(jax.random.key(0), x, progress_bar=False, **settings | changes)

    cold, again = (timed(lambda: fit(num_samples=10))[1] for _ in range(2))
    return *timed(fit), cold - again


def ess(draws: np.ndarray) -> float:
    return float(az.ess(np.atleast_2d(draws).astype(float)))


def galaxies() -> None:
    x = crm.datasets.galaxies()
    fit, seconds, compilation = cold_and_warm(
        matched_model(x), x, num_warmup=500, num_samples=10_000
    )
    clusters, peer_seconds = run_bayesm(x, 42_000)
    ours, peer = ess(fit.num_clusters) / seconds, ess(clusters[2000:]) / peer_seconds
    print(f"galaxies: E[K] {fit.num_clusters.mean():.2f}, bayesm {clusters[2000:].mean():.2f}")
    print(
        f"  ESS(K)/s {ours:.0f}, bayesm {peer:.0f}, ratio {ours / peer:.1f}; compilation "
        f"{compilation:.1f} s"
    )


def four_normals(m: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    group = rng.choice(4, m, p=[0.4, 0.3, 0.2, 0.1])
    return rng.normal(np.array([-3, 0, 2.5, 6])[group], np.array([1, 0.5, 0.7, 1.5])[group])


def mixing() -> None:
    """The chains start in turn from 1 cluster and from 16."""
    x = four_normals(10_000)
    model = matched_model(x)
    fit, seconds = timed(lambda: model.fit(jax.random.key(0), x, thinning=5, progress_bar=False))
    density, clusters = fit.density(np.linspace(-6, 9, 31)), fit.num_clusters.astype(float)
    rhat = max(float(az.rhat(density[..., i])) for i in range(density.shape[-1]))
    print(f"m=10,000, 4 chains of 11,000 sweeps, {seconds:.0f} s: density's worst R-hat {rhat:.3f}")
    print(f"  R-hat of K {float(az.rhat(clusters)):.3f}, ESS(K) {ess(clusters):.0f}")


def large() -> None:
    x = four_normals(10_000)
    peer = run_bayesm(x, 30)[1] / 30
    for m in (10_000, 100_000):
        x = four_normals(m)
        fit, seconds, _ = cold_and_warm(
            matched_model(x), x, num_warmup=0, num_samples=200, num_chains=1
        )
        problem, slots = fit._record.problem, fit.cluster_sizes.shape[-1]
        chains = gibbs._start(jax.random.key(0), problem, np.array([1]), np.array(0))
        program = jax.jit(gibbs._advance, static_argnums=1).lower(problem, slots, chains).compile()
        megabytes = program.memory_analysis().temp_size_in_bytes / 1e6
        against = (
            f"; bayesm {1e3 * peer:.0f} ms, ratio {200 * peer / seconds:.0f}" if m == 10_000 else ""
        )
        print(f"m={m:,}: {1e3 * seconds / 200:.2f} ms a sweep in {megabytes:.1f} MB{against}")


def nuts() -> None:
    x, rates = crm.datasets.galaxies(), {}
    for method, settings in [("gibbs", {"num_samples": 8000}), ("nuts", {"num_chains": 2})]:
        fit, seconds, compilation = cold_and_warm(crm.NGGPMixture(), x, method=method, **settings)
        rates[method] = np.array([ess(fit.num_clusters), ess(fit.samples["sigma"])]) / seconds
        print(
            f"default model, {method}: ESS/s of K and σ {rates[method].round()}; compilation "
            f"{compilation:.0f} s"
        )
    print(f"  ratios {(rates['gibbs'] / rates['nuts']).round(1)}")


warnings.simplefilter("ignore")
print(f"jax {jax.__version__}, float32, CPU seconds on one core")
parts = {part.__name__: part for part in (galaxies, large, mixing, nuts)}
for name in sys.argv[1:] or parts:
    parts[name]()
