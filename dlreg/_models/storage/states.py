"""Pickles, copies and results without data.

A pickle is the call ``dlreg.restore(FORMAT, state)``, and must open in every later release. The
state includes those of `Sample` and `Design`, and the fields in `records`. To change any of them
after a release: raise FORMAT, add a step to _MIGRATIONS unless defaults fill the new fields, and
run tests/data/stored/make.py. The old fixtures stay as they are.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from dlreg._design import Design, Sample
from dlreg._exceptions import warn
from dlreg._inference.fit import Fit
from dlreg._likelihood.structure import Structure
from dlreg._models.options import make_structure
from dlreg._models.statsmodels_private import unwrapped
from dlreg._models.storage import codec, envelope, files, format1
from dlreg._models.storage.links import link_from, link_state
from dlreg._models.storage.records import COVARIANCE, ESTIMATE, KEPT

State = dict[str, Any]

FORMAT = 2
# The step under n turns a decoded state of format n into one of format n + 1.
_MIGRATIONS: dict[int, Callable[[State], State]] = {1: format1.migrate}


def restore(version: int, state: Any, objects: Any = ()) -> Any:
    """Rebuild a stored model or result. Pickle calls this when it loads one.

    It is the only name of dlreg that a stored file refers to, so the file opens in every later
    release, and under other versions of pandas, numpy and statsmodels. To read a file, use
    ``statsmodels.api.load`` or ``pickle.load``. As with any pickle, loading a file or predicting
    from it can run code, so load only what you trust.

    Parameters
    ----------
    version : int
        The format of the state.
    state : bytes or dict
        Python builtins, serialised with a checksum. Format 1 has a dict. The layout is private.
    objects : sequence, optional
        What the state leaves to the pickler, such as a local function. A saved file has none.

    Returns
    -------
    model or results

    Raises
    ------
    ValueError
        If the state is damaged, or a newer release of dlreg wrote it in another format.
    ImportError
        If the model is of a user's own class, and that cannot be found.
    """
    if version > FORMAT:
        raise ValueError(
            f"This was stored in format {version}, and the installed dlreg reads formats up to "
            f"{FORMAT}. Upgrade dlreg. If no newer release wrote it, the file is damaged."
        )
    if version == 1 and isinstance(state, dict):
        state = format1.decode(state)
    else:
        state = codec.decode(envelope.unpack(version, state), objects)
    for step in range(version, FORMAT):
        state = _MIGRATIONS[step](state)
    if "competing" in state:
        return codec.required_class(state["competing"])._restored(state)
    model = restore_model(state["model"])
    return model if state["results"] is None else _restore_results(model, state["results"])


restore.__module__ = "dlreg"


def reduced(model: Any, results: Any = None) -> tuple:
    """Give what `__reduce__` returns."""
    objects: list = []
    return restore, (FORMAT, _packed(model, results, objects), objects)


def save(results: Any, file: Any) -> None:
    """Write results. What cannot be stored raises before the file is touched."""
    files.write(file, envelope.as_pickle(FORMAT, _packed(results.model, results, None)))


def _packed(model: Any, results: Any, objects: list | None) -> bytes:
    if hasattr(type(model), "_restored"):  # Competing risks, which hold a model for each cause.
        state = model._state(results)
    else:
        own = None if results is None else _results_state(results)
        state = {"model": model_state(model), "results": own}
    return envelope.pack(FORMAT, codec.encode(state, objects))


def model_state(model: Any) -> State:
    """Give what is stored of a family's model."""
    structure, data = model._structure, model._fitted_data
    state = {
        "class": type(model),
        "parameters": [parameter.name for parameter in structure.family.parameters],
        # Defaults are spelt out, so that a later change of default does not change the model.
        "links": {name: link_state(link) for name, link in structure.links.items()},
        "fixed": dict(structure.fixed),
        "zero": structure.zero,
        "cure": structure.cure,
        "check_rank": model._checks_rank,
        "attributes": _own_attributes(model),
    }
    if data is not None:
        method = {"n_quad": data.problem.n_quad, "is_adjusted": data.problem.is_adjusted}
        return {**state, **method, "sample": data.sample.to_state()}
    return {
        **state,
        "sample": None,
        "design": model._design.to_state(),
        "response": model.endog_names,
        "formula": getattr(model, "formula", None),
        "nobs": float(model.nobs),
        "k_constant": model.k_constant,
        "df_resid": model.df_resid,
    }


def _own_attributes(model: Any) -> State:
    """Give what a subclass or a user has set on a model, as far as it can be stored."""
    plain, attributes = object.__new__(type(model)), {}
    _attach_without_data(plain, model)
    for name in sorted(vars(model).keys() - vars(plain).keys() - {"_checks_rank"}):
        value = vars(model)[name]
        try:
            codec.encode(value)
        except ValueError:
            warn(f"The model's attribute {name!r} cannot be stored, and is left out.")
        else:
            attributes[name] = value
    return attributes


def restore_model(state: State) -> Any:
    """Invert `model_state`."""
    cls = codec.required_class(state["class"])
    family = cls._declared_family()
    names = [parameter.name for parameter in family.parameters]
    if names != state["parameters"]:
        raise ValueError(
            f"{cls.__name__} had the parameters {state['parameters']} when this was stored, but "
            f"now has {names}. Restore its declaration, then load again."
        )
    links = {name: link_from(link) for name, link in state["links"].items()}
    structure = make_structure(
        family, links, state["fixed"], state["zero"], state.get("cure", False)
    )
    model = cls.__new__(cls)
    vars(model).update(state.get("attributes", {}))
    model._checks_rank = state.get("check_rank", True)
    if state["sample"] is not None:
        method = state.get("n_quad"), state.get("is_adjusted", False)
        _set_up(model, structure, Sample.from_state(state["sample"]), *method)
        return model
    design = Design.from_state(state["design"])
    model._attach(structure, design, state["response"], state["formula"], state["nobs"], None)
    model.k_constant, model.df_resid = state["k_constant"], state.get("df_resid", model.df_resid)
    return model


def _set_up(
    model: Any, structure: Structure, sample: Sample, n_quad: int | None, is_adjusted: bool
) -> None:
    """Give a model its rows. The model of a result evaluates its likelihood as the fit did."""
    model._set_up(structure, sample)
    data = model._fitted_data
    model._fitted_data = replace(data, problem=data.problem.estimating(n_quad, is_adjusted))


def _results_state(results: Any) -> State:
    known = vars(results)
    return {
        "estimate": ESTIMATE.state(results._fit.estimate),
        "covariance": COVARIANCE.state(results._fit.covariance),
        "method": results.mle_settings["optimizer"],
        "kept": {key: known[name] for key, name in KEPT.items() if name in known},
    }


def _restore_results(model: Any, state: State) -> Any:
    fit = Fit(
        type(model).__name__,
        model._structure,
        model._design,
        ESTIMATE.restored(state["estimate"]),
        COVARIANCE.restored(state["covariance"]),
        model.nobs,
        model._fitted_data,
    )
    results = model._results_of(fit, state["method"])
    vars(unwrapped(results)).update({KEPT[key]: value for key, value in state["kept"].items()})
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
        return model_without_data(twin)
    sample, problem = model._fitted_data.sample, model._fitted_data.problem
    # An intercept is a read-only view that takes no memory.
    shared = [model._design, *(m for m in sample.matrices.values() if m.strides[0] == 0)]
    memo.update({id(part): part for part in shared})
    sample = copy.deepcopy(sample, memo)
    _set_up(twin, model._structure, sample, problem.n_quad, problem.is_adjusted)
    return twin


def deep_copy_of_results(results: Any, memo: dict[int, Any]) -> Any:
    """Copy results with their model."""
    state = copy.deepcopy(_results_state(results), memo)
    return unwrapped(_restore_results(copy.deepcopy(results.model, memo), state))


def model_without_data(model: Any) -> Any:
    """Copy a model without its rows."""
    twin = shallow_copy(model)
    _attach_without_data(twin, model)
    if model.endog is not None:
        for name, value in list(vars(twin).items()):
            if getattr(value, "shape", ())[:1] == model.endog.shape:  # A subclass's own rows.
                setattr(twin, name, None)
    return twin


def _attach_without_data(twin: Any, model: Any) -> None:
    formula = getattr(model, "formula", None)
    twin._attach(model._structure, model._design, model.endog_names, formula, model.nobs, None)
    twin.k_constant, twin.df_resid = model.k_constant, model.df_resid


def without_data(results: Any) -> Any:
    """Give new results that hold no rows. The model may serve other results, so it stays whole."""
    model, fit = model_without_data(results.model), results._fit.without_data()
    bare = unwrapped(model._results_of(fit, results.mle_settings["optimizer"]))
    vars(bare).update({name: getattr(results, name) for name in KEPT.values()})
    return bare
