"""The spectra, against sums over all values, mpmath, simulation and published figures."""

import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpyro.distributions import constraints
from scipy import special, stats

import numpyro_crm as crm
from tests.checks import assert_close, assert_mean

pytestmark = pytest.mark.usefixtures("quick_compile")
slow = pytest.mark.slow
KEY = jax.random.key(0)
GGP, SBP = crm.GeneralizedGammaProcess, crm.StableBetaProcess
GENES = crm.spectrum(crm.datasets.naegleria())
SPECTRA_OF_4 = np.array([[0, 0, 0, 1], [1, 0, 1, 0], [0, 2, 0, 0], [2, 1, 0, 0], [4, 0, 0, 0]])


class OwnBeta(crm.Process):
    """The density of StableBetaProcess(2, 0.3, 1.5), with none of its closed forms."""

    support = constraints.unit_interval

    def log_density(self, log_w):
        return math.log(2 / special.beta(0.7, 1.8)) - 1.3 * log_w + 0.8 * jnp.log(-jnp.expm1(log_w))


def exact_genes(alpha, sigma, f):
    """log P(f) under a GGP with τ = 1, by mpmath."""
    m, clusters, sizes = len(f), int(f.sum()), np.flatnonzero(f) + 1

    def log_integrand(y):
        log_sum = mpmath.log1p(mpmath.exp(y))
        exponent = alpha * (mpmath.expm1(sigma * log_sum) / sigma if sigma else log_sum)
        return m * y + (clusters * sigma - m) * log_sum - exponent

    grid = np.linspace(-10, 400, 41_001)
    log_sum = np.logaddexp(0, grid)
    rough = m * grid + (clusters * sigma - m - 0.0) * log_sum
    rough -= alpha * log_sum * special.exprel(sigma * log_sum)
    bulk = grid[rough > rough.max() - 40]
    cuts = np.linspace(bulk[0] - 0.01, bulk[-1] + 0.01, 30)
    top = log_integrand(mpmath.mpf(grid[rough.argmax()]))
    integral = mpmath.quad(
        lambda y: mpmath.exp(log_integrand(y) - top), cuts, method="gauss-legendre"
    )
    each = special.gammaln(sizes - sigma) - special.gammaln(1 - sigma) - special.gammaln(sizes + 1)
    factors = f[sizes - 1] @ (each + math.log(alpha)) - special.gammaln(f + 1).sum()
    return float(top + mpmath.log(integral * m)) + factors


def test_the_naegleria_genes_have_their_published_forecast():
    assert (len(GENES), GENES.sum(), GENES[0], GENES[54]) == (959, 473, 346, 1)
    law = crm.ClusterSpectrum(GGP(46.0, 0.67), 959)
    assert_close(law.log_prob(GENES), exact_genes(46, 0.67, GENES), 2e-5)
    assert_close(law.expected_new(GENES, [959, 0, 1]), [307.035, 0, 0.361214], 1e-5)


def test_features_are_poisson_counts():
    law, f = crm.FeatureSpectrum(SBP(2.0, 0.3, 1.5), 4), np.array([3, 1, 0, 1])
    means = [3.8912, 1.0752, 0.4352, 0.1632]
    assert_close([law.mean, law.variance], means, 1e-5)
    assert_close(law.log_prob(f), stats.poisson.logpmf(f, means).sum(), 1e-5)


def test_a_spectrum_tallies_counts():
    assert crm.spectrum([2, 1, 0, 1]).tolist() == [2, 1, 0, 0]
    assert crm.spectrum([3.0, 3.0, 1.0], 3).tolist() == [1, 0, 2]
    assert crm.spectrum([], 2).tolist() == [0, 0]


def clusters(n=None):
    return crm.ClusterSpectrum(GGP(2.0, 0.4), 4, n, n and crm.ExponentialArrival())


MISTAKES = {
    "must not be negative, got -1": lambda: clusters().log_prob([6, -1, 0, 0]),
    "whole numbers, got 0.5": lambda: clusters().log_prob([3, 0.5, 0, 0]),
    "whole numbers, got nan": lambda: crm.spectrum([1, np.nan]),
    "add up to m=4.* is 5": lambda: clusters().log_prob([3, 1, 0, 0]),
    "add up to m=4.* is 3": lambda: jax.jit(lambda: clusters().expected_new([1, 1, 0, 0], 1))(),
    "length m=4, got shape": lambda: clusters().log_prob([2, 1]),
    "4 atoms in it, more than n=3": lambda: clusters(3).log_prob([4, 0, 0, 0]),
    "more must not be negative": lambda: clusters().expected_new([2, 1, 0, 0], -1),
    "more must be concrete": lambda: jax.jit(lambda x: clusters().expected_new([4, 0, 0, 0], x))(1),
    "key must be": lambda: clusters().sample_new(0, [2, 1, 0, 0], 1),
    "exceed m=2, got 3": lambda: crm.spectrum([3], 2),
    "must be a vector": lambda: crm.spectrum([[1]]),
    "no observations": lambda: crm.spectrum([0]),
    "can exceed 1": lambda: crm.FeatureSpectrum(GGP(2.0, 0.4), 4),
    "finitely many atoms": lambda: crm.ClusterSpectrum(GGP(2.0, -0.5), 4, 9),
    "only to a finite n": lambda: crm.ClusterSpectrum(GGP(2.0, 0.4), 4, None, crm.GammaArrival(2)),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_name_their_cause(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()


def assert_frequencies(draws, values, probabilities):
    counts = (np.asarray(draws)[:, None] == values).all(-1).sum(0)
    assert counts.sum() == len(draws)
    expected = len(draws) * np.asarray(probabilities, float) / np.sum(probabilities, dtype=float)
    assert stats.chisquare(counts, expected * counts.sum() / expected.sum()).pvalue > 1e-5


@slow
@pytest.mark.parametrize("n", [None, 5])
def test_cluster_spectra_add_up_to_one_and_are_drawn_as_often_as_they_should(n):
    law = clusters(n)
    # A traced spectrum takes its own path. The last is not a spectrum of 4.
    *log_p, impossible = jax.jit(law.log_prob)(np.vstack([SPECTRA_OF_4, [3, 1, 0, 0]]))
    assert impossible == -np.inf
    assert_close(special.logsumexp(log_p), 0, 1e-5)
    assert_frequencies(law.sample(KEY, (10_000,)), SPECTRA_OF_4, np.exp(log_p))


@slow
def test_extreme_parameters_keep_their_accuracy(bits):
    alpha, sigma = np.array([[0.1, 0.01, 1e4, 1.0, 3.0], [0.0, 0.02, 0.1, 0.99, 0.5]])
    f = crm.spectrum([30, 6, 2, 1, 1])
    found = crm.ClusterSpectrum(GGP(alpha, sigma), 40).log_prob(f)
    with np.errstate(over="ignore"):
        expected = [exact_genes(*pair, f) for pair in zip(alpha, sigma, strict=True)]
    assert_close(found, expected, 2e-5 if bits == 32 else 1e-7)


@pytest.mark.release
def test_a_process_without_closed_forms_has_the_same_features_and_a_law_of_clusters():
    law, f = crm.FeatureSpectrum(OwnBeta(), 4), [3, 1, 0, 1]
    assert_close([law.log_prob(f), law.expected_new(f, 10)], [-5.0206788348, 5.9412956], 1e-5)
    log_p = crm.ClusterSpectrum(SBP(2.0, 0.3, 1.5), 2).log_prob([[2, 0], [0, 1]])
    assert_close(special.logsumexp(log_p), 0, 1e-4)


@slow
def test_finite_features_are_multinomial_and_so_are_their_draws_and_forecasts():
    n, f, size = 9, np.array([3, 1, 0, 1]), 1000
    law = crm.FeatureSpectrum(SBP(2.0, 0.3, 1.5), 4, n)
    t = (1 + 0.3 * n / 3) ** (1 / 0.3) - 1

    def mean_of(g):
        def integrand(w):
            return g(w) * w**-1.3 * (1 - w) ** 0.8 * (1 - (1 + t * w) ** -1.5)

        return float(mpmath.quad(integrand, [0, 0.1, 1])) * 2 / special.beta(0.7, 1.8) / n

    p = [mean_of(lambda w, j=j: math.comb(4, j) * w**j * (1 - w) ** (4 - j)) for j in range(5)]
    assert_close(sum(p), 1, 1e-9)
    assert_close(law.log_prob(f), stats.multinomial.logpmf([4, *f], n, p / np.sum(p)), 1e-5)
    assert_mean(law.sample(KEY, (size,)), n * np.array(p[1:]))
    new = [4 - 4 * mean_of(lambda w, k=k: (1 - w) ** (4 + k)) / p[0] for k in (2, 10)]
    assert_close(law.expected_new(f, [2, 10]), new, 1e-5)
    assert_mean(law.sample_new(KEY, np.tile(f, (size, 1)), [2, 10]), new)


@slow
def test_the_buffet_draws_its_features_and_its_new_ones():
    law = crm.FeatureSpectrum(crm.BetaProcess(np.full(1000, 2.0)), 4)
    assert_mean(law.sample(KEY), 2 / np.arange(1, 5))
    curves = law.sample_new(KEY, [3, 1, 0, 1], [1, 6])
    assert_mean(curves, 2 * np.cumsum(1 / np.arange(5, 11))[[0, 5]])
    assert (np.diff(curves) >= 0).all()


@slow
def test_new_clusters_follow_the_urn_of_the_stable_process():
    f, more, sigma, size = np.array([2, 1, 0, 0]), [1, 5, 40], 0.6, 1000
    pmf, laws = np.eye(41)[0], []
    for drawn in range(4, 44):
        is_new = sigma * (3 + np.arange(41)) / drawn
        pmf = pmf * (1 - is_new) + np.roll(pmf * is_new, 1)
        laws.append(pmf)
    laws = np.array(laws)[np.array(more) - 1]
    law = crm.ClusterSpectrum(crm.StableProcess(1.5, sigma), 4)
    assert_close(law.expected_new(f, more), laws @ np.arange(41), 1e-4)
    curves = np.asarray(law.sample_new(KEY, np.tile(f, (size, 1)), more))
    assert (np.diff(curves) >= 0).all()
    assert_mean(curves, laws @ np.arange(41))
    assert_mean(curves**2, laws @ np.arange(41) ** 2)


@pytest.mark.release
def test_new_clusters_of_finite_atoms_match_reweighted_draws_of_the_weights():
    law, f, more = clusters(5), np.array([0, 2, 0, 0]), np.array([1, 30])
    w = np.asarray(law.atoms.sample(KEY, (200_000,)), float)
    shares = w / w.sum(1, keepdims=True)
    likelihood = (shares[:, 0] * shares[:, 1])[:, None] ** 2
    found = (1 - (1 - shares[:, 2:, None]) ** more).sum(1)
    expected = np.asarray(law.expected_new(f, more))
    assert_mean(likelihood * (found - expected), 0)
    assert_mean(law.sample_new(KEY, np.tile(f, (1000, 1)), more), expected)


@pytest.mark.release
def test_a_million_draws_keep_their_density_and_gradient_in_float32():
    # The clusters of the process at this point, by the time 5,000.
    point, step, sizes = np.array([200.0, 0.5]), 1e-5, np.arange(1, 50_000)
    means = 200 * np.sqrt(5000 / np.pi) * special.poch(sizes + 1, -1.5) * np.exp(-sizes / 5000)
    f = crm.spectrum(np.repeat(sizes, np.random.default_rng(0).poisson(means)))
    m = len(f)
    assert m > 900_000 and 200 < np.count_nonzero(f) < 1000
    value, slope = jax.jit(
        jax.value_and_grad(lambda x: crm.ClusterSpectrum(GGP(*x), m).log_prob(f))
    )(point)
    with mpmath.workdps(25), np.errstate(over="ignore"):
        at = [
            exact_genes(*point * (1 + h), f)
            for h in step * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
        ]
    assert abs(value - np.mean(at)) < 0.02
    # Over the posterior, these slopes have standard deviations of 20 and more.
    assert np.abs(slope * point - np.subtract(at[::2], at[1::2]) / (2 * step)).max() < 0.1


@pytest.mark.release
def test_a_million_rows_keep_their_density_in_float32():
    m, alpha, sigma = 10**6, 30.0, 0.5
    j = np.arange(1, m + 1)
    means = special.poch(j + 1, -1 - sigma) * special.poch(m - j + 1, sigma)
    means *= alpha / special.beta(1 - sigma, 1 + sigma)
    f = np.random.default_rng(0).poisson(means)
    found = crm.FeatureSpectrum(SBP(alpha, sigma), m).log_prob(f)
    assert abs(found - stats.poisson.logpmf(f, means).sum()) < 0.02


@pytest.mark.release
def test_many_finite_atoms_have_the_same_density_in_both_precisions():
    def log_prob():
        law = crm.ClusterSpectrum(GGP(46.0, 0.67), 959, 500_000, crm.ExponentialArrival())
        return float(law.log_prob(GENES))

    with jax.enable_x64(True):
        expected = log_prob()
    assert abs(log_prob() - expected) < 1e-3


def symmetric_dirichlet(sizes, mean, shape):
    """P(partition, N atoms) for N = 1..400, where N is Poisson given N ≥ 1, and those N."""
    atoms, sizes = np.arange(1, 401), np.asarray(sizes)
    log_p = stats.poisson.logpmf(atoms, mean) - np.log(-np.expm1(-mean))
    log_p += special.gammaln(atoms + 1) - special.gammaln(np.maximum(atoms - len(sizes) + 1, 0))
    log_p += special.gammaln(atoms * shape) - special.gammaln(atoms * shape + sizes.sum())
    return log_p + (special.gammaln(sizes + shape) - special.gammaln(shape)).sum(), atoms


def exact_with_finitely_many(f, mean, shape):
    sizes = np.repeat(np.arange(1, len(f) + 1), f)
    ways = special.gammaln(len(f) + 1) - special.gammaln(np.append(sizes, f) + 1).sum()
    return special.logsumexp(symmetric_dirichlet(sizes, mean, shape)[0]) + ways


def expected_new_of_finitely_many(sizes, mean, shape, more):
    log_p, atoms = symmetric_dirichlet(sizes, mean, shape)
    total = atoms * shape + sum(sizes)
    missed = np.exp(
        special.betaln(shape, total - shape + more) - special.betaln(shape, total - shape)
    )
    return special.softmax(log_p) @ ((atoms - len(sizes)) * (1 - missed))


def test_a_sample_of_finitely_many_species_can_be_complete():
    sizes = [30, 45, 60, 90, 120, 200, 310, 400]
    f, more = crm.spectrum(sizes), 12_550
    alpha, shape = np.array([12.0, 1.0, 200.0, 0.5]), np.array([1.5, 0.05, 20.0, 3.0])
    law, pairs = crm.ClusterSpectrum(GGP(alpha, -shape), len(f)), np.c_[alpha / shape, shape]
    assert_close(law.log_prob(f), [exact_with_finitely_many(f, *pair) for pair in pairs], 1e-4)
    expected = [expected_new_of_finitely_many(sizes, *pair, more) for pair in pairs]
    assert_close(law.expected_new(f, more), expected, 1e-4)
    assert expected[0] < 0.01


@slow
def test_finitely_many_atoms_are_drawn_and_found_as_often_as_they_should():
    law = crm.ClusterSpectrum(GGP(1.5, -0.6), 4)
    log_p = [exact_with_finitely_many(f, 2.5, 0.6) for f in SPECTRA_OF_4]
    assert_close(law.log_prob(SPECTRA_OF_4), log_p, 1e-5)
    assert_frequencies(law.sample(KEY, (10_000,)), SPECTRA_OF_4, np.exp(log_p))
    expected = [expected_new_of_finitely_many([2, 1, 1], 2.5, 0.6, more) for more in (1, 50)]
    assert_mean(law.sample_new(KEY, np.tile([2, 1, 0, 0], (4000, 1)), [1, 50]), expected)


@pytest.mark.release
def test_finitely_many_beta_weights_have_a_law_of_clusters():
    law, spectra = crm.ClusterSpectrum(SBP(1.0, -0.6, 1.5), 2), np.array([[2, 0], [0, 1]])
    log_p = law.log_prob(spectra)
    assert_close(special.logsumexp(log_p), 0, 1e-4)
    assert_frequencies(law.sample(KEY, (500,)), spectra, np.exp(log_p))
