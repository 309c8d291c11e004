"""Links, which turn a linear predictor into a parameter's working value and back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from dlreg._numerics.jets import Jet, Number, Result, compose, value_of, where
from dlreg._numerics.scales import Scale, convert, log_cdf
from dlreg.families._parameters import Parameter, Positive, Real

_Map = Callable[[Number], Number]


def _same(x: Number) -> Number:
    return x


def _negated(x: Number) -> Number:
    return -x


def _probit_of_log_odds(w: Number) -> Number:
    sign = np.where(value_of(w) > 0, -1.0, 1.0)
    return sign * special.ndtri_exp(log_cdf(sign * w, Scale.LOGIT))


# For a probability: the scale that a link leads to, the way there, and the way back.
_PROBABILITY_LINKS: dict[str, tuple[Scale, _Map, _Map]] = {
    "logit": (Scale.LOGIT, _same, _same),
    "loglog": (Scale.LOGLOG, _negated, _negated),
    "cloglog": (Scale.CLOGLOG, _same, _same),
    "probit": (
        Scale.LOGIT,
        lambda eta: special.log_ndtr(eta) - special.log_ndtr(-eta),
        _probit_of_log_odds,
    ),
    "log": (Scale.LOGLOG, lambda eta: np.log(-eta), lambda v: -np.exp(v)),
    "neglog": (Scale.LOGLOG, np.log, np.exp),
}


def link_names(parameter: Parameter, has_power: bool) -> list[str]:
    """List the links that suit a parameter. `has_power` tells if `scale` is defined for it."""
    if parameter.probability_scale is not None:
        return ["scale"] * has_power + [*_PROBABILITY_LINKS, "identity"]
    return ["log", "neglog", "identity"] if isinstance(parameter, Positive) else ["identity"]


@dataclass(frozen=True)
class Link:
    """A named link of one parameter. Only `scale` reads `power`, the family's power of time."""

    name: str
    parameter: Parameter

    def to_working(self, eta: Number, power: Number | None = None) -> Result:
        if self.name == "scale":
            assert power is not None
            return eta * -power
        if self.name == "identity":
            return self.parameter.to_working(eta)
        if self.parameter.probability_scale is None:
            return eta if self.name == "log" else -eta
        scale, forward, _ = _PROBABILITY_LINKS[self.name]
        return convert(forward(eta), scale, self.parameter.probability_scale)

    def from_working(self, working: Number, power: Number | None = None) -> Result:
        if self.name == "scale":
            assert power is not None
            return working / -power
        if self.name == "identity":
            return self.parameter.to_natural(working)
        if self.parameter.probability_scale is None:
            return working if self.name == "log" else -working
        scale, _, backward = _PROBABILITY_LINKS[self.name]
        return backward(convert(working, self.parameter.probability_scale, scale))

    @property
    def has_range(self) -> bool:
        """Whether some values of the predictor give no value of the parameter."""
        return not self.is_linear and self.name not in (
            "scale",
            "logit",
            "loglog",
            "probit",
            "cloglog",
        )

    @property
    def is_like_log_time(self) -> bool:
        """Whether a main predictor under this link is about log T, for start values."""
        return self.name in ("scale", "log") or (self.is_linear and type(self.parameter) is Real)

    @property
    def is_linear(self) -> bool:
        """Whether the predictor is the working value, up to its sign."""
        linear = {Scale.LOGLOG: ("loglog",), Scale.LOGIT: ("logit",)}
        if self.parameter.probability_scale is not None:
            return self.name in linear[self.parameter.probability_scale]
        return self.name != "identity" or not isinstance(self.parameter, Positive)


@dataclass(frozen=True)
class ForeignLink(Link):
    """A statsmodels link object with no counterpart here. It acts on the natural value."""

    function: Any

    def to_working(self, eta: Number, power: Number | None = None) -> Number:
        link = self.function
        natural = _through(eta, link.inverse, link.inverse_deriv, link.inverse_deriv2)
        # A link such as sqrt inverts a predictor of either sign, but only one is in its range.
        plain = value_of(eta)
        back = _through(value_of(natural), link, None, None)
        return where(back * plain < -1e-12, np.nan, self.parameter.to_working(natural))

    def from_working(self, working: Number, power: Number | None = None) -> Number:
        link = self.function
        return _through(self.parameter.to_natural(working), link, link.deriv, link.deriv2)

    @property
    def is_linear(self) -> bool:
        return False


def _through(x: Number, *functions: Any) -> Number:
    """Apply a function with known derivatives. statsmodels' links want flat arrays."""
    plain = np.asarray(value_of(x), dtype=float)
    parts = [
        np.broadcast_to(function(plain.ravel()), plain.size).reshape(plain.shape)
        for function in (functions if type(x) is Jet else functions[:1])
    ]
    return compose(x, *parts) if type(x) is Jet else parts[0]
