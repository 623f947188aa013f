"""The truncated exchangeable construction."""

import math

import jax.numpy as jnp
from jax import Array

from numpyro_crm._runtime.arrays import Shape
from numpyro_crm._runtime.pytree import append_axis
from numpyro_crm.constructions.arrived import ArrivedSize
from numpyro_crm.constructions.construction import Construction
from numpyro_crm.constructions.mapped import Draw
from numpyro_crm.distributions.gamma import GammaSize
from numpyro_crm.numerics.logspace import at_least, softplus
from numpyro_crm.numerics.panels import log_integral
from numpyro_crm.numerics.roots import without_gradient
from numpyro_crm.races.deterministic import DeterministicRace


class Exchangeable(Construction):
    r"""The first $n$ atoms of the process to arrive, in random order.

    $$p(w) = \frac{1}{n!} \prod_i \rho(w_i)
             \int \psi(t)\, e^{-\Psi(t)} \prod_i \Lambda_{w_i}(t)\,dt$$

    The integral is over $T_{n+1}$, whose log `sample_with_intermediates` gives.

    Args:
        process: The Lévy measure.
        n: The number of atoms.
        arrival: The arrival kernel; see `race` for the default.
        centered: Whether a sampler moves the log weights themselves. That is faster where the data
            pin them down.
    """

    @property
    def stages(self) -> dict[str, Shape]:
        return {"times": (1,), "sizes": self.event_shape}

    def generate(self, draw: Draw) -> tuple[Array, list[Array]]:
        race = append_axis(self.race)
        log_count = draw("times", GammaSize(self.n + 1.0))
        log_time = race.invert_log_count(log_count)
        return draw("sizes", ArrivedSize(race, log_time, log_count)), [log_time[..., 0]]

    def stage_values(self, log_w: Array) -> dict[str, Array]:
        log_count = at_least(self._log_rank(log_w.min(-1, keepdims=True)), math.log(self.n))
        return {"times": softplus(log_count), "sizes": log_w}

    def log_prob_log(self, log_w: Array) -> Array:
        return self._log_intensity(log_w) + self._log_all_first(log_w) - math.lgamma(self.n + 1)

    def _log_all_first(self, log_w: Array) -> Array:
        """The log probability that these atoms all arrive before any other."""
        race, by_atom = self.race, append_axis(self.arrival)
        if isinstance(race, DeterministicRace):
            return -jnp.exp(race.log_count(-log_w.min(-1)))

        def log_integrand(log_t: Array) -> Array:
            next_arrival = race.log_density_of_time(1, log_t)
            return next_arrival + by_atom.log_cdf(log_t[..., None], log_w).sum(-1)

        typical = without_gradient(race).invert_log_count(jnp.log(self.n))
        shape = jnp.broadcast_shapes(self.batch_shape, log_w.shape[:-1])
        log_probability = log_integral(log_integrand, [typical], shape)
        # At absurd parameters quadrature may report divergence, where a sampler would stick.
        return jnp.where(log_probability < 1, log_probability, jnp.nan)
