"""Rao's score test, and its robust form (Boos, 1992)."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import statsmodels
from scipy import stats

from dlreg._exceptions import unknown_name, warn
from dlreg._inference import validity
from dlreg._inference.covariance import kinds, sandwich
from dlreg._inference.covariance.fisher import expected_information
from dlreg._inference.covariance.squares import meat_of
from dlreg._inference.fit import Fit
from dlreg._inference.units import unit_count
from dlreg._likelihood import evaluation
from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array

_HYPOTHESES = ("joint", "separate")
# statsmodels' own result unpacks into three values before its release 0.15, and into two since.
_UNPACKED = 3 if statsmodels.__version__.startswith("0.14") else 2


@dataclass(frozen=True, eq=False)
class ScoreTestResult:
    """A score test. It unpacks as that of the installed statsmodels does.

    Attributes
    ----------
    statistic, pvalue : float or Series
        With ``hypothesis="separate"``, one for each coefficient.
    df, k_constraint : int
        The number of constraints.
    distribution : {"chi2", "norm"}
    """

    statistic: Any
    pvalue: Any
    df: int
    distribution: str

    @property
    def k_constraint(self) -> int:
        return self.df

    def __getitem__(self, index: Any) -> Any:
        return (self.statistic, self.pvalue, self.df)[index]

    def __iter__(self) -> Iterator[Any]:
        return iter(self[: _UNPACKED if self.distribution == "chi2" else 2])


@np.errstate(all="ignore")
def score_test(
    fit: Fit,
    extra: Any,
    params: Array | None,
    hypothesis: str,
    cov_type: str | None,
    cov_kwds: Any,
    k_constraints: int | None,
    observed: bool,
) -> ScoreTestResult:
    """Test added columns, or else the fit's constraints, without fitting the larger model."""
    if hypothesis not in _HYPOTHESES:
        raise ValueError(unknown_name("hypothesis", hypothesis, _HYPOTHESES))
    validity.check("score test", fit)
    if params is None and (fit.estimate.boundary is not None or not fit.estimate.converged):
        raise ValueError(
            "A score test needs an ordinary maximum of the smaller model, and this fit is at a "
            "limit or did not converge. Fit the larger model, and use lr_test."
        )
    request = _request(fit, cov_type, cov_kwds)
    problem, params, tested = _larger(fit, extra, fit.estimate.params if params is None else params)
    df = _degrees_of_freedom(tested, k_constraints)
    score, hessian = evaluation.derivatives(problem, params, fit.estimate.integer)
    # In these units the information has a unit diagonal, whatever those of the covariates.
    units = 1 / np.sqrt(np.abs(hessian.diagonal()))
    estimate = replace(fit.estimate, params=params, cov_factor=np.diag(units))
    larger = replace(fit, estimate=estimate, data=replace(fit._required_data, problem=problem))
    score, information = score * units, -hessian * units * units[:, None]
    if not observed or request.covariance.kind == "expected":
        kinds.check_request(fit._required_data, "expected", None, None)
        information = expected_information(larger)
    variance = information
    if request.recipe.squares is not None:
        variance = _robust_variance(fit, request, sandwich.scores(larger), score)
    if hypothesis == "separate":
        z = pd.Series(score / np.sqrt(variance.diagonal()), problem.all_labels)
        return ScoreTestResult(z, pd.Series(2 * stats.norm.sf(z.abs()), z.index), df, "norm")
    if variance is not information and tested is None:
        raise ValueError(
            "A robust score test must know the constraints, which k_constraints does not tell. "
            "Call score_test on the results of fit_constrained, or pass cov_type='nonrobust'."
        )
    if variance is not information and tested is not None:
        efficient = (tested * units) @ sandwich.inverse(information)
        efficient /= np.linalg.norm(efficient, axis=1, keepdims=True)
        score, variance = efficient @ score, efficient @ variance @ efficient.T
    statistic = float(score @ sandwich.inverse(variance) @ score)
    if np.isnan(statistic):
        warn(
            "The score has no positive definite variance at these estimates, so the test is NaN. "
            "That happens far from the larger model's maximum, or with too few clusters. Fit the "
            "larger model, and use lr_test or wald_test."
        )
    return ScoreTestResult(statistic, float(stats.chi2.sf(statistic, df)), df, "chi2")


def _request(fit: Fit, cov_type: str | None, cov_kwds: Any) -> kinds.Request:
    own = fit.covariance.kind
    if cov_type is None and cov_kwds is None and kinds.KINDS[own].keys:
        raise ValueError(
            f"A fit does not keep the rows' part of its cov_kwds. For cov_type={own!r}, pass the "
            "same cov_kwds to score_test."
        )
    return kinds.check_request(fit._required_data, cov_type or own, cov_kwds, False)


def _robust_variance(fit: Fit, request: kinds.Request, scores: Array, total: Array) -> Array:
    assert request.recipe.squares is not None
    variance = meat_of(request.recipe.squares(fit), scores)
    if request.covariance.kind != "HC0":
        return variance
    # As in statsmodels, it is n times the sample covariance of the n independent scores.
    count = unit_count(fit.problem)
    return (count * variance - np.outer(total, total)) / (count - 1)


def _degrees_of_freedom(tested: Array | None, given: Any) -> int:
    if tested is not None:
        return len(tested)
    if not (isinstance(given, int | np.integer) and given > 0):
        raise ValueError(
            "There is nothing to test. Give the columns to add as exog_extra, or call score_test "
            "on the results of fit_constrained, or give params_constrained and k_constraints."
        )
    return int(given)


def _larger(fit: Fit, extra: Any, params: Array) -> tuple[Problem, Array, Array | None]:
    """Give the larger problem, the smaller fit as a point in it, and the constraints' matrix."""
    problem, constraints = fit.problem, fit.estimate.constraints
    if extra is None:
        return problem, params, None if constraints is None else constraints[:, :-1]
    if constraints is not None:
        raise ValueError("A constrained fit tests its own constraints. Leave out exog_extra.")
    matrices, labels, places = dict(problem.matrices), dict(problem.labels), []
    for name, (columns, names) in _by_parameter(fit, extra).items():
        matrices[name] = np.column_stack([matrices[name], columns])
        labels[name] = labels[name] + [fit.design.prefix(name) + label for label in names]
        places += [fit.slices[name].stop] * len(names)
    if not places:
        raise ValueError("exog_extra has no columns.")
    larger = replace(problem, matrices=matrices, labels=labels)
    larger.bases  # noqa: B018  (refuses collinear columns)
    is_new = np.insert(np.zeros(len(params), dtype=bool), places, True)
    return larger, np.insert(params, places, 0.0), np.eye(len(is_new))[is_new]


def _by_parameter(fit: Fit, extra: Any) -> dict[str, tuple[Array, list[str]]]:
    """Read the added columns, with their labels."""
    names = list(fit.structure.links)
    if isinstance(extra, tuple):
        if len(extra) > len(names):
            raise ValueError(f"As a tuple, exog_extra has at most one entry for each of {names}.")
        extra = dict(zip(names, extra, strict=False))
    elif not isinstance(extra, Mapping):
        extra = {fit.structure.main: extra}
    for name in extra.keys() - set(names):
        raise ValueError(unknown_name("parameter in exog_extra,", name, names))
    return {name: _columns(fit, given) for name, given in extra.items() if given is not None}


def _columns(fit: Fit, given: Any) -> tuple[Array, list[str]]:
    table, what = fit.sample.table, "exog_extra"
    given = [given] if isinstance(given, str) else given
    if isinstance(given, list) and given and all(isinstance(name, str) for name in given):
        frame = pd.concat([table.column(name, what) for name in given], axis=1)
    else:
        frame = pd.DataFrame(table.align_rows(given, what))
    try:
        columns = frame.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        raise ValueError(f"{what} must hold numbers. Code a factor with pd.get_dummies.") from None
    if not np.isfinite(columns).all():
        raise ValueError(f"{what} is missing or infinite in fitted rows. Fit without those rows.")
    return columns, [name if isinstance(name, str) else f"extra{name}" for name in frame]
