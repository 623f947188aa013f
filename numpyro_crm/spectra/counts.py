"""Spectra as data: making them, checking them, and dropping their zeros."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from numpyro_crm._runtime.arrays import Real, as_float
from numpyro_crm._runtime.checks import (
    array_module,
    check_memory,
    is_concrete,
    unmasked,
    whole_number,
)


def spectrum(counts: Any, m: int | None = None) -> np.ndarray:
    """The spectrum `f` of some counts: `f[j - 1]` of them equal `j`.

    Args:
        counts: One count for each cluster or feature. Zeros are left out.
        m: The length of `f`. The default, the sum of the counts, is right for clusters. For
            features give the number of rows.
    """
    counts = whole_counts("counts", counts)
    if counts.ndim != 1:
        raise ValueError(f"counts must be a vector, got shape {counts.shape}.")
    if m is None and not counts.any():
        raise ValueError("counts holds no observations, so give m.")
    m = whole_number("m", int(counts.sum()) if m is None else m)
    if counts.max(initial=0) > m:
        raise ValueError(f"No count can exceed m={m}, got {counts.max()}.")
    check_memory("The spectrum", m, "It has one for each observation.")
    return np.bincount(counts, minlength=m + 1)[1:]


def whole_counts(name: str, value: Any) -> np.ndarray:
    if not is_concrete(value):
        raise ValueError(f"{name} must be concrete, but it is traced. Close over it instead.")
    array = unmasked(name, value)
    if array.dtype.kind not in "iuf":
        raise ValueError(f"{name} must hold numbers, got an array of {array.dtype}.")
    if (array < 0).any():
        raise ValueError(f"{name} must not be negative, got {array.min():g}.")
    if array.dtype.kind == "f" and (wrong := ~np.isfinite(array) | (array != array.round())).any():
        raise ValueError(f"{name} must hold whole numbers, got {array[wrong][0]:g}.")
    return array.astype(np.int64, copy=False)


class SpectrumConstraint(constraints.Constraint):
    """Vectors of counts with at most `n` in all. If `partition`, Σ j f[j−1] is their length."""

    is_discrete = True
    event_dim = 1

    def __init__(self, n: int | None, *, partition: bool) -> None:
        self.n, self.partition = n, partition

    def __call__(self, f: Any) -> Any:
        xp = array_module(f)
        f = xp.asarray(f)
        valid = ((f >= 0) & (f % 1 == 0)).all(-1)
        if self.partition:
            valid &= (f * xp.arange(1, f.shape[-1] + 1)).sum(-1) == f.shape[-1]
        return valid if self.n is None else valid & (f.sum(-1) <= self.n)

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.zeros_like(prototype).at[..., -1].set(1)

    def tree_flatten(self) -> Any:
        return (), ((), {"n": self.n, "partition": self.partition})


class Tally(NamedTuple):
    """`repeats` atoms were seen `sizes` times. A size may have no repeats."""

    sizes: Array
    repeats: Array

    @property
    def seen(self) -> Array:
        return self.repeats.sum(-1)


def tally(f: Real, head: int, *, partition: bool) -> Tally:
    """The sizes from 1 to `head`, then those others that occur, or that may if `f` is traced."""
    m = jnp.shape(f)[-1]
    if is_concrete(f):
        f = np.asarray(f)
        used = np.flatnonzero(f.reshape(-1, m).any(0) | (np.arange(m) < max(head, 1)))
        return Tally(as_float(used + 1), as_float(f[..., used]))
    if not partition:
        return Tally(as_float(np.arange(1, m + 1)), as_float(f))
    # d distinct sizes add up to at least d(d + 1)/2.
    ranks = np.arange(1, min(head + math.isqrt(2 * m), m) + 1)
    running = jnp.cumsum((f > 0) | (np.arange(m) < head), -1)
    used = jnp.vectorize(jnp.searchsorted, signature="(m),(d)->(d)")(running, ranks)
    repeats = jnp.take_along_axis(as_float(f), used, -1, mode="fill", fill_value=0)
    return Tally(as_float(jnp.where(used < m, used + 1, 1)), repeats)
