"""The two kinds of piece from which a lifetime is built: a baseline and transforms."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dlreg._numerics.jets import Jet, Number, value_of, variable, where
from dlreg._numerics.roots import invert
from dlreg._numerics.scales import Scale, convert
from dlreg.families._family import Landmarks, NullKind, Values
from dlreg.families._formulas import NO_BRANCHES, Term, log_odds_of, log_of
from dlreg.families._law import Times
from dlreg.families._parameters import Parameter, Positive, Probability, Reach

# Stands for an infinite value on a scale, where inf itself would spoil derivatives.
BEYOND = 1e100
_NOT_SETTINGS = ("parameters", "_units")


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
            return Scale.U
        return Scale.W if hasattr(self, "survival") else Scale.V

    def _value(self, times: Times, *working: Number) -> Number:
        """Give P(T < t) on the baseline's scale."""
        args = Term(times.log, is_log=True), *map(_as_term, self.parameters, working)
        if hasattr(self, "cumhaz"):
            z = log_of(self._formula("cumhaz", args))
        elif self._scale is Scale.U:
            z = convert(-log_odds_of(self._formula("survival", args)), Scale.W, Scale.U)
        else:
            survival = self._formula("survival", args) if self._scale is Scale.W else None
            z = convert(log_odds_of(self._formula("cdf", args), survival), Scale.W, self._scale)
        return _tamed(z)

    def _formula(self, name: str, args: Sequence[Term]) -> Term:
        """Call one of the user's methods, and name it in any refusal."""
        label = f"{type(self).__name__}.{name}"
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
        if type(result) is not Term:
            raise TypeError(f"{label} must return a function of t, but returned {result!r}.")
        return result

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
        # A rate is measured at the largest count, so that its exponential does not overflow.
        return {
            p.name: unit * (landmarks.log_largest if unit < 0 else landmarks.log_centre)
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
        working = (variable(np.float64(0.1 + 0.13 * i), i + 1, 1) for i in range(count))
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

    def _relabelled(self, *working: Any) -> Sequence[Any]:
        return working

    def _simpler(self) -> Iterator[SimplerBaseline]:
        return iter(())

    @property
    def _signature(self) -> Hashable:
        settings = sorted(item for item in vars(self).items() if item[0] not in _NOT_SETTINGS)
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


def _as_term(parameter: Parameter, working: Number) -> Term:
    if isinstance(parameter, Probability):
        return Term(-np.exp(working), is_log=True, sign=-1.0)
    # The logarithm of a parameter that may be zero would make 0 * inf of its derivatives.
    if isinstance(parameter, Positive) and not np.any(value_of(working) == -np.inf):
        return Term(working, is_log=True)
    return Term(parameter._to_natural(working))


def _tamed(z: Number) -> Number:
    """Flatten a jet where a user's formula has overflowed or underflowed."""
    if type(z) is not Jet:
        return z
    size = sum(np.abs(part) for part in (z.value, *z.grad.values(), *(z.hess or {}).values()))
    if np.isfinite(size).all():
        return z
    return where(np.isfinite(size), z, np.clip(z.value, -BEYOND, BEYOND))
