"""The bootstrap of a fit's coefficients."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from dlreg._estimation.estimate import Estimate
from dlreg._estimation.refit import refit
from dlreg._exceptions import BoundaryWarning, unknown_name, warn
from dlreg._inference import replicates, resampling, ridges
from dlreg._inference.fit import Fit, check_alpha
from dlreg._numerics.jets import Array

KINDS = ("rows", "parametric")
# A refit with one peak is so quick that a task needs many. One with several needs few.
_CHUNK, _SLOW_CHUNK = 125, 20
# A limit can void the errors of coefficients that stay put. One that runs has moved this far.
_RUNS_OFF = 2.0


class BootstrapResults:
    """Bootstrap draws of the coefficients.

    Attributes
    ----------
    params : DataFrame
        One row for each replicate. A replicate that failed is a row of NaN. In one that ended at
        a limit, the coefficients that run away are ``inf`` or ``-inf``.
    bse : Series
        The standard deviations over the replicates that did not fail. It is ``inf`` for a
        coefficient that runs away in any of them, and NaN for one that does so in the fit itself.
    failed, at_limit : Series of bool
        Which replicates failed, and which ended at a limit.
    nrep, n_failed, n_limit : int
        How many replicates were drawn, failed, and ended at a limit.
    kind : {"rows", "clusters", "parametric"}
    """

    def __init__(
        self, params: pd.DataFrame, failed: Array, at_limit: Array, is_void: Array, kind: str
    ) -> None:
        self.params, self.kind, self._is_void = params, kind, is_void
        self.failed, self.at_limit = pd.Series(failed), pd.Series(at_limit)
        self.nrep, self.n_failed, self.n_limit = len(params), int(failed.sum()), int(at_limit.sum())

    @property
    def _draws(self) -> Array:
        """The replicates that did not fail. Fewer than two say nothing."""
        draws = self.params.to_numpy()[~self.failed.to_numpy()]
        if len(draws) < 2:
            return np.full((2, len(self._is_void)), np.nan)
        return np.where(self._is_void, np.nan, draws)

    @property
    def bse(self) -> pd.Series:
        draws = self._draws
        with np.errstate(all="ignore"):
            spread = np.where(np.isinf(draws).any(axis=0), np.inf, draws.std(axis=0, ddof=1))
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
            among the draws that run away.
        """
        check_alpha(alpha)
        draws, shares = self._draws, [alpha / 2, 1 - alpha / 2]
        below, above = (np.quantile(draws, shares, axis=0, method=m) for m in ("lower", "higher"))
        largest = np.finfo(float).max / 4
        ends = np.quantile(np.clip(draws, -largest, largest), shares, axis=0)
        ends = np.select([np.isinf(below), np.isinf(above)], [below, above], ends)
        return pd.DataFrame(ends.T, self.params.columns)

    def __repr__(self) -> str:
        table = pd.concat([self.bse, self.conf_int()], axis=1)
        table.columns = ["std err", "[0.025", "0.975]"]
        return (
            f"Bootstrap ({self.kind}): {self.nrep} replicates, {self.n_failed} failed, "
            f"{self.n_limit} at a limit\n{table.to_string()}"
        )


def bootstrap(
    fit: Fit, nrep: int, kind: str, groups: Any, rng: Any, n_jobs: int | None, progress: bool | None
) -> BootstrapResults:
    """Refit `nrep` resamples, and warn of those that fail or end at a limit."""
    fit.require_maximum("The bootstrap")
    with np.errstate(all="ignore"):
        source = _source(fit, kind, groups)
    is_slow = fit.estimate.boundary is not None or any(
        p.reach.walk and p.name != fit.structure.main and p.name not in fit.structure.fixed
        for p in fit.structure.parameters
    )
    chunks = replicates.run(
        _Task(source, fit.estimate),
        nrep,
        rng=rng,
        n_jobs=n_jobs,
        progress=progress,
        description="bootstrap",
        chunk_size=resampling.chunk_size(source.problem, _SLOW_CHUNK if is_slow else _CHUNK),
    )
    draws, failed, at_limit = map(np.concatenate, zip(*chunks, strict=True))
    results = BootstrapResults(
        pd.DataFrame(draws, columns=fit.labels),
        failed,
        at_limit,
        fit.estimate.runaway,
        kind if groups is None else "clusters",
    )
    _report(results)
    return results


def _source(
    fit: Fit, kind: str, groups: Any
) -> resampling.SimulatedCounts | resampling.ResampledRows:
    if kind not in KINDS:
        raise ValueError(unknown_name("kind", kind, KINDS))
    if not fit.estimate.converged and fit.estimate.boundary is None:
        raise ValueError("This fit did not converge. Fit again without maxiter and start_params.")
    if groups is not None:
        if kind != "rows":
            raise ValueError("groups resamples clusters of rows, so it needs kind='rows'.")
        codes = fit.sample.clusters(groups)
        if len(codes) > 1:
            raise ValueError(
                "The bootstrap resamples one cluster variable. For two-way clusters, fit with "
                "cov_type='cluster'."
            )
        return resampling.ResampledRows.of(fit.problem, codes[0])
    if fit.covariance.kind in ("cluster", "HAC"):
        warn(
            f"This bootstrap treats the rows as independent, though the fit has cov_type="
            f"{fit.covariance.kind!r}. Pass groups= to resample clusters, or blocks of time."
        )
    if kind == "rows":
        return resampling.ResampledRows.of(fit.problem)
    return resampling.SimulatedCounts.of(fit)


@dataclass(frozen=True, eq=False)
class _Task:
    """What a worker receives: arrays and a family, but no formula."""

    source: resampling.SimulatedCounts | resampling.ResampledRows
    estimate: Estimate

    def __call__(self, generator: np.random.Generator, count: int) -> tuple[Array, Array, Array]:
        problem, drawn = self.source.problem, self.source.draw(generator, count)
        refits = refit(problem, self.estimate, drawn)
        for i in np.flatnonzero(refits.at_limit):
            draw, runaway = refits.params[i], refits.runaway[i]
            # A coefficient that runs away in the fit itself is measured from zero.
            centre = np.where(self.estimate.runaway, 0.0, self.estimate.params)
            runs = runaway & (np.sign(draw) * (draw - centre) > _RUNS_OFF * ridges.units(problem))
            draw[runs] = np.copysign(np.inf, draw[runs])
        return refits.params, refits.failed, refits.at_limit


def _report(results: BootstrapResults) -> None:
    if results.n_failed:
        warn(
            f"{results.n_failed} of {results.nrep} bootstrap replicates failed, as when a resample "
            "lacks a rare level of a factor. They are NaN in params, and bse and conf_int() rest "
            "on the others. Merge rare levels, or use kind='parametric'.",
            ConvergenceWarning,
        )
    if results.n_limit:
        warn(
            f"{results.n_limit} of {results.nrep} bootstrap replicates ended at a limit. They are "
            "kept, and a coefficient that runs away in one is infinite there, as is its bse. Use "
            "percentile or profile intervals for it.",
            BoundaryWarning,
        )
