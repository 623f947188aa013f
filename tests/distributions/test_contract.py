"""NumPyro's contract, for every distribution, from one table."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.sharding import PartitionSpec
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.distributions import biject_to
from numpyro.infer.util import initialize_model, log_density

import numpyro_crm as crm
from numpyro_crm.distributions.exp_gamma import ExpGammaSize
from numpyro_crm.distributions.gamma import GammaSize, InverseGammaSize
from tests.checks import assert_close, assert_mean, assert_uniform

pytestmark = pytest.mark.usefixtures("float64", "quick_compile")
KEY = jax.random.key(0)
GGP, SBP = crm.GeneralizedGammaProcess, crm.StableBetaProcess


class Case(NamedTuple):
    make: object
    parameters: tuple
    finite_moments: bool = True
    span: tuple | None = None
    """For a law whose cdf is costly: where its mass lies, in the unconstrained coordinate."""


def size_before(process, arrival):
    return lambda sigma, log_t: crm.race(process(2.0, sigma), arrival).size_before(log_t)


def posterior(sigma, c, t):
    return crm.StableBetaSizeBefore(sigma, c, t).given_binomial(2, 7)


def group(alpha, sigma, first):
    return crm.GroupWeights(GGP(alpha, sigma), jnp.asarray(first)[..., None] ** np.arange(3))


SCALARS = {
    "BFRY": Case(crm.BFRY, (0.4,), False),
    "ETBFRY": Case(crm.ETBFRY, (0.3, 40.0, 1.5)),
    "GBFRY": Case(crm.GBFRY, (2.5, 0.6), False),
    "ETGBFRY": Case(crm.ETGBFRY, (2.5, 0.4, 30.0, 1.5)),
    "IGBFRY": Case(crm.IGBFRY, (1.5, 0.6), False),
    "ETIGBFRY": Case(lambda *p: crm.ETIGBFRY(2.0, *p), (0.4, 30.0, 1.5)),
    "GIG": Case(crm.GeneralizedInverseGaussian, (-0.7, 1.5, 0.3)),
    "StableBetaSizeAt": Case(crm.StableBetaSizeAt, (0.4, 1.5, 6.0)),
    "StableBetaSizeBefore": Case(crm.StableBetaSizeBefore, (0.4, 0.7, 60.0)),
    "BinomialPosterior": Case(posterior, (0.4, 1.5, 60.0)),
    "Gamma": Case(GammaSize, (0.6, 1.0)),
    "InverseGamma": Case(InverseGammaSize, (9.5, 1.0)),
    "ExpGamma": Case(lambda log_rate: ExpGammaSize(2.0, log_rate), (0.5,)),
    "Tail": Case(size_before(GGP, crm.DeterministicArrival()), (0.4, 3.0)),
    "Numerical": Case(size_before(SBP, crm.GammaArrival(2.0)), (0.4, 3.0)),
    "TotalMass": Case(lambda *p: crm.TotalMass(GGP(*p)), (2.0, 0.4, 1.5), span=(-6, 4)),
    "LogSpace": Case(lambda s, t: crm.LogSpace(crm.ETGBFRY(2.0, s, t, 1.0)), (0.01, 1e30)),
}
VECTORS = {
    "IID": Case(lambda *p: crm.IID(GGP(*p), 3), (2.0, 0.4)),
    "Exchangeable": Case(lambda *p: crm.Exchangeable(SBP(*p), 3), (2.0, 0.4)),
    "Sequential": Case(lambda *p: crm.Sequential(GGP(*p), 3, crm.ExponentialArrival()), (2.0, 0.4)),
    "Ordered": Case(
        lambda *p: crm.LogSpace(
            crm.Sequential(crm.StableProcess(*p), 3, crm.DeterministicArrival())
        ),
        (2.0, 0.4),
    ),
    "Normalized": Case(lambda *p: crm.Normalized(crm.IID(GGP(*p), 3)), (2.0, 0.4)),
    "Remainder": Case(lambda *p: crm.Normalized(crm.IID(GGP(*p), 2), remainder=True), (2.0, 0.4)),
    "GroupWeights": Case(group, (2.0, 0.4, 0.5)),
    "GroupShares": Case(lambda *p: crm.Normalized(group(*p)), (2.0, 0.4, 0.5)),
    "LogShares": Case(lambda a, b: crm.LogSpace(crm.Normalized(group(a, 0, b))), (2.0, 0.5)),
}
CASES = SCALARS | VECTORS
SPECTRA = {
    "ClusterSpectrum": Case(lambda *p: crm.ClusterSpectrum(GGP(*p), 3), (2.0, 0.4)),
    "FeatureSpectrum": Case(lambda *p: crm.FeatureSpectrum(SBP(*p), 3), (2.0, 0.4)),
    "TotalCount": Case(lambda a, b, s: crm.TotalCount(GGP(a, b), s, max_count=99), (2.0, 0.4, 3.0)),
}


def each(cases, quick=None, others=pytest.mark.release):
    """Every case; when `quick` names some, the `others` have that mark."""
    marks = {name: [others] * (quick is not None and name not in quick) for name in cases}
    return pytest.mark.parametrize(
        "case", [pytest.param(case, id=name, marks=marks[name]) for name, case in cases.items()]
    )


def batched(case):
    """Parameters whose first has shape (2, 1) and last has shape (3,), unless there is only one."""
    parameters = list(case.parameters)
    parameters[0] = parameters[0] * np.array([[1.0], [1.1]])
    parameters[-1] = parameters[-1] * np.array([1.0, 0.9, 0.8])
    return parameters


@each(CASES | SPECTRA, quick=CASES, others=pytest.mark.slow)
def test_shapes_broadcast_through_numpyro_wrappers(case):
    def check(*parameters):
        law = case.make(*parameters)
        event = law.event_shape
        assert law.batch_shape == (2, 3) and law.has_rsample != law.support.is_discrete
        assert law.support.event_dim == len(event)
        for wrapped, batch, log_shape in [
            (law, (2, 3), (4, 2, 3)),
            (law.expand((5, 2, 3)), (5, 2, 3), (4, 5, 2, 3)),
            (law.to_event(1), (2, 3), (4, 2)),
            (law.mask(np.array([True, False, True])), (2, 3), (4, 2, 3)),
        ]:
            value = wrapped.sample(KEY, (4,))
            assert value.shape == (4, *batch, *event)
            assert wrapped.log_prob(value).shape == log_shape == wrapped.support(value).shape
        assert law.log_prob(value[0, 0, 0]).shape == (2, 3)
        if not event:
            assert law.is_discrete or law.cdf(value).shape == (4, 2, 3)
            assert law.mean.shape == law.variance.shape == (2, 3)

    jax.eval_shape(check, *batched(case))


@each(
    CASES | {name: SPECTRA[name] for name in ("ClusterSpectrum", "TotalCount")},
    quick=["ETBFRY", "TotalCount"],
)
def test_a_batch_is_its_elements_under_vmap_and_through_a_pytree(case):
    parameters = batched(case)
    law = case.make(*parameters)
    value = law.sample(KEY)
    assert law.support(value).all()
    density = law.log_prob(value)
    assert_close(jax.jit(lambda law: law.log_prob(value))(law), density, 1e-9)
    flat = [np.broadcast_to(parameter, (2, 3)).ravel() for parameter in parameters]
    one_by_one = jax.jit(jax.vmap(lambda value, *p: case.make(*p).log_prob(value)))
    assert_close(one_by_one(value.reshape(6, *law.event_shape), *flat), density.ravel(), 1e-9)
    assert_close(
        law.mask(np.array([True, False, True])).log_prob(value), density * np.array([1, 0, 1]), 0
    )
    if not law.support.is_discrete:
        transform = biject_to(law.support)
        assert_close(transform(transform.inv(value)), value, 1e-9)


WRAPPERS = {
    "plain": lambda make: make(1.0),
    # One parameter has an axis that the others lack.
    "batched": lambda make: make(np.array([0.9])),
    "event": lambda make: make(np.array([1.0, 0.9, 0.8])).to_event(1),
    "masked": lambda make: (
        make(np.array([1.0, 0.9, 0.8])).mask(np.arange(3) > 0).to_event(1).mask(True)
    ),
}


def varied(case, factor):
    """The law with its first parameter times `factor`, as a function of a factor for its last."""

    def make(last_factor):
        parameters = list(case.parameters)
        parameters[0] = parameters[0] * factor
        parameters[-1] = parameters[-1] * last_factor
        return case.make(*parameters)

    return make


def in_scan(make, factors):
    """A model with the site `w`, of the law `make(factor)`, in a plate of 2 at each step."""

    def step(_, factor):
        with numpyro.plate("plate", 2):
            numpyro.sample("w", make(factor))
        return None, None

    return lambda: scan(step, None, factors)


@each(CASES | SPECTRA, quick=["ETBFRY", "Ordered"])
def test_scan_adds_the_axis_of_its_steps_to_every_wrapped_law(case):
    def check(wrap):
        model = in_scan(lambda factor: wrap(varied(case, factor)), np.linspace(1, 1.1, 5))
        site = handlers.trace(handlers.seed(model, KEY)).get_trace()["w"]
        assert site["value"].shape == site["fn"].shape() and site["fn"].batch_shape == (5, 2)
        assert site["fn"].log_prob(site["value"]).shape == (5, 2)

    for wrap in WRAPPERS.values():
        jax.eval_shape(lambda wrap=wrap: check(wrap))


@each(CASES, quick=["Ordered"])
def test_scan_over_as_many_steps_as_the_plate_is_long_has_the_density_of_a_loop(case):
    factors = np.array([1.0, 1.1])
    event = case.make(*case.parameters).event_shape

    @jax.jit
    def densities(factors):
        whole = varied(case, factors[:, None])(1.0)
        transform = biject_to(whole.support)
        shape = transform.inverse_shape((2, 2, *event))
        value = transform(-0.5 - jnp.arange(np.prod(shape)).reshape(shape) / 10)
        model = in_scan(lambda factor: varied(case, factor)(1.0), factors)
        return log_density(model, (), {}, {"w": value})[0], whole.log_prob(value).sum()

    assert_close(*densities(factors), 1e-9)


@each(VECTORS, quick=["Ordered"])
def test_a_reparameterised_law_has_the_same_sites_in_either_order_of_handlers(case):
    def sites(plate_first, shape):
        pair = [numpyro.plate("plate", 2), handlers.reparam(config={"w": crm.NonCenteredReparam()})]
        outer, inner = pair if plate_first else pair[::-1]
        with handlers.trace() as trace, handlers.seed(rng_seed=KEY), outer, inner:
            numpyro.sample("w", case.make(*case.parameters).expand(shape).to_event())
        return {name: site["value"] for name, site in trace.items()}

    for shape in [(), (4,)]:
        first, second = (jax.eval_shape(partial(sites, order, shape)) for order in (True, False))
        assert first == second and first["w"].shape == (2, *shape, 3)


@each(VECTORS, quick=["LogShares"])
def test_a_reparameterised_law_in_scan_has_the_density_of_a_loop(case):
    def site(factor):
        with numpyro.plate("plate", 2), handlers.reparam(config={"w": crm.NonCenteredReparam()}):
            numpyro.sample("w", varied(case, factor)(1.0))

    @jax.jit
    def densities(factors):
        one = handlers.trace(handlers.seed(site, KEY)).get_trace
        shapes = jax.eval_shape(lambda: {k: v["value"] for k, v in one(1.0).items() if "w_" in k})
        values = {
            name: jnp.linspace(-1, 1, 2 * each.size).reshape(2, *each.shape)
            for name, each in shapes.items()
        }
        looped = jax.lax.map(lambda x: log_density(site, x[:1], {}, x[1])[0], (factors, values))
        scanned = log_density(scan, (lambda _, x: (None, site(x)), None, factors), {}, values)[0]
        return scanned, looped.sum()

    assert_close(*densities(np.array([1.0, 1.1])), 1e-9)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda law: dist.Independent(law, 1),
        lambda law: dist.Independent(base_dist=crm.LogSpace(law), reinterpreted_batch_ndims=1),
        lambda law: law.mask(True).to_event(1),
        lambda law: dist.ExpandedDistribution(law, (4, 2)).to_event(1).to_event(1),
    ],
)
def test_mcmc_maps_its_draws_back_with_the_bounds_of_their_own_parameters(wrap):
    def law(alpha):
        process = crm.StableProcess(alpha * np.ones(2), 0.5)
        return wrap(crm.IID(process, 3, crm.DeterministicArrival()))

    def model():
        numpyro.sample("w", law(numpyro.sample("alpha", dist.LogNormal())))

    constrain = initialize_model(KEY, model, validate_grad=False).postprocess_fn
    draw = constrain({"alpha": 3.0, "w": np.full(law(1.0).shape(), -30.0)})["w"]
    # The tail of the process is 2α / √(πw), and this draw lies just above where that is n.
    least = (2 * np.exp(3) / 3) ** 2 / np.pi
    assert_close(draw, np.log(least) if law(1.0).support.logs else least, 1e-9)


def sharded(function, varying):
    """`function(key, factor)` on a mesh of one device, which checks types as a larger one does."""
    mesh = jax.sharding.Mesh(jax.devices()[:1], ("device",))
    specs = tuple(PartitionSpec("device") if each else PartitionSpec() for each in varying)

    def on_device(keys, factors):
        return jax.tree.map(lambda x: x[None], function(keys[0], factors[0]))

    mapped = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=PartitionSpec("device"))
    return lambda: mapped(KEY[None], np.ones(1))


def draw_and_score(case, key, factor):
    def both(factor):
        law = varied(case, factor)(1.0)
        value = law.sample(key, (2,))
        return law.log_prob(value).sum(), value

    return jax.value_and_grad(both, has_aux=True)(factor)


@each(CASES, quick=["ETBFRY"])
def test_draws_and_densities_trace_under_shard_map(case):
    def both(key, factor):
        law = varied(case, factor)(1.0)
        return law.log_prob(law.sample(key, (2,)))

    for varying in [(True, False), (False, True)]:
        assert jax.eval_shape(sharded(both, varying)).shape == (1, 2)


@pytest.mark.release
@each({name: CASES[name] for name in ["IID"]})
def test_shard_map_changes_no_draw_density_or_gradient(case):
    found = jax.jit(sharded(partial(draw_and_score, case), (True, True)))()
    expected = jax.jit(partial(draw_and_score, case))(KEY, 1.0)
    jax.tree.map(lambda x, y: assert_close(x[0], y, 1e-9), found, expected)


@each(SCALARS, quick=["ETBFRY"], others=pytest.mark.slow)
def test_density_cdf_moments_and_draws_agree(case):
    law = case.make(*case.parameters)
    # The trapezoid rule converges geometrically in the unconstrained coordinate.
    transform, step = biject_to(getattr(law.support, "plain", law.support)), 0.02
    bounded = np.isfinite(getattr(law.support, "upper_bound", np.inf))
    y = np.arange(*case.span or (-120, 30 if bounded else 80), step)
    value = transform(y)
    mass = np.exp(law.log_prob(value) + transform.log_abs_det_jacobian(y, value)) * step
    assert_close(mass.sum(), 1, 1e-9)
    if case.finite_moments:
        mean = mass @ value
        assert_close([law.mean, law.variance], [mean, mass @ (value - mean) ** 2], 1e-9)
    else:
        assert law.mean == law.variance == np.inf
    slope = (np.roll(mass, -1) - np.roll(mass, 1)) / 2
    assert_close(law.cdf(value)[1:-1], (np.cumsum(mass) - mass / 2 - slope / 12)[1:-1], 1e-6)
    draws = law.sample(KEY, y.shape)
    assert law.support(draws).all()
    assert_uniform(law.cdf(draws))


@each(CASES, quick=["GIG", "StableBetaSizeBefore", "IID"])
def test_density_gradients_match_finite_differences(case):
    law = case.make(*case.parameters)
    value = biject_to(law.support)(np.full(biject_to(law.support).inverse_shape(law.shape()), -0.5))
    density = jax.jit(
        jax.value_and_grad(
            lambda scale: case.make(*scale * np.array(case.parameters)).log_prob(value)
        )
    )
    ones = np.ones(len(case.parameters))
    differences = [
        (density(ones + h)[0] - density(ones - h)[0]) / 2e-4 for h in 1e-4 * np.eye(len(ones))
    ]
    # Sequential's grid moves with the parameters, so its differences carry its stated error.
    assert_close(density(ones)[1], differences, 1e-3 if case is CASES["Sequential"] else 2e-5)


@pytest.mark.release
@each(CASES)
def test_pathwise_gradients_match_score_function_gradients(case, full_compile):
    """Both estimate the derivative of E[tanh(W)] along a direction that moves every parameter."""

    def law(step):
        return case.make(*(p * (1 + step * (i + 1)) for i, p in enumerate(case.parameters)))

    @jax.jit
    def difference():
        draws, change = jax.jvp(lambda step: law(step).sample(KEY, (size,)), (0.0,), (1.0,))
        score = jax.jvp(lambda step: law(step).log_prob(draws), (0.0,), (1.0,))[1]
        first, first_change = (x.reshape(size, -1)[:, 0] for x in (draws, change))
        value = jnp.tanh(first)
        return (1 - value**2) * first_change - (value - value.mean()) * score

    size = 20_000 if case in SCALARS.values() and not case.span else 3_000
    if case is CASES["GroupShares"]:
        # Its density is a double quadrature, and its draws are those of GroupWeights.
        size = 300
    if case is CASES["Tail"]:
        # Its support moves with t, which a score function cannot see.
        case = Case(lambda sigma: CASES["Tail"].make(sigma, 3.0), (0.4,))
    assert_mean(difference(), 0)


@pytest.mark.release
@each({name: CASES[name] for name in ["ETGBFRY", "LogSpace", "Tail"]})
def test_icdf_inverts_cdf(case):
    law = case.make(*case.parameters)
    q = np.array([1e-9, 1e-3, 0.3, 0.5, 0.999, 1 - 1e-9])
    assert_close(law.cdf(law.icdf(q)) / q, 1, 1e-6)


@pytest.mark.slow
def test_values_outside_the_support_warn_and_have_no_density():
    law = crm.ETGBFRY(2.0, 0.4, 3.0, 1.0)
    with pytest.warns(UserWarning, match="Out-of-support"):
        assert (law.log_prob(np.array([-1.0, 0.0])) == -np.inf).all()
    assert list(law.cdf(np.array([-1.0, 0.0, np.inf]))) == [0, 0, 1]


def test_log_space_passes_through_expand_and_to_event():
    law = crm.LogSpace(crm.BFRY(0.4).expand((2, 3)).to_event(1))
    assert (law.batch_shape, law.event_shape) == ((2,), (3,))
    assert_close(law.log_prob(np.zeros((2, 3))), 3 * crm.BFRY(0.4).log_prob(1.0), 1e-12)


def test_inferred_shapes():
    assert crm.ETGBFRY.infer_shapes((2, 1), (3,), (), ()) == ((2, 3), ())
    assert crm.IID.infer_shapes((2,), 5) == ((2,), (5,))
    assert crm.ClusterSpectrum.infer_shapes((2,), 5, 9, (3, 1)) == ((3, 2), (5,))
    assert crm.Normalized.infer_shapes((2, 5)) == ((2,), (5,))
    assert crm.Normalized.infer_shapes((2, 5), True) == ((2,), (6,))
    assert crm.TotalMass.infer_shapes((2,)) == ((2,), ())
    assert crm.TotalCount.infer_shapes((2,), (3, 1)) == ((3, 2), ())
    assert crm.GroupWeights.infer_shapes((2,), (3, 1, 5)) == ((3, 2), (5,))
    assert crm.SeenWeights.infer_shapes((2,), 5) == ((2,), (5,))
    assert crm.LogSpace.infer_shapes((2, 5)) == ((2, 5), ())
    assert crm.LogSpace.infer_shapes(crm.IID.infer_shapes((2,), 5)) == ((2,), (5,))
