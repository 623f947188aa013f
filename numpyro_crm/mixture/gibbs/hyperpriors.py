"""Any NumPyro prior on a hyperparameter, as a table that native code can read."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution
from scipy.special import expit, log_expit

from numpyro_crm._runtime.checks import is_concrete
from numpyro_crm._runtime.native import native
from numpyro_crm.mixture.weights.log_densities import log_hyperpriors
from numpyro_crm.mixture.weights.pitman_yor import SCORE
from numpyro_crm.mixture.weights.prior import WeightPrior, log_priors

# Between these nodes a straight line is within 1e-6 of a smooth log density, near its mode.
_NODES = 16_384
_REACH = 700.0
LOWER, UPPER, CENTRE, WIDTH = range(4)
GROUP_ROW = 3
"""That of the groups' concentration, after the three of the root."""


class Hyperpriors(NamedTuple):
    """A row for each hyperparameter. A learned one is a point y of the real line, mapped onto its
    support, and its log density is tabulated evenly in asinh((y − centre)/width).
    """

    frames: np.ndarray
    """The ends of the support, the centre and the width. A fixed value is both ends."""
    tables: np.ndarray


def tabulate_hyperpriors(prior: WeightPrior) -> Hyperpriors:
    if not is_concrete(prior):
        return _tabulate_traced(prior)
    names = prior.all_names
    frames, tables = (
        np.tile([-np.inf, np.inf, 0, 1], (len(names), 1)),
        np.zeros((len(names), _NODES)),
    )
    laws = _proper_priors(prior)
    rows = {name: names.index(name) for name in laws}
    for name, value in prior.fixed.items():
        frames[names.index(name), :2] = value
    for name, row in rows.items():
        support = laws[name].support
        frames[row, :2] = support.lower_bound, getattr(support, "upper_bound", np.inf)
    # The first pass finds the mode and its width, and the second resolves them.
    for last in (False, True) if rows else ():
        nodes = {name: _nodes(frames[row]) for name, row in rows.items()}
        found = log_hyperpriors(laws, {name: x[1] for name, x in nodes.items()})
        for name, row in rows.items():
            y, values, log_jacobian = nodes[name]
            table = found[name] + log_jacobian
            inside = (values > frames[row, LOWER]) & (values < frames[row, UPPER])
            tables[row] = np.where(inside & np.isfinite(table), table, -np.inf)
            if not np.isfinite(tables[row]).any():
                raise ValueError(f"The prior of {name} has no finite log density on its support.")
            if not last:
                span = np.gradient(y)[tables[row] >= tables[row].max() - 0.5].sum()
                frames[row, 2:] = y[tables[row].argmax()], min(span / 2, 1.0)
    return Hyperpriors(frames, tables)


def _tabulate_traced(prior: WeightPrior) -> Hyperpriors:
    """The same under a transformation, where the nodes cannot follow the mode."""
    frames, tables = [], []
    for name in prior.all_names:
        law, table = _proper_priors(prior).get(name), jnp.zeros(_NODES)
        ends: list[Any] = [prior.fixed.get(name, end) for end in (-np.inf, np.inf)]
        if law is not None:
            ends = [law.support.lower_bound, getattr(law.support, "upper_bound", np.inf)]
            is_bounded = hasattr(law.support, "upper_bound")
            _, unit, log_jacobian = _nodes(np.array([0.0, 1.0 if is_bounded else np.inf, 0.0, 1.0]))
            values = ends[0] + np.minimum(unit, 1e38) * (ends[1] - ends[0] if is_bounded else 1.0)
            table = log_priors({name: law}, {name: values})[name] + log_jacobian
            inside = (values > ends[0]) & (values < ends[1]) & (unit < 1e38)
            table = jnp.where(inside & jnp.isfinite(table), table, -jnp.inf)
        frames.append(jnp.array([*ends, 0.0, 1.0]))
        tables.append(table)
    return Hyperpriors(jnp.stack(frames), jnp.stack(tables))  # type: ignore[arg-type]


def _proper_priors(prior: WeightPrior) -> dict[str, Distribution]:
    """Those that need a table. A Pitman–Yor score has a flat one, on the whole line."""
    return {name: law for name, law in prior.learned.items() if name != SCORE}


def _nodes(frame: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points y, the values there, and the log slope of the map between them."""
    lower, upper, centre, width = frame
    y = centre + width * np.sinh(np.linspace(-1, 1, _NODES) * math.asinh(_REACH / width))
    if upper == np.inf:
        return y, lower + np.exp(np.minimum(y, _REACH)), y
    return y, lower + (upper - lower) * expit(y), log_expit(y) + log_expit(-y)


@native
def is_learned(priors: Hyperpriors, row: int) -> bool:
    return priors.frames[row, LOWER] < priors.frames[row, UPPER]


@native
def value_at(priors: Hyperpriors, row: int, y: float) -> float:
    lower, upper = priors.frames[row, LOWER], priors.frames[row, UPPER]
    if lower == -math.inf:
        return y
    return lower + (math.exp(y) if upper == math.inf else (upper - lower) / (1 + math.exp(-y)))


@native
def log_hyperprior(priors: Hyperpriors, row: int, y: float) -> float:
    centre, width = priors.frames[row, CENTRE], priors.frames[row, WIDTH]
    place = (math.asinh((y - centre) / width) / math.asinh(_REACH / width) + 1) * (_NODES - 1) / 2
    if not 0 <= place < _NODES - 1:
        return -math.inf
    node, table = int(place), priors.tables
    return (node + 1 - place) * table[row, node] + (place - node) * table[row, node + 1]
