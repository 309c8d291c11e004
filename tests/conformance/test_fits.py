"""What the search finds, for every family."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from dlreg._models.catalogue import CATALOGUE
from dlreg.families import _nesting
from tests.conformance import common
from tests.conformance.common import every_family, with_covariates


@with_covariates
def test_it_recovers_a_regression_coefficient(name):
    data = common.sample(name, 20_000)
    cells = data.groupby(["y", "x"]).size().reset_index(name="n")
    free, true = (
        common.fit(CATALOGUE[name].from_formula(formula, cells, freq_weights="n", offset=offset))
        for formula, offset in (("y ~ x", None), ("y ~ 1", common.SLOPE * cells.x))
    )
    truth = common.true_law(name, cells.x).logpmf(cells.y) @ cells.n
    assert 0 <= 2 * (free.llf - truth) < stats.chi2.isf(1e-4, len(free.params) + 1)
    assert -2 * common.llf_tolerance(free, true) < 2 * (free.llf - true.llf) < 3.9**2
    assert free.params["x"] < 0
    if free.boundary is None:
        assert abs(free.params["x"] - common.SLOPE) < 3.9 * free.bse["x"]


def test_the_uniform_recovers_its_end():
    result = common.fit(CATALOGUE["DU"](common.sample("DU", 3000).y))
    assert result.natural_params().loc["a", "estimate"] == common.end_of("DU")["a"]


@every_family
def test_a_weighted_fit_is_that_of_the_repeated_rows(name):
    cells = common.sample(name).groupby(["y", "x"]).size().reset_index(name="n")
    model = CATALOGUE[name].from_formula(common.formula_of(name), cells, freq_weights="n")
    weighted, plain = common.fit(model), common.plain_fit(name)
    tolerance = common.llf_tolerance(plain)
    assert_allclose([weighted.llf, weighted.bic], [plain.llf, plain.bic], rtol=0, atol=tolerance)
    assert weighted.boundary == plain.boundary
    if plain.boundary is None:
        assert_allclose((weighted.params - plain.params) / plain.bse, 0, atol=1e-3)
        assert_allclose(weighted.bse, plain.bse, rtol=1e-2)


@with_covariates
@pytest.mark.parametrize(("factor", "shift"), [(1e6, 0), (1, 1e4)], ids=["rescaled", "shifted"])
def test_the_unit_of_a_covariate_changes_nothing(name, factor, shift):
    data, plain = common.sample(name), common.plain_fit(name)
    moved = common.fit(
        CATALOGUE[name].from_formula("y ~ x", data.assign(x=factor * data.x + shift))
    )
    assert_allclose(moved.llf, plain.llf, rtol=0, atol=common.llf_tolerance(plain))
    assert (moved.boundary is None) == (plain.boundary is None)
    if plain.boundary is None:
        assert abs(factor * moved.params["x"] - plain.params["x"]) < 1e-3 * plain.bse["x"]
        assert_allclose(factor * moved.bse["x"], plain.bse["x"], rtol=1e-2)


NESTED = [
    (name, smaller)
    for name, cls in CATALOGUE.items()
    for smaller in _nesting.submodels(cls.family)
    if smaller in CATALOGUE
]


@functools.cache
def fit_to_sample_of(source, name):
    return common.fit(CATALOGUE[name](common.sample(source).y))


@pytest.mark.parametrize(("name", "smaller"), NESTED)
def test_a_model_never_scores_below_one_that_it_contains(name, smaller):
    # The data come from the smaller family, where the gap is least. An intercept suits all links.
    large, small = (fit_to_sample_of(smaller, each) for each in (name, smaller))
    assert large.llf > small.llf - common.llf_tolerance(large, small)


@with_covariates
def test_a_fit_reports_the_likelihood_and_information_at_its_estimate(name):
    result = common.plain_fit(name)
    assert_allclose(result.model.loglike(result.params), result.llf, rtol=0, atol=1e-6)
    assert result.llf >= result.llnull - common.llf_tolerance(result)
    if result.boundary is None:
        covariance = np.linalg.inv(-result.model.hessian(result.params))
        assert_allclose(result.bse, np.sqrt(np.diag(covariance)), rtol=1e-3)
