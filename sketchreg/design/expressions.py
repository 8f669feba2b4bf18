"""Arithmetic and conditions on columns, for formulas and filters.

Python's parser gives the tree, and we walk it ourselves over an allow-list. Nothing is ever given
to `eval`, because `predict` reads expressions from files.
"""

import ast
import operator
import re
import unicodedata
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from sketchreg.design import evaluation
from sketchreg.design.binding import Binder
from sketchreg.design.evaluation import LARGEST_EXACT, Bounds, Node, Values, as_numbers
from sketchreg.errors import OptionError
from sketchreg.sources.base import Field

MOST_BRACKETS, MOST_DEPTH, MOST_CHARACTERS = 20, 100, 100_000
_FUNCTIONS = {
    name: getattr(np, name) for name in ("log", "log10", "log2", "log1p", "exp", "sqrt", "abs")
}
_FUNCTIONS |= {"asinh": np.arcsinh, "I": np.positive}
_EXTREMES = {"pmin": evaluation.least, "pmax": evaluation.greatest}
_WHOLE_COLUMN = ("center", "scale", "standardize", "poly", "mean", "std")
# Functions that other packages' formulas have, and what to do without them.
_UNSUPPORTED = {
    "bs|ns|cr|cc|cs|s|te|ti|rcs|pspline|lspline": (
        "splines are not supported. Write out a basis, such as x + pmax(x - 10, 0) for a knot at 10"
    ),
    "l|f|d|L|F|D|lag|lead|diff|shift": (
        "lags, leads and differences are not supported. Store them as columns first"
    ),
    "sw|sw0|csw|csw0|mvsw": (
        "stepwise models are not supported. Fit each in turn, and compare them with `table`"
    ),
    "offset": "offsets have an option of their own, as in --offset 'log(exposure)'",
    "sunab|sunab_att": (
        "Sun and Abraham's estimator is not supported. Write a term for each cohort, such as "
        "i(time_to_treatment, cohort == 2005, ref=-1), and average their coefficients"
    ),
}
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
_OWN_FUNCTIONS = ("isna", "coalesce")
STRING = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_QUOTED = re.compile(rf"({STRING})|`([^`]*)`|(\^)")
# Python's words rank among its operators as these do among R's.
_LOGIC = {"&": "and", "&&": "and", "|": "or", "||": "or", "!": "not"}


def check_size(text: str, option: str) -> None:
    """Refuse at once what could exhaust a parser."""
    bare = _QUOTED.sub("", text[: MOST_CHARACTERS + 1])
    depths = np.cumsum([0, *(1 if c in "([{" else -1 for c in bare if c in "([{}])")])
    if len(text) > MOST_CHARACTERS or depths.max() > MOST_BRACKETS:
        raise OptionError(
            f"{option} is too long or too deeply nested: the limits are {MOST_BRACKETS} levels of "
            f"brackets and {MOST_CHARACTERS:,} characters."
        )


def check_calls(text: str, option: str) -> None:
    """Refuse an unsupported function by its name, whether or not its arguments can be read."""
    for called in re.findall(r"(?<![\w.])(\w+)\s*\(", unquoted(text)):
        for names, advice in _UNSUPPORTED.items():
            if called in names.split("|"):
                raise OptionError(f"{option} calls {called}(), but {advice}.")


def unquoted(text: str) -> str:
    """With a mark in place of each text, backticked name and ^."""
    return _QUOTED.sub("?", text)


def as_python(text: str, power: str = "**") -> tuple[str, dict[str, str]]:
    """With R's ^ as `power`, its & | ! as words, and an alias for each name that Python could not
    read or would change. Also what each alias stands for, as it was written.
    """
    aliases: dict[str, str] = {}

    def replace(match: re.Match[str]) -> str:
        if match[1] or match[3]:
            return match[1] or power
        if match[0] in _LOGIC:
            return f" {_LOGIC[match[0]]} "
        if match[2] is None and match[0].isascii():
            return match[0]
        aliases[alias := f"_quoted_{len(aliases)}_"] = match[0]
        return f" {alias} "

    pattern = rf"{_QUOTED.pattern}|&&?|\|\|?|!(?!=)|(?<![\w.])[^\W\d][\w.]*"
    return re.sub(pattern, replace, text).strip(), aliases


def parse(source: str) -> ast.expr | None:
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return None


def _dotted(node: ast.AST) -> str | None:
    """`a.b` is a column's name, as in R, and never an attribute."""
    parts = []
    while isinstance(node, ast.Attribute):
        parts.append(node.attr)
        node = node.value
    return ".".join([node.id, *reversed(parts)]) if isinstance(node, ast.Name) else None


class Expression:
    """Parsed into nested tuples: an operation's name, then its operands."""

    def __init__(self, text: str, option: str, is_column: bool = False) -> None:
        """With `is_column`, the text is only a name, however it looks."""
        self.text, self.option = text, option
        self.variables: list[str] = []
        self.inputs: list[Any] = []  # Once it is bound, their keys among the values.
        # Whether it may have a value where a variable has none: by isna or coalesce, or as in R,
        # where NA & FALSE is FALSE.
        self.fills = bool(re.search("[&|]", unquoted(text)))
        self.needs_integers = False  # Whether rounding a large integer could change it wholly.
        if is_column:
            self.tree: Node = "column", text
            self.variables, self.fills = [text], False
            return
        check_size(text, option)
        check_calls(text, option)
        if date := re.search(r"\b(19|20)[0-9]{2}-[01][0-9]-[0-3][0-9]\b", _QUOTED.sub("", text)):
            raise self._error(f"would subtract in {date[0]}. Put a date in quotes")
        source, self._aliases = as_python(text)
        if "#" in _QUOTED.sub("", text) or (tree := parse(source)) is None:
            raise self._error("cannot be read. Use == to compare, and backticks for odd names")
        self.tree = self._convert(tree, 0)
        self.needs_integers |= len(self.variables) > 1

    def _error(self, fault: str) -> OptionError:
        return OptionError(f"{self.option} {self.text[:80]!r} {fault}.")

    def _convert(self, node: ast.AST, depth: int) -> Node:
        if depth > MOST_DEPTH:
            raise self._error(f"is nested more than {MOST_DEPTH} operations deep")

        def inner(child: ast.AST) -> Node:
            return self._convert(child, depth + 1)

        if name := _dotted(node):
            name = self._aliases[name].strip("`") if name in self._aliases else name
            if name not in self.variables:
                self.variables.append(name)
            return "column", name
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            return "text", unicodedata.normalize("NFC", node.value)
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            if node.value < LARGEST_EXACT:
                return "number", float(node.value)
            self.needs_integers = True
            return "number", node.value
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            return "not", inner(node.operand)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
            sign, operand = -1 if isinstance(node.op, ast.USub) else 1, inner(node.operand)
            if operand[0] == "number":
                return "number", sign * operand[1]
            return "apply", np.multiply, ("number", float(sign)), operand
        if isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
            self.needs_integers |= isinstance(node.op, ast.Mod | ast.FloorDiv)
            return "apply", _ARITHMETIC[type(node.op)], inner(node.left), inner(node.right)
        if isinstance(node, ast.BoolOp):
            return "and" if isinstance(node.op, ast.And) else "or", *map(inner, node.values)
        if isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            return "and", *(self._compare(*each, inner) for each in zip(sides, node.ops, sides[1:]))
        if isinstance(node, ast.Call):
            called = _dotted(node.func) or ast.unparse(node.func)[:40]
            if called in _OWN_FUNCTIONS:
                is_counted = len(node.args) == 1 if called == "isna" else len(node.args) > 1
                if node.keywords or not is_counted:
                    raise self._error("must give isna() one argument, and coalesce() two or more")
                self.fills = True
                return called, *map(inner, node.args)
            if called in _EXTREMES:
                if node.keywords or len(node.args) < 2:
                    raise self._error(f"must give {called}() two or more values, and no option")
                return "apply", _EXTREMES[called], *map(inner, node.args)
            function = _FUNCTIONS.get(re.sub(r"^(np|numpy)\.", "", called))
            if called in _WHOLE_COLUMN:
                raise self._error(f"calls {called}(), which needs the whole column. Write it out")
            if function is None:
                known = ", ".join([*_FUNCTIONS, *_EXTREMES, *_OWN_FUNCTIONS])
                raise self._error(f"calls {called}(), which is not one of {known}")
            if len(node.args) != 1 or node.keywords:
                raise self._error(f"must give {called}() one argument")
            return "apply", function, inner(node.args[0])
        kind = type(getattr(node, "op", node)).__name__
        raise self._error(f"uses {kind}, which is not allowed. Join conditions by &, | and !")

    def _compare(self, left: ast.AST, op: ast.AST, right: ast.AST, inner: Any) -> Node:
        if isinstance(right, ast.Constant) and right.value is None:
            raise self._error("compares with None. Use isna(x) for missing, and x == x for present")
        if type(op) in _COMPARISONS:
            return "compare", _COMPARISONS[type(op)], inner(left), inner(right)
        if not isinstance(op, ast.In | ast.NotIn):
            raise self._error("uses `is`, which is not allowed. Use ==")
        items = right.elts if isinstance(right, ast.List | ast.Tuple | ast.Set) else [right]
        tests = (("compare", operator.eq, inner(left), inner(item)) for item in items)
        either = "or", ("number", 0.0), *tests
        return either if isinstance(op, ast.In) else ("not", either)

    def bind(self, fields: Mapping[str, Field]) -> Binder:
        """Check types against each variable's field, and bring the sides of each test in line."""
        binder = Binder(fields)
        try:
            self.tree = binder.number(self.tree)
        except ValueError as fault:
            raise self._error(str(fault)) from None
        self.inputs = [*binder.numbers, *(("labels", name) for name in binder.labels)]
        return binder

    def __call__(self, values: Values, n_rows: int) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.broadcast_to(as_numbers(evaluation.evaluate(self.tree, values)), (n_rows,))

    def true_rows(self, values: Values, n_rows: int) -> np.ndarray:
        with np.errstate(all="ignore"):
            holds = evaluation.is_true(evaluation.evaluate(self.tree, values))
        return np.flatnonzero(np.broadcast_to(holds, (n_rows,)))

    def could_hold(self, bounds: Bounds) -> bool:
        """False if no row whose columns lie within `bounds` can meet this condition."""
        return evaluation.outcomes(self.tree, bounds)[0]
