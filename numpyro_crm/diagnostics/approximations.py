"""Simulated summaries of several constructions, beside the exact values of their process."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_crm._runtime.checks import check_key, check_memory, whole_number
from numpyro_crm._runtime.pytree import check_single
from numpyro_crm._runtime.staging import double_precision, staged, widen
from numpyro_crm.analysis.num_clusters import checked_observations, num_clusters_prior
from numpyro_crm.analysis.remainder import TruncationError
from numpyro_crm.constructions.construction import Construction
from numpyro_crm.constructions.exchangeable import Exchangeable
from numpyro_crm.diagnostics.arviz_data import Group, build_tree, for_arviz
from numpyro_crm.numerics.logspace import log1mexp_of_log
from numpyro_crm.processes.process import Process

_QUANTITIES = ("total_mass", "largest_weight", "left_out_mass", "num_clusters")


def compare_approximations(
    key: Array, constructions: Mapping[str, Construction], *, m: int = 100, num_samples: int = 2000
) -> tuple[Any, Any]:
    """Simulate each construction, to see how near it comes to its process.

    The quantities are `total_mass`, `largest_weight`, `left_out_mass` (the expected mass of the
    atoms still to arrive, given the arrival times) and `num_clusters` among `m` observations.

    Args:
        key: A JAX random key.
        constructions: Constructions by name, with concrete scalar parameters.
        m: The number of observations for `num_clusters`, at most 5,000.
        num_samples: The number of draws of each.

    Returns:
        ArviZ data whose `prior` group has an `approximation` dimension, and a pandas table with a
        row for each quantity and approximation. Its columns are `mean`, `mcse`, and the process's
        `exact` mean. Where that is infinite, the first two mean little.
    """
    import pandas

    check_key(key)
    m, count = checked_observations(m), whole_number("num_samples", num_samples, 2)
    if not isinstance(constructions, Mapping) or not constructions:
        raise ValueError('constructions must be a dict such as {"iid": IID(process, 50)}.')
    for name, construction in constructions.items():
        if not isinstance(construction, Construction):
            raise ValueError(
                f"{name!r} must be an IID, Exchangeable or Sequential, got {construction!r}."
            )
        check_single(construction.race, "compare_approximations")
        check_memory(f"The draws of {name!r}", count * max(construction.n, m), "Lower num_samples.")

    keys = jax.random.split(key, len(constructions))
    # Axes: approximation, quantity, draw.
    pairs = zip(keys, constructions.values(), strict=True)
    draws = np.array([_simulate(key, construction, m, count) for key, construction in pairs])
    processes = [construction.process for construction in constructions.values()]
    distinct = {id(process): process for process in processes}
    known = {identity: _exact_means(process, m) for identity, process in distinct.items()}
    exact = np.array([known[id(process)] for process in processes])

    arrays = {name: draws[:, i].T[None] for i, name in enumerate(_QUANTITIES)}
    prior = Group(arrays, {name: ["approximation"] for name in arrays})
    data = for_arviz(build_tree({"prior": prior}, {"approximation": list(constructions)}, {"m": m}))
    with np.errstate(invalid="ignore", over="ignore"):
        errors = draws.std(2, ddof=1) / np.sqrt(count)
        columns = {"mean": draws.mean(2), "mcse": errors, "exact": exact}
    index = pandas.MultiIndex.from_product(
        [_QUANTITIES, list(constructions)], names=["quantity", "approximation"]
    )
    return data, pandas.DataFrame({name: x.T.ravel() for name, x in columns.items()}, index)


def _simulate(key: Array, construction: Construction, m: int, count: int) -> list[np.ndarray]:
    log_w, log_time, clusters = (np.asarray(x, float) for x in _draw(key, construction, m, count))
    times, position = np.unique(log_time, return_inverse=True)
    left_out = np.asarray(TruncationError(construction.race, construction.n, times).mean)
    if isinstance(construction, Exchangeable):
        # Its time is that of the first atom left out.
        left_out = left_out + np.asarray(construction.race.size_at(times).mean)
    with np.errstate(over="ignore"):
        return [np.exp(log_w).sum(1), np.exp(log_w.max(1)), left_out[position], clusters]


@staged
def _draw(key: Array, construction: Construction, m: int, count: int) -> tuple[Array, Array, Array]:
    weight_key, label_key = jax.random.split(key)
    log_w, (log_times,) = construction.sample_log_with_intermediates(weight_key, (count,))

    def occupied(key: Array, log_w: Array) -> Array:
        labels = jax.random.choice(key, len(log_w), (m,), p=jax.nn.softmax(log_w))
        return jnp.zeros(len(log_w), bool).at[labels].set(True).sum()

    clusters = jax.vmap(occupied)(jax.random.split(label_key, count), log_w)
    return log_w, log_times.reshape(count, -1)[:, -1], clusters


def _exact_means(process: Process, m: int) -> list[float]:
    with double_precision():
        total, largest = map(float, _mean_total_and_largest(widen(process)))
    return [total, largest, 0.0, float(num_clusters_prior(process, m) @ np.arange(m + 1))]


@staged
def _mean_total_and_largest(process: Process) -> tuple[Array, Array]:
    total = jnp.exp(process.log_integral(lambda log_w: log_w, 0.0))
    # The largest weight exceeds w unless no atom does.
    largest = process.log_range.log_integral(
        lambda log_w: log_w + log1mexp_of_log(process.log_tail(log_w)), [process.landmark], ()
    )
    return total, jnp.where(total == jnp.inf, jnp.inf, jnp.exp(largest))
