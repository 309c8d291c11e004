"""Families of counts Y = floor(T), for a lifetime T made of a baseline and transforms."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from dlreg._numerics.jets import Number, variable
from dlreg._numerics.roots import invert_either_way
from dlreg._numerics.scales import Scale, convert
from dlreg.families._family import DataScale, Family, Limit, NullKind, Reduction, Values
from dlreg.families._law import Law, Times
from dlreg.families._lifetime import FlooredLifetime
from dlreg.families._parameters import Integer, Parameter
from dlreg.families._pieces import Baseline, Transform, working_of
from dlreg.families._transforms import ProportionalHazards, Transmuted
from dlreg.families._userformula.baseline import FormulaBaseline
from dlreg.families._userformula.law import FormulaLifetime
from dlreg.families._userformula.transform import FormulaTransform
from dlreg.families._weibulls import AdditiveWeibull, Weibull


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
        if type(baseline)._value is Baseline._value:
            baseline = FormulaBaseline(baseline)
        self.baseline = baseline
        self.transforms = tuple(
            t if hasattr(t, "_apply") else FormulaTransform(t) for t in transforms
        )
        # The users' formulas among the pieces.
        self.formulas = [t.formula for t in self.transforms if isinstance(t, FormulaTransform)]
        self.formulas += [baseline] if isinstance(baseline, FormulaBaseline) else []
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
        return (*self.baseline.parameters, *(p for t in self.transforms for p in t.parameters))

    @property
    def signature(self) -> Hashable:
        return self.baseline._signature, tuple(t._signature for t in self.transforms)

    def bind(self, values: Values, exposure: Any = None) -> Law:
        kind = FormulaLifetime if self.formulas else FlooredLifetime
        return kind(self, values, exposure)

    def of_baseline(self, values: Values, first: int = 0) -> list[Number]:
        """List the baseline's working values, from its parameter numbered `first` on."""
        return [values[name] for name in self._baseline_names[first:]]

    def forward(
        self, times: Times, values: Values, stop: int | None = None
    ) -> tuple[Number, Scale]:
        """Give P(T < t) after the transforms before `stop`, and the scale that it is on."""
        z, scale = self.baseline._value(times, *self.of_baseline(values)), self.baseline._scale
        for transform in self.transforms[:stop]:
            z = convert(z, scale, transform._takes)
            z, scale = transform._apply(z, *working_of(transform, values)), transform._gives
        return z, scale

    def backward(self, log_odds: Number, values: Values, first: int, target: Scale) -> Number:
        """Undo the transforms from `first` on."""
        z, scale = log_odds, Scale.LOGIT
        for transform in reversed(self.transforms[first:]):
            z = convert(z, scale, transform._gives)
            z, scale = transform._undo(z, *working_of(transform, values)), transform._takes
        return convert(z, scale, target)

    def locate(self, log_t: Any, log_odds: Any, values: Values) -> Number:
        main, baseline = self.main, self.baseline
        if baseline.parameters and main is baseline.parameters[0]:
            z = self.backward(log_odds, values, 0, baseline._scale)
            return baseline._locate(log_t, z, *self.of_baseline(values, 1))
        for index, transform in enumerate(self.transforms):
            if transform.parameters and transform.parameters[0] is main:
                before = convert(*self.forward(Times(log=log_t), values, index), transform._takes)
                after = self.backward(log_odds, values, index + 1, transform._gives)
                return transform._locate(before, after, *working_of(transform, values, 1))
        names = [p.name for p in self.parameters]

        def odds(*working: Number) -> Number:
            trial = dict(zip(names, working, strict=True))
            return convert(*self.forward(Times(log=log_t), trial), Scale.LOGIT)

        return invert_either_way(odds, log_odds + 0 * log_t, [values[name] for name in names[1:]])

    def origins(self, data_scale: DataScale, values: Values) -> Values:
        return self.baseline._origins(data_scale, values)

    def power(self, values: Values) -> Number | None:
        if self.main.name not in self._baseline_names[:1]:
            return None
        return self.baseline._power(*self.of_baseline(values, 1))

    def relabelled(self, values: Values) -> Values:
        working = self.baseline._relabelled(*self.of_baseline(values))
        return {**values, **dict(zip(self._baseline_names, working, strict=True))}

    def reductions(self) -> Iterator[Reduction]:
        for index, transform in enumerate(self.transforms):
            if (held := transform.neutral) and len(self.slots) > len(held):
                rest = self.transforms[:index] + self.transforms[index + 1 :]
                kinds = [*map(type, rest)]
                if isinstance(self.baseline, Weibull) and kinds == [ProportionalHazards]:
                    # p^delta is just another p.
                    lift = partial(_with_neutral, self.transforms)
                    yield Reduction(Discretized(self.baseline), held, "unidentified", lift)
                else:
                    is_lost = isinstance(transform, FormulaTransform) and self._is_singular_at(held)
                    kind: NullKind = "unidentified" if is_lost else "interior"
                    yield Reduction(Discretized(self.baseline, *rest), held, kind)
        for simpler in self.baseline._simpler():
            family = Discretized(simpler.baseline, *self.transforms)
            count = len(simpler.baseline.parameters)
            maps = (_on_baseline(function, count) for function in (simpler.lift, simpler.lower))
            yield Reduction(family, simpler.held, simpler.kind, *maps)

    @np.errstate(all="ignore")
    def _is_singular_at(self, held: Mapping[str, float]) -> bool:
        """Tell whether one parameter can make up for another there, as b for p in (p^y)^b."""
        values: dict[str, Number] = {}
        for index, p in enumerate(self.slots):
            working = p.checked(held[p.name]) if p.name in held else np.float64(0.1 + 0.13 * index)
            values[p.name] = 5.0 if isinstance(p, Integer) else variable(working, index, 1)
        times = Times(np.geomspace(0.1, 3.0, 3 * len(values)))
        z: Any = self.forward(times, values)[0]
        slopes = np.array([slope + 0 * times.t for slope in z.grad.values()])
        # A parameter on the edge of its range has no slope.
        slopes = slopes[np.isfinite(slopes).all(axis=1) & slopes.any(axis=1)]
        return bool(len(slopes)) and bool(np.linalg.cond(slopes) > 1e9)

    def has_twin(self, fixed: Mapping[str, float]) -> bool:
        # At 1 the transmuted survival is the square, and p^2 is just another p.
        return isinstance(self.baseline, Weibull) and any(
            isinstance(t, Transmuted) and fixed.get(t.parameter.name) == 1
            for t in self.transforms[:1]
        )


def _with_neutral(transforms: Sequence[Transform], *working: Number) -> Sequence[Number]:
    """Append the working values at which some transforms do nothing."""
    neutral = (p.checked(t.neutral[p.name]) for t in transforms if t.neutral for p in t.parameters)
    return *working, *neutral


def _on_baseline(function: Any, count: int) -> Any:
    """Extend a map of the first `count` working values, so that the transforms keep theirs."""
    if function is None:
        return None
    return lambda *working: (*function(*working[:count]), *working[count:])


def _check_pieces(baseline: Any, transforms: Sequence[Any]) -> None:
    if not isinstance(baseline, Baseline):
        raise TypeError(f"The first piece must be an instance of Baseline, not {baseline!r}.")
    for transform in transforms:
        if not isinstance(transform, Transform):
            raise TypeError(f"{transform!r} is not a transform, such as Exponentiated('gamma').")
    for piece in (baseline, *transforms):
        is_sequence = isinstance(piece.parameters, tuple | list)
        if not is_sequence or not all(isinstance(p, Parameter) for p in piece.parameters):
            kind = "baseline" if piece is baseline else "transform"
            raise TypeError(f"A {kind}'s parameters must be a tuple such as (Positive('sigma'),).")
    if not any(piece.parameters for piece in (baseline, *transforms)):
        raise TypeError("A family needs at least one parameter.")
