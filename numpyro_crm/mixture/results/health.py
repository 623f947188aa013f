"""The warnings that a new fit may deserve."""

import numpy as np
from numpyro.diagnostics import effective_sample_size

from numpyro_crm._runtime.checks import warn
from numpyro_crm.diagnostics.convergence import WORST_RHAT, rhat
from numpyro_crm.diagnostics.truncation_report import MOST_OCCUPIED
from numpyro_crm.mixture.families.conjugate import ConjugateFamily
from numpyro_crm.mixture.gibbs.sweep import MOST_ROWS_ALL_COLLAPSED
from numpyro_crm.mixture.held_atoms import atoms_for
from numpyro_crm.mixture.results.floors import binding_floor
from numpyro_crm.mixture.results.record import Record

_GOOD_RHAT, _STUCK_RHAT = 1.03, 1.5
_ENOUGH_DRAWS = 200
_ESSENTIAL = "density", "the large clusters' shares"
_NEGLIGIBLE_SHARE = 0.1
_PLAINLY_SATURATED = 0.7


def warn_if_untrustworthy(record: Record, is_our_length: bool) -> None:
    """A slow K is common, and at our own length it is left to the printed fit."""
    slow = None if is_our_length else slow_mixing(record)
    checks = _divergences(record), _poor_mixing(record) or slow, _crowding(record)
    for message in (*checks, binding_floor(record)):
        if message:
            warn(message)


def is_well_known(record: Record) -> bool:
    """Whether a run may end. With few rows it is cheap to wait for the hyperparameters too."""
    rhats, density = _rhats(record), np.log(record.invariants["density"] + 1e-300)
    is_few = record.problem.data.size <= MOST_ROWS_ALL_COLLAPSED
    watched = rhats.values() if is_few else [rhats[name] for name in _ESSENTIAL]
    sizes = effective_sample_size(density)
    return max(watched) <= _GOOD_RHAT and not ((sizes > 0) & (sizes < _ENOUGH_DRAWS)).any()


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


def _watched(record: Record) -> dict[str, np.ndarray]:
    # Of the many entries of a scale, one would pass the limit by chance.
    draws = {
        name: _mean_log_variance(x) if name.startswith("base_") and x.ndim > 2 else x
        for name, x in record.invariants.items()
    }
    # Noise of this size makes the check deaf to differences that nobody would mind.
    shares = record.cluster_shares
    noise = np.random.default_rng(0).normal(0, _NEGLIGIBLE_SHARE, shares.shape)
    return draws | {_ESSENTIAL[1]: shares + noise}


def _rhats(record: Record) -> dict[str, float]:
    if record.method == "svi" or record.shape[1] < 4:
        return {}
    return {name: rhat(x).max() for name, x in _watched(record).items()}


def _listed(rhats: dict[str, float]) -> str:
    return ", ".join(
        f"{name} ({value:.2f})" if value < 100 else f"{name} (over 100)"
        for name, value in rhats.items()
    )


def slow_mixing(record: Record) -> str | None:
    """Says so, if all that mixes poorly is K and what goes with it."""
    poor = {name: value for name, value in _rhats(record).items() if value > WORST_RHAT}
    if not poor or not poor.keys().isdisjoint(_ESSENTIAL):
        return None
    return (
        f"The chains agree on the density and the large clusters. R-hat exceeds {WORST_RHAT} for "
        f"{_listed(poor)}: to quote those, raise num_samples and num_warmup."
    )


def _poor_mixing(record: Record) -> str | None:
    poor = {name: value for name, value in _rhats(record).items() if value > WORST_RHAT}
    if poor.keys().isdisjoint(_ESSENTIAL):
        return None
    found = f"The chains disagree: R-hat exceeds {WORST_RHAT} for {_listed(poor)}."
    worst = _watched(record)[max(poor, key=poor.__getitem__)]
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
