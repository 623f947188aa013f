"""A pandas index as JSON, and back. netCDF has no time zones, periods, tuples or early dates."""

import contextlib
import datetime
import re
from decimal import Decimal
from operator import methodcaller
from typing import Any
from uuid import UUID

import numpy as np

from numpyro_crm.mixture.data.containers import as_level

# A type, zone or frequency that cannot be had here must not keep a fit from opening. Its labels
# keep their values.
_UNKNOWN = ImportError, LookupError, NotImplementedError, TypeError, ValueError
_AS_TEXT: dict[str, tuple[type, Any, Any]] = {
    "datetime": (datetime.datetime, methodcaller("isoformat"), datetime.datetime.fromisoformat),
    "date": (datetime.date, methodcaller("isoformat"), datetime.date.fromisoformat),
    "time": (datetime.time, methodcaller("isoformat"), datetime.time.fromisoformat),
    "decimal": (Decimal, str, Decimal),
    "uuid": (UUID, str, UUID),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
}
"""By the name in a file: a type of label, its way to text, and the way back."""


def describe_labels(index: Any) -> dict[str, Any]:
    import pandas as pd

    found: dict[str, Any] = {"names": _to_json(tuple(index.names)), "dtype": str(index.dtype)}
    if isinstance(index, pd.RangeIndex):
        return found | {"range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.MultiIndex):
        levels = map(index.set_names([None] * index.nlevels).get_level_values, range(index.nlevels))
        return found | {"levels": list(map(describe_labels, levels))}
    if isinstance(index, pd.CategoricalIndex):
        found |= {"categories": describe_labels(index.categories), "ordered": bool(index.ordered)}
        return found | {"codes": index.codes.tolist()}
    if isinstance(index, pd.IntervalIndex):
        ends = [describe_labels(index.left), describe_labels(index.right)]
        return found | {"ends": ends, "closed": index.closed}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex):
        if getattr(index, "tz", None) and (offset := index.tz.utcoffset(None)) is not None:
            index = index.tz_convert(datetime.timezone(offset))
        # A zone of dateutil's prints as the path of its file.
        found["dtype"] = re.sub(
            r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", r"dateutil/\1", str(index.dtype)
        )
        return found | {"ticks": index.array.view("i8").tolist(), "freq": index.freqstr}
    return found | {"values": list(map(_to_json, index.tolist()))}


def restore_labels(found: dict[str, Any]) -> Any:
    import pandas as pd

    if "range" in found:
        index = pd.RangeIndex(*found["range"])
    elif "levels" in found:
        index = pd.MultiIndex.from_arrays(list(map(restore_labels, found["levels"])))
    elif "codes" in found:
        categories = restore_labels(found["categories"])
        index = pd.Index(pd.Categorical.from_codes(found["codes"], categories, found["ordered"]))
    elif "ends" in found:
        index = pd.IntervalIndex.from_arrays(*map(restore_labels, found["ends"]), found["closed"])
    elif "ticks" in found:
        index = _times(np.array(found["ticks"], np.int64), found["dtype"], found["freq"])
    else:
        values = list(map(_from_json, found["values"]))
        index = pd.Index(values, tupleize_cols=False)
        with contextlib.suppress(*_UNKNOWN):
            # pandas 2 takes the name of pandas 3's type of text for NumPy's.
            index = (
                index
                if found["dtype"] == "str"
                else pd.Index(values, found["dtype"], tupleize_cols=False)
            )
    return index.set_names(list(_from_json(found["names"])))


def _times(ticks: np.ndarray, dtype: str, freq: str | None) -> Any:
    import pandas as pd

    if dtype.startswith("period"):
        return pd.PeriodIndex.from_ordinals(ticks, freq=freq)
    plain, _, zone = dtype.rstrip("]").partition(", ")
    index = pd.Index(ticks.view(plain + "]"))
    index = index.tz_localize("UTC") if zone else index
    with contextlib.suppress(*_UNKNOWN):
        index = index.tz_convert(zone) if zone else index
        index = type(index)(index, freq=freq)
    return index


def _to_json(label: Any) -> Any:
    import pandas as pd

    if isinstance(label, tuple):
        return list(map(_to_json, label))
    if label is None or label is pd.NA or label is pd.NaT:
        return None
    if isinstance(label, pd.Interval | pd.Period | pd.Timestamp | datetime.timedelta):
        return {"index": describe_labels(pd.Index([label]))}
    for name, (kind, to_text, _) in _AS_TEXT.items():
        if isinstance(label, kind):
            return {name: to_text(label)}
    return float(label) if isinstance(label, float) else as_level(label)


def _from_json(label: Any) -> Any:
    if isinstance(label, dict):
        ((name, text),) = label.items()
        return restore_labels(text)[0] if name == "index" else _AS_TEXT[name][2](text)
    return tuple(map(_from_json, label)) if isinstance(label, list) else label
