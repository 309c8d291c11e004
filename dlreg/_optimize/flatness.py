"""Tells the directions in which a likelihood is flat from those that are weakly informed."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from dlreg._numerics.jets import Array
from dlreg._optimize.local import Maximizer, Optimum
from dlreg._optimize.tolerances import TOL


def information_spectrum(maximizer: Maximizer, optimum: Optimum) -> tuple[Array, Array]:
    """Give the information's eigenvalues and vectors, in the coordinates that are not held."""
    free = ~maximizer.held_mask(optimum.held)
    information = -optimum.hessian if free.all() else -optimum.hessian[np.ix_(free, free)]
    eigenvalues, free_vectors = np.linalg.eigh(information)
    vectors = np.zeros((maximizer.coordinates.size, len(eigenvalues)))
    vectors[free] = free_vectors
    return eigenvalues, vectors


def flat_directions(
    maximizer: Maximizer,
    optimum: Optimum,
    eigenvalues: Array,
    vectors: Array,
    origin: Array,
    peaked: Collection[str],
) -> Array:
    """Flag the flat eigenvectors. One along a level that is known to be `peaked` is not."""
    peaks = vectors[[maximizer.coordinates.levels[name] for name in peaked]]
    sizes = np.where((np.abs(peaks) > TOL.whole_loading).any(axis=0), np.inf, np.abs(eigenvalues))
    weak = np.argsort(sizes)[: (sizes < maximizer.weak_information(eigenvalues)).sum()]
    while len(weak) and not _is_flat(
        maximizer, optimum, vectors[:, weak], eigenvalues[weak[-1]], origin
    ):
        weak = weak[:-1]
    return np.isin(np.arange(len(eigenvalues)), weak)


def _is_flat(
    maximizer: Maximizer, optimum: Optimum, vectors: Array, largest: float, origin: Array
) -> bool:
    """Tell whether a subspace of weak information is flat. Its last vector has the `largest`."""
    if abs(largest) > TOL.no_information:
        return _is_open(maximizer, optimum, vectors, largest, origin)
    if not largest > 0:
        return True
    # One huge value of a covariate sets its unit, and the other rows' information looks like none.
    # Yet the likelihood then falls on both sides just as that information says.
    step = vectors[:, -1] * np.sqrt(2 * TOL.probe_drop / largest)
    drops = optimum.value - np.array([_values_ahead(maximizer, optimum, x) for x in (step, -step)])
    return not (np.abs(drops / TOL.probe_drop - 1) < TOL.probe_error).all(axis=0).any()


def _is_open(
    maximizer: Maximizer, optimum: Optimum, vectors: Array, largest: float, origin: Array
) -> bool:
    """Tell whether the likelihood stays level when the path so far is continued in a subspace."""
    direction = vectors @ (vectors.T @ (optimum.point - origin))
    length = np.linalg.norm(direction)
    if length == 0:
        return False
    # An informed direction would lose far more than rounding over this distance.
    distance = max(TOL.least_continuation, np.sqrt(TOL.continuation_drop / abs(largest)))
    step = direction * min(distance / length, TOL.most_continuation)
    # A step too short to detect the information proves nothing.
    if abs(largest) * (step @ vectors[:, -1]) ** 2 < 10 * TOL.converged_gain:
        return False
    value = _values_ahead(maximizer, optimum, step).max()
    return bool(value > optimum.value - TOL.converged_gain - optimum.rounding)


def _values_ahead(maximizer: Maximizer, optimum: Optimum, step: Array) -> Array:
    """Give the likelihood after a step that is straight in coordinates, and in coefficients.

    A ridge of shapes is straight in the first, and separation in the second.
    """
    coordinates = maximizer.coordinates
    coefficients, jacobian = coordinates.coefficients(optimum.point)
    ahead = (
        optimum.point + step,
        coordinates.point(coefficients + jacobian @ step, coordinates.integer(optimum.point)),
    )
    return maximizer.objective.value(np.clip(ahead, *coordinates.outer_box))
