"""Builds a sample from arrays."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .columns import Column, read_numbers
from .design import ArrayDesign
from .dropped import Dropped, Source
from .group_input import array_name, label_variables, read_labels
from .groups import GroupedTerm, Grouping, combine
from .matrices import (
    as_matrix_input,
    check_finite,
    column_names,
    constant_column,
    default_names,
    matrix_name,
    read_matrix,
    surely_finite,
)
from .misreadings import check_identifiers
from .options import (
    OUTCOME_OPTIONS,
    complete_rows,
    given_options,
    no_rows,
    option_gaps,
    option_sources,
    read_options,
    take_rows,
)
from .sample import Sample, observation_fields
from .table import Table, as_array
from .terms import intercept


def sample_from_arrays(
    endog: Any,
    exog: Any,
    *,
    main: str,
    exog_params: dict[str, Any],
    row_options: dict[str, Any],
    missing: str,
    groups: Any = None,
    absorb: Any = None,
) -> Sample:
    """Validate a response, a matrix for each parameter (None is an intercept) and row options.

    Each variable in `groups` gets a random intercept, and each in `absorb` absorbed effects, which
    take the place of a constant column. A float matrix is not copied unless something is dropped.
    """
    given = given_options(row_options, missing)
    inputs = {main: exog, **exog_params}
    name = (column_names(endog) or ["y"])[0]
    if not isinstance(endog, (pd.Series, pd.DataFrame)):
        endog = as_array(endog, "endog")
    table = _table_of(endog, inputs)
    response = f"The response {name!r}"
    y = read_numbers(table.align(endog, "endog"), response, table.index)
    options = read_options(given, table)

    labels: dict[str, Column] = {}
    terms = []
    for what, value in (("groups", groups), ("absorb", absorb)):
        for part in label_variables(value, table, what):
            group = array_name(part, what, labels)
            labels[group] = read_labels(part, table, what)
            check_identifiers(labels[group], what)
            terms.append(GroupedTerm.of(main, main, group, ["Intercept"], what == "groups"))

    gaps = {
        Source(name, response): np.isnan(y),
        **option_gaps(options, given),
        **{Source(g, f"The label in {g!r}"): column.missing for g, column in labels.items()},
    }
    matrices, suspect = {}, []
    for parameter, value in inputs.items():
        if value is not None:
            what = matrix_name(parameter, main)
            matrix = read_matrix(_aligned(value, what, table), what, table.index)
            if parameter != main and not matrix.shape[1]:
                raise ValueError(f"{what} has no columns. Pass None, or hold it with fixed=.")
            matrices[parameter] = matrix
            if not surely_finite(matrix):
                suspect.append(parameter)
                for j, label in enumerate(column_names(value) or range(matrix.shape[1])):
                    short = label if isinstance(label, str) else f"{what}[:, {label}]"
                    gaps[Source(short, f"Column {label!r} of {what}")] = np.isnan(matrix[:, j])
    rows = complete_rows(gaps, missing, table.index)
    if rows is not None:
        table, y = table.keep(rows), y[rows]
        options, matrices = take_rows(options, rows), take_rows(matrices, rows)

    columns, forms = {}, {}
    for parameter, value in inputs.items():
        if value is None:
            columns[parameter], forms[parameter] = ["Intercept"], "intercept"
        else:
            names = column_names(value)
            columns[parameter] = names or default_names(matrices[parameter])
            forms[parameter] = "named" if names else "unnamed"
            if names and parameter != main and _clashes(parameter, main, columns, matrices):
                forms[parameter] = "clashing"
    for parameter in suspect:
        what = matrix_name(parameter, main)
        check_finite(matrices[parameter], columns[parameter], what, table.index)
    ones = intercept(len(y))
    matrices = {key: matrices.get(key, ones) for key in (*inputs, *(term.key for term in terms))}
    constant = None
    if any(not term.is_random for term in terms):
        constant = constant_column(matrices[main])
    if constant is not None:
        matrices[main] = np.delete(matrices[main], constant, axis=1)
        del columns[main][constant]
        forms[main] = forms[main] if columns[main] else "intercept"
    coded = {group: combine([column.take(rows)]) for group, column in labels.items()}
    design = ArrayDesign(
        columns,
        option_sources(given),
        forms,
        constant,
        groupings={group: Grouping(group, (), levels) for group, (_, levels) in coded.items()},
        grouped_terms=tuple(terms),
        has_sampling_weights="prob_weights" in given,
        outcome_sources=option_sources(given, OUTCOME_OPTIONS),
        has_subjects="subject" in given,
        dropped=Dropped().with_missing(gaps),
    )
    return Sample(
        **observation_fields(name, y, options, given, table),
        matrices=matrices,
        design=design,
        frame=None,
        formula=None,
        codes={group: codes for group, (codes, _) in coded.items()},
    ).with_checked_groups()


def _table_of(endog: Any, inputs: dict[str, Any]) -> Table:
    """Label the rows as the first pandas input does."""
    if endog.ndim == 0:
        raise ValueError("endog must be an array of counts. For a formula, use from_formula.")
    if len(endog) == 0:
        raise no_rows("endog is empty")
    for value in (endog, *inputs.values()):
        if isinstance(value, (pd.Series, pd.DataFrame)) and len(value) == len(endog):
            return Table(value.index, labelled=True)
    return Table(pd.RangeIndex(len(endog)), labelled=False)


def _aligned(value: Any, what: str, table: Table) -> Any:
    matrix = as_matrix_input(value, what)
    if isinstance(matrix, pd.DataFrame) and not isinstance(value, (pd.Series, pd.DataFrame)):
        table = Table(table.index, labelled=False)  # a polars frame has no labels of its own
    return table.align_rows(matrix, what)


def _clashes(
    parameter: str, main: str, columns: Mapping[str, list[str]], matrices: Mapping[str, np.ndarray]
) -> bool:
    """Tell whether a design has a column with the name of a main one, but other values."""
    own = dict(zip(columns[parameter], matrices[parameter].T, strict=True))
    theirs = zip(columns[main], matrices[main].T, strict=True) if main in matrices else ()
    return any(name in own and not np.array_equal(own[name], values) for name, values in theirs)
