"""The law of the partition of m draws from a normalised measure, finite or infinite.

Let each atom emit Poisson(uw) draws by time u, and let u be the time of the m-th. A partition with
sizes m₁, …, m_K then has, jointly with log u, the density

    rest(K, u) ∏ m_k! cluster(m_k, u) / Γ(m).
"""

import jax.numpy as jnp
from jax import Array

from numpyro_crm._runtime.arrays import Real
from numpyro_crm._runtime.pytree import Pytree
from numpyro_crm.constructions.iid import IID
from numpyro_crm.numerics.logspace import capped_exp, log_gamma_ratio
from numpyro_crm.numerics.panels import log_integral
from numpyro_crm.processes.process import Process


class PartitionLaw(Pytree):
    """For scalar parameters; `vmap` gives batches."""

    def log_cluster(self, size: Real, log_u: Real) -> Array:
        """The weight of an atom that emits `size` ≥ 1 draws."""
        raise NotImplementedError

    def log_rest(self, clusters: Real, log_u: Real) -> Array:
        """The ways to pick that many atoms, times the probability that the others emit none."""
        raise NotImplementedError

    def log_joint(self, sizes: Array, repeats: Array, log_u: Array) -> Array:
        """The density above, without its factorials, when each size occurs `repeats` times."""
        terms = self.log_cluster(jnp.maximum(sizes, 1.0), log_u[..., None])
        return self.log_rest(repeats.sum(), log_u) + (repeats * terms).sum(-1)

    def log_prob(self, sizes: Array, repeats: Array, typical_log_u: Real) -> Array:
        """The log probability of one partition, without the factorials."""
        return log_integral(
            lambda log_u: self.log_joint(sizes, repeats, log_u), [typical_log_u], ()
        )


class InfinitePartitions(PartitionLaw):
    """Under the whole process."""

    def __init__(self, process: Process) -> None:
        self.process = process

    def log_cluster(self, size: Real, log_u: Real) -> Array:
        return self.process.log_poisson(size, log_u)

    def log_rest(self, clusters: Real, log_u: Real) -> Array:
        return jnp.zeros(jnp.shape(clusters)) - capped_exp(self.process.log_laplace_exponent(log_u))


class FinitePartitions(PartitionLaw):
    """Under n iid atoms."""

    def __init__(self, iid: IID) -> None:
        self.size, self.n = iid.size, iid.n

    def log_cluster(self, size: Real, log_u: Real) -> Array:
        return self.size.log_poisson(size, log_u)

    def log_rest(self, clusters: Real, log_u: Real) -> Array:
        unused = jnp.maximum(self.n - clusters, 0.0)
        value = log_gamma_ratio(unused + 1, self.n - unused) + unused * self.log_cluster(0.0, log_u)
        return jnp.where(clusters <= self.n, value, -jnp.inf)
