"""The bootstrap of a fit's coefficients."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from dlreg._design import Sample
from dlreg._exceptions import BoundaryWarning, unknown_name, warn
from dlreg._inference import validity
from dlreg._inference.fit import Fit, check_alpha
from dlreg._inference.resampling import draws as resampling
from dlreg._inference.resampling import replicates
from dlreg._inference.resampling.samples import samples
from dlreg._inference.units import is_nested, require_whole_units
from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array
from dlreg._optimize import Refits, coefficient_units, has_unusual_order, refit

KINDS = ("rows", "parametric")
# A refit with one local maximum is so quick that a task needs many. One with several needs few.
_CHUNK, _SLOW_CHUNK = 125, 20
# A coefficient may still be settling at a limit. One that runs has moved this far.
_RUNS_OFF = 2.0
# A resample lacks a given cluster 37% of the time. With this many needed, nine in ten fail.
_TOO_MANY_NEEDED = 5
# Resampling G groups understates a variance by about 1 / G, and estimates it poorly.
_FEW_GROUPS = 15
_LACKS_ROWS = (
    "the columns were collinear, as when a resample lacks a rare level of a factor. Merge rare "
    "levels, or use kind='parametric'."
)
_LACKS_CLUSTERS = (
    "the columns were collinear, as when a resample lacks the few clusters that have some level "
    "of a factor. Merge such levels, or fit with cov_type='cluster'."
)
_NO_MAXIMUM = (
    "the search reached no maximum, as when the data say little about a shape. Hold it with "
    "fixed=, or fit a smaller family."
)


class BootstrapResults:
    """Bootstrap draws of the coefficients.

    Attributes
    ----------
    params : DataFrame
        One row for each replicate. A replicate that failed is a row of NaN. In one that ended at
        a limit, the coefficients that run away are ``inf`` or ``-inf``, and any of which it says
        nothing are NaN.
    bse : Series
        The standard deviations over the replicates that did not fail. It is ``inf`` for a
        coefficient that runs away or is unknown in any of them, or runs away in the fit itself.
    failed, at_limit : Series of bool
        Which replicates failed, and which ended at a limit.
    nrep, n_failed, n_limit : int
        How many replicates were drawn, failed, and ended at a limit.
    kind : {"rows", "clusters", "parametric"}
        Subjects with several episodes are clusters.
    statistics : Series, DataFrame or None
        The values of any `statistic`, with a row for each replicate, and NaN if that failed.
    """

    statistics: Any = None

    def __init__(
        self, params: pd.DataFrame, failed: Array, at_limit: Array, runs: Array, kind: str
    ) -> None:
        # `runs` is the sign of the way that each coefficient runs in the fit itself, or 0.
        self.params, self.kind, self._runs = params, kind, runs
        self.failed, self.at_limit = pd.Series(failed), pd.Series(at_limit)
        self.nrep, self.n_failed, self.n_limit = len(params), int(failed.sum()), int(at_limit.sum())

    def _draws(self, unknown: float) -> Array:
        """Give the replicates that did not fail. Fewer than two say nothing."""
        draws = self.params.to_numpy()[~self.failed.to_numpy()]
        draws = np.where(np.isnan(draws), unknown, draws)
        return draws if len(draws) > 1 else np.full((2, len(self._runs)), np.nan)

    @property
    def bse(self) -> pd.Series:
        draws = self._draws(unknown=np.inf)
        is_infinite = np.isinf(draws).any(axis=0) | (self._runs != 0)
        with np.errstate(all="ignore"):
            spread = np.where(is_infinite, np.inf, draws.std(axis=0, ddof=1))
        return pd.Series(spread, self.params.columns)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give percentile intervals, over the replicates that did not fail.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The lower ends in column 0, and the upper in column 1. An end is infinite if it falls
            among the draws that run away, or if the fit itself runs that way. Where nearly all
            draws run one way, they bound neither side, and both ends are open. A draw that is
            unknown counts against both ends.
        """
        check_alpha(alpha)
        lower = _percentile(self._draws(unknown=-np.inf), alpha / 2)
        ends = np.array([lower, _percentile(self._draws(unknown=np.inf), 1 - alpha / 2)])
        endless = np.array([[-np.inf], [np.inf]])
        is_open = (np.sign(endless) == self._runs) | (ends == -endless)
        return pd.DataFrame(np.where(is_open, endless, ends).T, self.params.columns)

    def __repr__(self) -> str:
        table = pd.concat([self.bse, self.conf_int()], axis=1)
        table.columns = ["std err", "[0.025", "0.975]"]
        return (
            f"Bootstrap ({self.kind}): {self.nrep} replicates, {self.n_failed} failed, "
            f"{self.n_limit} at a limit\n{table.to_string()}"
        )


def _percentile(draws: Array, share: float) -> Array:
    """Interpolate between the draws of each column, unless one of the two is infinite."""
    below, above = (np.quantile(draws, share, axis=0, method=m) for m in ("lower", "higher"))
    largest = np.finfo(float).max / 4
    between = np.quantile(np.clip(draws, -largest, largest), share, axis=0)
    return np.select([np.isinf(below), np.isinf(above)], [below, above], between)


def bootstrap(
    fit: Fit,
    nrep: int,
    kind: str,
    groups: Any,
    rng: Any,
    n_jobs: int | None,
    progress: bool | None,
    statistic: Callable[[Refits, Iterator[Sample]], Any] | None = None,
) -> BootstrapResults:
    """Refit `nrep` resamples, and warn of those that fail or end at a limit.

    A `statistic` gets the refits and, made only if it asks, their samples. It gives `statistics`.
    """
    if kind not in KINDS:
        raise ValueError(unknown_name("kind", kind, KINDS))
    if kind == "parametric":
        validity.check("parametric bootstrap", fit)
    else:
        by_rows = groups is None and not fit.design.grouped_terms
        validity.check("bootstrap" if by_rows else "cluster bootstrap", fit)
    with np.errstate(all="ignore"):
        source = _source(fit, kind, groups)
        _check_order(fit)
    is_slow = (
        fit.estimate.boundary is not None
        or bool(fit.problem.grouped)
        or any(
            p.search_bounds.is_profiled
            and p.name != fit.structure.main
            and p.name not in fit.structure.fixed
            for p in fit.structure.parameters
        )
    )
    size = resampling.chunk_size(source.problem, _SLOW_CHUNK if is_slow else _CHUNK)
    rng = replicates.as_generator(rng)
    same_draws = replicates.chunks(nrep, copy.deepcopy(rng), size)
    chunks = replicates.run(
        _Task(source, fit.estimate),
        nrep,
        rng=rng,
        n_jobs=n_jobs,
        progress=progress,
        description="bootstrap",
        chunk_size=size,
    )
    parts, draws, causes = zip(*chunks, strict=True)
    refits = resampling.joined(parts)
    results = BootstrapResults(
        pd.DataFrame(np.concatenate(draws), columns=fit.labels),
        refits.failed,
        refits.at_limit,
        np.copysign(fit.estimate.unbounded, fit.estimate.params),
        kind if getattr(source, "clusters", None) is None else "clusters",
    )
    if statistic is not None:
        drawn = (x for draw in same_draws for x in samples(fit.sample, fit.problem, source, *draw))
        results.statistics = statistic(refits, drawn)
    _report(results, np.concatenate(causes), fit.estimate)
    return results


def _source(
    fit: Fit, kind: str, groups: Any
) -> resampling.SimulatedCounts | resampling.ResampledRows:
    problem = fit.problem
    if not fit.estimate.converged and fit.estimate.boundary is None:
        raise ValueError("This fit did not converge. Fit again without maxiter and start_params.")
    if groups is not None:
        if kind != "rows":
            raise ValueError("groups resamples clusters of rows, so it needs kind='rows'.")
        codes, *others = fit.sample.clusters(groups)
        if others:
            raise ValueError(
                "The bootstrap resamples one cluster variable. For two-way or multiway clusters, "
                "fit with cov_type='cluster'."
            )
        assert fit.data is not None
        require_whole_units(fit.data, codes, "groups")
        return _clusters(problem, codes)
    if kind == "parametric":
        return resampling.SimulatedCounts.of(fit)
    if not problem.grouped:
        return resampling.ResampledRows.of_units(problem)
    units = problem.units
    # An absorbed factor that changes within subjects, such as the period, cannot be resampled.
    whole = [block for block in problem.grouped if units is None or is_nested(units, block.codes)]
    if whole and not problem.has_random_effects:
        block = max(whole, key=lambda block: block.n_levels)
        codes, name = block.codes, f"levels of {block.group}"
    elif resampling.ResampledRows.of_units(problem).has_copies:
        raise ValueError(
            "Beside absorbed effects that change within subjects, the bootstrap cannot draw the "
            "subjects that freq_weights stands for. Write that factor in the formula, as C(name)."
        )
    else:
        codes, name = np.asarray(units), "independent groups"
    if (count := len(np.unique(codes))) < _FEW_GROUPS:
        warn(
            f"The bootstrap resamples the {count} {name}, and with so few its errors tend to be "
            "too small. Compare them with those of kind='parametric'."
        )
    return _clusters(problem, codes)


def _clusters(problem: Problem, codes: Array) -> resampling.ResampledRows:
    """Resample clusters, unless hardly any resample could be fitted."""
    source = resampling.ResampledRows.of(problem, codes)
    assert source.clusters is not None
    needed, total = source.indispensable_clusters(), len(np.unique(source.clusters))
    if needed >= min(_TOO_MANY_NEEDED, total):
        raise ValueError(
            f"{needed} of the {total} clusters have a coefficient that rests on them alone, as "
            "with a dummy for each cluster, and a resample that lacks one cannot be fitted. "
            "For the errors of the other terms, put such dummies in absorb=, or fit with "
            "cov_type='cluster'."
        )
    return source


def _check_order(fit: Fit) -> None:
    """Warn of a fit whose exchangeable parameters are not in the order of its refits."""
    estimate = fit.estimate
    if estimate.boundary is not None or not len(estimate.params):
        return
    if has_unusual_order(fit.problem, estimate):
        warn(
            f"The replicates put the exchangeable parameters of {fit.name} in their usual order, "
            "and this fit has them in the other. Fit again without start_params."
        )


@dataclass(frozen=True, eq=False)
class _Task:
    """What a worker receives: arrays and a family, but no formula."""

    source: resampling.SimulatedCounts | resampling.ResampledRows
    estimate: Estimate

    def __call__(self, generator: np.random.Generator, count: int) -> tuple[Refits, Array, Array]:
        """Give the refits, their coefficients with inf for what runs away, and why any failed."""
        parts, causes = [], []
        for problem, drawn in self.source.batches(generator, count):
            parts.append(refit(problem, self.estimate, drawn))
            for i, failed in enumerate(parts[-1].failed):
                values = {name: array[i] for name, array in drawn.items()}
                causes.append(self._cause(problem.observing(**values)) if failed else "")
        refits = resampling.joined(parts)
        draws = refits.params.copy()
        if refits.at_limit.any():
            # A coefficient that runs away in the fit itself is measured from zero.
            centre = np.where(self.estimate.unbounded, 0.0, self.estimate.params)
            is_far = np.sign(draws) * (draws - centre) > _RUNS_OFF * coefficient_units(
                self.source.problem
            )
            runs = refits.runaway & is_far & refits.at_limit[:, None]
            draws[runs] = np.copysign(np.inf, draws[runs])
        draws[refits.unknown] = np.nan
        return refits, draws, np.array(causes, dtype=object)

    def _cause(self, failed: Problem) -> str:
        try:
            with np.errstate(all="ignore"):
                failed.bases  # noqa: B018
        except ValueError:
            is_clustered = getattr(self.source, "clusters", None) is not None
            return _LACKS_CLUSTERS if is_clustered else _LACKS_ROWS
        return _NO_MAXIMUM


def _report(results: BootstrapResults, causes: Array, estimate: Estimate) -> None:
    if results.n_failed:
        warn(
            f"{results.n_failed} of {results.nrep} bootstrap replicates failed. They are NaN in "
            f"params, and bse and conf_int() rest on the others. {replicates.tally(causes)}",
            ConvergenceWarning,
        )
    notes = []
    if results.n_limit:
        notes.append(
            f"{results.n_limit} of {results.nrep} bootstrap replicates ended at a limit, and are "
            "kept."
        )
    if len(infinite := results.params.columns[np.isinf(results.bse)]):
        names = ", ".join(infinite[:8]) + (", ..." if len(infinite) > 8 else "")
        notes.append(
            f"What runs away has an infinite bse: {names}. Use conf_int(), whose ends may be open, "
            "or the fit's conf_int_profile()."
        )
    if (estimate.runaway & ~estimate.unbounded).any():
        notes.append(
            "The fit itself is at a limit where no standard error holds, such as the end of a "
            "support. The bootstrap is not consistent there, so even its finite errors and "
            "intervals are only a rough guide."
        )
    if notes:
        warn(" ".join(notes), BoundaryWarning)
