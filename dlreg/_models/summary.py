"""The printed tables."""

from __future__ import annotations

import copy
import html
import textwrap
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary as first_kind
from statsmodels.iolib import summary2 as second_kind
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_params

from dlreg._inference.fit import Fit

_WIDTH = 78
_LATEX = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        **{character: f"${character}$" for character in "<>|"},
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "\\": r"\textbackslash{}",
    }
)


class Summary(first_kind.Summary):
    """statsmodels' summary, with its labels and notes escaped for each format."""

    def as_latex(self) -> str:
        """Give the tables and notes in LaTeX."""
        # statsmodels escapes the other special characters of a table itself.
        accents = str.maketrans({"~": _LATEX[ord("~")], "^": _LATEX[ord("^")]})
        tables = _escaped(self.tables, lambda text: text.translate(accents))
        return first_kind.summary_return(tables, return_fmt="latex") + _notes(self, "\n\n", _latex)

    def as_html(self) -> str:
        """Give the tables and notes in HTML."""
        tables = _escaped(self.tables, html.escape)
        notes = _notes(self, "<br/><br/>", html.escape)
        return first_kind.summary_return(tables, return_fmt="html") + notes


class Summary2(second_kind.Summary):
    """statsmodels' second summary, with its labels and notes escaped for each format."""

    def as_latex(self, label: str = "") -> str:
        """Give the tables and notes in LaTeX."""
        escaped = copy.copy(self)
        escaped.extra_txt = [_latex(note) for note in self.extra_txt]
        escaped.title = _latex(self.title)
        return second_kind.Summary.as_latex(escaped, label)

    def as_html(self) -> str:
        """Give the tables and notes in HTML."""

        def text(cell: Any) -> Any:
            return html.escape(cell) if isinstance(cell, str) else cell

        escaped = copy.copy(self)
        escaped.extra_txt = [html.escape(note) for note in self.extra_txt]
        escaped.tables = [t.map(text).rename(index=text, columns=text) for t in self.tables]
        return second_kind.Summary.as_html(escaped)


def _latex(text: str) -> str:
    return text.translate(_LATEX)


def _escaped(tables: list[SimpleTable], escape: Callable[[str], str]) -> list[SimpleTable]:
    tables = copy.deepcopy(tables)
    for table in tables:
        for cell in (cell for row in table for cell in row if isinstance(cell.data, str)):
            cell.data = escape(cell.data)
    return tables


def _notes(summary: Summary, separator: str, escape: Callable[[str], str]) -> str:
    paragraphs = (summary.extra_txt or "").split("\n\n")
    return "".join(separator + escape(" ".join(text.split())) for text in paragraphs if text)


def summary(
    results: Any, yname: str | None, xname: Any, title: str | None, alpha: float
) -> Summary:
    """Build the tables of `results.summary`."""
    fit = results._fit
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
    if fit.labels:
        built.add_table_params(results, yname=yname, xname=xname, alpha=alpha, use_t=results.use_t)
    natural = _natural_table(results, alpha)
    cells = [[link, *map(_figure, numbers)] for link, *numbers in natural.to_numpy()]
    widths = {"colwidths": 12, "data_fmts": ["%s"], "colsep": " "}
    table = SimpleTable(
        cells,
        list(natural),
        list(natural.index),
        _natural_title(fit),
        txt_fmt={**fmt_params, **widths},
    )
    built.tables.append(table)
    if notes := _remarks(fit):
        built.add_extra_txt(["\n\n".join(textwrap.fill(note, _WIDTH) for note in notes)])
    return built


def summary2(
    results: Any, yname: str | None, xname: Any, title: str | None, alpha: float, float_format: str
) -> Summary2:
    """Build the tables of `results.summary2`."""
    fit = results._fit
    left, right = _header(results, yname)
    built = Summary2()
    built.add_dict(dict(left + right))
    if fit.labels:
        table = second_kind.summary_params(results, xname=xname, alpha=alpha, use_t=results.use_t)
        built.add_df(table, float_format=float_format)
    built.add_df(_natural_table(results, alpha), float_format="%.6g")
    built.add_title(title or _title(fit))
    for note in [f"Last table: {_natural_title(fit).lower()}.", *_remarks(fit)]:
        built.add_text(note)
    return built


def _title(fit: Fit) -> str:
    zero = {None: "", "inflate": "Zero-Inflated ", "hurdle": "Hurdle "}[fit.structure.zero]
    return f"{zero}{fit.name} Regression Results"


def _header(results: Any, yname: str | None) -> tuple[list[tuple[str, str]], ...]:
    left = [
        ("Dep. Variable:", yname or results.model.endog_names),
        ("Model:", results._fit.name),
        ("Method:", "MLE"),
        ("Date:", time.strftime("%a, %d %b %Y")),
        ("No. Observations:", f"{results.nobs:.12g}"),
        ("Df Residuals:", f"{results.df_resid:.12g}"),
        ("Df Model:", f"{results.df_model:.12g}"),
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


def _natural_title(fit: Fit) -> str:
    has_covariates = any(where.stop - where.start > 1 for where in fit.slices.values())
    return "Natural parameters" + " at the mean covariates" * has_covariates


def _natural_table(results: Any, alpha: float) -> pd.DataFrame:
    structure = results._fit.structure
    table = results.natural_params(alpha=alpha)
    table.columns = ["estimate", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    links = {name: link.name for name, link in structure.links.items()}
    links |= dict.fromkeys(structure.fixed, "(fixed)") | {structure.integer: "(integer)"}
    table.insert(0, "link", [links.get(name, "") for name in table.index])
    return table


def _figure(number: float) -> str:
    if np.isnan(number):
        return "nan"
    if number == np.round(number) and abs(number) < 1e9:
        return f"{number:.0f}"
    if 0 < 1 - number < 5e-5:
        return f"1 - {1 - number:.1e}"
    return f"{number:.4f}" if 0.01 <= abs(number) < 1e5 else f"{number:.3e}"


def _remarks(fit: Fit) -> list[str]:
    notes = []
    if fit.estimate.boundary is not None:
        notes.append(f"Boundary: {fit.estimate.boundary}")
    elif not fit.estimate.converged:
        notes.append("The climb stopped before a maximum. These estimates are not reliable.")
    if fit.covariance.kind != "nonrobust" and "description" in fit.covariance.details:
        notes.append(fit.covariance.details["description"])
    return notes
