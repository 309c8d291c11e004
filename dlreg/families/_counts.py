"""Families of counts with no lifetime behind them: Poisson, negative binomial and Lindley."""

from __future__ import annotations

import abc
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from dlreg._numerics import densities
from dlreg._numerics.gamma_quantiles import gamma_offset, rough_gamma_offset
from dlreg._numerics.incomplete import beta_log_tails, gamma_log_tails
from dlreg._numerics.jets import (
    Array,
    Jet,
    Number,
    compose,
    compose_many,
    linear,
    order_of,
    replaced,
    value_of,
    where,
)
from dlreg._numerics.partial_sums import log_partial_sum
from dlreg._numerics.scales import Scale, capped, convert, log1mexp, softplus
from dlreg.families._baselines import Lindley
from dlreg.families._discretized import Discretized
from dlreg.families._family import DataScale, Family, FamilyLaw, Limit, Reduction, Values
from dlreg.families._law import Cells, Law, log_difference
from dlreg.families._parameters import BESIDE_MAIN, NonNegative, Positive, Probability
from dlreg.families._weibulls import Weibull

# Up to this count the textbook formulas lose at most four digits.
_SMALL_COUNT = 1000
# An interval with less than e^this of a tail is summed, since the difference of tails cancels.
_NARROW = -6.0
# Up to this probability, its complement loses at most two digits.
_LOG_LARGEST_COMPLEMENTED = np.log(0.99)
# Below this log alpha, the negative binomial is the Poisson to double precision.
_LEAST_LOG_ALPHA = -250.0
_LARGEST_LOG_RATE = 250.0
# Below this P(Y > 0), derivatives by way of the mass at zero would overflow.
_LEAST_POSITIVE_SHARE = 1e-100
# The relative rounding that may carry Lindley parameters on the edge of their range across it.
_EDGE_ROUNDING = 1e-13


class _Counts:
    """Counts, with the constants of their masses."""

    def __init__(self, y: Any) -> None:
        self.y = np.asarray(y, dtype=float)
        self.largest = np.max(self.y, initial=0.0)

    @cached_property
    def log_factorial(self) -> Array:
        return special.gammaln(self.y + 1)

    @cached_property
    def index(self) -> Array | None:
        """The counts as integers, if they are small and whole."""
        if not self.largest <= _SMALL_COUNT:
            return None
        index = self.y.astype(np.intp)
        return index if np.array_equal(index, self.y) and (index >= 0).all() else None


class _SortedCells:
    """Cells sorted into single counts and the rest, once for all evaluations."""

    def __init__(self, cells: Cells) -> None:
        self.lower, self.upper = np.broadcast_arrays(cells.lower, cells.upper)
        single = np.broadcast_to(cells.single, self.lower.shape) & (self.lower < np.inf)
        self.wide = None if single.all() else ~single
        self.counts = _Counts(np.where(single, self.lower, 0.0))

    @classmethod
    def of(cls, cells: Cells) -> _SortedCells:
        cache = vars(cells)
        if "sorted" not in cache:
            cache["sorted"] = cls(cells)
        return cache["sorted"]


def _with_ends(y: Any, below: Number, above: Number) -> tuple[Number, Number]:
    """Make both log tails exact at zero and at infinity."""
    outside = (y <= 0) | (y == np.inf)
    if not np.any(outside):
        return below, above
    return (
        where(outside, np.where(y <= 0, -np.inf, 0.0), below),
        where(outside, np.where(y <= 0, 0.0, -np.inf), above),
    )


class _MixedPoisson(FamilyLaw):
    """A law with a mean `mu`, whose mass is cheap and whose tails are dear."""

    @abc.abstractmethod
    def _log_mass(self, counts: _Counts) -> Number:
        """Give log P(Y = y), for real y too."""

    @abc.abstractmethod
    def _log_tails(self, offset: Number, log_y: Any) -> tuple[Number, Number]:
        """Give log P(Y >= y) and log P(Y < y), from log(mean / y) and log y."""

    @property
    def _log_alpha(self) -> Number:
        return _LEAST_LOG_ALPHA

    @property
    def _log_mean(self) -> Number:
        log_mu = self.values["mu"]
        return capped(log_mu if self.exposure is None else log_mu + np.log(self.exposure))

    def _offset(self, y: Any) -> Number:
        """Give log(mean / y), without the rounding of two large logarithms."""
        mean = np.exp(value_of(self.values["mu"]))
        excess = ((mean if self.exposure is None else mean * value_of(self.exposure)) - y) / y
        offset = self._log_mean - np.log(y)
        precise = np.where(np.abs(excess) < 0.5, np.log1p(excess), value_of(offset))
        return densities.with_value(offset, precise)

    def log_tails(self, y: Number) -> tuple[Number, Number]:
        y = np.asarray(y, dtype=float)
        inside = np.where(y <= 0, np.nan, y)  # NaN costs nothing
        above, below = self._log_tails(self._offset(inside), np.log(inside))
        return _with_ends(y, below, above)

    def log_survival(self, y: Number) -> Number:
        # A hurdle or a truncation at zero needs only the mass there, which is far cheaper.
        if np.all(y == 1):
            zero = self._log_mass(_Counts(np.zeros(np.shape(y))))
            if np.all(value_of(zero) < -_LEAST_POSITIVE_SHARE):
                return log1mexp(zero)
        return super().log_survival(y)

    def closed_log_moments(self) -> tuple[Number, Number]:
        return self._log_mean, self._log_mean + softplus(self._log_alpha + self._log_mean)

    def log_prob(self, cells: Cells) -> Number:
        rows = _SortedCells.of(cells)
        if rows.wide is None:
            return self._log_mass(rows.counts)
        shape = np.broadcast_shapes(self.shape, rows.wide.shape)
        wide = np.broadcast_to(rows.wide, shape)
        mass = np.nan if rows.wide.all() else self._log_mass(rows.counts)
        if (summed := self._log_short_sums(rows)) is not None:
            is_summed = ~np.isnan(value_of(summed))
            if is_summed.all():
                return summed
            mass, wide = where(is_summed, summed, mass), wide & ~is_summed
            if not wide.any():
                return mass
        lower, upper = (np.broadcast_to(end, shape)[wide] for end in (rows.lower, rows.upper))
        return replaced(mass, wide, self._chosen(wide)._log_interval(lower, upper))

    def _log_short_sums(self, rows: _SortedCells) -> Number | None:
        """Give the wide cells' log-probabilities as sums of masses, with NaN where not done."""
        return None

    def _chosen(self, mask: Array) -> Any:
        return self.take(mask, mask.shape)

    def _log_interval(self, lower: Array, upper: Array) -> Number:
        """Give log P(lower <= Y < upper), on flat arrays."""
        if (upper == np.inf).all():
            return _MixedPoisson.log_survival(self, lower)
        start, end = self.log_tails(lower), self.log_tails(upper)
        result = log_difference(start, end)
        tail = np.minimum(value_of(start[1]), value_of(end[0]))
        narrow = ~(value_of(result) >= tail + _NARROW) & (upper > lower) & (upper < np.inf)
        if not narrow.any():
            return result
        return replaced(result, narrow, self._chosen(narrow)._summed(lower[narrow], upper[narrow]))

    def _summed(self, lower: Array, upper: Array) -> Number:
        """Sum a nearly flat mass by the three-point Gauss rule for equally spaced counts."""
        width, middle = upper - lower, 0.5 * (lower + upper - 1)
        square = np.maximum((3 * width**2 - 7) / 20, 0.25)
        weight = (width**2 - 1) / (24 * square)
        left, centre, right = (
            self._log_mass(_Counts(middle + side * np.sqrt(square))) for side in (-1, 0, 1)
        )
        bulge = np.expm1(left - centre) + np.expm1(right - centre)
        return centre + np.log(width) + np.log1p(weight * bulge)

    def log_time(self, log_odds: Number) -> Number:
        # Approximate, since it is only the first guess of a search over the integers.
        law: Any = self.plain()
        log_mean = law._log_mean
        # The shifted gamma that shares three cumulants with Y + 1/2.
        log_excess = law._log_alpha + log_mean
        log_scale = np.logaddexp(log_excess, -np.log(2))
        log_span = log_mean + softplus(log_excess) - log_scale
        offset = gamma_offset(value_of(log_odds), log_span - log_scale)
        t = np.exp(log_span + offset) - 0.5 * np.exp(log_mean - log_scale) + 0.5
        return np.log(np.maximum(t, 0.5))


class _PoissonLaw(_MixedPoisson):
    def _log_tails(self, offset: Number, log_y: Any) -> tuple[Number, Number]:
        return gamma_log_tails(offset, log_y)

    def _log_mass(self, counts: _Counts) -> Number:
        log_mean = self._log_mean
        mean = np.exp(value_of(log_mean))
        if counts.largest <= _SMALL_COUNT:
            value = counts.y * value_of(log_mean) - mean - counts.log_factorial
        else:
            y = np.where(counts.y == 0, 1.0, counts.y)
            drop, log_y = densities.gamma_deviance(0, value_of(self._offset(y)), y)[0], np.log(y)
            value = np.where(counts.y == 0, -mean, densities.gamma_log_height(log_y) - log_y - drop)
        return compose(log_mean, value, counts.y - mean, -mean) if type(log_mean) is Jet else value


class _NegativeBinomialLaw(_MixedPoisson):
    @property
    def _log_alpha(self) -> Number:
        log_alpha = self.values["alpha"]
        tiny = value_of(log_alpha) < _LEAST_LOG_ALPHA
        return where(tiny, _LEAST_LOG_ALPHA, log_alpha) if np.any(tiny) else log_alpha

    def _log_tails(self, offset: Number, log_y: Any) -> tuple[Number, Number]:
        return beta_log_tails(offset, log_y, -self._log_alpha)

    def _shares_alpha(self, y: Array) -> bool:
        """Tell whether alpha is one number for all of the counts, in each member of a batch."""
        shape = np.shape(value_of(self.values["alpha"]))
        return shape == () or (len(shape) == 2 and shape[1] == 1 and y.ndim == 1)

    def log_survival(self, y: Number) -> Number:
        if order_of(*self.arrays()) and np.ndim(y) == 1 and np.any(y > 1) and np.all(y < np.inf):
            return self.log_prob(Cells(y, np.inf))
        return super().log_survival(y)

    def _log_short_sums(self, rows: _SortedCells) -> Number | None:
        # Without derivatives each element must round alike in any company, for exact quantiles.
        if not order_of(*self.arrays()) or rows.lower.ndim != 1:
            return None
        is_open = rows.upper == np.inf
        start, stop = np.where(is_open, 0.0, rows.lower), np.where(is_open, rows.lower, rows.upper)
        is_short = (
            (rows.upper != rows.lower + 1) & (start >= 0) & (start < stop) & (stop <= _SMALL_COUNT)
        )
        is_short &= (start == np.floor(start)) & (stop == np.floor(stop))
        shape = np.broadcast_shapes(self.shape, stop.shape)
        if not (self._shares_alpha(stop) and is_short.any() and shape[-1] == len(stop)):
            return None
        log_mean, log_alpha = self._log_mean, self._log_alpha
        if not is_short.all():
            log_mean = linear(lambda part: part[..., is_short], log_mean, shape)
        log_x = log_mean - softplus(log_mean + log_alpha)
        log_p = log_partial_sum(log_x, log_alpha, start[is_short], stop[is_short])
        log_p = log_p + _log_kernel(0.0, log_mean, log_alpha)
        # A probability near 1 has too few digits for its complement.
        is_open, is_large = is_open[is_short], value_of(log_p) > _LOG_LARGEST_COMPLEMENTED
        if is_open.any():
            log_p = where(is_open, log1mexp(log_p) + np.where(is_large, np.nan, 0.0), log_p)
        if is_short.all():
            return log_p
        return replaced(np.nan, np.broadcast_to(is_short, shape), linear(np.ravel, log_p))

    def _log_mass(self, counts: _Counts) -> Number:
        log_mean, log_alpha = self._log_mean, self._log_alpha
        if not counts.y.any():
            return _log_kernel(counts.y, log_mean, log_alpha)
        if self._shares_alpha(counts.y) and counts.index is not None:
            return _log_kernel(counts.y, log_mean, log_alpha) + self._log_coefficient(counts)
        zero = counts.y == 0
        y = np.where(zero, 1.0, counts.y)
        log_y, log_size = np.log(y), -log_alpha
        drop = densities.deviance_of(densities.beta_deviance, self._offset(y), log_y, log_size)
        mass = densities.beta_log_height(log_y, log_size) - log_y - drop
        return where(zero, _log_kernel(0.0, log_mean, log_alpha), mass) if zero.any() else mass

    def _log_coefficient(self, counts: _Counts) -> Number:
        """Give the sum of log((1 + j alpha) / (1 + j)) over j < y, from a table."""
        j = np.arange(counts.largest + 1)
        terms = np.log1p(np.maximum(j - 1, 0.0) * np.exp(capped(self._log_alpha)))
        terms = terms - np.log(np.maximum(j, 1.0))
        return linear(lambda part: part.cumsum(axis=-1).take(counts.index, axis=-1), terms)


def _log_kernel(y: Any, *args: Number) -> Number:
    """Give y log(mean) - (y + 1 / alpha) log(1 + alpha mean), from log mean and log alpha."""
    log_mean, log_alpha = map(value_of, args)
    size, growth = np.exp(-log_alpha), softplus(log_mean + log_alpha)
    total = y + size
    value = y * log_mean - total * growth
    if Jet not in map(type, args):
        return value
    expm1 = np.expm1(-growth)
    rest, pull = np.exp(-growth), size * expm1
    remainder = size * densities.exp_remainder(-growth, expm1)
    score = y * rest + pull
    counted = y * expm1
    curvatures = {
        (0, 0): total * expm1 * rest,
        (0, 1): score * expm1,
        (1, 1): counted * rest + pull * expm1 - remainder,
    }
    return compose_many(value, args, (score, counted + remainder), curvatures)


class PoissonFamily(Family):
    """The Poisson family, with mean `mu`."""

    parameters = (Positive("mu"),)
    exposure_scales_main = is_concave_in_main = True

    def bind(self, values: Values, exposure: Any = None) -> Law:
        return _PoissonLaw(self, values, exposure)

    def locate(self, log_t: Any, log_odds: Any, values: Values) -> Number:
        # Y < t when a gamma with shape t exceeds the mean.
        return log_t + rough_gamma_offset(-log_odds, log_t)


class NegativeBinomialFamily(Family):
    """The negative binomial family, with mean `mu` and variance mu + alpha mu^2."""

    parameters = (Positive("mu"), Positive("alpha", search_bounds=BESIDE_MAIN))
    limits = (Limit({"alpha": 0}, "the Poisson", "Poisson"),)
    exposure_scales_main = is_concave_in_main = True

    def bind(self, values: Values, exposure: Any = None) -> Law:
        return _NegativeBinomialLaw(self, values, exposure)

    def locate(self, log_t: Any, log_odds: Any, values: Values) -> Number:
        # Y < t when the ratio of two gammas exceeds the mean, and they share the odds by their
        # variances. Alpha counts as at most 8: beyond, the quantile's mean grows as e^alpha.
        log_size = np.logaddexp(-np.maximum(values["alpha"], _LEAST_LOG_ALPHA), -np.log(8))
        own, mixed = (np.exp(-0.5 * softplus(sign * (log_t - log_size))) for sign in (1, -1))
        poisson = log_t + rough_gamma_offset(own * -log_odds, log_t)
        return poisson - rough_gamma_offset(mixed * log_odds, log_size)

    def reductions(self) -> Iterator[Reduction]:
        yield Reduction(PoissonFamily(), {"alpha": 0.0}, "boundary")
        yield Reduction(
            Discretized(Weibull(alpha=1)),
            {"alpha": 1.0},
            lift=lambda p: (convert(p, Scale.LOGLOG, Scale.LOGIT), 0.0),
            lower=lambda mu: (convert(mu, Scale.LOGIT, Scale.LOGLOG),),
        )


class _LindleyLaw(FamilyLaw):
    """The law with P(Y >= y) = (1 + c y) e^(-rate y)."""

    @cached_property
    def _rate_and_c(self) -> tuple[Number, Number]:
        """Both are NaN outside the joint range."""
        # Even without derivatives the rate must stay finite, or a count of zero would give NaN.
        rate = np.exp(np.minimum(self.values["p"], _LARGEST_LOG_RATE))
        c = special.expit(self.values["theta"])
        outside = np.log1p(value_of(c)) > value_of(rate) * (1 + _EDGE_ROUNDING)
        if np.any(outside):
            return where(outside, np.nan, rate), where(outside, np.nan, c)
        return rate, c

    def _cumulative_hazard(self, y: Any) -> Number:
        rate, c = self._rate_and_c
        hazard = rate * y - np.log1p(c * y)
        negative = value_of(hazard) < 0
        return where(negative, 0.0, hazard) if np.any(negative) else hazard

    def log_tails(self, y: Number) -> tuple[Number, Number]:
        above = -self._cumulative_hazard(y)
        return _with_ends(value_of(y), log1mexp(above), above)

    def log_prob(self, cells: Cells) -> Number:
        # With k the width, P is e^(-rate y) A, where A = 1 + c y - (1 + c (y + k)) e^(-rate k).
        args = capped(self.values["p"], _LARGEST_LOG_RATE), special.expit(self.values["theta"])
        plain: Any = self.plain()
        (rate, c), y = plain._rate_and_c, cells.lower
        width = 1.0 if np.all(cells.single) else cells.upper - y
        # A is the sum of two terms that are never negative, so that nothing cancels.
        first, later = -np.expm1(-plain._cumulative_hazard(width)), -np.expm1(rate * -width)
        if cells.to_infinity is not None:
            is_open = cells.upper == np.inf
            first, later = np.where(is_open, 1.0, first), np.where(is_open, 1.0, later)
            width = np.where(is_open, 0.0, width)
        total, decay = first + c * later * y, rate * y
        value = np.log(total) - decay
        if not order_of(*args):
            return value
        # The derivatives of A in log rate and c, over A.
        step, end = rate * width, y + width
        fall = np.exp(-step) / total
        by_rate, by_c = step * fall * (1 + c * end), later * y / total - width * fall
        curvatures = {
            (0, 0): by_rate * (1 - step - by_rate) - decay,
            (0, 1): step * fall * end - by_rate * by_c,
            (1, 1): -by_c * by_c,
        }
        return compose_many(value, args, (by_rate - decay, by_c), curvatures)

    def log_time(self, log_odds: Number) -> Number:
        # Approximate, since it is only the first guess of a search over the integers.
        rate, c = map(value_of, self._rate_and_c)
        hazard = softplus(value_of(log_odds))
        t = 1 + (hazard + np.sqrt(2 * hazard)) / rate
        for _ in range(6):
            t = t - (rate * t - np.log1p(c * t) - hazard) / (rate - c / (1 + c * t))
        return np.where(hazard == np.inf, np.inf, np.log(np.maximum(t, 0.5)))


class LindleyCounts(Family):
    """The two-parameter discrete Lindley family, S(y) = (1 + theta y / (1 + theta)) p^y."""

    parameters = (Probability("p"), NonNegative("theta", search_bounds=BESIDE_MAIN))
    limits = (
        Limit({"theta": 0}, "the geometric", "Geometric"),
        Limit({"theta": np.inf}, "the law with P(Y >= y) = (1 + y) p^y"),
    )
    refuses_exposure = "it has neither a lifetime nor a mean parameter for the exposure to scale"
    has_joint_range = True

    def bind(self, values: Values, exposure: Any = None) -> Law:
        if exposure is not None:
            raise ValueError(f"This family takes no exposure, because {self.refuses_exposure}.")
        return _LindleyLaw(self, values, None)

    def locate(self, log_t: Any, log_odds: Any, values: Values) -> Number:
        weight = softplus(log_t - softplus(-values["theta"]))
        return np.log(softplus(log_odds) + weight) - log_t

    def origins(self, data_scale: DataScale, values: Values) -> Values:
        # The geometric's rate. From here down, `locate` stays inside the joint range.
        rate = convert(data_scale.log_odds, Scale.LOGIT, Scale.CLOGLOG) - data_scale.log_centre
        return {"theta": min(rate, -data_scale.log_mean)}

    def power(self, values: Values) -> Number:
        return 1.0

    def check_joint_range(self, values: Values) -> None:
        plain = {name: value_of(value) for name, value in values.items()}
        rate, _ = _LindleyLaw(self, plain, None)._rate_and_c
        p, theta = np.broadcast_arrays(*(x.to_natural(plain[x.name]) for x in self.parameters))
        outside = np.isnan(rate) & ~np.isnan(p + theta)
        if outside.any():
            p, theta = p[outside][0], theta[outside][0]
            raise ValueError(
                f"p = {p:g} and theta = {theta:g} give a negative P(Y = 0). They must satisfy "
                f"theta (2 p - 1) <= 1 - p, so lower p or keep theta at most "
                f"{(1 - p) / (2 * p - 1):g}."
            )

    def reductions(self) -> Iterator[Reduction]:
        yield Reduction(Discretized(Weibull(alpha=1)), {"theta": 0.0}, "boundary")
        yield Reduction(Discretized(Lindley()), {}, lift=lambda a: (a, a))
