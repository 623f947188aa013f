"""What `import numpyro_crm` adds to `import numpyro`, each time in a new process."""

import one_core  # noqa: F401  isort: skip

import statistics
import subprocess
import sys

PROGRAM = """
from time import process_time
start = process_time()
import numpyro
middle = process_time()
import numpyro_crm
print(middle - start, process_time() - middle)
"""

runs = [subprocess.check_output([sys.executable, "-c", PROGRAM]).split() for _ in range(9)]
peer, ours = (statistics.median(map(float, times)) for times in zip(*runs, strict=True))
print(f"import numpyro: {peer:.2f} s; numpyro_crm adds {ours:.2f} s")
