"""Checks a process and an arrival kernel against each other, and picks their fastest race."""

import jax
import numpy as np

from numpyro_crm._runtime.arrays import leading, precision
from numpyro_crm._runtime.checks import is_concrete, require, warn
from numpyro_crm._runtime.staging import is_literal
from numpyro_crm.arrivals.arrival import Arrival, check_arrival
from numpyro_crm.arrivals.deterministic import DeterministicArrival
from numpyro_crm.arrivals.gamma import ExponentialArrival, GammaArrival
from numpyro_crm.arrivals.inverse_gamma import InverseGammaArrival
from numpyro_crm.arrivals.pareto import ParetoArrival
from numpyro_crm.arrivals.power import PowerArrival
from numpyro_crm.processes.generalized_gamma import (
    GammaProcess,
    GeneralizedGammaProcess,
    StableProcess,
)
from numpyro_crm.processes.process import Process, check_process
from numpyro_crm.processes.stable_beta import BetaProcess, StableBetaProcess, crowds_one
from numpyro_crm.races.deterministic import DeterministicRace
from numpyro_crm.races.exponential import ExponentialRace
from numpyro_crm.races.gamma import GammaRace
from numpyro_crm.races.inverse_gamma import BesselRace, InverseGammaRace
from numpyro_crm.races.pareto import ParetoRace
from numpyro_crm.races.power import PowerRace
from numpyro_crm.races.race import Race
from numpyro_crm.races.stable import StableGammaRace, StableInverseGammaRace, StableRace

# Exact types: a user's subclass may change the density, and so must take the numerical race.
GAMMA_FAMILY = (GeneralizedGammaProcess, GammaProcess, StableProcess)
BETA_FAMILY = (StableBetaProcess, BetaProcess)


def race(process: Process, arrival: Arrival | None = None) -> Race:
    """The race of a process's atoms: in closed form where there is one, and numerical otherwise.

    Args:
        process: A Lévy measure with infinitely many atoms.
        arrival: The arrival kernel. `None` means `ParetoArrival()` for the beta family and
            `GammaArrival(2.0)` for every other process.

    Raises:
        ValueError: If the process has finitely many atoms, or infinitely many arrive at once.
    """
    check_process(process)
    if arrival is None:
        arrival = ParetoArrival() if isinstance(process, StableBetaProcess) else GammaArrival(2.0)
    check_arrival(arrival)
    arrival = arrival.bound_to(process)
    _check(process, arrival)
    check_large_atoms(process)
    if isinstance(arrival, DeterministicArrival | PowerArrival) and crowds_one(process):
        warn(
            f"With so small a c + sigma, some weights lie nearer to 1 than float{precision().bits} "
            f"can tell apart, and {type(arrival).__name__} orders them by that distance. Its times "
            "and densities are not to be trusted: use ParetoArrival."
        )
    return unchecked_race(process, arrival)


def unchecked_race(process: Process, arrival: Arrival) -> Race:
    """Also for finitely many atoms, where Ψ is bounded and a larger count has no time."""
    return _race_type(process, arrival)(process, arrival)


def _check(process: Process, arrival: Arrival) -> None:
    with jax.ensure_compile_time_eval():
        known = type(process) in GAMMA_FAMILY + BETA_FAMILY
        if not known and not is_concrete(process):
            return
        sigma = process.sigma if known else process.power_law()[0]  # type: ignore[attr-defined]
        require(
            lambda sigma: ~(sigma < 0),
            "The process has finitely many atoms, so it has no series: sigma must be at least 0",
            sigma=sigma,
        )
        if is_concrete(arrival):
            require(
                lambda exponent, sigma: ~(exponent <= sigma),
                f"Infinitely many small atoms arrive at once under {type(arrival).__name__}, so "
                "Psi diverges: the kernel's exponent in w (kappa, for gamma arrivals) must exceed "
                "sigma",
                exponent=arrival.small_weight_exponent(),
                sigma=sigma,
            )


def check_large_atoms(process: Process) -> None:
    if type(process) in GAMMA_FAMILY + BETA_FAMILY or not is_concrete(process):
        return
    with jax.ensure_compile_time_eval():
        if process.log_range.high is None:
            log_w = leading(np.array([20.0, 40.0]), len(process.batch_shape))
            near, far = process.log_density(log_w) + log_w
            if np.any(np.isfinite(far) & (far >= near)):
                raise ValueError("The process has infinitely many large atoms, so Psi diverges.")


def _race_type(process: Process, arrival: Arrival) -> type[Race]:
    kernel = type(arrival)
    if kernel is DeterministicArrival:
        return DeterministicRace
    if isinstance(process, GeneralizedGammaProcess) and type(process) in GAMMA_FAMILY:
        stable = type(process) is StableProcess or is_literal(process.tau, 0)
        first_order = kernel is ExponentialArrival or is_literal(getattr(arrival, "kappa", 0), 1)
        if kernel in (GammaArrival, ExponentialArrival):
            return ExponentialRace if first_order else StableGammaRace if stable else GammaRace
        if kernel is InverseGammaArrival:
            tilted = BesselRace if first_order else InverseGammaRace
            return StableInverseGammaRace if stable else tilted
        if kernel is ParetoArrival and stable:
            return StableRace
    if isinstance(process, StableBetaProcess) and type(process) in BETA_FAMILY:
        if type(arrival) is ParetoArrival and _same(arrival.c, process.c):
            return ParetoRace
        if kernel is PowerArrival and process.is_uniform_beta:
            return PowerRace
    return Race


def _same(first: object, second: object) -> bool:
    if first is second:
        return True
    return is_concrete(first, second) and np.array_equal(np.asarray(first), np.asarray(second))
