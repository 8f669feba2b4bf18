"""numpy's .npy files."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchreg.core.messages import count
from sketchreg.core.notices import Notices
from sketchreg.errors import DataError
from sketchreg.sources.arrays import ArrayShard
from sketchreg.sources.base import FormatOptions, Shard


@dataclass(frozen=True)
class _Stored:
    """An array on disk. Each slice maps the file afresh, or its pages would stay resident."""

    path: str
    layout: dict[str, Any]
    member: str | None
    transposed: bool

    def _mapped(self) -> np.ndarray:
        array: np.ndarray = np.memmap(self.path, mode="r", **self.layout)
        array = array if self.member is None else array[self.member]
        return array.T if self.transposed and array.shape[1:] != (1,) else array

    @property
    def shape(self) -> tuple[int, ...]:
        return self._mapped().shape

    @property
    def dtype(self) -> np.dtype:
        return self._mapped().dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        return np.array(self._mapped()[rows], order="K")


class NpyShard(ArrayShard):
    format = "NumPy"

    def __init__(self, path: str, label: str, options: FormatOptions, notices: Notices) -> None:
        try:
            mapped = np.load(path, mmap_mode="r", allow_pickle=False)
        except (ValueError, OSError, EOFError) as error:
            cause = "holds Python objects" if "object" in str(error) else "is damaged or cut short"
            raise DataError(f"{label} {cause} ({error}). Save it again, as numbers.") from error
        if (n_more := os.path.getsize(path) - mapped.offset - mapped.nbytes) > 0:
            notices.warn(
                "unread-data",
                f"{label} has {count(n_more, 'byte')} after its first array, which are not read. "
                "If arrays were saved one after another, give each a file of its own.",
            )
        layout = {"dtype": mapped.dtype, "shape": mapped.shape, "offset": mapped.offset}
        layout["order"] = "F" if np.isfortran(mapped) else "C"
        members: Any = mapped.dtype.names or [None]
        stored = (_Stored(os.path.abspath(path), layout, m, options.transpose) for m in members)
        super().__init__({each.member or "A": each for each in stored}, label, path)
        self.has_names = bool(mapped.dtype.names)

    def fingerprint(self) -> bytes:
        return Shard.fingerprint(self)
