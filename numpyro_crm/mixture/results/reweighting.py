"""Importance weights from a finite mixture's posterior to the infinite one's.

Given the partition, both models have the same likelihood and the same hyperpriors. So the weight of
a draw is the ratio of the two partition laws at its hyperparameters.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_crm.analysis.partitions import InfinitePartitions
from numpyro_crm.mixture.prior import Values, WeightPrior
from numpyro_crm.numerics.staging import staged

_CHUNK = 100


def log_weights_to_infinite(prior: WeightPrior, values: Values, sizes: np.ndarray) -> np.ndarray:
    # A partition of m has under √(2m) distinct sizes, far fewer than it has atoms.
    distinct = [np.unique(row[row > 0], return_counts=True) for row in sizes]
    width = 4 * -(-max(len(found) for found, _ in distinct) // 4)
    padded = [np.pad(pair, [(0, 0), (0, width - len(pair[0]))]) for pair in distinct]
    draws = values, np.array(padded, float)
    chunks = np.resize(np.arange(len(sizes)), (-(-len(sizes) // _CHUNK), _CHUNK))
    parts = [_log_ratios(prior, jax.tree.map(lambda x, i=i: x[i], draws)) for i in chunks]
    return np.concatenate(parts)[: len(sizes)].astype(np.float64)


@staged
def _log_ratios(prior: WeightPrior, draws: tuple[Values, Array]) -> Array:
    def log_ratio(draw: tuple[Values, Array]) -> Array:
        values, (sizes, repeats) = draw
        process = prior.process(values)
        typical = process.log_inverse_laplace_exponent(jnp.log(repeats.sum()))
        infinite, finite = InfinitePartitions(process), prior.partition_law(values)
        return infinite.log_prob(sizes, repeats, typical) - finite.log_prob(sizes, repeats, typical)

    return jax.lax.map(log_ratio, draws)
