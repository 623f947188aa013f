"""Whether the chains agree: on the density and the large clusters, and on all else."""

from collections.abc import Iterator

import numpy as np

from numpyro_crm.diagnostics.convergence import WORST_RHAT, bulk_ess, rhat, split_chains
from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.problem import mixing_order
from numpyro_crm.mixture.results.cluster_table import shares_by_draw
from numpyro_crm.mixture.results.clustering import find_clustering
from numpyro_crm.mixture.results.partition import by_size
from numpyro_crm.mixture.results.record import Record
from numpyro_crm.mixture.results.scan import DRAWN_LABEL

# A run ends with some room under the limit that would bring a warning.
_GOOD_RHAT, _ENOUGH_DRAWS = 1.03, 200
# Chains that each have the second, and together the first, are in different modes.
_STUCK_RHAT, _STEADY_RHAT = 1.5, 1.1
_DENSITY, _SHARES = "density", "the large clusters' shares"
_TAILS = "the density in the tails and small clusters"
_TOLERANCES = {_DENSITY: 0.02, _SHARES: 0.02, _TAILS: 0.25}
"""Half chains whose means and standard deviations all lie this close agree well enough, whatever
their R-hat. For a density it is on the log scale."""
# So many rows and draws tell which components belong to each cluster of the last share or more.
_ROWS, _DRAWS, _LARGE_SHARE = 200, 64, 0.05
# For each chain. Each draw takes a pass over those rows.
_DRAWS_OF_SHARES, _DRAWS_OF_DENSITY = 400, 2000
_MANY_ROWS = 5000
"""Beyond this, nine evenly ranked rows miss whole clusters that are well known."""
# The density rests on too few rows to be judged beyond this rank, or in a smaller cluster.
_LEAST_ROWS, _SMALL_CLUSTERS = 25, 8


class Mixing:
    def __init__(self, record: Record) -> None:
        has_chains = record.method != "svi" and record.shape[1] >= 4
        self.draws = dict(_watched(record)) if has_chains else {}
        each = {name: rhat(x) for name, x in self.draws.items()}
        self.high = {
            name: x.max()
            for name, x in each.items()
            if _material_rhat(name, self.draws[name], x) > WORST_RHAT
        }

    @property
    def _listed(self) -> str:
        return ", ".join(
            f"{name} ({value:.2f})" if value < 100 else f"{name} (over 100)"
            for name, value in self.high.items()
        )

    def slow(self) -> str | None:
        """A message, if all that mixes poorly is K and what goes with it."""
        if not self.high or self.poor():
            return None
        return (
            f"The chains disagree on {self._listed}, by R-hat, but agree on the density and the "
            "large clusters. Before you report those listed, raise num_samples and num_warmup."
        )

    def poor(self) -> str | None:
        """A message, if the density or the large clusters are in doubt."""
        if self.high.keys().isdisjoint(_TOLERANCES):
            return None
        found = f"The chains disagree: R-hat exceeds {WORST_RHAT} for {self._listed}."
        worst = self.draws[max(self.high, key=self.high.__getitem__)]
        alone = np.median([rhat(chain[None]).max() for chain in worst])
        if max(self.high.values()) > _STUCK_RHAT and alone < _STEADY_RHAT:
            return (
                f"{found} Each chain is stable by itself, so they have settled on different "
                "clusterings, and the pooled draws need not give those their right probabilities. "
                "A longer run seldom helps: compare the chains one by one, or fit fewer columns."
            )
        return f"{found} They move slowly: raise thinning or num_samples, and num_warmup with it."


def is_enough(record: Record, is_cheap: bool) -> bool:
    """Whether a run may end. One that `is_cheap` waits for K and the hyperparameters too."""
    for name, draws in _watched(record):
        if not (is_cheap or name in _TOLERANCES):
            continue
        if _material_rhat(name, draws, rhat(draws)) > _GOOD_RHAT:
            return False
        if name in (_DENSITY, "num_clusters"):
            least = min(_ENOUGH_DRAWS, record.posterior.size / 3)
            if any(bulk_ess(x) < least for x in np.moveaxis(np.atleast_3d(draws), 2, 0)):
                return False
    return True


def _material_rhat(name: str, draws: np.ndarray, rhats: np.ndarray) -> float:
    """The worst among the entries whose half chains differ by more than their tolerance."""
    halves = split_chains(draws.reshape(*draws.shape[:2], -1))
    halves = np.log(np.maximum(halves, 1e-300)) if name in (_DENSITY, _TAILS) else halves
    gaps = np.ptp([halves.mean(1), halves.std(1)], axis=1).max(0)
    return rhats[gaps > _TOLERANCES.get(name, 0.0)].max(initial=1)


def _watched(record: Record) -> Iterator[tuple[str, np.ndarray]]:
    """The costly ones come last."""
    yield from record.hyperparameters.items()
    # Of the many entries of a scale, one would pass the limit by chance.
    yield from (_summarised(name, x) for name, x in record.base.items())
    yield "num_clusters", record.num_clusters
    yield _DENSITY, _densities(record, record.probe_rows)
    yield _SHARES, _shares(record)
    if record.rows.size > _MANY_ROWS:
        yield _TAILS, _densities(record, _rare_rows(record))


def _spaced(record: Record, count: int) -> np.ndarray:
    """(chain, draw): the indices of about so many draws of each chain."""
    step = max(record.shape[1] // count, 1)
    return record.by_chain(np.arange(record.posterior.size))[:, ::step]


def _densities(record: Record, rows: np.ndarray) -> np.ndarray:
    draws = _spaced(record, _DRAWS_OF_DENSITY)
    logs = np.maximum(record.log_densities(record.points(rows), draws), -1e30)
    # No R-hat depends on the unit, and in many columns the density itself would underflow.
    return np.exp(logs - logs.max((0, 1)))


def _rare_rows(record: Record) -> np.ndarray:
    """A row from each tail, and a typical one from each chain's smallest clusters."""
    first = record.rows.matrix[:, record.first_measurement]
    order = np.argsort(first)[: np.isfinite(first).sum()]
    found = list(order[[_LEAST_ROWS, -_LEAST_ROWS]]) if len(order) > _LEAST_ROWS else [0]
    for last in record.by_chain(np.arange(record.posterior.size))[:, -1]:
        draw = record.posterior.take([last])
        (labels,) = draw.stack(DRAWN_LABEL, record.rows)
        sizes = np.bincount(labels)[: draw.instantiated]
        is_small = (sizes >= _LEAST_ROWS) & (sizes < _LARGE_SHARE * len(labels))
        for cluster in [x for x in np.argsort(sizes) if is_small[x]][:_SMALL_CLUSTERS]:
            members = np.flatnonzero(labels == cluster)
            found.append(members[np.argsort(first[members])[len(members) // 2]])
    return np.unique(found)


def _summarised(name: str, draws: np.ndarray) -> tuple[str, np.ndarray]:
    if draws.ndim == 2:
        return name, draws
    diagonal = draws if draws.ndim == 3 else np.diagonal(draws, axis1=2, axis2=3)
    return f"{name}'s mean log", np.log(diagonal).mean(2)


def _shares(record: Record) -> np.ndarray:
    """As in `MixtureFit.clusters`. A partition of a few rows is quicker to find, but splits more
    readily than the fit's own. So that one is asked before the chains are blamed.
    """
    chosen = _some_of(record, np.arange(record.rows.size))
    rows = record.rows.take(chosen)
    labels, deciding = find_clustering(record.posterior.subset(_DRAWS), rows, "vi")
    shares = _large_shares(record, rows.take(deciding), labels[deciding])
    is_good = _material_rhat(_SHARES, shares, rhat(shares)) <= _GOOD_RHAT
    if is_good or record.rows.size <= _ROWS:
        return shares
    labels, deciding = record.clustering()
    chosen = _some_of(record, deciding)
    return _large_shares(record, record.rows.take(chosen), labels[chosen])


def _some_of(record: Record, rows: np.ndarray) -> np.ndarray:
    """Those with several intervals are costly, and are left out if they are few."""
    rows = rows[mixing_order(len(rows))]
    is_costly = record.rows.has_several_intervals[rows]
    return (rows[~is_costly] if is_costly.mean() < 0.25 else rows)[:_ROWS]


def _large_shares(record: Record, rows: Rows, labels: np.ndarray) -> np.ndarray:
    partition = by_size(labels)
    large = max((np.bincount(partition) >= _LARGE_SHARE * rows.size).sum(), 1)
    draws = _spaced(record, _DRAWS_OF_SHARES)
    shares = shares_by_draw(record.posterior.take(draws.ravel()), rows, partition)
    return shares[:, :large].reshape(*draws.shape, -1)
