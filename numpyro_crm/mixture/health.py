"""The warnings that a new fit may deserve."""

import math

import numpy as np

from numpyro_crm._runtime.checks import warn
from numpyro_crm.diagnostics.truncation_report import MOST_OCCUPIED
from numpyro_crm.mixture.families.conjugate import ConjugateFamily
from numpyro_crm.mixture.last_check import missed_clustering
from numpyro_crm.mixture.results.mixing import Mixing
from numpyro_crm.mixture.results.piles import repeated_rows, unresolved_ties
from numpyro_crm.mixture.results.record import Record
from numpyro_crm.mixture.results.residuals import missed_covariate
from numpyro_crm.mixture.search.search import Search
from numpyro_crm.mixture.weights.kinds import Infinite

_PLAINLY_SATURATED = 0.7


def warn_if_untrustworthy(
    record: Record, search: Search | None = None, is_our_length: bool = False
) -> None:
    """A slow K is common, and at our own length it is left to the printed fit."""
    mixing = record.derived(Mixing)
    disagreement = mixing.poor() or (None if is_our_length else mixing.slow())
    missed = missed_clustering(record, search) if search and record.problem.is_conjugate else None
    room = None if missed and "is too small" in missed else _crowding(record)
    misfits = unresolved_ties(record), repeated_rows(record), missed_covariate(record)
    for message in (missed, _divergences(record), disagreement, room, *misfits):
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


def _crowding(record: Record) -> str | None:
    kind, m = record.kind, record.problem.data.size
    # A few draws are enough to see this, and all of them would be slow for large data.
    few = record.method == "svi" and m > 2000
    sizes = record.sizes_under(record.posterior.subset(4)) if few else record.cluster_sizes
    can_learn = isinstance(record.family, ConjugateFamily)
    if m >= 20 and (sizes == 1).sum(-1).mean() > m / 2:
        return (
            f"Most of the {m} rows are alone in their clusters, and a larger n would not help. "
            "Unless you chose alpha and sigma to give so many clusters, the components are too "
            "narrow to hold several rows: widen their prior"
            + ", or leave its arguments out to learn it" * can_learn
            + "."
        )
    clusters = (sizes > 0).sum(-1)
    if isinstance(kind, Infinite):
        return None
    occupied = (sizes[..., : kind.held] > 0).sum(-1).mean()
    if occupied < (MOST_OCCUPIED if kind.has_remainder else _PLAINLY_SATURATED) * kind.held:
        return None
    effect = ", so some rows that belong together count as separate clusters" * kind.has_remainder
    return (
        f"{kind.argument} is too small: the data occupy {occupied:.1f} of the atoms on average"
        f"{effect}. {kind.remedy(math.ceil(np.quantile(clusters, 0.95)))}"
        f"{', and see truncation_report()' * record.can_be_reweighted}."
    )
