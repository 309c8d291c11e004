"""Each option of a model, for every family, by an identity of the likelihood."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from dlreg._models.catalogue import CATALOGUE
from tests.conformance import common
from tests.conformance.common import every_family, with_covariates
from tests.distribution.cases import parameters
from tests.reference import oracle

ROWS = 40


def build(name, data, formula=None, **options):
    options["fixed"] = {**common.end_of(name), **options.get("fixed", {})}
    return CATALOGUE[name].from_formula(formula or common.formula_of(name), data, **options)


@pytest.fixture
def data(name):
    return common.sample(name, ROWS)


@every_family
def test_weights_are_repeated_rows(name, data):
    weights = np.arange(ROWS) % 4
    repeated = data.loc[data.index.repeat(weights)]
    models = build(name, data, freq_weights=weights), build(name, repeated)
    common.assert_same_likelihood(*models, common.coefficients(name))
    assert models[0].nobs == len(repeated)


@every_family
def test_status_is_an_endless_interval(name, data):
    seen = np.arange(ROWS) % 3 > 0
    models = (
        build(name, data, status=seen),
        build(name, data, endog_upper=np.where(seen, data.y, np.inf)),
    )
    common.assert_same_likelihood(*models, common.coefficients(name))


@every_family
@pytest.mark.parametrize("zero", [None, "inflate", "hurdle"])
def test_censoring_truncation_and_zeros_follow_from_the_distribution(name, data, zero):
    row = np.arange(ROWS)
    data.loc[row % 7 == 0, "y"] = 0
    rows = {
        "truncation": np.where(row % 3 == 0, data.y // 2 - 1, -1),
        "truncation_upper": np.where(row % 5 < 2, 2 * data.y + 3, np.inf),
    }
    upper = data.y + np.array([0, 0, 2, np.inf])[row % 4]
    point, share, formulas = common.coefficients(name), None, None
    if zero is not None:
        point, share = np.r_[point, -0.5, 0.8], special.expit(-0.5 + 0.8 * data.x.to_numpy())
        formulas = {zero: "~ x"}
    model = build(name, data, zero=zero, formulas=formulas, endog_upper=upper, **rows)
    tail = common.tail_of(common.true_law(name, data.x), zero, share)
    expected = common.log_probabilities(tail, data.y, upper, **rows)
    assert_allclose(model.loglikeobs(point), expected, rtol=1e-9, atol=1e-12)
    common.assert_derivatives(model, point)


@every_family
def test_exposure_scales_the_lifetime_or_is_refused(name, data):
    exposure, point = np.array([0.8, 1.0, 2.5])[np.arange(ROWS) % 3], common.coefficients(name)
    if name in common.WITHOUT_EXPOSURE:
        with pytest.raises(ValueError, match=f"{name} takes no exposure.*offset"):
            build(name, data, exposure=exposure)
        return
    model, levels = build(name, data, exposure=exposure), common.intercepts(name)
    if name in ("Poisson", "NB"):
        expected = common.true_law(name, data.x, mu=np.log(exposure)).logpmf(data.y)
    else:
        main, expected = next(iter(levels)), []
        for y, x, size in zip(data.y, data.x, exposure, strict=True):
            values = common.natural(name, {**levels, main: levels[main] + common.SLOPE * x})
            here, later = (oracle.reliability(name, t / size, **values) for t in (y, y + 1))
            expected.append(np.log(float(here - later)))
    assert_allclose(model.loglikeobs(point), expected, rtol=1e-8)
    common.assert_derivatives(model, point)


@with_covariates
def test_an_offset_is_a_known_slope(name, data):
    point = common.coefficients(name)
    model = build(name, data, "y ~ 1", offset=common.SLOPE * data.x)
    assert_allclose(model.loglike(np.delete(point, 1)), build(name, data).loglike(point))


@pytest.mark.parametrize("name", ["DU"])
def test_the_uniform_refuses_covariates_and_offsets(name, data):
    for formula, options in (("y ~ x", {}), ("y ~ 1", {"offset": "x"})):
        with pytest.raises(ValueError, match="DU takes no"):
            build(name, data, formula, **options)


@with_covariates
def test_every_other_parameter_takes_a_formula(name, data):
    data["w"] = np.linspace(0, 1, ROWS)
    levels = common.intercepts(name)
    main, *others = levels
    model = build(name, data, formulas=dict.fromkeys(others, "~ w"))
    slopes = {key: -0.05 * (1 + i) for i, key in enumerate(others)}
    point = np.r_[levels[main], common.SLOPE, np.ravel([(levels[k], slopes[k]) for k in others])]
    law = common.true_law(name, data.x, **{key: slope * data.w for key, slope in slopes.items()})
    assert model.exog_names[2:] == [f"{k}_{term}" for k in others for term in ("Intercept", "w")]
    assert_allclose(model.loglikeobs(point), law.logpmf(data.y), rtol=1e-9)
    common.assert_derivatives(model, point)


@with_covariates
def test_every_parameter_can_be_fixed(name, data):
    point, free = np.delete(common.coefficients(name), 1), build(name, data, "y ~ 1")
    for index, p in enumerate(common.estimated(name)):
        model = build(name, data, "y ~ 1", fixed={p.name: parameters(name)[p.name]})
        rest = np.delete(point, index)
        assert_allclose(model.loglike(rest), free.loglike(point), rtol=1e-10)
        if index > 0:  # under the scale link, a fixed p moves with the power
            assert_allclose(model.score(rest), np.delete(free.score(point), index), atol=1e-8)


POSITIVE_LINKS = {"log": np.log, "neglog": lambda x: -np.log(x), "identity": lambda x: x}
PROBABILITY_LINKS = {
    "logit": special.logit,
    "probit": stats.norm.ppf,
    "loglog": lambda p: -np.log(-np.log(p)),
    "cloglog": lambda p: np.log(-np.log1p(-p)),
}


@with_covariates
def test_every_link_gives_the_same_law_or_is_refused(name, data):
    values, point = parameters(name), np.delete(common.coefficients(name), 1)
    expected = CATALOGUE[name].dist(**values).logpmf(data.y).sum()
    for index, p in enumerate(common.estimated(name)):
        low, high = p.bounds
        for link, function in {**POSITIVE_LINKS, **PROBABILITY_LINKS}.items():
            valid = POSITIVE_LINKS if low == 0 else ["identity"]
            if high == np.inf and link not in valid:
                with pytest.raises(ValueError, match=f"valid ones are: {', '.join(valid)}"):
                    build(name, data, links={p.name: link})
                continue
            value, moved = values[p.name], point.copy()
            is_share = high < np.inf and link != "identity"
            moved[index] = function((value - low) / (high - low) if is_share else value)
            model = build(name, data, "y ~ 1", links={p.name: link})
            assert_allclose(model.loglike(moved), expected, rtol=1e-10, err_msg=f"{p.name} {link}")
            if link != p.link:
                common.assert_derivatives(model, moved, step=1e-5)


@pytest.mark.parametrize("zero", [None, "inflate", "hurdle"])
@pytest.mark.parametrize("unit", [1e-6, 1e4, 1e9])
@pytest.mark.parametrize("name", ["Poisson", "NB", "DW", "DG", "DPHN"])
def test_the_unit_of_an_exposure_moves_only_the_intercept(name, unit, zero):
    data = common.sample("NB").assign(t=common.generator(name).lognormal(0, 0.5, 400))
    plain, scaled = (
        common.fit(build(name, data, exposure=data.t * c, zero=zero)) for c in (1, unit)
    )
    assert scaled.llf == pytest.approx(plain.llf, abs=common.llf_tolerance(plain))
    assert (scaled.boundary is None) == (plain.boundary is None)
    shift = plain.params["Intercept"] - scaled.params["Intercept"]
    assert shift == pytest.approx(np.log(unit), abs=1e-3)


@every_family
def test_huge_weights_multiply_the_likelihood(name):
    model = CATALOGUE[name]
    data, formula = common.sample(name, 120), common.formula_of(name)
    plain = common.fit(model.from_formula(formula, data))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        heavy = model.from_formula(formula, data, freq_weights=1e6).fit()
    assert heavy.llf / 1e6 == pytest.approx(plain.llf, abs=common.llf_tolerance(plain))
