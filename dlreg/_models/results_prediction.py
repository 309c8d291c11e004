"""Members of the results class. Predictions, fitted values and marginal effects."""

from __future__ import annotations

from dlreg._inference.fit import Fit


class PredictionMembers:
    """Predictions, fitted values and marginal effects."""

    _fit: Fit
