"""What grouped rows add to a chain, by the direct assignment sampler of Teh and others (2006).

Each group is a Dirichlet process on the root. The sweep alternates between two forms of the state.
Given the root's weights, labels move by each group's Pólya urn. Given the tables of the Chinese
restaurant franchise, the weights are integrated out, and the root sees tables where it saw rows.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from numpyro_crm._runtime.native import inlined, native
from numpyro_crm.mixture.gibbs.clusters import EMPTY, OCCUPIED, Allocations, Clusters
from numpyro_crm.mixture.gibbs.eppf import (
    EPPF,
    LOG_U,
    MASS,
    SAMPLE_SIZE,
    SIGMA,
    TILT,
    log_laplace_exponent,
    log_opening,
    move_to,
)
from numpyro_crm.mixture.gibbs.hyperparameters import Hyperparameters, adapted
from numpyro_crm.mixture.gibbs.hyperpriors import (
    GROUP_ROW,
    Hyperpriors,
    is_learned,
    log_hyperprior,
    value_at,
)
from numpyro_crm.mixture.gibbs.weights import (
    draw_log_remainder,
    draw_log_weight,
    log_weight_density,
)
from numpyro_crm.numerics.scalars import draw_index, draw_log_gamma, log_add, log_rising

POSITION, STEP, CONCENTRATION, LOG_TOTAL = range(4)
"""The entries of `Groups.state`: the concentration's point on the real line, the size of its steps,
and its value; and the log of the root's total mass."""
_CONCENTRATION_STEPS = 2
# A split gives its first cluster a share v, with a density proportional to v^(this − 1).
_SHARE_POWER = 0.35


class Groups(NamedTuple):
    of_row: np.ndarray
    sizes: np.ndarray
    counts: np.ndarray
    """(slot, group): the rows."""
    work: np.ndarray
    """(slot, group)."""
    log_weights: np.ndarray
    """For each slot, the root's unnormalised weight."""
    masses: np.ndarray
    """For each slot, the concentration times the root's share."""
    state: np.ndarray
    order: np.ndarray
    """The rows, in the order in which they were last seated."""
    alone: np.ndarray
    """First come the rows that have a table to themselves."""


def groups_of(of_row: np.ndarray, count: int, capacity: int) -> Groups:
    of_row, shape = np.array(of_row, np.int64), (capacity - EMPTY, count)
    counts, work, (log_weights, masses) = (
        np.zeros(shape, np.int32),
        np.zeros(shape),
        np.zeros((2, shape[0])),
    )
    sizes, state = np.bincount(of_row, minlength=count), np.zeros(LOG_TOTAL + 1)
    order, alone = np.arange(len(of_row)), np.zeros_like(of_row)
    return Groups(of_row, sizes, counts, work, log_weights, masses, state, order, alone)


@native
def recount_groups(clusters: Clusters, rows: Allocations, groups: Groups) -> None:
    for place in range(clusters.used[OCCUPIED]):
        clear_counts(groups, clusters.slots[place])
    for row in range(len(rows.labels)):
        groups.counts[rows.labels[row], groups.of_row[row]] += 1


@native
def clear_counts(groups: Groups, k: int) -> None:
    for j in range(len(groups.sizes)):
        groups.counts[k, j] = 0


@native
@inlined
def urn_weight(groups: Groups, k: int, row: int, own: int) -> float:
    """That of a cluster for this row, which is `own` of its rows."""
    return groups.counts[k, groups.of_row[row]] - own + groups.masses[k]


@native
def set_weight(groups: Groups, k: int, log_weight: float) -> None:
    groups.log_weights[k] = log_weight
    share = math.exp(log_weight - groups.state[LOG_TOTAL])
    groups.masses[k] = max(groups.state[CONCENTRATION] * share, 1e-300)


@native
def draw_root(
    rng: Generator, eppf: EPPF, priors: Hyperpriors, clusters: Clusters, groups: Groups
) -> None:
    """Its weights, given the tables and U. Neither of those is then part of the state."""
    count, total = clusters.used[OCCUPIED], -math.inf
    for place in range(eppf.n or count):
        k = clusters.slots[place]
        groups.log_weights[k] = draw_log_weight(rng, eppf, clusters.tables[k] * (place < count))
        total = log_add(total, groups.log_weights[k])
    total = total if eppf.n else log_add(total, draw_log_remainder(rng, eppf, 0.0))
    groups.state[LOG_TOTAL] = total
    _set_concentration(priors, clusters, groups)
    # A merge proposes an empty atom's weight under this tilt, which no label affects.
    move_to(eppf, eppf.point[MASS], eppf.point[SIGMA], eppf.point[TILT], -total)


@native
def _set_concentration(priors: Hyperpriors, clusters: Clusters, groups: Groups) -> None:
    groups.state[CONCENTRATION] = priors.frames[GROUP_ROW, 0]
    if is_learned(priors, GROUP_ROW):
        groups.state[CONCENTRATION] = value_at(priors, GROUP_ROW, groups.state[POSITION])
    for place in range(clusters.used[OCCUPIED]):
        k = clusters.slots[place]
        set_weight(groups, k, groups.log_weights[k])


@native
def _log_urn(groups: Groups, k: int, other: int, mass: float) -> float:
    """What the groups' urns give the rows of two slots as one cluster. `other` may be `EMPTY`."""
    total, base = 0.0, math.lgamma(mass)
    for j in range(len(groups.sizes)):
        total += log_rising(mass, groups.counts[k, j] + groups.counts[other, j], base)
    return total


@native
def update_concentration(
    rng: Generator, priors: Hyperpriors, clusters: Clusters, groups: Groups, adaptation: float
) -> None:
    """Random-walk Metropolis, with the tables integrated out."""
    state, current = groups.state, -math.inf
    for turn in range(is_learned(priors, GROUP_ROW) * (1 + _CONCENTRATION_STEPS)):
        before = state[POSITION]
        state[POSITION] += (turn > 0) * state[STEP] * (4 * rng.random() - 2)
        _set_concentration(priors, clusters, groups)
        proposed = log_hyperprior(priors, GROUP_ROW, state[POSITION])
        base = math.lgamma(state[CONCENTRATION])
        for size in groups.sizes:
            proposed -= log_rising(state[CONCENTRATION], size, base)
        for place in range(clusters.used[OCCUPIED]):
            k = clusters.slots[place]
            proposed += _log_urn(groups, k, EMPTY, groups.masses[k])
        accepted = turn == 0 or math.log(rng.random()) < proposed - current
        current, state[POSITION] = (proposed, state[POSITION]) if accepted else (current, before)
        state[STEP] = adapted(state[STEP], accepted, adaptation * (turn > 0))
    _set_concentration(priors, clusters, groups)


@native
def draw_group_weights(rng: Generator, clusters: Clusters, groups: Groups) -> None:
    """Into `work`: each group's log weights at the occupied atoms, up to a constant."""
    for place in range(clusters.used[OCCUPIED]):
        k = clusters.slots[place]
        for j in range(len(groups.sizes)):
            groups.work[k, j] = draw_log_gamma(rng, groups.counts[k, j] + groups.masses[k])


@native
def draw_tables(
    rng: Generator,
    eppf: EPPF,
    state: Hyperparameters,
    clusters: Clusters,
    rows: Allocations,
    groups: Groups,
) -> int:
    """Seat the rows, and draw U. Returns how many rows are alone at a table.

    By Feller's coupling, the rows of a group and cluster come in random order, and each either
    opens a table or joins the latest.
    """
    m, order, counts, is_alone = len(rows.labels), groups.order, groups.counts, rows.members
    for place in range(clusters.used[OCCUPIED]):
        clear_counts(groups, clusters.slots[place])
        clusters.tables[clusters.slots[place]] = 0
    tables = 0
    for turn in range(m):
        # The whole part of one uniform draw picks the row, and its fraction seats it.
        level = rng.random() * (m - turn)
        other = turn + int(level)
        order[turn], order[other] = order[other], order[turn]
        row = order[turn]
        k, j = rows.labels[row], groups.of_row[row]
        opens = (level - int(level)) * (counts[k, j] + groups.masses[k]) <= groups.masses[k]
        if not opens:
            is_alone[int(groups.work[k, j])] = 0
        is_alone[row], groups.work[k, j] = opens, row
        counts[k, j] += 1
        clusters.tables[k] += opens
        tables += opens
    point, log_u = eppf.point, draw_log_gamma(rng, tables) - groups.state[LOG_TOTAL]
    point[SAMPLE_SIZE] = tables
    move_to(eppf, point[MASS], point[SIGMA], point[TILT], log_u)
    state.position[LOG_U] = log_laplace_exponent(eppf)
    singles = 0
    for row in range(m):
        groups.alone[singles] = row
        singles += is_alone[row]
    return singles


@native
def propose_weights(
    rng: Generator, eppf: EPPF, clusters: Clusters, groups: Groups, first: int, second: int
) -> tuple[float, float, float]:
    """The log weights of the cluster whole and of the atom that it then leaves empty, which only a
    finite n has; and the first part's share of those two. `second` is `first` for a split.

    A split or a merge keeps their sum, and so the root's total (Green, 1995).
    """
    own, count = groups.log_weights[first], clusters.used[OCCUPIED]
    if first == second:
        spare = -math.inf
        if eppf.n:
            other = count + draw_index(rng, eppf.n - count)
            slots = clusters.slots
            slots[count], slots[other] = slots[other], slots[count]
            spare = groups.log_weights[slots[count]]
        return own, spare, (1 - rng.random()) ** (1 / _SHARE_POWER)
    both = log_add(own, groups.log_weights[second])
    spare = draw_log_weight(rng, eppf, 0) if eppf.n else -math.inf
    whole = both + math.log1p(-math.exp(spare - both)) if spare < both else math.nan
    return whole, spare, math.exp(own - both)


@native
def log_prior_odds(
    eppf: EPPF,
    groups: Groups,
    first: int,
    second: int,
    proposal: tuple[float, float, float],
    merged_count: int,
) -> float:
    """Of two slots apart over them together, with the densities of the proposed weights."""
    whole, spare, share = proposal
    both = log_add(whole, spare)
    total = log_opening(eppf, merged_count) - math.exp(spare + eppf.point[LOG_U]) + both
    total -= math.log(_SHARE_POWER) + (_SHARE_POWER - 1) * math.log(share)
    total -= log_weight_density(eppf, whole)
    unit = math.log(groups.state[CONCENTRATION]) - groups.state[LOG_TOTAL]
    total -= _log_urn(groups, first, second, math.exp(whole + unit))
    for k in (first, second):
        total += log_weight_density(eppf, groups.log_weights[k])
        total += _log_urn(groups, k, EMPTY, groups.masses[k])
    return total
