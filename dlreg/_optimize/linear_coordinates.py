"""Resumes an unfinished optimisation in coordinates that are linear in the coefficients.

Centred coordinates straighten the ridge between scale and shapes at the mean row. Where a shape has
covariates, a ridge can be straight in the coefficients instead, and curved in those.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from dlreg._likelihood.centring import CentredCoordinates
from dlreg._likelihood.coordinates import Coordinates
from dlreg._likelihood.row_likelihood import RowLikelihood
from dlreg._numerics.jets import Array
from dlreg._optimize.diagnosis import Diagnosis, diagnose
from dlreg._optimize.local import Maximizer
from dlreg._optimize.tolerances import TOL


def resumed_if_unfinished(
    maximizer: Maximizer, diagnosis: Diagnosis, origin: Array
) -> tuple[Maximizer, Diagnosis]:
    """Give the maximizer and diagnosis in linear coordinates if those get higher, or else these."""
    best, centred = diagnosis.optimum, maximizer.coordinates
    is_finished = best.has_converged and not best.exhausted and diagnosis.shortfall < TOL.reached
    if (
        is_finished
        or not maximizer.varying_shapes
        or maximizer.maxiter < TOL.final.maxiter
        or not isinstance(centred, CentredCoordinates)
        or type(maximizer.objective) is not RowLikelihood
    ):
        return maximizer, diagnosis
    linear = _Unbounded(centred.structure, centred.bases, centred.floor, centred.mean_offsets)
    other = Maximizer(RowLikelihood(linear, maximizer.bases, maximizer.rows), maximizer.maxiter)
    start, origin = (
        linear.point(centred.coefficients(point)[0], centred.integer(point))
        for point in (best.point, origin)
    )
    end = other.maximize_from(start)
    if end.value > best.value + TOL.reached:
        resumed = diagnose(other, end, origin)
        if resumed.optimum.value > best.value:
            return other, resumed
    return maximizer, diagnosis


class _Unbounded(Coordinates):
    """Linear coordinates without a box, since search bounds are positions in centred ones."""

    @cached_property
    def box(self) -> tuple[Array, Array]:
        return np.full(self.size, -np.inf), np.full(self.size, np.inf)
