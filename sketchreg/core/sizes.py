"""Sizes in bytes."""

import math

MIB = 1 << 20


def format_size(n_bytes: float) -> str:
    """A size that --memory reads back as at least `n_bytes`."""
    for unit, step, start in (("G", 1 << 30, 10 << 30), ("M", MIB, MIB), ("K", 1024, 1024)):
        if n_bytes >= start:
            return f"{math.ceil(n_bytes / step)}{unit}"
    return f"{math.ceil(n_bytes)}B"
