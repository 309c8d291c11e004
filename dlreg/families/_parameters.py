"""Parameters: their range, their unbounded working scale, and how far to search."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import special

from dlreg._numerics.jets import Number, Result, where
from dlreg._numerics.scales import Scale


@dataclass(frozen=True)
class SearchBounds:
    """How the search explores a parameter, on its working scale.

    The optimiser stays between `low` and `high`, beyond which rounding error can pass for
    likelihood. Where the likelihood nears its limit only as a power of the working value, that side
    is stretched: the search moves in x, where the working value is 2 sinh(x / 2).

    If the likelihood may have several peaks in the parameter, it `is_profiled` from end to end.
    A parameter that `is_power` sets the spread of log T, so it starts from the data's spread.
    Its `power_sign` is -1 if it is that spread itself, and so the reciprocal of a power of time.
    """

    low: float = -24.0
    high: float = 24.0
    stretch_low: bool = False
    stretch_high: bool = False
    is_profiled: bool = True
    is_power: bool = False
    power_sign: int = 1

    @cached_property
    def positions(self) -> tuple[float, float]:
        """The ends, in the coordinate that the search moves in."""
        return float(self.to_position(self.low)), float(self.to_position(self.high))

    def to_working(self, position: Number) -> Result:
        if not (self.stretch_low or self.stretch_high):
            return position
        stretched = 2 * np.sinh(0.5 * position)
        if self.stretch_low and self.stretch_high:
            return stretched
        return where((position > 0) == self.stretch_high, stretched, position)

    def to_position(self, working: Any) -> Any:
        stretched = np.where(working > 0, self.stretch_high, self.stretch_low)
        return np.where(stretched, 2 * np.arcsinh(0.5 * working), working)


# A power of time, in which the likelihood has one peak.
POWER = SearchBounds(-24.0, 30.0, is_profiled=False, is_power=True)
# The standard deviation of log T.
SPREAD = SearchBounds(-30.0, 24.0, is_profiled=False, is_power=True, power_sign=-1)
# A shape that has vanished only once it is small beside the main parameter of every row.
BESIDE_MAIN = SearchBounds(-200.0, 24.0)


@dataclass(frozen=True)
class Parameter:
    """Base of the parameter types. It is itself any real number."""

    name: str
    link: str = "identity"
    search_bounds: SearchBounds = field(default=SearchBounds(), kw_only=True, repr=False)

    # For a parameter that is a probability: the scale that its working value is on.
    probability_scale: ClassVar[Scale | None] = None
    _closed: ClassVar[tuple[bool, bool]] = (False, False)

    @property
    def bounds(self) -> tuple[float, float]:
        """The ends of the range."""
        return -np.inf, np.inf

    def to_working(self, value: Number) -> Result:
        return value

    def to_natural(self, working: Number) -> Result:
        return working

    def contains(self, value: Any) -> Any:
        """Mark the natural values that are in range."""
        low, high = self.bounds
        above = value >= low if self._closed[0] else value > low
        return above & (value <= high if self._closed[1] else value < high)

    def describe_range(self) -> str:
        """Word the range, for an error message."""
        low, high = self.bounds
        return f"in {'(['[self._closed[0]]}{low:g}, {high:g}{')]'[self._closed[1]]}"

    def checked(self, value: Any) -> Any:
        """Give the working value of a natural value from the user, or refuse it."""
        try:
            number = np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            raise ValueError(f"{self.name} must be a number, not {value!r}.") from None
        outside = ~self.contains(number)
        if outside.any():
            raise ValueError(
                f"{self.name} must be {self.describe_range()}, but is {number[outside][0]:g}."
            )
        with np.errstate(divide="ignore"):
            return self.to_working(number.copy())[()]


@dataclass(frozen=True)
class Real(Parameter):
    """A parameter that can be any real number.

    Parameters
    ----------
    name : str
        Its name in formulas, labels and keywords.
    link : str, default "identity"
        Its default link.
    """


@dataclass(frozen=True)
class Positive(Parameter):
    """A parameter above zero.

    Parameters
    ----------
    name : str
        Its name in formulas, labels and keywords.
    link : str, default "log"
        Its default link. Give a main parameter that is a rate ``"neglog"``, so that a positive
        coefficient means larger counts.
    """

    link: str = "log"

    @property
    def bounds(self) -> tuple[float, float]:
        """The ends of the range."""
        return 0.0, np.inf

    def to_working(self, value: Number) -> Number:
        return np.log(value)

    def to_natural(self, working: Number) -> Number:
        return np.exp(working)


@dataclass(frozen=True)
class NonNegative(Positive):
    """A parameter that is positive or zero. It takes the arguments of `Positive`."""

    _closed = (True, False)


@dataclass(frozen=True)
class Probability(Parameter):
    """A parameter strictly between 0 and 1.

    Its working value is log(-log p), so it never rounds to 1.

    Parameters
    ----------
    name : str
        Its name in formulas, labels and keywords.
    link : str, default "loglog"
        Its default link.
    """

    link: str = "loglog"
    probability_scale = Scale.LOGLOG

    @property
    def bounds(self) -> tuple[float, float]:
        """The ends of the range."""
        return 0.0, 1.0

    def to_working(self, value: Number) -> Number:
        return np.log(-np.log(value))

    def to_natural(self, working: Number) -> Number:
        return np.exp(-np.exp(working))


@dataclass(frozen=True)
class Between(Parameter):
    """A parameter in a closed interval. Links other than identity see it mapped onto (0, 1).

    Parameters
    ----------
    name : str
        Its name in formulas, labels and keywords.
    link : str, default "logit"
        Its default link.
    low, high : float, default 0 and 1
        The ends of the interval.
    """

    link: str = "logit"
    low: float = field(default=0.0, kw_only=True)
    high: float = field(default=1.0, kw_only=True)
    probability_scale = Scale.LOGIT
    _closed = (True, True)

    @property
    def bounds(self) -> tuple[float, float]:
        """The ends of the range."""
        return self.low, self.high

    def to_working(self, value: Number) -> Number:
        return np.log(value - self.low) - np.log(self.high - value)

    def to_natural(self, working: Number) -> Number:
        return self.low + (self.high - self.low) * special.expit(working)


@dataclass(frozen=True)
class Integer(Parameter):
    """The whole number `a` at which a support 0..a-1 ends. It takes no formula.

    Parameters
    ----------
    name : str
        Its name in keywords and tables.
    """

    @property
    def bounds(self) -> tuple[float, float]:
        """The ends of the range."""
        return 1.0, np.inf

    def contains(self, value: Any) -> Any:
        return (value >= 1) & (value < np.inf) & (value == np.floor(value))

    def describe_range(self) -> str:
        return "a whole number of at least 1"
