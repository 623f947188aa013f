"""The native sampler's formulas against JAX's, and its life in threads and processes."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special

import numpyro_crm as crm
from numpyro_crm._runtime.native import entry
from numpyro_crm.mixture.weights.bound_eppf import BoundEPPF
from numpyro_crm.mixture.weights.eppf import log_joint, move_to
from numpyro_crm.mixture.weights.log_densities import log_hyperpriors
from numpyro_crm.mixture.weights.standard_weights import standard_weights
from tests.checks import assert_close

ROOT = Path(__file__).parents[2]
KEY = jax.random.key(0)
SIZES = np.array([1, 1, 2, 7, 300, 100_000])
POINTS = np.array([[1, 0.4, 3], [0.05, 0, 150], [300, 1e-4, 0], [2, 0.95, 9], [0.3, 0.02, 40.0]])


@entry
def native_log_joint(law, alpha, sigma, tau, log_u, sizes, slots):
    move_to(law, alpha, sigma, tau, log_u)
    return log_joint(law, sizes, slots, len(sizes))


@pytest.mark.parametrize(
    "n, kappa, tau",
    [
        (None, 2.0, 1.0),
        (50, 2.0, 1.0),
        pytest.param(7, 0.97, 0.3, marks=pytest.mark.slow),
        pytest.param(10_000, 60.5, 0.3, marks=pytest.mark.slow),
    ],
)
def test_the_native_law_and_standardizer_are_those_of_jax(n, kappa, tau, float64, quick_compile):
    sigma = crm.NGGPMixture().prior.learned["sigma"] if kappa > 1 else dist.Uniform(0, 0.96)
    prior = crm.NGGPMixture(n=n, sigma=sigma, tau=tau, arrival=crm.GammaArrival(kappa)).prior
    law, z = BoundEPPF(prior, int(SIZES.sum())).eppf, np.array([-40, -3, 0.1, 4, 37.0])

    @jax.jit
    def by_jax(alpha, sigma, log_u):
        values = {"alpha": alpha, "sigma": sigma}
        joint = prior.partition_law(values).log_joint(1.0 * SIZES, np.ones(6), log_u)
        return joint, n and prior.iid(values).arrived_size.standardizer()(z)

    for alpha, sigma, log_u in POINTS:
        joint, log_weights = by_jax(alpha, sigma, log_u)
        found = native_log_joint(law, alpha, sigma, tau, log_u, SIZES, np.arange(6))
        assert_close(found - special.gammaln(SIZES + 1).sum(), joint, 1e-8)
        if n:
            draw = {"alpha": alpha, "sigma": sigma, "log_weights": np.asarray(log_weights)}
            assert_close(standard_weights(prior, draw), z, 1e-6)


@pytest.mark.filterwarnings("ignore:The chains disagree")
def test_one_key_gives_the_same_draws_on_any_number_of_cores(monkeypatch, capsys):
    found = []
    for cores in (1, 3):
        monkeypatch.setattr(os, "sched_getaffinity", lambda _, n=cores: range(n), raising=False)
        fit = crm.NGGPMixture(n=None).fit(KEY, crm.datasets.galaxies(), num_samples=300)
        found.append(fit.samples)
    np.testing.assert_equal(*found)
    assert "5200/5200" in capsys.readouterr().err


def start(code, folder=ROOT, **environment):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(
        [sys.executable, "-c", code], cwd=folder, env=os.environ | environment, **pipes
    )


@pytest.mark.slow
def test_ctrl_c_stops_a_long_run():
    process = start(
        "import jax, signal, numpyro_crm as crm\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "model, x = crm.NGGPMixture(n=None), crm.datasets.galaxies()\n"
        "model.fit(jax.random.key(0), x, progress_bar=False)\n"
        "print(flush=True)\n"
        "model.fit(jax.random.key(0), x, num_warmup=10**9, progress_bar=False)"
    )
    try:
        process.stdout.readline()
        time.sleep(2)
        process.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
    finally:
        process.kill()


@pytest.mark.release
def test_the_disk_cache_is_used_and_never_stale_nor_needed(tmp_path):
    header = "from numpyro_crm._runtime.native import entry, native\n"
    (tmp_path / "outer.py").write_text(
        f"{header}from inner import scaled\n@entry\ndef run(x):\n    return scaled(x)\n"
    )

    def run(factor, *arguments, **environment):
        (tmp_path / "inner.py").write_text(
            f"{header}FACTOR = {factor}\n@native\ndef scaled(x):\n    return FACTOR * x\n"
        )
        settings = {
            "PYTHONPATH": str(ROOT),
            "PYTHONDONTWRITEBYTECODE": "1",
            "NUMBA_DEBUG_CACHE": "1",
            "NUMBA_CACHE_DIR": "",
        }
        codes = [f"import outer; print(outer.run({x}))" for x in arguments]
        processes = [start(code, tmp_path, **settings, **environment) for code in codes]
        outputs = [process.communicate()[0] for process in processes]
        return [(output.split()[-1], "data loaded" in output) for output in outputs]

    # Where nothing can be written: even root cannot make a folder inside a file.
    (tmp_path / "__pycache__").touch()
    blocked = str(tmp_path / "__pycache__")
    assert run(2, 3, HOME=blocked, XDG_CACHE_HOME=blocked) == [("6", False)]
    (tmp_path / "__pycache__").unlink()
    assert run(2, 3, 0.5) == [("6", False), ("1.0", False)]
    assert run(2, 3, 0.5) == [("6", True), ("1.0", True)]
    assert run(5, 3) == [("15", False)]


def test_the_usual_hyperpriors_have_numpyros_densities(float64):
    laws = {"a": dist.Gamma(2.5, 0.3), "b": dist.Beta(1.5, 4.5), "c": dist.LogNormal(1.5, 0.7)}
    laws["d"], x = dist.HalfNormal(2.0), np.array([1e-9, 0.3, 0.99])
    for name, found in log_hyperpriors(laws, dict.fromkeys(laws, x)).items():
        assert_close(found, laws[name].log_prob(x), 1e-7)
