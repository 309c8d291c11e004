"""Adapts a user's `cumhaz`, `survival` or `cdf` to what a built-in baseline implements."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from dlreg._numerics.jets import Jet, Number, linear, safe_log, unstack, value_of, variable, where
from dlreg._numerics.scales import Scale, convert
from dlreg.families._family import DataScale, Values
from dlreg.families._law import Times
from dlreg.families._parameters import Integer, Parameter, Positive, Probability
from dlreg.families._pieces import BEYOND, Baseline, Transform, signature_of
from dlreg.families._userformula.logs import NO_BRANCHES, LogNumber, log_odds_of, log_of
from dlreg.families._userformula.splits import split_log, split_time
from dlreg.families._userformula.tracing import Trace

FAR_LOG_TIME = np.float64(600.0)
# Log odds that a survival has at FAR_LOG_TIME only if it is what rounding has left of zero.
_RESIDUE_ODDS = (23.0, 60.0)
# Beyond these log odds or working values, a formula that cancels has lost three digits or more.
_EXTREME = 7.0
# Below this logarithm, terms underflow.
_UNDERFLOW = -650.0
_NUDGE = 1e-4
# A secant that is a smaller share of its ends than this has lost too many digits.
_LEAST_SECANT = 1e-3


class FormulaBaseline(Baseline):
    """The baseline that a user `declared`, with what its formulas imply, found by probing them.

    `formulas` stand in for the methods of a piece whose argument is not time, a transform.
    """

    def __init__(
        self, declared: Baseline | Transform, formulas: Mapping[str, Callable] | None = None
    ) -> None:
        names = [name for name in ("cumhaz", "survival", "cdf") if hasattr(declared, name)]
        if not names:
            raise TypeError(f"{type(declared).__name__} must define cumhaz, survival or cdf.")
        if any(isinstance(p, Integer) for p in declared.parameters):
            raise TypeError("Only Uniform has an integer parameter. Apply transforms to Uniform().")
        self.declared, self.parameters = declared, declared.parameters
        self._formulas = formulas or {name: getattr(declared, name) for name in names}
        self.gives_hazard = "cumhaz" in names
        if self.gives_hazard or "cdf" not in names:
            self._scale = Scale.CLOGLOG
        else:
            self._scale = Scale.LOGIT if "survival" in names else Scale.LOGLOG

    @property
    def _signature(self) -> Hashable:
        return signature_of(self.declared)

    def _value(self, times: Times, *working: Number) -> Number:
        if self.gives_hazard:
            return _tamed(self._evaluated(times.log, working))
        if self._scale is Scale.CLOGLOG and not self._needs_odds:
            z = safe_log(-log_of(self._formula("survival", times.log, working)))
            if np.all(value_of(z) > _UNDERFLOW):
                return _tamed(z)
        odds = self._evaluated(times.log, working)
        if np.any(value_of(odds) > _RESIDUE_ODDS[0]) and self.may_stop:
            # A formula that cancels can leave 1e-16 of survival for ever, and so no finite mean.
            last = self._evaluated(FAR_LOG_TIME, [value_of(x) for x in working])
            is_residue = (last > _RESIDUE_ODDS[0]) & (last < _RESIDUE_ODDS[1])
            odds = where(is_residue & (value_of(odds) > last - 1), np.inf, odds)
        return _tamed(convert(odds, Scale.LOGIT, self._scale))

    def _evaluated(self, log_t: Number, working: Sequence[Number]) -> Number:
        """Give the log of `cumhaz`, or else the log odds.

        Where a parameter of 1 makes the formula 0 / 0, as in an alpha power, it is the limit.
        """
        z = self._resolved(log_t, working)
        is_undefined = np.isnan(value_of(z))
        if not is_undefined.any() or not any(np.any(value_of(x) == 0) for x in working):
            return z
        below, above = (
            self._resolved(log_t, [x + nudge * (value_of(x) == 0) for x in working])
            for nudge in (-_NUDGE, _NUDGE)
        )
        return where(is_undefined, 0.5 * (below + above), z)

    def _resolved(self, log_t: Number, working: Sequence[Number]) -> Number:
        """Evaluate the formula, and redo what terms do not resolve."""
        z = self._by_terms(log_t, working)
        plain = value_of(z)
        if self._cancels:
            doubtful = ~(np.abs(plain) < _EXTREME)
            for x in working[1:]:
                doubtful = doubtful | (np.abs(value_of(x)) > _EXTREME)
        else:
            doubtful = plain < _UNDERFLOW
        if not np.any(doubtful):
            return z
        shape = np.shape(doubtful)

        def gathered(x: Number) -> Number:
            return linear(lambda part: part[doubtful], x, shape)

        def scattered(part: Any) -> Any:
            full = np.zeros(shape)
            full[doubtful] = part if shape else part[0]
            return full

        better = self._by_splits(gathered(log_t), [*map(gathered, working)])
        better = linear(scattered, better, (np.count_nonzero(doubtful),))
        return where(doubtful & ~np.isnan(value_of(better)), better, z)

    def _by_splits(self, log_t: Number, working: Sequence[Number]) -> Number:
        args = split_time(log_t), *map(_as_term, self.parameters, working)
        if self.gives_hazard:
            return split_log(self._formulas["cumhaz"](*args))
        below: Any = self._formulas["cdf"](*args) if "cdf" in self._formulas else None
        above: Any = (
            self._formulas["survival"](*args) if "survival" in self._formulas else 1 - below
        )
        return split_log(1 - above if below is None else below) - split_log(above)

    def _probed(self, evaluate: Callable[..., Number]) -> Any:
        """Evaluate at ordinary parameters, from the least to the greatest times."""
        log_t = np.geomspace(0.5, FAR_LOG_TIME, 40)
        with np.errstate(all="ignore"):
            return evaluate(np.r_[-log_t[::-1], log_t], self._ordinary)

    @cached_property
    def _cancels(self) -> bool:
        """Whether the form of the formula costs digits that split numbers keep."""
        rough, fine = self._probed(self._by_terms), self._probed(self._by_splits)
        counts = np.isfinite(fine) & (fine > _UNDERFLOW)
        return not np.allclose(rough[counts], fine[counts], rtol=1e-10, atol=1e-10)

    @cached_property
    def may_stop(self) -> bool:
        """Whether a user's survival can reach zero, by design or by rounding."""
        z = self._probed(self._evaluated)
        odds = np.exp(np.minimum(z, 10.0)) if self.gives_hazard else z
        # A tail that is resolved to the end is last seen far beyond where terms underflow.
        last = odds[z < np.inf][-1:]
        if np.all(last < (_RESIDUE_ODDS[1] if z[-1] < np.inf else -2 * _UNDERFLOW)):
            return True
        return self._trace.has_branches

    @property
    def _needs_odds(self) -> bool:
        """Whether a survival may need the repairs that are made on the scale of the log odds."""
        return self._cancels or self.may_stop

    @cached_property
    def may_cancel(self) -> bool:
        """Whether some parameters could make the formula's rounding error matter."""
        return self._cancels or self._trace.may_cancel

    @cached_property
    def _trace(self) -> Trace:
        return Trace(self._formulas.values(), 1 + len(self.parameters))

    def _by_terms(self, log_t: Number, working: Sequence[Number]) -> Number:
        if self.gives_hazard:
            return log_of(self._formula("cumhaz", log_t, working))
        if self._scale is Scale.CLOGLOG:
            return -log_odds_of(self._formula("survival", log_t, working))
        survival = self._formula("survival", log_t, working) if self._scale is Scale.LOGIT else None
        return log_odds_of(self._formula("cdf", log_t, working), survival)

    def _formula(self, name: str, log_t: Number, working: Sequence[Number]) -> LogNumber:
        """Call one of the user's methods, and name it in any refusal."""
        label = f"{type(self.declared).__name__}.{name}"
        args = LogNumber(log_t, is_log=True), *map(_as_term, self.parameters, working)
        try:
            result = self._formulas[name](*args)
        except (TypeError, ValueError) as error:
            is_branch = "truth value" in str(error)
            if not (is_branch or isinstance(error, TypeError)):
                raise
            # The user's own line names the function, which numpy and math do not pass on.
            frames = traceback.extract_tb(error.__traceback__)
            lines = [x.line for x in frames if Path(x.filename).parent != Path(__file__).parent][:1]
            place = "".join(f", at `{line}`" for line in lines if line)
            raise TypeError(f"In {label}{place}: {NO_BRANCHES if is_branch else error}") from error
        if type(result) is not LogNumber:
            argument = "t" if isinstance(self.declared, Baseline) else "its first argument"
            raise TypeError(
                f"{label} must return a function of {argument}, but returned {result!r}."
            )
        return result

    def _locate(self, log_t: Any, z: Number, *others: Number) -> Number:
        if self._bounded_direction:
            # There may be no root. The unit of time alone gives a start, which is enough.
            median = convert(np.float64(0.0), Scale.LOGIT, self._scale)
            shift = self._bounded_direction * (
                median - z if self._scale is Scale.LOGLOG else z - median
            )
            return shift + (self._units[0] or -self._bounded_direction) * log_t
        if self._is_linear_in_first:
            # The secant through two points is exact, and far cheaper than a search for the root.
            ndim = max(np.ndim(value_of(x)) for x in (log_t, z, *others))
            start = self._units[0] * log_t
            first = start + np.array([0.0, 1.0]).reshape(2, *(1,) * ndim)
            here, there = unstack(self._value(Times(log=log_t), first, *others))
            slope = there - here
            if np.all(np.abs(value_of(slope)) > _LEAST_SECANT * np.abs(value_of(here))):
                return start + (z - here) / slope
        return super()._locate(log_t, z, *others)

    @cached_property
    def _is_linear_in_first(self) -> bool:
        """Whether `_value` is a straight line in the first working value, as a Weibull's is."""
        first, log_t = np.linspace(-9.0, 9.0, 7)[:, None], np.array([-2.0, 0.3, 3.0])
        with np.errstate(all="ignore"):
            z = self._value(Times(log=log_t), first, *self._ordinary[1:]) + 0 * first
            return bool(np.all(np.abs(np.diff(z, 2, axis=0)) < 1e-12))

    @cached_property
    def _bounded_direction(self) -> float:
        """The sign of the first parameter's effect on the cdf, if that effect is bounded, or 0.

        In the hazard b t + c t^2, no b lowers the cdf beyond what c leaves.
        """
        first = np.array([-60.0, -30.0, 30.0, 60.0])
        with np.errstate(all="ignore"):
            z = self._value(Times(np.float64(2.0)), first, *self._ordinary[1:])
            odds = convert(z + 0 * first, self._scale, Scale.LOGIT)
            ends = odds[[1, 2]]
            levels_off = (np.abs(odds[[0, 3]] - ends) < 1e-6) & (np.abs(ends) < 20)
            return float(np.nan_to_num(np.sign(ends[1] - ends[0]))) if levels_off.any() else 0.0

    @property
    def _ordinary(self) -> list[Number]:
        """Working values at which no formula is likely to be a special case."""
        return [np.float64(0.1 + 0.13 * i) for i in range(len(self.parameters))]

    def _origins(self, data_scale: DataScale, values: Values) -> Values:
        # A rate is measured at the largest count, so that its exponential does not overflow.
        return {
            p.name: unit * (data_scale.log_largest if unit < 0 else data_scale.log_centre)
            for p, unit in zip(self.parameters[1:], self._units[1:], strict=True)
            if unit
        }

    @cached_property
    def _units(self) -> list[float]:
        """The power of time in each parameter's unit: 1 for a scale, -1 for a rate, or else 0.

        A change of the unit of time moves the working values by these, and leaves the law alone.
        """
        count = len(self.parameters)
        if count < 2:
            return [0.0] * count
        log_t = np.linspace(-1.5, 0.7, 3 * count)
        working = (variable(x, i + 1, 1) for i, x in enumerate(self._ordinary))
        with np.errstate(all="ignore"):
            z: Any = self._value(Times(log=variable(log_t, 0, 1)), *working)
        slopes = np.column_stack([z.grad.get(i, 0.0) + 0 * log_t for i in range(count + 1)])
        if not np.isfinite(slopes).all():
            return [0.0] * count
        units = np.linalg.lstsq(slopes[:, 1:], -slopes[:, 0], rcond=None)[0]
        whole = np.round(units)
        return np.where(np.abs(units - whole) < 1e-6, whole, 0.0).tolist()


def _as_term(parameter: Parameter, working: Number) -> LogNumber:
    if isinstance(parameter, Probability):
        return LogNumber(-np.exp(working), is_log=True, sign=-1.0)
    # The logarithm of a parameter that may be zero would make 0 * inf of its derivatives.
    if isinstance(parameter, Positive) and not np.any(value_of(working) == -np.inf):
        return LogNumber(working, is_log=True)
    return LogNumber(parameter.to_natural(working))


def _tamed(z: Number) -> Number:
    """Flatten a jet where a user's formula has overflowed or underflowed."""
    if type(z) is not Jet:
        return z
    size = sum(np.abs(part) for part in (z.value, *z.grad.values(), *(z.hess or {}).values()))
    if np.isfinite(size).all():
        return z
    return where(np.isfinite(size), z, np.clip(z.value, -BEYOND, BEYOND))
