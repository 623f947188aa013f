"""A finished run, and all that follows from its draws. `MixtureFit` is the user's view of it."""

import copy
import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy.special import logsumexp

from numpyro_crm.mixture.data.reading import Dataset
from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.data.sites import to_data_units
from numpyro_crm.mixture.preparation import Prepared
from numpyro_crm.mixture.results.clustering import Clustering, find_clustering
from numpyro_crm.mixture.results.column_law import law_of_own_column
from numpyro_crm.mixture.results.imputation import best_guesses, draw_missing, draws_for_a_guess
from numpyro_crm.mixture.results.merging import Overlaps
from numpyro_crm.mixture.results.posterior import Posterior, stacked
from numpyro_crm.mixture.results.replicates import replicates
from numpyro_crm.mixture.results.reweighting import log_weights_to_infinite
from numpyro_crm.mixture.results.scan import DRAWN_LABEL, LOG_DENSITY
from numpyro_crm.mixture.runs import Result, Strategy
from numpyro_crm.mixture.weights.groups import GROUP_CONCENTRATION, GROUP_WEIGHTS, draw_dirichlet
from numpyro_crm.mixture.weights.kinds import Finite, Infinite
from numpyro_crm.mixture.weights.prior import RESIDUAL, STANDARD_WEIGHTS
from numpyro_crm.mixture.weights.standard_weights import standard_weights

T = TypeVar("T")
# In multiples of the largest value of a logged column.
_CEILING = 10.0
MOST_BEYOND = 0.2
"""The most of a capped mean that may come from beyond all the data, in a typical draw."""
_MANY_ROWS = 1000
# Points times draws. The least draws leave an error of a tenth of a posterior standard deviation.
_VALUES_OF_A_MEAN, _LEAST_DRAWS = 2_000_000, 100


class Record:
    """Rows go in in standard units, and results come out in the data's. Costly ones are kept."""

    def __init__(
        self,
        prepared: Prepared,
        strategy: Strategy,
        result: Result,
        seed: int,
        progress_bar: bool = False,
    ) -> None:
        (self.problem, self.components, self.data), self.site_maps = prepared, prepared.site_maps
        # The user may go on to change theirs.
        self.data.source = self.data.source.copied()
        self.schema, self.units, self.rows = (
            self.data.schema,
            self.data.schema.units,
            self.data.standard,
        )
        self.prior, self.family = self.problem.prior, self.problem.family
        self.strategy, self.result, self.seed = strategy, result, seed
        self.method, self.kind = strategy.method, self.prior.kind
        self.progress_bar = progress_bar
        self.shape = result.draws["weights"].shape[:2]
        self._cluster_sizes = result.cluster_sizes
        self._derived: dict[Any, Any] = {}
        self._clusterings: dict[str, Clustering] = {}
        self.unmerged: Record | None = None
        self.merged_count: int | None = None

    def derived(self, compute: Callable[..., T], *arguments: Hashable) -> T:
        """Its result for this record, which is kept."""
        if (key := (compute, *arguments)) not in self._derived:
            self._derived[key] = compute(self, *arguments)
        return self._derived[key]

    def name_of(self, column: int) -> str:
        header = self.schema.x
        if header.names:
            return header.names[column]
        return f"column {header[column].label}" if header[1:] else "x"

    def by_chain(self, flat: np.ndarray) -> np.ndarray:
        return flat.reshape(*self.shape, *flat.shape[1:])

    @property
    def measurements(self) -> list[int]:
        """The places of the columns that the first part of the components has."""
        return list(getattr(self.components, "places", [range(len(self.schema.x))])[0])

    @property
    def hyperparameters(self) -> dict[str, np.ndarray]:
        draws = self.result.draws
        return {name: draws[name].astype(np.float64) for name in sorted(self.prior.learned)}

    @property
    def base(self) -> dict[str, np.ndarray]:
        """The draws of a learned base measure."""
        draws = {
            name: self.result.draws[name].astype(np.float64) for name in self.family.base_shapes
        }
        return to_data_units(draws, self.site_maps)

    def samples(self) -> dict[str, np.ndarray]:
        """New arrays, which the user may write to."""
        draws = self.result.draws
        if not self.kind.has_remainder and STANDARD_WEIGHTS not in draws:
            draws[STANDARD_WEIGHTS] = standard_weights(self.prior, draws)
        draws = {name: np.asarray(x, np.float64) for name, x in draws.items()}
        converted = to_data_units(draws, self.site_maps)
        return {name: x.copy() if x is draws[name] else x for name, x in converted.items()}

    @cached_property
    def posterior(self) -> Posterior:
        flat = {name: x.reshape(-1, *x.shape[2:]) for name, x in self.result.draws.items()}
        weights = flat["weights"]
        if RESIDUAL in flat:
            weights = np.column_stack([weights, flat[RESIDUAL]])
        base = {name: flat[name] for name in self.family.base_shapes}
        others = (*self.prior.weight_sites, *self.prior.learned, *base)
        atoms = {name: x for name, x in flat.items() if name not in others}
        numbers, of_groups = (
            np.arange(len(weights)),
            flat[GROUP_WEIGHTS] if self.prior.groups else None,
        )
        return Posterior(self.family, weights, atoms, base, self.seed, numbers, of_groups)

    def of_new_group(self, seed: int | None = None) -> "Record":
        """Each draw's weights give way to those of a group that is drawn from it."""
        concentration = np.reshape(
            (self.result.draws | self.prior.fixed)[GROUP_CONCENTRATION], (-1, 1)
        )
        rng = np.random.default_rng([self.seed if seed is None else seed, 9])
        weights = draw_dirichlet(rng, concentration * self.posterior.weights.astype(float))
        other = copy.copy(self)
        other.posterior = replace(self.posterior, weights=weights)
        return other

    @property
    def has_cluster_sizes(self) -> bool:
        """Whether they are known without a pass over the data."""
        return self._cluster_sizes is not None

    @property
    def cluster_sizes(self) -> np.ndarray:
        if self._cluster_sizes is None:
            self._cluster_sizes = self.by_chain(self.sizes_under(self.posterior))
        return self._cluster_sizes

    @property
    def num_clusters(self) -> np.ndarray:
        return (self.cluster_sizes > 0).sum(-1)

    def sizes_under(self, posterior: Posterior) -> np.ndarray:
        """The cluster sizes over all the rows, other processes' too, for some of the draws."""
        counts = []
        is_fitted = self.rows.has_value | (self.problem.data.size >= self.rows.size)
        for labels in posterior.chunks(DRAWN_LABEL, self.rows):
            labels = labels[:, is_fitted]
            counts += [np.bincount(row, minlength=posterior.components) for row in labels]
        sizes, held = self.problem.total(np.array(counts, np.int32)), posterior.instantiated
        # Each row on the remainder is a cluster of one.
        alone = sizes[:, held:].sum(1, keepdims=True)
        return np.hstack([sizes[:, :held], np.arange(alone.max()) < alone], dtype=np.int32)

    def _log_densities(self, posterior: Posterior, rows: Rows) -> Iterator[np.ndarray]:
        """In standard units, some draws at a time."""
        if rows.bounds is None or self.problem.is_conjugate:
            # A value at or below 0 in a logged column.
            is_outside = np.isinf(rows.matrix).any(1)
            for chunk in posterior.chunks(LOG_DENSITY, rows):
                chunk[:, is_outside] = -np.inf
                yield chunk
            return
        (column,) = np.flatnonzero(~np.isnan(rows.matrix).all(0)).tolist()
        ends = [end[:, column] for end in rows.ends]
        for part in posterior.parts(rows.size):
            yield law_of_own_column(part, rows, column).log_probability(np.arange(rows.size), *ends)

    def log_densities(self, rows: Rows, draws: np.ndarray | None = None) -> np.ndarray:
        """(chain, draw, row), for all the draws or for those whose indices are given by chain."""
        posterior = self.posterior if draws is None else self.posterior.take(draws.ravel())
        standard = stacked(self._log_densities(posterior, rows), posterior.size)
        standard += self.units.log_jacobian(rows)
        return standard.reshape(self.shape[0], posterior.size // self.shape[0], rows.size)

    def log_predictive(self, rows: Rows) -> np.ndarray:
        total = np.full(rows.size, -np.inf)
        posterior = self.posterior.subset(max(_VALUES_OF_A_MEAN // rows.size, _LEAST_DRAWS))
        for chunk in self._log_densities(posterior, rows):
            total = np.logaddexp(total, logsumexp(chunk, 0))
        return total - math.log(posterior.size) + self.units.log_jacobian(rows)

    def is_discrete(self, column: int) -> bool:
        header = self.schema.x
        return (
            column in {*header.categories, *self.components.count_columns(header)}
            or self.family.is_discrete
        )

    def replicates(
        self, posterior: Posterior, seed: int | None = None, rows: Rows | None = None
    ) -> np.ndarray:
        parts = replicates(self.seed if seed is None else seed, posterior, rows or self.rows)
        return stacked(map(self.units.from_standard, parts), posterior.size)

    def impute(self, data: Dataset, count: int | None, seed: int) -> np.ndarray:
        """(imputation, row, column): the data with `count` draws filled in, or one best guess."""
        filled = np.repeat(data.rows.matrix[None], count or 1, 0)
        lacking = ~data.rows.is_exact.reshape(data.rows.size, -1)
        if len(some := np.flatnonzero(lacking.any(1))):
            rows = data.standard.take(some)
            draws = count or draws_for_a_guess(self.posterior, rows)
            parts = map(self.units.from_standard, draw_missing(seed, self.posterior, rows, draws))
            if count is None:
                most = np.fmax(self.ceilings, _CEILING * filled[0, some])
                found = best_guesses((np.minimum(x, most) for x in parts), len(some), self.schema.x)
            else:
                found = np.concatenate(list(parts))
            filled[:, some] = np.where(lacking[some], found, filled[:, some])
        return filled

    @cached_property
    def ceilings(self) -> np.ndarray:
        """For each column, where a mean is restricted. The exp of Student's law has no mean."""
        largest = np.nanmax(self.data.rows.matrix, 0)
        return np.where(
            False if self.units.is_log is None else self.units.is_log, _CEILING * largest, np.inf
        )

    def clustering(self, loss: str = "vi") -> Clustering:
        if loss not in self._clusterings:
            if self.unmerged is None:
                self._clusterings[loss] = find_clustering(self.posterior, self.rows, loss)
            else:
                overlaps = Overlaps(self.posterior, self.rows, self.unmerged.clustering(loss))
                self._clusterings[loss] = overlaps.merged(self.merged_count)
        return self._clusterings[loss]

    def partition(self, loss: str = "vi") -> np.ndarray:
        return self.clustering(loss).labels

    def merged(self, count: int | None) -> "Record":
        other = copy.copy(self)
        other.unmerged, other.merged_count = self.unmerged or self, count
        other._clusterings, other._derived = {}, {}
        return other

    @property
    def can_be_reweighted(self) -> bool:
        """With groups the weights would need the tables, which no draw keeps."""
        return not self.prior.groups or self.kind == Infinite()

    @cached_property
    def log_weights_to_infinite(self) -> np.ndarray:
        if self.kind == Infinite():
            return np.zeros(self.shape)
        values = {name: x.ravel() for name, x in self.hyperparameters.items()}
        sizes, weights = self.cluster_sizes.reshape(self.posterior.size, -1), self.posterior.weights
        log_total = logsumexp(self.result.draws["log_weights"].astype(float), -1).ravel()
        log_remainder = None
        if self.kind.has_remainder:
            with np.errstate(divide="ignore"):
                log_remainder = log_total + np.log(weights[:, -1] / weights[:, :-1].sum(1))
            log_total = np.logaddexp(log_total, log_remainder)
        # Given the weights, u is gamma at the rate of their sum.
        rng = np.random.default_rng([self.seed, 2])
        log_u = np.log(rng.gamma(self.problem.data.size, size=len(sizes))) - log_total
        finite = self.prior.with_kind(Finite(self.kind.held))
        return self.by_chain(log_weights_to_infinite(finite, values, log_u, sizes, log_remainder))

    @property
    def first_measurement(self) -> int:
        return (*self.schema.x.measurements, 0)[0]

    @cached_property
    def probe_rows(self) -> np.ndarray:
        """Up to nine rows, evenly spaced over the first column of measurements.

        The extremes of many rows lie where only clusters of a row or two matter, so there the
        spacing is by rank.
        """
        fitted = self.data.rows if self.units.is_log is None else self.rows
        first = fitted.matrix[:, self.first_measurement]
        points = np.linspace(np.nanmin(first), np.nanmax(first), 9)
        if len(first) > _MANY_ROWS:
            points = np.nanquantile(first, (np.arange(9) + 0.5) / 9)
        rows = np.unique([np.nanargmin(np.abs(first - point)) for point in points])
        return rows[np.argsort(first[rows])]

    def invariants(self) -> dict[str, np.ndarray]:
        """The draws that label switching cannot touch. The density is taken at `probe_rows`."""
        density = np.exp(self.log_densities(self.points(self.probe_rows)._replace(groups=None)))
        counted = {"num_clusters": self.num_clusters, "density": density}
        return self.hyperparameters | self.base | counted

    def points(self, rows: np.ndarray) -> Rows:
        """These rows, with a censored one taken as exact."""
        return self.rows._replace(bounds=None).take(rows)
