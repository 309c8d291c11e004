"""Nesting is a property of two models, so nothing here is fitted."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.genmod.families import links

import dlreg
from dlreg._inference.comparison.nested import nesting_of
from dlreg._models.catalogue import CATALOGUE
from dlreg.families import Discretized, Exponential, ScaledWeibull

rng = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "y": rng.poisson(2, 60),
        "x": rng.normal(size=60),
        "z": rng.normal(size=60),
        "g": rng.choice(list("abc"), 60),
        "e": rng.uniform(0.5, 3, 60),
    }
).assign(log_e=lambda d: np.log(d.e), year=lambda d: 2000 + 5 * d.x)
LOGIT, LOGLOG = {"links": {"p": "logit"}}, {"links": {"p": "loglog"}}
EXPOSURE, OFFSET = {"exposure": "e"}, {"offset": "log_e"}
INFLATE, HURDLE = {"zero": "inflate"}, {"zero": "hurdle"}
I, B, U, NO = "interior", "boundary", "unidentified", None  # noqa: E741


def model(name, right="x", **options):
    return name, right, options


def problem(name, right, options):
    cls = CATALOGUE.get(name, name)
    return cls.from_formula(f"y ~ {right}", DATA, **options)._data.problem


class RateGeometric(dlreg.DiscreteLifetimeModel):
    family = Discretized(Exponential("rate"))


class ScaleDW(dlreg.DiscreteLifetimeModel):
    family = Discretized(ScaledWeibull())


CASES = [
    # Terms count for their span.
    (model("DW"), model("DW", "x + z"), I),
    (model("DW", "z"), model("DW", "x + g"), NO),
    (model("DW", "I(1e9 * x + 1e12)"), model("DW", "I(x / 1e9) + z"), I),
    (model("DW", "x + I(x**2)"), model("DW", "year + I(year**2) + z"), I),
    (model("DW", "I(x + 1e-4 * z)"), model("DW", "x + g"), NO),
    (model("DW"), model("DW", "bs(x, df=4)"), I),
    (model("DW", "1"), model("DW", "0 + g"), I),
    (model("DW", "1"), model("DW", "0 + x + z"), NO),
    (model("DW", formulas={"alpha": "~ z"}), model("EDW", "x + z"), NO),
    # Links.
    (model("DW", **LOGLOG), model("EDW"), I),
    (model("DW", **LOGIT), model("EDW"), NO),
    (model("DW", "g", **LOGIT), model("EDW", "g"), I),
    (model("DW", **LOGLOG), model("DW", formulas={"alpha": "~ g"}), I),
    (model("DW", formulas={"alpha": "~ g"}), model("DMW2", formulas={"alpha": "~ g"}), NO),
    (model("Geometric", links={"p": "neglog"}), model("DWE", links={"alpha": "identity"}), B),
    (model("Poisson", links={"mu": links.Sqrt()}), model("NB", links={"mu": links.Sqrt()}), B),
    (model("Poisson", links={"mu": links.Sqrt()}), model("NB"), NO),
    (model("Geometric"), model("DWE"), B),
    (model("Geometric"), model("NB"), NO),
    (model("Geometric", "g"), model("NB", "g"), I),
    (model("Geometric", **LOGIT), model("NB"), I),
    (model("DL1"), model("DL"), NO),
    (model("DL1", "1"), model("DL", "1"), I),
    (model("DL1"), model("DL", formulas={"theta": "~ x"}), I),
    (model("DMW1"), model("DAW"), NO),
    (model("DMW1", "1"), model("DAW", "1"), I),
    (model("DW"), model("NB", "x + z"), NO),
    (model(RateGeometric), model("DW"), I),
    (model(ScaleDW), model("EDW"), I),
    (model("DR"), model(ScaleDW), I),
    (model("DIW"), model("EDW"), NO),
    # Fixed values.
    (model("DAW", "1", fixed={"alpha2": 1}), model("DAW", fixed={"alpha2": 1}), I),
    (model("EDW", fixed={"gamma": 1}), model("DMOW"), I),
    (model("EDW", fixed={"gamma": 2}), model("DMOW"), NO),
    (model("EDW", fixed={"gamma": 2}), model("EDW"), I),
    (model("Geometric"), model("EDW", fixed={"gamma": 2}), NO),
    (model("Geometric"), model("EDW", fixed={"gamma": 1}), I),
    (model("NB", "g", fixed={"alpha": 1}), model("DW", "g"), I),
    (model("DW", "1", fixed={"p": 0.7}), model("DW", "1"), I),
    (model("DWE", fixed={"beta": 0}), model("DWE"), B),
    (model("DWE", fixed={"beta": 0}), model("DWE", "x + z", fixed={"beta": 0}), I),
    (model("TG", fixed={"delta": -1}), model("TG"), B),
    (model("TG", fixed={"delta": 1}), model("TG"), U),
    (model("Geometric"), model("KG"), U),
    (model("KG", fixed={"gamma": 1}), model("KG"), U),
    (model("Geometric"), model("KG", fixed={"delta": 1}), I),
    (model("Geometric"), model("DMW1", fixed={"delta": 0}), I),
    (model("DW", "1"), model("DAW", "1", fixed={"alpha2": 1}), B),
    (model("DW", "1"), model("DAW", "1", fixed={"alpha2": 3}), U),
    (model("Poisson"), model("NB", formulas={"alpha": "~ g"}), U),
    # The whole number a.
    (model("MOU"), model("EMOU"), I),
    (model("MOU", fixed={"a": 20}), model("EMOU", fixed={"a": 20}), I),
    (model("MOU", fixed={"a": 20}), model("EMOU", fixed={"a": 21}), NO),
    (model("MOU", fixed={"a": 20}), model("MOU"), U),
    (model("DU", "1"), model("EMOU", fixed={"a": 20}), NO),
    (model("EDU"), model("EMOU"), NO),
    (model("EDU"), model("EMOU", "1", formulas={"gamma": "~ x"}), I),
    # Zero parts.
    (model("DW"), model("DW", **INFLATE), B),
    (model("DW"), model("EDW", **INFLATE), B),
    (model("DW"), model("DW", **INFLATE, formulas={"inflate": "~ z"}), U),
    (model("Poisson"), model("NB", **INFLATE), U),
    (model("Poisson", **INFLATE), model("NB", **INFLATE), B),
    (model("DW", **INFLATE, fixed={"inflate": 0}), model("EDW"), I),
    (model("DW", **INFLATE, fixed={"inflate": 0.1}), model("DW", **INFLATE), I),
    (model("DW", **INFLATE), model("EDW", "x + z"), NO),
    (model("DW", **HURDLE), model("EDW", **INFLATE), NO),
    (model("DW", **HURDLE), model("EDW", **HURDLE), I),
    (model("DW", "1"), model("DW", "1", **HURDLE), I),
    (model("DW"), model("DW", **HURDLE, formulas={"hurdle": "~ x"}), NO),
    (model("DW", **LOGIT), model("DW", **LOGIT, **HURDLE, formulas={"hurdle": "~ x"}), I),
    # Exposure and offset.
    (model("DW", **EXPOSURE), model("EDW", **EXPOSURE), I),
    (model("DW", **EXPOSURE), model("EDW", **OFFSET), I),
    (model("DW", **OFFSET), model("EDW", **EXPOSURE), I),
    (model("DW", **EXPOSURE), model("EDW"), NO),
    (model("DW", **OFFSET), model("EDW"), NO),
    (model("DW"), model("EDW", **OFFSET), NO),
    (model("DW", **EXPOSURE), model("DW", "x + log_e"), I),
    (model("DW", **EXPOSURE, **LOGLOG), model("EDW", **OFFSET, **LOGLOG), NO),
    (model("Poisson", **EXPOSURE), model("NB", **OFFSET), B),
    (model("DHN", **EXPOSURE), model("DPHN", **OFFSET), I),
    (model("DOWR", **EXPOSURE), model("DOWR", "x + log_e"), I),
    (model("DL1", **EXPOSURE), model("DWE", **EXPOSURE), I),
    (model("DL1", **EXPOSURE), model("DWE", **OFFSET), NO),
    (model("Geometric", "1", **EXPOSURE), model("NB", "1", **EXPOSURE), NO),
    (model("Geometric", "1", exposure=2), model("NB", "1", exposure=2), I),
]


@pytest.mark.parametrize(("small", "large", "expected"), CASES)
def test_nesting(small, large, expected):
    nesting = nesting_of(problem(*small), problem(*large))
    assert (NO if nesting.obstacle else nesting.kind) == expected


@pytest.mark.parametrize("name", [name for name in CATALOGUE if name != "DU"])
def test_every_family_nests_its_own_smaller_formulas(name):
    options = {"zero": "hurdle", "offset": "log_e"}
    large = problem(name, "x + g", options)
    nesting = nesting_of(problem(name, "g", options), large)
    assert (nesting.kind, nesting.obstacle) == (I, None)
    assert "terms and offset" in nesting_of(problem(name, "z", options), large).obstacle
