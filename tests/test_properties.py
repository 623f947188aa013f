"""Seeded sweeps over every public distribution, out to the edges of its stated range."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import numpyro_crm as crm
from numpyro_crm.races.race import Race
from tests.checks import assert_close
from tests.definitions import GGP, SBP

pytestmark = pytest.mark.usefixtures("quick_compile")
SLOW = pytest.mark.slow


def between(low, high):
    # Values that float32 holds exactly, so that both precisions see the same law.
    return st.one_of(st.sampled_from([low, high]), st.floats(low, high)).map(
        lambda x: float(np.float32(x if abs(x) > 1e-12 else 0))
    )


def scale(low, high):
    return st.floats(np.log(low), np.log(high)).map(lambda x: float(np.float32(np.exp(x))))


EXCESS, INDEX, POSITIVE_INDEX = scale(0.05, 199), between(0.0, 0.999), between(0.001, 0.999)
ANY_INDEX = st.one_of(INDEX, scale(1e-3, 1e4).map(lambda x: -x))
LOG_T, TAU, ALPHA = between(-50.0, 1000.0), scale(1e-3, 1e3), scale(0.03, 300)

SCALARS = {
    "ETGBFRY": (
        lambda e, s, t, tau: crm.ETGBFRY(e + jnp.maximum(s, 0), s, log_t=t, tau=tau),
        EXCESS,
        ANY_INDEX,
        LOG_T,
        TAU,
    ),
    "ETBFRY": (lambda s, t, tau: crm.ETBFRY(s, log_t=t, tau=tau), ANY_INDEX, LOG_T, TAU),
    "GBFRY": (lambda e, s: crm.GBFRY(e + s, s), EXCESS, POSITIVE_INDEX),
    "BFRY": (crm.BFRY, POSITIVE_INDEX),
    "IGBFRY": (crm.IGBFRY, EXCESS, POSITIVE_INDEX),
    "ETIGBFRY": (
        lambda k, s, t, tau: crm.ETIGBFRY(k, s, log_t=t, tau=tau),
        EXCESS,
        between(-5.0, 0.999),
        between(-2.0, 1000.0),
        TAU,
    ),
    "GIG": (
        lambda p, a, b: crm.GeneralizedInverseGaussian(p, log_a=a, log_b=b),
        between(-200.0, 200.0),
        between(-20.0, 8.0),
        between(-1000.0, 8.0),
    ),
    "SizeAt": (lambda s, c, t: crm.StableBetaSizeAt(s, c, log_t=t), INDEX, scale(0.2, 99), LOG_T),
    "SizeBefore": (
        lambda s, c, t: crm.StableBetaSizeBefore(s, c, log_t=t),
        INDEX,
        scale(0.2, 99),
        LOG_T,
    ),
}
VECTORS = {
    f"{kind.__name__}-{name}": (
        lambda *p, kind=kind, process=process: kind(process(*p), 8),
        ALPHA,
        between(0.0, 0.99),
        last,
    )
    for kind in (crm.IID, crm.Exchangeable, crm.Sequential)
    for name, process, last in [("gamma", GGP, TAU), ("beta", SBP, scale(0.2, 99))]
}


def cases(table, quick):
    return [pytest.param(name, marks=[SLOW] * (name not in quick)) for name in table]


@cache
def programs(name):
    """Each compiles the law once, since a value comes with its gradient."""
    make = (SCALARS | VECTORS)[name][0]

    def draw(parameters):
        x = crm.LogSpace(make(*parameters)).sample(
            jax.random.key(0), (16 if name in SCALARS else 2,)
        )
        return x.sum(), x

    def evaluate(parameters, x):
        density = crm.LogSpace(make(*parameters)).log_prob(x)
        if name in VECTORS:
            return density.sum(), (density, 0, 0)
        parameters, x = jax.lax.stop_gradient((parameters, x))
        law = make(*parameters)
        return density.sum(), (density, crm.LogSpace(law).cdf(x), law.log_normalizer())

    return (
        jax.jit(jax.grad(draw, has_aux=True)),
        jax.jit(jax.grad(evaluate, (0, 1), has_aux=True)),
        jax.jit(lambda parameters, x: evaluate(parameters, x)[1]),
    )


@pytest.mark.release
@pytest.mark.parametrize("name", SCALARS | VECTORS)
@given(data=st.data())
def test_a_law_and_its_gradients_are_sound_at_its_own_draws(name, data):
    parameters = np.array(data.draw(st.tuples(*(SCALARS | VECTORS)[name][1:])))
    draw, differentiate, evaluate = programs(name)
    pathwise, x = draw(parameters)
    x = np.sort(x, 0) if name in SCALARS else np.asarray(x)
    slopes, (density, cdf, _) = differentiate(parameters, x)
    assert all(np.isfinite(value).all() for value in (x, pathwise, density, cdf, *slopes))
    with jax.enable_x64(True):
        exact_density, exact_cdf, normalizer = map(
            np.asarray, evaluate(parameters, x.astype(float))
        )
    # Beyond the stated error, float32 rounds the log normaliser, and each log weight.
    rounding = (
        4 * np.finfo(np.float32).eps * np.abs(x * np.asarray(slopes[1])).reshape(len(x), -1).sum(1)
    )
    rounding += 4 * np.finfo(np.float32).eps * np.abs(normalizer)
    assert (
        np.abs(density - exact_density) <= 1e-3 * np.maximum(1, np.abs(exact_density)) + rounding
    ).all()
    if name in SCALARS:
        assert (np.diff(exact_cdf) >= -1e-12).all() and exact_cdf[0] > 0 and exact_cdf[-1] < 1
        assert_close(cdf, exact_cdf, 1e-3 + rounding.max())


@cache
def simplex_programs(process):
    def law(parameters):
        return crm.Normalized(crm.IID(process(*parameters), 8))

    def density(parameters, shares):
        return law(parameters).log_prob(shares)

    draw = jax.jit(lambda parameters: law(parameters).sample(jax.random.key(0)))
    return draw, jax.jit(jax.value_and_grad(density))


@pytest.mark.release
@pytest.mark.parametrize("process", [GGP, SBP])
@given(ALPHA, between(0.0, 0.99), scale(0.2, 99))
def test_normalized_is_sound_at_its_own_draws(process, alpha, sigma, last):
    parameters, (draw, evaluate) = np.array([alpha, sigma, last]), simplex_programs(process)
    shares = np.asarray(draw(parameters), float)
    assert (shares > 0).all() and abs(shares.sum() - 1) < 1e-6
    density, slopes = evaluate(parameters, shares)
    assert np.isfinite(slopes).all()
    with jax.enable_x64(True):
        assert_close(density, evaluate(parameters, shares)[0], 1e-3)


@cache
def count_and_rate(numerical):
    def logs(parameters, log_t):
        race = crm.race(GGP(*parameters))
        race = Race(race.process, race.arrival) if numerical else race
        return race.log_count(log_t), race.log_rate(log_t)

    return jax.jit(logs)


@pytest.mark.release
@given(ALPHA, between(0.0, 0.99), TAU, between(-20.0, 300.0))
def test_the_numerical_race_has_its_stated_accuracy(alpha, sigma, tau, log_t):
    arguments = np.array([alpha, sigma, tau]), log_t
    single = count_and_rate(True)(*arguments)
    with jax.enable_x64(True):
        exact = count_and_rate(False)(*arguments)
        assert_close(count_and_rate(True)(*arguments), exact, 1e-8)
    assert_close(single, exact, 1e-3)


RACES = {
    "gamma": lambda a, s, k: crm.race(GGP(a, s), crm.GammaArrival(k + s)),
    "exponential": lambda a, s, k: crm.race(GGP(a, s, k), crm.ExponentialArrival()),
    "Bessel": lambda a, s, k: crm.race(GGP(a, s, k), crm.InverseGammaArrival(1.0)),
    "inverse gamma": lambda a, s, k: crm.race(GGP(a, s, k), crm.InverseGammaArrival(2.0)),
    "inverse Lévy": lambda a, s, k: crm.race(GGP(a, s, k), crm.DeterministicArrival()),
    "beta inverse Lévy": lambda a, s, k: crm.race(SBP(a, s, k + 0.5), crm.DeterministicArrival()),
    "Pareto": lambda a, s, k: crm.race(SBP(a, s, k)),
    "numerical": lambda a, s, k: crm.race(SBP(a, s, k + 0.5), crm.GammaArrival(2.0)),
}


@cache
def round_trip(name):
    def log_count(parameters, count):
        race = RACES[name](*parameters)
        return race.log_count(race.log_time(count))

    return jax.jit(log_count)


@pytest.mark.parametrize("name", cases(RACES, ["gamma"]))
@given(ALPHA, between(0.0, 0.99), EXCESS, scale(0.01, 1000))
def test_time_inverts_count(name, alpha, sigma, shape, count):
    for double, tolerance in [(False, 1e-3), (True, 1e-9)]:
        with jax.enable_x64(double):
            assert_close(
                round_trip(name)(np.array([alpha, sigma, shape]), count), np.log(count), tolerance
            )
