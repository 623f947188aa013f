"""NumPyro's tools, crossed with our models. Each cell is right, or refused as the manual says."""

import inspect
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, infer
from numpyro.contrib.einstein import SVGD, RBFKernel
from numpyro.contrib.funsor import infer_discrete
from numpyro.distributions.transforms import AffineTransform
from numpyro.infer import MCMC, NUTS, SVI, Predictive, autoguide, log_likelihood, reparam
from numpyro.infer.inspect import get_dependencies, get_model_relations
from numpyro.infer.util import initialize_model, log_density
from scipy import stats

import numpyro_crm as crm
from tests.checks import Z, assert_chain_mean, assert_close
from tests.tools.models import MIXTURE_SITES, MODELS, X, mixture, reference

KEY = jax.random.key(0)
MANUAL = (Path(__file__).parents[2] / "docs/numpyro.md").read_text(encoding="utf-8")
pytestmark = pytest.mark.usefixtures("quick_compile")


def alpha_apart(model):
    return infer.Gibbs([(NUTS(model), ["alpha"]), (NUTS(model), None)])


def alpha_by_metropolis(case):
    def step(rng_key, gibbs_sites, hmc_sites):
        keys, old = jax.random.split(rng_key), gibbs_sites["alpha"]
        new = old * jnp.exp(0.7 * jax.random.normal(keys[0]))
        before, after = (
            log_density(case.marginal or case.model, (case.x,), {}, hmc_sites | {"alpha": x})[0]
            + jnp.log(x)
            for x in (old, new)
        )
        return {"alpha": jnp.where(jax.random.exponential(keys[1]) > before - after, new, old)}

    return infer.HMCGibbs(NUTS(case.model), step, ["alpha"])


def with_coin(model):
    """These two kernels need a discrete site that is not enumerated."""

    def tossed(*args):
        numpyro.sample("coin", dist.Bernoulli(0.5))
        model(*args)

    return tossed


ENSEMBLE = {"num_chains": 24, "chain_method": "vectorized", "num_samples": 1000}
# For each: the kernel of a case, and the arguments of MCMC.
KERNELS = {
    "NUTS": (lambda case: NUTS(case.model), {}),
    "HMC": (lambda case: infer.HMC(case.model, trajectory_length=2.0), {}),
    "BarkerMH": (lambda case: infer.BarkerMH(case.model), {"num_samples": 10_000}),
    "SA": (lambda case: infer.SA(case.model), {"num_warmup": 20_000, "num_samples": 40_000}),
    "AIES": (lambda case: infer.AIES(case.model), ENSEMBLE),
    "ESS": (lambda case: infer.ESS(case.model), ENSEMBLE),
    "Gibbs": (lambda case: alpha_apart(case.model), {}),
    "HMCGibbs": (alpha_by_metropolis, {}),
    "DiscreteHMCGibbs": (lambda case: infer.DiscreteHMCGibbs(NUTS(with_coin(case.model))), {}),
    "MixedHMC": (
        lambda case: infer.MixedHMC(infer.HMC(with_coin(case.model), trajectory_length=1.5)),
        {},
    ),
    # All the rows but one, so that the estimated likelihood is nearly the true one.
    "HMCECS": (lambda case: infer.HMCECS(NUTS(case.model)), {}),
}
GUIDES = {
    name: getattr(autoguide, name)
    for name in (
        *("AutoNormal", "AutoDelta", "AutoDiagonalNormal", "AutoMultivariateNormal"),
        *("AutoLowRankMultivariateNormal", "AutoLaplaceApproximation", "AutoIAFNormal"),
        *("AutoBNAFNormal", "AutoDAIS"),
    )
}


def in_two_guides(model):
    guide, seeded = autoguide.AutoGuideList(model), handlers.seed(model, 0)
    guide.append(autoguide.AutoNormal(handlers.block(seeded, expose=["alpha"])))
    others = handlers.block(seeded, lambda x: x["type"] == "deterministic" or x["name"] == "alpha")
    guide.append(autoguide.AutoDiagonalNormal(others))
    return guide


GUIDES["AutoGuideList"] = in_two_guides
_OF_NUMPYRO = set(GUIDES)
GUIDES["AutoConjugate"] = crm.AutoConjugate
LOSSES = ("Trace_ELBO", "TraceMeanField_ELBO", "TraceGraph_ELBO", "TraceEnum_ELBO", "RenyiELBO")
STRATEGIES = [f"init_to_{x}" for x in ("uniform", "median", "mean", "sample", "feasible")]
# Each on `alpha`, which every model has.
REPARAMETERISERS = {
    "ExplicitReparam": lambda: reparam.ExplicitReparam(
        AffineTransform(0.0, 3.0, dist.constraints.positive)
    ),
    "UnitJacobianReparam": lambda: reparam.UnitJacobianReparam(AffineTransform(1.0, 1.0)),
}
WEIGHTS = {"own": "sizes", "centred": "sizes", "hierarchy": "root_sizes"}
# The cells that raise, with a word of the error. The manual lists each tool.
_AS_ONE_VECTOR = _OF_NUMPYRO - {"AutoNormal", "AutoDelta"}
REFUSED = {(guide, "enumerated"): (KeyError, "component") for guide in _AS_ONE_VECTOR} | {
    ("NeuTraReparam", "enumerated"): (KeyError, "component"),
    ("SVGD", "enumerated"): (ValueError, "cannot handle discrete sample site 'labels'"),
    ("log_likelihood", "enumerated"): (AssertionError, None),
}
for _tool in (*_OF_NUMPYRO, "NeuTraReparam", "SVGD"):
    REFUSED[_tool, "own"] = ValueError, "site 'sizes'.*AutoConjugate"
for _tool in ("Gibbs", "HMCGibbs", "DiscreteHMCGibbs"):
    REFUSED[_tool, "own"] = ValueError, "site 'sizes'.*noncentered"
# Tools that ask for a kind of site or plate that none of these models has.
NOT_APPLICABLE = (
    *("AutoSemiDAIS", "AutoSurrogateLikelihoodDAIS", "AutoBatchedMultivariateNormal"),
    *("AutoBatchedLowRankMultivariateNormal", "LocScaleReparam", "TransformReparam"),
    *("CircularReparam", "ProjectedNormalReparam", "collapse"),
)


def cells(tools, quick=(), slow=()):
    """Every tool with every model. All but the pairs named are release tests."""

    def marks(*cell):
        return [] if cell in quick else [pytest.mark.slow if cell in slow else pytest.mark.release]

    table = [pytest.param(x, name, marks=marks(x, name)) for x in tools for name in MODELS]
    return pytest.mark.parametrize("tool, name", table)


@pytest.fixture
def outcome(tool, name):
    """Runs a cell's check, and expects an error if the cell is refused."""

    def run(check):
        if (tool, name) not in REFUSED:
            return check(MODELS[name])
        error, words = REFUSED[tool, name]
        with pytest.raises(error, match=words):
            check(MODELS[name])

    return run


def assert_posterior(name, draws):
    expected = reference(name)
    assert_chain_mean(MODELS[name].quantity(draws), expected.mean, Z * expected.error)


def assert_near_posterior(name, draws, tolerance=0.5):
    """In posterior standard deviations, for an approximation."""
    expected = reference(name)
    assert abs(np.mean(MODELS[name].quantity(draws)) - expected.mean) < tolerance * expected.sd


def sample(kernel, x, options=None, **kwargs):
    options = {"num_warmup": 500, "num_samples": 3000} | (options or {})
    mcmc = MCMC(kernel, progress_bar=False, **options)
    # JAX keeps one conversion of an array for both precisions.
    mcmc.run(jax.random.key(0), x.copy(), **kwargs)
    return mcmc.get_samples(group_by_chain=True)


@cells(KERNELS, slow=[("HMCGibbs", "finite")])
def test_kernels_find_the_posterior(tool, name, outcome):
    def check(case):
        kernel, options = KERNELS[tool]
        if tool == "HMCECS":
            draws = sample(kernel(case), case.x, batch_size=len(case.x) - 1)
            return assert_near_posterior(name, draws)
        # BarkerMH never recovers from an overflow, in a plain NumPyro mixture either.
        with jax.enable_x64(tool == "BarkerMH"):
            draws = jax.tree.map(np.asarray, sample(kernel(case), case.x, options))
        assert_posterior(name, draws)

    outcome(check)


@pytest.mark.slow
def test_subsampling_with_a_taylor_proxy_finds_two_groups():
    x = np.random.default_rng(0).normal(np.tile([-3.0, 3.0], 1000))
    model = crm.NGGPMixture(
        crm.NormalComponents(0, 0.1, 2, 2), n=2, alpha=1, sigma=0.4, centered=True
    )
    start = {"loc": np.array([-3.0, 3]), "variance": np.ones(2), "log_weights_sizes": np.zeros(2)}
    kernel = infer.HMCECS(NUTS(model), num_blocks=4, proxy=infer.HMCECS.taylor_proxy(start))
    draws = sample(kernel, x, {"num_samples": 500}, batch_size=200)
    # The posterior's standard deviation is 0.03.
    assert np.abs(np.sort(draws["loc"][0]).mean(0) - x.reshape(-1, 2).mean(0)).max() < 0.03


def fitted(case, make_guide, loss="Trace_ELBO"):
    visible = case.model
    if case.marginal:
        loss = "TraceEnum_ELBO"
    if case.marginal and make_guide is not crm.AutoConjugate:
        visible = handlers.block(handlers.seed(visible, 0), hide=["labels"])
    guide, optimizer = make_guide(visible), numpyro.optim.Adam(lambda i: 0.02 / (1 + i / 400))
    svi = SVI(case.model, guide, optimizer, getattr(infer, loss)())
    return guide, svi.run(KEY, 4000, case.x, progress_bar=False, stable_update=True).params


def with_weights(case, draws):
    model = case.marginal or case.model
    return draws | Predictive(model, {k: draws[k] for k in case.latent})(KEY, case.x)


@cells(GUIDES, slow=[("AutoDelta", "centred")])
def test_autoguides_come_near_the_posterior(tool, name, outcome):
    def check(case):
        guide, params = fitted(case, GUIDES[tool])
        draws = guide.sample_posterior(KEY, params, case.x, sample_shape=(500,))
        # These two find a mode, which is not a mean.
        if is_mode := tool in ("AutoDelta", "AutoLaplaceApproximation"):
            draws = {site: x[None] for site, x in guide.median(params).items()}
        assert_near_posterior(name, with_weights(case, draws), 1.0 if is_mode else 0.5)

    outcome(check)


def test_our_guide_has_a_factor_for_each_latent_site_of_a_mixture_and_no_other():
    case = MODELS["finite"]
    sites = jax.eval_shape(lambda: handlers.seed(crm.AutoConjugate(case.model), 0)(case.x))
    assert set(sites) == case.latent


@pytest.mark.release
@pytest.mark.parametrize("loss", LOSSES[1:])
@pytest.mark.parametrize("name", ["infinite", "own"])
def test_every_loss_serves(loss, name):
    make_guide = crm.AutoConjugate if name == "own" else autoguide.AutoNormal
    guide, params = fitted(case := MODELS[name], make_guide, loss)
    draws = Predictive(guide, params=params, num_samples=500)(KEY, case.x)
    assert_near_posterior(name, with_weights(case, draws))


@cells(["SVGD"])
def test_stein_particles_come_near_the_posterior(tool, name, outcome):
    def check(case):
        svgd = SVGD(case.model, numpyro.optim.Adagrad(0.3), RBFKernel(), num_stein_particles=30)
        params = svgd.run(KEY, 1000, case.x, progress_bar=False).params
        draws = {site: params[f"{site}_auto_loc"] for site in case.latent}
        assert_near_posterior(name, with_weights(case, draws), 1.0)

    outcome(check)


@cells(["NeuTraReparam"], slow=[("NeuTraReparam", "finite")])
def test_a_flow_preconditions_nuts(tool, name, outcome):
    def check(case):
        neutra = reparam.NeuTraReparam(*fitted(case, autoguide.AutoDiagonalNormal))
        assert_posterior(name, sample(NUTS(neutra.reparam(case.model)), case.x))

    outcome(check)


@cells([*REPARAMETERISERS, "HaarReparam", "DiscreteCosineReparam"])
def test_reparameterisers_keep_the_posterior(tool, name, outcome):
    def check(case):
        if tool in REPARAMETERISERS:
            config = {"alpha": REPARAMETERISERS[tool]()}
        else:
            config = {WEIGHTS.get(name, "log_weights_sizes"): getattr(reparam, tool)()}
        assert_posterior(name, sample(NUTS(handlers.reparam(case.model, config)), case.x))

    outcome(check)


@cells(["rbg"], slow=[("rbg", "infinite")])
def test_another_kind_of_key(tool, name, outcome):
    def check(case):
        with jax.default_prng_impl(tool):
            draws = sample(NUTS(case.model), case.x)
        assert_posterior(name, draws)

    outcome(check)


@cells(STRATEGIES, quick=[("init_to_sample", "finite")])
def test_a_start_has_the_energy_of_the_plain_model(tool, name, outcome):
    """Up to the Jacobian of whichever sites the sampler was given, by automatic differentiation."""

    def energies(case):
        model = case.marginal or case.model
        info = initialize_model(
            KEY, case.model, init_strategy=getattr(infer, tool), model_args=(case.x,)
        )
        flat, unravel = jax.flatten_util.ravel_pytree(info.param_info.z)

        def plain(flat):
            draw = info.postprocess_fn(unravel(flat))
            # The last share follows from the others.
            return jnp.hstack([draw[k][:-1] if k == "shares" else draw[k] for k in case.latent])

        draw = info.postprocess_fn(info.param_info.z)
        log_joint = log_density(model, (case.x,), {}, {k: draw[k] for k in case.latent})[0]
        log_det = jnp.linalg.slogdet(jax.jacfwd(plain)(flat))[1]
        return -info.param_info.potential_energy, log_joint + log_det

    if name == "centred":
        pytest.skip("Its shares have one coordinate more than they have degrees of freedom.")
    outcome(lambda case: assert_close(*jax.jit(lambda: energies(case))(), 1e-4))


@pytest.mark.parametrize("n", [3, pytest.param(None, marks=pytest.mark.slow)])
@pytest.mark.parametrize("site", ["log_weights", "weights"])
def test_a_start_at_given_weights(site, n):
    shares = np.array([0.2, 0.7, 0.1]) * (1 if n else 0.9)
    values = {site: shares if site == "weights" else np.log(shares), "loc": np.arange(3.0)}
    model = handlers.substitute(
        handlers.seed(mixture(n=n), 0), substitute_fn=infer.init_to_value(values=values)
    )

    def start():
        return {k: x["value"] for k, x in handlers.trace(model).get_trace(X).items()}

    found = jax.jit(start)()
    assert "log_weights_sizes" in found
    for name, value in values.items():
        assert_close(found[name], value, 1e-4)


@cells(["get_model_relations"], quick=[("get_model_relations", name) for name in MODELS])
def test_inspection_shows_the_plain_model(tool, name):
    case = MODELS[name]
    relations = get_model_relations(case.model, (case.x,))
    sampled = {site for site, law in relations["sample_dist"].items() if law != "Deterministic"}
    assert sampled == case.latent | {"x"} | ({"labels"} if case.marginal else set())
    assert relations["observed"] == ["x"]
    parent = {"own": "total", "centred": "total", "random": "effect", "hierarchy": "own"}.get(
        name, "loc"
    )
    assert parent in relations["sample_sample"]["x"]
    prior = get_dependencies(case.model, (case.x,))["prior_dependencies"]
    assert "alpha" in prior[WEIGHTS.get(name, "log_weights_sizes")]


def latent_sites(model, x):
    found = {}
    jax.eval_shape(lambda: found.update(handlers.trace(model).get_trace(x)))
    return {k for k, site in found.items() if site["type"] == "sample" and k not in ("x", "labels")}


def read_every_field(site):
    """As a user's function may. It returns `None`, so it neither hides nor gives anything."""
    if site["type"] == "sample":
        assert set(site) >= ORDINARY_FIELDS and isinstance(site["fn"], dist.Distribution)
        if site["name"].startswith(("loc", "variance")):
            assert [frame.name for frame in site["cond_indep_stack"]] == ["component"]
            assert site["fn"].batch_shape == (2,)


with handlers.trace() as _trace:
    numpyro.sample("any", dist.Normal(), obs=0.0)
ORDINARY_FIELDS = set(_trace["any"])


class Unknown(numpyro.primitives.Messenger):
    def process_message(self, msg):
        read_every_field(msg)


HANDLERS = {
    "block": lambda model: handlers.block(model, hide_fn=read_every_field),
    "condition": lambda model: handlers.condition(model, {"other": 0.0}),
    "condition_fn": lambda model: handlers.condition(model, None, read_every_field),
    "do": lambda model: handlers.do(model, {"other": 0.0}),
    "infer_config": lambda model: handlers.infer_config(model, lambda site: {}),
    "lift": lambda model: handlers.lift(model, {}),
    "mask": lambda model: handlers.mask(model, True),
    "reparam": lambda model: handlers.reparam(model, {}),
    "reparam_fn": lambda model: handlers.reparam(model, read_every_field),
    "replay": lambda model: handlers.replay(model, {}),
    "scale": lambda model: handlers.scale(model, 2.0),
    "seed": lambda model: handlers.seed(model, 1),
    "substitute": lambda model: handlers.substitute(model, {"other": 0.0}),
    "substitute_fn": lambda model: handlers.substitute(model, None, read_every_field),
    "trace": handlers.trace,
    "uncondition": handlers.uncondition,
    "unknown": Unknown,
}


@cells(HANDLERS, quick=[(tool, "infinite") for tool in HANDLERS])
def test_no_handler_changes_the_sites(tool, name):
    case = MODELS[name]
    seeded = handlers.seed(HANDLERS[tool](case.model), 0)
    assert latent_sites(seeded, case.x) == case.latent
    started = handlers.substitute(seeded, substitute_fn=infer.init_to_uniform)
    assert latent_sites(started, case.x) == case.latent


@cells(["scope"], quick=[("scope", "finite")])
def test_a_scope_only_renames(tool, name):
    case = MODELS[name]
    scoped = handlers.seed(handlers.scope(case.model, "a"), 0)
    assert latent_sites(scoped, case.x) - {"a/x", "a/labels"} == {f"a/{x}" for x in case.latent}


def density_by_scipy(name, draws):
    x = MODELS[name].x
    if name in ("own", "centred"):
        rate = 0.1 * draws["sizes"].sum(1) + 0.2 * (draws["shares"][:, 0] + draws["total"])
        return stats.poisson.pmf(x, rate[:, None])
    if name == "hierarchy":
        alpha = draws["own"].sum(1, keepdims=True)
        return np.exp(-alpha * (1.5**0.4 - 1) / 0.4) * (0.5 * alpha * 1.5**-0.6) ** x
    if name == "random":
        return stats.norm.pdf(x, draws["effect"][:, None], 2)
    by_atom = stats.norm.pdf(x[:, None, None], draws["loc"], np.sqrt(draws["variance"]))
    rest = 1 - draws["weights"].sum(1)
    return (
        (by_atom * draws["weights"]).sum(-1) + np.outer(stats.t.pdf(x, 12, 0, (4 / 3) ** 0.5), rest)
    ).T


@cells(["log_likelihood"])
def test_the_log_likelihood_is_scipys(tool, name, outcome):
    def check(case):
        draws = reference(name).draws
        found = log_likelihood(case.model, draws, case.x)["x"]
        assert_close(found, np.log(density_by_scipy(name, draws)), 1e-4)

    outcome(check)


@cells(["Predictive", "infer_discrete"])
def test_predictive_replays_a_draw(tool, name, outcome):
    def check(case):
        draws = reference(name).draws
        latent = {site: draws[site] for site in case.latent}
        discrete = tool == "infer_discrete"
        again = Predictive(case.model, latent, return_sites=list(draws), infer_discrete=discrete)
        found = again(KEY, case.x)
        # With infer_discrete, NumPyro leaves deterministic sites out.
        assert set(found) >= (case.latent if discrete else set(draws))
        for site, values in found.items():
            assert_close(values, draws[site], 1e-4)

    outcome(check)


@pytest.mark.release
def test_infer_discrete_gives_the_likeliest_labels():
    draw = {site: x[0] for site, x in reference("enumerated").draws.items()}
    model = handlers.condition(MODELS["enumerated"].model, {k: draw[k] for k in MIXTURE_SITES})
    labelled = infer_discrete(model, first_available_dim=-2, temperature=0, rng_key=KEY)
    terms = draw["weights"] * stats.norm.pdf(X[:, None], draw["loc"], np.sqrt(draw["variance"]))
    assert (handlers.trace(labelled).get_trace(X)["labels"]["value"] == terms.argmax(1)).all()


def test_the_table_has_every_tool_and_the_manual_every_refusal():
    def subclasses(module, base):
        classes = (x for x in vars(module).values() if inspect.isclass(x) and issubclass(x, base))
        return {x.__name__ for x in classes if not inspect.isabstract(x) and x is not base}

    tools = subclasses(infer, infer.mcmc.MCMCKernel) | subclasses(infer, infer.ELBO)
    tools |= subclasses(autoguide, autoguide.AutoGuide) | subclasses(reparam, reparam.Reparam)
    tools |= subclasses(handlers, numpyro.primitives.Messenger)
    tools |= {name for name in infer.__all__ if name.startswith("init_to_")}
    # The first two are the blocks of DiscreteHMCGibbs and HMCGibbs.
    elsewhere = {"DiscreteGibbs", "CustomGibbs", "init_to_value", "scope", "plate"}
    elsewhere |= {"NeuTraReparam", "HaarReparam", "DiscreteCosineReparam"}
    listed = {*KERNELS, *GUIDES, *LOSSES, *STRATEGIES, *REPARAMETERISERS, *HANDLERS}
    assert tools <= listed | elsewhere | set(NOT_APPLICABLE)
    for tool in {tool for tool, _ in REFUSED} | set(NOT_APPLICABLE):
        assert f"`{tool}`" in MANUAL, tool
