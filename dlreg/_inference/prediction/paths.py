"""New rows as paths of covariates, which the keyword `subject` asks for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dlreg._design import Rows
from dlreg._design.group_input import read_labels
from dlreg._design.groups import UNSEEN, combine
from dlreg._design.messages import listing, refuse_rows
from dlreg._design.table import Table
from dlreg._inference.fit import Fit
from dlreg._inference.prediction import group_effects, points
from dlreg._numerics.jets import Array


class Predicted(NamedTuple):
    """What is predicted: rows or paths, and the table to which an array for them refers.

    `firsts` has the positions of the valid paths' first episodes among the valid `episodes`.
    """

    rows: Rows
    table: Table
    episodes: Rows
    firsts: Array | slice


def rows_or_paths(
    fit: Fit, exog: Any, options: Mapping[str, Any], own: tuple[str, ...]
) -> Predicted:
    """Code rows, and with a `subject` among the options join each one's into a path."""
    subject, options = options.get("subject"), {k: v for k, v in options.items() if k != "subject"}
    if subject is not None:
        _check_request(fit, exog, options)
    rows = points.rows_for(fit, exog, options, (*own, "subject"))
    table = points.table_of(fit, exog, options, rows)
    if subject is None:
        return Predicted(rows, table, rows, slice(None))
    column = read_labels(subject, table, "subject")
    if column.missing is not None:
        refuse_rows(column.missing, rows.index, "subject is missing", "Give every row its path.")
    codes, labels = combine([column])
    codes, order = pd.factorize(codes)
    index = pd.Index(labels[order], name=subject if isinstance(subject, str) else "subject")
    valid = np.bincount(codes, ~rows.valid, len(index)) == 0
    steps = _steps(points.only_rows(rows, valid[codes]), codes[valid[codes]], index)
    positions = np.flatnonzero(valid[codes][rows.valid])
    first, *later = (points.some_rows(rows, positions[step]) for step in steps)
    for episode in later:
        _check_episode(fit, first, episode)
    paths = replace(first, index=index, valid=valid, later=tuple(later))
    return Predicted(paths, Table(index, labelled=True), rows, positions[steps[0]])


def _check_request(fit: Fit, exog: Any, options: Mapping[str, Any]) -> None:
    if points.means_fitted_rows(exog, options):
        raise ValueError(
            "subject joins the rows of exog into paths, so it needs exog. For the fitted subjects' "
            "own paths, pass their episodes as exog."
        )
    if fit.structure.cure:
        raise ValueError(
            "A model with cure=True has no path of covariates, because whether a subject is cured "
            "is settled once. Predict from one row for each subject, without subject."
        )


def _steps(rows: Rows, codes: Array, labels: pd.Index) -> Array:
    """Give the valid rows' positions by step and path. A short path repeats its last episode."""
    starts = np.zeros(len(codes)) if rows.truncation is None else rows.truncation + 1
    order = np.lexsort((starts, codes))
    is_tied = (np.diff(codes[order]) == 0) & (np.diff(starts[order]) == 0)
    if is_tied.any():
        raise ValueError(
            f"Several rows of the subject {listing(labels[np.unique(codes[order[1:]][is_tied])])} "
            "start at the same count. Give each row's start, less 1, as truncation: -1 for the "
            "first, and 9 for one that takes over after 10 periods."
        )
    _, firsts, sizes = np.unique(codes[order], return_index=True, return_counts=True)
    return order[firsts + np.minimum(np.arange(sizes.max(initial=1))[:, None], sizes - 1)]


def _check_episode(fit: Fit, first: Rows, episode: Rows) -> None:
    """Refuse what a path cannot have: a last count, or an unknown effect that changes."""
    if any(
        x.truncation_upper is not None and (x.truncation_upper < np.inf).any()
        for x in (first, episode)
    ):
        raise ValueError("A path has no last count. Pass truncation_upper=np.inf.")
    for term in group_effects.random_terms(fit.design):
        if term.key in first.matrices:
            before, after = (x.codes[term.group] == UNSEEN for x in (first, episode))
            moves = (first.matrices[term.key] != episode.matrices[term.key]).any(axis=1)
            if ((before != after) | (before & moves)).any():
                raise ValueError(
                    f"An average over the effects of {term.group!r} needs them to stay the same "
                    "along a path, but the group or a random slope's covariate changes. Use "
                    "random='zero', or groups that were fitted."
                )
