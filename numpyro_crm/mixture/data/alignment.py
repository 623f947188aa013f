"""Pairs the rows or the columns of two objects by their labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from numpyro_crm.mixture.data.containers import is_a
from numpyro_crm.mixture.data.schema import Header


def order_by_label(wanted: Any, given: Any, pair: str, axis: str = "index") -> np.ndarray | None:
    """The place in `given` of each label of `wanted`, if both are pandas indexes of the same
    labels in different orders. `None` means that they are paired by position.

    The numbers 0, 1, 2, ... are what pandas gives to whatever has no labels, such as a transformed
    copy of a shuffled frame. So they, like labels that repeat, settle nothing, and are refused.
    """
    if not have_same_labels(wanted, given) or wanted.equals(given):
        return None
    is_numbered = any(list(each) == list(range(len(each))) for each in (wanted, given))
    if wanted.is_unique and not is_numbered:
        return given.get_indexer(wanted)
    cause = "one has only pandas' default numbers" if wanted.is_unique else "some labels repeat"
    by_label = "loc[first.index]" if axis == "index" else "loc[:, first.columns]"
    raise ValueError(
        f"{pair} have the same labels in their {axis}, in different orders, and {cause}, so it is "
        "not clear how to pair them. To pair them by position, pass the second as an array, with "
        f".to_numpy(). To pair them by label, pass second.{by_label}"
        f"{'' if wanted.is_unique else ', once the labels are unique'}."
    )


def in_row_order(values: Any, wanted: Any, given: Any, pair: str) -> Any:
    """An array whose rows have the labels `given`, in the order of `wanted`."""
    order = order_by_label(wanted, given, pair)
    return values if order is None else values[order]


def axis_names(value: Any) -> list[tuple[int, tuple[str, ...]]]:
    """Each axis of a pandas or xarray object whose labels are text, with those."""
    axes = value.axes if is_a(value, "pandas", "Series", "DataFrame") else []
    axes = map(value.get_index, value.dims) if is_a(value, "xarray", "DataArray") else axes
    found = (Header.of(labels).names if len(labels) else None for labels in axes)
    return [(axis, names) for axis, names in enumerate(found) if names]


def order_by_name(wanted: Sequence[Any], given: Sequence[str]) -> list[int]:
    """The place in `given` of each of as many names. Those that it lacks take the rest in turn."""
    if len(set(wanted)) < len(wanted) or len(set(given)) < len(given):
        return list(range(len(given)))
    rest = (j for j, name in enumerate(given) if name not in wanted)
    return [given.index(name) if name in given else next(rest) for name in wanted]


def have_same_labels(own: Any, other: Any) -> bool:
    if not all(is_a(each, "pandas", "Index") for each in (own, other)) or len(own) != len(other):
        return False
    return own.equals(other) or bool(own.isin(set(other)).all() and other.isin(set(own)).all())
