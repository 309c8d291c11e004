"""The labels and arrays that statsmodels looks for in `model.data`."""

from __future__ import annotations

from functools import cached_property, lru_cache
from typing import Any

import pandas as pd
from statsmodels.base.data import PandasData

from dlreg._design import Sample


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
