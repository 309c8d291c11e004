"""A scikit-learn estimator, for pipelines and grid searches. It needs the ``sklearn`` extra."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from dlreg._distribution.frozen import Distribution
from dlreg._exceptions import unknown_name, warn
from dlreg._inference.validation import new_rows
from dlreg._likelihood.aliasing import aliased_columns
from dlreg._models.base import DiscreteLifetimeModel
from dlreg._models.catalogue import CATALOGUE
from dlreg._numerics.jets import Array

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.exceptions import DataConversionWarning
    from sklearn.utils import check_array, check_consistent_length, column_or_1d
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "dlreg.sklearn needs scikit-learn 1.6 or later, which comes with the 'sklearn' extra. In a "
        'clone of dlreg, run: pip install ".[sklearn]"'
    ) from error

__all__ = ["DiscreteLifetimeRegressor"]

_OF_PREDICTION = dict.fromkeys(("exposure", "truncation"), True)
_CENSORING = ("status", "endog_upper")
_OF_OUTCOME = {**dict.fromkeys(_CENSORING, True), **_OF_PREDICTION}


class DiscreteLifetimeRegressor(RegressorMixin, BaseEstimator):
    """Regression for counts or discrete lifetimes, from any of dlreg's families.

    Parameters
    ----------
    family : str or model class, default "DW"
        The name of one of dlreg's families, or a class, which may be your own.
    alpha : float or "cv", default 0
        The strength of the penalty of ``fit_regularized``. With 0 the fit is by maximum
        likelihood, and a feature that earlier ones explain, such as the last of a full set of
        dummies, gets a coefficient of 0.
    l1_ratio : float, default 1
        1 is the lasso, and 0 ridge regression.
    standardize : bool, default True
        Whether the penalty is on standardised features.
    fit_intercept : bool, default True
        Whether the main predictor has an intercept. Every other one has.
    param_features : dict, optional
        Features for any other parameter or part, such as ``{"alpha": ["load"], "hurdle": "all"}``,
        by name or position. The main parameter has all the features.
    zero, cure, links, fixed
        As in ``from_formula``.
    cv : int, default 5
        The number of folds for ``alpha="cv"``.
    random_state : int, Generator or RandomState, optional
        The seed of those folds.

    Attributes
    ----------
    result_ : DiscreteLifetimeResults
        The fit, with its summary and everything else.
    coef_ : ndarray
        The main predictor's coefficient of each feature.
    intercept_ : float
    alpha_ : float
        The penalty that was used.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> from dlreg.sklearn import DiscreteLifetimeRegressor
    >>> search = GridSearchCV(DiscreteLifetimeRegressor(), {"family": ["DW", "NB"]})
    >>> search.fit(X, frame[["weeks", "status"]])
    """

    # Once metadata routing is on, a search hands these over without being asked to.
    __metadata_request__fit: ClassVar = _OF_OUTCOME
    __metadata_request__score: ClassVar = _OF_OUTCOME
    __metadata_request__predict: ClassVar = _OF_PREDICTION

    def __init__(
        self,
        family: Any = "DW",
        *,
        alpha: float | str = 0.0,
        l1_ratio: float = 1.0,
        standardize: bool = True,
        fit_intercept: bool = True,
        param_features: Mapping[str, Any] | None = None,
        zero: str | None = None,
        cure: bool = False,
        links: Mapping[str, Any] | None = None,
        fixed: Mapping[str, float] | None = None,
        cv: int = 5,
        random_state: Any = None,
    ) -> None:
        self.family = family
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.standardize = standardize
        self.fit_intercept = fit_intercept
        self.param_features = param_features
        self.zero = zero
        self.cure = cure
        self.links = links
        self.fixed = fixed
        self.cv = cv
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        # scikit-learn's checks take a score for R-squared, but a log-probability is negative.
        tags.regressor_tags.poor_score = True
        return tags

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        status: Any = None,
        endog_upper: Any = None,
        exposure: Any = None,
        truncation: Any = None,
    ) -> DiscreteLifetimeRegressor:
        """Fit the model.

        Parameters
        ----------
        X : array_like
            The features, without a constant.
        y : array_like
            The counts. A fraction is read as a lifetime and rounded down, with a warning.
            Censoring can be a second column, so that a search splits it with the counts. That is
            the status if it is boolean or named ``status``, and otherwise the upper end of each
            count. A structured array of a boolean and a count, as in scikit-survival, works too.
        sample_weight : array_like, optional
            Whole numbers count as ``freq_weights``, and others as ``prob_weights``. That matters
            only to the standard errors of `result_`, and to the folds of ``alpha="cv"``.
        status, endog_upper, exposure, truncation : array_like, optional
            As in ``from_formula``. `score` then needs them too, and `predict` the last two. A
            search passes them on if scikit-learn's metadata routing is enabled.

        Returns
        -------
        DiscreteLifetimeRegressor
        """
        cls = _model_class(self.family)
        if y is None:
            name = type(self).__name__
            raise ValueError(f"{name} requires y to be passed, but the target y is None.")
        X = validate_data(self, X, dtype=np.float64, ensure_min_samples=2)
        counts, options = _outcome(X, y, sample_weight, status, endog_upper)
        self._needs_censoring = bool(options.keys() & _CENSORING)
        is_plain = not isinstance(self.alpha, str) and np.ndim(self.alpha) == 0 and self.alpha == 0
        weights = options.get("freq_weights", options.get("prob_weights"))
        is_counted = slice(None) if weights is None or not weights.any() else weights > 0
        self._columns = self._chosen_columns()
        if is_plain:
            for name, design in self._designs(X[is_counted]).items():
                is_aliased = aliased_columns(design.to_numpy())
                self._columns[name] = self._columns[name][~is_aliased]
        designs = self._designs(X)
        model = cls(
            counts,
            designs.pop(None),
            exog_params=designs,
            zero=self.zero,
            cure=self.cure,
            links=self.links,
            fixed=self.fixed,
            check_rank=is_plain,
            **options,
            **_by_position(exposure=exposure, truncation=truncation),
        )
        if is_plain:
            self.result_, self.alpha_ = model.fit(), 0.0
        else:
            folds = {"cv": self.cv, "rng": self.random_state} if isinstance(self.alpha, str) else {}
            self.result_ = model.fit_regularized(
                self.alpha, self.l1_ratio, self.standardize, **folds
            )
            self.alpha_ = self.result_.alpha
        main, fit = np.zeros(1 + X.shape[1]), self.result_._fit
        if fit.structure.main in fit.slices:
            main[self._columns[None]] = fit.estimate.params[fit.slices[fit.structure.main]]
        self.intercept_, self.coef_ = float(main[0]), main[1:]
        return self

    @property
    def _names(self) -> list[str]:
        default = (f"x{j}" for j in range(self.n_features_in_))
        return list(getattr(self, "feature_names_in_", default))

    def _chosen_columns(self) -> dict[str | None, Array]:
        """Give each design's columns, where 0 is the constant. The main design is under None."""
        names = self._names
        places = {key: j + 1 for j, name in enumerate(names) for key in (name, j)}
        columns: dict[str | None, Array] = {None: np.arange(not self.fit_intercept, len(names) + 1)}
        if not isinstance(self.param_features, Mapping | None):
            raise ValueError("param_features must be a dict, such as {'alpha': ['load']}.")
        for parameter, given in (self.param_features or {}).items():
            features = given if pd.api.types.is_list_like(given) else [given]
            features = names if isinstance(given, str) and given == "all" else features
            for feature in features:
                if isinstance(feature, bool | np.bool_) or feature not in places:
                    raise ValueError(unknown_name("feature in param_features,", feature, names))
            columns[parameter] = np.array([0, *(places[feature] for feature in features)])
        return columns

    def _designs(self, X: Array) -> dict[Any, pd.DataFrame]:
        whole = pd.DataFrame(
            np.column_stack([np.ones(len(X)), X]), columns=["Intercept", *self._names]
        )
        return {name: whole.iloc[:, columns] for name, columns in self._columns.items()}

    def _rows(self, X: Any, exposure: Any, truncation: Any) -> tuple[pd.DataFrame, dict[str, Any]]:
        """Give the arguments of the results' `predict`."""
        check_is_fitted(self, "result_")
        designs = self._designs(validate_data(self, X, dtype=np.float64, reset=False))
        options = _by_position(exposure=exposure, truncation=truncation)
        return designs.pop(None), {"exog_params": designs or None, **options}

    def predict(self, X: Any, *, exposure: Any = None, truncation: Any = None) -> Array:
        """Predict the mean count.

        Parameters
        ----------
        X, exposure, truncation
            As in `fit`. ``truncation=-1`` gives the untruncated population.

        Returns
        -------
        ndarray
            It is infinite where the law has no mean, as under a cure fraction.
        """
        exog, options = self._rows(X, exposure, truncation)
        return self.result_.predict(exog, **options).to_numpy(copy=True)

    def predict_quantiles(
        self, X: Any, q: Any = 0.5, *, exposure: Any = None, truncation: Any = None
    ) -> Array:
        """Predict the least count k with P(Y <= k) >= q.

        Parameters
        ----------
        X, exposure, truncation
            As in `predict`.
        q : float or sequence of float, default 0.5

        Returns
        -------
        ndarray
            One value for each row, or for a sequence a column for each probability.
        """
        exog, options = self._rows(X, exposure, truncation)
        return self.result_.predict(exog, "quantile", q=q, **options).to_numpy(copy=True)

    def predict_distribution(
        self, X: Any, *, exposure: Any = None, truncation: Any = None
    ) -> Distribution:
        """Predict each row's whole distribution.

        Parameters
        ----------
        X, exposure, truncation
            As in `predict`.

        Returns
        -------
        Distribution
            It has scipy's methods, such as ``pmf`` and ``sf``, and its last axis is the row.
        """
        exog, options = self._rows(X, exposure, truncation)
        return self.result_.get_distribution(exog, **options)

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        status: Any = None,
        endog_upper: Any = None,
        exposure: Any = None,
        truncation: Any = None,
    ) -> float:
        """Give the log score: the mean log-probability of the rows as they were observed.

        Parameters
        ----------
        X, y, sample_weight, status, endog_upper, exposure, truncation
            As in `fit`.

        Returns
        -------
        float
            Higher is better.
        """
        exog, options = self._rows(X, exposure, truncation)
        counts, outcome = _outcome(exog, y, sample_weight, status, endog_upper)
        if not outcome.keys() & _CENSORING:
            if self._needs_censoring:
                raise ValueError(
                    "fit was told of censoring, but score was not, and would take every count as "
                    "exact. Put the status in a second column of y, or in a search call "
                    "sklearn.set_config(enable_metadata_routing=True). For exact counts, pass "
                    "status=1."
                )
            outcome["status"] = 1
        options |= {"endog": counts, "freq_weights": 1, "prob_weights": 1, **outcome}
        with np.errstate(all="ignore"):
            return new_rows.log_score(self.result_._fit, exog, "y", options)


def _model_class(family: Any) -> type[DiscreteLifetimeModel]:
    cls = CATALOGUE.get(family) if isinstance(family, str) else family
    if not (isinstance(cls, type) and issubclass(cls, DiscreteLifetimeModel)):
        raise ValueError(unknown_name("family", family, CATALOGUE))
    return cls


def _by_position(**options: Any) -> dict[str, Any]:
    """Keep the options that are given, without any labels: scikit-learn matches by position."""
    given = {name: value for name, value in options.items() if value is not None}
    return {name: np.asarray(value) if np.ndim(value) else value for name, value in given.items()}


def _outcome(X: Any, y: Any, weights: Any, status: Any, upper: Any) -> tuple[Array, dict[str, Any]]:
    """Read the counts, and the options of a model that say how they were observed."""
    y, censoring = _split(y)
    if censoring and (status is not None or upper is not None):
        raise ValueError("y holds the censoring already, so leave out status and endog_upper.")
    options = censoring or _by_position(status=status, endog_upper=upper)
    counts = check_array(column_or_1d(y, warn=True), ensure_2d=False, dtype=float, input_name="y")
    check_consistent_length(X, counts)
    # Rounding may have left a whole number just short of itself.
    floors = np.floor(counts + 1e-9)
    if (np.abs(counts - floors) > 1e-9).any():
        warn(
            "y has fractions, which are read as lifetimes and rounded down to whole periods. To "
            "lose less, count in a finer unit.",
            DataConversionWarning,
        )
    if "endog_upper" in options:
        options["endog_upper"] = np.floor(np.asarray(options["endog_upper"], dtype=float) + 1e-9)
    if weights is not None:
        weights = np.full(len(counts), weights) if np.isscalar(weights) else weights
        weights = check_array(weights, ensure_2d=False, dtype=float, input_name="sample_weight")
        if weights.shape != counts.shape:
            raise ValueError(f"sample_weight has the shape {weights.shape}, not {counts.shape}.")
        options["freq_weights" if (weights % 1 == 0).all() else "prob_weights"] = weights
    return floors, options


def _split(y: Any) -> tuple[Any, dict[str, Any]]:
    """Separate the counts from any column that says how they were censored."""
    if hasattr(y, "columns") and not isinstance(y, pd.DataFrame):  # polars
        y = pd.DataFrame({name: np.asarray(y[name]) for name in y.columns})
    y = y if isinstance(y, pd.DataFrame | pd.Series) else np.asarray(y)
    is_structured = isinstance(y, np.ndarray) and y.dtype.names is not None
    if not is_structured and (y.ndim != 2 or y.shape[1] != 2):
        return y, {}
    columns = [column for _, column in pd.DataFrame(y).items()]
    if len(columns) != 2:
        raise ValueError("A structured y must have two fields: the status and the count.")
    for flag, counts in (columns[::-1], columns):
        if flag.name == "status" or pd.api.types.is_bool_dtype(flag):
            return counts.to_numpy(), {"status": flag.to_numpy()}
    lower, upper = (column.to_numpy(dtype=float) for column in columns)
    if (upper < lower).any():
        raise ValueError(
            "Two columns of y are the least and the greatest possible count, but some rows have "
            "them the other way round. For a status, pass a frame whose column is named 'status'."
        )
    return lower, {"endog_upper": upper}
