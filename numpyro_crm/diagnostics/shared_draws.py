"""Reads the draws of the scalar quantities that several fits have in common."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from numpyro_crm.numerics.checks import check_instance, whole_number


def shared_draws(
    fits: Mapping[int | None, Any], var_names: Sequence[str] | str | None
) -> tuple[tuple[int | None, ...], dict[str, list[np.ndarray]]]:
    """The sizes in order, and each quantity's (chain, draw) values at each size."""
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
    return sizes, quantities


def _posterior(n: int | None, fit: Any) -> Mapping[str, Any]:
    if hasattr(fit, "get_samples"):
        return fit.get_samples(group_by_chain=True)
    if hasattr(fit, "posterior"):
        fit = fit.posterior
    if hasattr(fit, "data_vars"):
        return {str(name): x.transpose("chain", "draw", ...) for name, x in fit.data_vars.items()}
    if hasattr(fit, "num_clusters"):
        return {**fit.samples, "num_clusters": fit.num_clusters}
    wanted = "an MCMC, a MixtureFit, ArviZ data or a dict of arrays"
    check_instance(f"The fit at n={n}", fit, Mapping, wanted)
    return fit


def _checked(name: str, n: int | None, values: Any) -> np.ndarray:
    draws = np.asarray(values, float)
    if draws.ndim < 2 or draws.shape[1] < 4:
        raise ValueError(
            f"{name!r} at n={n} needs the axes (chain, draw, ...) and at least 4 draws, got shape "
            f"{draws.shape}. Use get_samples(group_by_chain=True), or add an axis with x[None]."
        )
    if not np.isfinite(draws).all():
        raise ValueError(f"{name!r} at n={n} has draws that are not finite.")
    return draws
