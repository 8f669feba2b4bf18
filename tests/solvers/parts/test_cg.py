import itertools

import numpy as np
from numpy.testing import assert_allclose
from scipy.sparse.linalg import cg

from sketchreg.solvers.parts.cg import conjugate_gradients


def test_the_iterates_are_those_of_scipy():
    rng = np.random.default_rng(0)
    G, B = rng.standard_normal((60, 20)) * np.geomspace(1, 30, 20), rng.standard_normal((20, 2))
    M = G.T @ G
    jacobi = np.diag(1 / np.diag(M))
    moves = itertools.islice(conjugate_gradients(M.dot, B, jacobi.dot), 6)
    X = sum(move.alpha * move.p for move in moves)
    for x, b in zip(X.T, B.T):
        assert_allclose(x, cg(M, b, M=jacobi, maxiter=6, rtol=0)[0], 1e-9)
