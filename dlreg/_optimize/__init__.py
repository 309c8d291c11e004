"""How a likelihood is maximised. Other packages import only these names."""

from dlreg._optimize.elastic_net.path import PathSolver, with_held
from dlreg._optimize.elastic_net.standardised import intercepts
from dlreg._optimize.exchangeable import has_unusual_order
from dlreg._optimize.local import Maximizer
from dlreg._optimize.moments import HeldByData, match_moments
from dlreg._optimize.region import LikelihoodRegion, coefficient_units, likelihood_region
from dlreg._optimize.replicates import Refits, refit
from dlreg._optimize.search import FirstLeg, search

__all__ = [
    "FirstLeg",
    "HeldByData",
    "LikelihoodRegion",
    "Maximizer",
    "PathSolver",
    "Refits",
    "coefficient_units",
    "has_unusual_order",
    "intercepts",
    "likelihood_region",
    "match_moments",
    "refit",
    "search",
    "with_held",
]
