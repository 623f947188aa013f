"""The warnings that a new fit may deserve."""

import warnings

import numpy as np
from numpyro.diagnostics import split_gelman_rubin

from numpyro_crm.mixture.results.record import Record

_WORST_RHAT = 1.05
_PLAINLY_SATURATED = 0.7


def warn_if_untrustworthy(record: Record) -> None:
    for message in (_divergences(record), _poor_mixing(record), _saturation(record)):
        if message:
            warnings.warn(message, stacklevel=3)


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
    with np.errstate(all="ignore"):
        rhats = {
            name: np.max(np.nan_to_num(split_gelman_rubin(x), nan=1.0, posinf=np.inf))
            for name, x in record.invariants().items()
        }
    poor = ", ".join(
        f"{name} ({rhat:.2f})" if rhat < 100 else f"{name} (over 100)"
        for name, rhat in rhats.items()
        if rhat > _WORST_RHAT
    )
    if not poor:
        return None
    return (
        f"The chains disagree: R-hat exceeds {_WORST_RHAT} for {poor}. "
        "Raise num_warmup and num_samples."
    )


def _saturation(record: Record) -> str | None:
    n = record.prior.n
    if n is None:
        return None
    # A few draws are enough to see this, and all of them would be slow for large data.
    few = record.method == "svi" and record.problem.data.size > 2000
    sizes = record.sizes_under(record.posterior.subset(4)) if few else record.cluster_sizes
    clusters = (sizes > 0).sum(-1).mean()
    if clusters < _PLAINLY_SATURATED * n:
        return None
    return (
        f"n={n} is too small: the data occupy {clusters:.1f} of the atoms on average. Fit again "
        f"with n={4 * n} or more, or with n=None, and see truncation_report()."
    )
