"""What a family must add for its atoms to be integrated out."""

from typing import Any, Protocol

import numpy as np
from jax import Array
from numpy.random import Generator
from numpyro.distributions import Distribution

from numpyro_crm.mixture.components.family import Atoms, Family
from numpyro_crm.mixture.data.moments import Moments
from numpyro_crm.mixture.data.observations import Observations
from numpyro_crm.numerics.arrays import Shape
from numpyro_crm.numerics.checks import array_module

Floats = np.ndarray

BLOCK = 128
"""The most rows that `log_densities` takes at once."""


class Formulas(Protocol):
    """A family's mathematics in native code: a `NamedTuple` of arrays, with `native_methods`.

    `rows` has the `features` of each observation. `stats`, `cache` and `atoms` each hold a matrix
    for each cluster `k`, laid out as the family likes. Statistics are sums over the cluster's
    rows, and the first is their number. Densities leave out the family's `log_carrier`.
    """

    @property
    def shapes(self) -> tuple[tuple[int, int], ...]:
        """Those of one cluster's statistics, cache and atom."""

    def add_row(self, rows: Floats, row: int, weight: float, stats: Floats, k: int) -> None:
        """A weight of −1 removes the row."""

    def log_marginal(self, stats: Floats, k: int) -> float:
        """The log density of the cluster's rows."""

    def refresh(self, stats: Floats, cache: Floats, k: int) -> None:
        """Compute what the next two methods need."""

    def log_join(self, rows: Floats, row: int, cache: Floats, k: int) -> float:
        """What `log_marginal` would gain from one more row."""

    def log_stay(self, rows: Floats, row: int, cache: Floats, k: int) -> float:
        """What it gains from a row that it has, among others."""

    def draw_atom(self, rng: Generator, stats: Floats, k: int, atoms: Floats, slot: int) -> None:
        """Draw from the posterior of cluster `k`."""

    def log_densities(self, atoms: Floats, k: int, columns: Floats, out: Floats) -> None:
        """Of a block of rows, given as one array for each feature."""

    def draw_row(
        self, rng: Generator, atoms: Floats, k: int, rows: Floats, row: int, out: Floats
    ) -> None:
        """A new observation, with the covariates of this row."""


class ConjugateFamily(Family):
    """A family with `Formulas`, which Gibbs sampling and the summaries of a fit run on."""

    second_moments = "full"
    """Which products of the features the statistics need: `"full"` or `"diagonal"`."""
    is_discrete = False

    @property
    def atom_shapes(self) -> dict[str, Shape]:
        """The shape of each site, for one atom."""
        raise NotImplementedError

    def formulas(self) -> Formulas:
        """A new instance, whose work arrays no other thread shares."""
        raise NotImplementedError

    def features(self, data: Observations) -> Any:
        """A row of numbers for each observation: its covariates, and then its values."""
        x = data.x if data.x.ndim == 2 else data.x[:, None]
        return x if data.covariates is None else array_module(data).hstack([data.covariates, x])

    def native_rows(self, data: Observations) -> Floats:
        return np.array(self.features(Observations(*map(_on_host, data[:2]))), float, order="C")

    def log_carrier(self, data: Observations) -> Any:
        """The part of each row's log density that no atom affects."""
        return 0.0

    def statistics(self, moments: Moments) -> Floats:
        """The statistics of clusters whose features have these moments."""
        raise NotImplementedError

    def pack(self, atoms: Atoms) -> Floats:
        """The sites as the matrices of `Formulas`. They may have any leading axes."""
        raise NotImplementedError

    def unpack(self, atoms: Floats) -> Atoms:
        raise NotImplementedError

    def prior_predictive(self, covariates: Array | None) -> Distribution:
        """The law of one observation, for the families that can be censored."""
        raise NotImplementedError


def _on_host(values: Any) -> Any:
    return None if values is None else np.asarray(values)


def as_conjugate(family: Family) -> ConjugateFamily:
    if not isinstance(family, ConjugateFamily):
        raise TypeError(f"{type(family).__name__} is not conjugate.")
    return family
