"""Writes the stored results of the present format, with the numbers that they must give.

Run ``python -m tests.data.stored.make`` after raising the format. The files of a released format
are never written again: they stand for those that users hold.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.genmod.families import links

import dlreg
from dlreg._models.storage.states import FORMAT
from tests.data.plants import separated_table, table

FOLDER = Path(__file__).parent
NEW_ROWS = {"x": [0.5, 1.0, 2.0], "plant": ["a", "b", "a"], "t": [1.0, 10.0, 2.0], "one": [1] * 3}


def numbers(result):
    """Compute what is compared, from the result alone."""
    rows = pd.DataFrame(NEW_ROWS).assign(entry=-1)
    found = {"params": result.params}
    if isinstance(result.model, dlreg.CompetingRisks):
        incidence = result.get_prediction(rows, "incidence", y_values=5, cause="wear")
        found |= {"cov_params": result.cov_params(), "predictions": incidence.summary_frame()}
    elif result._fit.estimate.elastic_net is not None:
        found["predictions"] = result.predict(rows)
    else:
        quantity = {"which": "sf", "y_values": 5} if result._fit.structure.cure else {}
        found |= {
            "cov_params": result.cov_params(),
            "pvalues": result.pvalues,
            "criteria": [result.llf, result.llnull, result.llr_pvalue, result.bic, result.df_resid],
            "natural_params": result.natural_params(),
            "predictions": result.get_prediction(rows, **quantity).summary_frame(),
        }
        if result.model.endog is not None:
            found["loglike"] = result.model.loglike(result.params)
            if not quantity and not result._fit.design.has_subjects:
                found["resid"] = result.resid
    return {name: np.asarray(value, dtype=float).tolist() for name, value in found.items()}


def _fits():
    rng = np.random.default_rng(0)
    data = table().sample(60, replace=True, random_state=0).assign(one=1)
    data["x"] += rng.uniform(0, 0.1, 60)
    data["y"] = np.floor(2 * data.t * np.exp(data.x / 2) * rng.weibull(1.5, 60)).astype(int)
    data["firm"] = pd.Categorical(rng.integers(15, size=60))
    data["day"] = pd.date_range("2020-01-01", periods=60)
    model = dlreg.DW.from_formula(
        "y ~ bs(x, df=3) + plant", data, formulas={"alpha": "~ center(np.log(x))"}, exposure="t"
    )
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": "firm"}, use_t=True)
    yield "clustered_splines", clustered
    bare = model.fit()
    bare.remove_data()
    yield "without_data", bare
    yield "separated", dlreg.DW.from_formula("y ~ x + plant", separated_table()).fit()
    even = pd.DataFrame({"y": [2, 3, 3, 4, 3, 2, 4, 3]})
    yield "poisson_limit", dlreg.NB.from_formula("y ~ 1", even).fit()
    options = {"zero": "hurdle", "fixed": {"alpha": 0.5}, "links": {"mu": links.Power(0.5)}}
    arrays = dlreg.NB(data.y, data[["one", "x"]], freq_weights=data.w, **options)
    yield "arrays", arrays.fit(cov_type="HC1")
    yield "integer", dlreg.EDU.from_formula("y ~ 1", table(), status="status").fit()
    yield "moments", dlreg.DW.from_formula("y ~ 1", table()).fit_moments()
    yield "constants", _with_constants(data)
    yield from _later_kinds(rng)


def _later_kinds(rng):
    """Fit each kind of model that format 2 added."""
    data = pd.DataFrame({"x": rng.uniform(0, 3, 72), "plant": list("abcdef") * 12})
    data["t"], data["unit"] = np.repeat([1.0, 2.0, 10.0], 24), np.arange(72)
    effects = rng.normal(0, 0.7, 6)[data.unit % 6] + 0.2 * data.t
    data["y"] = np.floor(np.exp(1.5 + np.sin(2 * data.x) + effects) * rng.weibull(2.5, 72))
    build = dlreg.DW.from_formula
    yield "random", build("y ~ x + (1 | plant)", data).fit()
    crossed = build("y ~ x + (1 | plant) + (1 | t)", data).fit()
    crossed.remove_data()
    yield "crossed_without_data", crossed
    yield "absorbed", build("y ~ x", data, absorb=["plant", "t"]).fit(cov_type="HC1")
    yield "corrected", build("y ~ x", data, absorb="plant").fit(bias_correction=True)
    survey = {"cov_type": "survey", "cov_kwds": {"strata": "plant"}}
    yield "survey", build("y ~ x", data, prob_weights="t").fit(**survey)
    yield "smooth", build("y ~ s(x, k=5) + t", data).fit()
    yield "constrained", build("y ~ x + t", data).fit_constrained("x + t = 0")
    yield "lasso", build("y ~ x + t + plant", data).fit_regularized(0.1)
    ended = data.assign(seen=data.unit % 4 > 0, y=data.y.where(data.unit % 4 > 0, 500))
    yield "cure", build("y ~ x", ended, status="seen", cure=True).fit()
    late = data[data.y > 0]
    episodes = pd.concat([late.assign(y=1, seen=0, entry=-1), late.assign(seen=1, entry=0)])
    options = {"status": "seen", "truncation": "entry", "subject": "unit"}
    yield "episodes", build("y ~ x", episodes, **options).fit()
    causes = data.assign(cause=np.array(["wear", "crack", "none"])[data.unit // 2 % 3])
    risks = dlreg.CompetingRisks.from_formula("y ~ x", causes, cause="cause", censored="none")
    yield "competing", risks.fit()


def _with_constants(data):
    """Fit a model whose formula, link, columns and index are of many types."""
    names = {
        "np": np,
        "size": pd.Series({"a": 1.0, "b": 4.0}),
        "knots": np.array([1.0]),
        "table": {1: 2.0, 10: 3.0},
        "chosen": {10},
        "span": range(3),
        "letters": np.array(["a"], dtype=object),
        "first": pd.Timestamp("2020-01-03"),
        "week": pd.Timedelta(days=7),
        "len": len,
    }
    formula = (
        "y ~ cr(x, knots=knots, constraints='center') + I(plant.map(size) * first.day / week.days)"
        " + I(np.sqrt(x) * t.isin(chosen) + len(span) * plant.isin(letters) * x)"
        " + I(t.map(table).fillna(0) * x**3)"
    )
    data = data.assign(
        count=data.w.astype("Int64").where(data.w > 1),
        zoned=data.day.dt.tz_localize("Europe/Lisbon"),
        month=data.day.dt.to_period("M"),
    ).set_axis(pd.MultiIndex.from_product([["u", "v"], range(30)], names=["g", None]))
    options = {"links": {"p": links.CDFLink(stats.t(5))}, "eval_env": names}
    return dlreg.Geometric.from_formula(formula, data, subset=data.y < 40, **options).fit()


def main():
    warnings.simplefilter("ignore", UserWarning)
    for name, result in _fits():
        path = FOLDER / f"format{FORMAT}_{name}.pickle"
        result.save(path)
        record = {"labels": list(result.params.index), "boundary": result.boundary}
        path.with_suffix(".json").write_text(json.dumps({**record, **numbers(result)}) + "\n")


if __name__ == "__main__":
    main()
