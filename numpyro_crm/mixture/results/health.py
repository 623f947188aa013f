"""The warnings that a new fit may deserve."""

import numpy as np

from numpyro_crm._runtime.checks import warn
from numpyro_crm.diagnostics.convergence import WORST_RHAT, rhat
from numpyro_crm.mixture.families.conjugate import ConjugateFamily
from numpyro_crm.mixture.held_atoms import MOST_OCCUPIED, atoms_for
from numpyro_crm.mixture.results.record import Record

_STUCK_RHAT = 1.5
_PLAINLY_SATURATED = 0.7


def warn_if_untrustworthy(record: Record) -> None:
    for message in (_divergences(record), _poor_mixing(record), _crowding(record)):
        if message:
            warn(message)


def _divergences(record: Record) -> str | None:
    diverging = record.result.stats.get("diverging", np.zeros(1))
    if not diverging.any():
        return None
    return (
        f"{diverging.sum()} of {diverging.size} NUTS transitions diverged "
        f"({diverging.mean():.2%}), "
        'so the draws may be biased. Compare with method="gibbs" if the components are conjugate, '
        "or use a prior that keeps components from becoming very narrow."
    )


def _poor_mixing(record: Record) -> str | None:
    if record.method == "svi" or record.shape[1] < 4:
        return None
    draws = record.invariants()
    # Of the many entries of a scale, one would pass the limit by chance.
    draws = {
        name: _mean_log_variance(x) if name.startswith("base_") and x.ndim > 2 else x
        for name, x in draws.items()
    }
    rhats = {name: rhat(x).max() for name, x in draws.items()}
    poor = {name: value for name, value in rhats.items() if value > WORST_RHAT}
    if not poor:
        return None
    listed = ", ".join(
        f"{name} ({value:.2f})" if value < 100 else f"{name} (over 100)"
        for name, value in poor.items()
    )
    found = f"The chains disagree: R-hat exceeds {WORST_RHAT} for {listed}."
    worst = draws[max(poor, key=poor.__getitem__)]
    alone = np.median([rhat(chain[None]).max() for chain in worst])
    if max(poor.values()) > _STUCK_RHAT and alone < 1.1:
        return (
            f"{found} Each is steady, so they have settled on different clusterings, and their "
            "mean weighs those by chance. A longer run seldom helps: compare the chains one by "
            "one, or fit fewer columns."
        )
    return f"{found} They move slowly: raise thinning or num_samples, and num_warmup with it."


def _mean_log_variance(scale: np.ndarray) -> np.ndarray:
    return np.log(scale if scale.ndim == 3 else np.diagonal(scale, axis1=2, axis2=3)).mean(2)


def _crowding(record: Record) -> str | None:
    n, m = record.prior.n, record.problem.data.size
    # A few draws are enough to see this, and all of them would be slow for large data.
    few = record.method == "svi" and m > 2000
    sizes = record.sizes_under(record.posterior.subset(4)) if few else record.cluster_sizes
    can_learn = isinstance(record.family, ConjugateFamily)
    if m >= 20 and (sizes == 1).sum(-1).mean() > m / 2:
        return (
            f"Most of the {m} rows are alone in their clusters, and a larger n would not help. "
            "Unless alpha and sigma ask for that, the components are too narrow for rows to share: "
            "widen their prior" + ", or leave its arguments out to learn it" * can_learn + "."
        )
    if atoms := record.atoms:
        occupied, clusters = ((x > 0).sum(-1).mean() for x in (sizes[..., :atoms], sizes))
        if occupied < MOST_OCCUPIED * atoms:
            return None
        return (
            f"atoms={atoms} is too small: the data occupy {occupied:.1f} of them on average, so "
            "rows that would share a small atom are counted apart. Fit again with "
            f"atoms={max(2 * atoms, atoms_for(clusters))} or more, and see truncation_report()."
        )
    clusters = (sizes > 0).sum(-1).mean()
    if n is None or clusters < _PLAINLY_SATURATED * n:
        return None
    return (
        f"n={n} is too small: the data occupy {clusters:.1f} of the atoms on average. Fit again "
        f"with n={4 * n} or more, or with n=None, and see truncation_report()."
    )
