import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import numpyro_crm as crm
from numpyro_crm.diagnostics.truncation_report import report_from_weights
from numpyro_crm.mixture.results.reweighting import _log_finite, log_weights_to_infinite
from numpyro_crm.mixture.weights.kinds import Infinite
from tests import exact
from tests.checks import Z, assert_close, assert_weights_sum_out_u
from tests.definitions import GGP


def test_log_weights_are_ratios_of_the_partition_laws():
    sizes, sigma = (
        np.array([[3, 0, 2, 2, 0], [7, 0, 0, 0, 0], [1, 1, 1, 2, 2]]),
        np.array([0.2, 0.4, 0.7]),
    )
    prior, count = crm.NGGPMixture(n=5, alpha=1).prior, len(exact.LOG_U)
    for row, index in zip(sizes, sigma, strict=True):
        found = log_weights_to_infinite(
            prior, {"sigma": np.full(count, index)}, exact.LOG_U, np.tile(row, (count, 1)), None
        )
        infinite, finite = (
            exact.log_joint_with_u(7, 1, index, n)(row[row > 0].tolist()) for n in (None, 5)
        )
        assert_weights_sum_out_u(found, infinite, finite)
        # At each u the ratio is that of the two integrands, whose integrals are the laws.
        points, rows = prior.points({"sigma": index}, exact.LOG_U), np.tile(row, (count, 1))
        terms = [
            _log_finite(each, points, rows, None) for each in (prior.with_kind(Infinite()), prior)
        ]
        near = finite > finite.max() - 20
        assert_close((terms[0] - terms[1])[near], (infinite - finite)[near], 1e-6)


def test_the_verdict_follows_the_weights():
    clusters = np.random.default_rng(0).poisson(10, (4, 1000))

    def report(target, n, draws=1000):
        log_weights = stats.poisson.logpmf(clusters, target) - stats.poisson.logpmf(clusters, 10)
        return report_from_weights(log_weights[:, :draws], clusters[:, :draws], n, exact=True)

    shifted = report(11, 50)
    assert shifted.reliable and shifted.suggested_n > 50
    assert abs(shifted.corrected_num_clusters - 11) < Z * shifted.corrected_error
    assert report(10, 50).suggested_n == 50 and "n is large enough" in str(report(10, 50))
    assert not report(10.1, 15).reliable and "67% of the atoms" in " ".join(
        str(report(10.1, 15)).split()
    )
    assert not report(25, 50).reliable
    assert not report(10.1, 50, draws=15).reliable
    verdicts = [report(target, 50).verdict for target in (10.05, 10.2, 11, 25)]
    assert verdicts == ["large enough", "undecided", "too small", "too small"]


def test_a_tail_of_k_that_nears_n_is_not_reliable():
    clusters = np.random.default_rng(0).negative_binomial(10, 0.4, (4, 1000))
    crowded, roomy = (
        report_from_weights(0.0 * clusters, clusters, n, exact=True) for n in (50, 80)
    )
    assert crowded.saturation < 0.5 < crowded.peak_saturation and not crowded.reliable
    assert crowded.verdict == "undecided" and "Fit again with n=" in str(crowded)
    assert roomy.verdict == "large enough"


def test_a_few_draws_repeated_are_not_reliable():
    few = np.random.default_rng(0).poisson(10, (1, 8))
    for clusters, known in [(np.repeat(few, 500, 1), {}), (np.tile(few, 500), {"distinct": 8})]:
        report = report_from_weights(1e-4 * clusters, clusters, 50, exact=True, **known)
        assert report.independent_draws < 30 and report.corrected_error > 0.4
        assert not report.reliable and report.verdict == "undecided"


@pytest.mark.release
def test_approximations_stand_beside_the_exact_values():
    process = GGP(2, 0.4)
    constructions = {
        kind.__name__: kind(process, 10) for kind in (crm.IID, crm.Exchangeable, crm.Sequential)
    }
    constructions["large"] = crm.IID(process, 1000)
    data, table = crm.diagnostics.compare_approximations(jax.random.key(0), constructions, m=30)
    assert data["prior"]["total_mass"].dims == ("chain", "draw", "approximation")
    large = table.xs("large", level="approximation")
    assert (abs(large["mean"] - large["exact"]) <= Z * large["mcse"] + 1e-3).all()
    left_out, total = table.loc["left_out_mass"], table.loc["total_mass"]
    assert (
        abs(left_out["mean"] + total["mean"] - 2) < Z * (left_out["mcse"] + total["mcse"])
    ).all()
    series = left_out.loc[["Exchangeable", "Sequential"]]
    assert (abs(series["mean"] - crm.truncation_error(process, 10).mean) < Z * series["mcse"]).all()


def test_error_plots_draw_the_analysis():
    ax, arrival = plt.subplots()[1], crm.ExponentialArrival()
    assert crm.diagnostics.plot_error(GGP(2, 0.4), arrival, n=[5, 100_000], ax=ax) is ax
    (small, large), (_, asymptote) = (line.get_ydata() for line in ax.lines)
    assert_close([small, large / asymptote], [0.770657, 1], 1e-3)
    (line,) = crm.diagnostics.plot_error_constant({"size-biased": arrival}, sigma=[0.5]).lines
    assert_close(line.get_ydata(), np.pi, 1e-5)
    plt.close("all")
