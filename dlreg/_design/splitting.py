"""Splits spells into episodes."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .causes import CENSORED, MISSING, censoring_labels, read_causes
from .columns import read_numbers
from .messages import listing, refuse_rows
from .options import MAX_COUNT, check_counts, check_options, given_keywords, read_options
from .table import Table, as_array

_START, _EPISODE = "start", "episode"


def split_episodes(
    data: Any,
    y: str,
    at: Any,
    *,
    status: str | None = None,
    endog_upper: str | None = None,
    truncation: str | None = None,
    subject: str | None = None,
    cause: str | None = None,
    censored: Any = "none",
) -> pd.DataFrame:
    """Split each spell where its covariates change, as R's ``survSplit`` and Stata's ``stsplit``.

    Parameters
    ----------
    data : DataFrame or dict
        A row for each spell, or for each episode of an earlier split. It is never changed.
    y : str
        The column of counts.
    at : sequence of int, str or DataFrame
        Where new episodes start. One that starts at 10 follows 10 whole periods, so the least
        count that it can hold is 10.

        - A sequence has the starts that all rows share.
        - A column name gives each row one start of its own, or none where it is missing.
        - A frame has the column ``start``, and the values that covariates take from then on. With
          the `subject` column it is a history for each subject, and without it one schedule for
          all. Before a subject's first line there, the covariates are those in `data`.
    status, endog_upper, truncation : str, optional
        The columns for those options of a model, if `data` has any.
    subject : str, optional
        The column that identifies subjects. By default each row is one.
    cause : str, optional
        For `CompetingRisks`, the column that says how each spell ended. It takes the place of
        `status`. A spell's last episode keeps its label, and the others are censored.
    censored : label or list, default "none"
        The value of `cause` for a spell that had not failed. Of several, the first is written.

    Returns
    -------
    DataFrame
        A row for each episode, in the order of `data`, with a new index. The named columns
        describe the episodes. ``status``, ``truncation`` and ``subject`` are added where none was
        named, but no ``status`` beside a `cause`. ``start`` is the episode's first count, and
        ``episode`` the number of starts in `at` up to that.

    Examples
    --------
    >>> spells = {"y": [3, 12], "failed": [1, 0]}
    >>> split_episodes(spells, "y", [5, 10], status="failed")
        y  failed  truncation  subject  start  episode
    0   3       1          -1        0      0        0
    1   5       0          -1        1      0        0
    2  10       0           4        1      5        1
    3  12       0           9        1     10        2
    """
    named = given_keywords(y=y, status=status, endog_upper=endog_upper, truncation=truncation)
    for what, name in {**named, **given_keywords(subject=subject, cause=cause)}.items():
        if not isinstance(name, str):
            raise ValueError(f"{what} must be the name of a column of data.")
    if status is not None and endog_upper is not None:
        raise ValueError("Give status or endog_upper, not both.")
    if cause is not None and (status or endog_upper):
        raise ValueError("cause says which rows are censored, so leave out status and endog_upper.")
    if cause is None and censoring_labels(censored) != ["none"]:
        raise ValueError("censored is a value of the column of causes, so name that in cause=.")
    table = Table.read(data, "data")
    counts, entry, upper = _spells(table, named)
    if cause is not None:
        upper = np.where(_is_censored(table, cause, censored), np.inf, upper)
    frame = _frame(table).reset_index(drop=True)
    added = {"status": status or endog_upper or cause, "truncation": truncation, "subject": subject}
    _check_names(frame, [name for name, given in added.items() if given is None], entry)
    owners = None if subject is None else pd.Series(table.column(subject, "subject"))
    spell, start, changes = _changes(at, table, owners, subject, entry == np.r_[-1, counts[:-1]])

    # A censored subject is not at risk at its own count, and a failed one is.
    is_within = (start > entry[spell]) & (start < counts[spell] + (upper[spell] < np.inf))
    refuse_rows(
        np.isin(np.arange(len(frame)), spell[(start > counts[spell]) & (start <= upper[spell])])
        & (upper < np.inf),
        table.index,
        "An episode would start inside the interval that holds the failure",
        "The failure could then belong to either episode. Move that start to an inspection.",
    )
    source = np.r_[np.arange(len(frame)), spell[is_within]]
    begin = np.r_[entry, start[is_within]]
    order = np.lexsort((begin, source))
    source, begin = source[order], begin[order]
    is_last = np.diff(source, append=-1) != 0

    episodes = frame.take(source).reset_index(drop=True)
    episodes[y] = np.where(is_last, counts[source], np.roll(begin, -1)).astype(np.int64)
    if endog_upper is not None:
        episodes[endog_upper] = np.where(is_last, upper[source], np.inf)
    elif cause is not None:
        episodes[cause] = _censor(episodes[cause], ~is_last, censoring_labels(censored)[0])
    else:
        episodes[status or "status"] = (is_last & (upper[source] < np.inf)).astype(np.int64)
    episodes[truncation or "truncation"] = begin.astype(np.int64) - 1
    if subject is None:
        episodes["subject"] = source
    episodes[_START] = begin.astype(np.int64)
    passed, latest = _starts_passed(spell, start, source, begin)
    episodes[_EPISODE] = passed
    if changes is not None:
        reserved = [*named.values(), *added, cause or _EPISODE, _EPISODE]
        _apply(episodes, changes, latest, reserved, table.index[source])
    return episodes


def _frame(table: Table) -> pd.DataFrame:
    frame = table.selected_frame()
    assert frame is not None
    return frame


def _spells(table: Table, named: dict[str, str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give each row's count, its first count at risk, and the upper end of its interval."""
    options = read_options(named, table)
    for what, values in options.items():
        problem = f"{what} (column {named[what]!r}) is missing"
        refuse_rows(np.isnan(values), table.index, problem, "Fill it in, or drop those rows.")
    counts = options.pop("y")
    if not len(counts):
        raise ValueError("data has no rows.")
    check_counts(counts, f"Column {named['y']!r}", table.index)
    check_options(options, named, table.index)
    upper = options.get("endog_upper", np.where(options.get("status", 1) == 1, counts, np.inf))
    entry = options.get("truncation", np.full(len(counts), -1.0)) + 1
    rule = "A spell needs truncation < y <= endog_upper."
    refuse_rows(upper < np.maximum(counts, entry), table.index, "The spell is empty", rule)
    return counts, entry, upper


def _is_censored(table: Table, cause: str, censored: Any) -> np.ndarray:
    if not censoring_labels(censored):
        raise ValueError("An episode that another follows is censored, so censored needs a label.")
    codes = read_causes(table, cause, censored)[1]
    remedy = "Give those rows the value of censored if they had not failed, or else a cause."
    refuse_rows(codes == MISSING, table.index, "The cause is missing", remedy)
    return codes == CENSORED


def _censor(causes: pd.Series, rows: np.ndarray, label: Any) -> pd.Series:
    """Write the label in some rows, and keep the column's type if that can hold it."""
    if (own := causes[causes.astype(object) == label]).size:
        return causes.mask(rows, own.iloc[0])
    if not isinstance(causes.dtype, pd.CategoricalDtype):
        values = causes.to_numpy(object, copy=True)
        values[rows] = label
        return pd.Series(values).infer_objects()
    if label not in causes.cat.categories:
        causes = causes.cat.add_categories([label])
    return causes.mask(rows, label)


def _check_schedule(schedule: pd.DataFrame, frame: pd.DataFrame, follows: np.ndarray) -> None:
    """Refuse to read a history by subject as one schedule. A row `follows` on from the last."""
    for name in schedule.columns.intersection(frame.columns):
        codes, labels = pd.factorize(frame[name])
        spells = codes[~(follows & (codes == np.roll(codes, 1))) & (codes >= 0)]
        given = schedule[name].drop_duplicates()
        is_known = given.isin(labels) | given.astype(str).isin(labels.astype(str))
        if 1 < len(labels) == len(spells) and is_known.any():
            raise ValueError(
                f"The column {name!r} identifies the rows of data, and at has it too, so every row "
                f"would get all the lines of at. For a history by subject, pass subject={name!r}. "
                "If it is a covariate, give at the subject column, and lines for each subject."
            )


def _check_names(frame: pd.DataFrame, added: list[str], entry: np.ndarray) -> None:
    """Refuse to overwrite a column, unless an earlier split wrote it."""
    is_split = _START in frame and np.array_equal(frame[_START], entry)
    if taken := [name for name in added + [_START, _EPISODE] * (not is_split) if name in frame]:
        keywords = ", ".join(f"{name}={name!r}" for name in taken if name in added)
        remedy = f"If that is what they hold, pass {keywords}. Otherwise rename" * bool(keywords)
        raise ValueError(
            f"The episodes get the columns {listing(taken)}, which data already has. "
            f"{remedy or 'Rename'} them."
        )


def _changes(
    at: Any, table: Table, owners: pd.Series | None, subject: str | None, follows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, pd.DataFrame | None]:
    """Pair rows with starts, in order of both. Of a frame, give each pair's covariates too."""
    rows, covariates = np.arange(len(table.index)), None
    if isinstance(at, str):
        starts = read_numbers(table.column(at, "at"), "at", table.index)
        spell = line = np.flatnonzero(~np.isnan(starts))
    else:
        if isinstance(at, dict) or hasattr(at, "columns"):
            schedule = Table.read(at, "at")
            starts = read_numbers(schedule.column(_START, "at"), "start in at", schedule.index)
            covariates = _frame(schedule).drop(columns=_START)
        else:
            values = np.ravel(as_array(at, "at"))
            starts = np.unique(read_numbers(values, "at", pd.RangeIndex(len(values))))
        if covariates is not None and owners is not None and subject in covariates:
            spell, line = _matched(owners, covariates.pop(subject))
        else:
            if covariates is not None:
                _check_schedule(covariates, _frame(table), follows)
            spell, line = np.repeat(rows, len(starts)), np.tile(np.arange(len(starts)), len(rows))
    used = starts[line]
    if (bad := ~((used >= 0) & (used <= MAX_COUNT) & (used == np.floor(used)))).any():
        raise ValueError(
            f"at must hold whole numbers of periods from 0, not {listing(np.unique(used[bad]))}."
        )
    order = np.lexsort((used, spell))
    spell, line, used = spell[order], line[order], used[order]
    if (is_twice := (np.diff(spell) == 0) & (np.diff(used) == 0)).any():
        raise ValueError(
            f"at has several lines with the start {listing(np.unique(used[1:][is_twice]))} for one "
            "subject. For a history by subject, name the column that both frames share in subject=."
        )
    return spell, used, None if covariates is None else covariates.take(line)


def _matched(owners: pd.Series, labels: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Pair the rows of the data with the lines of a history that have their subject."""
    codes = pd.factorize(np.r_[owners.to_numpy(object), labels.to_numpy(object)])[0]
    sides = (pd.DataFrame({"key": x}).reset_index() for x in np.split(codes, [len(owners)]))
    pairs = pd.merge(*sides, on="key").query("key >= 0")
    if len(labels) and pairs.empty:
        raise ValueError(
            f"No subject of at is in data: one has {listing(labels.unique(), 3)}, and the other "
            f"{listing(owners.unique(), 3)}. Give the two columns one type."
        )
    return pairs["index_x"].to_numpy(), pairs["index_y"].to_numpy()


def _starts_passed(
    spell: np.ndarray, start: np.ndarray, source: np.ndarray, begin: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Count each episode's own starts up to its beginning, and find the last of them, or -1."""
    times, ranks = np.unique(np.r_[start, begin], return_inverse=True)
    keys = np.r_[spell, source] * len(times) + ranks
    reached = np.searchsorted(keys[: len(spell)], keys[len(spell) :], side="right")
    passed = reached - np.searchsorted(spell, source)
    return passed, np.where(passed > 0, reached - 1, -1)


def _apply(
    episodes: pd.DataFrame,
    changes: pd.DataFrame,
    latest: np.ndarray,
    reserved: list[str],
    labels: pd.Index,
) -> None:
    """Give each episode the covariates of its `latest` change, if it has had one."""
    for name, column in changes.items():
        if name in reserved:
            raise ValueError(f"at has the column {name!r}, which describes the episodes. Drop it.")
        values, positions = column, latest
        if (is_before := latest < 0).any():
            if name not in episodes:
                raise ValueError(
                    f"at gives no {name!r} for the beginning of the rows "
                    f"{listing(labels[is_before].unique())}. Add lines that start there, or give "
                    "data a column with the first values."
                )
            values = pd.concat([column, episodes[name]])
            positions = np.where(is_before, len(column) + np.arange(len(latest)), latest)
        episodes[name] = values.take(positions).array
