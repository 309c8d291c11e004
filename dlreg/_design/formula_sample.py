"""Builds a sample from formulas and a frame."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from dlreg._exceptions import warn

from .columns import Column, as_numeric, codes_in, level_key, refuse_unseen
from .design import FormulaDesign
from .dropped import ZERO_WEIGHT, Dropped, Source
from .expressions import Expression, Scope
from .factors import (
    Factor,
    Value,
    evaluate_column,
    evaluate_factor,
    is_row_wise,
    is_same_on,
    learn_levels,
)
from .group_input import absorbed_factors, array_name, label_variables, read_labels
from .groups import GroupedTerm, Grouping, combine, evaluate_labels
from .messages import refuse_infinite
from .options import (
    complete_rows,
    frequencies,
    given_options,
    no_rows,
    option_gaps,
    option_sources,
    read_options,
    take_rows,
)
from .rows import positions_of
from .sample import Sample, observation_fields
from .syntax import Formula, parse_all
from .table import Table
from .terms import INTERCEPT, Term, build_matrix, labels_of, plan_terms
from .variables import describe_variables, variable_frame

_READS_GAPS = re.compile(
    r"\b(fillna|[bf]fill|interpolate|combine_first|nan_to_num|isnan|(is|not)(na|null))\s*\("
)


def sample_from_formula(
    formula: str,
    data: Any,
    *,
    main: str,
    formulas: dict[str, str],
    subset: Any,
    row_options: dict[str, Any],
    missing: str,
    eval_env: patsy.EvalEnvironment,
    absorb: Any = None,
) -> Sample:
    """Select, validate and code the rows of `data`, with one mask for all formulas and options."""
    given = given_options(row_options, missing)
    parsed = parse_all(formula, main, formulas)
    table = Table.read(data, "data", private=True).subset(subset)
    if not len(table.index):
        raise no_rows("the data is empty" if subset is None else "subset selects none")
    scope = Scope(table, eval_env)
    response_name = str(parsed[main].response)
    response, response_mark = scope.parse(response_name)
    if response_mark is not None:
        raise ValueError(f"The response {response_name} must be a count, not a factor.")
    names = dict.fromkeys(name for f in parsed.values() for name in f.factors)
    expressions = {name: scope.parse(name) for name in names}
    groups = _Groups.read(parsed, absorb, scope)
    options = read_options(given, table)

    # Rows with a missing input go before any expression sees them.
    gaps = {Source(name, f"Column {name!r}"): c.missing for name, c in scope.columns.items()}
    gaps |= {Source(n, f"The label in {n!r}"): c.missing for n, c in groups.arrays.items()}
    gaps |= option_gaps(options, given)
    rows = complete_rows(gaps, missing, table.index)
    dropped = Dropped().with_missing(gaps)
    for expression in (response, *(expression for expression, _ in expressions.values())):
        _warn_of_idle_filling(expression, scope.columns)
    table, options = table.keep(rows), take_rows(options, rows)
    columns = {name: column.take(rows) for name, column in scope.columns.items()}
    index = table.index
    weights = frequencies(options, given, index)
    y = _response(response, columns, index, weights)
    if rows is not None and response.bare_variable is None:
        _warn_of_gaps(response_name, response, Value(y[:, None]), columns, len(index))

    groupings, codes = groups.code(columns, rows, index, weights)
    undefined = {
        Source(response_name, "The response"): np.isnan(y),
        **{Source(name, f"The grouping {name}"): c < 0 for name, c in codes.items()},
    }
    values, kept, later = _evaluate(expressions, columns, index, weights, undefined, missing)
    dropped = dropped.with_missing(later)
    counted = kept & (weights > 0)
    levels = {name: learn_levels(v, counted) for name, v in values.items() if v.labels is not None}
    factors, coded = {}, {}
    for name, value in values.items():
        expression, keys = expressions[name][0], None
        if value.labels is not None:
            keys = tuple(map(level_key, levels[name]))
            coded[name] = codes_in(value.labels, keys)
            refuse_unseen(counted & (coded[name] < 0), value.labels, keys, repr(name), index)
            kept &= coded[name] >= 0
        elif value.numbers is not None:
            coded[name] = value.numbers
        row_wise = is_row_wise(expression, value, columns, counted)
        if not row_wise and (weights != 1).any():
            warn(
                f"The term {name} depends on other rows, and ignores freq_weights. "
                "Use center() or standardize(), which take them into account."
            )
        if not row_wise and rows is not None:
            _warn_of_gaps(name, expression, value, columns, len(index))
        factors[name] = Factor(expression, keys, row_wise)

    layout, grouped_terms = _plan(parsed, groups, values, levels)
    uses = {p: list(layout[p]) for p in parsed}
    for term in grouped_terms:
        uses[term.parameter] += layout[term.key]
    variables = describe_variables(columns, counted, factors, uses)
    design = FormulaDesign(
        {p: labels_of(layout[p]) for p in parsed},
        option_sources(given),
        {p: f.right_side for p, f in parsed.items()},
        layout,
        factors,
        variables,
        groupings=groupings,
        grouped_terms=grouped_terms,
        has_sampling_weights="prob_weights" in given,
        dropped=dropped.with_reason(
            ZERO_WEIGHT, len(scope.table.index) - dropped.total - int(kept.sum())
        ),
    )
    rows = positions_of(kept)
    table, coded = table.keep(rows), take_rows(coded, rows)
    y = y if rows is None else y[rows]
    return Sample(
        **observation_fields(
            response.bare_variable or response_name, y, take_rows(options, rows), given, table
        ),
        matrices={p: build_matrix(terms, coded, len(y)) for p, terms in layout.items()},
        design=design,
        frame=variable_frame({n: _tidy(columns[n].take(rows)) for n in variables}, table.index),
        formula=formula,
        codes=take_rows(codes, rows),
    ).with_checked_groups()


@dataclass
class _Groups:
    """The groupings of a model by name: the `parts` of those in the data, and other `arrays`.

    `names` finds a grouping by its factors as written.
    """

    parts: dict[str, tuple[Expression, ...]]
    arrays: dict[str, Column]
    names: dict[tuple[str, ...], str]
    absorbed: list[str]

    @classmethod
    def read(cls, parsed: Mapping[str, Formula], absorb: Any, scope: Scope) -> _Groups:
        groups, table = cls({}, {}, {}, []), scope.table
        for formula in parsed.values():
            for term in formula.random:
                groups._add(term.grouping, scope)
        entries = [
            (v, absorbed_factors(v, table)) for v in label_variables(absorb, table, "absorb")
        ]
        for _, found in entries:
            for factors in found or ():
                groups._add(factors, scope)
        for value, found in entries:
            if found is None:
                name = array_name(value, "absorb", [*groups.parts, *groups.arrays])
                groups.arrays[name] = read_labels(value, table, "absorb")
            groups.absorbed += [name] if found is None else [groups.names[f] for f in found]
        return groups

    def _add(self, factors: tuple[str, ...], scope: Scope) -> None:
        parts = tuple(scope.parse(factor)[0] for factor in factors)
        name = self.names[factors] = ":".join(part.bare_variable or part.name for part in parts)
        self.parts[name] = parts

    def code(
        self,
        columns: Mapping[str, Column],
        rows: np.ndarray | None,
        index: pd.Index,
        weights: np.ndarray,
    ) -> tuple[dict[str, Grouping], dict[str, np.ndarray]]:
        labels = {
            name: [evaluate_labels(part, columns, index, weights) for part in parts]
            for name, parts in self.parts.items()
        }
        labels |= {name: [column.take(rows)] for name, column in self.arrays.items()}
        groupings, codes = {}, {}
        for name, found in labels.items():
            parts = self.parts.get(name, ())
            variables = tuple(dict.fromkeys(v for part in parts for v in part.variables))
            codes[name], levels = combine(found)
            groupings[name] = Grouping(name, variables, levels, parts)
        return groupings, codes


def _plan(
    parsed: Mapping[str, Formula],
    groups: _Groups,
    values: Mapping[str, Value],
    levels: Mapping[str, list],
) -> tuple[dict[str, list[Term]], tuple[GroupedTerm, ...]]:
    """Lay out the design of each parameter and of each grouped term."""
    main = next(iter(parsed))
    layout = {}
    for parameter, formula in parsed.items():
        if parameter == main and groups.absorbed:
            # Absorbed effects span the intercept, so factors are coded as they are beside one.
            terms = plan_terms([(), *filter(None, formula.terms)], values, levels)
            layout[parameter] = [term for term in terms if term.factors]
        else:
            layout[parameter] = plan_terms(formula.terms, values, levels)
    grouped = []
    for parameter, formula in parsed.items():
        for random in formula.random:
            terms, group = plan_terms(random.effects, values, levels), groups.names[random.grouping]
            singles = ([single] for term in terms for single in term.single_columns())
            for block in [terms] if random.correlated else singles:
                if not labels_of(block):
                    raise ValueError(f"A random term of {group!r} has no columns. Remove it.")
                grouped.append(GroupedTerm.of(parameter, main, group, labels_of(block), True))
                layout[grouped[-1].key] = block
    for group in dict.fromkeys(groups.absorbed):
        grouped.append(GroupedTerm.of(main, main, group, INTERCEPT.labels(), False))
        layout[grouped[-1].key] = [INTERCEPT]
    return layout, tuple(grouped)


def _warn_of_idle_filling(expression: Expression, columns: Mapping[str, Column]) -> None:
    """Warn if a term is meant to handle missing values, which it never sees."""
    gaps = [name for name in expression.variables if columns[name].missing is not None]
    if gaps and _READS_GAPS.search(expression.name):
        warn(
            f"The rows in which {gaps[0]!r} is missing are dropped before {expression.name} is "
            "computed. To keep them, make that term a column of the data first."
        )


def _warn_of_gaps(
    name: str, expression: Expression, value: Value, columns: Mapping[str, Column], count: int
) -> None:
    """Warn if a lag, or the like, was computed after incomplete rows had been dropped."""
    if not is_same_on(np.arange(count)[::-1], expression, value, columns):
        warn(
            f"The term {name} depends on the order of the rows, and skips over those that were "
            "dropped for a missing value. Make it a column of the data first."
        )


def _response(
    expression: Expression, columns: Mapping[str, Column], index: pd.Index, weights: np.ndarray
) -> np.ndarray:
    what = f"The response {expression.name!r}"
    column, _ = evaluate_column(expression, columns, index, weights)
    if isinstance(column, np.ndarray):
        raise ValueError(f"{what} must be one column, but has {column.shape[1]}.")
    return as_numeric(column, what, index).floats()


def _evaluate(
    expressions: Mapping[str, tuple[Expression, Expression | None]],
    columns: Mapping[str, Column],
    index: pd.Index,
    weights: np.ndarray,
    undefined: Mapping[Source, np.ndarray],
    missing: str,
) -> tuple[dict[str, Value], np.ndarray, dict[Source, np.ndarray]]:
    """Evaluate every factor, flag the rows for which all are finite, and name the gaps."""
    marks = {
        name: mark and mark.evaluate(columns, index, weights)
        for name, (_, mark) in expressions.items()
    }
    values: dict[str, Value] = {}
    kept = np.ones(len(index), dtype=bool)
    while True:
        counted = kept & (weights > 0)
        for name, (expression, _) in expressions.items():
            if name not in values or expression.transforms:
                learning = weights * kept if expression.transforms else weights
                values[name] = evaluate_factor(expression, columns, index, learning, marks[name])
        flags = {name: bad for name, v in values.items() if (bad := v.not_finite())}
        gaps = {Source(name, f"The term {name}"): gap for name, (gap, _) in flags.items()}
        found = {source: gap & counted for source, gap in gaps.items()}
        complete_rows({s: gap & kept for s, gap in undefined.items()} | found, missing, index)
        for gap in (*undefined.values(), *gaps.values()):
            kept &= ~gap
        if not (kept & counted).any():
            raise no_rows("the formula is undefined in every row of positive weight")
        # Transforms learn again, without the rows that the formula made missing.
        if not (counted & ~kept).any():
            break
    for name, (_, infinite) in flags.items():
        refuse_infinite(infinite & counted, index, f"The term {name}")
        kept &= ~infinite
    return values, kept, {**undefined, **gaps}


def _tidy(column: Column) -> Column:
    """Remove the levels that only dropped rows had."""
    if isinstance(column.values, pd.Categorical):
        return replace(column, values=column.values.remove_unused_categories())
    return column
