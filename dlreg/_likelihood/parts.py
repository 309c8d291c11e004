"""Parts: models of a share of the rows, which wrap a family's law."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dlreg._likelihood.observations import Observations
from dlreg.families._family import Limit
from dlreg.families._parameters import Between, Parameter, SearchBounds
from dlreg.families._wrappers import Hurdle, Inflated, Wrapper


@dataclass(frozen=True, eq=False)
class Part:
    """A probability with a formula of its own, and the law that it makes of the family's.

    Attributes
    ----------
    parameter : Parameter
        The probability. Its name is the part's.
    wrapper : type
        Built from the inner law and the probability's log odds.
    title : str
        What goes before the family's name in a summary.
    start : callable
        Gives a first guess of the probability from the rows.
    idle_side : {-1, 1}
        The sign of the log odds at which the part adds no rows of its own.
    truncates : bool
        Whether the family then describes only the counts above zero. If not, the model without
        the part is the limit on the `idle_side`.
    limits : tuple of Limit
        The names of what the model becomes as the probability runs to an end.
    """

    parameter: Parameter
    wrapper: type[Wrapper]
    title: str
    start: Callable[[Observations], float]
    idle_side: int
    truncates: bool = False
    limits: tuple[Limit, ...] = ()

    @property
    def name(self) -> str:
        return self.parameter.name


def _share_of_zeros(rows: Observations) -> float:
    return np.clip(rows.mean((rows.upper <= 1).astype(float)), 0.02, 0.98)


def _half_of_the_zeros(rows: Observations) -> float:
    return 0.5 * _share_of_zeros(rows)


def _share_above_zero(rows: Observations) -> float:
    return 1 - _share_of_zeros(rows)


# Extra zeros can trade against the family's own, so that likelihood may have several peaks.
INFLATE = Part(
    Between("inflate", search_bounds=SearchBounds(-32.0, 32.0)),
    Inflated,
    "Zero-Inflated",
    _half_of_the_zeros,
    idle_side=-1,
    limits=(Limit({"inflate": 0.0}, "the model without extra zeros"),),
)
HURDLE = Part(
    Between("hurdle", search_bounds=SearchBounds(-32.0, 32.0, is_profiled=False)),
    Hurdle,
    "Hurdle",
    _share_above_zero,
    idle_side=1,
    truncates=True,
)
# The choices of the option `zero`.
ZERO_PARTS = {part.name: part for part in (INFLATE, HURDLE)}


def parts_for(zero: str | None) -> tuple[Part, ...]:
    """Give the parts that a model's options ask for, the innermost first."""
    return () if zero is None else (ZERO_PARTS[zero],)
