"""What a fit, and a saved one, keep of the container that the user's data came in."""

import copy
from typing import Any

import numpy as np

from numpyro_crm.mixture.data.observations import Dataset


def library_of(data: Any) -> str:
    return type(data).__module__.partition(".")[0]


def copy_of(source: Any) -> Any:
    """One that cannot be copied, such as an HDF5 data set, becomes an array."""
    try:
        return copy.deepcopy(source)
    except TypeError:
        return np.array(source)


def describe_source(source: Any) -> tuple[str | None, np.ndarray | None]:
    """What a saved fit keeps of the container: its kind, and a pandas object's row labels."""
    library = library_of(source)
    if library not in ("pandas", "polars"):
        return None, None
    kind = f"{library}.{'DataFrame' if hasattr(source, 'columns') else 'Series'}"
    if library == "polars":
        return kind, None
    labels = np.asarray(source.index)
    return kind, labels if labels.dtype.kind in "iufM" else np.array(list(map(str, labels)))


def rebuild_source(data: Dataset, kind: str | None, row_labels: np.ndarray | None) -> Any:
    """A container of that kind, with floats and categories; without a kind, an array."""
    x = data.observations.x
    if kind is None and data.levels is None:
        return x
    import pandas as pd

    columns = {
        j: column if levels is None else pd.Categorical.from_codes(_codes(column), list(levels))
        for j, (column, levels) in enumerate(
            zip(data.table.matrix.T, data.levels or [None] * data.table.width, strict=True)
        )
    }
    frame = pd.DataFrame(columns, row_labels).set_axis(list(data.names or columns), axis=1)
    if kind is None:
        return frame.to_numpy().reshape(x.shape)
    if kind.startswith("pandas"):
        return frame if kind.endswith("DataFrame") else frame.iloc[:, 0]
    import polars as pl

    series = []
    for j, (name, column) in enumerate(frame.items()):
        levels = (data.levels and data.levels[j]) or ()
        text = [level for level in levels if isinstance(level, str)]
        cells = [None if pd.isna(cell) else cell for cell in column.to_list()]
        series.append(pl.Series(str(name), cells, pl.Enum(text) if text else None, strict=False))
    return pl.DataFrame(series) if kind.endswith("DataFrame") else series[0]


def _codes(column: np.ndarray) -> np.ndarray:
    return np.nan_to_num(column, nan=-1).astype(int)
