"""Members of the results class. Residuals and checks of fit."""

from __future__ import annotations

from dlreg._inference.fit import Fit


class CheckMembers:
    """Residuals and checks of fit."""

    _fit: Fit
