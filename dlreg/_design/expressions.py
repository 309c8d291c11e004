"""The Python expressions in a formula: what each holds, and how it is evaluated."""

from __future__ import annotations

import ast
import builtins
import contextlib
import sys
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from types import CodeType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from .columns import Column, read_column
from .misreadings import check_text_is_not_numbers
from .table import as_array
from .transforms import StatefulTransform

# What a term gives: one column, or a matrix of floats.
Result = Column | np.ndarray

SUPPLIED = {
    **vars(builtins),
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "np": np,
}
# Arguments that are settings, even when they happen to be as long as the data.
SETTINGS = ("knots", "levels", "contrast", "constraints", "scores", "bins", "labels")
_MARKED_AS_LABELS = type(patsy.builtins.C(None))
_ELEMENTWISE = (patsy.builtins.I, abs, np.where, np.clip, np.round)
_LIBRARIES = ("builtins", "math", "numpy", "pandas", "patsy", "scipy")


@lru_cache(maxsize=512)
def _compiled(source: str) -> CodeType:
    return compile(source, "<formula>", "eval")


@dataclass(frozen=True)
class Expression:
    """An expression that depends only on named columns and on what it holds itself.

    `source` is the user's `name` with placeholders: the keys of `columns` (a list is a matrix),
    `constants` and `transforms`. `as_floats` keeps products of integers from wrapping round.
    The term sees the variables in `narrow` as floats of that type, and those in `spellings` as
    they were given, with each stripped label spelt as it was at the fit.
    """

    name: str
    source: str
    columns: dict[str, str | list[str]]
    constants: dict[str, tuple[str, Any]]
    transforms: dict[str, StatefulTransform]
    as_floats: bool
    narrow: dict[str, str] = field(default_factory=dict)
    spellings: dict[str, dict] = field(default_factory=dict)

    def __deepcopy__(self, memo: dict) -> Expression:
        # Nothing changes after the fit, and modules cannot be copied.
        return self

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(n for key in self.columns for n in self.variables_behind(key)))

    def variables_behind(self, placeholder: str) -> list[str]:
        used = self.columns.get(placeholder, [])
        return [used] if isinstance(used, str) else used

    @cached_property
    def tree(self) -> ast.expr:
        return ast.parse(self.source, mode="eval").body

    def constant_at(self, node: ast.AST) -> Any:
        """Give the constant, or the member of a module, that a node names. Otherwise None."""
        if isinstance(node, ast.Attribute):
            owner = self.constant_at(node.value)
            return getattr(owner, node.attr, None) if isinstance(owner, ModuleType) else None
        return self.constants.get(getattr(node, "id", ""), ("", None))[1]

    @cached_property
    def is_elementwise(self) -> bool:
        """Whether the syntax alone shows that a row's value depends on nothing but that row."""
        return self.bare_variable is not None or (
            not self.runs_own_code and self._is_elementwise(self.tree)
        )

    def _is_elementwise(self, node: ast.AST) -> bool:
        if isinstance(node, ast.Call):
            function = self.constant_at(node.func)
            learns = getattr(node.func, "id", "") in self.transforms
            is_ufunc = isinstance(function, np.ufunc) and function.signature is None
            # A transform reads its settings at the fit only.
            arguments = [*node.args, *(k.value for k in node.keywords if k.arg not in SETTINGS)]
            known = learns or is_ufunc or any(function is f for f in _ELEMENTWISE)
            return known and all(map(self._is_elementwise, arguments))
        if isinstance(node, (ast.BinOp, ast.UnaryOp, ast.Compare)):
            operands = [n for n in ast.iter_child_nodes(node) if isinstance(n, ast.expr)]
            is_product = isinstance(getattr(node, "op", None), ast.MatMult)
            return not is_product and all(map(self._is_elementwise, operands))
        is_column = getattr(node, "id", "") in self.columns
        return is_column or isinstance(node, ast.Constant) or np.isscalar(self.constant_at(node))

    @cached_property
    def runs_own_code(self) -> bool:
        """Whether it holds a function or object of the user's, whose behaviour may change."""
        held = [value for _, value in self.constants.values()]
        return not all(map(_is_fixed, [*held, *(t.function for t in self.transforms.values())]))

    @cached_property
    def reads_index(self) -> bool:
        """Whether it asks for the row labels, as ``x.groupby(level=0)`` does."""
        return any(
            getattr(node, "arg", None) == "level" or getattr(node, "attr", None) == "index"
            for node in ast.walk(self.tree)
        )

    @property
    def bare_variable(self) -> str | None:
        """The variable's name, if the expression is nothing more."""
        used = self.columns.get(self.source)
        return used if isinstance(used, str) else None

    def argument(self, position: int, keyword: str) -> Expression | None:
        """Give an argument of the call that this expression is, or None if it was left out."""
        assert isinstance(self.tree, ast.Call)
        named = [k.value for k in self.tree.keywords if k.arg == keyword]
        for node in self.tree.args[position : position + 1] or named:
            used = {getattr(part, "id", None) for part in ast.walk(node)}
            columns = {key: column for key, column in self.columns.items() if key in used}
            return replace(self, source=ast.unparse(node), columns=columns)
        return None

    def result(
        self, columns: Mapping[str, Column], index: pd.Index, weights: np.ndarray | None = None
    ) -> tuple[Result, Any]:
        """Evaluate to one value for each row, and return any ``C(...)`` mark that it bore."""
        if self.bare_variable is not None:
            return columns[self.bare_variable], None
        what = f"The term {self.name}"
        result, mark = self.evaluate(columns, index, weights), None
        if isinstance(result, _MARKED_AS_LABELS):
            result, mark = result.data, result
        if isinstance(result, (pd.Series, pd.DataFrame)):
            result = _in_order(result, self._seen_index(index))
        if not isinstance(result, pd.Series):
            result = as_array(result, what)
        if result.ndim not in (1, 2) or len(result) != len(index):
            raise ValueError(
                f"{what} has the shape {result.shape}, but must give a value for each of the "
                f"{len(index)} rows. Compute it from columns of the data."
            )
        if result.ndim == 1 or result.shape[1] == 1:
            return read_column(result if result.ndim == 1 else result[:, 0], what), mark
        try:
            return result.astype(np.float64, copy=False), mark
        except (TypeError, ValueError) as error:
            raise ValueError(f"{what} has several columns, so they must be numeric.") from error

    def trial(
        self, columns: Mapping[str, Column], index: pd.Index, learn: bool = False
    ) -> Result | None:
        """Evaluate for a test, on rows that the user did not ask for: in silence, or to None."""
        with warnings.catch_warnings(), contextlib.suppress(ValueError):
            warnings.simplefilter("ignore")
            return self.result(columns, index, np.ones(len(index)) if learn else None)[0]
        return None

    def evaluate(
        self, columns: Mapping[str, Column], index: pd.Index, weights: np.ndarray | None = None
    ) -> Any:
        """Run the expression. Given `weights`, the transforms learn from them first."""
        used = [columns[name] for name in self.variables]
        if any(c.missing is not None and c.kind in ("integer", "boolean") for c in used):
            # pandas' nullable types keep whole numbers whole, but much of numpy refuses them.
            with contextlib.suppress(Exception):
                return self._run(columns, index, weights, nullable=True)
        try:
            return self._run(columns, index, weights, nullable=False)
        except Exception as error:
            if weights is not None:
                for name in self.variables:
                    check_text_is_not_numbers(columns[name], name, index)
            reason = str(error).rstrip(".") or type(error).__name__
            raise ValueError(f"The term {self.name} cannot be evaluated: {reason}.") from error

    def _run(
        self,
        columns: Mapping[str, Column],
        index: pd.Index,
        weights: np.ndarray | None,
        nullable: bool,
    ) -> Any:
        scope = {key: value for key, (_, value) in self.constants.items()}
        for key, transform in self.transforms.items():
            scope[key] = partial(transform.call, weights)
        index = self._seen_index(index)
        with np.errstate(all="ignore"):
            for key, used in self.columns.items():
                if isinstance(used, str):
                    values = self._values(columns[used], used, nullable)
                    # A copy, because the caller's function may write to it.
                    scope[key] = pd.Series(values, index, values.dtype, used, copy=True)
                else:
                    parts = [self._values(columns[part], part, False) for part in used]
                    scope[key] = np.column_stack(parts)
            return eval(_compiled(self.source), scope)

    def _seen_index(self, index: pd.Index) -> pd.Index:
        return index if self.reads_index else pd.RangeIndex(len(index))

    def _values(self, column: Column, name: str, nullable: bool) -> Any:
        if name in self.spellings:
            own = np.asarray(column.values, dtype=object) if column.given is None else column.given
            return np.fromiter((self.spellings[name].get(v, v) for v in own), dtype=object)
        if column.kind == "text":
            return np.asarray(column.values, dtype=object)
        if name in self.narrow and column.kind == "number":
            narrow = column.values.astype(self.narrow[name])
            if np.array_equal(narrow, column.values, equal_nan=True):
                return narrow
        if column.kind == "integer" and self.as_floats:
            return column.floats()
        if column.kind in ("integer", "boolean") and column.missing is not None:
            return column.exact if nullable else column.floats()
        return column.values

    def to_state(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "source": self.source,
            "columns": self.columns,
            "constants": self.constants,
            "transforms": {k: t.to_state() for k, t in self.transforms.items()},
            "as_floats": self.as_floats,
            "narrow": self.narrow,
            "spellings": self.spellings,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Expression:
        transforms = {k: StatefulTransform.from_state(t) for k, t in state["transforms"].items()}
        return cls(
            name=state["name"],
            source=state["source"],
            columns=state["columns"],
            constants=state["constants"],
            transforms=transforms,
            as_floats=state["as_floats"],
            narrow=state.get("narrow", {}),
            spellings=state.get("spellings", {}),
        )


def _is_fixed(value: Any) -> bool:
    """Tell plain data, of which a term holds a copy, and the members of well-known libraries."""
    if isinstance(value, (list, tuple, set, frozenset, dict)):
        return all(map(pd.api.types.is_scalar, getattr(value, "values", lambda: value)()))
    if pd.api.types.is_scalar(value) or isinstance(value, (np.ndarray, pd.Series, range)):
        return True
    if isinstance(value, ModuleType):
        return value.__name__.partition(".")[0] in _LIBRARIES
    name, home = str(getattr(value, "__name__", "")), str(getattr(value, "__module__", ""))
    homes = ["numpy", "scipy.special", *([home] if home.partition(".")[0] in _LIBRARIES else [])]
    is_member = any(vars(sys.modules.get(home, builtins)).get(name) is value for home in homes)
    return is_member or any(value is supplied for supplied in SUPPLIED.values())


def _in_order(result: Any, index: pd.Index) -> Any:
    """Put rows back in order by their labels. ``x.groupby(g).rolling(2).mean()`` sorts them."""
    labels = result.index
    if len(labels) != len(index) or labels.equals(index) or not index.is_unique:
        return result
    if labels.nlevels > index.nlevels:
        labels = labels.droplevel(list(range(labels.nlevels - index.nlevels)))
    if labels.nlevels != index.nlevels or not labels.is_unique:
        return result
    rows = labels.get_indexer(index)
    return result if (rows < 0).any() else result.take(rows)
