"""Time units such as `days since 1990-1-1 0:0:0`, by the conventions of CF and UDUNITS."""

import re

import numpy as np

from sketchreg.core import times

_STEPS = {
    "week": 7 * times.DAY,
    "day d": times.DAY,
    "hour hr h": 3600 * times.SECOND,
    "minute min": 60 * times.SECOND,
    "second sec s": times.SECOND,
    "millisecond millisec msec ms": 10**6,
    "microsecond microsec usec us": 1000,
    "nanosecond nsec ns": 1,
}
_ORIGIN = re.compile(
    r"(-?[0-9]{1,4})(?:-([0-9]{1,2})(?:-([0-9]{1,2}))?)?"
    r"(?:[T ]\s*([0-9]{1,2})(?::([0-9]{1,2})(?::([0-9]{1,2})(\.[0-9]*)?)?)?)?"
    r"\s*(?:Z|UTC|GMT)?\s*(?:([+-]|(?<= ))([01]?[0-9])(?::?([0-5][0-9]))?)?"
)


def step_of(word: str) -> int | None:
    """In nanoseconds. Months and years have no one length."""
    word = word.strip().lower()
    found = (n for names, n in _STEPS.items() if {word, word.removesuffix("s")} & {*names.split()})
    return next(found, None)


def origin_of(text: str, calendar: str) -> int | None:
    """Nanoseconds since 1970. None in a calendar, such as `noleap`, whose days are not real."""
    # UDUNITS also allows 20100615 and 0630, with nothing between the parts.
    text = re.sub(r"^([0-9]{4})([0-9]{2})([0-9]{2})(?![0-9])", r"\1-\2-\3", text.strip())
    text = re.sub(r"^([0-9-]+[T ][0-9]{2})([0-9]{2})", r"\1:\2", text)
    text = re.sub(r"^([0-9-]+[T ][0-9]{2}:[0-9]{2})([0-9]{2})", r"\1:\2", text)
    found = _ORIGIN.fullmatch(text)
    if not found or calendar not in ("", "standard", "gregorian", "proleptic_gregorian", "julian"):
        return None
    year, month, day = int(found[1]), int(found[2] or 1), int(found[3] or 1)
    if not (1 <= month <= 12 and 1 <= day <= 31 and year > 0):
        return None
    days = int(np.datetime64(f"{year:04}-{month:02}", "D").astype(np.int64)) + day - 1
    is_early = calendar != "proleptic_gregorian" and (year, month, day) < (1582, 10, 15)
    if calendar == "julian" or is_early:  # Before that day, the standard calendar is Julian.
        year -= month <= 2
        days += year // 100 - year // 400 - 2
    hours, minutes, seconds = (int(part or 0) for part in found.group(4, 5, 6))
    zone = (60 * int(found[9] or 0) + int(found[10] or 0)) * (-1 if found[8] == "-" else 1)
    seconds += 60 * (60 * hours + minutes - zone)
    return days * times.DAY + seconds * times.SECOND + round(float(f"0{found[7] or ''}") * 1e9)
