"""Reads the causes of failure, and builds a model for each on the same rows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dlreg._design import ROW_OPTIONS, Design, Dropped
from dlreg._design.causes import CENSORED, MISSING, read_causes
from dlreg._design.columns import read_numbers
from dlreg._design.group_input import read_labels
from dlreg._design.messages import listing, refuse_rows
from dlreg._design.table import Table
from dlreg._exceptions import UnknownKeywordError, unknown_name, warn
from dlreg._models.base import DiscreteLifetimeModel
from dlreg._models.catalogue import CATALOGUE
from dlreg._numerics.jets import Array

_BY_PARAMETER, _PARTS = ("formulas", "links", "fixed"), ("zero", "cure")
_REFUSED = {
    "status": "The column of causes says which rows are censored, so leave status out.",
    "endog_upper": (
        "Competing risks take no interval censoring. If all units were inspected at equal "
        "intervals, count the inspections as the periods."
    ),
    "truncation_upper": (
        "Competing risks take no upper truncation, which ties the causes' likelihoods together. "
        "Fit the time to any failure with one family."
    ),
}
_MOST_CAUSES = 50
_SPLIT = (
    "Only a subject's last episode has its cause, and the others are censored: give "
    "dlreg.split_episodes cause= and censored=, in place of status=."
)


def build(
    formula: Any,
    data: Any,
    cause: Any,
    censored: Any,
    family: Any,
    subset: Any,
    shared: Mapping[str, Any],
    options: Mapping[str, Any],
) -> tuple[dict[Any, DiscreteLifetimeModel], Array, list[str]]:
    """Give each cause's model, each kept row's cause by number, and notes on dropped rows."""
    options = _checked_options(options)
    table = Table.read(data, "data", private=True)
    selected = table.subset(subset)
    positions = np.arange(len(table.index)) if selected.positions is None else selected.positions
    names, codes = _read_causes(selected, cause, censored, shared["missing"])
    if "subject" in options:
        _check_subjects(selected, options["subject"], names, codes)
    formulas, families = _by_cause(formula, "formula", names), _by_cause(family, "family", names)
    classes = {name: _model_class(given) for name, given in families.items()}
    own = _own_options(options, classes)
    whole = np.full(len(table.index), MISSING)
    whole[positions] = codes
    status = np.where(whole == MISSING, np.nan, whole != CENSORED)

    def model_of(name: Any, rows: Any) -> DiscreteLifetimeModel:
        try:
            keywords = {**shared, **own[name], "status": status}
            model = classes[name].from_formula(formulas[name], data, rows, **keywords)
        except ValueError as error:
            raise ValueError(f"For the cause {name!r}: {error}") from None
        _check_terms(model._design)
        return model

    def kept(model: DiscreteLifetimeModel) -> Array:
        rows = model._data.sample.positions
        return np.isin(np.arange(len(whole)), np.arange(len(whole)) if rows is None else rows)

    models = {name: model_of(name, subset) for name in names}
    common = np.logical_and.reduce([kept(model) for model in models.values()])
    notes = _dropped(models, len(positions) - int(common.sum()), cause)
    if not all(np.array_equal(kept(model), common) for model in models.values()):
        models = {name: model_of(name, common) for name in names}
    first, *others = (model._data.sample for model in models.values())
    if not all(np.array_equal(first.y, sample.y) for sample in others):
        raise ValueError(
            "The causes' formulas must all have the same response, the time of the end."
        )
    codes = whole if first.positions is None else whole[first.positions]
    if absent := [name for i, name in enumerate(names) if not (codes[first.counted] == i).any()]:
        raise ValueError(
            f"No row that is used failed of {listing(absent)}: all such rows lack a value or have "
            "no weight. Leave them out with subset."
        )
    _check_split(table, next(iter(models.values())), codes)
    return models, codes, notes


def _checked_options(options: Mapping[str, Any]) -> dict[str, Any]:
    valid = [*_BY_PARAMETER, *_PARTS, *(n for n in ROW_OPTIONS if n not in _REFUSED)]
    given = {name: value for name, value in options.items() if value is not None}
    for name in given:
        if name in _REFUSED:
            raise ValueError(_REFUSED[name])
        if name not in (*valid, "absorb"):
            raise UnknownKeywordError(unknown_name("keyword", name, ["subset", "missing", *valid]))
    return given


def _check_terms(design: Design) -> None:
    if design.grouped_terms:
        raise ValueError(
            "Competing risks take no random or absorbed effects. Put the factor in the formula, or "
            "allow for the groups with fit(cov_type='cluster')."
        )
    if design.smooths:
        raise ValueError(
            "Competing risks take no penalised smooths. Use a spline of fixed size, such as "
            "cr(x, df=4, constraints='center')."
        )


def _read_causes(table: Table, cause: Any, censored: Any, missing: str) -> tuple[list[Any], Array]:
    names, codes = read_causes(table, cause, censored)
    if not 2 <= len(names) <= _MOST_CAUSES:
        raise ValueError(
            f"Competing risks need from 2 to {_MOST_CAUSES} causes, and cause has {len(names)}: "
            f"{listing(names) or 'none'}. For one, fit a family with status=."
        )
    if (is_missing := codes == MISSING).any():
        remedy = "If they had not failed, give them the value of censored."
        if missing == "raise":
            refuse_rows(is_missing, table.index, "The cause is missing", remedy)
        warn(
            f"The cause is missing in {is_missing.sum():,} rows, which are dropped. {remedy} "
            "If they failed, dropping them understates the risk, so give them their own cause."
        )
    return names, codes


def _check_subjects(table: Table, subject: Any, names: list[Any], codes: Array) -> None:
    """Refuse a subject whose cause stands in several of its episodes."""
    subjects = read_labels(subject, table, "subject").categorical()
    failures = pd.DataFrame({"subject": subjects, "cause": codes})[codes >= 0].dropna()
    if len(again := failures[failures.duplicated()]):
        raise ValueError(
            f"The cause {listing(names[code] for code in again['cause'].unique())} is repeated in "
            f"several episodes of the subjects {listing(again['subject'].unique())}. {_SPLIT} If "
            "the rows are separate spells, leave subject out, and use cov_type='cluster'."
        )


def _check_split(table: Table, model: DiscreteLifetimeModel, codes: Array) -> None:
    """Warn of the same in rows from `split_episodes` that are fitted without their subjects."""
    rows, positions = model._data.problem.observations, model._data.sample.positions
    if rows.first is None or rows.subjects is not None:
        return
    try:
        episode = read_numbers(table.column("episode", "episode"), "episode", table.index)
    except ValueError:  # the rows are not from a split
        return
    episode = episode if positions is None else episode[positions]
    goes_on = (rows.first[1:] == rows.lower[:-1]) & (np.diff(episode) > 0)
    if count := (goes_on & (codes[1:] == codes[:-1]) & (codes[1:] != CENSORED)).sum():
        warn(
            f"In {count:,} rows the cause is repeated in the next episode, which starts where they "
            f"end, and each counts as a failure. {_SPLIT} Pass subject= to have the layout checked."
        )


def _by_cause(given: Any, what: str, names: list[Any], default: Any = ...) -> dict[Any, Any]:
    """Read one value for all causes, or a dict by cause. Without a default it must be complete."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given)
    for key in given:
        if key not in names:
            raise ValueError(unknown_name(f"cause in {what},", key, map(repr, names)))
    if default is ... and (lacking := [name for name in names if name not in given]):
        raise ValueError(f"{what} is a dict by cause, but lacks {listing(lacking)}.")
    return {name: given.get(name, default) for name in names}


def _model_class(given: Any) -> type[DiscreteLifetimeModel]:
    cls = CATALOGUE.get(given) if isinstance(given, str) else given
    if not (isinstance(cls, type) and issubclass(cls, DiscreteLifetimeModel)):
        raise ValueError(unknown_name("family", given, CATALOGUE))
    return cls


def _own_options(
    options: Mapping[str, Any], classes: Mapping[Any, type[DiscreteLifetimeModel]]
) -> dict[Any, dict[str, Any]]:
    own: dict[Any, dict[str, Any]] = {name: {} for name in classes}
    for option, given in options.items():
        is_nested = isinstance(given, Mapping) and any(
            isinstance(x, Mapping) for x in given.values()
        )
        if option in _PARTS or (option in _BY_PARAMETER and is_nested):
            values = _by_cause(given, option, list(classes), None)
        else:
            values = dict.fromkeys(classes, given)
        for name, value in values.items():
            if value is not None:
                own[name][option] = value
    return own


def _dropped(models: Mapping[Any, DiscreteLifetimeModel], count: int, cause: Any) -> list[str]:
    every = [model._design.dropped for model in models.values()]
    missing = {name: rows for dropped in every for name, rows in dropped.missing.items()}
    if "status" in missing:
        missing[cause if isinstance(cause, str) else "cause"] = missing.pop("status")
    reasons = every[0].reasons
    return Dropped(count - sum(reasons.values()), missing, reasons).sentences()
