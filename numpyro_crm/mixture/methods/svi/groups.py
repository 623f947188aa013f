"""The guide's factor for the groups' weights.

Given the labels they are Dirichlet, at the root's masses plus each group's counts. The factor is
that law at the counts of the start, so it follows the root and the concentration as the prior does.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma

from numpyro_crm._runtime.arrays import Real
from numpyro_crm._runtime.loops import scan
from numpyro_crm.distributions.standardizers import gamma_mass_standardizer
from numpyro_crm.mixture.weights.groups import group_law
from numpyro_crm.numerics.roots import with_slope

_STEPS = 30


def expected_counts(
    table: Array, groups: Array, count: int, sizes: Array, concentration: Real
) -> tuple[Array, Array]:
    """(group, atom): the rows, by variational EM; and for each atom, the tables that they fill.

    `table` has the log likelihood of each (atom, row), and `sizes` about the rows of each atom.
    """

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        counts, tables = state
        masses = concentration * tables / tables.sum() + 1e-6
        logits = jnp.where(sizes > 0.5, table.T + jnp.log(counts + masses)[groups], -jnp.inf)
        counts = jax.ops.segment_sum(jnp.nan_to_num(jax.nn.softmax(logits)), groups, count)
        later = masses * (digamma(masses + jnp.maximum(counts, 1)) - digamma(masses + 1))
        return (counts, (jnp.minimum(counts, 1) + later).sum(0)), None

    return scan(step, (jnp.zeros((count, len(sizes))), sizes), length=_STEPS)[0]


def log_group_weights(
    concentration: Real, log_root: Array, counts: Any, z: Array
) -> tuple[Array, Array]:
    """From normal scores with the axes (group, component), and the log Jacobian."""
    log_masses = jnp.log(concentration) + group_law(concentration, log_root).log_root
    shapes = jnp.where(counts > 1e-3, jnp.log(jnp.exp(log_masses) + counts + 1e-30), log_masses)
    logs, slopes = with_slope(gamma_mass_standardizer(shapes, 0.0), z)
    # The data say nothing of a group's total, so that is given the spread of its prior.
    total = jax.nn.logsumexp(logs, 1, keepdims=True)
    (mean, sd), (own_mean, own_sd) = map(
        _log_gamma_moments, (concentration, concentration + counts.sum(1, keepdims=True))
    )
    logs += mean + sd / own_sd * (total - own_mean) - total
    return logs, jnp.log(slopes).sum() + jnp.log(sd / own_sd).sum()


def _log_gamma_moments(shape: Real) -> tuple[Array, Array]:
    """Near the mean and the standard deviation of the log of a gamma variable."""
    return jnp.log(shape + 0.5) - 1 / shape, jnp.sqrt(1 / shape**2 + 1 / (shape + 0.55))
