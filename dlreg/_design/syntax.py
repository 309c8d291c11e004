"""Parses a formula: patsy's syntax, with lme4's terms for random effects."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import patsy
from patsy.infix_parser import Operator, ParseNode
from patsy.parse_formula import parse_formula

# A term is the tuple of its factors, so the intercept is ().
Terms = tuple[tuple[str, ...], ...]

# The bar binds less than +. Python has no token ||, so that is a binary bar and then a unary one.
_BARS = [Operator("|", 2, 50), Operator("|", 1, 60)]


@dataclass(frozen=True)
class RandomTerm:
    """``(effects | grouping)``, where the grouping is a product of factors."""

    effects: Terms
    grouping: tuple[str, ...]
    correlated: bool


@dataclass(frozen=True)
class Formula:
    """A parsed formula. `terms` are those of the fixed effects."""

    response: str | None
    terms: Terms
    right_side: str
    random: tuple[RandomTerm, ...] = ()

    @property
    def factors(self) -> list[str]:
        """The factors of fixed and random effects, without those that only group the rows."""
        terms = (*self.terms, *(term for random in self.random for term in random.effects))
        return [name for term in terms for name in term]


def parse_all(formula: Any, main: str, formulas: Mapping[str, Any]) -> dict[str, Formula]:
    """Parse each parameter's formula. Only the main one has a response."""
    parsed = {}
    for parameter, text in {main: formula, **formulas}.items():
        if not isinstance(text, str):
            raise ValueError(f"The formula for {parameter} must be a string, not {text!r}.")
        found = parsed[parameter] = parse(text)
        if parameter == main and found.response is None:
            raise ValueError(f"The formula {text!r} has no response. Write it as 'y ~ x'.")
        if parameter != main and found.response is not None:
            raise ValueError(
                f"The formula for {parameter} takes no response. Write {found.right_side!r}."
            )
        if parameter != main and not found.terms:
            raise ValueError(
                f"The formula for {parameter} has no {'fixed ' if found.random else ''}terms. "
                "Write '~ 1', or hold it with fixed=."
            )
    return parsed


@lru_cache(maxsize=128)
def parse(formula: str) -> Formula:
    """Parse a formula, or a right side alone."""
    if re.fullmatch(r"\s*~?\s*1\s*", formula):
        return Formula(None, ((),), "~ 1")
    random: list[RandomTerm] = []
    try:
        tree = parse_formula(formula, _BARS)
        *left_side, right_side = tree.args
        sides = [*(_prepared(side, None) for side in left_side), _prepared(right_side, random)]
        parsed = patsy.ModelDesc.from_formula(ParseNode("~", tree.token, sides, tree.origin))
    except patsy.PatsyError as error:
        hint = '\nWrite Q("name") in place of `name`.' if "`" in formula else ""
        raise ValueError(f"The formula {formula!r} cannot be read: {error}{hint}") from None
    except RecursionError:
        raise ValueError(
            "The formula subtracts or nests too many terms. Write it as a sum of those to keep."
        ) from None
    terms = _codes(parsed.rhs_termlist)
    left = [factor for term in parsed.lhs_termlist for factor in term.factors]
    if not left:
        right = formula.strip().removeprefix("~")
        return Formula(None, terms, "~ " + right.strip(), tuple(random))
    between, _, right = formula[left[0].origin.end :].partition("~")
    # patsy would read "y - 1 ~ x" as "y ~ x".
    if len(left) > 1 or (formula[: left[0].origin.start] + between).strip("() \t\r\n"):
        raise ValueError(
            f"The left side of {formula!r} must be one response. Put arithmetic in I(...)."
        )
    return Formula(left[0].code, terms, "~ " + right.strip(), tuple(random))


def _codes(terms: list[patsy.Term]) -> Terms:
    return tuple(tuple(factor.code for factor in term.factors) for term in terms)


def _terms_of(node: ParseNode) -> Terms:
    tree = ParseNode("~", None, [_prepared(node, None)], node.origin)
    return _codes(patsy.ModelDesc.from_formula(tree).rhs_termlist)


def _prepared(node: ParseNode, random: list[RandomTerm] | None) -> ParseNode:
    """Check a tree, and move its random terms to `random`, which is None where none may stand."""
    if node.type == "|":
        found = _random_terms(node)
        if random is None:
            raise ValueError(
                f"The random term {node.origin.relevant_code()} must be added to the right side "
                "with +, as in 'y ~ x + (1 | g)'. For a logical or, write I(a | b)."
            )
        random += found
        # An empty sum, which leaves the intercept as it is.
        stand_in = parse_formula("x - x").args[0]
        return ParseNode("-", stand_in.token, stand_in.args, node.origin)
    if node.type in "+-" and len(node.args) == 2:
        return _prepared_sum(node, random)
    if node.type == "+":
        return _prepared(node.args[0], random)
    # patsy would read x**2 as x crossed with itself, and so as x.
    if node.type == "**" and node.args[0].type == "PYTHON_EXPR":
        term = node.origin.relevant_code()
        raise ValueError(f"In a formula, {term} is not a power. Write it as I({term}).")
    return ParseNode(node.type, node.token, [_prepared(a, None) for a in node.args], node.origin)


def _prepared_sum(node: ParseNode, random: list[RandomTerm] | None) -> ParseNode:
    """Regroup a long sum as a balanced tree, since patsy recurses once for each level."""
    operations = []
    while node.type in "+-" and len(node.args) == 2:
        operations.append(node)
        node = node.args[0]
    total = _prepared(node, random)
    run: list[ParseNode] = []
    for operation in reversed(operations):
        operand = _prepared(operation.args[1], random if operation.type == "+" else None)
        # Only what may add or remove the intercept, or subtracts, depends on its place.
        if operation.type == "+" and operand.type not in ("ZERO", "ONE", "+", "-"):
            run.append(operand)
            continue
        total, run = _added(total, run), []
        total = ParseNode(operation.type, operation.token, [total, operand], operation.origin)
    return _added(total, run)


def _added(first: ParseNode, others: list[ParseNode]) -> ParseNode:
    if not others:
        return first
    half = len(others) // 2
    halves = [_added(first, others[:half]), _added(others[half], others[half + 1 :])]
    return ParseNode("+", None, halves, patsy.Origin.combine(halves))


def _random_terms(node: ParseNode) -> list[RandomTerm]:
    """Read ``(effects | groups)``. ``a/b`` stands for the two groupings ``a`` and ``a:b``."""
    text = node.origin.relevant_code()
    if len(node.args) == 1:
        raise ValueError(f"The term {text} needs effects before the bar, as in (1 | g).")
    effects, groups = node.args
    # The origin of a node takes in its parentheses.
    if node.origin.start == effects.origin.start:
        raise ValueError(
            f"In {text!r}, | does not start a second formula, which fixest would read as fixed "
            "effects and pscl as a zero part. Give fixed effects with absorb=, and a zero part "
            "its terms with zero= and formulas=. A random effect needs parentheses, as in "
            "(1 | g). For a logical or, write I(a | b)."
        )
    correlated = not (groups.type == "|" and len(groups.args) == 1)
    groupings = [term for term in _terms_of(groups if correlated else groups.args[0]) if term]
    terms = _terms_of(effects)
    if not groupings or not terms:
        lack = "effect" if groupings else "grouping variable"
        raise ValueError(f"The random term {text} has no {lack}. Write it as (1 + x | g).")
    return [RandomTerm(terms, grouping, correlated) for grouping in groupings]
