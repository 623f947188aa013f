"""`study_truncation`, on models whose posterior at each n is known."""

import arviz as az
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC
from tqdm import tqdm

from numpyro_crm.diagnostics import study_truncation
from numpyro_crm.diagnostics.resumable import Run
from tests.checks import assert_chain_mean

KEY = jax.random.key(0)
pytestmark = pytest.mark.usefixtures("quick_compile")


def drifting(error, n, centre=0.0):
    numpyro.sample("x", dist.Normal(centre + error(n)))
    numpyro.sample("still", dist.Normal())


@pytest.mark.slow
def test_it_grows_until_the_drift_has_ended_and_keeps_the_fits(capsys):
    study = study_truncation(KEY, drifting, lambda n: 2.0 * (n < 32), centre=5.0)
    assert study.settled and study.limit is None
    assert study.sizes == (8, 32, 128, 512) == tuple(study.fits)
    last = study.fits[512]
    assert isinstance(last, MCMC) and len(last.get_samples()["x"]) == 2 * last.num_samples
    assert_chain_mean(last.get_samples(group_by_chain=True)["x"], 5.0)
    last.print_summary()
    assert az.from_numpyro(last, log_likelihood=False).posterior["x"].shape == (2, last.num_samples)
    # The first size was of no more use once its drift was seen.
    assert study.fits[8].num_samples == 500
    assert "n=512: settled" in capsys.readouterr().err


@pytest.mark.slow
def test_it_stops_at_the_largest_n_and_says_what_decided():
    study = study_truncation(KEY, drifting, np.log, max_n=200, progress_bar=False)
    assert (study.verdict, study.sizes) == ("not settled", (8, 32, 128))
    assert study.remaining["decides"].to_dict() == {"still": False, "x": True}
    assert "limit, max_n=200." in " ".join(str(study).split()) and "still" not in str(study)


@pytest.mark.slow
def test_it_lengthens_only_the_run_that_needs_it():
    def model(n):
        # Short trajectories cross this ridge slowly, and only the last size has it.
        x = numpyro.sample("x", dist.Normal())
        numpyro.sample("y", dist.Normal(x * (n == 128), 0.02))

    def kernel(model):
        return numpyro.infer.NUTS(model, max_tree_depth=2)

    options = {"max_draws": 3000, "kernel": kernel, "progress_bar": False}
    study = study_truncation(KEY, model, var_names="x", **options)
    assert [fit.num_samples for fit in study.fits.values()] == [500, 500, 1500]
    assert (study.verdict, study.limit) == ("too few draws", "max_draws=3,000")
    x = study.fits[128].get_samples(group_by_chain=True)["x"]
    # Each part goes on from the last, and none repeats another's steps.
    assert np.abs(np.diff(x)).max() < 0.5 and not np.allclose(*np.diff(x[0].reshape(3, 500))[1:])


@pytest.mark.slow
@pytest.mark.parametrize("handicap, is_rescued", [(200.0, True), (0.0, False)])
def test_a_chain_is_restarted_only_if_it_is_far_behind(handicap, is_rescued):
    def model():
        x = numpyro.sample("x", dist.Normal(0.0, 100.0))
        numpyro.factor("modes", -((abs(x) - 50) ** 2) / 2 - handicap * (x < 0))

    class Apart(numpyro.infer.NUTS):
        starts = [-50.0, 50.0]

        def init(self, key, num_warmup, _, args, kwargs):
            return super().init(key, num_warmup, {"x": self.starts.pop()}, args, kwargs)

    run = Run(KEY, Apart(model, step_size=0.1, adapt_step_size=False), "", tqdm(disable=True))
    run.lengthen(200)
    x = run.as_mcmc().get_samples(group_by_chain=True)["x"]
    assert (x > 0).all() == is_rescued and not np.allclose(*x)


@pytest.mark.parametrize(
    "model, options, message",
    [
        (lambda: None, {}, "the keyword n"),
        ("model", {}, "model must be a function"),
        (lambda n: None, {"n": 5}, "chooses n itself"),
        (lambda n: None, {"max_n": 100}, "max_n must be an integer of at least 128"),
        (lambda n: None, {"max_draws": 10}, "max_draws must be"),
    ],
)
def test_mistakes_name_their_cause(model, options, message):
    with pytest.raises(ValueError, match=message):
        study_truncation(KEY, model, **options)
