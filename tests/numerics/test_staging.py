"""Compiled programs follow what the user's code computes now, and do not pile up."""

import functools
import gc

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest

import numpyro_crm as crm
from numpyro_crm._runtime.pytree import Pytree
from numpyro_crm._runtime.staging import one_call, staged
from numpyro_crm.numerics.roots import implicit
from tests.checks import assert_close

pytestmark = pytest.mark.usefixtures("quick_compile")
X = np.array([1.0, 3.0], np.float32)


class Holder(Pytree):
    has_user_code = True

    def __init__(self, function):
        self.function = function


@pytest.fixture
def apply():
    @staged
    def inner(holder, x):
        return holder.function(x)

    @staged
    def apply(holder, x):
        apply.traces += 1
        return inner(holder, x)

    apply.traces = 0
    return apply


def in_a_loop(state, x):
    return jax.lax.fori_loop(0, 1, lambda _, x: x * state["array"][-1], x)


@pytest.mark.parametrize(
    "function",
    [
        lambda state, x: x * state["number"],
        lambda state, x: x * jnp.asarray(state["array"]).max(),
        lambda state, x: x * state["operation"](1.5, 1.0),
        lambda state, x: x ** int(state["number"]),
        lambda state, x: jax.jit(lambda x: (x[:, None] * state["array"]).sum(1))(x),
        lambda state, x: x * jax.random.key_data(state["key"])[1],
        in_a_loop,
    ],
    ids=["number", "array", "operation", "setting", "nested", "key", "loop"],
)
def test_a_change_in_what_a_function_reads_is_seen(apply, function):
    state = {"number": 3.0, "array": np.ones(2000, np.float32), "operation": jnp.add}
    state["key"] = jax.random.key(1)
    holder = Holder(lambda x: function(state, x))
    # JAX computes in the background, from the array's own memory.
    before = apply(holder, X).block_until_ready()
    state["array"][-1] = 7
    state.update(number=4.0, operation=jnp.subtract, key=jax.random.key(2))
    assert_close(apply(holder, X), function(state, X), 1e-6)
    assert (apply(holder, X) != before).any()


def aligned_ones(dtype):
    """JAX shares the memory of an array that starts at a multiple of 64 bytes."""
    room = np.ones(2016, dtype)
    return room[-room.ctypes.data % 64 // room.itemsize :][:2000]


@pytest.mark.parametrize(
    "wrap, view", [(lambda f: f, np.transpose), (jax.jit, np.asarray)], ids=["view", "nested"]
)
def test_no_program_outlives_a_write_to_an_array_that_it_read(apply, bits, wrap, view):
    dtype = f"float{bits}"
    state = {"array": aligned_ones(dtype)}
    holder = Holder(lambda x: wrap(lambda x: (x[:, None] * view(state["array"])).sum(1))(x))

    def check(total, x=X):
        assert_close(apply(holder, x), total * x, 1e-6)
        assert_close(jax.grad(lambda x: apply(holder, x).sum())(x), total, 1e-6)

    check(2000)
    state["array"][-1] = 7
    check(2006)
    state["array"] = aligned_ones(dtype)
    check(2000)
    # An equal array, which only the program for a new shape reads.
    state["array"] = aligned_ones(dtype)
    check(2000, X[:1])
    state["array"] *= 2
    check(4000, X[:1])


@pytest.mark.parametrize("dtype", [float, pytest.param(int, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "use", [lambda x, a: x * a, lambda x, a: x * jnp.asarray(a)], ids=["operand", "asarray"]
)
def test_a_function_that_reads_a_numpy_array_runs_in_each_precision_in_turn(apply, dtype, use):
    array = np.array([1.1, 2.1]).astype(dtype)
    holder = Holder(lambda x: use(x, array))
    for wide, tolerance in [(True, 1e-15), (False, 1e-6)] * 2:
        with jax.enable_x64(wide):
            assert_close(apply(holder, X.astype(float)), X * array, tolerance)


def test_a_function_that_reads_a_copy_sees_a_write_to_a_float64_array(apply):
    array = np.array([1.0, 2.0])
    holder = Holder(lambda x: x * array.copy())
    assert_close(apply(holder, X), [1, 6], 1e-6)
    array *= 2
    assert_close(apply(holder, X), [2, 12], 1e-6)


def test_an_analysis_takes_parameters_that_a_float32_program_holds():
    """At t = 1 the gamma process has α/2 of its mass left."""
    process, arrival = crm.GammaProcess(np.array([1.1, 2.1])), crm.ExponentialArrival()
    of_the_user = jax.jit(lambda log_t: crm.race(process, arrival).log_count(log_t))
    of_the_user(0.0)
    error = crm.truncation_error(process, 5, arrival, log_time=0.0)
    assert_close(error.mean, [0.55, 1.05], 1e-9)


@pytest.mark.slow
def test_a_process_that_reads_a_numpy_array_serves_a_model_after_an_analysis():
    """Two gamma processes of masses 1 and 2 are one of mass 3: Ψ(t) = 3 log(1 + t)."""
    masses, arrival = np.array([1.0, 2.0]), crm.ExponentialArrival()

    class Sum(crm.Process):
        def log_density(self, log_w):
            return jnp.log((jnp.ones(2) * masses).sum()) - log_w - jnp.exp(log_w)

    def analyse():
        assert_close(crm.truncation_error(Sum(), 5, arrival, log_time=0.0).mean, 3 / 2, 1e-8)

    analyse()
    log_count = jax.jit(lambda log_t: crm.race(Sum(), arrival).log_count(log_t))
    assert_close(log_count(0.0), np.log(3 * np.log(2)), 1e-5)
    # While that program lives, JAX holds the array in float32. The manual's remedy is a copy.
    masses = masses.copy()
    analyse()


def test_a_process_may_compute_a_constant_at_its_first_use():
    log_mass = functools.cache(lambda: jnp.log(3.0))

    class Lazy(crm.Process):
        def log_density(self, log_w):
            return log_mass() - log_w - jnp.exp(log_w)

    assert_close(crm.race(Lazy()).process.power_law(), [0, np.log(3)], 1e-5)


def test_a_function_is_compiled_once_in_a_call_and_not_kept_after_it(apply):
    holder = Holder(lambda x: jnp.logaddexp(x, np.array([0.1, 0.2])))
    with one_call():
        for _ in range(3):
            assert_close(apply(holder, X), np.logaddexp(X, [0.1, 0.2]), 1e-6)
    apply(holder, X)
    assert apply.traces == 2


def test_a_derivative_never_comes_from_an_earlier_function_that_has_changed_since():
    @staged
    def root(holder, level):
        return implicit(level, lambda x, holder: (x, holder.function(x)), holder, level)

    slopes = [3.0]
    root(Holder(lambda x: slopes[0] + 0 * x), X)
    slopes[0] = 5.0
    gradient = jax.grad(lambda x: root(Holder(lambda x: 3.0 + 0 * x), x).sum())(X)
    assert_close(gradient, 1 / 3, 1e-6)


def test_old_programs_are_freed(apply):
    def programs_after(factors):
        for factor in factors:
            apply(Holder(lambda x, factor=factor: x * (factor + 0.5)), X)
        gc.collect()
        return len(jax.extend.backend.get_backend().live_executables())

    first = programs_after([0])
    assert programs_after(range(1, 5)) <= first


def test_a_function_may_close_over_a_tracer(apply):
    gradient = jax.grad(lambda a: apply(Holder(lambda x: a**2 * x), X).sum())
    assert_close([gradient(1.5), gradient(2.5)], [12, 20], 1e-6)


def test_a_process_and_a_kernel_of_ones_own_follow_their_globals():
    state = {"alpha": 3.0, "speed": 1.0}

    class Stable(crm.Process):
        def __init__(self, mass):
            self.mass = mass

        def log_density(self, log_w):
            return -1.5 * log_w

        # A closed form that the density does not reveal.
        def log_tail(self, log_w):
            return jnp.log(self.mass()) - log_w / 2

    class Exponential(crm.Arrival):
        def log_cdf(self, log_t, log_w):
            return jnp.log(-jnp.expm1(-state["speed"] * jnp.exp(log_t + log_w)))

    @staged
    def survival(race):
        return race.arrival.log_survival(0.0, 0.0)

    ordered = crm.race(Stable(lambda: state["alpha"]), crm.DeterministicArrival())
    timed = crm.race(crm.GammaProcess(1.0), Exponential())
    for state["alpha"], state["speed"] in [(3.0, 1.0), (5.0, 0.5)]:
        assert_close(ordered.log_count(0.0), np.log(state["alpha"]), 1e-6)
        assert_close(survival(timed), -state["speed"], 1e-6)
    Stable.log_tail = lambda self, log_w: 7 - log_w
    assert ordered.log_count(0.0) == 7


def test_a_functional_follows_its_globals():
    """For the gamma process, ∫ w^p exp(−tw) ρ(dw) is α Γ(p) / (1 + t)^p."""
    process, arrival, powers = crm.GammaProcess(3.0), crm.ExponentialArrival(), [1.0]

    def mean(functional):
        return crm.truncation_error(process, 5, arrival, log_time=0.0, functional=functional).mean

    def functional(w):
        return w ** powers[0]

    assert_close(mean(functional), 3 / 2, 1e-8)
    powers[0] = 3.0
    assert_close(mean(functional), 3 * 2 / 8, 1e-8)


@pytest.mark.slow
def test_the_likelihood_bound_follows_its_globals():
    """For this race B = α E log(1 + rate/(1 + T)), and α log(1 + T) ~ Exp."""
    from scipy import integrate

    rates = [0.0]

    def log_prob_zero(w):
        return -rates[0] * w

    def bound(function):
        process, arrival = crm.GammaProcess(3.0), crm.ExponentialArrival()
        return crm.likelihood_error_bound(process, 1, arrival, m=1, log_prob_zero=function)

    for rates[0] in (0.03, 3.0):
        b = integrate.quad(lambda x: 3 * np.log1p(rates[0] * np.exp(-x / 3)) * np.exp(-x), 0, 50)[0]
        assert_close(bound(log_prob_zero), -np.expm1(-b), 1e-7)
    # A rate that is itself traced.
    expected = integrate.quad(lambda x: 3 * np.exp(-x) / (np.exp(x / 3) + 3), 0, 50)[0] * np.exp(-b)
    assert_close(jax.jit(jax.grad(lambda rate: bound(lambda w: -rate * w)))(3.0), expected, 1e-3)
