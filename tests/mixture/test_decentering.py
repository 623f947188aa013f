"""The non-centred atoms are the same model, and give way to any handler that names a site."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import init_to_median, init_to_uniform, init_to_value

import numpyro_crm as crm
from numpyro_crm.distributions.factor_laws import InverseWishartFactor
from numpyro_crm.mixture.families.bijections import bijection
from numpyro_crm.mixture.families.decentering import Decentered
from tests.checks import assert_close
from tests.mixture.families import X

FACTOR = np.linalg.cholesky(np.eye(4) + 0.5)
LAWS = {
    "inverse gamma": lambda: dist.InverseGamma(0.7, jnp.array([0.1, 3.0])).to_event(1),
    "gamma": lambda: dist.Gamma(3.0, 0.01),
    "normal": lambda: dist.Normal(1.0, 2.0),
    "multivariate": lambda: dist.MultivariateNormal(jnp.ones(4), scale_tril=FACTOR),
    "Dirichlet": lambda: dist.Dirichlet(jnp.full(4, 0.8)),
    "inverse Wishart": lambda: InverseWishartFactor(jnp.asarray(5.5), jnp.asarray(FACTOR)),
}


@pytest.mark.parametrize("name", LAWS)
def test_the_density_has_the_whole_jacobian_and_is_nearly_normal(name, float64):
    @jax.jit
    def densities(noise):
        law = LAWS[name]()
        partly, wholly = (Decentered(law, jnp.full(1, x)) for x in (0.3, 0.0))
        z, to_support = (
            noise[:, : np.prod(partly.shape())].reshape(-1, *partly.shape()),
            bijection(law.support),
        )
        atom, slope = (
            partly.atom_at(z[0]),
            jax.jacfwd(lambda z: to_support.inv(partly.atom_at(z)))(z[0]),
        )
        log_det = jnp.linalg.slogdet(slope.reshape(z[0].size, -1))[1]
        log_det += to_support.log_abs_det_jacobian(to_support.inv(atom), atom).sum()
        gaps = dist.Normal().log_prob(z).reshape(len(z), -1).sum(1) - wholly.log_prob(z)[:, 0]
        return partly.log_prob(z[0]), law.log_prob(atom) + log_det, gaps.mean() / z[0].size

    found, expected, divergence = densities(np.random.default_rng(0).normal(size=(4000, 10)))
    assert_close(found, expected, 1e-9)
    assert -0.01 < divergence < 0.05


def latent_atoms(*wrappers):
    model = handlers.seed(crm.NGGPMixture(n=3, alpha=1, sigma=0.4), 0)
    for wrap in wrappers:
        model = wrap(model)
    found = {}

    def trace():
        found.update(handlers.trace(model).get_trace(X))

    jax.eval_shape(trace)
    return {
        name for name, x in found.items() if x["type"] == "sample" and name[:3] in ("loc", "var")
    }


def started(strategy):
    return lambda model: handlers.substitute(model, substitute_fn=strategy)


def test_atoms_are_decentered_only_for_a_sampler_that_does_not_name_them():
    uniform, values = started(init_to_uniform), {"variance": np.ones(3)}
    assert latent_atoms() == {"loc", "variance"}
    for strategy in (uniform, started(init_to_median)):
        assert latent_atoms(strategy) == {"loc_decentered", "variance_decentered"}
    mixed = {"loc_decentered", "variance"}
    assert latent_atoms(lambda x: handlers.reparam(x, {"variance": None}), uniform) == mixed
    assert latent_atoms(started(init_to_value(values=values))) == mixed
    assert latent_atoms(lambda model: handlers.condition(model, values), uniform) == mixed
    assert latent_atoms(uniform, lambda x: handlers.block(x, hide=["variance"])) == {
        "loc_decentered"
    }


def test_replayed_log_weights_are_obeyed():
    site = {"type": "sample", "value": np.log([2.0, 7, 1]), "is_observed": False, "infer": {}}
    model = handlers.replay(crm.NGGPMixture(n=3, alpha=1, sigma=0.4), {"log_weights": site})
    weights = jax.jit(
        lambda: handlers.trace(handlers.seed(model, 0)).get_trace(X)["weights"]["value"]
    )
    assert_close(weights(), [0.2, 0.7, 0.1], 1e-6)
