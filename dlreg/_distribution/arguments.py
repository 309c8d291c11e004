"""Checks of what users pass to distributions, and the conventions for counts off the support."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from dlreg._distribution.blocks import blockwise
from dlreg._numerics.jets import Array
from dlreg.families._law import Law


def as_numbers(value: Any, name: str) -> Array:
    try:
        if value is not None and not np.iscomplexobj(value):
            return np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} must be a real number or an array of them, not {value!r}.")


def as_at_least(value: Any, name: str, least: int, *, whole: bool = False) -> Array:
    """Give finite numbers from `least` up, or refuse them."""
    numbers = as_numbers(value, name)
    valid = (numbers >= least) & (numbers < np.inf)
    if whole:
        valid &= numbers == np.floor(numbers)
    if not valid.all():
        kind = "whole" if whole else "finite"
        raise ValueError(
            f"{name} must be a {kind} number of at least {least}, but is {numbers[~valid][0]:g}."
        )
    return numbers


def at_counts(
    function: Callable[[Law, Array], Any],
    law: Law,
    k: Any,
    *,
    before: float,
    between: float,
    after: float,
) -> Any:
    """Evaluate a function at counts in the support, with constants for all other k.

    `between` is the value at fractions inside the support.
    """

    def evaluate(law: Law, k: Array) -> Any:
        least, greatest = law.support()
        early, late, fraction = k < least, (k > greatest) | (k == np.inf), k != np.floor(k)
        off = early | late | fraction
        if not off.any():
            return function(law, k)
        inside = function(law, np.where(off, least, k))
        return np.select([early, late, fraction], [before, after, between], inside)

    return blockwise(evaluate, law, as_numbers(k, "k"))[()]
