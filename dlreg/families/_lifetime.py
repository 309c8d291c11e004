"""The law of a count that is the floor of a lifetime."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from dlreg._numerics import scales
from dlreg._numerics.jets import (
    Number,
    along_last_axis,
    linear,
    replaced,
    unstack,
    value_of,
    variable,
    where,
)
from dlreg._numerics.scales import Scale
from dlreg.families._family import FamilyLaw
from dlreg.families._law import Cells, Times
from dlreg.families._pieces import working_of

if TYPE_CHECKING:
    from dlreg.families._discretized import Discretized

# A narrow cell is measured across a window that spans about this much of the scale and of time.
# The wider one is for a scale that has lost digits itself.
_WINDOW, _WIDEST_WINDOW = 1e-3, 1e-2
_EARLY_LOG_TIMES = -(2.0 ** np.arange(5, 41))


class FlooredLifetime(FamilyLaw):
    """The law of floor(exposure * T)."""

    has_lifetime = True
    family: Discretized

    def _at(self, t: Number, log_t: Number | None = None) -> tuple[Number, Scale]:
        if self.exposure is None:
            return self.family.forward(Times(t, log_t), self.values)
        return self.family.forward(Times(t / self.exposure), self.values)

    def _at_layers(self, t: Any, log_t: Any = None) -> tuple[list[Number], Scale]:
        """Evaluate a stack of times in one pass."""
        ndim = max(getattr(value_of(x), "ndim", 0) for x in self.arrays())
        if ndim >= t.ndim:
            shape = (len(t), *(1,) * (ndim + 1 - t.ndim), *t.shape[1:])
            t, log_t = t.reshape(shape), None if log_t is None else log_t.reshape(shape)
        z, scale = self._at(t, log_t)
        return unstack(z), scale

    @property
    def _end(self) -> Any:
        return self.family.baseline._end(*self.family.of_baseline(self.values))

    def _tails(self, y: Number, *sides: int) -> list[Number]:
        """Give the lower (0) or upper (1) log tails, exact at the ends of the support."""
        plain, end = value_of(y), self._end
        before, after = plain <= 0, plain >= (np.inf if end is None else end)
        outside = before | after
        if not np.any(outside):
            z, scale = self._at(y)
            return [(scales.log_cdf, scales.log_survival)[side](z, scale) for side in sides]
        z, scale = self._at(where(outside, 0.5, y))
        return [
            where(
                outside,
                np.where((before, after)[side], -np.inf, 0.0),
                (scales.log_cdf, scales.log_survival)[side](z, scale),
            )
            for side in sides
        ]

    def log_tails(self, y: Number) -> tuple[Number, Number]:
        below, above = self._tails(y, 0, 1)
        return below, above

    def log_cdf(self, y: Number) -> Number:
        return self._tails(y, 0)[0]

    def log_survival(self, y: Number) -> Number:
        return self._tails(y, 1)[0]

    def log_prob(self, cells: Cells) -> Number:
        log_ends = cells.log_ends if self.exposure is None else None
        (low, high), scale = self._at_layers(cells.ends, log_ends)
        no_low, no_high = cells.from_zero, cells.to_infinity
        if scale is Scale.LOGLOG:
            low, high, no_low, no_high = high, low, no_high, no_low
        result = scales.log_between(low, high, scale, no_low, no_high)
        if cells.largest * _WIDEST_WINDOW < 3:
            return result
        # Where most rows are censored, as episodes are, only the few others can be narrow.
        rows = np.flatnonzero(cells.upper < np.inf) if cells.ends.ndim == 2 else None
        count = cells.ends.shape[-1]
        if rows is None or np.size(cells.upper) != count or not 0 < 2 * len(rows) < count:
            return self._with_narrow_cells(result, cells, low, value_of(high), scale)
        take = partial(along_last_axis, rows)
        few, law = Cells(take(cells.lower), take(cells.upper)), self.map(take)
        assert isinstance(law, FlooredLifetime)
        redone = law._with_narrow_cells(take(result), few, take(low), take(value_of(high)), scale)
        is_redone = np.broadcast_to(cells.upper < np.inf, np.shape(value_of(result)))
        return replaced(result, is_redone, linear(np.ravel, redone))

    def _with_narrow_cells(
        self, result: Number, cells: Cells, low: Number, high: Any, scale: Scale
    ) -> Number:
        """Redo the cells whose ends are so close on the scale that their difference lost digits.

        This is Richardson extrapolation. The mean slope across a centred window of width w is
        m(w) = m0 + c w^2 + O(w^4). Two wider windows, whose differences keep their digits, give
        m0 and c, and so the slope across the cell itself.
        """
        # Near a limit, the scale is a difference of numbers as large as a transform's logarithm.
        names = (p.name for transform in self.family.transforms for p in transform.parameters)
        cancelled = sum(np.abs(value_of(self.values[name])) for name in names)
        window = np.clip(_WINDOW * np.cbrt(1e-4 * cancelled), _WINDOW, _WIDEST_WINDOW)
        if cells.largest * np.max(window) < 3:
            return result
        width, size = cells.upper - cells.lower, np.maximum(1.0, 0.01 * np.abs(high))
        room = np.minimum(cells.lower, size * width / np.abs(high - value_of(low)))
        if self._end is not None:
            room = np.minimum(room, self._end - cells.upper)
        margin = np.floor(window * room)
        narrow = margin >= 3 * width
        if not narrow.any():
            return result
        margin = np.where(narrow, margin, 0.0)
        start, stop = cells.ends
        nodes = np.stack([start - margin, stop + margin, start - 2 * margin, stop + 2 * margin])
        z, _ = self._at_layers(nodes)
        inner, outer = width + 2 * margin, width + 4 * margin
        weight = (inner**2 - width**2) / (outer**2 - inner**2)
        signed = -width if scale is Scale.LOGLOG else width
        across = (z[1] - z[0]) * (signed * (1 + weight) / inner) - (z[3] - z[2]) * (
            signed * weight / outer
        )
        # A sharp feature inside the windows spoils the series, and then the plain difference wins.
        plain = high - value_of(low)
        rounding = 1 + cancelled + np.abs(high) + np.abs(plain) * stop / width * np.log(stop)
        narrow = narrow & ~(np.abs(value_of(across) - plain) > 1e-13 * rounding)
        return where(narrow, scales.log_across(low, across, scale), result)

    def log_time(self, log_odds: Number) -> Number:
        family, baseline = self.family, self.family.baseline
        z = family.backward(log_odds, self.values, 0, baseline._scale)
        log_t = baseline._log_time(z, *family.of_baseline(self.values))
        return log_t if self.exposure is None else log_t + np.log(self.exposure)

    def support(self) -> tuple[Any, Any]:
        return 0.0, np.inf if self._end is None else self._end - 1

    def _known_rate(self, of_baseline: Callable[..., Any]) -> Any:
        """Carry a rate of the baseline's tail through the transforms, or give None."""
        values = {name: value_of(value) for name, value in self.values.items()}
        rate = of_baseline(*self.family.of_baseline(values))
        for transform in self.family.transforms:
            if rate is not None:
                rate = transform._decay_rate(rate, *working_of(transform, values))
        return rate

    def decay_rate(self) -> Any:
        rate = self._known_rate(self.family.baseline._decay_rate)
        if rate is None:
            return np.where(self.support()[1] < np.inf, np.inf, super().decay_rate())
        return rate if self.exposure is None else rate / self.exposure

    def onset(self) -> tuple[Any, Any]:
        """Give m and log c, where P(T < t) nears c t^m as t falls to zero."""
        log_t = _EARLY_LOG_TIMES.reshape(-1, *(1,) * len(self.shape))
        log_t = np.broadcast_to(log_t, (len(log_t), *self.shape))
        log_f = scales.log_cdf(*self.family.forward(Times(log=variable(log_t, 0, 1)), self.values))
        slopes = log_f.grad.get(0, 0.0) + 0 * log_t
        usable = (slopes > 0) & (slopes < np.inf) & np.isfinite(log_f.value)

        def pick(x: Any, index: Any) -> Any:
            return np.take_along_axis(x, index[None], axis=0)[0]

        power = pick(slopes, len(log_t) - 1 - usable[::-1].argmax(axis=0))
        # The level loses digits as log t grows, so it is read where the power is first reached.
        reached = (usable & (np.abs(slopes - power) <= 1e-12 * power)).argmax(axis=0)
        level = pick(log_f.value - power * log_t, reached)
        if self.exposure is not None:
            level = level - power * np.log(self.exposure)
        return np.where(usable.any(axis=0), power, np.inf), level

    def tail_index(self) -> Any:
        if self._end is not None:
            return np.inf
        if (known := self._known_rate(self.family.baseline._tail_index)) is not None:
            return snapped(known, 1e-12)
        # The slope of -log S in log t, as far out as the formula stays finite.
        values = {name: value_of(value) for name, value in self.values.items()}
        index: Any = np.inf
        far = None
        for log_t in (600.0, 300.0, 150.0, 75.0, 37.5, 18.75):
            near = scales.log_survival(*self.family.forward(Times(log=np.float64(log_t)), values))
            if far is not None:
                slope = (near - far) / log_t
                index = np.where(np.isinf(index) & np.isfinite(slope), slope, index)
                if np.isfinite(index).all():
                    break
            far = near
        return snapped(index, 1e-12)


def snapped(x: Any, tolerance: float) -> Any:
    """Round what lies within this share of a whole number."""
    whole = np.round(x)
    return np.where(np.abs(x - whole) < tolerance * whole, whole, x)
