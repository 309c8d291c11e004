import numpy as np
import pytest

import dlreg
from dlreg._inference.resampling.draws import ResampledRows, RightCensoring, simulated_counts
from dlreg._likelihood.observations import Observations

Y = dlreg.DW.dist(p=0.85, alpha=1.3).rvs(80, random_state=0)


def simulated(model, count=2000):
    return simulated_counts(model.fit()._fit, np.random.default_rng(0), count)


def test_counts_follow_each_rows_truncated_law_with_weights_expanded():
    exposure, weights = np.array([1.0, 3, 2, 5]), np.array([2, 0, 1, 3])
    model = dlreg.Poisson([1, 2, 4, 6], exposure=exposure, truncation=0, freq_weights=weights)
    problem, drawn = simulated(model, 20000)
    mu = np.repeat(np.exp(model.fit().params.iloc[0]) * exposure, weights)
    assert problem.observations.weights is None
    assert drawn["lower"].min() == 1
    np.testing.assert_array_equal(drawn["upper"], drawn["lower"] + 1)
    np.testing.assert_allclose(drawn["lower"].mean(axis=0), mu / -np.expm1(-mu), rtol=0.015)


def test_a_hurdle_keeps_its_share_of_zeros():
    y = np.r_[Y, np.zeros(60)]
    _, drawn = simulated(dlreg.DW(y, zero="hurdle"))
    assert (drawn["lower"] == 0).mean() == pytest.approx((y == 0).mean(), abs=0.004)


def test_a_common_censoring_point_is_reproduced():
    model = dlreg.Geometric(np.minimum(Y, 5), status=Y < 5)
    _, drawn = simulated(model)
    is_censored = np.isinf(drawn["upper"])
    np.testing.assert_array_equal(is_censored, drawn["lower"] == 5)
    assert drawn["lower"].max() == 5
    p = model.fit().natural_params().estimate["p"]
    assert is_censored.mean() == pytest.approx(p**5, abs=0.005)


def test_censoring_points_follow_kaplan_meier_beyond_the_count():
    # At risk of censoring are 5 rows at 2, and 2 at 4: hazards 1/5 and 1/2.
    lower = np.array([0.0, 2, 2, 3, 4, 6])
    rows = Observations(lower, np.where([0, 1, 0, 0, 1, 0], np.inf, lower + 1))
    points = RightCensoring.of(rows).draw(np.random.default_rng(0), 40000)
    shares = np.array([(points == c).mean(axis=0) for c in (2, 4, np.inf)]).T
    expected = [[0.2, 0.4, 0.4], [1, 0, 0], [0, 0.5, 0.5], [0, 0.5, 0.5], [0, 1, 0], [0, 0, 1]]
    np.testing.assert_allclose(shares, expected, atol=0.01)


def test_rows_that_enter_late_are_not_at_risk_before():
    lower, first = np.array([0.0, 2, 3, 7, 8]), np.array([0.0, 0, 0, 5, 5])
    rows = Observations(lower, np.where([0, 1, 0, 0, 0], np.inf, lower + 1), first)
    points = RightCensoring.of(rows).draw(np.random.default_rng(0), 20000)
    assert (points[:, 0] == 2).mean() == pytest.approx(0.5, abs=0.015)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"endog_upper": Y + 1}, "kind='rows'"),
        ({"freq_weights": 1.5}, "whole numbers"),
        ({"freq_weights": 1e6}, "limit is 10,000,000"),
    ],
)
def test_what_cannot_be_simulated_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        simulated(dlreg.Geometric(Y, **options))


def test_weighted_rows_are_drawn_as_the_expanded_data_would_be():
    weights = np.array([1.0, 4, 15])
    problem = dlreg.Geometric([0, 1, 5], freq_weights=weights)._data.problem
    drawn = ResampledRows.of(problem).draw(np.random.default_rng(0), 40000)["weights"]
    assert (drawn.sum(axis=1) == 20).all()
    np.testing.assert_allclose(drawn.var(axis=0), weights * (1 - weights / 20), rtol=0.04)


def test_clusters_move_together_and_empty_ones_do_not_count():
    weights = np.array([1.0, 2, 0, 3, 1])
    problem = dlreg.Geometric([0, 1, 5, 2, 2], freq_weights=weights)._data.problem
    source = ResampledRows.of(problem, np.array([0, 0, 1, 2, 2]))
    times = source.draw(np.random.default_rng(0), 50)["weights"] / weights[weights > 0]
    np.testing.assert_array_equal(times[:, [0, 2]], times[:, [1, 3]])
    assert {tuple(row) for row in times[:, [0, 2]]} == {(0, 2), (1, 1), (2, 0)}
