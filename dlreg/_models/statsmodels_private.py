"""Every use of a private name of statsmodels. Look here first when a new version breaks dlreg."""

from __future__ import annotations

from functools import cached_property, lru_cache
from typing import Any, ClassVar, NoReturn

import pandas as pd
from statsmodels.base.data import PandasData
from statsmodels.base.model import LikelihoodResultsWrapper

from dlreg._design import Sample
from dlreg._models import rebuilding


class ModelHooks:
    """What statsmodels' constructor and tools call on a model."""

    def _handle_data(self: Any, *args: Any, **kwargs: Any) -> LabelledData:
        return self.data

    def _get_init_kwds(self: Any) -> dict[str, Any]:
        return rebuilding.init_keywords(self._structure, self._data.sample)


class ResultsHooks:
    """What statsmodels' inherited members call on results."""

    @cached_property
    def _cache(self) -> dict[str, Any]:
        return {}

    def _get_robustcov_results(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise NotImplementedError("Choose the covariance with model.fit(cov_type=...).")


class LabellingWrapper(LikelihoodResultsWrapper):
    """Says which labels each array of the results gets."""

    _wrap_attrs: ClassVar[dict[str, str]] = {
        **LikelihoodResultsWrapper._wrap_attrs,
        "resid_pearson": "rows",
        "resid_response": "rows",
        "cov_params_default": "cov",
        "covjac": "cov",
        "covjhj": "cov",
        "bsejac": "columns",
        "bsejhj": "columns",
    }
    _wrap_methods: ClassVar[dict[str, str]] = {"conf_int": "columns"}


def unwrapped(wrapper: Any) -> Any:
    """Give the results inside a wrapper."""
    return wrapper._results


def users_attributes(wrapper: Any) -> dict[str, Any]:
    """Give what a user has set on a wrapper."""
    return {k: v for k, v in vars(wrapper).items() if k not in ("_results", "__doc__")}


class LabelledData(PandasData):
    """Gives results pandas labels whatever the input was, and builds frames only on demand.

    It holds no patsy design, which statsmodels would evaluate again when a result is loaded.
    """

    def __init__(self, response: str, labels: list[str], sample: Sample | None) -> None:
        self._cache: dict[str, object] = {}
        self.ynames, self.xnames = response, labels
        self.k_constant, self.const_idx = 0, None
        self._sample = sample
        self.endog = None if sample is None else sample.y
        self.exog = None if sample is None else next(iter(sample.matrices.values()))

    def attach_columns(self, result: Any) -> Any:
        if result.ndim != 1:
            return super().attach_columns(result)
        return pd.Series(result, _index_of(tuple(self.param_names)).view())

    @property
    def row_labels(self) -> pd.Index | None:
        return None if self._sample is None else self._sample.index

    @cached_property
    def orig_endog(self) -> pd.Series | None:
        if self._sample is None:
            return None
        return pd.Series(self.endog, self.row_labels, name=self.ynames, copy=True)

    @cached_property
    def orig_exog(self) -> pd.DataFrame | None:
        if self._sample is None:
            return None
        columns = next(iter(self._sample.design.columns.values()))
        return pd.DataFrame(self.exog, self.row_labels, columns, copy=True)

    @cached_property
    def frame(self) -> pd.DataFrame | None:
        return None if self._sample is None else self._sample.source_frame()


@lru_cache(maxsize=32)
def _index_of(labels: tuple[str, ...]) -> pd.Index:
    """Build an index once. pandas takes a tenth of a small fit's time for it."""
    return pd.Index(labels)
