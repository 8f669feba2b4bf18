"""Arithmetic and conditions on columns, for formulas and filters.

Python's parser gives the tree, and we walk it ourselves over an allow-list. Nothing is ever given
to `eval`, because `predict` reads expressions from files. A condition is 1, 0, or NaN if unknown.
"""

import ast
import functools
import operator
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from sketchreg.design.binding import Binder
from sketchreg.errors import OptionError

MOST_BRACKETS, MOST_DEPTH, MOST_CHARACTERS = 20, 100, 100_000
_FUNCTIONS = {name: getattr(np, name) for name in ("log", "log1p", "exp", "sqrt", "abs")}
_FUNCTIONS["I"] = np.positive
_WHOLE_COLUMN = ("center", "scale", "standardize", "poly", "bs", "ns", "cr", "mean", "std", "lag")
_ARITHMETIC = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.FloorDiv: np.floor_divide,
}
_COMPARISONS: dict[type, Any] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_QUOTED = re.compile(r"""('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")|`([^`]*)`|(\^)""")


class Labels(NamedTuple):
    """A text column: its distinct values, None among them, and each row's position in those."""

    names: list[str | None]
    codes: np.ndarray


Values = Mapping[str, Any]
Bounds = Callable[[str], tuple[Any, Any] | None]


def check_size(text: str, option: str) -> None:
    """Refuse at once what could exhaust a parser."""
    bare = _QUOTED.sub("", text[: MOST_CHARACTERS + 1])
    depths = np.cumsum([0, *(1 if c in "([{" else -1 for c in bare if c in "([{}])")])
    if len(text) > MOST_CHARACTERS or depths.max() > MOST_BRACKETS:
        raise OptionError(
            f"{option} is too long or too deeply nested: the limits are {MOST_BRACKETS} levels of "
            f"brackets and {MOST_CHARACTERS:,} characters."
        )


def _dotted(node: ast.AST) -> str | None:
    """`a.b` is a column's name, as in R, and never an attribute."""
    parts = []
    while isinstance(node, ast.Attribute):
        parts.append(node.attr)
        node = node.value
    return ".".join([node.id, *reversed(parts)]) if isinstance(node, ast.Name) else None


class Expression:
    """Parsed into nested tuples: an operation's name, then its operands."""

    def __init__(self, text: str, option: str) -> None:
        check_size(text, option)
        self.text, self.option = text, option
        self.variables: list[str] = []
        self._quoted: dict[str, str] = {}
        if date := re.search(r"\b(19|20)[0-9]{2}-[01][0-9]-[0-3][0-9]\b", _QUOTED.sub("", text)):
            raise self._error(f"would subtract in {date[0]}. Put a date in quotes")
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(_QUOTED.sub(self._unquote, text).strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._error(
                "cannot be read. Use == to compare, and backticks for odd names"
            ) from None
        self.tree = self._convert(tree, 0)

    def _error(self, fault: str) -> OptionError:
        return OptionError(f"{self.option} {self.text[:80]!r} {fault}.")

    def _unquote(self, match: re.Match[str]) -> str:
        if match[2] is None:
            return match[1] or "**"  # R writes powers with ^.
        self._quoted[alias := f"_quoted_{len(self._quoted)}_"] = match[2]
        return f" {alias} "

    def _convert(self, node: ast.AST, depth: int) -> tuple[Any, ...]:
        if depth > MOST_DEPTH:
            raise self._error(f"is nested more than {MOST_DEPTH} operations deep")

        def inner(child: ast.AST) -> tuple[Any, ...]:
            return self._convert(child, depth + 1)

        if name := _dotted(node):
            name = self._quoted.get(name, name)
            self.variables += [name] * (name not in self.variables)
            return "column", name
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            return "text", node.value
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            if isinstance(node.value, int) and node.value > 2**53:
                raise self._error("has a whole number too large to compare exactly")
            return "number", float(node.value)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            return "not", inner(node.operand)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
            sign, operand = -1.0 if isinstance(node.op, ast.USub) else 1.0, inner(node.operand)
            is_number = operand[0] == "number"
            return (
                ("number", sign * operand[1])
                if is_number
                else ("apply", np.multiply, ("number", sign), operand)
            )
        if isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
            return "apply", _ARITHMETIC[type(node.op)], inner(node.left), inner(node.right)
        if isinstance(node, ast.BoolOp):
            return "and" if isinstance(node.op, ast.And) else "or", *map(inner, node.values)
        if isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            return "and", *(self._compare(*each, inner) for each in zip(sides, node.ops, sides[1:]))
        if isinstance(node, ast.Call):
            called = _dotted(node.func) or ast.unparse(node.func)[:40]
            function = _FUNCTIONS.get(re.sub(r"^(np|numpy)\.", "", called))
            if called in _WHOLE_COLUMN:
                raise self._error(f"calls {called}(), which needs the whole column. Write it out")
            if function is None:
                raise self._error(f"calls {called}(), which is not one of {', '.join(_FUNCTIONS)}")
            if len(node.args) != 1 or node.keywords:
                raise self._error(f"must give {called}() one argument")
            return "apply", function, inner(node.args[0])
        kind = type(getattr(node, "op", node)).__name__
        raise self._error(f"uses {kind}, which is not allowed. Join conditions by and, or and not")

    def _compare(self, left: ast.AST, op: ast.AST, right: ast.AST, inner: Any) -> tuple[Any, ...]:
        if isinstance(right, ast.Constant) and right.value is None:
            raise self._error("compares with None. For the rows where x is present, use x == x")
        if type(op) in _COMPARISONS:
            return "compare", _COMPARISONS[type(op)], inner(left), inner(right)
        if not isinstance(op, ast.In | ast.NotIn):
            raise self._error("uses `is`, which is not allowed. Use ==")
        items = right.elts if isinstance(right, ast.List | ast.Tuple | ast.Set) else [right]
        either = (
            "or",
            ("number", 0.0),
            *(("compare", operator.eq, inner(left), inner(i)) for i in items),
        )
        return either if isinstance(op, ast.In) else ("not", either)

    def bind(self, texts: set[str], units: Mapping[str, str], singles: set[str]) -> None:
        """Check types, given which columns hold text, and bring the sides of each test in line."""
        try:
            self.tree = Binder(texts, units, singles).bound(self.tree)
        except ValueError as fault:
            raise self._error(str(fault)) from None

    def __call__(self, values: Values, n_rows: int) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.broadcast_to(_evaluate(self.tree, values), (n_rows,))

    def could_hold(self, bounds: Bounds) -> bool:
        """False if no row whose columns lie within `bounds` can meet this condition."""
        return _outcomes(self.tree, bounds)[0]


def _truth(values: Any) -> Any:
    return np.sign(np.abs(values))


def _evaluate(node: tuple[Any, ...], values: Values) -> Any:
    kind, *parts = node
    if kind == "column":
        return values[parts[0]]
    if kind in ("number", "text"):
        return parts[0]
    operands = [_evaluate(part, values) for part in parts if isinstance(part, tuple)]
    if kind == "apply":
        return parts[0](*operands)
    if kind == "compare":
        return _compared(parts[0], *operands)
    if kind == "not":
        return 1 - _truth(operands[0])
    decisive = float(kind == "or")  # One such operand settles it, whatever is unknown.

    def join(first: Any, second: Any) -> Any:
        return np.where((first == decisive) | (second == decisive), decisive, first * second)

    return functools.reduce(join, map(_truth, operands))


def _compared(test: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    def of_texts(first: str | None, second: str | None) -> float:
        return np.nan if first is None or second is None else float(test(first, second))

    if isinstance(left, Labels) and isinstance(right, Labels):
        return np.array(
            [of_texts(left.names[i], right.names[j]) for i, j in zip(left.codes, right.codes)]
        )
    if isinstance(left, Labels):
        return np.array([of_texts(name, right) for name in left.names])[left.codes]
    if isinstance(right, Labels):
        return np.array([of_texts(left, name) for name in right.names])[right.codes]
    if isinstance(left, str):
        return of_texts(left, right)
    return np.where(np.isnan(left) | np.isnan(right), np.nan, test(left, right))


def _outcomes(node: tuple[Any, ...], bounds: Bounds) -> tuple[bool, bool]:
    """Whether the condition may be true, and whether it may be false."""
    kind, *parts = node
    if kind == "number":
        return parts[0] != 0, parts[0] == 0
    if kind == "not":
        return _outcomes(parts[0], bounds)[::-1]
    if kind in ("and", "or"):
        trues, falses = zip(*(_outcomes(part, bounds) for part in parts))
        return (all(trues), any(falses)) if kind == "and" else (any(trues), all(falses))
    if kind != "compare":
        return True, True
    spans = [
        bounds(s[1]) if s[0] == "column" else (s[1], s[1]) if s[0] in ("number", "text") else None
        for s in parts[1:]
    ]
    if (
        spans[0] is None
        or spans[1] is None
        or isinstance(spans[0][0], str) != isinstance(spans[1][0], str)
    ):
        return True, True
    (low, high), (other_low, other_high) = spans[0], spans[1]
    # A comparison's outcome depends only on which of <, == and > hold between the two sides.
    orders = [(0, 1)] * (low < other_high) + [(1, 0)] * (high > other_low)
    orders += [(0, 0)] * (low <= other_high and other_low <= high)
    results = [parts[0](*order) for order in orders] or [True, False]
    return any(results), not all(results)
