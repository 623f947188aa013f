"""Data whose rows are spread over devices, and perhaps over processes. The rows never move."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from numpyro_crm.mixture.data.observations import Censored, Dataset, Observations, Units
from numpyro_crm.mixture.data.reading import read_dataset
from numpyro_crm.mixture.data.scales import summarise
from numpyro_crm.numerics.arrays import precision
from numpyro_crm.numerics.checks import is_concrete

T = TypeVar("T")


def row_sharding(x: Any) -> NamedSharding | None:
    """How the rows of `x` are spread, or `None` if they are not."""
    x = x.lower if isinstance(x, Censored) else x
    if not isinstance(x, jax.Array) or not is_concrete(x) or x.is_fully_replicated:
        return None
    if not isinstance(x.sharding, NamedSharding) or any(x.sharding.spec[1:]):
        raise ValueError(f"Shard the data by rows alone, with a NamedSharding; got {x.sharding}.")
    # A fresh mesh has automatic axes, under which the compiler places the sums.
    mesh = Mesh(x.sharding.mesh.devices, x.sharding.mesh.axis_names)
    return NamedSharding(mesh, PartitionSpec(x.sharding.spec[0]))


def read_shards(
    x: Any, covariates: Any, sharding: NamedSharding, check: Callable[[Dataset], T]
) -> tuple[Dataset, T, Units]:
    """This process's rows, the result of checking them, and the summary of all the rows."""
    failure = None
    try:
        x, covariates = jax.tree.map(lambda array: _checked_rows(array, sharding), (x, covariates))
        dataset = read_dataset(x, covariates)
        checked = check(dataset)
    except ValueError as error:
        failure = error
    # Every process must learn of a failure, or the others would wait for it for ever.
    failed = np.flatnonzero(gather(np.array([failure is not None], float), sharding))
    if failure is not None:
        raise failure
    if len(failed):
        raise ValueError(f"The rows held by process {failed[0]} are invalid; its error says why.")

    sizes = gather(np.array(float(dataset.observations.size)), sharding)
    local, pooled = summarise(dataset.observations), []
    for mean, spread in (local[:2], local[2:]):
        means, spreads = gather(np.asarray(mean), sharding), gather(np.asarray(spread), sharding)
        centre = means[0] + np.average(means - means[0], 0, sizes)
        pooled += [centre, np.sqrt(np.average(spreads**2 + (means - centre) ** 2, 0, sizes))]
    return dataset, checked, Units(*pooled)


def distribute(data: Observations, sharding: NamedSharding) -> Observations:
    """Put this process's rows back on its devices."""
    dtype = precision().dtype
    return jax.tree.map(
        lambda rows: jax.make_array_from_process_local_data(sharding, rows.astype(dtype)), data
    )


def _checked_rows(array: Any, sharding: NamedSharding) -> np.ndarray:
    if row_sharding(array) != sharding:
        raise ValueError("x and covariates must be JAX arrays whose rows are sharded alike.")
    return local_rows(array)


def local_rows(array: Any) -> np.ndarray:
    shards = {shard.index[0].start or 0: shard.data for shard in array.addressable_shards}
    return np.concatenate([np.asarray(shards[start]) for start in sorted(shards)])


def add_up(values: np.ndarray, rows: Any, sharding: NamedSharding) -> np.ndarray:
    """The sum of every process's values. Processes that hold the same `rows` count once."""
    first_row = min(shard.index[0].start or 0 for shard in rows.addressable_shards)
    found = gather(np.append(first_row, values).astype(float), sharding)
    distinct = np.unique(found[:, 0], return_index=True)[1]
    return found[distinct, 1:].sum(0).reshape(values.shape).astype(values.dtype)


def gather(values: np.ndarray, sharding: NamedSharding) -> np.ndarray:
    """Float64 values from every process, sent as bits so that JAX does not round them."""
    if sharding.is_fully_addressable:
        return values[None]
    from jax.experimental.multihost_utils import process_allgather

    bits = np.asarray(process_allgather(values.astype(np.float64).ravel().view(np.uint32)))
    return bits.view(np.float64).reshape(-1, *values.shape)
