"""Reads the label of each row's group."""

import contextlib
from typing import Any

import numpy as np

from numpyro_crm._runtime.checks import is_concrete
from numpyro_crm.mixture.data.alignment import in_row_order
from numpyro_crm.mixture.data.containers import is_a, read_table
from numpyro_crm.mixture.data.text import canonical, look_alikes


def count_labels(groups: Any) -> int | None:
    """`None` for one label, which stands for every row."""
    return None if is_one_label(groups) else len(groups)


def is_one_label(groups: Any) -> bool:
    """A tuple is one label, as it is to pandas."""
    has_length = hasattr(groups, "__len__") and getattr(groups, "ndim", 1) > 0
    return isinstance(groups, str | bytes | tuple) or not has_length


def read_groups(
    groups: Any, size: int, index: Any, known: Any = None, *, keep_unused: bool = False
) -> tuple[np.ndarray, Any]:
    """Each row's place among the labels, and those as a pandas index.

    `index` has the rows' own labels, and `known` the groups of a fit. Without those, the order is
    the one that a category declares, or else sorted.
    """
    import pandas as pd

    if not is_concrete(groups):
        raise ValueError(
            "groups must not be traced, since they set the model's shapes. Close over them, as in "
            "partial(model, groups=labels)."
        )
    if isinstance(groups, tuple) and len(groups) == size and (known is None or groups not in known):
        groups = list(groups)
    if known is None and is_one_label(groups):
        raise ValueError(f"groups needs a label for each of the {size} rows, got {groups!r}.")
    values, is_missing, declared, own_index = _cells(groups, size)
    if len(values) != size:
        raise ValueError(f"groups has {len(values)} labels, but there are {size} rows.")
    if is_missing.any():
        raise ValueError(
            f"groups has a missing label in row {is_missing.argmax()}. Every row needs a group."
        )
    codes, found = pd.factorize(in_row_order(values, index, own_index, "The rows and groups"))
    exact = set(() if declared is None else declared) if known is None else set(known)
    merged, found = pd.factorize(
        np.fromiter((x if x in exact else _canonical(x) for x in found), object, len(found))
    )
    codes, found = merged[codes], pd.Index(list(found), tupleize_cols=False)
    if known is None:
        if not exact and (pair := look_alikes(found)):
            raise ValueError(
                f"groups has both {pair[0]!r} and {pair[1]!r}. If they are one group, spell it in "
                "one way. If not, give groups the type of a category."
            )
        known = _ordered(found, declared, keep_unused).rename(_name_of(groups))
    if len(unknown := found[(places := known.get_indexer(found)) < 0]):
        raise ValueError(
            f"groups has the label {unknown.tolist()[0]!r}, which the data did not have. Theirs "
            f"are {', '.join(map(repr, known[:8].tolist()))}{', …' * (len(known) > 8)}. For a "
            "group not yet seen, pass new_group=True."
        )
    return places[codes], known


def _canonical(label: Any) -> Any:
    """A date is the same label whether NumPy or pandas holds it."""
    import pandas as pd

    if isinstance(label, np.datetime64 | np.timedelta64):
        return pd.Index([label])[0]
    return tuple(map(_canonical, label)) if isinstance(label, tuple) else canonical(label)


def _name_of(groups: Any) -> str:
    names = groups.columns if is_a(groups, "pandas", "DataFrame") else [getattr(groups, "name", "")]
    return names[0] if isinstance(names[0], str) and names[0] else "group"


def _cells(groups: Any, size: int) -> tuple[np.ndarray, np.ndarray, Any, Any]:
    """The labels, which of them are missing, any that the type declares, and the rows' own."""
    import pandas as pd

    if is_one_label(groups):
        groups = [np.asarray(groups)[()] if hasattr(groups, "ndim") else groups] * size
    if isinstance(groups, list | pd.MultiIndex):
        values = np.fromiter(groups, object, len(groups))
        if not any(np.ndim(x) for x in values if not isinstance(x, tuple)):
            is_blank = [isinstance(x, str) and not x.strip() for x in values]
            return values, pd.isna(values) | np.array(is_blank, bool), None, None
    table = read_table("groups", groups)
    if len(table.columns) > 1:
        raise ValueError(
            f"groups needs one label a row, got {len(table.columns)} columns. To cross several, "
            "pass a list of tuples."
        )
    cells = table.columns[0]
    groups = groups.iloc[:, 0] if is_a(groups, "pandas", "DataFrame") else groups
    is_category = is_a(getattr(groups, "dtype", None), "pandas", "CategoricalDtype")
    declared = groups.dtype.categories if is_category else cells.levels
    return cells.values, cells.missing, declared, table.index


def _ordered(found: Any, declared: Any, keep_unused: bool) -> Any:
    import pandas as pd

    levels = pd.Index([] if declared is None else list(declared), tupleize_cols=False)
    if found.isin(levels).all():
        return levels if keep_unused else levels[levels.isin(found)]
    with contextlib.suppress(TypeError):
        return found.sort_values()
    return found
