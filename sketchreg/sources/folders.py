"""Columns from folder names such as `year=2020`, as Hive and Spark write them."""

import os
import re
from collections.abc import Sequence
from urllib.parse import unquote

Value = int | float | str | None


def _texts(path: str) -> dict[str, str | None]:
    pairs = (map(unquote, folder.partition("=")) for folder in os.path.dirname(path).split(os.sep))
    return {
        name: None if text == "__HIVE_DEFAULT_PARTITION__" else text
        for name, equals, text in pairs
        if name and equals
    }


def _values(texts: set[str]) -> dict[str, Value]:
    """Numbers, unless one is not, or two would become the same, as 1.1 and 1.10 would."""
    if all(re.fullmatch(r"-?[0-9]{1,18}(\.[0-9]+)?([eE][+-]?[0-9]{1,2})?", t) for t in texts):
        convert = int if all(text.lstrip("-").isdecimal() for text in texts) else float
        if len(set(map(convert, texts))) == len(texts):
            return {text: convert(text) for text in texts}
    return {text: text for text in texts}


def folder_columns(paths: Sequence[str]) -> list[dict[str, Value]]:
    """Each file's values. A column has one type in all of them."""
    found = [_texts(path) for path in paths]
    values = {
        name: _values({text for each in found if (text := each.get(name)) is not None})
        for name in set().union(*found)
    }
    return [
        {name: None if text is None else values[name][text] for name, text in each.items()}
        for each in found
    ]
