"""Outputs are whole and harmless, and stored files are read quickly or refused by name."""

import csv
import json
import os
import resource
import subprocess

import h5py
import numpy as np
import pytest

import sketchreg
from sketchreg import DataError
from sketchreg.output import plots
from sketchreg.storage import models
from sketchreg.storage.atomic import remove_leftovers, whole_file
from tests.helpers import COMMAND, columns, simple, warned, write_hdf5, write_parquet

TABLE = columns(*simple(300, 2)) | {"g": ["a;=1", "b\r=2+2", "=3"] * 100}


def limited(arguments, n_bytes, **options):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, n_bytes))

    command = [COMMAND[0], "-B", *COMMAND[1:], *map(str, arguments)]  # Bytecode would be cut short.
    return subprocess.run(command, preexec_fn=limit, stderr=subprocess.PIPE, text=True, **options)


@pytest.mark.parametrize(
    "line", ["solve npy", "solve json", "leverage npy", "leverage parquet", "leverage csv"]
)
def test_a_write_that_fails_in_its_last_bytes_keeps_the_earlier_file(tmp_path, cli, line):
    (command, ending), (A, b) = line.split(), simple(400, 200)
    out = tmp_path / f"out.{ending}"
    arguments = [command, write_hdf5(tmp_path / "d.h5", A=A, b=b), "-o", out]
    assert cli(*arguments).status == 0
    before = out.read_bytes()
    done = limited(arguments, len(before) - 40, stdout=subprocess.DEVNULL)
    assert (done.returncode, out.read_bytes()) == (1, before) and "Traceback" not in done.stderr


@pytest.mark.parametrize("command", ["solve", "leverage"])
def test_standard_output_that_is_cut_short_or_closed(tmp_path, command):
    arguments = [command, write_parquet(tmp_path / "d.parquet", TABLE), "-q"]
    with open(tmp_path / "out", "wb") as out:
        cut = limited(arguments, 100, stdout=out, env=os.environ | {"PYTHONUNBUFFERED": "1"})
    closed = subprocess.run(
        ["sh", "-c", '"$@" >&-', "sh", *COMMAND, *arguments], capture_output=True, text=True
    )
    for done in (cut, closed):
        assert done.returncode == 1 and done.stderr.startswith("Error: Standard output")


def test_only_a_dead_runs_temporary_file_is_removed(tmp_path):
    path, dead = str(tmp_path / "out.csv"), tmp_path / ".out.csv.0123abcd.partial"
    dead.write_text("left")
    with whole_file(path) as partial, open(partial, "w") as file:
        remove_leftovers(path)
        file.write("whole")
    assert os.listdir(tmp_path) == ["out.csv"]


@pytest.mark.parametrize(
    "line",
    ["solve --by g", "solve --by g --format csv", "leverage --keep g", "sample -x x0,g --rows 200"],
)
def test_the_guard_warns_and_verbatim_turns_it_off(tmp_path, cli, line):
    command, *options = line.split()
    data = write_parquet(tmp_path / "d.parquet", TABLE)
    for verbatim in ([], ["--verbatim"]):
        outcome = cli(command, data, *options, *verbatim, "-o", tmp_path / "out.csv")
        with open(tmp_path / "out.csv", newline="") as file:
            cells = {cell.removeprefix("g=") for row in csv.reader(file) for cell in row}
        assert {"a;=1", "b\r=2+2"} <= cells
        is_changed = command != "solve" and not verbatim  # A fit's label starts with `g=`.
        assert ("'=3" in cells, outcome.err.count("text-escaped")) == (is_changed, is_changed)


def test_a_fit_warns_of_a_name_that_it_escapes(tmp_path):
    fit = sketchreg.solve({"=x": TABLE["x0"], "y": TABLE["y"]}, output=tmp_path / "out.csv")
    assert warned(fit, "text-escaped") and "\n'=x," in (tmp_path / "out.csv").read_text()


def test_a_model_is_read_in_pieces_of_any_size(tmp_path, monkeypatch):
    fits = sketchreg.solve(TABLE, by="g")
    text = "".join(json.dumps(fit.to_dict(), indent=1) for fit in fits)
    monkeypatch.setattr(models, "_READ_CHARACTERS", 7)
    (tmp_path / "m.json").write_text(text)
    np.testing.assert_array_equal(
        models.read_model(tmp_path / "m.json").intercepts, fits.coef[:, 0]
    )
    (tmp_path / "m.json").write_text(text[:-5])
    with pytest.raises(DataError, match="not a stored fit"):
        models.read_model(tmp_path / "m.json")


def test_any_damage_to_a_summarys_header_is_refused_by_name(tmp_path):
    path = tmp_path / "s.h5"
    sketchreg.sketch(TABLE, features="x0,g", output=path)
    with h5py.File(path) as file:
        header = json.loads(file["header"][...].tobytes())
    wrongs = [(key, value) for key in header for value in ("text", [[]], {"a": -1}, -1.5)]
    wrongs += [
        ("n_rows", 7),
        ("weight", 0),
        ("columns", header["columns"][::-1]),
        ("levels", {"g": ["a"]}),
    ]
    wrongs += [("model", header["model"] | {key: [3]}) for key in header["model"]]
    for key, value in wrongs:
        with h5py.File(path, "a") as file:
            del file["header"]
            file["header"] = np.frombuffer(json.dumps(header | {key: value}).encode(), np.uint8)
        with pytest.raises(DataError, match="s.h5 is a damaged summary"):
            sketchreg.solve(path)


def test_a_file_that_is_exported_again_is_pointed_out(tmp_path):
    for i, (name, step) in enumerate([("day", 1), ("day", -1), ("copy", -1)]):
        data = write_parquet(tmp_path / f"{name}.parquet", {k: v[::step] for k, v in TABLE.items()})
        sketchreg.sketch(data, output=tmp_path / f"{i}.h5")
    for other in ("1.h5", "2.h5"):
        merged = sketchreg.merge([tmp_path / "0.h5", tmp_path / other], output=tmp_path / "all.h5")
        assert "the very rows" in warned(merged, "repeated-file")[0]


def test_the_plot_marks_the_rows_that_are_printed(tmp_path, monkeypatch):
    drawn, plot = [], plots.plot_leverage
    monkeypatch.setattr(plots, "plot_leverage", lambda *a: drawn.append(a[3]) or plot(*a))
    found = sketchreg.leverage(TABLE, top=12, rank_by="residual", plot=tmp_path / "a.png")
    assert drawn[0].tolist() == found.row.tolist()
