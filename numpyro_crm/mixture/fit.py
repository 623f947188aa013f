"""The result of fitting a mixture, and its summaries."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
from scipy.special import logsumexp

from numpyro_crm.diagnostics.truncation_report import TruncationReport, report_from_weights
from numpyro_crm.mixture import partition as partitions
from numpyro_crm.mixture import posterior as passes
from numpyro_crm.mixture import storage
from numpyro_crm.mixture.data import Observations, read_dataset
from numpyro_crm.mixture.methods.run import Result
from numpyro_crm.mixture.pictures import plot_fit
from numpyro_crm.mixture.prior import STANDARD_WEIGHTS, WEIGHT_SITES, Values, WeightPrior
from numpyro_crm.mixture.problem import Prepared
from numpyro_crm.mixture.reweighting import log_weights_to_infinite
from numpyro_crm.mixture.units import to_data_units
from numpyro_crm.numerics.checks import check_memory, one_of, whole_number
from numpyro_crm.numerics.staging import staged

if TYPE_CHECKING:
    from numpyro_crm.mixture.model import NGGPMixture


class MixtureFit:
    """Posterior draws of an `NGGPMixture`. Make one with its `fit`, or with `from_arviz`.

    Results are NumPy arrays in the data's units. Every summary uses all the draws, and none depends
    on how the components are numbered. Those that need a pass over the data for each draw are
    computed when they are first asked for.

    Attributes:
        model: The mixture that was fitted.
        method: `"gibbs"`, `"nuts"` or `"svi"`.
        stats: The sampler's statistics, each with the axes (chain, draw).
        losses: The negative ELBO at each step of SVI, in standard units; otherwise `None`.
    """

    def __init__(
        self, model: "NGGPMixture", prepared: Prepared, method: str, result: Result, seed: int
    ) -> None:
        self.model, self.method, self.stats, self.losses = (
            model,
            method,
            result.stats,
            result.losses,
        )
        self._prepared, self._result, self._seed = prepared, result, seed
        self._family, self._units = prepared.problem.family, prepared.units
        self._shape = result.draws["weights"].shape[:2]
        self._data = prepared.units.standardize(prepared.dataset.observations)
        self._partitions: dict[str, np.ndarray] = {}

    @cached_property
    def _posterior(self) -> passes.Posterior:
        flat = {name: x.reshape(-1, *x.shape[2:]) for name, x in self._result.draws.items()}
        weights = flat["weights"]
        if "residual_weight" in flat:
            weights = np.column_stack([weights, flat["residual_weight"]])
        others = (*WEIGHT_SITES, *self.model.prior.learned)
        atoms = {name: x for name, x in flat.items() if name not in others}
        seeds = np.column_stack(np.broadcast_arrays(self._seed, np.arange(len(weights)))).astype(
            np.uint32
        )
        return passes.Posterior(self._family, passes.Measure(weights, atoms, seeds))

    def _by_chain(self, flat: np.ndarray) -> np.ndarray:
        return flat.reshape(*self._shape, *flat.shape[1:])

    @cached_property
    def samples(self) -> dict[str, np.ndarray]:
        """Each site's draws, with the axes (chain, draw, ...)."""
        draws = {name: np.asarray(x, np.float64) for name, x in self._result.draws.items()}
        if self.model.n is not None and STANDARD_WEIGHTS not in draws:
            needed = {name: draws[name] for name in ("log_weights", *self.model.prior.learned)}
            draws[STANDARD_WEIGHTS] = np.asarray(
                _standard_weights(self.model.prior, needed), np.float64
            )
        return to_data_units(draws, self._family.site_maps(self._units))

    @cached_property
    def cluster_sizes(self) -> np.ndarray:
        """(chain, draw, component): the observations on each atom, under drawn labels."""
        if self._result.cluster_sizes is not None:
            return self._result.cluster_sizes
        return self._by_chain(self._sizes(self._posterior))

    def _sizes(self, posterior: passes.Posterior) -> np.ndarray:
        problem = self._prepared.problem
        return posterior.stack(passes.cluster_sizes, problem.data, problem.sharded)

    @property
    def num_clusters(self) -> np.ndarray:
        """(chain, draw): the number of occupied components."""
        return (self.cluster_sizes > 0).sum(-1)

    @property
    def data(self) -> Any:
        """The observations, checked and in float64: an array, or `Censored`."""
        observations = self._prepared.dataset.observations
        return observations.x if observations.bounds is None else observations.bounds

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The names of the data's columns, if they had any."""
        return self._prepared.dataset.names

    def _read(self, points: Any, covariates: Any) -> Observations:
        dataset = read_dataset(points, covariates, like=self._prepared.dataset)
        self._family.check(dataset)
        return self._units.standardize(dataset.observations)

    def _log_densities(self, rows: Observations) -> np.ndarray:
        standard = self._posterior.stack(passes.log_densities, rows)
        return self._by_chain(standard.astype(np.float64) + self._units.log_jacobian(rows))

    def density(self, points: Any, covariates: Any = None) -> np.ndarray:
        """(chain, draw, point): the density under each draw of the random measure."""
        rows = self._read(points, covariates)
        check_memory(
            "The densities",
            math.prod(self._shape) * rows.size,
            "Use log_predictive, or fewer points.",
        )
        return np.exp(self._log_densities(rows))

    def log_predictive(self, points: Any, covariates: Any = None) -> np.ndarray:
        """(point,): the log of the posterior mean density."""
        rows = self._read(points, covariates)
        total = np.full(rows.size, -np.inf)
        for chunk in self._posterior.chunks(passes.log_densities, rows):
            total = np.logaddexp(total, logsumexp(chunk.astype(np.float64), 0))
        return total - math.log(self._posterior.size) + self._units.log_jacobian(rows)

    def simulate(self, count: int | None = None) -> np.ndarray:
        """(replicate, observation, ...): a new data set from each draw, or from at most `count`."""
        posterior = (
            self._posterior
            if count is None
            else self._posterior.subset(whole_number("count", count))
        )
        check_memory("The replicates", posterior.size * self._data.x.size, "Give a smaller count.")
        x = posterior.stack(passes.replicates, self._data)
        return (
            x.astype(np.float64) * self._units.scale + self._units.shift
            if self._family.rescales
            else x
        )

    def partition(self, loss: str = "vi") -> np.ndarray:
        """(observation,): the clustering of least posterior expected loss, largest cluster first.

        Args:
            loss: `"vi"`, the variation of information, or `"binder"`, which makes more small
                clusters.
        """
        if one_of("loss", loss, *partitions.LOSSES) not in self._partitions:
            self._partitions[loss] = partitions.best_partition(self._posterior, self._data, loss)
        return self._partitions[loss].copy()

    def predict_proba(self, points: Any, covariates: Any = None, *, loss: str = "vi") -> np.ndarray:
        """(point, cluster): the chance of joining each cluster of `partition(loss)`.

        What a row lacks of 1 is the chance that its point starts a new cluster.
        """
        rows = self._read(points, covariates)
        check_memory(
            "The probabilities", rows.size * self._posterior.components, "Pass the points in parts."
        )
        return partitions.membership(self._posterior, self._data, self.partition(loss), rows)

    def predict(self, points: Any, covariates: Any = None, *, loss: str = "vi") -> np.ndarray:
        """(point,): the cluster of `partition(loss)` that each point is likeliest to join."""
        return self.predict_proba(points, covariates, loss=loss).argmax(1)

    def coclustering(self) -> np.ndarray:
        """(observation, observation): the posterior probability of sharing a cluster."""
        check_memory(
            "The co-clustering matrix", self._data.size**2, "Use partition, which needs none."
        )
        return partitions.coclustering(self._posterior, self._data)

    @cached_property
    def _log_weights_to_infinite(self) -> np.ndarray:
        if self.model.n is None:
            return np.zeros(self._shape)
        values = {name: self._result.draws[name].ravel() for name in self.model.prior.learned}
        sizes = self.cluster_sizes.reshape(self._posterior.size, -1)
        return self._by_chain(log_weights_to_infinite(self.model.prior, values, sizes))

    def truncation_report(self) -> TruncationReport:
        """Whether n was large enough, by reweighting the draws to the infinite model."""
        return report_from_weights(
            self._log_weights_to_infinite,
            self.num_clusters,
            self.model.n,
            exact=self.method != "svi",
        )

    def plot(self, axes: Any = None, *, columns: tuple[int, int] = (0, 1)) -> Any:
        """Draw the data with the fit, and the posterior of the number of clusters.

        Args:
            axes: Two Matplotlib axes; by default a new figure's.
            columns: Which two columns to show, for multivariate data. For a regression the first
                picks the covariate.

        Returns:
            The two axes.
        """
        return plot_fit(self, axes, columns)

    def to_arviz(self, *, pointwise: bool = True) -> Any:
        """The fit as `InferenceData` on ArviZ 0.x, or as a `DataTree` on 1.x.

        Args:
            pointwise: Whether to include `log_likelihood` and `posterior_predictive`, which have a
                value for each draw and observation. `from_arviz` needs neither.
        """
        return storage.export(self, pointwise)

    @classmethod
    def from_arviz(cls, model: "NGGPMixture", data: Any) -> Self:
        """Restore a fit from the result of `to_arviz`, or from the path of its netCDF file.

        Raises:
            ValueError: If `model` is not the model that was fitted.
        """
        return storage.restore(cls, model, data)

    def __repr__(self) -> str:
        chains, draws = self._shape
        rows = {name: self._result.draws[name] for name in self.model.prior.learned}
        if self._result.cluster_sizes is not None or "cluster_sizes" in vars(self):
            rows["clusters"] = self.num_clusters
        lines = [
            f"MixtureFit: {type(self._family).__name__}, n={self.model.n}, "
            f"{self._prepared.problem.data.size:,} observations",
            f"  {self.method}, {chains} chain(s) of {draws:,} draws",
        ]
        for name, x in rows.items():
            low, high = np.quantile(x, [0.05, 0.95])
            lines.append(f"  {name:<9}{x.mean():.3g}  (90% in {low:.3g} to {high:.3g})")
        return "\n".join(lines)


@staged
def _standard_weights(prior: WeightPrior, draws: Values) -> jax.Array:
    return jax.vmap(jax.vmap(prior.standard_weights))(draws)
