import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.mixture import sharded_worker

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:The chains disagree", "ignore:n=12 is too small"),
]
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
    assert max(json.loads(output.stdout)) < 200
