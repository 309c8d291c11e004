"""What a model knows of its columns: their labels, and how to code new rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .columns import Column, read_column
from .dropped import Dropped
from .factors import Factor
from .group_input import labels_by_name
from .groups import UNSEEN, GroupedTerm, Grouping, as_labels, combine
from .matrices import (
    as_matrix_input,
    check_finite,
    column_names,
    matrix_name,
    read_matrix,
    surely_finite,
)
from .messages import listing, name_rows
from .missing_inputs import any_lacking, lacking_inputs
from .options import PREDICTION_OPTIONS, given_keywords, read_options, take_rows
from .rows import Rows, complete_options, make_rows, positions_of
from .smooths import Smooth, smooths_of
from .table import Table
from .term_rows import Data, TermRows
from .terms import Term, build_matrix, intercept, labels_of
from .variables import Variable, variable_frame


@dataclass(frozen=True, eq=False)
class Design:
    """The columns of each parameter, without any row data.

    `columns` holds each parameter's labels without the prefix, main parameter first. `sources`
    holds the column name or scalar behind each row option that prediction needs, or None if it
    was an array. `outcome_sources` does the same for censoring and weights, and is None in a file
    of format 1. The subclasses are for formulas and for arrays.

    Columns, labels and terms are those of the fixed effects. `grouped_terms` has the random
    effects, in the order of the parameters and their formulas, and then the absorbed ones.
    """

    columns: dict[str, list[str]]
    sources: dict[str, str | float | None]
    groupings: dict[str, Grouping] = field(default_factory=dict, kw_only=True)
    grouped_terms: tuple[GroupedTerm, ...] = field(default=(), kw_only=True)
    has_sampling_weights: bool = field(default=False, kw_only=True)
    has_subjects: bool = field(default=False, kw_only=True)
    dropped: Dropped = field(default_factory=Dropped, kw_only=True)
    outcome_sources: dict[str, str | float | None] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        labels = [label for parameter in self.columns for label in self.labels(parameter)]
        if len(set(labels)) < len(labels):
            clashes = [label for label, count in Counter(labels).items() if count > 1]
            raise ValueError(
                f"Several coefficients would be labelled {listing(clashes)}. Rename that column."
            )

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(self.columns)

    def prefix(self, parameter: str) -> str:
        return "" if parameter == next(iter(self.columns)) else f"{parameter}_"

    def labels(self, parameter: str) -> list[str]:
        """Return the labels of a parameter's coefficients."""
        prefix = self.prefix(parameter)
        return [prefix + name for name in self.columns[parameter]]

    def effect_labels(self, term: GroupedTerm) -> list[str]:
        """Return the labels of a grouped term's effects, which are those of like coefficients."""
        return [self.prefix(term.parameter) + name for name in term.columns]

    def variance_labels(self, term: GroupedTerm) -> list[str]:
        """Label a random term's standard deviations, then its correlations by rows."""
        if not term.is_random:
            return []
        effects = self.effect_labels(term)
        pairs = [f"{first}, {second}" for i, second in enumerate(effects) for first in effects[:i]]
        return [
            *(f"log_sd({effect} | {term.group})" for effect in effects),
            *(f"atanh_corr({pair} | {term.group})" for pair in pairs),
        ]

    @property
    def all_labels(self) -> list[str]:
        """The labels of every coefficient, and then of the variance parameters."""
        return [
            *(label for parameter in self.columns for label in self.labels(parameter)),
            *(label for term in self.grouped_terms for label in self.variance_labels(term)),
        ]

    @property
    def formulas(self) -> dict[str, str] | None:
        """Each parameter's right side, as "~ x", or None for an array model."""
        return None

    @property
    def variables(self) -> dict[str, Variable]:
        """The raw variables in any right side. An array model has none."""
        return {}

    @property
    def smooths(self) -> list[Smooth]:
        """The curves of the terms ``s(x)``, in the order of the parameters and their formulas."""
        return []

    def terms(self, parameter: str) -> dict[str, slice]:
        """Return the slice of the parameter's columns for each prefixed term that has any."""
        raise NotImplementedError

    def term_factors(self, parameter: str) -> dict[str, frozenset[str]]:
        """Return the factors of each of those terms. The intercept has none."""
        raise NotImplementedError

    def term_variables(self, parameter: str) -> dict[str, frozenset[str]]:
        """Return the raw variables of each of those terms. In an array model each is a column."""
        return self.term_factors(parameter)

    def has_every_level(self, parameter: str, term: str) -> bool:
        """Tell whether a term has a column for each level of its factors, as in ``0 + g``."""
        return False

    def factor_contrast(self, term_name: str) -> tuple[str, tuple, np.ndarray]:
        """Return the parameter, levels and levels-by-columns contrast of a one-factor term."""
        raise ValueError(
            f"{term_name!r} is not a factor: an array model has none. Use from_formula."
        )

    def code(
        self,
        exog: Any,
        *,
        exog_params: Mapping[str, Any] | None = None,
        exposure: Any = None,
        offset: Any = None,
        truncation: Any = None,
        truncation_upper: Any = None,
        needs: Collection[str] = PREDICTION_OPTIONS,
        groups: Any = None,
        needs_groups: bool = True,
    ) -> Rows:
        """Code new rows.

        An option comes from its keyword. Without that, and if it is in `needs`, it comes from
        the column or scalar named at the fit. `groups` has the labels of the groupings that were
        given as arrays: one array, or several in a dict by name. Without `needs_groups`, no
        label is read and every level counts as unseen.
        """
        given = given_keywords(
            exposure=exposure,
            offset=offset,
            truncation=truncation,
            truncation_upper=truncation_upper,
        )
        table, inputs = self._read(exog, exog_params or {}, {**given, "groups": groups})
        for name, source in self.sources.items():
            if name in given or name not in needs:
                continue
            if source is None or (isinstance(source, str) and not table.has(source)):
                column = "" if source is None else f", or add the column {source!r}"
                raise ValueError(
                    f"The model was fitted with {name}, so new rows need it too. "
                    f"Pass {name}={column}."
                )
            given[name] = source
        options = read_options(given, table)
        valid = complete_options(options, len(table.index))
        if needs_groups:
            codes = self._group_codes(table, groups, valid)
        else:
            codes = {name: np.full(len(valid), UNSEEN) for name in self.groupings}
        matrices, frame = self._code(table, inputs, valid)
        return make_rows(table.index, valid, matrices, frame, options, given, codes)

    def _group_codes(self, table: Table, groups: Any, valid: np.ndarray) -> dict[str, np.ndarray]:
        """Code every grouping, and clear `valid` where a label is missing."""
        from_arrays = [name for name, grouping in self.groupings.items() if not grouping.parts]
        given = labels_by_name(groups, from_arrays, table)
        absorbed = {term.group for term in self.grouped_terms if not term.is_random}
        codes = {}
        for name, grouping in self.groupings.items():
            labels = [given[name]] if name in given else _labels_in(table, grouping)
            for column in labels:
                if column.missing is not None:
                    valid &= ~column.missing
            codes[name] = grouping.codes_of(labels)
            unseen = valid & (codes[name] == UNSEEN)
            if name in absorbed and unseen.any():
                found, levels = combine(labels)
                raise ValueError(
                    f"The absorbed factor {name!r} has the unknown level "
                    f"{listing(levels[pd.unique(found[unseen])])} in "
                    f"{name_rows(unseen, table.index)}. Only a level with rows in the fit has an "
                    f"effect: {listing(grouping.levels)}."
                    + " Separated levels were dropped, and have none."
                    * bool(self.dropped.levels)
                )
        return codes

    def _read(
        self, exog: Any, exog_params: Mapping[str, Any], options: Mapping[str, Any]
    ) -> tuple[Table, dict[str, Any]]:
        """Return the new rows' table, and the covariates in it."""
        raise NotImplementedError

    def _code(
        self, table: Table, inputs: dict[str, Any], valid: np.ndarray
    ) -> tuple[dict[str, np.ndarray], pd.DataFrame | None]:
        """Clear `valid` where a covariate is missing, and code the rows that remain."""
        raise NotImplementedError

    def to_state(self) -> dict[str, Any]:
        """Return the values from which `from_state` rebuilds the design. No key is ever renamed."""
        return {
            "columns": self.columns,
            "sources": self.sources,
            "outcome_sources": self.outcome_sources,
            "groupings": [grouping.to_state() for grouping in self.groupings.values()],
            "grouped_terms": [term.to_state() for term in self.grouped_terms],
            "has_sampling_weights": self.has_sampling_weights,
            "has_subjects": self.has_subjects,
            "dropped": self.dropped.to_state(),
        }

    @staticmethod
    def from_state(state: dict[str, Any]) -> Design:
        """Invert `to_state`. A state of format 1 lacks the keys that have a default here."""
        shared: dict[str, Any] = {
            "columns": state["columns"],
            "sources": state["sources"],
            "outcome_sources": state.get("outcome_sources"),
            "groupings": {g["name"]: Grouping.from_state(g) for g in state.get("groupings", ())},
            "grouped_terms": tuple(map(GroupedTerm.from_state, state.get("grouped_terms", ()))),
            "has_sampling_weights": state.get("has_sampling_weights", False),
            "has_subjects": state.get("has_subjects", False),
            "dropped": Dropped.from_state(state["dropped"]) if "dropped" in state else Dropped(),
        }
        if state["kind"] == "arrays":
            return ArrayDesign(**shared, forms=state["forms"], constant=state.get("constant"))
        return FormulaDesign(
            **shared,
            right_sides=state["right_sides"],
            layout={p: [Term.from_state(t) for t in terms] for p, terms in state["layout"].items()},
            factors={name: Factor.from_state(factor) for name, factor in state["factors"].items()},
            raw_variables={name: Variable.from_state(v) for name, v in state["variables"].items()},
            response=Factor.from_state(state["response"]) if state.get("response") else None,
        )


def _labels_in(table: Table, grouping: Grouping) -> list[Column]:
    """Evaluate the parts of a grouping on new rows."""
    what = f"The grouping {grouping.name!r}"
    columns = {n: read_column(table.column(n, what), f"Column {n!r}") for n in grouping.variables}
    labels = []
    for part in grouping.parts:
        part.check_reusable()
        part.warn_if_not_row_wise()
        lacking = lacking_inputs(part.expression, columns, table.index, learn=False)
        known = ~any_lacking(lacking, len(table.index))
        data = Data(columns, table.index).take(positions_of(known))
        found = as_labels(part.expression.result(data.columns, data.index)[0], grouping.name)
        labels.append(found if known.all() else _spread(found, known))
    return labels


def _spread(labels: Column, known: np.ndarray) -> Column:
    """Extend the labels of the `known` rows to all rows."""
    found, codes = labels.categorical(), np.full(len(known), -1)
    codes[known] = found.codes
    return Column(pd.Categorical.from_codes(codes, found.categories), "category", codes < 0)


@dataclass(frozen=True, eq=False)
class FormulaDesign(Design):
    """The design of a formula model.

    `layout` has the terms of each matrix, by parameter and by the key of a grouped term.
    """

    right_sides: dict[str, str]
    layout: dict[str, list[Term]]
    factors: dict[str, Factor]
    raw_variables: dict[str, Variable]
    response: Factor | None = None

    @property
    def formulas(self) -> dict[str, str]:
        return dict(self.right_sides)

    @property
    def variables(self) -> dict[str, Variable]:
        return dict(self.raw_variables)

    @property
    def smooths(self) -> list[Smooth]:
        found = []
        for parameter in self.parameters:
            spans = self.terms(parameter)
            for name, term in self._named_terms(parameter).items():
                if term.factors and (factor := self.factors[term.factors[0]]).is_smooth_term:
                    found += smooths_of(name, parameter, spans[name], factor.expression)
        return found

    def _named_terms(self, parameter: str) -> dict[str, Term]:
        return {self.prefix(parameter) + t.name: t for t in self.layout[parameter] if t.labels()}

    def terms(self, parameter: str) -> dict[str, slice]:
        slices, start = {}, 0
        for name, term in self._named_terms(parameter).items():
            slices[name] = slice(start, start := start + len(term.labels()))
        return slices

    def term_factors(self, parameter: str) -> dict[str, frozenset[str]]:
        return {name: frozenset(t.factors) for name, t in self._named_terms(parameter).items()}

    def term_variables(self, parameter: str) -> dict[str, frozenset[str]]:
        return {
            term: frozenset(v for name in names for v in self.factors[name].expression.variables)
            for term, names in self.term_factors(parameter).items()
        }

    def has_every_level(self, parameter: str, term: str) -> bool:
        own = self._named_terms(parameter)[term]
        sizes = [len(self.factors[name].levels or ()) for name in own.factors]
        return len(own.labels()) == np.prod(sizes)

    def factor_contrast(self, term_name: str) -> tuple[str, tuple, np.ndarray]:
        candidates = []
        for parameter in self.parameters:
            for name, term in self._named_terms(parameter).items():
                levels = self.factors[term.factors[0]].levels if len(term.factors) == 1 else None
                if levels is None:
                    continue
                if name == term_name:
                    return parameter, levels, np.asarray(term.pieces[0][0].matrix())
                candidates.append(name)
        raise ValueError(
            f"{term_name!r} is not a term made of one factor. "
            f"The model's are: {listing(candidates, 20) or 'none'}."
        )

    def _read(
        self, exog: Any, exog_params: Mapping[str, Any], options: Mapping[str, Any]
    ) -> tuple[Table, dict[str, Any]]:
        if exog_params:
            raise ValueError("exog_params is for array models. Put every raw column in exog.")
        if isinstance(exog, pd.Series):
            exog = self._series_as_frame(exog)
        elif isinstance(exog, list) and exog and all(isinstance(row, Mapping) for row in exog):
            exog = pd.DataFrame(exog)
        table = Table.read(exog, "For a formula model, exog")
        return table, {
            name: read_column(table.column(name, "The model"), f"Column {name!r}")
            for name in self.raw_variables
        }

    def _series_as_frame(self, series: pd.Series) -> pd.DataFrame:
        """Read a Series as one row, unless it is the model's only variable."""
        if list(self.raw_variables) == [series.name] and series.name not in series.index:
            return series.to_frame()
        return series.to_frame(0 if series.name is None else series.name).T

    def _code(
        self, table: Table, inputs: dict[str, Any], valid: np.ndarray
    ) -> tuple[dict[str, np.ndarray], pd.DataFrame | None]:
        variables = self.raw_variables
        whole = Data(
            {n: v.conform(inputs[n], table.index) for n, v in variables.items()}, table.index
        )
        has_gaps = not valid.all() or any(c.missing is not None for c in whole.columns.values())
        terms = {}
        for name, factor in self.factors.items():
            factor.check_reusable()
            context = whole if has_gaps and not factor.row_wise else None
            terms[name] = TermRows.of(factor.expression, whole, context, None, learn=False)
            valid &= ~any_lacking(terms[name].lacking, len(valid))
        rows = positions_of(valid)
        data = whole.take(rows)
        columns, index = data.columns, data.index
        if not valid.any():
            matrices = {p: np.empty((0, len(labels_of(t)))) for p, t in self.layout.items()}
            return matrices, variable_frame(columns, index)
        coded, defined = {}, np.ones(len(index), dtype=bool)
        for name, factor in self.factors.items():
            coded[name], missing = factor.code_result(terms[name].keep(rows).result(data)[0], index)
            if missing is not None:
                defined &= ~missing
            factor.warn_if_not_row_wise()
            factor.warn_if_extrapolated(columns, index)
        valid[np.flatnonzero(valid)] = defined
        rows = positions_of(defined)
        coded, frame = take_rows(coded, rows), variable_frame(columns, index)
        if rows is not None:
            frame = frame.take(rows)
        return {p: build_matrix(t, coded, len(frame)) for p, t in self.layout.items()}, frame

    def to_state(self) -> dict[str, Any]:
        return {
            "kind": "formulas",
            **super().to_state(),
            "right_sides": self.right_sides,
            "layout": {p: [term.to_state() for term in terms] for p, terms in self.layout.items()},
            "factors": {name: factor.to_state() for name, factor in self.factors.items()},
            "variables": {name: v.to_state() for name, v in self.raw_variables.items()},
            "response": None if self.response is None else self.response.to_state(),
        }


@dataclass(frozen=True, eq=False)
class ArrayDesign(Design):
    """The design of an array model.

    Each of `forms` is "intercept", "named", "unnamed", or "clashing" for named columns that differ
    from their namesakes in the main design. `constant` is the position that a constant column had
    in the main design, if absorbed effects took its place.
    """

    forms: dict[str, str]
    constant: int | None = None

    def terms(self, parameter: str) -> dict[str, slice]:
        return {label: slice(j, j + 1) for j, label in enumerate(self.labels(parameter))}

    def term_factors(self, parameter: str) -> dict[str, frozenset[str]]:
        return {
            label: frozenset(() if name in ("const", "Intercept") else (name,))
            for label, name in zip(self.labels(parameter), self.columns[parameter], strict=True)
        }

    def _read(
        self, exog: Any, exog_params: Mapping[str, Any], options: Mapping[str, Any]
    ) -> tuple[Table, dict[str, Any]]:
        main, *others = self.parameters
        if unknown := [name for name in exog_params if name not in others]:
            raise ValueError(f"Unknown key {listing(unknown)} in exog_params. Use {others}.")
        given = {main: exog, **exog_params}
        tables = {p: self._as_table(p, value) for p, value in given.items() if value is not None}
        if tables:
            table = next((t for t in tables.values() if t.labelled), next(iter(tables.values())))
        else:
            values = dict(options)
            if isinstance(options["groups"], Mapping):
                values |= values.pop("groups")
            lengths = [len(v) for v in values.values() if pd.api.types.is_list_like(v)]
            table = Table(pd.RangeIndex(max(lengths, default=1)), labelled=False)
        inputs = {}
        for parameter, form in self.forms.items():
            what, names = matrix_name(parameter, main), self.columns[parameter]
            if form == "intercept":
                # A named frame may be there only for its row options or other parameters.
                bare = parameter in tables and column_names(tables[parameter].frame) is None
                if bare and not (np.asarray(tables[parameter].frame) == 1).all():
                    raise ValueError(f"{what} was an intercept at the fit. Pass None or ones.")
                continue
            # Named columns of another parameter may come in exog.
            source = tables.get(parameter, table)
            passed, present = parameter in tables, all(map(source.has, names))
            if (passed and (present or form != "unnamed")) or (present and form == "named"):
                frame = pd.concat([source.column(name, what) for name in names], axis=1)
            elif passed:
                frame = source.frame
            else:
                raise ValueError(f"The model was fitted with {what}, so new rows need it too.")
            self._check_width(parameter, frame.shape[1])
            matrix = read_matrix(frame, what, source.index)
            rows = np.arange(len(matrix))
            rows = table.align(pd.Series(rows, source.index) if source.labelled else rows, what)
            inputs[parameter] = matrix if source is table else matrix[np.asarray(rows)]
        return table, inputs

    def _check_width(self, parameter: str, width: int) -> None:
        names = self.columns[parameter]
        if width != len(names):
            raise ValueError(
                f"{matrix_name(parameter, self.parameters[0])} has {width} columns, but the model "
                f"has {len(names)}: {listing(names, 20)}. No constant is added."
            )

    def _as_table(self, parameter: str, value: Any) -> Table:
        """Read one parameter's new rows, and give unnamed columns the fitted names."""
        what, names = matrix_name(parameter, self.parameters[0]), self.columns[parameter]
        if isinstance(value, Mapping):
            return Table.read(value, what)
        if parameter == self.parameters[0] and self.constant is not None:
            value = _without_constant(value, self.constant, names)
        if isinstance(value, pd.Series) and (len(names) > 1 or value.index.isin(names).any()):
            value = value.to_frame(0 if value.name is None else value.name).T
        elif not hasattr(value, "columns") and np.ndim(value) < 2 and len(names) > 1:
            value = np.reshape(value, (1, -1))
        elif np.isscalar(value):
            value = [value]
        found, labelled = column_names(value), isinstance(value, (pd.Series, pd.DataFrame))
        frame = pd.DataFrame(as_matrix_input(value, what), copy=False)
        if found is None and self.forms[parameter] != "intercept":
            self._check_width(parameter, frame.shape[1])
            found = names
        return Table(frame.index, labelled, frame.set_axis(found, axis=1) if found else frame)

    def _code(
        self, table: Table, inputs: dict[str, Any], valid: np.ndarray
    ) -> tuple[dict[str, np.ndarray], pd.DataFrame | None]:
        for parameter, matrix in inputs.items():
            if not surely_finite(matrix):
                what = matrix_name(parameter, self.parameters[0])
                check_finite(matrix, self.columns[parameter], what, table.index)
                valid &= ~np.isnan(matrix).any(axis=1)
        kept, n = take_rows(inputs, positions_of(valid)), int(valid.sum())
        ones = intercept(n)
        matrices = {p: kept.get(p, ones[:, : len(names)]) for p, names in self.columns.items()}
        return matrices | {term.key: ones for term in self.grouped_terms}, None

    def to_state(self) -> dict[str, Any]:
        shared = super().to_state()
        return {"kind": "arrays", **shared, "forms": self.forms, "constant": self.constant}


def _without_constant(value: Any, position: int, names: list[str]) -> Any:
    """Leave the constant out of unnamed rows that have it beside the columns in `names`."""
    is_series = isinstance(value, pd.Series)
    if is_series and (value.name in names or value.index.isin(names).any()):
        return value
    if (column_names(value) and not is_series) or np.shape(value)[-1:] != (len(names) + 1,):
        return value
    rows = np.atleast_2d(value)
    # Two numbers may also be two rows of the only other column.
    if (rows[:, position] != (1 if np.ndim(value) == 1 else rows[:1, position])).any():
        return value
    rows = np.delete(rows, position, axis=1)
    return pd.DataFrame(rows, value.index) if isinstance(value, pd.DataFrame) else rows
