"""Pickles, copies and results without data.

A pickle is the call ``dlreg.restore(FORMAT, state)``, and must open in every later release. The
state includes those of `Sample` and `Design` and the fields of `Estimate` and `Covariance`. To
change any of them: raise FORMAT, add a step to _MIGRATIONS, and add fixtures of the new format to
tests/data/stored. The old fixtures stay as they are.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from statsmodels.iolib.smpickle import save_pickle

from dlreg._design import Design, Sample
from dlreg._inference.fit import Covariance, Fit
from dlreg._likelihood.estimate import MAXIMUM_LIKELIHOOD, MOMENTS, Estimate
from dlreg._models.options import make_structure
from dlreg._models.storage import encoding

State = dict[str, Any]

FORMAT = 1
# The step under n turns a decoded state of format n into one of format n + 1.
_MIGRATIONS: dict[int, Callable[[State], State]] = {}
# The attribute behind each stored name. An attribute may be renamed, but a stored name never.
_ESTIMATE = {
    "params": "params",
    "integer": "integer",
    "llf": "llf",
    "converged": "converged",
    "iterations": "iterations",
    "modes": "modes",
    "root": "cov_factor",
    "runaway": "runaway",
    "unbounded": "unbounded",
    "open_directions": "open_directions",
    "boundary": "boundary",
    "power_tail": "power_tail",
}
_COVARIANCE = {"kind": "kind", "middle": "meat", "details": "details", "use_t": "use_t", "df": "df"}
# What results compute from the rows and keep without them, by the name in the state.
_KEPT = {"llnull": "llnull", "nests_null": "_nests_null", "mean_row": "_mean_row"}


def restore(version: int, state: dict[str, Any]) -> Any:
    """Rebuild a stored model or result. Pickle calls this when it loads one.

    It is the only name of dlreg that a stored file refers to, so the file opens in every later
    release, and under other versions of pandas, numpy and statsmodels. To read a file, use
    ``statsmodels.api.load`` or ``pickle.load``. As with any pickle, loading a file or predicting
    from it can run code, so load only what you trust.

    Parameters
    ----------
    version : int
        The format of the state.
    state : dict
        Python builtins, with each array as the bytes of a ``.npy`` file. Its layout is private.

    Returns
    -------
    model or results

    Raises
    ------
    ValueError
        If a newer release of dlreg wrote the state in a format that this one does not know.
    ImportError
        If the model is of a user's own class, and that cannot be found.
    """
    if version > FORMAT:
        raise ValueError(
            f"This was stored in format {version} by a newer release of dlreg. The installed one "
            f"reads formats up to {FORMAT}. Upgrade dlreg."
        )
    state = encoding.decode(state)
    for step in range(version, FORMAT):
        state = _MIGRATIONS[step](state)
    model = _restore_model(state["model"])
    return model if state["results"] is None else _restore_results(model, state["results"])


restore.__module__ = "dlreg"


def reduced(model: Any, results: Any = None, *, live: bool = True) -> tuple:
    """Give what `__reduce__` returns. For `live`, see the module `encoding`."""
    state = {
        "model": _model_state(model, live),
        "results": None if results is None else _results_state(results),
    }
    return restore, (FORMAT, encoding.encode(state, live))


@dataclass
class _Prepared:
    """Pickles as a call that is already known."""

    call: tuple

    def __reduce__(self) -> tuple:
        return self.call


def save(results: Any, file: Any) -> None:
    """Write results. What cannot be stored raises before the file is touched."""
    save_pickle(_Prepared(reduced(results.model, results, live=False)), file)


def _model_state(model: Any, live: bool) -> State:
    structure, data = model._structure, model._fitted_data
    state = {
        "class": encoding.store_class(type(model), live),
        "parameters": [parameter.name for parameter in structure.family.parameters],
        # Defaults are spelt out, so that a later change of default does not change the model.
        "links": {name: encoding.store_link(link, live) for name, link in structure.links.items()},
        "fixed": dict(structure.fixed),
        "zero": structure.zero,
    }
    if data is not None:
        return {**state, "sample": data.sample.to_state(live)}
    return {
        **state,
        "sample": None,
        "design": model._design.to_state(live),
        "response": model.endog_names,
        "formula": getattr(model, "formula", None),
        "nobs": float(model.nobs),
        "k_constant": model.k_constant,
    }


def _restore_model(state: State) -> Any:
    cls = encoding.restore_class(state["class"])
    family = cls._declared_family()
    names = [parameter.name for parameter in family.parameters]
    if names != state["parameters"]:
        raise ValueError(
            f"{cls.__name__} had the parameters {state['parameters']} when this was stored, but "
            f"now has {names}. Restore its declaration, then load again."
        )
    links = {name: encoding.restore_link(link) for name, link in state["links"].items()}
    structure = make_structure(family, links, state["fixed"], state["zero"])
    model = cls.__new__(cls)
    if state["sample"] is not None:
        model._set_up(structure, Sample.from_state(state["sample"]))
        return model
    design = Design.from_state(state["design"])
    model._attach(structure, design, state["response"], state["formula"], state["nobs"], None)
    model.k_constant = state["k_constant"]
    return model


def _stored(record: Any, names: dict[str, str]) -> State:
    return {key: getattr(record, name) for key, name in names.items()}


def _arguments(state: State, names: dict[str, str]) -> State:
    return {name: state[key] for key, name in names.items()}


def _results_state(results: Any) -> State:
    known = vars(results)
    return {
        "estimate": _stored(results._fit.estimate, _ESTIMATE),
        "covariance": _stored(results._fit.covariance, _COVARIANCE),
        "method": results.mle_settings["optimizer"],
        "kept": {key: known[name] for key, name in _KEPT.items() if name in known},
    }


def _restore_results(model: Any, state: State) -> Any:
    estimator = MOMENTS if state["covariance"]["kind"] == MOMENTS else MAXIMUM_LIKELIHOOD
    fit = Fit(
        type(model).__name__,
        model._structure,
        model._design,
        Estimate(**_arguments(state["estimate"], _ESTIMATE), estimator=estimator),
        Covariance(**_arguments(state["covariance"], _COVARIANCE)),
        model.nobs,
        model._fitted_data,
    )
    results = model._results_of(fit, state["method"])
    vars(results._results).update({_KEPT[key]: value for key, value in state["kept"].items()})
    return results


def shallow_copy(instance: Any) -> Any:
    """Copy a model or results without going through the stored state."""
    twin = object.__new__(type(instance))
    vars(twin).update(vars(instance))
    return twin


def deep_copy_of_model(model: Any, memo: dict[int, Any]) -> Any:
    """Copy the rows. The structure and the design never change, and may hold local functions."""
    twin = shallow_copy(model)
    if model._fitted_data is None:
        return _model_without_data(twin)
    sample = model._fitted_data.sample
    # An intercept is a read-only view that takes no memory.
    shared = [model._design, *(m for m in sample.matrices.values() if m.strides[0] == 0)]
    memo.update({id(part): part for part in shared})
    twin._set_up(model._structure, copy.deepcopy(sample, memo))
    return twin


def deep_copy_of_results(results: Any, memo: dict[int, Any]) -> Any:
    """Copy results with their model."""
    state = copy.deepcopy(_results_state(results), memo)
    return _restore_results(copy.deepcopy(results.model, memo), state)._results


def _model_without_data(model: Any) -> Any:
    twin, formula = shallow_copy(model), getattr(model, "formula", None)
    twin._attach(model._structure, model._design, model.endog_names, formula, model.nobs, None)
    twin.k_constant = model.k_constant
    return twin


def without_data(results: Any) -> Any:
    """Give new results that hold no rows. The model may serve other results, so it stays whole."""
    model, fit = _model_without_data(results.model), replace(results._fit, data=None)
    bare = model._results_of(fit, results.mle_settings["optimizer"])._results
    vars(bare).update({name: getattr(results, name) for name in _KEPT.values()})
    return bare
