"""Fits an expression's tree to the types and units of the columns that it names."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

Node = tuple[Any, ...]
_DAY = 86400.0


@dataclass(frozen=True)
class Binder:
    texts: set[str]
    units: Mapping[str, str]
    singles: set[str]  # The columns stored as float32.

    def bound(self, node: Node) -> Node:
        """Raises ValueError, with words for the user."""
        if self._is_text(node):
            hint = ". A column of mostly digits in a text file is read as numbers"
            raise ValueError(f"uses the text {node[1]!r} as a number" + hint * (node[0] == "text"))
        if node[0] == "compare":
            if all(map(self._is_text, node[2:])):
                return node
            node = *node[:2], self._as_stored(node[2], node[3]), self._as_stored(node[3], node[2])
        node = tuple(self.bound(part) if isinstance(part, tuple) else part for part in node)
        if (
            self._is_additive(node)
            and len(set(days := [self._in_days(p) for p in node[2:]]) - {None}) > 1
        ):
            sides = (
                ("apply", np.multiply, part, ("number", _DAY)) if is_days else part
                for part, is_days in zip(node[2:], days)
            )
            return *node[:2], *sides
        return node

    def _is_text(self, node: Node) -> bool:
        return bool(node[0] == "text" or (node[0] == "column" and node[1] in self.texts))

    @staticmethod
    def _is_additive(node: Node) -> bool:
        return node[0] == "compare" or (node[0] == "apply" and node[1] in (np.add, np.subtract))

    def _in_days(self, node: Node) -> bool | None:
        """True for a time in days, False for one in seconds, and None for a plain number."""
        if node[0] == "column" and node[1] in self.units:
            return self.units[node[1]].startswith("days")
        if node[0] == "apply" and self._is_additive(node):
            found = {self._in_days(part) for part in node[2:]} - {None}
            return all(found) if found else None
        return None

    def _as_stored(self, node: Node, other: Node) -> Node:
        """A constant as the column that it is compared with would hold it."""
        if node[0] == "number" and other[0] == "column" and other[1] in self.singles:
            return ("number", float(np.float32(node[1]))) if abs(node[1]) < 1e38 else node
        if node[0] != "text" or (is_days := self._in_days(other)) is None:
            return node
        try:
            time = datetime.datetime.fromisoformat(node[1])
        except ValueError:
            raise ValueError(f"has {node[1]!r}, which is not a date like 2024-01-31") from None
        seconds = time.replace(tzinfo=time.tzinfo or datetime.UTC).timestamp()
        return "number", seconds / (_DAY if is_days else 1)
