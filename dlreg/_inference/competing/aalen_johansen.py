"""The Aalen-Johansen estimate of cumulative incidence, and what a fit expects it to be."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dlreg._design.causes import CENSORED
from dlreg._inference.competing.fit import RisksFit
from dlreg._inference.competing.incidence import first_failure
from dlreg._inference.competing.ties import recorded_mass
from dlreg._inference.prediction import points
from dlreg._numerics.jets import Array

_CELLS_AT_ONCE = 2**17


def _product_integral(hazards: Array) -> tuple[Array, Array]:
    """Give the survival before each step, and the incidences after it, from hazards by cause."""
    before = np.cumprod(np.r_[1.0, 1 - hazards.sum(axis=0)[:-1]])
    return before, np.cumsum(before * hazards, axis=1)


@dataclass(frozen=True, eq=False)
class RiskSets:
    """Some fitted rows. Each is at risk at the counts from `entry` up to, but not at, `exit`."""

    risks: RisksFit
    positions: Array
    entry: Array
    exit: Array
    codes: Array
    weights: Array

    @classmethod
    def of(cls, risks: RisksFit, positions: Array) -> RiskSets:
        rows, codes = risks.problem.observations.take(positions), risks.row_codes[positions]
        entry = np.zeros(len(rows)) if rows.first is None else rows.first
        weights = np.ones(len(rows)) if rows.weights is None else rows.weights
        # A row that is censored at y is known to have survived the counts below y, and no more.
        return cls(risks, positions, entry, rows.lower + (codes != CENSORED), codes, weights)

    def _at_risk(self, y: Array) -> Array:
        def up_to(times: Array) -> Array:
            order = np.argsort(times)
            totals = np.r_[0.0, np.cumsum(self.weights[order])]
            return totals[np.searchsorted(times[order], y, "right")]

        return up_to(self.entry) - up_to(self.exit)

    def observed(self) -> tuple[Array, Array, Array]:
        """Give the counts with failures, and by cause the incidences there and their errors.

        The errors are the delta method's, for multinomial failures at each count.
        """
        failed = self.codes != CENSORED
        counts, places = np.unique(self.exit[failed] - 1, return_inverse=True)
        events = np.zeros((len(self.risks.causes), len(counts)))
        if not len(counts):
            return counts, events, events
        np.add.at(events, (self.codes[failed], places), self.weights[failed])
        total = events.sum(axis=0)
        at_risk = np.maximum(self._at_risk(counts), total)
        before, incidence = _product_integral(events / at_risk)
        left = np.where(at_risk > total * (1 + 1e-9), at_risk - total, np.inf)
        greenwood, cross = total / at_risk / left, before * events / at_risk**2
        own = before * cross * (at_risk - events) / at_risk
        # The sum over s <= t of greenwood (F(t) - F(s))^2 - 2 cross (F(t) - F(s)) + own.
        variance = (
            incidence**2 * np.cumsum(greenwood)
            - 2 * incidence * np.cumsum(greenwood * incidence + cross, axis=1)
            + np.cumsum(greenwood * incidence**2 + 2 * cross * incidence + own, axis=1)
        )
        return counts, incidence, np.sqrt(np.maximum(variance, 0.0))

    def fitted(self, edges: Array) -> Array:
        """Give the fitted incidences just before each edge but the first, by cause.

        Each step's hazards are averaged over the rows at risk at its start. So this is what the
        Aalen-Johansen curve estimates if the model holds, whoever enters late or is censored.
        """
        fits, starts = self.risks.causes.values(), edges[:-1, None]
        coded = [replace(fit.sample.fitted_rows(), truncation=None) for fit in fits]
        sums, step = np.zeros((len(fits), len(starts))), max(_CELLS_AT_ONCE // len(edges), 1)
        for first in range(0, len(self.positions), step):
            own = slice(first, first + step)
            part = [points.some_rows(rows, self.positions[own]) for rows in coded]
            logs = [
                law.log_survival(edges[:, None]) for law in first_failure(self.risks, part).laws
            ]
            hazards = [np.nan_to_num(-np.expm1(np.diff(log, axis=0)), nan=1.0) for log in logs]
            weights = self.weights[own] * ((self.entry[own] <= starts) & (starts < self.exit[own]))
            for cause in range(len(fits)):
                sums[cause] += (weights * recorded_mass(cause, hazards, [1.0] * len(fits))).sum(
                    axis=1
                )
        at_risk = self._at_risk(edges[:-1])
        return _product_integral(sums / np.where(sums.any(axis=0), at_risk, 1.0))[1]
