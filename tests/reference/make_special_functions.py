"""Write special_functions.json: values, gradients and Hessians from mpmath at 80 digits.

Run it from the project's root with `python tests/reference/make_special_functions.py`.
"""

import itertools
import json
import random
from pathlib import Path

import mpmath as mp
import numpy as np

mp.mp.dps = 80


def log_betainc(a, b, logit_x):
    def from_zero(a, b, x):
        return x**a * (1 - x) ** b / a * mp.hyp2f1(a + b, 1, a + 1, x, maxterms=10**6)

    # Reflection cancels near whole b ≤ 0, by no more than the extra digits.
    with mp.extradps(150):
        x, rest = 1 / (1 + mp.exp(-logit_x)), 1 / (1 + mp.exp(logit_x))
        if x < (a + 1) / (a + max(b, 0) + 2):
            return mp.log(from_zero(a, b, x))
        b += mp.mpf(10) ** -100
        return mp.log(mp.beta(a, b) - from_zero(b, a, rest))


def log_gamma_tails(a, log_x):
    x = mp.exp(log_x)
    if x < a:
        lower = mp.gammainc(a, 0, x, regularized=True)
        return mp.log(lower), mp.log1p(-lower)
    upper = mp.gammainc(a, x, regularized=True)
    return mp.log1p(-upper), mp.log(upper)


FUNCTIONS = {
    "log_betainc": (
        log_betainc,
        [
            [0.05, 0.5, 1, 2, 7.5, 50, 200],
            [-30.5, -0.999, -0.4, -0.01, -1e-9, 0, 1e-3, 0.05, 1, 30.6, 10_000],
            [-50, -9, -4, -1, 0, 1.1, 5, 14, 40, 230, 1000],
        ],
    ),
    "log_gammainc": (
        lambda a, log_x: log_gamma_tails(a, log_x)[0],
        [
            [0.05, 0.5, 1, 2, 7.5, 50, 200],
            [-1000, -50, -5, -3, -1, 0, 0.7, 2, 3.9, 5.2, 5.3, 7, 30],
        ],
    ),
    "log_gammaincc": (
        lambda a, log_x: log_gamma_tails(a, log_x)[1],
        [
            [0.05, 0.5, 1, 2, 7.5, 50, 200],
            [-1000, -50, -5, -3, -1, 0, 0.7, 2, 3.9, 5.2, 5.3, 7, 30],
        ],
    ),
    "log_upper_gamma": (
        lambda a, log_x: mp.log(mp.gammainc(a + mp.mpf(10) ** -50, mp.exp(log_x))),
        [[-0.999, -0.4, -0.01, 0, 0.6], [-1000, -50, -20, -5, -1, 0, 1, 4, 20]],
    ),
    "log_bessel_k": (
        lambda order, log_z: mp.log(mp.besselk(order + mp.mpf(10) ** -50, mp.exp(log_z))),
        [[-7.5, -1.4, -0.01, 0, 0.3, 1, 30, 200], [-500, -40, -18, -7, -1, 0.7, 3, 5, 9.2, 18]],
    ),
}


def with_derivatives(function, point):
    """Central differences, whose step of 1e-20 is harmless at this precision."""
    step, axes = mp.mpf(10) ** -20, np.eye(len(point), dtype=int)

    def at(offset):
        return function(*(mp.mpf(x) + int(k) * step for x, k in zip(point, offset, strict=True)))

    gradient = [(at(i) - at(-i)) / (2 * step) for i in axes]
    hessian = [
        (at(i + j) - at(i - j) - at(j - i) + at(-i - j)) / (4 * step**2) for i in axes for j in axes
    ]
    return [float(x) for x in (*point, at(0 * axes[0]), *gradient, *hessian)]


if __name__ == "__main__":
    blocks = []
    for name, (function, axes) in FUNCTIONS.items():
        points = list(itertools.product(*axes))
        points = random.Random(0).sample(points, min(len(points), 450))
        # Points that float32 holds exactly, so that one table serves both precisions.
        rows = [with_derivatives(function, np.float32(point).tolist()) for point in sorted(points)]
        blocks.append(f'"{name}": [\n' + ",\n".join(map(json.dumps, rows)) + "\n]")
    Path(__file__).with_name("special_functions.json").write_text("{" + ",\n".join(blocks) + "}\n")
