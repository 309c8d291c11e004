"""Turns formulas, arrays and row options into validated arrays, and codes new rows."""

from .array_sample import sample_from_arrays
from .censoring import type2_censored
from .design import Design
from .dropped import Dropped
from .formula_sample import sample_from_formula
from .groups import GroupedTerm, Grouping
from .options import ROW_OPTIONS
from .rows import Rows
from .sample import Sample
from .scope import capture_environment
from .splitting import split_episodes
from .variables import Variable

__all__ = [
    "ROW_OPTIONS",
    "Design",
    "Dropped",
    "GroupedTerm",
    "Grouping",
    "Rows",
    "Sample",
    "Variable",
    "capture_environment",
    "sample_from_arrays",
    "sample_from_formula",
    "split_episodes",
    "type2_censored",
]
