"""The prior predictive of a family with no closed form, by quasi-Monte Carlo.

Sobol' points are put through logistic laws that cover the base measure on the real line, and are
weighted by its density. So it needs no quantile function, and heeds a `numpyro.factor`.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions import biject_to

from numpyro_crm._runtime.arrays import precision
from numpyro_crm._runtime.staging import staged
from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.families.family import Atoms, Family, sample_atoms

_TRIAL_DRAWS = 1024
_PAIRS_PER_CHUNK = 2**20


class Quadrature(NamedTuple):
    """Two independent rules of one size, end to end, whose gap shows their error."""

    atoms: Atoms
    log_weights: Array


class Cover(NamedTuple):
    """For each site, the median and the scale of its prior on the real line."""

    centre: Atoms
    scale: Atoms


def latent_sites(trace: dict[str, Any]) -> dict[str, Any]:
    return {k: x for k, x in trace.items() if x["type"] == "sample" and not x["is_observed"]}


def prior_draws(family: Family, key: Array, count: int) -> tuple[Atoms, Atoms]:
    """Some atoms, and the same on the real line, where none has underflowed. The values of a site
    that is real already are the same objects.
    """
    with handlers.block(), handlers.trace() as trace, handlers.seed(rng_seed=key):
        atoms = sample_atoms(family, count)
    reach = -math.log(precision().tiny)
    maps = {name: biject_to(site["fn"].support) for name, site in latent_sites(trace).items()}

    def on_real_line(name: str, x: Array) -> Array:
        return (
            x if (y := maps[name].inv(x)) is x else jnp.nan_to_num(y, posinf=reach, neginf=-reach)
        )

    return atoms, {name: on_real_line(name, x) for name, x in atoms.items()}


def cover_of(free: Atoms) -> Cover:
    """From the 10%, 50% and 90% points of draws, since a prior may have no mean."""
    cover = Cover({}, {})
    for name, x in jax.lax.stop_gradient(free).items():
        low, middle, high = jnp.sort(x, 0)[len(x) * np.array([1, 5, 9]) // 10]
        cover.centre[name], cover.scale[name] = middle, (high - low) / 2.56 + 1e-7
    return cover


@staged
def find_cover(family: Family) -> Cover:
    return cover_of(prior_draws(family, jax.random.key(0), _TRIAL_DRAWS)[1])


def quadrature(family: Family, cover: Cover, size: int) -> Quadrature:
    from scipy.stats.qmc import Sobol

    width = sum(x.size for x in cover.centre.values())
    points = np.vstack([Sobol(width, rng=seed).random(size // 2) for seed in range(2)]) + 2.0**-31
    return _weigh(family, cover, np.log(points / (1 - points)))


@staged
def _weigh(family: Family, cover: Cover, logits: Array) -> Quadrature:
    size, ends = len(logits), np.cumsum([x.size for x in cover.centre.values()])
    parts = dict(zip(cover.centre, jnp.split(logits, ends[:-1], 1), strict=True))
    terms = [jax.nn.softplus(logits) + jax.nn.softplus(-logits)]

    def place(site: dict[str, Any]) -> Array | None:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        centre, scale = (x[site["name"]] for x in cover)
        point = centre + 0.75 * scale * parts[site["name"]].reshape(size, *centre.shape)
        value = (to_support := biject_to(site["fn"].support))(point)
        terms.append(to_support.log_abs_det_jacobian(point, value))
        return value

    with handlers.trace() as trace, handlers.substitute(substitute_fn=place):
        atoms = sample_atoms(family, size)
    terms += [x["fn"].log_prob(x["value"]) for x in trace.values() if x["type"] == "sample"]
    total = sum(x.reshape(size, -1).sum(1) for x in terms)
    # An atom that has overflowed is put in the place of the first, with no weight.
    is_sound = jnp.isfinite(total)
    source = jnp.where(is_sound, np.arange(size), is_sound.argmax())
    halves = jax.nn.log_softmax(jnp.where(is_sound, total, -jnp.inf).reshape(2, -1))
    return Quadrature(jax.tree.map(lambda x: x[source], atoms), halves.ravel() - math.log(2))


@staged
def log_integrals(family: Family, rule: Quadrature, rows: Rows) -> Array:
    """(row, 2): each half's part of the prior predictive."""

    def of_row(row: Rows) -> Array:
        table = family.log_likelihood(rule.atoms, jax.tree.map(lambda x: x[None], row))[:, 0]
        terms = jnp.where(jnp.isnan(table), -jnp.inf, table) + rule.log_weights
        return jax.nn.logsumexp(terms.reshape(2, -1), 1)

    if rows.size * len(rule.log_weights) <= _PAIRS_PER_CHUNK:
        return jax.vmap(of_row)(rows)
    return jax.lax.map(of_row, rows)


def relative_error(halves: Any) -> float:
    """The mean over rows, from `log_integrals`. It is at most 1."""
    with np.errstate(invalid="ignore"):
        gaps = np.abs(np.tanh(np.diff(np.asarray(halves, float)) / 2))
    return float(np.nan_to_num(gaps, nan=1.0).mean())
