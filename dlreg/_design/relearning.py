"""Learns a sample's centring and knots again from some of its rows, as a fold's fit must."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .columns import Column, read_column
from .design import FormulaDesign
from .factors import Coding, as_value
from .sample import Sample
from .terms import build_matrix, labels_of
from .transforms import StatefulTransform


def raw_columns(sample: Sample) -> dict[str, Column]:
    """Give a formula model's variables in its own rows, as its terms read them."""
    assert sample.frame is not None
    return {
        name: variable.conform(read_column(sample.frame[name], name), sample.index)
        for name, variable in sample.design.variables.items()
    }


def relearnt(sample: Sample, weights: np.ndarray) -> Sample:
    """Code all the rows with what the stateful transforms learn under these weights.

    The levels of factors stay. A row that the new knots cannot code has NaN.
    """
    design = sample.design
    if not isinstance(design, FormulaDesign):
        return sample
    learning = {n for n, f in design.factors.items() if f.expression.transforms and not f.levels}
    if not learning:
        return sample
    columns, index, factors, coded = raw_columns(sample), sample.index, dict(design.factors), {}
    terms = [t for block in design.layout.values() for t in block if learning & set(t.factors)]
    for name in dict.fromkeys(name for term in terms for name in term.factors):
        factor = factors[name]
        if not factor.row_wise:
            raise ValueError(
                f"The term {name} depends on other rows, so it cannot be learnt again from a "
                "fold's training rows. Make the part that does a column of the data."
            )
        if name not in learning:
            coded[name] = factor.code(columns, index)[0]
            continue
        fresh = {k: StatefulTransform(t.function) for k, t in factor.expression.transforms.items()}
        expression = replace(factor.expression, transforms=fresh)
        result = expression.result(columns, index, weights)[0]
        coded[name] = np.asarray(as_value(expression, result, None, index, None).numbers)
        factors[name] = replace(factor, expression=expression, record=None)
    matrices, layout = dict(sample.matrices), dict(design.layout)
    for key, block in design.layout.items():
        if any(learning & set(term.factors) for term in block):
            layout[key], parts, start = [], [], 0
            for term in block:
                part = matrices[key][:, start : (start := start + len(term.labels()))]
                if learning & set(term.factors):
                    if factors[name := term.factors[0]].is_smooth_term:
                        # It has fewer columns if these rows have fewer distinct values or levels.
                        term = replace(
                            term, pieces=[[Coding.of_numbers(name, coded[name].shape[1])]]
                        )
                    part = build_matrix([term], coded, len(index))
                layout[key].append(term)
                parts.append(part)
            matrices[key] = np.asfortranarray(np.hstack(parts))
    labels = {parameter: labels_of(layout[parameter]) for parameter in design.columns}
    design = replace(design, columns=labels, layout=layout, factors=factors)
    return replace(sample, design=design, matrices=matrices)
