import numpy as np
import pytest


@pytest.fixture(autouse=True)
def _quiet_numpy():
    """Silence numpy, as the public entry points do for this layer."""
    with np.errstate(all="ignore"):
        yield
