"""The two kinds of piece from which a lifetime is built: a baseline and transforms."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from dlreg._numerics.jets import Number
from dlreg._numerics.roots import invert, invert_either_way
from dlreg._numerics.scales import Scale
from dlreg.families._family import DataScale, NullKind, Values
from dlreg.families._law import Times
from dlreg.families._parameters import Parameter, SearchBounds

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

    # What follows takes working values, and is what a built-in baseline implements. The underscores
    # leave plain names free for users' subclasses, which `FormulaBaseline` adapts to it.

    # The scale on which `_value` gives the probability.
    _scale: Scale

    def _value(self, times: Times, *working: Number) -> Number:
        """Give P(T < t) on the baseline's scale."""
        raise NotImplementedError

    def _log_time(self, z: Number, *working: Number) -> Number:
        """Invert `_value`."""

        def value(log_t: Number, *args: Number) -> Number:
            return self._value(Times(log=log_t), *args)

        return invert(value, z, working, rising=self._scale is not Scale.LOGLOG)

    def _locate(self, log_t: Any, z: Number, *others: Number) -> Number:
        """Give the first parameter's working value at which `_value` is about z."""

        def value(first: Number, *args: Number) -> Number:
            return self._value(Times(log=log_t), first, *args)

        return invert_either_way(value, z + 0 * log_t, others)

    def _origins(self, data_scale: DataScale, values: Values) -> Values:
        """See `Family.origins`."""
        return {}

    def _power(self, *others: Number) -> Number | None:
        """Give the power of time under the `scale` link, from all parameters but the first."""
        return None

    def _end(self, *working: Number) -> Any:
        """Give the time at which the support ends, or None."""
        return None

    def _decay_rate(self, *working: Any) -> Any:
        """Give the limit of -log S(t) / t, or None if it must be read from the far tail."""
        return None

    def _tail_index(self, *working: Any) -> Any:
        """Give the limit of -log S(t) / log t, or None if it must be read from the far tail."""
        return None

    def _relabelled(self, *working: Any) -> Sequence[Any]:
        return working

    def _simpler(self) -> Iterator[SimplerBaseline]:
        return iter(())

    @property
    def _signature(self) -> Hashable:
        settings = sorted(item for item in vars(self).items() if item[0] != "parameters")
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
        """Give the limit of -log S(t) / t, or of -log S(t) / log t, from that before, or None."""
        return None

    def _locate(self, before: Number, after: Number) -> Number:
        """Give the working value at which `_apply` maps one value to the other."""
        return invert_either_way(lambda x, z: self._apply(z, x), after, [before])
