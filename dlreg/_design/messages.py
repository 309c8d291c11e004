"""Pieces of error messages."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dlreg._exceptions import misspelt

SHOWN = 5
MAX_COLUMNS = 5_000


def listing(values: Iterable[Any], limit: int = SHOWN) -> str:
    """List the first few values."""
    items = list(values)
    text = ", ".join(repr(v.item() if isinstance(v, np.generic) else v) for v in items[:limit])
    return text if len(items) <= limit else f"{text} and {len(items) - limit:,} more"


def name_rows(bad: np.ndarray, index: pd.Index, values: Any = None) -> str:
    """Name the first flagged rows by their labels, with their values."""
    rows = np.flatnonzero(bad)
    text = f"row{'s' if len(rows) > 1 else ''} {listing(index[rows[:SHOWN]])}"
    if len(rows) > SHOWN:
        text += f" and {len(rows) - SHOWN:,} more"
    if values is not None:
        text += f" (found {listing(values[rows[:SHOWN]])})"
    return text


def refuse_rows(
    bad: np.ndarray, index: pd.Index, problem: str, remedy: str, values: Any = None
) -> None:
    """Raise if any row is flagged."""
    if bad.any():
        raise ValueError(f"{problem} in {name_rows(bad, index, values)}. {remedy}")


def refuse_infinite(bad: np.ndarray, index: pd.Index, what: str) -> None:
    """Raise if any row is flagged as having an infinite covariate."""
    remedy = "Correct or remove those rows, or use a transform that stays finite."
    refuse_rows(bad, index, f"{what} is infinite", remedy)


def refuse_wide(width: int, what: str, remedy: str) -> None:
    """Raise if a term passes the limit on columns."""
    if width > MAX_COLUMNS:
        raise ValueError(
            f"{what} expands to {width:,} columns, and the limit is {MAX_COLUMNS:,}. {remedy}"
        )


def unknown_column(name: str, columns: Sequence[Any], what: str) -> ValueError:
    """Build the error for an absent column, with the likeliest cause."""
    names = [str(column) for column in columns]
    start = f"{what} needs {name!r}, which is not a column of the data."
    for separator in (";", "\t", "|", ","):
        if any(
            separator in n and (len(names) == 1 or name in map(str.strip, n.split(separator)))
            for n in names
        ):
            return ValueError(
                f"{start} The data has a column {listing(names, 1)}, so the file seems to be "
                f"split at the wrong separator: read it with sep={separator!r}."
            )
    # A formula splits a name such as ph.ecog or per-capita, and then misses its first part.
    longer = [n for n in names if re.match(rf"{re.escape(name)}[^\w\[]", n)]
    if match := misspelt(name, names):
        quoted = "" if match.isidentifier() else f" A formula writes it as Q({match!r})."
        start += f" Did you mean {match!r}?{quoted}"
    elif longer:
        start += f" A formula writes the column {longer[0]!r} as Q({longer[0]!r})."
    elif name in ("i", "c"):
        start += " Stata's i.x is C(x) here, and its c.x is x."
    elif len(names) == 1 or any(n.startswith("Unnamed:") for n in names[1:]):
        start += " If the file has a title above its header, read it with skiprows=."
    if len(names) > 20:
        names.sort(key=lambda n: -difflib.SequenceMatcher(None, name.lower(), n.lower()).ratio())
    return ValueError(f"{start} The columns are: {listing(names, 20) or 'none'}.")
