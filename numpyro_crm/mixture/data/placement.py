"""Where the rows lie. `placement_of` decides that once, and the rest asks its result."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from numpyro_crm._runtime.arrays import precision
from numpyro_crm._runtime.checks import array_module, is_concrete
from numpyro_crm.mixture.data.reading import Dataset
from numpyro_crm.mixture.data.rows import Censored, Rows
from numpyro_crm.mixture.data.units import Units

T = TypeVar("T")


@dataclass(frozen=True)
class Placement:
    """All the rows are here."""

    def own_rows(self, given: T) -> T:
        """This process's part of x and of what goes with it."""
        return given

    def check(self, data: Dataset) -> None:
        """Refuse rows of a kind that cannot lie here."""

    @contextlib.contextmanager
    def failing_together(self) -> Iterator[None]:
        """Every process must learn of an error in one, or the others would wait for it for ever."""
        try:
            yield
        except ValueError:
            self.gather(np.ones(1))
            raise
        if len(failed := np.flatnonzero(self.gather(np.zeros(1)))):
            raise ValueError(
                f"The rows held by process {failed[0]} are invalid; its error says why."
            )

    def pool(self, summary: Units, size: int) -> Units:
        """The means and standard deviations of all the rows, from those of this process's own."""
        return summary

    def covariance_root(self, columns: Any) -> tuple[Any, Any]:
        """The mean of all the rows, and a matrix whose square is their covariance."""
        mean = columns[0] + (columns - columns[0]).mean(0)
        return mean, array_module(columns).linalg.qr(columns - mean, "r") / len(columns) ** 0.5

    def agree(self, tree: T) -> T:
        """The first process's arrays."""
        return tree

    def place(self, data: Rows) -> Rows:
        """Put this process's rows back where they were."""
        return data

    def local(self, array: Any) -> np.ndarray:
        """The rows that this process holds."""
        return np.asarray(array)

    def take(self, array: Any, rows: np.ndarray) -> np.ndarray:
        """A copy of these rows, whichever processes hold them."""
        return np.asarray(array)[rows]

    def shards(self, m: int) -> int:
        return 1

    def gather(self, values: np.ndarray) -> np.ndarray:
        """Every process's values, along a new first axis."""
        return values[None]

    def total(self, values: np.ndarray, rows: Any) -> np.ndarray:
        """The sum of every process's values. Processes that hold the same `rows` count once."""
        return values

    def replicate(self, tree: T) -> T:
        """Ask for a full copy of a result on every device, so that every process can read it."""
        return tree


TOGETHER = Placement()


@dataclass(frozen=True)
class Sharded(Placement):
    """The rows are spread over devices, and perhaps over processes. Only a subsample moves."""

    sharding: NamedSharding

    def own_rows(self, given: T) -> T:
        return jax.tree.map(self._checked_rows, given)

    def check(self, data: Dataset) -> None:
        if data.schema.x.categories or np.isnan(data.rows.x).any():
            raise ValueError(
                "Sharded rows can have neither missing values nor categories. Fit a NumPy array."
            )

    def _checked_rows(self, array: Any) -> np.ndarray:
        if placement_of(array) != self:
            raise ValueError(
                "x, covariates and exposure must be JAX arrays whose rows are sharded alike."
            )
        return self.local(array)

    def pool(self, summary: Units, size: int) -> Units:
        sizes, means, scales = (self.gather(np.asarray(x, float)) for x in (size, *summary[:2]))
        centre = means[0] + np.average(means - means[0], 0, sizes)
        return Units(centre, np.sqrt(np.average(scales**2 + (means - centre) ** 2, 0, sizes)))

    def covariance_root(self, columns: Any) -> tuple[Any, Any]:
        mean, root = super().covariance_root(columns)
        root = np.pad(root, [(0, len(mean) - len(root)), (0, 0)])
        sizes, means, roots = (
            self.gather(np.asarray(x, float)) for x in (len(columns), mean, root)
        )
        centre = means[0] + np.average(means - means[0], 0, sizes)
        parts = np.concatenate([roots, (means - centre)[:, None]], 1)
        return centre, np.vstack(parts * np.sqrt(sizes / sizes.sum())[:, None, None])

    def agree(self, tree: T) -> T:
        return jax.tree.map(lambda part: self.gather(np.asarray(part, float))[0], tree)

    def place(self, data: Rows) -> Rows:
        def spread(rows: np.ndarray) -> jax.Array:
            held = rows.astype(precision().dtype)
            return jax.make_array_from_process_local_data(self.sharding, held)

        return jax.tree.map(spread, data)

    def local(self, array: Any) -> np.ndarray:
        shards = {shard.index[0].start or 0: shard.data for shard in array.addressable_shards}
        return np.concatenate([np.asarray(shards[start]) for start in sorted(shards)])

    def take(self, array: Any, rows: np.ndarray) -> np.ndarray:
        found = np.zeros((len(rows), *array.shape[1:]))
        for shard in array.addressable_shards:
            places = rows - (shard.index[0].start or 0)
            inside = (places >= 0) & (places < len(shard.data))
            found[inside] = np.asarray(shard.data)[places[inside]]
        return self.total(found, array)

    def shards(self, m: int) -> int:
        return m // self.sharding.shard_shape((m,))[0]

    def gather(self, values: np.ndarray) -> np.ndarray:
        if self.sharding.is_fully_addressable:
            return values[None]
        from jax.experimental.multihost_utils import process_allgather

        # As bits, so that JAX does not round them.
        bits = np.asarray(process_allgather(values.astype(np.float64).ravel().view(np.uint32)))
        return bits.view(np.float64).reshape(-1, *values.shape)

    def total(self, values: np.ndarray, rows: Any) -> np.ndarray:
        first_row = min(shard.index[0].start or 0 for shard in rows.addressable_shards)
        found = self.gather(np.append(first_row, values).astype(float))
        distinct = np.unique(found[:, 0], return_index=True)[1]
        return found[distinct, 1:].sum(0).reshape(values.shape).astype(values.dtype)

    def replicate(self, tree: T) -> T:
        everywhere = NamedSharding(self.sharding.mesh, PartitionSpec())
        return jax.lax.with_sharding_constraint(tree, everywhere)


def placement_of(x: Any) -> Placement:
    x = x.lower if isinstance(x, Censored) else x
    if not isinstance(x, jax.Array) or not is_concrete(x) or x.is_fully_replicated:
        return TOGETHER
    if not isinstance(x.sharding, NamedSharding) or any(x.sharding.spec[1:]):
        raise ValueError(f"Shard the data by rows alone, with a NamedSharding; got {x.sharding}.")
    # A fresh mesh has automatic axes, under which the compiler places the sums.
    mesh = Mesh(x.sharding.mesh.devices, x.sharding.mesh.axis_names)
    return Sharded(NamedSharding(mesh, PartitionSpec(x.sharding.spec[0])))
