"""A slow, independent search for the supremum of a likelihood.

It uses dlreg only to evaluate `loglike` and `score`. Random starts are maximised by scipy inside a
box, and each limit family is written out here in numpy and fitted directly.
"""

import numpy as np
from scipy import optimize, special

import dlreg

# For each shape: the spread of its random starts, and the box that holds its logarithm.
SHAPES = {
    "EDW": {"alpha": (1.5, 9.0), "gamma": (4.0, 40.0)},
    "DPHN": {"alpha": (3.0, 40.0)},
    "DWE": {"beta": (4.0, 30.0)},
    "EMOU": {"gamma": (3.0, 30.0)},
    **dict.fromkeys(["DAPTWE", "DAPTWR", "DAPTWL"], {"theta": (1.3, 9.0), "alpha": (12.0, 500.0)}),  # noqa: RUF024
}


def _alpha_power(s, c):
    return special.exprel(-c * s) * s / special.exprel(-c)


def _plateau(degree):
    return lambda t, eta, extra: _alpha_power(np.exp(-np.exp(t**degree * np.exp(-eta))), extra[0])


def _weibull(t, eta, extra):
    return np.exp(-((t * np.exp(-eta)) ** np.exp(extra[0])))


# P(Y >= t) of each limit, from the linear predictor and one further parameter.
LIMITS = {
    "EDW": [
        lambda t, eta, extra: -np.expm1(-((t * np.exp(-eta)) ** -np.exp(extra[0]))),
        lambda t, eta, extra: 1 - np.minimum(t * np.exp(-eta), 1) ** np.exp(extra[0]),
    ],
    "DPHN": [],
    "DWE": [
        lambda t, eta, extra: np.exp(-t * np.exp(-eta)),
        lambda t, eta, extra: (1 + t * np.exp(-eta)) * np.exp(-t * np.exp(-eta)),
    ],
    "EMOU": [
        lambda t, eta, extra: -np.expm1(-np.exp(extra[0]) * np.log1p(np.exp(eta) / t)),
        lambda t, eta, extra: -np.expm1(-np.exp(eta) / t),
    ],
    "DAPTWE": [_weibull, _plateau(1)],
    "DAPTWR": [_weibull, _plateau(2)],
    "DAPTWL": [lambda t, eta, extra: _weibull(t + t * t / 2, eta, extra), _plateau(1)],
}


def best_known(family, y, exog, rng, starts):
    """Give the highest log-likelihood found in the family and in its limits."""
    with np.errstate(all="ignore"):
        slopes = np.linalg.lstsq(exog, np.log(y + 0.5), rcond=None)[0]
        values = [_fit_limit(limit, y, exog, slopes, rng) for limit in LIMITS[family]]
        if family == "EMOU":
            values.append(_over_integers(y, exog, slopes, rng))
        else:
            model = getattr(dlreg, family)(y, exog)
            values += [_ascend(model, SHAPES[family], slopes, rng) for _ in range(starts)]
    return max(values)


def _ascend(model, shapes, slopes, rng):
    spreads, caps = np.array(list(shapes.values())).T
    logs = np.clip(rng.normal(size=len(spreads)) * spreads * rng.choice([0.3, 1.0]), -caps, caps)
    rest = slopes[1:] * rng.choice([1.0, 1.0, 2.0])
    levels = slopes[0] + np.array([-30, -12, -6, -3, -1.5, -0.5, 0.5, 1.5, 3, 6, 12, 30])
    start = max((np.r_[level, rest, logs] for level in levels), key=model.loglike)
    scale = np.r_[np.ones(len(slopes)), np.maximum(1.0, np.abs(logs) / 3)]

    def objective(x):
        value = model.loglike(x * scale)
        if not value > -1e12:
            return 1e12, np.zeros(len(x))
        return -value, -np.nan_to_num(model.score(x * scale)) * scale

    bounds = [(-300, 300)] * len(slopes) + list(zip(-caps, caps, strict=True))
    bounds = np.array(bounds) / scale[:, None]
    options = {"maxiter": 150, "ftol": 1e-11}
    return -optimize.minimize(
        objective, start / scale, jac=True, bounds=bounds, options=options
    ).fun


def _over_integers(y, exog, slopes, rng):
    """Try the end of the support on a doubling grid, and then narrow it around the best."""
    tried = {}

    def best_of(excesses):
        for excess in excesses:
            if excess not in tried:
                model = dlreg.EMOU(y, exog, fixed={"a": y.max() + excess})
                shifted = np.r_[slopes[0] - np.log(y.max() + excess), slopes[1:]]
                tried[excess] = max(_ascend(model, SHAPES["EMOU"], shifted, rng) for _ in range(2))
        return max(tried, key=tried.get)

    best = best_of(np.unique(np.round(np.geomspace(1, 30 * (y.max() + 1), 9))))
    for ratio in (1.5, 1.2, 1.07):
        best = best_of(np.maximum(1, [np.floor(best / ratio), np.ceil(best * ratio)]))
    return tried[best]


def _fit_limit(survival, y, exog, slopes, rng):
    def objective(x):
        eta, extra = exog @ x[:-1], x[-1:]
        upper = np.where(y > 0, survival(np.maximum(y, 1), eta, extra), 1.0)
        value = -np.log(upper - survival(y + 1, eta, extra)).sum()
        return value if np.isfinite(value) and abs(extra[0]) < 500 else 1e12

    best = np.inf
    for multiple in (1.0, 2.0):
        grid = [
            np.r_[multiple * slopes[0] + shift, multiple * slopes[1:], extra]
            for shift in (-2, 0, 1, 2, 4, 8)
            for extra in (-3, -1, 0, 1, 3)
        ]
        x = min(grid, key=objective)
        for _ in range(3):
            x = x + 1e-3 * rng.normal(size=len(x))
            end = optimize.minimize(objective, x, method="Nelder-Mead", options={"fatol": 1e-5})
            x, best = end.x, min(best, end.fun)
    return -best
