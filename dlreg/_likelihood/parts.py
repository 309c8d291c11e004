"""Parts: models of a share of the rows, which wrap a family's law."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dlreg._exceptions import unknown_name
from dlreg._likelihood.observations import Observations
from dlreg.families._family import Limit
from dlreg.families._parameters import Between, Parameter, SearchBounds
from dlreg.families._wrappers import Cured, Hurdle, Inflated, Wrapper


@dataclass(frozen=True, eq=False)
class Part:
    """A probability with a formula of its own, and the law that it makes of the family's.

    Attributes
    ----------
    parameter : Parameter
        The probability. Its name is the part's.
    wrapper : type
        Built from the inner law and the probability's log odds.
    option : str
        How a user asks for it.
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
    option: str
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


def _share_outliving_failures(rows: Observations) -> float:
    """Give the share of failures and later censored rows that the latter make up."""
    is_censored = rows.upper == np.inf
    last = np.quantile(rows.lower[~is_censored], 0.9) if not is_censored.all() else 0.0
    late = rows.mean((is_censored & (rows.lower >= last)).astype(float))
    return np.clip(0.8 * late / max(late + rows.mean(1.0 * ~is_censored), 1e-300), 0.02, 0.98)


# Extra zeros can trade against the family's own, so that likelihood may have several peaks.
INFLATE = Part(
    Between("inflate", search_bounds=SearchBounds(-32.0, 32.0)),
    Inflated,
    "zero='inflate'",
    "Zero-Inflated",
    _half_of_the_zeros,
    idle_side=-1,
    limits=(Limit({"inflate": 0.0}, "the model without extra zeros"),),
)
HURDLE = Part(
    Between("hurdle", search_bounds=SearchBounds(-32.0, 32.0, is_profiled=False)),
    Hurdle,
    "zero='hurdle'",
    "Hurdle",
    _share_above_zero,
    idle_side=1,
    truncates=True,
)
# A cure can trade against a long tail, in the same way.
CURE = Part(
    Between("cure", search_bounds=SearchBounds(-32.0, 32.0)),
    Cured,
    "cure=True",
    "Cure",
    _share_outliving_failures,
    idle_side=-1,
    limits=(Limit({"cure": 0.0}, "the model without a cure fraction"),),
)
PARTS = {part.name: part for part in (INFLATE, HURDLE, CURE)}
# The choices of the option `zero`.
ZERO_PARTS = {part.name: part for part in (INFLATE, HURDLE)}


def parts_for(zero: Any, cure: Any = False) -> tuple[Part, ...]:
    """Check a model's options, and give the parts that they ask for, the innermost first.

    The cure is outermost, so that its probability is the share of all rows that never fail.
    """
    if zero is not None and not (isinstance(zero, str) and zero in ZERO_PARTS):
        raise ValueError(unknown_name("zero part", zero, ZERO_PARTS))
    if not (cure is None or isinstance(cure, bool | np.bool_)):
        raise ValueError(
            f"cure must be True or False, not {cure!r}. Give its covariates as "
            "formulas={'cure': '~ x'}."
        )
    return (() if zero is None else (ZERO_PARTS[zero],)) + (CURE,) * bool(cure)
