"""The minimum of a quadratic plus a weighted L1 norm, by a primal active-set method.

While the signs of the nonzero coordinates stay, the function is a plain quadratic, whose minimum is
one Cholesky solution away. See Osborne, Presnell and Turlach (2000), A new approach to variable
selection in least squares problems. From a warm start that takes a few solutions, where coordinate
descent would need a compiled loop.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from dlreg._numerics.jets import Array

# A zero coordinate enters if its slope exceeds its weight by more than this share.
_ROUNDING = 1e-10


def l1_norm(point: Array, l1: Array) -> float:
    """Give the weighted norm. The weight of a coordinate that is zero may be infinite."""
    nonzero = point != 0
    return float(np.abs(point[nonzero]) @ l1[nonzero])


def minimize_quadratic(
    start: Array, gradient: Array, hessian: Array, diagonal: Array, l1: Array
) -> Array:
    """Minimise g'd + d'(H + diag(diagonal))d / 2 + sum of l1 |start + d|, and give start + d.

    Every step descends. So the matrix need be positive definite only among the coordinates that
    move, and LinAlgError says that it is not.
    """
    point, slopes, is_free = start.copy(), gradient.copy(), l1 == 0

    def change(step: Array) -> tuple[float, Array]:
        """Give what a step adds to the function, and to the slopes of its smooth part."""
        bend = hessian @ step + diagonal * step
        penalty = l1_norm(point + step, l1) - l1_norm(point, l1)
        return step @ (slopes + 0.5 * bend) + penalty, bend

    def newton_step(signs: Array) -> Array:
        moving, step = np.flatnonzero(is_free | (signs != 0)), np.zeros(len(point))
        if len(moving):
            matrix = hessian[moving][:, moving]
            matrix.flat[:: len(moving) + 1] += diagonal[moving]
            right = -slopes[moving] - l1[moving] * signs[moving]
            _, step[moving], failed = lapack.dposv(matrix.T, right, lower=True, overwrite_a=True)
            if failed:
                raise np.linalg.LinAlgError
        return step

    is_settled = False  # whether the point is the minimum for its present signs
    for _ in range(50 + 4 * len(point)):
        entering = (point == 0) & ~is_free & (np.abs(slopes) > l1 * (1 + _ROUNDING))
        if is_settled and not entering.any():
            break
        while True:
            step = newton_step(np.sign(np.where(entering, -slopes, point)))
            backward = entering & (step * slopes >= 0)
            if not backward.any():
                break
            entering &= ~backward
        if is_settled and not entering.any():  # only rounding made them seem worth entering
            break
        crossing = np.flatnonzero((point * (point + step) < 0) & ~is_free)
        is_settled = not len(crossing)
        if not is_settled:
            # Go as far as the first zero, or all the way with each crossing stopped at zero.
            shares = -point[crossing] / step[crossing]
            short, first = shares.min() * step, crossing[shares.argmin()]
            short[first], step[crossing] = -point[first], -point[crossing]
            step = min(short, step, key=lambda candidate: change(candidate)[0])
        slopes += change(step)[1]
        point += step
    return point
