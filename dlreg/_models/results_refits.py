"""Members of the results class. Inference that refits the model."""

from __future__ import annotations

from dlreg._inference.fit import Fit


class RefitMembers:
    """Inference that refits the model."""

    _fit: Fit
