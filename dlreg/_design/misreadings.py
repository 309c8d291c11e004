"""Signs that a column of text is not the factor that the user has in mind."""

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
_UNSEEN = re.compile(r"[\s\x00-\x1f\u00ad\u200b-\u200f\u2060]+|\.$")


def check_text_is_not_numbers(column: Column, name: str, index: pd.Index) -> None:
    """Refuse text that is a quantity which a file reader failed to parse.

    Whole numbers alone are taken for codes, as after ``astype(str)``.
    """
    if column.kind != "text":
        return
    levels = column.values.remove_unused_categories().categories.tolist()
    numbers = [level for level in levels if _NUMBER_LIKE.fullmatch(level)]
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


def check_levels_differ(column: Column, name: str, counted: np.ndarray) -> None:
    """Warn of levels that differ only in case, spacing, a last full stop or Unicode form."""
    if column.kind not in ("text", "category"):
        return
    spellings: dict[str, list[str]] = {}
    for level in column.values.categories:
        if isinstance(level, str):
            plain = _UNSEEN.sub("", unicodedata.normalize("NFKC", level)).casefold()
            spellings.setdefault(plain, []).append(level)
    for alike in (levels for levels in spellings.values() if len(levels) > 1):
        used = [level for level in alike if (column.values[counted] == level).any()]
        if len(used) > 1:
            # Only its escapes tell a combining accent from a composed one.
            shown = [repr(x) if unicodedata.is_normalized("NFC", x) else ascii(x) for x in used]
            warn(
                f"{name!r} has the levels {', '.join(shown)}, which look alike but get separate "
                f"coefficients. Spell them one way, or write C({name}) if they differ."
            )
            return
