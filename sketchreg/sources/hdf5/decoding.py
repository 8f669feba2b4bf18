"""From the values that a dataset stores to those that its field means."""

from collections.abc import Callable
from functools import partial
from typing import Any

import h5py
import numpy as np

from sketchreg.errors import DataError
from sketchreg.sources.datasets import RowSlicer, as_arrow
from sketchreg.sources.hdf5.places import Place, is_bits, item_at
from sketchreg.sources.labels import arrow_labels


def _missing(values: np.ndarray, place: Place) -> Any:
    missing = np.zeros(values.shape, bool) if place.fills or place.valid else np.False_
    for fill in place.fills:
        missing |= values == fill
    if place.valid:
        missing |= (values < place.valid[0]) | (values > place.valid[1])
    return missing


def decoder(read: RowSlicer, place: Place, file: h5py.File, subject: str) -> RowSlicer:
    """From a dataset's rows to a field's. Codes stay codes."""

    def decode(start: int, stop: int) -> Any:
        values = read(start, stop)
        if place.member is not None:
            values = values[place.member].reshape(stop - start, -1)
        if place.column is not None:
            values = values[:, place.column : place.column + 1]
        if place.is_letters:
            values = np.char.rstrip(np.ascontiguousarray(values).view(f"S{values.shape[1]}"))
        if place.is_unsigned:
            values = values.view(values.dtype.str.replace("i", "u"))
        missing = _missing(values, place)
        if place.mask:
            missing = item_at(file, place.mask)[start:stop, ...][:, None]
        if place.is_scaled:
            values = values.astype(np.float64) * place.scale + place.offset
        if place.is_boolean:
            values = values != 0
        if place.clock:
            try:
                return place.clock.times(values, missing)
            except OverflowError:
                raise DataError(
                    f"{subject} has a value in rows {start:,} to {stop - 1:,} that is too large to "
                    "be a time. If it marks a missing one, name it in the _FillValue attribute."
                ) from None
        if missing is np.False_ or not missing.any():
            return values
        if values.dtype.kind in "SO":
            return np.where(missing, np.array(None), values)
        return np.ma.MaskedArray(values, missing)  # An identifier must not pass through float.

    return decode


def labeller(place: Place, file: h5py.File) -> Callable[[np.ndarray], Any]:
    """From a field's values to an Arrow array."""
    convert = partial(as_arrow, encoding=place.encoding)
    if place.names:
        codes, names = zip(*place.names)
        return partial(_looked_up, convert(np.array(names, object)), np.array(codes))
    if not place.labels:
        return convert
    dataset = item_at(file, place.labels)
    member = "values" if dataset.dtype.names else None
    stored = dataset[...][member] if member else dataset[...]
    if is_bits(dataset, member):
        stored = stored != 0
    if place.label_clock:
        stored = place.label_clock.times(stored, np.False_)
    labels = convert(stored)
    if stored.dtype.kind in "biufMm":  # The field is text, whatever its labels are.
        labels = convert(np.array(arrow_labels(labels), object))
    return partial(_looked_up, labels, np.arange(len(labels)))


def _looked_up(labels: Any, known: np.ndarray, codes: np.ndarray) -> Any:
    """A code that is not among the increasing `known`, such as -1, means missing."""
    import pyarrow as pa

    values = np.asarray(codes)
    is_absent = ~np.isin(values, known) | getattr(codes, "mask", False)
    return labels.take(pa.array(np.searchsorted(known, values), mask=is_absent))
