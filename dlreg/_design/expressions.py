"""The Python expressions in a formula, with every name resolved once, at the fit."""

from __future__ import annotations

import ast
import builtins
import contextlib
import copy
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from types import CodeType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from .columns import Column, read_column
from .messages import unknown_column
from .misreadings import check_text_is_not_numbers
from .table import Table, as_array, is_polars, part_name
from .transforms import StatefulTransform, is_stateful

# What a term gives: one column, or a matrix of floats.
Result = Column | np.ndarray

_SUPPLIED = {
    **vars(builtins),
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "np": np,
}
# Arguments that are settings, even when they happen to be as long as the data.
_SETTINGS = ("knots", "levels", "contrast", "constraints", "scores", "bins", "labels")
_ABSENT = object()
_MARKED_AS_LABELS = type(patsy.builtins.C(None))
_ELEMENTWISE = (patsy.builtins.I, abs, np.where, np.clip, np.round)
_LIBRARIES = ("builtins", "math", "numpy", "pandas", "patsy", "scipy")
_R_FUNCTIONS = {
    "factor": "Write C(...).",
    "offset": "Pass offset= or exposure= to from_formula.",
    "strata": "Give a shape its own terms with formulas=.",
    "cluster": "Fit with cov_type='cluster'.",
    "frailty": "Write a random intercept, (1 | {x}).",
    "Surv": "The response is the count alone. Pass status= or endog_upper= to from_formula.",
    "poly": "Write the powers, as in {x} + I({x}**2).",
    "ns": "Write cr({x}, df=4, constraints='center').",
    "s": "Write a spline with fixed degrees of freedom, such as bs({x}, df=4).",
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
            arguments = [*node.args, *(k.value for k in node.keywords if k.arg not in _SETTINGS)]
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
    is_member = any(getattr(sys.modules.get(module), name, None) is value for module in homes)
    return is_member or any(value is supplied for supplied in _SUPPLIED.values())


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
        return self._names.get(name, _SUPPLIED.get(name, _ABSENT))

    def callee(self, node: ast.expr) -> Any:
        """Return the function that a plain or dotted name calls. No column or number hides it."""
        if isinstance(node, ast.Name):
            found = self.value(node.id)
            return found if callable(found) else _SUPPLIED.get(node.id, _ABSENT)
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

    def resolve(self, tree: ast.expr, keep_integers: bool = False) -> Expression:
        multiplies = False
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
                raise unknown_column(name, self.scope.table.names, "The formula")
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
            raise unknown_column(name, self.scope.table.names, "The formula")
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
        before, self.settings = self.settings, self.settings or node.arg in _SETTINGS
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
        elif function is _ABSENT:
            hint = _function_hint(name, ast.unparse(node.args[0]) if node.args else "x")
            raise ValueError(f"The term {self.code} calls the unknown function {name!r}. {hint}")
        else:
            node.func = self._placeholder(self.constants, "constant", (name, function))
        node.args = [self.visit(arg) for arg in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node
