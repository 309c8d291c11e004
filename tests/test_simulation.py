from contextlib import nullcontext

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import dlreg
from dlreg._inference.resampling import replicates

pytestmark = pytest.mark.filterwarnings("error")


def samples(law, n, nrep, seed):
    chunks = replicates.chunks(nrep, seed, 20)
    return [law.rvs(n, random_state=rng) for rng, count in chunks for _ in range(count)]


def test_every_column_against_the_closed_form_of_a_poisson_mean():
    means = np.mean(samples(dlreg.Poisson.dist(mu=0.4), 5, 90, 3), axis=1)
    used = means[means > 0]
    se = np.sqrt(used / 5)
    lower, upper = used * np.exp(np.outer([-1, 1], stats.norm.isf(0.1) * se / used))
    mse = np.mean((used - 0.4) ** 2)
    expected = {
        "true": 0.4,
        "mean": used.mean(),
        "bias": used.mean() - 0.4,
        "mse": mse,
        "variance": mse - (used.mean() - 0.4) ** 2,
        "rel_bias": abs(used.mean() - 0.4) / 0.4,
        "rel_rmse": np.sqrt(mse) / 0.4,
        "median": np.median(used),
        "median_bias": np.median(used) - 0.4,
        "median_abs_error": np.median(abs(used - 0.4)),
        "se": se.mean(),
        "ci_lower": lower.mean(),
        "ci_upper": upper.mean(),
        "width": np.mean(upper - lower),
        "coverage": np.mean((lower < 0.4) & (upper > 0.4)),
        "failed": np.mean(means == 0),
        "limit": 0.0,
        "n_used": len(used),
        "n_intervals": len(used),
    }
    with pytest.warns(ConvergenceWarning, match=f"In {90 - len(used)}, every count was zero"):
        table = dlreg.monte_carlo(dlreg.Poisson, {"mu": 0.4}, [5], 90, alpha=0.2, rng=3)
    assert expected["failed"] > 0
    found = table.loc[(5, "mu")].to_dict()
    # The median is the truth here, so its bias is zero but for the optimiser's tolerance.
    assert found.pop("median_bias") == pytest.approx(expected.pop("median_bias"), abs=1e-9)
    assert found == pytest.approx(expected, rel=1e-4)


def test_type2_censoring_and_quantities_at_a_count():
    estimates = []
    for y in samples(dlreg.Geometric.dist(p=0.8), 30, 10, 0):
        last = np.sort(y)[20]
        passed = np.minimum(y, last + 1).sum()
        estimates.append(passed / (passed + (y <= last).sum()))
    p = np.array(estimates)
    table = dlreg.monte_carlo(dlreg.Geometric, {"p": 0.8}, 30, 10, censoring=0.3, at=2, rng=0)
    assert list(table.loc[30].index) == ["p", "reliability", "hazard", "alternative_hazard"]
    np.testing.assert_allclose(table["true"], [0.8, 0.64, 0.2, -np.log(0.8)])
    np.testing.assert_allclose(table["mean"], np.mean([p, p**2, 1 - p, -np.log(p)], axis=1), 1e-6)
    assert table.se.iloc[0] == pytest.approx(table.se.iloc[2])


@pytest.mark.parametrize(("method", "column"), [("mle", "limit"), ("moments", "failed")])
def test_underdispersed_samples_are_counted(method, column):
    true = {"mu": 3.0, "alpha": 0.05}
    share = np.mean([y.var() <= y.mean() for y in samples(dlreg.NB.dist(**true), 21, 20, 0)])
    fails = column == "failed"
    with pytest.warns(ConvergenceWarning, match="no solution") if fails else nullcontext():
        table = dlreg.monte_carlo(dlreg.NB, true, 21, 20, method=method, rng=0)
    assert 0 < share < 1
    assert list(table[column]) == list(table.failed + table.limit) == [share] * 2
    assert list(table.n_used) == [round(20 * (1 - share))] * 2


def test_a_seed_gives_the_same_table_for_any_workers(capsys):
    study = dlreg.DW, {"p": 0.8, "alpha": 1.3}, [20, 50], 25
    serial = dlreg.monte_carlo(*study, rng=1)
    assert serial.index.names == ["nobs", "parameter"]
    with joblib.parallel_config(backend="threading"):
        parallel = dlreg.monte_carlo(*study, rng=1, n_jobs=2, progress=True)
    pd.testing.assert_frame_equal(parallel, serial, check_exact=True)
    assert "50/50" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("family", "true", "options"),
    [
        (dlreg.EDW, {"p": 0.9, "alpha": 3, "gamma": 2}, {}),
        (dlreg.DPHN, {"sigma": 3.25, "alpha": 0.65}, {}),
        (dlreg.DWE, {"alpha": 0.3, "beta": 0.7}, {}),
        (dlreg.DAPTWE, {"beta": 0.4, "theta": 1.6, "alpha": 2}, {"at": 1}),
        (dlreg.EMOU, {"theta": 0.5, "gamma": 2}, {"fixed": {"a": 20}, "method": "moments"}),
    ],
)
def test_published_settings_recover_the_truth_in_large_samples(family, true, options):
    table = dlreg.monte_carlo(family, true, 5000, 4, rng=0, **options).loc[5000]
    assert list(table.index[: len(true)]) == list(true)
    assert (table.bias.abs() < 2 * table.se).all()


def test_counts_past_the_limit_are_named_in_one_warning():
    true = {"sigma": 1e6, "alpha": 0.3}
    count = sum(y.max() > 1e12 for y in samples(dlreg.DIW.dist(**true), 30, 25, 0))
    with pytest.warns(ConvergenceWarning, match=f"In {count}, a count was above 1e12") as caught:
        table = dlreg.monte_carlo(dlreg.DIW, true, 30, 25, rng=0)
    assert len(caught) == 1
    assert list(table.failed) == [count / 25] * 2


@pytest.mark.parametrize(
    ("family", "true"),
    [(dlreg.DW, {"scale": 1e6, "alpha": 3}), (dlreg.DMW2, {"scale": 9, "alpha": 1, "delta": 0.1})],
)
def test_scale_is_reported_in_place_of_p(family, true):
    (y,) = samples(family.dist(**true), 2000, 1, 0)
    expected = family(y, links={"p": "scale"}).fit().natural_params().loc[list(true)]
    table = dlreg.monte_carlo(family, true, 2000, 1, rng=0).loc[2000]
    assert table["true"].to_dict() == true
    np.testing.assert_allclose(table[["mean", "se", "ci_lower", "ci_upper"]], expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("first", "expected"),
    [({"p": np.exp(-1e-3)}, 0.8), ({"scale": 10}, (-np.log(0.8)) ** (-1 / 0.4))],
)
def test_true_values_are_in_the_order_of_the_fits(first, expected):
    table = dlreg.monte_carlo(
        dlreg.DAW, first | {"alpha": 3, "p2": 0.8, "alpha2": 0.4}, 3000, 2, rng=0
    )
    np.testing.assert_allclose(table["true"], [expected, 0.4, np.exp(-1e-3), 3], rtol=1e-13)
    assert (table.bias.abs() < 3 * table.se).all()


def test_a_fixed_parameter_keeps_the_factors_in_place():
    true = {"p": 0.999, "p2": 0.8, "alpha2": 0.4}
    table = dlreg.monte_carlo(dlreg.DAW, true, 3000, 2, fixed={"alpha": 3}, rng=0).loc[3000]
    assert table["true"].to_dict() == true
    assert (table.bias.abs() < 3 * table.se).all()


def test_an_integer_has_no_interval():
    row = dlreg.monte_carlo(dlreg.DU, {"a": 4}, 200, 3, rng=0).iloc[0]
    assert (row["mean"], row.n_used, row.n_intervals) == (4, 3, 0)
    assert np.isnan(row.coverage)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"family": "DW"}, "model class"),
        ({"params": {"p": 1.5, "alpha": 1}}, "p must be"),
        ({"params": {"p": [0.5, 0.6], "alpha": 1}}, "one number"),
        ({"nobs": [1]}, "too small"),
        ({"nobs": [20, 20]}, "different sizes"),
        ({"method": "mom"}, "moments"),
        ({"censoring": 30}, "share"),
        ({"censoring": 0.3, "method": "moments"}, "Censored"),
        ({"at": 1.5}, "one count"),
    ],
)
def test_bad_settings(change, message):
    study = {"family": dlreg.DW, "params": {"p": 0.8, "alpha": 1}, "nobs": 20, "nrep": 2}
    with pytest.raises(ValueError, match=message):
        dlreg.monte_carlo(**study | change)


def test_the_table_summarises_the_replicates():
    true = {"mu": 2.0, "alpha": 0.2}
    table, draws = dlreg.monte_carlo(dlreg.NB, true, [15, 12], 12, rng=1, return_replicates=True)
    assert len(draws) == 2 * 12 * 2 and set(draws["outcome"]) == {"ordinary", "limit"}
    for (n, name), line in table.iterrows():
        own = draws.xs((n, name), level=["nobs", "parameter"])
        used = own["estimate"][own["outcome"] == "ordinary"].to_numpy()
        assert line["limit"] == np.mean(own["outcome"] == "limit")
        assert line["mean"] == pytest.approx(used.mean())
        assert line["median"] == np.median(used) == pytest.approx(true[name] + line["median_bias"])
        assert line["median_abs_error"] == np.median(np.abs(used - true[name]))
