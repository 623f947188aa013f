"""The verdict on n, for draws whose true errors are known."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import signal

import numpyro_crm as crm
from numpyro_crm.diagnostics import compare_truncations
from numpyro_crm.diagnostics.arviz_data import Group, build_tree, for_arviz
from tests.checks import Z, assert_close, assert_no_nan


def fits(means, draws=20_000, sizes=(50, 200, 800), seed=0, sds=(1, 1, 1)):
    rng = np.random.default_rng(seed)
    return {
        n: {"x": 7 + 3 * rng.normal(mean, sd, (2, draws // 2))}
        for n, mean, sd in zip(sizes, means, sds, strict=False)
    }


VERDICTS = {
    "falls as 1/n": (fits([1.6, 0.4, 0.1], 100_000), "settled", "No posterior mean is off"),
    "no drift": (fits([0, 0, 0]), "settled", "No posterior mean is off"),
    "falls slowly": (fits([1.2, 0.85, 0.6]), "not settled", "fit n=3200"),
    "small equal steps": (fits([0.0, 0.05, 0.1], 40_000), "too few draws", "at least"),
    "equal steps": (fits([0.0, 0.1, 0.2], 200_000), "not settled", "do not shrink"),
    "growing steps": (fits([0.0, 0.02, 0.2]), "not settled", "do not shrink"),
    "turns back": (fits([1.75, 2.05, 1.8]), "not settled", "fit n=3200"),
    "two sizes": (fits([0, 0], sizes=(50, 200)), "not settled", "Two sizes cannot"),
    "close sizes": (fits([0, 0, 0], sizes=(100, 110, 120)), "too few draws", "Next"),
    "noisy": (fits([0, 0, 0], 300), "too few draws", "Next"),
    "short": (fits([0, 0, 0], 20), "too few draws", "for longer"),
    "near the infinite": (fits([0.1, 0], sizes=(50, None)), "settled", "n=50"),
    "far from it": (fits([0.4, 0], sizes=(50, None)), "not settled", "use the infinite"),
    "too wide": (fits([0, 0], sizes=(50, None), sds=(1.3, 1)), "not settled", "90% interval of x"),
    "too narrow": (fits([0, 0], sizes=(50, None), sds=(0.7, 1)), "not settled", "off by about 0.5"),
    "narrowing": (fits([0, 0, 0], sds=(1.6, 1.3, 1)), "not settled", "half-width"),
    "on the edge": (fits([0.25, 0], 2000, sizes=(50, None)), "too few draws", "Next"),
}


@pytest.mark.parametrize("name", VERDICTS)
def test_verdicts_and_advice(name):
    given, verdict, advice = VERDICTS[name]
    study = compare_truncations(given)
    assert (study.verdict, study.settled) == (verdict, verdict == "settled")
    assert advice in " ".join(str(study).split())
    assert_no_nan(str(study))
    assert "off by 0.00" not in " ".join(str(study).split())


def variational_runs(means, seed):
    rng = np.random.default_rng(seed)
    return [{"x": rng.normal(mean, 0.01, (1, 4000))} for mean in means]


@pytest.mark.parametrize(
    ("first", "second", "verdict", "advice"),
    [
        ([3.2], [3.63], "too few runs", "several runs"),
        ([3.2], [3.2], "settled", "No posterior mean"),
        ([3.2, 3.6, 3.4], [3.5, 3.9, 3.1], "too few draws", "until the runs agree"),
        ([3.2, 3.2, 3.2], [3.6, 3.6, 3.6], "not settled", "off by about"),
        ([3.2, 3.204], [3.203, 3.207], "too few draws", "Next"),
    ],
)
def test_the_noise_of_optimisation_is_not_blamed_on_n(first, second, verdict, advice):
    study = compare_truncations({50: variational_runs(first, 0), None: variational_runs(second, 1)})
    text = " ".join(str(study).split())
    assert study.verdict == verdict and advice in text
    assert ("off by about" in text) == (verdict == "not settled")


def test_one_markov_chain_is_enough_for_a_verdict():
    noise = signal.lfilter([1], [1, -0.3], np.random.default_rng(0).normal(size=(2, 1, 4000)))
    assert (
        compare_truncations({9: {"x": noise[0] + 1}, None: {"x": noise[1]}}).verdict
        == "not settled"
    )


def test_shifts_have_the_error_of_correlated_draws():
    rng, phi, draws = np.random.default_rng(0), 0.8, 20_000
    noise = signal.lfilter([np.sqrt(1 - phi**2)], [1, -phi], rng.normal(size=(2, 4, draws // 4)))
    row = compare_truncations({10: {"x": 5 * noise[0] + 2}, None: {"x": 5 * noise[1]}}).table.iloc[
        0
    ]
    error = np.sqrt(2 * (1 + phi) / (1 - phi) / draws)
    assert abs(row["shift"] - 0.4) < Z * error
    assert_close(row["shift_error"] / error, 1, 0.2)
    of_width = 1.645 * np.sqrt((1 + phi**2) / (1 - phi**2) / draws)
    assert_close(row["width_shift_error"] / of_width, 1, 0.2)


def test_chains_that_disagree_or_stick_settle_nothing():
    apart, stuck = fits([0, 0, 0]), fits([0, 0, 0])
    apart[800]["x"] += np.array([[3.0], [-3.0]])
    stuck[800]["x"][:] = 7
    assert {compare_truncations(each).verdict for each in (apart, stuck)} == {"too few draws"}


def test_it_reads_arviz_data_and_compares_only_what_is_shared():
    rng = np.random.default_rng(0)

    def draws(n):
        shapes = {"pair": (2,), "weights": (n,), f"only_{n}": ()}
        random = {name: rng.normal(size=(2, 500, *shape)) for name, shape in shapes.items()}
        return random | {"fixed": np.ones((2, 500))}

    dims = {"pair": ["side"], "weights": ["atom"]}
    given = {4: for_arviz(build_tree({"posterior": Group(draws(4), dims)}, {}, {})), None: draws(3)}
    study = compare_truncations(given)
    assert list(study.remaining.index) == ["pair[0]", "pair[1]"]
    ax = study.plot()
    assert_close(
        ax.containers[0][0].get_ydata(),
        study.table.loc[ax.containers[0].get_label(), "shift"].iloc[0],
        0,
    )
    plt.close(ax.figure)
    with pytest.raises(ValueError, match=r"one shape in every fit.*\(4,\) at n=4"):
        compare_truncations(given, "weights")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([1, 2], "a dict from n"),
        ({5: {}}, "at least two"),
        ({5: {}, 2.5: {}}, "integer"),
        ({5: [], 9: {}}, "empty list"),
        ({5: [{"a": np.eye(5)}, {"a": np.eye(6)}], 9: {}}, "equally many draws"),
        ({5: {}, 9: 1.0}, "fit at n=9"),
        ({5: {"a": np.eye(5)}, 9: {"b": np.eye(5)}}, "share no quantity"),
        ({5: {"a": np.arange(9)}, 9: {"a": np.arange(9)}}, "group_by_chain"),
        ({5: {"a": np.eye(5)}, 9: {"a": np.full((5, 5), np.nan)}}, "not finite"),
    ],
)
def test_mistakes_name_their_cause(given, message):
    with pytest.raises(ValueError, match=message):
        compare_truncations(given)


@pytest.mark.filterwarnings("ignore:n=5 is too small", "ignore:The chains disagree")
def test_it_reads_the_fits_of_a_mixture():
    x, key = crm.datasets.galaxies(), jax.random.key(0)
    models = {
        n: crm.NGGPMixture(crm.NormalComponents(20, 0.05, 2, 1), n=n, sigma=0.4) for n in (5, None)
    }
    study = compare_truncations(
        {n: model.fit(key, x, progress_bar=False) for n, model in models.items()}
    )
    assert set(study.remaining.index) == {"alpha", "num_clusters"}
    assert study.verdict == "not settled"
