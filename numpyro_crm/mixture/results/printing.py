"""What `print(fit)` shows."""

import textwrap
from collections.abc import Iterator
from functools import partial

import numpy as np

from numpyro_crm.mixture.problem import mixing_order
from numpyro_crm.mixture.results.cluster_table import cluster_table
from numpyro_crm.mixture.results.column_law import ColumnLaw, log_tail
from numpyro_crm.mixture.results.floors import floor_note
from numpyro_crm.mixture.results.merging import OVERLAP, Overlaps, count_large
from numpyro_crm.mixture.results.mixing import Mixing
from numpyro_crm.mixture.results.piles import pile_notes
from numpyro_crm.mixture.results.record import Record
from numpyro_crm.mixture.runs import LINEAR_RESPONSE
from numpyro_crm.mixture.weights.kinds import WithRemainder
from numpyro_crm.mixture.weights.pitman_yor import SCORE

_MOST_CLUSTERS_PRINTED, _MOST_FEATURES_PRINTED = 8, 5
_MOST_ROWS_FOR_TABLE, _MOST_COLUMNS_CHECKED = 200_000, 30
_REAL_MASS = 0.01
_WIDTH, _MOST_COLUMNS_PRINTED = 88, 40


def describe(record: Record) -> str:
    (chains, draws), rows = record.shape, record.hyperparameters
    rows.pop(SCORE, None)
    if record.has_cluster_sizes:
        rows["clusters"] = record.num_clusters
    lines = [
        f"MixtureFit: {record.components.name}, n={record.kind.n}, "
        f"{record.problem.data.size:,} observations"
        + f" in {record.prior.groups:,} group(s)"
        * bool(record.prior.groups),
        f"  {record.method}, {chains} chain(s) of {draws:,} draws",
    ]
    if record.strategy.reason:
        lines[-1] += f": {record.strategy}"
    if isinstance(record.kind, WithRemainder):
        lines.append(
            f"  {record.kind.atoms} atoms held, and the remainder for all the smaller ones"
        )
    if record.strategy.algorithm == LINEAR_RESPONSE:
        lines.append("  clusters of a few rows are left out, so alpha and sigma are too low")
    elif record.method == "svi":
        lines.append("  the intervals are approximate, and tend to be too narrow")
    width = max([8, *map(len, rows)])
    for name, x in rows.items():
        low, high = np.quantile(x, [0.05, 0.95])
        lines.append(f"  {name:<{width}} {x.mean():.3g}  (90% in {low:.3g} to {high:.3g})")
    for line in _reading(record):
        lines += textwrap.wrap(line, _WIDTH, initial_indent="  ", subsequent_indent="    ")
    notes = [(record.unmerged or record).derived(Mixing).slow(), _below_zero(record)]
    notes += pile_notes(record) or [floor_note(record)]
    if record.rows.size <= _MOST_ROWS_FOR_TABLE:
        lines += ["", "  The best partition, which joins many of a draw's small clusters:"]
        lines += [f"  {line}" for line in _clusters(record)]
        notes.append(_overlap(record))
    for note in filter(None, notes):
        lines += textwrap.wrap(note, _WIDTH, initial_indent="  ", subsequent_indent="  ")
    return "\n".join(lines)


def _reading(record: Record) -> Iterator[str]:
    """How each column was read."""
    header, rows = record.schema.x, record.rows
    counts = record.components.count_columns(header)
    others = [j for j in header.measurements if j not in counts]
    kinds = {
        "measurements" if record.components.rescales else "values": [
            _measurement(record, j) for j in others
        ],
        "counts": list(map(record.name_of, counts)),
        "categories": [
            f"{record.name_of(j)} ({len(header[j].levels or ())} levels)" for j in header.categories
        ],
        "covariates": [
            f"{label} ({len(levels)} levels)" if levels else str(label)
            for label, levels in record.schema.covariates or ()
        ],
    }
    for kind, items in kinds.items():
        more = len(items) - _MOST_COLUMNS_PRINTED
        if items:
            yield f"{kind}: {', '.join(items[:_MOST_COLUMNS_PRINTED])}" + f", and {more} more" * (
                more > 0
            )
    if np.any(np.ravel(record.schema.rounding) * ~np.ravel(record.schema.is_stated)):
        yield "the rounding was estimated from ties, and changes no value"
    missing = np.isnan(rows.matrix[rows.has_value])
    if missing.any():
        incomplete = missing.any(1).sum()
        yield f"{missing.sum():,} missing value(s) in {incomplete:,} row(s), integrated out"
    if not rows.has_value.all():
        yield f"{(~rows.has_value).sum():,} empty row(s), which say nothing"
    if rows.is_censored.any():
        yield f"{rows.is_censored.sum():,} censored value(s)"


def _measurement(record: Record, column: int) -> str:
    schema = record.schema
    step, log_step = (
        np.broadcast_to(x, len(schema.x))[column] for x in (schema.rounding, schema.log_rounding)
    )
    details = [f"rounded to {step:.3g}"] * bool(step and not log_step)
    if record.units.of_column(column).is_log:
        details.append(f"as logs, rounded to {log_step:.3g}" if log_step else "as logs")
    return record.name_of(column) + f" ({'; '.join(details)})" * bool(details)


def _below_zero(record: Record) -> str | None:
    """For the positive column whose fit has most mass there."""
    header, rows, shares = (
        record.schema.x,
        record.rows.take(mixing_order(record.rows.size)[:20]),
        {},
    )
    columns = record.measurements if record.components.rescales else []
    least = np.nanmin(record.data.rows.matrix, 0)
    conditions = rows._replace(x=np.full(rows.x.shape, np.nan), bounds=None)
    for j in columns[:_MOST_COLUMNS_CHECKED]:
        units = record.units.of_column(j)
        if units.is_log is None and 0 < least[j] < 3 * units.scale:
            law = ColumnLaw(record.posterior.subset(50), j, conditions)
            zeros = units.to_standard(np.zeros(rows.size))
            logs = law.evaluate(partial(log_tail, False), np.arange(rows.size), zeros)
            shares[j] = np.exp(logs).mean()
    if not shares or shares[worst := max(shares, key=shares.__getitem__)] < _REAL_MASS:
        return None
    transform = f'{{{header[worst].label!r}: "log"}}' if header[1:] else '"log"'
    return (
        f"Every value of {record.name_of(worst)} is positive, but the fit puts "
        f"{shares[worst]:.0%} of its mass below 0. Try NGGPMixture(transform={transform})."
    )


def _overlap(record: Record) -> str | None:
    if record.unmerged:
        return f"These clusters are merged from {record.unmerged.partition().max() + 1}."
    sizes = np.bincount(record.partition())
    if (large := count_large(sizes)) < 2:
        return None
    overlaps = Overlaps(record.posterior, record.rows, record.clustering())
    found = overlaps.misclassification(np.arange(len(sizes)))[:large, :large]
    if found.max() < OVERLAP:
        return None
    first, second = sorted(np.unravel_index(found.argmax(), found.shape))
    return (
        f"Clusters {first} and {second} overlap much, so they may be parts of one group that is "
        "not normal. merged() joins such clusters."
    )


def _clusters(record: Record) -> list[str]:
    """Lines that show the large clusters, and count the others."""
    table = cluster_table(record, None)
    sizes, names = table["size"], list(table)
    shown = int(np.clip(count_large(sizes), 1, _MOST_CLUSTERS_PRINTED))
    columns = [["cluster", *map(str, range(shown))]]
    for name in names[: 3 + _MOST_FEATURES_PRINTED]:
        style = ".2f" if name in ("share", "certainty") else ".4g"
        cells = (format(x, style if isinstance(x, float) else "") for x in table[name][:shown])
        columns.append([str(name), *cells])
    columns = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
    lines = ["  ".join(row) for row in zip(*columns, strict=True)]
    if shown < len(sizes):
        others = sizes[shown:]
        lines.append(f"and {len(others)} smaller cluster(s), with {others.sum():,} row(s) in all")
    if record.rows.bounds and any(
        x.dtype == float and np.isnan(x[:shown]).any() for x in table.values()
    ):
        lines.append("nan: the data do not determine that mean; use distribution().mean(up_to=)")
    if (hidden := len(names) + 1 - len(columns)) > 0:
        lines.append(f"clusters() has {hidden} more column(s)")
    return lines
