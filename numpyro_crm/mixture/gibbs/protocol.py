"""What the sampler asks of a prior on partitions, as `Formulas` is what it asks of a likelihood."""

from typing import Protocol

import numpy as np
from numpy.random import Generator

from numpyro_crm.mixture.families.blocks import Block
from numpyro_crm.mixture.families.formulas import LinkedFormulas
from numpyro_crm.mixture.gibbs.clusters import Allocations, Clusters
from numpyro_crm.mixture.gibbs.plan import Plan, Report, Trace


class Urn(Protocol):
    """The prior law of one row's label, given all the others.

    It is a `NamedTuple` of arrays, with `native_methods`. A cluster is known by its slot `k`.
    """

    def movable_rows(self, rows: Allocations) -> int:
        """The number of rows whose labels it governs."""

    def row_at(self, turn: int) -> int:
        """One of those rows."""

    def weight(self, k: int, row: int, own: int) -> float:
        """The prior weight of cluster `k` for this row. `own` is 1 if the row is in it, else 0."""

    def log_new_weight(self, others: int) -> float:
        """The log prior weight of a new cluster, beside so many others."""

    def clear(self, k: int) -> None:
        """Forget the rows of a slot that is about to be used."""

    def tally(self, k: int, row: int, change: int) -> None:
        """Note that a row joins the cluster, or with a `change` of −1 leaves it."""

    def reweigh(self, k: int) -> None:
        """Compute what `weight` needs, after the cluster has changed."""

    def reweigh_all(self, clusters: Clusters) -> None:
        """Compute what `weight` and `log_new_weight` need, after other moves."""


class PartitionPrior(Urn, Protocol):
    """An urn, with what the moves of many labels need, and its own parameters."""

    @property
    def tables(self) -> np.ndarray:
        """For each slot, the size that the EPPF sees."""

    def seat(self, rows: Allocations, tables: np.ndarray | None) -> None:
        """From Python, at a chain's start: take these `tables`, or any that suit the labels."""

    def begin(self, clusters: Clusters, rows: Allocations) -> None:
        """Catch up with whatever Python has changed."""

    def sweep(
        self,
        rng: Generator,
        formulas: LinkedFormulas,
        clusters: Clusters,
        rows: Allocations,
        block: Block,
        plan: Plan,
        adaptation: float,
        report: Report,
    ) -> None:
        """Update the labels and its own parameters."""

    def write(self, clusters: Clusters, trace: Trace, draw: int, stored: int) -> None:
        """Put its state on record. The draw's clusters follow so many `stored` ones."""

    # For the blocked update.

    def draw_weights(self, rng: Generator, clusters: Clusters) -> None:
        """Draw the weights of the occupied atoms."""

    def add_log_weights(self, k: int, first: int, logits: np.ndarray) -> None:
        """Add atom k's log weight for each row from `first` on, going round past the last."""

    def log_correction(self, clusters: Clusters) -> float:
        """The log prior of the partition, less the one that `draw_weights` assumes."""

    def tally_all(self, clusters: Clusters, rows: Allocations) -> None:
        """Note every row's label afresh."""

    # For a split or a merge.

    def propose_split(self, rng: Generator, clusters: Clusters, first: int, second: int) -> None:
        """Draw whatever else changes with the labels. `second` is `first` for a split."""

    def launch_odds(self, clusters: Clusters, row: int, head_start: float) -> float:
        """The odds of the second launch slot for this row, before its values are seen."""

    def log_split_ratio(self, clusters: Clusters, first: int, second: int, count: int) -> float:
        """The log prior of two slots apart over them together, when there are `count` clusters."""

    def adopt_split(self, first: int, second: int, is_split: bool) -> None:
        """Accept the proposal, whose rows are in the launch slots."""
