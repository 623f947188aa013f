"""SVI on 100,000 points in 8 dimensions beside scikit-learn, then alone on a million.

It needs scikit-learn: `pip install ".[benchmarks]"`. Each of our fits has a process of its own, so
that its time includes compilation and its memory is its own.
"""

from one_core import peak_gigabytes, timed  # isort: skip

import json
import subprocess
import sys
import warnings

import numpy as np
from scipy import special
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import BayesianGaussianMixture

GROUPS, DIMENSIONS, HELD_OUT = 20, 8, 10_000


def workload(seed: int, m: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The data, their groups, held-out data, and the true model's mean log density there."""
    rng = np.random.default_rng(seed)
    means, weights = rng.normal(0, 4, (GROUPS, DIMENSIONS)), np.arange(1, GROUPS + 1) ** -1.5
    weights /= weights.sum()
    groups = rng.choice(GROUPS, m + HELD_OUT, p=weights)
    x, held_out = np.split(rng.normal(means[groups]), [m])
    by_group = -((held_out[:, None] - means) ** 2 + np.log(2 * np.pi)).sum(2) / 2
    return x, groups[:m], held_out, special.logsumexp(by_group, 1, weights).mean()


def ours(seed: int, m: int) -> dict[str, float]:
    import jax

    import numpyro_crm as crm

    x, groups, held_out, truth = workload(seed, m)
    fit, seconds = timed(
        lambda: crm.NGGPMixture().fit(jax.random.key(seed), x, method="svi", progress_bar=False)
    )
    found = {"seconds": seconds, "GB": peak_gigabytes(), "steps": len(fit.losses)}
    found["gap"] = truth - fit.log_predictive(held_out).mean()
    if m <= 100_000:
        partition, found["partition seconds"] = timed(fit.partition)
        found["ARI"] = adjusted_rand_score(groups, partition)
    return found


def peer(seed: int, m: int) -> dict[str, float]:
    x, groups, held_out, truth = workload(seed, m)
    model = BayesianGaussianMixture(n_components=50, max_iter=100, random_state=seed)
    with warnings.catch_warnings(action="ignore"):
        seconds = timed(lambda: model.fit(x))[1]
    return {
        "seconds": seconds,
        "gap": truth - model.score(held_out),
        "ARI": adjusted_rand_score(groups, model.predict(x)),
    }


def in_new_process(seed: int, m: int) -> dict[str, float]:
    return json.loads(subprocess.check_output([sys.executable, __file__, str(seed), str(m)]))


def show(name: str, found: dict[str, float]) -> None:
    print(f"{name}:", ", ".join(f"{key} {value:.3g}" for key, value in found.items()), flush=True)


if len(sys.argv) == 3:
    print(json.dumps(ours(*map(int, sys.argv[1:]))))
else:
    print("gap: the true model's held-out log density, less the fit's")
    for seed in range(3):
        mine, theirs = in_new_process(seed, 100_000), peer(seed, 100_000)
        show(f"seed {seed}, numpyro_crm", mine | {"ratio": theirs["seconds"] / mine["seconds"]})
        show(f"seed {seed}, scikit-learn", theirs)
    show("a million points", in_new_process(0, 1_000_000))
