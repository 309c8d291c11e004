"""Every threshold and iteration limit of the search, in one record.

Differences of log-likelihood are absolute. Distances are in the search's coordinates, where the
designs are whitened, so that a unit moves a linear predictor by 1 in root mean square. A
parameter's *level* is the coordinate of its constant term. Grids of start values are no
tolerances, and stand beside the code that tries them.
"""

from __future__ import annotations

from typing import NamedTuple


class Stop(NamedTuple):
    """A stopping rule: the predicted gain at which Newton's method ends, and its most steps."""

    gain: float
    maxiter: int


class Tolerances(NamedTuple):
    """The settings of the search. `benchmarks/success_rate.py` and `real_data.py` test a change."""

    # --- Stopping rules ---
    # For a point that may become the estimate.
    final: Stop = Stop(1e-10, 200)
    # For a start that still has to beat the incumbent.
    trial: Stop = Stop(1e-10, 60)
    # For a start that is already close.
    nearby: Stop = Stop(1e-10, 30)
    # For a grid point of a profile, where only the value matters.
    grid_point: Stop = Stop(1e-6, 60)
    # For the base model, from which the profiles start.
    base_model: Stop = Stop(1e-6, 30)
    # For the far side of a ridge, whose value must equal the optimum's.
    ridge: Stop = Stop(1e-8, 30)
    # For fits that only supply start values: of a nested model, on a subsample, for moments.
    nested_start: Stop = Stop(1e-3, 200)
    subsample_start: Stop = Stop(0.05, 12)
    moment_start: Stop = Stop(1e-2, 8)
    # A user's `maxiter` below this may end a run before a divergence shows, so none is diagnosed.
    iterations_to_diagnose: int = 30
    # A run that ends within this many steps started close to its optimum.
    few_iterations: int = 8
    # Grid points that take fewer steps than this are cheap enough to go on to `settled_if_cheap`.
    cheap_iterations: int = 5

    # --- Differences of log-likelihood ---
    # At or below this the data count as impossible.
    impossible: float = -1e30
    # The share of a log-likelihood that is rounding error.
    relative_rounding: float = 1e-12
    # Values this close are equal.
    equal: float = 1e-9
    # Predicted gains below which a point is a regular maximum, has converged, or counts as a mode.
    regular_gain: float = 1e-8
    converged_gain: float = 1e-6
    mode_gain: float = 1e-3
    # A run that ends with more than this to gain has stalled, and is started again.
    stalled_gain: float = 1.0
    # Values this close tie. A profile that falls by less on its way to a bound rises to a limit.
    tie: float = 1e-4
    # The gain left beyond the end of a profile, at which it has settled.
    settled: float = 1e-5
    settled_if_cheap: float = 1e-8
    # The gain left beyond the end of a profile, above which a closer grid point must measure it.
    unsettled: float = 1e-3
    # The supremum counts as reached if the log-likelihood may be short of it by less.
    reached: float = 0.01
    # Local maxima closer than this are reported as one; on a subsample, are followed as one.
    distinct_modes: float = 1e-3
    distinct_on_subsample: float = 1e-2
    # An unconverged run that gains less than this over a limit is on that limit's ridge.
    same_ridge: float = 0.005
    # A point this far below the best on a subsample or a coarse grid will not win in the end.
    margin: float = 5.0
    # The end of a profile this close to the best is a candidate even if it has not settled.
    close_end: float = 1.0

    # --- Profiles ---
    # A profile is abandoned this far below the best, unless its last step ...
    hopeless: float = 10.0
    # ... made up this share of the deficit.
    catching_up: float = 0.05
    # The grid points within this distance of the base model are maximised as one batch.
    inner: float = 4.0
    inner_if_stretched: float = 12.0
    # Grid points keep this distance from each other, from the end of the grid, and from an optimum.
    least_step: float = 0.3
    least_last_step: float = 0.5
    same_position: float = 0.05
    # From this far out, a profile that has levelled off stays level.
    far: float = 7.5
    # From this far out, a gap that closes as a power of the parameter has vanished.
    remote: float = 60.0
    # Another shape diverges with the profiled one if it moves at this share of its rate.
    joint_rate: float = 0.3
    # How many unit steps replace a longer one that missed the ridge.
    short_steps: int = 6
    # How often intervals are bisected that may hide a maximum.
    bisections: int = 3
    # An interval may hide one if a parabola through its neighbours exceeds the chord by this ...
    least_excess: float = 0.1
    # ... and this multiple of that excess would reach the best.
    excess_safety: float = 3.0
    # Free optimisation from a grid point covers this distance around it.
    peak_width: float = 1.5

    # --- Start values ---
    # A base model whose shapes move further than this from their first guesses is diverging.
    base_model_range: float = 4.0
    # A fixed shape within this distance of its first guess needs no continuation.
    near_first_guess: float = 2.0
    # Random starts at each spread, and the most rows at which the wide spread is tried.
    random_starts: int = 24
    few_rows: int = 400
    # A covariate's tail is long if it exceeds this multiple of the range below it.
    long_tail: float = 2.0
    # The other rows must be able to gain this much, or the tail is taken to hide no maximum.
    bulk_gain: float = 3.0
    # How many ends of covariates get a local optimisation from a ramp.
    ramps_tried: int = 4

    # --- Diagnosis of limits ---
    # A coefficient above this cancels against others at a loss of digits.
    huge_coefficient: float = 1e5
    # A level with a larger standard error may be diverging, and a row that moved further is.
    vague: float = 4.0
    # Information below floor + share * (the largest eigenvalue, or nobs) may be flat.
    weak_information_floor: float = 0.1
    weak_information_share: float = 1e-5
    # Information below this is none at all: a unit's move would tie.
    no_information: float = 1e-4
    # Below this, a curvature may be rounding.
    least_curvature: float = 1e-8
    # A level has come to rest if its Newton step is shorter. Toward a limit the steps stay long.
    resting_step: float = 0.02
    # Far out, a fall after a change within this range may be rounding.
    doubtful_change: tuple[float, float] = (-1e-7, 1e-2)
    # A probe of weak information aims at this drop, and confirms it within this relative error.
    probe_drop: float = 0.01
    probe_error: float = 0.2
    # A path is continued far enough to lose about this much if the information is real, ...
    continuation_drop: float = 1e-3
    # ... by this distance at least, and by this multiple of its length at most.
    least_continuation: float = 3.0
    most_continuation: float = 10.0
    # Loadings on unit directions: a block takes part, a level takes part, a level is the direction.
    block_loading: float = 0.01
    level_loading: float = 0.1
    whole_loading: float = 0.99
    # A coefficient is flat if a flat direction moves it by this share of its standard error.
    flat_share: float = 1e-3
    # A coefficient diverges if the last step of a profile moves it by this share of its error.
    diverging_share: float = 0.05
    # A parameter diverges if it moves this far for each unit of that step. Steps count up to
    # `longest_step`, because over more a parameter may diverge only as the level's logarithm.
    diverging_rate: float = 0.02
    longest_step: float = 8.0
    # A flat direction moves a row if it does so by this share of the largest move.
    moved_share: float = 1e-4
    # A truncation hides a row's law if less than this probability is left inside it.
    hidden_share: float = 0.01
    # Laws differ if their survival functions do by this much.
    different_survival: float = 1e-2
    # In a likelihood region a coefficient is unbounded if the last step moves its predictor this
    # far, at this share of its rate over the step before. One that converges slows faster.
    unbounded_move: float = 0.1
    unbounded_rate: float = 0.8

    # --- Large data ---
    # Above this many distinct rows, or this cost of a Hessian, profiles use a reduced problem.
    many_rows: float = 6000
    costly_hessian: float = 5e6
    # Rows of the first subsample for profiles, warm starts and further starts, and their growth.
    profile_rows: int = 2000
    warm_rows: int = 3000
    screening_rows: int = 10_000
    growth: int = 16
    # Rows for each coordinate, with which a subsample gives a start, and the Hessian itself.
    rows_for_start: int = 30
    rows_for_hessian: int = 3000
    # With less information than this for each row, a subsample has missed or separated a level.
    subsample_information: float = 3e-3
    # How many local maxima of a subsample are maximised on all rows.
    finalists: int = 3

    # --- Method of moments ---
    moments: Stop = Stop(1e-20, 40)
    # The equations hold if they miss by less, in standard deviations of the powers of one count.
    moments_solved: float = 1e-6
    # No start or step goes further out. Moments are too costly there, and say nothing new.
    moments_range: float = 12.0
    # Above this condition number of the equations' Jacobian, no standard error is given.
    moments_condition: float = 1e7

    # --- The integer end of a support ---
    # An end beyond this multiple of the largest count may be diverging.
    far_end: float = 16.0

    # --- A joint range ---
    # A row is on the edge if P(Y = 0) is below this share of the probability of its median.
    edge_ratio: float = 1e-5


TOL = Tolerances()
