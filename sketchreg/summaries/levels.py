"""Brings into line the levels of summaries that read their labels in different ways.

Release 0.1 read the codes 250.0 and 250.00 as one number, and an HDF5 enum by its numbers. What it
joined cannot be split again, so the other summaries' levels are joined to match.
"""

import dataclasses
from collections.abc import Sequence

from sketchreg.core.messages import listing
from sketchreg.core.notices import Notices
from sketchreg.design.spellings import TEXT, VALUE, WRITTEN, Matcher, guess_reading
from sketchreg.storage.summaries import Header


def _matcher(name: str, header: Header, others: Sequence[Header]) -> Matcher | None:
    own, former = header.labels.get(name), header.former_labels.get(name)
    older = {v for other in others if name not in other.labels for v in other.levels[name]}
    if own is not None and older:
        by_value = guess_reading(older) == VALUE and (own != TEXT or bool(former))
        return Matcher(older, by_value, former)
    values = {v for other in others if other.labels.get(name) == VALUE for v in other.levels[name]}
    return Matcher(values, by_value=True) if own == WRITTEN and values else None


def aligned(headers: Sequence[Header], notices: Notices) -> list[Header]:
    """A header may then name a column twice, and the two are to be added."""
    filled, found = [header for header in headers if header.n_rows], []
    for header in headers:
        for name, levels in header.levels.items():
            if match := _matcher(name, header, filled):
                header = _renamed(header, name, {v: match(v) for v in levels}, notices)
        found.append(header)
    return found


def _renamed(header: Header, name: str, new_names: dict[str, str], notices: Notices) -> Header:
    changed = {old: new for old, new in new_names.items() if old != new}
    if not changed:
        return header
    notices.warn(
        "similar-levels",
        f"the summaries read the labels of {name!r} in different ways, so {listing(changed, 4)} "
        f"count as {listing(changed.values(), 4)}. To avoid that, summarise all the data again.",
    )
    columns = []
    for column in header.columns:
        for old, new in changed.items():
            column = f":{column}:".replace(f":{name}[{old}]:", f":{name}[{new}]:")[1:-1]
        columns.append(column)
    levels = header.levels | {name: list(dict.fromkeys(new_names.values()))}
    base = {k: changed.get(v, v) if k == name else v for k, v in header.base.items()}
    return dataclasses.replace(header, columns=columns, levels=levels, base=base)


def united_readings(headers: Sequence[Header]) -> dict[str, str]:
    """How each category's labels were read. It is left out unless every summary records it."""
    readings = {}
    for name in headers[0].levels:
        found = {header.labels.get(name) for header in headers}
        if None not in found:
            readings[name] = next(each for each in (VALUE, WRITTEN, TEXT) if each in found)
    return readings
