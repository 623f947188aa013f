"""What Arrow has that narwhals does not show: dictionaries, views, and pandas' stored index."""

import json
import re
from typing import Any


def data_places(table: Any) -> list[int]:
    """The columns of an Arrow or polars table that are not row labels which pandas stored there."""
    # polars keeps such a column but not the metadata, so only an unnamed index is known there.
    stored = _metadata(table).get("index_columns", ())
    return [
        j
        for j, name in enumerate(_names(table))
        if name not in stored and not re.fullmatch(r"__index_level_\d+__", name)
    ]


def stored_index(table: Any) -> Any:
    """The other columns as a pandas index, or `None`."""
    import pandas as pd

    names, data = _names(table), data_places(table)
    stored = [name for j, name in enumerate(names) if j not in data]
    if not stored:
        return None
    if stored == _metadata(table).get("index_columns"):
        return table.select(stored).to_pandas().index
    levels = [table[name].to_numpy() for name in stored]
    return pd.MultiIndex.from_arrays(levels) if levels[1:] else pd.Index(levels[0])


def with_index(table: Any, index: Any) -> Any:
    """An Arrow table with these row labels stored as pandas stores them."""
    import pandas as pd
    import pyarrow as pa

    empty = pd.DataFrame(index=index, columns=pd.Index([], object))
    labels = pa.Table.from_pandas(empty, preserve_index=True)
    for field, column in zip(labels.schema, labels.columns, strict=True):
        table = table.append_column(field, column)
    return table.replace_schema_metadata(labels.schema.metadata)


def with_column(table: Any, place: int, array: Any) -> Any:
    """An Arrow table with one column replaced."""
    field, metadata = table.schema.field(place), _metadata(table)
    table = table.set_column(place, field.with_type(array.type), array)
    if not metadata or field.type == array.type:
        return table
    # pandas would cast the column back to the type that it had.
    metadata["columns"] = [x for x in metadata["columns"] if x["field_name"] != field.name]
    return table.replace_schema_metadata(table.schema.metadata | {b"pandas": json.dumps(metadata)})


def dictionary_levels(array: Any) -> list[Any] | None:
    """In their order, used or not; `None` if the array is no dictionary."""
    import pyarrow as pa

    if not pa.types.is_dictionary(array.type):
        return None
    found = (level for chunk in _chunks(array) for level in chunk.dictionary.to_pylist())
    return [level for level in dict.fromkeys(found) if level is not None and level == level]


def decoded(array: Any) -> Any:
    """A chunked array of plain values, on which all of Arrow's functions work."""
    import pyarrow as pa

    def plain(chunk: Any) -> Any:
        if pa.types.is_dictionary(chunk.type):
            return plain(chunk.dictionary).take(chunk.indices)
        if pa.types.is_run_end_encoded(chunk.type) or str(chunk.type).endswith("_view"):
            return pa.array(chunk.to_pylist())
        return chunk

    chunks = [plain(chunk) for chunk in _chunks(array)]
    typed = [chunk.type for chunk in chunks if chunk.type != pa.null()] or [pa.null()]
    return pa.chunked_array([chunk.cast(typed[0]) for chunk in chunks], typed[0])


def as_dictionary(values: list[Any], levels: list[Any], kind: Any) -> Any:
    """An array of the dictionary type `kind`, with wider indices if these levels need them."""
    import pyarrow as pa

    codes = {level: code for code, level in enumerate(levels)}
    index_type = kind.index_type if len(levels) <= 2 ** (kind.bit_width - 1) else pa.int32()
    indices = pa.array([codes.get(value) for value in values], index_type)
    dictionary = pa.array(levels, None if kind.value_type == pa.null() else kind.value_type)
    return pa.DictionaryArray.from_arrays(indices, dictionary, ordered=kind.ordered)


def _names(table: Any) -> list[str]:
    return getattr(table, "column_names", None) or list(table.schema)


def _metadata(table: Any) -> dict[str, Any]:
    return getattr(table.schema, "pandas_metadata", None) or {}


def _chunks(array: Any) -> list[Any]:
    return getattr(array, "chunks", [array])
