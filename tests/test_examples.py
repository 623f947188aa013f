"""The models and readers that the examples share, against published and exact posteriors."""

import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import integrate, stats

import numpyro_crm as crm
from tests.checks import assert_chain_mean, assert_close

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import caron_fox
from edge_list import read_edges


@pytest.mark.parametrize(
    "text",
    [
        "source,target\n1,2\n2,30\n",
        "\ufeffweight,target,source\r\n5,2,1\r\n\r\n7,1,2 \r\n1,2,30\r\n1,30,30\r\n,,\r\n",
        'source,target\n"Albany, NY",NA\nNA,Tulsa',
    ],
)
def test_edge_lists_are_read_however_they_are_typed(text, tmp_path):
    (tmp_path / "edges").write_bytes(text.encode())
    assert read_edges(tmp_path / "edges").tolist() == [[0, 1], [1, 2]]


@pytest.mark.parametrize(
    "text, cause",
    [
        ("source,target\n1,2\n7\n", "lacks one.*'7'"),
        ("1 2\n2 3\n", "source"),
        ("source,target\nann,bo\nAnn,cy\n", "both"),
    ],
)
def test_a_bad_edge_list_is_refused(text, cause, tmp_path):
    (tmp_path / "edges").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_edges(tmp_path / "edges")


@pytest.mark.slow
@pytest.mark.usefixtures("float64", "quick_compile")
def test_the_graph_model_sums_over_the_unseen_nodes_even_if_there_are_none():
    edges, w = np.array([[0, 1], [1, 2]]), np.array([0.3, 0.8, 0.5])
    values = {"log_count": -1.0, "log_size": -0.5, "log_shape": np.log(3), "log_w": np.log(w)}
    log_u = np.linspace(-25, 3, 400)
    log_joint = jax.jit(
        jax.vmap(
            lambda x: log_density(caron_fox.model, (edges,), {}, values | {"log_unseen_mass": x})[0]
        )
    )(log_u)
    sites = handlers.trace(
        handlers.substitute(handlers.seed(caron_fox.model, 0), values | {"log_unseen_mass": 0.0})
    ).get_trace(edges)
    alpha, tau = (float(sites[name]["value"]) for name in ("alpha", "tau"))
    count, k = stats.poisson(alpha / tau**2 / 2), np.arange(1, 60)

    def density(u):
        return (
            count.pmf(k) @ stats.gamma.pdf(u, 2 * k, scale=1 / tau) * np.exp(-((w.sum() + u) ** 2))
        )

    rest = count.pmf(0) * np.exp(-(w.sum() ** 2)) + integrate.quad(density, 0, 10)[0]
    seen = np.prod(alpha / 2 * w**2 * np.exp(-tau * w)) * np.expm1(2 * w[:2] * w[1:]).prod()
    expected = np.log(rest * seen / np.log(3100)) + w @ w
    assert_close(np.log(np.trapezoid(np.exp(log_joint), log_u)), expected, 1e-8)


@pytest.mark.release
@pytest.mark.usefixtures("float64")
def test_the_airline_routes_have_their_known_posterior():
    draws = caron_fox.fit(jax.random.key(0), crm.datasets.airports()).get_samples(True)
    for name, mean, rounding in [("sigma", 0.068, 5e-4), ("alpha", 44, 0.5), ("tau", 0.47, 5e-3)]:
        assert_chain_mean(draws[name], mean, slack=rounding)
