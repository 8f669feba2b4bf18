import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import sketchreg
from sketchreg import DataError
from tests.helpers import EXACT_METHODS, columns, hat_values, lstsq, simple, warned, with_ones


@pytest.fixture
def data(small_blocks):
    small_blocks()
    return columns(*simple(9000)) | {"w": np.ones(9000), "unused": np.full(9000, np.inf)}


OPTIONS = {"weights": "w", "exclude": "unused"}


@pytest.mark.parametrize("method", EXACT_METHODS)
def test_incomplete_rows_are_dropped_and_counted(data, method):
    A, b = simple(9000)
    data["x1"][:600] = data["y"][8000] = data["w"][8001] = np.nan
    data["x2"] = pa.array(data["x2"], mask=np.isin(np.arange(9000), [8000, 8999]))
    complete = np.delete(np.arange(9000), [*range(600), 8000, 8001, 8999])
    fit = sketchreg.solve(data, method=method, eps=0, **OPTIONS)
    assert_allclose(fit.coef, lstsq(with_ones(A)[complete], b[complete]), rtol=1e-10)
    assert (fit.n_rows, fit.n_dropped) == (8397, 603)
    assert fit.dropped_by_column == {"x1": 600, "x2": 2, "y": 1, "w": 1}
    assert "600 in 'x1'" in warned(fit, "rows-dropped")[0]
    scores = sketchreg.leverage(data, **OPTIONS).leverage
    assert_allclose(scores[complete], hat_values(with_ones(A)[complete]))
    assert np.isnan(scores).sum() == 603


@pytest.mark.parametrize(
    ("column", "value", "options", "fault"),
    [
        ("x2", np.inf, {}, "is inf"),
        ("y", -np.inf, {}, "is -inf"),
        ("w", np.inf, {}, "is inf"),
        ("w", -1, {}, "negative"),
        ("x0", np.nan, {"missing": "error"}, "missing"),
    ],
)
def test_bad_values_name_their_row_and_column(data, column, value, options, fault):
    data[column][8765] = value
    if not options:
        data["x3"][8765] = np.nan  # Dropping the row does not excuse it.
    with pytest.raises(DataError, match=f"column '{column}', row 8,765.*{fault}"):
        sketchreg.solve(data, threads=2, **OPTIONS, **options)


def test_too_many_dropped_rows(data):
    data["x1"][:1000] = np.nan
    assert sketchreg.solve(data, max_dropped=0.2, **OPTIONS).n_dropped == 1000
    with pytest.raises(DataError, match="--max-dropped 0.1"):
        sketchreg.solve(data, max_dropped=0.1, **OPTIONS)
    data["x1"][:] = np.nan
    with pytest.raises(DataError, match="no rows are left.*9,000 in 'x1'"):
        sketchreg.solve(data, **OPTIONS)
