"""Reads the draws of the scalar quantities that several fits have in common."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from numpyro_crm._runtime.checks import check_instance, whole_number
from numpyro_crm.diagnostics.convergence import mid_ranks


class SharedDraws(NamedTuple):
    sizes: tuple[int | None, ...]
    quantities: dict[str, list[np.ndarray]]
    """Each one's (chain, draw) values at each size."""
    independent: np.ndarray
    """For each size, whether nothing shows its draws to be those of a Markov chain."""


def shared_draws(
    fits: Mapping[int | None, Any], var_names: Sequence[str] | str | None
) -> SharedDraws:
    check_instance("fits", fits, Mapping, "a dict from n to a fit")
    finite = sorted(whole_number("Each key of fits but None", n) for n in fits if n is not None)
    sizes = (*finite, *[None] * (None in fits))
    if len(sizes) < 2:
        raise ValueError(f"fits needs at least two sizes to compare, got {list(sizes)}.")
    posteriors = {n: _posterior(n, fits[n]) for n in sizes}
    given = [var_names] if isinstance(var_names, str) else var_names
    quantities = {}
    for name in posteriors[sizes[-1]] if given is None else given:
        shapes = {n: np.shape(x[name])[2:] if name in x else None for n, x in posteriors.items()}
        if len(set(shapes.values())) > 1 or None in shapes.values():
            if given is None:
                continue
            found = ", ".join(f"{'absent' if s is None else s} at n={n}" for n, s in shapes.items())
            raise ValueError(f"{name!r} must have one shape in every fit, but it is {found}.")
        arrays = [_checked(name, n, posterior[name]) for n, posterior in posteriors.items()]
        for index in np.ndindex(arrays[0].shape[2:]):
            draws = [x[:, :, *index] for x in arrays]
            if any((x != draws[0].flat[0]).any() for x in draws):
                quantities[f"{name}{list(index) or ''}"] = draws
    if not quantities:
        raise ValueError(
            "The fits share no quantity that varies. Record one whose shape does not depend on n, "
            "with numpyro.deterministic. In a dict, arrays need the axes (chain, draw, ...)."
        )
    independent = [
        not _is_mcmc(fits[n]) and not any(_is_correlated(x[i]) for x in quantities.values())
        for i, n in enumerate(sizes)
    ]
    return SharedDraws(sizes, quantities, np.array(independent))


def _is_mcmc(fit: Any) -> bool:
    if isinstance(fit, list | tuple):
        return all(map(_is_mcmc, fit))
    by_nuts = "diverging" in getattr(fit, "sample_stats", ())
    return by_nuts or hasattr(fit, "get_samples") or getattr(fit, "method", "") in ("gibbs", "nuts")


def _is_correlated(draws: np.ndarray) -> bool:
    """Whether neighbouring draws of a chain, or their distances from its centre, go together."""
    ranks = np.array([mid_ranks(chain) for chain in draws]) - draws.shape[1] / 2
    for x in (ranks, np.abs(ranks) - np.abs(ranks).mean()):
        if abs((x[:, 1:] * x[:, :-1]).mean()) > 4.5 * x.var() / np.sqrt(x.size):
            return True
    return False


def _runs_as_chains(n: int | None, runs: Sequence[Any]) -> Mapping[str, Any]:
    if not runs:
        raise ValueError(f"The fit at n={n} is an empty list of runs.")
    posteriors, joined = [_posterior(n, run) for run in runs], {}
    for name in (name for name in posteriors[0] if all(name in each for each in posteriors)):
        arrays = [_with_chains(name, n, each[name]) for each in posteriors]
        if len(shapes := {x.shape[1:] for x in arrays}) > 1:
            raise ValueError(
                f"The runs at n={n} need equally many draws of one shape, but for {name!r} their "
                f"chains have the shapes {sorted(shapes)}."
            )
        joined[name] = np.concatenate(arrays)
    return joined


def _posterior(n: int | None, fit: Any) -> Mapping[str, Any]:
    if isinstance(fit, list | tuple):
        return _runs_as_chains(n, fit)
    if hasattr(fit, "get_samples"):
        return fit.get_samples(group_by_chain=True)
    if hasattr(fit, "posterior"):
        fit = fit.posterior
    if hasattr(fit, "data_vars"):
        return {str(name): x.transpose("chain", "draw", ...) for name, x in fit.data_vars.items()}
    if hasattr(fit, "num_clusters"):
        return {**fit.samples, "num_clusters": fit.num_clusters}
    wanted = "an MCMC, a MixtureFit, ArviZ data, a dict of arrays, or a list of these"
    check_instance(f"The fit at n={n}", fit, Mapping, wanted)
    return fit


def _with_chains(name: str, n: int | None, values: Any) -> np.ndarray:
    draws = np.asarray(values, float)
    if draws.ndim < 2 or draws.shape[1] < 4:
        raise ValueError(
            f"{name!r} at n={n} needs the axes (chain, draw, ...) and at least 4 draws, got shape "
            f"{draws.shape}. Use get_samples(group_by_chain=True), or add an axis with x[None]."
        )
    return draws


def _checked(name: str, n: int | None, values: Any) -> np.ndarray:
    draws = _with_chains(name, n, values)
    if not np.isfinite(draws).all():
        raise ValueError(f"{name!r} at n={n} has draws that are not finite.")
    return draws
