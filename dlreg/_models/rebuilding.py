"""Lets statsmodels' tools, such as `Mediation`, build a model again from its keywords.

They pass those keywords to the class with resampled rows of `endog` and `exog`, and to
`from_formula` with a frame in which a covariate is set to a constant, to read its `exog`.
"""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from dlreg._design import Design, Sample
from dlreg._likelihood.structure import Structure
from dlreg._models.storage.links import link_from, link_state

# The keyword that carries the design of the first model.
DESIGN = "_design"
_ROW_FIELDS = {
    "upper": "censoring",
    "truncation": "truncation",
    "truncation_upper": "truncation_upper",
    "weights": "freq_weights",
    "sampling_weights": "prob_weights",
    "exposure": "exposure",
    "offset": "offset",
    "subjects": "subjects",
}


def init_keywords(structure: Structure, sample: Sample) -> dict[str, Any]:
    """Give the keywords, unless the model has more for each row than `endog` and `exog`."""
    design = sample.design
    lost = [name for field, name in _ROW_FIELDS.items() if getattr(sample, field) is not None]
    lost += [f"effects of {name}" for name in design.groupings]
    lost += [
        f"covariates of {name}"
        for name in design.parameters[1:]
        if design.columns[name] != ["Intercept"]
    ]
    if lost:
        raise ValueError(
            "This tool of statsmodels builds the model again from endog and exog alone, so it "
            f"would lose or misalign the {', '.join(lost)}. Compute the effect from the results' "
            "predict(), and its error with their bootstrap()."
        )
    keywords = {
        DESIGN: design,
        "links": {name: link_from(link_state(link)) for name, link in structure.links.items()},
        "fixed": dict(structure.fixed),
        "zero": structure.zero,
    }
    return keywords if sample.formula is None else {**keywords, "formula": sample.formula}


def labelled(exog: Any, keywords: dict[str, Any]) -> Any:
    """Give rows of `exog` the first model's labels, and take what served that out of `keywords`."""
    if DESIGN not in keywords:
        return exog
    design = keywords.pop(DESIGN)
    keywords.pop("formula", None)
    return pd.DataFrame(np.asarray(exog), columns=design.columns[design.parameters[0]])


def recoded(design: Design, data: Any) -> Any:
    """Code rows as the first model did, into an `exog` alone: a constant covariate is collinear."""
    rows = design.code(data)
    if not rows.valid.all():
        raise ValueError("The model's formula is not defined for some of the simulated rows.")
    return SimpleNamespace(exog=np.array(rows.matrices[design.parameters[0]]))
