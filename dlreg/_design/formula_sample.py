"""Builds a sample from formulas and a frame."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from dlreg._exceptions import warn

from .columns import Column, as_numeric, codes_in, level_key, refuse_unseen
from .dependence import Record, is_row_wise
from .design import FormulaDesign
from .dropped import ZERO_WEIGHT, Dropped, Source
from .expressions import Expression, Result
from .factors import Factor, Value, as_value, learn_levels
from .group_input import GroupSources
from .groups import GroupedTerm, Grouping, as_labels, combine
from .messages import refuse_infinite
from .misreadings import check_identifiers
from .missing_inputs import any_lacking
from .options import (
    OUTCOME_OPTIONS,
    complete_rows,
    frequencies,
    given_options,
    no_rows,
    option_gaps,
    option_sources,
    read_options,
    take_rows,
)
from .own_values import with_own_values
from .rows import positions_of
from .sample import Sample, observation_fields
from .scope import Scope
from .syntax import Formula, parse_all
from .table import Table
from .term_rows import Data, TermRows
from .terms import INTERCEPT, Term, build_matrix, labels_of, plan_terms
from .variables import describe_variables, variable_frame

Gaps = dict[Source, Any]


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
    # 1. Read what the formulas and options name, in the selected rows.
    given = given_options(row_options, missing)
    parsed = parse_all(formula, main, formulas)
    table = Table.read(data, "data", private=True).subset(subset)
    selected = len(table.index)
    if not selected:
        raise no_rows("the data is empty" if subset is None else "subset selects none")
    scope = Scope(table, eval_env)
    response = str(parsed[main].response)
    names = list(dict.fromkeys(name for f in parsed.values() for name in f.factors))
    expressions = {name: scope.parse(name) for name in (response, *names)}
    if expressions[response][1] is not None:
        raise ValueError(f"The response {response} must be a count, not a factor.")
    groups = GroupSources.read(parsed, absorb, scope)
    options = read_options(given, table)

    # 2. Drop the rows that lack an input.
    gaps: Gaps = {Source(n, f"The label in {n!r}"): c.missing for n, c in groups.arrays.items()}
    gaps |= option_gaps(options, given)
    every = {name: expression for name, (expression, _) in expressions.items()} | groups.expressions
    terms, gaps = _examine(every, scope, gaps)
    rows = complete_rows(gaps, missing, table.index)
    dropped = Dropped().with_missing(gaps)
    terms = {name: term.keep(rows) for name, term in terms.items()}
    complete = Data(scope.columns, table.index).take(rows)
    table, options = table.keep(rows), take_rows(options, rows)
    arrays = {name: column.take(rows) for name, column in groups.arrays.items()}

    # 3. Compute the terms, and drop the rows in which one is undefined.
    weights = frequencies(options, given, table.index)
    results = {n: terms[n].result(complete, weights)[0] for n in (response, *groups.expressions)}
    y = _response(results[response], response, table.index)
    coded_groups = {
        name: _code_grouping(name, [as_labels(results[part], name) for part in parts])
        for name, parts in groups.parts.items()
    } | {name: _code_grouping(name, [column]) for name, column in arrays.items()}
    gaps = {Source(response, "The response"): np.isnan(y)}
    gaps |= {Source(n, f"The grouping {n}"): codes < 0 for n, (codes, _) in coded_groups.items()}
    marks = {
        name: mark and mark.evaluate(complete.columns, table.index, weights)
        for name, (_, mark) in expressions.items()
    }
    covariates = {name: terms[name] for name in names}
    found, values, kept, gaps = _evaluate(covariates, marks, complete, weights, gaps, missing)
    dropped = dropped.with_missing(gaps)
    counted = kept & (weights > 0)

    # 4. Learn how to code them.
    factors, has_frequencies = {}, "freq_weights" in options and (weights != 1).any()
    for name, result in (results | found).items():
        factors[name] = _factor(terms[name], result, complete, counted)
        if factors[name].row_wise:
            continue
        terms[name].warn_of_compared_gaps(complete)
        if len(table.index) < len(table.full_index):
            terms[name].warn_of_rows_left_out(result, complete)
        if name in names and has_frequencies:
            warn(
                f"The term {name} depends on other rows, and ignores freq_weights. "
                "Use center() or standardize(), which take them into account."
            )
    levels = {name: learn_levels(v, counted) for name, v in values.items() if v.labels is not None}
    coded = {name: value.numbers for name, value in values.items() if value.numbers is not None}
    covariate_factors = {name: factors[name] for name in names}
    for name, value in values.items():
        if value.labels is not None:
            keys = tuple(map(level_key, levels[name]))
            coded[name] = codes_in(value.labels, keys)
            refuse_unseen(counted & (coded[name] < 0), value.labels, keys, repr(name), table.index)
            kept &= coded[name] >= 0
            covariate_factors[name] = replace(factors[name], levels=keys)
    _check_smooths(parsed, covariate_factors)
    layout, grouped_terms = _plan(parsed, groups, values, levels)
    uses = {p: list(layout[p]) for p in parsed}
    for term in grouped_terms:
        uses[term.parameter] += layout[term.key]
    variables = describe_variables(complete.columns, counted, covariate_factors, uses)
    design = FormulaDesign(
        {p: labels_of(layout[p]) for p in parsed},
        option_sources(given),
        {p: f.right_side for p, f in parsed.items()},
        layout,
        covariate_factors,
        variables,
        # A function of the user's might not be storable, and the fit can do without it.
        None if expressions[response][0].runs_own_code else factors[response],
        groupings={
            name: _grouping(name, labels, [factors[part] for part in groups.parts.get(name, ())])
            for name, (_, labels) in coded_groups.items()
        },
        grouped_terms=grouped_terms,
        has_sampling_weights="prob_weights" in given,
        outcome_sources=option_sources(given, OUTCOME_OPTIONS),
        has_subjects="subject" in given,
        dropped=dropped.with_reason(ZERO_WEIGHT, selected - dropped.total - int(kept.sum())),
    )

    # 5. Build the matrices of the rows that remain.
    rows = positions_of(kept)
    table, coded = table.keep(rows), take_rows(coded, rows)
    y = y if rows is None else y[rows]
    name = terms[response].expression.bare_variable or response
    columns = {n: _tidy(complete.columns[n].take(rows)) for n in variables}
    return Sample(
        **observation_fields(name, y, take_rows(options, rows), given, table),
        matrices={key: build_matrix(block, coded, len(y)) for key, block in layout.items()},
        design=design,
        frame=variable_frame(columns, table.index),
        formula=formula,
        codes=take_rows({name: codes for name, (codes, _) in coded_groups.items()}, rows),
    ).with_checked_groups()


def _examine(
    expressions: Mapping[str, Expression], scope: Scope, other_gaps: Gaps
) -> tuple[dict[str, TermRows], Gaps]:
    """Find what each term is computed from, and join the rows that it lacks to the other gaps."""
    table, n = scope.table, len(scope.table.index)
    selected = Data(scope.columns, table.index)
    masks = [*other_gaps.values(), *(column.missing for column in scope.columns.values())]
    is_partial = table.positions is not None or any(m is not None and m.any() for m in masks)
    terms = {}
    for name, expression in expressions.items():
        expression = with_own_values(expression, scope.columns, table.index)
        needs_whole = is_partial and not expression.is_elementwise
        columns = scope.whole_columns(expression) if needs_whole else None
        whole = None if columns is None else Data(columns, table.full_index)
        terms[name] = TermRows.of(expression, selected, whole, table.positions, learn=True)

    gaps: Gaps = {}
    for term in terms.values():
        for name, gap in term.lacking.items():
            source = Source(name, f"Column {name!r}")
            gaps[source] = gap | gaps.get(source, False)
    if any(term.whole is not None and term.lacking for term in terms.values()):
        # A row goes in any case if it lacks an option, or if some term has no value there.
        lost = any_lacking({s.subject: g for s, g in other_gaps.items() if g is not None}, n)
        for term in terms.values():
            lost |= any_lacking(term.lacking, n) if term.whole is None else ~term.valued
        for term in terms.values():
            term.warn_of_lost_values(~lost)
    return terms, gaps | other_gaps


def _response(result: Result, name: str, index: pd.Index) -> np.ndarray:
    what = f"The response {name!r}"
    if isinstance(result, np.ndarray):
        raise ValueError(f"{what} must be one column, but has {result.shape[1]}.")
    return as_numeric(result, what, index).floats()


def _code_grouping(name: str, labels: list[Column]) -> tuple[np.ndarray, pd.Index]:
    for column in labels:
        check_identifiers(column, f"The grouping {name!r}")
    return combine(labels)


def _grouping(name: str, levels: pd.Index, parts: list[Factor]) -> Grouping:
    variables = dict.fromkeys(v for part in parts for v in part.expression.variables)
    return Grouping(name, tuple(variables), levels, tuple(parts))


def _evaluate(
    terms: Mapping[str, TermRows],
    marks: Mapping[str, Any],
    data: Data,
    weights: np.ndarray,
    undefined: Gaps,
    missing: str,
) -> tuple[dict[str, Result], dict[str, Value], np.ndarray, Gaps]:
    """Evaluate every factor, flag the rows for which all are finite, and name the gaps."""
    results: dict[str, Result] = {}
    values: dict[str, Value] = {}
    kept = np.ones(len(data.index), dtype=bool)
    while True:
        counted = kept & (weights > 0)
        for name, term in terms.items():
            if name not in values or term.expression.transforms:
                learning = weights * kept
                results[name], mark = term.result(data, learning)
                mark = marks[name] or mark
                values[name] = as_value(term.expression, results[name], mark, data.index, learning)
        flags = {name: bad for name, v in values.items() if (bad := v.not_finite())}
        gaps = {Source(name, f"The term {name}"): gap for name, (gap, _) in flags.items()}
        found = {source: gap & counted for source, gap in gaps.items()}
        complete_rows({s: gap & kept for s, gap in undefined.items()} | found, missing, data.index)
        for gap in (*undefined.values(), *gaps.values()):
            kept &= ~gap
        if not (kept & counted).any():
            raise no_rows("the formula is undefined in every row of positive weight")
        # Transforms learn again, without the rows that the formula made missing.
        if not (counted & ~kept).any():
            break
    for name, (_, infinite) in flags.items():
        refuse_infinite(infinite & counted, data.index, f"The term {name}")
        kept &= ~infinite
    return results, values, kept, undefined | gaps


def _factor(term: TermRows, result: Result, data: Data, counted: np.ndarray) -> Factor:
    """Find what a term depends on beside its own row. Its levels are yet to be added."""
    expression, columns, index = term.expression, data.columns, data.index
    if term.is_ordered or not is_row_wise(expression, result, columns, index, counted):
        return Factor(expression, None, row_wise=False)
    return Factor(expression, None, True, Record.of(expression, columns, index, counted))


def _check_smooths(parsed: Mapping[str, Formula], factors: Mapping[str, Factor]) -> None:
    """Refuse a smooth whose penalty would not be defined."""
    for formula in parsed.values():
        crossed = [term for term in formula.terms if len(term) > 1]
        for term in (*crossed, *(term for random in formula.random for term in random.effects)):
            for name in (name for name in term if factors[name].is_smooth_term):
                raise ValueError(
                    f"{name} cannot be part of an interaction or of a random term. For a curve for "
                    "each level of a factor g, write g + s(x, by=g). For a coefficient of z that "
                    "varies with x, write s(x, by=z)."
                )


def _plan(
    parsed: Mapping[str, Formula],
    groups: GroupSources,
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


def _tidy(column: Column) -> Column:
    """Remove the levels that only dropped rows had."""
    if isinstance(column.values, pd.Categorical):
        return replace(column, values=column.values.remove_unused_categories())
    return column
