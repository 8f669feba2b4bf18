import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import sketchreg
from sketchreg import DataError, OptionError
from tests.helpers import columns, lstsq, simple, with_ones, write_hdf5

A, b = simple(200)


def table(*names):
    rng = np.random.default_rng(0)
    return {name: rng.standard_normal(50) for name in names}


@pytest.mark.parametrize(
    ("names", "target"),
    [("u v Y", "Y"), ("Label u", "Label"), ("x y", "y"), ("a b", "b"), ("a b c y", "y")],
)
def test_the_target_is_found_by_name(names, target):
    assert sketchreg.solve(table(*names.split())).target == target


@pytest.mark.parametrize("names", ["a b c", "x y z", "y target u", "u v"])
def test_an_unclear_target_lists_the_choices(names):
    with pytest.raises(DataError, match=f"-y: '{names.split()[0]}'"):
        sketchreg.solve(table(*names.split()))


@pytest.mark.parametrize(
    ("options", "names"),
    [
        ({}, ["u1", "u2", "a,b", "u*", "w"]),
        ({"features": "u2, u1"}, ["u2", "u1"]),
        ({"features": ["a,b", "u*"]}, ["a,b", "u*"]),
        ({"features": "u?", "exclude": "u2"}, ["u1", "u*"]),
        ({"features": "*", "weights": "w"}, ["u1", "u2", "a,b", "u*"]),
    ],
)
def test_features(options, names):
    data = table("u1", "u2", "a,b", "u*", "y") | {"w": np.arange(50), "note": ["text"] * 50}
    assert sketchreg.solve(data, **options).names == ["intercept", *names]


def test_mistakes_in_names():
    data = table("price", "y") | {"city": ["x"] * 50}
    with pytest.raises(DataError, match="Did you mean 'price'"):
        sketchreg.solve(data, features="prise")
    assert sketchreg.solve(data, features="Price").names[1] == "price"
    with pytest.raises(DataError, match="'city' holds string"):
        sketchreg.solve(data, "city")
    with pytest.raises(OptionError, match="both the target and a feature"):
        sketchreg.solve(data, "y", features="price,y")


def test_our_names_give_way_to_the_users():
    data = table("intercept", "row", "leverage", "y")
    assert sketchreg.solve(data).names[:2] == ["_intercept", "intercept"]
    result = sketchreg.leverage(data, keep="row,leverage")
    assert list(result.columns) == ["_row", "_leverage", "row", "leverage"]


@pytest.mark.parametrize(
    ("datasets", "options"),
    [
        ({"A": A, "b": b, "other": A[:, :2], "w": b}, {}),
        ({"train/X": A, "train/y": b[:, None]}, {}),
        ({"inputs": A, "outputs": b, "settings": b[:3]}, {}),
        ({"M": np.column_stack([A, b])}, {"target": -1}),
        ({"M": np.column_stack([A, b])}, {"target": "x4", "features": "x[0-3]"}),
        ({"p/X": A, "p/y": b, "q/X": -A, "q/y": b}, {"target": "/p/y"}),
        ({"P": A, "Q": -A, "r": b}, {"features": "P"}),
    ],
)
def test_matrices_in_hdf5(tmp_path, datasets, options):
    fit = sketchreg.solve(write_hdf5(tmp_path / "a.h5", **datasets), **options)
    assert fit.names == ["x0", "x1", "x2", "x3"]
    assert_allclose(fit.coef, lstsq(A, b))


def test_unclear_matrices_are_listed(tmp_path):
    with pytest.raises(DataError, match="several matrices: 'P', 'Q'"):
        sketchreg.solve(write_hdf5(tmp_path / "a.h5", P=A, Q=A, r=b))


@pytest.mark.parametrize("make", [dict, pa.table, pd.DataFrame])
def test_tables_in_memory(make):
    expected = lstsq(with_ones(A), b)
    assert_allclose(sketchreg.solve(make(columns(A, b))).coef, expected)
    assert_allclose(sketchreg.solve(make(columns(A)), pd.Series(b)).coef, expected)


def test_arrays_in_memory():
    for matrix in (A.tolist(), np.asfortranarray(A), np.repeat(A, 2, axis=1)[:, ::2]):
        assert_allclose(sketchreg.solve(matrix, b.tolist()).coef, lstsq(A, b))
    assert_allclose(sketchreg.solve(A[::-1], b[::-1]).coef, lstsq(A, b))
    assert_allclose(sketchreg.solve(A[:, 0], b).coef, lstsq(A[:, :1], b))
    masked = np.ma.masked_array(b, np.arange(200) < 9)
    assert_allclose(sketchreg.solve(A, masked).coef, lstsq(A[9:], b[9:]))
    assert sketchreg.solve({"y": b}).coef == pytest.approx([b.mean()])


@pytest.mark.parametrize("target", [None, "y"])
@pytest.mark.parametrize(
    ("datasets", "fault"),
    [
        ({"X": A[1:], "id": b}, "199 rows"),
        ({"X": A.T, "Z": A}, "transposed"),
        ({"X": A[1:, :, None], "w": b}, "199 rows"),
        ({"age": A[:, 0], "income": A[1:, 1]}, "199"),
    ],
)
def test_a_faulty_dataset_is_never_passed_over_for_another(tmp_path, datasets, fault, target):
    with pytest.raises(DataError, match=fault):
        sketchreg.solve(write_hdf5(tmp_path / "a.h5", y=b, **datasets), target)


def test_small_datasets_beside_a_table_are_not_features(tmp_path):
    path = write_hdf5(tmp_path / "a.h5", y=b, age=A[:, 0], calibration=np.eye(3), knobs=b[:2])
    assert sketchreg.solve(path).names == ["intercept", "age"]


@pytest.mark.parametrize("widths", [(2, 3), (3, 2)])
def test_matrices_of_unequal_width(tmp_path, widths):
    paths = [write_hdf5(tmp_path / f"{d}.h5", X=A[:, :d], y=b) for d in widths]
    with pytest.raises(DataError, match="2 columns in"):
        sketchreg.solve(paths)


def test_data_frames_as_people_pass_them():
    frame = pd.DataFrame(columns(A, b) | {"mixed": [1, "a"] * 100, "w": 1.0})
    frame["group"] = pd.Categorical(np.arange(200) % 3)
    for target in (frame.y, frame[["y"]]):
        assert_allclose(
            sketchreg.solve(frame, target, weights=frame.w).coef, lstsq(with_ones(A), b)
        )
    with pytest.raises(DataError, match="index of the target"):
        sketchreg.solve(frame, frame.y[::-1])
    with pytest.raises(DataError, match="cannot tell"):
        sketchreg.solve(frame.rename(columns={"y": "label", "x0": "u"}).set_index("label"))
    records = pd.DataFrame(columns(A, b)).to_records(index=False)
    assert_allclose(sketchreg.solve(records).coef, lstsq(with_ones(A), b))
