"""One test for each thing that JAX, NumPyro or ArviZ does for us without promising to."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.sharding import PartitionSpec
from numpyro.contrib.control_flow import cond, scan
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.util import initialize_model, potential_energy

import numpyro_crm as crm
from numpyro_crm._runtime import callers, upstream
from numpyro_crm.diagnostics.arviz_data import smooth_weights

pytestmark = pytest.mark.usefixtures("quick_compile")


def test_jax_names_its_tracers():
    seen = []
    jax.eval_shape(lambda x: seen.append(upstream.is_tracer(x)), 1.0)
    assert seen == [True] and not upstream.is_tracer(jnp.asarray(1.0))


def test_jax_computes_at_once_in_an_eval_context():
    def traced():
        with upstream.eagerly():
            assert float(jax.jit(jnp.negative)(3.0)) == -3

    jax.eval_shape(traced)


def test_jax_says_when_it_is_in_shard_map():
    seen, mesh = [], jax.sharding.Mesh(jax.devices()[:1], ("device",))

    def look(x):
        seen.append(upstream.in_shard_map())
        return x

    whole = PartitionSpec()
    jax.eval_shape(jax.shard_map(look, mesh=mesh, in_specs=whole, out_specs=whole), 1.0)
    assert seen == [True] and not upstream.in_shard_map()


def test_a_jaxpr_holds_the_tracers_that_it_closes_over():
    found = [upstream.closes_over_tracer(lambda: np.arange(3.0) * jnp.ones(3))]
    jax.jit(lambda x: found.append(upstream.closes_over_tracer(lambda: 2 * x)))(1.0)
    assert found == [False, True]


def test_a_reparameteriser_unwraps_expand_and_to_event():
    law = dist.Dirichlet(np.ones(4))
    wrapped = law.expand((2, 3)).to_event(1)
    assert upstream.unwrap(crm.NonCenteredReparam(), wrapped) == (law, (2, 3), 2)


def test_a_distribution_keeps_its_batch_shape_in_one_attribute():
    law = dist.Normal()
    assert upstream.with_batch_shape(law, (2,)).shape() == (2,) and law.shape() == ()


def test_distribution_constructors_can_be_intercepted():
    assert type(dist.Independent(crm.BFRY(np.full(2, 0.5)), 1)) is not dist.Independent
    assert type(crm.BFRY(0.5).expand((2,))) is not dist.ExpandedDistribution
    assert type(dist.Normal().expand((2,)).to_event(1)) is dist.Independent


def test_scan_asks_promote_batch_shape_about_stacked_leaves():
    class Probe(dist.Normal):
        pass

    seen = []
    upstream.promote_batch_shape.register(Probe, lambda law: seen.append(law.loc.shape) or law)

    def step(_, loc):
        return None, numpyro.sample("x", Probe(loc), obs=0.0)

    jax.eval_shape(numpyro.handlers.seed(lambda: scan(step, None, np.ones(3)), 0))
    assert seen == [(3,)]


def test_the_bodies_of_scan_and_cond_are_in_their_messages():
    def step(carry, _):
        return carry, None

    def branch(x):
        return x

    seen, handler = [], numpyro.primitives.Messenger()
    handler.process_message = lambda m: upstream.wrap_bodies(m, lambda f: seen.append(f) or f)
    with handler:
        jax.eval_shape(lambda: (scan(step, 0.0, np.ones(2)), cond(True, branch, branch, 0.0)))
    assert seen == [step, branch, branch]


def test_nuts_starts_from_the_energy_and_gradient_that_it_is_given():
    start = upstream.ParamInfo(jnp.ones(()), jnp.full((), 5.0), jnp.zeros(()))
    state = numpyro.infer.NUTS(potential_fn=jnp.square).init(jax.random.key(0), 0, start)
    assert (state.potential_energy, state.z_grad) == (5, 0)


def test_mcmc_follows_the_moving_bounds_of_an_interval():
    def model():
        numpyro.sample("x", dist.Uniform(0.0, numpyro.sample("top", dist.Exponential())))

    constrain = initialize_model(jax.random.key(0), model, validate_grad=False).postprocess_fn
    assert np.isclose(constrain({"top": np.log(8.0), "x": 0.0})["x"], 4)


def test_pytree_fields_are_gathered_by_a_method_that_we_can_sort():
    assert jax.tree.leaves(crm.ETGBFRY(2.5, 0.5, log_t=3.0, tau=4.0)) == [2.5, 3.0, 0.5, 4.0]


def test_validate_sample_warns_outside_the_support():
    log_prob = upstream.validate_sample(lambda self, value: jnp.zeros(()))
    with pytest.warns(UserWarning, match="Out-of-support"):
        assert log_prob(dist.Exponential(validate_args=True), -1.0) == -np.inf


def test_numpyro_tells_one_key_from_several():
    keys = jax.random.split(jax.random.key(0))
    assert upstream.is_prng_key(keys[0]) and not upstream.is_prng_key(keys)


def test_numpyro_works_when_arviz_was_imported_first():
    code = "import arviz, numpyro.distributions, numpyro_crm; print(numpyro.factor('x', 1.0))"
    root = Path(__file__).parents[1]
    assert subprocess.check_output([sys.executable, "-c", code], cwd=root).strip() == b"None"


def test_psislw_keeps_the_sign_of_the_log_weights():
    log_weights = np.random.default_rng(0).normal(size=1000)
    weights, _ = smooth_weights(log_weights)
    assert np.corrcoef(np.log(weights), log_weights)[0, 1] > 0.99


def test_the_active_handlers_are_listed_innermost_first():
    outer, inner = numpyro.handlers.scope(prefix="a"), numpyro.handlers.block()
    with outer, inner:
        assert upstream.active_handlers() == [inner, outer]


def test_a_site_has_the_fields_that_we_give_a_probe_and_a_plate_its_frame():
    seen, handler = [], numpyro.primitives.Messenger()
    handler.process_message = lambda message: seen.append(dict(message))
    with numpyro.handlers.substitute(data={"x": 0.0}), numpyro.plate("row", 3), handler:
        frame = upstream.frame_of(upstream.active_handlers()[1])
        numpyro.sample("x", law := dist.Normal())
    assert seen == [upstream.sample_message("x", law) | {"cond_indep_stack": [frame]}]


def test_the_handler_of_a_potential_has_its_values():
    stacks = []

    def model():
        stacks.append(upstream.active_handlers())
        numpyro.sample("x", dist.Normal())

    numpyro.infer.util.potential_energy(model, (), {}, {"x": 1.0})
    assert upstream.values_of(stacks[0][0]) == {"x": 1.0}


def test_jax_can_say_which_inputs_an_output_reads():
    def function(x):
        total, _ = jax.lax.scan(
            lambda carry, _: ((carry[0] + x["a"], x["b"]), None), (0.0, 0.0), length=2
        )
        return {"first": total[0], "neither": jnp.ones(2), "both": [x["a"], x["b"]]}

    found = upstream.inputs_read(function, {"a": 1.0, "b": 2.0})
    assert found == {"first": ["a"], "neither": [], "both": ["a", "b"]}


def test_numpyros_wrappers_show_their_masks_and_scan_its_step():
    law = dist.Normal().expand((2,)).mask(np.array([True, False])).to_event(1)
    assert type(upstream.wrappers_of(law)[-1]) is dist.Normal
    assert np.array_equal(upstream.masks_of(law), [[True, False]])

    def model():
        return scan(lambda x, _: (x, numpyro.sample("x", dist.Normal())), None, None, length=3)[1]

    counted = numpyro.handlers.substitute(
        model, substitute_fn=lambda x: upstream.scan_index(x) * 1.0
    )
    assert counted().tolist() == [0, 1, 2]
    assert upstream.is_from_control_flow(numpyro.handlers.trace(counted).get_trace()["x"])


def test_the_potential_energy_shows_the_site_that_it_is_mapping():
    """So the site's own `log_prob` is not needed. Past 200 atoms this one would raise."""
    law = crm.Sequential(crm.BetaProcess(2.0), 201, crm.PowerArrival())

    def energy(z):
        return potential_energy(lambda: numpyro.sample("w", law), (), {}, {"w": z})

    assert jax.eval_shape(energy, jnp.zeros(402)).shape == ()


def test_numpyros_tools_show_their_first_look_at_a_site(monkeypatch):
    looks, real = [], numpyro.infer.util.biject_to
    monkeypatch.setattr(
        numpyro.infer.util, "biject_to", lambda x: looks.append(callers.survey()) or real(x)
    )

    def model(rows=4):
        x = numpyro.sample("x", dist.Normal())
        with numpyro.plate("row", 4, subsample_size=rows):
            numpyro.sample("y", dist.Normal(x), obs=numpyro.subsample(jnp.zeros(4), 0))

    def first_look(start):
        looks.clear()
        jax.eval_shape(lambda: start(jax.random.key(0)) and None)
        look = next(filter(None, looks))
        return look.site["name"], look.keeper, look.is_gibbs

    guide, nuts = AutoNormal(model), numpyro.infer.NUTS(model)
    gibbs = numpyro.infer.Gibbs([(nuts, None)])
    proxied = numpyro.infer.HMCECS(nuts, proxy=numpyro.infer.HMCECS.taylor_proxy({"x": 0.0}))
    assert first_look(lambda key: initialize_model(key, model)) == ("x", None, False)
    assert first_look(lambda key: numpyro.handlers.seed(guide, key)()) == ("x", "AutoNormal", False)
    assert first_look(lambda key: gibbs.init(key, 1, None, (), {})) == ("x", None, True)
    assert "HMCECS" in first_look(lambda key: proxied.init(key, 1, None, (2,), {}))[1]
