import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import dlreg
from tests.inference.prediction_cases import (
    FEATURES,
    fitted,
    numerical_se,
    quiet_fit,
    with_idle_plant,
)


@pytest.fixture(scope="module")
def geometric_fits():
    return [dlreg.Geometric(dlreg.Geometric.dist(p).rvs(50, 1)).fit() for p in (0.5, 0.8)]


def test_two_distributions_give_a_float():
    stress, strength = dlreg.Geometric.dist(0.5), dlreg.Geometric.dist(0.8)
    assert type(dlreg.stress_strength(stress, strength)) is float
    assert_allclose(dlreg.stress_strength(stress, strength), 0.5 / 0.6)
    assert_allclose(dlreg.stress_strength(stress, strength, strict=True), 0.8 * 0.5 / 0.6)


def test_two_geometric_fits_follow_the_closed_form(geometric_fits):
    (a, se_a), (b, se_b) = (r.natural_params().loc["p"].iloc[:2] for r in geometric_fits)
    estimate = (1 - a) / (1 - a * b)
    parts = np.array([(1 - b) * se_a, a * (1 - a) * se_b]) / (1 - a * b) ** 2
    found = dlreg.stress_strength(*geometric_fits)
    assert_allclose([found.estimate, found.se], [estimate, np.hypot(*parts)])
    half = stats.norm.ppf([0.05, 0.95]) * found.se / (estimate * (1 - estimate))
    assert_allclose(found.conf_int(0.1), special.expit(special.logit(estimate) + half))
    known = dlreg.stress_strength(dlreg.Geometric.dist(a), geometric_fits[1])
    assert_allclose([known.estimate, known.se], [estimate, parts[1]])


@pytest.mark.parametrize("case", [*FEATURES, "MOU"])
def test_two_rows_of_one_fit_share_its_covariance(case):
    results, low, high = fitted(case), {"x": 1, "g": "a", "t": 1}, {"x": 2, "g": "a", "t": 1}

    def by_table(r):
        below = r.predict(low, "cdf", y_values=np.arange(999) - 1).to_numpy()
        return (below * r.predict(high, "prob", y_values=range(999)).to_numpy()).sum()

    found = dlreg.stress_strength(results, results, strict=True, stress_at=low, strength_at=high)
    assert_allclose(found.estimate, by_table(results))
    assert_allclose(found.se, numerical_se(results, by_table), rtol=1e-4)


def test_a_nearly_sure_outcome_keeps_its_error(geometric_fits):
    stress = geometric_fits[0]
    p, se = stress.natural_params().loc["p"].iloc[:2]
    # The stress exceeds a Poisson strength with probability p exp(-mu (1 - p)).
    found = dlreg.stress_strength(stress, dlreg.Poisson.dist(100))
    assert_allclose(found.se, (1 + 100 * p) * np.exp(-100 * (1 - p)) * se, rtol=1e-6)


def test_row_options_and_removed_data():
    results, other = fitted("shape"), dlreg.Poisson.dist(3)
    found = dlreg.stress_strength(other, results, strength_at={"x": 1, "g": "a", "exposure": 2})
    expected = dlreg.stress_strength(other, results.get_distribution({"x": 1, "g": "a", "t": 2}))
    assert_allclose(found.estimate, expected)
    for model in (
        dlreg.DW([0, 1, 1, 4, 2]),
        dlreg.DW.from_formula("y ~ 1", {"y": [0, 1, 1, 4, 2]}),
    ):
        plain = model.fit()
        before = dlreg.stress_strength(other, plain).conf_int()
        plain.remove_data()
        assert_allclose(dlreg.stress_strength(other, plain).conf_int(), before)


def test_a_separated_row_has_no_error():
    results = quiet_fit(dlreg.DW.from_formula("y ~ plant", with_idle_plant()))
    found = dlreg.stress_strength(dlreg.Poisson.dist(1), results, strength_at={"plant": "c"})
    assert np.isnan([found.se, *found.conf_int()]).all()


def test_refusals(geometric_fits):
    plain, known = geometric_fits[0], dlreg.Poisson.dist(1)
    with pytest.raises(ValueError, match="strength_at="):
        dlreg.stress_strength(plain, fitted("DW"))
    with pytest.raises(ValueError, match="one complete row"):
        dlreg.stress_strength(fitted("DW"), plain, stress_at={"x": [1, 2]})
    with pytest.raises(ValueError, match="is a distribution"):
        dlreg.stress_strength(known, plain, stress_at={"x": 1})
    with pytest.raises(ValueError, match="one value of each"):
        dlreg.stress_strength(dlreg.Poisson.dist([1, 2]), plain)
    with pytest.raises(TypeError, match="stress must be"):
        dlreg.stress_strength(stats.poisson(1), plain)
