import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import cond, scan

import numpyro_crm as crm

PROCESS = crm.GeneralizedGammaProcess(2.0, 0.4)


def law(construction=crm.IID):
    return construction(PROCESS, 3, crm.ExponentialArrival())


def sites(model):
    """The shape of each sampled site. Nothing is compiled."""

    def values():
        trace = handlers.trace(handlers.seed(model, 0)).get_trace()
        return {name: site["value"] for name, site in trace.items() if site["type"] == "sample"}

    return {name: value.shape for name, value in jax.eval_shape(values).items()}


def test_it_reaches_every_latent_construction_and_nothing_else():
    @crm.noncentered
    def model():
        """Its own words."""
        numpyro.sample("x", dist.Normal())
        numpyro.sample("scalar", crm.LogSpace(crm.BFRY(0.4)))
        numpyro.sample("seen", law(), obs=np.ones(3))
        numpyro.sample("series", crm.LogSpace(law(crm.Exchangeable)))
        with numpyro.plate("group", 2):
            numpyro.sample("shares", crm.Normalized(law()))

    expected = {"x": (), "scalar": (), "seen": (3,), "shares_sizes": (2, 3)}
    assert sites(model) == expected | {"series_times": (1,), "series_sizes": (3,)}
    assert (model.__name__, model.__doc__) == ("model", "Its own words.")


def test_it_reaches_inside_scan_and_cond_and_may_be_applied_twice():
    def model():
        scan(lambda carry, _: (carry, numpyro.sample("steps", law())), None, None, length=4)
        cond(True, *[lambda _: numpyro.sample("branch", law())] * 2, None)

    found = sites(crm.noncentered(crm.noncentered(model)))
    assert found == {"steps_sizes": (4, 3), "branch_sizes": (3,)}


def test_it_reaches_a_total_mass_unless_that_is_centred():
    def model():
        numpyro.sample("total", crm.TotalMass(PROCESS))
        numpyro.sample("pinned", crm.TotalMass(PROCESS, centered=True))

    assert sites(crm.noncentered(model)) == {"total_sizes": (), "pinned": ()}


def test_mistakes_name_their_cause():
    with pytest.raises(ValueError, match="model must be a function"):
        crm.noncentered("model")
    with pytest.raises(ValueError, match="sample_shape"):
        sites(crm.noncentered(lambda: numpyro.sample("w", law(), sample_shape=(2,))))
