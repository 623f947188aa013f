"""A fit outlives the caller's handlers, interrupts, damaged files and awkward sizes."""

import ctypes
import faulthandler
import os
import signal
import subprocess
import sys
import tracemalloc
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.infer import MCMC
from scipy import stats

import numpyro_crm as crm
from numpyro_crm._runtime.interrupts import interruptible
from numpyro_crm._runtime.staging import staged
from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.weights import bound_eppf
from numpyro_crm.numerics.scalars import draw_poisson
from tests.checks import assert_close, assert_mean, assert_uniform
from tests.mixture.families import EXAMPLES, X, prepared

KEY = jax.random.key(0)
SLOW = pytest.mark.slow
SHORT = {"num_warmup": 50, "num_samples": 50, "num_chains": 1, "progress_bar": False}
pytestmark = pytest.mark.filterwarnings("ignore:The chains", "ignore:n=. is too small")


@pytest.mark.parametrize(
    "handler",
    [handlers.scale(scale=0.01), handlers.mask(mask=False), handlers.condition(data={"x": 3.0})],
)
def test_no_handler_reaches_a_kept_program(handler):
    @staged
    def log_joint(x):
        model = handlers.substitute(lambda: numpyro.sample("x", dist.Normal()), {"x": x})
        return numpyro.infer.util.log_density(model, (), {}, {})[0]

    with handlers.trace() as trace, handler:
        inside = log_joint(0.5)
    assert_close([inside, log_joint(0.5)], stats.norm.logpdf(0.5), 1e-6)
    assert not trace


@pytest.mark.release
def test_a_fit_inside_a_handler_is_the_plain_one(quick_compile):
    def losses():
        model = crm.NGGPMixture(n=5, alpha=1, sigma=0.3)
        return model.fit(KEY, X, method="svi", progress_bar=False).losses

    with handlers.scale(scale=0.01):
        inside = losses()
    jax.clear_caches()
    np.testing.assert_array_equal(inside, losses())


@SLOW
@pytest.mark.parametrize("impl", ["threefry2x32", "philox2x32", "rbg"])
def test_the_kernel_takes_any_key_and_complete_traced_rows(impl, quick_compile):
    try:
        key = jax.random.key(0, impl=impl)
    except ValueError:
        pytest.skip("This JAX has no such keys.")
    kernel = crm.MixtureGibbs(crm.NGGPMixture(n=4, missing="marginalize"))
    mcmc = MCMC(kernel, num_warmup=5, num_samples=30, jit_model_args=True, progress_bar=False)
    mcmc.run(key, EXAMPLES["multivariate"].x)
    assert len(np.unique(mcmc.get_samples()["sigma"])) > 5


@pytest.mark.parametrize("rate", [0.3, 9.9, 10.0, 14.0, 2000.0, 1e14])
def test_native_counts_are_poisson(rate):
    rng = np.random.default_rng(0)
    x = np.array([draw_poisson(rng, rate) for _ in range(40_000)])
    assert_mean(np.column_stack([x - rate, (x - rate) ** 2]) / [rate**0.5, rate], [0, 1])
    if rate < 1e4:
        assert_uniform(stats.poisson.cdf(x, rate) - rng.random(len(x)) * stats.poisson.pmf(x, rate))


@SLOW
def test_simulated_counts_are_zero_as_often_as_they_should_be():
    model = crm.NGGPMixture(crm.PoissonComponents(1e7, 1e6), n=1)
    zeros = (model.fit(KEY, [10] * 1000, **SHORT | {"num_samples": 5000}).simulate() == 0).mean(1)
    assert_mean(zeros, np.exp(-10))


@pytest.fixture
def keyboard():
    """A job in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_an_interrupt_in_a_callback_is_not_lost(keyboard):
    before = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt), interruptible():
        ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGINT))()
    assert signal.getsignal(signal.SIGINT) is before


@pytest.mark.skipif(os.name != "posix", reason="It needs sigaction.")
def test_a_handler_that_was_set_in_c_outlives_a_fit(keyboard):
    def handler_and_flags():
        action = (ctypes.c_size_t * 64)()
        assert ctypes.CDLL(None).sigaction(signal.SIGINT, None, action) == 0
        # Linux has the flags after a mask, of which it fills only the start.
        return action[0], action[17]

    plain = handler_and_flags()
    # As polars does, this sets a handler in C that goes on to call Python's.
    faulthandler.register(signal.SIGINT, sys.__stderr__, chain=True)
    try:
        before = handler_and_flags()
        crm.NGGPMixture(n=None).fit(KEY, X, **SHORT)
        assert handler_and_flags() == before != plain
        with pytest.raises(KeyboardInterrupt), interruptible():
            signal.raise_signal(signal.SIGINT)
        assert handler_and_flags() == before
    finally:
        faulthandler.unregister(signal.SIGINT)


@SLOW
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_interrupted_importance_weights_are_not_kept(keyboard, monkeypatch, quick_compile):
    model = crm.NGGPMixture(n=20, alpha=1, sigma=0.4, arrival=crm.DeterministicArrival())
    first, second = (model.fit(KEY, X, **SHORT) for _ in range(2))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(bound_eppf.BoundEPPF, "_fill", lambda _: signal.raise_signal(signal.SIGINT))
        first.to_arviz()
    weights = (x.to_arviz()["sample_stats"]["truncation_log_weight"] for x in (first, second))
    np.testing.assert_array_equal(*weights)


@SLOW
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_cache_file_that_was_cut_short_is_replaced(suffix, tmp_path):
    code = (
        "import numpy as np; from numpyro_crm.mixture.results.partition import _shared_cost as f\n"
        "print(f(np.zeros((1, 2), int), np.zeros(2, int), np.arange(3.0), np.zeros((1, 1), int)))"
    )

    def run():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        root = Path(__file__).parents[2]
        return subprocess.check_output([sys.executable, "-c", code], env=environment, cwd=root)

    assert float(run()) == 2
    (file,) = tmp_path.rglob(f"*.{suffix}")
    size = file.stat().st_size
    os.truncate(file, size // 2)
    assert float(run()) == 2 and file.stat().st_size > 0.9 * size


def test_many_levels_take_memory_by_the_row_or_are_refused():
    codes = np.arange(20_000)
    with pytest.raises(ValueError, match="Column 'zip' of x has 10,000 levels"):
        prepared(crm.CategoricalComponents(), pd.Series(codes % 10_000, name="zip"))
    x = np.column_stack([codes % 2000, codes % 3]).astype(float)
    family = prepared(crm.CategoricalComponents(), x).problem.family
    assert family.positions(Rows(x)).shape == (20_000, 35)
    x[1, 0], rng = np.nan, np.random.default_rng(0)
    atoms = {f"probs_{j}": rng.dirichlet(np.ones(size), 2) for j, size in enumerate([2000, 3])}
    expected = np.log(atoms["probs_0"][:, :3] ** [1, 0, 1] * atoms["probs_1"])
    assert_close(jax.jit(family.log_likelihood)(atoms, Rows(x[:3])), expected, 1e-5)


def test_a_damaged_file_is_named(tmp_path):
    saved = Path(__file__).parents[1] / "reference/fit_format2_arviz1.nc"
    (tmp_path / "half.nc").write_bytes(saved.read_bytes()[:5000])
    with pytest.raises(OSError, match=r"half\.nc.* may be damaged"):
        crm.MixtureFit.from_arviz(crm.NGGPMixture(), tmp_path / "half.nc")


@SLOW
def test_an_export_is_small_and_takes_little_more_than_its_size(tmp_path):
    x = np.random.default_rng(0).normal(np.repeat([[0], [5]], [75, 70], 0), size=(145, 3))
    fit = crm.NGGPMixture().fit(KEY, x, progress_bar=False)
    fit.to_arviz().to_netcdf(tmp_path / "fit.nc")
    assert (tmp_path / "fit.nc").stat().st_size < 22e6
    fit = crm.NGGPMixture().fit(KEY, np.linspace(0, 1, 4000) ** 2, **SHORT | {"num_samples": 2000})
    tracemalloc.start()
    data = fit.to_arviz()
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert kept > 2 * data["log_likelihood"]["x"].nbytes and peak < 1.3 * kept


@SLOW
def test_the_prior_of_clusters_takes_any_number_of_atoms(quick_compile):
    process = crm.GeneralizedGammaProcess(1.0, 0.4)
    for n in (10**8, 10**12):
        assert_close(
            crm.num_clusters_prior(process, 30, n), crm.num_clusters_prior(process, 30), 1e-7
        )


def test_a_restored_array_of_levels_keeps_its_missing_values():
    model = crm.NGGPMixture(crm.CategoricalComponents(), missing="marginalize")
    x = np.array([[1, 5], [2, np.nan], [np.nan, 7], [1, 5]] * 3)
    filled = crm.MixtureFit.from_arviz(model, model.fit(KEY, x, **SHORT).to_arviz()).impute()
    assert np.isin(filled, [1, 2, 5, 7]).all() and (filled == x)[~np.isnan(x)].all()
