"""The map that a support carries, and NumPyro's use of it."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, infer
from numpyro.contrib.control_flow import cond, scan
from numpyro.distributions import biject_to, constraints
from numpyro.infer import autoguide
from numpyro.infer.util import constrain_fn, initialize_model, potential_energy
from scipy import special, stats

import numpyro_crm as crm
from tests.checks import assert_chain_mean, assert_close
from tests.definitions import GGP, SBP, GaussianTemperedProcess, LogLogisticArrival

KEY = jax.random.key(0)
SLOW, RELEASE = pytest.mark.slow, pytest.mark.release
EXACT, POWER = crm.DeterministicArrival(), crm.PowerArrival()
ROOT = np.array([0.6, 0.3, 0.1])
pytestmark = pytest.mark.usefixtures("quick_compile")


def rows(table, quick=(), slow=()):
    def marks(name):
        return [] if name in quick else [SLOW if name in slow else RELEASE]

    return pytest.mark.parametrize("name", [pytest.param(x, marks=marks(x)) for x in table])


ONE_TO_ONE = {
    "iid": lambda **k: crm.IID(GGP(2.0, 0.4), 3, **k),
    "beta": lambda **k: crm.IID(SBP(2.0, 0.3, 1.5), 3, **k),
    "bounded below": lambda **k: crm.IID(GGP(2.0, 0.4), 3, EXACT, **k),
    "ordered": lambda **k: crm.Sequential(crm.StableProcess(2.0, 0.5), 3, EXACT, **k),
    "numerical": lambda **k: crm.IID(
        GaussianTemperedProcess(2.0, 0.4), 3, LogLogisticArrival(3.0), **k
    ),
    "total": lambda **k: crm.TotalMass(GGP(2.0, 0.4), **k),
    "group": lambda **k: crm.GroupWeights(crm.GammaProcess(3.0), ROOT, **k),
    "remainder": lambda **k: crm.Normalized(crm.IID(GGP(2.0, 0.4), 3, **k), remainder=True),
}
MANY_TO_ONE = {
    "shares": lambda: crm.Normalized(crm.IID(GGP(2.0, 0.4), 3)),
    "bounded shares": lambda: crm.Normalized(crm.IID(crm.BetaProcess(2.0), 3, EXACT)),
    "group shares": lambda: crm.Normalized(crm.GroupWeights(crm.GammaProcess(3.0), ROOT)),
    "exchangeable": lambda: crm.Exchangeable(GGP(2.0, 0.4), 3),
    "exchangeable, bounded below": lambda: crm.Exchangeable(crm.StableProcess(2.0, 0.5), 3, EXACT),
    "sequential": lambda: crm.Sequential(SBP(2.0, 0.3, 1.5), 3),
}


@rows(ONE_TO_ONE, quick=["iid"], slow=["beta", "ordered", "remainder"])
@pytest.mark.parametrize("centered", [False, True])
def test_the_jacobian_is_the_true_one(name, centered, float64):
    law = ONE_TO_ONE[name](centered=centered)
    transform = biject_to(law.support)
    z = np.random.default_rng(0).normal(size=transform.inverse_shape(law.shape()))
    jacobian = jax.jacfwd(lambda z: transform(z).ravel()[: z.size])(z).reshape(z.size, z.size)
    assert_close(
        transform.log_abs_det_jacobian(z, transform(z)), np.linalg.slogdet(jacobian)[1], 1e-7
    )


@rows(ONE_TO_ONE | MANY_TO_ONE, quick=["shares"], slow=["exchangeable", "sequential"])
@pytest.mark.parametrize("logs", [False, True])
def test_a_draw_has_coordinates(name, logs, float64):
    law = (ONE_TO_ONE | MANY_TO_ONE)[name]()
    law = crm.LogSpace(law) if logs else law
    draws, transform = law.sample(KEY, (20,)), biject_to(law.support)
    z = transform.inv(draws)
    assert z.shape == transform.inverse_shape(draws.shape)
    assert_close(transform(z) / draws, 1.0, 1e-6)


@pytest.mark.parametrize("construction", [crm.IID, crm.Exchangeable, crm.Sequential])
def test_coordinates_of_another_length_are_refused(construction):
    transform = biject_to(construction(crm.GammaProcess(2.0), 3).support)
    (length,) = transform.inverse_shape((3,))
    with pytest.raises(ValueError, match=f"has {length} unconstrained coordinates"):
        transform(np.zeros(length - 1))


def test_centred_coordinates_are_the_log_weights():
    z = np.array([-200.0, -1.0, 0.5], np.float32)
    law = crm.GroupWeights(crm.GammaProcess(3.0), ROOT, centered=True)
    energy = potential_energy(lambda: numpyro.sample("w", law), (), {}, {"w": z})
    # The first weight underflows, and its density is still that of its log.
    assert_close(-energy, stats.loggamma.logpdf(z.astype(float), 3 * ROOT).sum(), 1e-6)


@pytest.mark.parametrize("c", [1e-4, 0.01])
def test_the_coordinates_reach_weights_that_round_to_one(c):
    law = crm.IID(crm.BetaProcess(2.0, c), 1)
    z = np.linspace(-40, 40, 400_001, dtype=np.float32)[:, None]
    energies = jax.vmap(
        lambda z: potential_energy(lambda: numpyro.sample("w", law), (), {}, {"w": z})
    )(z)
    assert_close(np.exp(-np.asarray(energies, float)).sum() * 2e-4, 1.0, 1e-3)


FAR_OUT = {
    "gamma": lambda a: crm.Sequential(crm.GammaProcess(a), 50),
    "beta": lambda a: crm.Sequential(crm.BetaProcess(a), 50),
    "stable": lambda a: crm.Sequential(
        crm.StableProcess(a, 1e-5), 50, crm.InverseGammaArrival(2.0)
    ),
    "exchangeable": lambda a: crm.Exchangeable(crm.GammaProcess(a), 50),
    "group": lambda a: crm.GroupWeights(crm.GammaProcess(a), np.ones(50)),
    "numerical": lambda a: crm.IID(crm.BetaProcess(a), 50, crm.GammaArrival(2.0)),
}


@rows(FAR_OUT, quick=["gamma"], slow=["beta"])
def test_rounding_digs_no_well_at_a_tiny_alpha(name):
    """The law of the coordinates has a limit there. One step of a warm-up can reach 1e-8."""
    law = FAR_OUT[name](1.0)
    z = np.random.default_rng(0).normal(size=biject_to(law.support).inverse_shape(law.shape()))

    @jax.jit
    def energy(alpha):
        return potential_energy(lambda: numpyro.sample("w", FAR_OUT[name](alpha)), (), {}, {"w": z})

    energies = np.array([energy(alpha) for alpha in 10.0 ** -np.arange(3, 26, 2)])
    # Quadrature gives up in the end, and says so.
    given = energies[~np.isnan(energies)] if name == "numerical" else energies
    assert len(given) >= 3
    assert_close(given, given[0], 1e-3)


def test_a_model_may_scale_a_weight_that_underflowed_and_divide_by_it():
    def model():
        w = numpyro.sample("w", crm.IID(crm.BetaProcess(0.1), 3, POWER))
        numpyro.sample("x", dist.Multinomial(50, w / (3 + w.sum()), validate_args=False), obs=x)

    x, z = np.array([20, 0, 30]), {"w": np.array([-9.0, -9.0, 2.0], np.float32)}
    assert constrain_fn(model, (), {}, z)["w"][0] == np.finfo(np.float32).tiny
    assert np.isfinite(jax.grad(lambda z: potential_energy(model, (), {}, z))(z)["w"]).all()


def in_plate(name, law, **options):
    with numpyro.plate(f"{name} plate", 2, **options):
        return numpyro.sample(name, law)


def masked(name, law):
    with handlers.mask(mask=np.array([True, True])):
        return in_plate(name, law)


WRAPPERS = {
    "bare": numpyro.sample,
    "plate": in_plate,
    "expand": lambda name, law: numpyro.sample(name, law.expand((2,)).to_event(1)),
    "Independent": lambda name, law: numpyro.sample(name, dist.Independent(law.expand((2,)), 1)),
    "mask": lambda name, law: in_plate(name, law.expand((2,)).mask(np.array([True, True]))),
    "mask, to_event": lambda name, law: numpyro.sample(
        name, law.mask(np.array([True, True])).to_event(1)
    ),
    "mask handler": masked,
    "sample_shape": lambda name, law: numpyro.sample(name, law, sample_shape=(2,)),
    "scan": lambda name, law: scan(lambda x, _: (x, numpyro.sample(name, law)), None, None, 2),
    "plate in scan": lambda name, law: scan(lambda x, _: (x, in_plate(name, law)), None, None, 3),
    "cond": lambda name, law: cond(True, *[lambda _: numpyro.sample(name, law)] * 2, None),
}


def wrapped(name, law):
    def model():
        WRAPPERS[name]("w", law(numpyro.sample("alpha", dist.Gamma(2.0, 1.0))))

    return model


def beta_weights(alpha):
    return crm.IID(crm.BetaProcess(alpha), 3, POWER)


@pytest.mark.parametrize("name", WRAPPERS)
def test_each_draw_is_mapped_with_its_own_alpha(name):
    """A weight is Beta(α/3, 1), so at fixed coordinates α log w is constant."""
    info = initialize_model(KEY, wrapped(name, beta_weights))
    first, second = (info.param_info.z | {"alpha": jnp.log(alpha)} for alpha in (1.0, 4.0))
    assert_close(
        *(x["alpha"] * np.log(x["w"]) for x in map(info.postprocess_fn, (first, second))), 1e-4
    )
    # Nothing but the prior of log α tells the two apart.
    gain = np.diff(stats.loggamma.logpdf(np.log([1.0, 4.0]), 2))
    assert_close(info.potential_fn(first) - info.potential_fn(second), gain, 1e-4)


# For each: the law, and a statistic of α and a draw whose mean is 1 at every α.
JOINT = {
    "iid": (beta_weights, lambda a, w: 2 * w[..., 0] ** (a / 3)),
    "logs": (lambda a: crm.LogSpace(beta_weights(a)), lambda a, x: -a * x[..., 0] / 3),
    "sequential": (
        lambda a: crm.LogSpace(crm.Sequential(crm.BetaProcess(a), 3, POWER)),
        lambda a, x: -a * x[..., 2] / 6,
    ),
    "exchangeable": (
        lambda a: crm.LogSpace(crm.Exchangeable(crm.BetaProcess(a), 3, POWER)),
        lambda a, x: -a * x[..., 0] / 4,
    ),
    "total": (
        lambda a: crm.TotalMass(crm.GammaProcess(a)),
        lambda a, w: 2 * special.gammainc(a, w),
    ),
    "group shares": (
        lambda a: crm.Normalized(crm.GroupWeights(crm.GammaProcess(a), ROOT)),
        lambda a, w: 2 * special.betainc(0.1 * a, 0.9 * a, w[..., 2]),
    ),
}


@rows(JOINT, slow=["iid"])
def test_nuts_gives_the_joint_law_of_alpha_and_the_weights_under_every_wrapper(name, full_compile):
    law, statistic = JOINT[name]

    def model():
        site = law(numpyro.sample("alpha", dist.Gamma(4.0, 2.0)))
        for wrapper, declare in WRAPPERS.items():
            declare(wrapper, site)

    mcmc = infer.MCMC(infer.NUTS(model), num_warmup=300, num_samples=2000, progress_bar=False)
    mcmc.run(KEY)
    draws = jax.tree.map(lambda x: np.asarray(x, float), mcmc.get_samples())
    alpha, event_dim = draws.pop("alpha"), law(1.0).event_dim
    assert_chain_mean(alpha[None], 2.0)
    for w in draws.values():
        last = w.reshape(len(w), -1, *w.shape[w.ndim - event_dim :])[:, -1]
        values = statistic(alpha, last)
        assert_chain_mean(values[None], 1.0)
        assert_chain_mean(((values - 1) * (alpha - 2))[None], 0.0)


def test_a_masked_law_with_its_own_factor_is_the_bare_law():
    def by_hand():
        law = beta_weights(numpyro.sample("alpha", dist.Gamma(2.0, 1.0)))
        numpyro.factor("prior", law.log_prob(numpyro.sample("w", law.mask(False))))

    z = {"alpha": 0.3, "w": np.array([-9.0, 0.0, 1.0], np.float32)}
    energies = (potential_energy(x, (), {}, z) for x in (by_hand, wrapped("bare", beta_weights)))
    assert_close(*energies, 1e-5)


@rows(MANY_TO_ONE, quick=["shares"], slow=["exchangeable"])
def test_noncentered_has_the_same_map(name):
    def model():
        numpyro.sample("w", MANY_TO_ONE[name]())

    info = initialize_model(KEY, crm.noncentered(model))
    z = info.param_info.z
    joined = {"w": jnp.concatenate([z[site] for site in ("w_times", "w_sizes") if site in z])}
    assert_close(potential_energy(model, (), {}, joined), info.param_info.potential_energy, 1e-5)
    assert_close(constrain_fn(model, (), {}, joined)["w"], info.postprocess_fn(z)["w"], 1e-5)


def test_the_support_holds_and_equals_the_plain_one():
    shares = MANY_TO_ONE["shares"]().support
    assert shares == constraints.simplex and shares(ROOT) and not shares(2 * ROOT)
    assert beta_weights(1.0).expand((2,)).to_event(1).support(np.ones((4, 2, 3))).shape == (4,)


def start_svi(model, guide):
    infer.SVI(model, guide, numpyro.optim.Adam(0.1), infer.Trace_ELBO()).init(KEY)


def with_parameter():
    alpha = numpyro.param("alpha", 2.0, constraint=constraints.positive)
    numpyro.sample("w", beta_weights(alpha))


def with_subsample():
    with numpyro.plate("rows", 5, subsample_size=2) as rows:
        numpyro.sample("w", beta_weights(jnp.arange(1.0, 6.0)[rows]))


LEARNED = {name: wrapped(name, beta_weights) for name in ("bare", "expand", "scan")} | {
    "a parameter": with_parameter,
    "a subsample": with_subsample,
    "a moving bound": wrapped(
        "bare", lambda a: crm.IID(crm.BetaProcess(a), 3, EXACT, centered=True)
    ),
}


@pytest.mark.parametrize("name", LEARNED)
def test_an_autoguide_is_refused_where_the_map_is_learned(name):
    with pytest.raises(ValueError, match=r"AutoNormal cannot fit site 'w'.*AutoConjugate"):
        start_svi(LEARNED[name], autoguide.AutoNormal(LEARNED[name]))


@rows(["bare", "expand", "mask handler", "scan"], slow=["scan"])
def test_an_autoguide_fits_a_fixed_process(name):
    # An array, in a model that has another latent site, is still fixed.
    model = wrapped(name, lambda _: crm.LogSpace(beta_weights(jnp.asarray(3.0))))
    guide = autoguide.AutoNormal(model)
    optimiser = numpyro.optim.Adam(lambda step: 0.05 / (1 + step / 50))
    svi = infer.SVI(model, guide, optimiser, infer.Trace_ELBO(8))
    params = svi.run(KEY, 1000, progress_bar=False).params
    assert_close(np.exp(guide.median(params)["w"]), 0.5, 0.05)


def with_coin(law):
    def model():
        numpyro.sample("coin", dist.Bernoulli(0.5))
        wrapped("bare", law)()

    return infer.DiscreteHMCGibbs(infer.NUTS(model))


def test_gibbs_is_refused_where_the_map_is_learned():
    apart = infer.Gibbs([(infer.NUTS(LEARNED["bare"]), x) for x in (["alpha"], None)])
    for kernel in (apart, with_coin(beta_weights)):
        with pytest.raises(ValueError, match=r"site 'w' depends on 'alpha'.*noncentered"):
            kernel.init(KEY, 1, None, (), {})


@SLOW
def test_gibbs_samples_a_fixed_process():
    kernel = with_coin(lambda _: beta_weights(jnp.asarray(3.0)))
    mcmc = infer.MCMC(kernel, num_warmup=200, num_samples=1000, progress_bar=False)
    mcmc.run(KEY)
    assert_chain_mean(mcmc.get_samples(group_by_chain=True)["w"], 0.5)


def test_a_centred_law_may_depend_on_an_enumerated_site():
    def model():
        choice = numpyro.sample("choice", dist.Bernoulli(0.3), infer={"enumerate": "parallel"})
        numpyro.sample("w", crm.GroupWeights(crm.GammaProcess(1.0 + choice), ROOT, centered=True))

    z = np.array([-200.0, -1.0, 0.5], np.float32)
    given = stats.loggamma.logpdf(z.astype(float), np.outer([1, 2], ROOT)).sum(1)
    energy = initialize_model(KEY, model).potential_fn({"w": z})
    assert_close(-energy, special.logsumexp(given, b=[0.7, 0.3]), 1e-6)


def test_a_map_that_numpyro_would_lose_sight_of_is_refused():
    borrowed = wrapped("bare", lambda a: dist.ImproperUniform(beta_weights(a).support, (), (3,)))
    with pytest.raises(ValueError, match="'w' borrows the support"):
        initialize_model(KEY, borrowed)

    def enumerated():
        choice = numpyro.sample("choice", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})
        numpyro.sample("w", beta_weights(1.0 + choice))

    with pytest.raises(ValueError, match=r"'w' depends on an enumerated site.*centered=True"):
        initialize_model(KEY, enumerated)
