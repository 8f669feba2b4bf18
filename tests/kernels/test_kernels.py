import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from sketchreg.dense import factor
from sketchreg.kernels import routines


@pytest.fixture(params=["narrow", "direct", "fallback"], autouse=True)
def route(request, monkeypatch):
    if request.param != "narrow":
        monkeypatch.setattr(routines, "NARROW", 0)
    if request.param == "fallback":
        monkeypatch.setattr(routines, "_routine", lambda name: None)
        monkeypatch.setattr(routines, "_scatter_routine", lambda: None)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(("rows", "width"), [(40, 7), (1, 7), (40, 1), (1, 1), (3, 7), (40, 70)])
def test_dense_kernels_on_rows_of_a_larger_matrix(order, rows, width):
    rng = np.random.default_rng(0)
    whole = np.array(rng.standard_normal((50, width)), order=order)
    Z = whole[5 : 5 + rows].copy()
    G = np.zeros((width, width), order="F")
    for _ in range(2):
        routines.add_gram(G, whole[5 : 5 + rows])
    assert_allclose(np.triu(G), 2 * np.triu(Z.T @ Z), atol=1e-12)

    U = np.asfortranarray(np.triu(rng.standard_normal((width, width))))
    product = routines.multiply_triangle(whole.copy(order)[5 : 5 + rows], U)
    assert_allclose(product, Z @ U, atol=1e-12)

    R = U.copy("F")
    routines.fold_rows(R, whole[5 : 5 + rows])
    assert_allclose(R.T @ R, U.T @ U + Z.T @ Z, atol=1e-11)


def test_scatter_adds_in_place():
    Y, Z = np.ones((3, 2)), np.array([[1.0, 2.0], [3.0, 4.0]])
    routines.scatter_rows(Y, np.array([[0, 2], [0, 1]]), np.array([[1.0, -1.0], [2.0, 1.0]]), Z)
    assert Y.tolist() == [[8, 11], [4, 5], [0, -1]]


def test_triangles():
    rng = np.random.default_rng(0)
    R = np.asfortranarray(np.triu(rng.standard_normal((9, 9))) + 4 * np.eye(9)) * np.logspace(
        -9, 9, 9
    )
    B = rng.standard_normal((9, 2))
    for transposed in (False, True):
        wanted = scipy.linalg.solve_triangular(R, B, int(transposed))
        assert_allclose(factor.solve_triangle(R, B, transposed), wanted, 1e-12)
    assert_allclose(factor.inverse(R), scipy.linalg.solve_triangular(R, np.eye(9)), 1e-12)
    assert factor.inverse(R).flags.f_contiguous
    assert_allclose(factor.root_of(np.triu(R.T @ R)), R, 1e-11)
    assert factor.root_of(np.array([[1.0, 2], [0, 1]])) is None


@pytest.mark.parametrize("has_small_kernels", [False, True])
@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("m", [1, 31, 32, 49, 100, 160, 201])
def test_products_by_panels(m, order, has_small_kernels, monkeypatch):
    monkeypatch.setattr(routines, "has_small_kernels", lambda: has_small_kernels)
    rng = np.random.default_rng(m)
    U = np.triu(rng.integers(-9, 9, (m, m)))
    for n in (0, 5, 1024, 1300):
        whole = rng.integers(-9, 9, (n, m))
        Z, G = np.array(whole, float, order=order), np.full((m, m), np.nan, order="F")
        routines.add_gram(G, Z if n else np.zeros((1, m)), overwrite=True)
        routines.add_gram(G, Z if n else np.zeros((1, m)))
        assert np.array_equal(np.triu(G), np.triu(2 * whole.T @ whole))
        out = np.full((n, m), np.nan, np.float32, order=order)
        routines.triangle_product(Z.astype(np.float32), U.astype(np.float32), out)
        assert np.array_equal(out, whole @ U)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("shape", [(7,), (7, 3)])
def test_substitution_in_a_corner_of_a_matrix(shape, order):
    rng = np.random.default_rng(0)
    R = np.array(np.triu(rng.random((9, 9))) + np.eye(9), order=order)[:7, :7]
    B = rng.random(shape)
    assert np.allclose(R @ routines.substitute(R, B, False), B, rtol=1e-13)
    assert np.allclose(R.T @ routines.substitute(R, B, True), B, rtol=1e-13)
