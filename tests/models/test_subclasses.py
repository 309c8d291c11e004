"""statsmodels' ways of extending and reading a model, and threads."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.stats import sandwich_covariance

import dlreg


def counts(n=120):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=n), "g": np.arange(n) // 6})
    return data.assign(y=rng.negative_binomial(2, 2 / (2 + np.exp(0.5 + 0.4 * data.x))))


@pytest.mark.parametrize("name", ["loglike", "loglikeobs", "nloglikeobs"])
def test_an_overridden_likelihood_is_refused_unless_it_is_the_same(name):
    def subclass(penalty):
        def method(self, params):
            return getattr(dlreg.Poisson, name)(self, params) - penalty * np.sum(params**2)

        return type("Ridge", (dlreg.Poisson,), {name: method})

    with pytest.raises(NotImplementedError, match=f"overrides {name}"):
        subclass(5).from_formula("y ~ x", counts()).fit()
    expected = smf.poisson("y ~ x", counts()).fit(disp=0).llf
    assert subclass(0).from_formula("y ~ x", counts()).fit().llf == pytest.approx(expected)


def test_from_formula_runs_a_subclasss_constructor():
    class Hurdle(dlreg.NB):
        def __init__(self, endog, exog, label="none", **options):
            super().__init__(endog, exog, zero="hurdle", **options)
            self.label = label

    data = counts().assign(t=2.0)
    data.loc[0, "x"] = np.nan
    model = Hurdle.from_formula("y ~ x", data, label="mine", exposure="t")
    expected = dlreg.NB.from_formula("y ~ x", data, zero="hurdle", exposure="t").fit()
    assert model.label == "mine"
    assert_allclose(model.fit().predict(data), expected.predict(data))


def test_a_constructor_that_cannot_be_honoured_is_not_passed_over_in_silence():
    class Shifted(dlreg.Poisson):
        def __init__(self, endog, exog):
            super().__init__(endog + 1, exog)

    class Demanding(dlreg.Poisson):
        def __init__(self, endog, exog, setting):
            super().__init__(endog, exog)

    with pytest.raises(ValueError, match="changes the response"):
        Shifted.from_formula("y ~ x", counts())
    with pytest.warns(UserWarning, match="skipped it.*setting"):
        assert Demanding.from_formula("y ~ x", counts()).nobs == 120


@pytest.mark.parametrize(
    ("function", "arguments"),
    [("cov_hac", [3]), ("cov_white_simple", []), ("cov_cluster", [counts().g.to_numpy()])],
)
def test_statsmodels_sandwich_functions(function, arguments):
    ours = dlreg.Poisson.from_formula("y ~ x", counts()).fit()
    theirs = smf.poisson("y ~ x", counts()).fit(disp=0)
    both = (getattr(sandwich_covariance, function)(fit, *arguments) for fit in (ours, theirs))
    assert_allclose(*both, rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "options"), [("y ~ x", {}), ("y ~ x + (1 | g)", {}), ("y ~ x", {"absorb": "h"})]
)
def test_threads_change_no_bit(formula, options):
    data = counts(17_000).assign(h=lambda d: d.g % 50)
    data["y"] += data.g % 3
    model = dlreg.DW.from_formula(formula, data, **options)
    one, two = model.fit(), model.fit(n_jobs=2)
    assert_array_equal([one.params, one.bse], [two.params, two.bse])
    with pytest.raises(ValueError, match="n_jobs"):
        model.fit(n_jobs=0)
