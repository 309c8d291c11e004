"""Stateful transforms (centring, splines) that learn from weighted rows and can be stored."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy

from . import smooths, splines
from .messages import listing

# Splines learn from repeated rows. Past these sizes the weights are scaled and rounded.
_MAX_EXPANDED = 5_000_000
_SCALED_TOTAL = 200_000


def is_stateful(function: Any) -> bool:
    """Tell whether a function follows patsy's protocol for stateful transforms."""
    return hasattr(function, "__patsy_stateful_transform__")


def _repeated_rows(weights: np.ndarray) -> np.ndarray:
    """List each row as often as its weight says."""
    rows = np.flatnonzero(weights > 0)
    if not len(rows):
        raise ValueError("no row has a finite value")
    return np.repeat(rows, _repeats(weights[rows]))


def _repeats(weights: np.ndarray) -> np.ndarray:
    total = weights.sum()
    if total > _MAX_EXPANDED or (np.floor(weights) != weights).any():
        if np.ptp(weights) == 0:
            return np.ones(len(weights), dtype=np.intp)
        scale = min(max(_SCALED_TOTAL, 20 * len(weights)), _MAX_EXPANDED) / total
        weights = np.maximum(np.rint(weights * scale), 1)
    return weights.astype(np.intp)


def _select(value: Any, rows: np.ndarray, n: int) -> Any:
    per_row = isinstance(value, (np.ndarray, pd.Series, pd.DataFrame)) and value.shape[:1] == (n,)
    return value.take(rows, axis=0) if per_row else value


def _standardize_options(center: bool = True, rescale: bool = True, ddof: int = 0) -> tuple:
    return center, rescale, ddof


@dataclass
class StatefulTransform:
    """One call of a stateful transform in a formula, with what it has learnt."""

    function: Any
    learnt: dict[str, Any] = field(default_factory=dict)

    def call(self, weights: np.ndarray | None, *args: Any, **kwargs: Any) -> Any:
        """Transform the rows, after learning from them if `weights` is given.

        A row that is not finite stays so, and takes no part in the learning.
        """
        if not args and "x" in kwargs:
            args = (kwargs.pop("x"),)
        if self.function in (patsy.center, patsy.standardize):
            return self._shift_and_scale(weights, *args, **kwargs)
        if self.function == smooths.SMOOTH:
            return smooths.transform(self.learnt, weights, *args, **kwargs)
        if splines.is_spline(self.function):
            return self._spline(weights, args, kwargs)
        if weights is not None:
            self._learn(weights, args, kwargs)
        return self._apply(args, kwargs)

    def _shift_and_scale(
        self, weights: np.ndarray | None, x: Any, *args: Any, **kwargs: Any
    ) -> np.ndarray:
        x = np.asarray(x, dtype=np.float64)
        if weights is not None:
            center, rescale, ddof = _standardize_options(*args, **kwargs)
            used = (weights > 0) & np.isfinite(x).reshape(len(x), -1).all(axis=1)
            total = weights[used].sum()
            mean = weights[used] @ x[used] / total
            self.learnt = {"shift": mean if center else 0.0, "scale": 1.0}
            if self.function is patsy.standardize and rescale:
                if used.any() and (np.ptp(x[used], axis=0) == 0).any():
                    raise ValueError("a constant cannot be standardized")
                squares = weights[used] @ (x[used] - mean) ** 2
                self.learnt["scale"] = np.sqrt(squares / (total - ddof))
        return (x - self.learnt["shift"]) / self.learnt["scale"]

    def _spline(self, weights: np.ndarray | None, args: tuple, kwargs: dict) -> np.ndarray:
        n_data = len(args) if self.function is patsy.te else 1
        data = [np.asarray(arg, dtype=np.float64) for arg in args[:n_data]]
        settings = dict(zip(splines.SETTINGS[self.function], args[n_data:], strict=False), **kwargs)
        # Finite for the rows that can be coded, and else the NaN or inf to pass on.
        marker = sum(np.abs(x).reshape(len(x), -1).max(axis=1) for x in data)
        usable = np.isfinite(marker)
        if weights is not None:
            splines.check_width(self.function, data, settings)
            rows = _repeated_rows(weights * usable)
            self.learnt = splines.learn(self.function, [x[rows] for x in data], settings)
        settings |= self.learnt
        if self.function is patsy.bs:
            outside = usable & self._outside_knots(data[0].ravel(), usable, weights)
            marker, usable = np.where(outside, np.nan, marker), usable & ~outside
        if usable.all():
            return np.asarray(self.function(*data, **settings))
        # Any number within the knots stands in for the other rows.
        filler = self.learnt.get("lower_bound", 0.0)
        data = [np.where(usable, x.T, filler).T for x in data]
        basis = np.array(self.function(*data, **settings))
        basis[~usable] = np.asarray(marker)[~usable, None]
        return basis

    def _outside_knots(
        self, x: np.ndarray, usable: np.ndarray, weights: np.ndarray | None
    ) -> np.ndarray:
        """Flag the rows that a B-spline cannot code, and raise unless their weight is zero."""
        low, high = self.learnt["lower_bound"], self.learnt["upper_bound"]
        outside = usable & ((x < low) | (x > high))
        refused = outside if weights is None else outside & (weights > 0)
        if refused.any():
            raise ValueError(
                f"the values {listing(x[refused])} lie outside the spline's boundary knots, "
                f"{low!r} and {high!r}. Fit with a wider lower_bound and upper_bound, or use "
                "cr(), which extrapolates"
            )
        return outside

    def _new(self) -> Any:
        return self.function.__patsy_stateful_transform__()  # type: ignore[attr-defined]

    def _learn(self, weights: np.ndarray, args: tuple, kwargs: dict) -> None:
        """Let a transform of the user's own learn, by patsy's protocol."""
        rows, learner = _repeated_rows(weights), self._new()
        learner.memorize_chunk(*(_select(arg, rows, len(weights)) for arg in args), **kwargs)
        learner.memorize_finish()
        self.learnt = vars(learner)

    def _apply(self, args: tuple, kwargs: dict) -> Any:
        if not is_stateful(self.function):  # it could not be imported, and says so
            return self.function()
        learner = self._new()
        vars(learner).update(self.learnt)
        return learner.transform(*args, **kwargs)

    def to_state(self) -> dict[str, Any]:
        return {"function": self.function, "learnt": self.learnt}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> StatefulTransform:
        function, learnt = state["function"], state["learnt"]
        if splines.is_spline(function) and any(key.startswith("_") for key in learnt):
            learnt = splines.from_format_1(learnt)
        return cls(function, learnt)
