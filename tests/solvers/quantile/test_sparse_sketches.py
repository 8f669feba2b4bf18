import numpy as np
import pytest
from scipy import sparse

import sketchreg
from sketchreg.accumulators.gram import Gram
from sketchreg.core.block import Block
from tests.helpers import warned


def problem(n=12_000, d=100):
    rng = np.random.default_rng(0)
    columns = rng.integers(d - 2, size=3 * n)
    columns[:2] = d - 2, d - 1  # Two columns with one entry each, in the same row.
    columns[4] = d - 1
    A = sparse.csr_array((rng.standard_normal(3 * n), (np.arange(3 * n) // 3, columns)), (n, d))
    return A, A @ rng.standard_normal(d) + rng.laplace(size=n)


@pytest.mark.parametrize(("method", "passes", "most"), [("sketch", 1, 2.0), ("sample", 3, 1.1)])
def test_sparse_rows_need_no_gram_matrix_and_stay_sparse(method, passes, most, monkeypatch):
    (A, b), stacked = problem(), Block.stacked

    def only_dense(block, *arguments, **options):
        assert block.sparse is None
        return stacked(block, *arguments, **options)

    monkeypatch.setattr(Block, "stacked", only_dense)
    monkeypatch.delattr(Gram, "update")
    fit = sketchreg.solve(A, b, loss="l1", method=method, eps=0.1 if method == "sample" else None)
    assert (fit.passes, fit.rank) == (passes, 100)
    # The noise alone has a mean size of 1, and the best fit is within a percent of that.
    assert np.abs(b - A @ fit.coef).mean() < most


def test_rank_that_the_sketch_lacks_is_checked_on_the_data():
    A, b = problem()
    fit = sketchreg.solve(sparse.hstack([A, A[:, :1]], "csr"), b, loss="l1", method="sketch")
    assert (fit.passes, fit.rank) == (2, 100) and warned(fit, "rank-deficient")
