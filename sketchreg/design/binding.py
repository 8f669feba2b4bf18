"""Fits an expression's tree to the types and units of the columns that it names."""

import operator
from collections.abc import Mapping

import numpy as np

from sketchreg.core import times
from sketchreg.design.evaluation import Node, greatest, least
from sketchreg.sources.base import Field, Kind

_DAY = float(times.DAY_SECONDS)


class Binder:
    """Its methods raise ValueError with a message for the user."""

    def __init__(self, fields: Mapping[str, Field]) -> None:
        self.fields = fields  # By variable. The row number has none.
        self.numbers: list[str] = []  # The variables that are read as numbers, and as labels.
        self.labels: list[str] = []

    def _field(self, node: Node) -> Field | None:
        return self.fields.get(node[1]) if node[0] == "column" else None

    def _is_text(self, node: Node) -> bool:
        if node[0] == "coalesce":
            return any(map(self._is_text, node[1:])) and self._unit(node) is None
        field = self._field(node)
        return node[0] == "text" or (field is not None and field.kind is Kind.TEXT)

    def _may_be_text(self, node: Node) -> bool:
        """Digits in a text file are numbers, unless they are tested against text."""
        if node[0] == "coalesce":
            return all(map(self._may_be_text, node[1:]))
        field = self._field(node)
        return self._is_text(node) or (field is not None and field.reads_both)

    def _text(self, node: Node) -> Node:
        if node[0] == "coalesce":
            return node[0], *map(self._text, node[1:])
        if node[0] not in ("text", "column"):
            raise ValueError("gives coalesce() both text and numbers")
        if node[0] == "text":
            return node
        if node[1] not in self.labels:
            self.labels.append(node[1])
        return "labels", node[1]

    def number(self, node: Node) -> Node:
        field = self._field(node)
        if node[0] == "text" or (field and field.kind is Kind.TEXT and not field.reads_both):
            raise ValueError(f"uses the text {node[1]!r} as a number")
        if node[0] == "column":
            if node[1] not in self.numbers:
                self.numbers.append(node[1])
            return node
        if node[0] == "isna":
            field = self._field(node[1])
            is_text = self._is_text(node[1]) or (field and field.kind is Kind.OTHER)
            return node[0], self._text(node[1]) if is_text else self.number(node[1])
        if node[0] == "compare":
            sides = node[2:]
            is_equality = node[1] in (operator.eq, operator.ne)
            is_text = any(map(self._is_text, sides)) and all(map(self._may_be_text, sides))
            if all(map(self._is_text, sides)) or (is_text and is_equality):
                return *node[:2], *map(self._text, sides)
        if node[0] == "coalesce":
            return node[0], *self._in_one_unit(node[1:])
        if self._is_additive(node):
            sides = node[2:]
            if node[0] == "compare":
                sides = self._as_stored(*self._as_stored(*sides)[::-1])[::-1]
            return *node[:2], *self._in_one_unit(sides)
        return tuple(self.number(part) if isinstance(part, tuple) else part for part in node)

    @staticmethod
    def _is_additive(node: Node) -> bool:
        """Whether its operands must be in one unit."""
        functions = (np.add, np.subtract, least, greatest)
        return node[0] == "compare" or (node[0] == "apply" and node[1] in functions)

    def _unit(self, node: Node) -> str | None:
        """None for a plain number. A date combined with another kind of time is a timestamp."""
        if field := self._field(node):
            return field.unit or None
        if node[0] == "coalesce" or (node[0] == "apply" and self._is_additive(node)):
            operands = (part for part in node[1:] if isinstance(part, tuple))
            units = [unit for unit in map(self._unit, operands) if unit]
            if len(set(units)) > 1:
                return times.INSTANT if {times.DATE, times.INSTANT} & set(units) else units[0]
            is_span = len(units) == 2 and node[1] is np.subtract and units[0] == times.INSTANT
            return times.DURATION if is_span else next(iter(units), None)
        return None

    def _in_one_unit(self, parts: Node) -> list[Node]:
        """Beside a timestamp or a duration, a date becomes midnight UTC, in seconds."""
        units = [self._unit(part) for part in parts]
        known = list(dict.fromkeys(filter(None, units)))
        if len(known) > 1 and not set(known) <= {times.DATE, times.INSTANT, times.DURATION}:
            raise ValueError(f"mixes times in {known[0]} and in {known[1]}")
        unit = times.INSTANT if len(known) > 1 else next(iter(known), None)
        bound = [self.number(_as_time(p[1], unit) if p[0] == "text" and unit else p) for p in parts]
        return [
            ("apply", np.multiply, part, ("number", _DAY)) if own == times.DATE != unit else part
            for part, own in zip(bound, units)
        ]

    def _as_stored(self, node: Node, other: Node) -> tuple[Node, Node]:
        """Round a constant as the other column is rounded, so that x == 0.1 holds in float32."""
        field = self._field(other[1] if other[0] == "coalesce" else other)
        if node[0] != "number" or field is None or not field.roundoff:
            return node, other
        rounded = "number", field.rounded(node[1])
        if field.narrowest:  # Other files hold it unrounded.
            return node, ("apply", _replaced, other, rounded, node)
        return rounded, other


def _replaced(values: np.ndarray, old: float, new: float) -> np.ndarray:
    return np.where(values == old, new, values)


def _as_time(text: str, unit: str) -> Node:
    if unit not in (times.DATE, times.INSTANT, times.DURATION):
        raise ValueError(
            f"has {text!r}, but the times are in {unit} of no real calendar. Give a number"
        )
    if unit == times.DURATION:
        count, example = times.parse_duration(text), "a duration like 12:30:00 or 2 days"
        count = times.parse_duration(text + ":00") if count is None else count
    else:
        count, example = times.parse_instant(text), "a date like 2024-01-31"
    if count is None:
        raise ValueError(f"has {text!r}, which is not {example}")
    return "number", times.seconds(count, "ns") / (_DAY if unit == times.DATE else 1)
