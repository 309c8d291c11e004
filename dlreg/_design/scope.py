"""Resolves every name in a formula once, at the fit, to a column, a constant or a transform."""

from __future__ import annotations

import ast
import copy
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from .columns import Column, read_column
from .expressions import SETTINGS, SUPPLIED, Expression
from .smooths import SMOOTH
from .table import Table, is_polars, part_name
from .transforms import StatefulTransform, is_stateful

_ABSENT = object()
# patsy's Q, under a name that no function of the caller's hides.
QUOTE = "_column"
_R_FUNCTIONS = {
    "factor": "Write C(...).",
    "offset": "Pass offset= or exposure= to from_formula.",
    "strata": "Give a shape its own terms with formulas=.",
    "cluster": "Fit with cov_type='cluster'.",
    "frailty": "Write a random intercept, (1 | {x}).",
    "Surv": "The response is the count alone. Pass status= or endog_upper= to from_formula.",
    "poly": "Write the powers, as in {x} + I({x}**2).",
    "ns": "Write cr({x}, df=4, constraints='center').",
    "pb": "Write s({x}).",
    "pspline": "Write s({x}).",
    "relevel": "Write C({x}, Treatment(level)).",
    "cut": "Write pd.cut, with pandas imported.",
    "ifelse": "Write np.where.",
    "pmin": "Write np.minimum.",
    "pmax": "Write np.maximum.",
    "ceiling": "Write np.ceil.",
    "sd": "Write np.std({x}, ddof=1).",
    "var": "Write np.var({x}, ddof=1).",
    "choose": "Import comb from scipy.special.",
    "identity": "Write I({x}).",
}
# With the ufuncs, these do in numpy what their names suggest. Others, such as np.poly, do not.
_NUMPY_FUNCTIONS = ("mean", "median", "std", "quantile", "cumsum", "cumprod", "where", "clip")


def capture_environment(
    eval_env: int | patsy.EvalEnvironment | dict | None, depth: int
) -> patsy.EvalEnvironment:
    """Capture the names that formulas see.

    At `depth` 0, ``eval_env=0`` is the frame that called this function's caller. -1 is a clean
    namespace, and None is the same as 0.
    """
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env
    if isinstance(eval_env, Mapping):
        return patsy.EvalEnvironment([eval_env])
    if eval_env is None:
        eval_env = 0
    if not isinstance(eval_env, (int, np.integer)) or eval_env < -1:
        raise ValueError(
            "eval_env must be a number of frames, -1 for a clean namespace, a dict or a "
            f"patsy.EvalEnvironment, not {eval_env!r}."
        )
    if eval_env == -1:
        return patsy.EvalEnvironment([{}])
    return patsy.EvalEnvironment.capture(int(eval_env), reference=depth + 2)


def _function_hint(name: str, argument: str) -> str:
    """Say what to write for a function that a formula does not know."""
    if name in _R_FUNCTIONS:
        return _R_FUNCTIONS[name].format(x=argument)
    if name in _NUMPY_FUNCTIONS or isinstance(vars(np).get(name), np.ufunc):
        return f"Write np.{name}."
    return "Define or import it first."


class Scope:
    """The data and the caller's names. It collects the columns that expressions use."""

    def __init__(self, table: Table, environment: patsy.EvalEnvironment) -> None:
        self.table = table
        self.columns: dict[str, Column] = {}
        self._environment, self._names = environment, environment.namespace

    def whole_columns(self, expression: Expression) -> dict[str, Column] | None:
        """Read a term's columns in all the caller's rows, or give None if those are unlike them."""
        if self.table.positions is None:
            return self.columns
        whole = Scope(self.table.whole(), self._environment)
        try:
            whole.parse(expression.name)
        except ValueError:
            return None
        kinds = {name: column.kind for name, column in whole.columns.items()}
        is_alike = all(kinds.get(name) == self.columns[name].kind for name in expression.variables)
        return whole.columns if is_alike else None

    def parse(self, code: str) -> tuple[Expression, Expression | None]:
        """Resolve an expression. For ``C(x, ...)``, return x and ``C(None, ...)`` apart."""
        try:
            tree = ast.parse(code.strip(), mode="eval").body
        except SyntaxError as error:
            if code.strip() == ".":
                raise ValueError(
                    'A formula has no "." for all other columns. Join their names with " + ".'
                ) from None
            raise ValueError(
                f"The term {code} is not valid Python. Write a column name with spaces or "
                'symbols as Q("name").'
            ) from error
        if not (
            isinstance(tree, ast.Call) and tree.args and self.callee(tree.func) is patsy.builtins.C
        ):
            return _Resolver(self, code).resolve(tree), None
        value, tree.args[0] = tree.args[0], ast.Constant(None)
        return (
            _Resolver(self, code).resolve(value, keep_integers=True),
            _Resolver(self, code, settings=True).resolve(tree),
        )

    def value(self, name: str) -> Any:
        return self._names.get(name, SUPPLIED.get(name, _ABSENT))

    def callee(self, node: ast.expr) -> Any:
        """Return the function that a plain or dotted name calls. No column or number hides it."""
        if isinstance(node, ast.Name):
            if node.id == QUOTE:
                return patsy.builtins.Q
            found = self.value(node.id)
            return found if callable(found) else SUPPLIED.get(node.id, _ABSENT)
        if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            owner = self.value(node.value.id)
            if isinstance(owner, ModuleType):
                return getattr(owner, node.attr, _ABSENT)
        return _ABSENT

    def data_column(self, name: str) -> str | list[str] | None:
        """Read a column of the data, or the parts of a matrix in it."""
        if name in self.columns:
            return name
        if self.table.has(name):
            return self._add(name, self.table.column(name, "The formula"))
        parts: list[str] = []
        while self.table.has(part := part_name(name, len(parts))):
            parts.append(self._add(part, self.table.column(part, "The formula")))
        return parts or None

    def callers_column(self, name: str, value: Any) -> str | list[str] | None:
        """Read a caller's variable as a column, if it has a value for each row of the data."""
        arrays = (np.ndarray, list, pd.Series, pd.DataFrame, pd.Index, pd.Categorical)
        if not (isinstance(value, arrays) or (is_polars(value) and hasattr(value, "shape"))):
            return None
        if getattr(value, "ndim", 1) not in (1, 2) or len(value) != len(self.table.full_index):
            return None
        rows = self.table.align_rows(value, f"The variable {name!r}").copy()
        if rows.ndim == 1:
            return self._add(name, rows)
        return [self._add(part_name(name, j), part) for j, part in enumerate(np.asarray(rows).T)]

    def _add(self, name: str, values: Any) -> str:
        self.columns[name] = read_column(values, f"Column {name!r}")
        return name


class _Resolver(ast.NodeTransformer):
    """Replaces each free name in one expression by a placeholder."""

    def __init__(self, scope: Scope, code: str, settings: bool = False) -> None:
        self.scope, self.code, self.settings = scope, code, settings
        self.columns: dict[str, str | list[str]] = {}
        self.constants: dict[str, tuple[str, Any]] = {}
        self.transforms: dict[str, StatefulTransform] = {}
        self.bound: set[str] = set()
        # The call that is the whole term, if there is one.
        self._whole: ast.AST | None = None

    def resolve(self, tree: ast.expr, keep_integers: bool = False) -> Expression:
        multiplies, self._whole = False, None if keep_integers else tree
        for node in ast.walk(tree):
            if isinstance(node, ast.arg):
                self.bound.add(node.arg)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                self.bound.add(node.id)
            called = getattr(node, "attr", None) in ("square", "power", "multiply", "pow")
            multiplies |= called or isinstance(node, (ast.Mult, ast.Pow))
            keep_integers |= isinstance(node, ast.Subscript)
        try:
            source = ast.unparse(self.visit(tree))
        except RecursionError:
            raise ValueError(
                f"The term {self.code[:40]}... has too many operations. Make it a column."
            ) from None
        if source in self.constants:
            name, value = self.constants[source]
            if np.ndim(value) == 0:
                raise self.scope.table.lacks(name, "The formula")
            raise ValueError(
                f"The formula needs {name!r}, which is not a column of the data. The variable of "
                f"that name has {len(value)} rows and the data has "
                f"{len(self.scope.table.full_index)}. Add it to the data as a column."
            )
        as_floats = multiplies and not keep_integers
        return Expression(
            self.code, source, self.columns, self.constants, self.transforms, as_floats
        )

    @staticmethod
    def _placeholder(store: dict[str, Any], prefix: str, value: Any) -> ast.Name:
        key = f"_{prefix}_{len(store)}"
        store[key] = value
        return ast.Name(key, ast.Load())

    def _outside_value(self, name: str, value: Any) -> ast.Name:
        if value is _ABSENT:
            raise self.scope.table.lacks(name, "The formula")
        if not self.settings and (used := self.scope.callers_column(name, value)):
            return self._placeholder(self.columns, "column", used)
        if isinstance(value, (np.ndarray, list, dict, set, pd.Series, pd.DataFrame)):
            value = copy.copy(value)
        return self._placeholder(self.constants, "constant", (name, value))

    def _lookup(self, name: str) -> ast.Name:
        value = self.scope.value(name)
        # In C(g, Treatment), a column named Treatment is not meant.
        is_contrast = self.settings and isinstance(value, type) and name in patsy.builtins.__all__
        if not is_contrast and (used := self.scope.data_column(name)):
            return self._placeholder(self.columns, "column", used)
        return self._outside_value(name, value)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return node if node.id in self.bound else self._lookup(node.id)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor) and isinstance(node.right, ast.Constant):
            raise ValueError(f"In the term {self.code}, ^ is not a power. Write it as I(x ** 2).")
        return self.generic_visit(node)

    def visit_keyword(self, node: ast.keyword) -> ast.AST:
        before, self.settings = self.settings, self.settings or node.arg in SETTINGS
        self.generic_visit(node)
        self.settings = before
        return node

    def _member(self, node: ast.Attribute | ast.Subscript, key: Any) -> ast.AST:
        """Read ``frame.x`` and ``frame["x"]`` of a caller's frame or dict as one variable."""
        base = node.value
        if isinstance(base, ast.Name) and not (
            base.id in self.bound or self.scope.table.has(base.id)
        ):
            owner = self.scope.value(base.id)
            holder = pd.DataFrame if isinstance(node, ast.Attribute) else (pd.DataFrame, dict)
            if isinstance(owner, holder) and key in owner:
                return self._outside_value(ast.unparse(node), owner[key])
        return self.generic_visit(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if isinstance(node.value, ast.Name) and node.value.id not in self.bound:
            name, dotted = node.value.id, ast.unparse(node)
            owner = self.scope.value(name)
            # In np.log(x), a column named np is not meant.
            if isinstance(owner, ModuleType) and hasattr(owner, node.attr):
                node.value = self._outside_value(name, owner)
                return node
            owner = pd.Series if self.scope.table.has(name) else owner
            if self.scope.table.has(dotted) and not hasattr(owner, node.attr):
                raise ValueError(
                    f"A dot means an attribute. Write the column {dotted!r} as Q({dotted!r})."
                )
        return self._member(node, node.attr)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        return self._member(
            node, node.slice.value if isinstance(node.slice, ast.Constant) else None
        )

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function, name = self.scope.callee(node.func), ast.unparse(node.func)
        if function is patsy.builtins.Q and len(node.args) == 1:
            quoted = node.args[0]
            if isinstance(quoted, ast.Constant):
                return self._lookup(str(quoted.value))
            if isinstance(quoted, ast.Name):
                return self._lookup(str(self.scope.value(quoted.id)))
        if is_stateful(function):
            node.func = self._placeholder(self.transforms, "transform", StatefulTransform(function))
        elif not isinstance(node.func, ast.Name) or name in self.bound:
            node.func = self.visit(node.func)
        elif function is _ABSENT and name == SMOOTH:
            if node is not self._whole:
                raise ValueError(
                    f"In the term {self.code}, s() must stand alone. Put any arithmetic inside it, "
                    "as in s(np.log(x))."
                )
            node.func = self._placeholder(self.transforms, "transform", StatefulTransform(SMOOTH))
        elif function is _ABSENT:
            hint = _function_hint(name, ast.unparse(node.args[0]) if node.args else "x")
            raise ValueError(f"The term {self.code} calls the unknown function {name!r}. {hint}")
        else:
            node.func = self._placeholder(self.constants, "constant", (name, function))
        node.args = [self.visit(arg) for arg in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node
