"""Instants and durations as text and as numbers. Each has one label and one value, however it
was stored. Whole nanoseconds are Python integers here, so nothing is rounded on the way."""

import datetime
import re
from typing import Any

import numpy as np

# The units in which times are numbers.
DATE, INSTANT, DURATION = "days since 1970-01-01", "seconds since 1970-01-01 UTC", "seconds"
SECOND, DAY_SECONDS = 10**9, 86400
DAY = DAY_SECONDS * SECOND
NANOSECONDS = {"s": SECOND, "ms": 10**6, "us": 1000, "ns": 1}

ISO_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")
ISO_TIME = re.compile(ISO_DATE.pattern + r"([T ][0-9]{2}:[0-9:.]+(Z| UTC|[+-][0-9:]{2,5})?)?")
# A time of day, or a duration as pandas and Python write it.
CLOCK = re.compile(
    r"(?:(-?[0-9]{1,6}) days?,? \+?)?([0-9]{1,6}):([0-5][0-9]):([0-5][0-9])(\.[0-9]+)?"
)
WHOLE_DAYS = re.compile(r"-?[0-9]{1,6} days?")


def _fraction(text: str | None) -> int:
    return int((text or ".")[1:10].ljust(9, "0"))


def parse_instant(text: str) -> int | None:
    """Nanoseconds since 1970, from ISO 8601. A time with no zone is in UTC."""
    fraction = re.search(r"(?<=:[0-9]{2})\.[0-9]+", text)
    whole = text.replace(fraction[0], "") if fraction else text
    try:
        time = datetime.datetime.fromisoformat(whole.removesuffix(" UTC"))
    except ValueError:
        return None
    seconds = int(time.replace(tzinfo=time.tzinfo or datetime.UTC).timestamp())
    return seconds * SECOND + _fraction(fraction[0] if fraction else None)


def parse_duration(text: str) -> int | None:
    """Nanoseconds, from `12:30:00`, `2 days` or `2 days 12:30:00`."""
    if not (found := CLOCK.fullmatch(text + " 00:00:00" if WHOLE_DAYS.fullmatch(text) else text)):
        return None
    days, hours, minutes, seconds = (int(part or 0) for part in found.groups()[:4])
    return days * DAY + (3600 * hours + 60 * minutes + seconds) * SECOND + _fraction(found[5])


def _decimals(nanoseconds: int) -> str:
    rest = nanoseconds % SECOND
    return f".{rest:09}".removesuffix("000") if rest else ""


def instant_label(nanoseconds: int) -> str:
    """`2024-01-31`, or `2024-01-31 12:30:00` if it is not midnight in UTC."""
    text = str(np.datetime64(nanoseconds // SECOND, "s")).replace("T", " ")
    return (text + _decimals(nanoseconds)).removesuffix(" 00:00:00")


def clock_label(nanoseconds: int) -> str:
    minutes, seconds = divmod(nanoseconds // SECOND, 60)
    return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}{_decimals(nanoseconds)}"


def duration_label(nanoseconds: int) -> str:
    """As Python writes it: `1 day, 2:00:00`."""
    days, rest = divmod(nanoseconds, DAY)
    clock = clock_label(rest).removeprefix("0")
    return f"{days} day{'' if abs(days) == 1 else 's'}, {clock}" if days else clock


def seconds(counts: Any, unit: str) -> Any:
    """From whole numbers of `unit`. One instant gives the same double in every unit."""
    if unit != "ns":
        return counts / (SECOND // NANOSECONDS[unit])
    microseconds, rest = divmod(counts, 1000)
    return microseconds / 1e6 + rest / 1e9
