"""Simulation studies of the estimators."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from dlreg._design import type2_censored
from dlreg._distribution.frozen import Distribution
from dlreg._exceptions import unknown_name, warn
from dlreg._inference.fit import Covariance, Fit, check_alpha
from dlreg._inference.prediction import natural
from dlreg._inference.prediction.intervals import get_prediction
from dlreg._inference.prediction.quantities import Target
from dlreg._inference.resampling import replicates
from dlreg._inference.resampling.draws import LARGEST_COUNT
from dlreg._models.base import DiscreteLifetimeModel
from dlreg._models.by_scale import SCALE, ByScale, log_scale, takes_scale
from dlreg._models.options import make_structure
from dlreg._numerics.jets import Array, value_of
from dlreg._optimize import HeldByData, match_moments, search
from dlreg.families._family import Family

_ESTIMATORS = {"mle": search, "moments": match_moments}
_AT_A_COUNT = ("reliability", "hazard", "alternative_hazard")
_ORDINARY, _FAILED, _LIMIT = range(3)
_OUTCOMES = np.array(["ordinary", "failed", "limit"])
_CHUNK = 20
_UNSOLVED = {"mle": "the search did not converge.", "moments": "the equations had no solution."}


def monte_carlo(
    family: type[DiscreteLifetimeModel],
    params: Mapping[str, float],
    nobs: Any,
    nrep: int = 1000,
    *,
    method: str = "mle",
    censoring: float | None = 0.0,
    at: int | None = None,
    fixed: Mapping[str, float] | None = None,
    alpha: float = 0.05,
    rng: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    return_replicates: bool = False,
) -> Any:
    """Study an estimator on samples from a family, without covariates.

    Parameters
    ----------
    family : class
        A model class, such as ``dlreg.EDW``.
    params : dict
        The true value of every parameter that is not in `fixed`, on the natural scale. As in
        `dist`, ``scale`` may stand for the main p, and is then reported in its place.
    nobs : int or list of int
        The sample sizes.
    nrep : int, default 1000
        The number of samples of each size.
    method : {"mle", "moments"}, default "mle"
        Estimate as `fit` or as `fit_moments` does. Moments take no censoring.
    censoring : float, default 0
        The share c censored in a Type-II test, which stops at failure r = round((1 - c) n). Units
        tied with that failure count as failures too.
    at : int, optional
        Add rows for the reliability, hazard and alternative hazard at this count.
    fixed : dict, optional
        Parameters that each fit holds at these values. They are true too, unless `params` has
        others.
    alpha : float, default 0.05
        One minus the level of the intervals, which are those of `natural_params` and
        `get_prediction`.
    rng : int or numpy.random.Generator, optional
        A seed gives the same samples for every `n_jobs`, `method` and `censoring`.
    n_jobs : int, optional
        The number of joblib workers, or -1 for all. By default it follows
        ``joblib.parallel_config``.
    progress : bool, optional
        Show a bar. The default is to do so on a terminal or in a notebook.
    return_replicates : bool, default False
        Return the pair (table, replicates).

    Returns
    -------
    table : DataFrame
        Indexed by ``nobs`` and ``parameter``, on the natural scale.

        - ``true`` is the value simulated from. DAW's two factors are put in the order that its
          fits give them, with alpha <= alpha2, unless a parameter is fixed.
        - ``mean``, ``bias``, ``mse``, ``variance`` (mse - bias^2), ``rel_bias`` (abs(bias / true))
          and ``rel_rmse`` (sqrt(mse) / abs(true)) are over the ``n_used`` ordinary fits.
        - So are ``median``, ``median_bias`` and ``median_abs_error``, which a few huge estimates
          do not move. Quote them for a shape that lies on a ridge of the likelihood.
        - The means ``se``, ``ci_lower``, ``ci_upper`` and ``width``, and the share ``coverage``,
          are over the ``n_intervals`` of those that have an interval. An integer `a` has none.
        - ``failed`` and ``limit`` are the shares of all `nrep` samples that are left out.
    replicates : DataFrame
        Only on request. It has ``estimate``, ``se``, ``ci_lower``, ``ci_upper`` and ``outcome`` by
        ``nobs``, ``replicate`` and ``parameter``. The outcome is ``"ordinary"``, or else
        ``"limit"`` or ``"failed"``, and then the numbers are NaN.

    Warns
    -----
    ConvergenceWarning
        Once, if any fit failed. It counts the failures by cause.

    Notes
    -----
    A fit is at a limit if it has a `boundary`, where an estimate may be infinite. It has failed
    if it did not converge otherwise, if the moment equations have no solution, or if the sample
    is one that a model refuses, such as only zeros. All other fits are ordinary. So where those
    shares are large, the other columns describe a selected part of the samples, and should be
    quoted with them.

    For a family on 0..a-1, the moment estimator is the best match with `a` above the largest
    count. A fit in which that rule binds is ordinary, though it does not solve the equations. The
    rule only ever raises `a`, so it adds a positive bias.

    Examples
    --------
    >>> true = {"beta": 0.3, "theta": 2, "alpha": 1.3}
    >>> table = dlreg.monte_carlo(dlreg.DAPTWE, true, [30, 60, 100], censoring=0.3, at=1, rng=0)
    """
    study = _Study.checked(family, params, method, censoring or 0.0, at, fixed, alpha)
    sizes = study.checked_sizes(nobs)
    generator = replicates.as_generator(rng)
    calls = [(n, *chunk) for n in sizes for chunk in replicates.chunks(nrep, generator, _CHUNK)]
    counts = [count for *_, count in calls]
    # Workers in threads restore the warning filters in any order, and this puts them right.
    with warnings.catch_warnings():
        chunks = replicates.call_all(
            study, calls, counts, n_jobs=n_jobs, progress=progress, description="samples"
        )
    *parts, causes = (np.concatenate(x) for x in zip(*chunks, strict=True))
    values, outcomes = (np.split(x, len(sizes)) for x in parts)
    if failed := np.count_nonzero(causes):
        warn(
            f"{failed} of {len(causes)} samples failed, and the table describes only the others. "
            + replicates.tally(causes),
            ConvergenceWarning,
        )
    with np.errstate(all="ignore"):
        tables = [_summary(study.truth, *pair) for pair in zip(values, outcomes, strict=True)]
    table = pd.concat(tables, keys=sizes, names=["nobs", "parameter"])
    if not return_replicates:
        return table
    index = pd.MultiIndex.from_product(
        [sizes, range(len(outcomes[0])), list(study.truth)],
        names=["nobs", "replicate", "parameter"],
    )
    draws = pd.DataFrame(parts[0].reshape(len(index), -1), index, natural.COLUMNS)
    return table, draws.assign(outcome=_OUTCOMES[parts[1]].repeat(len(study.truth)))


@dataclass(frozen=True, eq=False)
class _Study:
    """One setting. `truth` has the true value of each quantity that is reported."""

    family: type[DiscreteLifetimeModel]
    law: Distribution
    fixed: dict[str, float]
    method: str
    censoring: float
    at: int | None
    alpha: float
    truth: dict[str, float]

    @classmethod
    def checked(
        cls,
        family: Any,
        params: Any,
        method: str,
        censoring: Any,
        at: Any,
        fixed: Any,
        alpha: float,
    ) -> _Study:
        if not (isinstance(family, type) and issubclass(family, DiscreteLifetimeModel)):
            raise ValueError(f"family must be a model class, such as dlreg.DW, not {family!r}.")
        if method not in _ESTIMATORS:
            raise ValueError(unknown_name("method", method, _ESTIMATORS))
        if not (isinstance(censoring, numbers.Real) and 0 <= float(censoring) < 1):
            raise ValueError(
                f"censoring must be a share in [0, 1), such as 0.3, not {censoring!r}."
            )
        if censoring and method == "moments":
            raise ValueError("Censored counts have no sample moments. Use method='mle'.")
        if at is not None and not _is_count(at):
            raise ValueError(f"at must be one count, such as 1, not {at!r}.")
        if not hasattr(params, "items") or any(np.ndim(value) for _, value in params.items()):
            raise ValueError("params must be a dict with one number for each parameter.")
        check_alpha(alpha)
        declared = family._declared_family()
        structure = make_structure(declared, None, fixed, None)
        fixed, names = dict(structure.fixed), {p.name: p.name for p in declared.parameters}
        if SCALE in params and takes_scale(declared):
            names[structure.main], declared = SCALE, ByScale(declared)
        params = {**{names[name]: value for name, value in fixed.items()}, **params}
        law = family.dist(**params)
        if not fixed:
            params = _as_fits_order_them(declared, params)
        truth = {shown: float(params[shown]) for name, shown in names.items() if name not in fixed}
        if not truth:
            raise ValueError("Every parameter is fixed, so there is nothing to estimate.")
        if at is not None:
            truth |= {name: float(getattr(law, name)(at)) for name in _AT_A_COUNT}
        return cls(family, law, fixed, method, float(censoring), at, alpha, truth)

    def checked_sizes(self, nobs: Any) -> list[int]:
        given = list(nobs) if np.iterable(nobs) else [nobs]
        sizes = [replicates.whole_number(n, "Each of nobs") for n in given]
        if not sizes or len(set(sizes)) < len(sizes):
            raise ValueError(f"nobs must list one or more different sizes, not {nobs!r}.")
        free = len(self.family.family.parameters) - len(self.fixed)
        if min(sizes) < free or self._failures(min(sizes)) < 1:
            raise ValueError(
                f"A sample of {min(sizes)} is too small. It needs a row for each parameter, and a "
                "failure before the test stops."
            )
        return sizes

    def _failures(self, n: int) -> int:
        return round((1 - self.censoring) * n)

    def __call__(self, n: int, generator: np.random.Generator, count: int) -> tuple[Array, ...]:
        """Give estimates, errors and ends by replicate and quantity, outcomes, and their causes."""
        values = np.full((count, len(self.truth), len(natural.COLUMNS)), np.nan)
        outcomes, causes = np.full(count, _FAILED), np.full(count, "", dtype=object)
        with np.errstate(all="ignore"):
            for i in range(count):
                y = self.law.rvs(n, random_state=generator)
                try:
                    fit = self._fit(y)
                except ValueError as error:
                    causes[i] = self._refusal(y, error)
                    continue
                if fit.estimate.boundary is not None:
                    outcomes[i] = _LIMIT
                elif fit.estimate.converged or isinstance(fit.estimate, HeldByData):
                    outcomes[i], values[i] = _ORDINARY, self._quantities(fit)
                else:
                    causes[i] = _UNSOLVED[self.method]
        return values, outcomes, causes

    def _refusal(self, y: Array, error: ValueError) -> str:
        """Word why a model refuses a sample, alike for all samples with that fault."""
        last = np.sort(y)[self._failures(len(y)) - 1]
        if last + (last < y.max()) > LARGEST_COUNT:
            return (
                "a count was above 1e12, the largest that a model takes. Choose shorter lives, "
                "or stop the test earlier with censoring=."
            )
        if not y.any():
            return "every count was zero."
        return f"the fit was refused: {error}"

    def _fit(self, y: Array) -> Fit:
        status = None
        if self.censoring:
            last = np.sort(y)[self._failures(len(y)) - 1]
            y, status = type2_censored(y[y <= last], len(y)).to_numpy().T
        model = self.family(y, status=status, fixed=self.fixed)
        data = model._data
        estimate = _ESTIMATORS[self.method](data.problem)  # type: ignore[operator]
        name = self.family.__name__
        return Fit(name, model._structure, model._design, estimate, Covariance(), len(y), data)

    def _quantities(self, fit: Fit) -> Array:
        row = natural.one_row(fit, None, natural.mean_row(fit))
        table = natural.natural_params(fit, row, self.alpha)
        lines = dict(zip(table.index, table.to_numpy(), strict=True))
        if SCALE in self.truth and SCALE not in lines:  # another link is the family's default
            log_s = log_scale(fit.structure.family, fit.working(row, 1))
            se, z = fit.standard_errors(fit.gradient(log_s, row)[0]), fit.critical_value(self.alpha)
            lines[SCALE] = np.exp(value_of(log_s)) * np.r_[1, se, np.exp(-z * se), np.exp(z * se)]
        for name in _AT_A_COUNT if self.at is not None else ():
            found = get_prediction(fit, row, Target(name, np.array([self.at], float)), None)
            lines[name] = np.r_[found.predicted, found.se, found.conf_int(self.alpha)[0]]
        return np.array([lines[name] for name in self.truth])


def _as_fits_order_them(declared: Family, params: Mapping[str, float]) -> Mapping[str, float]:
    """Give the natural values that a fit reports, among those of one law."""
    family, values = declared, {p.name: p.checked(params[p.name]) for p in declared.parameters}
    if isinstance(declared, ByScale):
        family, values = declared.family, dict(declared.original(values))
    ordered = family.relabelled(values)
    if all(ordered[name] is values[name] for name in values):
        return params
    # A value that only changes places keeps its digits.
    given = {id(values[name]): params[name] for name in values if name in params}
    moved: dict[str, Any] = {
        p.name: given.get(id(ordered[p.name]), p.to_natural(ordered[p.name]))
        for p in family.parameters
    }
    return moved if family is declared else {**moved, SCALE: np.exp(log_scale(family, ordered))}


def _is_count(value: Any) -> bool:
    return isinstance(value, numbers.Real) and float(value).is_integer() and float(value) >= 0


def _summary(truth: Mapping[str, float], values: Array, outcomes: Array) -> pd.DataFrame:
    """Tabulate the replicates of one sample size."""
    true = np.array(list(truth.values()))
    estimate, se, lower, upper = np.moveaxis(values, -1, 0)
    is_used, has_interval = ~np.isnan(estimate), ~np.isnan(lower) & ~np.isnan(upper)

    def mean(x: Array, over: Array) -> Array:
        return np.where(over, x, 0.0).sum(axis=0) / over.sum(axis=0)

    def median(x: Array) -> Array:
        return pd.DataFrame(x).median().to_numpy()

    centre, mse = mean(estimate, is_used), mean((estimate - true) ** 2, is_used)
    columns = {
        "true": true,
        "mean": centre,
        "bias": centre - true,
        "mse": mse,
        "variance": mean((estimate - centre) ** 2, is_used),
        "rel_bias": np.abs((centre - true) / true),
        "rel_rmse": np.sqrt(mse) / np.abs(true),
        "se": mean(se, has_interval),
        "ci_lower": mean(lower, has_interval),
        "ci_upper": mean(upper, has_interval),
        "width": mean(upper - lower, has_interval),
        "coverage": mean((lower <= true) & (true <= upper), has_interval),
        "failed": np.mean(outcomes == _FAILED),
        "limit": np.mean(outcomes == _LIMIT),
        "n_used": is_used.sum(axis=0),
        "n_intervals": has_interval.sum(axis=0),
        "median": median(estimate),
        "median_bias": median(estimate) - true,
        "median_abs_error": median(np.abs(estimate - true)),
    }
    return pd.DataFrame(columns, index=list(truth))
