"""The law of a user's formula, which may end, or round, where no built-in baseline does."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from dlreg._numerics import scales
from dlreg._numerics.jets import Number, value_of
from dlreg._numerics.scales import Scale, convert
from dlreg.families._law import Cells, Times
from dlreg.families._lifetime import FlooredLifetime, snapped
from dlreg.families._userformula.baseline import FAR_LOG_TIME, FormulaBaseline
from dlreg.families._userformula.stops import Stop, find_stop
from dlreg.families._userformula.transform import FormulaTransform

# Changes of the working values that alter how each step rounds, but are too small to bend the law.
_PERTURBATIONS = 1e-11 * np.array([1.0, 2.3, 3.7])
# Above this many cells, the first perturbation alone gives enough draws of the rounding error.
_FEW_CELLS = 2000
# Rounding error up to this, in a log-probability, is harmless.
_HARMLESS = 1e-8
# A larger one is subtracted this many times.
_DISCOUNT = 3.0


class FormulaLifetime(FlooredLifetime):
    """The law of floor(exposure * T), where some piece of T is a user's formula."""

    def log_prob(self, cells: Cells) -> Number:
        """Give the log-probability, less a multiple of any rounding error that matters.

        An optimiser would otherwise seek out the parameters at which the errors happen to be
        positive, and report a likelihood that no member of the family has.
        """
        result = super().log_prob(cells)
        if not any(formula.may_cancel for formula in self.family.formulas):
            return result
        error = self._rounding_error(cells, value_of(result))
        matters = error > _HARMLESS
        return result - np.where(matters, _DISCOUNT * error, 0.0) if matters.any() else result

    def _rounding_error(self, cells: Cells, log_p: Any) -> Any:
        """Estimate it by second differences, over steps so small that they hold nothing else."""
        steps = _PERTURBATIONS[: 1 if np.size(log_p) > _FEW_CELLS else None]
        steps = np.r_[steps, -steps].reshape(-1, *(1,) * np.ndim(log_p))
        # Each parameter moves by its own amount, so that their differences change too.
        values = {
            name: value_of(x) + steps * math.sqrt(index + 1)
            for index, (name, x) in enumerate(self.values.items())
        }
        moved = FlooredLifetime(self.family, values, value_of(self.exposure)).log_prob(cells)
        up, down = np.split(value_of(moved) - log_p, 2)
        bends = np.abs(up + down)
        return np.where(np.isfinite(bends), bends, 0.0).max(axis=0)

    @cached_property
    def _stop(self) -> Stop:
        """Where the survival reaches zero, after the last piece that is a user's."""
        family, values = self.family, {name: value_of(x) for name, x in self.values.items()}
        if self._end is not None or not any(formula.may_stop for formula in family.formulas):
            return Stop()
        own = [i + 1 for i, t in enumerate(family.transforms) if isinstance(t, FormulaTransform)]

        def odds(log_t: Any) -> Any:
            found = family.forward(Times(log=log_t), values, max(own, default=0))
            return convert(*found, Scale.LOGIT)

        with np.errstate(all="ignore"):
            return find_stop(odds, np.broadcast_shapes(*map(np.shape, values.values())))

    def _in_counts(self, log_t: Any) -> Any:
        return np.exp(log_t) * (1.0 if self.exposure is None else value_of(self.exposure))

    def support(self) -> tuple[Any, Any]:
        if np.all(self._stop.end == np.inf):
            return super().support()
        with np.errstate(all="ignore"):
            nearest = np.round(self._in_counts(self._stop.end))
            return 0.0, nearest - (self.plain().log_survival(nearest) == -np.inf)

    def lost_from(self) -> Any:
        return self._in_counts(self._stop.lost)

    def tail_index(self) -> Any:
        index = super().tail_index()
        baseline = self.family.baseline
        if isinstance(baseline, FormulaBaseline) and not baseline.gives_hazard:
            index = self._index_of_rounded_tail(index)
        return np.where(self._stop.end < np.inf, np.inf, index)

    def _index_of_rounded_tail(self, index: Any) -> Any:
        """Look for a power nearer in, where the formula has rounded to 0 or 1 far out."""
        family, baseline = self.family, self.family.baseline
        values = {name: value_of(value) for name, value in self.values.items()}
        working = family.of_baseline(values)
        is_rounded = ~np.isfinite(baseline._value(Times(log=FAR_LOG_TIME), *working))
        if not is_rounded.any():
            return index
        levels = (convert(np.float64(odds), Scale.LOGIT, baseline._scale) for odds in (16, 20, 24))
        log_t = [baseline._log_time(z, *working) for z in levels]
        tails = [scales.log_survival(*family.forward(Times(log=x), values)) for x in log_t]
        near, far = ((tails[i] - tails[i + 1]) / (log_t[i + 1] - log_t[i]) for i in (0, 1))
        is_power = np.abs(far - near) < 0.02 * far
        return np.where(is_rounded & is_power, snapped(far, 0.005), index)
