"""The two kinds of piece from which a lifetime is built: a baseline and transforms."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dlreg._numerics.jets import Jet, Number, value_of, where
from dlreg._numerics.roots import invert
from dlreg._numerics.scales import Scale
from dlreg.families._family import Landmarks, NullKind, Values
from dlreg.families._law import Times
from dlreg.families._parameters import Parameter, Reach

# Stands for an infinite value on a scale, where inf itself would spoil derivatives.
BEYOND = 1e100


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

    `cumhaz` is accurate in both tails. Otherwise define both `survival` and `cdf`, since
    either alone loses the tail in which it is near 1.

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
            return Scale.U
        return Scale.W if hasattr(self, "survival") else Scale.V

    def _value(self, times: Times, *working: Number) -> Number:
        """Give P(T < t) on the baseline's scale."""
        args = times.t, *(p._to_natural(x) for p, x in zip(self.parameters, working, strict=True))
        if hasattr(self, "cumhaz"):
            z = np.log(self.cumhaz(*args))
        elif self._scale is Scale.W:
            z = np.log(self.cdf(*args)) - np.log(self.survival(*args))
        else:
            z = np.log(-np.log(self.survival(*args) if self._scale is Scale.U else self.cdf(*args)))
        return _tamed(z)

    def _log_time(self, z: Number, *working: Number) -> Number:
        """Invert `_value`."""

        def value(log_t: Number, *args: Number) -> Number:
            return self._value(Times(log=log_t), *args)

        return invert(value, z, working, rising=self._scale is not Scale.V)

    def _locate(self, log_t: Any, z: Number, *others: Number) -> Number:
        """Give the first parameter's working value at which `_value` is about z."""

        def value(first: Number, *args: Number) -> Number:
            return self._value(Times(log=log_t), first, *args)

        return solve_for_parameter(value, z, others, log_t)

    def _origins(self, landmarks: Landmarks, values: Values) -> Values:
        """See `Family._origins`."""
        return {}

    def _power(self, *others: Number) -> Number:
        """Give the power of time under the `scale` link, from all parameters but the first."""
        return None

    def _end(self, *working: Number) -> Any:
        """Give the time at which the support ends, or None."""
        return None

    def _relabelled(self, *working: Any) -> Sequence[Any]:
        return working

    def _simpler(self) -> Iterator[SimplerBaseline]:
        return iter(())

    @property
    def _signature(self) -> Hashable:
        settings = sorted(item for item in vars(self).items() if item[0] != "parameters")
        return type(self), repr(settings)


class Transform:
    """A map from one survival function to another, with one parameter."""

    parameter: Parameter
    _takes: Scale
    _gives: Scale
    # The natural value at which the transform does nothing, if there is one.
    _neutral: float | None = 1.0

    def _reaching(self, reach: Reach) -> Transform:
        """Give the search another reach, for a family whose limits differ from the usual ones."""
        self.parameter = replace(self.parameter, reach=reach)
        return self

    def _apply(self, z: Number, working: Number) -> Number:
        raise NotImplementedError

    def _undo(self, z: Number, working: Number) -> Number:
        raise NotImplementedError

    def _locate(self, before: Number, after: Number) -> Number:
        """Give the working value at which `_apply` maps one value to the other."""
        return solve_for_parameter(lambda x, z: self._apply(z, x), after, [before], 0.0)


def solve_for_parameter(
    function: Callable[..., Number], target: Number, args: Sequence[Number], log_t: Any
) -> Number:
    """Invert a function of a parameter that may raise or lower it, as a scale or a rate does."""
    plain = [value_of(a) for a in args]
    span = np.abs(log_t) + 2.0
    rising = function(span, *plain) > function(-span, *plain)
    return invert(function, target, args, rising=rising)


def _tamed(z: Number) -> Number:
    """Flatten a jet where a user's formula has overflowed or underflowed."""
    if type(z) is not Jet:
        return z
    size = sum(np.abs(part) for part in (z.value, *z.grad.values(), *(z.hess or {}).values()))
    if np.isfinite(size).all():
        return z
    return where(np.isfinite(size), z, np.clip(z.value, -BEYOND, BEYOND))
