"""A group's weights, against SciPy, the hyperpriors, and a sum over all partitions."""

import itertools
import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS
from scipy import stats

import numpyro_crm as crm
from numpyro_crm.distributions.standardized import Standardized
from tests.checks import assert_chain_mean, assert_close, assert_mean, assert_uniform
from tests.exact import partition_law, partitions

KEY, GGP = jax.random.key(0), crm.GeneralizedGammaProcess
ROOT, SHARES = np.array([0.6, 0.3, 0.1]), np.array([0.2, 0.7, 0.1])


def test_densities_are_gamma_inverse_gaussian_and_dirichlet(bits):
    tolerance, w, c = 1e-4 if bits == 32 else 1e-11, np.array([0.4, 2.0, 1e-3]), 2 * ROOT
    gamma = crm.GroupWeights(crm.GammaProcess(2.0, 3.0), ROOT)
    assert_close(gamma.log_prob(w), stats.gamma.logpdf(w, c, scale=1 / 3).sum(), tolerance)
    peer = stats.invgauss(1 / (2 * c * np.sqrt(3)), scale=2 * c**2)
    half = crm.GroupWeights(GGP(2.0, 0.5, 3.0), log_root=np.log(ROOT))
    assert_close(half.log_prob(w), peer.logpdf(w).sum(), tolerance)
    assert_close([half.mean, half.variance], peer.stats(), tolerance)
    shares, peer = crm.Normalized(gamma), stats.dirichlet(c)
    assert_close(shares.log_prob(SHARES), peer.logpdf(SHARES), tolerance)
    assert_close([shares.mean, shares.variance], [peer.mean(), peer.var()], tolerance)
    expected = peer.logpdf(SHARES) + np.log(SHARES).sum()
    assert_close(crm.LogSpace(shares).log_prob(np.log(SHARES)), expected, tolerance)


def test_a_root_that_underflows_keeps_its_digits_in_logs():
    law = crm.LogSpace(crm.GroupWeights(crm.GammaProcess(2.0), log_root=[-200.0]))
    assert_close(law.log_prob([-3.0]), math.log(2) - 200 - math.exp(-3), 1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("float64", "quick_compile")
def test_stable_shares_have_their_closed_form():
    """At σ = ½ each weight has Lévy's law, and the total integrates out by hand."""
    law = crm.Normalized(crm.GroupWeights(crm.StableProcess(2.0, 0.5), ROOT))
    expected = (ROOT / SHARES**1.5).prod() * (ROOT**2 / SHARES).sum() ** -1.5 / (2 * np.pi)
    assert_close(law.log_prob(SHARES), np.log(expected), 1e-9)
    assert_close(law.variance, 0.5 * ROOT * (1 - ROOT), 1e-9)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
def test_draws_at_tiny_atoms_have_their_limiting_laws(bits):
    log_root = np.array([-30.0, -60.0])
    draws = crm.LogSpace(crm.GroupWeights(GGP(1.0, np.array([0, 0.5])), log_root=log_root))
    gamma, levy = np.asarray(draws.sample(KEY, (4000,)), float).swapaxes(0, 1)
    closed = crm.LogSpace(crm.GroupWeights(crm.GammaProcess(1.0), log_root=log_root))
    for logs in (gamma, np.asarray(closed.sample(KEY, (4000,)), float)):
        assert_uniform(np.exp(np.exp(log_root) * logs))
    assert_uniform(stats.levy.cdf(np.exp(levy - 2 * log_root), scale=2))


@pytest.mark.slow
def test_the_non_centred_variable_is_nearly_normal_with_finite_gradients(bits):
    z, step = np.linspace(-7, 7, 141, retstep=True)
    log_root = np.array([-1e12, -2000, -70, -20, -3, 0, 3, 9])

    @partial(jax.jit, static_argnums=2)
    def density(sigma, tau, is_gamma):
        def log_prob(sigma, log_root):
            size = crm.GroupWeights(GGP(1.0, 0 if is_gamma else sigma, tau), log_root=log_root).size
            return Standardized(size.in_reach()).log_prob(z[:, None])

        logs, pull_back = jax.vjp(log_prob, sigma, log_root)
        return jnp.exp(logs), pull_back(jnp.exp(logs))

    # The first stands for a gamma process, which has a map of its own.
    for sigma, tau in [(-1.0, 3.0), (0.0, 1.0), (1e-6, 1.0), (0.1, 9.0), (0.5, 0.0), (0.9, 1.0)]:
        p, gradients = density(sigma, tau, sigma < 0)
        assert_close(p.sum(0) * step, 1, 1e-2 if bits == 32 else 1e-6)
        assert_close([z @ p * step, z**2 @ p * step], [[0], [1]], 0.3)
        assert all(np.isfinite(x).all() for x in gradients)


def hierarchy(sigma):
    alpha, a = (numpyro.sample(name, dist.Gamma(2.0, 1.0)) for name in ("alpha", "a"))
    sigma = numpyro.sample("sigma", dist.Beta(1.5, 3.0)) if sigma is None else sigma
    root = crm.Normalized(crm.IID(crm.GammaProcess(alpha), 20), remainder=True)
    log_root = numpyro.sample("log_root", crm.LogSpace(root))
    with numpyro.plate("group", 3):
        numpyro.sample("shares", crm.Normalized(crm.GroupWeights(GGP(a, sigma), log_root=log_root)))


def sample(model, *args, draws=1000):
    mcmc = MCMC(NUTS(model), num_warmup=400, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(0), *args)
    assert mcmc.get_extra_fields()["diverging"].mean() < 0.01
    return mcmc.get_samples(group_by_chain=True)


RELEASE = pytest.mark.release


@pytest.mark.slow
@pytest.mark.parametrize(
    "sigma", [0.0, *(pytest.param(x, marks=RELEASE) for x in (0.1, 0.5, None))]
)
def test_without_data_the_hyperpriors_come_back(sigma):
    draws = sample(hierarchy, sigma)
    for name, mean in {"alpha": 2, "a": 2, "sigma": 1 / 3}.items():
        if name in draws:
            assert_chain_mean(draws[name], mean)


@pytest.mark.release
@pytest.mark.parametrize("sigma", [0.0, 0.3])
def test_a_few_rows_in_two_groups_match_the_sum_over_partitions(bits, sigma):
    """Each group's rows sit at tables, and each table takes one of the root's four atoms."""
    groups, x = np.array([0, 0, 0, 1, 1]), np.array([-1.2, -0.8, 1.1, 0.9, 1.4])
    table = stats.norm.pdf(x[:, None], [-1.0, 1.0, 0.0, 3.0], 0.7)
    own = [list(partitions(tuple(np.flatnonzero(groups == j)))) for j in (0, 1)]
    laws, of_root = [partition_law(m, 1.5, sigma, None) for m in (3, 2)], {}
    total = together = 0.0
    for first, second in itertools.product(*own):
        tables = first + second
        if len(tables) not in of_root:
            of_root[len(tables)] = partition_law(len(tables), 1.0, 0.4, 4)
        for atoms in itertools.product(range(4), repeat=len(tables)):
            sizes = np.unique(atoms, return_counts=True)[1]
            p = laws[0](map(len, first)) * laws[1](map(len, second))
            p *= of_root[len(tables)](sizes) / math.perm(4, len(sizes))
            atom_of = {row: k for rows, k in zip(tables, atoms, strict=True) for row in rows}
            p *= math.prod(table[row, k] for row, k in atom_of.items())
            total, together = total + p, together + p * (atom_of[2] == atom_of[3])

    def model():
        root = numpyro.sample("root", crm.LogSpace(crm.Normalized(crm.IID(GGP(1.0, 0.4), 4))))
        with numpyro.plate("group", 2):
            law = crm.Normalized(crm.GroupWeights(GGP(1.5, sigma), log_root=root))
            terms = numpyro.sample("shares", law)[groups] * table.copy()
        numpyro.factor("x", jnp.log(terms.sum(1)).sum())
        numpyro.deterministic("together", terms[2] @ terms[3] / terms[2].sum() / terms[3].sum())

    assert_chain_mean(sample(model, draws=8000)["together"], together / total)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
def test_a_non_centred_total_keeps_its_law_and_its_zeros():
    process = GGP(np.array([1.0, 0.05, 3.0]), np.array([-0.5, 0.3, 0.5]), np.array([1.0, 2.0, 2.0]))

    @crm.noncentered
    def model():
        with numpyro.plate("draw", 4000, dim=-2):
            return numpyro.sample("total", crm.TotalMass(process))

    totals = np.asarray(jax.jit(handlers.seed(model, 0))())
    assert_mean(np.exp(-totals), np.exp(-process.laplace_exponent(1.0)))
    assert_mean(totals[:, 0] == 0, np.exp(-2))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: crm.GroupWeights(GGP(1.0, -0.2), ROOT), "needs sigma >= 0"),
        (lambda: crm.GroupWeights(crm.BetaProcess(1.0), ROOT), "generalized gamma family"),
        (lambda: crm.GroupWeights(GGP(1.0, 0.2)), "exactly one of root and log_root"),
        (lambda: crm.GroupWeights(GGP(1.0, 0.2), np.log(ROOT)), "root must lie in"),
        (lambda: crm.GroupWeights(GGP(1.0, 0.2), 0.5), "needs a last axis"),
        (lambda: crm.Normalized(crm.GroupWeights(GGP(1.0, 0.2), ROOT), True), "no remainder"),
    ],
)
def test_mistakes_name_their_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()
