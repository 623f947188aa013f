"""Error constants, the bound on the marginal likelihood, and the choice of n."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_crm._runtime.arrays import Real
from numpyro_crm._runtime.checks import array_module, check_instance, in_range, whole_number
from numpyro_crm._runtime.pytree import Pytree, check_single
from numpyro_crm._runtime.staging import one_call
from numpyro_crm.analysis.remainder import (
    Functional,
    TruncationError,
    check_values,
    truncation_error,
)
from numpyro_crm.arrivals.arrival import Arrival, check_arrival
from numpyro_crm.processes.process import Process
from numpyro_crm.races.choice import race

_LARGEST_N = 2**40


def error_constant(arrival: Arrival, sigma: Real) -> Array:
    r"""$C_1(\sigma) = \check k(\sigma-1) \,/\, (-\check{k'}(\sigma-1))^{1-1/\sigma}$.

    It is the only way in which the kernel enters the asymptotic error, so smaller is better. It is
    infinite where the kernel's tail is too heavy.

    Args:
        arrival: A kernel that depends on $w$ and $t$ through $wt$ alone.
        sigma: $0 < \sigma < 1$.
    """
    check_arrival(arrival)
    sigma = in_range("sigma", sigma, 0.0, 1.0)
    return arrival.mellin(sigma - 1) * jnp.exp((1 / sigma - 1) * arrival.log_moment(-sigma))


def likelihood_error_bound(
    process: Process, n: int, arrival: Arrival | None = None, *, m: int, log_prob_zero: Functional
) -> Real:
    r"""A bound on the total variation between the laws of $m$ rows of data, truncated and not.

    $$1 - e^{-B}, \qquad B = E \int (1 - \pi(w)^m)\,(1 - \Lambda_w(T_n))\,\rho(dw)$$

    It holds for `Sequential` and `Exchangeable`, in models where each row has a count for each atom
    and ignores the atoms whose count is 0.

    Args:
        process: The Lévy measure.
        n: The number of atoms kept.
        arrival: The arrival kernel; see `race` for the default.
        m: The number of rows.
        log_prob_zero: Maps $w$ to $\log \pi(w)$, the log probability of a count of 0. It is
            `lambda w: jnp.log1p(-w)` for Bernoulli counts and `lambda w: -w` for Poisson ones.
    """
    used_by_any_row = _UsedByAnyRow(log_prob_zero, whole_number("m", m))
    process = race(process, arrival).process
    check_values("log_prob_zero", log_prob_zero, process, np.less_equal, "a log probability")
    used = truncation_error(process, n, arrival, functional=used_by_any_row).mean
    return -array_module(used).expm1(-used)


class _UsedByAnyRow(Pytree):
    """1 − π(w)^m."""

    def __init__(self, log_prob_zero: Functional, m: int) -> None:
        self.log_prob_zero, self.m = log_prob_zero, np.asarray(m, float)

    @property
    def has_user_code(self) -> bool:
        return True

    def __call__(self, w: Array) -> Array:
        return -jnp.expm1(self.m * self.log_prob_zero(w))


@one_call()
def choose_truncation(
    process: Process, arrival: Arrival | None = None, *, tolerance: float, remainder: bool = False
) -> int:
    r"""The least $n$ with $E[R_n] \le$ `tolerance`, or with `remainder` $\mathrm{sd}(R_n) \le$ it.

    Args:
        process: The Lévy measure, with concrete scalar parameters.
        arrival: The arrival kernel; see `race` for the default.
        tolerance: The mass that may be left out.
        remainder: Whether the model adds the mean of that mass back, so that only its standard
            deviation is an error.
    """
    in_range("tolerance", tolerance, 0.0)
    check_instance("remainder", remainder, bool | np.bool_, "True or False")
    contest = race(process, arrival)
    check_single(contest, "choose_truncation")

    def error(n: int) -> float:
        left_out = TruncationError(contest, n)
        return float(np.sqrt(left_out.variance) if remainder else left_out.mean)

    low, high = 0, 1
    while not (found := error(high)) <= tolerance:
        if high >= _LARGEST_N:
            what = "remainder's standard deviation" if remainder else "expected remainder"
            raise ValueError(
                f"No n reaches tolerance={tolerance:g}: at n={high:.1e} the {what} is "
                f"still {found:.3g}. Raise the tolerance, or take a kernel with a lighter tail."
            )
        low, high = high, 4 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if error(middle) <= tolerance else (middle, high)
    return high
