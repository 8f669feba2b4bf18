"""Model formulas: formulaic expands them into terms, and our own evaluator takes it from there."""

import keyword
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from sketchreg.design.expressions import Expression, check_size
from sketchreg.errors import DataError, OptionError
from sketchreg.text import MIB

FORMULAIC_BYTES = 75 * MIB  # It imports pandas.
_MOST_TERMS = 20_000


@dataclass(frozen=True)
class Formula:
    """Each term is the product of its factors, which are expressions or `C(column)`."""

    text: str
    targets: tuple[str, ...]
    terms: tuple[tuple[str, ...], ...]
    intercept: bool

    def describe(self) -> dict[str, Any]:
        return {
            "text": self.text,
            "targets": list(self.targets),
            "terms": list(map(list, self.terms)),
        }


def parse_formula(text: str) -> Formula:
    check_size(text, "--formula")
    _check_expansion(text)
    try:
        import formulaic
    except ImportError:
        raise DataError(
            "--formula needs formulaic. Install it with: pip install formulaic"
        ) from None
    try:
        parsed: Any = formulaic.Formula(text)
        sides = (parsed.lhs, parsed.rhs) if hasattr(parsed, "lhs") else ((), parsed)
        left, right = ([tuple(map(_factor, term.factors)) for term in side] for side in sides)
    except AttributeError:
        raise OptionError(
            "--formula has several parts. For a fixed effect, use --absorb."
        ) from None
    except OptionError:
        raise
    except Exception as error:  # Besides its own errors, it lets those of Python's parser through.
        cause = str(error).splitlines()[0].split(". This")[0].rstrip(".")
        raise OptionError(f"--formula {text[:80]!r} cannot be read: {cause}.") from None
    if any(len(term) > 1 or term == ("1",) for term in left):
        raise OptionError("--formula has a product or a constant as its response. Wrap it in I().")
    terms = tuple(term for term in right if term != ("1",))
    if both := set(left) & set(terms):
        raise OptionError(f"--formula has {both.pop()[0][:80]} on both sides.")
    return Formula(text, tuple(term[0] for term in left), terms, ("1",) in right)


def _check_expansion(text: str) -> None:
    """Refuse what would not mean what it seems to, or would expand without end."""
    bare = re.sub(r"`[^`]*`", "x", text)
    while (shorter := re.sub(r"\w\([^()]*\)|\{[^{}]*\}", "x", bare)) != bare:
        bare = shorter
    if "-" in bare.rpartition("~")[0]:
        raise OptionError("--formula has a difference as its response. Wrap it in I().")
    if re.search(r"[\w.]\s*(\*\*|\^)", bare):
        raise OptionError("--formula crosses a column with itself. For a power, write I(x**2).")
    if re.search(r"(?<![\w.])\.(?![\w.])", bare):
        raise OptionError("--formula has no `.`. For every other column, use -y without a formula.")
    runs = re.split(r"[+~]", re.sub(r"\([^()]*\)|\*\*", "", bare))
    names = len(re.findall(r"[^\W\d][\w.]*", bare))
    powers = [int(p[:3]) for p in re.findall(r"(?:\*\*|\^)\s*([0-9]+)", bare)]
    if max(run.count("*") for run in runs) > 10 or any(names**p > 50 * _MOST_TERMS for p in powers):
        raise OptionError("--formula expands to too many terms. Cross fewer columns.")


def _factor(factor: Any) -> str:
    is_odd = factor.eval_method.value == "lookup" and not re.fullmatch(r"[^\W\d]\w*", factor.expr)
    is_reserved = factor.eval_method.value == "lookup" and keyword.iskeyword(factor.expr)
    return f"`{factor.expr}`" if is_odd or is_reserved else str(factor.expr)


@dataclass(frozen=True, eq=False)
class Factor:
    name: str
    expression: Expression
    is_marked: bool  # Written as C(column).

    @classmethod
    def parse(cls, text: str) -> "Factor":
        marked = re.fullmatch(r"C\((.*)\)", text, re.DOTALL)
        if marked and "," in re.sub(r"`[^`]*`", "", marked[1]):
            raise OptionError(f"--formula: {text[:80]} takes one column. Set its base with --base.")
        expression = Expression(marked[1] if marked else text, "--formula")
        is_column = expression.tree[0] == "column"
        if marked and not is_column:
            raise OptionError(f"--formula: C() takes a column's name, not {marked[1][:80]!r}.")
        return cls(expression.tree[1] if is_column else text, expression, bool(marked))

    def is_category(self, texts: Collection[str]) -> bool:
        return self.is_marked or (self.expression.tree[0] == "column" and self.name in texts)
