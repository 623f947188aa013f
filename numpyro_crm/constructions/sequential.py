"""The truncated sequential construction."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from numpyro.distributions import constraints

from numpyro_crm._runtime.arrays import Shape, precision
from numpyro_crm._runtime.pytree import append_axis, map_over_batch
from numpyro_crm.constructions.construction import Construction
from numpyro_crm.constructions.mapped import Draw
from numpyro_crm.constructions.ordered_times import log_probability_in_order
from numpyro_crm.distributions.gamma import GammaSize
from numpyro_crm.distributions.supports import WeightConstraint
from numpyro_crm.numerics.logspace import at_least, at_most
from numpyro_crm.races.deterministic import DeterministicRace

MAX_ATOMS_FOR_DENSITY = 200


class Sequential(Construction):
    r"""The first $n$ atoms of the process, in order of arrival.

    $$p(w) = \prod_i \rho(w_i)
             \int_{t_1 < \dots < t_n} e^{-\Psi(t_n)} \prod_i \lambda_{w_i}(t_i)\,dt$$

    `sample_with_intermediates` gives the log times. `log_prob` integrates them out, for $n$ up to
    200. Draws, non-centred MCMC and deterministic arrivals have no limit.

    Args:
        process: The Lévy measure.
        n: The number of atoms.
        arrival: The arrival kernel; see `race` for the default.
        centered: Whether a sampler moves the log weights themselves. That is faster where the data
            pin them down.
    """

    def support_of(self, *, logs: bool) -> constraints.Constraint:
        if isinstance(self.race, DeterministicRace):
            return WeightConstraint(self.log_range, logs=logs, event_dim=1, ordered=True)
        return super().support_of(logs=logs)

    @property
    def stages(self) -> dict[str, Shape]:
        random = ["times"] if isinstance(self.race, DeterministicRace) else ["times", "sizes"]
        return dict.fromkeys(random, (self.n,))

    def generate(self, draw: Draw) -> tuple[Array, list[Array]]:
        race = append_axis(self.race)
        counts = jnp.cumsum(jnp.exp(draw("times", GammaSize(1.0))), -1)
        log_times = race.invert_log_count(jnp.log(counts))
        # Rounding may swap two times that nearly coincide.
        fixed = stop_gradient(log_times)
        log_times = jax.lax.cummax(fixed, fixed.ndim - 1) + (log_times - fixed)
        return draw("sizes", race.size_at(log_times)), [log_times]

    def stage_values(self, log_w: Array) -> dict[str, Array]:
        # No atom should arrive long after the time that is typical of its size.
        log_counts = jax.lax.cummin(self._log_rank(log_w), log_w.ndim - 1, reverse=True)
        counts = at_least(jnp.exp(log_counts), float(precision().eps))
        gaps = jnp.diff(counts, prepend=0.0)
        return {"times": jnp.log(at_least(gaps, 1e-4 * at_most(counts, 1.0))), "sizes": log_w}

    def log_prob_log(self, log_w: Array) -> Array:
        if isinstance(self.race, DeterministicRace):
            return self._log_intensity(log_w) - jnp.exp(self.race.log_count(-log_w[..., -1]))
        if self.n > MAX_ATOMS_FOR_DENSITY:
            raise ValueError(
                f"Sequential.log_prob is accurate up to n={MAX_ATOMS_FOR_DENSITY}, got n={self.n}. "
                "Wrap the model in numpyro_crm.noncentered, which does not need it, or use "
                "Exchangeable or IID."
            )
        shape = jnp.broadcast_shapes(self.race.batch_shape, log_w.shape[:-1])
        in_order = map_over_batch(log_probability_in_order, shape, self.race, log_w)
        return self._log_intensity(log_w) + in_order
