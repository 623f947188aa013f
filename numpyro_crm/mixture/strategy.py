"""The choice of algorithm: what a fit runs, and why."""

from dataclasses import dataclass

from numpyro_crm.mixture.gibbs.chain import check_problem
from numpyro_crm.mixture.gibbs.length import PILOT_ROWS, is_too_large_for_gibbs
from numpyro_crm.mixture.gibbs.sweep import plan_for
from numpyro_crm.mixture.problem import Problem
from numpyro_crm.mixture.weights.kinds import Finite, WithRemainder

METHODS = "gibbs", "nuts", "svi"
COLLAPSED, BLOCKED, SHARDED = (f"{x} Gibbs sampling" for x in ("collapsed", "blocked", "sharded"))
NUTS, GRADIENTS, COORDINATE_ASCENT = "NUTS", "gradient steps", "coordinate ascent"
# Each step of NUTS reads every row, so beyond this a fit takes many minutes.
_MOST_ROWS_FOR_NUTS = 5000


@dataclass(frozen=True)
class Strategy:
    """What a fit ran, and why. It is `MixtureFit.strategy`.

    Attributes:
        method: `"gibbs"`, `"nuts"` or `"svi"`.
        algorithm: The form of that method, such as `"collapsed Gibbs sampling"`.
        reason: Why this method was taken. It is empty for a fit saved before release 0.4.0.
    """

    method: str
    algorithm: str
    reason: str

    @property
    def holds_atoms(self) -> bool:
        """Whether it needs a fixed number of atoms, even for the infinite model."""
        return self.algorithm in (NUTS, GRADIENTS)

    def __str__(self) -> str:
        return f"{self.algorithm}, since {self.reason}" if self.reason else self.algorithm


def choose_strategy(problem: Problem, method: str) -> Strategy:
    reason = f'method="{method}" was asked for'
    if method == "auto":
        method, reason = _best_method(problem)
    if method == "gibbs":
        check_problem(problem)
        by_size = BLOCKED if plan_for(problem.data.size).blocked else COLLAPSED
        return Strategy(method, SHARDED if problem.sharded else by_size, reason)
    if method == "nuts":
        return Strategy(method, NUTS, reason)
    is_exact = problem.can_be_infinite and not isinstance(problem.prior.kind, WithRemainder)
    # Coordinate ascent would draw censored values, and creep where there are many.
    is_large = problem.data.size > PILOT_ROWS and problem.data.bounds is None
    is_exact = is_exact and not problem.prior.groups
    return Strategy(method, COORDINATE_ASCENT if is_exact and is_large else GRADIENTS, reason)


def _best_method(problem: Problem) -> tuple[str, str]:
    if not problem.is_conjugate or (problem.prior.groups and problem.prior.needs_jax):
        cause = "the components are not conjugate"
        cause = "Gibbs sampling of groups needs gamma arrivals" if problem.is_conjugate else cause
        if problem.sharded or problem.data.size > _MOST_ROWS_FOR_NUTS:
            return "svi", f"{cause}, and the rows are too many for NUTS"
        return "nuts", cause
    if problem.sharded and not isinstance(problem.prior.kind, Finite):
        return "svi", "Gibbs sampling of sharded rows needs a finite n"
    if problem.sharded and problem.data.bounds:
        return "svi", "Gibbs sampling of sharded rows needs exact values"
    # The other methods cannot take every table with censored values.
    has_choice = problem.data.bounds is None or problem.data.x.ndim == 1
    if (
        has_choice
        and not problem.prior.groups
        and not problem.sharded
        and is_too_large_for_gibbs(problem)
    ):
        return "svi", "the rows are too many for Gibbs sampling"
    return "gibbs", "the components are conjugate"
