"""Qualitative properties: the shape of the hazard, and infinite divisibility."""

from __future__ import annotations

from typing import Any

import numpy as np

from dlreg._distribution import probabilities, quantiles
from dlreg._distribution.arguments import as_at_least
from dlreg._distribution.blocks import common_shape, flattened, is_missing, taken
from dlreg._distribution.frozen import Distribution, law_of
from dlreg.families._law import Law

# A relative change in the hazard below this is rounding.
_HAZARD_NOISE = 1e-9
# Longer ranges are sampled, evenly and geometrically.
_HAZARD_POINTS = 2048
_SHAPES = {
    (): "constant",
    (1,): "increasing",
    (-1,): "decreasing",
    (-1, 1): "bathtub",
    (1, -1): "unimodal",
}
# The error of a log mass, relative to its size.
_MASS_ROUNDING = 1e-13


@np.errstate(all="ignore")
def hazard_shape(d: Distribution, kmax: Any = None) -> Any:
    """Classify the hazard over the counts from 0 to `kmax`, ignoring rounding noise.

    Parameters
    ----------
    d : Distribution
        A frozen distribution.
    kmax : int or array_like, optional
        The last count. The default is the 0.999 quantile.

    Returns
    -------
    str or ndarray of str
        "constant", "increasing", "decreasing", "bathtub", "unimodal" or "other". A distribution
        with a NaN parameter gives "nan".
    """
    law = law_of(d)
    last = quantiles.ppf(law, 0.999) if kmax is None else as_at_least(kmax, "kmax", 0, whole=True)
    return _for_each(_hazard_shape, law, last, str)


def _hazard_shape(law: Law, last: Any) -> str:
    if is_missing(law):
        return "nan"
    least, greatest = law.support()
    span = np.clip(min(last, greatest) - least, 0.0, 1e300)
    offsets = np.arange(min(span + 1, _HAZARD_POINTS))
    if span >= _HAZARD_POINTS:
        samples = [spaced(1.0, span, _HAZARD_POINTS) for spaced in (np.linspace, np.geomspace)]
        offsets = np.unique(np.round(np.concatenate([offsets, *samples])))
    # This rises and falls with the hazard, but keeps its digits near both 0 and 1.
    levels = np.log(np.clip(probabilities.alternative_hazard(law, least + offsets), 1e-300, 1e300))
    moves: list[int] = []
    low = high = levels[0]
    for level in levels.tolist():
        low, high = min(low, level), max(high, level)
        if high - low > _HAZARD_NOISE:
            move = 1 if level == high else -1
            moves += [move] if moves[-1:] != [move] else []
            low = high = level
    return _SHAPES.get(tuple(moves), "other")


@np.errstate(all="ignore")
def infinitely_divisible(d: Distribution, kmax: Any = 50) -> Any:
    """Test a necessary condition for infinite divisibility.

    With f the pmf, (n + 1) f(n + 1) = sum of r_j f(n - j) over j <= n defines coefficients r.
    The answer is False if f(0) = 0, if some r_n with n <= `kmax` is negative beyond rounding, or
    if the support is bounded and not a single point. It is also False for NaN parameters.

    Parameters
    ----------
    d : Distribution
        A frozen distribution.
    kmax : int or array_like, default 50
        The last coefficient to examine.

    Returns
    -------
    bool or ndarray of bool
        False is conclusive. True means that nothing up to `kmax` speaks against it.
    """
    return _for_each(_divisible, law_of(d), as_at_least(kmax, "kmax", 0, whole=True), bool)


def _divisible(law: Law, last: Any) -> bool:
    least, greatest = law.support()
    if is_missing(law) or least > 0 or greatest < np.inf:
        return bool(greatest == 0 and not is_missing(law))
    from scipy import signal  # slow to import, and needed nowhere else

    n = np.arange(last + 2)
    log_f = law.log_mass(n)
    if log_f[0] == -np.inf:
        return False
    # A geometric tilt changes no sign, and keeps the ratios to f(0) within range.
    log_ratio = log_f - log_f[0]
    tilt = np.max(log_ratio[1:] / n[1:])
    f = np.exp(log_ratio - n * tilt) if np.isfinite(tilt) else 1.0 * (n == 0)
    r = signal.lfilter([1.0], f, (n * f)[1:])
    error = np.where(f > 0, _MASS_ROUNDING * f * (1 + np.abs(log_f) + abs(log_f[0])), 1e-300)
    injected = (n * error)[1:] + np.convolve(np.abs(r), error)[: len(r)]
    response = signal.lfilter([1.0], f, 1.0 * (n == 0))
    return not np.any(r < -np.convolve(np.abs(response), injected)[: len(r)])


def _for_each(function: Any, law: Law, last: Any, dtype: type) -> Any:
    shape = common_shape(law, last)
    flat = flattened([law, last], shape)
    answers = [function(*taken(flat, row)) for row in range(np.prod(shape, dtype=int))]
    return np.array(answers, dtype=dtype).reshape(shape) if shape else answers[0]
