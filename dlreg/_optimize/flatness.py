"""Tells the directions in which a likelihood is flat from those that are weakly informed."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from dlreg._numerics.jets import Array
from dlreg._optimize.local import CONVERGED, Maximizer, Summit
from dlreg._optimize.profile import LEVEL

# Information below this is none at all: a whole unit's move would leave the likelihood level.
_NO_INFORMATION = LEVEL
_PROBE_DROP = 0.01


def informed_directions(surface: Maximizer, summit: Summit) -> tuple[Array, Array]:
    """Give the information's eigenvalues and vectors, in the coordinates that are not held."""
    free = ~surface.held_mask(summit.held)
    information = -summit.hessian if free.all() else -summit.hessian[np.ix_(free, free)]
    eigenvalues, free_vectors = np.linalg.eigh(information)
    vectors = np.zeros((surface.coordinates.size, len(eigenvalues)))
    vectors[free] = free_vectors
    return eigenvalues, vectors


def flat_directions(
    surface: Maximizer,
    summit: Summit,
    eigenvalues: Array,
    vectors: Array,
    origin: Array,
    peaked: Collection[str],
) -> Array:
    """Flag the flat eigenvectors. One along a level that is known to be `peaked` is not."""
    peaks = vectors[[surface.coordinates.levels[name] for name in peaked]]
    sizes = np.where((np.abs(peaks) > 0.99).any(axis=0), np.inf, np.abs(eigenvalues))
    weak = np.argsort(sizes)[: (sizes < surface.weak_information(eigenvalues)).sum()]
    while len(weak) and not _is_flat(
        surface, summit, vectors[:, weak], eigenvalues[weak[-1]], origin
    ):
        weak = weak[:-1]
    return np.isin(np.arange(len(eigenvalues)), weak)


def _is_flat(
    surface: Maximizer, summit: Summit, vectors: Array, largest: float, origin: Array
) -> bool:
    """Tell whether a subspace of weak information is flat. Its last vector has the `largest`."""
    if abs(largest) > _NO_INFORMATION:
        return _is_open(surface, summit, vectors, largest, origin)
    if not largest > 0:
        return True
    # One huge value of a covariate sets its unit, and the other rows' information looks like none.
    # Yet the likelihood then falls on both sides just as that information says.
    step = vectors[:, -1] * np.sqrt(2 * _PROBE_DROP / largest)
    drops = summit.value - np.array([_values_ahead(surface, summit, x) for x in (step, -step)])
    return not (np.abs(drops / _PROBE_DROP - 1) < 0.2).all(axis=0).any()


def _is_open(
    surface: Maximizer, summit: Summit, vectors: Array, largest: float, origin: Array
) -> bool:
    """Tell whether the likelihood stays level when the path so far is continued in a subspace."""
    direction = vectors @ (vectors.T @ (summit.point - origin))
    length = np.linalg.norm(direction)
    if length == 0:
        return False
    # An informed direction would lose far more than rounding over this distance.
    distance = max(3.0, np.sqrt(1e-3 / abs(largest)))
    step = direction * min(distance / length, 10.0)
    # A step too short to feel the information proves nothing.
    if abs(largest) * (step @ vectors[:, -1]) ** 2 < 10 * CONVERGED:
        return False
    value = _values_ahead(surface, summit, step).max()
    return bool(value > summit.value - CONVERGED - summit.rounding)


def _values_ahead(surface: Maximizer, summit: Summit, step: Array) -> Array:
    """Give the likelihood after a step that is straight in coordinates, and in coefficients.

    A ridge of shapes is straight in the first, and separation in the second.
    """
    coordinates = surface.coordinates
    coefficients, jacobian = coordinates.coefficients(summit.point)
    ahead = (
        summit.point + step,
        coordinates.point(coefficients + jacobian @ step, coordinates.integer(summit.point)),
    )
    return surface.objective.value(np.clip(ahead, *coordinates.outer_box))
