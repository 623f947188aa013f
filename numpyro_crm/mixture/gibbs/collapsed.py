"""Updates of one label at a time, with the weights and atoms integrated out."""

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_crm.analysis.partitions import PartitionLaw
from numpyro_crm.mixture.components.conjugate import ConjugateFamily, Moments
from numpyro_crm.mixture.data.rows import draw_categories
from numpyro_crm.numerics.uniforms import open_uniform

_State = tuple[Moments, Array]


def collapsed_update(
    key: Array,
    family: ConjugateFamily,
    features: Array,
    labels: Array,
    moments: Moments,
    law: PartitionLaw,
    log_u: Array,
    visits: int,
) -> Array:
    """Update `visits` labels: evenly spaced ones if the data have more, and repeatedly if fewer."""
    m, slots = len(labels), jnp.arange(len(moments.count))
    table = _log_weight_table(family, law, log_u, m, len(slots))
    count, passes = min(visits, m), max(visits // m, 1)
    uniforms = open_uniform(key, (passes * count + 1,))
    rows = ((uniforms[0] * m).astype(int) + jnp.arange(count) * (m // count)) % m

    def visit(moments: Moments, step: tuple[Array, Array, Array]) -> tuple[Moments, Array]:
        feature, label, uniform = step
        moments = family.combine(moments, family.single(feature, -1.0 * (slots == label)))
        sizes = moments.count.astype(int)
        entries = jnp.where(sizes > 0, sizes, m + (sizes > 0).sum())
        prior = table.at[entries].get(mode="promise_in_bounds")
        likelihood = family.log_predictive_kernel(moments, feature[None])[:, 0]
        label = draw_categories(prior + likelihood, uniform)
        return family.combine(moments, family.single(feature, 1.0 * (slots == label))), label

    def one_pass(state: _State, uniforms: Array) -> tuple[_State, None]:
        return jax.lax.scan(visit, state[0], (features[rows], state[1], uniforms)), None

    start = moments, labels[rows]
    (_, visited), _ = jax.lax.scan(one_pass, start, uniforms[1:].reshape(passes, -1))
    return labels.at[rows].set(visited)


def _log_weight_table(
    family: ConjugateFamily, law: PartitionLaw, log_u: Array, m: int, slots: int
) -> Array:
    """Entry j < m weighs a cluster of size j, and entry m + K an empty slot beside K clusters."""
    sizes, clusters = jnp.arange(float(m)), jnp.arange(slots + 1.0)
    log_cluster = law.log_cluster(sizes + 1, log_u)
    constant = family.log_predictive_constant(sizes)
    join = jnp.diff(log_cluster, prepend=0.0) + jnp.log1p(sizes) + constant
    start = join[0] + jnp.diff(law.log_rest(clusters, log_u)) - jnp.log(slots - clusters[:-1])
    return jnp.concatenate([join, start])
