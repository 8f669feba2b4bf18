"""How much of the fixed effects is left in the rows, after their estimates are subtracted.

Let P project onto the effects' dummies, and let q have independent uniform entries of variance 1.
For any z, (P q)'z has standard deviation ||P z||, which is what is left, and in that unit its
density is at most 0.41. The step that subtracts the effects gives each row its entries of P q,
for a few q, as `block.probes`.

Very uneven weights can hide a change of the effects from the iteration, which then misses it in P q
too. So weighted rows get one more probe: the error in solving for effects that are known. A hidden
change lies within the rows where that is not zero, and all that is left in those rows counts.
Source: Ball, Proc. Amer. Math. Soc. 97 (1986), for the density.
"""

import numpy as np

from sketchreg.core.block import Block
from sketchreg.core.state import Stateful

N_PROBES = 2
PROBE_MARGIN = 1000  # Two such numbers lie within 1/1000 of zero with a chance below 6e-7.
_MISSED = 1e-7  # An error in known effects, which lie between -1 and 1.


class Leftover(Stateful):
    STATE = ("products", "missed_squares", "n_missed")

    def __init__(self, width: int) -> None:
        self.products = np.zeros((N_PROBES, width))
        self.missed_squares, self.n_missed = np.zeros(width), 0
        self.nbytes = self.products.nbytes + self.missed_squares.nbytes

    def update(self, block: Block) -> None:
        assert block.probes is not None
        probes = block.probes[:, :N_PROBES]
        probes = probes if block.weights is None else probes * block.weights[:, None]
        self.products += np.hstack([probes.T @ block.features, probes.T @ block.targets])
        if len(rows := np.flatnonzero(np.abs(block.probes[:, N_PROBES:]) > _MISSED)):
            w, Z = block.row_weights()[rows], np.hstack([block.features[rows], block.targets[rows]])
            self.missed_squares += np.einsum("i,ij,ij->j", w, Z, Z)
            self.n_missed += int(np.count_nonzero(w))

    def merge(self, other: "Leftover") -> None:
        self.products += other.products
        self.missed_squares += other.missed_squares
        self.n_missed += other.n_missed

    def value(self) -> np.ndarray:
        """For each column z, a probable bound on ||P z||."""
        return PROBE_MARGIN * np.linalg.norm(self.products, axis=0) + np.sqrt(self.missed_squares)
