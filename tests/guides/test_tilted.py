"""The guide's draws of a tilted size law, against quadrature of the posterior."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import numpyro_crm as crm
from numpyro_crm.guides.tilted import Tilt, draw_tilted
from tests.checks import assert_close
from tests.definitions import GGP, SBP, GaussianTemperedProcess, LogLogisticArrival

pytestmark = pytest.mark.usefixtures("quick_compile")
SLOW, RELEASE = pytest.mark.slow, pytest.mark.release
LAWS = [
    pytest.param(lambda: crm.IID(crm.GammaProcess(1.0), 200).size, id="gamma"),
    pytest.param(lambda: crm.IID(SBP(2.0, 0.3, 1.5), 50).size, id="beta", marks=SLOW),
    pytest.param(lambda: crm.IID(GGP(3.0, 0.7), 10).size, id="generalized", marks=RELEASE),
    pytest.param(lambda: crm.TotalMass(GGP(20.0, 0.4)), id="total", marks=RELEASE),
    pytest.param(
        lambda: crm.IID(GGP(2.0, 0.4), 30, crm.DeterministicArrival()).size,
        id="bounded below",
        marks=RELEASE,
    ),
    pytest.param(
        lambda: crm.IID(GGP(2.0, 0.4), 30, crm.InverseGammaArrival(2.0)).size,
        id="inverse gamma",
        marks=RELEASE,
    ),
    pytest.param(
        lambda: crm.IID(crm.BetaProcess(2.0), 30, crm.PowerArrival()).size,
        id="power",
        marks=RELEASE,
    ),
    pytest.param(
        lambda: crm.IID(GaussianTemperedProcess(2.0, 0.4), 30, LogLogisticArrival(3.0)).size,
        id="numerical",
        marks=RELEASE,
    ),
]
POWERS = np.array([0.0, 0.0, 1.0, 4.0, 50.0, 5000.0])
RATES = np.array([1e-6, 40.0, 40.0, 40.0, 5.0, 5000.0])


def log_tilt(law, log_w):
    bounded = law.log_range.high is not None
    return POWERS * log_w + RATES * (np.log(-np.expm1(log_w)) if bounded else -np.exp(log_w))


@pytest.mark.parametrize("make", LAWS)
def test_the_bound_is_within_a_thousandth_of_the_evidence(make):
    law, levels = make(), (np.arange(4000) + 0.5) / 4000
    tilt = Tilt(jnp.asarray(POWERS), jnp.log(RATES))
    draws = draw_tilted(law, tilt, tilt, jnp.broadcast_to(levels[:, None], (4000, len(POWERS))))
    terms = log_tilt(law, np.asarray(draws.log_w, float)) - np.asarray(draws.log_ratio, float)

    y = np.concatenate([np.linspace(-260, -12, 5000, endpoint=False), np.linspace(-12, 12, 20_000)])
    with jax.enable_x64(True):
        law = make()
        line = law.log_range.above(None)
        log_w = np.asarray(line.from_real(y))
        log_prior = np.where(
            law.log_range.contains(log_w), law.log_prob_log(log_w) + line.log_jacobian(y), -np.inf
        )
    log_joint = log_prior[:, None] + log_tilt(law, log_w[:, None])
    top = log_joint.max(0)
    gap = top + np.log(np.trapezoid(np.exp(log_joint - top), y, axis=0)) - terms.mean(0)
    assert_close(gap, 0.0, 0.001)
