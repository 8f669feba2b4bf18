"""Against moto's S3 server on loopback, with dummy keys."""

import boto3
import numpy as np
import pytest
import s3fs
from moto.server import ThreadedMotoServer

import sketchreg
from sketchreg import DataError
from sketchreg.solvers.parts import factoring
from sketchreg.sources import remote
from sketchreg.sources.hdf5 import rows as hdf5_rows
from tests.helpers import (
    columns,
    lstsq,
    rows_of,
    simple,
    slow,
    write_csv,
    write_hdf5,
    write_parquet,
)

pytestmark = pytest.mark.xdist_group("s3")
A, b = simple(30_000)
TABLE = columns(A, b)


@pytest.fixture(scope="module")
def bucket(tmp_path_factory):
    server, nowhere = (
        ThreadedMotoServer("127.0.0.1", 0, False),
        str(tmp_path_factory.mktemp("aws") / "none"),
    )
    server.start()
    settings = {
        "AWS_ENDPOINT_URL": "http://127.0.0.1:{1}".format(*server.get_host_and_port()),
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": nowhere,
        "AWS_SHARED_CREDENTIALS_FILE": nowhere,
        "no_proxy": "127.0.0.1",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name in ("AWS_PROFILE", "AWS_ENDPOINT_URL_S3", "AWS_SESSION_TOKEN"):
            patch.delenv(name, False)
        for name, value in settings.items():
            patch.setenv(name, value)
        yield boto3.resource("s3", endpoint_url=settings["AWS_ENDPOINT_URL"]).create_bucket(
            Bucket="data"
        )
    s3fs.S3FileSystem.clear_instance_cache()
    server.stop()


@pytest.fixture
def upload(bucket):
    def put(path, key):
        bucket.upload_file(str(path), key)
        return f"s3://data/{key}"

    return put


@pytest.fixture
def ranges(monkeypatch):
    """The length of each range asked for. An exception put in `faults` is raised once instead."""
    fetch, asked, faults = s3fs.S3FileSystem._cat_file, [], []

    async def counted(self, path, start, end):
        if faults:
            raise faults.pop()
        asked.append(end - start)
        return await fetch(self, path, start=start, end=end)

    monkeypatch.setattr(s3fs.S3FileSystem, "_cat_file", counted)
    monkeypatch.setattr(remote, "PAUSES", (0, 0, 0))
    s3fs.S3FileSystem.clear_instance_cache()
    yield asked, faults
    s3fs.S3FileSystem.clear_instance_cache()


WRITERS = {
    "contiguous.h5": lambda path: write_hdf5(path, A=A, b=b),
    "gzip.h5": lambda path: write_hdf5(
        path, {"chunks": (4000, 4), "compression": "gzip"}, A=A, b=b
    ),
    "lzf.h5": lambda path: write_hdf5(path, {"compression": "lzf"}, A=A, b=b),
    "d.parquet": lambda path: write_parquet(path, TABLE, row_group_size=7000),
    "d.csv": lambda path: write_csv(path, TABLE),
    "d.csv.gz": lambda path: write_csv(path, TABLE),
    "d.csv.zip": lambda path: write_csv(path, TABLE),
}


@pytest.mark.parametrize("name", [slow(name) if ".csv." in name else name for name in WRITERS])
def test_formats(upload, tmp_path, name, small_blocks):
    small_blocks(3000)
    path = WRITERS[name](tmp_path / name)
    options = {"intercept": False, "threads": 2}
    np.testing.assert_allclose(
        sketchreg.solve(upload(path, name), **options).coef, lstsq(A, b), 1e-11
    )
    here, there = (sketchreg.sample(each, rows=50).row for each in (path, f"s3://data/{name}"))
    np.testing.assert_array_equal(there, here)  # The same content gets the same randomness.


def test_reading_ahead_suits_local_and_remote_files(upload, tmp_path, monkeypatch):
    monkeypatch.setattr(hdf5_rows, "UNCACHED_BYTES", 0)
    path = write_hdf5(tmp_path / "ahead.h5", A=A, b=b)
    for place in (path, upload(path, "ahead.h5")):
        np.testing.assert_allclose(sketchreg.solve(place).coef, lstsq(A, b), 1e-11)


@pytest.mark.slow
def test_folders_globs_and_summaries(upload, bucket, tmp_path):
    for i in range(3):
        part = write_parquet(tmp_path / "p.parquet", rows_of(TABLE, slice(i, None, 3)))
        upload(part, f"table/day={i}/part-0.parquet")
    upload(part, "table/_temporary/part-0.parquet")
    bucket.put_object(Key="table/_SUCCESS")
    for url in ("s3://data/table", "s3://data/table/", "s3://data/table/day=*/*.parquet"):
        assert sketchreg.solve(url).n_rows == 30_000
    assert sketchreg.solve("s3://data/table", where="day == 1").n_rows == 10_000
    sketchreg.sketch("s3://data/table", output=tmp_path / "s.h5")
    fit = sketchreg.solve(upload(tmp_path / "s.h5", "s.h5"), intercept=False)
    np.testing.assert_allclose(fit.coef, lstsq(A, b), 1e-11)


def test_only_the_columns_in_use_are_fetched(upload, tmp_path, ranges):
    path = tmp_path / "wide.parquet"
    write_parquet(path, columns(*simple(30_000, 40)))
    sketchreg.solve(upload(path, "wide.parquet"), features="x3")
    assert 0 < sum(ranges[0]) < path.stat().st_size / 3


def test_retries_are_bounded(upload, tmp_path, ranges):
    url = upload(write_hdf5(tmp_path / "d.h5", A=A, b=b), "retried.h5")
    ranges[1].extend([ConnectionResetError("reset")] * 3)
    assert sketchreg.solve(url).converged
    ranges[1].extend([ConnectionResetError("reset")] * 4)
    with pytest.raises(DataError, match="Cannot read s3://data/retried.h5: reset"):
        sketchreg.solve(url)
    ranges[1].append(PermissionError("Access Denied"))
    with pytest.raises(DataError, match="Check your credentials"):
        sketchreg.solve(url)


def test_an_object_that_changes_between_passes(upload, tmp_path, monkeypatch):
    url, reduce = upload(write_hdf5(tmp_path / "d.h5", A=A, b=b), "moving.h5"), factoring.reduce
    other = write_hdf5(tmp_path / "e.h5", A=A, b=-b)
    monkeypatch.setattr(factoring, "reduce", lambda *a: upload(other, "moving.h5") and reduce(*a))
    with pytest.raises(DataError, match="moving.h5 changed"):
        sketchreg.solve(url, se="hc1")


def test_refusals(upload, tmp_path, cli):
    url = upload(write_csv(tmp_path / "d.csv", TABLE), "d.csv")
    for arguments, message in [
        (["s3://data/absent.h5"], "does not exist"),
        (["s3://absent/d.h5"], "does not exist"),
        (["s3://data/none*.csv"], "matches no file"),
        (["nonsense://data/d.csv"], "Protocol not known"),
        ([url, "-o", "s3://data/fit.json"], "URLs are only read"),
    ]:
        outcome = cli("solve", *arguments)
        assert (outcome.status, message in outcome.err) == (1, True), outcome.err
