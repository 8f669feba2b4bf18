import json
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import sketchreg
from tests.helpers import columns, lstsq, problem, true_gap, with_ones, write_hdf5

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.parametrize("ending", ["parquet", "h5"])
@pytest.mark.parametrize("is_table", [True, False])
def test_a_stored_sample_fits_the_same_model(tmp_path, ending, is_table):
    A, b = problem(0, "leverage-one", 30_000, 6)
    data = columns(A, b) if is_table else write_hdf5(tmp_path / "all.h5", A=A, b=b)
    drawn = sketchreg.sample(data, rows=3000, output=tmp_path / f"s.{ending}")
    fit = sketchreg.solve(tmp_path / f"s.{ending}")
    design, root = with_ones(A) if is_table else A, np.sqrt(drawn.weight)
    assert (len(set(drawn.row)), drawn.passes, fit.std_err) == (3000, 2, None)
    assert drawn.table["x4"].to_pylist() == A[drawn.row, 4].tolist()
    assert_allclose(fit.coef, lstsq(design[drawn.row] * root[:, None], b[drawn.row] * root))
    assert_allclose(sketchreg.solve(drawn.table).coef, fit.coef)
    assert true_gap(design, b, fit.coef) < 0.01


def test_a_sample_carries_the_datas_weights_and_avoids_its_names():
    A, b = problem(0, "gaussian", 20_000, 2)
    w = np.where(b > 0, 9.0, 1.0)
    data = {"_row": A[:, 0], "_weight": A[:, 1], "y": b, "w": w}
    drawn = sketchreg.sample(data, rows=2000, weights="w")
    assert drawn.table.column_names == ["_row", "_weight", "y", "__row", "__weight"]
    root = np.sqrt(w)
    coef = sketchreg.solve(drawn.table).coef
    assert true_gap(with_ones(A) * root[:, None], b * root, coef) < 0.01


def test_asking_for_every_row_gives_the_data():
    drawn = sketchreg.sample(*problem(0, "gaussian", 50, 2), rows=999)
    assert drawn.row.tolist() == list(range(50)) and (drawn.weight == 1).all()


@pytest.mark.parametrize("name", ["sample-v1.parquet", "sample-v1.h5"])
def test_samples_of_format_1_still_open(name):
    stored = json.loads((FIXTURES / "fit-v1.json").read_text())
    fit = sketchreg.solve(FIXTURES / name).to_dict()
    assert set(stored) <= set(fit)
    assert (fit["names"], fit["target"]) == (["intercept", "size", "age"], "price")
    assert stored["design"].items() <= fit["design"].items()
    assert_allclose(fit["coef"], stored["coef"], rtol=1e-10)


@pytest.mark.parametrize(
    ("record", "fault"), [('{"format_version": 99}', "Upgrade"), ("[", "damaged")]
)
def test_an_unknown_record_is_refused(record, fault):
    table = pq.read_table(FIXTURES / "sample-v1.parquet")
    with pytest.raises(sketchreg.DataError, match=fault):
        sketchreg.solve(table.replace_schema_metadata({"sketchreg": record}))
