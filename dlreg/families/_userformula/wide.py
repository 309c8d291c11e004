"""Numbers that neither underflow nor overflow, on arrays or jets."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dlreg._numerics.jets import Jet, Number, value_of, where

# An exponent is cut off here, so that a sum of two is still a float.
_LARGEST_EXPONENT = 1e250
_ENDLESS_EXPONENT = 1e200


class Wide(NamedTuple):
    """The number ``mantissa * exp(exponent)``. Only the mantissa carries derivatives."""

    mantissa: Number
    exponent: Any = 0.0

    @classmethod
    def exp(cls, x: Number) -> Wide:
        plain = value_of(x)
        unit = np.exp(x - plain) if type(x) is Jet else 1.0
        endless = np.abs(plain) > _ENDLESS_EXPONENT
        if not np.any(endless):
            return cls(unit, plain)
        return cls(where(endless, 1.0, unit), np.clip(plain, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))

    @property
    def number(self) -> Number:
        return self.mantissa * np.exp(self.exponent)

    @property
    def log_size(self) -> Any:
        """The logarithm of the magnitude, without derivatives."""
        return np.log(np.abs(value_of(self.mantissa))) + self.exponent

    def log(self) -> Number:
        plain = value_of(self.mantissa)
        endless = np.abs(self.exponent) > _ENDLESS_EXPONENT
        value = np.log(plain) + np.where(endless, self.exponent * np.inf, self.exponent)
        if type(self.mantissa) is not Jet:
            return value
        # Dividing first keeps the curvature of a tiny mantissa from overflowing.
        unit = np.log(self.mantissa / plain)
        return Jet(value, unit.grad, unit.hess)

    def scaled(self, factor: Number) -> Wide:
        return self if self is ZERO else Wide(self.mantissa * factor, self.exponent)

    def times(self, other: Wide) -> Wide:
        if self is ZERO or other is ZERO:
            return ZERO
        return Wide(self.mantissa * other.mantissa, self.exponent + other.exponent)

    def inverse(self) -> Wide:
        return Wide(np.divide(1.0, self.mantissa), -self.exponent)

    def plus(self, other: Wide, rounding: float = 0.0) -> Wide:
        """Add. A sum below the share `rounding` of its parts has cancelled, and is zero."""
        if self is ZERO or other is ZERO:
            return other if self is ZERO else self
        # A zero must not set the exponent, or what it is added to could underflow.
        top = np.where(
            value_of(self.mantissa) == 0,
            other.exponent,
            np.where(
                value_of(other.mantissa) == 0,
                self.exponent,
                np.maximum(self.exponent, other.exponent),
            ),
        )
        a, b = (x.mantissa * np.exp(np.minimum(x.exponent - top, 200.0)) for x in (self, other))
        return Wide(cleared(a + b, rounding * np.abs(value_of(a))) if rounding else a + b, top)

    def chosen(self, condition: Any, other: Wide) -> Wide:
        """Give this number where the condition holds, and the other elsewhere."""
        if self is other:
            return self
        mantissa = where(condition, self.mantissa, other.mantissa)
        return Wide(mantissa, np.where(condition, self.exponent, other.exponent))


ZERO = Wide(np.float64(0.0))


def cleared(x: Number, error: Any) -> Number:
    """Make a number zero where it is only rounding.

    One that merely passes through zero keeps its derivatives, which are far above the error.
    """
    is_noise = np.abs(value_of(x)) < error
    if not np.any(is_noise):
        return x
    if type(x) is not Jet:
        return np.where(is_noise, 0.0, x)
    is_flat = is_noise & (sum(np.abs(part) for part in x.grad.values()) < 1e4 * error)
    return where(is_flat, 0.0, x - np.where(is_noise, x.value, 0.0))
