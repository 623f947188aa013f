"""Fits half of the data as one of two processes on this machine, and prints what it found."""

import json
import sys

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

POINTS = [-4.0, 0.0, 1.0, 5.0]


def data():
    # Sorted, so that neither half looks like the whole.
    return np.sort(np.random.default_rng(0).normal(np.repeat([-4, 0, 5], [1000, 2400, 600])))


def summarise(x, method):
    import numpyro_crm as crm

    model = crm.NGGPMixture(n=12, alpha=0.5, sigma=0.1)
    fit = model.fit(
        jax.random.key(0),
        x,
        method=method,
        num_warmup=150,
        num_samples=150,
        num_chains=2,
        progress_bar=False,
    )
    density = fit.density(POINTS)
    return {
        "mean": density.mean((0, 1)).tolist(),
        "std": density.std((0, 1)).tolist(),
        "rows": int(fit.cluster_sizes[0, 0].sum()),
    }


if __name__ == "__main__":
    address, index = sys.argv[1], int(sys.argv[2])
    jax.distributed.initialize(
        address, 2, index, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    rows = NamedSharding(jax.make_mesh((jax.device_count(),), ("rows",)), PartitionSpec("rows"))
    x = jax.make_array_from_process_local_data(rows, np.split(data(), 2)[index].astype(np.float32))
    print(json.dumps({method: summarise(x, method) for method in ("svi", "gibbs")}))
