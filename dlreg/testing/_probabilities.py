"""Checks that a member of a family is a distribution."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from dlreg._numerics import scales
from dlreg._numerics.jets import Array
from dlreg.families._discretized import Discretized
from dlreg.families._law import Times
from dlreg.families._userformula.baseline import FormulaBaseline
from dlreg.families._userformula.transform import ARGUMENTS, FormulaTransform
from dlreg.testing._members import Fault, Member

_ROUNDING = 1e-10
# The times at which a formula must work. Counts end at 1e12.
_TIMES = np.union1d(np.geomspace(1e-6, 1e12, 1500), np.arange(1, 1000) / 4)
_DECADES = np.arange(6.0, 301.0, 6.0)
_LEVELS = np.array([1e-6, 0.001, 0.05, 0.26, 0.51, 0.77, 0.95, 0.999, 1 - 1e-6])
_TO_SURVIVAL = {"cumhaz": lambda x: np.exp(-x), "survival": lambda x: x, "cdf": lambda x: 1 - x}


def check_main_parameter(member: Member) -> None:
    """Check that the parameter which covariates drive does something."""
    main = member.family.main.name
    if main in member.held:
        return
    times = np.unique(np.floor(_TIMES[_TIMES >= 1]))
    members = (member.with_main(member.values[main] + shift) for shift in (0.0, 1.0))
    before, after = (np.array(each.law.log_tails(times)) for each in members)
    if np.isfinite(before).any() and np.array_equal(before, after, equal_nan=True):
        raise idle(main)


def idle(name: str) -> Fault:
    """Word the fault of a parameter without effect."""
    return Fault(
        f"the parameter {name} does not change the distribution. Use it in the formula, or remove "
        "it from `parameters`."
    )


def check_formulas(member: Member) -> None:
    """Check a user's formulas on plain arrays, against each other and against the family."""
    family = member.family
    if not (isinstance(family, Discretized) and isinstance(family.baseline, FormulaBaseline)):
        return
    baseline = family.baseline.declared
    used = np.exp(scales.log_survival(*family.forward(Times(_TIMES), member.values, 0)))
    args = [np.float64(member.natural[p.name]) for p in baseline.parameters]
    survivals = {
        name: convert(getattr(baseline, name)(_TIMES.copy(), *args))
        for name, convert in _TO_SURVIVAL.items()
        if hasattr(baseline, name)
    }
    for name, survival in survivals.items():
        if (at := _worst(np.abs(survival - 0.5) - 0.5, 1e-8)) is not None:
            raise Fault(
                f"{name} implies the survival {survival[at]:.6g} at t = {_TIMES[at]:.6g}, which "
                "is not a probability. Check the formula's signs and constants, and that each "
                "parameter's type keeps it in its range."
            )
    names = list(survivals)
    for name in names[1:]:
        first, other = survivals[names[0]], survivals[name]
        if (at := _worst(np.abs(first - other), 1e-8)) is not None:
            raise Fault(
                f"{names[0]} and {name} disagree: at t = {_TIMES[at]:.6g} they imply the survivals "
                f"{first[at]:.9g} and {other[at]:.9g}. Correct one of them, or remove it."
            )
    for name in names[:1]:
        if (at := _worst(np.abs(survivals[name] - used), 1e-6)) is not None:
            raise Fault(
                f"{name} implies the survival {survivals[name][at]:.9g} at t = {_TIMES[at]:.6g} on "
                f"plain arrays, but {used[at]:.9g} in the model. Write it elementwise, in a form "
                "that does not overflow and does not depend on the type of its arguments."
            )


def check_transforms(member: Member) -> None:
    """Check that a user's transforms have formulas that agree, and the neutral values they say."""
    hazards = np.geomspace(1e-3, 7.0, 25)
    for transform in getattr(member.family, "transforms", ()):
        if not isinstance(transform, FormulaTransform):
            continue
        declared, label = transform.declared, type(transform.declared).__name__
        used = _transformed(transform, hazards, member.natural)
        args = [np.float64(member.natural[p.name]) for p in transform.parameters]
        for name in filter(partial(hasattr, declared), _TO_SURVIVAL):
            argument = ARGUMENTS[name](hazards.copy())
            survival = _TO_SURVIVAL[name](getattr(declared, name)(argument, *args))
            if (at := _worst(np.abs(survival - used), 1e-6)) is not None:
                raise Fault(
                    f"{label}.{name} implies the survival {survival[at]:.9g} at "
                    f"{argument[at]:.6g}, but the model has {used[at]:.9g}. It must be a "
                    "probability, and agree with the transform's other formulas."
                )
        if transform.neutral:
            change = _transformed(transform, hazards, transform.neutral) - np.exp(-hazards)
            if not np.abs(change).max() < 1e-6:
                raise Fault(
                    f"{label} changes a survival by {np.abs(change).max():.3g} at its neutral "
                    f"values {transform.neutral}. Correct `neutral`, or remove it."
                )


def _transformed(transform: FormulaTransform, hazards: Array, natural: Any) -> Array:
    working = (p.checked(natural[p.name]) for p in transform.parameters)
    z = transform._apply(np.log(hazards), *working)
    return np.exp(scales.log_survival(z, transform._gives))


def check_survival(member: Member) -> None:
    """Check that the survival function is defined, never rises, and runs from 1 to 0."""
    law = member.law
    times = _TIMES if law.has_lifetime else np.unique(np.floor(_TIMES))
    survival = np.exp(law.log_survival(times))
    if np.isnan(survival).any():
        raise Fault(
            f"the survival function is NaN at t = {times[np.isnan(survival)][0]:.6g}. It must be "
            "defined for every t > 0. Avoid inf / inf and inf * 0, and end a bounded support with "
            "np.maximum or np.where."
        )
    rise = survival - np.minimum.accumulate(survival)
    if (at := _worst(rise, _ROUNDING)) is not None:
        low = np.argmin(survival[:at])
        raise Fault(
            f"the survival function rises, from {survival[low]:.9g} at t = {times[low]:.6g} to "
            f"{survival[at]:.9g} at t = {times[at]:.6g}. Check its signs, that survival and cdf "
            "are not swapped, and that each parameter's type keeps it in its range."
        )
    if law.has_lifetime and (left := _remainder(law.log_cdf(10.0**-_DECADES))):
        raise Fault(
            f"the survival function starts at {1 - left:.9g}, not 1. Divide it by its value at "
            "t = 0. For extra zeros, fit with zero='inflate'."
        )
    if left := _remainder(law.log_survival(10.0**_DECADES)):
        raise Fault(
            f"the survival function falls to {left:.6g}, not 0, so the pmf does not sum to one. "
            "Subtract its limit and rescale, or narrow the parameters' ranges."
        )


def _remainder(log_tail: Array) -> float:
    """Give the level at which a tail settles, or 0 if it vanishes or is still falling."""
    tail = np.exp(log_tail[~np.isnan(log_tail)])
    return 0.0 if tail[-1] < _ROUNDING or tail[-1] < 0.7 * tail[len(tail) // 2] else tail[-1]


def check_total(member: Member) -> None:
    """Check that the pmf around the median and the tails beyond it sum to one."""
    dist = member.dist
    median = dist.median()
    if not median <= 1e9:
        raise Fault(f"the median count is {median:g}. Pass params= that give smaller counts.")
    counts = max(median - 1000, 0) + np.arange(2000.0)
    total = dist.cdf(counts[0] - 1) + dist.pmf(counts).sum() + dist.sf(counts[-1])
    if not abs(total - 1) < 1e-8:
        raise Fault(
            f"the pmf sums to {total:.12g}, not 1. Check that the survival function never rises "
            "and does not cancel its own digits."
        )


def check_quantiles(member: Member) -> None:
    """Check that the quantiles of the count, and of any lifetime, invert the cdf."""
    dist, law = member.dist, member.law
    counts = dist.ppf(_LEVELS)
    reached, before = dist.cdf(counts), dist.cdf(counts - 1)
    right = (before < _LEVELS) & (reached >= _LEVELS)
    right &= (dist.ppf(reached) == counts) | (reached == 1)
    if law.has_lifetime:
        # The lifetime's quantile lies within a millionth of where the cdf passes the level.
        t = np.exp(law.log_time(np.log(_LEVELS / (1 - _LEVELS))))
        early, late = (np.exp(law.log_cdf(t * factor)) for factor in (1 - 1e-6, 1 + 1e-6))
        right &= (t == 0) | ((early <= _LEVELS + 1e-13) & (late >= _LEVELS - 1e-13))
    right |= counts > 1e15
    if not right.all():
        raise Fault(
            f"the quantile at {_LEVELS[~right][0]:g} does not invert the cdf. Check that the "
            "formula and its derivative in t are right, and keep their digits there."
        )


def _worst(excess: Array, tolerance: float) -> Any:
    """Give the position of the largest excess, or None if it is tolerable. NaN is passed over."""
    excess = np.where(np.isnan(excess), 0.0, excess)
    return np.argmax(excess) if excess.max() > tolerance else None
