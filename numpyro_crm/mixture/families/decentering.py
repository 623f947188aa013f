"""The non-centred form of the atoms, without which the empty ones hold the base measure in place.

For each law of an atom, `from_normal` takes standard normals to nearly that law, on the real line
that `bijection` maps to its support. Its Jacobian is triangular. The density accounts for the map
exactly, so a closer one would only mix better.
"""

import math
from functools import singledispatch
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from numpyro_crm._runtime.arrays import Real, Shape
from numpyro_crm._runtime.checks import array_module, is_concrete
from numpyro_crm._runtime.given import first_given
from numpyro_crm._runtime.products import matmul
from numpyro_crm.distributions.factor_laws import InverseWishartFactor
from numpyro_crm.mixture.data.sites import Affine, in_units
from numpyro_crm.mixture.families.bijections import bijection, entries_of, lower_triangular
from numpyro_crm.mixture.families.conjugate import ConjugateFamily
from numpyro_crm.mixture.families.family import Site
from numpyro_crm.numerics.logspace import log_softplus, softplus
from numpyro_crm.numerics.triangular import invert_factor, log_diagonal

DECENTERED = "_decentered"
_HALF_CENTRED = math.log(2e4)
"""The log ratio of a mean's prior variance to its posterior one, at which it is half centred."""

Mapped = tuple[Array, Array]
"""Points on the real line, and the diagonal of the Jacobian."""


@singledispatch
def from_normal(law: dist.Distribution, z: Array) -> Mapped:
    raise TypeError(f"{type(law).__name__} has no non-centred form.")


@from_normal.register
def _independent(law: dist.Independent, z: Array) -> Mapped:
    return from_normal(law.base_dist, z)


@from_normal.register
def _expanded(law: dist.ExpandedDistribution, z: Array) -> Mapped:
    return from_normal(law.base_dist, z)


@from_normal.register
def _normal(law: dist.Normal, z: Array) -> Mapped:
    return law.loc + law.scale * z, jnp.broadcast_to(law.scale, z.shape)


@from_normal.register
def _multivariate_normal(law: dist.MultivariateNormal, z: Array) -> Mapped:
    factor = law.scale_tril
    return law.loc + (factor * z[..., None, :]).sum(-1), jnp.exp(log_diagonal(factor))


def _log_gamma(shape: Real, log_rate: Real, z: Array) -> Mapped:
    """Wilson and Hilferty's cube, bent so that it stays positive. Under a far smaller shape than
    0.1 it would start samplers where the variable underflows.
    """
    shape = jnp.sqrt(shape**2 + 0.01)
    root, spread = 8 - 8 / (9 * shape), 8 / 3 * shape**-0.5
    log_bent = log_softplus(root + spread * z)
    slope = 3 * spread * jnp.exp(-softplus(-root - spread * z) - log_bent)
    return jnp.log(shape / 8**3) + 3 * log_bent - log_rate, slope


@from_normal.register
def _gamma(law: dist.Gamma, z: Array) -> Mapped:
    return _log_gamma(law.concentration, jnp.log(law.rate), z)


@from_normal.register
def _inverse_gamma(law: dist.InverseGamma, z: Array) -> Mapped:
    log_gamma, slope = _log_gamma(law.concentration, jnp.log(law.rate), -z)
    return -log_gamma, slope


@from_normal.register
def _dirichlet(law: dist.Dirichlet, z: Array) -> Mapped:
    """For a symmetric law. A stick's logit is the log of a gamma variable less that of a larger
    one, so it is part skewed like the first, and part normal.
    """
    later = np.arange(z.shape[-1], 0, -1)
    shapes = law.concentration[..., 1:], law.concentration[..., 1:] * later
    # Near the digamma and trigamma functions.
    means = [jnp.log(x + 0.5) - 1 / x for x in shapes]
    own, rest = (1 / x**2 + 1 / (x + 0.55) for x in shapes)
    skewed = 1 - rest / own
    log_gamma, slope = _log_gamma(shapes[0], means[0], z)
    straight = jnp.sqrt(own + rest) - skewed * jnp.sqrt(own)
    centre = means[0] - means[1] + np.log(later)
    return centre + skewed * log_gamma + straight * z, skewed * slope + straight


@from_normal.register
def _inverse_wishart(law: InverseWishartFactor, z: Array) -> Mapped:
    """By Bartlett's decomposition: the scale's factor, times the inverse of a triangular matrix
    with chi variables on its diagonal and normal ones below.
    """
    d, scale = law.event_shape[0], law.scale_tril
    log_squares, slope = _log_gamma(
        (law.concentration - np.arange(d)[::-1]) / 2, -np.log(2), -z[..., -d:]
    )
    bartlett = lower_triangular(jnp.concatenate([-z[..., :-d], jnp.exp(log_squares / 2)], -1))
    factor, logs = matmul(scale, invert_factor(bartlett)), log_diagonal(scale) - log_squares / 2
    slopes = jnp.exp(logs[..., None] - log_squares[..., None, :] / 2)
    below = (entries_of(x)[..., :-d] for x in (factor, slopes))
    point, slope = (jnp.concatenate(x, -1) for x in zip(below, (logs, slope / 2), strict=True))
    return point, slope


class Decentered(dist.Distribution):
    """The law of z, where the atoms `atom_at(z)` have the given law.

    A location is z itself, in the share `centring` (Papaspiliopoulos, Roberts and Sköld, 2007).
    """

    arg_constraints: dict[str, Any] = {}
    pytree_data_fields = ("law", "centring")

    def __init__(self, law: dist.Distribution, centring: Array) -> None:
        self.law, self.centring = law, centring
        super().__init__(centring.shape, bijection(law.support).inverse_shape(law.event_shape))

    @dist.constraints.dependent_property(is_discrete=False)
    def support(self) -> dist.constraints.Constraint:
        return dist.constraints.independent(dist.constraints.real, self.event_dim)

    @property
    def is_location(self) -> bool:
        support = self.law.support
        return getattr(support, "base_constraint", support) is dist.constraints.real

    def _point(self, z: Array) -> Mapped:
        point, slope = from_normal(self.law, z)
        if not self.is_location:
            return point, slope
        share = self.centring.reshape(-1, *[1] * self.event_dim)
        return (1 - share) * point + share * z, jnp.broadcast_to(
            (1 - share) * slope + share, z.shape
        )

    def atom_at(self, z: Array) -> Array:
        return bijection(self.law.support)(self._point(z)[0])

    def noise_of(self, atom: Array) -> Array:
        """The inverse of `atom_at`, by Newton's method on the Jacobian's diagonal."""
        target = bijection(self.law.support).inv(atom)

        def step(z: Array, _: None) -> tuple[Array, None]:
            point, slope = self._point(z)
            return z + jnp.clip(
                jnp.nan_to_num((target - point) / slope), -1 - abs(z), 1 + abs(z)
            ), None

        # Each step settles one more row of a triangular Jacobian.
        return jax.lax.scan(
            step, jnp.zeros_like(target), length=30 + 2 * max(self.law.event_shape, default=0)
        )[0]

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return self.noise_of(self.law.expand(self.batch_shape).sample(key, sample_shape))

    def log_prob(self, value: Array) -> Array:
        (point, slope), to_support = self._point(value), bijection(self.law.support)
        atom = to_support(point)
        terms = to_support.log_abs_det_jacobian(point, atom), jnp.log(slope)
        own_axes = value.ndim - self.event_dim
        return self.law.log_prob(atom) + sum(x.sum(range(own_axes, x.ndim)) for x in terms)


def decentering(
    centred: Site, maps: dict[str, Affine], family: ConjugateFamily, log_weights: Array, rows: int
) -> Site:
    """The site `<name>_decentered` takes the place of an atom's, unless the caller has a value for
    the atom. Then it stays as `centred` declares it.
    """
    # Rows that pin a mean down far more tightly than its prior does would make a narrow ridge of z.
    log_ratio = log_weights + math.log(rows or 1) - jnp.log(family.parts[0].base.precision)
    centring = jax.nn.sigmoid(log_ratio - _HALF_CENTRED)

    def site(name: str, law: dist.Distribution) -> Array:
        own = in_units(law, maps.get(name)).expand(centring.shape)
        other = Decentered(law, centring)
        given = first_given({name: own, name + DECENTERED: other})
        if given and given.name == name:
            # NumPyro's tools of inspection give both values, and count on both sites.
            if first_given({name + DECENTERED: other}):
                numpyro.sample(name + DECENTERED, other.mask(False))
            return centred(name, law)
        if name in maps and other.is_location:
            _refuse_other_data(name, maps[name], rows)
        atom = other.atom_at(jnp.asarray(numpyro.sample(name + DECENTERED, other)))
        numpyro.deterministic(name, maps[name].forward(atom) if name in maps else atom)
        return atom

    return site


def _refuse_other_data(name: str, units: Affine, rows: int) -> None:
    """The map of a location follows the data. An autoguide gives the coordinates alone, but its
    parameters come along, so one of them can tell which data those coordinates are for.
    """
    xp = array_module(units)
    now = xp.array([rows, xp.abs(units.shift).sum(), xp.abs(units.scale).sum()], float)
    then = numpyro.param(f"{name}{DECENTERED}_for", now)
    if is_concrete(now, then) and not np.allclose(then, now, rtol=1e-3, atol=0):
        raise ValueError(
            f"The values of {name}{DECENTERED} were fitted to other data, and would give wrong "
            f"atoms here. Pass draws that have {name} itself, from the guide's sample_posterior, "
            "or use model.guide, or NGGPMixture(centered=True)."
        )
