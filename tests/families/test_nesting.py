import numpy as np
import pytest

import dlreg
from dlreg._models.catalogue import CATALOGUE
from dlreg.families import (
    AlphaPower,
    Baseline,
    Discretized,
    Exponential,
    Exponentiated,
    MarshallOlkin,
    Positive,
    Weibull,
    _nesting,
)
from dlreg.families._parameters import Integer

# What each family contains, directly or not. B is a boundary, and U is unidentified.
CONTAINS = {
    "EDW": "DW DGE2 GDR Geometric DR",
    "DW": "Geometric DR",
    "DGE2": "Geometric",
    "GDR": "DR",
    "DPHN": "DHN",
    "DWE": "Geometric:B DL1",
    "EMOU": "MOU EDU DU",
    "MOU": "DU",
    "EDU": "DU",
    "DAPTWE": "DOWE",
    "DAPTWR": "DOWR",
    "DAPTWL": "DOWL",
    "GG": "Geometric",
    "TG": "Geometric",
    "DAPE": "Geometric",
    "DG": "Geometric",
    "EGG": "GG DGE2 Geometric",
    "DMOGE": "GG DGE2 Geometric",
    "KG": "DGE2 Geometric:U",
    "DMOW": "DW GG Geometric DR",
    "DAPW": "DW DAPE Geometric DR",
    "DMW1": "DW:B Geometric:U DR:B",
    "DMW2": "DW:B Geometric:B DR:B",
    "DAW": "DMW1 DW:U Geometric:U DR:U",
    "DGenGamma": "DLogNormal DW DIW DG DHN DR Geometric",
    "DBurr12": "DLogLogistic DW:B Geometric:B DR:B",
    "DL": "Geometric:B DL1",
    "NB": "Poisson:B Geometric",
}
MARKS = {"interior": "", "boundary": ":B", "unidentified": ":U"}


def contents(family):
    """Name the submodels in the catalogue. Other tests register families of their own."""
    return {
        name + MARKS[_nesting.worst(route.kind for route in routes)]
        for name, routes in _nesting.submodels(family).items()
        if name in CATALOGUE
    }


def log_pmf(family, working):
    values = {p.name: np.float64(x) for p, x in zip(family.slots, working, strict=True)}
    with np.errstate(all="ignore"):
        return family.bind(values).log_mass(np.arange(6.0))


@pytest.mark.parametrize("name", CATALOGUE)
def test_the_graph_is_the_published_one(name):
    assert contents(CATALOGUE[name].family) == set(CONTAINS.get(name, "").split())


@pytest.mark.parametrize("name", CONTAINS)
def test_every_lift_keeps_the_law(name):
    family, rng = CATALOGUE[name].family, np.random.default_rng(1)
    for route in _nesting.routes(family):
        slots = route.bottom.slots
        working = [9.0 if isinstance(p, Integer) else rng.uniform(-0.4, 0.4) for p in slots]
        expected = log_pmf(route.bottom, working)
        assert np.isfinite(expected).all()
        np.testing.assert_allclose(log_pmf(family, route.lift(working)), expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("name", "fixed", "expected"),
    [
        ("EDW", {"gamma": 1}, "DW"),
        ("EDW", {"gamma": 1, "alpha": 2}, "DR"),
        ("EDW", {"gamma": 2}, "EDW"),
        ("DGenGamma", {"Q": 0}, "DLogNormal"),
        ("DGenGamma", {"Q": 1, "sigma": 0.5}, "DR"),
        ("DGenGamma", {"Q": 1, "sigma": 2}, "DW"),
        ("DBurr12", {"theta": 0}, "DW"),
        ("NB", {"alpha": 1}, "Geometric"),
        ("DL", {}, "DL"),
        ("DL", {"theta": 0}, "Geometric"),
        ("KG", {"gamma": 1}, "KG"),
        ("KG", {"gamma": 1, "delta": 1}, "Geometric"),
    ],
)
def test_fixed_values_settle_on_a_smaller_family(name, fixed, expected):
    route = _nesting.settled(CATALOGUE[name].family, fixed)
    assert _nesting.named(route.bottom)[0] == expected
    working = [0.3, -0.2, 0.1][: len(route.bottom.slots)]
    np.testing.assert_allclose(route.lower(route.lift(working)), working)


def test_own_families_nest_whatever_their_names():
    own = Discretized(Weibull("q", "k"), MarshallOlkin("t"), Exponentiated("g"), order="gqkt")
    assert contents(own) == {"DMOW", "EDW", "EGG", "DW", "GG", "DGE2", "GDR", "Geometric", "DR"}
    assert contents(Discretized(Exponential(), AlphaPower())) == {"Geometric"}
    assert _nesting.named(Discretized(Weibull("q", "k"))) == ("DW", dlreg.DW.family)


def test_a_baseline_without_parameters_is_no_submodel():
    class UnitLomax(Baseline):
        def cumhaz(self, t):
            return np.log1p(t)

    class Lomax(Baseline):
        parameters = (Positive("sigma"),)

        def cumhaz(self, t, sigma):
            return np.log1p(t / sigma)

    assert len(list(_nesting.routes(Discretized(UnitLomax(), Exponentiated())))) == 1
    assert len(list(_nesting.routes(Discretized(Lomax(), Exponentiated())))) == 2
