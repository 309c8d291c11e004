"""A user's own statistic of each bootstrap replicate."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dlreg
from tests.inference.prediction_cases import counts, fitted

PARAMETRIC = {"kind": "parametric"}


@pytest.mark.parametrize(
    ("formula", "model", "options"),
    [
        ("y ~ x", {"status": "status", "exposure": "t"}, {}),
        ("y ~ x", {"prob_weights": "w"}, {}),
        ("y ~ x", {"freq_weights": "w"}, {"groups": "firm"}),
        ("I(y // 6) ~ d", {"freq_weights": "w"}, {}),
        ("y ~ x", {"freq_weights": "w", "status": "status", "truncation_upper": 60}, PARAMETRIC),
        ("y ~ x + (1 | batch)", {}, {}),
        ("y ~ x", {"absorb": ["batch", "d"]}, {}),
        ("y ~ x", {"absorb": "batch"}, PARAMETRIC),
    ],
    ids=["rows", "survey", "clusters", "merged", "counts", "random", "absorbed", "absorbed counts"],
)
def test_a_replicates_results_are_the_fit_of_its_own_rows(formula, model, options):
    data = counts().assign(batch=lambda d: d.index % 15)
    results = dlreg.Poisson.from_formula(formula, data, **model).fit()

    def statistic(replicate):
        again = replicate.model.fit()
        assert_allclose(replicate.bse, again.bse, rtol=1e-4)
        return again.params

    found = results.bootstrap(2, rng=1, statistic=statistic, **options)
    assert_array_equal(found.params, results.bootstrap(2, rng=1, **options).params)
    pd.testing.assert_frame_equal(found.statistics, found.params, atol=1e-5)


def test_the_mean_of_a_replicates_fitted_values_is_that_of_its_counts():
    def gap(replicate):
        return replicate.fittedvalues.mean() - replicate.model.endog.mean()

    found = fitted("Poisson").bootstrap(3, rng=0, statistic=gap).statistics
    assert_allclose(found, np.zeros(3), atol=1e-7)


def test_a_statistic_must_give_as_many_numbers_each_time():
    with pytest.raises(ValueError, match="Pass exog"):
        fitted("Poisson").bootstrap(2, rng=0, statistic=lambda r: r.predict().unique())
    with pytest.raises(ValueError, match="must return a number"):
        fitted("Poisson").bootstrap(2, statistic=lambda r: r.summary())
    with pytest.raises(ValueError, match="must be a function"):
        fitted("Poisson").bootstrap(2, statistic="mean")
