"""Builds a sample from formulas and a frame."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.parse_formula import parse_formula

from dlreg._exceptions import warn

from .columns import Column, as_numeric, codes_in, level_key, refuse_unseen
from .design import FormulaDesign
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
from .messages import refuse_infinite
from .options import (
    check_options,
    complete_rows,
    given_options,
    no_rows,
    option_gaps,
    option_sources,
    read_options,
    take_rows,
)
from .rows import positions_of
from .sample import Sample, observation_fields
from .table import Table
from .terms import build_matrix, plan_terms
from .variables import describe_variables, variable_frame

_READS_GAPS = re.compile(
    r"\b(fillna|[bf]fill|interpolate|combine_first|nan_to_num|isnan|(is|not)(na|null))\s*\("
)


@dataclass(frozen=True)
class _Formula:
    """A parsed formula. A term is the tuple of its factors, so the intercept is ()."""

    response: str | None
    terms: tuple[tuple[str, ...], ...]
    right_side: str


@lru_cache(maxsize=128)
def _parse(formula: str) -> _Formula:
    if re.fullmatch(r"\s*~?\s*1\s*", formula):
        return _Formula(None, ((),), "~ 1")
    try:
        parsed = patsy.ModelDesc.from_formula(formula)
    except patsy.PatsyError as error:
        raise ValueError(f"The formula {formula!r} cannot be read: {error}") from None
    _refuse_idle_powers(parse_formula(formula))
    terms = tuple(tuple(f.code for f in term.factors) for term in parsed.rhs_termlist)
    left = [factor for term in parsed.lhs_termlist for factor in term.factors]
    if not left:
        return _Formula(None, terms, "~ " + formula.strip().removeprefix("~").strip())
    between, _, right = formula[left[0].origin.end :].partition("~")
    # patsy would read "y - 1 ~ x" as "y ~ x".
    if len(left) > 1 or (formula[: left[0].origin.start] + between).strip("() \t\r\n"):
        raise ValueError(
            f"The left side of {formula!r} must be one response. Put arithmetic in I(...)."
        )
    return _Formula(left[0].code, terms, "~ " + right.strip())


def _refuse_idle_powers(node: Any) -> None:
    """Refuse ``x**2``, which patsy would read as x crossed with itself, and so as x."""
    if node.type == "**" and node.args[0].type == "PYTHON_EXPR":
        term = node.origin.relevant_code()
        raise ValueError(f"In a formula, {term} is not a power. Write it as I({term}).")
    for argument in node.args:
        _refuse_idle_powers(argument)


def _parse_all(formula: Any, main: str, formulas: Mapping[str, Any]) -> dict[str, _Formula]:
    parsed = {}
    for parameter, text in {main: formula, **formulas}.items():
        if not isinstance(text, str):
            raise ValueError(f"The formula for {parameter} must be a string, not {text!r}.")
        found = parsed[parameter] = _parse(text)
        if parameter == main and found.response is None:
            raise ValueError(f"The formula {text!r} has no response. Write it as 'y ~ x'.")
        if parameter != main and found.response is not None:
            raise ValueError(
                f"The formula for {parameter} takes no response. Write {found.right_side!r}."
            )
        if parameter != main and not found.terms:
            raise ValueError(
                f"The formula for {parameter} has no terms. Write '~ 1', or hold it with fixed=."
            )
    return parsed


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
) -> Sample:
    """Select, validate and code the rows of `data`, with one mask for all formulas and options."""
    given = given_options(row_options, missing)
    parsed = _parse_all(formula, main, formulas)
    table = Table.read(data, "data", private=True).subset(subset)
    if not len(table.index):
        raise no_rows("the data is empty" if subset is None else "subset selects none")
    scope = Scope(table, eval_env)
    response_name = str(parsed[main].response)
    response, response_mark = scope.parse(response_name)
    if response_mark is not None:
        raise ValueError(f"The response {response_name} must be a count, not a factor.")
    names = dict.fromkeys(name for f in parsed.values() for term in f.terms for name in term)
    expressions = {name: scope.parse(name) for name in names}
    options = read_options(given, table)

    # Rows with a missing input go before any expression sees them.
    gaps = {f"Column {name!r}": column.missing for name, column in scope.columns.items()}
    rows = complete_rows({**gaps, **option_gaps(options, given)}, missing, table.index)
    for expression in (response, *(expression for expression, _ in expressions.values())):
        _warn_of_idle_filling(expression, scope.columns)
    table, options = table.keep(rows), take_rows(options, rows)
    columns = {name: column.take(rows) for name, column in scope.columns.items()}
    index = table.index
    weights = _weights(options, given, index)
    y = _response(response, columns, index, weights)
    if rows is not None and response.bare_variable is None:
        _warn_of_gaps(response_name, response, Value(y[:, None]), columns, len(index))

    values, kept = _evaluate(expressions, columns, index, weights, np.isnan(y), missing)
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

    layout = {p: plan_terms(f.terms, values, levels) for p, f in parsed.items()}
    variables = describe_variables(columns, counted, factors, layout)
    design = FormulaDesign(
        {p: [label for term in terms for label in term.labels()] for p, terms in layout.items()},
        option_sources(given),
        {p: f.right_side for p, f in parsed.items()},
        layout,
        factors,
        variables,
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
    )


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


def _weights(
    options: Mapping[str, np.ndarray], given: Mapping[str, Any], index: pd.Index
) -> np.ndarray:
    if "freq_weights" not in options:
        return np.ones(len(index))
    weights = options["freq_weights"]
    check_options({"freq_weights": weights}, given, index)
    if not weights.any():
        raise no_rows("freq_weights is zero in every complete row")
    return weights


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
    no_response: np.ndarray,
    missing: str,
) -> tuple[dict[str, Value], np.ndarray]:
    """Evaluate every factor, and flag the rows for which all are finite."""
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
        flags = {name: found for name, v in values.items() if (found := v.not_finite())}
        gaps = {f"The term {name}": gap & counted for name, (gap, _) in flags.items()}
        complete_rows({"The response": no_response & kept, **gaps}, missing, index)
        kept &= ~no_response
        for gap, _ in flags.values():
            kept &= ~gap
        if not (kept & counted).any():
            raise no_rows("the formula is undefined in every row of positive weight")
        # Transforms learn again, without the rows that the formula made missing.
        if not (counted & ~kept).any():
            break
    for name, (_, infinite) in flags.items():
        refuse_infinite(infinite & counted, index, f"The term {name}")
        kept &= ~infinite
    return values, kept


def _tidy(column: Column) -> Column:
    """Remove the levels that only dropped rows had."""
    if isinstance(column.values, pd.Categorical):
        return replace(column, values=column.values.remove_unused_categories())
    return column
