"""What the laws of cluster spectra and of feature spectra share."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from numpyro.distributions import constraints

from numpyro_crm._runtime.arrays import Real, Shape, as_float
from numpyro_crm._runtime.checks import check_key, is_concrete, warn, whole_number
from numpyro_crm._runtime.pytree import map_over_batch
from numpyro_crm._runtime.staging import staged
from numpyro_crm.arrivals.arrival import Arrival
from numpyro_crm.constructions.iid import IID
from numpyro_crm.distributions.composable import Composable
from numpyro_crm.numerics.counting import log_poisson_pmf
from numpyro_crm.numerics.uniforms import split
from numpyro_crm.processes.process import Process, check_process
from numpyro_crm.spectra.counts import SpectrumConstraint, Tally, tally, whole_counts

Atoms = Process | IID

HEAD = 64
"""How many of the smallest sizes get a term of their own, where float32 needs that."""


class Spectrum(Composable):
    """A subclass writes the four methods for one element of the batch, whose `atoms` are scalar."""

    arg_constraints: dict[str, Any] = {}
    pytree_data_fields = ("atoms",)
    _is_partition: ClassVar[bool]

    def __init__(
        self,
        process: Process,
        m: int,
        n: int | None = None,
        arrival: Arrival | None = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        check_process(process)
        event_shape = (whole_number("m", m),)
        if n is None and arrival is not None:
            raise ValueError("arrival applies only to a finite n, but n is None.")
        self._check_process(process)
        self.atoms: Atoms = process if n is None else IID(process, n, arrival)
        super().__init__(self.atoms.batch_shape, event_shape, validate_args=validate_args)

    @classmethod
    def infer_shapes(
        cls, process: Shape, m: int, n: int | None = None, arrival: Shape = ()
    ) -> tuple[Shape, Shape]:
        """The batch and event shapes, from m and the batch shapes of the process and the kernel."""
        return jnp.broadcast_shapes(process, arrival or ()), (m,)

    @property
    def m(self) -> int:
        return self.event_shape[0]

    @property
    def n(self) -> int | None:
        return self.atoms.n if isinstance(self.atoms, IID) else None

    @constraints.dependent_property(is_discrete=True, event_dim=1)
    def support(self) -> constraints.Constraint:
        return SpectrumConstraint(self.n, partition=self._is_partition)

    @property
    def has_rsample(self) -> bool:
        return False

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        shape = (*map(int, sample_shape), *self.batch_shape)
        return self._each(type(self)._draw, shape, _keys(key, shape))

    def log_prob(self, value: Real) -> Array:
        f = self._checked(value)
        result = self._each(type(self)._log_prob, self._shape_with(f), self._tally(f))
        return result if is_concrete(f) else jnp.where(self.support(f), result, -jnp.inf)

    def expected_new(self, f: Real, more: Any) -> Array:
        """The mean number of unseen clusters or features that further data reveal, given `f`.

        Args:
            f: The spectrum of the `m` draws or rows so far.
            more: The number of further draws or rows, or an array of such numbers. It cannot be
                traced.

        Returns:
            An array with the batch's axes, and then those of `more`.
        """
        return self._forecast(type(self)._expected_new, f, more)

    def sample_new(self, key: Array, f: Real, more: Any) -> Array:
        """Draw the number whose mean is `expected_new`, once for each element of the batch.

        The values for an array `more` lie on one discovery curve.
        """
        return self._forecast(type(self)._draw_new, f, more, key)

    def _check_process(self, process: Process) -> None:
        raise NotImplementedError

    @property
    def _head(self) -> int:
        raise NotImplementedError

    def _draw(self, key: Array) -> Array:
        raise NotImplementedError

    def _log_prob(self, counts: Tally) -> Array:
        raise NotImplementedError

    def _expected_new(self, counts: Tally, *, more: tuple[int, ...]) -> Array:
        """`more` is positive and increasing."""
        raise NotImplementedError

    def _draw_new(self, counts: Tally, key: Array, *, more: tuple[int, ...], most: int) -> Array:
        """At most `most` atoms have been seen."""
        raise NotImplementedError

    def _log_poisson_counts(self, counts: Tally, log_means: Array, beyond_head: Array) -> Array:
        """The log probability of a spectrum, from the expected number of atoms of each size.

        The counts are Poisson, given for a finite n that they and the unseen atoms add up to n.
        The last of `log_means` is then that of the unseen atoms.
        The terms for the smallest sizes are large and nearly cancel, so each has its own.
        """
        head, repeats = self._head, counts.repeats
        total = log_poisson_pmf(repeats[:head], log_means[..., :head]).sum(-1) - beyond_head
        total += (
            repeats[head:] * log_means[..., head : len(repeats)] - gammaln(repeats[head:] + 1)
        ).sum(-1)
        if self.n is None:
            return total
        unseen = log_poisson_pmf(jnp.maximum(self.n - counts.seen, 0), log_means[..., -1])
        return total + unseen - log_poisson_pmf(as_float(self.n), math.log(self.n))

    def _checked(self, value: Any) -> Real:
        f = whole_counts("A spectrum", value) if is_concrete(value) else jnp.asarray(value)
        if f.shape[-1:] != self.event_shape:
            raise ValueError(
                f"A spectrum needs a last axis of length m={self.m}, got shape {f.shape}. "
                "numpyro_crm.spectrum(counts, m) makes one from counts."
            )
        if not is_concrete(f):
            return f
        if self._is_partition:
            totals = np.ravel(np.asarray(f) @ np.arange(1, self.m + 1))
            if (totals != self.m).any():
                raise ValueError(
                    f"The cluster sizes of a spectrum must add up to m={self.m}, but the sum of "
                    f"j * f[j-1] is {totals[totals != self.m][0]}."
                )
        if self.n is not None and (seen := f.sum(-1).max(initial=0)) > self.n:
            raise ValueError(f"The spectrum has {seen} atoms in it, more than n={self.n}.")
        return f

    def _tally(self, f: Real) -> Tally:
        return tally(f, self._head, partition=self._is_partition)

    def _shape_with(self, f: Real) -> Shape:
        return jnp.broadcast_shapes(self.batch_shape, jnp.shape(f)[:-1])

    def _forecast(self, method: Callable[..., Array], f: Any, more: Any, *key: Array) -> Array:
        f, more = self._checked(f), whole_counts("more", more)
        shape = self._shape_with(f)
        if is_concrete(f):
            _warn_if_rare_ones_are_gone(np.asarray(f, float).reshape(-1, self.m))
        steps = np.unique(np.append(more[more > 0], [1] * (not more.any()))).astype(int)
        options: dict[str, Any] = {"more": tuple(steps.tolist())}
        if key:
            options["most"] = int(np.sum(f, -1).max(initial=1)) if is_concrete(f) else self.m
        keys = [_keys(each, shape) for each in key]
        curve = self._each(method, shape, self._tally(f), *keys, **options)
        result = curve[..., np.searchsorted(steps, more)] * (more > 0)
        if is_concrete(f):
            return result
        valid = jnp.expand_dims(self.support(f), range(-more.ndim, 0))
        return jnp.where(valid, result, -1 if key else jnp.nan)

    @staged
    def _each(
        self, method: Callable[..., Array], shape: Shape, *rows: Any, **options: Any
    ) -> Array:
        """Run `method` for one element of `shape` at a time. Arrays in `rows` are vectors."""

        def on_element(law: Spectrum, *row: Any) -> Array:
            return method(law.refreshed(), *row, **options)

        return map_over_batch(on_element, shape, self, *rows)


def _warn_if_rare_ones_are_gone(spectra: np.ndarray) -> None:
    """Whatever the weights, the means of j! f[j−1] are log-convex in j, which bounds each."""
    least = (spectra > 0).argmax(1) + 1
    for f, size in zip(spectra[least > 1], least[least > 1], strict=True):
        found, following = f[size - 1], f[size : size + 1].sum()
        # A Poisson count with a mean of 5 is 0 less than once in a hundred.
        if size < len(f) / 2 and size * found**2 / ((size + 1) * (following + 1)) > 5:
            warn(
                f"The singletons seem to have been removed: {found:.0f} were seen {size} times, "
                "and none fewer. The forecast rests on the rarest ones, and will be far too low. "
                "Use the counts from before that filter."
            )
            return


def _keys(key: Array, shape: Shape) -> Array:
    """Keys of this shape, each in a vector of its own."""
    check_key(key)
    return split(key, math.prod(shape)).reshape(*shape, 1)
