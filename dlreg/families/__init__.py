"""The pieces from which a family is declared: baselines, transforms and parameter types."""

from dlreg.families._baselines import HalfNormal, Lindley, Uniform, WeightedExponential
from dlreg.families._discretized import Discretized
from dlreg.families._gamma import Gamma
from dlreg.families._log_location import Burr12, GeneralizedGamma, LogLogistic, LogNormal
from dlreg.families._parameters import Between, NonNegative, Positive, Probability, Real
from dlreg.families._pieces import Baseline, Transform
from dlreg.families._transforms import (
    AlphaPower,
    Exponentiated,
    MarshallOlkin,
    OddWeibull,
    ProportionalHazards,
    Transmuted,
)
from dlreg.families._weibulls import Exponential, InverseWeibull, Rayleigh, ScaledWeibull, Weibull

__all__ = [
    "AlphaPower",
    "Baseline",
    "Between",
    "Burr12",
    "Discretized",
    "Exponential",
    "Exponentiated",
    "Gamma",
    "GeneralizedGamma",
    "HalfNormal",
    "InverseWeibull",
    "Lindley",
    "LogLogistic",
    "LogNormal",
    "MarshallOlkin",
    "NonNegative",
    "OddWeibull",
    "Positive",
    "Probability",
    "ProportionalHazards",
    "Rayleigh",
    "Real",
    "ScaledWeibull",
    "Transform",
    "Transmuted",
    "Uniform",
    "Weibull",
    "WeightedExponential",
]
