"""A Metropolis–Hastings move that splits one cluster or merges two (Dahl and Newcomb, 2022).

Two rows are picked: one from a random cluster, and any other. If they share a cluster, its other
rows go to one or the other by sequential allocation: in a random order, each by its posterior
predictive under those before it. Otherwise their clusters are merged, against the probability that
such an allocation gives them back.
"""

import math

from numpy.random import Generator

from numpyro_crm._runtime.native import native
from numpyro_crm.mixture.families.formulas import SIZE, Formulas
from numpyro_crm.mixture.gibbs.clusters import (
    EMPTY,
    FIRST,
    MERGED,
    OCCUPIED,
    SECOND,
    Allocations,
    Clusters,
    blend,
    close_slot,
    open_slot,
)
from numpyro_crm.mixture.gibbs.eppf import EPPF, log_opening, log_tilted_moment
from numpyro_crm.numerics.scalars import draw_index

# A side's predictive law is renewed when it has grown by this factor, and not for each row.
_GROWTH = 1.2


@native
def log_split_odds(
    formulas: Formulas, eppf: EPPF, clusters: Clusters, first: int, second: int, merged_count: int
) -> float:
    """The posterior of two slots apart over that of them together, and likewise the probability of
    picking a row of the first. `merged_count` is the number of clusters when they are together.
    """
    stats = clusters.stats
    a, b = int(stats[first, SIZE, 0]), int(stats[second, SIZE, 0])
    blend(stats, MERGED, first, second)
    total = log_opening(eppf, merged_count) + math.log(
        merged_count * (a + b) / (merged_count + 1) / a
    )
    for k, size, sign in ((first, a, 1), (second, b, 1), (MERGED, a + b, -1)):
        total += sign * (formulas.log_marginal(stats, k) + log_tilted_moment(eppf, size))
    return total


@native
def split_merge(
    rng: Generator, formulas: Formulas, eppf: EPPF, clusters: Clusters, rows: Allocations
) -> bool:
    m, count = len(rows.labels), clusters.used[OCCUPIED]
    partner = draw_index(rng, m)
    first, second = clusters.slots[draw_index(rng, count)], rows.labels[partner]
    splitting, log_uniform = first == second, math.log(rng.random())
    if splitting and count == len(clusters.slots):
        return False
    # A merge is accepted if the allocation's log probability, which is at most 0, is above this.
    least = -math.inf
    if not splitting:
        least = log_uniform + log_split_odds(formulas, eppf, clusters, first, second, count - 1)
        if not least < 0:
            return False
    size = _gather(rng, clusters, rows, first, partner)
    if size == 0:
        return False
    log_proposal = _allocate(
        rng, formulas, clusters, rows, size, -1 if splitting else second, least
    )
    if splitting:
        log_odds = log_split_odds(formulas, eppf, clusters, FIRST, SECOND, count)
        if not log_uniform < log_odds - log_proposal:
            return False
        second = open_slot(clusters)
    elif not log_proposal > least:
        return False
    blend(clusters.stats, first, FIRST, EMPTY if splitting else SECOND)
    blend(clusters.stats, second, SECOND, EMPTY)
    for k in (first, second):
        clusters.sizes[k] = clusters.row_sums[k] = 0
    for place in range(size):
        member = rows.members[place]
        row = max(member, ~member)
        k = rows.labels[row] = second if splitting and member < 0 else first
        clusters.sizes[k] += 1
        clusters.row_sums[k] += row
    if not splitting:
        close_slot(clusters, second)
    return True


@native
def _gather(rng: Generator, clusters: Clusters, rows: Allocations, first: int, partner: int) -> int:
    """List a random row of `first`, the partner, and the other rows of both clusters. Returns how
    many, or 0 if the two picks are one row.
    """
    members, second = rows.members, rows.labels[partner]
    size, picked, skip = 2, -1, draw_index(rng, clusters.sizes[first])
    for row in range(len(rows.labels)):
        label = rows.labels[row]
        skip -= label == first
        if skip == -1 and picked < 0:
            picked = row
        elif size < len(members):
            members[size] = row
            size += ((label == first) | (label == second)) & (row != partner)
    if picked == partner:
        return 0
    members[0], members[1] = picked, partner
    return size


@native
def _allocate(
    rng: Generator,
    formulas: Formulas,
    clusters: Clusters,
    rows: Allocations,
    size: int,
    second: int,
    least: float,
) -> float:
    """Put the members in `FIRST` and `SECOND`: at random, or if `second` is a slot, as they lie.

    Returns the log probability of that, or any value below `least` once it is known to end there.
    """
    stats, cache, members, features = clusters.stats, clusters.cache, rows.members, rows.features
    # A head start for the second side lets small pieces part from a large cluster, and return.
    head_start = size ** max(2 * rng.random() - 1, 0.0) - 1
    log_prob, prob, first_renewal, second_renewal = 0.0, 1.0, 0.0, 0.0
    for k in (FIRST, SECOND):
        blend(stats, k, EMPTY, EMPTY)
    for place in range(size):
        side = place == 1
        if place > 1:
            other = place + draw_index(rng, size - place)
            members[place], members[other] = members[other], members[place]
            log_odds = formulas.log_predictive(features, members[place], cache, SECOND, 0)
            log_odds -= formulas.log_predictive(features, members[place], cache, FIRST, 0)
            odds = math.exp(max(min(log_odds, 30.0), -30.0))
            odds *= (stats[SECOND, SIZE, 0] + head_start) / stats[FIRST, SIZE, 0]
            if second < 0:
                side = rng.random() * (1 + odds) < odds
            else:
                side = rows.labels[members[place]] == second
            prob *= (odds if side else 1.0) / (1 + odds)
            if prob < 1e-20:
                log_prob, prob = log_prob + math.log(prob), 1.0
                if log_prob < least:
                    break
        row, k = members[place], SECOND if side else FIRST
        members[place] = ~row if side else row
        formulas.add_row(features, row, 1.0, stats, k)
        if stats[k, SIZE, 0] >= (second_renewal if side else first_renewal):
            formulas.refresh(stats, cache, k)
            renewal = _GROWTH * stats[k, SIZE, 0]
            first_renewal, second_renewal = (
                (first_renewal, renewal) if side else (renewal, second_renewal)
            )
    return log_prob + math.log(prob)
