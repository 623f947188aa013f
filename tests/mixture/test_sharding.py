import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.mixture import sharded_worker

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The chains disagree")]
ROOT = Path(__file__).parents[2]


def test_two_processes_reach_the_answer_of_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    # A proxy would carry the coordinator's traffic off this machine.
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    command = [sys.executable, "-m", "tests.mixture.sharded_worker", address]
    workers = [
        subprocess.Popen(
            [*command, index], stdout=subprocess.PIPE, text=True, cwd=ROOT, env=environment
        )
        for index in "01"
    ]
    try:
        first, second = (
            json.loads(worker.communicate(timeout=900)[0].splitlines()[-1]) for worker in workers
        )
    finally:
        for worker in workers:
            worker.kill()
    assert first == second
    for method, found in first.items():
        alone = sharded_worker.summarise(sharded_worker.data(), method)
        assert found["rows"] == 4000
        assert (np.abs(np.subtract(found["mean"], alone["mean"])) < alone["std"]).all()


COLLECTIVES = """
import json, re, jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
from jax.sharding import NamedSharding, PartitionSpec
import numpyro_crm as crm
from numpyro_crm.mixture.methods import gibbs, svi
from numpyro_crm.mixture.problem import prepare
from numpyro_crm.mixture.start import find_start

rows = NamedSharding(jax.make_mesh((2,), ("rows",)), PartitionSpec("rows"))
x = jax.device_put(np.random.default_rng(0).normal(size=(40_000, 2)).astype(np.float32), rows)
problem, key = prepare(crm.NGGPMixture(n=6, alpha=1, sigma=0.3).prior, None, x, None).problem, jax.random.key(0)

def sweeps(problem):
    return gibbs._advance(problem, 6, gibbs._start(key, problem, np.array([3]), np.array(0)))[1]

def steps(problem):
    return svi._advance(key, problem, 1024, np.array(0.1), svi._first_state(find_start(key, problem, 6)))

largest = []
for program in (sweeps, steps):
    text = jax.jit(program).lower(problem).compile().as_text()
    sent = re.findall(r"= (.*?) (?:all-reduce|all-gather|all-to-all|collective-permute)(?:-start)?\\(", text)
    shapes = re.findall(r"\\[([\\d,]*)\\]", " ".join(sent))
    largest.append(max(int(np.prod([int(k) for k in shape.split(",") if k])) for shape in shapes))
print(json.dumps(largest))
"""


def test_devices_exchange_nothing_as_large_as_a_batch_of_rows():
    output = subprocess.run(
        [sys.executable, "-c", COLLECTIVES], stdout=subprocess.PIPE, text=True, check=True, cwd=ROOT
    )
    assert max(json.loads(output.stdout)) < 200
