"""Lets one of statsmodels' optimisers take the first leg of a fit."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from statsmodels.base.model import GenericLikelihoodModel, LikelihoodModel

from dlreg._numerics.jets import Array
from dlreg._optimize import FirstLeg, Maximizer

# The options that each method takes.
METHODS = {
    "newton": ("tol", "ridge_factor"),
    "nm": ("xtol", "ftol", "maxfun"),
    "bfgs": ("gtol", "norm", "epsilon"),
    "lbfgs": ("m", "pgtol", "factr", "maxfun"),
    "powell": ("xtol", "ftol", "maxfun"),
    "cg": ("gtol", "norm", "epsilon"),
    "ncg": ("avextol", "epsilon"),
    "basinhopping": ("niter", "niter_success", "T", "stepsize", "interval", "seed"),
    "minimize": ("min_method", "tol"),
}
_DEFAULT_MAXITER = 500


def first_leg(method: str, maxiter: int | None, options: Mapping[str, Any]) -> FirstLeg:
    """Wrap a method so that it works in the search's own well-scaled coordinates."""
    options = {"seed": 0, "niter": 5, **options} if method == "basinhopping" else dict(options)

    def run(maximizer: Maximizer, start: Array) -> tuple[Array, bool]:
        free = ~maximizer.held_mask(())
        likelihood, nobs = maximizer.objective, maximizer.rows.nobs
        if not free.any():
            return start, False

        def point(x: Array) -> Array:
            full = start.copy()
            full[free] = x
            return np.clip(full, *maximizer.coordinates.outer_box)

        def derivative(x: Array, order: int) -> Array:
            part = likelihood.derivatives(point(x), order=order)[order]
            return np.nan_to_num(part[np.ix_(*[free] * order)] / nobs, posinf=0.0, neginf=0.0)

        model = GenericLikelihoodModel(
            np.zeros(1),
            loglike=lambda x: max(likelihood.value(point(x)) / nobs, -1e100),
            score=lambda x: derivative(x, 1),
            hessian=lambda x: derivative(x, 2),
        )
        limit = _DEFAULT_MAXITER if maxiter is None else maxiter
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                end = LikelihoodModel.fit(
                    model, start[free], method, limit, disp=False, skip_hessian=True, **options
                )
            except np.linalg.LinAlgError:
                return start, False
        reached = point(np.atleast_1d(end.params))
        if not likelihood.value(reached) >= likelihood.value(start):
            reached = start
        return reached, maxiter is not None and not end.mle_retvals["converged"]

    return run
