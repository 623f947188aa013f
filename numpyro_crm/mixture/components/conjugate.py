"""What a family must add for its atoms to be integrated out."""

import copy
from typing import Any, Protocol, Self

import numpy as np
from jax import Array
from numpy.random import Generator
from numpyro.distributions import Distribution

from numpyro_crm.mixture.components.base_measure import (
    SCALE,
    SHAPE,
    BaseRules,
    ScalePrior,
    precision_prior,
    precision_rate,
    shape_prior,
)
from numpyro_crm.mixture.components.family import Atoms, Family, Site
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

    The marginal and predictive densities count each row's blur, and `log_densities` does not. A
    feature may be NaN if the family `has_gaps`, and a row then counts through the others.
    """

    @property
    def base(self) -> Floats:
        """The base measure's precision, shape and scale, which the sampler changes in place."""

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

    def log_blur(self, atoms: Floats, k: int) -> float:
        """What a row's log density under this atom loses, on average over its blur."""

    def draw_scale(self, rng: Generator, atoms: Floats, count: int) -> None:
        """Draw the base measure's scale, given the first `count` atoms."""

    def draw_row(
        self, rng: Generator, atoms: Floats, k: int, rows: Floats, row: int, out: Floats
    ) -> None:
        """A new observation, with the covariates of this row."""


class LatentFormulas(Formulas, Protocol):
    """For a family whose statistics need a drawn value in each gap. `log_marginal` counts those
    values, and the other densities integrate them out.
    """

    def fill_by_cluster(
        self, rng: Generator, rows: Floats, row: int, cache: Floats, k: int
    ) -> None:
        """Draw the row's gaps from the predictive law of a cluster that it is not in."""

    def fill_by_atom(self, rng: Generator, atoms: Floats, k: int, rows: Floats, row: int) -> None:
        """Draw them given an atom."""


class ConjugateFamily(Family):
    """A family with `Formulas`, which Gibbs sampling and the summaries of a fit run on."""

    second_moments = "full"
    """Which products of the features the statistics need: `"full"` or `"diagonal"`."""
    is_discrete = False
    takes_gaps = False
    """Whether its formulas allow for NaN, once it `has_gaps`."""

    static_fields: tuple[str, ...] = ("learned",)
    base_arguments = ("mean_precision", "concentration", "rate")
    """The names of the precision, the shape and the scale."""
    mean_precision: Any = 1.0
    rate: Any = 1.0
    """A family whose base measure lacks either leaves it as it is here."""
    base_prefix = "base_"
    """What their sites' names begin with."""
    learned: tuple[str, ...] = ()
    """In standard units: those that are learned. Their values are then where samplers start."""
    blur: Any = 0.0

    def allowing_gaps(self, columns: np.ndarray) -> Self:
        if np.any(columns) and not self.takes_gaps:
            raise ValueError(f"{type(self).__name__} takes no missing values.")
        return super().allowing_gaps(columns)

    def left_out(self) -> tuple[str, ...]:
        """The sites of the base arguments that the user did not give."""
        names = (name for name in self.base_arguments if getattr(self, name) is None)
        return tuple(self.base_prefix + name for name in names)

    def arguments(self) -> Floats:
        """In standard units, as one vector. Saved fits hold it, so its order must stay."""
        others = [getattr(self, name) for name in ("mean", "precision") if hasattr(self, name)]
        return np.concatenate([self.base_vectors({}, 1)[0], *map(np.ravel, others)])

    def learning(self, learned: tuple[str, ...], blur: Any) -> Self:
        """With those of these sites learned that are its own."""
        other = self._with(blur=blur)
        other.learned = tuple(x for x in self.base_arguments if self.base_prefix + x in learned)
        return other

    def shape_range(self) -> tuple[float, float]:
        """The least learned shape, and the prior median of its excess over that."""
        return 0.5, 1.5

    @property
    def columns(self) -> int:
        """How many values an observation has."""
        return (*np.shape(getattr(self, self.base_arguments[SCALE])), 1)[0]

    def scale_prior(self, shape: Any) -> Distribution:
        return ScalePrior(shape, np.shape(getattr(self, self.base_arguments[SCALE])))

    @property
    def rules(self) -> tuple[BaseRules, ...]:
        """One for each base measure in `Formulas.base`."""
        precision, shape, scale = (name in self.learned for name in self.base_arguments)
        size = SCALE + int(np.size(getattr(self, self.base_arguments[SCALE])))
        rate = precision_rate(self.columns)
        return (BaseRules(0, size, precision, shape, scale, *self.shape_range(), rate),)

    @property
    def base_shapes(self) -> dict[str, Shape]:
        return {self.base_prefix + name: np.shape(getattr(self, name)) for name in self.learned}

    def sample_base(self, site: Site) -> Self:
        other, (precision, shape, scale) = copy.copy(self), self.base_arguments
        for name, prior in [
            (precision, lambda: precision_prior(self.rules[0])),
            (shape, lambda: shape_prior(self.rules[0])),
            (scale, lambda: self.scale_prior(getattr(other, shape))),
        ]:
            if name in self.learned:
                setattr(other, name, site(self.base_prefix + name, prior()))
        return other

    def base_vectors(self, draws: dict[str, Any], count: int) -> Floats:
        """`Formulas.base` for each of `count` draws. What they lack keeps this family's value."""
        parts = []
        for name in self.base_arguments:
            own = np.ravel(getattr(self, name))
            values = np.reshape(draws.get(self.base_prefix + name, own), (-1, own.size))
            parts.append(np.broadcast_to(values, (count, own.size)))
        return np.array(np.hstack(parts), float, order="C")

    def base_sites(self, vectors: Floats) -> dict[str, Floats]:
        parts = dict(zip(self.base_arguments, np.split(vectors, [SHAPE, SCALE], 1), strict=True))
        shapes = zip(self.learned, self.base_shapes.items(), strict=True)
        return {site: parts[name].reshape(-1, *shape) for name, (site, shape) in shapes}

    @property
    def atom_shapes(self) -> dict[str, Shape]:
        """The shape of each site, for one atom."""
        raise NotImplementedError

    def formulas(self, base: Floats | None = None) -> Formulas:
        """A new instance, whose arrays no other thread shares, unless it is given its `base`."""
        base = self.base_vectors({}, 1)[0] if base is None else base
        return self._formulas(base, np.array(self.blur, float))

    def _formulas(self, base: Floats, blur: Floats) -> Formulas:
        raise NotImplementedError

    def features(self, data: Observations) -> Any:
        """A row of numbers for each observation: its covariates, and then its values."""
        x = data.x if data.x.ndim == 2 else data.x[:, None]
        return x if data.covariates is None else array_module(data).hstack([data.covariates, x])

    def native_rows(self, data: Observations) -> Floats:
        return np.array(self.features(Observations(*map(_on_host, data[:2]))), float, order="C")

    def positions(self, data: Observations) -> Floats:
        """A point for each row, near those of like rows. It has NaN for each gap."""
        return ConjugateFamily.native_rows(self, data)

    def latent_rows(self, rows: Floats) -> np.ndarray | None:
        """Which of the `native_rows` hold drawn values; `None` unless it has `LatentFormulas`."""
        return None

    def drawn_values(self, drawn: Floats) -> Floats:
        """The results of `draw_row`, in the order of the data's columns."""
        return drawn

    def log_carrier(self, data: Observations) -> Any:
        """The part of each row's log density that no atom affects."""
        return 0.0

    def statistics(self, moments: Moments) -> Floats:
        """The statistics of clusters whose features have these moments, for sharded rows."""
        raise ValueError(f'{type(self).__name__} fits sharded rows only with method="svi".')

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
