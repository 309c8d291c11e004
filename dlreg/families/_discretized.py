"""Families of counts Y = floor(T), for a lifetime T made of a baseline and transforms."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

from dlreg._numerics.jets import Number
from dlreg._numerics.roots import invert_either_way
from dlreg._numerics.scales import Scale, convert
from dlreg.families._family import DataScale, Family, Limit, Reduction, Values
from dlreg.families._law import Law, Times
from dlreg.families._lifetime import FlooredLifetime
from dlreg.families._parameters import Integer, Parameter
from dlreg.families._pieces import Baseline, Transform
from dlreg.families._transforms import ProportionalHazards, Transmuted
from dlreg.families._userformula.baseline import FormulaBaseline
from dlreg.families._userformula.law import FormulaLifetime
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
        self.baseline, self.transforms = baseline, transforms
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
        return (*self.baseline.parameters, *(t.parameter for t in self.transforms))

    @property
    def signature(self) -> Hashable:
        return self.baseline._signature, tuple(map(type, self.transforms))

    def bind(self, values: Values, exposure: Any = None) -> Law:
        kind = FormulaLifetime if isinstance(self.baseline, FormulaBaseline) else FlooredLifetime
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
            z, scale = transform._apply(z, values[transform.parameter.name]), transform._gives
        return z, scale

    def backward(self, log_odds: Number, values: Values, first: int, target: Scale) -> Number:
        """Undo the transforms from `first` on."""
        z, scale = log_odds, Scale.LOGIT
        for transform in reversed(self.transforms[first:]):
            z = convert(z, scale, transform._gives)
            z, scale = transform._undo(z, values[transform.parameter.name]), transform._takes
        return convert(z, scale, target)

    def locate(self, log_t: Any, log_odds: Any, values: Values) -> Number:
        main, baseline = self.main, self.baseline
        if baseline.parameters and main is baseline.parameters[0]:
            z = self.backward(log_odds, values, 0, baseline._scale)
            return baseline._locate(log_t, z, *self.of_baseline(values, 1))
        for index, transform in enumerate(self.transforms):
            if transform.parameter is main:
                before = convert(*self.forward(Times(log=log_t), values, index), transform._takes)
                after = self.backward(log_odds, values, index + 1, transform._gives)
                return transform._locate(before, after)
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
            if transform._neutral is not None and len(self.slots) > 1:
                rest = self.transforms[:index] + self.transforms[index + 1 :]
                held = {transform.parameter.name: transform._neutral}
                if isinstance(self.baseline, Weibull) and [*map(type, rest)] == [
                    ProportionalHazards
                ]:
                    # p^delta is just another p.
                    yield Reduction(Discretized(self.baseline), held, "unidentified", _append_zeros)
                else:
                    yield Reduction(Discretized(self.baseline, *rest), held)
        for simpler in self.baseline._simpler():
            family = Discretized(simpler.baseline, *self.transforms)
            count = len(simpler.baseline.parameters)
            maps = (_on_baseline(function, count) for function in (simpler.lift, simpler.lower))
            yield Reduction(family, simpler.held, simpler.kind, *maps)

    def has_twin(self, fixed: Mapping[str, float]) -> bool:
        # At 1 the transmuted survival is the square, and p^2 is just another p.
        return isinstance(self.baseline, Weibull) and any(
            isinstance(t, Transmuted) and fixed.get(t.parameter.name) == 1
            for t in self.transforms[:1]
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
    parameters = baseline.parameters
    if not isinstance(parameters, tuple | list) or not all(
        isinstance(p, Parameter) for p in parameters
    ):
        raise TypeError("A baseline's parameters must be a tuple such as (Positive('sigma'),).")
    for transform in transforms:
        if not isinstance(transform, Transform):
            raise TypeError(f"{transform!r} is not a transform, such as Exponentiated('gamma').")
    if not parameters and not transforms:
        raise TypeError("A family needs at least one parameter.")
