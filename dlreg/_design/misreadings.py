"""Signs that a column of labels is not the factor that the user has in mind."""

from __future__ import annotations

import re
import unicodedata

import numpy as np
import pandas as pd

from dlreg._exceptions import warn

from .columns import READING_ADVICE, Column
from .messages import listing, name_rows

_NUMBER_LIKE = re.compile(
    r"[-+\u2212(<>]?[$€£]?\s?[.,]?\d[\d.,'\u2019\s]*([eE][-+]?\d+)?\s?[%$€£)]?"
)
_WHOLE = re.compile(r"-?\d+")
_BAND = re.compile(r"\d[\d.,]*\s?(-|\u2013|to)\s?\d[\d.,]*")
_MISSING_MARK = re.compile(r"[-\u2013\u2014.?*]+|#.*|n[./]?[ad]\.?|nan|null|none|missing", re.I)
_FEW_CODES = 10
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = r"\d\d?:\d\d(:\d\d(\.\d+)?)?\s?([ap]m|z|utc|[-+]\d\d:?\d\d)?"
_DATE = re.compile(
    rf"(\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d){{1,2}}"
    rf"|(\d\d?[- ]?{_MONTH}|{_MONTH} \d\d?,?)[- ]?(\d\d){{1,2}})([t :]{_TIME})?",
    re.I,
)
# These are often meant as a factor, so it takes more than a few levels to doubt them.
_PERIOD = re.compile(
    rf"\d{{4}}([-/m](0?[1-9]|1[0-2])|[- ]?q[1-4])|{_MONTH}[- ]?(\d\d){{1,2}}|(\d+ days? )?{_TIME}",
    re.I,
)
_WITH_UNIT = re.compile(r"-?\d[\d.,]*\s?([^\W\d]|°)[^\d]{0,11}")
_UNSEEN = re.compile(r"[\s\x00-\x1f\u00ad\u200b-\u200f\u2060]+|\.$")


def check_text_is_not_numbers(column: Column, name: str, index: pd.Index) -> None:
    """Refuse text that is a quantity which a file reader failed to parse.

    Whole numbers alone are taken for codes, as after ``astype(str)``.
    """
    if column.kind != "text":
        return
    levels = column.values.remove_unused_categories().categories.tolist()
    numbers = [x for x in levels if _NUMBER_LIKE.fullmatch(x) and not _DATE.fullmatch(x)]
    if any(map(_BAND.fullmatch, levels)):  # then "<25" is an open band, as beside "25-29"
        numbers = [level for level in numbers if level[0] not in "<>"]
    others = set(levels).difference(numbers)
    if not numbers or len(numbers) < len(others):
        return
    unparsed = [level for level in numbers if not _WHOLE.fullmatch(level)]
    marks = [level for level in others if level == name or _MISSING_MARK.fullmatch(level)]
    remedy = f"{READING_ADVICE}. If it is a factor, write C({name})."
    if unparsed or marks or (others and len(numbers) > _FEW_CODES):
        rows = name_rows(column.values.isin(list(others) or unparsed), index, column.values)
        raise ValueError(f"{name!r} looks numeric but holds text, as in {rows}. {remedy}")
    if len(numbers) > _FEW_CODES:
        warn(
            f"{name!r} holds numbers as text ({listing(numbers, 3)}), so it enters as a factor "
            f"with {len(levels)} levels. {remedy}"
        )


def check_is_no_quantity(column: Column, name: str) -> None:
    """Warn of labels that seem to be dates, measurements, or numbers with value labels."""
    if column.kind not in ("text", "category"):
        return
    declared = column.values.categories.tolist()
    levels = column.values.remove_unused_categories().categories.tolist()
    texts = [level for level in levels if isinstance(level, str)]
    numbers = [level for level in levels if type(level) in (int, float)]
    labels = [level for level in declared if isinstance(level, str)]

    def most_match(pattern: re.Pattern, least: int) -> bool:
        return sum(bool(pattern.fullmatch(text)) for text in texts) > max(least, len(levels) / 2)

    # read_stata makes an ordered categorical of any column with a value label.
    if len(numbers) > 1 and labels:
        holds = f"numbers beside the value labels {listing(labels, 3)}"
        remedy = "Read it with convert_categoricals=False, and set codes for 'missing' to NaN"
    elif len(numbers) > 2 * _FEW_CODES and column.values.ordered:
        holds, remedy = "numbers as ordered categories", "Convert it with .astype(float)"
    elif most_match(_DATE, 2) or most_match(_PERIOD, _FEW_CODES):
        holds = f"dates or times as text ({listing(texts, 3)})"
        remedy = "For a trend, parse it with pd.to_datetime and convert that to a number"
    elif column.kind == "category" and most_match(_NUMBER_LIKE, 2 * _FEW_CODES):
        if all(map(_WHOLE.fullmatch, texts)):
            return
        holds, remedy = f"numbers as text ({listing(texts, 3)})", READING_ADVICE
    elif (
        most_match(_WITH_UNIT, _FEW_CODES) and len({t.lstrip("-0123456789., ") for t in texts}) < 4
    ):
        holds = f"numbers with a unit ({listing(texts, 3)})"
        remedy = "Remove the unit, and convert it with pd.to_numeric"
    else:
        return
    warn(
        f"{name!r} holds {holds}, so it enters as a factor with {len(levels)} levels. {remedy}. "
        f"If it is a factor, write C({name})."
    )


def check_identifiers(column: Column, what: str) -> None:
    """Warn of labels of groups that may merge or split them, or that seem to be a quantity."""
    if alike := _alike_levels(column):
        warn(
            f"{what} has the labels {alike}, which look alike but make separate groups. Spell "
            "them one way, or number them with pd.factorize if they differ."
        )
    if column.kind != "number":
        return
    values = column.values if column.given is None else column.given
    if values.dtype.kind != "f":
        return
    if (abs(values) > 2.0 ** (np.finfo(values.dtype).nmant + 1)).any():
        warn(
            f"{what} holds identifiers as floats that are too large to be exact, so different "
            "groups may have merged. Read that column as text or as Int64."
        )
    elif (values > np.floor(values)).any() and 2 * len(pd.unique(values)) > len(values):
        warn(
            f"{what} holds fractions that seldom repeat, so it seems to be a quantity, yet each "
            "value makes a group. Give the labels that related rows share."
        )


def check_levels_differ(column: Column, name: str, counted: np.ndarray) -> None:
    """Warn of levels of a factor that look alike, in the rows that are `counted`."""
    if alike := _alike_levels(column, counted):
        warn(
            f"{name!r} has the levels {alike}, which look alike but get separate coefficients. "
            f"Spell them one way, or write C({name}) if they differ."
        )


def _alike_levels(column: Column, rows: np.ndarray | slice = slice(None)) -> str | None:
    """List some labels that differ only in case, spacing, a last full stop or Unicode form."""
    if column.kind not in ("text", "category"):
        return None
    spellings: dict[str, list[str]] = {}
    for level in column.values[rows].remove_unused_categories().categories.tolist():
        if isinstance(level, str):
            plain = _UNSEEN.sub("", unicodedata.normalize("NFKC", level)).casefold()
            spellings.setdefault(plain, []).append(level)
    alike = next((levels for levels in spellings.values() if len(levels) > 1), [])
    # Only its escapes tell a combining accent from a composed one.
    return ", ".join(repr(x) if unicodedata.is_normalized("NFC", x) else ascii(x) for x in alike)
