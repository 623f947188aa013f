"""The prior of the mixing weights: the hyperparameters, the process and its truncation."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution, biject_to

from numpyro_crm._runtime.arrays import Real, as_float
from numpyro_crm._runtime.checks import in_range, is_concrete, one_of, require, whole_number
from numpyro_crm._runtime.given import first_given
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
from numpyro_crm.numerics.logspace import log_or_minus_infinity
from numpyro_crm.processes.generalized_gamma import GeneralizedGammaProcess
from numpyro_crm.races.choice import race

STANDARD_WEIGHTS = "log_weights_sizes"
"""The latent site that `NonCenteredReparam` puts behind `log_weights`."""

HYPERPARAMETERS = ("alpha", "sigma", "tau")
_UPPER_BOUNDS = (np.inf, 1.0, np.inf)
WEIGHT_SITES = ("weights", "log_weights", "residual_weight", STANDARD_WEIGHTS)
_SUMMARIES = ("cluster_sizes", "num_clusters", "density")
RESERVED_SITES = (*HYPERPARAMETERS, *WEIGHT_SITES, *_SUMMARIES, "x", "labels")
Values = dict[str, Any]


class WeightPrior(Pytree):
    """Each hyperparameter is either `learned`, and holds its prior, or `fixed` at a number."""

    static_fields = ("n", "instantiated")
    instantiated: int | None = None
    """With n=None, the atoms that a kernel's draws hold beside the remainder."""

    def __init__(self, n: int | None, arrival: Arrival | None, time: str, **given: Any) -> None:
        self.n = None if n is None else whole_number("n", n)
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
            if self.time == "asymptotic" and self.n is not None:
                # Inside a compiled fit it is too late to refuse σ = 0, or to warn of a poor time.
                with warnings.catch_warnings(action="ignore" if self.learned else None):
                    self.iid(probe)

    def process(self, values: Values) -> GeneralizedGammaProcess:
        learned = {name: values[name] for name in self.learned}
        return GeneralizedGammaProcess(**self.fixed, **learned)

    @property
    def kappa(self) -> float:
        """The shape of gamma arrival times. It has no part in a law that `needs_jax`."""
        is_gamma = isinstance(self.arrival, GammaArrival)
        return float(np.asarray(self.arrival.kappa)) if is_gamma else 2.0  # type: ignore[union-attr]

    @property
    def needs_jax(self) -> bool:
        """Whether native code lacks the law of the weights."""
        is_gamma = self.arrival is None or type(self.arrival) in (GammaArrival, ExponentialArrival)
        return self.n is not None and not is_gamma

    def learned_at(self, points: Any) -> Values:
        """From the hyperparameters along a last axis."""
        return {name: points[..., self.names.index(name)] for name in self.learned}

    def untruncated(self, instantiated: int | None = None) -> "WeightPrior":
        other = copy.copy(self)
        other.n, other.instantiated = None, instantiated
        return other

    @property
    def num_atoms(self) -> int:
        return self.instantiated or self.finite_n()

    def points(self, values: Values, log_u: np.ndarray) -> np.ndarray:
        """The hyperparameters and log u as the columns of a matrix, with a row for each draw."""
        columns = np.broadcast_arrays(*((values | self.fixed)[name] for name in self.names), log_u)
        return np.array(np.column_stack(columns), float, order="C")

    def finite_n(self) -> int:
        if self.n is None:
            raise ValueError(
                "With n=None the mixture has infinitely many atoms, which only Gibbs sampling can "
                'handle. Use fit(method="gibbs") or MixtureGibbs(model), or give a finite n.'
            )
        return self.n

    def iid(self, values: Values) -> IID:
        return IID(self.process(values), self.finite_n(), self.arrival, time=self.time)

    def partition_law(self, values: Values) -> PartitionLaw:
        if self.n is None:
            return InfinitePartitions(self.process(values))
        return FinitePartitions(self.iid(values))

    def law_of(self, name: str, earlier: Values) -> Distribution:
        """The prior of a learned hyperparameter, given the learned ones before it."""
        return self.learned[name]

    def sample_hyperparameters(self, site: Callable[..., Any] = numpyro.sample) -> Values:
        values: Values = {}
        for name in self.names:
            if name in self.learned:
                values[name] = site(name, self.law_of(name, values))
        return values

    def sample_log_weights(self, *, centred: bool = False) -> Array:
        """Declare the sites of the weights, and return the log weights, normalised.

        The site that the caller gives a value for is the random one, and the others follow from it.
        """
        values = self.sample_hyperparameters()
        if self.instantiated:
            # They have no density. ArviZ substitutes a kernel's draws, for their likelihood.
            even = jnp.full(self.instantiated, 1 / self.instantiated)
            weights = numpyro.deterministic("weights", even)
            return jnp.log(
                jnp.append(weights, numpyro.deterministic("residual_weight", jnp.zeros(())))
            )
        iid = self.iid(values)
        given = first_given((iid.n,), STANDARD_WEIGHTS, "log_weights", "weights")
        if given and np.shape(given.value) != (iid.n,):
            raise ValueError(
                f"The values given for {given.name!r} have shape {np.shape(given.value)}, but the "
                f"mixture has n={iid.n} atoms. Give Predictive batch_ndims=2 if the draws have an "
                "axis for the chains."
            )
        random = given.name if given and not given.is_intervention else STANDARD_WEIGHTS
        if random == "weights":
            log_weights = _logs_of_shares(numpyro.sample("weights", Normalized(iid)))
            return numpyro.deterministic("log_weights", log_weights)
        config = {} if centred or random == "log_weights" else {"log_weights": NonCenteredReparam()}
        with handlers.reparam(config=config):
            log_weights = numpyro.sample("log_weights", LogSpace(iid))
        if given and given.is_intervention and given.name == "log_weights":
            log_weights = as_float(given.value)
        log_weights = jax.nn.log_softmax(log_weights)
        own = jnp.exp(log_weights)
        weights = numpyro.deterministic("weights", own)
        if given and given.is_intervention and given.name == "weights":
            weights = given.value
        return log_weights if weights is own else _logs_of_shares(weights)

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


def _logs_of_shares(weights: Any) -> Array:
    if is_concrete(weights):
        require(lambda least: least >= 0, "weights must be at least 0", least=np.min(weights))
        require(lambda sum: abs(sum - 1) < 1e-3, "weights must add up to 1", sum=np.sum(weights))
    return log_or_minus_infinity(as_float(weights))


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
