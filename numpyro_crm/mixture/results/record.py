"""A finished run, and all that follows from its draws. `MixtureFit` is the user's view of it."""

import math
from functools import cached_property

import jax
import numpy as np
from scipy.special import logsumexp

from numpyro_crm.mixture.data.observations import Observations
from numpyro_crm.mixture.data.sites import to_data_units
from numpyro_crm.mixture.methods.run import Result
from numpyro_crm.mixture.prior import STANDARD_WEIGHTS, WEIGHT_SITES, Values, WeightPrior
from numpyro_crm.mixture.problem import Prepared
from numpyro_crm.mixture.results import posterior as passes
from numpyro_crm.mixture.results.partition import best_partition
from numpyro_crm.mixture.results.reweighting import log_weights_to_infinite
from numpyro_crm.numerics.staging import staged


class Record:
    """Rows go in in standard units, and results come out in the data's. Costly ones are kept."""

    def __init__(self, prepared: Prepared, method: str, result: Result, seed: int) -> None:
        self.problem, self.dataset, self.summary, self.units = prepared
        self.prior, self.family = self.problem.prior, self.problem.family
        self.method, self.result, self.seed = method, result, seed
        self.shape = result.draws["weights"].shape[:2]
        self.rows = self.units.standardize(self.dataset.observations)
        self._cluster_sizes = result.cluster_sizes
        self._partitions: dict[str, np.ndarray] = {}

    def by_chain(self, flat: np.ndarray) -> np.ndarray:
        return flat.reshape(*self.shape, *flat.shape[1:])

    @property
    def hyperparameters(self) -> dict[str, np.ndarray]:
        draws = self.result.draws
        return {name: draws[name].astype(np.float64) for name in sorted(self.prior.learned)}

    @cached_property
    def samples(self) -> dict[str, np.ndarray]:
        draws = dict(self.result.draws)
        if self.prior.n is not None and STANDARD_WEIGHTS not in draws:
            needed = self.hyperparameters | {"log_weights": draws["log_weights"]}
            draws[STANDARD_WEIGHTS] = np.asarray(_standard_weights(self.prior, needed))
        draws = {name: x.astype(np.float64) for name, x in draws.items()}
        return to_data_units(draws, self.family.site_maps(self.units))

    @cached_property
    def posterior(self) -> passes.Posterior:
        flat = {name: x.reshape(-1, *x.shape[2:]) for name, x in self.result.draws.items()}
        weights = flat["weights"]
        if "residual_weight" in flat:
            weights = np.column_stack([weights, flat["residual_weight"]])
        others = (*WEIGHT_SITES, *self.prior.learned)
        atoms = {name: x for name, x in flat.items() if name not in others}
        seeds = np.array([(self.seed, index) for index in range(len(weights))], np.uint32)
        return passes.Posterior(self.family, passes.Measure(weights, atoms, seeds))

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

    def sizes_under(self, posterior: passes.Posterior) -> np.ndarray:
        """The cluster sizes over all the rows, other processes' too, for some of the draws."""
        count = passes.sharded_cluster_sizes if self.problem.sharded else passes.cluster_sizes
        return posterior.stack(count, self.problem.data)

    def log_densities(self, rows: Observations) -> np.ndarray:
        standard = self.posterior.stack(passes.log_densities, rows)
        return self.by_chain(standard.astype(np.float64) + self.units.log_jacobian(rows))

    def log_predictive(self, rows: Observations) -> np.ndarray:
        total = np.full(rows.size, -np.inf)
        for chunk in self.posterior.chunks(passes.log_densities, rows):
            total = np.logaddexp(total, logsumexp(chunk.astype(np.float64), 0))
        return total - math.log(self.posterior.size) + self.units.log_jacobian(rows)

    def replicates(self, posterior: passes.Posterior) -> np.ndarray:
        # Counts may need 64 bits.
        with jax.enable_x64(True):
            x = posterior.stack(passes.replicates, self.rows)
        return self.units.from_standard(x.astype(np.float64)) if self.family.rescales else x

    def partition(self, loss: str = "vi") -> np.ndarray:
        if loss not in self._partitions:
            self._partitions[loss] = best_partition(self.posterior, self.rows, loss)
        return self._partitions[loss]

    @cached_property
    def log_weights_to_infinite(self) -> np.ndarray:
        if self.prior.n is None:
            return np.zeros(self.shape)
        values = {name: x.ravel() for name, x in self.hyperparameters.items()}
        sizes = self.cluster_sizes.reshape(self.posterior.size, -1)
        return self.by_chain(log_weights_to_infinite(self.prior, values, sizes))

    @cached_property
    def probe_rows(self) -> np.ndarray:
        """Up to nine rows, evenly spaced over the range of the first column."""
        first = self.dataset.observations.x.reshape(self.rows.size, -1)[:, 0]
        points = np.linspace(first.min(), first.max(), 9)
        rows = np.unique([np.abs(first - point).argmin() for point in points])
        return rows[np.argsort(first[rows])]

    def invariants(self) -> dict[str, np.ndarray]:
        """The draws that label switching cannot touch. The density is taken at `probe_rows`."""
        probes = jax.tree.map(lambda x: x[self.probe_rows], self.rows._replace(bounds=None))
        density = np.exp(self.log_densities(probes))
        return self.hyperparameters | {"num_clusters": self.num_clusters, "density": density}


@staged
def _standard_weights(prior: WeightPrior, draws: Values) -> jax.Array:
    return jax.vmap(jax.vmap(prior.standard_weights))(draws)
