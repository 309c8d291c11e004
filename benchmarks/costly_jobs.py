"""Parts of speed.py: jobs that need an incomplete beta or gamma function, or a sum, by row."""

from functools import partial

import numpy as np
import pandas as pd
from peers import dw_data, fastest, show_relative, whole_fit

import dlreg
from dlreg.families import Baseline, Discretized, Positive


def nb_data(n, mean=7.0):
    """Give NB counts with alpha 0.5, and a design of a constant and three normal covariates."""
    rng = np.random.default_rng(n)
    exog = np.column_stack([np.ones(n), rng.standard_normal((n, 3))])
    means = mean * np.exp(exog[:, 1:] @ [-0.3, 0.1, 0.3])
    return rng.poisson(means * rng.gamma(2.0, 0.5, n)).astype(float), exog


def nb_truncated(n=2_000, limit=200):
    """NB under a truncation from above that removes next to nothing, and one that matters."""
    for mean in (7, 80):
        y, exog = nb_data(n, mean)
        y, exog = y[y <= limit], exog[y <= limit]
        options = {"plain fit": {}, f"truncation_upper={limit}": {"truncation_upper": limit}}
        _show_options(f"NB, n = {len(y):,}, mean {mean}", y, exog, options)


def nb_censored(n=20_000):
    """NB with about a third of the rows censored on the right."""
    for mean in (7, 100):
        y, exog = nb_data(n, mean)
        stop = np.random.default_rng(0).integers(1, 3 * mean, n)
        options = {"plain fit": {}, "right censoring": {"status": y < stop}}
        _show_options(f"NB, n = {n:,}, mean {mean}", y, exog, options, np.minimum(y, stop))


def _show_options(title, y, exog, options, seen=None):
    times = {}
    for name, given in options.items():
        counts = seen if "status" in given else y
        times[name] = fastest(whole_fit(lambda y=counts, given=given: dlreg.NB(y, exog, **given)))
    show_relative(title, times, "plain fits")


def margins_factor(n=20_000, levels=200):
    """DW's average marginal effects of a number and of a factor with many levels."""
    rng = np.random.default_rng(0)
    firm, x = rng.integers(levels, size=n), rng.normal(size=n)
    scales = np.exp(2 + 0.3 * x + rng.normal(0, 0.3, levels)[firm])
    frame = pd.DataFrame({"y": np.floor(scales * rng.weibull(1.5, n)), "x": x, "firm": firm})
    title = f"DW, n = {n:,}, {levels} levels"
    _show_margins(title, lambda: dlreg.DW.from_formula("y ~ x + C(firm)", frame))


def margins_hurdle(n=20_000):
    """A hurdle NB's average marginal effects, with every covariate in both parts."""
    y, exog = nb_data(n, 3.0)
    frame = pd.DataFrame(exog[:, 1:], columns=["a", "b", "c"]).assign(y=y)

    formulas = {"hurdle": "~ a + b + c"}

    def build():
        return dlreg.NB.from_formula("y ~ a + b + c", frame, zero="hurdle", formulas=formulas)

    _show_margins(f"Hurdle NB, n = {n:,}", build)


def contrast(n=100_000):
    """Contrasts of two settings over all the rows of a censored fit, and a year's forecast."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=n), "d": rng.integers(2, size=n)})
    lives = np.floor(np.exp(3.8 + 0.4 * frame.x - 0.3 * frame.d) * rng.weibull(1.5, n))
    frame = frame.assign(y=np.minimum(lives, 100), failed=lives < 100)
    quantities = {"mean": {}, "restricted-mean": {"y_values": 52}, "sf": {"y_values": 52}}
    for name, formulas in (("DW", None), ("DW", {"alpha": "~ x"}), ("NB", None)):
        family, options = getattr(dlreg, name), {"status": "failed", "formulas": formulas}
        build = partial(family.from_formula, "y ~ x + d", frame, **options)
        result, times = build().fit(), {"fit": fastest(whole_fit(build))}
        for which, points in quantities.items():
            times[which] = fastest(partial(result.contrast, {"d": 1}, {"d": 0}, which, **points))
        times["forecast(horizon=52)"] = fastest(partial(result.forecast, horizon=52, rng=0))
        show_relative(f"{name}{' with a shape formula' * bool(formulas)}, n = {n:,}", times, "fits")


def _show_margins(title, build):
    times = {"fit": fastest(whole_fit(build)), "get_margeff": fastest(build().fit().get_margeff)}
    show_relative(title, times, "fits")


def gof(n=500, nrep=19):
    """NB's goodness of fit at large counts, beside the refits that its bootstrap needs."""
    for mean in (100, 10_000):
        y, exog = nb_data(n, mean)
        result = dlreg.NB(y, exog).fit()
        times = {
            "fit": fastest(whole_fit(lambda y=y, exog=exog: dlreg.NB(y, exog))),
            f"gof(nrep={nrep})": fastest(lambda result=result: result.gof(nrep=nrep, rng=0)),
        }
        show_relative(f"NB, n = {n:,}, mean {mean:,}", times, "fits")


def slow_families(n=20_000):
    """The families that cost the most, on DW counts."""
    _show_families(n, [dlreg.DW, dlreg.DG, dlreg.DL, dlreg.DAW])


class _Weibull(Baseline):
    parameters = (Positive("sigma"), Positive("alpha"))

    def survival(self, t, sigma, alpha):
        return np.exp(-((t / sigma) ** alpha))


class OwnWeibull(dlreg.DiscreteLifetimeModel):
    family = Discretized(_Weibull())


def own_family(sizes=(200, 20_000)):
    """DW as a user's own formula."""
    for n in sizes:
        _show_families(n, [dlreg.DW, OwnWeibull])


def _show_families(n, classes):
    y, exog = dw_data(n)
    times = {cls.__name__: fastest(whole_fit(lambda cls=cls: cls(y, exog))) for cls in classes}
    show_relative(f"n = {n:,}", times, "times DW")


def expected(n=20_000):
    """Fits with the expected information, beside those with the observed."""
    for cls, (y, exog) in ((dlreg.DW, dw_data(n)), (dlreg.NB, nb_data(n))):
        times = {
            name: fastest(whole_fit(lambda cls=cls, y=y, exog=exog: cls(y, exog), **options))
            for name, options in (("plain fit", {}), ("expected", {"cov_type": "expected"}))
        }
        show_relative(f"{cls.__name__}, n = {n:,}", times, "plain fits")


_JOBS = (
    nb_truncated,
    nb_censored,
    margins_factor,
    margins_hurdle,
    contrast,
    gof,
    slow_families,
    own_family,
)
PARTS = {f.__name__: f for f in (*_JOBS, expected)}
