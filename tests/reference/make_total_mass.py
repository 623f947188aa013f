"""Write total_mass.json: the log density of log T, with its gradient and Hessian, from mpmath.

Run it from the project's root with `python tests/reference/make_total_mass.py`. It uses Zolotarev's
integral for σ > 0 and the sum over the number of atoms for σ < 0. Derivatives are in log α, σ,
log τ and log t.
"""

import itertools
import json
from pathlib import Path

import mpmath as mp
import numpy as np

mp.mp.dps = 45
STEP = mp.mpf(10) ** -11
NODES = mp.calculus.quadrature.GaussLegendre(mp.mp).calc_nodes(4, mp.mp.prec)


def zolotarev(sigma, y):
    """log A(θ), at θ = π sigmoid(y), and the log of dθ/dy."""
    angle, supplement = mp.pi / (1 + mp.exp(-y)), mp.pi / (1 + mp.exp(y))
    sines = sigma * mp.log(mp.sin(sigma * angle)) - mp.log(mp.sin(min(angle, supplement)))
    log_a = sines / (1 - sigma) + mp.log(mp.sin((1 - sigma) * angle))
    return log_a, mp.log(angle * supplement / mp.pi)


def log_scale(log_alpha, sigma, log_t):
    return (log_alpha - mp.log(sigma) - sigma * log_t) / (1 - sigma)


def panels(log_alpha, sigma, log_t):
    """Cuts at which the exponent has risen by given amounts."""
    log_x, start = log_scale(log_alpha, sigma, log_t), zolotarev(sigma, mp.mpf(-60))[0]

    def cut(log_rise):
        target, low, high = mp.log(mp.exp(start) + mp.exp(log_rise - log_x)), -60, 3000
        for _ in range(40):
            middle = mp.mpf(low + high) / 2
            low, high = (middle, high) if zolotarev(sigma, middle)[0] < target else (low, middle)
        return low

    cuts = [cut(x) for x in (-60, -45, -30, -20, -12, -8, -4, -2, 0, 1, 2, 3, 4)]
    lead_in = [min(cuts[0], 0) - x for x in (40, 25, 15, 8, 4, 2)]
    return lead_in + cuts


def log_density(log_alpha, sigma, log_tau, log_t, cuts):
    m, tilt = mp.exp(log_alpha + sigma * log_tau), mp.exp(log_tau + log_t)
    if sigma < 0:
        log_z = log_alpha - mp.log(-sigma) - sigma * log_t
        peak = float(mp.exp((log_z + sigma * mp.log(-sigma)) / (1 - sigma)))
        step = max(1, int(peak**0.5 / (1 - float(sigma)) ** 0.5 / 4))
        first = max(1, int(peak) - 80 * step)
        terms = (
            mp.exp(k * log_z - mp.loggamma(k + 1) - mp.loggamma(-sigma * k))
            for k in range(first, first + 160 * step, step)
        )
        return mp.log(step * mp.fsum(terms)) + m / sigma - tilt
    log_x, total = log_scale(log_alpha, sigma, log_t), 0
    for low, high in itertools.pairwise(cuts):
        for node, weight in NODES:
            log_a, log_slope = zolotarev(sigma, low + (high - low) * (node + 1) / 2)
            term = mp.exp(log_a + log_x - mp.exp(log_a + log_x) + log_slope)
            total += term * weight * (high - low) / 2
    return mp.log(total * sigma / (1 - sigma) / mp.pi) + m / sigma - tilt


def row(point):
    x = np.array([mp.mpf(float(np.float32(each))) for each in point])
    cuts = panels(x[0], x[1], x[3]) if x[1] > 0 else None
    unit, value = np.eye(4, dtype=int) * STEP, log_density(*x, cuts)
    up, down = ([log_density(*(x + side * h), cuts) for h in unit] for side in (1, -1))
    hessian = np.zeros((4, 4))
    for i, j in itertools.combinations_with_replacement(range(4), 2):
        both = log_density(*(x + unit[i] + unit[j]), cuts) if i != j else None
        change = up[i] + down[i] - 2 * value if i == j else both - up[i] - up[j] + value
        hessian[i, j] = hessian[j, i] = change / STEP**2
    gradient = [float((a - b) / (2 * STEP)) for a, b in zip(up, down, strict=True)]
    return [list(map(float, x)), float(value), gradient, hessian.tolist()]


def points():
    rng = np.random.default_rng(0)
    for sigma in (-30, -3, -1, -0.3, -0.24, -0.01, -1e-6, 1e-6, 0.01, 0.3, 0.51, 0.9, 0.99):
        for log_m, distance in [(-9, 9), (-3, -1), (0, 2), (1.5, -1), (4, 0.5), (11, -1)]:
            log_tau = rng.normal()
            # In standard deviations of log T, or of the log of one weight.
            d = distance * min(np.sqrt((1 - sigma) / np.exp(log_m)), 1)
            yield log_m - sigma * log_tau, sigma, log_tau, log_m - log_tau + d


if __name__ == "__main__":
    rows = ",\n".join(json.dumps(row(point)) for point in points())
    Path(__file__).with_name("total_mass.json").write_text(f"[\n{rows}\n]\n")
