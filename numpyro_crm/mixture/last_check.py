"""Whether the draws are as good as the best clustering that the search knows."""

import numpy as np

from numpyro_crm.mixture.families.conjugate import as_conjugate
from numpyro_crm.mixture.results.record import Record
from numpyro_crm.mixture.results.scan import DRAWN_LABEL, LOG_DENSITY
from numpyro_crm.mixture.search.search import Candidate, Search
from numpyro_crm.mixture.weights.kinds import Infinite

# A chain is cleared by any one of so many of its draws.
_DRAWS = 3


def missed_clustering(record: Record, search: Search) -> str | None:
    """A message, if the best candidate clearly beats the draws of some chain."""
    best, (chains, length) = search.best, record.shape
    places = np.unique(np.linspace(0, length - 1, _DRAWS, dtype=int))[::-1]
    behind = []
    for chain in range(chains):
        found = []
        for place in places:
            found.append(_scored(record, search, chain * length + place))
            if not best.score.beats(found[-1].score):
                break
        else:
            behind.append(max(found, key=lambda x: x.score.evidence))
    return _message(record, search, behind) if behind else None


def _scored(record: Record, search: Search, index: int) -> Candidate:
    draw, rows = record.posterior.take([index]), search.rows
    (labels,) = draw.stack(DRAWN_LABEL, rows)
    # Each row on the remainder is alone.
    found = search.fitted(
        np.where(labels < draw.instantiated, labels, labels + np.arange(rows.size))
    )
    if record.problem.data.size <= 2 * rows.size:
        return found
    # All the rows may support more clusters than these few can estimate.
    carrier = as_conjugate(record.family).log_carrier(rows)
    predictive = max(found.score.predictive, (draw.stack(LOG_DENSITY, rows) - carrier).sum())
    return found._replace(score=found.score._replace(predictive=predictive))


def _message(record: Record, search: Search, behind: list[Candidate]) -> str:
    best, nearest = search.best, max(behind, key=lambda x: x.score.evidence)
    whose = "this fit's draws"
    if len(behind) < record.shape[0]:
        whose = f"the draws of {len(behind)} of the {record.shape[0]} chains"
    rows = f" on {search.rows.size:,} of the rows" * (search.rows.size < record.problem.data.size)
    found = (
        f"A clustering with {best.clusters} cluster(s) is far more probable under this model than "
        f"{whose}, which have about {nearest.clusters}: its log probability{rows} is "
        f"{best.score.evidence - nearest.score.evidence:,.0f} higher."
    )
    kind = record.kind
    if not isinstance(kind, Infinite) and best.clusters > kind.held:
        return f"{kind.argument} is too small. {found} {kind.remedy(best.clusters)}."
    remedy = "with another key and a larger num_warmup"
    remedy = remedy if record.method == "gibbs" else 'with method="gibbs"'
    return f"The fit has missed the best clustering. {found} Do not trust it: fit again {remedy}."
