"""The elastic net's solutions along a sequence of falling penalties.

1. The global search fits the free coefficients alone. That solves the largest penalty.
2. Each later penalty starts from the solution before, and runs proximal Newton on a working set
   of columns, which grows until no other column would enter.
3. The likelihood of the shapes may have several peaks, and its limits trap a local method. So now
   and then the global search fits the free coefficients again, with the others held.
4. At another peak the slopes may differ too. So at the last penalty the global search also fits
   the selected columns without a penalty, which gives one more start.
"""

from __future__ import annotations

from collections.abc import Container, Iterable
from dataclasses import dataclass, replace

import numpy as np

from dlreg._likelihood.estimate import ELASTIC_NET, ElasticNet, Estimate
from dlreg._likelihood.evaluation import best_whole_number
from dlreg._likelihood.problem import Problem
from dlreg._likelihood.row_likelihood import BARRIERS
from dlreg._numerics.jets import Array
from dlreg._optimize.elastic_net.newton import ProximalNewton, penalty_at
from dlreg._optimize.elastic_net.standardised import Standardised, intercepts
from dlreg._optimize.search import search
from dlreg._optimize.tolerances import TOL
from dlreg._optimize.wording import under_penalty

# A working set has at least this many coordinates, and twice as many as are nonzero.
_LEAST_WORKING_SET, _MOST_WORKING_SETS = 256, 50
# The global search runs at every so many penalties, and at most this often at one.
_SEARCH_EVERY, _MOST_SEARCHES = 10, 5
# Step 4 needs at most this many selected columns, and so many rows for each.
_MOST_REFITTED, _ROWS_FOR_EACH = 50, 5
# Levels from which a parameter at a limit starts again, in the search's coordinates.
_MODERATE_LEVELS = (-2.0, 0.0)
# No ridge penalty makes all coefficients zero. Its path starts as if this share were a lasso.
_LEAST_L1_SHARE = 1e-3
# A path may end once a penalty adds less than this share of what the likelihood has gained, or
# once the second share of the log-likelihood is left. glmnet has the same two rules.
_LEVELLED, _SATURATED = 1e-5, 1e-3
# The way to a single penalty halves it, at most this many times.
_MOST_HALVINGS = 14
# The penalty at which a fit leaves a limit is found in at most this many steps.
_MOST_RAISES = 20
# The multiples of an integer's excess over the largest count among which the best is sought.
_BRACKET = np.array([0.5, 0.9, 1.0, 1.1, 2.0])


@dataclass(frozen=True, eq=False)
class Solution:
    """A local minimum for one penalty. `value` is the whole objective times the number of rows."""

    alpha: float
    point: Array
    llf: float
    value: float
    converged: bool
    steps: int


class PathSolver:
    """Solves a problem under the multiples of a penalty, whose own `alpha` it ignores."""

    def __init__(self, problem: Problem, penalty: ElasticNet) -> None:
        self.penalty, self._given = penalty, problem
        is_intercept = intercepts(problem, penalty.weights)
        self._is_penalised = (penalty.weights > 0) & ~is_intercept
        free = self._holding(np.zeros(len(is_intercept)))
        if free.parameter_count > problem.observations.subject_count * (1 + 1e-12):
            raise ValueError(
                f"{free.parameter_count} parameters are free of the penalty, but there are only "
                f"{problem.observations.subject_count:g} rows. Give more of them a positive alpha."
            )
        self._null = search(free)
        if self._null.effects is not None and self._null.effects.n_quad:
            problem = problem.estimating(self._null.effects.n_quad, is_adjusted=False)
        self._scaled = scaled = Standardised(problem, is_intercept)
        self._nobs = problem.observations.subject_count
        weights = penalty.weights[scaled.positions]
        factors = (scaled.sds if penalty.standardize else 1.0) / scaled.scales
        self._is_excluded = np.zeros(scaled.size, dtype=bool)
        self._is_excluded[scaled.slopes] = (scaled.sds == 0) | (weights == np.inf)
        self._lasso, self._ridge = np.zeros((2, scaled.size))
        self._lasso[scaled.slopes] = np.where(weights == np.inf, 0.0, weights) * factors
        self._ridge[scaled.slopes] = self._lasso[scaled.slopes] * factors
        self._whole = scaled.objective(np.ones(scaled.size, dtype=bool))
        self._used = np.zeros(scaled.size, dtype=bool)
        self._newton: ProximalNewton | None = None
        self._last: Array | None = None
        self._known_slopes: tuple[Array, Array] | None = None
        start = self._point_of(self._null, np.zeros(len(is_intercept)))
        self._first = self._local(np.inf, start)

    @property
    def null_params(self) -> Array:
        """The coefficients under an infinite penalty."""
        return self.coefficients(self._first)[0]

    @property
    def column_sds(self) -> Array:
        """The standard deviation of each coefficient's column, or 0 if it has none."""
        sds = np.zeros(len(self._is_penalised))
        sds[self._scaled.positions] = self._scaled.sds
        return sds

    def _holding(self, params: Array) -> Problem:
        """Give the problem in the free coefficients, with the others held at these values."""
        held = np.flatnonzero(self._is_penalised)
        return self._given.holding(dict(zip(held.tolist(), params[held], strict=True)))

    def _point_of(self, free: Estimate, params: Array) -> Array:
        params = params.copy()
        params[~self._is_penalised] = free.params
        return self._scaled.point(params, free.integer)

    def _weights(self, alpha: float) -> tuple[Array, Array]:
        """Give each coordinate's weight in the L1 norm, and in the squared one."""
        if alpha == np.inf:
            l1, l2 = np.where(self._lasso > 0, np.inf, 0.0), np.zeros(len(self._lasso))
        else:
            share = self.penalty.l1_share
            l1, l2 = alpha * share * self._lasso, alpha * (1 - share) * self._ridge
        return np.where(self._is_excluded, np.inf, l1), l2

    def _slopes_at(self, point: Array) -> Array:
        if self._known_slopes is None or self._known_slopes[0] is not point:
            gradient = self._whole.derivatives(point, order=1)[1]
            self._known_slopes = point, np.abs(gradient) / self._nobs
        return self._known_slopes[1]

    def largest_alpha(self) -> float:
        """Give the least penalty under which every penalised coefficient is zero."""
        by_gradient = self._alpha_by_gradient(self._first.point)
        if self._null.boundary is None:
            return by_gradient
        return max(by_gradient, self._alpha_leaving_limit(by_gradient))

    def _alpha_by_gradient(self, point: Array) -> float:
        """Give the least penalty that outweighs the gradient of every slope at a point."""
        may_enter = (self._lasso > 0) & ~self._is_excluded
        ratios = self._slopes_at(point)[may_enter] / self._lasso[may_enter]
        share = max(self.penalty.l1_share, _LEAST_L1_SHARE)
        return float(np.nanmax(ratios, initial=0.0)) * (1 + 1e-6) / share

    def _alpha_leaving_limit(self, least: float) -> float:
        """Give the largest penalty above `least` under which a fit with slopes beats the limit.

        The slopes of a parameter at a limit have no gradient, so they enter with a leap. The
        gradient at a moderate level gives the order of the penalties to try, and is the answer if
        nothing else sets their scale.
        """
        first, main = self._first, self._given.structure.main
        names = [
            name
            for name, where in self._whole.coordinates.slices.items()
            if name != main and self._lasso[where].any()
        ]
        starts = self._away_from_limits(first.point, names)
        guess = max(map(self._alpha_by_gradient, starts), default=0.0)
        trials = guess / 2.0 ** np.arange(_MOST_HALVINGS + 1)
        if least >= trials[-1]:
            trials, guess = np.append(trials[trials > least], least), 0.0
        for alpha in trials[trials > 0]:
            for start in starts:
                if (other := self._local(alpha, start)).value < first.value - TOL.tie:
                    return self._break_even(other)
        return guess

    def _break_even(self, solution: Solution) -> float:
        """Raise a solution's penalty until it costs all that the slopes gain (Dinkelbach, 1967)."""
        alpha = solution.alpha
        for _ in range(_MOST_RAISES):
            cost = solution.value + solution.llf
            if not (cost > 0 and solution.value < self._first.value - TOL.tie):
                break
            alpha *= (solution.llf - self._first.llf) / cost
            solution = self._local(alpha, solution.point)
        return alpha * (1 + 1e-6)

    def _working_set(self, point: Array, l1: Array) -> Array | None:
        """Choose the coordinates to work on, or give None if the present ones are enough."""
        is_needed = (point != 0) | (l1 == 0) | ~self._scaled.is_slope
        size = max(_LEAST_WORKING_SET, 2 * int(is_needed.sum()))
        if self._newton is not None and self._used.all():
            return None
        if size >= len(point):
            return np.ones(len(point), dtype=bool)
        urgency = np.where(is_needed, np.inf, self._slopes_at(point) / l1)
        if self._newton is not None and not (urgency[~self._used] > 1 + 1e-9).any():
            return None
        used = np.zeros(len(point), dtype=bool)
        used[np.argsort(-urgency, kind="stable")[:size]] = True
        return used

    def _descend(self, alpha: float, point: Array) -> Solution:
        """Find a local minimum, with any integer held."""
        l1, l2 = self._weights(alpha)
        has_joint_range = self._given.structure.family.has_joint_range
        if point is not self._last or has_joint_range:
            self._newton = None
        used, steps = self._working_set(point, l1), 0
        for _ in range(_MOST_WORKING_SETS):
            if used is not None:
                self._used, self._newton, objective = used, None, self._scaled.objective(used)
            own = point[self._used]
            # A barrier keeps the parameters inside a joint range, as in `joint_range`.
            for barrier in BARRIERS if has_joint_range else [0.0]:
                if barrier or self._newton is None:
                    guarded = objective.with_barrier(barrier) if barrier else objective
                    self._newton = ProximalNewton(guarded, own, self._nobs)
                converged = self._newton.minimize(l1[self._used], l2[self._used])
                own, smooth = self._newton.point, self._newton.value
                steps += self._newton.steps
            self._last = point = np.zeros(len(point))
            point[self._used] = own
            if (used := self._working_set(point, l1)) is None:
                break
        converged &= used is None
        llf = self._whole.value(point) if has_joint_range else -self._nobs * smooth
        value = self._nobs * penalty_at(point, l1, l2) - llf
        return Solution(alpha, point, float(llf), value, converged, steps)

    def _local(self, alpha: float, point: Array) -> Solution:
        """Find a local minimum, and move any integer end to the best whole number nearby."""
        first = self._descend(alpha, point)
        if self._given.structure.integer is None:
            return first
        excess = float(np.round(np.exp(point[-1])))
        known = {excess: first}

        def values(excesses: Array) -> Array:
            for x in excesses:
                if x not in known:
                    nearest = known[min(known, key=lambda other: abs(np.log(other / x)))]
                    known[x] = self._descend(alpha, np.r_[nearest.point[:-1], np.log(x)])
            return np.array([-known[x].value for x in excesses])

        farthest = np.floor(np.exp(self._whole.coordinates.box[1][-1]))
        grid = np.round(excess * _BRACKET[1:-1]) + np.array([-1, 0, 1])
        while True:
            grid = np.unique(np.clip(grid, 1, farthest))
            best = float(grid[np.argmax(values(grid))])
            if best not in grid[[0, -1]] or not known[best].value < known[excess].value - TOL.tie:
                return known[best_whole_number(values, grid, tie=TOL.tie)]
            excess, grid = best, np.round(best * _BRACKET)

    def _searched(self, solution: Solution) -> tuple[Solution, Estimate]:
        """Start again wherever the global search finds better free coefficients, and give those."""
        for attempt in range(_MOST_SEARCHES + 1):
            params = self.coefficients(solution)[0]
            try:
                is_null = not params[self._is_penalised].any()
                free = self._null if is_null else search(self._holding(params))
            except ValueError:  # far toward a limit, only shapes near these suit the slopes
                return solution, self._free_estimate(solution)
            starts = [self._point_of(free, params)] if free.llf > solution.llf + TOL.tie else []
            if free.boundary is not None and attempt == 0:
                starts += self._away_from_limits(solution.point)
            others = (self._local(solution.alpha, start) for start in starts)
            best = min(others, key=lambda other: other.value, default=solution)
            if attempt == _MOST_SEARCHES or not best.value < solution.value - TOL.tie:
                break
            solution = best
        return solution, free

    def _away_from_limits(self, point: Array, names: Container[str] | None = None) -> list[Array]:
        """Give a start with a moderate level for each parameter whose slopes are all zero.

        At a limit, as where extra zeros have vanished, a parameter's slopes have no gradient, so
        none of them would ever enter. `names` limits the parameters.
        """
        coordinates, starts = self._whole.coordinates, []
        for name in coordinates.varying:
            where = coordinates.slices[name]
            if (names is None or name in names) and not point[where][self._lasso[where] > 0].any():
                for level in _MODERATE_LEVELS:
                    starts.append(point.copy())
                    starts[-1][where] = 0.0
                    starts[-1][where.start] = level
        return starts

    def _from_selected(self, solution: Solution) -> Solution:
        """Give the better of a solution and the one below the selected columns' own maximum."""
        params, structure = self.coefficients(solution)[0], self._given.structure
        count = np.count_nonzero(params[self._is_penalised])
        has_peaks = any(
            structure.links[name].parameter.search_bounds.is_profiled
            for name in structure.links.keys() - {structure.main}
        )
        if not (has_peaks and 0 < count <= min(_MOST_REFITTED, self._nobs / _ROWS_FOR_EACH)):
            return solution
        try:
            refit = self._refit(params)
        except ValueError:  # the columns are collinear
            return solution
        other = self._local(solution.alpha, self._scaled.point(refit.params, refit.integer))
        return other if other.value < solution.value - TOL.tie else solution

    def coefficients(self, solution: Solution) -> tuple[Array, float | None]:
        """Give the coefficients on the original scale, and any integer."""
        return self._scaled.coefficients(solution.point)

    def path(self, alphas: Iterable[float], may_end_early: bool = False) -> list[Solution]:
        """Solve falling penalties in turn."""
        alphas, structure = list(alphas), self._given.structure
        has_shapes = bool(structure.links.keys() - {structure.main}) or bool(structure.integer)
        found: list[Solution] = []
        for count, alpha in enumerate(alphas, start=1):
            before = found[-1] if found else self._first
            if self._is_saturated(before) and not before.converged:
                found.append(replace(before, alpha=alpha))  # a smaller penalty cannot undo that
                continue
            local = self._local(alpha, before.point)
            gained = local.llf - self._first.llf
            is_level = count > 5 and 0 <= local.llf - before.llf < _LEVELLED * gained
            is_last = count == len(alphas) or (
                may_end_early and (is_level or self._is_saturated(local))
            )
            found.append(local)
            if has_shapes and (is_last or count % _SEARCH_EVERY == 0):
                found[-1] = self._searched(self._from_selected(local) if is_last else local)[0]
            if found[-1] is not local:
                self._carry_back(found)
            elif is_last:
                break
        return found

    def _is_saturated(self, solution: Solution) -> bool:
        """Tell whether the fit has made every row all but certain, as a growing power can."""
        return solution.llf > _SATURATED * self._first.llf

    def has_collapsed(self, params: Array, llf: float) -> bool:
        """Tell whether a free shape has let very many columns fit the noise.

        A narrower law steepens the likelihood in the slopes, which weakens the penalty and narrows
        the law again. Under the loglog link the slopes are in units of the spread, which stops
        that, as in the scaled lasso of Staedler, Buehlmann and van de Geer (2010).
        """
        structure = self._given.structure
        is_scale_free = getattr(structure.links.get(structure.main), "name", "") == "loglog"
        return bool(
            structure.shapes
            and not is_scale_free
            and np.count_nonzero(params[self._is_penalised]) > 0.5 * self._nobs
            and llf - self._first.llf > 0.5 * self._nobs
        )

    def _carry_back(self, found: list[Solution]) -> None:
        """Solve the earlier penalties again from a better optimum, for as long as that gains."""
        for k in reversed(range(len(found) - 1)):
            other = self._local(found[k].alpha, found[k + 1].point)
            if not other.value < found[k].value - TOL.tie:
                return
            found[k] = other

    def solve(self, alpha: float) -> Estimate:
        """Give the estimate at one penalty, with a diagnosis of any limit."""
        on_the_way = self.largest_alpha() / 2.0 ** np.arange(1, _MOST_HALVINGS + 1)
        solution = self._first
        for step in on_the_way[on_the_way > alpha]:
            if self._is_saturated(solution := self._local(step, solution.point)):
                break
        solution = self._local(alpha, solution.point)
        solution, free = self._searched(self._from_selected(solution))
        if free.llf < solution.llf - TOL.reached:
            free = self._free_estimate(solution)
        estimate = self._estimate(solution, free)
        if self.penalty.refit:
            refit = self._refit(estimate.params)
            estimate = replace(refit, estimator=ELASTIC_NET, elastic_net=estimate.elastic_net)
        if estimate.boundary is None or alpha == 0:
            return estimate
        return replace(estimate, boundary=under_penalty(estimate.boundary, alpha))

    def _refit(self, params: Array) -> Estimate:
        """Maximise the likelihood over the coefficients that are not zero."""
        is_held = self._is_penalised & (params == 0)
        problem = self._given.holding(dict.fromkeys(np.flatnonzero(is_held).tolist(), 0.0))
        try:
            if problem.parameter_count > self._nobs:
                raise ValueError("They outnumber the rows.")
            problem.bases  # noqa: B018  (refuses collinear columns)
        except ValueError as error:
            raise ValueError(
                "The selected columns cannot be fitted without a penalty, so raise alpha or L1_wt, "
                f"or leave refit out. {error}"
            ) from None
        return with_held(search(problem), np.zeros(len(is_held)), is_held)

    def _free_estimate(self, solution: Solution) -> Estimate:
        params = self.coefficients(solution)[0]
        try:
            return search(self._holding(params), params[~self._is_penalised])
        except ValueError:  # the coefficients hold fewer digits than the coordinates
            return replace(self._unexamined(solution), converged=False)

    def _unexamined(self, solution: Solution) -> Estimate:
        """Give the free coefficients as they are, without asking whether they are at a limit."""
        params, integer = self.coefficients(solution)
        plain = replace(self._null, converged=True, boundary=None, power_tail=False)
        return replace(plain, params=params[~self._is_penalised], integer=integer, llf=solution.llf)

    def for_prediction(self, solution: Solution) -> Estimate:
        """Give an estimate that has the effects of any groups, but need not know of a limit."""
        free = self._free_estimate if self._given.grouped else self._unexamined
        return self._estimate(solution, free(solution))

    def _estimate(self, solution: Solution, free: Estimate) -> Estimate:
        estimate = with_held(free, self.coefficients(solution)[0], self._is_penalised)
        return replace(
            estimate,
            # At a limit the gradient need not vanish, and the search has judged what is left.
            converged=free.converged and (solution.converged or free.boundary is not None),
            iterations=solution.steps,
            modes=(estimate.llf,),
            estimator=ELASTIC_NET,
            elastic_net=replace(self.penalty, alpha=solution.alpha),
        )


def with_held(free: Estimate, params: Array, is_held: Array) -> Estimate:
    """Extend the estimate of a problem in which some coefficients were held at their `params`.

    It has no standard errors.
    """

    def extended(values: Array, filler: float | Array) -> Array:
        whole = np.full((len(params), *values.shape[1:]), filler, dtype=values.dtype)
        whole[~is_held] = values
        return whole

    return replace(
        free,
        params=extended(free.params, params),
        cov_factor=np.full((len(params), max(free.cov_factor.shape[1], 1)), np.nan),
        runaway=np.ones(len(params), dtype=bool),
        unbounded=extended(free.unbounded, 0),
        open_directions=extended(free.open_directions, 0),
    )
