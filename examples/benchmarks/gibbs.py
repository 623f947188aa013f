"""The Gibbs sampler beside bayesm's rDPGibbs and mclust.

It needs R with both (`apt-get install r-cran-bayesm r-cran-mclust`), and scikit-learn for its data.
Name the parts to run, from galaxies, large, wine and memory; by default all run. Numba's disk
cache is warmed in another process, so the times include loading it.
"""

from one_core import peak_gigabytes, timed  # isort: skip

import shutil
import subprocess
import sys
import warnings
from typing import Any

import arviz as az
import jax
import numpy as np
from mclust import run_mclust
from samples import normals

import numpyro_crm as crm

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
    return crm.NGGPMixture(crm.NormalComponents(x.mean(), 0.01, 2, 1), alpha=1, sigma=0)


def timed_fit(
    model: crm.NGGPMixture, x: np.ndarray, **settings: Any
) -> tuple[crm.MixtureFit, float]:
    return timed(lambda: model.fit(jax.random.key(0), x, progress_bar=False, **settings))


def ess(draws: np.ndarray) -> float:
    return float(az.ess(np.atleast_2d(draws).astype(float)))


def galaxies() -> None:
    x = crm.datasets.galaxies()
    fit, seconds = timed_fit(matched_model(x), x, num_warmup=500, num_samples=40_000)
    # As many draws as ours, so that the two effective sizes are known alike.
    clusters, peer_seconds = run_bayesm(x, 162_000)
    ours, peer = ess(fit.num_clusters) / seconds, ess(clusters[2000:]) / peer_seconds
    print(f"galaxies: E[K] {fit.num_clusters.mean():.2f}, bayesm {clusters[2000:].mean():.2f}")
    print(f"  ESS(K)/s {ours:.0f}, bayesm {peer:.0f}, ratio {ours / peer:.1f}")


def large() -> None:
    x, sweeps = normals(10_000), {"num_warmup": 500, "num_samples": 500, "num_chains": 1}
    ours, peer = timed_fit(matched_model(x), x, **sweeps)[1], 1e3 * run_bayesm(x, 30)[1] / 30
    print(
        f"10,000 values: a sweep takes {ours:.1f} ms, bayesm {peer:.0f} ms, ratio {peer / ours:.0f}"
    )


def wine() -> None:
    from sklearn.datasets import load_wine

    x = load_wine().data
    x = (x - x.mean(0)) / x.std(0)
    ours, peer = timed_fit(crm.NGGPMixture(), x)[1], run_mclust(x, x).seconds
    print(f"wine: {ours:.1f} s, densityMclust {peer:.1f} s, ratio {ours / peer:.1f}")


def memory() -> None:
    x, found = normals(150), []
    for m in range(100, 151):
        timed_fit(crm.NGGPMixture(), x[:m], num_samples=500)[0].partition()
        found.append(1e3 * peak_gigabytes())
    print(
        f"peak memory after 1, 11 and 51 sizes: {found[0]:.0f}, {found[10]:.0f}, {found[-1]:.0f} MB"
    )


WARM = """
import jax, numpy as np, numpyro_crm as crm
for shape in (50, 2000, (50, 2)):
    x = np.random.default_rng(0).normal(size=shape)
    crm.NGGPMixture().fit(jax.random.key(0), x, num_warmup=5, num_samples=5).partition()
"""

warnings.simplefilter("ignore")
subprocess.run([sys.executable, "-c", WARM], capture_output=True, check=True)
print(f"jax {jax.__version__}, CPU seconds on one core")
parts = {part.__name__: part for part in (memory, galaxies, large, wine)}
for name in sys.argv[1:] or parts:
    parts[name]()
