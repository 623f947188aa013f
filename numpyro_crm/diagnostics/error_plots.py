"""Plots of the truncation error, for choosing a kernel and an n."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from numpyro_crm.analysis.bounds import error_constant
from numpyro_crm.analysis.remainder import truncation_error
from numpyro_crm.arrivals.arrival import Arrival, ScaleArrival
from numpyro_crm.diagnostics.drawing import new_axes
from numpyro_crm.processes.process import Process
from numpyro_crm.races.choice import race

Arrivals = Mapping[str, Arrival] | Sequence[Arrival] | Arrival


def _named(arrivals: Arrivals) -> Mapping[str, Arrival]:
    if isinstance(arrivals, Mapping):
        return arrivals
    listed = [arrivals] if isinstance(arrivals, Arrival) else arrivals
    return {repr(arrival): arrival for arrival in listed}


def plot_error(
    process: Process,
    arrivals: Arrivals | None = None,
    *,
    n: Sequence[int] | None = None,
    ax: Any = None,
) -> Any:
    r"""Plot $E[R_n]$ against $n$, with its asymptote dashed where it has one.

    Args:
        process: The Lévy measure.
        arrivals: A kernel, a list of them, or a dict from label to kernel; by default the
            process's.
        n: The numbers of atoms; by default from 2 to 1,000.
        ax: The Matplotlib axes to draw on; by default a new figure's. They are returned.
    """
    ax = new_axes(ax)
    sizes = np.unique(np.geomspace(2, 1000, 24).astype(int)) if n is None else np.asarray(n)
    for label, arrival in _named(arrivals or race(process).arrival).items():
        error = truncation_error(process, sizes, arrival)
        mean = np.asarray(error.mean)
        label = label if np.isfinite(mean).any() else f"{label}: infinite"
        (line,) = ax.plot(sizes, mean, label=label)
        if process.power_law()[0] > 0 and isinstance(error.race.arrival, ScaleArrival):
            ax.plot(sizes, error.asymptotic, "--", color=line.get_color(), linewidth=1)
    ax.set(xscale="log", yscale="log", xlabel="atoms kept, n", ylabel="expected mass left out")
    ax.legend(frameon=False)
    return ax


def plot_error_constant(
    arrivals: Arrivals, *, sigma: Sequence[float] | None = None, ax: Any = None
) -> Any:
    r"""Plot $C_1$ against $\sigma$.

    Args:
        arrivals: A kernel, a list of them, or a dict from label to kernel.
        sigma: The indices; by default from 0.02 to 0.9.
        ax: The Matplotlib axes to draw on; by default a new figure's. They are returned.
    """
    ax = new_axes(ax)
    indices = np.linspace(0.02, 0.9, 89) if sigma is None else np.asarray(sigma)
    for label, arrival in _named(arrivals).items():
        ax.plot(indices, error_constant(arrival, indices), label=label)
    ax.set(yscale="log", xlabel=r"$\sigma$", ylabel=r"$C_1(\sigma)$")
    ax.legend(frameon=False)
    return ax
