"""A user's class that has the name of one of dlreg's, as in the manual of release 0.1.

tests/data/namesake_format1.pickle is what that release saved of `fit()`.
"""

import numpy as np
from scipy import special

import dlreg
from dlreg.families import Baseline, Discretized, Positive, Real


class LogNormal(Baseline):
    parameters = (Real("mu"), Positive("sigma"))

    def cdf(self, t, mu, sigma):
        return special.ndtr((np.log(t) - mu) / sigma)


class DLogNormal(dlreg.DiscreteLifetimeModel):
    family = Discretized(LogNormal())


def fit(family=DLogNormal):
    return family.from_formula("fires ~ weekend", dlreg.datasets.load("montesinho_fires")).fit()
