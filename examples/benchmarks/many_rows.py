"""The default fit of 20,000 to 500,000 rows: does it find small groups, and do its intervals cover?

`python many_rows.py SEED small [COUNT]` hides four groups of 50 to 1,000 rows beside a large one,
each at least 5 standard deviations from all others, in 1 to 20 columns. A group is found if most of
its rows are in a cluster that is mostly its own. `python many_rows.py SEED overlap [COUNT]` has two
groups that are 2.5 to 4 standard deviations apart.
"""

from one_core import import_seconds, timed  # isort: skip

import sys
import warnings
from functools import partial

import jax
import numpy as np
from numpy.random import Generator
from problems import between
from scipy import optimize, stats

import numpyro_crm as crm


def fit(x: np.ndarray) -> tuple[crm.MixtureFit, bool]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        found, seconds = timed(partial(crm.NGGPMixture().fit, KEY, x, progress_bar=False))
    print(f"{x.shape}: {found.method}, {seconds / UNIT:.1f} imports", end=", warns" * bool(caught))
    return found, bool(caught)


def small(rng: Generator) -> tuple[list[bool], bool]:
    m, width = int(between(rng, 20_000, 500_000)), int(between(rng, 1, 21))
    sizes = [int(between(rng, 50, 1000)) for _ in range(4)]
    labels = rng.permutation(np.repeat(range(5), [m - sum(sizes), *sizes]))
    direction = stats.uniform_direction(width).rvs(random_state=rng) if width > 1 else np.ones(1)
    found, has_warned = fit(rng.normal(np.outer(np.array([0, 5, -5, 10, -10])[labels], direction)))
    partition, is_found = found.partition(), []
    for group in range(1, 5):
        cluster = partition == np.bincount(partition[labels == group]).argmax()
        shared = (cluster & (labels == group)).sum()
        is_found.append(2 * shared > max(cluster.sum(), sizes[group - 1]))
    print(f"; found {np.compress(is_found, sizes).tolist()} of {sizes}", flush=True)
    return is_found, has_warned


def overlap(rng: Generator) -> tuple[list[bool], bool]:
    m, gap = int(between(rng, 20_000, 500_000)), rng.uniform(2.5, 4)
    share = rng.uniform(0.6, 0.8)
    found, has_warned = fit(rng.normal(gap * (rng.random(m) > share)))
    table, covers = found.clusters(0.9), []
    for cluster, name, truth in (0, "share", share), (0, "x", 0.0), (1, "x", gap):
        row = table.iloc[min(cluster, len(table) - 1)]
        covers.append(row[f"{name}_lower"] < truth < row[f"{name}_upper"])
    for p in (0.01, 0.99):
        cdf = partial(np.dot, [share, 1 - share])
        truth = optimize.brentq(lambda x, p=p, cdf=cdf: cdf(stats.norm.cdf(x, [0, gap])) - p, -9, 9)
        lower, upper = np.quantile(found.distribution().quantile(p), [0.05, 0.95])
        covers.append(lower < truth < upper)
    print(f"; {gap:.1f} apart, {sum(covers)} of 5 intervals cover", flush=True)
    return covers, has_warned


seed, kind, count = [*sys.argv[1:], "10"][:3]
KEY, UNIT, trial = jax.random.key(0), import_seconds(), {"small": small, "overlap": overlap}[kind]
trials = [trial(np.random.default_rng([int(seed), index])) for index in range(int(count))]
is_right, has_warned = map(np.array, zip(*trials, strict=True))
print(f"{is_right.sum()} of {is_right.size} right; {has_warned.sum()} of {count} fits warn")
print(f"{(~is_right[~has_warned]).sum()} wrong with no warning")
