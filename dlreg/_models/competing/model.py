"""The model of competing risks."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from dlreg._design import capture_environment
from dlreg._design.columns import level_name
from dlreg._exceptions import BoundaryWarning, warn
from dlreg._inference import validity
from dlreg._inference.competing.estimation import CompetingLikelihood
from dlreg._inference.competing.fit import RisksFit, joint_labels
from dlreg._inference.covariance import kinds
from dlreg._inference.fit import Covariance, DataRemovedError, Fit
from dlreg._likelihood.estimate import Estimate
from dlreg._models.base import DiscreteLifetimeModel
from dlreg._models.catalogue import DW
from dlreg._models.cautions import cautions
from dlreg._models.competing import causes as competing_input
from dlreg._models.competing.results import CompetingRisksResults
from dlreg._models.storage import states
from dlreg._models.storage.records import COVARIANCE, ESTIMATE
from dlreg._numerics.jets import Array


class CompetingRisks:
    """Regression for lifetimes that can end in several ways. Build one with `from_formula`.

    Each cause has a count of its own, from its own family and formulas, and these are independent
    given the covariates. A unit fails at the least of them. If several are least, each is equally
    likely to be the cause that is recorded, so no result depends on the causes' names or order.

    Attributes
    ----------
    causes : list
        The labels of the causes.
    exog_names : list of str
        The labels of the coefficients, each after its cause, as in ``wear_Intercept``.
    nobs : float
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError(
            "Build the model with CompetingRisks.from_formula(formula, data, cause=...)."
        )

    @classmethod
    def _of(
        cls, models: Mapping[Any, DiscreteLifetimeModel], codes: Array | None, notes: list[str]
    ) -> CompetingRisks:
        """Join a model for each cause. All have the same rows, and see any failure as exact."""
        model = cls.__new__(cls)
        model._attach(models, codes, notes)
        return model

    def _attach(
        self, models: Mapping[Any, DiscreteLifetimeModel], codes: Array | None, notes: list[str]
    ) -> None:
        self._models, self._codes, self._notes = dict(models), codes, notes
        first = next(iter(models.values()))
        self.causes, self.nobs, self.endog_names = list(models), first.nobs, first.endog_names
        self.exog_names = joint_labels({name: own.exog_names for name, own in models.items()})
        if len(set(self.exog_names)) < len(self.exog_names):
            raise ValueError("Two causes would give coefficients the same label. Rename a cause.")

    @classmethod
    def from_formula(
        cls,
        formula: str | Mapping[Any, str],
        data: Any,
        cause: Any,
        censored: Any = "none",
        family: Any = DW,
        *,
        subset: Any = None,
        missing: str = "drop",
        eval_env: Any = 0,
        **options: Any,
    ) -> CompetingRisks:
        """Build a model from a formula, or from one for each cause.

        Parameters
        ----------
        formula : str or dict
            A patsy formula for all causes, or a dict of them by cause, all with one response. The
            response is the count Y at a failure, and for a censored row the y of Y >= y.
        data : DataFrame or dict
            It is never changed.
        cause : str, array_like or Series
            How each row ended, or the name of that column.
        censored : label or list, default "none"
            The value of `cause` for a row that had not failed. None says that there is none.
        family : class, str or dict, default DW
            A model class or its name, or a dict of them by cause.
        subset, missing, eval_env
            As in a family's ``from_formula``. A row that one cause cannot use is dropped for all.
        **options
            ``truncation`` for late entry, ``freq_weights``, ``prob_weights``, ``exposure``,
            ``offset`` and ``subject`` apply to all causes. ``formulas``, ``links``, ``fixed``,
            ``zero`` and ``cure`` do too, unless they are dicts by cause, as in
            ``fixed={"shock": {"alpha": 1}}``.

        Returns
        -------
        CompetingRisks
        """
        shared = {"missing": missing, "eval_env": capture_environment(eval_env, 0)}
        built = competing_input.build(
            formula, data, cause, censored, family, subset, shared, options
        )
        return cls._of(*built)

    @property
    def _likelihood(self) -> CompetingLikelihood:
        if self._codes is None:
            raise DataRemovedError("This needs the data, which remove_data() has dropped.")
        return CompetingLikelihood([m._data.problem for m in self._models.values()], self._codes)

    def fit(
        self,
        maxiter: int = 200,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        disp: bool = False,
    ) -> CompetingRisksResults:
        """Find the maximum of the joint likelihood, or the limit at which it is highest.

        Parameters
        ----------
        maxiter : int, default 200
            The most steps of the EM algorithm, which splits the ties between causes.
        cov_type, cov_kwds, use_t, disp
            As in a family's ``fit``, but there is no ``"expected"`` information.

        Returns
        -------
        CompetingRisksResults

        Warns
        -----
        BoundaryWarning
            If a cause's parameters run to a limit, as when it never occurs in some group.
        ConvergenceWarning
            If the optimiser stopped before a maximum.
        """
        if not (isinstance(maxiter, int | np.integer) and maxiter > 0):
            raise ValueError(f"maxiter must be a whole number, at least 1, not {maxiter!r}.")
        likelihood, data = self._likelihood, next(iter(self._models.values()))._data
        if str(cov_type).lower() == "expected":
            raise ValueError(validity.refusal("competing risks"))
        request = kinds.check_request(data, cov_type, cov_kwds, use_t)
        found = likelihood.maximize(maxiter)
        risks = self._joined(found.estimates, Covariance(), found.converged, found.iterations)
        sampling = likelihood.rows.sampling_weights
        scores = found.scores if sampling is None else found.scores * sampling[:, None]
        covariance = (
            kinds.applied(risks, request, scores).covariance
            if found.is_identified
            else request.covariance
        )
        notes = [
            f"Cause {level_name(cause)}: {note}"
            for cause, fit in risks.causes.items()
            for note in cautions(fit.problem, fit.estimate)
        ]
        if not found.is_identified:
            notes.append(
                "The information is singular, so there are no standard errors. The periods are too "
                "long to tell these causes' laws apart. Use simpler families, or shorter periods."
            )
        for note in notes:
            warn(note)
        if risks.estimate.boundary is not None:
            warn(risks.estimate.boundary, BoundaryWarning)
        if not found.converged:
            warn(
                "The optimiser stopped before a maximum, so the estimates and their errors are "
                "not reliable. Raise maxiter, or try simpler families.",
                ConvergenceWarning,
            )
        if disp:
            outcome = "converged" if found.converged else "did not converge"
            print(f"CompetingRisks {outcome}: llf {found.llf:.6f}, {found.iterations} iterations")
        return CompetingRisksResults(self, risks.with_covariance(covariance), notes)

    def _joined(
        self, estimates: list[Estimate], covariance: Covariance, converged: bool, iterations: int
    ) -> RisksFit:
        fits = {
            name: Fit(
                type(m).__name__, m._structure, m._design, e, covariance, m.nobs, m._fitted_data
            )
            for (name, m), e in zip(self._models.items(), estimates, strict=True)
        }
        return RisksFit.of(fits, self._codes, converged, iterations)

    def _without_data(self) -> CompetingRisks:
        models = {name: states.model_without_data(own) for name, own in self._models.items()}
        return self._of(models, None, self._notes)

    def _state(self, results: CompetingRisksResults | None) -> states.State:
        """Give what `_restored` reads. No key is ever renamed."""
        state = {
            "competing": type(self),
            "causes": self.causes,
            "models": [states.model_state(model) for model in self._models.values()],
            "codes": self._codes,
            "notes": self._notes,
            "results": None,
        }
        if results is not None:
            risks = results._risks
            state["results"] = {
                "estimates": [ESTIMATE.state(fit.estimate) for fit in risks.causes.values()],
                "covariance": COVARIANCE.state(risks.covariance),
                "converged": risks.estimate.converged,
                "iterations": risks.estimate.iterations,
                "notes": results._notes,
                "mean_rows": results._mean_rows,
                "events": results._events,
            }
        return state

    @classmethod
    def _restored(cls, state: states.State) -> Any:
        models = dict(zip(state["causes"], map(states.restore_model, state["models"]), strict=True))
        model, own = cls._of(models, state["codes"], state["notes"]), state["results"]
        if own is None:
            return model
        estimates = list(map(ESTIMATE.restored, own["estimates"]))
        covariance = COVARIANCE.restored(own["covariance"])
        risks = model._joined(estimates, covariance, own["converged"], own["iterations"])
        return CompetingRisksResults(model, risks, own["notes"], (own["mean_rows"], own["events"]))

    def __reduce__(self) -> tuple:
        return states.reduced(self)
