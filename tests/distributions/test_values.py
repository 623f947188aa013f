"""The scalar laws against their definitions, at ordinary and at hard parameters."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, special, stats

import numpyro_crm as crm
from numpyro_crm.numerics.incomplete_beta import log_betainc
from tests.checks import assert_close, assert_mean, assert_uniform

KEY = jax.random.key(0)

# κ, σ, t, τ, w, the log density and log B_x(κ, −σ), from quadrature of the definitions.
ETGBFRY_VALUES = [
    (2, 0.4, 3, 1, 0.5, -0.1404382656864, -0.09261436895306),
    (2, 0.4, 1e12, 1, 1e-6, 7.485632783836, 11.96867276301),
    (2, 0.01, 1e100, 1, 1e-40, 86.22736148747, 6.80127179858),
    (2, 0, 1e6, 1, 0.5, -2.357509175176, 2.550656355736),
    (2, 1e-9, 1e6, 1, 0.5, -2.357509181429, 2.550656363105),
    (2, -30.6, 1e4, 41, 0.5, -0.6756133209028, -6.874157129551),
    (50, 0.9, 1e3, 1, 1e-8, -691.732897815, 6.11170034307),
    (0.5, 0.4, 1e-3, 1, 2, -4.877178280256, -2.760763781825),
]


def test_etgbfry_reference_values(bits):
    kappa, sigma, t, tau, w, density, normalizer = np.array(ETGBFRY_VALUES).T
    tolerance = 1e-11 if bits == 64 else 2e-5
    law = crm.LogSpace(crm.ETGBFRY(kappa, sigma, t, tau))
    assert_close(law.log_prob(np.log(w)) - np.log(w), density, tolerance)
    assert_close(log_betainc(kappa, -sigma, np.log(t / tau)), normalizer, tolerance)


def test_etgbfry_keeps_its_digits_after_ten_thousand_counts(bits):
    w = np.array([9_800.0, 10_000.0, 10_300.0])
    found = crm.ETGBFRY(2.0, -10_000.0, 1e4, 1.0).log_prob(w)
    # Every atom this large has arrived, so the law is a gamma.
    assert_close(found, stats.gamma.logpdf(w, 10_000), 1e-11 if bits == 64 else 1e-4)


def test_untilted_densities_and_gig(float64):
    w, kappa, sigma = np.array([1e-3, 0.7, 40.0]), 2.5, 0.3
    power = sigma * w ** (-1 - sigma)
    for law, density in [
        (crm.BFRY(sigma), power * -np.expm1(-w) / special.gamma(1 - sigma)),
        (
            crm.GBFRY(kappa, sigma),
            power * special.gammainc(kappa, w) * special.poch(kappa - sigma, sigma),
        ),
        (
            crm.IGBFRY(kappa, sigma),
            power * special.gammaincc(kappa, 1 / (w + 0)) / special.poch(kappa, sigma),
        ),
        (
            crm.GeneralizedInverseGaussian(-0.7, 2.0, 0.5),
            stats.geninvgauss.pdf(w, -0.7, 1.0, scale=0.5),
        ),
    ]:
        assert_close(law.log_prob(w[1:]), np.log(density[1:]), 1e-12)


@pytest.mark.slow
def test_etgbfry_draws_follow_the_cdf_across_the_range(bits, quick_compile):
    kappa, sigma, log_t = np.array(
        [
            [0.05, 0.01, 1000],
            [0.05, -10_000, 3],
            [1, 0.999, 5],
            [2, 0, 1000],
            [2, 0.1, 20],
            [2, -30.6, -50],
            [200, 0.5, 8],
            [200, -300, 0],
            [3, -0.01, 400],
        ]
    ).T
    law = crm.LogSpace(crm.ETGBFRY(kappa, sigma, log_t=log_t, tau=1.0))
    for column in np.asarray(law.cdf(law.sample(KEY, (10_000,)))).T:
        assert_uniform(column)


@pytest.mark.slow
def test_gig_draws_follow_the_cdf_across_the_range(bits, quick_compile):
    p, a, b = np.array(
        [[1.5, 1e-8, 1e-8], [0, 1e-30, 1e-30], [-200, 1, 1e-3], [0.3, 1e6, 1e6], [-1.4, 2, 2]]
    ).T
    law = crm.GeneralizedInverseGaussian(p, a, b)
    draws = law.sample(KEY, (10_000,))
    for column in np.asarray(law.cdf(draws)).T:
        assert_uniform(column)
    assert_close(law.mean[0] / 3e8, 1, 1e-5)
    assert_mean(draws[:, 0], 3e8)
    assert_uniform(stats.geninvgauss.cdf(draws[:500, -1], -1.4, 2.0))


@pytest.mark.slow
def test_ten_million_draws_are_finite():
    law = crm.LogSpace(crm.ETGBFRY(2.0, 0.4, 1e4, 1.0))
    draws = np.asarray(law.sample(KEY, (10_000_000,)))
    assert np.isfinite(draws).all()
    assert_mean(np.exp(draws), float(law.base_dist.mean))


LIKELIHOODS = {
    "poisson": ((3, 1.7), lambda w: stats.poisson.pmf(3, 1.7 * w)),
    "gamma": ((0.8, 2.5), lambda w: stats.gamma.pdf(0.8, 2.5, scale=1 / w)),
    "normal": ((1.3, 0.2), lambda w: stats.norm.pdf(1.3, 0.2, w**-0.5)),
    "pareto": ((3.0, 2.0), lambda w: stats.pareto.pdf(3.0, w, scale=2.0)),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_conjugate_updates_follow_bayes_rule(name, float64):
    arguments, likelihood = LIKELIHOODS[name]

    def joint(w):
        return w**-1.4 * np.exp(-1.5 * w) * special.gammainc(2.5, 30 * w) * likelihood(w)

    evidence = integrate.quad(joint, 0, 60, points=[0.1, 1, 5], epsabs=0, epsrel=1e-12)[0]
    w = np.array([0.01, 0.4, 3.0])
    posterior = getattr(crm.ETGBFRY(2.5, 0.4, 30.0, 1.5), f"given_{name}")(*arguments)
    assert_close(posterior.log_prob(w), np.log(joint(w) / evidence), 1e-10)


@pytest.mark.parametrize(
    "law, kernel",
    [
        (crm.StableBetaSizeAt, lambda w: w * (1 + 30 * w) ** -2.5),
        (crm.StableBetaSizeBefore, lambda w: 1 - (1 + 30 * w) ** -1.5),
    ],
)
def test_binomial_update_follows_bayes_rule(law, kernel, float64):
    def joint(w):
        return w**-1.4 * (1 - w) ** 0.9 * kernel(w) * w**3 * (1 - w) ** 7

    evidence, w = float(mp.quad(joint, [0, 0.1, 1])), np.array([0.01, 0.4, 0.9])
    posterior = law(0.4, 1.5, 30.0).given_binomial(1, 4).given_binomial(2, 6)
    assert_close(posterior.log_prob(w), np.log(joint(w) / evidence), 1e-10)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: crm.BFRY(1.0), r"sigma must lie in \(0, 1\), got sigma=1"),
        (lambda: crm.BFRY("half"), "sigma must be a number"),
        (lambda: crm.GBFRY(0.3, 0.4), "kappa must exceed sigma, got kappa=0.3, sigma=0.4"),
        (lambda: crm.ETGBFRY(2, 0.0, 1, 0), "tau=0 needs sigma > 0"),
        (lambda: crm.ETGBFRY(2, 0.4, [1, -2], 1), "got t=-2"),
        (lambda: crm.ETGBFRY(2, np.nan, 1, 1), "got sigma=nan"),
        (lambda: crm.ETBFRY(0.4, 1.0, 1.0, log_t=0.0), "exactly one of t and log_t"),
        (lambda: crm.ETBFRY(0.4, 1.0, 1.0).given_poisson(0.5), "whole number"),
        (lambda: crm.ETBFRY(0.4, 1.0, 1.0).given_pareto(1.0, 2.0), "at least scale"),
        (lambda: crm.GeneralizedInverseGaussian(1, 0, 1), "a must lie in"),
        (lambda: crm.StableBetaSizeAt(0.4, 1, 1).given_binomial(3, 2), "at most trials"),
        (lambda: crm.LogSpace(stats.norm()), "LogSpace takes"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_traced_kappa_below_sigma_gives_nan():
    assert jnp.isnan(jax.jit(lambda kappa: crm.ETGBFRY(kappa, 0.4, 3.0, 1.0).log_prob(0.5))(0.3))
