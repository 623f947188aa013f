"""The law of how many features are in exactly j of m rows."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_crm._runtime.arrays import Real, as_float, by_precision, map_in_chunks
from numpyro_crm.constructions.iid import IID
from numpyro_crm.distributions.size_law import SizeLaw
from numpyro_crm.numerics.counting import log_binomial_above, log_binomial_pmf
from numpyro_crm.numerics.logspace import log1mexp, log_gamma_ratio
from numpyro_crm.numerics.peaks import log_sum_of_rule, peak_rule
from numpyro_crm.numerics.poisson_draws import sample_poisson
from numpyro_crm.numerics.quadrature import LogIntegrand
from numpyro_crm.numerics.roots import without_gradient
from numpyro_crm.numerics.uniforms import split
from numpyro_crm.processes.process import Process, log_any_success
from numpyro_crm.processes.stable_beta import StableBetaProcess
from numpyro_crm.races.choice import BETA_FAMILY
from numpyro_crm.spectra.counts import Tally
from numpyro_crm.spectra.law import HEAD, Spectrum


class FeatureSpectrum(Spectrum):
    r"""The law of $f$, where $f_j$ features are held by exactly $j$ of $m$ rows.

    Each row holds each atom with probability $w$. Under the whole process the $f_j$ are independent
    Poisson counts, with means

    $$\binom{m}{j} \int w^j (1-w)^{m-j} \rho(dw).$$

    Under $n$ iid atoms they are multinomial. A value has length $m$, and `f[j - 1]` is $f_j$.

    Args:
        process: A Lévy measure whose weights lie in $(0, 1)$.
        m: The number of rows.
        n: The number of atoms of `IID(process, n, arrival)`, or `None` for the process itself.
        arrival: The arrival kernel, for a finite `n`.
    """

    _is_partition = False

    def _check_process(self, process: Process) -> None:
        process.check_probabilities("a FeatureSpectrum")

    @property
    def _head(self) -> int:
        return min(self.m - 1, int(by_precision(HEAD, 0)))

    @property
    def mean(self) -> Array:
        return self._each(FeatureSpectrum._means, self.batch_shape)

    @property
    def variance(self) -> Array:
        mean = self.mean
        return mean if self.n is None else mean * (1 - mean / self.n)

    def _means(self) -> Array:
        return jnp.exp(map_in_chunks(self._log_means, as_float(np.arange(1, self.m + 1))))

    def _draw(self, key: Array) -> Array:
        if not isinstance(self.atoms, IID):
            return sample_poisson(key[0], self._means(), self.event_shape, int)
        weight_key, row_key = split(key[0])
        rows = jax.random.binomial(row_key, self.m, jnp.exp(self.atoms.sample_log(weight_key)))
        return jnp.bincount(rows.astype(int), length=self.m + 1)[1:]

    def _log_prob(self, counts: Tally) -> Array:
        integrands = [lambda log_w: log_binomial_above(self._head, self.m, log_w)]
        if self.n is not None:
            integrands.append(lambda log_w: self.m * log1mexp(log_w))

        def log_f(log_w: Array) -> Array:
            return jnp.stack([each(log_w[..., i]) for i, each in enumerate(integrands)], -1)

        landmark = math.log((self._head + 1) / (self.m + 1))
        log_totals = self._log_integral(log_f, jnp.full(len(integrands), landmark))
        log_means = jnp.append(self._log_means(counts.sizes), log_totals[1:])
        return self._log_poisson_counts(counts, log_means, jnp.exp(log_totals[0]))

    def _expected_new(self, counts: Tally, *, more: tuple[int, ...]) -> Array:
        found = self._first_found(more)
        if self.n is None:
            return jnp.cumsum(found)
        return (self.n - counts.seen) * jnp.cumsum(found[:-1]) / found.sum()

    def _draw_new(self, counts: Tally, key: Array, *, more: tuple[int, ...], most: int) -> Array:
        found = self._first_found(more)
        if self.n is None:
            return jnp.cumsum(sample_poisson(key[0], found, found.shape, int))
        steps = jax.random.multinomial(key[0], self.n - counts.seen, found / found.sum())
        return jnp.cumsum(steps[:-1].astype(int))

    def _first_found(self, more: tuple[int, ...]) -> Array:
        """How many atoms are expected to appear first in each step of `more`.

        For a finite n a last element has those that appear in none.
        """
        ends = self.m + np.array([0, *more, *[np.inf] * (self.n is not None)])
        before, log_length = as_float(ends[:-1]), as_float(np.log(np.diff(ends)))

        def log_f(log_w: Array) -> Array:
            return before * log1mexp(log_w) + log_any_success(log_length, log_w)

        return jnp.exp(self._log_integral(log_f, -jnp.log1p(before)))

    def _log_means(self, sizes: Real) -> Array:
        """The expected number of atoms that so many rows hold."""
        atoms, m = self.atoms, self.m
        if isinstance(atoms, StableBetaProcess) and type(atoms) in BETA_FAMILY:
            sigma, log_zeta = atoms.power_law()
            holders = log_gamma_ratio(sizes + 1, -1 - sigma)
            others = log_gamma_ratio(m - sizes + 1, atoms.c + sigma - 1)
            return log_zeta + holders + others - log_gamma_ratio(m + 1.0, atoms.c - 1)

        def log_pmf(log_w: Array) -> Array:
            return log_binomial_pmf(sizes, m, log_w)

        typical = jnp.log(sizes / (m + 1))
        # A user's density may have kinks or several peaks, and so takes the adaptive rule.
        if isinstance(atoms, IID) and not (
            atoms.process.has_user_code or atoms.arrival.has_user_code
        ):
            return _log_integral_of_peak(atoms.arrived_size, log_pmf, typical)
        return self._log_integral(log_pmf, typical)

    def _log_integral(self, log_f: LogIntegrand, landmark: Array) -> Array:
        """log E Σ f(w), over all the atoms."""
        if not isinstance(self.atoms, IID):
            return self.atoms.log_integral(log_f, landmark)
        size = self.atoms.arrived_size
        return size.log_range.log_integral(
            lambda log_w: log_f(log_w) + size.log_kernel(log_w),
            [-size.log_t, landmark],
            landmark.shape,
        )


def _log_integral_of_peak(size: SizeLaw, log_f: LogIntegrand, typical: Array) -> Array:
    def on_line(law: SizeLaw) -> Callable[[Array], Array]:
        def log_integrand(y: Array) -> Array:
            log_w = law.log_range.from_real(y)
            return log_f(log_w) + law.log_kernel(log_w) + law.log_range.log_jacobian(y)

        return log_integrand

    (guess,) = size.log_range.marks([typical])
    nodes, log_weights = peak_rule(on_line(without_gradient(size)), guess, typical.size)
    return log_sum_of_rule(on_line(size)(nodes) + log_weights)
