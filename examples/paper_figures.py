"""Redraw the five figures of Lee, Miscouridou and Caron, and check the claims made from them.

The settings are the paper's: α = 2, τ = 1, and for each curve 10 sequences of arrival times with
100 series of 10,000 weights each. Figure 5 has series of a million. The paper does not list its κ.
"""

import sys
from functools import cache
from itertools import pairwise, product
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from options import parse
from scipy import special

import numpyro_crm as crm

options = parse(__doc__)
KAPPAS = (1.0, 2.0, 5.0, 10.0)
TIME_SEQUENCES, SERIES = (10, 10) if options.quick else (10, 100)
LENGTH, LONG_LENGTH = (2000, 20_000) if options.quick else (10_000, 1_000_000)
KERNELS = {"gamma": crm.GammaArrival, "inverse gamma": crm.InverseGammaArrival}
INVERSE_LEVY = crm.DeterministicArrival()
N = np.unique(np.geomspace(1, LENGTH // 2, 80).astype(int))


@jax.jit(static_argnums=(2, 3))
def tail_sums(key: jax.Array, race: Any, length: int, series: int) -> jax.Array:
    """For each series and each n in N, the sum of its weights after the n-th."""
    time_key, size_key = jax.random.split(key)
    log_times = race.log_time(jnp.cumsum(jax.random.exponential(time_key, (length,)) + 1e-30))
    weights = race.size_at(log_times).sample(size_key, (series,))
    between = jnp.stack([part.sum(1) for part in jnp.split(weights, N, 1)[1:]], 1)
    return jax.lax.cumsum(between, 1, reverse=True)


def simulate(
    process: crm.Process, arrival: crm.Arrival, length: int = LENGTH, series: int = SERIES
) -> np.ndarray:
    """Axes: time sequence, series, n. All curves share their Poisson points."""
    keys = jax.random.split(jax.random.key(0), TIME_SEQUENCES)
    race = crm.race(process, arrival)
    return np.array([tail_sums(key, race, length, series) for key in keys], float)


def process_of(name: str, sigma: float) -> crm.Process:
    return (crm.StableProcess if name == "stable" else crm.GeneralizedGammaProcess)(2.0, sigma)


@cache
def errors(name: str, sigma: float, kernel: str, kappa: float) -> np.ndarray:
    # As an array κ is traced, so one compiled program serves all its values.
    arrival = INVERSE_LEVY if kappa == np.inf else KERNELS[kernel](jnp.asarray(kappa))
    return simulate(process_of(name, sigma), arrival)


def draw(ax: Any, draws: np.ndarray, label: str, shown: np.ndarray, **style: Any) -> None:
    """The mean, and a band of one standard deviation given the times."""
    mean, spread = draws.mean((0, 1))[shown], np.sqrt(draws.var(1).mean(0))[shown]
    (line,) = ax.plot(N[shown], mean, label=label, linewidth=1.2, **style)
    ax.fill_between(
        N[shown],
        np.maximum(mean - spread, mean / 10),
        mean + spread,
        color=line.get_color(),
        alpha=0.15,
        linewidth=0,
    )
    ax.set(xscale="log", yscale="log", xlabel="n", ylabel="$R_n$")
    ax.legend(frameon=False, fontsize="small")


def draw_kappas(ax: Any, name: str, kernel: str, shown: np.ndarray) -> None:
    for kappa in KAPPAS:
        draw(ax, errors(name, 0.4, kernel, kappa), f"κ = {kappa:g}", shown)
    if name == "stable":
        draw(
            ax, errors(name, 0.4, "gamma", np.inf), "inverse Lévy", shown, color="k", linestyle=":"
        )
    ax.set_title(f"{name}, {kernel} arrivals, σ = 0.4", fontsize="medium")


def draw_constants(ax: Any, kernel: str) -> None:
    arrivals = {f"κ = {kappa:g}": KERNELS[kernel](kappa) for kappa in KAPPAS}
    crm.diagnostics.plot_error_constant(arrivals | {"inverse Lévy": INVERSE_LEVY}, ax=ax)
    ax.set_title(f"{kernel} arrivals", fontsize="medium")


def figure(number: int, panels: int) -> Any:
    return plt.subplots(1, panels, num=number, figsize=(3.7 * panels, 3.3), layout="constrained")[1]


early, everything = (N >= 10) & (N <= 100), N >= 3
first, second, third = figure(1, 3)
draw_constants(first, "gamma")
draw_kappas(second, "stable", "gamma", early)
draw_kappas(third, "GGP", "gamma", early)

for ax, case in zip(
    figure(2, 3), [("stable", "gamma"), ("stable", "inverse gamma"), ("GGP", "gamma")], strict=True
):
    draw_kappas(ax, *case, everything)

first, second, third = figure(3, 3)
draw_constants(first, "gamma")
draw_constants(second, "inverse gamma")
sigmas = np.linspace(0.05, 0.95, 90)
ratios = [
    crm.error_constant(crm.GammaArrival(k), sigmas)
    / crm.error_constant(crm.InverseGammaArrival(k), sigmas)
    for k in KAPPAS
]
for kappa, ratio in zip(KAPPAS, ratios, strict=True):
    third.plot(sigmas, ratio, label=f"κ = {kappa:g}")
third.axhline(1, color="0.5", linewidth=0.8)
third.set(yscale="log", xlabel="σ", ylabel="$C_1$ of gamma / $C_1$ of inverse gamma")
third.legend(frameon=False)

for ax, sigma in zip(figure(4, 2), (0.4, 0.7), strict=True):
    for kernel, kappa in product(KERNELS, (1.0, 2.0)):
        draw(ax, errors("stable", sigma, kernel, kappa), f"{kernel}, κ = {kappa:g}", early)
    ax.set_title(f"stable, σ = {sigma}", fontsize="medium")

gaps = []
for ax, sigma in zip(figure(5, 2), (0.4, 0.7), strict=True):
    process, arrival = process_of("GGP", sigma), crm.ExponentialArrival()
    draws = simulate(process, arrival, LONG_LENGTH, SERIES // 10)
    asymptote, unsimulated = (
        crm.truncation_error(process, n, arrival).asymptotic for n in (N, LONG_LENGTH)
    )
    draw(ax, draws, f"simulated to {LONG_LENGTH:,}", everything)
    ax.plot(N[everything], asymptote[everything], "k--", linewidth=1, label="asymptote")
    ax.legend(frameon=False, fontsize="small")
    ax.set_title(f"GGP, κ = 1, σ = {sigma}", fontsize="medium")
    gaps.append(abs((draws[..., -1].mean() + unsimulated) / asymptote[-1] - 1))

for number in range(1, 6):
    plt.figure(number).savefig(options.output / f"paper_figure_{number}.png", dpi=90)


def late_error(*case: Any) -> float:
    return errors(*case)[..., N >= 200].mean()


process, n = process_of("GGP", 0.4), LENGTH // 10
size_biased = crm.Sequential(process, LENGTH, crm.ExponentialArrival()).sample(
    jax.random.key(1), (200,)
)
rosinski = crm.rosinski_series(jax.random.key(2), process, LENGTH, (200,))
factor, predicted = (
    size_biased[:, n:].mean() / rosinski[:, n:].mean(),
    special.gamma(0.6) ** 2.5 * 0.6,
)
factors = special.gamma(1 - sigmas) ** (1 / sigmas) * (1 - sigmas)
# Where n is small one atom matters, so this shows that the right ones are summed.
many = np.array(
    [
        tail_sums(key, crm.race(process, crm.ExponentialArrival()), LENGTH, 1)
        for key in jax.random.split(jax.random.key(3), 1000)
    ]
)
small, exact = (
    many[..., 2].mean(),
    crm.truncation_error(process, int(N[2]), crm.ExponentialArrival()).mean,
)
claims = {
    "The error falls as κ grows": all(
        late_error(name, 0.4, kernel, low) > late_error(name, 0.4, kernel, high)
        for name, kernel in [("stable", "gamma"), ("stable", "inverse gamma"), ("GGP", "gamma")]
        for low, high in pairwise(KAPPAS)
    ),
    "Gamma arrivals have the lower C₁ below σ = 0.5, and inverse gamma above": all(
        ((ratio < 1) == (sigmas < 0.5)).all() for ratio in ratios
    ),
    "So do their simulated errors, at σ = 0.4 and 0.7": all(
        (
            late_error("stable", sigma, "gamma", 2.0)
            < late_error("stable", sigma, "inverse gamma", 2.0)
        )
        == (sigma < 0.5)
        for sigma in (0.4, 0.7)
    ),
    f"The simulated error has its exact mean at n = {N[2]} ({small:.2f} for {exact:.2f})": abs(
        small - exact
    )
    < 4 * many[..., 2].std() / len(many) ** 0.5,
    f"The asymptote is reached (within {max(gaps):.1%} at n = {N[-1]:,})": max(gaps) < 0.06,
    f"Rosinski's error is lower by the stated factor ({factor:.2f} for {predicted:.2f})": abs(
        factor / predicted - 1
    )
    < 0.05,
    f"That factor lies between 1 and 2 (from {factors.min():.2f} to {factors.max():.2f})": 1
    < factors.min()
    < factors.max()
    < 2,
}
for claim, holds in claims.items():
    print("holds:" if holds else "FAILS:", claim)
sys.exit(not all(claims.values()))
