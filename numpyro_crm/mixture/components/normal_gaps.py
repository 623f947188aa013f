"""Independent normal columns with gaps. Each is a family of its own, over the rows it has."""

import math
from typing import NamedTuple

from numpy.random import Generator

from numpyro_crm.mixture.components.base_measure import SCALE
from numpyro_crm.mixture.components.conjugate import Floats
from numpyro_crm.mixture.components.normal_formulas import NormalFormulas
from numpyro_crm.numerics.native import inlined, native_methods


@native_methods
class GappedNormalFormulas(NamedTuple):
    """The matrices are those of `one` side by side; the statistics have the cluster's size before
    them. Only what a row has is blurred, so `log_densities` counts the blur, and `log_blur` is 0.
    """

    base: Floats
    whole: NormalFormulas
    one: NormalFormulas
    spare: Floats

    @property
    def shapes(self) -> tuple[tuple[int, int], ...]:
        (height, d), cache, atom = self.whole.shapes
        return (height, d + 1), cache, atom

    def focus(self, j: int) -> None:
        """Let `one` stand for this column."""
        for i in range(SCALE + 1):
            self.one.base[i] = self.base[i if i < SCALE else SCALE + j]
        self.one.mean[0], self.one.blur[0] = self.whole.mean[j], self.whole.blur[j]

    @inlined
    def add_row(self, rows: Floats, row: int, weight: float, stats: Floats, k: int) -> None:
        stats[k, 0, 0] += weight
        for j in range(rows.shape[1]):
            if not math.isnan(rows[row, j]):
                self.one.add_row(rows[:, j : j + 1], row, weight, stats[:, :, j + 1 :], k)

    def log_marginal(self, stats: Floats, k: int) -> float:
        total = 0.0
        for j in range(len(self.whole.mean)):
            self.focus(j)
            total += self.one.log_marginal(stats[:, :, j + 1 :], k)
        return total

    def refresh(self, stats: Floats, cache: Floats, k: int) -> None:
        for j in range(len(self.whole.mean)):
            self.focus(j)
            self.one.refresh(stats[:, :, j + 1 :], cache[:, :, j:], k)

    @inlined
    def log_join(self, rows: Floats, row: int, cache: Floats, k: int) -> float:
        total = 0.0
        for j in range(rows.shape[1]):
            if not math.isnan(rows[row, j]):
                total += self.one.log_join(rows[:, j : j + 1], row, cache[:, :, j:], k)
        return total

    @inlined
    def log_stay(self, rows: Floats, row: int, cache: Floats, k: int) -> float:
        total = 0.0
        for j in range(rows.shape[1]):
            if not math.isnan(rows[row, j]):
                total += self.one.log_stay(rows[:, j : j + 1], row, cache[:, :, j:], k)
        return total

    def draw_atom(self, rng: Generator, stats: Floats, k: int, atoms: Floats, slot: int) -> None:
        for j in range(len(self.whole.mean)):
            self.focus(j)
            self.one.draw_atom(rng, stats[:, :, j + 1 :], k, atoms[:, :, j:], slot)

    def log_densities(self, atoms: Floats, k: int, columns: Floats, out: Floats) -> None:
        for r in range(len(out)):
            out[r] = 0.0
        for j in range(len(self.whole.mean)):
            self.focus(j)
            self.one.log_densities(atoms[:, :, j:], k, columns[j:], self.spare[: len(out)])
            blur = self.one.log_blur(atoms[:, :, j:], k)
            for r in range(len(out)):
                out[r] += 0.0 if math.isnan(columns[j, r]) else self.spare[r] + blur

    def log_blur(self, atoms: Floats, k: int) -> float:
        return 0.0

    def draw_scale(self, rng: Generator, atoms: Floats, count: int) -> None:
        self.whole.draw_scale(rng, atoms, count)

    def draw_row(
        self, rng: Generator, atoms: Floats, k: int, rows: Floats, row: int, out: Floats
    ) -> None:
        self.whole.draw_row(rng, atoms, k, rows, row, out)
