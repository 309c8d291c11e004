"""The expected information, as an exact sum over each row's support."""

from __future__ import annotations

from typing import Any

import numpy as np

from dlreg._distribution.interpolation import tabulated
from dlreg._distribution.moments import mass_sum
from dlreg._inference.covariance.sandwich import row_blocks
from dlreg._inference.fit import Fit
from dlreg._likelihood.predictors import estimated_law
from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array, Jet, Number, value_of
from dlreg.families._law import Law

# The relative error allowed in an interpolated entry, and the factor by which it may grow.
_TOLERANCE, _LARGEST_MAGNIFICATION = 1e-11, 1e4


def expected_information(fit: Fit) -> Array:
    """Give root' I root, for the Fisher information I of uncensored rows."""
    problem, root = fit.problem.compact, fit.estimate.cov_factor
    # The counts play no part, so rows that differ only in them merge.
    zeros = np.zeros(len(problem.observations))
    problem = problem.observing(lower=zeros, upper=zeros + 1).compact
    total = np.zeros((root.shape[1], root.shape[1]))
    for block in row_blocks(len(problem.observations), len(root) * len(problem.slices)):
        part = problem.take(block)
        # A row moves its few predictors only. Differentiating along an orthonormal basis of those
        # moves keeps the digits that squaring nearly collinear scores would lose.
        moves = [part.matrices[name] @ root[where] for name, where in part.slices.items()]
        basis, slopes = np.linalg.qr(np.stack(moves, axis=-1))
        law, (count, size) = _law(fit, part, slopes), slopes.shape[:2]
        squares = _interpolated_squares(law, count, size)
        if squares is None:
            squares = _expected_squares(law, count, size)
        if part.observations.weights is not None:
            squares *= part.observations.weights[:, None, None]
        total += np.tensordot(basis @ squares, basis, axes=([0, 2], [0, 2]))
    return total


def _law(fit: Fit, problem: Problem, slopes: Array) -> Law:
    """Give the rows' laws as jets. `slopes` is rows by variables by predictors, and triangular."""
    rows, predictors = problem.observations, {}
    for index, (name, eta) in enumerate(problem.predictors(fit.estimate.params).items()):
        grad = {i: slopes[:, i, index].copy() for i in range(min(index + 1, slopes.shape[1]))}
        predictors[name] = Jet(eta + np.zeros(len(rows)), grad, None)
    values = fit.structure.working(predictors, fit.estimate.integer)
    return estimated_law(fit.structure, fit.estimate, values, rows.exposure, rows.first, rows.end)


def _interpolated_squares(law: Law, count: int, size: int) -> Array | None:
    """Give what `_expected_squares` gives from a few sums, or None if that would lose digits.

    The information in the law's own arrays is interpolated across rows. The chain rule then leads
    to the variables, and magnifies the error where the scores are nearly collinear.
    """
    live = [index for index, x in enumerate(law.arrays()) if type(x) is Jet]
    chain = np.zeros((count, size, len(live)))
    for slot, x in enumerate(x for x in law.arrays() if type(x) is Jet):
        for i, slope in x.grad.items():
            chain[:, i, slot] = slope
    # In these units every array counts in the trace, which steers the accuracy of a sum.
    units = np.sqrt((chain**2).mean(axis=(0, 1))) + np.finfo(float).tiny

    def squares_of(plain: Law) -> Array:
        arrays = list(plain.arrays())
        for slot, index in enumerate(live):
            arrays[index] = Jet(arrays[index], {slot: units[slot]}, None)
        (rows,) = plain.shape
        return _expected_squares(plain.with_arrays(arrays), rows, len(live)).reshape(rows, -1).T

    def allowance(values: Array) -> Array:
        least = np.sqrt(values[:: len(live) + 1].min(axis=-1))
        return _TOLERANCE * (least[:, None] * least).reshape(len(values), -1)

    table = tabulated(squares_of, law.plain(), allowance)
    if table is None:
        return None
    own, chain = table.T.reshape(count, len(live), len(live)), chain / units
    squares = chain @ own @ chain.swapaxes(1, 2)
    uncancelled = (np.abs(chain) @ np.sqrt(np.einsum("rii->ri", own))[..., None]) ** 2
    is_accurate = uncancelled.sum() < _LARGEST_MAGNIFICATION * np.einsum("rii", squares).sum()
    return squares if is_accurate else None


def _expected_squares(law: Law, count: int, size: int) -> Array:
    """Give E s s' for each row, where s is the score in the law's variables."""
    pairs = [(i, j) for i in range(size) for j in range(i, size)]

    # A jet carries all entries through one summation. Its value, the trace, steers the accuracy.
    def term(y: Any, log_mass: Jet, layout: Jet) -> Number:
        amplitude = np.exp(0.5 * value_of(log_mass))
        scaled = [
            np.where(amplitude > 0, amplitude * log_mass.grad.get(i, 0.0), 0.0) for i in range(size)
        ]
        products = {slot: scaled[i] * scaled[j] for slot, (i, j) in enumerate(pairs)}
        return Jet(sum(score * score for score in scaled), products, None)

    zero = np.float64(0.0)
    sums = mass_sum(term, law, Jet(zero, dict.fromkeys(range(len(pairs)), zero), None))
    squares = np.empty((count, size, size))
    for slot, (i, j) in enumerate(pairs):
        squares[:, i, j] = squares[:, j, i] = sums.grad[slot]
    return squares
