"""One formula, fitted with many families."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dlreg._design import ROW_OPTIONS, Sample, capture_environment, sample_from_formula
from dlreg._exceptions import UnknownKeywordError, unknown_name
from dlreg._inference import validity
from dlreg._inference.comparison import ranking
from dlreg._inference.comparison.details import with_details
from dlreg._inference.comparison.restrictions import failure, try_search
from dlreg._inference.covariance import kinds
from dlreg._inference.resampling import replicates
from dlreg._inference.validation.folds import Folds, make_folds
from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.parts import parts_for
from dlreg._likelihood.problem import Problem
from dlreg._likelihood.structure import parameters_of
from dlreg._models import grouped_options
from dlreg._models.base import DiscreteLifetimeModel
from dlreg._models.catalogue import CATALOGUE
from dlreg._models.cautions import cautions
from dlreg._models.held_out import Refit, hold_out
from dlreg._models.options import by_parameter, make_structure, other_designs

_BY_PARAMETER = ("formulas", "links", "fixed")
_MODEL_KEYWORDS = ("zero", "cure", *ROW_OPTIONS, "absorb", "missing", "eval_env")
_COVARIANCE_KEYWORDS = ("cov_type", "cov_kwds", "use_t")
_DEFAULTS: dict[str, Any] = {
    **dict.fromkeys(("subset", *_BY_PARAMETER, *_MODEL_KEYWORDS, *_COVARIANCE_KEYWORDS, "n_quad")),
    "missing": "drop",
    "eval_env": 0,
    "bias_correction": False,
}
_HELD_OUT = ["cv_log_score", "cv_log_score_se"]
# Stands for the main parameter, whose name differs by family. No parameter is called this.
_MAIN = "the main parameter"


def fit_families(
    formula: str,
    data: Any,
    families: Iterable[Any] | None = None,
    *,
    details: bool = False,
    cv: Any = None,
    cv_groups: Any = None,
    rng: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit one formula with many families, and rank them by AIC.

    All fits use the same rows. They raise no warnings: the column ``note`` says which family
    failed, did not converge or ended at a limit. A failure does not stop the rest.

    Parameters
    ----------
    formula : str
        A patsy formula, whose right side drives each family's main parameter.
    data : DataFrame or dict
    families : list, optional
        Model classes, your own among them, or the names of dlreg's. The default is all of dlreg's.
        Beside a class of yours with the same name, dlreg's is listed as ``"dlreg.DLogNormal"``.
    details : bool, default False
        Add what a paper prints: ``estimates``, the natural parameters with their standard errors
        as text, at the mean covariates, and ``ks``, ``chi2``, ``chi2_df`` and ``chi2_pvalue`` from
        ``gof(nrep=0)``. That p-value is NaN where no chi-square law holds, as with covariates.
    cv, cv_groups, rng : optional
        With `cv`, such as 5, add ``cv_log_score`` and ``cv_log_score_se`` as `cross_validate` gives
        them, from the same folds and rows for all families. The order stays that of AIC, and
        ``note`` names the held-out rows that could not be predicted.
    n_jobs : int, optional
        The number of joblib workers.
    progress : bool, optional
        Whether to show a bar. The default is to do so on a terminal or in a notebook.
    **options
        The keywords of ``from_formula``, and ``cov_type``, ``cov_kwds``, ``use_t`` and ``n_quad``.
        An entry of ``formulas``, ``links`` or ``fixed`` applies to each family with a parameter of
        that name. Under ``prob_weights`` the ranking is by the design-based AIC.

    Returns
    -------
    DataFrame
        The table of `compare` by family, with each fit in the column ``result``. Families that
        failed come last, with NaN and None.

    Raises
    ------
    ValueError
        If the data or an option is bad, or if no family can be fitted.

    Examples
    --------
    >>> table = dlreg.fit_families("fires ~ 1", dlreg.datasets.load("greek_fires"))
    >>> best = table["result"].iloc[0]
    """
    for name in options.keys() - _DEFAULTS.keys():
        valid = ["details", "cv", "cv_groups", "rng", "n_jobs", "progress", *_DEFAULTS]
        raise UnknownKeywordError(unknown_name("keyword", name, valid))
    options = {**_DEFAULTS, **options}
    options["eval_env"] = capture_environment(options["eval_env"], 0)
    classes = _classes(families)
    builder = _Builder(formula, data, classes.values(), options)
    entries: dict[Hashable, ranking.Entry | str] = dict.fromkeys(classes, "")
    prepared, results = {}, {}
    for name, cls in classes.items():
        try:
            prepared[name] = builder.prepare(cls)
        except ValueError as error:
            entries[name] = failure(error)
    for family in prepared.values():
        validity.require("ranking", replace(family.model._data, problem=family.problem))
    folds = _shared_folds(prepared.values(), cv, cv_groups, rng)
    problems = [family.problem for family in prepared.values()]
    outcomes = replicates.parallel_map(
        try_search, problems, n_jobs=n_jobs, progress=progress, description="families"
    )
    for (name, family), outcome in zip(prepared.items(), outcomes, strict=True):
        entries[name], results[name] = _finished(family, outcome)
    if all(isinstance(entry, str) for entry in entries.values()):
        first = next(iter(classes))
        raise ValueError(f"No family could be fitted. {first}: {entries[first]}")
    with np.errstate(all="ignore"):
        table = ranking.ranking(entries).rename_axis("family")
        if folds is not None:
            fitted = {name: result for name, result in results.items() if result is not None}
            is_careless = cv_groups is None and isinstance(cv, int)
            table = _with_held_out(table, fitted, folds, is_careless, n_jobs, progress)
    column = np.empty(len(table), dtype=object)
    for row, name in enumerate(table.index):
        column[row] = results.get(name)
    table = table.assign(result=column)
    return with_details(table) if details else table


def _classes(families: Any) -> dict[str, type[DiscreteLifetimeModel]]:
    if families is None:
        return dict(CATALOGUE)
    chosen: dict[type[DiscreteLifetimeModel], None] = {}
    for given in [families] if isinstance(families, str | type) else families:
        cls = CATALOGUE.get(given) if isinstance(given, str) else given
        if not (isinstance(cls, type) and issubclass(cls, DiscreteLifetimeModel)):
            raise ValueError(unknown_name("family", given, CATALOGUE))
        chosen[cls] = None
    if not chosen:
        raise ValueError("families is empty. Leave it out to fit all of them.")
    # A user's class keeps its name, also once a later release has a family of that name.
    own = {cls.__name__ for cls in chosen if cls not in CATALOGUE.values()}
    classes: dict[str, type[DiscreteLifetimeModel]] = {}
    for cls in chosen:
        name = "dlreg." * (cls.__name__ in own and cls in CATALOGUE.values()) + cls.__name__
        if classes.setdefault(name, cls) is not cls:
            raise ValueError(f"Two of the families are called {name}. Rename one.")
    return classes


class _Prepared(NamedTuple):
    """A family's model, ready for the search, and the warnings that building it gave."""

    model: DiscreteLifetimeModel
    problem: Problem
    request: kinds.Request
    remarks: list[str]


@contextmanager
def _remarking(remarks: list[str]) -> Iterator[None]:
    """Add the text of each warning to a list, in place of raising it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    remarks += [str(warning.message) for warning in caught]


def _shared_folds(
    families: Collection[_Prepared], cv: Any, cv_groups: Any, rng: Any
) -> Folds | None:
    """Draw the folds for the model with the most random terms, and then with the most rows."""
    if cv is None and cv_groups is not None:
        raise ValueError("cv_groups is for cross-validation, so it needs cv, such as cv=5.")
    if cv is None or not families:
        return None
    samples = (family.model._data for family in families)
    widest = max(samples, key=lambda data: (len(data.problem.grouped), len(data.sample.y)))
    return make_folds(widest, cv, cv_groups, rng)


def _with_held_out(
    table: pd.DataFrame,
    results: Mapping[str, Any],
    folds: Folds,
    is_careless: bool,
    n_jobs: int | None,
    progress: bool | None,
) -> pd.DataFrame:
    """Add each family's held-out log score, over the rows that all of them can predict."""
    refits = [Refit(result.model, result._fit.problem.n_quad) for result in results.values()]
    found = hold_out(refits, folds, n_jobs=n_jobs, progress=progress)
    is_shared = np.all([held.is_scored for held in found if held.failure is None], axis=0)
    scores, notes = pd.DataFrame(np.nan, table.index, _HELD_OUT), table["note"].copy()
    for (name, result), held in zip(results.items(), found, strict=True):
        remarks = [held.failure] if held.failure else [*held.lacks(), *held.doubts()]
        if held.failure is None:
            scores.loc[name] = folds.mean_and_error(held.log_probs[0], is_shared)
            if (is_lost := held.is_scored & ~is_shared).any():
                lost = held.name_entries(is_lost)
                remarks.append(f"As for other families, the held-out score leaves out {lost}.")
        if is_careless:
            with _remarking(remarks):
                validity.check("cross-validation", result._fit)
        notes[name] = " ".join(filter(None, [notes[name], *remarks]))
    return table.drop(columns="note").join(scores).assign(note=notes)


def _finished(family: _Prepared, outcome: Estimate | str) -> tuple[ranking.Entry | str, Any]:
    """Give a family's line in the table, and its results."""
    if isinstance(outcome, str):
        return outcome, None
    remarks = [*family.remarks, *cautions(family.problem, outcome)]
    try:
        with _remarking(remarks):
            result = family.model._results_from(outcome, family.request)
    except ValueError as error:
        return failure(error), None
    return replace(ranking.Entry.of(result), remarks=tuple(remarks)), result


class _Builder:
    """Builds each family's model. Those that use the same formulas share their design matrices."""

    def __init__(
        self,
        formula: str,
        data: Any,
        classes: Iterable[type[DiscreteLifetimeModel]],
        options: dict[str, Any],
    ) -> None:
        self._parts = parts_for(options["zero"], options["cure"])
        known = {
            p.name: p for c in classes for p in parameters_of(c._declared_family(), self._parts)
        }
        self._given = {key: by_parameter(options[key], key, known) for key in _BY_PARAMETER}
        self._formula, self._data, self._options = formula, data, options
        # The sample of all formulas decides the rows, also for families that use only some.
        whole = self._build(self._given["formulas"], options["subset"])
        self._samples = {frozenset(self._given["formulas"]): (whole, options["subset"])}
        self._table = whole.table

    def prepare(self, cls: type[DiscreteLifetimeModel]) -> _Prepared:
        """Build a family's model, and check the options of its fit."""
        options = self._options
        names = {p.name for p in parameters_of(cls.family, self._parts)}
        own = {
            key: {name: value for name, value in given.items() if name in names}
            for key, given in self._given.items()
        }
        structure = make_structure(
            cls.family, own["links"], own["fixed"], options["zero"], options["cure"]
        )
        other_designs(structure, own["formulas"], "formulas", None)
        sample, subset = self._sample(own["formulas"])
        remarks: list[str] = []
        with _remarking(remarks):
            if _builds_itself(cls):
                shared = {key: options[key] for key in _MODEL_KEYWORDS if options[key] is not None}
                keywords = {**shared, **{key: given for key, given in own.items() if given}}
                model = cls.from_formula(self._formula, self._data, subset, **keywords)
            else:
                model = cls.__new__(cls)
                model._set_up(structure, sample.for_parameters(structure.main, structure.links))
            data = model._data
            request = kinds.check_request(data, *(options[key] for key in _COVARIANCE_KEYWORDS))
        method = options["n_quad"], options["bias_correction"]
        return _Prepared(
            model, grouped_options.estimated_as(data.problem, *method), request, remarks
        )

    def _sample(self, formulas: Mapping[str, str]) -> tuple[Sample, Any]:
        """Give the sample of some formulas, and the subset that gives it the rows of all."""
        key = frozenset(formulas)
        if key not in self._samples:
            subset, table = self._options["subset"], self._table
            sample = self._build(formulas, subset)
            if len(sample.index) != len(table.index):
                subset = np.zeros(len(table.full_index), dtype=bool)
                subset[table.positions] = True
                sample = self._build(formulas, subset)
            self._samples[key] = sample, subset
        return self._samples[key]

    def _build(self, formulas: Mapping[str, str], subset: Any) -> Sample:
        return sample_from_formula(
            self._formula,
            self._data,
            main=_MAIN,
            formulas=dict(formulas),
            subset=subset,
            row_options={name: self._options[name] for name in ROW_OPTIONS},
            absorb=self._options["absorb"],
            missing=self._options["missing"],
            eval_env=self._options["eval_env"],
        )


def _builds_itself(cls: type[DiscreteLifetimeModel]) -> bool:
    """Tell whether a user's class has a constructor of its own, which sharing would skip."""
    own = (base for base in cls.__mro__ if base not in DiscreteLifetimeModel.__mro__)
    return any({"__init__", "from_formula"} & vars(base).keys() for base in own)
