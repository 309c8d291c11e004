"""The rows of a prediction, and point predictions, residuals and fitted distributions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dlreg._design import Rows
from dlreg._design.columns import read_column, read_numbers
from dlreg._design.design import ArrayDesign
from dlreg._design.group_input import labels_by_name
from dlreg._design.groups import combine
from dlreg._design.messages import refuse_rows
from dlreg._design.options import PREDICTION_OPTIONS, take_rows
from dlreg._design.table import Table
from dlreg._distribution import moments
from dlreg._distribution.frozen import Distribution
from dlreg._exceptions import UnknownKeywordError, unknown_name, warn
from dlreg._inference import validity
from dlreg._inference.fit import Fit, row_weights
from dlreg._inference.prediction import group_effects
from dlreg._inference.prediction.mixture import NormalMixture
from dlreg._inference.prediction.quantities import AT_PROBABILITIES, Target, target_values
from dlreg._numerics.jets import Array
from dlreg.families._parameters import Integer
from dlreg.families._wrappers import Truncated

ROW_KEYWORDS = ("exog_params", *PREDICTION_OPTIONS, "random", "groups")
# The normal effects that lie beyond this many standard deviations are too rare to matter.
_RARE_EFFECT = 5.0


def rows_for(fit: Fit, exog: Any, options: Mapping[str, Any], own: tuple[str, ...] = ()) -> Rows:
    """Code new rows, or give the fitted ones. `own` lists the caller's other keywords."""
    check_keywords(options, own)
    given = {name: value for name, value in options.items() if value is not None}
    check_takes(fit, given)
    random, groups = given.pop("random", "predicted"), given.pop("groups", None)
    group_effects.check_random(fit.design, random)
    if is_fitted := means_fitted_rows(exog, options):
        if groups is not None:
            raise ValueError(
                "groups labels new rows, so it needs exog. The fitted rows keep theirs."
            )
        rows = fit.sample.fitted_rows(**given)
    else:
        if needs_groups := random == "predicted":
            _require_labels(fit, exog, groups)
        rows = fit.design.code(exog, **given, groups=groups, needs_groups=needs_groups)
        _check_connected(fit, rows)
    rows = group_effects.with_random(fit.design, rows, random)
    # A fitted row can lie past the support only if its weight is zero.
    if not is_fitted or "truncation" in given:
        check_support(fit, rows.truncation, rows.index[rows.valid])
        if fit.structure.family.has_joint_range:
            _check_joint_range(fit, rows)
    check_averaging(fit, rows)
    return rows


def check_keywords(options: Mapping[str, Any], own: tuple[str, ...]) -> None:
    for name in options:
        if name not in ROW_KEYWORDS:
            raise UnknownKeywordError(unknown_name("keyword", name, ("exog", *own, *ROW_KEYWORDS)))


def table_of(fit: Fit, exog: Any, options: Mapping[str, Any], rows: Rows) -> Table:
    """Give the table to which a column name, an array or a Series for these rows refers."""
    if means_fitted_rows(exog, options):
        return fit.sample.table
    return replace(named_columns(exog), full_index=rows.index, labelled=True)


def named_columns(exog: Any) -> Table:
    """Read the named columns of new rows. An array has none."""
    if isinstance(exog, pd.Series):
        exog = exog.to_frame(0 if exog.name is None else exog.name).T
    elif isinstance(exog, list) and exog and all(isinstance(row, Mapping) for row in exog):
        exog = pd.DataFrame(exog)
    try:
        return Table.read(exog, "exog")
    except ValueError:
        return Table(pd.RangeIndex(0), labelled=False)


def has_labels(fit: Fit, name: str, exog: Any, groups: Any) -> bool:
    """Tell whether new rows say which level of a grouping they have."""
    if variables := fit.design.groupings[name].variables:
        return all(map(named_columns(exog).has, variables))
    return groups is not None


def _require_labels(fit: Fit, exog: Any, groups: Any) -> None:
    for term in group_effects.random_terms(fit.design):
        if not has_labels(fit, term.group, exog, groups):
            columns = ", ".join(map(repr, fit.design.groupings[term.group].variables))
            raise ValueError(
                f"A prediction with each group's own effect needs the level of {term.group!r}, so "
                f"{f'add the column {columns}' if columns else 'pass groups='}. Or pass "
                "random='average' for the population of groups, or random='zero' for a typical one."
            )


def group_members(fit: Fit, exog: Any, options: Mapping[str, Any], rows: Rows) -> dict[str, Array]:
    """Number the valid rows' groups, unseen ones too, for each grouping whose labels are given."""
    if means_fitted_rows(exog, options):
        return rows.codes
    groupings, groups, members = fit.design.groupings, options.get("groups"), {}
    table = table_of(fit, exog, options, rows)
    for name in {term.group for term in group_effects.random_terms(fit.design)}:
        if has_labels(fit, name, exog, groups):
            if variables := groupings[name].variables:
                labels = [read_column(table.column(v, name), f"Column {v!r}") for v in variables]
            else:
                from_arrays = [key for key, grouping in groupings.items() if not grouping.variables]
                labels = [labels_by_name(groups, from_arrays, table)[name]]
            codes = combine(labels)[0][rows.valid]
            # A row without a label shares its effect with no other.
            members[name] = np.where(codes < 0, -1 - np.arange(len(codes)), codes)
    return members


def _check_connected(fit: Fit, rows: Rows) -> None:
    """Refuse a row whose absorbed levels no chain of fitted rows links."""
    terms = [term for term in fit.design.grouped_terms if not term.is_random]
    if len(terms) > 1 and fit.estimate.effects is not None:
        components = fit.estimate.effects.components
        sets = np.array([c[rows.codes[t.group]] for t, c in zip(terms, components, strict=True)])
        refuse_rows(
            (sets != sets[0]).any(axis=0),
            rows.index[rows.valid],
            "The absorbed levels lie in parts of the panel that no fitted rows connect",
            "The sum of their effects is not identified, so predict other combinations.",
        )


def check_averaging(fit: Fit, rows: Rows) -> None:
    """Refuse an average over groups if their normal effects leave the range of a link."""
    if fit.structure.is_constrained and fit.design.grouped_terms:
        law = fit.law(rows)
        for name, sd in law.sds.items() if isinstance(law, NormalMixture) else ():
            link, eta = fit.structure.links[name], fit.predictors(rows)[name]
            far = eta + np.array([[-_RARE_EFFECT], [_RARE_EFFECT]]) * sd
            if link.has_range and np.isnan(link.to_working(far)).any():
                raise ValueError(
                    f"Under the {link.name} link some groups' normal effects would carry {name} "
                    "out of its range, so there is no average over groups. Use random='zero', or "
                    "fit with the default link."
                )


def some_rows(rows: Rows, positions: Array) -> Rows:
    """Keep the rows at these positions among the valid ones, and nothing else."""
    index = rows.index[np.flatnonzero(rows.valid)[positions]]
    options = {n: getattr(rows, n) for n in PREDICTION_OPTIONS if getattr(rows, n) is not None}
    matrices, codes = take_rows(rows.matrices, positions), take_rows(rows.codes, positions)
    valid = np.ones(len(index), dtype=bool)
    later = tuple(some_rows(episode, positions) for episode in rows.later)
    return Rows(index, valid, matrices, codes=codes, later=later, **take_rows(options, positions))


def only_rows(rows: Rows, valid: Array) -> Rows:
    """Void the valid rows that are not flagged."""
    if (valid == rows.valid).all():
        return rows
    kept = some_rows(rows, np.flatnonzero(valid[rows.valid]))
    return replace(kept, index=rows.index, valid=valid)


def with_counts(rows: Rows, table: Table, y_per_row: Any) -> tuple[Rows, Array | None]:
    """Read a count for each row, and give those of the valid rows. A missing one voids its row."""
    if y_per_row is None:
        return rows, None
    counts = read_numbers(table.align(y_per_row, "y_per_row"), "y_per_row", rows.index)
    valid = rows.valid & ~np.isnan(counts)
    return only_rows(rows, valid), counts[valid]


def own_copy(fit: Fit, rows: Rows) -> Rows:
    """Copy what the caller could edit of rows that are kept for later."""
    options = {n: x.copy() for n in PREDICTION_OPTIONS if (x := getattr(rows, n)) is not None}
    matrices = rows.matrices
    if isinstance(fit.design, ArrayDesign):
        matrices = {n: m.copy("K") if m.strides[0] else m for n, m in matrices.items()}
    return replace(rows, matrices=matrices, frame=None, **options)


def subject_weights(fit: Fit) -> Array:
    """Give the fitted rows' weights in an average. A subject counts by its first episode."""
    validity.check("average", fit)
    return row_weights(fit.sample) * fit.problem.observations.is_first


def row_shares(fit: Fit, rows: Rows, table: Table, weights: Any) -> Array:
    """Give each valid row's share of an average. The fitted rows' default is their own weights."""
    if weights is not None:
        weights = np.asarray(table.align(weights, "agg_weights"), dtype=float)
    elif fit.data is not None and table is fit.sample.table:
        weights = subject_weights(fit)
    else:
        weights = np.ones(len(rows.valid))
        if len(weights) > 1 and (fit.design.has_sampling_weights or _has_frequencies(fit)):
            kind = "sampling" if fit.design.has_sampling_weights else "frequency"
            warn(
                f"The model has {kind} weights, but new rows are averaged with equal weights. "
                "Pass theirs as agg_weights, or agg_weights=1 if equal ones are meant."
            )
    weights = weights[rows.valid]
    if not len(weights):
        raise ValueError("No row is complete, so there is nothing to average.")
    if not ((weights >= 0).all() and 0 < weights.sum() < np.inf):
        raise ValueError("agg_weights must be finite, not negative, and not all zero.")
    return weights / weights.sum()


def _has_frequencies(fit: Fit) -> bool:
    """Tell whether the fit had frequency weights that differ, or may have, by row."""
    if fit.data is not None:
        return fit.sample.weights is not None and bool(np.ptp(fit.sample.weights) > 0)
    source = (fit.design.outcome_sources or {}).get("freq_weights", 1.0)
    return source is None or isinstance(source, str)


def _check_joint_range(fit: Fit, rows: Rows) -> None:
    try:
        fit.structure.family.check_joint_range(fit.working(rows))
    except ValueError as error:
        raise ValueError(
            f"Some of these rows lie beyond the covariates that this {fit.name} fit can describe: "
            f"{error} To extrapolate, fit a family such as DW or DG."
        ) from None


def check_support(fit: Fit, truncation: Array | None, index: pd.Index) -> None:
    """Refuse a truncation that leaves nothing of a support 0..a-1."""
    for parameter in fit.structure.parameters:
        if isinstance(parameter, Integer) and truncation is not None:
            last = (fit.estimate.integer or fit.structure.fixed[parameter.name]) - 1
            problem = f"truncation leaves no possible count, as this fit's counts end at {last:g},"
            refuse_rows(truncation >= last, index, problem, "Lower it.", truncation)


def check_takes(fit: Fit, options: Mapping[str, Any]) -> None:
    """Refuse a row option that could have no effect on this model, or a wrong one."""
    structure = fit.structure
    if "exposure" in options and (reason := structure.family.refuses_exposure):
        raise ValueError(f"{fit.name} takes no exposure, because {reason}. Leave it out.")
    if "offset" in options and structure.main not in structure.links:
        raise ValueError(f"{structure.main} has no coefficients, so it takes no offset.")


def means_fitted_rows(exog: Any, options: Mapping[str, Any]) -> bool:
    """Tell whether a call brings no new rows."""
    return exog is None and options.get("exog_params") is None


def placed(values: Array, rows: Rows) -> Array:
    """Spread the last axis, the valid rows, over all rows. The others get NaN."""
    if rows.valid.all():
        return values
    full = np.full((*values.shape[:-1], len(rows.valid)), np.nan)
    full[..., rows.valid] = values
    return full


def predict(fit: Fit, rows: Rows, target: Target) -> pd.Series | pd.DataFrame:
    """Label a target's values with the rows' index."""
    values = placed(target_values(fit, rows, target), rows)
    report_infinite(fit, rows, target, values)
    if target.columns is None:
        return pd.Series(values[0], rows.index)
    return pd.DataFrame(values.T, rows.index, target.columns, copy=False)


def report_infinite(fit: Fit, rows: Rows, target: Target, values: Array) -> None:
    """Say why a value is infinite, if that is due to a cure or to the average over groups."""
    if not np.isinf(values).any():
        return
    is_quantile = target.which in AT_PROBABILITIES and (target.points < 1).all()
    may_be_cured = fit.structure.cure and (is_quantile or target.which in ("mean", "var"))
    if may_be_cured and np.any(fit.law(rows).log_never() > -np.inf):
        what = "a quantile past the share that does" if is_quantile else f"which={target.which!r}"
        warn(
            f"Under a cure fraction not all units fail, so {what} is infinite. Use "
            "which='restricted-mean' or 'prob-cure', or 'mean-main' for the units that do fail."
        )
    elif target.which in ("mean", "mean-main", "var") and fit.design.grouped_terms:
        law = fit.law(rows, base=target.which == "mean-main")
        order = 2 if target.which == "var" else 1
        if isinstance(law, NormalMixture) and np.all(law.given({}).tail_index() > order):
            warn(
                f"The {'mean' if order == 1 else 'variance'} over the population of groups is "
                "infinite, because the random effects give a few groups an extremely heavy tail. "
                "Use which='restricted-mean', a quantile, or random='zero'."
            )


def distribution(fit: Fit, rows: Rows) -> Distribution:
    """Give one distribution for each row. That of an incomplete row is NaN throughout."""
    law = fit.law(rows)
    if not rows.valid.all():
        law = law.map(lambda x: placed(x, rows) if np.ndim(x) else x)
    return Distribution(law, f"of a {fit.name} fit")


def fitted_means(fit: Fit) -> Array:
    """Give the mean of each fitted row."""
    return moments.mean(fit.law(fit.sample.fitted_rows()))


def response_residuals(fit: Fit, means: Array) -> Array:
    """Give y less the mean. A censored y is replaced by its expectation within its interval."""
    sample, y = fit.sample, fit.sample.y.copy()
    if np.isinf(means).any():
        warn(
            "Some rows have an infinite mean, as under a cure fraction, so their residuals are not "
            "finite. Use resid_quantile()."
        )
    if sample.upper is not None:
        censored = np.flatnonzero(sample.upper != y)
        law = fit.law(sample.fitted_rows()).take(censored)
        y[censored] = moments.mean(Truncated(law, y[censored], sample.upper[censored] + 1))
    return y - means


def pearson_residuals(fit: Fit, residuals: Array) -> Array:
    """Divide residuals by the standard deviation. Without a finite one they are NaN."""
    variance = moments.variance(fit.law(fit.sample.fitted_rows()))
    scaled = np.where(residuals == 0, 0.0, residuals / np.sqrt(variance))
    return np.where(np.isfinite(variance), scaled, np.nan)
