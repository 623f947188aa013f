"""What the methods share: their settings, their result, and chains run side by side."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from tqdm.auto import tqdm

from numpyro_crm._runtime.checks import check_memory

_BULKY = (500, 1_500_000), (125, 25_000_000), (15, 90_000_000)
"""Down to so many draws a chain, they are thinned until the atoms hold so many numbers."""

LINEAR_RESPONSE = "coordinate ascent with linear response"
"""The one variational algorithm whose intervals are not too narrow."""

S = TypeVar("S")
T = TypeVar("T")


class Settings(NamedTuple):
    num_warmup: int
    num_samples: int
    num_chains: int
    thinning: int = 1
    batch_size: int = 1024
    progress_bar: bool = True

    @property
    def steps(self) -> int:
        return self.num_warmup + self.num_samples * self.thinning

    def keeps(self, steps_done: np.ndarray) -> np.ndarray:
        sampling = (steps_done > self.num_warmup) & (steps_done <= self.steps)
        return sampling & ((steps_done - self.num_warmup) % self.thinning == 0)

    def lighter(self, atoms: int, atom_size: int) -> "Settings":
        """The same steps, of which fewer are kept if the draws would be bulky."""
        samples, thinning = self.num_samples, self.thinning
        for least, bulky in _BULKY:
            while samples >= 2 * least and self.num_chains * samples * atoms * atom_size > bulky:
                samples, thinning = samples // 2, thinning * 2
        return self._replace(num_samples=samples, thinning=thinning)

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


@dataclass(frozen=True)
class Strategy:
    """What a fit ran, and why. It is `MixtureFit.strategy`.

    Attributes:
        method: `"gibbs"`, `"nuts"` or `"svi"`.
        algorithm: The form of that method, such as `"blocked Gibbs sampling"`.
        reason: Why this method was taken. It is empty for a fit saved in a format before 4.
    """

    method: str
    algorithm: str
    reason: str

    def __str__(self) -> str:
        return f"{self.algorithm}, since {self.reason}" if self.reason else self.algorithm


def run_in_threads(
    bar: tqdm,
    run: Callable[[S], Iterator[tuple[int, T]]],
    chains: Sequence[S],
    *,
    in_turn: bool = False,
) -> list[list[T]]:
    """Run each chain in a thread. `run` yields, now and then, the steps taken and what they gave.

    An error in one chain, or Ctrl-C, stops them all at their next yield.
    """
    stop, counting = threading.Event(), threading.Lock()

    def collect(chain: S) -> list[T]:
        parts, chunks = [], run(chain)
        while not stop.is_set() and (chunk := next(chunks, None)) is not None:
            parts.append(chunk[1])
            with counting:
                bar.update(chunk[0])
        return parts

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if in_turn:
        return list(map(collect, chains))
    with ThreadPoolExecutor(min(len(chains), cores or 1)) as pool:
        try:
            futures = [pool.submit(collect, chain) for chain in chains]
            # On Windows a wait without a timeout does not see Ctrl-C.
            while (found := wait(futures, 0.2, FIRST_EXCEPTION)).not_done:
                for future in found.done:
                    future.result()
        finally:
            stop.set()
    return [future.result() for future in futures]
