"""The two kinds of piece from which a lifetime is built: a baseline and transforms."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dlreg._numerics.jets import Number
from dlreg._numerics.roots import invert, invert_either_way
from dlreg._numerics.scales import Scale
from dlreg.families._family import DataScale, NullKind, Values
from dlreg.families._law import Times
from dlreg.families._parameters import Parameter

# Stands for an infinite value on a scale, where inf itself would spoil derivatives.
BEYOND = 1e100
# The attributes of a piece that depend on the names of its parameters.
_NAMING = ("parameters", "neutral")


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
        return signature_of(self)


def working_of(transform: Transform, values: Values, first: int = 0) -> list[Number]:
    """List a transform's working values, from its parameter numbered `first` on."""
    return [values[p.name] for p in transform.parameters[first:]]


def signature_of(piece: Baseline | Transform) -> Hashable:
    """Give what is equal between two instances of one piece, whatever their parameters' names."""
    settings = sorted(item for item in vars(piece).items() if item[0] not in _NAMING)
    kind: type = type(piece)
    return kind, repr(settings)


class Transform:
    """A map from one lifetime distribution to another, which applies to any baseline.

    A subclass sets `parameters` and defines one of `survival`, `cdf` and `cumhaz`. Each receives
    that same function of the lifetime before the transform, and then the parameters on their
    natural scale. It is written as a `Baseline`'s formula is.

    Attributes
    ----------
    parameters : tuple
        Its parameters, such as ``(Positive("a"), Positive("b"))``.
    neutral : dict, optional
        The values of them all at which the transform does nothing, if there are any. With it,
        `dlreg.lr_test` knows that a family contains itself without the transform.

    Examples
    --------
    >>> class Kumaraswamy(Transform):
    ...     parameters = (Positive("a"), Positive("b"))
    ...     neutral = {"a": 1, "b": 1}
    ...
    ...     def cdf(self, f, a, b):
    ...         return 1 - (1 - f**a) ** b
    """

    parameters: tuple[Parameter, ...] = ()
    neutral: Mapping[str, float] | None = None
    cumhaz: Callable[..., Any]
    survival: Callable[..., Any]
    cdf: Callable[..., Any]

    # What follows is what a built-in transform implements, and `FormulaTransform` adapts a user's
    # subclass to. `_apply` and `_undo` take a value on a scale, and then the working values.

    _takes: Scale
    _gives: Scale
    _apply: Callable[..., Number]
    _undo: Callable[..., Number]

    @property
    def _signature(self) -> Hashable:
        kind: type = type(self)
        return kind

    def _decay_rate(self, rate: Any, *working: Any) -> Any:
        """Give the limit of -log S(t) / t, or of -log S(t) / log t, from that before, or None."""
        return None

    def _locate(self, before: Number, after: Number, *others: Number) -> Number:
        """Give the first working value at which `_apply` maps one value to the other."""
        return invert_either_way(
            lambda x, z, *args: self._apply(z, x, *args), after, [before, *others]
        )
