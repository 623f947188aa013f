"""The non-centred atoms are the same model, and give way to a value for the atom."""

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


def latent_atoms(*wrappers, **options):
    model = handlers.seed(crm.NGGPMixture(n=3, alpha=1, sigma=0.4, **options), 0)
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


def test_atoms_are_decentered_unless_they_are_given_values():
    uniform, values = started(init_to_uniform), {"variance": np.ones(3)}
    for wrappers in ([], [uniform], [started(init_to_median)]):
        assert latent_atoms(*wrappers) == {"loc_decentered", "variance_decentered"}
    mixed = {"loc_decentered", "variance"}
    assert latent_atoms(started(init_to_value(values=values))) == mixed
    assert latent_atoms(lambda model: handlers.condition(model, values), uniform) == mixed
    assert latent_atoms(uniform, centered=True) == {"loc", "variance"}


VAGUE = {
    "vague inverse gamma": lambda: dist.InverseGamma(0.1, 1e-3),
    "sparse Dirichlet": lambda: dist.Dirichlet(jnp.full(6, 0.06)),
    "wide inverse Wishart": lambda: InverseWishartFactor(jnp.asarray(12.5), jnp.eye(12)),
}


@pytest.mark.parametrize("name", [*LAWS, *VAGUE])
def test_a_draw_of_the_decentered_site_gives_a_draw_of_the_atom(name, bits):
    @jax.jit
    def both(key):
        law = (LAWS | VAGUE)[name]()
        other = Decentered(law, jnp.array([0.0, 0.5, 0.99]))
        return other.atom_at(other.sample(key, (300,))), law.expand((3,)).sample(key, (300,))

    found, expected = both(jax.random.key(0))
    size = np.abs(expected).reshape(300, 3, -1).max(2)
    errors = np.abs(found - expected).reshape(300, 3, -1).max(2) / np.maximum(size, 1)
    assert errors[np.isfinite(size)].max() < (1e-3 if bits == 32 else 1e-8)


def test_coordinates_that_were_fitted_to_other_data_are_refused():
    model = crm.NGGPMixture(n=3, alpha=1, sigma=0.4)
    sites = {}
    jax.eval_shape(lambda: sites.update(handlers.trace(handlers.seed(model, 0)).get_trace(X)))
    params = {name: x["value"] for name, x in sites.items() if x["type"] == "param"}
    fitted = handlers.substitute(handlers.seed(model, 0), params)
    jax.eval_shape(lambda: fitted(X))
    for other in (lambda: fitted(X + 1), lambda: fitted(m=7)):
        with pytest.raises(ValueError, match="fitted to other data"):
            jax.eval_shape(other)


def test_replayed_log_weights_are_obeyed():
    site = {"type": "sample", "value": np.log([2.0, 7, 1]), "is_observed": False, "infer": {}}
    model = handlers.replay(crm.NGGPMixture(n=3, alpha=1, sigma=0.4), {"log_weights": site})
    weights = jax.jit(
        lambda: handlers.trace(handlers.seed(model, 0)).get_trace(X)["weights"]["value"]
    )
    assert_close(weights(), [0.2, 0.7, 0.1], 1e-6)
