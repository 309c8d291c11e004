"""Adapts a user's transform to what a built-in one implements.

A transform is itself a lifetime distribution, whose time is the cumulative hazard that it acts on.
So it is evaluated as a user's baseline is, with the same care for digits in both tails.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np

from dlreg._exceptions import unknown_name
from dlreg._numerics.jets import Number
from dlreg._numerics.scales import Scale
from dlreg.families._law import Times
from dlreg.families._pieces import Transform, signature_of
from dlreg.families._userformula.baseline import FormulaBaseline

# What each of a user's methods takes, from the cumulative hazard.
ARGUMENTS: dict[str, Callable[[Any], Any]] = {
    "cumhaz": lambda hazard: hazard,
    "survival": lambda hazard: np.exp(-hazard),
    "cdf": lambda hazard: -np.expm1(-hazard),
}


class FormulaTransform(Transform):
    """The transform that a user `declared`."""

    _takes = Scale.CLOGLOG

    def __init__(self, declared: Transform) -> None:
        self.declared, self.parameters = declared, declared.parameters
        formulas = {
            name: partial(_of_hazard, declared, name)
            for name in ARGUMENTS
            if hasattr(declared, name)
        }
        self.formula = FormulaBaseline(declared, formulas)
        self._gives = self.formula._scale
        self.neutral = _checked_neutral(declared)

    @property
    def _signature(self) -> Hashable:
        return signature_of(self.declared)

    def _apply(self, z: Number, *working: Number) -> Number:
        return self.formula._value(Times(log=z), *working)

    def _undo(self, z: Number, *working: Number) -> Number:
        return self.formula._log_time(z, *working)


def _of_hazard(declared: Transform, name: str, hazard: Any, *parameters: Any) -> Any:
    return getattr(declared, name)(ARGUMENTS[name](hazard), *parameters)


def _checked_neutral(declared: Transform) -> dict[str, float] | None:
    neutral, by_name = declared.neutral, {p.name: p for p in declared.parameters}
    if neutral is None:
        return None
    if not isinstance(neutral, Mapping) or by_name.keys() - neutral.keys():
        raise TypeError(
            f"{type(declared).__name__}.neutral must be None, or a dict with a value for each of "
            f"{list(by_name)}."
        )
    for name, value in neutral.items():
        if name not in by_name:
            raise ValueError(unknown_name("parameter in neutral,", name, by_name))
        by_name[name].checked(value)
    return {name: float(value) for name, value in neutral.items()}
