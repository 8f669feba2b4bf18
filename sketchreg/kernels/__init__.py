"""The innermost loops: BLAS, exact sums and products, and sums by key."""
