import jax
import numpy as np
import pytest
from numpyro.distributions import constraints

import numpyro_crm as crm
from numpyro_crm.races.race import Race
from tests.checks import assert_close
from tests.definitions import (
    GGP,
    SBP,
    GaussianTemperedProcess,
    LogLogisticArrival,
    arrival_cdf,
    levy_density,
    levy_integral,
)

pytestmark = pytest.mark.usefixtures("float64", "quick_compile")
STABLE, GAMMA, BETA = crm.StableProcess(2.5, 0.4), crm.GammaProcess(2.5, 1.5), crm.BetaProcess(2.5)
TILTED = GGP(2.5, 0.4, 1.5)

PAIRS = [
    (TILTED, crm.ExponentialArrival(), "ExponentialRace"),
    (GAMMA, crm.ExponentialArrival(), "ExponentialRace"),
    (STABLE, crm.ExponentialArrival(), "ExponentialRace"),
    (TILTED, crm.GammaArrival(3.5), "GammaRace"),
    (GAMMA, None, "GammaRace"),
    (STABLE, None, "StableGammaRace"),
    (STABLE, crm.InverseGammaArrival(2), "StableInverseGammaRace"),
    (STABLE, crm.ParetoArrival(3), "StableRace"),
    (TILTED, crm.InverseGammaArrival(1), "BesselRace"),
    (TILTED, crm.InverseGammaArrival(2), "InverseGammaRace"),
    (SBP(2.5, 0.4, 1.5), None, "ParetoRace"),
    (crm.BetaProcess(2.5, 1.5), crm.ParetoArrival(1.5), "ParetoRace"),
    (BETA, crm.PowerArrival(), "PowerRace"),
    (TILTED, crm.DeterministicArrival(), "DeterministicRace"),
    (STABLE, crm.DeterministicArrival(), "DeterministicRace"),
    (BETA, crm.DeterministicArrival(), "DeterministicRace"),
    (SBP(2.5, 0.4, 1.5), crm.DeterministicArrival(), "DeterministicRace"),
    (GaussianTemperedProcess(2.5, 0.4), crm.DeterministicArrival(), "DeterministicRace"),
    (SBP(2.5, 0.8, -0.2), None, "Race"),
    (crm.BetaProcess(2.5, 3.0), crm.PowerArrival(), "Race"),
    (GaussianTemperedProcess(2.5, 0.4), LogLogisticArrival(1.5), "Race"),
]
IDS = [f"{type(p).__name__}-{type(a).__name__}-{name}" for p, a, name in PAIRS]
TIMES = np.array([1.7, 40.0, 3e3])


# The first pair of each of these kinds of race is quick.
KINDS = [name for *_, name in PAIRS]
FIRST = [
    KINDS.index(f"{kind}Race")
    for kind in ("Exponential", "Gamma", "Pareto", "Power", "Deterministic")
]


@pytest.mark.parametrize(
    "process, arrival, name",
    [
        pytest.param(*pair, id=IDS[i], marks=[pytest.mark.slow] * (i not in FIRST))
        for i, pair in enumerate(PAIRS)
    ],
)
def test_each_race_matches_its_definition(process, arrival, name):
    race = crm.race(process, arrival)
    assert type(race).__name__ == name

    def count(t):
        return levy_integral(process, lambda w: arrival_cdf(race.arrival, t, w), t)

    counts = np.array([count(t) for t in TIMES])
    rates = (np.array([count(t * 1.00001) - count(t * 0.99999) for t in TIMES])) / (2e-5 * TIMES)
    log_t = np.log(TIMES)
    assert_close(race.log_count(log_t), np.log(counts), 1e-9)
    assert_close(race.log_rate(log_t), np.log(rates), 1e-7)
    assert_close(race.log_time(counts), log_t, 1e-8)

    def remainder(t):
        return levy_integral(process, lambda w: w * (1 - arrival_cdf(race.arrival, t, w)), t)

    # Under heavy tails 1 − Λ cancels in the definition, so those are left to the next test.
    if process is not STABLE or name in ("ExponentialRace", "DeterministicRace"):
        assert_close(race.log_remainder(log_t), np.log([remainder(t) for t in TIMES]), 1e-8)

    w = np.array([0.7, 0.05, 0.001])
    levy = np.array([float(levy_density(process, x)) for x in w])

    def arrived(factor):
        return np.array(
            [float(arrival_cdf(race.arrival, t * factor, x)) for t, x in zip(TIMES, w, strict=True)]
        )

    assert_close(race.size_before(log_t).log_prob(w), np.log(arrived(1) * levy / counts), 1e-9)
    if name != "DeterministicRace":
        timing = (arrived(1.00001) - arrived(0.99999)) / (2e-5 * TIMES)
        assert_close(race.size_at(log_t).log_prob(w), np.log(timing * levy / rates), 1e-6)


@pytest.mark.release
@pytest.mark.parametrize("process, arrival", [pair[:2] for pair in PAIRS[:13]], ids=IDS[:13])
def test_closed_forms_match_the_numerical_race(process, arrival):
    closed = crm.race(process, arrival)
    log_t = np.array([-3.0, 2.0, 9.0] + [300.0] * (process is not BETA))

    @jax.jit
    def values_and_slopes(race):
        def values(log_t):
            sizes = race.size_at(log_t), race.size_before(log_t)
            densities = [crm.LogSpace(size).log_prob(-np.abs(fixed) - 0.3) for size in sizes]
            return (
                race.log_count(log_t),
                race.log_rate(log_t),
                race.log_remainder(log_t),
                *densities,
            )

        return jax.jvp(values, (log_t,), (np.ones_like(log_t),))

    fixed = log_t
    numerical = Race(closed.process, closed.arrival)
    assert_close(values_and_slopes(numerical), values_and_slopes(closed), 1e-8)


@pytest.mark.slow
def test_time_has_an_implicit_gradient():
    def log_time(sigma):
        return crm.race(SBP(2.5, sigma, 1.5), crm.ExponentialArrival()).log_time(20.0)

    function = jax.jit(jax.value_and_grad(log_time))
    assert_close(function(0.4)[1], (function(0.40001)[0] - function(0.39999)[0]) / 2e-5, 1e-7)


def test_a_point_mass_stands_for_a_deterministic_size():
    size = crm.race(STABLE, crm.DeterministicArrival()).size_at(np.log(4.0))
    assert_close(
        [size.sample(jax.random.key(0)), size.mean, size.log_prob(0.25)], [0.25, 0.25, 0], 1e-12
    )
    assert size.log_prob(0.3) == -np.inf


class Shifted(GaussianTemperedProcess):
    support = constraints.greater_than(1.0)


class Flat(crm.Process):
    def log_density(self, log_w):
        return -log_w


@pytest.mark.parametrize(
    "process, arrival, message",
    [
        (GGP(1, -0.5), None, "finitely many atoms.*got sigma=-0.5"),
        (SBP(1, -0.5), None, "finitely many atoms"),
        (GaussianTemperedProcess(1, -0.2), None, "finitely many atoms"),
        (GGP(1, 0.5), crm.GammaArrival(0.5), "Psi diverges"),
        (GGP(1, 0.5), LogLogisticArrival(0.3), "Psi diverges"),
        (SBP(1, 0.5), crm.PowerArrival(), "Psi diverges"),
        (Flat(), None, "infinitely many large atoms"),
        (GGP(1, 0.5), crm.PowerArrival(), "for the beta process"),
        (GGP(1, 0.5), crm.ParetoArrival(), "give c"),
        (Shifted(1, 0.5), None, "interval that starts at 0"),
        (GGP(1, 0.5), "gamma", "arrival must be"),
        (0.5, None, "process must be"),
    ],
)
def test_impossible_pairs_are_refused_with_the_reason(process, arrival, message):
    with pytest.raises(ValueError, match=message):
        crm.race(process, arrival)


def test_a_subclass_that_changes_the_definition_drops_the_closed_forms():
    class Scaled(GGP):
        def log_density(self, log_w):
            return super().log_density(log_w) + np.log(3)

    class Late(crm.GammaArrival):
        def log_cdf(self, log_t, log_w):
            return super().log_cdf(log_t - 1, log_w)

    found = crm.race(Scaled(1, 0.4), crm.DeterministicArrival()).log_count(3.0)
    assert_close(found, GGP(3, 0.4).log_tail(-3.0), 1e-9)
    tails = Late(2).log_cdf(0.5, 0.0), Late(2).log_survival(0.5, 0.0)
    assert_close(np.logaddexp(*tails), 0, 1e-12)
