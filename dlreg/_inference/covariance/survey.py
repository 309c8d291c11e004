"""The linearisation variance of a stratified cluster sample (Binder, 1983).

Stratum h has n sampling units, of N in the population. It adds (1 - n / N) n / (n - 1) times the
squared deviations of its units' total scores from their mean. The design is all of the caller's
rows: one that the fit leaves out has a score of zero, but its unit still counts among the n.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dlreg._design import Sample
from dlreg._design.columns import Column, as_numeric, read_column
from dlreg._design.messages import listing, refuse_rows
from dlreg._inference.covariance import sandwich
from dlreg._inference.covariance.recipe import Recipe
from dlreg._inference.covariance.squares import Squares
from dlreg._inference.fit import FittedData
from dlreg._inference.units import crossed, require_whole_units
from dlreg._numerics.jets import Array


@dataclass(frozen=True, eq=False)
class _Units:
    """The primary sampling units. Without `psu`, each copy of a row is one."""

    # The unit of each fitted row, and how many times the row counts within it.
    codes: Array
    row_weights: Array
    # The stratum of each unit, and how many identical units it stands for.
    strata: Array
    copies: Array


def recipe(data: FittedData, options: Mapping[str, Any]) -> Recipe:
    """Read a design as R's ``svydesign(ids, strata, fpc, nest=TRUE)`` does, for its first stage."""
    sample, frequencies = data.sample, sandwich.frequencies(data.problem)
    fitted = np.arange(len(sample.y)) if sample.positions is None else sample.positions
    columns = {
        key: _whole_column(sample, value, key, fitted)
        for key, value in options.items()
        if value is not None
    }
    strata, names = _codes(columns.get("strata"), len(sample.table.full_index))
    units = _units(sample, strata, columns.get("psu"), fitted)
    require_whole_units(
        data, units.codes, "psu" if "psu" in columns else "The design, without psu,"
    )
    sizes = np.bincount(units.strata, units.copies, len(names))
    unsampled = 1 - _sampling_fractions(columns.get("fpc"), strata, sizes, names, sample)

    # As in R's degf, units and strata count if they hold a fitted row of positive weight.
    occupied = np.unique(units.codes[frequencies > 0])
    used = np.unique(units.strata[occupied])
    unit_count = float(units.copies[occupied].sum())
    _refuse_lonely(names[used[(sizes[used] <= 1) & (unsampled[used] > 0)]], "strata" in columns)
    if not unsampled[used].any():
        raise ValueError(
            "fpc says that the whole population was sampled, which leaves no sampling variance. "
            "It must be the number of sampling units in each stratum's population. For inference "
            "about the process behind a census, leave fpc out."
        )
    df = unit_count - len(used)
    if df <= 0:
        raise ValueError(
            "The fitted rows lie in one sampling unit of each stratum, so the design leaves them "
            "no degrees of freedom. Fit a wider subset, or merge similar strata."
        )
    factors = unsampled * sizes / np.where(sizes > 1, sizes - 1, 1)
    # The squared deviations are the units' squares, less the square of their sum over n.
    parts = (
        _squares(units.codes, units.row_weights, units.copies * factors[units.strata]),
        _squares(strata[fitted], frequencies, -factors / np.where(sizes > 0, sizes, 1)),
    )
    description = (
        f"Standard errors follow the survey design: {unit_count:.12g} sampling units in "
        f"{len(used)} {'stratum' if len(used) == 1 else 'strata'}, "
        f"{'with' if 'fpc' in columns else 'without'} a finite population correction."
    )
    details = {"n_psu": round(unit_count), "n_strata": len(used)}
    return Recipe(description, lambda fit: parts, details, df)


def _squares(codes: Array, weights: Array, multiples: Array) -> Squares:
    """Keep the cells that hold a fitted row. The others total zero."""
    present, cells = np.unique(codes, return_inverse=True)
    return Squares(cells, weights, multiples[present])


def _whole_column(sample: Sample, value: Any, key: str, fitted: Array) -> Column:
    """Read a variable of the design for all of the caller's rows, fitted or not."""
    if isinstance(value, list | tuple) and 0 < len(value) < len(sample.y):
        if len(value) > 1:
            raise ValueError(
                f"{key} takes one variable, with a value for each row of the data. Of a design in "
                "several stages, give the first."
            )
        value = value[0]
    column = read_column(sample.align_all(value, key), key)
    if column.missing is not None and column.missing[fitted].any():
        remedy = "Give it for every fitted row."
        refuse_rows(column.missing[fitted], sample.index, f"{key} is missing", remedy)
    return column


def _codes(column: Column | None, count: int) -> tuple[Array, pd.Index]:
    """Code labels, with -1 for a missing one. Without a column, all rows share one."""
    if column is None:
        return np.zeros(count, dtype=np.int64), pd.Index(["all"])
    codes, labels = pd.factorize(column.categorical(), sort=True)
    return codes, pd.Index(np.asarray(labels))


def _units(sample: Sample, strata: Array, psu: Column | None, fitted: Array) -> _Units:
    """Code the units within their strata. A row without either label is outside the design."""
    count = len(strata)
    labels = np.arange(count) if psu is None else _codes(psu, count)[0]
    inside = (strata >= 0) & (labels >= 0)
    codes = np.full(count, -1)
    codes[inside] = crossed(strata[inside], labels[inside])
    stratum_of = np.empty(codes.max() + 1, dtype=np.int64)
    stratum_of[codes[inside]] = strata[inside]
    frequencies = inside.astype(float)
    if sample.weights is not None:
        if psu is None and inside.sum() > len(fitted):
            raise ValueError(
                "Without psu, each copy of a row is a sampling unit, and freq_weights does not "
                "tell how many the rows outside the fit stand for. Repeat the rows in the data, or "
                "give psu."
            )
        frequencies[fitted] = sample.weights
    copies = np.bincount(codes[inside], frequencies[inside])
    if psu is None:
        return _Units(codes[fitted], 1.0 * (frequencies[fitted] > 0), stratum_of, copies)
    return _Units(codes[fitted], frequencies[fitted], stratum_of, 1.0 * (copies > 0))


def _sampling_fractions(
    fpc: Column | None, strata: Array, sizes: Array, names: pd.Index, sample: Sample
) -> Array:
    """Give n / N by stratum. As in R, values that are all at most 1 are those fractions."""
    if fpc is None:
        return np.zeros(len(sizes))
    values = pd.Series(as_numeric(fpc, "fpc", sample.table.full_index).floats())
    ranges = values.groupby(strata).agg(["min", "max"]).reindex(range(len(sizes)))
    low, high = ranges.to_numpy().T
    if (varies := high > low).any():
        raise ValueError(
            f"fpc varies within the strata {listing(names[varies])}. It must be the number of "
            "sampling units in the stratum's population, and not a row's weight."
        )
    if (low <= 0).any():
        raise ValueError(f"fpc must be positive, and is not in {listing(names[low <= 0])}.")
    fractions = np.nan_to_num(sizes / low if (low > 1).any() else low)
    if (exceeds := fractions > 1 + 1e-12).any():
        raise ValueError(
            f"fpc is below the number of sampled units in the strata {listing(names[exceeds])}. "
            "It must be the number of sampling units in the stratum's population."
        )
    return np.where(fractions > 1 - 1e-12, 1.0, fractions)


def _refuse_lonely(names: pd.Index, is_stratified: bool) -> None:
    if len(names) and not is_stratified:
        raise ValueError("psu has only one sampling unit. A variance needs at least two.")
    if len(names):
        subject = "The stratum {} has" if len(names) == 1 else "The strata {} each have"
        raise ValueError(
            f"{subject.format(listing(names))} only one sampling unit, which gives no variance. "
            "If the data were cut down before the fit, pass all rows and select with subset=. "
            "Otherwise merge such a stratum with a similar one, keeping its psu label distinct, "
            "or, if its unit was certain to be sampled, give it an fpc of 1."
        )
