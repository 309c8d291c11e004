"""Quantities of a frozen distribution that are not among its methods.

Each function works for every family, and broadcasts over parameters and arguments. Sums run over
the whole support, and one that diverges is ``inf``. Logarithms are natural.
"""

from dlreg._distribution.stress import stress_strength
from dlreg.measures._generating import cumulative_residual_entropy, mgf, pgf, renyi_entropy
from dlreg.measures._moments import (
    bonferroni,
    bowley_skewness,
    central_moment,
    coefficient_of_variation,
    dispersion_index,
    incomplete_moment,
    kurtosis,
    lorenz,
    mean_deviation,
    moors_kurtosis,
    order_statistic_moment,
    skewness,
)
from dlreg.measures._properties import hazard_shape, infinitely_divisible
from dlreg.measures._reliability import (
    availability,
    cumulative_reversed_hazard,
    latent_pdf,
    mean_residual_life,
    mtbf,
    mttf,
    pmf_ratio,
)

__all__ = [
    "availability",
    "bonferroni",
    "bowley_skewness",
    "central_moment",
    "coefficient_of_variation",
    "cumulative_residual_entropy",
    "cumulative_reversed_hazard",
    "dispersion_index",
    "hazard_shape",
    "incomplete_moment",
    "infinitely_divisible",
    "kurtosis",
    "latent_pdf",
    "lorenz",
    "mean_deviation",
    "mean_residual_life",
    "mgf",
    "moors_kurtosis",
    "mtbf",
    "mttf",
    "order_statistic_moment",
    "pgf",
    "pmf_ratio",
    "renyi_entropy",
    "skewness",
    "stress_strength",
]
