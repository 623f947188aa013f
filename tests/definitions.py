"""The paper's processes and kernels, written again with mpmath and SciPy for comparison."""

import jax.numpy as jnp
import mpmath as mp
import numpy as np
from scipy import special

import numpyro_crm as crm

GGP, SBP = crm.GeneralizedGammaProcess, crm.StableBetaProcess


class LogLogisticArrival(crm.Arrival):
    """A user's own kernel: Λ = x^k / (1 + x^k), at x = wt."""

    def __init__(self, k):
        self.k = k

    def log_cdf(self, log_t, log_w):
        return -jnp.logaddexp(0, -self.k * (log_t + log_w))


class GaussianTemperedProcess(crm.Process):
    """A user's own process: ρ(w) = α w^(−1−σ) exp(−w²)."""

    def __init__(self, alpha, sigma):
        self.alpha, self.sigma = alpha, sigma

    def log_density(self, log_w):
        return jnp.log(self.alpha) - (1 + self.sigma) * log_w - jnp.exp(2 * log_w)


def levy_density(p, w):
    if isinstance(p, GGP):
        return p.alpha / mp.gamma(1 - p.sigma) * w ** (-1 - p.sigma) * mp.exp(-p.tau * w)
    if isinstance(p, SBP):
        shape = w ** (-1 - p.sigma) * (1 - w) ** (p.c + p.sigma - 1)
        return p.alpha / mp.beta(1 - p.sigma, p.c + p.sigma) * shape
    return p.alpha * w ** (-1 - p.sigma) * mp.exp(-(w**2))


def arrival_cdf(a, t, w):
    if isinstance(a, crm.GammaArrival):
        return special.gammainc(a.kappa, float(a.kappa * w * t))
    if isinstance(a, crm.InverseGammaArrival):
        return special.gammaincc(a.kappa, float(a.kappa / (w * t)))
    if isinstance(a, crm.ParetoArrival):
        return -mp.expm1(-float(a.c) * mp.log1p(w * t))
    if isinstance(a, crm.PowerArrival):
        return w ** (a.alpha / t)
    if isinstance(a, crm.DeterministicArrival):
        return float(w * t >= 1)
    return 1 / (1 + (w * t) ** -a.k)


def levy_integral(process, function, t=1.0):
    """∫ function(w) ρ(dw), where the function bends at 1/t."""
    top = 0 if isinstance(process, SBP) else 200 if getattr(process, "tau", 1) == 0 else 6
    knee = -np.log(t)
    cuts = {-1e5, -1e4, -3000, -300, knee - 30, knee - 5, knee, knee + 3, 0, 20, top}

    def integrand(y):
        w = mp.exp(y)
        return function(w) * levy_density(process, w) * w if w != 1 else 0

    with mp.workdps(25):
        return float(mp.quad(integrand, sorted(cut for cut in cuts if cut <= top)))


def arrival_times(a, w, rng):
    if isinstance(a, crm.GammaArrival):
        return rng.gamma(a.kappa, size=w.shape) / (a.kappa * w)
    if isinstance(a, crm.InverseGammaArrival):
        return a.kappa / (rng.gamma(a.kappa, size=w.shape) * w)
    if isinstance(a, crm.ParetoArrival):
        return rng.pareto(a.c, w.shape) / w
    if isinstance(a, crm.PowerArrival):
        return -a.alpha * np.log(w) / rng.exponential(size=w.shape)
    if isinstance(a, crm.DeterministicArrival):
        return 1 / w
    return np.exp(rng.logistic(size=w.shape) / a.k) / w


def simulate_race(race, draws, atoms=1500):
    """Weights and times in order of arrival, and the mean mass too small to have been drawn.

    Atoms of a power law, largest first, are thinned to the process. Rejected ones weigh 0.
    """
    rng, p = np.random.default_rng(0), race.process
    zeta = float(levy_density(p, mp.mpf(1e-30)) * 1e-30 ** (1 + p.sigma))
    counts = rng.exponential(size=(draws, atoms)).cumsum(1)
    if p.sigma == 0:
        w = np.exp(-counts[:, :200] / zeta)
    else:
        w = (p.sigma * counts / zeta + isinstance(p, SBP)) ** (-1 / p.sigma)
    if isinstance(p, SBP):
        chance = (1 - w) ** (p.c + p.sigma - 1)
    else:
        chance = np.exp(-p.tau * w if isinstance(p, GGP) else -(w**2))
    kept = rng.random(w.shape) < chance
    times = np.where(kept, arrival_times(race.arrival, w, rng), np.inf)
    order = times.argsort(1)
    dust = zeta * w[:, -1] ** (1 - p.sigma) / (1 - p.sigma)
    return np.take_along_axis(w * kept, order, 1), np.take_along_axis(times, order, 1), dust
