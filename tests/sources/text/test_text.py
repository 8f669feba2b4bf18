import bz2
import contextlib
import gzip
import lzma
import os
import subprocess
import threading
import zipfile

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sketchreg
from sketchreg import DataError
from sketchreg.sources.text import shard as text
from tests.helpers import (
    COMMAND,
    columns,
    lstsq,
    run_measured,
    simple,
    slow,
    strict_json,
    warned,
    with_ones,
    write_csv,
    write_parquet,
)

A, b = simple(400, 2)
A, b = np.round(A * 2000, 2), np.round(b * 1000, 2)
EXPECTED = lstsq(with_ones(A), b)


def table(sep=",", cell=repr, end="\n", header=("size", "age", "y")):
    rows = [map(cell, row) for row in np.column_stack([A, b]).tolist()]
    return "".join(sep.join(row) + end for row in [header, *rows] if row)


def solved(folder, content, **options):
    path = folder / "data.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return sketchreg.solve(path, **options)


@pytest.fixture
def small_chunks(monkeypatch):
    """Sniffs little and parses in many pieces, as on a large file."""
    real = text.chunks.split
    monkeypatch.setattr(text, "_HEAD_BYTES", 1024)
    monkeypatch.setattr(text.chunks, "split", lambda stream, dialect, _: real(stream, dialect, 700))


def european(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


CLEAN = table()
LINES = CLEAN.splitlines(keepends=True)
SAVED_AS = {
    "tabs": table("\t"),
    "pipes": table("|"),
    "blanks": table("   ", lambda value: f"{value:12}"),
    "spaced": table(", "),
    "crlf-and-bom": "\ufeff" + table(end="\r\n"),
    "cr": table(end="\r"),
    "no-last-newline": CLEAN.rstrip(),
    "utf-16": table("\t").encode("utf-16"),
    "utf-16-unmarked": CLEAN.encode("utf-16-be"),
    "windows-1252": table(header=("größe", "âge", "y")).encode("cp1252"),
    "quoted": table(cell=lambda value: f'"{value}"'),
    "decimal-comma": table(";", lambda value: str(value).replace(".", ",")),
    "thousands-points": table(";", european),
    "thousands-commas": table(cell=lambda value: f'"{value:,.2f}"'),
    "accounting": table(cell=lambda value: f"${value}" if value >= 0 else f"({-value})"),
    "typographic-minus": CLEAN.replace("-", "\u2212"),
    "fortran": table(cell=lambda value: f"{value:.8E}".replace("E", "D")),
    "title": "Sales report\n\n" + CLEAN,
    "padded-title": "Sales report,,\n,,\n" + CLEAN,
    "comments": "# made today\n# by, us, here\n" + CLEAN,
    "savetxt": "# " + table(" "),
    "sep-line": "sep=;\n" + table(";"),
    "trailing-separator": table(end=",\n"),
    "trailing-separator-below-header": LINES[0] + table(end=",\n", header=()),
    "empty-rows": "".join([*LINES[:300], "\n", "  \n", ",,\n", *LINES[300:], ",,\n\n"]),
    "two-files-joined": "".join([*LINES[:300], LINES[0], *LINES[300:]]),
    "gzip": gzip.compress(CLEAN[:999].encode()) + gzip.compress(CLEAN[999:].encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
}


@pytest.mark.parametrize("name", SAVED_AS)
@pytest.mark.parametrize(("method", "passes"), [("auto", 1), ("gram", 2)])
def test_text_as_people_save_it(tmp_path, name, method, passes, small_chunks):
    fit = solved(tmp_path, SAVED_AS[name], method=method, threads=2)
    assert_allclose(fit.coef, EXPECTED)
    assert (fit.n_rows, fit.warnings, fit.passes) == (400, [], passes)
    assert fit.names[1] in ("size", "größe")


def test_a_zip_of_one_table_and_a_folder_of_several(tmp_path):
    with zipfile.ZipFile(tmp_path / "0.csv.zip", "w") as archive:
        archive.writestr("a.csv", "".join(LINES[:101]))
    write_csv(
        tmp_path / "1.tsv", {"y": b[100:250], "age": A[100:250, 1], "size": A[100:250, 0]}, "\t"
    )
    write_parquet(tmp_path / "2.parquet", {"size": A[250:, 0], "age": A[250:, 1], "y": b[250:]})
    fit = sketchreg.solve(tmp_path)
    assert_allclose(fit.coef, EXPECTED)
    assert sketchreg.leverage(tmp_path).row.tolist() == list(range(400))
    assert sketchreg.predict(fit, tmp_path, head=400).row.tolist() == list(range(400))


def test_types_are_not_frozen_by_the_first_rows(tmp_path, small_chunks):
    data = {"whole": np.round(A[:, 0]), "late": A[:, 1].copy(), "flag": A[:, 0] > 0, "y": b}
    data["whole"][-1], data["late"][:200] = 1.5, np.nan
    fit = sketchreg.solve(write_csv(tmp_path / "a.csv", data, float_format="%.10g"))
    assert fit.dropped_by_column == {"late": 200}
    assert_allclose(fit.coef, sketchreg.solve(data).coef)


def test_unused_text_with_line_breaks_quotes_and_great_length(tmp_path, small_chunks):
    notes = ['"two\r\nlines, ""quoted"""', '5" disk', "plain", '"' + "long\n" * 400 + '"'] * 100
    rows = (f"{line.strip()},{note}\r\n" for line, note in zip(LINES, ["note", *notes]))
    assert_allclose(solved(tmp_path, "".join(rows)).coef, EXPECTED)


@pytest.mark.parametrize("row", [1, 333])
def test_a_bad_cell_is_shown(tmp_path, row, small_chunks):
    content = "".join([*LINES[: row + 1], "\n", "1,oops,2\n", *LINES[row + 1 :]])
    with pytest.raises(DataError, match=rf"'age', row {row} \(from 0; line {row + 3}\): 'oops'"):
        solved(tmp_path, content)
    assert solved(tmp_path, content, na="oops").dropped_by_column == {"age": 1}


@pytest.mark.parametrize(
    ("content", "fault"),
    [
        (CLEAN + "1,2", "row 400 .*2 fields, not 3.*cut short"),
        (gzip.compress(CLEAN.encode())[:2000], "cut short"),
        (table(header=()), "--no-header"),
        (table(header=("a", "a", "y")), "repeats 'a'"),
        (LINES[0], "no rows"),
        ("", "empty"),
        ("x;y\n1,250;2,500\n3,125;7,000\n", "--decimal"),
        ("x,y\n1 kg,2\n3 kg,4\n", "numbers with a unit"),
        (",".join(["1"] * 30_000) + "\n", "20,000 columns"),
        ("x,y\n" + "1" * (10 << 20), "longer than 8M"),
        ('x,y\n1,2\n3,"' + "4,5\n" * (3 << 20), "never closed"),
        ('x,y,note\n1,2,a\n2,3,b\n3,5,"c\n4,4,d\n', "never closed"),
        ('x\tnote\ty\n1\tok\t2\n2\t"big\t4\n4\t5" disk\t8\n5\tok\t9\n', "line 3.*quote opens"),
        ("x\ttags\ty\n1,200\t1,2\t24\n2,500\t3\t50\n900\t4\t18\n", "--decimal"),
        ("x,y\n1.5,3\n.,4\n.,5\n.,1\n2.5,5\n", "--na '.'"),
        (bytes(range(256)) * 20, "not HDF5"),
    ],
    ids=lambda value: value if len(value) < 30 and isinstance(value, str) else "",
)
def test_refusals(tmp_path, content, fault):
    with pytest.raises(DataError, match=fault):
        solved(tmp_path, content)


def test_options_settle_what_is_unclear(tmp_path):
    assert_allclose(solved(tmp_path, table(header=()), header=False, target=-1).coef, EXPECTED)
    assert (
        solved(tmp_path, table(header=("2020", "2021", "2022")), header=True, target="2022").rank
        == 3
    )
    assert_allclose(solved(tmp_path, "a,b,c\n1,2,3\n" + CLEAN, skip_rows=2).coef, EXPECTED)
    assert_allclose(solved(tmp_path, table(":"), sep=":").coef, EXPECTED)
    unclear = "x;y\n1,250;2,500\n3,125;6,250\n"
    assert solved(tmp_path, unclear.replace(";2,", ";1,"), decimal=",").coef[1] == pytest.approx(
        4.75 / 1.875
    )


def test_an_unnamed_first_column_is_an_index(tmp_path):
    fit = sketchreg.solve(write_csv(tmp_path / "a.csv", columns(A, b), index=True))
    assert_allclose(fit.coef, EXPECTED)
    assert warned(fit, "index-column")
    as_r_does = LINES[0] + "".join(f'"{i}",{line}' for i, line in enumerate(LINES[1:]))
    assert_allclose(solved(tmp_path, as_r_does).coef, EXPECTED)


def test_a_row_of_totals_is_pointed_out(tmp_path):
    assert warned(solved(tmp_path, "who,x,y\na,1,2\nb,2,5\nc,4,5\nTotal,7,12\n"), "total-row")


def test_iso_dates_are_numbers_when_named(tmp_path):
    content = "day,at,y\n1970-01-02,1970-01-01 00:01,1\n1970-01-04,1970-01-01T01:03:00+01:00,5\n"
    assert solved(tmp_path, content, features="day").coef == pytest.approx([-1, 2])
    assert solved(tmp_path, content, features="at").coef == pytest.approx([-1, 2 / 60])


def piped(content, *arguments, **options):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], input=content, capture_output=True, timeout=60, **options
    )


def arrow_bytes(write):
    sink, data = pa.BufferOutputStream(), pa.table(columns(A, b))
    with write(sink, data.schema) as writer:
        writer.write_table(data, 150)
    return sink.getvalue().to_pybytes()


@pytest.mark.parametrize("kind", ["csv", "gzip", "parquet", "npy", "arrow", "feather"])
def test_any_format_on_standard_input_or_in_a_file(tmp_path, kind):
    np.save(tmp_path / "a.npy", np.column_stack([A, b]))
    write_parquet(tmp_path / "a.parquet", columns(A, b))
    content = {"csv": CLEAN.encode(), "gzip": SAVED_AS["gzip"]}
    content |= {name: (tmp_path / f"a.{name}").read_bytes() for name in ("npy", "parquet")}
    content |= {"arrow": arrow_bytes(pa.ipc.new_stream), "feather": arrow_bytes(pa.ipc.new_file)}
    (spool := tmp_path / "spool").mkdir()
    options = ["-y", "-1", "--intercept", "--se", "hc1", "--temp-dir", spool, "--format=json"]
    assert_allclose(
        strict_json(piped(content[kind], "solve", "-", *options).stdout)["coef"], EXPECTED
    )
    assert not os.listdir(spool)
    assert_allclose(solved(tmp_path, content[kind], target=-1, intercept=True).coef, EXPECTED)


def test_a_named_pipe_serves_two_passes(tmp_path):
    os.mkfifo(fifo := tmp_path / "fifo")
    threading.Thread(target=fifo.write_text, args=[CLEAN], daemon=True).start()
    assert sketchreg.leverage(fifo).leverage.sum() == pytest.approx(3)


@pytest.mark.parametrize("content", [b"", b"x,y\n"])
def test_a_pipe_with_no_data(content):
    done = piped(content, "solve", "-")
    assert done.returncode == 1 and b"standard input" in done.stderr


@pytest.mark.parametrize("command", ["solve", "leverage"])
def test_a_bad_row_does_not_wait_for_a_silent_writer(command):
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*COMMAND, command, "-"], **pipes) as child:
        child.stdin.write((CLEAN + "oops,1,2\n").encode())
        child.stdin.flush()
        assert child.wait(20) == 1 and b"'oops'" in child.stderr.read()


@pytest.mark.parametrize(("options", "passes"), [slow([], 1), (["--se", "hc0"], 3)])
def test_memory_does_not_grow_with_the_text(tmp_path, options, passes):
    with open(tmp_path / "a.csv", "w") as file:
        file.write(LINES[0])
        file.writelines(["".join(LINES[1:])] * 16_000)
    out, peak = run_measured(
        "solve", tmp_path / "a.csv", "--memory=250M", "--format=json", *options
    )
    assert peak <= 250 and strict_json(out)["passes"] == passes
    assert_allclose(strict_json(out)["coef"], EXPECTED)


PIECES = [
    "1",
    "2.5",
    "-3,5",
    "x",
    "y",
    "NA",
    '"',
    ",",
    ";",
    "\t",
    " ",
    "\n",
    "\r",
    "#",
    "é",
    "\0",
    "1e9",
]
fixture_is_reused = settings(
    suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=400
)


@fixture_is_reused
@given(st.sampled_from(["", "x,y\n", "x;y\n1;2\n"]), st.lists(st.sampled_from(PIECES), max_size=30))
def test_any_text_gives_an_answer_or_a_clear_error(tmp_path, start, pieces):
    with contextlib.suppress(DataError):
        assert solved(tmp_path, start + "".join(pieces), target=-1).n_rows >= 1


OPTIONS = "-y -x --sep --na --decimal --skip-rows --base --bound --quantile --ridge --memory"


@fixture_is_reused
@given(st.sampled_from(OPTIONS.split()), st.text('01.,:=-*[]e "\\nay%', max_size=6))
def test_any_option_value_gives_an_answer_or_a_clear_error(tmp_path, cli, option, value):
    (tmp_path / "a.csv").write_text("a,e,y\n1,0,2\n2,1,5\n4,1,5\n7,0,9\n")
    done = cli(
        "solve",
        tmp_path / "a.csv",
        f"{option}={value}" if option[1] == "-" else option + (value or " "),
    )
    assert done.status == 0 or "Error: " in done.err
