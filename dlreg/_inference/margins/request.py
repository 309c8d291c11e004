"""A request for marginal effects: its checks, its lines, and the warnings that they earn."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dlreg._exceptions import unknown_name, warn
from dlreg._inference.fit import Fit, row_weights
from dlreg._inference.margins.effects import Effect, Found, Margins, strip_of
from dlreg._inference.margins.scenario import AT, Scenario, grid_of
from dlreg._inference.margins.tail import warn_of_tail
from dlreg._inference.prediction import delta, group_effects
from dlreg._inference.prediction.arguments import choose_target, require_smooth
from dlreg._inference.prediction.intervals import Estimates, point_labels, warn_of_plateau
from dlreg._inference.prediction.points import subject_weights
from dlreg._numerics.jets import Array

# Each method, and its symbol.
METHODS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of ``get_margeff``."""

    at: str
    method: str
    atexog: Any
    dummy: bool
    count: bool
    which: str
    y_values: Any
    q: Any
    variables: Any
    by: Any
    random: str


class Effects(NamedTuple):
    """The lines of a table of effects. With ``at="all"`` the `values` are by row, without errors.

    Each line has the label of its effect, and the `places` that tell it from that effect's others.
    """

    labels: list[str]
    places: list[list[tuple[str, Any]]]
    discrete: list[str]
    values: Array
    estimates: Estimates | None
    covariance: Array | None


def marginal_effects(fit: Fit, request: Request) -> Effects:
    """Check a request, and find the effect of every variable in it."""
    _check(fit, request)
    weights = row_weights(fit.sample) if request.at == "all" else subject_weights(fit)
    kept = np.flatnonzero((weights > 0) | (request.at == "all"))
    root = Scenario(fit, kept, weights[kept], request.random)
    groups = [({}, root)] if request.by is None else list(root.by(request.by))
    scenarios, places = [], []
    for listed, setting in grid_of(root, fit, request.atexog):
        for group, scenario in groups:
            scenarios.append(scenario.at(request.at, setting, "atexog"))
            places.append(
                [*((f"at {k}" if k in group else k, v) for k, v in listed.items()), *group.items()]
            )
    rows = scenarios[0].rows()
    target = choose_target(fit, rows, request.which, request.y_values, request.q)
    require_smooth(fit, rows, target, "A marginal effect")
    effects = [e for name in _names(fit, root, request) for e in _effects(fit, root, name, request)]
    margins, points = Margins(effects, target, scenarios, request.method), point_labels(target)
    if points is not None and len(points) > 1:
        places = [[(points.name, point), *place] for point in points for place in places]
    if request.at == "all":
        lines = [found for *_, found in sorted(margins.found(fit), key=lambda line: line[0])]
        values, estimates, covariance = np.column_stack([x.by_row for x in lines]), None, None
    else:
        lines = margins.averaged(fit)
        strip = strip_of(lines)
        values, estimates = strip.value[:, 0], Estimates(fit, margins, [strip])
        covariance = delta.covariance(fit, strip.gradient, np.isnan(estimates.se[:, 0]))
    by_line = [effect for effect in effects for _ in places]
    _report(fit, root, request, list(zip(by_line, lines, strict=True)))
    if not any(line.is_infinite for line in lines):
        warn_of_tail(fit, target, rows)
        warn_of_plateau(fit, target, *(scenario.rows() for scenario in scenarios))
    discrete = [effect.label for effect in effects if effect.is_discrete]
    labels = [effect.label for effect in by_line]
    return Effects(labels, places * len(effects), discrete, values, estimates, covariance)


def _check(fit: Fit, request: Request) -> None:
    if request.at not in AT:
        raise ValueError(unknown_name("at", request.at, AT))
    if request.method not in METHODS:
        raise ValueError(unknown_name("method", request.method, METHODS))
    if (request.dummy or request.count) and request.method.endswith("ex"):
        raise ValueError(
            f"A discrete change has no elasticity, so method={request.method!r} does not go with "
            "dummy or count. Use 'dydx' or 'eydx'."
        )
    if request.at == "all" and request.by is not None:
        raise ValueError("at='all' gives each row's own effect, so it takes no by. Use 'overall'.")
    if isinstance(request.which, str) and request.which == "params":
        raise ValueError(
            "Marginal effects are on one quantity, and which='params' is several. Use "
            "which='linear', or compare settings with contrast(a, b, 'params')."
        )
    group_effects.check_random(fit.design, request.random)


def _names(fit: Fit, root: Scenario, request: Request) -> list[str]:
    names, wanted = list(root.covariates.values), request.variables
    if wanted is None:
        for name in fit.design.variables.keys() - set(names):
            warn(
                f"{name!r} holds dates, so it has no marginal effect. Make it a column of numbers."
            )
        if not names:
            raise ValueError("The model has no covariates, so it has no marginal effects.")
        return names
    wanted = list(
        dict.fromkeys(wanted if np.iterable(wanted) and not isinstance(wanted, str) else [wanted])
    )
    for name in wanted or [wanted]:
        if name not in names:
            raise ValueError(unknown_name("variable", name, names))
    return wanted


def _effects(fit: Fit, root: Scenario, name: str, request: Request) -> Iterator[Effect]:
    """Yield a number's effect, or that of each level of a factor but the reference."""
    described, observed = fit.design.variables.get(name), root.covariates.counted(name)
    is_binary = np.isin(observed, (0, 1)).all()
    if described is not None and described.levels is not None:
        for position, level in enumerate(described.levels[1:], start=1):
            yield Effect(described.label(level), name, (0, position))
    elif is_binary and (request.dummy or root.covariates.is_labelled(name)):
        yield Effect(name, name, (0.0, 1.0))
    else:
        is_count = request.count and not is_binary and ((observed >= 0) & (observed % 1 == 0)).all()
        yield Effect(name, name, is_count=bool(is_count))


def _report(fit: Fit, root: Scenario, request: Request, lines: list[tuple[Effect, Found]]) -> None:
    """Warn of what a derivative misses, and say why an effect is NaN or means nothing."""
    rough = dict.fromkeys(effect.name for effect, found in lines if found.lacks_derivative)
    for name in dict.fromkeys(effect.name for effect, _ in lines if not effect.is_discrete):
        if name in rough:
            warn(
                f"A term has no derivative in {name!r} at some rows, so that effect is NaN. Use "
                "count=True, another at or atexog, or make the term a column."
            )
        elif root.covariates.has_steps(name):
            warn(
                f"{name!r} enters a term as labels or steps, whose jumps its derivative leaves "
                "out. Make that term a column, or use count=True."
            )
    undefined = [x for effect, x in lines if np.isnan(x.by_row).any() and effect.name not in rough]
    if any(found.is_infinite for _, found in lines):
        warn(
            f"The {request.which} is infinite in some rows, so effects on it are NaN. Use "
            "which='restricted-mean', or a probability such as which='sf'."
        )
    elif undefined and fit.structure.family.has_joint_range:
        warn(
            f"Some effects are NaN, because they need rows beyond the joint range of {fit.name}'s "
            "parameters. Use at='mean', or fit a family such as DW or DG."
        )
    elif unsettled := dict.fromkeys(effect.label for effect, found in lines if found.unsettled):
        is_default = (request.at, request.method) == ("overall", "dydx")
        other = "which='restricted-mean'" if is_default else "at='overall' with method='dydx'"
        warn(
            f"Some coefficients run away, so the effects of {', '.join(list(unsettled)[:8])} "
            f"depend on where the search stopped. Try {other}, or follow the advice of the "
            "summary."
        )
    elif undefined:
        cause = "zero, and so has no logarithm," if request.method.startswith("ey") else "undefined"
        warn(
            f"Some effects are NaN, because which={request.which!r} is {cause} in some rows. Use "
            "method='dydx', and values within the range of the data."
        )
