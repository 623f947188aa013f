"""Runs `densityMclust` with its defaults. It needs R with mclust (Debian's r-cran-mclust)."""

import subprocess
from typing import NamedTuple

import numpy as np

PROGRAM = """
suppressMessages(library(mclust))
x <- matrix(scan(input <- file("stdin"), quiet = TRUE), ncol = %d, byrow = TRUE)
rows <- seq_len(%d)
time <- system.time(fit <- densityMclust(x[rows, ], plot = FALSE, verbose = FALSE))
cat(time[[1]] + time[[2]], mean(predict(fit, x[-rows, ], logarithm = TRUE)), fit$classification)
"""


class Found(NamedTuple):
    seconds: float
    log_density: float
    """The mean over the held-out rows."""
    labels: np.ndarray


def run_mclust(x: np.ndarray, held_out: np.ndarray, timeout: float | None = None) -> Found:
    command = ["Rscript", "-e", PROGRAM % (x.size // len(x), len(x))]
    data = " ".join(map(str, np.concatenate([x, held_out]).ravel()))
    output = subprocess.check_output(command, input=data, text=True, timeout=timeout)
    seconds, log_density, *labels = map(float, output.split())
    return Found(seconds, log_density, np.array(labels, int))
