"""One formula, fitted with many families."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dlreg._design import ROW_OPTIONS, Sample, Variable, capture_environment, sample_from_formula
from dlreg._design.design import FormulaDesign
from dlreg._design.terms import INTERCEPT, intercept
from dlreg._exceptions import UnknownKeywordError, unknown_name
from dlreg._inference.comparison import ranking
from dlreg._inference.comparison.restrictions import failure, try_search
from dlreg._inference.covariance import kinds
from dlreg._inference.resampling import replicates
from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.parts import ZERO_PARTS, parts_for
from dlreg._likelihood.structure import Structure, parameters_of
from dlreg._models.base import DiscreteLifetimeModel
from dlreg._models.catalogue import CATALOGUE
from dlreg._models.options import by_parameter, make_structure, other_designs

_BY_PARAMETER = ("formulas", "links", "fixed")
_DEFAULTS = {
    **dict.fromkeys(("subset", *_BY_PARAMETER, "zero", *ROW_OPTIONS)),
    "missing": "drop",
    "eval_env": 0,
    "cov_type": "nonrobust",
    "cov_kwds": None,
    "use_t": False,
}
# Stands for the main parameter, whose name differs by family. No parameter is called this.
_MAIN = "the main parameter"


def fit_families(
    formula: str,
    data: Any,
    families: Iterable[Any] | None = None,
    *,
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
    n_jobs : int, optional
        The number of joblib workers.
    progress : bool, optional
        Whether to show a bar. The default is to do so on a terminal or in a notebook.
    **options
        The keywords of ``from_formula``, and ``cov_type``, ``cov_kwds`` and ``use_t``. An entry of
        ``formulas``, ``links`` or ``fixed`` applies to each family with a parameter of that name.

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
        raise UnknownKeywordError(unknown_name("keyword", name, ["n_jobs", "progress", *_DEFAULTS]))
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
    problems = [model._data.problem for model, _ in prepared.values()]
    outcomes = replicates.parallel_map(
        try_search, problems, n_jobs=n_jobs, progress=progress, description="families"
    )
    for (name, (model, request)), outcome in zip(prepared.items(), outcomes, strict=True):
        entries[name], results[name] = _finished(model, outcome, request)
    if all(isinstance(entry, str) for entry in entries.values()):
        first = next(iter(classes))
        raise ValueError(f"No family could be fitted. {first}: {entries[first]}")
    with np.errstate(all="ignore"):
        table = ranking.ranking(entries).rename_axis("family")
    column = np.empty(len(table), dtype=object)
    for row, name in enumerate(table.index):
        column[row] = results.get(name)
    return table.assign(result=column)


def _classes(families: Any) -> dict[str, type[DiscreteLifetimeModel]]:
    if families is None:
        return dict(CATALOGUE)
    classes: dict[str, type[DiscreteLifetimeModel]] = {}
    for given in [families] if isinstance(families, str | type) else families:
        cls = CATALOGUE.get(given) if isinstance(given, str) else given
        if not (isinstance(cls, type) and issubclass(cls, DiscreteLifetimeModel)):
            raise ValueError(unknown_name("family", given, CATALOGUE))
        if classes.setdefault(cls.__name__, cls) is not cls:
            raise ValueError(f"Two of the families are called {cls.__name__}. Rename one.")
    if not classes:
        raise ValueError("families is empty. Leave it out to fit all of them.")
    return classes


def _finished(
    model: DiscreteLifetimeModel, outcome: Estimate | str, request: Any
) -> tuple[ranking.Entry | str, Any]:
    """Give a family's line in the table, and its results."""
    if isinstance(outcome, str):
        return outcome, None
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = model._results_from(outcome, request)
    except ValueError as error:
        return failure(error), None
    remarks = tuple(str(warning.message) for warning in caught)
    return replace(ranking.Entry.of(result), remarks=remarks), result


class _Builder:
    """Builds each family's model. Those that use the same formulas share their design matrices."""

    def __init__(
        self,
        formula: str,
        data: Any,
        classes: Iterable[type[DiscreteLifetimeModel]],
        options: dict[str, Any],
    ) -> None:
        zero = options["zero"]
        if zero is not None and not (isinstance(zero, str) and zero in ZERO_PARTS):
            raise ValueError(unknown_name("zero part", zero, ZERO_PARTS))
        known = {
            p.name: p for c in classes for p in parameters_of(c._declared_family(), parts_for(zero))
        }
        self._given = {key: by_parameter(options[key], key, known) for key in _BY_PARAMETER}
        self._formula, self._data, self._options = formula, data, options
        self._samples: dict[frozenset[str], Sample] = {}
        # The sample of all formulas decides the rows, also for families that use only some.
        self._subset = options["subset"]
        table = self._sample(self._given["formulas"]).table
        self._subset = None
        if table.positions is not None:
            self._subset = np.zeros(len(table.full_index), dtype=bool)
            self._subset[table.positions] = True

    def prepare(self, cls: type[DiscreteLifetimeModel]) -> tuple[DiscreteLifetimeModel, Any]:
        """Give a family's model and its checked request for a covariance."""
        options = self._options
        names = {p.name for p in parameters_of(cls.family, parts_for(options["zero"]))}
        formulas, links, fixed = (
            {name: value for name, value in self._given[key].items() if name in names}
            for key in _BY_PARAMETER
        )
        structure = make_structure(cls.family, links, fixed, options["zero"])
        other_designs(structure, formulas, "formulas", None)
        model = cls.__new__(cls)
        model._set_up(structure, _for_structure(self._sample(formulas), structure))
        inference = options["cov_type"], options["cov_kwds"], bool(options["use_t"])
        return model, kinds.check_request(model._data, *inference)

    def _sample(self, formulas: Mapping[str, str]) -> Sample:
        key = frozenset(formulas)
        if key not in self._samples:
            self._samples[key] = sample_from_formula(
                self._formula,
                self._data,
                main=_MAIN,
                formulas=dict(formulas),
                subset=self._subset,
                row_options={name: self._options[name] for name in ROW_OPTIONS},
                missing=self._options["missing"],
                eval_env=self._options["eval_env"],
            )
        return self._samples[key]


def _for_structure(sample: Sample, structure: Structure) -> Sample:
    """Name the main design, and give an intercept to each parameter that has no formula."""

    def completed(by_name: Mapping[str, Any], default: Any) -> dict[str, Any]:
        others = {name: by_name.get(name, default) for name in structure.links}
        others.pop(structure.main, None)
        return {structure.main: by_name[_MAIN], **others}

    def renamed(variable: Variable) -> Variable:
        uses = {structure.main if name == _MAIN else name for name in variable.parameters}
        return replace(variable, parameters=tuple(n for n in structure.links if n in uses))

    design = sample.design
    assert isinstance(design, FormulaDesign)
    design = replace(
        design,
        columns=completed(design.columns, INTERCEPT.labels()),
        right_sides=completed(design.right_sides, "~ 1"),
        layout=completed(design.layout, [INTERCEPT]),
        raw_variables={name: renamed(variable) for name, variable in design.variables.items()},
    )
    matrices = completed(sample.matrices, intercept(len(sample.y)))
    return replace(sample, design=design, matrices=matrices)
