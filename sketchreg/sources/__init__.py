"""A file per format: schema, partitions and raw batches."""
