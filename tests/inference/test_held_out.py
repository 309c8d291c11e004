"""Scores on new rows and cross-validation, against sums, pairs and fits that are made by hand."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import dlreg
from dlreg._inference.validation.concordance import ordered_pairs
from dlreg._likelihood.observations import Observations

N = 120
rng = np.random.default_rng(2)
DATA = pd.DataFrame({"x": rng.normal(size=N), "g": np.arange(N) // 8, "f": rng.choice([*"uv"], N)})
DATA["t"], DATA["k"] = rng.uniform(0.5, 2, N), rng.integers(0, 4, N)
DATA["y"] = np.floor(np.exp(1.5 + 0.5 * DATA.x + 0.6 * np.sin(DATA.g)) * rng.weibull(1.5, N))
DATA["seen"], DATA["status"], DATA["fold"] = np.minimum(DATA.y, 7), DATA.y < 7, np.arange(N) % 3
DATA.index = [f"r{i}" for i in range(N)]
OLD, NEW = DATA[:80], DATA[80:]
COUNTS = np.arange(3000)[:, None]


def pairs_by_hand(predicted, lower, upper, first, weights):
    """`upper` is the last count that a row may have had."""
    counted = (upper[:, None] < lower) & (first <= upper[:, None])
    total = np.outer(weights, weights) * counted
    return (total * (0.5 + 0.5 * np.sign(predicted - predicted[:, None]))).sum() / total.sum()


def test_all_scores_against_scipy():
    result = dlreg.NB.from_formula("y ~ x", OLD, exposure="t", freq_weights="k").fit()
    intercept, slope, log_alpha = result.params
    mean, size = (NEW.t * np.exp(intercept + slope * NEW.x)).to_numpy(), np.exp(-log_alpha)
    law, y, k = stats.nbinom(size, size / (size + mean)), NEW.y.to_numpy(), NEW.k.to_numpy()
    expected = {
        "log_score": np.average(law.logpmf(y), weights=k),
        "rps": np.average(((law.cdf(COUNTS) - (y <= COUNTS)) ** 2).sum(axis=0), weights=k),
        "concordance": pairs_by_hand(mean, y, y, 0 * y, k),
    }
    assert result.evaluate(NEW).to_dict() == pytest.approx(expected, rel=1e-9)
    result.remove_data()
    assert pickle.loads(pickle.dumps(result)).evaluate(NEW).to_dict() == pytest.approx(expected)


MODELS = {
    "censored": ("seen ~ x", {"status": "status"}),
    "intervals": ("y ~ x", {"endog_upper": "top", "prob_weights": "t"}),
    "truncated": ("I(y + 1) ~ x", {"truncation": 0, "truncation_upper": 60}),
    "hurdle": ("y ~ x", {"zero": "hurdle", "formulas": {"hurdle": "~ x"}, "offset": "t"}),
    "absorbed": ("y ~ x", {"absorb": "fold"}),
    "cure": ("long ~ x", {"status": "fails", "cure": True}),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_fitted_rows_score_their_likelihood(name):
    formula, options = MODELS[name]
    data = DATA.assign(top=DATA.y + DATA.k, fails=DATA.k > 0, long=DATA.y.where(DATA.k > 0, 99))
    result = dlreg.DW.from_formula(formula, data, **options).fit()
    scores = result.evaluate(data)
    assert scores.log_score == pytest.approx(result.llf / N) and 0.55 < scores.concordance < 0.85
    assert np.isnan(scores.rps) == (name in ("censored", "intervals", "cure"))
    assert_allclose(result.evaluate(), scores)


def test_the_ranked_probability_score_of_a_heavy_tail_and_of_a_new_group():
    result = dlreg.Geometric.from_formula("y ~ x + (1 | g)", OLD).fit()
    law, y = result.get_distribution(NEW[:3], random="average"), NEW.y[:3].to_numpy()
    scores = result.evaluate(NEW[:3])
    assert scores.log_score == pytest.approx(law.logpmf(y).mean())
    squares = (law.cdf(COUNTS[:400]) - (y <= COUNTS[:400])) ** 2
    assert scores.rps == pytest.approx(squares.sum(axis=0).mean(), rel=1e-7)
    # Without a mean the score is finite, as long as the tail falls faster than a square root.
    for alpha, is_finite in ((0.8, True), (0.4, False)):
        heavy = dlreg.DIW.from_formula("y ~ x", OLD, fixed={"alpha": alpha}).fit().evaluate(NEW)
        assert np.isfinite(heavy.rps) == is_finite and heavy.concordance > 0.55


@pytest.mark.parametrize("seed", range(4))
def test_concordance_against_all_pairs(seed):
    generator = np.random.default_rng(seed)
    predicted, lower = generator.integers(1, 3 + 9 * seed, (2, 70)).astype(float)
    upper = lower + generator.choice([0, 0, 2, np.inf], 70)
    first, weights = np.floor(lower * generator.random(70)), generator.random(70)
    right, total = ordered_pairs(predicted, Observations(lower, upper + 1, first, None, weights))
    assert right / total == pytest.approx(pairs_by_hand(predicted, lower, upper, first, weights))


def test_what_new_rows_must_bring():
    by_formula = dlreg.DW.from_formula("seen ~ 0 + t + x", OLD, status="status").fit()
    result = dlreg.DW(OLD.seen, OLD[["t", "x"]].to_numpy(), status=OLD.status).fit()
    exog = NEW[["t", "x"]].to_numpy()
    assert_allclose(
        result.evaluate(exog, endog=NEW.seen, status=NEW.status), by_formula.evaluate(NEW)
    )
    with pytest.raises(ValueError, match="Pass endog="):
        result.evaluate(exog)
    with pytest.raises(ValueError, match="Pass status="):
        result.evaluate(exog, endog=NEW.seen)
    with pytest.raises(ValueError, match="add the column 'status'"):
        by_formula.evaluate(NEW.drop(columns="status"))
    with pytest.raises(ValueError, match="not a whole number"):
        by_formula.evaluate(NEW.assign(seen=0.5))
    with pytest.warns(UserWarning, match="leave out row 'r80'"):
        partial = by_formula.evaluate(NEW.assign(seen=NEW.seen.mask(NEW.index == "r80")))
    assert_allclose(partial, by_formula.evaluate(NEW[1:]))
    assert np.isfinite(by_formula.evaluate(NEW.assign(seen=0)).log_score)


def test_a_file_of_format_1_asks_for_what_it_did_not_record():
    path = Path(__file__).parents[1] / "data" / "stored" / "format1_integer.pickle"
    result = pickle.loads(path.read_bytes())
    assert result.evaluate().log_score == pytest.approx(result.llf / result.nobs)
    result.remove_data()
    with pytest.raises(ValueError, match="Pass status="):
        result.evaluate(endog=[1, 2])


def test_a_count_beyond_the_support_is_reported():
    result = dlreg.DU([0, 1, 2, 3]).fit()
    assert result.evaluate(endog=[1, 2]).log_score == pytest.approx(-np.log(4))
    with pytest.warns(UserWarning, match="no probability to row 1"):
        scores = result.evaluate(endog=[1, 9])
    by_hand = [((np.minimum(COUNTS + 1, 4) / 4 - (y <= COUNTS)) ** 2).sum() for y in (1, 9)]
    assert scores.log_score == -np.inf and scores.rps == pytest.approx(np.mean(by_hand))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ cr(x, df=3, constraints='center') + f:center(t)", {"exposure": "t"}),
        ("seen ~ x", {"status": "status", "formulas": {"alpha": "~ 0 + standardize(t)"}}),
        ("y ~ x + (1 | g)", {}),
        ("y ~ s(I(g + 1.0 * (fold == 0) * (g == 3) / 2), k=20) + x", {}),
        ("y ~ x", {"absorb": "f", "prob_weights": "t", "freq_weights": "k"}),
    ],
)
def test_each_fold_is_a_fit_to_its_training_rows_alone(formula, options):
    found = dlreg.cross_validate(dlreg.DW.from_formula(formula, DATA, **options), "fold")
    for fold in (0, 2):
        result = dlreg.DW.from_formula(formula, DATA[DATA.fold != fold], **options).fit()
        expected = result.evaluate(DATA[DATA.fold == fold])
        assert_allclose(found.folds.loc[fold, expected.index].astype(float), expected, rtol=1e-6)
    rows = found.rows
    assert found.log_score == pytest.approx(np.average(rows.log_score, weights=rows.weight))


def test_groups_stay_together_and_set_the_error():
    plain = dlreg.Poisson.from_formula("y ~ x", DATA)
    found = dlreg.cross_validate(plain, 3, rng=0)
    assert found.log_score_se == pytest.approx(found.rows.log_score.sem())
    assert found.rows.fold.value_counts().tolist() == [40] * 3
    # Workers get the model as a pickle.
    assert dlreg.cross_validate(pickle.loads(pickle.dumps(plain.fit())), 3, rng=0).rows.equals(
        found.rows
    )
    found = dlreg.cross_validate(plain, 3, cv_groups="g", rng=0)
    assert (found.rows.fold.groupby(DATA.g).nunique() == 1).all()
    assert found.log_score_se == pytest.approx(found.rows.log_score.groupby(DATA.g).mean().sem())
    random = dlreg.Poisson.from_formula("seen ~ x + (1 | g)", DATA, status="status")
    assert dlreg.cross_validate(random, 3, rng=0).rows.fold.equals(found.rows.fold)
    with pytest.raises(ValueError, match="cv_groups splits rows that share a random effect"):
        dlreg.cross_validate(random, 2, cv_groups="f")
    with pytest.raises(ValueError, match="cv_groups='g' or 'f'"):
        dlreg.cross_validate(dlreg.Poisson.from_formula("y ~ (1 | g) + (1 | f)", DATA))
    with pytest.warns(UserWarning, match="Pass cv_groups="):
        dlreg.cross_validate(plain.fit(cov_type="cluster", cov_kwds={"groups": "g"}), 2)


def test_splitting_subjects_into_episodes_changes_nothing():
    spells = DATA.assign(id=np.arange(N), entry=-1, k=DATA.k + 1)
    is_long = spells.seen > 3
    episodes = pd.concat(
        [
            spells.assign(seen=spells.seen.mask(is_long, 3), status=spells.status & ~is_long),
            spells[is_long].assign(entry=2),
        ]
    ).sort_values(["id", "entry"], ignore_index=True)
    options = {"status": "status", "truncation": "entry", "subject": "id", "freq_weights": "k"}
    whole, split = (dlreg.DW.from_formula("seen ~ x + t", d, **options) for d in (spells, episodes))
    fits = whole.fit_regularized(0.05), split.fit_regularized(0.05)
    assert_allclose(fits[1].params, fits[0].params, rtol=1e-6)
    assert_allclose(fits[1].evaluate(episodes), fits[0].evaluate(spells))
    first, second = (dlreg.cross_validate(model, 2, rng=0) for model in (whole, split))
    for name in ("log_score", "log_score_se", "concordance"):
        assert getattr(second, name) == pytest.approx(getattr(first, name))
    with pytest.raises(ValueError, match="cv splits the episodes"):
        dlreg.cross_validate(split, "entry")


def test_a_frequency_is_shared_among_the_folds():
    model = dlreg.Poisson([0, 1, 2, 3], freq_weights=[3000, 4000, 2000, 1000])
    found = dlreg.cross_validate(model, 5, rng=0)
    assert found.rows.weight.groupby(level=0).sum().tolist() == [3000, 4000, 2000, 1000]
    assert found.log_score == pytest.approx(model.fit().llf / 10_000, abs=1e-3)
    repeated = found.rows.log_score.repeat(found.rows.weight.astype(int))
    assert found.log_score_se == pytest.approx(repeated.sem())


@pytest.mark.parametrize(
    ("terms", "options", "cause"),
    [
        ("x + rare", {}, "lack the level 'a' of rare"),
        ("x + I(1.0 * (rare == 'a'))", {}, "say nothing of the coefficient"),
        ("x", {"absorb": "rare"}, "give no effect to the level 'a' of rare"),
        ("bs(far, df=3)", {}, "give a spline no basis there"),
    ],
)
def test_what_a_fold_lacks_is_reported(terms, options, cause):
    is_rare = DATA.index == "r4"
    data = DATA.assign(rare=np.where(is_rare, "a", DATA.f), far=np.where(is_rare, 9, DATA.g % 5))
    model = dlreg.Poisson.from_formula(f"I(y + 1) ~ {terms}", data, **options)
    with pytest.warns(UserWarning, match=f"leaves out row 'r4', because the training rows {cause}"):
        found = dlreg.cross_validate(model, "fold")
    assert found.rows.index[found.rows.log_score.isna()].tolist() == ["r4"]
    assert found.log_score == pytest.approx(found.rows.log_score.mean())
    if "rare ==" not in terms:
        fit = dlreg.Poisson.from_formula(model.formula, data[data.fold != 1], **options).fit()
        expected = fit.evaluate(data[(data.fold == 1) & ~is_rare]).log_score
        assert found.folds.log_score[1] == pytest.approx(expected)


def test_families_share_their_folds():
    data = DATA.assign(rare=np.where(DATA.index == "r4", "a", DATA.f))
    options = {"formulas": {"alpha": "~ 1"}, "cv": 3, "rng": 1, "cv_groups": "g"}
    table = dlreg.fit_families("I(y + 1) ~ x + rare", data, ["DW", "Poisson"], **options)
    for _, line in table.iterrows():
        with pytest.warns(UserWarning, match="lack the level 'a'"):
            own = dlreg.cross_validate(line.result, 3, rng=1, cv_groups="g")
        assert (line.cv_log_score, line.cv_log_score_se) == pytest.approx(
            (own.log_score, own.log_score_se)
        )
        assert own.notes[0] in line.note


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cv": 1}, "at least 2"),
        ({"cv": 2.5}, "at least 2"),
        ({"cv": 16, "cv_groups": "g"}, "only 15"),
        ({"cv": np.zeros(N)}, "one fold"),
        ({"cv": "fold", "rng": "seed"}, "rng must be"),
        ({"cv": "f"}, "No held-out row can be predicted"),
    ],
)
def test_bad_options(arguments, message):
    with pytest.raises(ValueError, match=message):
        dlreg.cross_validate(dlreg.Poisson.from_formula("y ~ f", DATA), **arguments)
