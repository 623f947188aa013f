"""Whether the chains agree: on the density and the large clusters, and on all else."""

import numpy as np
from numpyro.diagnostics import effective_sample_size

from numpyro_crm.diagnostics.convergence import WORST_RHAT, rhat
from numpyro_crm.mixture.gibbs.sweep import MOST_ROWS_ALL_COLLAPSED
from numpyro_crm.mixture.results.record import Record
from numpyro_crm.mixture.results.scan import RESPONSIBILITIES

_GOOD_RHAT, _STUCK_RHAT = 1.03, 1.5
_ENOUGH_DRAWS = 200
_DENSITY, _SHARES = "density", "the large clusters' shares"
# Noise of these sizes makes the checks deaf to differences that nobody would mind.
_NEGLIGIBLE_LOG_DENSITY, _NEGLIGIBLE_SHARE = 0.01, 0.17


class Mixing:
    def __init__(self, record: Record) -> None:
        has_chains = record.method != "svi" and record.shape[1] >= 4
        self.draws = _watched(record) if has_chains else {}
        self.rhats = {name: rhat(x).max() for name, x in self.draws.items()}
        self.high = {name: x for name, x in self.rhats.items() if x > WORST_RHAT}

    def is_enough(self, is_cheap: bool) -> bool:
        """Whether a run may end. One that `is_cheap` waits for K and the hyperparameters too."""
        names = self.rhats if is_cheap else (_DENSITY, _SHARES)
        counted = (_DENSITY, "num_clusters")[: 1 + is_cheap]
        with np.errstate(invalid="ignore"):
            sizes = effective_sample_size(np.dstack([self.draws[name] for name in counted]))
        is_short = ((sizes > 0) & (sizes < _ENOUGH_DRAWS)).any()
        return max(self.rhats[name] for name in names) <= _GOOD_RHAT and not is_short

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
            "large clusters. To quote more than those two, raise num_samples and num_warmup."
        )

    def poor(self) -> str | None:
        """A message, if the density or the large clusters are in doubt."""
        if self.high.keys().isdisjoint((_DENSITY, _SHARES)):
            return None
        found = f"The chains disagree: R-hat exceeds {WORST_RHAT} for {self._listed}."
        worst = self.draws[max(self.high, key=self.high.__getitem__)]
        alone = np.median([rhat(chain[None]).max() for chain in worst])
        if max(self.high.values()) > _STUCK_RHAT and alone < 1.1:
            return (
                f"{found} Each is steady, so they have settled on different clusterings, and their "
                "mean weighs those by chance. A longer run seldom helps: compare the chains one by "
                "one, or fit fewer columns."
            )
        return f"{found} They move slowly: raise thinning or num_samples, and num_warmup with it."


def _watched(record: Record) -> dict[str, np.ndarray]:
    has_few_rows = record.problem.data.size <= MOST_ROWS_ALL_COLLAPSED
    # The extremes of many rows lie where only clusters of a row or two matter.
    order = np.argsort(record.rows.matrix[:, record.first_measurement])
    typical = order[((np.arange(9) + 0.5) / 9 * len(order)).astype(int)]
    rows, posterior = (
        record.points(record.probe_rows if has_few_rows else typical),
        record.posterior,
    )
    held = posterior.instantiated
    responsibilities = posterior.stack(RESPONSIBILITIES, rows)[..., :held]
    # The mean weight of the atom that each row lies on.
    shares = record.by_chain((responsibilities @ posterior.weights[:, :held, None])[..., 0])
    rng, densities = np.random.default_rng(0), np.maximum(record.log_densities(rows), -1e30)
    # Of the many entries of a scale, one would pass the limit by chance.
    base = {name: _mean_log_variance(x) if x.ndim > 2 else x for name, x in record.base.items()}
    return (
        record.hyperparameters
        | base
        | {
            "num_clusters": record.num_clusters,
            _DENSITY: rng.normal(densities, _NEGLIGIBLE_LOG_DENSITY),
            _SHARES: rng.normal(shares, _NEGLIGIBLE_SHARE),
        }
    )


def _mean_log_variance(scale: np.ndarray) -> np.ndarray:
    return np.log(scale if scale.ndim == 3 else np.diagonal(scale, axis1=2, axis2=3)).mean(2)
