"""What a kind of covariance makes of the user's options."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dlreg._inference.covariance.squares import Squares
from dlreg._inference.fit import Fit, FittedData
from dlreg._numerics.jets import Array


@dataclass(frozen=True, eq=False)
class Recipe:
    """How to compute one covariance once the fit is known. Its options have been checked.

    Attributes
    ----------
    description : str
        The sentence for the summary.
    squares : callable, optional
        For a sandwich, gives the parts of a fit's meat.
    details : dict
        What else the results' ``cov_kwds`` reports. It holds no row data.
    df : float or None
        The degrees of freedom of t and F tests, if they are not those of the residuals.
    remedy : str
        What to do about a matrix that is not positive semidefinite.
    meat : callable, optional
        For any other covariance but the observed information, gives a fit's `Covariance.meat`.
    """

    description: str
    squares: Callable[[Fit], tuple[Squares, ...]] | None = None
    details: Mapping[str, Any] = field(default_factory=dict)
    df: float | None = None
    remedy: str = "Use another cov_type"
    meat: Callable[[Fit], Array] | None = None


def switch(options: Mapping[str, Any], key: str, default: bool) -> bool:
    """Read a key of cov_kwds that is True or False."""
    value = options.get(key)
    if value is not None and not (np.isscalar(value) and value in (True, False)):
        raise ValueError(f"cov_kwds[{key!r}] must be True or False, not {value!r}.")
    return default if value is None else bool(value)


def spare_rows(data: FittedData, what: str, parameters: float | None = None) -> float:
    """Give n - k, which must be positive."""
    count = data.problem.parameter_count if parameters is None else parameters
    spare = data.problem.observations.subject_count - count
    if spare <= 0:
        raise ValueError(f"{what} needs more rows than parameters. Remove terms from the model.")
    return spare
