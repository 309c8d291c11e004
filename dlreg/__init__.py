"""Regression with discrete lifetime distributions."""

import importlib as _importlib

from dlreg import datasets, families, measures, plots, testing
from dlreg._comparison import anova, compare, lr_test, vuong_test
from dlreg._design import split_episodes, type2_censored
from dlreg._exceptions import BoundaryWarning
from dlreg._fit_families import fit_families
from dlreg._inference.prediction.stress import stress_strength
from dlreg._models.base import DiscreteLifetimeModel
from dlreg._models.catalogue import (
    DAPE,
    DAPTWE,
    DAPTWL,
    DAPTWR,
    DAPW,
    DAW,
    DG,
    DGE2,
    DHN,
    DIW,
    DL,
    DL1,
    DMOGE,
    DMOW,
    DMW1,
    DMW2,
    DMWE,
    DOWE,
    DOWL,
    DOWR,
    DPHN,
    DR,
    DU,
    DW,
    DWE,
    DZW,
    EDU,
    EDW,
    EGG,
    EMOU,
    GDR,
    GG,
    KG,
    MOU,
    NB,
    TG,
    DBurr3,
    DBurr12,
    DGenGamma,
    DLogLogistic,
    DLogNormal,
    Geometric,
    Poisson,
)
from dlreg._models.competing.model import CompetingRisks
from dlreg._models.cross_validation import cross_validate
from dlreg._models.storage.states import restore
from dlreg._simulation import monte_carlo

__version__ = "0.1.0"

__all__ = [
    "DAPE",
    "DAPTWE",
    "DAPTWL",
    "DAPTWR",
    "DAPW",
    "DAW",
    "DG",
    "DGE2",
    "DHN",
    "DIW",
    "DL",
    "DL1",
    "DMOGE",
    "DMOW",
    "DMW1",
    "DMW2",
    "DMWE",
    "DOWE",
    "DOWL",
    "DOWR",
    "DPHN",
    "DR",
    "DU",
    "DW",
    "DWE",
    "DZW",
    "EDU",
    "EDW",
    "EGG",
    "EMOU",
    "GDR",
    "GG",
    "KG",
    "MOU",
    "NB",
    "TG",
    "BoundaryWarning",
    "CompetingRisks",
    "DBurr3",
    "DBurr12",
    "DGenGamma",
    "DLogLogistic",
    "DLogNormal",
    "DiscreteLifetimeModel",
    "Geometric",
    "Poisson",
    "anova",
    "compare",
    "cross_validate",
    "datasets",
    "families",
    "fit_families",
    "lr_test",
    "measures",
    "monte_carlo",
    "plots",
    "restore",
    "split_episodes",
    "stress_strength",
    "testing",
    "type2_censored",
    "vuong_test",
]


def __getattr__(name: str) -> object:
    """Import `dlreg.sklearn` when it is first used, since scikit-learn is optional."""
    if name == "sklearn":
        return _importlib.import_module("dlreg.sklearn")
    raise AttributeError(f"module 'dlreg' has no attribute {name!r}")
