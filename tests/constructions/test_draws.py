import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import numpyro_crm as crm
from tests.checks import assert_close, assert_mean, assert_same_law, assert_uniform
from tests.definitions import GGP, SBP, GaussianTemperedProcess, LogLogisticArrival, simulate_race

KEY = jax.random.key(0)
SLOW = pytest.mark.slow
PAIRS = [
    (GGP(2, 0.4), None),
    pytest.param(SBP(2, 0.4, 1.5), None, marks=SLOW),
    pytest.param(GGP(2, 0.4), crm.DeterministicArrival(), marks=SLOW),
    pytest.param(GGP(2, 0.4), crm.InverseGammaArrival(2), marks=SLOW),
    pytest.param(crm.StableProcess(2, 0.4), crm.InverseGammaArrival(2), marks=SLOW),
    pytest.param(crm.BetaProcess(2), crm.PowerArrival(), marks=SLOW),
    pytest.param(GaussianTemperedProcess(2, 0.4), LogLogisticArrival(3.0), marks=SLOW),
]


@pytest.mark.parametrize("process, arrival", PAIRS, ids=lambda x: type(x).__name__)
def test_constructions_agree_with_a_simulated_race(process, arrival, quick_compile):
    n, draws = 4, 4000
    weights, times, _ = simulate_race(crm.race(process, arrival), draws)

    found, (log_times,) = crm.Sequential(process, n, arrival).sample_with_intermediates(
        KEY, (draws,)
    )
    for i in (0, n - 1):
        assert_same_law(found[:, i], weights[:, i])
        assert_same_law(log_times[:, i], np.log(times[:, i]))
    assert_same_law(found.sum(1), weights[:, :n].sum(1))

    found, (log_time,) = crm.Exchangeable(process, n, arrival).sample_with_intermediates(
        KEY, (draws,)
    )
    assert_same_law(log_time, np.log(times[:, n]))
    assert_same_law(found.min(1), weights[:, :n].min(1))
    assert_same_law(found.sum(1), weights[:, :n].sum(1))

    iid = crm.IID(process, n, arrival)
    arrived = np.log(times) < iid.log_time
    assert_mean(arrived.sum(1), n)
    assert_same_law(iid.sample(KEY, (draws,)).ravel(), weights[arrived])


@SLOW
def test_the_iid_laplace_functional_tends_to_the_process(float64):
    exact = -2 / 0.4 * (3**0.4 - 1)
    # (1 + exact/n)ⁿ is the leading term, so the error in logs is exact²/2n.
    for n in (10_000, 1_000_000):
        error = exact - n * crm.IID(GGP(2, 0.4), n).size.log_moment(0.0, np.log(2))
        assert abs(2 * n * error / exact**2 - 1) < 10 / np.sqrt(n)
    assert_mean(
        np.exp(-2 * crm.IID(GGP(2, 0.4), 1000).sample(KEY, (2000,)).sum(1)), np.exp(exact), 5e-4
    )


@pytest.mark.release
@pytest.mark.parametrize("kernel", [crm.GammaArrival, crm.InverseGammaArrival])
def test_large_kappa_tends_to_the_inverse_levy_series(kernel, quick_compile):
    process = crm.StableProcess(2, 0.4)
    # The three share their Poisson points, so the gap is the spread of wT, about κ^(−1/2).
    limit = crm.LogSpace(crm.Sequential(process, 200, crm.DeterministicArrival())).sample(KEY)
    for kappa in (4.0, 200.0):
        gap = crm.LogSpace(crm.Sequential(process, 200, kernel(kappa))).sample(KEY) - limit
        assert_mean(gap**2 * kappa, 1, slack=2 / kappa)


@pytest.mark.release
def test_the_inverse_levy_series_of_many_atoms_is_ordered_and_exact(bits, quick_compile):
    law = crm.LogSpace(crm.Sequential(GGP(2, 0.4), 200_000, crm.DeterministicArrival()))
    log_w = np.asarray(law.sample(KEY), float)
    assert (np.diff(log_w) <= 0).all()
    w = np.exp(log_w[:2000])
    tail = 2 / 0.4 * (w**-0.4 * np.exp(-w) / special.gamma(0.6) - special.gammaincc(0.6, w))
    assert_uniform(np.exp(-np.diff(tail)))


def test_rosinski_series_has_the_total_mass_of_the_process():
    total = crm.rosinski_series(KEY, GGP(2, 0.4, 1.5), 2000, (2000,)).sum(-1)
    assert_mean(total, 2 * 1.5**-0.6, slack=1e-3)
    assert_mean(np.exp(-total), np.exp(-2 / 0.4 * (2.5**0.4 - 1.5**0.4)), slack=1e-3)


@pytest.mark.release
@pytest.mark.parametrize(
    "bits, n", [(32, 1), (32, 100), (32, 1000), (64, 1000)], indirect=["bits"], ids=str
)
@pytest.mark.parametrize("construction", [crm.IID, crm.Exchangeable])
def test_extreme_indices_stay_finite(construction, n, bits, quick_compile):
    sigma = jnp.array([0, 0.001, 0.01, 0.999])

    def density(sigma, log_w):
        return crm.LogSpace(construction(GGP(1.0, sigma), n)).log_prob(log_w).sum()

    law = construction(GGP(1.0, sigma), n)
    log_w = crm.LogSpace(law).sample(KEY)
    found = jax.jit(jax.value_and_grad(density, (0, 1)))(sigma, log_w)
    assert all(np.isfinite(x).all() for x in (log_w, *jax.tree.leaves(found)))
    w = law.sample(KEY)
    # The same key gives the same draws, held at the least normal float.
    assert_close(np.log(w), np.maximum(log_w, np.log(np.finfo(w.dtype).tiny)), 1e-5)
    assert w.min() >= np.finfo(w.dtype).tiny and np.isfinite(law.log_prob(w)).all()


@SLOW
def test_tiny_weights_keep_their_proportions_when_normalized(quick_compile):
    law = crm.Normalized(crm.IID(crm.GammaProcess(0.03), 3))
    shares = law.sample(KEY, (20_000,))
    assert (np.abs(shares - 1 / 3).max(1) < 1e-3).sum() <= 1
    assert_close(shares.sum(1), 1, 1e-6)
    assert_mean((shares[:, 0] - 1 / 3) ** 2, law.variance[0])


@SLOW
def test_the_indian_buffet_has_its_harmonic_number_of_features(quick_compile):
    w = crm.IID(crm.BetaProcess(2.0), 2000).sample(KEY, (2000,))
    assert_mean(-np.expm1(10 * np.log1p(-w)).sum(1), 5.857937)
