"""Whether the default fit, with n=None, finds clusterings that are known; or else warns.

`python clusterings.py SEED [KIND ...]` fits four generated problems of each kind in `problems.py`.
A clustering counts as found if the adjusted Rand index is at least 0.9. It needs scikit-learn.
"""

from one_core import import_seconds, timed  # isort: skip

import sys
import warnings
from functools import partial

import jax
import numpy as np
from problems import Problem, problems
from sklearn.metrics import adjusted_rand_score

import numpyro_crm as crm


def fit(problem: Problem, **settings: int) -> crm.MixtureFit:
    model = crm.NGGPMixture(problem.components, missing=problem.missing)
    return model.fit(jax.random.key(0), *problem[1:3], progress_bar=False, **settings)


def agreement(labels: np.ndarray, partition: np.ndarray) -> float:
    """Against a single group the index is 0 or 1, so there it is the largest cluster's share."""
    return adjusted_rand_score(labels, partition) if labels.any() else np.mean(partition == 0)


seed, *kinds = sys.argv[1:] or ["0"]
unit, results = import_seconds(), []
for name, problem in problems(int(seed)):
    if kinds and name.split()[0] not in kinds:
        continue
    with warnings.catch_warnings(record=True, action="always") as caught:
        found, seconds = timed(partial(fit, problem))
    index = agreement(problem.labels, partition := found.partition())
    results.append((index >= 0.9, bool(caught), seconds / unit))
    print(
        f"{name:24} {np.shape(problem.x)!s:12} {problem.labels.max() + 1:3} groups, "
        f"{partition.max() + 1:3} found, index {index:.2f}, {seconds / unit:4.1f} imports",
        *(f"\n    {str(each.message)[:150]}" for each in caught),
        flush=True,
    )
is_found, has_warned, times = map(np.array, zip(*results, strict=True))
print(
    f"{len(times)} problems: {is_found.mean():.0%} found, {(is_found & ~has_warned).mean():.0%} "
    f"with no warning, {(~is_found & ~has_warned).sum()} missed in silence. The slowest "
    f"took {times.max():.0f} imports of {unit:.1f} s, and the median {np.median(times):.1f}."
)
