"""The mixture of grouped rows: pupils in schools, and simulated hierarchies."""

from one_core import best_times, import_seconds, timed  # isort: skip

import warnings
from functools import partial

import jax
import numpy as np

import numpyro_crm as crm
from numpyro_crm.mixture.gibbs.hyperpriors import tabulate_hyperpriors
from numpyro_crm.mixture.gibbs.plan import Schedule
from numpyro_crm.mixture.methods.gibbs import start_chains
from numpyro_crm.mixture.preparation import prepare
from numpyro_crm.mixture.search.search import Search

model, pupils = crm.NGGPMixture(), crm.datasets.schools()
unit = min(import_seconds() for _ in range(3))


def fit(key: int, x: object, groups: object) -> tuple[crm.MixtureFit, list[str]]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = model.fit(jax.random.key(key), x, groups=groups, progress_bar=False)
    return found, [str(each.message) for each in caught]


for key in range(3):
    (found, warned), seconds = timed(partial(fit, key, pupils.score, pupils.school))
    print(
        f"160 schools: {seconds / unit:.1f} imports, {found.num_clusters.mean():.1f} clusters",
        warned,
    )

some = pupils[pupils.school.isin(pupils.school.unique()[:40])]
test, train = some[::4], some.drop(some.index[::4])
(found, warned), (pooled, _) = (fit(0, train.score, x) for x in (train.school, None))
print(
    f"40 schools, held out: {found.log_predictive(test.score, groups=test.school).mean():.3f};",
    end=" ",
)
print(f"pooled {pooled.log_predictive(test.score).mean():.3f}", warned)
sd = found.distribution(new_group=True).mean().std()
print(f"A new school's mean has a standard deviation of {sd:.2f}")


def sweeps(rows: object, groups: object) -> object:
    """300 sweeps of a warm chain."""
    problem, rng = prepare(model, rows, groups=groups).problem, np.random.default_rng(0)
    (chain,) = start_chains(
        rng, problem, Search(rng, problem, tabulate_hyperpriors(problem.prior)), 1
    )
    chain.step(Schedule.of(1000, adaptation=0.1, keep=False))
    return partial(chain.step, Schedule.of(300))


for rows in (pupils[:900], pupils):
    own, plain = best_times(sweeps(rows.score, rows.school), sweeps(rows.score, None))
    print(f"A sweep of {len(rows):,} rows: {own / plain:.2f} times an ungrouped one")

covered = []
for key in range(30):
    rng, groups = np.random.default_rng(key), np.repeat(range(10), 30)
    means, shares = (
        rng.normal(0, 3, 5),
        rng.dirichlet(rng.uniform(1, 8) * rng.dirichlet(np.full(5, 2)), 10),
    )
    labels = [rng.choice(5, p=shares[j]) for j in groups]
    found, _ = fit(key, rng.normal(means[labels], rng.uniform(0.5, 1.5, 5)[labels]), groups)
    low, high = np.quantile(found.distribution(groups=range(10)).mean(), [0.05, 0.95], (0, 1))
    covered += list((low < shares @ means) & (shares @ means < high))
print(f"90% intervals for {len(covered)} groups' means cover {np.mean(covered):.1%}")
