"""Intervals around predictions: t times the root of a'Va, for a row a and the stored covariance V.

A prediction interval adds the variance of one more observation.

Each entry of V was rounded relative to s_i s_j, for the standard errors s. So a'Va is known only to
within a few roundings of (sum |a_i| s_i)^2, however it is summed. That dwarfs a'Va when a feature
lies far from zero for its spread, and so each row's bound is checked.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchreg.core.block import Block
from sketchreg.core.slices import slices

# In units of that square. Against fits of centred data, the worst error was a third of this.
_ROUNDING = 4 * np.finfo(float).eps
SURE_ERROR, WORST_ERROR = 1e-6, 1e-2  # Of a width. Beyond these it gets a warning, and no value.
_TILE_VALUES = 1 << 17  # Entries of V that are gathered at once.
TILE_BYTES = 6 * 8 * _TILE_VALUES


@dataclass(frozen=True, eq=False)
class Intervals:
    """Each array has an entry for each fit."""

    vcov: np.ndarray  # The intercept comes first, as zeros if there is none. NaN if undefined.
    std_err: np.ndarray
    critical: np.ndarray
    noise: np.ndarray  # The variance of an observation of weight 1, or 0 for a confidence interval.

    def half_widths(self, block: Block, fits: int | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By one fit, or by each row's own. Also a bound on the relative error of each."""
        variances, sizes = np.empty((2, len(block)))
        sparse = None if block.sparse is None else block.sparse.tocsr()
        m = 1 + block.features.shape[1]
        most = 0 if sparse is None else int(np.diff(sparse.indptr).max(initial=0))
        row_values = most * (m + most) + (m if isinstance(fits, int) else m * m)
        step = max(_TILE_VALUES // row_values, 1)
        with np.errstate(all="ignore"):
            for rows in slices(len(block), step):
                dense = np.insert(block.features[rows], 0, 1.0, axis=1)
                own = fits if isinstance(fits, int) else fits[rows]
                variances[rows], sizes[rows] = self._dense_part(dense, own)
                if sparse is not None:
                    more, larger = self._sparse_part(dense, sparse[rows], own)
                    variances[rows] += more
                    sizes[rows] += larger
            variances += self.noise[fits] / block.row_weights()
            errors = _ROUNDING / 2 * sizes**2 / np.maximum(variances, 0)
            errors[np.isnan(errors)] = 0.0  # There is no variance, or nothing to round.
            halves = self.critical[fits] * np.sqrt(variances)
        return np.where(errors > WORST_ERROR, np.nan, halves), errors

    def _dense_part(self, dense: np.ndarray, fits: int | np.ndarray) -> tuple[Any, Any]:
        m = dense.shape[1]
        V, errors = self.vcov[fits, :m, :m], self.std_err[fits, :m]
        along = dense @ V if V.ndim == 2 else np.einsum("ij,ijk->ik", dense, V)
        return np.einsum("ij,ij->i", along, dense), np.einsum("...j,...j", np.abs(dense), errors)

    def _sparse_part(
        self, dense: np.ndarray, sparse: Any, fits: int | np.ndarray
    ) -> tuple[Any, Any]:
        """It takes only the entries of V at a row's non-zeros, which are padded to one length."""
        m, lengths = dense.shape[1], np.diff(sparse.indptr)
        is_stored = np.arange(lengths.max()) < lengths[:, None]
        columns, values = np.zeros(is_stored.shape, np.intp), np.zeros(is_stored.shape)
        columns[is_stored], values[is_stored] = m + sparse.indices, sparse.data
        own = np.reshape(fits, (-1, 1))
        among = self.vcov[own[:, None], columns[:, :, None], columns[:, None, :]]
        along = 2 * np.einsum("ijk,ik->ij", self.vcov[own, columns, :m], dense)
        along += np.einsum("ijk,ik->ij", among, values)
        sizes = np.einsum("ij,ij->i", np.abs(values), self.std_err[own, columns])
        return np.einsum("ij,ij->i", along, values), sizes
