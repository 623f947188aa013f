"""Describes the clusters of a partition, whatever the numbers of the components in each draw."""

from itertools import chain
from typing import Any

import numpy as np

from numpyro_crm.mixture.components.base import Feature
from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.data.sites import to_data_units
from numpyro_crm.mixture.laws.conditionals import Components, conditional
from numpyro_crm.mixture.results.column_law import moments_in_units
from numpyro_crm.mixture.results.partition import contingency_tables
from numpyro_crm.mixture.results.posterior import Posterior
from numpyro_crm.mixture.results.record import MOST_BEYOND, Record
from numpyro_crm.mixture.results.scan import DRAWN_LABEL

# The quantiles of an interval need the least number of draws.
_LEAST_DRAWS, _MOST_DRAWS = 200, 2000
_LEAST_CLAIM = 0.1


class ClusterDraws:
    """Arrays with the axes (draw, cluster, ...). A feature is NaN where the cluster had no atom.

    It is infinite for a cluster of censored times whose mean our cap would decide.
    """

    def __init__(self, record: Record, loss: str) -> None:
        clustering, self.features = record.clustering(loss), _features(record)
        chosen, stands_for = clustering.sample()
        rows, labels = record.rows.take(chosen), clustering.labels[chosen]
        posterior, each = _enough_draws(record, rows), []
        is_open = np.isposinf(record.data.rows.ends[1]).any(0) & np.isfinite(record.ceilings)
        caps = [record.ceilings, np.nanmax(record.data.rows.matrix, 0)][: 1 + is_open.any()]
        for part in posterior.parts(rows.size + posterior.components * len(stands_for)):
            certainty, parts, on_remainder = _allot(part, rows, labels, stands_for)
            share, weights = _shares(part, parts, on_remainder)
            averages = (_averages(record, part, weights, self.features, cap) for cap in caps)
            each.append((share, certainty, *chain.from_iterable(averages)))
        self.share, self.certainty, *values = map(np.concatenate, zip(*each, strict=True))
        self.values, within = values[: len(self.features)], values[len(self.features) :]
        for whole, near, feature in zip(self.values, within, self.features, strict=False):
            if feature.column is not None and is_open[feature.column]:
                beyond = np.ma.median(np.ma.masked_invalid(1 - near / whole), 0).filled(0)
                whole[:, beyond > MOST_BEYOND] = np.inf
        self.sizes, self.first = (
            np.bincount(clustering.labels),
            chosen[np.unique(labels, return_index=True)[1]],
        )


def _summarised(
    name: Any, values: np.ndarray, interval: float | None, otherwise: Any = np.nan
) -> dict[Any, np.ndarray]:
    """The mean over the first axis, and the ends of any interval."""
    masked = np.ma.masked_invalid(values)
    found = {name: np.where(masked.count(0), masked.mean(0).filled(0), otherwise)}
    if interval is not None:
        known = np.where(masked.count(0), values, 0.0)
        quantiles = np.nanquantile(known, [(1 - interval) / 2, (1 + interval) / 2], 0)
        for end, x in zip(("lower", "upper"), quantiles, strict=True):
            found[f"{name}_{end}"] = np.where(masked.count(0), x, np.nan)
    return found


def cluster_table(
    record: Record, interval: float | None, loss: str = "vi"
) -> dict[Any, np.ndarray]:
    """The columns of `MixtureFit.clusters`."""
    draws, rows = record.derived(ClusterDraws, loss), record.data.rows
    table = {"size": draws.sizes.copy()} | _summarised("share", draws.share, interval)
    table |= _summarised("certainty", draws.certainty, None)
    # Whether or not there is an interval, so that a column has one name.
    taken: set[Any] = {"cluster", "size", "certainty", "share", "share_lower", "share_upper"}
    # A row that is always on the remainder has no atom, and stands for itself.
    with np.errstate(invalid="ignore"):
        own = rows.x[draws.first] / (1 if rows.exposure is None else rows.exposure[draws.first])
    for feature, values in zip(draws.features, draws.values, strict=True):
        name = feature.name
        while not {name, f"{name}_lower", f"{name}_upper"}.isdisjoint(taken):
            name = f"{name}_x"
        taken |= {name, f"{name}_lower", f"{name}_upper"}
        otherwise = (
            np.nan if feature.column is None else own.reshape(len(own), -1)[:, feature.column]
        )
        if feature.levels is None:
            otherwise = np.where(np.isinf(values).any(0), np.nan, otherwise)
            table |= _summarised(name, values, interval, otherwise)
            continue
        totals = np.nansum(values, 0)
        codes = np.where(totals.any(1), totals.argmax(1), np.nan_to_num(otherwise)).astype(int)
        table[name] = np.array(feature.levels, object)[codes]
    return table


def profile_table(
    record: Record, interval: float | None
) -> tuple[list[Any], dict[Any, np.ndarray]]:
    """The index and the columns of `MixtureFit.profiles`."""
    if not record.schema.x.categories:
        raise ValueError("profiles() is for categories, and the data have none. Use clusters().")
    draws = record.derived(ClusterDraws, "vi")
    pairs = [each for each in zip(draws.features, draws.values, strict=True) if each[0].levels]
    levels = [(feature.name, level) for feature, _ in pairs for level in feature.levels or ()]
    if any(type(level) in (int, float) for _, level in levels):
        # To pandas, False and True are the same labels as 0 and 1.
        levels = [(name, str(x) if isinstance(x, bool) else x) for name, x in levels]
    values = np.concatenate([x for _, x in pairs], 2)
    index = [(cluster, *pair) for cluster in range(len(draws.sizes)) for pair in levels]
    return index, _summarised("probability", values.reshape(len(values), -1), interval)


def group_table(record: Record, interval: float | None) -> dict[Any, np.ndarray]:
    """The columns of `MixtureFit.group_shares`."""
    (chosen, stands_for), each = (clustering := record.clustering()).sample(), []
    rows, labels = record.rows.take(chosen), clustering.labels[chosen]
    posterior = _enough_draws(record, rows)
    for part in posterior.parts(rows.size + posterior.components * len(stands_for)):
        _, parts, on_remainder = _allot(part, rows, labels, stands_for)
        shares = (
            np.asarray(part.group_weights)[..., : part.instantiated] @ parts + on_remainder[:, None]
        )
        each.append(shares / shares.sum(2, keepdims=True))
    return _summarised("share", np.concatenate(each).reshape(posterior.size, -1), interval)


def _enough_draws(record: Record, rows: Rows) -> Posterior:
    return record.posterior.subset(record.posterior.draws_for(rows, _LEAST_DRAWS, _MOST_DRAWS))


def _features(record: Record) -> list[Feature]:
    found = record.components.features(record.schema)
    for site, x in () if found else record.posterior.atoms.items():
        for index in np.ndindex(x.shape[2:]):
            found.append(Feature(site + str(list(index)) * bool(index), site, index))
    return sorted(found, key=lambda feature: feature.column or 0)


def shares_by_draw(posterior: Posterior, rows: Rows, partition: np.ndarray) -> np.ndarray:
    parts = posterior.parts(rows.size + posterior.components * (partition.max() + 1))
    return np.concatenate([_shares(x, *_allot(x, rows, partition, 1.0)[1:])[0] for x in parts])


def _shares(part: Posterior, parts: np.ndarray, on_remainder: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each cluster's share, and the weight that it has of each atom."""
    weights = parts * part.weights[:, : part.instantiated, None].astype(float)
    share = weights.sum(1) + on_remainder
    return share / share.sum(1, keepdims=True), weights


def _allot(
    part: Posterior, rows: Rows, partition: np.ndarray, stands_for: Any
) -> tuple[np.ndarray, ...]:
    """Each cluster's certainty, its part of each atom, and its rows on the remainder as a share."""
    sizes = np.bincount(partition) * stands_for
    counts = contingency_tables(part, part.stack(DRAWN_LABEL, rows), partition) * stands_for
    held = counts.sum(2, keepdims=True)
    # An atom belongs to the cluster that has most of its rows. A cluster that gets none so takes
    # its rows' part of each atom that they lie on.
    is_owner = (counts.argmax(2)[..., None] == np.arange(len(sizes))) & (held > 0)
    if rows.covariates is not None:
        is_owner = _with_lesser_lines(is_owner, counts, sizes)
    parts = counts / np.maximum(held, 1) * ~is_owner.any(1, keepdims=True)
    parts += is_owner * (1 - parts.sum(2, keepdims=True))
    on_remainder = np.maximum(sizes - counts.sum(1), 0)
    certainty = ((parts * counts).sum(1) + on_remainder * (sizes == 1)) / sizes
    return certainty, parts, on_remainder / sizes.sum()


def _with_lesser_lines(is_owner: np.ndarray, counts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Where lines cross, most rows of the lesser one are likelier under the other. So a cluster
    with no atom takes the one that most of its rows lie on, if they are much of it and its owner's
    are not.
    """
    is_home = 2 * counts > sizes
    claims = is_home & ~is_owner.any(1, keepdims=True)
    claims &= counts >= _LEAST_CLAIM * counts.sum(2, keepdims=True)
    claims &= ~(is_owner & is_home).any(2, keepdims=True)
    is_claimant = (claims * counts).argmax(2)[..., None] == np.arange(len(sizes))
    return np.where(claims.any(2, keepdims=True), is_claimant, is_owner)


def _averages(
    record: Record, part: Posterior, weights: np.ndarray, features: list[Feature], caps: np.ndarray
) -> list[np.ndarray]:
    atoms = {name: np.asarray(x, float) for name, x in part.atoms.items()}
    atoms = to_data_units(atoms, record.site_maps)
    with np.errstate(invalid="ignore"):
        mixing = (weights / weights.sum(1, keepdims=True)).mT
    values = [
        atoms[x.site][(slice(None),) * 2 + x.entry]
        if x.column is None or record.units.of_column(x.column).is_log is None
        else _means_of_logged(record, part, x.column, caps[x.column])
        for x in features
    ]
    return [np.einsum("sck,sk...->sc...", mixing, np.nan_to_num(x)) for x in values]


def _means_of_logged(record: Record, part: Posterior, column: int, cap: float) -> np.ndarray:
    """(draw, atom), in the data's units."""
    atoms = Components({name: np.asarray(x, float) for name, x in part.atoms.items()})
    nothing = Rows(np.full((1, *record.schema.x.shape), np.nan))
    law = conditional(part.family, atoms, nothing, column)[1]
    return moments_in_units(law, record.units.of_column(column), cap)[0][:, 0]
