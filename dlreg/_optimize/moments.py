"""The method of moments, for rows that all follow one law."""

from __future__ import annotations

import itertools
import warnings
from dataclasses import dataclass, replace

import numpy as np

from dlreg._distribution.moments import raw_moment
from dlreg._likelihood.basis import is_constant
from dlreg._likelihood.estimate import MOMENTS, Estimate
from dlreg._likelihood.evaluation import best_whole_number, log_likelihood
from dlreg._likelihood.problem import Problem
from dlreg._likelihood.row_likelihood import RowLikelihood
from dlreg._numerics.jets import Array, Jet, value_of
from dlreg._numerics.newton import Ascent, ascend
from dlreg._optimize import integer_end, joint_range
from dlreg._optimize.exchangeable import relabelled
from dlreg._optimize.local import Maximizer
from dlreg._optimize.start_values import GridSearch, first_start
from dlreg._optimize.tolerances import TOL
from dlreg.families._law import Law

# Starting levels of a shape, and rises of a log power that make the needed moments finite.
_SHAPES, _LIGHTER_TAILS = (-4.0, -2.0, 2.0, 4.0), (0.7, 2.0)


@dataclass(frozen=True, eq=False)
class _Match:
    """A point, the log ratios of its moments to the sample's, and whether they count as equal."""

    point: Array
    gaps: Array
    is_solved: bool
    iterations: int


class HeldByData(Estimate):
    """The minimiser where the moments ask for a support that ends before the largest count."""


def match_moments(problem: Problem) -> Estimate:
    """Minimise the sum over r = 1..k of (sample mean of y^r - E Y^r)^2, for k parameters.

    `converged` tells whether the equations have a solution. Its `cov_factor` gives sandwich errors.
    """
    _check(problem)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        # Trial points may have sums that are hard to resolve. They are not the answer.
        warnings.filterwarnings("ignore", "A sum over the support", RuntimeWarning)
        equations = _Equations(problem)
        maximizer = equations.maximizer
        match = _solve(equations) if problem.structure.integer is None else _solve_whole(equations)
        if (twin := relabelled(maximizer.objective, match.point)) is not None:
            match = replace(match, point=twin)
        params, jacobian = maximizer.coordinates.coefficients(match.point)
        integer = integer_end.value_at(maximizer.coordinates, match.point)
        factor = np.full((len(params), len(params)), np.nan)
        if match.is_solved and integer is None and len(params):
            factor = jacobian @ equations.sandwich_factor(match.point)
        is_held = not match.is_solved and integer == maximizer.coordinates.floor + 1
        return (HeldByData if is_held else Estimate)(
            params,
            integer,
            log_likelihood(problem, params, integer),
            match.is_solved,
            match.iterations,
            (),
            factor,
            np.isnan(factor).any(axis=1),
            np.zeros(len(params), dtype=bool),
            np.zeros((len(params), 0)),
            estimator=MOMENTS,
        )


def _check(problem: Problem) -> None:
    compact = problem.compact
    rows = compact.observations
    if rows.is_censored:
        raise ValueError("Censored counts have no sample moments. Use fit() for them.")
    options = [rows.first, rows.end, rows.exposure, *rows.offsets.values()]
    if not all(map(is_constant, compact.matrices.values())) or any(
        option is not None and (option != option[0]).any() for option in options
    ):
        raise ValueError(
            "The method of moments needs rows that all follow one law: '~ 1' in every formula, and "
            "the same exposure, offset and truncation in each row. Use fit() for other models."
        )
    if problem.parameter_count == 0:
        raise ValueError("Every parameter is fixed, so there is no moment to match. Use fit().")


class _Equations:
    """The log ratios of a law's first k moments to the sample's, in the search's coordinates."""

    def __init__(self, problem: Problem) -> None:
        self.maximizer = maximizer = Maximizer.of(problem)
        rows, coordinates = maximizer.rows, maximizer.coordinates
        self.orders = np.arange(1.0, problem.parameter_count + 1)
        shares = (np.ones(len(rows)) if rows.weights is None else rows.weights) / rows.nobs
        powers = rows.lower[:, None] ** self.orders
        self.sample = shares @ powers
        # The Cholesky factor of the covariance of y^r / (its mean).
        centred = np.sqrt(shares)[:, None] * (powers / self.sample - 1)
        self.spread = np.linalg.qr(np.vstack([centred, 0 * np.eye(len(self.orders))]))[1].T
        # Powers of y are nearly collinear, so the equations are decorrelated, lowest order first.
        # With few distinct counts the higher ones have no spread of their own, and get a little.
        own = np.abs(self.spread.diagonal())
        is_empty = self.orders >= len(np.unique(rows.lower))
        self.whitening = np.linalg.inv(
            self.spread + np.diag(np.where(is_empty | (own < 1e-9), 1e-3, 0))
        )
        self._one_row = RowLikelihood(coordinates, maximizer.bases, rows.take([0]))
        self.box = coordinates.box[0].copy(), coordinates.box[1].copy()
        for name in maximizer.shapes:
            if name not in maximizer.discrete:
                index = coordinates.levels[name]
                self.box[0][index] = max(self.box[0][index], -TOL.moments_range)
                self.box[1][index] = min(self.box[1][index], TOL.moments_range)

    def _law(self, points: Array, order: int) -> tuple[Law, Array]:
        """Give the law at each point, and whether that is inside the parameters' joint range."""
        family = self.maximizer.structure.family
        _, values, law = next(self._one_row.laws(points, order))
        return law, np.broadcast_to(joint_range.is_inside(family, values), (len(points), 1))

    def gaps(self, points: Array, order: int = 1) -> tuple[Array, Array]:
        """Give the log ratios by point and order, and their derivatives by the coordinates."""
        law, is_inside = self._law(points, order)
        logs = np.log(raw_moment(law, self.orders))
        gaps = np.where(is_inside, value_of(logs) - np.log(self.sample), np.nan)
        slopes = np.zeros((*gaps.shape, points.shape[1]))
        for index, part in logs.grad.items() if type(logs) is Jet else ():
            slopes[..., self.maximizer.coordinates.variables[index].span.start] = part
        return gaps, slopes

    def minimise(self, starts: Array, mix: Array, *, raw: bool = False) -> Ascent:
        """Minimise the squares of ``mix @ gaps``, or with `raw` of ``mix @ (ratios - 1)``."""

        def objective(points: Array, live: Array) -> tuple[Array, Array, Array]:
            gaps, slopes = self.gaps(points)
            if raw:
                gaps, slopes = np.expm1(gaps), np.exp(gaps)[..., None] * slopes
            misses, slopes = gaps @ mix.T, mix @ slopes
            pull = np.einsum("br,brc->bc", misses, slopes)
            return -0.5 * (misses**2).sum(axis=1), -pull, -slopes.swapaxes(1, 2) @ slopes

        held = np.tile(self.maximizer.held_mask(()), (len(starts), 1))
        return ascend(
            objective,
            np.clip(starts, *self.box),
            held=held,
            box=self.box,
            tolerance=TOL.moments.gain,
            maxiter=TOL.moments.maxiter,
        )

    def nearest(self, starts: Array) -> Ascent:
        """Minimise the plain sum of squares, in which the highest moment weighs most."""
        return self.minimise(starts, np.diag(self.sample / self.sample[-1]), raw=True)

    def match(self, end: Ascent, index: int, is_solved: bool) -> _Match:
        if end.value[index] == -np.inf:
            raise ValueError(
                f"No parameters were found at which the first {len(self.orders)} moments are "
                "finite, so they cannot be matched. Use fit(), or hold a parameter with fixed=."
            )
        point = end.point[index]
        return _Match(point, self.gaps(point[None], 0)[0][0], is_solved, int(end.iterations[index]))

    def sandwich_factor(self, point: Array) -> Array:
        """Give a factor of the coordinates' covariance. It needs moments of twice the order."""
        slopes = self.gaps(point[None])[1][0]
        has_variance = np.all(self._law(point[None], 0)[0].tail_index() > 2 * self.orders[-1])
        is_spread = len(np.unique(self.maximizer.rows.lower)) > len(self.orders)
        if not (
            has_variance
            and is_spread
            and np.linalg.cond(self.whitening @ slopes) < TOL.moments_condition
        ):
            return np.full_like(slopes, np.nan)
        return np.linalg.solve(slopes, self.spread) / np.sqrt(self.maximizer.rows.nobs)


def _starts(maximizer: Maximizer, origin: Array) -> Array:
    """Give points that suit the data, at several levels of each shape."""
    grids, coordinates = GridSearch(maximizer, origin), maximizer.coordinates
    profiled = maximizer.profiled
    starts, held = [grids.adapt(origin[None], profiled)[0]], [profiled]
    for name in profiled:
        moved = np.tile(origin, (len(_SHAPES), 1))
        moved[:, coordinates.levels[name]] += _SHAPES
        starts += list(grids.adapt(np.clip(moved, *coordinates.box), [name]))
        held += [[name]] * len(moved)
    optima = maximizer.maximize(starts, held, TOL.moment_start)
    points = np.array([optimum.point for optimum in optima])
    signs = np.zeros(coordinates.size)
    for name in filter(maximizer.is_power, maximizer.shapes):
        signs[coordinates.levels[name]] = coordinates.search_bounds(name).power_sign
    lighter = points[0] + np.outer(_LIGHTER_TAILS, signs)
    return np.vstack([points, lighter]) if signs.any() else points


def _solve(equations: _Equations) -> _Match:
    """Give the most likely of the solutions, or failing that the nearest miss."""
    maximizer = equations.maximizer
    end = equations.minimise(_starts(maximizer, first_start(maximizer)), equations.whitening)
    solved = np.flatnonzero(end.value > -0.5 * TOL.moments_solved**2)
    if len(solved):
        best = solved[np.argmax(maximizer.objective.value(end.point[solved]))]
        return equations.match(end, int(best), True)
    end = equations.nearest(end.point[np.argsort(-end.value)[:3]])
    best = int(np.argmax(end.value))
    misses = equations.whitening @ equations.match(end, best, False).gaps
    return equations.match(end, best, bool(np.linalg.norm(misses) < TOL.moments_solved))


def _solve_whole(equations: _Equations) -> _Match:
    """Solve all equations but the last at each end of the support, and see where that one turns.

    A whole number can hardly solve it exactly, so it counts as solved between two neighbours.
    """
    maximizer = equations.maximizer
    floor, origin = maximizer.coordinates.floor, first_start(maximizer)
    # By the excess of the support's end over the largest count: the point, and the last miss.
    points: dict[float, Array] = {}
    misses: dict[float, float] = {}

    def visit(excesses: Array) -> None:
        new = [float(excess) for excess in excesses if excess not in points]
        if not new:
            return
        starts = integer_end.with_excesses(maximizer.coordinates, origin, new)
        starts = np.array([x.point for x in maximizer.maximize(starts, None, TOL.moment_start)])
        ends = equations.minimise(starts, equations.whitening[:-1])
        last = equations.gaps(ends.point, 0)[0] @ equations.whitening[-1]
        points.update(zip(new, ends.point, strict=True))
        misses.update(
            zip(new, np.where(ends.value > -0.5 * TOL.moments_solved**2, last, np.nan), strict=True)
        )

    def turns() -> list[tuple[float, float]]:
        tried = sorted(excess for excess in misses if np.isfinite(misses[excess]))
        return [(a, b) for a, b in itertools.pairwise(tried) if misses[a] * misses[b] <= 0]

    grid = np.unique(np.round(np.r_[1, 2, (floor + 1) * 2.0 ** np.arange(-4, 8)]).clip(1))
    visit(grid)
    while pairs := turns():
        low, high = pairs[0]
        between = np.unique(np.round(np.linspace(low, high, 9)))
        if all(excess in points for excess in between):
            end = equations.nearest(np.array([points[low], points[high]]))
            return equations.match(end, int(np.argmax(end.value)), high - low == 1)
        visit(between)

    def closeness(excesses: Array) -> Array:
        visit(excesses)
        return equations.nearest(np.array([points[excess] for excess in excesses])).value

    best = best_whole_number(closeness, grid, tie=1e-16)
    # The solution may lie just below the least end that holds the data, and round up to it.
    is_solved = abs(misses[best]) < TOL.moments_solved or (
        best == 1 and 0 < misses[1] / (misses[2] - misses[1]) < 1
    )
    return equations.match(equations.nearest(points[best][None]), 0, bool(is_solved))
