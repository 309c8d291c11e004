"""Members of the results class. Wald tests and sandwich estimates."""

from __future__ import annotations

from dlreg._inference.fit import Fit


class WaldMembers:
    """Wald tests and sandwich estimates."""

    _fit: Fit
