"""Exact posteriors of small mixtures, by a sum over all partitions, with NumPy and SciPy alone."""

import itertools
from functools import cache

import numpy as np
from scipy import optimize, special, stats

SEVEN = np.array([-2.1, -1.7, -0.2, 0.1, 0.4, 2.2, 2.9])
LOG_U, STEP_U = np.linspace(-12, 90, 700, retstep=True)
LOG_W, STEP_W = np.linspace(-150, 18, 1100, retstep=True)


def partitions(items):
    if not items:
        yield []
        return
    for smaller in partitions(items[1:]):
        yield [(items[0],), *smaller]
        for i, block in enumerate(smaller):
            yield [*smaller[:i], (items[0], *block), *smaller[i + 1 :]]


def log_joint_with_u(m, alpha, sigma, n):
    """The log density of a partition, from its sizes, and of `LOG_U`; τ = 1, and κ = 2."""
    u, w = np.exp(LOG_U), np.exp(LOG_W)
    if n is None:
        log_rest = -alpha * (special.boxcox1p(u, sigma))
        log_moments = [None] + [
            np.log(alpha * special.poch(1 - sigma, j - 1)) + (sigma - j) * np.log1p(u)
            for j in range(1, m + 1)
        ]
    else:
        levy = alpha / special.gamma(1 - sigma) * w**-sigma * np.exp(-w) * STEP_W
        log_t = optimize.brentq(
            lambda s: levy @ special.gammainc(2, 2 * np.exp(s) * w) - n, -10, 100
        )
        mass = levy * special.gammainc(2, 2 * np.exp(log_t) * w) / n
        scaled = stats.poisson.pmf(np.arange(m + 1)[:, None, None], np.outer(u, w)) @ mass
        log_moments = [
            np.log(scaled[j] + 1e-300) + special.gammaln(j + 1) - j * LOG_U for j in range(m + 1)
        ]

    def log_joint(sizes):
        k = len(sizes)
        rest = log_rest if n is None else np.log(special.perm(n, k)) + (n - k) * log_moments[0]
        return m * LOG_U - special.gammaln(m) + rest + sum(log_moments[j] for j in sizes)

    return log_joint


def partition_law(m, alpha, sigma, n):
    """The probability of a partition from its sizes."""
    log_joint = log_joint_with_u(m, alpha, sigma, n)

    @cache
    def probability(sizes):
        return np.exp(log_joint(sizes)).sum() * STEP_U if len(sizes) <= (n or m) else 0.0

    return lambda sizes: probability(tuple(sorted(sizes)))


def exact_posterior(log_marginal, m, n, alpha=1.0, sigma=0.4):
    """The partitions, their posterior probabilities, and the posterior mean of σ.

    `sigma` is a number, or a SciPy distribution on (0, 1) for its prior.
    """
    marginal = cache(log_marginal)
    everything = list(partitions(tuple(range(m))))
    likelihood = np.exp([sum(map(marginal, blocks)) for blocks in everything])
    indices, prior = np.array([sigma]), np.ones(1)
    if not np.isscalar(sigma):
        nodes, weights = np.polynomial.legendre.leggauss(16)
        indices = (nodes + 1) / 2
        prior = weights * sigma.pdf(indices)
    laws = [partition_law(m, alpha, index, n) for index in indices]
    joint = (
        prior[:, None]
        * [[law(map(len, blocks)) for blocks in everything] for law in laws]
        * likelihood
    )
    joint /= joint.sum()
    return everything, joint.sum(0), joint.sum(1) @ indices


def clusters_pmf(everything, probabilities):
    return np.bincount([len(blocks) for blocks in everything], probabilities)


def regression_marginal(y, design, mean, precision, concentration, rate):
    def log_marginal(block):
        rows = design[list(block)]
        shape = (
            rate / concentration * (np.eye(len(rows)) + rows @ np.linalg.solve(precision, rows.T))
        )
        return stats.multivariate_t.logpdf(y[list(block)], rows @ mean, shape, 2 * concentration)

    return log_marginal


def normal_marginal(x, mean, mean_precision, concentration, rate):
    return regression_marginal(
        x, np.ones((len(x), 1)), [mean], [[mean_precision]], concentration, rate
    )


def multivariate_marginal(x, mean, mean_precision, df, scale_matrix):
    """By the chain rule, one Student t at a time."""

    def log_marginal(block):
        total, centre, weight, nu, scale = (
            0.0,
            np.array(mean),
            mean_precision,
            df,
            np.array(scale_matrix),
        )
        for row in x[list(block)]:
            freedom = nu - len(row) + 1
            total += stats.multivariate_t.logpdf(
                row, centre, scale * (1 + 1 / weight) / freedom, freedom
            )
            scale = scale + weight / (weight + 1) * np.outer(row - centre, row - centre)
            centre, weight, nu = (weight * centre + row) / (weight + 1), weight + 1, nu + 1
        return total

    return log_marginal


def poisson_marginal(x, concentration, rate):
    def log_marginal(block):
        total, shape, exposure = 0.0, concentration, rate
        for count in x[list(block)]:
            total += stats.nbinom.logpmf(count, shape, exposure / (exposure + 1))
            shape, exposure = shape + count, exposure + 1
        return total

    return log_marginal


def grouped_posterior(log_marginal, groups, n, concentrations=(1.5,), prior=(1.0,), sigma=0.4):
    """The partitions, their probabilities, and those of the concentrations, in a franchise.

    Each cluster's rows in each group fill some number of tables, which the root then partitions.
    """
    groups, marginal = np.asarray(groups), cache(log_marginal)
    everything, a = list(partitions(tuple(range(len(groups))))), np.asarray(concentrations)
    root = cache(lambda tables: partition_law(tables, 1.0, sigma, n))

    def ways(block):
        """By the number of tables: the coefficients of a product of rising factorials."""
        ranks = np.concatenate([range(size) for size in np.bincount(groups[list(block)])])
        return [(tables, x) for tables, x in enumerate(np.poly(-ranks)[::-1]) if x]

    joint = np.zeros((len(everything), len(a)))
    for row, blocks in zip(joint, everything, strict=True):
        for choice in itertools.product(*map(ways, blocks)):
            tables, counts = zip(*choice, strict=True)
            row += np.prod(counts) * a ** sum(tables) * root(sum(tables))(tables)
        row *= np.exp(sum(map(marginal, blocks)))
    joint *= np.asarray(prior) / special.poch(a, np.bincount(groups)[:, None]).prod(0)
    return everything, joint.sum(1) / joint.sum(), joint.sum(0) / joint.sum()
