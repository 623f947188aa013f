"""The prior of the mixing weights: the hyperparameters, the process and its truncation."""

import copy
import math
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution, LogNormal, Uniform, biject_to, constraints

from numpyro_crm._runtime.arrays import Real, as_float, precision
from numpyro_crm._runtime.checks import (
    array_module,
    in_range,
    is_concrete,
    one_of,
    require,
)
from numpyro_crm._runtime.given import Given, first_given, starting_at
from numpyro_crm._runtime.pytree import Pytree, check_single
from numpyro_crm._runtime.staging import staged
from numpyro_crm._runtime.upstream import eagerly
from numpyro_crm.analysis.num_clusters import num_clusters_prior
from numpyro_crm.analysis.partitions import FinitePartitions, InfinitePartitions, PartitionLaw
from numpyro_crm.arrivals.arrival import Arrival
from numpyro_crm.arrivals.gamma import ExponentialArrival, GammaArrival
from numpyro_crm.constructions.iid import IID
from numpyro_crm.constructions.normalized import Normalized
from numpyro_crm.constructions.reparam import NonCenteredReparam
from numpyro_crm.distributions.log_space import LogSpace
from numpyro_crm.distributions.standardized import Standardized
from numpyro_crm.mixture.weights.groups import GROUP_CONCENTRATION, GROUP_SITES
from numpyro_crm.mixture.weights.kinds import Finite, WeightKind
from numpyro_crm.numerics.logspace import at_least, log_or_minus_infinity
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

    def with_groups(self, count: int, concentration: Any = None) -> "WeightPrior":
        """`concentration` is from `checked_concentration`. A count of 0 takes the groups away."""
        other = copy.copy(self)
        other.learned, other.fixed = (
            {name: x for name, x in own.items() if name in self.names}
            for own in (self.learned, self.fixed)
        )
        vars(other).pop("groups", None)
        if count:
            own = other.learned if isinstance(concentration, Distribution) else other.fixed
            other.groups, own[GROUP_CONCENTRATION] = count, concentration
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

    def sample_log_weights(self, values: Values) -> tuple[Array, Array | None]:
        """Declare the sites of the weights. Returns their normalised logs, and the remainder's.

        The site that the caller gives a value for is the random one, and the others follow from it.
        With n=None that value also says how many atoms are held.
        """
        iid, has_remainder = self.iid(values), self.kind.has_remainder
        given = first_given(self._laws_of_weights(iid))
        shape = np.shape(given.value) if given else (iid.n,)
        if len(shape) == 1 and shape != (iid.n,):
            iid = self.with_kind(self.kind.holding(shape[0])).iid(values)
        if given and shape != (iid.n,):
            raise ValueError(
                f"The values given for {given.name!r} have shape {shape}, but the mixture has "
                f"{'one axis of' if has_remainder else f'n={iid.n}'} atoms. Give Predictive "
                "batch_ndims=2 if the draws have an axis for the chains."
            )
        random = given.name if given and given.role == "value" else STANDARD_WEIGHTS
        intervention = given if given and given.role == "intervention" else None
        rest = None
        if has_remainder and random != STANDARD_WEIGHTS:
            # A draw of the Gibbs sampler has a remainder of its own.
            rest = first_given({RESIDUAL: Uniform(validate_args=False)}, is_latent=False)
        if random == "weights":
            law = self._laws_of_weights(iid)["weights"]
            logs = self._logs_of_shares(numpyro.sample("weights", law), rest)
            numpyro.deterministic("log_weights", logs[: iid.n])
        else:
            config = {} if random == "log_weights" else {"log_weights": NonCenteredReparam()}
            with handlers.reparam(config=config), self._started(iid, given):
                logs = numpyro.sample("log_weights", LogSpace(iid))
            if intervention and intervention.name == "log_weights":
                logs = as_float(intervention.value)
            if rest:
                logs = self._logs_of_shares(jax.nn.softmax(logs) * (1 - rest.value), rest)
            else:
                logs = jax.nn.log_softmax(
                    jnp.append(logs, iid.log_remainder) if has_remainder else logs
                )
            own = jnp.exp(logs[: iid.n])
            weights = numpyro.deterministic("weights", own)
            if intervention and intervention.name == "weights":
                weights = intervention.value
            logs = logs if weights is own else self._logs_of_shares(weights, rest)
        if not has_remainder:
            return logs, None
        numpyro.deterministic(RESIDUAL, jnp.exp(logs[-1]))
        return logs[:-1], logs[-1]

    def _laws_of_weights(self, iid: IID) -> dict[str, Distribution]:
        whole = Normalized(iid, self.kind.has_remainder)
        shares = _HeldShares(whole) if whole.has_remainder else whole
        standard = Standardized(iid.arrived_size).expand((iid.n,)).to_event(1)
        return {STANDARD_WEIGHTS: standard, "log_weights": LogSpace(iid), "weights": shares}

    def _started(self, iid: IID, given: Given | None) -> AbstractContextManager[None]:
        """A starting value for a site that follows from the latent one becomes one for that."""
        if not given or given.role != "start" or given.name == STANDARD_WEIGHTS:
            return nullcontext()
        logs = as_float(given.value)
        if given.name == "weights":
            logs = at_least(self._logs_of_shares(given.value, None), math.log(precision().tiny))
            # The remainder sets the total mass. Without one any total gives these shares.
            logs = logs[:-1] - logs[-1] + iid.log_remainder if self.kind.has_remainder else logs
        return starting_at(Standardized(iid.arrived_size).from_log_weight(logs))

    def _logs_of_shares(self, weights: Any, rest: Given | None) -> Array:
        """With n=None the remainder's comes last, and is by default what the others leave."""
        if self.kind.has_remainder:
            xp = array_module(weights, rest and rest.value)
            weights = xp.append(weights, rest.value if rest else xp.maximum(1 - xp.sum(weights), 0))
        if is_concrete(weights):
            require(lambda least: least >= 0, "weights must be at least 0", least=np.min(weights))
            rule = "weights must add up to 1"
            require(lambda sum: abs(sum - 1) < 1e-3, rule, sum=np.sum(weights))
        return log_or_minus_infinity(as_float(weights))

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


class _HeldShares(Distribution):
    """The law of shares whose last, the remainder's, is left out."""

    support = constraints.independent(constraints.unit_interval, 1)
    pytree_data_fields = ("whole",)

    def __init__(self, whole: Normalized) -> None:
        self.whole = whole
        super().__init__((), (whole.event_shape[0] - 1,))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.whole.sample(key, sample_shape)[..., :-1]

    def log_prob(self, value: Array) -> Array:
        rest = jnp.maximum(1 - jnp.sum(value, -1, keepdims=True), 0)
        return self.whole.log_prob(jnp.concatenate([value, rest], -1))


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
