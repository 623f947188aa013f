import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests import exact
from tests.checks import assert_chain_mean
from tests.mixture import sharded_worker

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:The chains disagree", "ignore:n=12 is too small"),
]
ROOT = Path(__file__).parents[2]


@pytest.mark.release
def test_two_processes_reach_the_answer_of_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    # A proxy would carry the coordinator's traffic off this machine.
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    # Only the first process fills JAX's cache, and the two hang when it alone reads from it.
    environment["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    command = [sys.executable, "-m", "tests.mixture.sharded_worker", address]
    # On a cluster, each orders its sets in its own way.
    environments = [environment | {"PYTHONHASHSEED": seed} for seed in "12"]
    workers = [
        subprocess.Popen(
            [*command, str(index)], stdout=subprocess.PIPE, text=True, cwd=ROOT, env=own
        )
        for index, own in enumerate(environments)
    ]
    try:
        first, second = (
            json.loads(worker.communicate(timeout=900)[0].splitlines()[-1]) for worker in workers
        )
    finally:
        for worker in workers:
            worker.kill()
            worker.communicate()
    assert first == second
    for method, found in first.items():
        alone = sharded_worker.summarise(sharded_worker.data(), method)
        assert found["rows"] == 4000
        assert (np.abs(np.subtract(found["mean"], alone["mean"])) < alone["std"]).all()


def test_devices_exchange_nothing_as_large_as_a_batch_of_rows():
    output = subprocess.run(
        [sys.executable, "-m", "tests.mixture.collectives_worker"],
        stdout=subprocess.PIPE,
        text=True,
        check=True,
        cwd=ROOT,
    )
    gibbs, svi = json.loads(output.stdout)
    assert gibbs == 0 < svi < 200


SIX_ROWS = """
import json, warnings, jax, numpy as np, numpyro_crm as crm
from jax.sharding import NamedSharding, PartitionSpec
from tests.exact import SEVEN

jax.config.update("jax_num_cpu_devices", 2)
warnings.simplefilter("ignore")
x = jax.device_put(SEVEN[:6], NamedSharding(jax.make_mesh((2,), ("rows",)), PartitionSpec("rows")))
model = crm.NGGPMixture(crm.NormalComponents(0, 0.1, 2, 0.5), n=4, alpha=1, sigma=0.4)
fit = model.fit(jax.random.key(0), x, num_warmup=100, num_samples=2000, num_chains=2)
print(json.dumps(fit.num_clusters.tolist()))
"""


def test_sharded_gibbs_reaches_the_sum_over_partitions():
    output = subprocess.run(
        [sys.executable, "-c", SIX_ROWS], capture_output=True, text=True, check=True, cwd=ROOT
    )
    marginal = exact.normal_marginal(exact.SEVEN, 0, 0.1, 2, 0.5)
    pmf = exact.clusters_pmf(*exact.exact_posterior(marginal, 6, 4)[:2])
    assert_chain_mean(np.array(json.loads(output.stdout))[..., None] == np.arange(2, 5), pmf[2:5])


CHOICES = """
import json, jax, numpy as np, numpyro_crm as crm
from jax.sharding import NamedSharding, PartitionSpec
from numpyro_crm.mixture.methods.strategy import choose_strategy
from numpyro_crm.mixture.preparation import prepare

jax.config.update("jax_num_cpu_devices", 2)
rows = NamedSharding(jax.make_mesh((2,), ("rows",)), PartitionSpec("rows"))
counts = 1.0 + np.random.default_rng(0).poisson(3, (40, 2))
table = prepare(crm.NGGPMixture(crm.TableComponents(counts=1), n=4), jax.device_put(counts, rows))
logged = prepare(crm.NGGPMixture(n=4, transform="log"), jax.device_put(counts[:, 0], rows))
widths = np.diff(logged.data.schema.units.from_standard(np.array(logged.problem.data.bounds)), 1, 0)
print(json.dumps([choose_strategy(table.problem, "auto", None).method, widths.tolist()]))
"""


def test_sharded_rows_get_a_method_that_can_fit_them_and_the_usual_likelihood():
    output = subprocess.run(
        [sys.executable, "-c", CHOICES], capture_output=True, text=True, check=True, cwd=ROOT
    )
    method, widths = json.loads(output.stdout)
    assert method == "svi" and np.allclose(widths, 1, atol=1e-4)


OVERLAP = """
import jax, numpy as np, numpyro_crm as crm
from jax.sharding import NamedSharding, PartitionSpec

jax.config.update("jax_num_cpu_devices", 2)
x = np.random.default_rng(0).normal(3.0 * (np.arange(4000) % 2)).astype(np.float32)
x = jax.device_put(x, NamedSharding(jax.make_mesh((2,), ("rows",)), PartitionSpec("rows")))
crm.NGGPMixture().fit(jax.random.key(0), x, progress_bar=False)
"""


@pytest.mark.release
def test_auto_refuses_sharded_rows_whose_variational_intervals_would_be_too_narrow():
    output = subprocess.run([sys.executable, "-c", OVERLAP], capture_output=True, text=True)
    assert "ValueError: Only SVI can fit" in output.stderr and "finite n" in output.stderr
