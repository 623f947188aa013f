"""What a column of text holds: labels, or numbers or dates that a reader of files left as text."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

# So few values that each recur lose little as levels, whatever they look like.
_FEW_LEVELS = 10
_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
_PLAIN = re.compile(rf"{_NUMBER}|[-+]?inf", re.I)
_BOUND = re.compile(rf"[<>≤≥]=? ?{_NUMBER}")
_DECIMAL_COMMA = re.compile(r"[-+]?(\d+|\d{1,3}([. ]\d{3})+),\d+([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?")
_GROUPED = r"\d{1,3}([ ',]\d{3})+(\.\d+)?"
_DECORATED = re.compile(rf"[-+−(]?[$€£¥]? ?[-−]?({_GROUPED}|\d*\.?\d+) ?[%$€£¥]?\)?")
_WITH_UNIT = re.compile(rf"{_NUMBER} ?[^\W\d][\w/°]{{0,7}}(?<!\d)")
_CODE = re.compile(r"\d+[A-Za-z]")
_NO_VALUE = re.compile(r"[?.*_–—-]+|n/?a|n\.[ad]\.|nd|nan|null|none|missing|#.*[!?A]", re.I)
_DATE = re.compile(
    r"(\d{4}-\d\d(-\d\d)?|\d{1,4}[-/.]\d\d?[-/.]\d{2,4}|\d\d?[- ][^\W\d]{3,9}[- ]\d{2,4}"
    r"|[^\W\d]{3,9} \d\d?, \d{4}|\d\d?:\d\d)([ T:][\d:.+Z -]*([AP]M)?)?"
)


def canonical(label: Any) -> Any:
    """Text without outer spaces, in Unicode's compatibility form. Other labels stay as they are."""
    return unicodedata.normalize("NFKC", label).strip() if isinstance(label, str) else label


def look_alikes(labels: Iterable[Any]) -> tuple[str, str] | None:
    """Two of these distinct labels that differ only in case or in a final full stop."""
    seen: dict[str, str] = {}
    for label in labels:
        if isinstance(label, str):
            other = seen.setdefault(label.casefold().removesuffix("."), label)
            if other != label:
                return other, label
    return None


def is_numeral(text: str) -> bool:
    forms = _PLAIN, _BOUND, _DECIMAL_COMMA, _DECORATED
    return any(form.fullmatch(text) for form in forms)


class Misreading(NamedTuple):
    """Why a column of text is no category."""

    cells: list[str]
    """The distinct values that show it."""
    cause: str
    remedy: str
    """It has `{column}` for the code that selects the column."""


def misreading(values: Sequence[str], counts: np.ndarray) -> Misreading | None:
    """From a column's distinct values in canonical form, and how many rows have each."""
    is_varied = len(values) > min(_FEW_LEVELS, counts.sum() / 2)
    dates = [value for value in values if _DATE.fullmatch(value)]
    if is_varied and 2 * len(dates) > len(values):
        return Misreading(dates, "dates or times", FOR_DATES)
    numerals = [value for value in values if is_numeral(value)]
    words = [value for value in values if not is_numeral(value)]
    with_unit = [word for word in words if _WITH_UNIT.fullmatch(word)]
    units = {re.sub(_NUMBER, "", word, count=1).strip() for word in with_unit}
    if is_varied and len(units) == 1 and 2 * len(with_unit) > len(values):
        return Misreading(with_unit, "numbers with a unit", _FOR_SIGNS)
    bounds = [value for value in numerals if _BOUND.fullmatch(value)]
    is_all_numbers = not bounds and all(map(_NO_VALUE.fullmatch, words))
    if not numerals or not (is_all_numbers or (is_varied and len(numerals) > len(words))):
        return None
    if bounds:
        return Misreading(bounds, "numbers and bounds", _FOR_BOUNDS)
    odd = [value for value in numerals if not _PLAIN.fullmatch(value)]
    if odd and all(_DECIMAL_COMMA.fullmatch(x) or _THOUSANDS.fullmatch(x) for x in odd):
        remedy = _FOR_COMMAS + _OR_THOUSANDS * all(map(_THOUSANDS.fullmatch, odd))
        return Misreading(odd, "numbers with a comma", remedy)
    if odd:
        return Misreading(odd, "numbers with signs or spaces", _FOR_SIGNS)
    if words and all(map(_CODE.fullmatch, words)):
        return Misreading(words, "numbers, but also codes", _FOR_CODES)
    if words:
        return Misreading(words, "numbers, but also words", _FOR_WORDS)
    return Misreading(numerals, "numbers as text", _FOR_NUMERALS)


FOR_DATES = (
    "Make them numbers in a unit of your choice, such as days: "
    '`{column} = (pd.to_datetime({column}) - pd.Timestamp("2000")) / pd.Timedelta(days=1)`'
)
_FOR_BOUNDS = (
    "A value beyond a limit is an interval: pass crm.Censored(lower, upper), with -inf or inf at "
    "its open end"
)
_FOR_COMMAS = 'Read the file again with decimal=","'
_OR_THOUSANDS = ', or with thousands="," if that is what it marks'
_FOR_SIGNS = (
    'Convert them: `{column} = pd.to_numeric({column}.replace({"^[(−]": "-", r"[^\\d.+-]": ""}, '
    'regex=True), errors="coerce")`'
)
_FOR_WORDS = 'If those are missing values: `{column} = pd.to_numeric({column}, errors="coerce")`'
_FOR_CODES = (
    "If they are marked numbers, remove the marks. If they are labels: "
    '`{column} = {column}.astype("category")`'
)
_FOR_NUMERALS = "Convert them: `{column} = pd.to_numeric({column})`"
