"""The families. Each docstring gives S(y) = P(Y >= y), and `DiscreteLifetimeModel` the options."""

from math import inf

from dlreg._models.base import DiscreteLifetimeModel
from dlreg.families import (
    AlphaPower,
    Burr12,
    Discretized,
    Exponential,
    Exponentiated,
    Gamma,
    GeneralizedGamma,
    HalfNormal,
    InverseWeibull,
    Lindley,
    LogLogistic,
    LogNormal,
    MarshallOlkin,
    OddWeibull,
    ProportionalHazards,
    Rayleigh,
    ScaledWeibull,
    Transmuted,
    Uniform,
    Weibull,
    WeightedExponential,
)
from dlreg.families._counts import LindleyCounts, NegativeBinomialFamily, PoissonFamily
from dlreg.families._family import Limit
from dlreg.families._parameters import SearchBounds
from dlreg.families._transforms import OddsHazard, Zubair
from dlreg.families._weibulls import (
    AcceleratingWeibull,
    AdditiveWeibull,
    LinearPlusWeibull,
    UnitLogLogistic,
)

_WEIBULL = "the discrete Weibull"
_INVERSE_WEIBULL = "the discrete inverse Weibull"
_LOG_LOGISTIC = "the log-logistic S = 1 / (1 + (y/s)^c)"
_POWER_FUNCTION = "the power function S = 1 - (y/s)^c"
_PARETO = "the Pareto law S = (y/s)^-c, from s on"
_UNIT_LOMAX = "the law S = s / (y + s)"
_INVERSE_LOMAX = "the law S = 1 - (y / (y + s))^gamma"
_CUT_OFF = "cut off at the largest count"
# Under an outer exponent, both limits of gamma are approached as 1 / log gamma.
_KUMARASWAMY_BOUNDS = SearchBounds(-(2.0**26), 2.0**26, stretch_low=True, stretch_high=True)
# Over a tilt, only the product of gamma and theta matters far out, which is a straight ridge.
_TILTED_BOUNDS = SearchBounds(-24.0, 200.0)


def _plateau(growth: str, under_alpha_power: bool = False) -> Limit:
    law = "the alpha power of " * under_alpha_power + f"the law S = exp(-e^(b {growth})) for y >= 1"
    return Limit({"theta": 0}, law)


def _without_mean(path: dict[str, float], law: str, instead: str | None = None) -> Limit:
    return Limit(path, f"{law}, which has no mean", instead, power_tail=True, tail_index=1.0)


def _extra_zeros(path: dict[str, float], law: str, model: str, moves_zeros: bool = False) -> Limit:
    instead = f"{model} with zero='inflate'"
    return Limit(path, f"{law} with extra zeros", instead, moves_zeros=moves_zeros)


class Geometric(DiscreteLifetimeModel):
    """The geometric family.

    S(y) = p^y.
    """

    family = Discretized(Weibull(alpha=1))


class DW(DiscreteLifetimeModel):
    """The discrete Weibull family.

    S(y) = p^(y^alpha).
    """

    family = Discretized(Weibull())


class DR(DiscreteLifetimeModel):
    """The discrete Rayleigh family.

    S(y) = p^(y^2).
    """

    family = Discretized(Weibull(alpha=2))


class DGE2(DiscreteLifetimeModel):
    """The discrete generalized exponential of the second type family.

    S(y) = 1 - (1 - p^y)^gamma.
    """

    family = Discretized(Weibull(alpha=1), Exponentiated())


class GDR(DiscreteLifetimeModel):
    """The generalized discrete Rayleigh family.

    S(y) = 1 - (1 - p^(y^2))^gamma.
    """

    family = Discretized(Weibull(alpha=2), Exponentiated())


class EDW(DiscreteLifetimeModel):
    """The exponentiated discrete Weibull family.

    S(y) = 1 - (1 - p^(y^alpha))^gamma.
    """

    family = Discretized(Weibull(), Exponentiated()).with_limits(
        Limit({"gamma": inf, "alpha": 0}, _INVERSE_WEIBULL, "DIW"),
        Limit({"gamma": 0, "alpha": inf}, _POWER_FUNCTION, regular=False),
    )


class DIW(DiscreteLifetimeModel):
    """The discrete inverse Weibull family.

    S(y) = 1 - exp(-(y / sigma)^-alpha).
    """

    family = Discretized(InverseWeibull())


class DHN(DiscreteLifetimeModel):
    """The discrete half-normal family.

    S(y) = 2 - 2 Phi(y / sigma).
    """

    family = Discretized(HalfNormal())


class DPHN(DiscreteLifetimeModel):
    """The discrete power half-normal family.

    S(y) = 1 - (2 Phi(y / sigma) - 1)^alpha.
    """

    family = Discretized(HalfNormal(), Exponentiated("alpha"))


class DWE(DiscreteLifetimeModel):
    """The discrete weighted exponential family.

    S(y) = (1 + c y) exp(-alpha y), with c = alpha beta / (alpha + beta).
    """

    family = Discretized(WeightedExponential()).with_limits(
        Limit({"beta": 0}, "the geometric", "Geometric"),
        Limit({"beta": inf}, "the discrete gamma with shape 2", "DG with fixed={'alpha': 2}"),
    )


class EMOU(DiscreteLifetimeModel):
    """The exponentiated Marshall-Olkin discrete uniform family.

    S(y) = 1 - (y / (a theta + (1 - theta) y))^gamma, up to y = a.
    """

    family = Discretized(Uniform(), MarshallOlkin(), Exponentiated()).with_limits(
        Limit({"gamma": inf, "theta": 0}, "the law S = 1 - exp(-c (a - y) / y)"),
        _without_mean({"a": inf, "theta": 0}, _INVERSE_LOMAX),
        _without_mean(
            {"a": inf, "gamma": inf},
            f"{_INVERSE_WEIBULL} with power 1",
            "DIW with fixed={'alpha': 1}",
        ),
    )


class MOU(DiscreteLifetimeModel):
    """The Marshall-Olkin discrete uniform family.

    S(y) = 1 - y / (a theta + (1 - theta) y), up to y = a.
    """

    family = Discretized(Uniform(), MarshallOlkin()).with_limits(
        _without_mean({"a": inf, "theta": 0}, _UNIT_LOMAX, "DLogLogistic with fixed={'alpha': 1}")
    )


class EDU(DiscreteLifetimeModel):
    """The exponentiated discrete uniform family.

    S(y) = 1 - (y / a)^gamma, up to y = a.
    """

    family = Discretized(Uniform(), Exponentiated())


class DU(DiscreteLifetimeModel):
    """The discrete uniform family.

    S(y) = 1 - y / a, up to y = a.
    """

    family = Discretized(Uniform())


class DOWE(DiscreteLifetimeModel):
    """The discrete odd Weibull exponential family.

    S(y) = exp(-(exp(beta y) - 1)^theta).
    """

    family = Discretized(Exponential(), OddWeibull()).with_limits(_plateau("y"))


class DOWR(DiscreteLifetimeModel):
    """The discrete odd Weibull Rayleigh family.

    S(y) = exp(-(exp(beta y^2 / 2) - 1)^theta).
    """

    family = Discretized(Rayleigh(), OddWeibull()).with_limits(_plateau("y^2"))


class DOWL(DiscreteLifetimeModel):
    """The discrete odd Weibull Lindley family.

    S(y) = exp(-(1 / L - 1)^theta), with L the S(y) of `DL1`.
    """

    family = Discretized(Lindley(), OddWeibull()).with_limits(_plateau("y"))


class DAPTWE(DiscreteLifetimeModel):
    """The discrete alpha power transformed Weibull exponential family.

    S(y) = (alpha - alpha^(1 - W)) / (alpha - 1), with W the S(y) of `DOWE`.
    """

    family = Discretized(Exponential(), OddWeibull(), AlphaPower()).with_limits(
        Limit({"alpha": 0, "beta": 0}, f"{_WEIBULL} with power theta", "DW"),
        _plateau("y", under_alpha_power=True),
    )


class DAPTWR(DiscreteLifetimeModel):
    """The discrete alpha power transformed Weibull Rayleigh family.

    S(y) = (alpha - alpha^(1 - W)) / (alpha - 1), with W the S(y) of `DOWR`.
    """

    family = Discretized(Rayleigh(), OddWeibull(), AlphaPower()).with_limits(
        Limit({"alpha": 0, "beta": 0}, f"{_WEIBULL} with power 2 theta", "DW"),
        _plateau("y^2", under_alpha_power=True),
    )


class DAPTWL(DiscreteLifetimeModel):
    """The discrete alpha power transformed Weibull Lindley family.

    S(y) = (alpha - alpha^(1 - W)) / (alpha - 1), with W the S(y) of `DOWL`.
    """

    family = Discretized(Lindley(), OddWeibull(), AlphaPower()).with_limits(
        Limit({"alpha": 0, "a": 0}, "the law S = p^((y + y^2/2)^theta)"),
        _plateau("y", under_alpha_power=True),
    )


class GG(DiscreteLifetimeModel):
    """The generalized geometric family.

    S(y) = theta p^y / (1 - (1 - theta) p^y).
    """

    family = Discretized(Weibull(alpha=1), MarshallOlkin()).with_limits(
        _without_mean({"theta": 0, "p": 1}, _UNIT_LOMAX, "DLogLogistic with fixed={'alpha': 1}")
    )


class EGG(DiscreteLifetimeModel):
    """The exponentiated generalized geometric family.

    S(y) = 1 - (1 - G)^gamma, with G the S(y) of `GG`.
    """

    family = Discretized(
        Weibull(alpha=1), MarshallOlkin(), Exponentiated().with_search_bounds(_TILTED_BOUNDS)
    ).with_limits(
        _without_mean({"theta": 0, "p": 1}, _INVERSE_LOMAX),
        Limit({"gamma": inf, "theta": 0}, "the law S = 1 - exp(-c p^y / (1 - p^y))"),
        Limit({"gamma": 0, "p": 0}, "the law S = 1 - exp((y - s) / c), up to s", regular=False),
        _without_mean(
            {"gamma": inf, "theta": 0, "p": 1},
            f"{_INVERSE_WEIBULL} with power 1",
            "DIW with fixed={'alpha': 1}",
        ),
    )


class KG(DiscreteLifetimeModel):
    """The Kumaraswamy geometric family.

    S(y) = (1 - (1 - p^y)^gamma)^delta.
    """

    family = Discretized(
        Weibull(alpha=1),
        Exponentiated().with_search_bounds(_KUMARASWAMY_BOUNDS),
        ProportionalHazards(),
    ).with_limits(
        Limit({"delta": inf, "p": 1}, _WEIBULL, "DW"),
        Limit({"gamma": inf, "delta": 0}, "the geometric, shifted to a least count", regular=False),
        _extra_zeros({"gamma": 0, "delta": 0}, "the geometric", "Geometric"),
    )


class TG(DiscreteLifetimeModel):
    """The transmuted geometric family.

    S(y) = (1 - delta) p^y + delta p^(2 y).
    """

    family = Discretized(Weibull(alpha=1), Transmuted()).with_limits(
        Limit({"delta": -1}, "DGE2 with gamma = 2", "DGE2 with fixed={'gamma': 2}"),
        Limit({"delta": 1}, "the geometric", "Geometric"),
    )


class DMOW(DiscreteLifetimeModel):
    """The discrete Marshall-Olkin Weibull family.

    S(y) = theta W / (1 - (1 - theta) W), with W = p^(y^alpha).
    """

    family = Discretized(Weibull(), MarshallOlkin()).with_limits(
        Limit({"theta": 0, "p": 1}, _LOG_LOGISTIC, "DLogLogistic", power_tail=True),
        Limit({"theta": inf, "alpha": 0}, _LOG_LOGISTIC, "DLogLogistic"),
    )


class DMOGE(DiscreteLifetimeModel):
    """The discrete Marshall-Olkin generalized exponential family.

    S(y) = theta G / (1 - (1 - theta) G), with G the S(y) of `DGE2`.
    """

    family = Discretized(Weibull(alpha=1), Exponentiated(), MarshallOlkin()).with_limits(
        Limit({"theta": 0, "p": 1}, _LOG_LOGISTIC, "DLogLogistic", power_tail=True),
        Limit({"gamma": 0, "theta": inf}, "the law with S / (1 - S) = -c log(1 - p^y)"),
    )


class DAPE(DiscreteLifetimeModel):
    """The discrete alpha power exponential family.

    S(y) = (delta - delta^(1 - p^y)) / (delta - 1).

    This definition is not confirmed against El-Helbawy et al. (2022).
    """

    family = Discretized(Weibull(alpha=1), AlphaPower("delta")).with_limits(
        Limit({"delta": 0, "p": 1}, "the geometric", "Geometric")
    )


class DAPW(DiscreteLifetimeModel):
    """The discrete alpha power Weibull family.

    S(y) = (delta - delta^(1 - W)) / (delta - 1), with W = p^(y^alpha).

    This definition is not confirmed against El-Helbawy et al. (2022).
    """

    family = Discretized(Weibull(), AlphaPower("delta")).with_limits(
        Limit({"delta": inf, "alpha": 0}, _INVERSE_WEIBULL, "DIW", power_tail=True),
        Limit({"delta": 0, "p": 1}, _WEIBULL, "DW"),
    )


class DZW(DiscreteLifetimeModel):
    """The discrete Zubair Weibull family.

    S(y) = 1 - (exp(delta (1 - p^(y^alpha))^2) - 1) / (exp(delta) - 1).
    """

    family = Discretized(Weibull(), Zubair()).with_limits(
        Limit({"delta": inf, "alpha": 0}, _INVERSE_WEIBULL, "DIW"),
        Limit({"delta": 0}, "EDW with gamma = 2", "EDW with fixed={'gamma': 2}"),
    )


class DMW1(DiscreteLifetimeModel):
    """The first discrete modified Weibull family.

    S(y) = p^(delta y + y^alpha).
    """

    family = Discretized(LinearPlusWeibull()).with_limits(
        Limit({"delta": 0}, _WEIBULL, "DW"),
        Limit({"delta": inf, "p": 1}, "the geometric", "Geometric"),
        Limit({"alpha": inf, "delta": inf, "p": 1}, f"the geometric, {_CUT_OFF}", regular=False),
        _extra_zeros({"alpha": 0}, "the geometric", "Geometric", moves_zeros=True),
    )


class DMW2(DiscreteLifetimeModel):
    """The second discrete modified Weibull family.

    S(y) = p^(y^alpha exp(delta y)).
    """

    family = Discretized(AcceleratingWeibull()).with_limits(Limit({"delta": 0}, _WEIBULL, "DW"))


class DAW(DiscreteLifetimeModel):
    """The discrete additive Weibull family.

    S(y) = p^(y^alpha) p2^(y^alpha2).
    """

    family = Discretized(AdditiveWeibull()).with_limits(
        Limit({"p2": 1}, _WEIBULL, "DW"),
        Limit({"alpha2": inf, "p2": 1}, f"{_WEIBULL}, {_CUT_OFF}", regular=False),
        Limit({"alpha": inf, "p": 1}, f"{_WEIBULL}, {_CUT_OFF}", regular=False),
        _extra_zeros({"alpha": 0}, _WEIBULL, "DW", moves_zeros=True),
        _extra_zeros({"alpha2": 0}, _WEIBULL, "DW"),
    )


class DMWE(DiscreteLifetimeModel):
    """The discrete modified Weibull extension family.

    S(y) = p^(exp((y / sigma)^alpha) - 1).
    """

    family = Discretized(ScaledWeibull(), OddsHazard()).with_limits(
        Limit({"p": 0, "sigma": inf}, _WEIBULL, "DW"), Limit({"p": 1, "alpha": 0}, _WEIBULL, "DW")
    )


class DBurr3(DiscreteLifetimeModel):
    """The discrete Burr III family.

    S(y) = 1 - (1 + y^-c)^-gamma.
    """

    family = Discretized(UnitLogLogistic(), Exponentiated(), order=("gamma", "c"))


class DG(DiscreteLifetimeModel):
    """The discrete gamma family.

    S(y) = Gamma(alpha, beta y) / Gamma(alpha), the upper tail.
    """

    family = Discretized(Gamma())


class DLogNormal(DiscreteLifetimeModel):
    """The discrete log-normal family.

    S(y) = 1 - Phi((log y - mu) / sigma).
    """

    family = Discretized(LogNormal())


class DLogLogistic(DiscreteLifetimeModel):
    """The discrete log-logistic family.

    S(y) = 1 / (1 + (y / sigma)^alpha).
    """

    family = Discretized(LogLogistic())


class DGenGamma(DiscreteLifetimeModel):
    """The discrete generalized gamma family, in Prentice's form.

    S(y) = Gamma(k, k exp(Q w)) / Gamma(k) for Q > 0, with k = 1 / Q^2 and w = (log y - mu) / sigma.
    For Q < 0 it is 1 less that, and at Q = 0 it is 1 - Phi(w).
    """

    family = Discretized(GeneralizedGamma()).with_limits(
        Limit({"Q": inf, "sigma": 0}, _POWER_FUNCTION, regular=False),
        Limit({"Q": -inf, "sigma": 0}, _PARETO, regular=False),
    )


class DBurr12(DiscreteLifetimeModel):
    """The discrete Burr XII family, a Weibull with a gamma frailty of variance theta.

    S(y) = (1 + theta (y / sigma)^alpha)^(-1 / theta).
    """

    family = Discretized(Burr12()).with_limits(
        Limit({"theta": 0}, _WEIBULL, "DW"),
        Limit({"theta": inf, "alpha": inf}, _PARETO, regular=False),
    )


class DL1(DiscreteLifetimeModel):
    """The discrete Lindley family.

    S(y) = (1 + a y / (1 + a)) exp(-a y).
    """

    family = Discretized(Lindley())


class DL(DiscreteLifetimeModel):
    """The two-parameter discrete Lindley family.

    S(y) = (1 + theta y / (1 + theta)) p^y, where theta (2 p - 1) <= 1 - p.
    """

    family = LindleyCounts()


class Poisson(DiscreteLifetimeModel):
    """The Poisson family.

    Its mean is mu.
    """

    family = PoissonFamily()


class NB(DiscreteLifetimeModel):
    """The negative binomial (NB2) family.

    Its mean is mu, and its variance mu + alpha mu^2.
    """

    family = NegativeBinomialFamily()


CATALOGUE = {
    model.__name__: model
    for model in DiscreteLifetimeModel.__subclasses__()
    if model.__module__ == __name__
}

# Pickles and reprs name these classes by their public path.
for _model in (DiscreteLifetimeModel, *CATALOGUE.values()):
    _model.__module__ = "dlreg"
