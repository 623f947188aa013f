"""A Metropolis–Hastings move that splits one cluster or merges two (Dahl and Newcomb, 2022).

Two rows are picked: one from a random cluster, and any other. If they share a cluster, its other
rows go to one or the other by sequential allocation: in a random order, each by its posterior
predictive under those before it. Otherwise their clusters are merged, against the probability that
such an allocation gives them back.
"""

import math

from numpy.random import Generator

from numpyro_crm._runtime.native import native
from numpyro_crm.mixture.families.formulas import SIZE, LinkedFormulas
from numpyro_crm.mixture.gibbs.clusters import (
    EMPTY,
    LAUNCH_I,
    LAUNCH_J,
    MERGED,
    Allocations,
    Clusters,
    blend,
    close_slot,
    open_slot,
)
from numpyro_crm.mixture.gibbs.protocol import PartitionPrior
from numpyro_crm.numerics.scalars import draw_index

# A side's predictive law is renewed when it has grown by this factor, and not for each row.
_GROWTH = 1.5


@native
def log_split_odds(
    formulas: LinkedFormulas,
    prior: PartitionPrior,
    clusters: Clusters,
    first: int,
    second: int,
    merged_count: int,
) -> float:
    """The posterior of two slots apart over that of them together, and likewise the probability of
    picking a row of the first. `merged_count` is the number of clusters when they are together.
    """
    stats = clusters.stats
    blend(stats, MERGED, first, second)
    a, b = stats[first, SIZE, 0], stats[second, SIZE, 0]
    total = math.log(merged_count * (a + b) / (merged_count + 1) / a)
    for k, sign in ((first, 1), (second, 1), (MERGED, -1)):
        total += sign * formulas.log_marginal(stats, k)
    return total + prior.log_split_ratio(clusters, first, second, merged_count)


@native
def split_merge(
    rng: Generator,
    formulas: LinkedFormulas,
    prior: PartitionPrior,
    clusters: Clusters,
    rows: Allocations,
) -> bool:
    count = clusters.usage.occupied
    partner = draw_index(rng, len(rows.labels))
    first = clusters.slots[draw_index(rng, count)]
    second = rows.labels[partner]
    is_split = first == second
    log_uniform = math.log(rng.random())
    if is_split and count == len(clusters.slots):
        return False
    prior.propose_split(rng, clusters, first, second)
    # A merge is accepted if the allocation's log probability, which is at most 0, is above this.
    least = -math.inf
    if not is_split:
        least = log_uniform + log_split_odds(formulas, prior, clusters, first, second, count - 1)
        if not least < 0:
            return False
    size = _gather(rng, clusters, rows, first, partner)
    if size == 0:
        return False
    followed = EMPTY if is_split else second
    log_proposal = _allocate(rng, formulas, prior, clusters, rows, size, followed, least)
    if is_split:
        log_odds = log_split_odds(formulas, prior, clusters, LAUNCH_I, LAUNCH_J, count)
        if not log_uniform < log_odds - log_proposal:
            return False
        second = open_slot(clusters)
    elif not log_proposal > least:
        return False
    blend(clusters.stats, first, LAUNCH_I, EMPTY if is_split else LAUNCH_J)
    blend(clusters.stats, second, LAUNCH_J, EMPTY)
    for k in (first, second):
        clusters.sizes[k] = clusters.row_sums[k] = 0
    prior.adopt_split(first, second, is_split)
    for place in range(size):
        member = rows.members[place]
        row = max(member, ~member)
        k = rows.labels[row] = second if is_split and member < 0 else first
        clusters.sizes[k] += 1
        clusters.row_sums[k] += row
    if not is_split:
        close_slot(clusters, second)
    return True


@native
def _gather(rng: Generator, clusters: Clusters, rows: Allocations, first: int, partner: int) -> int:
    """List a random row of `first`, the partner, and the other rows of both clusters. Returns how
    many, or 0 if the two picks are one row.
    """
    members = rows.members
    second = rows.labels[partner]
    skip = draw_index(rng, clusters.sizes[first])
    picked = -1
    size = 2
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
    formulas: LinkedFormulas,
    prior: PartitionPrior,
    clusters: Clusters,
    rows: Allocations,
    size: int,
    second: int,
    least: float,
) -> float:
    """Put the members in the two launch slots: as they lie, or at random if `second` is `EMPTY`.

    Returns the log probability of that, or any value below `least` once it is known to end there.
    """
    stats, cache = clusters.stats, clusters.cache
    members = rows.members
    # A head start for the second side lets small pieces part from a large cluster, and return.
    head_start = size ** max(2 * rng.random() - 1, 0.0) - 1
    log_prob, prob = 0.0, 1.0
    first_renewal = second_renewal = 0.0
    for k in (LAUNCH_I, LAUNCH_J):
        blend(stats, k, EMPTY, EMPTY)
        prior.clear(k)
    for place in range(size):
        is_second = place == 1
        if place > 1:
            other = place + draw_index(rng, size - place)
            members[place], members[other] = members[other], members[place]
            row = members[place]
            log_odds = formulas.log_odds_as_drawn(rows.features, row, cache, LAUNCH_I, LAUNCH_J)
            odds = math.exp(max(min(log_odds, 30.0), -30.0))
            odds *= prior.launch_odds(clusters, row, head_start)
            if second == EMPTY:
                is_second = rng.random() * (1 + odds) < odds
            else:
                is_second = rows.labels[row] == second
            prob *= (odds if is_second else 1.0) / (1 + odds)
            if prob < 1e-20:
                log_prob, prob = log_prob + math.log(prob), 1.0
                if log_prob < least:
                    break
        row = members[place]
        k = LAUNCH_J if is_second else LAUNCH_I
        members[place] = ~row if is_second else row
        formulas.add_row(rows.features, row, 1.0, stats, k)
        prior.tally(k, row, 1)
        if stats[k, SIZE, 0] >= (second_renewal if is_second else first_renewal):
            formulas.refresh(stats, cache, k)
            if is_second:
                second_renewal = _GROWTH * stats[k, SIZE, 0]
            else:
                first_renewal = _GROWTH * stats[k, SIZE, 0]
    return log_prob + math.log(prob)
