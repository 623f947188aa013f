"""The warnings that a new fit may deserve."""

import warnings

import numpy as np
from numpyro.diagnostics import split_gelman_rubin

from numpyro_crm.mixture.fit import MixtureFit
from numpyro_crm.mixture.storage import invariant_draws

_WORST_RHAT = 1.05
_PLAINLY_SATURATED = 0.7


def warn_if_untrustworthy(fit: MixtureFit) -> None:
    for message in (_divergences(fit), _poor_mixing(fit), _saturation(fit)):
        if message:
            warnings.warn(message, stacklevel=3)


def _divergences(fit: MixtureFit) -> str | None:
    diverging = fit.stats.get("diverging", np.zeros(1))
    if not diverging.any():
        return None
    return (
        f"{diverging.sum()} of {diverging.size} NUTS transitions diverged "
        f"({diverging.mean():.2%}), so "
        'the draws may be biased. Compare with method="gibbs" if the components are conjugate, or '
        "use a prior that keeps components from becoming very narrow."
    )


def _poor_mixing(fit: MixtureFit) -> str | None:
    if fit.method == "svi" or fit._shape[1] < 4:
        return None
    with np.errstate(all="ignore"):
        rhats = {
            name: np.max(np.nan_to_num(split_gelman_rubin(x), nan=1.0))
            for name, x in invariant_draws(fit)[0].items()
        }
    poor = ", ".join(f"{name} ({rhat:.2f})" for name, rhat in rhats.items() if rhat > _WORST_RHAT)
    if not poor:
        return None
    return (
        f"The chains disagree: R-hat exceeds {_WORST_RHAT} for {poor}. "
        "Raise num_warmup and num_samples."
    )


def _saturation(fit: MixtureFit) -> str | None:
    n = fit.model.n
    if n is None:
        return None
    # A few draws are enough to see this, and all of them would be slow for large data.
    few = fit.method == "svi" and fit._prepared.problem.data.size > 2000
    sizes = fit._sizes(fit._posterior.subset(4)) if few else fit.cluster_sizes
    clusters = (sizes > 0).sum(-1).mean()
    if clusters < _PLAINLY_SATURATED * n:
        return None
    return (
        f"n={n} is too small: the data occupy {clusters:.1f} of the atoms on average. Fit again "
        f"with n={4 * n} or more, or with n=None, and see truncation_report()."
    )
