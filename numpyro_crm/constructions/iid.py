"""The finite iid construction."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_crm._runtime.checks import is_concrete, one_of, require, warn
from numpyro_crm._runtime.pytree import append_axis
from numpyro_crm._runtime.upstream import eagerly
from numpyro_crm.arrivals.arrival import Arrival
from numpyro_crm.constructions.arrived import ArrivedSize
from numpyro_crm.constructions.construction import Construction
from numpyro_crm.constructions.mapped import Draw
from numpyro_crm.distributions.size_law import SizeLaw
from numpyro_crm.numerics.intervals import Interval
from numpyro_crm.processes.process import Process


class IID(Construction):
    r"""$n$ independent weights whose measure tends to the process as $n$ grows.

    $$W_i \sim \varphi_t, \qquad t = \Psi^{-1}(n)$$

    This is the cheapest construction, and the one to try first.

    Args:
        process: The Lévy measure.
        n: The number of atoms.
        arrival: The arrival kernel; see `race` for the default.
        time: `"exact"` solves $\Psi(t) = n$. `"asymptotic"` takes the paper's $f(n)$, which needs
            $\sigma > 0$, and warns if $\Psi(f(n))$ is more than 10% from $n$.
        centered: Whether a sampler moves the log weights themselves. That is faster where the data
            pin them down.

    Attributes:
        log_time: $\log t$.
    """

    pytree_data_fields = ("log_time", "_log_count")

    def __init__(
        self,
        process: Process,
        n: int,
        arrival: Arrival | None = None,
        *,
        time: str = "exact",
        centered: bool = False,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(process, n, arrival, centered=centered, validate_args=validate_args)
        if one_of("time", time, "exact", "asymptotic") == "exact":
            self._log_count = np.log(self.n)
            self.log_time = self.race.invert_log_count(self._log_count)
        else:
            self.log_time = self._asymptotic_log_time()
            self._log_count = self.race.log_count(self.log_time)

    def _asymptotic_log_time(self) -> Array:
        with jax.ensure_compile_time_eval():
            sigma = self.process.power_law()[0]
            require(lambda sigma: sigma > 0, 'time="asymptotic" needs sigma > 0', sigma=sigma)
            log_time = self.race.asymptotic_log_time(math.log(self.n))
        if is_concrete(self.race):
            with eagerly():
                ratios = np.exp(np.asarray(self.race.log_count(log_time))) / self.n
            worst = ratios.flat[np.argmax(np.abs(ratios - 1))]
            if abs(worst - 1) > 0.1:
                warn(
                    f'time="asymptotic" gives Psi(f(n))/n = {worst:.3g}, far from 1, so the total '
                    'mass is biased. Use time="exact" or a larger n.'
                )
        return log_time

    @property
    def remainder(self) -> Array:
        r"""$\int w\,(1 - \Lambda_w(t))\,\rho(dw)$, the mean mass that the $n$ atoms leave out.

        Add it to their sum, in place of the infinitely many small atoms. It is `inf` where that
        mean is infinite, as for a stable process under a kernel with a heavy tail.
        """
        return jnp.exp(self.log_remainder)

    @property
    def log_remainder(self) -> Array:
        """The log of `remainder`, which does not underflow."""
        return self.race.log_remainder(self.log_time)

    @property
    def size(self) -> SizeLaw:
        """The law of one weight. Batched parameters have a last axis of length 1, for the atoms."""
        race, log_time = append_axis((self.race, self.log_time))
        return race.size_before(log_time)

    @property
    def arrived_size(self) -> SizeLaw:
        """The same law as `size`, with the cheapest density."""
        return ArrivedSize(*append_axis((self.race, self.log_time, self._log_count)))

    @property
    def log_range(self) -> Interval:
        return self.size.log_range

    def generate(self, draw: Draw) -> tuple[Array, list[Array]]:
        log_w = draw("sizes", self.arrived_size)
        return log_w, [jnp.broadcast_to(self.log_time, log_w.shape[:-1])]

    def typical_log_largest(self, log_ratios: Array) -> Array:
        """A log weight for the largest atom, given the log ratios to it; with a last axis."""
        least = self.log_range.low
        typical = self.log_range.clip(append_axis(self.process).landmark - 0.1)
        if least is None:
            return typical
        needed = least - log_ratios.min(-1, keepdims=True)
        return self.log_range.from_real(self.log_range.to_real(jnp.maximum(typical, needed)) + 0.1)

    def log_prob_log(self, log_w: Array) -> Array:
        return self.arrived_size.log_prob_log(log_w).sum(-1)

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(self.size.mean, self.shape())

    @property
    def variance(self) -> Array:
        return jnp.broadcast_to(self.size.variance, self.shape())
