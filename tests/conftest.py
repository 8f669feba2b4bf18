import gc
import importlib.util
import logging
from dataclasses import dataclass

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from sketchreg.cli.main import run
from sketchreg.engine import local, memory
from sketchreg.kernels import blas
from sketchreg.sources import base
from sketchreg.sources.parquet import shard as parquet
from tests.helpers import ROOT

settings.register_profile("quick", derandomize=True, max_examples=60, deadline=None, database=None)
settings.load_profile("quick")


def pytest_collection_finish():
    """The peers' libraries hold many objects, which every full collection would visit."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """Test processes run side by side, and spinning BLAS threads would slow them all."""
    blas.linalg()
    with threadpool_limits(1), pytest.MonkeyPatch.context() as patch:
        patch.setattr(blas, "_cores", lambda: 1)
        yield


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    def invoke(*arguments):
        status = run([str(argument) for argument in arguments])
        return Outcome(status, *capsys.readouterr())

    yield invoke
    logging.getLogger("sketchreg").handlers.clear()


@pytest.fixture
def small_blocks(monkeypatch):
    """Call it to cut small data into many blocks and partitions, as large data are."""

    def cut(block_rows=257):
        monkeypatch.setattr(memory, "MOST_BLOCK_ROWS", block_rows)
        for module in (base, parquet, local):
            monkeypatch.setattr(module, "PARTITION_BYTES", 4096)

    return cut


@pytest.fixture(scope="session")
def flights(tmp_path_factory):
    """A folder with flights.parquet and flights.h5."""
    spec = importlib.util.spec_from_file_location("flights", ROOT / "examples" / "flights.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    folder = tmp_path_factory.mktemp("flights")
    module.write_flights(folder)
    return folder
