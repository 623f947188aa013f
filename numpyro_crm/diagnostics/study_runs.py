"""Runs NUTS at growing n, for as long as a verdict needs."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS
from tqdm.auto import tqdm

from numpyro_crm._runtime.checks import check_instance, check_key, warn, whole_number
from numpyro_crm.diagnostics.resumable import STEP, Run
from numpyro_crm.diagnostics.truncation_study import TruncationStudy, compare_truncations
from numpyro_crm.diagnostics.verdicts import NOT_SETTLED, PREFIXES, is_poor

_GROWTH = 4
_FIRST_DRAWS = 1000
_BAR = "{desc}{n:,} draws in {elapsed}{postfix}"
_WANTED_ERROR = 0.045
"""The Monte Carlo error of a fit at which a verdict is likely, in posterior standard deviations."""
_MOST_DIVERGENT = 0.01


def study_truncation(
    key: jax.Array,
    model: Callable[..., Any],
    *args: Any,
    var_names: Sequence[str] | str | None = None,
    first_n: int = 8,
    max_n: int = 2048,
    max_draws: int = 20_000,
    kernel: Callable[..., Any] = NUTS,
    progress_bar: bool = True,
    **kwargs: Any,
) -> TruncationStudy:
    """Fit a model with ever more atoms, until `compare_truncations` calls the largest `n` enough.

    Each `n` is four times the last, and has two chains. A run is lengthened only while its Monte
    Carlo error stands in the way of a verdict. At `max_n` or `max_draws` the study stops, and its
    `limit` says so. Its `fits` are `MCMC` objects, and the last is your answer.

    Args:
        key: A JAX random key.
        model: A NumPyro model that takes the number of atoms as the keyword `n`.
        *args: The model's arguments.
        var_names: The quantities to compare. By default, all whose shape does not depend on `n`.
        first_n: The least `n` that the model can take, or that is worth trying.
        max_n: No larger `n` is fitted.
        max_draws: No fit gets more draws, over both chains.
        kernel: Makes a kernel from a model, such as `partial(NUTS, target_accept_prob=0.9)`.
        progress_bar: Whether to show the size that is being fitted, and its draws so far.
        **kwargs: The model's other keyword arguments.
    """
    check_key(key)
    _check_model(model, args, kwargs)
    first_n = whole_number("first_n", first_n)
    max_n = whole_number("max_n", max_n, _GROWTH**2 * first_n)
    max_draws = whole_number("max_draws", max_draws, _FIRST_DRAWS)
    runs: dict[int, Run] = {}
    with tqdm(bar_format=_BAR, disable=not progress_bar) as bar:

        def add_size() -> None:
            n = first_n * _GROWTH ** len(runs)
            bound = partial(model, *args, n=n, **kwargs)
            runs[n] = Run(jax.random.fold_in(key, n), kernel(bound), f"n={n}", bar)
            runs[n].lengthen(_FIRST_DRAWS)

        add_size()
        add_size()
        # This refuses var_names that cannot be compared, before the longest of the first fits.
        _compare(runs, var_names)
        add_size()
        while not (study := _compare(runs, var_names)).settled:
            bar.set_postfix_str(f"n={max(runs)}: {study.verdict}")
            can_grow = _GROWTH * max(runs) <= max_n
            wanted = _wanted_draws(study, runs)
            longer = {n: x for n, x in wanted.items() if runs[n].has_room(max_draws)}
            # A larger n is no remedy for the last run's own draws.
            if can_grow and (_needs_more_atoms(study) or not (longer or max(runs) in wanted)):
                add_size()
            elif longer:
                for n, draws in longer.items():
                    runs[n].lengthen(min(draws, max_draws))
            else:
                limit = f"max_draws={max_draws:,}" if wanted else f"max_n={max_n:,}"
                study = dataclasses.replace(study, limit=limit)
                break
        bar.set_postfix_str(f"n={max(runs)}: {study.verdict}")
    _check_divergences(max(runs), study.fits[max(runs)])
    return study


def _check_model(model: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    check_instance("model", model, Callable, "a function")
    if "n" in kwargs:
        raise ValueError("study_truncation chooses n itself. Give first_n or max_n instead.")
    try:
        inspect.signature(model).bind(*args, n=1, **kwargs)
    except TypeError as error:
        raise ValueError(
            f"model must take these arguments, and the number of atoms as the keyword n: {error}."
        ) from None


def _check_divergences(n: int, mcmc: MCMC) -> None:
    share = np.mean(mcmc.get_extra_fields().get("diverging", 0.0))
    if share > _MOST_DIVERGENT:
        warn(
            f"At n={n}, {share:.0%} of the draws diverged, so that fit may be biased. Pass "
            "kernel=functools.partial(NUTS, target_accept_prob=0.95)."
        )


def _compare(runs: dict[int, Run], var_names: Sequence[str] | str | None) -> TruncationStudy:
    return compare_truncations({n: run.as_mcmc() for n, run in runs.items()}, var_names)


def _needs_more_atoms(study: TruncationStudy) -> bool:
    """To extrapolate a visible drift takes more draws than to fit a size at which it has ended."""
    deciding = study.remaining[study.remaining["decides"]]
    return study.verdict == NOT_SETTLED or any(
        not is_poor(study.judged(name)).any() for name in deciding.index[deciding["moves"]]
    )


def _wanted_draws(study: TruncationStudy, runs: dict[int, Run]) -> dict[int, int]:
    """For the runs whose noise leaves some quantity undecided."""
    if study.verdict == NOT_SETTLED:
        return {}
    factors = np.zeros(3)
    for name, row in study.remaining[study.remaining["decides"]].iterrows():
        rows = study.judged(name)
        errors = rows[PREFIXES[row["statistic"]] + "error"].to_numpy()
        is_needed = is_poor(rows).to_numpy()
        if not is_needed.any():
            is_needed = errors >= min(_WANTED_ERROR, errors.max())
        # A short run's error is itself uncertain, so it at most quadruples.
        needed = np.clip(np.nan_to_num((errors / _WANTED_ERROR) ** 2), 1.5, 4.0)
        factors = np.maximum(factors, is_needed * needed)
    return {
        n: STEP * math.ceil(factor * runs[n].draws / STEP)
        for n, factor in zip(sorted(runs)[-3:], factors, strict=True)
        if factor
    }
