"""The law of a statistic under a fitted model, by a parametric bootstrap that refits."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dlreg._exceptions import warn
from dlreg._inference import validity
from dlreg._inference.fit import Fit
from dlreg._inference.resampling import replicates
from dlreg._inference.resampling.draws import SimulatedCounts, chunk_size
from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array
from dlreg._optimize import refit, search

# It may read an estimate's coefficients, integer and effects only, and gives one or more numbers.
Statistic = Callable[[Problem, Estimate], Any]

_LARGEST_CHUNK = 50
_TOLERATED_FAILURES = 0.05


@dataclass(frozen=True, eq=False)
class _Task:
    source: SimulatedCounts
    statistic: Statistic
    width: int

    def __call__(self, generator: np.random.Generator, count: int) -> Array:
        values = np.full((count, self.width), np.nan)
        with np.errstate(all="ignore"):
            batches = self.source.batches(generator, count)
            fits = (pair for batch in batches for pair in _fitted(*batch, self.source.estimate))
            for i, (problem, estimate) in enumerate(fits):
                if estimate is not None:
                    values[i] = self.statistic(problem, estimate)
        return values


def _fitted(
    problem: Problem, drawn: Mapping[str, Array], near: Estimate
) -> Iterator[tuple[Problem, Estimate | None]]:
    """Yield each replicate of a batch with its estimate, which is None if the refit failed."""
    if problem.grouped:
        # The batch is the problem itself, and its law needs the effects that `refit` leaves out.
        try:
            estimate = search(problem)
        except ValueError:
            yield problem, None
        else:
            yield problem, estimate if estimate.converged else None
        return
    refits = refit(problem, near, drawn)
    for i, failed in enumerate(refits.failed):
        replicate = problem.observing(**{name: array[i] for name, array in drawn.items()})
        integer = None if np.isnan(refits.integer[i]) else refits.integer[i]
        yield replicate, None if failed else replace(near, params=refits.params[i], integer=integer)


def null_draws(
    fit: Fit,
    statistic: Statistic,
    width: int,
    nrep: int,
    description: str,
    source: Callable[[Fit], Any] = SimulatedCounts.of,
    **options: Any,
) -> Array:
    """Give a row of `width` statistics for each of the `nrep` replicates that could be refitted.

    `source` makes what draws them, which has the members of a `SimulatedCounts`.
    """
    if isinstance(nrep, bool) or not isinstance(nrep, int | np.integer) or nrep < 0:
        raise ValueError(f"nrep must be a whole number, at least 0, not {nrep!r}.")
    if nrep == 0:
        return np.empty((0, width))
    validity.check("bootstrap test", fit)
    if not fit.estimate.converged:
        warn(
            "The fit did not converge, but the bootstrap's refits do, so its p-values are not "
            "valid. Fit again without maxiter or start_params."
        )
    task = _Task(source(fit), statistic, width)
    size = chunk_size(task.source.problem, _LARGEST_CHUNK)
    values = np.vstack(
        replicates.run(task, nrep, description=description, chunk_size=size, **options)
    )
    values = values[~np.isnan(values).any(axis=1)]
    if nrep - len(values) > _TOLERATED_FAILURES * nrep:
        warn(
            f"{nrep - len(values)} of {nrep} bootstrap samples could not be refitted, and the "
            "p-values rest on the others. Try a model with fewer parameters."
        )
    return values


def upper_pvalue(observed: float, draws: Array) -> float:
    """Give the share of the statistics, the observed one among them, that are at least as large."""
    if not len(draws) or np.isnan(observed):
        return np.nan
    # Equal samples give statistics that differ by the error of the optimisation.
    ties = np.isclose(draws, observed, rtol=1e-6, atol=1e-7)
    return float((1 + np.count_nonzero((draws > observed) | ties)) / (1 + len(draws)))


def describe_bootstrap(nrep: int, n_failed: int) -> str:
    """Say how large a bootstrap was."""
    if not nrep:
        return "No bootstrap was run. Pass nrep for its p-values."
    return f"Parametric bootstrap: {nrep} samples, of which {n_failed} could not be refitted."
