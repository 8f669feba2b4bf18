"""The columns that the data offer, and how the names that users type find them."""

import contextlib
import dataclasses
import fnmatch
import gc
import itertools
import posixpath
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import partial

from sketchreg.core.messages import suggestion
from sketchreg.errors import DataError
from sketchreg.sources.base import Column, Field, Kind, Shard


def united_fields(shards: Sequence[Shard]) -> dict[str, Field]:
    """Every field of any shard that has rows. A column typed `null` takes its type elsewhere."""
    fields: dict[str, Field] = {}
    described = {id(shard.fields): shard.fields for shard in shards if shard.n_rows != 0}
    for some in described.values() or [shards[0].fields]:
        for name, field in some.items():
            if name not in fields or fields[name].type == "null":
                fields[name] = field
            elif field.roundoff != fields[name].roundoff and field.type != "null":
                narrowest = max(field.roundoff, fields[name].roundoff)
                fields[name] = dataclasses.replace(fields[name], narrowest=narrowest)
    return fields


def is_numeric(field: Field) -> bool:
    return field.kind is Kind.NUMBER and not field.problem and field.type != "null"


def find_field(name: str, fields: dict[str, Field]) -> Field | None:
    """A field by its name; a dataset also by its path from the root, or its last part alone."""
    if name in fields:
        return fields[name]
    datasets = [field for field in fields.values() if field.shape is not None]
    found = [field for field in datasets if field.name == name.lstrip("/")]
    found = found or [field for field in datasets if posixpath.basename(field.name) == name]
    return found[0] if len(found) == 1 else None


_as_column = partial(tuple.__new__, Column)


@contextlib.contextmanager
def _no_collection() -> Iterator[None]:
    """Python would search a million new columns for cycles again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


class Catalog:
    """`main` is the matrix whose columns are called x0, x1, ...; None for a table."""

    def __init__(self, label: str, fields: dict[str, Field], main: Field | None) -> None:
        self.label, self.fields, self.main = label, fields, main
        self.main_columns = self.columns_of(main) if main else []
        in_table = (field for field in fields.values() if field.width is None or not field.shape)
        singles = [column for field in in_table for column in self.columns_of(field)]
        self.by_name = {
            column.name: column for column in itertools.chain(singles, self.main_columns)
        }

    def columns_of(self, field: Field) -> list[Column]:
        name = field.name
        if field.width is None:
            return [Column(name, name)]
        positions = range(field.first_index or 0, field.width)
        if field is self.main:
            names = field.column_names or [f"x{j}" for j in positions]
            with _no_collection():
                return list(map(_as_column, zip(names, itertools.repeat(name), positions)))
        if field.width == 1 and field.first_index is None:
            return [Column(name, name, 0)]
        return [Column(f"{name}[{j}]", name, j) for j in positions]

    def exact(self, name: str) -> list[Column] | None:
        if name in self.by_name:
            return [self.by_name[name]]
        if field := find_field(name, self.fields):
            return self.columns_of(field)
        if (part := re.fullmatch(r"(.+)\[[0-9]+\]", name)) and part[1] in self.fields:
            found = [c for c in self.columns_of(self.fields[part[1]]) if c.name == name]
            return found or None
        numbered = self.main_columns or list(self.by_name.values())
        if re.fullmatch(r"-?[0-9]{1,9}", name) and -len(numbered) <= int(name) < len(numbered):
            return [numbered[int(name)]]
        alike = [column for key, column in self.by_name.items() if _folded(key) == _folded(name)]
        return alike if len(alike) == 1 else None

    def named(self, name: str) -> list[Column]:
        """As `exact`, but a name such as 2020 is never taken for a position."""
        is_position = name.lstrip("-").isdecimal() and name not in self.by_name
        return [] if is_position else self.exact(name) or []

    def single(self, name: str, option: str) -> Column:
        """The column that a name in an expression stands for."""
        if len(found := self.named(name)) != 1:
            hint = suggestion(name, self.by_name)
            if name.startswith("i.") and self.exact(name[2:]):  # Stata's notation.
                hint = f"For a category, write factor({name[2:]})."
            raise DataError(f"{self.label} has no column {name!r}, which {option} uses. {hint}")
        return found[0]

    def find(
        self, words: Iterable[str], option: str, pool: Collection[Column] | None = None
    ) -> list[Column]:
        """The columns that names, comma lists and globs stand for. Globs choose from `pool`."""
        pool = self.by_name.values() if pool is None else pool
        columns: list[Column] = []
        for word in words:
            for name in [word] if self.exact(word) else filter(None, word.split(",")):
                found = self.exact(name) or self.exact(name.strip())
                found = found or [c for c in pool if fnmatch.fnmatchcase(c.name, name.strip())]
                if not found:
                    known = list(dict.fromkeys([*self.fields, *self.by_name]))
                    raise DataError(
                        f"{self.label} has nothing that matches {option} {name!r}. "
                        f"{suggestion(name, known)}"
                    )
                columns += found
        return list(dict.fromkeys(columns))
