"""The choice of algorithm: each says why it cannot fit a problem, and the best of the rest runs."""

from collections.abc import Callable
from typing import NamedTuple

from numpyro_crm.mixture.methods.gibbs import obstacle_to_gibbs, run_gibbs
from numpyro_crm.mixture.methods.nuts import obstacle_to_nuts, run_nuts
from numpyro_crm.mixture.methods.svi.coordinate_ascent import (
    run_coordinate_ascent,
    suits_coordinate_ascent,
    why_too_narrow,
)
from numpyro_crm.mixture.methods.svi.run import obstacle_to_svi, run_svi
from numpyro_crm.mixture.problem import Problem
from numpyro_crm.mixture.runs import LINEAR_RESPONSE, Result, Strategy
from numpyro_crm.mixture.search.search import Search

# Each step of NUTS reads every row, so beyond this a fit takes many minutes.
_MOST_ROWS_FOR_NUTS = 5000

OBSTACLES = {"gibbs": obstacle_to_gibbs, "nuts": obstacle_to_nuts, "svi": obstacle_to_svi}
METHODS = tuple(OBSTACLES)


class Algorithm(NamedTuple):
    name: str
    run: Callable[..., Result]
    holds_atoms: bool
    """Whether it needs a fixed number of atoms, even for the infinite model."""


def algorithm_for(problem: Problem, method: str) -> Algorithm:
    if method == "gibbs":
        form = "sharded" if problem.sharded else "blocked"
        return Algorithm(f"{form} Gibbs sampling", run_gibbs, holds_atoms=False)
    if method == "nuts":
        return Algorithm("NUTS", run_nuts, holds_atoms=True)
    if suits_coordinate_ascent(problem):
        return Algorithm(LINEAR_RESPONSE, run_coordinate_ascent, holds_atoms=False)
    return Algorithm("gradient steps", run_svi, holds_atoms=True)


def choose_strategy(problem: Problem, method: str, search: Search | None) -> Strategy:
    reason = f'method="{method}" was asked for'
    if method == "auto":
        method, reason = _best_method(problem, search)
    check_method(problem, method)
    return Strategy(method, algorithm_for(problem, method).name, reason)


def after_overlap(problem: Problem, tried: Strategy) -> Strategy:
    """What "auto" takes when its gradient steps have found components that overlap."""
    cause = "the components overlap, so variational intervals would be too narrow"
    if obstacle := obstacle_to_nuts(problem):
        raise ValueError(
            f"Only SVI can fit these data as they are, and {cause}. {tried.reason}, and "
            f"{obstacle}. Pass the rows as a NumPy array, or accept such intervals with "
            f'method="svi".'
        )
    return Strategy("nuts", algorithm_for(problem, "nuts").name, cause)


def can_fit(problem: Problem, method: str) -> bool:
    return any(OBSTACLES[x](problem) is None for x in (METHODS if method == "auto" else [method]))


def check_method(problem: Problem, method: str) -> None:
    if (obstacle := OBSTACLES[method](problem)) is None:
        return
    found = {name: ask(problem) for name, ask in OBSTACLES.items()}
    if able := [f'"{name}"' for name, each in found.items() if each is None]:
        raise ValueError(f"{obstacle}. Use method={' or '.join(able)}.")
    causes = ". ".join(dict.fromkeys(map(str, found.values())))
    raise ValueError(f"No method can fit these data. {causes}.")


def _best_method(problem: Problem, search: Search | None) -> tuple[str, str]:
    if (obstacle := obstacle_to_gibbs(problem)) is None:
        if not (search and suits_coordinate_ascent(problem)):
            return "gibbs", "the components are conjugate"
        if cause := why_too_narrow(problem, search):
            return "gibbs", f"{cause}, so variational intervals would be too narrow"
        return "svi", "the rows are many"
    if obstacle_to_nuts(problem):
        return "svi", obstacle
    if problem.data.size > _MOST_ROWS_FOR_NUTS:
        return "svi", f"{obstacle}, and the rows are too many for NUTS"
    return "nuts", obstacle
