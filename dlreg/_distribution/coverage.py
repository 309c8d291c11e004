"""The check that a sum over a law finds all of its mass.

A narrow peak can hide between the counts at which terms are evaluated. It cannot hide from the
law's tails, which give the probability of any stretch of counts.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from dlreg._distribution.blocks import Operand, taken
from dlreg._distribution.probabilities import HUGE_COUNT, log_mass
from dlreg._numerics.jets import Array
from dlreg.families._law import Cells

# Shares of the mass: what a panel may miss, what may be left out, and what floats cannot hold.
_TOLERANCE = 1e-9
_NEGLIGIBLE = 1e-13
_VANISHED = 1e-300
# A tail heavier than this many times the stretch before it may be a gap with a peak behind it.
_HEAVIEST = 1e3
# Among huge counts, rounding blurs the ends of a stretch shorter than this share of them.
_SHORTEST = 1e-6


class Coverage:
    """The mass along the runs of one block of rows, in which offsets count steps from the start.

    `flat` holds the runs' starts and counts, the plain law, and the log of the unit of mass.
    """

    def __init__(self, flat: list[Operand], step: int) -> None:
        self.flat, self.step = flat, step

    def _at(self, rows: Array, offsets: Any) -> Array:
        """Give the mass of single steps."""
        start, count, law, log_unit = taken(self.flat, rows)
        y = start + self.step * np.minimum(offsets, count - 1)
        mass = sum(np.exp(log_mass(law, y + j) - log_unit) for j in range(abs(self.step)))
        return np.where(offsets < count, mass, 0.0)

    def between(self, rows: Array, first: Any, end: Any) -> Array:
        """Give the mass of the steps from `first` up to `end`, or NaN where it cannot be told."""
        start, count, law, log_unit = taken(self.flat, rows)
        ends = start + self.step * first, start + self.step * (np.minimum(end, count) - 1)
        low, high = np.minimum(*ends), np.maximum(*ends) + abs(self.step)
        known = (first < count) & ((high < HUGE_COUNT) | (high - low > _SHORTEST * low))
        log_p = law.log_prob(Cells(np.where(known, low, 0.0), np.where(known, high, np.inf)))
        return np.where(known, np.exp(log_p - log_unit), np.nan)

    def audit(
        self, rows: Array, offsets: Array, weights: Array, size: Array
    ) -> tuple[Array, Array]:
        """Give the mass that panels find, and mark those that must be halved for it.

        `offsets` is panels by nodes by rows, and `size` is the magnitude of each row's sum.
        """
        masses = self._at(rows, offsets.reshape(-1, offsets.shape[-1]))
        found = (weights[:, None] @ masses.reshape(*offsets.shape[:2], -1))[:, 0]
        known = self.between(rows, offsets[:, 0], offsets[:, -1] + 1)
        missed = known - found
        # The terms may magnify a faint mass, so it must at least be seen.
        unseen = (missed > 0.5 * known) & (known > _VANISHED)
        blurred = (-missed > known) & (known > _negligible(size))
        return found, (np.abs(missed) > _TOLERANCE) | unseen | blurred

    def is_settled(self, rows: Array, length: float, size: Array) -> Array:
        """Mark the rows whose mass beyond `length` steps only continues what came before."""
        first = length * np.array([[0.25], [0.5], [1.0]])
        earlier, last, rest = self.between(rows, first, first * [[2], [2], [np.inf]])
        connected = rest <= _HEAVIEST * length * self._at(rows, np.array([length - 1]))
        power = np.abs(rest - last / (earlier / last - 1)) <= _TOLERANCE * rest
        return ~(rest > _VANISHED) | connected & (rest <= _negligible(size)) | power


def _negligible(size: Array) -> Array:
    return np.maximum(_NEGLIGIBLE * np.minimum(size, 1.0), _VANISHED)
