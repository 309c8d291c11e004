"""What the form of a formula allows, found by calling it with arguments that take notes."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from dlreg.families._userformula.functions import FUNCTIONS

_BRANCHES = (np.where, np.maximum, np.minimum, np.clip, np.greater)


class Trace(NDArrayOperatorsMixin):
    """The functions to which some formulas of `count` arguments pass those arguments."""

    shape = ()

    def __init__(self, formulas: Iterable[Callable[..., Any]], count: int) -> None:
        self._called: set[Any] = set()
        self._adds_variables = False
        for formula in formulas:
            formula(*[self] * count)

    @property
    def has_branches(self) -> bool:
        """Whether a formula chooses between values, as one with a bounded support must."""
        return not self._called.isdisjoint(_BRANCHES)

    @property
    def may_cancel(self) -> bool:
        """Whether a formula has a step that logarithms do not keep exact at all parameters."""
        return self._adds_variables or any(FUNCTIONS[f][0] is None for f in self._called)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        return self.__array_function__(ufunc, (), inputs, kwargs)

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        self._called.add(func)
        self._adds_variables |= func in (np.add, np.subtract) and all(x is self for x in args)
        return self
