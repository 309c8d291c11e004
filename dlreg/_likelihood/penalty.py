"""The roughness penalty of smooth terms, which any objective subtracts from its likelihood."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dlreg._likelihood.coordinates import Coordinates
from dlreg._numerics.jets import Array, Jet, value_of


@dataclass(frozen=True)
class Roughness:
    """Subtracts ``weight / 2`` times the sum of the squared coefficients that have these labels.

    Labels, unlike positions, stay right when a refit drops columns or renames a parameter.
    `line` labels the smooth's other columns. A `weight` of None is yet to be chosen.
    """

    labels: tuple[str, ...]
    line: tuple[str, ...]
    weight: float | None = None


@dataclass(frozen=True, eq=False)
class Smoothing:
    """The penalty of a fit, and what is left of each coefficient under it.

    Attributes
    ----------
    penalty : array
        For each coefficient, its smoothing parameter, or zero.
    edf : array
        For each coefficient, its effective degrees of freedom. It is 1 without a penalty.
    grams : tuple of array
        For each smooth, the mean products of its columns over the rows.
    is_chosen : bool
        False if the information did not allow the smoothing parameters to be estimated.
    """

    penalty: Array
    edf: Array
    grams: tuple[Array, ...]
    is_chosen: bool = True


def subtract_penalty(
    coordinates: Coordinates,
    nobs: float,
    point: Array,
    totals: tuple[Any, Any, Any],
    order: int,
    held: Array | None = None,
) -> tuple[Any, Any, Any]:
    """Take the penalty of `nobs` rows from a value, gradient and Hessian, as far as `order` asks.

    A parameter's slopes are its coordinates u times a unit that may depend on the levels of the
    shapes. So its penalty is the square of that unit times u' M u / 2.
    """
    penalised = {n: b.penalty for n, b in coordinates.bases.items() if b.penalty is not None}
    if not penalised:
        return totals
    value, gradient, hessian = (np.array(total) for total in totals)
    scalars = coordinates.scalars(point, order, held)
    affine = coordinates.affine(scalars, coordinates.integer(point))

    def flat(part: Any) -> Any:
        return part[..., 0] if np.ndim(part) else np.asarray(part)

    for name, matrix in penalised.items():
        span, unit = coordinates.slices[name], affine.get(name, (None, None))[1]
        square = 1.0 if unit is None else unit * unit
        pull, factor = nobs * point[..., span] @ matrix, flat(value_of(square))
        half = 0.5 * (pull * point[..., span]).sum(axis=-1)
        value -= factor * half
        slopes, bends = (square.grad, square.hess or {}) if type(square) is Jet else ({}, {})
        places = [variable.span.start for variable in coordinates.variables]
        if order > 0:
            gradient[..., span] -= factor[..., None] * pull
            for i, slope in slopes.items():
                gradient[..., places[i]] -= flat(slope) * half
        if order > 1:
            hessian[..., span, span] -= factor[..., None, None] * (nobs * matrix)
            for i, slope in slopes.items():
                hessian[..., places[i], span] -= flat(slope)[..., None] * pull
                hessian[..., span, places[i]] -= flat(slope)[..., None] * pull
            for (i, j), bend in bends.items():
                for first, second in {(i, j), (j, i)}:
                    hessian[..., places[first], places[second]] -= flat(bend) * half
    return value, gradient, hessian
