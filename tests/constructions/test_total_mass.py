"""The total mass, against mpmath, SciPy and its Laplace transform."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import numpyro_crm as crm
from numpyro_crm.numerics.poisson_draws import sample_poisson
from tests.checks import assert_close, assert_mean, assert_uniform

KEY = jax.random.key(0)
GGP = crm.GeneralizedGammaProcess
ROWS = json.loads((Path(__file__).parents[1] / "reference/total_mass.json").read_text())
POINTS, VALUES, GRADIENTS, HESSIANS = (np.array(column) for column in zip(*ROWS, strict=True))


def log_density(x):
    process = GGP(jnp.exp(x[0]), x[1], jnp.exp(x[2]))
    return crm.LogSpace(crm.TotalMass(process)).log_prob(x[3])


def relative(found, expected):
    """Each row's error, relative to its largest element or to 1."""
    axes = tuple(range(1, expected.ndim))
    return np.abs(found - expected).max(axes) / np.maximum(np.abs(expected).max(axes), 1)


def test_the_density_and_its_gradient_match_mpmath(bits):
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(log_density)))(POINTS.copy())
    assert_close(values, VALUES, 1e-3 if bits == 32 else 1e-12)
    assert_close(relative(gradients, GRADIENTS), 0, 1e-3 if bits == 32 else 1e-10)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
def test_the_hessian_matches_mpmath(bits):
    hessians = jax.jit(jax.vmap(jax.hessian(log_density)))(POINTS.copy())
    assert_close(relative(hessians, HESSIANS), 0, 2e-2 if bits == 32 else 1e-8)


def test_special_cases_match_scipy(bits):
    alpha, t = np.array([[1e-4], [2.0], [300.0]]), np.array([1e-7, 0.03, 1.5, 200.0, 1e7])
    process = GGP(
        alpha, np.array([0.0, 0.5, 0.5])[:, None, None], np.array([[[3.0]], [[3.0]], [[0.0]]])
    )
    mean, shape = alpha / np.sqrt(3), 2 * alpha**2
    expected = [
        stats.gamma.logpdf(t, alpha, scale=1 / 3),
        stats.invgauss.logpdf(t, mean / shape, scale=shape),
        np.log(shape / (2 * np.pi * t**3)) / 2 - shape / (2 * t),
    ]
    assert_close(crm.TotalMass(process).log_prob(t), expected, 1e-4 if bits == 32 else 1e-11)


def test_zero_has_the_probability_of_no_atom():
    law = crm.TotalMass(GGP(3.0, np.array([-0.5, 0.0, 0.5]), 2.0))
    none = np.array([np.exp(-3 / np.sqrt(2) / 0.5), 0, 0])
    assert_close(np.exp([law.log_prob(0.0), crm.LogSpace(law).log_prob(-np.inf)]), none, 1e-7)
    assert_close(special.expit(law.zero_logits), none, 1e-7)


def test_only_an_exact_zero_is_scored_as_one(bits):
    # Near 0 the total is a single Gamma(1/2, 1) weight, from a Poisson(2) number of them.
    law, limits = crm.TotalMass(GGP(1.0, -0.5, 1.0)), np.finfo(f"float{bits}")
    t = np.array([limits.smallest_subnormal, limits.tiny / 100, limits.tiny], limits.dtype)
    expected = stats.poisson.logpmf(1, 2) + stats.gamma.logpdf(t.astype(float), 0.5)
    log_prob = jax.jit(law.log_prob)
    assert_close(log_prob(t), expected, 100 * limits.eps)
    assert (log_prob(-t) == -np.inf).all()
    assert_close(log_prob(-(0 * t)), -2, 1e-6)


def test_the_far_tails_have_no_mass(bits):
    law = crm.LogSpace(crm.TotalMass(GGP(3.0, np.array([-9, -0.5, 0.0, 0.5])[:, None], 2.0)))
    assert (law.log_prob(np.array([-1e6, -3e3, 300, 3e3, 1e6])) < -250).all()


def test_other_processes_are_refused_with_the_remedy():
    with pytest.raises(ValueError, match=r"only for the generalized gamma.*iid\.remainder"):
        crm.TotalMass(crm.BetaProcess(2.0))


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
def test_totals_of_very_many_atoms_are_drawn_in_float32():
    alpha, sigma, tau = np.array(
        [[1, -30, 0.01], [1, -300, 0.5], [1e10, 0, 1e10], [1e37, 0.9, 1e30], [50, -1e-37, 50]]
    ).T
    draws = np.asarray(crm.LogSpace(crm.TotalMass(GGP(alpha, sigma, tau))).sample(KEY, (2000,)))
    log_mean = np.log(alpha) + (sigma - 1) * np.log(tau)
    assert_close(draws[:, :4], log_mean[:4], 1e-4)
    assert_uniform(stats.gamma.cdf(np.exp(draws[:, 4]), 50, scale=1 / 50))


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
def test_draws_keep_their_law_and_gradient_where_they_become_normal():
    alpha = np.array([4e6, 1.6e7, 1.7e7, 1e8], np.float32)

    def draw(alpha):
        return crm.LogSpace(crm.TotalMass(GGP(alpha, 0.0, 2.0**24))).sample(KEY, (500,))

    draws, slopes = (np.asarray(x, float) for x in jax.jvp(draw, (alpha,), (alpha,)))
    for column in stats.gamma.cdf(np.exp(draws), alpha.astype(float), scale=2.0**-24).T:
        assert_uniform(column)
    # log T is log α, give or take 1/√α.
    assert_close(slopes, 1, 1e-2)


@pytest.mark.slow
def test_draws_have_the_laplace_transform(bits):
    sigma = np.array([-20, -1, -0.05, -1e-7, 0, 1e-3, 0.3, 0.7, 0.99])[:, None]
    alpha, tau = np.array([1e-3, 0.2, 0.8, 1.1, 6, 1e4]) * 2.0**-sigma, 2.0
    law = crm.LogSpace(crm.TotalMass(GGP(alpha, sigma, tau)))
    t = np.exp(np.asarray(law.sample(KEY, (40_000,)), float))
    mean = alpha * tau ** (sigma - 1)
    sd = np.sqrt(mean * (1 - sigma) / tau)
    for s in (0.3 / sd, 1 / sd):
        gain = np.log1p(s / tau)
        exponent = alpha * tau**sigma * gain * special.exprel(sigma * gain)
        assert_mean(
            np.exp(exponent - s * t), 1, slack=1e-4 * (bits == 32) + 5 / len(t) * (sigma < -10)
        )


@pytest.mark.release
@pytest.mark.usefixtures("float64")
def test_cdf_quantiles_and_draws_agree_with_and_without_an_atom_or_a_tilt():
    alpha, sigma, tau = np.array(
        [[3, 2, 2, 1e5, 0.05, 40], [-0.5, 0.5, 0, 0.3, 0.9, -8], [2, 0, 1, 1, 1, 1.3]]
    )
    law, t = crm.TotalMass(GGP(alpha, sigma, tau)), np.array([0.7, 30, 1.5, 100_300, 0.04, 5.5])
    k, found = np.arange(1, 99), law.cdf(t)
    for i in (0, 5):
        count = stats.poisson(alpha[i] * tau[i] ** sigma[i] / -sigma[i])
        exact = count.pmf(0) + count.pmf(k) @ stats.gamma.cdf(t[i] * tau[i], -sigma[i] * k)
        assert_close(found[i], exact, 1e-9)
    assert_close(found[1:3], [stats.levy.cdf(30, scale=8), stats.gamma.cdf(1.5, 2)], 1e-9)
    assert_close(law.icdf(found) / t, 1, 1e-7)
    draws, none = law.sample(KEY, (300,)), special.expit(law.zero_logits)
    assert law.support(draws).all() and (law.icdf(none / 2)[np.array([0, 5])] == 0).all()
    jitter = np.random.default_rng(0).random(draws.shape)
    for column in (law.cdf(draws) * np.where(draws == 0, jitter, 1)).T:
        assert_uniform(column)


@pytest.mark.release
@pytest.mark.usefixtures("float64")
def test_pathwise_gradients_allow_for_the_atom():
    def law(step):
        return crm.TotalMass(GGP(0.7 + step, -0.5 + 0.3 * step, 2.0 - step))

    @jax.jit
    def slopes():
        return jax.jvp(lambda x: (law(x).sample(KEY, (1000,)), law(x).mean), (0.0,), (1.0,))[1]

    assert_mean(*slopes())


def test_poisson_draws_have_their_law_at_any_mean():
    means = np.array([0.0, 0.3, 9.9, 10.0, 47.3, 1e4, 1e7, 1e8, 2e9], np.float32).astype(float)
    draws = np.asarray(sample_poisson(KEY, means, (20_000, len(means)), int), float)
    jitter = np.random.default_rng(0).random(draws.shape)
    below, upto = stats.poisson.cdf(draws - 1, means), stats.poisson.cdf(draws, means)
    for column in (below + jitter * (upto - below)).T:
        assert_uniform(column)
    assert_mean((draws - means) ** 2, means)
