"""New data like a fit's own: counts from its law, or weights that resample its rows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from dlreg._distribution.quantiles import sample
from dlreg._inference.fit import Fit
from dlreg._inference.units import crossed, is_nested
from dlreg._likelihood.basis import is_constant
from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.grouped.blocks import GroupedBlock
from dlreg._likelihood.grouped.separation import without_separated
from dlreg._likelihood.observations import Observations
from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array
from dlreg._optimize import Refits

# A problem, and new values of some of its observations' fields by replicate and row.
Batch = tuple[Problem, Mapping[str, Array]]

# The most rows that frequency weights may expand to, and the most counts drawn at once.
MAX_ROWS, _MAX_CELLS = 10_000_000, 2_000_000
# A draw from here up is recorded as censored here, because the likelihood takes no larger count.
LARGEST_COUNT = 1e12
# A leverage above this is 1, but for rounding.
_WHOLE = 1 - 1e-12


def simulated_counts(
    fit: Fit, generator: np.random.Generator, count: int
) -> tuple[Problem, dict[str, Array]]:
    """Draw `count` responses from a fit, as the problem and replicates that `refit` takes.

    A task for other processes should hold a `SimulatedCounts`, which has no formulas.
    """
    source = SimulatedCounts.of(fit)
    return source.problem, source.draw(generator, count)


def chunk_size(problem: Problem, most: int) -> int:
    """Give how many replicates of a problem to hold in memory at once, up to `most`."""
    return max(1, min(most, _MAX_CELLS // len(problem.observations)))


@dataclass(frozen=True, eq=False)
class SimulatedCounts:
    """Draws each row's count from its fitted law. `problem` has its weights expanded."""

    problem: Problem
    estimate: Estimate
    censoring: RightCensoring | None

    @classmethod
    def of(cls, fit: Fit) -> SimulatedCounts:
        problem = expanded(fit.problem)
        rows = problem.observations
        return cls(problem, fit.estimate, RightCensoring.of(rows) if rows.is_censored else None)

    def draw(self, generator: np.random.Generator, count: int) -> dict[str, Array]:
        """Give ``lower`` and ``upper``, by replicate and row."""
        problem, rows = self.problem, self.problem.observations
        with np.errstate(all="ignore"):
            if not problem.has_random_effects:
                y = sample(problem.law(self.estimate), (count, len(rows)), generator)
            else:
                laws = (problem.law(self._with_new_effects(generator)) for _ in range(count))
                y = np.array([sample(law, (len(rows),), generator) for law in laws])
        y = y.astype(float)
        points: Any = LARGEST_COUNT
        if self.censoring is not None:
            points = np.minimum(self.censoring.draw(generator, count), points)
        if problem.structure.cure:  # the study would have stopped, at the latest, where it did
            points = np.minimum(points, rows.lower.max() + 1)
        end = np.inf if rows.end is None else rows.end
        return {"lower": np.minimum(y, points), "upper": np.where(y < points, y + 1, end)}

    def batches(self, generator: np.random.Generator, count: int) -> Iterator[Batch]:
        return batches_of(self.problem, self.draw(generator, count))

    def _with_new_effects(self, generator: np.random.Generator) -> Estimate:
        """Draw the random effects from their fitted normal law. Absorbed effects stay."""
        estimate, effects = self.estimate, self.estimate.effects
        assert effects is not None
        values = tuple(
            generator.standard_normal(old.shape) @ factor.T if block.is_random else old
            for block, old, factor in zip(
                self.problem.grouped, effects.values, effects.factors, strict=True
            )
        )
        return replace(estimate, effects=replace(effects, values=values))


def batches_of(problem: Problem, drawn: Mapping[str, Array]) -> Iterator[Batch]:
    """Give replicates as `refit` takes them. With groups, each is a problem of its own."""
    if not problem.grouped:
        yield problem, drawn
        return
    for values in zip(*drawn.values(), strict=True):
        yield _alone(problem.observing(**dict(zip(drawn, values, strict=True))))


def _alone(problem: Problem) -> Batch:
    """Make a batch of one replicate, without any absorbed level that is separated in it."""
    # Pickling for a worker expands a constant column, which would change the rounding of sums.
    blocks = tuple(
        replace(block, matrix=np.broadcast_to(block.matrix[:1], block.matrix.shape))
        if is_constant(block.matrix)
        else block
        for block in problem.grouped
    )
    problem = without_separated(replace(problem.take(slice(None)), grouped=blocks))
    rows = problem.observations
    return problem, {"lower": rows.lower[None], "upper": rows.upper[None]}


def joined(parts: Sequence[Refits]) -> Refits:
    """Put the refits of several batches end to end."""
    return Refits(
        *(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(Refits))
    )


def expanded(problem: Problem) -> Problem:
    """Repeat each row as often as its frequency weight says."""
    weights = problem.observations.weights
    if weights is None:
        return problem
    _check_whole(weights)
    if weights.sum() > MAX_ROWS:
        raise ValueError(
            f"Simulation draws a count for each of the {weights.sum():.0f} rows that freq_weights "
            f"stands for, and the limit is {MAX_ROWS:,}. bootstrap(kind='rows') has no such limit."
        )
    rows = np.repeat(np.arange(len(weights)), weights.astype(np.int64))
    return problem.take(rows).observing(weights=None)


def _check_whole(weights: Array) -> None:
    if not np.allclose(weights, np.round(weights), rtol=1e-10, atol=0):
        raise ValueError(
            "Resampling needs freq_weights that are whole numbers, because it draws the rows that "
            "they stand for. If they are sampling weights, pass them as prob_weights."
        )


@dataclass(frozen=True, eq=False)
class RightCensoring:
    """The conditional bootstrap of Davison and Hinkley (1997, section 3.5).

    A count is observed if it is below its row's censoring point. A censored row keeps its point.
    Any other row's point lies above its count, and is drawn from the Kaplan-Meier estimate of the
    censoring law given that.
    """

    rows: Observations
    is_censored: Array
    # The distinct censoring points, and the cumulative hazard of censoring through each.
    points: Array
    cumulative_hazard: Array

    @classmethod
    def of(cls, rows: Observations) -> RightCensoring:
        is_censored = rows.upper != rows.lower + 1
        if (is_censored & (rows.upper < (np.inf if rows.end is None else rows.end))).any():
            raise ValueError(
                "Simulating from the fit needs the scheme that censored the data, and for left or "
                "interval censoring the data do not reveal it. Resample rows instead, with "
                "bootstrap(kind='rows')."
            )
        points, events = np.unique(rows.lower[is_censored], return_counts=True)
        entered: Any = len(rows)
        if rows.first is not None:
            entered = np.searchsorted(np.sort(rows.first), points, side="right")
        hazard = events / (entered - np.searchsorted(np.sort(rows.lower), points))
        # A hazard of 1 stays finite, so that rows which enter later can go on from there.
        return cls(rows, is_censored, points, -np.cumsum(np.log(np.maximum(1 - hazard, 1e-30))))

    def draw(self, generator: np.random.Generator, count: int) -> Array:
        """Give a censoring point by replicate and row. It is inf for a row that has none."""
        lower = self.rows.lower
        passed = np.r_[0.0, self.cumulative_hazard][np.searchsorted(self.points, lower, "right")]
        reached = passed + generator.standard_exponential((count, len(lower)))
        drawn = np.r_[self.points, np.inf][self.cumulative_hazard.searchsorted(reached, "right")]
        return np.where(self.is_censored, lower, drawn)


@dataclass(frozen=True, eq=False)
class ResampledRows:
    """Draws rows with replacement, as new weights. `clusters` codes the rows that go together.

    With `has_copies`, a frequency counts clusters that are drawn apart, and not rows within one.
    """

    problem: Problem
    clusters: Array | None
    has_copies: bool = False

    @classmethod
    def of_units(cls, problem: Problem) -> ResampledRows:
        """Draw the problem's independent units."""
        source = cls.of(problem, problem.units)
        if problem.units is None or problem.unit_copies is None:
            return source
        _check_whole(problem.unit_copies)
        return replace(source, has_copies=bool((np.round(problem.unit_copies) > 1).any()))

    @classmethod
    def of(cls, problem: Problem, clusters: Array | None = None) -> ResampledRows:
        weights = problem.observations.weights
        if clusters is None:
            if problem.observations.frequencies is not None:
                _check_whole(problem.observations.frequencies)
            return cls(problem.compact, None)
        used = np.arange(len(clusters)) if weights is None else np.flatnonzero(weights)
        return cls(problem.take(used), np.unique(clusters[used], return_inverse=True)[1])

    def indispensable_clusters(self) -> int:
        """Count the clusters without any one of which some design has collinear columns."""
        assert self.clusters is not None
        found = set()
        for matrix in self.problem.matrices.values():
            basis = np.linalg.qr(matrix)[0]
            # Such a cluster holds a whole direction, so its leverages sum to 1 at least.
            leverages = np.bincount(self.clusters, np.einsum("ij,ij->i", basis, basis))
            for cluster in np.flatnonzero(leverages > _WHOLE):
                if np.linalg.norm(basis[self.clusters == cluster], 2) > _WHOLE:
                    found.add(cluster)
        return len(found)

    @property
    def _copies(self) -> Array:
        """The frequency of each cluster, or else of each row."""
        counts = np.asarray(self.problem.observations.frequencies)
        if self.clusters is None:
            return counts
        return counts[np.unique(self.clusters, return_index=True)[1]]

    def draw(self, generator: np.random.Generator, count: int) -> dict[str, Array]:
        """Give ``weights``, by replicate and row."""
        rows = self.problem.observations
        if self.clusters is not None and not self.has_copies:
            times = _times_drawn(generator, count, self.clusters.max() + 1)[:, self.clusters]
            return {"weights": times if rows.weights is None else times * rows.weights}
        if rows.frequencies is None:
            return {"weights": _times_drawn(generator, count, len(rows))}
        # Rows are drawn as often as they occur, and keep their sampling weights.
        copies = self._copies
        times = generator.multinomial(round(copies.sum()), copies / copies.sum(), count)
        times = times if self.clusters is None else times[:, self.clusters]
        return {
            "weights": times * (1.0 if rows.sampling_weights is None else rows.sampling_weights)
        }

    def batches(self, generator: np.random.Generator, count: int) -> Iterator[Batch]:
        if not self.problem.grouped:
            yield self.problem, self.draw(generator, count)
            return
        assert self.clusters is not None
        nested = [is_nested(block.codes, self.clusters) for block in self.problem.grouped]
        for rows, draw in self.cluster_draws(generator, count):
            problem = self.problem.take(rows)
            # A cluster drawn twice becomes two, and so does each level within it.
            blocks = [
                _split(block, draw) if splits else block.without_empty_levels()
                for block, splits in zip(problem.grouped, nested, strict=True)
            ]
            yield _alone(replace(problem, grouped=tuple(blocks)))

    def cluster_draws(
        self, generator: np.random.Generator, count: int
    ) -> Iterator[tuple[Array, Array]]:
        """Yield the rows of each resample of clusters, and the draw that each row comes from."""
        assert self.clusters is not None
        order, sizes = np.argsort(self.clusters, kind="stable"), np.bincount(self.clusters)
        starts = np.cumsum(sizes) - sizes
        for _ in range(count):
            drawn = generator.integers(len(sizes), size=len(sizes))
            draw = np.repeat(np.arange(len(drawn)), sizes[drawn])
            # Each row is the nth of its draw's cluster.
            nth = np.arange(len(draw)) - (np.cumsum(sizes[drawn]) - sizes[drawn])[draw]
            yield order[starts[drawn][draw] + nth], draw


def _split(block: GroupedBlock, draw: Array) -> GroupedBlock:
    codes = crossed(draw, block.codes)
    return replace(block, codes=codes, n_levels=int(codes.max()) + 1)


def _times_drawn(generator: np.random.Generator, count: int, units: int) -> Array:
    """Draw as many units as there are, and count each, for each of `count` replicates."""
    drawn = generator.integers(units, size=(count, units)) + units * np.arange(count)[:, None]
    return np.bincount(drawn.ravel(), minlength=drawn.size).reshape(drawn.shape).astype(float)
