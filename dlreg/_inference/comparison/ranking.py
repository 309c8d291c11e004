"""Comparisons that need no nesting: information criteria, and Vuong's test."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from dlreg._exceptions import unknown_name, warn
from dlreg._inference import validity
from dlreg._inference.comparison import design_effects, lr
from dlreg._inference.comparison.nested import nesting_of
from dlreg._inference.comparison.same_rows import (
    Outcomes,
    RowCovariates,
    check_same_order,
    matching_rows,
)
from dlreg._inference.fit import DataRemovedError, Fit
from dlreg._likelihood.evaluation import row_log_likelihoods
from dlreg._likelihood.observations import Observations
from dlreg._numerics.jets import Array

_UNCONVERGED = "The fit did not converge."
# Fits whose rows' log-likelihoods differ by less than this are one law, to the search's accuracy.
_INDISTINCT = 1e-4


@dataclass(frozen=True, eq=False)
class Entry:
    """What a comparison reads from a fit, whether of dlreg or of statsmodels."""

    name: str
    description: str
    llf: float
    k: float
    outcomes: Outcomes
    row_terms: Callable[[], Array]
    covariates: Callable[[], RowCovariates]
    converged: bool
    fit: Fit | None = None
    remarks: tuple[str, ...] = ()

    @classmethod
    def of(cls, result: Any, tool: str = "ranking") -> Entry:
        fit = getattr(result, "_fit", None)
        if not isinstance(fit, Fit):
            return _foreign(result)
        validity.require(tool, fit)
        estimate = fit.estimate
        return cls(
            fit.name,
            lr.describe(fit),
            estimate.llf,
            fit.parameter_count,
            Outcomes.of_fit(fit),
            lambda: row_log_likelihoods(fit.problem, estimate.params, estimate.integer),
            lambda: RowCovariates.of_fit(fit),
            estimate.converged,
            fit,
        )

    @property
    def nobs(self) -> float:
        return self.outcomes.weights.sum() if self.fit is None else self.fit.nobs

    def on_all_rows(self) -> Entry:
        """Charge a fit for the separated levels that it dropped, as their dummies are charged."""
        if not (levels := self.outcomes.separated_levels):
            return self
        remark = (
            f"Other fits keep rows that this one dropped, so k counts {levels} separated levels."
        )
        return replace(self, k=self.k + levels, remarks=(*self.remarks, remark))

    @property
    def note(self) -> str:
        limit = None if self.fit is None else self.fit.estimate.boundary
        return " ".join(
            filter(None, [None if self.converged else _UNCONVERGED, limit, *self.remarks])
        )


def _foreign(result: Any) -> Entry:
    """Read the results of a statsmodels count model."""
    from statsmodels.discrete.discrete_model import CountModel
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_estimating_equations import GEE
    from statsmodels.genmod.generalized_linear_model import GLM

    model: Any = getattr(result, "model", None)
    name, is_glm = type(model).__name__, isinstance(model, GLM) and not isinstance(model, GEE)
    if is_glm:
        name = f"{name} {type(model.family).__name__}"
        is_count = isinstance(model.family, families.Poisson | families.NegativeBinomial)
    else:
        is_count = isinstance(model, CountModel)
    if not is_count:
        raise TypeError(
            f"{type(result).__name__ if model is None else name} has no likelihood of counts to "
            "compare. Give fitted results of dlreg, of statsmodels' count models, or of a Poisson "
            "or negative binomial GLM."
        )
    if model.endog is None:
        raise DataRemovedError(f"The rows of {name} are gone, after remove_data(). Fit it again.")
    if is_glm and (model.var_weights != 1).any():
        raise ValueError(f"{name} has var_weights, so no likelihood of counts. Use freq_weights.")
    y, params = np.asarray(model.endog, dtype=float), np.asarray(result.params)
    weights = np.asarray(model.freq_weights, dtype=float) if is_glm else None

    def row_terms() -> Array:
        if is_glm:  # its own llf is divided by any estimated scale
            return model.family.loglike_obs(y, np.asarray(result.mu), scale=1.0)
        if not hasattr(model, "loglikeobs"):
            raise ValueError(f"{name} gives no log-likelihood by row. Fit dlreg's with zero=.")
        return model.loglikeobs(params)

    def covariates() -> RowCovariates:
        main_names = model.exog_names[getattr(model, "k_inflate", 0) :]
        used = dict(zip(main_names, np.transpose(model.exog), strict=False))
        frame = getattr(model.data, "frame", None)
        is_whole = isinstance(frame, pd.DataFrame) and frame.index.equals(index)
        return RowCovariates(used, frame if is_whole else None)

    labels = model.data.row_labels
    index = labels if labels is not None and len(labels) == len(y) else pd.RangeIndex(len(y))
    first = np.full(len(y), getattr(model, "trunc", -1) + 1.0)
    formula = getattr(model, "formula", None)
    # Under constraints, statsmodels optimises another model, and only copies its estimates.
    optimised = getattr(result, "results_constrained", result)
    report = getattr(optimised, "mle_retvals", None) or {}
    return Entry(
        name,
        f"statsmodels {name}" + (f"({formula})" if isinstance(formula, str) else ""),
        float(result.llf if weights is None else weights @ row_terms()),
        _free_parameters(result),
        Outcomes.of(Observations(y, y + 1, first, weights=weights), index),
        row_terms,
        covariates,
        bool(np.all(report.get("converged", getattr(optimised, "converged", True)))),
    )


def _free_parameters(result: Any) -> int:
    """Count what a statsmodels fit estimates: not what collinearity, a constraint or L1 holds."""
    model, params = result.model, np.asarray(result.params)
    designs = [model.exog_infl] if hasattr(model, "exog_infl") else []
    designs += [model.exog] * (2 if hasattr(model, "model2") else 1)  # a hurdle has two parts
    # Each design stands for its row space. The dispersions lie after a design, and are free.
    spare = len(params) - sum(design.shape[1] for design in designs)
    blocks: list[Any] = [
        np.linalg.qr(np.asarray(design, dtype=float), mode="r") for design in designs
    ]
    first_spare = getattr(model, "k_extra1", 0)
    blocks.insert(1, np.eye(first_spare))
    moves = linalg.block_diag(*blocks, np.eye(spare - first_spare))
    constraints = getattr(result, "constraints", None)
    if constraints is not None:
        held = np.atleast_2d(constraints.coefs)
    else:
        marks = ("nnz_params", "k_constr", "regularized")
        zeros = (params == 0) & any(hasattr(result, mark) for mark in marks)
        held = np.eye(len(params))[zeros]
    units = np.linalg.norm(moves, axis=0)
    units[units == 0] = 1.0
    free = linalg.null_space(held / units) if len(held) else np.eye(len(params))
    return int(np.linalg.matrix_rank(moves / units @ free, tol=1e-10)) if free.size else 0


def unique_names(entries: Sequence[Entry]) -> list[str]:
    """Name fits by their family, by their formulas too if need be, and failing that by number."""
    families = Counter(entry.name for entry in entries)
    names = [e.name if families[e.name] == 1 else e.description for e in entries]
    return [f"{n} [{i}]" if names.count(n) > 1 else n for i, n in enumerate(names, start=1)]


def ranking(entries: Mapping[Hashable, Entry | str]) -> pd.DataFrame:
    """Tabulate fits by AIC. A string stands for a fit that failed, and says why."""
    fitted = [(str(key), entry) for key, entry in entries.items() if isinstance(entry, Entry)]
    # Rows that only some fits dropped as separated are part of every likelihood.
    first_name, first = max(fitted, key=lambda pair: len(pair[1].outcomes.index))
    is_uneven = False
    for name, entry in fitted:
        if entry is not first:
            shared = matching_rows(first.outcomes, entry.outcomes, (first_name, name))[0]
            is_uneven |= len(shared) < len(first.outcomes.index)
    if is_uneven:
        entries = {key: e if isinstance(e, str) else e.on_all_rows() for key, e in entries.items()}
    lines = [
        (np.nan, np.nan, e) if isinstance(e, str) else (e.llf, e.k, e.note)
        for e in entries.values()
    ]
    table = pd.DataFrame(lines, index=pd.Index(list(entries)), columns=["llf", "k", "note"])
    nobs, k = first.nobs, table["k"]
    table["aic"] = 2 * k - 2 * table["llf"]
    table["aicc"] = table["aic"] + (2 * k * (k + 1) / (nobs - k - 1)).mask(k + 1 >= nobs, np.inf)
    table["bic"] = k * np.log(nobs) - 2 * table["llf"]
    fits = [entry.fit for _, entry in fitted if entry.fit is not None]
    if any(map(validity.is_survey, fits)):
        _allow_for_design(table, entries)
    table["delta_aic"] = table["aic"] - table["aic"].min()
    support = np.exp(-table["delta_aic"] / 2)
    table["weight"] = support / support.sum()
    table["note"] = table.pop("note")
    if k.isna().any():
        table["k"] = k.astype("Int64")
    return table.sort_values("aic", kind="stable")


def _allow_for_design(table: pd.DataFrame, entries: Mapping[Hashable, Entry | str]) -> None:
    """Put the design-based AIC in place of the criteria, which take the rows as a random sample."""
    fits = {key: entry.fit for key, entry in entries.items() if isinstance(entry, Entry)}
    own = {key: fit for key, fit in fits.items() if fit is not None}
    if len(own) < len(fits):
        raise ValueError(
            "A fit to a survey is ranked by its design-based AIC, which statsmodels' results lack. "
            "Fit dlreg.Poisson or dlreg.NB in their place."
        )
    design_effects.require_one_design(list(own.values()))
    counts = [design_effects.effective_parameters(own[k]) if k in own else np.nan for k in entries]
    table.insert(2, "k_effective", counts)
    table["aic"] = 2 * table["k_effective"] - 2 * table["llf"]
    table["aicc"] = table["bic"] = np.nan


@dataclass(frozen=True, repr=False)
class VuongTestResult:
    """Vuong's test of two models that are not nested.

    Attributes
    ----------
    statistic : float
        Standard normal if the two are equally close to the truth. Positive values favour `first`.
    pvalue : float
        Two-sided.
    first, second : str
        The models.
    correction : {None, "aic", "bic"}
    """

    statistic: float
    pvalue: float
    first: str
    second: str
    correction: str | None = None

    def __repr__(self) -> str:
        corrected = f", with the {self.correction.upper()} correction" if self.correction else ""
        return (
            f"Vuong test{corrected}\n  first:   {self.first}\n  second:  {self.second}\n"
            f"  statistic {self.statistic:.4f} (positive favours the first), "
            f"two-sided p-value {self.pvalue:.4g}"
        )


def vuong_test(a: Entry, b: Entry, correction: str | None) -> VuongTestResult:
    """Test whether the subjects' log-likelihood ratios have mean zero."""
    weights, names = a.outcomes.weights, (a.description, b.description)
    nobs = a.nobs
    penalties = {None: 0.0, "aic": 1.0, "bic": np.log(nobs) / 2}
    if correction not in penalties:
        raise ValueError(unknown_name("correction", correction, ["aic", "bic"]))
    own, rows = matching_rows(a.outcomes, b.outcomes, names)
    if len(own) < max(len(entry.outcomes.index) for entry in (a, b)):
        raise ValueError(
            "Vuong's test compares row by row, but one fit dropped rows as separated that the "
            "other kept. Give both the same absorb=, or rank them by AIC with compare."
        )
    check_same_order(a.covariates(), b.covariates(), (own, rows), names)
    if a.fit is not None and b.fit is not None:
        small, large = lr.paired(a.fit, b.fit)
        if (
            small.parameter_count != large.parameter_count
            and not nesting_of(small.problem, large.problem, small.estimate).obstacle
        ):
            raise ValueError(
                f"{small.name} is nested in {large.name}, so Vuong's statistic is not normal. "
                "Use lr_test."
            )
    ratios = a.row_terms()[own] - b.row_terms()[rows]
    if (subjects := a.outcomes.subjects) is not None:
        _, firsts, subjects = np.unique(subjects, return_index=True, return_inverse=True)
        ratios, weights = np.bincount(subjects, ratios), weights[firsts]
    total = weights @ ratios
    spread = np.sqrt(weights @ (ratios - total / nobs) ** 2 / (nobs - 1))
    if spread < _INDISTINCT:
        raise ValueError(
            f"{names[0]} and {names[1]} fit the same probabilities, so Vuong's test cannot tell "
            "them apart. Prefer the one with fewer parameters."
        )
    for entry in (a, b):
        if not entry.converged:
            message = f"{entry.description} did not converge, so the statistic is not reliable."
            warn(message, ConvergenceWarning)
    validity.check("vuong", *(entry.fit for entry in (a, b) if entry.fit is not None))
    statistic = float((total - penalties[correction] * (a.k - b.k)) / (spread * np.sqrt(nobs)))
    return VuongTestResult(statistic, float(2 * stats.norm.sf(abs(statistic))), *names, correction)
