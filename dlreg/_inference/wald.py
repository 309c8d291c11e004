"""Wald tests of linear constraints, and the covariances of linear combinations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults
from statsmodels.stats.multitest import multipletests
from statsmodels.tools.sm_exceptions import ValueWarning

from dlreg._exceptions import warn
from dlreg._inference import smooths
from dlreg._inference.constraints import is_held
from dlreg._inference.fit import Fit, check_alpha
from dlreg._inference.prediction import delta
from dlreg._inference.terms import own_constraints
from dlreg._numerics.jets import Array

# Shares of the largest singular value of the constraints, and of the largest whitened variance,
# that count as zero. The second is wide because the scores sum to zero only to the search's digits.
_REDUNDANT = 1e-12
_NO_VARIANCE = 1e-9


class FactoredCovariance(NamedTuple):
    """The covariance ``cov_factor @ meat @ cov_factor.T``, which is unknown for what runs away."""

    cov_factor: Array
    meat: Array
    touches_limit: Callable[[Array], Array]

    def between(self, left: Array, right: Array) -> Array:
        matrix = left @ self.cov_factor @ self.meat @ (right @ self.cov_factor).T
        matrix[self.touches_limit(left)] = matrix[:, self.touches_limit(right)] = np.nan
        return matrix

    def errors(self, combinations: Array) -> Array:
        whitened = combinations @ self.cov_factor
        variances = (whitened @ self.meat * whitened).sum(axis=1)
        return np.where(self.touches_limit(combinations), np.nan, np.sqrt(variances))


def factored(fit: Fit, cov_p: Any = None) -> FactoredCovariance:
    """Give the fit's covariance in factors, or else the user's own."""
    if cov_p is None:
        cov_factor, meat = fit.estimate.cov_factor, fit.covariance.meat
        meat = np.eye(cov_factor.shape[1]) if meat is None else meat
        return FactoredCovariance(cov_factor, meat, partial(delta.runs_away, fit))
    if isinstance(cov_p, pd.DataFrame) and set(cov_p.index) == set(cov_p) == set(fit.labels):
        cov_p = cov_p.loc[fit.labels, fit.labels]
    matrix, size = np.asarray(cov_p, dtype=float), len(fit.labels)
    if matrix.shape != (size, size):
        raise ValueError(f"cov_p must be {size} by {size}, not of shape {matrix.shape}.")
    known = ~np.isnan(matrix.diagonal())
    units = np.sqrt(np.abs(np.where(matrix.diagonal() == 0, 1.0, matrix.diagonal())))[known]
    correlations = matrix[np.ix_(known, known)] / units / units[:, None]
    cov_factor = np.eye(size)[:, known] * units
    return FactoredCovariance(
        cov_factor, correlations, lambda r: np.count_nonzero(r[:, ~known], axis=1) > 0
    )


def constraints(fit: Fit, given: Any) -> tuple[Array, Array]:
    """Read constraints on a fit's coefficients."""
    return read_constraints(fit.labels, given)


def read_constraints(labels: list[str], given: Any) -> tuple[Array, Array]:
    """Read R and q of R params = q from text, a matrix, a pair of both, or a labelled table."""
    if isinstance(given, tuple) and len(given) == 2 and not isinstance(given[0], str):
        given = _in_order(labels, given[0]), given[1]
    try:
        parsed = patsy.DesignInfo(labels).linear_constraint(_in_order(labels, given))
    except (patsy.PatsyError, ValueError, TypeError) as error:
        raise ValueError(
            f"The constraints cannot be read: {error}\nThe coefficients are {labels}."
        ) from None
    if not (np.isfinite(parsed.coefs).all() and np.isfinite(parsed.constants).all()):
        raise ValueError("The constraints must be finite numbers.")
    return parsed.coefs, parsed.constants[:, 0]


def _in_order(labels: list[str], given: Any) -> Any:
    if isinstance(given, pd.Series):
        given = given.to_frame().T
    if not isinstance(given, pd.DataFrame):
        return given
    if pd.api.types.is_integer_dtype(given.columns):
        return given.to_numpy(dtype=float)
    if unknown := [name for name in given if name not in labels]:
        raise ValueError(f"The constraints name {unknown}, but the coefficients are {labels}.")
    return given.reindex(columns=labels, fill_value=0.0).to_numpy(dtype=float)


def positions(fit: Fit, column: Any) -> Array:
    """Find coefficients by label or position."""
    if np.asarray(column).dtype.kind in "iub":
        return np.arange(len(fit.labels))[np.asarray(column)]
    found = pd.Index(fit.labels).get_indexer(np.ravel(column))
    if (found < 0).any():
        raise ValueError(f"column must be among {fit.labels}, not {column!r}.")
    return found.reshape(np.shape(column))


@np.errstate(all="ignore")
def cov_params(fit: Fit, r_matrix: Any, column: Any, cov_p: Any, other: Any) -> Any:
    """Give the covariance of some coefficients, or between linear combinations."""
    if column is not None and (r_matrix is not None or other is not None):
        raise ValueError("Give column, or r_matrix and other, but not both.")
    if r_matrix is None and other is not None:
        raise ValueError("other needs r_matrix.")
    if r_matrix is None and column is None and cov_p is None:
        return fit.cov_params.copy()
    covariance = factored(fit, cov_p)
    if r_matrix is None:
        r_matrix = np.eye(len(fit.labels))
        r_matrix = r_matrix if column is None else r_matrix[positions(fit, column)]
    sides = r_matrix, r_matrix if other is None else other
    left, right = (_combinations(fit, side) for side in sides)
    matrix = covariance.between(np.atleast_2d(left), np.atleast_2d(right))
    return matrix.reshape(left.shape[:-1] + right.shape[:-1])[()]


def _combinations(fit: Fit, given: Any) -> Array:
    """Read rows that may be zero, unlike constraints. A vector stays a vector."""
    if isinstance(given, str):
        return constraints(fit, given)[0]
    rows = np.asarray(_in_order(fit.labels, given), dtype=float)
    if rows.ndim not in (1, 2) or rows.shape[-1] != len(fit.labels):
        raise ValueError(f"r_matrix and other need a column for each of {fit.labels}.")
    return rows[0] if isinstance(given, pd.Series) else rows


@np.errstate(all="ignore")
def t_test(fit: Fit, given: Any, cov_p: Any = None, use_t: bool | None = None) -> ContrastResults:
    """Test each constraint by itself."""
    matrix, values = constraints(fit, given)
    effect, errors = matrix @ fit.estimate.params, factored(fit, cov_p).errors(matrix)
    errors[is_held(fit.estimate, matrix)] = np.nan
    if len(matrix) == 1:
        errors = errors[None]  # the shape that statsmodels gives
    statistic = (effect - values) / errors
    shared = {"effect": effect, "sd": errors, "df_denom": fit.df_inference}
    if fit.covariance.use_t if use_t is None else use_t:
        return ContrastResults(t=statistic, **shared)
    return ContrastResults(statistic=statistic, distribution="norm", **shared)


@np.errstate(all="ignore")
def wald_test(
    fit: Fit,
    given: Any,
    cov_p: Any = None,
    invcov: Any = None,
    use_f: bool | None = None,
    df_constraints: int | None = None,
    scalar: bool = True,
) -> ContrastResults:
    """Test constraints jointly."""
    matrix, values = constraints(fit, given)
    covariance = factored(fit, cov_p)
    gaps: Array = matrix @ fit.estimate.params - values
    is_unknown = covariance.touches_limit(matrix) | is_held(fit.estimate, matrix)
    if invcov is not None:
        value, df = float(gaps @ np.atleast_2d(invcov) @ gaps), len(matrix)
    elif is_unknown.any() or np.isnan(covariance.meat).any():
        value, df = np.nan, len(matrix)
    else:
        value, df = _quadratic_form(covariance, matrix, gaps, values)
    df = df if df_constraints is None else df_constraints
    statistic: Any = value if scalar else np.full((1, 1), value)
    if fit.covariance.use_t if use_f is None else use_f:
        return ContrastResults(F=statistic / df, df_denom=fit.df_inference, df_num=df)
    return ContrastResults(statistic=statistic, df_denom=df, distribution="chi2", dist_args=(df,))


def _quadratic_form(
    covariance: FactoredCovariance, matrix: Array, gaps: Array, values: Array
) -> tuple[float, int]:
    """Give the statistic and its rank, without forming the constraints' covariance."""
    whitened = matrix @ covariance.cov_factor
    units = np.linalg.norm(whitened, axis=1)
    if not units.all():
        raise ValueError("A constraint involves no coefficient. Remove its row of zeros.")
    left, sizes, right = np.linalg.svd(whitened / units[:, None], full_matrices=False)
    rank = int((sizes > _REDUNDANT * sizes[0]).sum())
    left, sizes, right = left[:, :rank], sizes[:rank], right[:rank]
    if rank < len(matrix):
        targets = values / units
        if np.linalg.norm(targets - left @ (left.T @ targets)) > 1e-8 * np.linalg.norm(targets):
            raise ValueError("The constraints contradict each other. Remove one of them.")
        warn(
            f"Only {rank} of the {len(matrix)} constraints are independent, so the test has "
            f"{rank} degrees of freedom.",
            ValueWarning,
        )
    variances, axes = np.linalg.eigh(right @ covariance.meat @ right.T)
    usable = int((variances > _NO_VARIANCE * max(variances[-1], 1.0)).sum())
    if usable < rank:
        warn(
            f"The covariance of these {rank} constraints has rank {usable}, so the joint test is "
            "NaN. That happens with too few clusters. Test fewer constraints at once.",
            ValueWarning,
        )
        return np.nan, rank
    return float(((axes.T @ (left.T @ (gaps / units) / sizes)) ** 2 / variances).sum()), rank


def wald_test_terms(
    fit: Fit, skip_single: bool, extra: Sequence[tuple[str, Any]], combine: Sequence[str]
) -> WaldTestResults:
    """Test each term of every formula, against the formula without it."""
    design, identity = fit.design, np.eye(len(fit.labels))
    columns_of, tests = {}, []
    for parameter, where in fit.slices.items():
        for term, span in design.terms(parameter).items():
            columns_of[term] = identity[where][span]
            rows = own_constraints(design, parameter, term) @ columns_of[term]
            if len(rows) > bool(skip_single):
                tests.append((term, rows))
    for part in [combine] if isinstance(combine, str) else combine:
        matches = [rows for term, rows in columns_of.items() if part in term]
        if not matches:
            raise ValueError(f"combine_terms has {part!r}, which is in none of {list(columns_of)}.")
        tests.append((part, np.vstack(matches)))
    tests += extra
    use_f, lines = fit.covariance.use_t, []
    for name, given in tests:
        if curves := [smooth for smooth in design.smooths if smooth.term == name]:
            statistic, df, pvalue = smooths.test(fit, curves)
            lines.append([statistic, pvalue, df, *[fit.df_inference] * use_f])
            continue
        test = wald_test(fit, given)
        degrees = (test.df_num, test.df_denom) if use_f else (test.df_denom,)
        lines.append([test.statistic, float(test.pvalue), *degrees])
    columns = ["statistic", "pvalue", "df_constraint", *["df_denom"] * use_f]
    table = pd.DataFrame(lines, [name for name, _ in tests], columns)
    return WaldTestResults(None, "F" if use_f else "chi2", None, table=table)


def t_test_pairwise(
    fit: Fit, term: str, method: str | Sequence[str], alpha: float, level_names: Any
) -> MultiCompResult:
    """Compare every two levels of a factor."""
    check_alpha(alpha)
    parameter, levels, coding = fit.design.factor_contrast(term)
    names = list(levels if level_names is None else level_names)
    if len(names) != len(levels):
        raise ValueError(f"factor_labels must have {len(levels)} names, one for each of {levels}.")
    first, second = np.triu_indices(len(levels), 1)
    contrasts = np.zeros((len(first), len(fit.labels)))
    columns = fit.design.terms(parameter)[term]
    contrasts[:, fit.slices[parameter]][:, columns] = coding[second] - coding[first]
    labels = [f"{names[j]}-{names[i]}" for i, j in zip(first, second, strict=True)]
    test = t_test(fit, contrasts)
    frame, pvalues = test.summary_frame(xname=labels, alpha=alpha), np.atleast_1d(test.pvalue)
    for name in [method] if isinstance(method, str) else method:
        # A pair at a limit still counts among the comparisons.
        with np.errstate(all="ignore"):
            reject, adjusted = multipletests(np.nan_to_num(pvalues, nan=1.0), alpha, name)[:2]
        frame[f"pvalue-{name}"] = np.where(np.isnan(pvalues), np.nan, adjusted)
        frame[f"reject-{name}"] = reject
    return MultiCompResult(
        result_frame=frame,
        contrasts=contrasts,
        term=term,
        contrast_labels=labels,
        term_encoding_matrix=coding,
    )
