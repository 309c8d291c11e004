"""Families of counts Y = floor(T), for a lifetime T made of a baseline and transforms."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dlreg._numerics import scales
from dlreg._numerics.jets import Number, unstack, value_of, variable, where
from dlreg._numerics.roots import invert_either_way
from dlreg._numerics.scales import Scale, convert
from dlreg.families._family import DataScale, Family, FamilyLaw, Limit, Reduction, Values
from dlreg.families._law import Cells, Law, Times
from dlreg.families._parameters import Integer, Parameter
from dlreg.families._pieces import FAR_LOG_TIME, Baseline, Transform
from dlreg.families._transforms import ProportionalHazards, Transmuted
from dlreg.families._userformula.stops import Stop
from dlreg.families._weibulls import AdditiveWeibull, Weibull

# A narrow cell is measured across a window that spans about this much of the scale and of time.
# The wider one is for a scale that has lost digits itself.
_WINDOW, _WIDEST_WINDOW = 1e-3, 1e-2
_EARLY_LOG_TIMES = -(2.0 ** np.arange(5, 41))


class Discretized(Family):
    """The family of Y = floor(T), where T is a baseline lifetime under some transforms.

    Parameters
    ----------
    baseline : Baseline
        The innermost distribution.
    *transforms
        Applied from first to last.
    order : sequence of str, optional
        The names of all parameters, the main one first. The default is the order of the pieces.

    Examples
    --------
    >>> class EDW(dlreg.DiscreteLifetimeModel):
    ...     family = Discretized(Weibull(), Exponentiated("gamma"))
    """

    def __init__(
        self, baseline: Baseline, *transforms: Transform, order: Sequence[str] | None = None
    ) -> None:
        _check_pieces(baseline, transforms)
        self._baseline, self._transforms = baseline, transforms
        by_name = {p.name: p for p in self.slots}
        if len(by_name) < len(self.slots):
            names = [p.name for p in self.slots]
            raise ValueError(f"Two parameters share a name in {names}. Name each piece's apart.")
        if order is None:
            order = sorted(by_name, key=lambda name: isinstance(by_name[name], Integer))
        if sorted(order) != sorted(by_name):
            raise ValueError(f"order must list each of {list(by_name)} once, not {list(order)}.")
        self.parameters = tuple(by_name[name] for name in order)
        self._baseline_names = [p.name for p in baseline.parameters]
        self.has_competing_hazards = isinstance(baseline, AdditiveWeibull)
        if any(isinstance(p, Integer) for p in self.parameters):
            self.refuses_exposure = "it would move the end of the support"

    def with_limits(self, *limits: Limit) -> Discretized:
        """Name what the family becomes as its parameters run to the ends of their ranges."""
        self.limits = limits
        return self

    @property
    def slots(self) -> tuple[Parameter, ...]:
        return (*self._baseline.parameters, *(t.parameter for t in self._transforms))

    @property
    def signature(self) -> Hashable:
        return self._baseline._signature, tuple(map(type, self._transforms))

    def bind(self, values: Values, exposure: Any = None) -> Law:
        return FlooredLifetime(self, values, exposure)

    def _of_baseline(self, values: Values, first: int = 0) -> list[Number]:
        return [values[name] for name in self._baseline_names[first:]]

    def _forward(
        self, times: Times, values: Values, stop: int | None = None
    ) -> tuple[Number, Scale]:
        """Give P(T < t) after the transforms before `stop`, and the scale that it is on."""
        z, scale = self._baseline._value(times, *self._of_baseline(values)), self._baseline._scale
        for transform in self._transforms[:stop]:
            z = convert(z, scale, transform._takes)
            z, scale = transform._apply(z, values[transform.parameter.name]), transform._gives
        return z, scale

    def _backward(self, log_odds: Number, values: Values, first: int, target: Scale) -> Number:
        """Undo the transforms from `first` on."""
        z, scale = log_odds, Scale.LOGIT
        for transform in reversed(self._transforms[first:]):
            z = convert(z, scale, transform._gives)
            z, scale = transform._undo(z, values[transform.parameter.name]), transform._takes
        return convert(z, scale, target)

    def locate(self, log_t: Any, log_odds: Any, values: Values) -> Number:
        main, baseline = self.main, self._baseline
        if baseline.parameters and main is baseline.parameters[0]:
            z = self._backward(log_odds, values, 0, baseline._scale)
            return baseline._locate(log_t, z, *self._of_baseline(values, 1))
        for index, transform in enumerate(self._transforms):
            if transform.parameter is main:
                before = convert(*self._forward(Times(log=log_t), values, index), transform._takes)
                after = self._backward(log_odds, values, index + 1, transform._gives)
                return transform._locate(before, after)
        names = [p.name for p in self.parameters]

        def odds(*working: Number) -> Number:
            trial = dict(zip(names, working, strict=True))
            return convert(*self._forward(Times(log=log_t), trial), Scale.LOGIT)

        return invert_either_way(odds, log_odds + 0 * log_t, [values[name] for name in names[1:]])

    def origins(self, data_scale: DataScale, values: Values) -> Values:
        return self._baseline._origins(data_scale, values)

    def power(self, values: Values) -> Number:
        if self.main.name not in self._baseline_names[:1]:
            return None
        return self._baseline._power(*self._of_baseline(values, 1))

    def relabelled(self, values: Values) -> Values:
        working = self._baseline._relabelled(*self._of_baseline(values))
        return {**values, **dict(zip(self._baseline_names, working, strict=True))}

    def reductions(self) -> Iterator[Reduction]:
        for index, transform in enumerate(self._transforms):
            if transform._neutral is not None and len(self.slots) > 1:
                rest = self._transforms[:index] + self._transforms[index + 1 :]
                held = {transform.parameter.name: transform._neutral}
                if isinstance(self._baseline, Weibull) and [*map(type, rest)] == [
                    ProportionalHazards
                ]:
                    # p^delta is just another p.
                    yield Reduction(
                        Discretized(self._baseline), held, "unidentified", _append_zeros
                    )
                else:
                    yield Reduction(Discretized(self._baseline, *rest), held)
        for simpler in self._baseline._simpler():
            family = Discretized(simpler.baseline, *self._transforms)
            count = len(simpler.baseline.parameters)
            maps = (_on_baseline(function, count) for function in (simpler.lift, simpler.lower))
            yield Reduction(family, simpler.held, simpler.kind, *maps)

    def has_twin(self, fixed: Mapping[str, float]) -> bool:
        # At 1 the transmuted survival is the square, and p^2 is just another p.
        return isinstance(self._baseline, Weibull) and any(
            isinstance(t, Transmuted) and fixed.get(t.parameter.name) == 1
            for t in self._transforms[:1]
        )


def _append_zeros(*working: Number) -> Sequence[Number]:
    return *working, 0.0, 0.0


def _on_baseline(function: Any, count: int) -> Any:
    """Extend a map of the first `count` working values, so that the transforms keep theirs."""
    if function is None:
        return None
    return lambda *working: (*function(*working[:count]), *working[count:])


def _check_pieces(baseline: Any, transforms: Sequence[Any]) -> None:
    if not isinstance(baseline, Baseline):
        raise TypeError(f"The first piece must be an instance of Baseline, not {baseline!r}.")
    declared = any(hasattr(baseline, name) for name in ("cumhaz", "survival", "cdf"))
    if not declared and type(baseline)._value is Baseline._value:
        raise TypeError(f"{type(baseline).__name__} must define cumhaz, survival or cdf.")
    parameters = baseline.parameters
    if not isinstance(parameters, tuple | list) or not all(
        isinstance(p, Parameter) for p in parameters
    ):
        raise TypeError("A baseline's parameters must be a tuple such as (Positive('sigma'),).")
    if declared and any(isinstance(p, Integer) for p in parameters):
        raise TypeError("Only Uniform has an integer parameter. Apply transforms to Uniform().")
    for transform in transforms:
        if not isinstance(transform, Transform):
            raise TypeError(f"{transform!r} is not a transform, such as Exponentiated('gamma').")
    if not parameters and not transforms:
        raise TypeError("A family needs at least one parameter.")


class FlooredLifetime(FamilyLaw):
    """The law of floor(exposure * T)."""

    has_lifetime = True
    family: Discretized

    def _at(self, t: Number, log_t: Number = None) -> tuple[Number, Scale]:
        if self.exposure is None:
            return self.family._forward(Times(t, log_t), self.values)
        return self.family._forward(Times(t / self.exposure), self.values)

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
        return self.family._baseline._end(*self.family._of_baseline(self.values))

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
        if cells.largest * _WIDEST_WINDOW >= 3:
            return self._with_narrow_cells(result, cells, low, value_of(high), scale)
        return result

    def _with_narrow_cells(
        self, result: Number, cells: Cells, low: Number, high: Any, scale: Scale
    ) -> Number:
        """Redo the cells whose ends are so close on the scale that their difference lost digits.

        This is Richardson extrapolation. The mean slope across a centred window of width w is
        m(w) = m0 + c w^2 + O(w^4). Two wider windows, whose differences keep their digits, give
        m0 and c, and so the slope across the cell itself.
        """
        # Near a limit, the scale is a difference of numbers as large as a transform's logarithm.
        names = (transform.parameter.name for transform in self.family._transforms)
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
        family, baseline = self.family, self.family._baseline
        z = family._backward(log_odds, self.values, 0, baseline._scale)
        log_t = baseline._log_time(z, *family._of_baseline(self.values))
        return log_t if self.exposure is None else log_t + np.log(self.exposure)

    def support(self) -> tuple[Any, Any]:
        if self._end is not None:
            return 0.0, self._end - 1
        if np.all(self._stop.end == np.inf):
            return 0.0, np.inf
        with np.errstate(all="ignore"):
            nearest = np.round(self._in_counts(self._stop.end))
            return 0.0, nearest - (self.plain().log_survival(nearest) == -np.inf)

    @cached_property
    def _stop(self) -> Stop:
        family = self.family
        return family._baseline._stop(*map(value_of, family._of_baseline(self.values)))

    def _in_counts(self, log_t: Any) -> Any:
        return np.exp(log_t) * (1.0 if self.exposure is None else value_of(self.exposure))

    def lost_from(self) -> Any:
        return self._in_counts(self._stop.lost)

    def decay_rate(self) -> Any:
        family = self.family
        rate = family._baseline._decay_rate(*family._of_baseline(self.values))
        for transform in family._transforms:
            if rate is not None:
                rate = transform._decay_rate(rate, self.values[transform.parameter.name])
        if rate is None:
            return np.where(self.support()[1] < np.inf, np.inf, super().decay_rate())
        return rate if self.exposure is None else rate / self.exposure

    def onset(self) -> tuple[Any, Any]:
        """Give m and log c, where P(T < t) nears c t^m as t falls to zero."""
        log_t = _EARLY_LOG_TIMES.reshape(-1, *(1,) * len(self.shape))
        log_t = np.broadcast_to(log_t, (len(log_t), *self.shape))
        log_f = scales.log_cdf(*self.family._forward(Times(log=variable(log_t, 0, 1)), self.values))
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
        # The slope of -log S in log t, as far out as the formula stays finite.
        if self._end is not None:
            return np.inf
        values = {name: value_of(value) for name, value in self.values.items()}
        index: Any = np.inf
        far = None
        for log_t in (600.0, 300.0, 150.0, 75.0, 37.5, 18.75):
            near = scales.log_survival(*self.family._forward(Times(log=np.float64(log_t)), values))
            if far is not None:
                slope = (near - far) / log_t
                index = np.where(np.isinf(index) & np.isfinite(slope), slope, index)
                if np.isfinite(index).all():
                    break
            far = near
        if self.family._baseline._may_round:
            index = self._index_of_rounded_tail(values, index)
        return _snapped(np.where(self._stop.end < np.inf, np.inf, index), 1e-12)

    def _index_of_rounded_tail(self, values: Values, index: Any) -> Any:
        """Look for a power nearer in, where a user's formula has rounded to 0 or 1 far out."""
        family, baseline = self.family, self.family._baseline
        working = family._of_baseline(values)
        is_rounded = ~np.isfinite(baseline._value(Times(log=FAR_LOG_TIME), *working))
        if not is_rounded.any():
            return index
        levels = (convert(np.float64(odds), Scale.LOGIT, baseline._scale) for odds in (16, 20, 24))
        log_t = [baseline._log_time(z, *working) for z in levels]
        tails = [scales.log_survival(*family._forward(Times(log=x), values)) for x in log_t]
        near, far = ((tails[i] - tails[i + 1]) / (log_t[i + 1] - log_t[i]) for i in (0, 1))
        is_power = np.abs(far - near) < 0.02 * far
        return np.where(is_rounded & is_power, _snapped(far, 0.005), index)


def _snapped(x: Any, tolerance: float) -> Any:
    whole = np.round(x)
    return np.where(np.abs(x - whole) < tolerance * whole, whole, x)
