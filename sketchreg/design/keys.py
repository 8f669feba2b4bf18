"""Columns that tell rows apart and are not terms: clusters, fixed effects and groups."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sketchreg.core.labels import RowLabels, joint_labels
from sketchreg.design.labels import Labeller
from sketchreg.sources.base import Column

# The roles that may have several columns, and whose values are shown to the user. Any other role
# has one column, of which only the keys are kept.
LABELLED_ROLES = ("by",)


class Keys(NamedTuple):
    by_role: dict[str, np.ndarray]
    labels: dict[str, RowLabels]
    absent: dict[str, np.ndarray]  # By column, the rows that have no value.


def read_keys(
    roles: Mapping[str, Sequence[Column]],
    labellers: Mapping[Column, Labeller],
    arrays: list[Any],
    memos: dict[Any, Any],
) -> Keys:
    """`arrays` holds the Arrow array of each column, in the order of `roles`."""
    found, stored = Keys({}, {}, {}), iter(arrays)
    for role, columns in roles.items():
        parts = [labellers[column].read(next(stored), memos) for column in columns]
        for column, labels in zip(columns, parts):
            if (lacking := labels.missing_rows()) is not None:
                found.absent[column.name] = lacking
        labels = joint_labels(parts)
        found.by_role[role] = labels.row_keys()
        if role in LABELLED_ROLES:
            found.labels[role] = labels
    return found
