"""The model class that every family shares."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from dlreg._design import (
    ROW_OPTIONS,
    Design,
    Sample,
    capture_environment,
    sample_from_arrays,
    sample_from_formula,
)
from dlreg._distribution import moments
from dlreg._distribution.frozen import Distribution
from dlreg._exceptions import UnknownKeywordError, unknown_name, warn
from dlreg._inference.constraints import Substitution, solved
from dlreg._inference.covariance import kinds
from dlreg._inference.fit import Covariance, DataRemovedError, Fit, FittedData
from dlreg._inference.wald import read_constraints
from dlreg._likelihood import evaluation
from dlreg._likelihood.basis import is_constant
from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.predictors import linear_predictors
from dlreg._likelihood.problem import Problem
from dlreg._likelihood.structure import Structure
from dlreg._likelihood.threads import row_threads
from dlreg._models import by_scale, grouped_options, optimizers, rebuilding, subclasses
from dlreg._models.cautions import warn_of_estimate
from dlreg._models.options import check_identified, make_problem, make_structure, other_designs
from dlreg._models.regularization import results as results_regularized
from dlreg._models.regularization.members import RegularizationMembers
from dlreg._models.results import moments as results_moments
from dlreg._models.results.core import DiscreteLifetimeResults, DiscreteLifetimeResultsWrapper
from dlreg._models.statsmodels_private import LabelledData, ModelHooks
from dlreg._models.storage import states
from dlreg._numerics.jets import Array
from dlreg._optimize import intercepts, match_moments, search
from dlreg.families import _nesting
from dlreg.families._family import Family
from dlreg.families._law import Law

_SHARED_KEYWORDS = (
    "links",
    "fixed",
    "zero",
    "cure",
    *ROW_OPTIONS,
    "absorb",
    "missing",
    "check_rank",
)
_FORMULA_OPTIONS = ("formulas", "links", "fixed", "zero", "cure", *ROW_OPTIONS, "absorb")
_FIT_KEYWORDS = (
    "start_params",
    "method",
    "maxiter",
    "disp",
    "cov_type",
    "cov_kwds",
    "use_t",
    "n_quad",
    "bias_correction",
    "n_jobs",
)
# statsmodels' users pass these out of habit, and they change nothing here.
_IDLE_FIT_KEYWORDS = ("full_output", "skip_hessian")
_OWN_METHOD = "search"
# The private option of `fit` by which `fit_constrained` replaces the search.
_MAXIMIZER = "_maximizer"


class DiscreteLifetimeModel(RegularizationMembers, ModelHooks, GenericLikelihoodModel):
    """Regression for counts from a discrete lifetime family.

    Each family is a subclass that sets `family`. Most users build one with `from_formula`, which
    describes the options in full.

    Parameters
    ----------
    endog : array_like
        The counts.
    exog : array_like, optional
        The design of the main parameter. No constant is added. The default is an intercept.
    exog_params : dict, optional
        A design for any other parameter, for the zero part or for the cure, by name.
    links, fixed, zero, cure, absorb
        As in `from_formula`.
    status, endog_upper, truncation, truncation_upper, freq_weights, prob_weights, exposure, offset
        As in `from_formula`, each a scalar, an array or a Series.
    subject : array_like, optional
        As in `from_formula`: a label for each row.
    groups : array_like, optional
        A label for each row. Each group gets a random intercept in the main predictor.
    missing : {"none", "drop", "raise"}, default "none"
        Whether to drop rows with a missing value. Otherwise they raise an error.
    check_rank : bool, default True
        As in `from_formula`.

    Attributes
    ----------
    family : Family
        The declaration, such as ``Discretized(Weibull(), Exponentiated("gamma"))``.

    Examples
    --------
    >>> class DAPTWLomax(dlreg.DiscreteLifetimeModel):
    ...     family = Discretized(Lomax(), OddWeibull("theta"), AlphaPower("alpha"))
    """

    family: ClassVar[Family]
    _checks_rank = True

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "family" in vars(cls):
            if not isinstance(cls.family, Family):
                raise TypeError(f"{cls.__name__}.family must be a Discretized(baseline, ...).")
            _nesting.register(cls.__name__, cls.family)

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        exog_params: Mapping[str, Any] | None = None,
        links: Mapping[str, Any] | None = None,
        fixed: Mapping[str, float] | None = None,
        zero: str | None = None,
        cure: bool = False,
        status: Any = None,
        endog_upper: Any = None,
        truncation: Any = None,
        truncation_upper: Any = None,
        freq_weights: Any = None,
        prob_weights: Any = None,
        exposure: Any = None,
        offset: Any = None,
        subject: Any = None,
        groups: Any = None,
        absorb: Any = None,
        missing: str = "none",
        check_rank: bool = True,
        **unknown: Any,
    ) -> None:
        exog = rebuilding.labelled(exog, unknown)
        _refuse_keywords(unknown, ("exog", "exog_params", "groups", *_SHARED_KEYWORDS))
        arguments = locals()
        self._checks_rank = self._checks_rank and bool(check_rank)
        if (finish := self.__dict__.pop(subclasses.PENDING, None)) is not None:
            self._set_up(*finish(arguments))
            return
        structure = make_structure(self._declared_family(), links, fixed, zero, cure)
        sample = sample_from_arrays(
            endog,
            exog,
            main=structure.main,
            exog_params=other_designs(structure, exog_params, "exog_params", None),
            row_options={name: arguments[name] for name in ROW_OPTIONS},
            absorb=absorb,
            groups=groups,
            missing=missing,
        )
        self._set_up(structure, sample)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        formulas: Mapping[str, str] | None = None,
        links: Mapping[str, Any] | None = None,
        fixed: Mapping[str, float] | None = None,
        zero: str | None = None,
        cure: bool = False,
        status: Any = None,
        endog_upper: Any = None,
        truncation: Any = None,
        truncation_upper: Any = None,
        freq_weights: Any = None,
        prob_weights: Any = None,
        exposure: Any = None,
        offset: Any = None,
        subject: Any = None,
        absorb: Any = None,
        missing: str = "drop",
        check_rank: bool = True,
        eval_env: Any = 0,
        **unknown: Any,
    ) -> DiscreteLifetimeModel:
        """Build a model from a formula.

        The nine options from `status` to `subject` each take a column name, a scalar, an array as
        long as `data`, or a Series, which is aligned by its index.

        Parameters
        ----------
        formula : str
            A patsy formula, whose right side drives the main parameter. Any formula may have
            random effects in lme4's syntax, such as ``(1 | firm)`` or ``(1 + x | firm)``.
        data : DataFrame or dict
            A pandas or polars frame. It is never changed.
        subset : array_like, optional
            A boolean mask, or the index labels of the rows to use.
        formulas : dict, optional
            A right side for any other parameter, such as ``{"alpha": "~ sex"}``, or for
            ``"inflate"``, ``"hurdle"`` or ``"cure"``. The default is ``"~ 1"``.
        links : dict, optional
            A link for any parameter: ``"scale"``, ``"logit"``, ``"loglog"``, ``"log"``,
            ``"neglog"``, ``"identity"``, ``"probit"``, ``"cloglog"``, or a statsmodels link.
        fixed : dict, optional
            Parameters to hold, at values on their natural scale.
        zero : {"inflate", "hurdle"}, optional
            Add a logit model for an extra zero, or for P(Y > 0).
        cure : bool, default False
            Add a logit model for the share that never fails. The family and any zero part then
            describe the rest. It needs right-censored rows.
        status : optional
            1 where Y = y was observed, and 0 where only Y >= y is known.
        endog_upper : optional
            Only y <= Y <= endog_upper is known. It may be ``inf``.
        truncation, truncation_upper : optional
            A row could be sampled only if truncation < Y <= truncation_upper. A truncation of 0
            removes the zeros, and -1 is none.
        freq_weights : optional
            How many rows each row stands for.
        prob_weights : optional
            Sampling weights. Their scale does not matter, and errors come from the sandwich.
        exposure : optional
            Multiplies the continuous lifetime, or the mean of Poisson and NB.
        offset : optional
            Added to the main linear predictor.
        subject : optional
            Whose episode each row is, for time-varying covariates. An episode starts at the count
            truncation + 1, and is right-censored where it ends without a failure. `nobs`, the
            criteria, robust errors and the bootstrap then count subjects. See
            `dlreg.split_episodes`.
        absorb : str, array_like or list, optional
            Factors whose fixed effects enter the main predictor without any dummies: column names,
            interactions such as ``"state:year"``, or arrays of labels. They replace the intercept.
        missing : {"drop", "raise"}, default "drop"
            What to do with a row in which anything that the model uses is missing.
        check_rank : bool, default True
            False allows collinear columns, and more columns than rows, for `fit_regularized`.
            `fit` still refuses them.
        eval_env : int or dict, default 0
            How many frames above the caller to look up a formula's names, or a namespace.

        Returns
        -------
        DiscreteLifetimeModel
        """
        arguments = locals()
        options = {name: arguments[name] for name in _FORMULA_OPTIONS}
        environment = capture_environment(eval_env, 0)

        def build(options: Mapping[str, Any]) -> tuple[Structure, Sample]:
            shape = (options[name] for name in ("links", "fixed", "zero", "cure"))
            structure = make_structure(cls._declared_family(), *shape)
            return structure, sample_from_formula(
                formula,
                data,
                main=structure.main,
                formulas=other_designs(structure, options["formulas"], "formulas", "~ 1"),
                subset=subset,
                row_options={name: options[name] for name in ROW_OPTIONS},
                absorb=options["absorb"],
                missing=missing,
                eval_env=environment,
            )

        model = cls.__new__(cls)
        model._checks_rank = bool(check_rank)
        if cls.__init__ is not DiscreteLifetimeModel.__init__:
            subclasses.initialise_from_formula(model, build, options, unknown)
            return model
        if "groups" in unknown:
            raise UnknownKeywordError(
                "from_formula takes no groups. For a random intercept, add (1 | name) to the "
                "formula. For clustered errors, give cov_type='cluster' to fit."
            )
        if rebuilding.DESIGN in unknown:
            return rebuilding.recoded(unknown[rebuilding.DESIGN], data)
        _refuse_keywords(unknown, ("subset", "formulas", *_SHARED_KEYWORDS, "eval_env"))
        model._set_up(*build(options))
        return model

    @classmethod
    def dist(cls, *args: Any, **params: Any) -> Distribution:
        """Freeze the family at given parameters.

        Parameters
        ----------
        *args, **params : array_like
            Every parameter on its natural scale, by name or in the family's order. They broadcast.
            A family that has the ``scale`` link takes ``scale=`` in place of its main p, where
            p = exp(-scale^-power). Use it for long lives, whose p is too near 1 for a float.

        Returns
        -------
        Distribution
            It has scipy's methods, and the hazards of a lifetime.
        """
        return by_scale.distribution(cls._declared_family(), cls.__name__, args, params)

    @classmethod
    def _declared_family(cls) -> Family:
        if not hasattr(cls, "family"):
            raise TypeError(
                f"{cls.__name__} has no family. Use a class such as dlreg.DW, or subclass it and "
                "set family = Discretized(...)."
            )
        return cls.family

    def _set_up(self, structure: Structure, sample: Sample) -> None:
        with np.errstate(all="ignore"):
            problem = make_problem(type(self).__name__, structure, sample)
            kept = grouped_options.without_separated_levels(problem, sample)
            if kept is not sample:
                sample, problem = kept, make_problem(type(self).__name__, structure, kept)
            if self._checks_rank:
                check_identified(problem)
        data = FittedData(sample, problem)
        counted = problem.observations.is_first
        nobs = float(counted.sum() if sample.weights is None else sample.weights[counted].sum())
        self._attach(structure, sample.design, sample.response_name, sample.formula, nobs, data)

    def _attach(
        self,
        structure: Structure,
        design: Design,
        response: str,
        formula: str | None,
        nobs: float,
        data: FittedData | None,
    ) -> None:
        """Set every attribute. `data` is None for the model of a result whose data is removed."""
        self._structure, self._design, self._fitted_data = structure, design, data
        labels = [label for name in structure.links for label in design.labels(name)]
        slopes = (
            len(labels) - len(structure.links) + any(not t.is_random for t in design.grouped_terms)
        )
        labels += [x for term in design.grouped_terms for x in design.variance_labels(term)]
        sample = None if data is None else data.sample
        self.data = LabelledData(response, labels, sample)
        super().__init__(self.data.endog, hasconst=False)
        if formula is not None:
            self.formula = self.data.formula = formula
        self.nobs = int(nobs) if nobs == int(nobs) else nobs
        self.nparams = len(labels)
        has_main = structure.main in structure.links
        self.k_extra = len(labels) - has_main * len(design.columns[structure.main])
        self.df_resid = nobs - len(labels) - (structure.integer is not None)
        self.df_model = float(max(slopes, 0))
        if data is not None:
            self.df_resid = nobs - data.problem.parameter_count
        if data is not None and has_main and self._checks_rank:
            self.k_constant = int(data.problem.bases[structure.main].has_constant)
        elif data is not None and has_main:
            is_constant_column = intercepts(data.problem)[data.problem.slices[structure.main]]
            self.k_constant = int(is_constant_column.any() or data.problem.absorbed is not None)
        for name in ("exposure", "offset", "truncation", "truncation_upper"):
            setattr(self, name, getattr(sample, name, None))
        self.prob_weights = getattr(sample, "sampling_weights", None)
        self.freq_weights = getattr(sample, "weights", None)
        if sample is not None and sample.weights is None:
            # As in statsmodels' GLM. Its sandwich functions divide by these.
            self.freq_weights = np.broadcast_to(1.0, len(sample.y))

    def initialize(self) -> None:
        """Do nothing. statsmodels would take the rank of the design, which is already known."""

    @property
    def _data(self) -> FittedData:
        if self._fitted_data is None:
            raise DataRemovedError("This needs the data, which remove_data() has dropped.")
        return self._fitted_data

    def fit(
        self,
        start_params: Any = None,
        method: str | None = _OWN_METHOD,
        maxiter: int | None = None,
        disp: bool = False,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        *,
        n_quad: int | None = None,
        bias_correction: bool = False,
        n_jobs: int | None = None,
        **options: Any,
    ) -> DiscreteLifetimeResultsWrapper:
        """Find the maximum of the likelihood, or the limit at which it is highest.

        Parameters
        ----------
        start_params : array_like, Series or dict, optional
            Coefficients from which to start, in place of the global search.
        method : str, default "search"
            The name of a statsmodels optimiser, such as ``"bfgs"``, ``"nm"`` or ``"newton"``,
            lets that run first. The search finishes from there.
        maxiter : int, optional
            The most iterations of a local optimisation. With 0, the result is at `start_params`.
        disp : bool, default False
            Print one line on the outcome.
        cov_type : str, optional
            ``"nonrobust"``, the inverse of the observed information, is the default, but under
            `prob_weights` that is ``"HC0"``. The others are ``"expected"``, ``"HC1"``,
            ``"cluster"``, ``"HAC"``, ``"hac-panel"``, ``"hac-groupsum"`` and ``"survey"``.
        cov_kwds : dict, optional
            Clusters need ``groups``: a column name, Series or array, or a list of them. They get
            the factor G / (G - 1) (n - 1) / (n - k) unless ``use_correction`` is False, and G - 1
            degrees of freedom unless ``df_correction`` is False. HAC needs ``maxlags`` and rows in
            the order of time. Its ``kernel`` is ``"bartlett"``, ``"uniform"`` or a function of
            maxlags, and ``use_correction=True`` multiplies by n / (n - k). The panel kinds also
            take statsmodels' ``groups`` or ``time``, and a survey ``strata``, ``psu`` and ``fpc``.
            A matrix that is not positive semidefinite has its negative eigenvalues raised to zero,
            with a warning.
        use_t : bool, optional
            Use the t and F laws in place of the normal and chi-square. That is the default only
            for ``cov_type="survey"``.
        n_quad : int, optional
            The quadrature nodes for each random effect. 1 is Laplace's approximation. By default
            one grouping with one or two effects gets enough nodes for 0.001 in `llf`, and other
            models get Laplace's.
        bias_correction : bool, default False
            With absorbed effects, estimate the shapes from Cox and Reid's adjusted likelihood.
        n_jobs : int, optional
            The threads that evaluate blocks of rows, or -1 for all cores. They gain on several
            hundred thousand rows or more, and never change the result.
        **options
            Options of a statsmodels optimiser, such as ``gtol``.

        Returns
        -------
        DiscreteLifetimeResults

        Warns
        -----
        BoundaryWarning
            If the likelihood is highest at a limit.
        ConvergenceWarning
            If the optimiser stopped before a maximum.
        """
        maximize = options.pop(_MAXIMIZER, search)
        method = _OWN_METHOD if method is None else str(method).lower()
        if method != _OWN_METHOD and method not in optimizers.METHODS:
            raise ValueError(unknown_name("method", method, [_OWN_METHOD, *optimizers.METHODS]))
        options = {k: v for k, v in options.items() if k not in _IDLE_FIT_KEYWORDS}
        accepted = optimizers.METHODS.get(method, ())
        _refuse_keywords(options.keys() - set(accepted), (*_FIT_KEYWORDS, *accepted))
        if maxiter is not None and not (isinstance(maxiter, int | np.integer) and maxiter >= 0):
            raise ValueError(f"maxiter must be a whole number, at least 0, not {maxiter!r}.")
        data = self._data
        with np.errstate(all="ignore"):
            check_identified(data.problem)
        request = kinds.check_request(data, cov_type, cov_kwds, use_t)
        problem = grouped_options.estimated_as(data.problem, n_quad, bias_correction)
        start = None if start_params is None else self._coefficients(start_params, "start_params")
        first_leg = (
            None if method == _OWN_METHOD else optimizers.first_leg(method, maxiter, options)
        )
        with row_threads(n_jobs):
            estimate = maximize(problem, start, maxiter=maxiter, first_leg=first_leg)
            results = self._results_from(estimate, request, method)
        warn_of_estimate(
            problem,
            estimate,
            "The optimiser stopped before a maximum, so the estimates and their errors are "
            "not reliable. Raise maxiter or leave out start_params, or try a smaller model.",
        )
        if disp:
            outcome = "converged" if estimate.converged else "did not converge"
            name = type(self).__name__
            print(f"{name} {outcome}: llf {estimate.llf:.6f}, {estimate.iterations} iterations")
        return results

    def fit_constrained(
        self, constraints: Any, start_params: Any = None, **fit_kwds: Any
    ) -> DiscreteLifetimeResultsWrapper:
        """Find the maximum of the likelihood under linear constraints on the coefficients.

        Parameters
        ----------
        constraints : str, array_like or tuple
            Text such as ``"x1 = x2, x3 = 1"``, a matrix R for R params = 0, or the pair (R, q).
            Each constraint stays within one formula.
        start_params : array_like, Series or dict, optional
            As in `fit`, with a value for every coefficient.
        **fit_kwds
            The other arguments of `fit`.

        Returns
        -------
        DiscreteLifetimeResults
            Criteria count the free coefficients. One that is held has a standard error of zero.
            Test the constraints with its ``score_test()``, or with `dlreg.lr_test`.
        """
        matrix, values = read_constraints(self.exog_names, constraints)
        substitution = Substitution.of(solved(self._data.problem, matrix, values))
        fit_kwds[_MAXIMIZER] = substitution.search
        return self.fit(start_params, **fit_kwds)

    def _results_from(
        self, estimate: Estimate, request: Any, method: str = _OWN_METHOD
    ) -> DiscreteLifetimeResultsWrapper:
        subclasses.refuse_other_likelihood(self, DiscreteLifetimeModel, estimate.params)
        fit = Fit(
            type(self).__name__,
            self._structure,
            self._design,
            estimate,
            Covariance(),
            self.nobs,
            self._data,
        )
        return self._results_of(kinds.applied(_as_estimated(fit), request), method)

    def _results_of(self, fit: Fit, method: str) -> DiscreteLifetimeResultsWrapper:
        kind = DiscreteLifetimeResults if fit.is_maximum else results_moments.MomentResults
        if fit.estimate.elastic_net is not None:
            kind = results_regularized.RegularizedResults
        model, fit = self, _as_estimated(fit)
        if fit.data is not None and fit.problem is not self._data.problem:
            # The results' own model evaluates the likelihood with the nodes that the fit used.
            model = states.shallow_copy(self)
            model._fitted_data = fit.data
        return DiscreteLifetimeResultsWrapper(kind(model, fit, method))

    def __reduce__(self) -> tuple:
        return states.reduced(self)

    def __copy__(self) -> DiscreteLifetimeModel:
        return states.shallow_copy(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> DiscreteLifetimeModel:
        return states.deep_copy_of_model(self, memo)

    def fit_moments(self) -> DiscreteLifetimeResultsWrapper:
        """Estimate k parameters by matching the first k raw moments, without covariates.

        It minimises the sum over r = 1..k of (sample mean of y^r - E Y^r)^2. Of several exact
        solutions it gives the most likely. Weights, `fixed`, a zero part, and a truncation,
        exposure or offset that all rows share are allowed. Censoring is not.

        A free integer `a` counts in k and stays above the largest count. The equations count as
        solved if their real solution lies within 1 of it.

        Returns
        -------
        DiscreteLifetimeResults
            Its standard errors are the sandwich errors of the moment equations. They are NaN with
            a free `a`, or if the law lacks moments of order 2k. `llf` is not a maximum, so the
            information criteria are NaN, and LR tests, profiles and the bootstrap are refused.

        Warns
        -----
        ConvergenceWarning
            If the equations have no solution. Then ``converged`` is False.
        """
        data = self._data
        if data.problem.grouped or self.prob_weights is not None:
            raise ValueError(
                "The method of moments needs independent rows that follow one law, so it takes no "
                "random effects, absorbed effects or prob_weights. Use fit()."
            )
        estimate = match_moments(data.problem)
        if not estimate.converged:
            warn(results_moments.why_unsolved(estimate), ConvergenceWarning)
        errors, name = results_moments.moment_covariance(estimate), type(self).__name__
        fit = Fit(name, self._structure, self._design, estimate, errors, self.nobs, data)
        return self._results_of(fit, results_moments.METHOD)

    def _coefficients(self, params: Any, what: str = "params") -> Array:
        """Read coefficients, by label if they have labels."""
        labels = self.exog_names
        if isinstance(params, Mapping):
            params = pd.Series(params)
        if isinstance(params, pd.Series) and not pd.api.types.is_integer_dtype(params.index):
            if sorted(map(str, params.index)) != sorted(labels):
                raise ValueError(f"{what} must have the labels {labels}, not {list(params.index)}.")
            params = params[labels]
        values = np.array(params, dtype=float, ndmin=1)
        if values.shape != (len(labels),):
            raise ValueError(f"{what} must have {len(labels)} values, one for each of {labels}.")
        return values

    def _evaluate(self, function: Any, params: Any, *args: Any) -> Any:
        problem: Problem = self._data.problem
        params = self._coefficients(params)
        with np.errstate(all="ignore"):
            return function(problem, params, evaluation.best_integer(problem, params), *args)

    def _weighted(self, by_row: Array) -> Array:
        weights = self._data.problem.observations.weights
        return by_row if weights is None else (np.where(weights > 0, by_row.T, 0.0) * weights).T

    def loglike(self, params: Any) -> float:
        """Give the log-likelihood.

        Here and in the derivatives, a free integer `a` is at its best value for `params`.

        Parameters
        ----------
        params : array_like
            Coefficients, on the link scale.

        Returns
        -------
        float
        """
        return self._evaluate(evaluation.log_likelihood, params)

    def loglikeobs(self, params: Any) -> Array:
        """Give each row's part of `loglike`, its weight included."""
        return self._weighted(self._evaluate(evaluation.row_log_likelihoods, params))

    def nloglikeobs(self, params: Any) -> Array:
        """Give minus `loglikeobs`."""
        return -self.loglikeobs(params)

    def score(self, params: Any) -> Array:
        """Give the exact gradient of `loglike`."""
        return self._evaluate(evaluation.derivatives, params, 1)[0]

    def score_obs(self, params: Any) -> Array:
        """Give each row's part of `score`, its weight included."""
        return self._weighted(self._evaluate(evaluation.row_scores, params))

    def hessian(self, params: Any) -> Array:
        """Give the exact second derivatives of `loglike`."""
        return self._evaluate(evaluation.derivatives, params, 2)[1]

    def information(self, params: Any) -> Array:
        """Give the observed information, which is minus `hessian`."""
        return -self.hessian(params)

    def expandparams(self, params: Any) -> Array:
        """Raise NotImplementedError. Parameters are held with ``fixed=``."""
        raise NotImplementedError("Hold parameters with fixed= when you build the model.")

    reduceparams = expandparams

    def predict(self, params: Any, exog: Any = None) -> Array:
        """Give means at any coefficients. The results' own `predict` does much more.

        Parameters
        ----------
        params : array_like
            Coefficients, on the link scale.
        exog : array_like, optional
            Rows of the main design. The default is the fitted rows.

        Returns
        -------
        ndarray

        Raises
        ------
        ValueError
            If new rows would need another design or a row option as well.
        """
        with np.errstate(all="ignore"):
            return np.array(moments.mean(self._law_at(params, exog)))

    def get_distribution(self, params: Any, exog: Any = None, scale: Any = None) -> Distribution:
        """Give each row's distribution at any coefficients.

        Parameters
        ----------
        params, exog
            As in `predict`.
        scale : optional
            statsmodels' tools pass it. It has no effect.

        Returns
        -------
        Distribution
        """
        with np.errstate(all="ignore"):
            return Distribution(self._law_at(params, exog), f"of a {type(self).__name__} model")

    def _law_at(self, params: Any, exog: Any) -> Law:
        params, structure, problem = self._coefficients(params), self._structure, self._data.problem
        if problem.grouped:
            raise ValueError(
                "model.predict knows no effects of groups. Call predict on the results."
            )
        rows, matrices = problem.observations, dict(problem.matrices)
        count = len(rows)
        if exog is not None:
            needs = [n for n, m in matrices.items() if n != structure.main and not is_constant(m)]
            needs += self._design.sources
            if needs:
                raise ValueError(
                    f"model.predict takes the main design alone, but this model also needs "
                    f"{', '.join(needs)}. Call predict on the results, with raw columns."
                )
            exog = self._main_rows(exog)
            matrices = {n: exog if n == structure.main else m[:1] for n, m in matrices.items()}
            count = len(exog)
        predictors = linear_predictors(problem.slices, matrices, rows.offsets, params)
        values = structure.working(predictors, evaluation.best_integer(problem, params))
        values[structure.main] = values[structure.main] + np.zeros(count)
        return structure.law(values, rows.exposure, rows.first, rows.end)

    def _main_rows(self, exog: Any) -> Array:
        """Read rows of the main design, by name if a frame has all of its columns."""
        names = self._design.columns[self._structure.main]
        if isinstance(exog, pd.DataFrame) and set(names) <= set(exog.columns):
            exog = exog[names]
        rows = np.asarray(exog, dtype=float)
        if rows.ndim < 2:
            rows = rows.reshape((-1, 1) if len(names) == 1 else (1, -1))
        if rows.shape[1:] != (len(names),):
            raise ValueError(f"exog has the shape {rows.shape}, but needs the columns {names}.")
        return rows


def _as_estimated(fit: Fit) -> Fit:
    if fit.data is None or fit.estimate.effects is None:
        return fit
    problem = grouped_options.as_estimated(fit.problem, fit.estimate)
    return replace(fit, data=replace(fit.data, problem=problem))


def _refuse_keywords(unknown: Any, valid: tuple[str, ...]) -> None:
    for name in unknown:
        raise UnknownKeywordError(unknown_name("keyword", name, valid))
