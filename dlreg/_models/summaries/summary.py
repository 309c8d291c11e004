"""The printed tables."""

from __future__ import annotations

import textwrap
import time
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2 as second_kind
from statsmodels.iolib.summary import summary_params
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_params

from dlreg._inference import constraints, groups, smooths, validity
from dlreg._inference.fit import Fit, check_alpha
from dlreg._inference.prediction import natural
from dlreg._inference.prediction.influence import factor_inside_clusters
from dlreg._likelihood.estimate import COX_REID, ELASTIC_NET, MOMENTS
from dlreg._likelihood.grouped.absorbed import is_rank_exact
from dlreg._models.cautions import cautions
from dlreg._models.summaries.formats import Summary, Summary2

_WIDTH = 78
_LAPLACE = "Laplace's approximation"
_RANDOM_TITLE = "Random effects: standard deviations and correlations"


def summary(
    results: Any, yname: str | None, xname: Any, title: str | None, alpha: float
) -> Summary:
    """Build the tables of `results.summary`."""
    fit, xname = results._fit, _checked_names(results._fit, xname, alpha)
    left, right = _header(results, yname)
    built = Summary()
    built.add_table_2cols(
        results,
        gleft=[(name, [value]) for name, value in left],
        gright=[(name, [value]) for name, value in right],
        yname=yname,
        xname=xname,
        title=title or _title(fit),
    )
    if fit.estimate.elastic_net is not None:
        built.tables.append(simple_table(_selected_table(fit, xname), "Coefficients"))
    elif not smooths.is_smooth(fit).all():
        columns, names = _coefficients(results, xname, alpha)
        built.tables.append(summary_params(columns, yname, names, alpha, results.use_t))
    if fit.design.smooths:
        built.tables.append(simple_table(_smooth_table(fit), "Smooth terms"))
    if _has_random_effects(fit):
        built.tables.append(simple_table(_variance_table(fit, alpha), _RANDOM_TITLE))
    built.tables.append(simple_table(_natural_table(results, alpha), _natural_title(fit)))
    if notes := _remarks(fit):
        built.add_extra_txt(["\n\n".join(textwrap.fill(note, _WIDTH) for note in notes)])
    return built


def simple_table(frame: pd.DataFrame, title: str) -> SimpleTable:
    """Lay out a frame whose first column is text."""
    cells = [[text, *map(_figure, numbers)] for text, *numbers in frame.to_numpy()]
    widths = {"colwidths": 12, "data_fmts": ["%s"], "colsep": " "}
    return SimpleTable(cells, list(frame), list(frame.index), title, txt_fmt=fmt_params | widths)


def summary2(
    results: Any, yname: str | None, xname: Any, title: str | None, alpha: float, float_format: str
) -> Summary2:
    """Build the tables of `results.summary2`."""
    fit, xname = results._fit, _checked_names(results._fit, xname, alpha)
    left, right = _header(results, yname)
    built = Summary2()
    built.add_dict(dict(left + right))
    if fit.estimate.elastic_net is not None:
        built.add_df(_selected_table(fit, xname), float_format=float_format)
    elif not smooths.is_smooth(fit).all():
        columns, names = _coefficients(results, xname, alpha)
        table = second_kind.summary_params(columns, xname=names, alpha=alpha, use_t=results.use_t)
        built.add_df(table, float_format=float_format)
    if fit.design.smooths:
        built.add_df(_smooth_table(fit), float_format=_figure)
    if _has_random_effects(fit):
        built.add_df(_variance_table(fit, alpha), float_format=_figure)
    built.add_df(_natural_table(results, alpha), float_format=_figure)
    built.add_title(title or _title(fit))
    for note in [f"Last table: {_natural_title(fit).lower()}.", *_remarks(fit)]:
        built.add_text(note)
    return built


def _coefficients(results: Any, xname: list[str] | None, alpha: float) -> tuple[tuple, list[str]]:
    """Give the columns of the table of coefficients, and its names. Smooths are left out."""
    is_shown = ~smooths.is_smooth(results._fit)
    columns = results.params, results.bse, results.tvalues, results.pvalues, results.conf_int(alpha)
    names = np.array(xname or results._fit.labels, dtype=object)[is_shown]
    return (results, *(np.asarray(column)[is_shown] for column in columns)), names.tolist()


def _smooth_table(fit: Fit) -> pd.DataFrame:
    table = smooths.table(fit)
    return table.assign(edf=table.edf.map("{:.3f}".format))


def _checked_names(fit: Fit, xname: Any, alpha: float) -> list[str] | None:
    check_alpha(alpha)
    if xname is not None and len(xname) != len(fit.labels):
        raise ValueError(f"xname must have a name for each of {fit.labels}.")
    return None if xname is None else [str(name) for name in xname]


def _title(fit: Fit) -> str:
    return f"{fit.title} Regression Results"


def _header(results: Any, yname: str | None) -> tuple[list[tuple[str, str]], ...]:
    methods = {MOMENTS: results.mle_settings["optimizer"], COX_REID: "MLE, Cox-Reid"}
    if results._fit.design.has_sampling_weights:
        methods = {results._fit.estimate.estimator: "pseudo-MLE"}
    if results._fit.design.smooths:
        methods = {results._fit.estimate.estimator: "penalised, REML"}
    if (penalty := results._fit.estimate.elastic_net) is not None:
        name = {0.0: "ridge", 1.0: "lasso"}.get(penalty.l1_share, ELASTIC_NET)
        methods = {ELASTIC_NET: name + ", refitted" * penalty.refit}
    left = [
        ("Dep. Variable:", yname or results.model.endog_names),
        ("Model:", results._fit.name),
        ("Method:", methods.get(results._fit.estimate.estimator, "MLE")),
        ("Date:", time.strftime("%a, %d %b %Y")),
        ("No. Observations:", f"{results.nobs:.12g}"),
        ("Df Residuals:", f"{round(results.df_resid, 3):.12g}"),
        ("Df Model:", f"{round(results.df_model, 3):.12g}"),
        ("Covariance Type:", results.cov_type),
    ]
    right = [
        ("Log-Likelihood:", f"{results.llf:.3f}"),
        ("LL-Null:", f"{results.llnull:.3f}"),
        ("LLR p-value:", f"{results.llr_pvalue:.4g}"),
        ("Pseudo R-squ.:", f"{results.prsquared:.4f}"),
        ("AIC:", f"{results.aic:.3f}"),
        ("AICc:", f"{results.aicc:.3f}"),
        ("BIC:", f"{results.bic:.3f}"),
        ("converged:", str(results.converged)),
    ]
    return left, right


def _selected_table(fit: Fit, xname: list[str] | None) -> pd.DataFrame:
    """List the coefficients that a penalty has left, which have no errors."""
    assert fit.estimate.elastic_net is not None
    params, is_free = fit.estimate.params, fit.estimate.elastic_net.weights == 0
    columns = {"penalised": np.where(is_free, "no", "yes"), "coef": params}
    return pd.DataFrame(columns, xname or fit.labels)[is_free | (params != 0)]


def _describe_penalty(fit: Fit) -> list[str]:
    if (penalty := fit.estimate.elastic_net) is None:
        return []
    weights = penalty.weights[penalty.weights > 0]
    zeros = np.count_nonzero(fit.estimate.params[penalty.weights > 0] == 0)
    return [
        f"Penalty: alpha = {penalty.alpha:.6g}{' times a weight' * bool((weights != 1).any())}, "
        f"L1_wt = {penalty.l1_share:g}, on {'standardised' if penalty.standardize else 'raw'} "
        f"columns. Penalised coefficients that are zero, {zeros} of {len(weights)}, are not "
        "listed. There are no standard errors, because none would allow for the penalty."
    ]


def _natural_title(fit: Fit) -> str:
    factors = (fit.design.term_factors(name).values() for name in fit.structure.links)
    has_covariates = any(any(terms) for terms in factors) or "offset" in fit.design.sources
    typical = ", in a typical group" * _has_random_effects(fit)
    has_covariates |= any(not term.is_random for term in fit.design.grouped_terms)
    return "Natural parameters" + " at the mean covariates" * has_covariates + typical


def _has_random_effects(fit: Fit) -> bool:
    return any(term.is_random for term in fit.design.grouped_terms)


def headings(alpha: float) -> list[str]:
    """Name the columns of an estimate, its error and its interval."""
    return ["estimate", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def _variance_table(fit: Fit, alpha: float) -> pd.DataFrame:
    with np.errstate(all="ignore"):
        table = groups.variance_components(fit, alpha)
    return table.set_axis(headings(alpha), axis=1).reset_index("term").rename_axis(None)


def _natural_table(results: Any, alpha: float) -> pd.DataFrame:
    fit, structure = results._fit, results._fit.structure
    with np.errstate(all="ignore"):
        row = natural.one_row(fit, None, results._mean_row)
        table = natural.natural_params(fit, row, alpha, legible=True)
    table.columns = headings(alpha)
    links = {name: link.name for name, link in structure.links.items()}
    links |= dict.fromkeys(structure.fixed, "(fixed)") | {structure.integer: "(integer)"}
    links |= {f"log10(1 - {name})": link for name, link in links.items()}
    table.insert(0, "link", [links.get(name, "") for name in table.index])
    return table if fit.estimate.elastic_net is None else table.iloc[:, :2]


def _figure(number: float) -> str:
    if np.isnan(number):
        return "nan"
    if number == np.round(number) and abs(number) < 1e9:
        return f"{number:.0f}"
    if 0 < 1 - number < 5e-5:
        return f"1 - {1 - number:.1e}"
    return f"{number:.4f}" if 0.01 <= abs(number) < 1e5 else f"{number:.3e}"


def _describe_groups(fit: Fit) -> list[str]:
    """Give each grouping a line, and say how its effects were taken out."""
    effects = fit.estimate.effects
    if effects is None:
        return []
    sizes = {name: len(grouping.levels) for name, grouping in fit.design.groupings.items()}
    if not _has_random_effects(fit):
        lines = [f"Absorbed: {name}, {size:,} levels." for name, size in sizes.items()]
        lines.append(f"The absorbed effects count as {effects.rank:,} parameters.")
        if not is_rank_exact(list(sizes.values())):
            lines[-1] += " With factors this large, a few of those may be redundant."
        if fit.estimate.estimator == COX_REID:
            lines.append("The shapes are corrected for bias, by Cox and Reid's adjustment.")
        return lines
    listed = ", ".join(f"{name} ({size:,})" for name, size in sizes.items())
    method = f"adaptive Gauss-Hermite quadrature, {effects.n_quad} nodes for each effect"
    lines = [f"Groups: {listed}.", f"Likelihood: {method if effects.n_quad > 1 else _LAPLACE}."]
    if fit.design.sources.keys() & {"truncation", "truncation_upper"}:
        lines.append("Each row's truncation is conditional on its groups' effects.")
    return lines


def _remarks(fit: Fit) -> list[str]:
    notes = [*_describe_penalty(fit), *_describe_groups(fit), *fit.design.dropped.sentences()]
    if fit.design.has_subjects:
        notes.append("No. Observations counts subjects, and not their episodes.")
    if fit.estimate.constraints is not None:
        notes.append(f"Constraints: {constraints.as_text(fit.estimate.constraints, fit.labels)}.")
    if fit.data is not None:
        notes += cautions(fit.problem, fit.estimate)
    if (name := factor_inside_clusters(fit)) is not None:
        notes.append(
            f"The main natural parameter has no error, because the effects of {name} lie "
            "inside the clusters."
        )
    if fit.estimate.boundary is not None:
        notes.append(f"Boundary: {fit.estimate.boundary}")
        notes.append("Estimates whose error is nan depend on where the search stopped.")
    elif fit.estimate.estimator != MOMENTS and not fit.estimate.converged:
        notes.append("The optimiser stopped before a maximum. These estimates are not reliable.")
    if fit.structure.integer is not None and fit.labels:
        notes.append(
            f"Standard errors treat the estimated {fit.structure.integer} as known. They are far "
            "too small if the data stop well short of it, as under censoring. conf_int_profile() "
            "allows for it."
        )
    if fit.covariance.kind != "nonrobust" and "description" in fit.covariance.details:
        notes.append(fit.covariance.details["description"])
    if validity.allows("lr", fit) and fit.covariance.is_robust:
        notes.append("The LLR p-value is not robust: it assumes that the model is right.")
    return notes
