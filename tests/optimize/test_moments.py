import pickle

import numpy as np
import pytest
from scipy import optimize
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import dlreg
from dlreg._distribution.frozen import Distribution
from dlreg._models.catalogue import CATALOGUE

Y = dlreg.EDW.dist(p=0.85, alpha=1.2, gamma=1.5).rvs(300, random_state=1)
COUNTS = np.arange(3000.0)


def summed_moments(fit, k):
    """Sum the fitted probabilities, which shares nothing with the solver's series."""
    pmf = fit.predict(which="prob", y_values=COUNTS).iloc[0].to_numpy()
    return [pmf @ COUNTS**r for r in range(1, k + 1)]


def sample_moments(y, k):
    return [np.mean(y ** float(r)) for r in range(1, k + 1)]


def test_the_negative_binomial_has_its_closed_form():
    fit, mean = dlreg.NB(Y).fit_moments(), Y.mean()
    assert fit.converged
    np.testing.assert_allclose(fit.natural_params().estimate, [mean, (Y.var() - mean) / mean**2])
    assert fit.bse.iloc[0] == pytest.approx(Y.std() / np.sqrt(300) / mean)
    assert fit.llf == pytest.approx(fit.model.loglike(fit.params))
    assert fit.llf < fit.model.fit().llf


def test_sandwich_errors_are_the_delta_method_on_the_sample_moments():
    m1, m2 = sample_moments(Y, 2)
    excess = m2 - m1**2 - m1
    slopes = np.array([[1 / m1, 0], [-(2 * m1 + 1) / excess - 2 / m1, 1 / excess]])
    expected = slopes @ np.cov([Y, Y**2], bias=True) @ slopes.T / 300
    np.testing.assert_allclose(dlreg.NB(Y).fit_moments().cov_params(), expected, rtol=1e-7)


@pytest.mark.filterwarnings("ignore:No solution")
@pytest.mark.parametrize("name", CATALOGUE)
def test_every_family_solves_the_equations_for_its_own_exact_moments(name):
    family = CATALOGUE[name]
    true = {p.name: TRUE.get(p.name, 1.6) for p in family.family.parameters}
    true |= SPECIAL.get(name, {})
    pmf = family.dist(**true).pmf(COUNTS)
    fit = family(COUNTS[pmf > 1e-40], freq_weights=1000 * pmf[pmf > 1e-40]).fit_moments()
    assert fit.converged
    expected = [pmf @ COUNTS**r for r in range(1, len(true) + 1)]
    np.testing.assert_allclose(summed_moments(fit, len(true)), expected, rtol=1e-6)


TRUE = {"p": 0.8, "p2": 0.99, "alpha2": 2.5, "sigma": 4.0, "beta": 0.3, "a": 0.4, "delta": 0.4}
SPECIAL = {
    **{name: {"a": 12} for name in ("EMOU", "MOU", "EDU", "DU")},
    "DIW": {"alpha": 7.0},
    "DBurr3": {"c": 7.0, "gamma": 50.0},
    "DLogNormal": {"sigma": 0.4},
    "DLogLogistic": {"alpha": 7.0},
    "DGenGamma": {"sigma": 0.5, "Q": 0.8},
    "DBurr12": {"alpha": 3.0, "theta": 0.3},
    "DL": {"theta": 0.2},
    "DAW": {"alpha": 0.7},
}


@pytest.mark.parametrize(
    "options",
    [
        {"zero": "hurdle"},
        {"zero": "inflate", "fixed": {"alpha": 1.5}},
        {"truncation": 0, "truncation_upper": 12},
        {"exposure": 3.0, "offset": 0.5, "links": {"p": "logit"}},
    ],
    ids=lambda options: "-".join(options),
)
def test_options(options):
    y = Y[(Y > 0) & (Y <= 12)] if "truncation" in options else np.r_[Y, np.zeros(40)]
    fit = dlreg.DW(y, **options).fit_moments()
    k = len(fit.params)
    np.testing.assert_allclose(summed_moments(fit, k), sample_moments(y, k), rtol=1e-7)


def test_weights_equal_the_expanded_data():
    fit = dlreg.EDW(np.arange(40), freq_weights=np.bincount(Y, minlength=40)).fit_moments()
    expanded = dlreg.EDW(Y).fit_moments()
    np.testing.assert_allclose([fit.params, fit.bse], [expanded.params, expanded.bse], rtol=1e-6)


def test_large_counts_with_little_spread():
    y = dlreg.DW.dist(p=np.exp(-(5000.0**-3)), alpha=3).rvs(500, random_state=0) + 20000
    fit = dlreg.DW(y).fit_moments()
    found = [fit.predict(which=which).iloc[0] for which in ("mean", "var")]
    np.testing.assert_allclose(found, [y.mean(), y.var()], rtol=1e-6)


def test_the_integer_minimises_the_plain_sum_of_squares():
    y = dlreg.MOU.dist(theta=0.5, a=30).rvs(40, random_state=4)
    target = np.array(sample_moments(y, 2))

    def least(a):
        def loss(log_theta):
            k = np.arange(a + 1.0)
            pmf = -np.diff(1 - k / (k + np.exp(log_theta) * (a - k)))
            return ((pmf @ k[:-1, None] ** [1, 2] - target) ** 2).sum()

        return optimize.minimize_scalar(loss, bounds=(-6, 3), options={"xatol": 1e-10})

    best = min(range(y.max() + 1, 80), key=lambda a: least(a).fun)
    fit = dlreg.MOU(y).fit_moments()
    assert fit.converged
    np.testing.assert_allclose(fit.natural_params().estimate, [np.exp(least(best).x), best], 1e-6)
    assert fit.bse.isna().all()


@pytest.mark.parametrize(
    ("family", "y"),
    [(dlreg.NB, [2, 3, 4] * 9), (dlreg.DU, [0, 0, 1, 9]), (dlreg.DWE, [0, 0, 1, 40])],
)
def test_equations_without_a_solution_are_reported(family, y):
    with pytest.warns(ConvergenceWarning, match="No solution"):
        fit = family(y).fit_moments()
    assert not fit.converged
    assert fit.bse.isna().all()
    assert "No solution" in " ".join(str(fit.summary()).split())


def test_a_heavy_tail_has_no_standard_errors():
    fit = dlreg.DIW(Y).fit_moments()
    assert fit.converged
    assert 2 < fit.natural_params().estimate["alpha"] < 4
    assert fit.bse.isna().all()


@pytest.mark.parametrize("copied", [lambda fit: fit, lambda fit: pickle.loads(pickle.dumps(fit))])
def test_nothing_presumes_a_maximum(copied):
    fit, smaller = copied(dlreg.DW(Y).fit_moments()), dlreg.Geometric(Y).fit()
    for text in map(str, (fit.summary(), fit.summary2())):
        assert "method of moments" in text
        assert "MLE" not in text
    assert np.isnan([fit.aic, fit.aicc, fit.bic, fit.llr, fit.llr_pvalue, fit.prsquared]).all()
    for call in (
        fit.conf_int_profile,
        fit.bootstrap,
        fit.test_submodels,
        fit.drop1,
        lambda: fit.bsejhj,
        lambda: fit.compare_lr_test(smaller),
        lambda: dlreg.lr_test(smaller, fit),
        lambda: dlreg.anova(smaller, fit),
        lambda: dlreg.compare(smaller, fit),
        lambda: dlreg.vuong_test(smaller, fit),
    ):
        with pytest.raises(ValueError, match="method of moments"):
            call()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"status": Y < 9}, "Censored"),
        ({"exog": np.column_stack([np.ones(300), np.arange(300)])}, "one law"),
        ({"exposure": 1.0 + np.arange(300)}, "one law"),
        ({"fixed": {"p": 0.8, "alpha": 1}}, "Every parameter is fixed"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        dlreg.DW(Y, **options).fit_moments()


def test_a_solution_that_the_largest_count_rules_out_is_named():
    # The mean is 4, as at a = 9, which cannot give the count 9.
    with pytest.warns(ConvergenceWarning, match="must exceed that count"):
        fit = dlreg.DU([1, 2, 3, 4, 5, 9]).fit_moments()
    assert fit.natural_params().estimate["a"] == 10
    assert "must exceed that count, so it is held at 10" in " ".join(str(fit.summary()).split())


def test_a_study_keeps_the_samples_in_which_the_end_is_held(monkeypatch):
    samples, draw = [], Distribution.rvs

    def recorded(*args, **kwargs):
        samples.append(draw(*args, **kwargs))
        return samples[-1]

    monkeypatch.setattr(Distribution, "rvs", recorded)
    row = dlreg.monte_carlo(dlreg.DU, {"a": 20}, 9, 40, method="moments", rng=0).iloc[0]
    free, least = np.round(2 * np.mean(samples, axis=1) + 1), np.max(samples, axis=1) + 1
    assert (free < least - 1).any() and row["failed"] == 0
    assert row["mean"] == pytest.approx(np.maximum(free, least).mean())
