"""What sketchreg is timed against. Usage: peers.py NAME FILE; prints a JSON object."""

import json
import sys

import numpy as np

BLOCK_BYTES = 64 << 20


def blocks(path):
    """Row blocks (A, b), read the way that keeps memory flat."""
    if path.endswith(".h5"):
        import h5py

        with h5py.File(path) as file:
            A, b = file["A"], file["b"]
            step = max(4096, BLOCK_BYTES // 4 // (8 * A.shape[1]))
            for start in range(0, len(b), step):
                yield np.asarray(A[start : start + step], float), b[start : start + step]
    else:
        import pyarrow.parquet as pq

        file = pq.ParquetFile(path, pre_buffer=False, buffer_size=1 << 16)
        for batch in file.iter_batches(
            max(4096, BLOCK_BYTES // 4 // (8 * file.metadata.num_columns))
        ):
            Z = batch.to_tensor(row_major=False).to_numpy()
            yield Z[:, :-1], Z[:, -1]


def load(path):
    import h5py

    with h5py.File(path) as file:
        return file["A"][:], file["b"][:]


def cross_products(path):
    G = c = 0
    for A, b in blocks(path):
        G += A.T @ A
        c += b @ A
    return G, c


def script(path):
    """Streaming normal equations, on threaded BLAS."""
    return {"coef": np.linalg.solve(*cross_products(path)).tolist()}


def script_leverage(path):
    """The script, and then a pass of exact scores."""
    W = np.linalg.inv(np.linalg.cholesky(cross_products(path)[0])).T
    scores = np.concatenate([np.einsum("ij,ij->i", U := A @ W, U) for A, _ in blocks(path)])
    return {"top": np.argpartition(-scores, 20)[:20].tolist()}


def read(path):
    """Reading alone, as the script does it."""
    return {"rows": sum(len(b) for _, b in blocks(path))}


def raw_read(path):
    with open(path, "rb", buffering=0) as file:
        buffer = bytearray(4 << 20)
        return {"bytes": sum(iter(lambda: file.readinto(buffer), 0))}


def scikit_learn(path):
    from sklearn.linear_model import LinearRegression

    model = LinearRegression(fit_intercept=False, copy_X=False).fit(*load(path))
    return {"coef": model.coef_.tolist()}


def dask_lstsq(path):
    import dask.array as da
    import h5py

    with h5py.File(path) as file:
        d = file["A"].shape[1]
        step = max(4 * d, BLOCK_BYTES // (8 * d))
        A, b = da.from_array(file["A"], (step, d)), da.from_array(file["b"], step)
        return {"coef": da.linalg.lstsq(A, b)[0].compute().tolist()}


def statsmodels_median(path):
    from statsmodels.regression.quantile_regression import QuantReg

    A, b = load(path)
    return {"coef": QuantReg(b, A).fit(0.5).params.tolist()}


def parse_csv(_):
    """pyarrow's streaming parser alone, on standard input."""
    import pyarrow.csv

    return {"rows": sum(len(batch) for batch in pyarrow.csv.open_csv(sys.stdin.buffer))}


PEERS = {
    "parse-csv": parse_csv,
    "raw-read": raw_read,
    "statsmodels": statsmodels_median,
    "script": script,
    "script-leverage": script_leverage,
    "read": read,
    "scikit-learn": scikit_learn,
    "dask": dask_lstsq,
}

if __name__ == "__main__":
    print(json.dumps(PEERS[sys.argv[1]](*sys.argv[2:])))
