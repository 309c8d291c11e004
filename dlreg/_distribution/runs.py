"""The log masses of long runs of consecutive counts, interpolated where that loses nothing."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from dlreg._distribution.panels import NODES, panel_rule
from dlreg._numerics.jets import Array
from dlreg.families._law import Cells, Law

_LEVEL = 10
_LENGTH = 2**_LEVEL
# The error allowed in a log mass, and in the log-probability of a whole panel.
_TOLERANCE, _PANEL_TOLERANCE = 1e-10, 1e-9


def run_log_masses(law: Law, first: Any, length: int) -> Array:
    """Give log P(Y = first + j) for j below `length`, as counts by the rows of a flat law."""
    if length >= _LENGTH:
        nodes, weights = panel_rule(_LEVEL)
        starts = first + np.arange(0.0, length, _LENGTH)[:, None]
        known = law.log_mass(starts[:, None] + nodes[:, None])
        # Without its level a log mass is small, so the products round less.
        level = known[:, :1]
        error = np.abs(weights[1:] @ (known - level)).sum(axis=1) / _LENGTH
        if np.all(error < _TOLERANCE):
            rises = _interpolation() @ (known - level)
            found = level[:, 0] + np.log(np.exp(rises).sum(axis=1))
            missed = found - law.log_prob(Cells(starts, starts + _LENGTH))
            if np.all(np.abs(missed) < _PANEL_TOLERANCE):
                return (level + rises).reshape(len(starts) * _LENGTH, -1)[:length]
    return law.log_mass(first + np.arange(float(length))[:, None])


@functools.cache
def _interpolation() -> Array:
    """Give the matrix that takes a polynomial from a panel's nodes to all of its counts."""
    basis = chebyshev.chebvander(np.linspace(-1, 1, _LENGTH), NODES - 1)
    return basis @ np.linalg.inv(basis[panel_rule(_LEVEL)[0].astype(int)])
