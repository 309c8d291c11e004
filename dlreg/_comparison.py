"""The functions that compare models."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from dlreg._inference.comparison import lr, ranking
from dlreg._inference.competing import comparison as competing
from dlreg._inference.competing.fit import risks_of
from dlreg._models.results.comparison import fit_of


def lr_test(
    a: Any,
    b: Any,
    *,
    method: str = "auto",
    nrep: int = lr.DEFAULT_NREP,
    rng: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    check_nested: bool = True,
) -> lr.LRTestResult:
    """Test a model against a larger one that contains it, by their likelihood ratio.

    Nesting is judged by the laws that the two models can give to the rows, whatever their
    families, links, formulas, fixed values, zero parts, exposures and offsets are called. Absorbed
    effects are the same model as their dummies. Fits with `prob_weights` or a survey covariance get
    the Rao-Scott test, which allows for the design.

    Parameters
    ----------
    a, b : DiscreteLifetimeResults
        Fits to the same rows, in either order.
    method : {"auto", "bootstrap"}, default "auto"
        ``"auto"`` uses the chi-square law if the null is interior, and its 50:50 mixture if one
        parameter is on the edge of its range, as for Poisson in NB, for no zero inflation, or for
        one random effect less. It uses the bootstrap if neither holds: when the null leaves a
        parameter unidentified, puts several on an edge, or holds the whole number ``a``.
        ``"bootstrap"`` always simulates from the smaller fit. Prefer it in small samples, and for
        Geometric in DWE, DL or TG, where the statistic nears its law slowly.
    nrep : int, default 999
        The bootstrap's replicates. It needs whole weights, and no left or interval censoring.
    rng : int or Generator, optional
        Its seed. The answer is the same for every `n_jobs`.
    n_jobs : int, optional
        The number of joblib workers.
    progress : bool, optional
        Whether to show a bar. The default is to do so on a terminal or in a notebook.
    check_nested : bool, default True
        Set it to False for models that you know to be nested, though the check cannot tell. The
        rows are still checked. If their families are unrelated, the null is taken as interior.

    Returns
    -------
    LRTestResult
        It has ``statistic``, ``df``, ``pvalue`` and ``method``, and after a bootstrap ``n_failed``
        and ``n_limit``. It prints as a short report.

    Raises
    ------
    ValueError
        If the models are the same, are not nested, or were fitted to different rows.

    Warns
    -----
    UserWarning
        If a fit has a robust covariance, which the test ignores, or if the smaller fit is at a
        limit, where chi-square laws need not hold. A larger fit at a limit is only noted, since
        the statistic is defined by the supremum. Also if the two fits integrate their random
        effects with different accuracy.
    ConvergenceWarning
        If a fit did not converge, or if the larger scores below the smaller. Then the statistic
        is negative and the p-value is NaN.

    Examples
    --------
    >>> df = dlreg.datasets.load("montesinho_fires")
    >>> dw = dlreg.DW.from_formula("fires ~ month", df).fit()
    >>> edw = dlreg.EDW.from_formula("fires ~ month", df).fit()
    >>> round(dlreg.lr_test(dw, edw).statistic, 4)
    0.1936
    """
    if risks_of(a) or risks_of(b):
        return competing.lr_test(risks_of(a), risks_of(b), method, check_nested)
    return lr.lr_test(
        fit_of(a),
        fit_of(b),
        method=method,
        nrep=nrep,
        rng=rng,
        n_jobs=n_jobs,
        progress=progress,
        check_nested=check_nested,
    )


def anova(*results: Any, **options: Any) -> pd.DataFrame:
    """Test each of a chain of nested models against the one before it.

    Parameters
    ----------
    *results : DiscreteLifetimeResults
        Two or more fits, or one list of them, or one dict of them by name.
    **options
        The keywords of `lr_test`.

    Returns
    -------
    DataFrame
        ``llf``, ``k``, ``statistic``, ``df``, ``pvalue``, ``method`` and ``note`` by model, in the
        order given. The first has no test.
    """
    entries, given = _named(results)
    fits = [risks_of(result) or fit_of(result) for result in given]
    if len(fits) < 2:
        raise ValueError("anova needs two or more fits. To test the terms of one, use its drop1().")
    tests = [lr_test(a, b, **options) for a, b in pairwise(given)]
    lines = [(t.statistic, t.df, t.pvalue, t.method, " ".join(t.notes)) for t in tests]
    table = pd.DataFrame(
        [(np.nan, np.nan, np.nan, "", ""), *lines],
        index=pd.Index(list(entries)),
        columns=["statistic", "df", "pvalue", "method", "note"],
    )
    is_uneven = len({entry.outcomes.separated_levels for entry in entries.values()}) > 1
    table.insert(0, "llf", [entry.llf for entry in entries.values()])
    table.insert(1, "k", [lr.full_count(fit) if is_uneven else fit.parameter_count for fit in fits])
    return table


def vuong_test(a: Any, b: Any, *, correction: str | None = None) -> ranking.VuongTestResult:
    """Test whether two models that are not nested are equally close to the truth.

    The statistic is sqrt(n) times the mean of the rows' log-likelihood ratios, over their standard
    deviation (with n - 1). It is not normal if the truth lies in both models, so where they share
    a submodel, first reject that with `lr_test`.

    Parameters
    ----------
    a, b : results
        Fits to the same rows, of dlreg or of statsmodels' count models.
    correction : {"aic", "bic"}, optional
        Charge each model for its parameters, as that criterion does.

    Returns
    -------
    VuongTestResult
        Its ``statistic`` is positive if `a` fits better, and its ``pvalue`` is two-sided.

    Raises
    ------
    ValueError
        If the rows differ, if the fitted probabilities coincide, or if one dlreg model contains
        the other, as a zero-inflated model contains the plain one. Rows are paired by their
        index, so a covariate that then has the same values in another order is refused too.
    """
    with np.errstate(all="ignore"):
        return ranking.vuong_test(_entry(a, "vuong"), _entry(b, "vuong"), correction)


def compare(*results: Any) -> pd.DataFrame:
    """Rank fits to the same rows by AIC.

    Parameters
    ----------
    *results
        Fits of dlreg, of statsmodels' count models, or of a Poisson or negative binomial GLM. One
        list of them works too, and so does one dict or Series, whose keys become the index.

    Returns
    -------
    DataFrame
        ``llf``, ``k``, ``aic``, ``aicc``, ``bic``, ``delta_aic``, the Akaike ``weight``, and a
        ``note`` on any fit that is at a limit or did not converge. ``k`` counts every estimated
        parameter, and the sample size is the sum of any frequency weights. For fits to a survey,
        ``aic`` is the design-based AIC, which charges ``k_effective`` parameters, and ``aicc`` and
        ``bic`` are NaN.

    Raises
    ------
    ValueError
        If the fits differ in their rows, responses, censoring, truncation or weights.
    """
    entries, _ = _named(results)
    if not entries:
        raise ValueError("compare needs at least one fitted result.")
    with np.errstate(all="ignore"):
        table = ranking.ranking(entries)
    lr.check_integration([entry.fit for entry in entries.values() if entry.fit is not None])
    return table


def _entry(result: Any, tool: str = "ranking") -> ranking.Entry:
    risks = risks_of(result)
    return ranking.Entry.of(result, tool) if risks is None else competing.entry(risks, tool)


def _named(results: Any) -> tuple[dict[Hashable, ranking.Entry], list[Any]]:
    if len(results) == 1 and isinstance(results[0], Mapping | pd.Series | list | tuple):
        results = results[0].to_dict() if isinstance(results[0], pd.Series) else results[0]
    given = list(results.values() if isinstance(results, Mapping) else results)
    entries = [_entry(result) for result in given]
    names = list(results) if isinstance(results, Mapping) else ranking.unique_names(entries)
    return dict(zip(names, entries, strict=True)), given
