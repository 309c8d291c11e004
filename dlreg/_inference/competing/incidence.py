"""Predictions under competing risks: cumulative incidence, overall survival and hazards."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dlreg._design import Rows
from dlreg._design.table import Table
from dlreg._distribution import probabilities
from dlreg._distribution.series import series
from dlreg._exceptions import unknown_name
from dlreg._inference.competing.fit import RisksFit
from dlreg._inference.competing.ties import FirstFailure, recorded_mass
from dlreg._inference.prediction import arguments, points
from dlreg._inference.prediction.paths import rows_or_paths
from dlreg._numerics.jets import Array, Jet, Number, linear, value_of, where
from dlreg.families._law import Law

OVERALL = ("sf", "cdf", "reliability")
WHICH = ("incidence", *OVERALL, "prob", "hazard", "net-sf")
_CELLS_AT_ONCE = 2**17
# Up to this many periods for each count that is asked for, the sums take every period.
_PERIODS_BY_POINT = 200
# A probability whose logarithm is below this is zero, and may have no finite derivatives.
_LOG_ZERO = -700.0
# A cause that takes less than this share of the units leaves the others' errors valid.
_NEGLIGIBLE = 1e-6


class Request(NamedTuple):
    """A quantity at some counts, for some causes by number. None stands for any cause."""

    which: str
    counts: Array
    causes: Sequence[int | None]
    columns: pd.Index

    @classmethod
    def checked(cls, risks: RisksFit, rows: Rows, which: Any, cause: Any, y_values: Any) -> Request:
        if not isinstance(which, str) or which not in WHICH:
            raise ValueError(
                f"{unknown_name('which', which, WHICH)} For the mean or a quantile of the time to "
                "any failure, use get_distribution()."
            )
        if which in OVERALL and cause is not None:
            raise ValueError(
                f"which={which!r} is for failure of any cause, so it takes no cause. The share "
                "that fails of one is which='incidence', and survival with no other is 'net-sf'."
            )
        if y_values is None and risks.data is None:
            raise ValueError("Give y_values. Their default needs the data, which is removed.")
        first = next(iter(risks.causes.values()))
        target = arguments.choose_target(first, rows, "sf", y_values, None)
        arguments.check_size(rows, len(target.points) * len(risks.causes), "Pass fewer y_values")
        assert target.columns is not None
        if cause is not None or which not in ("incidence", "net-sf"):
            number = None if cause is None else risks.number_of(cause)
            return cls(which, target.points, [number], target.columns)
        columns = pd.MultiIndex.from_product(
            [list(risks.causes), target.columns], names=["cause", "y"]
        )
        return cls(which, target.points, range(len(risks.causes)), columns)


def refuse_upper_truncation(options: Mapping[str, Any]) -> None:
    """Raise ValueError for it. Unlike late entry, it does not act on each cause apart."""
    if options.get("truncation_upper") is not None:
        raise ValueError("Competing risks take no truncation_upper. Leave it out.")


def rows_by_cause(
    risks: RisksFit, exog: Any, options: Mapping[str, Any], own: tuple[str, ...] = ()
) -> tuple[list[Rows], Table]:
    """Code rows or paths for every cause. One that some cause cannot use is void for all.

    `own` lists the caller's other keywords. Arrays for these rows refer to the table.
    """
    refuse_upper_truncation(options)
    found = [rows_or_paths(fit, exog, options, own) for fit in risks.causes.values()]
    valid = np.logical_and.reduce([x.rows.valid for x in found])
    return [points.only_rows(x.rows, valid) for x in found], found[0].table


def first_failure(risks: RisksFit, coded: Sequence[Rows], order: int = 0) -> FirstFailure:
    """Give the valid rows' law. Its variables are numbered by those of one cause, then by cause."""

    def renumbered(cause: int, x: Number) -> Number:
        if type(x) is not Jet:
            return x
        return Jet(x.value, {i * len(coded) + cause: g for i, g in x.grad.items()}, None)

    pairs = enumerate(zip(risks.causes.values(), coded, strict=True))
    return FirstFailure(
        [fit.law(rows, order).map(partial(renumbered, j)) for j, (fit, rows) in pairs]
    )


def _exp(log: Number) -> Number:
    return where(value_of(log) > _LOG_ZERO, np.exp(log), 0.0)


def _own_hazard(law: Law, y: Array) -> Number:
    least, greatest = law.support()
    inside = np.clip(y, least, greatest)
    step = probabilities.alternative_hazard(law, inside)
    return where(y < least, 0.0, where(value_of(step) < -_LOG_ZERO, -np.expm1(-step), 1.0))


def _hazard(cause: int | None, y: Array, law: FirstFailure) -> Number:
    """Give P(Y = y, cause | Y >= y)."""
    hazards = [_own_hazard(own, y) for own in law.laws]
    causes = range(len(hazards)) if cause is None else [cause]
    return sum(recorded_mass(j, hazards, [1.0] * len(hazards)) for j in causes)


def _mass(cause: int | None, y: Array, law: FirstFailure) -> Number:
    alive = _exp(law.log_survival(y))
    return where(value_of(alive) > 0, alive * _hazard(cause, y, law), 0.0)


def masses_between(law: FirstFailure, edges: Array, causes: Sequence[Any]) -> list[Number]:
    """Give each cause's probability from each edge up to the next, taking that as one period."""
    logs = [own.log_survival(edges[:, None]) + np.zeros(law.shape) for own in law.laws]
    survivals = [_exp(log[:-1]) for log in logs]  # type: ignore[index]
    steps = [log[1:] - log[:-1] for log in logs]  # type: ignore[index]
    masses = [
        where(value_of(step) > _LOG_ZERO, -np.expm1(step), 1.0) * alive
        for step, alive in zip(steps, survivals, strict=True)
    ]
    return [recorded_mass(cause, masses, survivals) for cause in causes]


def _is_dense(counts: Array) -> bool:
    return counts.max() < _PERIODS_BY_POINT * (len(counts) + 1)


def _incidences(law: FirstFailure, counts: Array, causes: Sequence[Any]) -> list[Number]:
    """Sum each cause's probabilities up to each count."""
    if _is_dense(counts):
        # The first step, from -1 to 0, is empty, and serves the counts below 0.
        edges = np.arange(-1.0, max(counts.max(), 0) + 2)
        masses, places = masses_between(law, edges, causes), np.maximum(counts + 1, 0).astype(int)
    else:
        ends, places = np.unique(counts + 1, return_inverse=True)
        least, greatest = law.support()
        starts = np.maximum(np.r_[0.0, ends[:-1]][:, None], least)
        sizes = np.maximum(np.minimum(ends[:, None], greatest + 1) - starts, 0.0)
        masses = [series(partial(_mass, j), [law], starts, sizes, over=law) for j in causes]
    return [linear(lambda part: part.cumsum(axis=0)[places], mass) for mass in masses]


def _quantities(law: FirstFailure, request: Request) -> list[Number]:
    which, y = request.which, request.counts[:, None]
    if which == "incidence":
        return _incidences(law, request.counts, request.causes)
    if which == "net-sf":
        return [_exp(law.laws[cause].log_survival(y + 1)) for cause in request.causes]  # type: ignore[index]
    if which in OVERALL:
        log = law.log_survival(y + (which != "reliability"))
        return [
            where(value_of(log) > _LOG_ZERO, -np.expm1(log), 1.0) if which == "cdf" else _exp(log)
        ]
    if which == "prob":
        return [_mass(request.causes[0], y, law)]
    return [where(y > law.support()[1], np.nan, _hazard(request.causes[0], y, law))]


class Block(NamedTuple):
    """Some valid rows' values by column and row, and with errors their gradients as well.

    `unknown` flags the values that rest on a coefficient that runs away.
    """

    where: slice
    values: Array
    gradient: Any = None
    unknown: Any = None


def blocks(risks: RisksFit, coded: Sequence[Rows], request: Request, order: int) -> Iterator[Block]:
    """Evaluate a request on a few rows at a time."""
    count, counts = int(coded[0].valid.sum()), request.counts
    width = counts.max() if request.which == "incidence" and _is_dense(counts) else 0
    step = max(int(_CELLS_AT_ONCE // max(width, len(counts))), 1)
    for start in range(0, count, step):
        chosen = np.arange(start, min(start + step, count))
        part = [points.some_rows(rows, chosen) for rows in coded]
        law, zeros = first_failure(risks, part, order), np.zeros((len(counts), len(chosen)))
        jets = [x + zeros for x in _quantities(law, request)]
        block = Block(
            slice(start, start + step), np.minimum(np.vstack([*map(value_of, jets)]), 1.0)
        )
        if order:
            gradient = np.vstack([_gradient(risks, part, jet) for jet in jets])
            block = block._replace(gradient=gradient, unknown=_unknown(risks, part, law, request))
        yield block


def _gradient(risks: RisksFit, coded: Sequence[Rows], quantity: Number) -> Array:
    value, count = value_of(quantity), len(coded)
    slopes, parts = quantity.grad if type(quantity) is Jet else {}, []
    for cause, (fit, rows) in enumerate(zip(risks.causes.values(), coded, strict=True)):
        own = {i // count: slope for i, slope in slopes.items() if i % count == cause}
        parts.append(fit.gradient(Jet(value, own, None), rows))
    return np.concatenate(parts, axis=-1)


def _unknown(risks: RisksFit, coded: Sequence[Rows], law: FirstFailure, request: Request) -> Array:
    """Flag what rests on a cause without errors, unless that is another which takes no units."""
    unknown = np.zeros((len(request.causes), len(request.counts), len(coded[0].valid)), dtype=bool)
    for number, (fit, rows) in enumerate(zip(risks.causes.values(), coded, strict=True)):
        is_open = fit.is_separated(rows) | np.isnan(fit.estimate.cov_factor).any()
        if is_open.any():
            acts = law.laws[number].plain().log_survival(request.counts[:, None] + 1) < -_NEGLIGIBLE
            for place, cause in enumerate(request.causes):
                unknown[place] |= is_open & ((cause == number) | acts & (request.which != "net-sf"))
    return unknown.reshape(-1, unknown.shape[-1])


def distribution_law(risks: RisksFit, coded: Sequence[Rows]) -> Law:
    """Give the law of the time to any failure. That of an incomplete row is NaN throughout."""
    law = first_failure(risks, coded)
    return law.map(lambda x: points.placed(value_of(x), coded[0]) if np.ndim(x) else x)
