"""Members of the results class. Scores on other rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from dlreg._inference.fit import Fit
from dlreg._inference.validation import new_rows


class ScoreMembers:
    """Scores on other rows."""

    _fit: Fit
    model: Any

    def evaluate(self, data: Any = None, **options: Any) -> pd.Series:
        """Score the fit's predictions of some rows, as a rule of rows that it has not seen.

        Parameters
        ----------
        data : DataFrame, dict or array_like, optional
            The rows, as for `predict`, with their response. The default is the fitted rows.
        **options
            ``endog`` has the counts, if `data` lacks them, as for an array model. ``status``,
            ``endog_upper``, ``freq_weights``, ``prob_weights`` and ``subject`` come from the column
            that was named at the fit, unless they are given here. The rest are those of `predict`.

        Returns
        -------
        Series
            - ``log_score``: the mean log-probability of the rows as they were observed, censored
              or not. Higher is better. A subject's episodes count as one row. Under random effects
              each row is predicted by itself: given its group's effect if the group was fitted, and
              else averaged over groups.
            - ``rps``: the mean ranked probability score, the sum over k of
              (P(Y <= k) - [y <= k])^2. Lower is better. It is NaN if a row is censored.
            - ``concordance``: Harrell's C. Among the pairs of rows in which one is known to end
              first, while the other is under observation, it is the share that the predicted
              means put in that order. Restricted means stand in if a mean is infinite. It is NaN
              if no such pair exists, or if the rows differ in ``truncation_upper``.

        Warns
        -----
        UserWarning
            If rows are left out for missing values, or if the fit gives a row no probability.

        See Also
        --------
        dlreg.cross_validate : The same scores, without rows to spare.
        """
        with np.errstate(all="ignore"):
            return new_rows.evaluate(self._fit, data, self.model.endog_names, options)
