"""The two kinds of piece from which a lifetime is built: a baseline and transforms."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dlreg._numerics.jets import Jet, Number, linear, value_of, variable, where
from dlreg._numerics.roots import invert, invert_either_way
from dlreg._numerics.scales import Scale, convert
from dlreg.families._family import DataScale, NullKind, Values
from dlreg.families._law import Times
from dlreg.families._parameters import Parameter, Positive, Probability, SearchBounds
from dlreg.families._userformula.formulas import NO_BRANCHES, LogNumber, log_odds_of, log_of
from dlreg.families._userformula.splits import split_log, split_time
from dlreg.families._userformula.stops import Stop, find_stop, has_branches

# Stands for an infinite value on a scale, where inf itself would spoil derivatives.
BEYOND = 1e100
FAR_LOG_TIME = np.float64(600.0)
# Log odds that a survival has at FAR_LOG_TIME only if it is what rounding has left of zero.
_RESIDUE_ODDS = (23.0, 60.0)
_FORMULAS = ("cumhaz", "survival", "cdf")
_NOT_SETTINGS = ("parameters", "_units", "_bounded_direction", "_cancels", "_may_stop")
# Beyond these log odds or working values, a formula that cancels has lost three digits or more.
_EXTREME = 7.0
# Below this logarithm, terms underflow.
_UNDERFLOW = -650.0
_NUDGE = 1e-4


@dataclass(frozen=True)
class SimplerBaseline:
    """A `Reduction` of one baseline to another."""

    baseline: Baseline
    held: Mapping[str, float]
    kind: NullKind = "interior"
    lift: Callable[..., Sequence[Number]] | None = None
    lower: Callable[..., Sequence[Number]] | None = None


class Baseline:
    """A continuous lifetime distribution on (0, inf), to which transforms can be applied.

    A subclass sets `parameters`, the main one first, and defines one of `cumhaz`, `survival` and
    `cdf`. Each receives the time and then the parameters on their natural scale, and may use
    arithmetic and the ufuncs of numpy and `scipy.special`. Derivatives follow from that.

    Textbook forms such as ``1 - (1 + t / sigma) ** -c`` keep their digits in both tails. If a
    formula reaches 1 as a sum, as a mixture does, define both `survival` and `cdf`.
    `dlreg.testing.check_family` checks the result.

    Examples
    --------
    >>> class Lomax(Baseline):
    ...     parameters = (Positive("sigma"), Positive("c"))
    ...
    ...     def cumhaz(self, t, sigma, c):
    ...         return c * np.log1p(t / sigma)
    """

    parameters: tuple[Parameter, ...] = ()
    cumhaz: Callable[..., Any]
    survival: Callable[..., Any]
    cdf: Callable[..., Any]

    # The methods below take working values. The library's own baselines replace them.

    @property
    def _scale(self) -> Scale:
        if hasattr(self, "cumhaz") or not hasattr(self, "cdf"):
            return Scale.CLOGLOG
        return Scale.LOGIT if hasattr(self, "survival") else Scale.LOGLOG

    def _value(self, times: Times, *working: Number) -> Number:
        """Give P(T < t) on the baseline's scale."""
        if hasattr(self, "cumhaz"):
            return _tamed(self._evaluated(times.log, working))
        odds = self._evaluated(times.log, working)
        if np.any(value_of(odds) > _RESIDUE_ODDS[0]) and self._may_stop:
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
        if hasattr(self, "cumhaz"):
            return split_log(self.cumhaz(*args))
        below: Any = self.cdf(*args) if hasattr(self, "cdf") else None
        above: Any = self.survival(*args) if hasattr(self, "survival") else 1 - below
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
    def _may_stop(self) -> bool:
        """Whether a user's survival can reach zero, by design or by rounding."""
        if type(self)._value is not Baseline._value:
            return False
        z = self._probed(self._evaluated)
        odds = np.exp(np.minimum(z, 10.0)) if hasattr(self, "cumhaz") else z
        # A tail that is resolved to the end is last seen far beyond where terms underflow.
        last = odds[z < np.inf][-1:]
        if np.all(last < (_RESIDUE_ODDS[1] if z[-1] < np.inf else -2 * _UNDERFLOW)):
            return True
        formulas = (getattr(self, name) for name in _FORMULAS if hasattr(self, name))
        return any(has_branches(formula, 1 + len(self.parameters)) for formula in formulas)

    def _stop(self, *working: Any) -> Stop:
        """Find where a user's survival reaches zero."""

        def odds(log_t: Any) -> Any:
            return convert(self._value(Times(log=log_t), *working), self._scale, Scale.LOGIT)

        with np.errstate(all="ignore"):
            shape = np.broadcast_shapes(*map(np.shape, working))
            return find_stop(odds, shape) if self._may_stop else Stop()

    def _by_terms(self, log_t: Number, working: Sequence[Number]) -> Number:
        if hasattr(self, "cumhaz"):
            return log_of(self._formula("cumhaz", log_t, working))
        if self._scale is Scale.CLOGLOG:
            return -log_odds_of(self._formula("survival", log_t, working))
        survival = self._formula("survival", log_t, working) if self._scale is Scale.LOGIT else None
        return log_odds_of(self._formula("cdf", log_t, working), survival)

    @property
    def _may_round(self) -> bool:
        """Whether the upper tail comes from a user's probability, which can cancel to nothing."""
        return not hasattr(self, "cumhaz") and type(self)._value is Baseline._value

    def _formula(self, name: str, log_t: Number, working: Sequence[Number]) -> LogNumber:
        """Call one of the user's methods, and name it in any refusal."""
        label = f"{type(self).__name__}.{name}"
        args = LogNumber(log_t, is_log=True), *map(_as_term, self.parameters, working)
        try:
            result = getattr(self, name)(*args)
        except (TypeError, ValueError) as error:
            is_branch = "truth value" in str(error)
            if not (is_branch or isinstance(error, TypeError)):
                raise
            # The user's own line names the function, which numpy and math do not pass on.
            lines = [frame.line for frame in traceback.extract_tb(error.__traceback__)[1:2]]
            place = "".join(f", at `{line}`" for line in lines if line)
            raise TypeError(f"In {label}{place}: {NO_BRANCHES if is_branch else error}") from error
        if type(result) is not LogNumber:
            raise TypeError(f"{label} must return a function of t, but returned {result!r}.")
        return result

    def _log_time(self, z: Number, *working: Number) -> Number:
        """Invert `_value`."""

        def value(log_t: Number, *args: Number) -> Number:
            return self._value(Times(log=log_t), *args)

        return invert(value, z, working, rising=self._scale is not Scale.LOGLOG)

    def _locate(self, log_t: Any, z: Number, *others: Number) -> Number:
        """Give the first parameter's working value at which `_value` is about z."""

        def value(first: Number, *args: Number) -> Number:
            return self._value(Times(log=log_t), first, *args)

        if self._bounded_direction:
            # There may be no root. The unit of time alone places the parameter, and climbs go on.
            median = convert(np.float64(0.0), Scale.LOGIT, self._scale)
            shift = self._bounded_direction * (
                median - z if self._scale is Scale.LOGLOG else z - median
            )
            return shift + (self._units[0] or -self._bounded_direction) * log_t
        return invert_either_way(value, z + 0 * log_t, others)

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
        """See `Family._origins`."""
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
        if count < 2 or type(self)._value is not Baseline._value:
            return [0.0] * count
        log_t = np.linspace(-1.5, 0.7, 3 * count)
        working = (variable(x, i + 1, 1) for i, x in enumerate(self._ordinary))
        with np.errstate(all="ignore"):
            z = self._value(Times(log=variable(log_t, 0, 1)), *working)
        slopes = np.column_stack([z.grad.get(i, 0.0) + 0 * log_t for i in range(count + 1)])
        if not np.isfinite(slopes).all():
            return [0.0] * count
        units = np.linalg.lstsq(slopes[:, 1:], -slopes[:, 0], rcond=None)[0]
        whole = np.round(units)
        return np.where(np.abs(units - whole) < 1e-6, whole, 0.0).tolist()

    def _power(self, *others: Number) -> Number:
        """Give the power of time under the `scale` link, from all parameters but the first."""
        return None

    def _end(self, *working: Number) -> Any:
        """Give the time at which the support ends, or None."""
        return None

    def _decay_rate(self, *working: Any) -> Any:
        """Give the limit of -log S(t) / t, or None if it must be read from the far tail."""
        return None

    def _relabelled(self, *working: Any) -> Sequence[Any]:
        return working

    def _simpler(self) -> Iterator[SimplerBaseline]:
        return iter(())

    @property
    def _signature(self) -> Hashable:
        settings = sorted(item for item in vars(self).items() if item[0] not in _NOT_SETTINGS)
        kind: type = type(self)
        return kind, repr(settings)


class Transform:
    """A map from one survival function to another, with one parameter."""

    parameter: Parameter
    _takes: Scale
    _gives: Scale
    # The natural value at which the transform does nothing, if there is one.
    _neutral: float | None = 1.0

    def with_search_bounds(self, bounds: SearchBounds) -> Transform:
        """Give the parameter other bounds, for a family whose limits differ from the usual ones."""
        self.parameter = replace(self.parameter, search_bounds=bounds)
        return self

    def _apply(self, z: Number, working: Number) -> Number:
        raise NotImplementedError

    def _undo(self, z: Number, working: Number) -> Number:
        raise NotImplementedError

    def _decay_rate(self, rate: Any, working: Any) -> Any:
        """Give the limit of -log S(t) / t from that before the transform, or None."""
        return None

    def _locate(self, before: Number, after: Number) -> Number:
        """Give the working value at which `_apply` maps one value to the other."""
        return invert_either_way(lambda x, z: self._apply(z, x), after, [before])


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
