"""Times an iteration's pass over sparse data of ten non-zeros a row, at two widths.

A pass is the median time between two reports of the gap, so it includes the dense algebra.
"""

import logging

import numpy as np
import scipy.sparse

import sketchreg

ROWS, PER_ROW = 2_000_000, 10


class Clock(logging.Handler):
    """Notes when each pass reports its gap."""

    def __init__(self):
        super().__init__()
        self.times = []

    def emit(self, record):
        if record.getMessage().startswith("Pass "):
            self.times.append(record.created)


def seconds_a_pass(cols):
    rng, n = np.random.default_rng(0), ROWS * PER_ROW
    parts = rng.standard_normal(n), rng.integers(0, cols, n, np.int32), np.arange(0, n + 1, PER_ROW)
    A = scipy.sparse.csr_array(parts, (ROWS, cols))
    b = A @ rng.standard_normal(cols) + rng.standard_normal(ROWS)
    logger, clock = logging.getLogger("sketchreg"), Clock()
    logger.setLevel(logging.INFO)
    logger.handlers = [clock]
    sketchreg.solve(A, b, eps=1e-10, sketch_rows=4 * cols)
    return np.median(np.diff(clock.times))


if __name__ == "__main__":
    narrow, wide = seconds_a_pass(500), seconds_a_pass(5000)
    print(f"500 columns: {narrow:.3f} s; 5,000 columns: {wide:.3f} s; ratio {wide / narrow:.2f}")
