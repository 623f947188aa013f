"""Describes the clusters of a partition, whatever the numbers of the components in each draw."""

from typing import Any, NamedTuple

import numpy as np

from numpyro_crm.mixture.components.base import Feature
from numpyro_crm.mixture.data.rows import Rows
from numpyro_crm.mixture.data.sites import to_data_units
from numpyro_crm.mixture.results.partition import contingency_tables
from numpyro_crm.mixture.results.posterior import Posterior
from numpyro_crm.mixture.results.record import Record
from numpyro_crm.mixture.results.scan import DRAWN_LABEL


class _Draws(NamedTuple):
    """With the axes (draw, cluster, ...). A feature is NaN where the cluster had no atom."""

    share: np.ndarray
    certainty: np.ndarray
    features: list[np.ndarray]


def cluster_table(record: Record, interval: float | None, draws: int) -> dict[Any, np.ndarray]:
    """The columns of `MixtureFit.clusters`, from at most so many draws."""
    partition, posterior = record.partition(), record.posterior.subset(draws)
    sizes, features = np.bincount(partition), _features(record)
    parts = posterior.parts(len(partition) + posterior.components * len(sizes))
    each = [_by_cluster(record, part, features) for part in parts]
    share, certainty = (np.concatenate([x[i] for x in each]) for i in range(2))
    table: dict[Any, np.ndarray] = {"size": sizes}

    def add(name: Any, values: np.ndarray, otherwise: Any = np.nan, ends: bool = True) -> None:
        while name in table:
            name = f"{name}_x"
        masked = np.ma.masked_invalid(values)
        table[name] = np.where(masked.count(0), masked.mean(0).filled(0), otherwise)
        if interval is not None and ends:
            known = np.where(masked.count(0), values, 0.0)
            quantiles = np.nanquantile(known, [(1 - interval) / 2, (1 + interval) / 2], 0)
            for end, x in zip(("lower", "upper"), quantiles, strict=True):
                table[f"{name}_{end}"] = np.where(masked.count(0), x, np.nan)

    add("share", share)
    add("certainty", certainty, ends=False)
    # A row that is always on the remainder has no atom, and stands for itself.
    rows, first = record.data.rows, np.unique(partition, return_index=True)[1]
    with np.errstate(invalid="ignore"):
        own = (rows.x if rows.exposure is None else rows.x / rows.exposure)[first]
    for index, feature in enumerate(features):
        values = np.concatenate([x.features[index] for x in each])
        otherwise = (
            np.nan if feature.column is None else own.reshape(len(own), -1)[:, feature.column]
        )
        if feature.levels is None:
            add(feature.name, values, otherwise)
            continue
        totals = np.nansum(values, 0)
        codes = np.where(totals.any(1), totals.argmax(1), np.nan_to_num(otherwise)).astype(int)
        add(feature.name, values[..., 0], ends=False)
        table[next(reversed(table))] = np.array(feature.levels, object)[codes]
    return table


def _features(record: Record) -> list[Feature]:
    found = record.components.features(record.schema)
    for site, x in () if found else record.posterior.atoms.items():
        for index in np.ndindex(x.shape[2:]):
            found.append(Feature(site + str(list(index)) * bool(index), site, index))
    return sorted(found, key=lambda feature: feature.column or 0)


def shares_by_draw(posterior: Posterior, rows: Rows, partition: np.ndarray) -> np.ndarray:
    parts = posterior.parts(rows.size + posterior.components * (partition.max() + 1))
    return np.concatenate([_allot(part, rows, partition)[0] for part in parts])


def _allot(part: Posterior, rows: Rows, partition: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each cluster's share and certainty, and the weight that it has of each atom."""
    sizes = np.bincount(partition)
    counts = contingency_tables(part, part.stack(DRAWN_LABEL, rows), partition)
    held = counts.sum(2, keepdims=True)
    # An atom belongs to the cluster that has most of its rows. A cluster that gets none so takes
    # its rows' part of each atom that they lie on.
    is_owner = (counts.argmax(2)[..., None] == np.arange(len(sizes))) & (held > 0)
    parts = counts / np.maximum(held, 1) * ~is_owner.any(1, keepdims=True)
    parts += is_owner * (1 - parts.sum(2, keepdims=True))
    weights = parts * part.weights[:, : part.instantiated, None].astype(float)
    on_remainder = sizes - counts.sum(1)
    share = weights.sum(1) + on_remainder / len(partition)
    certainty = ((parts * counts).sum(1) + on_remainder * (sizes == 1)) / sizes
    return share / share.sum(1, keepdims=True), certainty, weights


def _by_cluster(record: Record, part: Posterior, features: list[Feature]) -> _Draws:
    share, certainty, weights = _allot(part, record.rows, record.partition())
    atoms = {name: np.asarray(x, float) for name, x in part.atoms.items()}
    atoms = to_data_units(atoms, record.site_maps)
    with np.errstate(invalid="ignore"):
        mixing = (weights / weights.sum(1, keepdims=True)).mT
    values = [atoms[x.site][(slice(None),) * 2 + x.entry] for x in features]
    values = [np.einsum("sck,sk...->sc...", mixing, np.nan_to_num(x)) for x in values]
    return _Draws(share, certainty, values)
