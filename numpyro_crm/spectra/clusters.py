"""The law of how many clusters have exactly j members, among m draws."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from numpyro_crm._runtime.arrays import as_float, negligible_drop, precision
from numpyro_crm.analysis.partitions import FinitePartitions, InfinitePartitions, PartitionLaw
from numpyro_crm.constructions.iid import IID
from numpyro_crm.numerics.logspace import log1mexp_of_log
from numpyro_crm.numerics.panels import log_panel_mass
from numpyro_crm.numerics.peaks import log_sum_of_rule, peak_rule
from numpyro_crm.numerics.roots import without_gradient
from numpyro_crm.numerics.uniforms import open_uniform, split
from numpyro_crm.processes.process import Process
from numpyro_crm.races.choice import check_large_atoms
from numpyro_crm.spectra.counts import Tally
from numpyro_crm.spectra.discovery import draw_new_clusters, draw_spectrum
from numpyro_crm.spectra.extrapolation import extrapolation_rule
from numpyro_crm.spectra.law import HEAD, Spectrum

_MOST_FOR_PLAIN_SUM = 4096
_NODES_TO_DRAW_FROM = 4096
# Panels in log u, from the distant past up to the first node.
_LEAD_IN = np.array([4096, 1024, 256, 64, 32, 23, 16, 11, 8, 6, 4, 2, 1, 0.25])


class ClusterSpectrum(Spectrum):
    r"""The law of $f$, where $m$ draws from the normalised measure make $f_j$ clusters of size $j$.

    Under the whole process,

    $$P(f) = m \int_0^\infty e^{-\sum_j \lambda_j(u)} \prod_j \frac{\lambda_j(u)^{f_j}}{f_j!}
             \,\frac{du}{u}, \qquad \lambda_j(u) = \int \frac{(uw)^j e^{-uw}}{j!} \rho(dw).$$

    For $\sigma < 0$ the atoms are finitely many, and a sample may have seen them all. The law is
    then that given at least one atom, and so is divided by the probability of that.

    A value has length $m$, `f[j - 1]` is $f_j$, and $\sum_j j f_j = m$.

    Args:
        process: A Lévy measure. For a finite `n` it must have infinitely many atoms.
        m: The number of draws.
        n: The number of atoms of `IID(process, n, arrival)`, or `None` for the process itself.
        arrival: The arrival kernel, for a finite `n`.
    """

    _is_partition = True

    def _check_process(self, process: Process) -> None:
        check_large_atoms(process)

    @property
    def _head(self) -> int:
        is_large = max(self.m, self.n or 0) > _MOST_FOR_PLAIN_SUM
        return min(self.m, HEAD) if is_large and precision().bits == 32 else 0

    @property
    def _partitions(self) -> PartitionLaw:
        atoms = self.atoms
        return FinitePartitions(atoms) if isinstance(atoms, IID) else InfinitePartitions(atoms)

    def _draw(self, key: Array) -> Array:
        return draw_spectrum(key[0], self.atoms, self.m)

    def _log_prob(self, counts: Tally) -> Array:
        log_u, log_weights = self._times(counts)
        log_prob = log_sum_of_rule(self._log_joint(counts, log_u) + log_weights)
        if isinstance(self.atoms, IID):
            return log_prob
        return log_prob - log1mexp_of_log(self.atoms.log_num_atoms())

    def _expected_new(self, counts: Tally, *, more: tuple[int, ...]) -> Array:
        log_u, log_weights = self._times(counts)
        log_masses = self._log_joint(counts, log_u) + log_weights
        log_masses -= log_sum_of_rule(log_masses)
        law, unseen = self._partitions, as_float(1.0)
        if self.n is not None:
            log_masses, unseen = log_masses - law.log_cluster(0.0, log_u), self.n - counts.seen
        log_stretches, weights = extrapolation_rule(self.m, more, float(precision().eps))
        log_singles = law.log_cluster(1.0, log_u + as_float(log_stretches)[:, None])
        return unseen * as_float(weights) @ jnp.exp(log_masses + log_singles).sum(-1)

    def _draw_new(self, counts: Tally, key: Array, *, more: tuple[int, ...], most: int) -> Array:
        time_key, find_key = split(key[0])
        nodes, _ = self._times(counts)
        # The nodes resolve the posterior of u, so a finer grid needs no more evaluations.
        log_density = self._log_joint(counts, nodes)
        log_density = jnp.maximum(log_density - log_density.max(), -2 * negligible_drop())
        fine = jnp.linspace(0, len(nodes) - 1, _NODES_TO_DRAW_FROM)
        log_u = _cubic(nodes, fine)
        mass = jnp.exp(_cubic(log_density, fine))
        cdf = jnp.append(0, jnp.cumsum((mass[1:] + mass[:-1]) * jnp.diff(log_u)))
        drawn = jnp.interp(cdf[-1] * open_uniform(time_key, ()), cdf, log_u)
        return draw_new_clusters(find_key, self.atoms, counts, drawn, more, most)

    def _times(self, counts: Tally) -> tuple[Array, Array]:
        """A rule for integrals over log u, the time of the m-th draw, given the spectrum."""
        law = without_gradient(self)._partitions
        return peak_rule(
            lambda log_u: law.log_joint(*counts, log_u),
            as_float(math.log(self.m)),
            len(counts.sizes),
        )

    def _log_joint(self, counts: Tally, log_u: Array) -> Array:
        """The density of the spectrum and log u, at increasing times."""
        law, log_m = self._partitions, math.log(self.m)
        if not self._head:
            return log_m + law.log_joint(*counts, log_u) - gammaln(counts.repeats + 1).sum()
        log_n, larger = math.log(self.n or 1), self._head + 1.0

        def log_growth(log_time: Array) -> Array:
            """The rate, in log u, at which atoms pass the largest size of the head."""
            return log_n + math.log(larger) + law.log_cluster(larger, log_time)

        edges = jnp.append(log_u[0] - as_float(_LEAD_IN), log_u)
        passed = jnp.cumsum(jnp.exp(log_panel_mass(log_growth, edges[:-1], edges[1:])))
        # One call for the unseen atoms too, since each call is compiled.
        sizes = counts.sizes if self.n is None else jnp.append(counts.sizes, 0)
        log_means = log_n + law.log_cluster(sizes, log_u[:, None])
        return log_m + self._log_poisson_counts(counts, log_means, passed[-len(log_u) :])


def _cubic(values: Array, positions: Array) -> Array:
    """Interpolate between equally spaced values, through the nearest four."""
    first = jnp.clip(jnp.floor(positions).astype(int) - 1, 0, len(values) - 4)
    a, b, c, d = (values[first + i] for i in range(4))
    x = positions - first
    return a + x * (b - a + (x - 1) / 2 * (c - 2 * b + a + (x - 2) / 3 * (d - 3 * (c - b) - a)))
