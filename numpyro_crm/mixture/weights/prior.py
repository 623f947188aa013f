"""The prior of the mixing weights: the hyperparameters, the process and its truncation."""

import copy
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import Distribution, LogNormal, biject_to

from numpyro_crm._runtime.arrays import Real
from numpyro_crm._runtime.checks import in_range, is_concrete, one_of, require
from numpyro_crm._runtime.pytree import Pytree, check_single
from numpyro_crm._runtime.staging import staged
from numpyro_crm._runtime.upstream import eagerly
from numpyro_crm.analysis.num_clusters import num_clusters_prior
from numpyro_crm.analysis.partitions import FinitePartitions, InfinitePartitions, PartitionLaw
from numpyro_crm.arrivals.arrival import Arrival
from numpyro_crm.arrivals.gamma import ExponentialArrival, GammaArrival
from numpyro_crm.constructions.iid import IID
from numpyro_crm.constructions.normalized import Normalized
from numpyro_crm.distributions.standardized import Standardized
from numpyro_crm.mixture.weights.groups import GROUP_CONCENTRATION, GROUP_SITES
from numpyro_crm.mixture.weights.kinds import Finite, WeightKind
from numpyro_crm.processes.generalized_gamma import GeneralizedGammaProcess
from numpyro_crm.races.choice import race

STANDARD_WEIGHTS = "log_weights_sizes"
"""The latent site that `NonCenteredReparam` puts behind `log_weights`."""

HYPERPARAMETERS = ("alpha", "sigma", "tau")
_UPPER_BOUNDS = (np.inf, 1.0, np.inf)
RESIDUAL = "residual_weight"
WEIGHT_SITES = ("weights", "log_weights", RESIDUAL, STANDARD_WEIGHTS)
_SUMMARIES = ("cluster_sizes", "num_clusters", "density")
RESERVED_SITES = (*HYPERPARAMETERS, *WEIGHT_SITES, *_SUMMARIES, "x", "labels")
Values = dict[str, Any]


class WeightPrior(Pytree):
    """Each hyperparameter is either `learned`, and holds its prior, or `fixed` at a number."""

    static_fields = ("kind", "groups")
    groups = 0
    """How many groups share these weights as their root."""

    def __init__(self, kind: WeightKind, arrival: Arrival | None, time: str, **given: Any) -> None:
        self.kind = kind
        self.arrival, self.time = arrival, one_of("time", time, "exact", "asymptotic")
        self.learned: dict[str, Distribution] = {}
        self.fixed: Values = {}
        with eagerly():
            self._split(given)
            self._check_arrival()

    @property
    def names(self) -> tuple[str, str, str]:
        """The hyperparameters, in the order of a point's coordinates. The second is always σ."""
        return HYPERPARAMETERS

    @property
    def all_names(self) -> tuple[str, ...]:
        return *self.names, *[GROUP_CONCENTRATION][: self.groups]

    @property
    def weight_sites(self) -> tuple[str, ...]:
        return WEIGHT_SITES + (GROUP_SITES if self.groups else ())

    def with_groups(self, count: int, concentration: Any) -> "WeightPrior":
        """`concentration` is from `checked_concentration`."""
        other = copy.copy(self)
        other.groups = count
        if isinstance(concentration, Distribution):
            other.learned = self.learned | {GROUP_CONCENTRATION: concentration}
        else:
            other.fixed = self.fixed | {GROUP_CONCENTRATION: concentration}
        return other

    def _split(self, given: Values) -> None:
        for name, value in given.items():
            place = self.names.index(name)
            if isinstance(value, Distribution):
                self.learned[name] = _checked_prior(name, value, _UPPER_BOUNDS[place])
            else:
                self.fixed[name] = _checked_number(name, value, _UPPER_BOUNDS[place], place > 0)

    def _check_arrival(self) -> None:
        # The largest σ that the prior allows is the one that the kernel may not suit.
        law = self.learned.get(self.names[1])
        highest = 1.0 if law is None else law.support.upper_bound
        sigma = float(highest) * (1 - 1e-6) if is_concrete(highest) else 0.5
        probe = dict(zip(self.names, (1.0, sigma, 1.0), strict=True))
        contest = race(self.process(probe), self.arrival)
        if is_concrete(contest):
            check_single(contest, "NGGPMixture")
            if self.time == "asymptotic" and isinstance(self.kind, Finite):
                # Inside a compiled fit it is too late to refuse σ = 0, or to warn of a poor time.
                with warnings.catch_warnings(action="ignore" if self.learned else None):
                    self.iid(probe)

    def process(self, values: Values) -> GeneralizedGammaProcess:
        return GeneralizedGammaProcess(*((values | self.fixed)[name] for name in self.names))

    @property
    def kappa(self) -> float:
        """The shape of gamma arrival times. It has no part in a law that `needs_jax`."""
        is_gamma = isinstance(self.arrival, GammaArrival)
        return float(np.asarray(self.arrival.kappa)) if is_gamma else 2.0  # type: ignore[union-attr]

    @property
    def needs_jax(self) -> bool:
        """Whether native code lacks the law of the weights."""
        is_gamma = self.arrival is None or type(self.arrival) in (GammaArrival, ExponentialArrival)
        return isinstance(self.kind, Finite) and not is_gamma

    def learned_at(self, points: Any) -> Values:
        """From the hyperparameters, log u and the groups' concentration, along a last axis."""
        places = (*self.names, None, GROUP_CONCENTRATION)
        return {name: points[..., places.index(name)] for name in self.learned}

    def with_kind(self, kind: WeightKind) -> "WeightPrior":
        other = copy.copy(self)
        other.kind, other.time = kind, self._time
        return other

    @property
    def _time(self) -> str:
        """Beside a remainder the atoms always take the exact time."""
        return "exact" if self.kind.has_remainder else self.time

    def typical_clusters(self, m: int) -> float:
        """About the prior mean of K in the infinite model, at typical hyperparameters."""
        mass, sigma = 1.0, 0.25
        if is_concrete(self):
            with eagerly():
                mass, sigma = map(float, _typical_mass_and_index(self))
        # The Pitman–Yor process of this concentration has nearly the same growth.
        concentration, sigma = mass + sigma, max(sigma, 1e-6)
        return concentration * math.expm1(sigma * math.log1p(m / concentration)) / sigma

    def points(self, values: Values, log_u: np.ndarray) -> np.ndarray:
        """The hyperparameters and log u as the columns of a matrix, with a row for each draw."""
        columns = np.broadcast_arrays(*((values | self.fixed)[name] for name in self.names), log_u)
        return np.array(np.column_stack(columns), float, order="C")

    def iid(self, values: Values) -> IID:
        return IID(self.process(values), self.kind.held, self.arrival, time=self._time)

    def partition_law(self, values: Values) -> PartitionLaw:
        if self.kind.has_remainder:
            return InfinitePartitions(self.process(values))
        return FinitePartitions(self.iid(values))

    def law_of(self, name: str, earlier: Values) -> Distribution:
        """The prior of a learned hyperparameter, given the learned ones before it."""
        return self.learned[name]

    def sample_hyperparameters(self, site: Callable[..., Any] = numpyro.sample) -> Values:
        values: Values = {}
        for name in self.all_names:
            if name in self.learned:
                values[name] = site(name, self.law_of(name, values))
        return values

    def standard_weights(self, draw: Values) -> Array:
        """The latent site's value for a draw that has `log_weights`."""
        return Standardized(self.iid(draw).arrived_size).from_log_weight(draw["log_weights"])

    def typical_position(self) -> Values:
        """The learned hyperparameters' prior means, on the real line; 0 where there is none."""

        def position(prior: Distribution) -> Array:
            try:
                value = biject_to(prior.support).inv(prior.mean)
            except NotImplementedError:
                return jnp.zeros(())
            return jnp.where(jnp.isfinite(value), value, 0.0)

        return {name: position(prior) for name, prior in self.learned.items()}

    def constrain(self, position: Values) -> Values:
        return {name: biject_to(law.support)(position[name]) for name, law in self.learned.items()}

    def num_clusters(self, m: int, n: int | None) -> np.ndarray:
        """The prior of K, for this n or for `None`; by Monte Carlo if anything is learned."""
        if not self.learned:
            return num_clusters_prior(self.process({}), m, n, self.arrival, time=self.time)
        count = int(np.clip(40_000 // m, 50, 500)) if n is None else min(20_000, 10**7 // n)
        keys = dict(zip(self.learned, jax.random.split(jax.random.key(0), 3), strict=False))
        draws = self.sample_hyperparameters(
            lambda name, law: law.expand([count]).sample(keys[name])
        )
        values = {name: np.asarray(x, float) for name, x in draws.items()}
        if n is None:
            each = (self.process({name: x[i] for name, x in values.items()}) for i in range(count))
            return np.mean([num_clusters_prior(process, m) for process in each], 0)
        shares = np.asarray(Normalized(self.iid(values)).sample(jax.random.key(1)), float)
        sizes = np.random.default_rng(0).multinomial(m, shares / shares.sum(1, keepdims=True))
        return np.bincount((sizes > 0).sum(1), minlength=m + 1) / count


@staged
def log_priors(laws: dict[str, Distribution], values: Values) -> dict[str, Array]:
    return {name: law.log_prob(values[name]) for name, law in laws.items()}


@staged
def _typical_mass_and_index(prior: WeightPrior) -> tuple[Real, Real]:
    process = prior.process(prior.constrain(prior.typical_position()))
    return process.alpha * jnp.power(process.tau, process.sigma), process.sigma


def checked_concentration(value: Any) -> Any:
    """That of the groups: a number or a prior."""
    with eagerly():
        value = LogNormal(1.5, 1.5) if value is None else value
        if isinstance(value, Distribution):
            return _checked_prior(GROUP_CONCENTRATION, value, np.inf)
        return _checked_number(GROUP_CONCENTRATION, value, np.inf, False)


def _checked_number(name: str, value: Any, high: float, may_be_zero: bool) -> Real:
    number = in_range(name, value, 0.0, high, include_low=may_be_zero)
    if np.ndim(number):
        raise ValueError(f"{name} must be one number or a NumPyro distribution, got {value!r}.")
    return number


def _checked_prior(name: str, prior: Distribution, high: float) -> Distribution:
    if prior.shape() or prior.is_discrete:
        raise ValueError(f"The prior of {name} must be scalar and continuous.")
    lower = getattr(prior.support, "lower_bound", -np.inf)
    upper = getattr(prior.support, "upper_bound", np.inf)
    rule = f"The prior of {name} must lie within (0, {high:g}); truncate it"
    require(lambda a, b: (a >= 0) & (b <= high), rule, lower=lower, upper=upper)
    return prior
