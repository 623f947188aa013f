"""Import this first: it confines the process to one core, and has the timers."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[variable] = "1"
# Without cached bytecode an import takes three times as long, and would flatter every ratio to it.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
subprocess.run([sys.executable, "-c", "import numpyro, numpyro_crm"], check=True)


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    """The result of one call, and its CPU seconds."""
    import jax

    start = time.process_time()
    result = jax.block_until_ready(function())
    return result, time.process_time() - start


def best_times(*functions: Callable[[], Any], repeats: int = 5) -> list[float]:
    """The least CPU seconds of each warm function. They take turns, so drift hits all alike."""
    rounds = [[timed(function)[1] for function in functions] for _ in range(repeats + 1)]
    return [min(times) for times in zip(*rounds[1:], strict=True)]


def import_seconds() -> float:
    """The CPU seconds of a process that imports NumPyro."""
    before = os.times()
    subprocess.run([sys.executable, "-c", "import numpyro"], check=True)
    return sum(os.times()[2:4]) - sum(before[2:4])


def peak_gigabytes() -> float:
    """On Linux. Unlike `getrusage`, this leaves out the process that started this one."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e6
