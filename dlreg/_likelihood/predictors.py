"""The one path from coefficients to a law."""

from __future__ import annotations

from collections.abc import Mapping, Sized
from typing import Any

import numpy as np

from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.parts import CURE
from dlreg._likelihood.structure import Structure
from dlreg._numerics.jets import Array, Number, value_of, where
from dlreg.families._family import Values
from dlreg.families._law import Law
from dlreg.families._wrappers import PowerTailed

# At a limit, log odds of a cure below this stand for none, so that moments are the limit's own.
_NO_CURE = -14.0


def coefficient_slices(structure: Structure, labels: Mapping[str, Sized]) -> dict[str, slice]:
    """Give where each parameter's coefficients lie among all, from their labels."""
    slices, start = {}, 0
    for name in structure.links:
        slices[name] = slice(start, start := start + len(labels[name]))
    return slices


def linear_predictors(
    slices: Mapping[str, slice],
    matrices: Mapping[str, Array],
    offsets: Mapping[str, Any],
    params: Array,
) -> dict[str, Any]:
    """Give each design times its coefficients, plus its offset.

    An intercept alone is stored as one row with a stride of 0. Its predictor is one number.
    """
    predictors = {}
    for name, span in slices.items():
        matrix = matrices[name]
        is_repeated = len(matrix) > 0 and matrix.strides[0] == 0
        predictors[name] = (matrix[0] if is_repeated else matrix) @ params[span]
        if name in offsets:
            predictors[name] = predictors[name] + offsets[name]
    return predictors


def estimated_law(
    structure: Structure,
    estimate: Estimate,
    values: Values,
    exposure: Number | None = None,
    first: Any = None,
    end: Any = None,
) -> Law:
    """Give the law at an estimate's working values. At a limit it has that limit's tail."""
    if structure.cure and estimate.boundary is not None and CURE.name in structure.links:
        odds = values[CURE.name]
        values = {**values, CURE.name: where(value_of(odds) < _NO_CURE, -np.inf, odds)}
    law = structure.law(values, exposure, first, end)
    if estimate.power_tail:
        return PowerTailed.continuing(law, structure.family.limit_tail_index, end)
    return law
