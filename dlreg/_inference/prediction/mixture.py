"""The law of a count whose group is unknown: a mixture over normal random effects."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from dlreg._distribution import moments
from dlreg._distribution.blocks import is_missing
from dlreg._distribution.interpolation import interpolated
from dlreg._inference.prediction.normal_means import log_normal_mean
from dlreg._numerics.jets import Number, value_of, where
from dlreg._numerics.roots import invert
from dlreg._numerics.scales import log1mexp
from dlreg.families._law import Cells, Law

# Gives the law from the linear predictors, by parameter, and the row options.
Conditional = Callable[..., Law]

# An effect so large, on the link scale, that it shows what the far tail of the effects does.
_FAR_EFFECT = 30.0
# The log odds of the quantile whose growth is examined there.
_FAR_ODDS = np.float64(300.0)
# A standard deviation below this is zero, but for where the search stopped.
_NEGLIGIBLE_SD = 1e-4


class NormalMixture(Law):
    """A conditional law, averaged over independent normal errors in some linear predictors.

    `sds` has their standard deviations by parameter, which may be zero in some rows. The
    truncation among the `options` acts given the effects, as it does in the likelihood.
    """

    def __init__(
        self,
        conditional: Conditional,
        predictors: Mapping[str, Number],
        sds: Mapping[str, Number],
        options: tuple[Number | None, ...],
        has_lifetime: bool,
    ) -> None:
        self.conditional, self.predictors, self.sds = conditional, predictors, sds
        self.options, self.has_lifetime = options, has_lifetime

    def arrays(self) -> Iterator[Number]:
        yield from self.predictors.values()
        yield from self.sds.values()
        yield from (option for option in self.options if option is not None)

    def map(self, function: Callable[[Number], Number]) -> NormalMixture:
        return NormalMixture(
            self.conditional,
            {name: function(eta) for name, eta in self.predictors.items()},
            {name: function(sd) for name, sd in self.sds.items()},
            tuple(None if option is None else function(option) for option in self.options),
            self.has_lifetime,
        )

    def given(self, effects: Mapping[str, Any]) -> Law:
        """Give the conditional law, without derivatives. Effects that are left out are zero."""
        plain = self.map(value_of)
        etas = {name: eta + effects.get(name, 0.0) for name, eta in plain.predictors.items()}
        return self.conditional(etas, *plain.options)

    def log_average(self, function: Callable[..., Number], *arguments: Number) -> Number:
        """Give log E exp(function(conditional law, *arguments)), one effect after another.

        The main parameter's effect, on which a law depends most sharply, is integrated first.
        """
        if not self.sds:
            return function(self.conditional(self.predictors, *self.options), *arguments)
        *others, name = self.sds

        def at(u: Any, law: NormalMixture, *arguments: Number) -> Number:
            etas = {**law.predictors, name: law.predictors[name] + law.sds[name] * u}
            sds = {other: law.sds[other] for other in others}
            inner = NormalMixture(law.conditional, etas, sds, law.options, law.has_lifetime)
            return inner.log_average(function, *arguments)

        return log_normal_mean(at, [self, *arguments], value_of(self.sds[name]) == 0)

    def average(self, log_function: Callable[..., Number], *arguments: Number) -> Number:
        """Give the exponential of `log_average`, interpolated across the rows where that pays."""
        return interpolated(
            lambda law, *rest: np.exp(law.log_average(log_function, *rest)),
            self,
            *arguments,
            in_logs=True,
        )

    def log_tails(self, y: Number) -> tuple[Number, Number]:
        # Only the smaller tail has the digits. That of the typical group is never the far larger.
        is_lower = 1.0 * np.less(*self.given({}).log_tails(value_of(y)))

        def tail(law: Law, y: Number, is_lower: Any) -> Number:
            return where(is_lower == 1, *law.log_tails(y))

        own = self.log_average(tail, y, is_lower)
        is_empty = value_of(own) == -np.inf
        other = where(is_empty, 0.0, log1mexp(own))
        return where(is_lower == 1, own, other), where(is_lower == 1, other, own)

    def log_prob(self, cells: Cells) -> Number:
        return self.log_average(
            lambda law, lower, upper: law.log_prob(Cells(lower, upper)), cells.lower, cells.upper
        )

    def log_time(self, log_odds: Number) -> Number:
        guess = self._rough_log_time(value_of(log_odds))
        if not self.has_lifetime:
            return guess

        def tail_odds(log_t: Number, *arrays: Number) -> Number:
            below, above = self.with_arrays(arrays).log_tails(np.exp(log_t))
            return below - above

        start = np.where(np.isfinite(guess), guess, 0.0)
        return invert(tail_odds, log_odds, list(self.arrays()), start=start)

    def _rough_log_time(self, log_odds: Any) -> Any:
        """Add the spreads of log time within and between groups, as if both were normal."""
        typical, middle = self.given({}), np.float64(0.0)
        centre, z = typical.log_time(middle), np.sqrt(np.abs(log_odds))
        square = (typical.log_time(log_odds) - centre) ** 2
        for name, sd in self.sds.items():
            square = square + (self.given({name: z * value_of(sd)}).log_time(middle) - centre) ** 2
        guess = centre + np.sign(log_odds) * np.sqrt(square)
        return np.where(np.isfinite(guess), guess, typical.log_time(log_odds))

    def support(self) -> tuple[Any, Any]:
        return self.given({}).support()

    def log_never(self) -> Number:
        if np.all(self.given({}).log_never() == -np.inf):
            return -np.inf
        # Without a truncation the other effects leave it alone, but it must have their shape.
        return self.log_average(lambda law: law.log_never() + np.zeros(law.shape))

    def lost_from(self) -> Any:
        return self.given({}).lost_from()

    def _far_effects(self) -> Iterator[dict[str, Any]]:
        for name, sd in self.sds.items():
            for effect in (-_FAR_EFFECT, _FAR_EFFECT):
                yield {name: effect * (value_of(sd) > _NEGLIGIBLE_SD)}

    def tail_index(self) -> Any:
        """Give the least index of any group, or 0 if the mixture itself has no moments.

        A normal density outweighs a life whose logarithm grows as the effect, but not one whose
        logarithm grows faster than its square, as under an effect in a Weibull's shape.
        """
        typical = self.given({})
        index = typical.tail_index()
        for effects in self._far_effects():
            far = self.given(effects)
            index = np.fmin(index, far.tail_index())
            if self.has_lifetime:
                halfway = self.given({name: 0.5 * effect for name, effect in effects.items()})
                start, half, whole = (law.log_time(_FAR_ODDS) for law in (typical, halfway, far))
                explodes = (whole - start > 10 * _FAR_EFFECT) & ~(
                    whole - start < 4 * (half - start)
                )
                index = np.where(explodes, 0.0, index)
        return index

    def decay_rate(self) -> Any:
        typical, main = self.given({}), next(iter(self.predictors))
        rate = typical.decay_rate()
        for effects in self._far_effects():
            rate = np.fmin(rate, self.given(effects).decay_rate())
        # A log-normal scale or mean has a tail that falls more slowly than any exponential.
        is_spread = value_of(self.sds.get(main, 0.0)) > _NEGLIGIBLE_SD
        return np.where(is_spread & (typical.support()[1] == np.inf), 0.0, rate)

    def own_mean(self) -> Number:
        """Average the groups' means, which is far quicker than a sum over the mixture's tail."""
        return self._moment(1, moments.log_mean)

    def own_variance(self) -> Number:
        """Add the mean of the groups' variances and the variance of their means."""

        def log_square(law: Law, centre: Number) -> Number:
            gap = moments.mean(law) - centre
            return np.log(moments.variance(law) + gap * gap)

        return self._moment(2, log_square, self.own_mean())

    def _moment(self, order: int, log_moment: Callable[..., Number], *arguments: Number) -> Number:
        is_infinite = np.broadcast_to(self.tail_index() <= order, self.shape)
        # An element with a NaN is left out of the integration.
        skipped = np.where(is_infinite, np.nan, 0.0) if is_infinite.any() else 0.0
        average = self.average(lambda law, _, *rest: log_moment(law, *rest), skipped, *arguments)
        return where(is_infinite & ~is_missing(self), np.inf, average)
