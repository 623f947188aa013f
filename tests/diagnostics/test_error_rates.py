"""The error rates that the manual states for the verdict on n, by simulation."""

import jax
import numpy as np
import pytest
from scipy import signal, special, stats

import numpyro_crm as crm
from numpyro_crm.diagnostics import compare_truncations

SIZES = (8, 32, 128)
SLOW, RELEASE = pytest.mark.slow, pytest.mark.release


def draws(rng, count, kind):
    """1,000 effective draws of so many standard normal quantities."""
    if kind == "chain":
        noise = signal.lfilter([0.75**0.5], [1, -0.5], rng.normal(size=(2, 1550, count)), axis=1)
        return noise[:, 50:]
    noise = rng.normal(size=(1, 1000, count))
    if kind == "independent":
        return noise
    places = np.linspace(0, 1, count)
    smoother = np.exp(-((places - places[:, None]) ** 2) / 0.02)
    return noise @ (smoother / np.linalg.norm(smoother, axis=0))


def times_settled(trials, count, kind, error=0.0):
    """The first quantity is off by `error` at the largest size, and that falls as n^(−1/4)."""
    rng, first = np.random.default_rng(count), np.arange(count) == 0

    def fits():
        return {
            n: {"x": draws(rng, count, kind) + first * error * (128 / n) ** 0.25} for n in SIZES
        }

    return sum(compare_truncations(fits()).settled for _ in range(trials))


def assert_rate_at_most(times, trials, rate):
    print(f"{times} of {trials}")
    assert stats.binom.sf(times - 1, trials, rate) > 1e-4


CASES = pytest.mark.parametrize(
    "count, kind, trials",
    [
        (1, "independent", 100),
        (50, "independent", 5),
        pytest.param(6, "chain", 100, marks=SLOW),
        pytest.param(1, "chain", 1000, marks=RELEASE),
        *(pytest.param(100, x, 60, marks=RELEASE) for x in ("independent", "smooth", "chain")),
    ],
)


@CASES
def test_identical_posteriors_settle(count, kind, trials):
    assert_rate_at_most(trials - times_settled(trials, count, kind), trials, 0.05)


@CASES
def test_one_quantity_that_is_half_a_standard_deviation_off_does_not(count, kind, trials):
    assert_rate_at_most(times_settled(trials, count, kind, 0.5), trials, 0.01)


def restaurant(sigma, m, rng):
    sizes = np.zeros(0)
    for seated in range(m):
        odds = np.append(sizes - sigma, 4 + sigma * len(sizes))
        table = rng.choice(len(odds), p=odds / (4 + seated))
        sizes = np.append(sizes, 0) + (np.arange(len(odds)) == table)
        sizes = sizes[sizes > 0]
    return crm.spectrum(sizes)


@RELEASE
@pytest.mark.usefixtures("float64")
def test_on_the_exact_posteriors_of_the_spectra():
    """The posteriors of α and σ are exact, on a grid, for data with σ from 0 to 0.8."""
    rng, m, truths = np.random.default_rng(0), 200, np.linspace(0, 0.8, 9)
    sizes = [150 * 2**power for power in range(10)]
    f = np.array([restaurant(sigma, m, rng) for sigma in truths])
    log_alpha = np.linspace(-1.5, 3.5, 13)[:, None, None]
    sigma = np.linspace(np.maximum(truths - 0.25, 0), np.minimum(truths + 0.25, 0.93), 11)
    process = crm.GeneralizedGammaProcess(np.exp(log_alpha), sigma)
    values = np.stack(np.broadcast_arrays(log_alpha, sigma)).reshape(2, -1, len(truths))
    posteriors = {}
    for n in (*sizes, None):
        log_p = jax.device_get(crm.ClusterSpectrum(process, m, n).log_prob(f))
        log_p = (log_p - (log_alpha - 1) ** 2 / 2).reshape(-1, len(truths))
        posteriors[n] = special.softmax(log_p, 0)

    outcomes = []
    for case in range(len(truths)):
        x, p = values[..., case], {n: each[:, case] for n, each in posteriors.items()}
        sd = np.sqrt(x**2 @ p[None] - (x @ p[None]) ** 2)
        for chosen in [sizes[i : i + 5 : 2] for i in range(6)] + [[n, None] for n in sizes[::2]]:
            errors = np.abs(x @ (p[max(filter(None, chosen))] - p[None])) / sd
            for count in (400, 400, 1000, 1000, 1000, 1000, 4000, 4000, 20_000, 20_000):
                picks = {n: rng.choice(x.shape[1], (2, count // 2), p=p[n]) for n in chosen}
                study = compare_truncations({n: {"x": x.T[i]} for n, i in picks.items()})
                settled = study.remaining["verdict"] == "settled"
                outcomes += [(*pair, count) for pair in zip(errors, settled, strict=True)]
    errors, settled, counts = np.array(outcomes, float).T
    for count in np.unique(counts):
        is_far = (errors > 0.4) & (counts == count)
        assert is_far.sum() > 30
        assert_rate_at_most(settled[is_far].sum(), is_far.sum(), 0.05)
    assert not settled[(errors > 0.25) & (counts == 20_000)].any()
    assert settled[(errors < 0.03) & (counts == 20_000)].mean() > 0.8
