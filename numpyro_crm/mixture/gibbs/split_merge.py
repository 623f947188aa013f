"""A Metropolis–Hastings move that splits one cluster or merges two (Dahl and Newcomb, 2022).

Two rows are picked: one from a random cluster, and any other. If they share a cluster, its other
rows go to one or the other by sequential allocation: in a random order, each by its posterior
predictive under those before it. Otherwise their clusters are merged, against the probability that
such an allocation gives them back. With groups the root's weight is split or merged too, and the
allocation follows each group's urn.
"""

import math

from numpy.random import Generator

from numpyro_crm._runtime.native import native
from numpyro_crm.mixture.families.formulas import SIZE, Formulas
from numpyro_crm.mixture.gibbs.clusters import (
    EMPTY,
    LAUNCH_I,
    LAUNCH_J,
    MERGED,
    OCCUPIED,
    Allocations,
    Clusters,
    blend,
    close_slot,
    open_slot,
)
from numpyro_crm.mixture.gibbs.eppf import EPPF, log_opening, log_tilted_moment
from numpyro_crm.mixture.gibbs.groups import (
    Groups,
    clear_counts,
    log_prior_odds,
    propose_weights,
    set_weight,
    urn_weight,
)
from numpyro_crm.numerics.scalars import draw_index, log_add

# A side's predictive law is renewed when it has grown by this factor, and not for each row.
_GROWTH = 1.2
NO_WEIGHTS = 0.0, 0.0, 0.0


@native
def log_split_odds(
    formulas: Formulas,
    eppf: EPPF,
    clusters: Clusters,
    first: int,
    second: int,
    merged_count: int,
    groups: Groups | None,
    proposal: tuple[float, float, float],
) -> float:
    """The posterior of two slots apart over that of them together, and likewise the probability of
    picking a row of the first. `merged_count` is the number of clusters when they are together.
    """
    stats = clusters.stats
    a, b = int(stats[first, SIZE, 0]), int(stats[second, SIZE, 0])
    blend(stats, MERGED, first, second)
    total = math.log(merged_count * (a + b) / (merged_count + 1) / a)
    of_prior = log_opening(eppf, merged_count)
    for k, size, sign in ((first, a, 1), (second, b, 1), (MERGED, a + b, -1)):
        total += sign * formulas.log_marginal(stats, k)
        of_prior += sign * log_tilted_moment(eppf, size) if groups is None else 0.0
    if groups is not None:
        of_prior = log_prior_odds(eppf, groups, first, second, proposal, merged_count)
    return total + of_prior


@native
def split_merge(
    rng: Generator,
    formulas: Formulas,
    eppf: EPPF,
    clusters: Clusters,
    rows: Allocations,
    groups: Groups | None,
) -> bool:
    m, count = len(rows.labels), clusters.used[OCCUPIED]
    partner = draw_index(rng, m)
    first, second = clusters.slots[draw_index(rng, count)], rows.labels[partner]
    splitting, log_uniform = first == second, math.log(rng.random())
    if splitting and count == len(clusters.slots):
        return False
    proposal = NO_WEIGHTS
    if groups is not None:
        whole, spare, share = proposal = propose_weights(rng, eppf, clusters, groups, first, second)
        set_weight(groups, LAUNCH_I, log_add(whole, spare) + math.log(share))
        set_weight(groups, LAUNCH_J, log_add(whole, spare) + math.log1p(-share))
    # A merge is accepted if the allocation's log probability, which is at most 0, is above this.
    least = -math.inf
    if not splitting:
        least = log_uniform + log_split_odds(
            formulas, eppf, clusters, first, second, count - 1, groups, proposal
        )
        if not least < 0:
            return False
    size = _gather(rng, clusters, rows, first, partner)
    if size == 0:
        return False
    log_proposal = _allocate(
        rng, formulas, clusters, rows, groups, size, -1 if splitting else second, least
    )
    if splitting:
        log_odds = log_split_odds(
            formulas, eppf, clusters, LAUNCH_I, LAUNCH_J, count, groups, proposal
        )
        if not log_uniform < log_odds - log_proposal:
            return False
        second = open_slot(clusters)
    elif not log_proposal > least:
        return False
    blend(clusters.stats, first, LAUNCH_I, EMPTY if splitting else LAUNCH_J)
    blend(clusters.stats, second, LAUNCH_J, EMPTY)
    for k in (first, second):
        clusters.sizes[k] = clusters.row_sums[k] = 0
    if groups is not None:
        _adopt_weights(clusters, groups, first, second, proposal, splitting)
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
def _adopt_weights(
    clusters: Clusters,
    groups: Groups,
    first: int,
    second: int,
    proposal: tuple[float, float, float],
    splitting: bool,
) -> None:
    counts, (whole, spare, _) = groups.counts, proposal
    set_weight(groups, first, groups.log_weights[LAUNCH_I] if splitting else whole)
    set_weight(groups, second, groups.log_weights[LAUNCH_J] if splitting else spare)
    for j in range(counts.shape[1]):
        counts[first, j] = counts[LAUNCH_I, j] + (0 if splitting else counts[LAUNCH_J, j])
        counts[second, j] = counts[LAUNCH_J, j]
    # The tables are drawn afresh before they are read, but a cluster's cache expects one.
    clusters.tables[second] = 1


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
    groups: Groups | None,
    size: int,
    second: int,
    least: float,
) -> float:
    """Put the members in the two launch slots: at random, or if `second` is a slot, as they lie.

    Returns the log probability of that, or any value below `least` once it is known to end there.
    """
    stats, cache, members, features = clusters.stats, clusters.cache, rows.members, rows.features
    # A head start for the second side lets small pieces part from a large cluster, and return.
    head_start = size ** max(2 * rng.random() - 1, 0.0) - 1
    log_prob, prob, first_renewal, second_renewal = 0.0, 1.0, 0.0, 0.0
    for k in (LAUNCH_I, LAUNCH_J):
        blend(stats, k, EMPTY, EMPTY)
        if groups is not None:
            clear_counts(groups, k)
    for place in range(size):
        side = place == 1
        if place > 1:
            other = place + draw_index(rng, size - place)
            members[place], members[other] = members[other], members[place]
            log_odds = formulas.log_predictive(features, members[place], cache, LAUNCH_J, 0)
            log_odds -= formulas.log_predictive(features, members[place], cache, LAUNCH_I, 0)
            odds = math.exp(max(min(log_odds, 30.0), -30.0))
            of_prior = (stats[LAUNCH_J, SIZE, 0] + head_start) / stats[LAUNCH_I, SIZE, 0]
            if groups is not None:
                of_prior = urn_weight(groups, LAUNCH_J, members[place], 0)
                of_prior /= urn_weight(groups, LAUNCH_I, members[place], 0)
                of_prior = max(min(of_prior, 1e30), 1e-30)
            odds *= of_prior
            if second < 0:
                side = rng.random() * (1 + odds) < odds
            else:
                side = rows.labels[members[place]] == second
            prob *= (odds if side else 1.0) / (1 + odds)
            if prob < 1e-20:
                log_prob, prob = log_prob + math.log(prob), 1.0
                if log_prob < least:
                    break
        row, k = members[place], LAUNCH_J if side else LAUNCH_I
        members[place] = ~row if side else row
        formulas.add_row(features, row, 1.0, stats, k)
        if groups is not None:
            groups.counts[k, groups.of_row[row]] += 1
        if stats[k, SIZE, 0] >= (second_renewal if side else first_renewal):
            formulas.refresh(stats, cache, k)
            renewal = _GROWTH * stats[k, SIZE, 0]
            first_renewal, second_renewal = (
                (first_renewal, renewal) if side else (renewal, second_renewal)
            )
    return log_prob + math.log(prob)
