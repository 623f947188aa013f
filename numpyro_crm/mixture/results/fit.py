"""The result of fitting a mixture, and its summaries."""

import textwrap
from typing import Any, Generic, Self, TypeVar

import numpy as np
from jax import Array

from numpyro_crm._runtime.checks import check_memory, one_of, whole_number
from numpyro_crm.diagnostics.truncation_report import TruncationReport, report_from_weights
from numpyro_crm.mixture.data.reading import Dataset, read_dataset
from numpyro_crm.mixture.data.schema import Level
from numpyro_crm.mixture.preparation import Specification
from numpyro_crm.mixture.results import storage
from numpyro_crm.mixture.results.health import slow_mixing
from numpyro_crm.mixture.results.partition import LOSSES, coclustering, membership
from numpyro_crm.mixture.results.pictures import plot_fit
from numpyro_crm.mixture.results.record import Record
from numpyro_crm.mixture.results.scan import LOG_DENSITY
from numpyro_crm.mixture.weights.pitman_yor import SCORE
from numpyro_crm.numerics.uniforms import seed_from

# Known by its identity, so that the same places mean themselves when the user gives them.
_FIRST_TWO = (0, 1)

Model = TypeVar("Model", bound=Specification)


class MixtureFit(Generic[Model]):
    """Posterior draws of an `NGGPMixture`. Make one with its `fit`, or with `from_arviz`.

    Summaries are NumPy arrays in the data's units. No summary depends on how the components are
    numbered. Those that need a pass over the data for each draw are computed when they are first
    asked for.

    Attributes:
        model: The mixture that was fitted.
        method: `"gibbs"`, `"nuts"` or `"svi"`.
        stats: The sampler's statistics, each with the axes (chain, draw). Under SVI, `start` says
            which of the starts a draw came from.
        losses: The negative ELBO at each step of SVI, in standard units; otherwise `None`.
    """

    def __init__(self, model: Model, record: Record) -> None:
        self.model, self.method, self._record = model, record.method, record
        self.stats, self.losses = record.result.stats, record.result.losses

    @property
    def samples(self) -> dict[str, np.ndarray]:
        """Each site's draws, with the axes (chain, draw, ...)."""
        return self._record.samples

    @property
    def cluster_sizes(self) -> np.ndarray:
        """(chain, draw, component): the observations on each atom, under drawn labels.

        With `atoms`, each observation on the remainder adds a cluster of one after them.
        """
        return self._record.cluster_sizes

    @property
    def num_clusters(self) -> np.ndarray:
        """(chain, draw): the number of occupied components."""
        return self._record.num_clusters

    @property
    def atoms(self) -> int | None:
        """How many atoms NUTS or SVI held beside the remainder, with `n=None`; otherwise `None`."""
        return self._record.atoms

    @property
    def data(self) -> Any:
        """The observations, checked and in float64: an array, or `Censored`.

        A missing value is NaN, and a level is its index in `levels`, here and in `simulate`.
        """
        return self._record.data.rows.bounds or self._record.data.rows.x

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The names of the data's columns, if they had any."""
        return self._record.schema.x.names

    @property
    def levels(self) -> dict[str | int, tuple[Level, ...]]:
        """Each category's levels, by its name or else its place, in the order of its `probs_`."""
        return {label: levels for label, levels, _ in self._record.schema.x if levels}

    @property
    def rounding(self) -> np.ndarray:
        """The step to which each column was taken to be rounded; 0 for none."""
        return np.array(self._record.schema.rounding)

    def _read(self, points: Any, covariates: Any) -> Dataset:
        allow_missing = self.model.missing == "marginalize"
        data = read_dataset(points, covariates, self._record.data, allow_missing=allow_missing)
        self._record.components.check(data)
        return data

    def density(self, points: Any, covariates: Any = None) -> np.ndarray:
        """(chain, draw, point): the density under each draw of the random measure."""
        rows = self._read(points, covariates).standard
        size = self._record.posterior.size * rows.size
        check_memory("The densities", size, "Use log_predictive, or fewer points.")
        return np.exp(self._record.log_densities(rows))

    def log_predictive(self, points: Any, covariates: Any = None) -> np.ndarray:
        """(point,): the log of the posterior mean density."""
        return self._record.log_predictive(self._read(points, covariates).standard)

    def simulate(self, count: int | None = None, *, key: Array | None = None) -> np.ndarray:
        """(replicate, observation, ...): a new data set from each draw, or from at most `count`.

        Args:
            count: The most replicates to make.
            key: A JAX random key. Without one, every call gives the replicates of `to_arviz`.
        """
        posterior = self._record.posterior
        if count is not None:
            posterior = posterior.subset(whole_number("count", count))
        size = posterior.size * self._record.rows.x.size
        check_memory("The replicates", size, "Give a smaller count.")
        return self._record.replicates(posterior, None if key is None else seed_from(key))

    def impute(
        self,
        points: Any = None,
        covariates: Any = None,
        *,
        draws: int | None = None,
        key: Array | None = None,
    ) -> Any:
        """The data in the form given, with each missing value's posterior mean or likeliest level.

        Args:
            points: New rows to fill, in place of the data.
            covariates: Theirs, for `RegressionComponents`.
            draws: For multiple imputation: return a list of this many copies, each with the
                missing values drawn from the posterior.
            key: A JAX random key. Without one, every call gives the same values.
        """
        record = self._record
        data = record.data if points is None else self._read(points, covariates)
        if draws is not None:
            size = whole_number("draws", draws) * data.rows.x.size
            check_memory("The imputations", size, "Ask for fewer draws.")
        filled = record.impute(data, draws, record.seed if key is None else seed_from(key))
        copies = [
            data.source.filled(data.schema.x, np.isnan(data.rows.matrix), values)
            for values in filled
        ]
        return copies[0] if draws is None else copies

    def partition(self, loss: str = "vi") -> np.ndarray:
        """(observation,): the clustering of least posterior expected loss, largest cluster first.

        Args:
            loss: `"vi"`, the variation of information, or `"binder"`, which makes more small
                clusters.
        """
        return self._record.partition(one_of("loss", loss, *LOSSES)).copy()

    def predict_proba(self, points: Any, covariates: Any = None, *, loss: str = "vi") -> np.ndarray:
        """(point, cluster): the probability of joining each cluster of `partition(loss)`.

        What a row lacks of 1 is the probability that its point starts a new cluster.
        """
        data = self._read(points, covariates)
        rows, posterior = data.standard, self._record.posterior
        size = rows.size * posterior.components
        check_memory("The probabilities", size, "Pass the points in parts.")
        impossible = ~np.isfinite(posterior.subset(8).stack(LOG_DENSITY, rows).max(0))
        problem = "a value of density 0 or infinity under every component, so with no cluster,"
        data.refuse(impossible, problem, "points")
        return membership(posterior, self._record.rows, self.partition(loss), rows)

    def predict(self, points: Any, covariates: Any = None, *, loss: str = "vi") -> np.ndarray:
        """(point,): the cluster of `partition(loss)` that each point is likeliest to join."""
        return self.predict_proba(points, covariates, loss=loss).argmax(1)

    def coclustering(self) -> np.ndarray:
        """(observation, observation): the posterior probability of sharing a cluster."""
        rows = self._record.rows
        check_memory("The co-clustering matrix", rows.size**2, "Use partition, which needs none.")
        return coclustering(self._record.posterior, rows)

    def truncation_report(self) -> TruncationReport:
        """Whether n, or `atoms`, was large enough, by reweighting the draws to the infinite model.

        Where the weights cannot be trusted, it samples that model if Gibbs sampling can. That takes
        about as long as a fit with `n=None`.
        """
        record = self._record
        can_sample = record.problem.can_be_infinite
        return report_from_weights(
            record.log_weights_to_infinite,
            self.num_clusters,
            self.model.prior.n or self.atoms,
            occupied=self.atoms
            and float((self.cluster_sizes[..., : self.atoms] > 0).sum(-1).mean()),
            exact=self.method != "svi",
            distinct=len(np.unique(record.result.draws["log_weights"].sum(-1))),
            sample_infinite=(lambda: record.infinite_num_clusters) if can_sample else None,
        )

    def plot(self, axes: Any = None, *, columns: tuple[int | str, int | str] = _FIRST_TWO) -> Any:
        """Draw the data with the fit, and the posterior of the number of clusters.

        Args:
            axes: Two Matplotlib axes; by default a new figure's.
            columns: The places or names of two columns to show; by default the first two,
                measurements before categories. A table of categories alone shows each cluster's
                levels. For a regression the first picks the covariate.

        Returns:
            The two axes.
        """
        return plot_fit(self._record, axes, None if columns is _FIRST_TWO else columns)

    def to_arviz(self, *, pointwise: bool = True) -> Any:
        """The fit as `InferenceData` on ArviZ 0.x, or as a `DataTree` on 1.x.

        Args:
            pointwise: Whether to include `log_likelihood` and `posterior_predictive`, which have a
                value for each draw and observation. `from_arviz` needs neither.
        """
        return storage.export(self._record, pointwise)

    @classmethod
    def from_arviz(cls, model: Model, data: Any) -> Self:
        """Restore a fit from the result of `to_arviz`, or from the path of its netCDF file.

        Raises:
            ValueError: If `model` is not the model that was fitted.
        """
        if not hasattr(model, "prior") or not hasattr(model, "components"):
            raise ValueError(
                f"from_arviz takes the NGGPMixture and then the data, got {type(model).__name__} "
                "first."
            )
        return cls(model, storage.restore(model, data))

    def __repr__(self) -> str:
        record = self._record
        (chains, draws), rows = record.shape, record.hyperparameters
        rows.pop(SCORE, None)
        if record.has_cluster_sizes:
            rows["clusters"] = self.num_clusters
        lines = [
            f"MixtureFit: {record.components.name}, n={self.model.prior.n}, "
            f"{record.problem.data.size:,} observations",
            f"  {self.method}, {chains} chain(s) of {draws:,} draws",
        ]
        if self.atoms:
            lines.append(f"  {self.atoms} atoms held, and the remainder for all the smaller ones")
        if self.method == "svi":
            lines.append("  the intervals are approximate, and tend to be too narrow")
        width = max([8, *map(len, rows)])
        for name, x in rows.items():
            low, high = np.quantile(x, [0.05, 0.95])
            lines.append(f"  {name:<{width}} {x.mean():.3g}  (90% in {low:.3g} to {high:.3g})")
        if self.rounding.any():
            names = self.columns or map(str, range(self.rounding.size))
            steps = zip(names, self.rounding.ravel(), strict=True)
            found = [f"{step:.3g} ({name})" for name, step in steps if step]
            found = [f"{self.rounding:.3g}"] if self.rounding.ndim == 0 else found
            lines.append(f"  taken as rounded to {_some(found, 'rounding')}")
        if self.levels:
            found = [f"{name} ({len(levels)})" for name, levels in self.levels.items()]
            lines.append(f"  categories, with their levels: {_some(found, 'levels')}")
        if (missing := np.isnan(record.rows.matrix)).any():
            found = [f"{missing.sum():,} missing value(s)", f"{missing.any(1).sum():,} row(s)"]
            lines.append(f"  {' in '.join(found)}, integrated out")
        if note := slow_mixing(record):
            lines += textwrap.wrap(note, 88, initial_indent="  ", subsequent_indent="  ")
        return "\n".join(lines)


def _some(items: list[str], attribute: str) -> str:
    more = f", and {len(items) - 6} more in .{attribute}" if len(items) > 6 else ""
    return ", ".join(items[:6]) + more
