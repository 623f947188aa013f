"""What the methods share: their settings, their result, and a chain run in compiled chunks."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm.auto import tqdm

from numpyro_crm.numerics.checks import check_memory

CHUNK = 50


class Settings(NamedTuple):
    num_warmup: int
    num_samples: int
    num_chains: int
    thinning: int
    batch_size: int
    progress_bar: bool

    @property
    def steps(self) -> int:
        return self.num_warmup + self.num_samples * self.thinning

    def keeps(self, steps_done: np.ndarray) -> np.ndarray:
        sampling = (steps_done > self.num_warmup) & (steps_done <= self.steps)
        return sampling & ((steps_done - self.num_warmup) % self.thinning == 0)

    def check_memory(self, atoms: int, atom_size: int) -> None:
        values = self.num_chains * self.num_samples * atoms * (atom_size + 2)
        check_memory("The draws", values, "Lower num_samples and raise thinning, or lower n.")

    def bar(self, name: str, total: int | None) -> tqdm:
        return tqdm(total=total, desc=name, disable=not self.progress_bar)


class Result(NamedTuple):
    """Arrays with the axes (chain, draw, ...). The draws are in standard units."""

    draws: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    cluster_sizes: np.ndarray | None = None
    losses: np.ndarray | None = None


def kept_chunks(
    advance: Callable[[Any], tuple[Any, Any]], state: Any, settings: Settings, bar: tqdm
) -> Iterator[tuple[Any, Any, Any]]:
    """Run `CHUNK` steps at a time; yield the state, all the outputs, and those that are kept.

    Chunks of one length let a compiled program serve any number of steps.
    """
    for first in range(0, settings.steps, CHUNK):
        state, outputs = advance(state)
        outputs = jax.tree.map(np.asarray, outputs)
        keep = settings.keeps(first + np.arange(1, CHUNK + 1))
        bar.update(min(CHUNK, settings.steps - first))
        yield state, outputs, jax.tree.map(lambda x, keep=keep: x[keep], outputs)


def concatenate(chunks: list[Any]) -> Any:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)
