"""The results of the lasso and the elastic net."""

from __future__ import annotations

import functools
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from dlreg._inference import validity
from dlreg._inference.fit import Fit
from dlreg._likelihood.estimate import ElasticNet
from dlreg._models.results.core import DiscreteLifetimeResults
from dlreg._optimize import intercepts

# The members that rest on the covariance of the coefficients, and those that can do without it.
_NEED_COVARIANCE = (
    *("bse", "tvalues", "pvalues", "conf_int"),
    *("get_prediction", "prediction_interval", "get_nlfun"),
    *("cov_params", "cov_params_default", "normalized_cov_params"),
    *("t_test", "t_test_pairwise", "f_test", "wald_test", "wald_test_terms"),
)
_LOSE_THEIR_ERRORS = ("get_margeff", "contrast", "ratios", "forecast")


class RegularizedResults(DiscreteLifetimeResults):
    """The results of `fit_regularized`. Wald inference and tests raise ValueError.

    Attributes
    ----------
    alpha, L1_wt : float
        The penalty. If each coefficient was given its own, `alpha` is the largest.
    selected : list of str
        The labels of the penalised coefficients that are not zero.
    llf : float
        The log-likelihood, without the penalty.
    df_model, df_resid : float
        They count the coefficients that are not zero.
    """

    def __init__(self, model: Any, fit: Fit, method: str) -> None:
        super().__init__(model, fit, method)
        assert fit.estimate.elastic_net is not None
        penalty: ElasticNet = fit.estimate.elastic_net
        self.alpha, self.L1_wt, self.cov_type = penalty.alpha, penalty.l1_share, "none"
        is_penalised, is_zero = penalty.weights > 0, fit.estimate.params == 0
        self.selected = np.array(fit.labels)[is_penalised & ~is_zero].tolist()
        self._n_zeros = int(np.count_nonzero(is_penalised & is_zero))
        self.df_model = max(self.df_model - self._n_zeros, 0.0)
        self.df_resid = self.df_resid_inference = self.df_resid + self._n_zeros

    @property
    def df_modelwc(self) -> float:
        """The number of estimated parameters that are not zero."""
        return self._fit.parameter_count - self._n_zeros

    @property
    def aicc(self) -> float:
        """NaN, as the other criteria are."""
        return np.nan

    @cached_property
    def _nests_null(self) -> bool:
        problem = self._fit.problem
        count = np.count_nonzero(intercepts(problem)) + (problem.absorbed is not None)
        return count == len(problem.slices)


def _guarded(member: Any, tool: str) -> Callable | property:
    """Make a method or a property ask the table of validity first."""
    if isinstance(member, property):
        return property(_guarded(member.fget, tool))  # type: ignore[arg-type]

    @functools.wraps(member)
    def method(self: RegularizedResults, *args: Any, **kwargs: Any) -> Any:
        validity.check(tool, self._fit)
        return member(self, *args, **kwargs)

    return method


for _tool, _names in (("wald", _NEED_COVARIANCE), ("delta method", _LOSE_THEIR_ERRORS)):
    for _name in _names:
        setattr(RegularizedResults, _name, _guarded(getattr(DiscreteLifetimeResults, _name), _tool))
