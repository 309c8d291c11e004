"""Coded rows, ready for prediction."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .options import check_options, take_rows


@dataclass(frozen=True, eq=False)
class Rows:
    """Design matrices and row options of the `valid` rows among those in `index`.

    A row is not valid if a covariate or an option is missing. `frame` holds the raw variables of
    a formula model. `codes` has each grouping's positions in its levels, and -1 for an unseen one.

    A row may stand for a path of covariates. It is then the first episode, and each of `later` has
    a further one for every valid row, which takes over from its truncation + 1.
    """

    index: pd.Index
    valid: np.ndarray
    matrices: dict[str, np.ndarray]
    exposure: np.ndarray | None = None
    offset: np.ndarray | None = None
    truncation: np.ndarray | None = None
    truncation_upper: np.ndarray | None = None
    frame: pd.DataFrame | None = None
    codes: dict[str, np.ndarray] = field(default_factory=dict)
    later: tuple[Rows, ...] = ()


def complete_options(options: Mapping[str, np.ndarray], n: int) -> np.ndarray:
    """Flag the rows in which no option is missing."""
    valid = np.ones(n, dtype=bool)
    for values in options.values():
        valid &= ~np.isnan(values)
    return valid


def positions_of(valid: np.ndarray) -> np.ndarray | None:
    """Return the positions of the flagged rows, or None if that is all of them."""
    return None if valid.all() else np.flatnonzero(valid)


def make_rows(
    index: pd.Index,
    valid: np.ndarray,
    matrices: dict[str, np.ndarray],
    frame: pd.DataFrame | None,
    options: Mapping[str, np.ndarray],
    given: Mapping[str, Any],
    codes: Mapping[str, np.ndarray],
) -> Rows:
    """Check the options, and join them and the codes, of all rows, to the valid rows' matrices."""
    rows = positions_of(valid)
    kept: dict[str, Any] = take_rows(options, rows)
    check_options(kept, given, index if rows is None else index[rows])
    return Rows(index, valid, matrices, frame=frame, codes=take_rows(codes, rows), **kept)
