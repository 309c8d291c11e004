"""Honours, or refuses, statsmodels' two ways of extending a model by a subclass."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from dlreg._design import Sample
from dlreg._exceptions import warn
from dlreg._likelihood.structure import Structure
from dlreg._numerics.jets import Array

_LIKELIHOODS = ("loglike", "loglikeobs", "nloglikeobs")
# The attribute through which `from_formula` reaches the base class's constructor.
PENDING = "_pending_formula"


def refuse_other_likelihood(model: Any, base: type, params: Array) -> None:
    """Refuse a likelihood that the search has not maximised. One that only watches is fine."""
    for name in _LIKELIHOODS:
        if getattr(type(model), name) is getattr(base, name) and name not in vars(model):
            continue
        # A penalty may vanish at the estimate by chance, but not beside it too.
        for point in (params, params * 1.01 + 0.01):
            with np.errstate(all="ignore"):
                own, theirs = getattr(base, name)(model, point), getattr(model, name)(point)
            if np.shape(own) != np.shape(theirs) or not np.allclose(own, theirs, 1e-9, 1e-9, True):
                raise NotImplementedError(
                    f"{type(model).__name__} overrides {name}, but fit() maximises the family's "
                    "own likelihood, so it would ignore that. For another distribution, set "
                    "family = Discretized(...). For any other objective, subclass statsmodels' "
                    "GenericLikelihoodModel, and call a dlreg model's loglike from there."
                )


def _is_given(option: Any) -> bool:
    return option is not None and option is not False


def initialise_from_formula(
    model: Any,
    build: Callable[[Mapping[str, Any]], tuple[Structure, Sample]],
    options: Mapping[str, Any],
    keywords: Mapping[str, Any],
) -> None:
    """Run a subclass's constructor on a formula's response and design, as statsmodels does.

    It gets its own `keywords`, and those of the `options` that were given and that it takes. What
    it hands on to the base class replaces them.
    """
    built = build(options)
    structure, sample = built
    endog = pd.Series(sample.y, sample.index, name=sample.response_name, copy=True)
    columns = sample.design.columns[structure.main]
    exog = pd.DataFrame(sample.matrices[structure.main], sample.index, columns, copy=True)
    signature = inspect.signature(model.__init__)
    takes_any = any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values())
    given = {
        name: value
        for name, value in options.items()
        if _is_given(value) and name != "formulas" and (takes_any or name in signature.parameters)
    }

    def finish(arguments: Mapping[str, Any]) -> tuple[Structure, Sample]:
        is_same = np.array_equal(np.ravel(arguments["endog"]), sample.y) and np.array_equal(
            arguments["exog"], sample.matrices[structure.main]
        )
        if not is_same or arguments["exog_params"] or arguments["groups"] is not None:
            raise ValueError(
                f"{type(model).__name__}.__init__ changes the response or the designs, so new rows "
                "could not be coded from the formula. Write that change in the formula, or build "
                "the model from arrays."
            )
        changed = {
            name: arguments[name]
            for name, value in options.items()
            if _is_given(arguments.get(name)) and arguments[name] is not value
        }
        return build({**options, **changed}) if changed else built

    try:
        signature.bind(endog, exog, **given, **keywords)
    except TypeError as error:
        if keywords:
            raise
        warn(
            f"from_formula could not run {type(model).__name__}.__init__, and skipped it: {error}."
        )
        model._set_up(*built)
        return
    setattr(model, PENDING, finish)
    model.__init__(endog, exog, **given, **keywords)
