"""Reads a column that says how each row ended: of which cause, or censored."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from dlreg._exceptions import misspelt, warn

from .columns import level_key, level_name
from .group_input import read_labels
from .messages import listing
from .table import Table

CENSORED, MISSING = -1, -2
# Labels that are hardly ever meant as a cause, in lower case and without punctuation.
_SURVIVORS = re.compile(
    r"0+|false|no(ne|event|failure)?|(not|un|non)failed|eventfree|ok|runout|"
    r"(right)?cens(or(ed|ing)?)?|suspen(ded|sions?)|surviv(ed|ing|ors?)|"
    r"(still)?(alive|running|working|operating|inservice)|ongoing|endofstudy|losttofollowup"
)


def censoring_labels(censored: Any) -> list[Any]:
    """Read `censored`, which is one label, several or None."""
    return [] if censored is None else list(censored) if np.ndim(censored) else [censored]


def read_causes(table: Table, cause: Any, censored: Any) -> tuple[list[Any], np.ndarray]:
    """Give the causes' labels, and for each row its cause's number, `CENSORED` or `MISSING`."""
    labels = read_labels(cause, table, "cause").categorical().remove_unused_categories()
    levels = [level_key(level) for level in labels.categories.tolist()]
    levels = [int(x) if isinstance(x, float) and x.is_integer() else x for x in levels]
    marks = censoring_labels(censored)
    names = [level for level in levels if level not in marks]
    _check_labels(names, marks, [mark for mark in marks if mark not in levels])
    numbers = {name: number for number, name in enumerate(names)}
    return names, np.array([*(numbers.get(x, CENSORED) for x in levels), MISSING])[labels.codes]


def _check_labels(names: list[Any], marks: list[Any], unused: list[Any]) -> None:
    """Catch censored rows that would count as the failures of one more cause."""
    if not marks:
        return
    words = [re.sub(r"[\W_]", "", level_name(name).lower()) for name in names]
    suspects = [name for name, word in zip(names, words, strict=True) if _SURVIVORS.fullmatch(word)]
    absent = f"No row's cause is {listing(unused)}, which censored names"
    if suspects and unused == marks:
        meant = suspects if len(suspects) > 1 else suspects[0]
        raise ValueError(
            f"{absent}, but some are {listing(suspects)}. If those rows had not failed, pass "
            f"censored={meant!r}. If that is a cause, pass censored=None."
        )
    # Without the default label, the data simply have no censored rows.
    if unused and marks != ["none"]:
        near = filter(None, (misspelt(str(mark), map(str, names)) for mark in unused))
        hint = "".join(f" Did you mean {name!r}?" for name in near)
        warn(f"{absent}, and all of {listing(names)} count as causes of failure.{hint}")
    # Beside another label for censoring, 0 is the number of a cause.
    elif suspects := [name for name in suspects if isinstance(name, str) and name != "0"]:
        warn(
            f"The rows with {listing(suspects)} count as failures of that cause. If they had not "
            f"failed, pass censored={[*marks, *suspects]!r}. If they had, rename the cause."
        )
