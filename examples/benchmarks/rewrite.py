"""Stores generated data another way, chosen by OUTPUT's ending. Usage: rewrite.py FILE OUTPUT"""

import sys

import h5py
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq


def rewrite(path, output):
    if output.endswith(".h5"):
        options = {"compression": "gzip"} if "gzip" in output[-8:] else {"dtype": "float32"}
        with h5py.File(path) as source, h5py.File(output, "w") as file:
            for name in ("A", "b"):
                file.create_dataset(name, data=source[name][:], **options)
    elif output.endswith(".parquet"):
        table = pq.read_table(path)
        pq.write_table(table, output, row_group_size=len(table))
    else:
        file = pq.ParquetFile(path)
        with pa.output_stream(output) as sink, pa.csv.CSVWriter(sink, file.schema_arrow) as writer:
            for batch in file.iter_batches():
                writer.write_batch(batch)


if __name__ == "__main__":
    rewrite(*sys.argv[1:])
