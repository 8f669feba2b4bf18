"""Columns that tell rows apart and are not terms: clusters, fixed effects and groups."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sketchreg.core.block import Label
from sketchreg.design.labels import Labeller
from sketchreg.sources.base import Column

# The roles that may have several columns, and whose values are shown to the user. Any other role
# has one column, and its values become 64-bit keys.
LABELLED_ROLES = ("by",)


class Keys(NamedTuple):
    by_role: dict[str, np.ndarray]
    labels: dict[str, list[Label]]
    absent: dict[str, np.ndarray]  # By column, the rows that have no value.


def read_keys(
    roles: Mapping[str, Sequence[Column]], labellers: Mapping[Column, Labeller], arrays: list[Any]
) -> Keys:
    """`arrays` holds the Arrow array of each column, in the order of `roles`."""
    found, stored = Keys({}, {}, {}), iter(arrays)
    for role, columns in roles.items():
        for column in columns:
            if role not in LABELLED_ROLES:
                keys, absent = labellers[column].keys(next(stored))
                found.by_role[role], found.absent[column.name] = keys, absent
                continue
            names, codes = labellers[column].distinct(next(stored))
            found.absent[column.name] = np.array([name is None for name in names])[codes]
            labels: list[Label] = [(name or "",) for name in names]
            if role in found.labels:  # Number the combinations with the columns so far.
                earlier, combined = found.labels[role], found.by_role[role] * len(names) + codes
                pairs, codes = np.unique(combined, return_inverse=True)
                labels = [earlier[i] + labels[j] for i, j in zip(*np.divmod(pairs, len(names)))]
            found.by_role[role], found.labels[role] = codes, labels
    return found
