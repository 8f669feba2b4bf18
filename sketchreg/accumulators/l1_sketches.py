"""One-pass sketches that keep every ||A x||_1 within a factor polynomial in d.

Sums of Cauchy multiples of numbers are Cauchy at the scale of the numbers' l1 norm, and so, nearly,
is the largest of the numbers over exponential variables. Rows count with their full weight.
"""

import numpy as np

from sketchreg.accumulators.sketches import (
    BlockHadamard,
    Gaussian,
    Sketch,
    hadamard_transform,
    hash_rows,
    scatter_block,
)
from sketchreg.core.block import Block
from sketchreg.kernels import routines


def _cauchy(uniforms: np.ndarray) -> np.ndarray:
    return np.tan(np.pi * (uniforms - 0.5))


class SparseCauchy(Sketch):
    """CountSketch with Cauchy multipliers (Meng and Mahoney, STOC 2013)."""

    weight_power = 1.0
    takes_sparse = True

    def multipliers(self, uniforms: np.ndarray) -> np.ndarray:
        return _cauchy(uniforms)

    def update(self, block: Block) -> None:
        buckets, signs = hash_rows(self.random, block.stream, block.rows, self.size)
        uniforms = self.random.branch("scales").uniform(block.stream, block.rows)
        signs[:, 0] *= self.multipliers(uniforms)
        scatter_block(self.total, buckets, signs, block, self.weight_power)


class Exponential(SparseCauchy):
    """CountSketch with reciprocal exponential multipliers (Woodruff and Zhang, COLT 2013)."""

    def multipliers(self, uniforms: np.ndarray) -> np.ndarray:
        return -1 / np.log(uniforms)


class DenseCauchy(Gaussian):
    """Independent Cauchy entries (Sohler and Woodruff, STOC 2011)."""

    weight_power = 1.0

    def entries(self, random: "np.random.Generator", n_rows: int) -> np.ndarray:
        return _cauchy(random.random((n_rows, self.size))) / self.size


class FastCauchy(BlockHadamard):
    """Each run of rows and its Hadamard transform, scaled by Cauchy variables and hashed.

    No vector is concentrated in both, which tames the distortion (Clarkson et al., SODA 2013).
    """

    weight_power = 1.0

    def run_length(self) -> int:
        return 256

    def add_run(self, stream: int, rows: np.ndarray) -> None:
        for name, Z in (("plain", self.run), ("mixed", hadamard_transform(self.run))):
            random = self.random.branch(name)
            words = random.words(stream, rows, 2)
            buckets = (words[:, :1] % np.uint64(self.size)).astype(np.int32)
            scales = _cauchy(((words[:, 1:] >> 12) + 0.5) * 2.0**-52) / 2
            routines.scatter_rows(self.total, buckets, scales, Z)


L1_SKETCHES: dict[str, type[Sketch]] = {
    "exponential": Exponential,
    "cauchy": DenseCauchy,
    "fast-cauchy": FastCauchy,
    "sparse-cauchy": SparseCauchy,
}
