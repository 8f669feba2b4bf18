import csv
import io
import os
import signal
import subprocess
import time

import h5py
import numpy as np
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import sketchreg
from sketchreg.cli.main import cli as group
from sketchreg.cli.main import run
from sketchreg.core import option_values
from tests.helpers import (
    COMMAND,
    columns,
    hat_values,
    lstsq,
    simple,
    strict_json,
    with_ones,
    write_parquet,
)

A, b = simple(6000)
KEYS = """format_version fit loss quantile target group ridge lasso method seed names coef std_err
p_value conf_low conf_high intercept design n_rows n_dropped dropped_by_column rank se_kind df_resid
n_clusters r_squared residual_norm objective eps gap gap_kind converged stop_reason passes
iterations seconds warnings"""


@pytest.fixture
def path(tmp_path):
    return write_parquet(tmp_path / "a.parquet", columns(A, b))


@pytest.mark.parametrize("name", group.commands)
def test_help_has_groups_and_ends_with_examples(cli, name):
    out = cli(name, "--help").out
    assert out.index("Common options:") < out.index("Examples:")
    assert "sketchreg" in out.strip().splitlines()[-1]


def test_the_list_of_commands_cuts_no_summary_short(cli):
    listing = cli("--help").out.partition("Commands:")[2]
    assert "solve" in listing
    assert "..." not in listing


def test_solve_help_starts_with_one_screen_of_common_options(cli):
    common = cli("solve", "--help").out.partition("Common options:")[2].partition("\n\n")[0]
    assert len(common.splitlines()) <= 24
    for flag in ("-y", "-x", "--formula", "--family", "--absorb", "--cluster", "--memory", "-o"):
        assert f"\n  {flag}" in common


@pytest.mark.parametrize("first", ["x0", "x0,"])
def test_columns_parted_by_spaces_get_the_fix(path, capsys, first):
    assert run(["solve", str(path), "-x", first, "x1"]) == 1
    assert capsys.readouterr().err.endswith("use commas and no spaces: -x x0,x1\n")


def test_a_folder_may_follow_a_list_of_columns(cli, path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.mkdir("more")
    write_parquet(tmp_path / "more" / "b.parquet", columns(A[:100], b[:100]))
    fit = strict_json(cli("solve", path, "-x", "x0", "more", "--format", "json").out)
    assert fit["n_rows"] == len(A) + 100


def test_version():
    assert sketchreg.__version__ in subprocess.check_output([*COMMAND, "--version"], text=True)


def test_solve_formats(cli, path, tmp_path):
    fit = strict_json(cli("solve", path, "--format", "json").out)
    assert set(KEYS.split()) <= set(fit)
    assert_allclose(fit["coef"], lstsq(with_ones(A), b))
    text = cli("solve", path, "--format", "csv").out
    assert text.startswith("term,estimate,std_error,t,p_value,conf_low,conf_high,fit\n")
    assert [float(row["estimate"]) for row in csv.DictReader(io.StringIO(text))] == fit["coef"]
    for ending in ("json", "jsonl", "csv", "npy"):
        done = cli("solve", path, "-q", "-o", tmp_path / f"fit.{ending}")
        assert (done.status, done.err) == (0, "") and "R-squared" in done.out
    assert np.load(tmp_path / "fit.npy").tolist() == fit["coef"]
    assert (tmp_path / "fit.csv").read_text() == text
    assert strict_json((tmp_path / "fit.json").read_text())["coef"] == fit["coef"]


def test_undefined_statistics_are_null(cli, tmp_path):
    path = write_parquet(tmp_path / "a.parquet", columns(A[:, [0, 0]], np.zeros(len(A))))
    fit = strict_json(cli("solve", path, "--format", "json").out)
    assert (fit["coef"], fit["p_value"], fit["r_squared"]) == ([0, 0, None], [None] * 3, None)
    assert "dropped" in cli("solve", path).out


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("solve missing.h5", 1, "does not exist"),
        ("solve {} -y nothing", 1, "nothing"),
        ("solve {} --memory 1M", 1, "needs --memory"),
        ("solve {} -o /no/such/folder/a.json", 1, "does not exist"),
        ("leverage {0} -o {0}", 1, "is an input"),
        ("solve {} -o a.txt", 2, ".json"),
        ("solve {} -y y -y x0 -o a.json", 2, ".jsonl"),
        ("solve {} --eps nan", 2, "--eps"),
        ("solve {} --eps -1", 2, "--eps"),
        ("solve {} --memory lots", 2, "512M"),
        ("solve {} --threads 0", 2, "--threads"),
        ("solve {} --method qr --sketch srht", 2, "precondition"),
        ("solve {} --quantile 0.5,1", 2, "strictly between 0 and 1"),
        ("solve {} --quantile half", 2, "not a number"),
        ("solve {} --quantile 0.5 --loss l2", 2, "cannot go with"),
        ("solve {} --quantile 0.1,0.9 -o a.json", 2, ".jsonl"),
        ("solve {} --loss l1 --method qr", 2, "cutting-plane"),
        ("solve {} --loss l1 --method sample --sketch srht", 2, "exponential"),
        ("solve {} --loss l1 --method sketch --eps 0.1", 2, "--method sample"),
        ("solve {} --se kernel", 2, "classic"),
        ("solve {} --bound x0=2:1", 2, "No value of 'x0'"),
        ("solve {} --bound x0=:-1 --nonneg", 2, "against --nonneg"),
        ("solve {} --bound x0=1", 2, "NAME=LO:HI"),
        ("solve {} --bound x9=0:", 1, "'x9', not a feature"),
        ("solve {} --bound intercept=0:", 2, "never bounded"),
        ("solve {} --l1-ball -1", 2, "--l1-ball"),
        ("solve {} --simplex --l2-ball 1", 2, "cannot go together"),
        ("solve {} --ridge 1 --loss l1", 2, "--l1-ball"),
        ("solve {} --nonneg --loss l1 --method exact", 2, "sample, sgd"),
        ("solve {} --nonneg --method precondition", 2, "gram"),
        ("solve {} --ridge 1 --se classic", 2, "mislead"),
        ("solve {} --ridge 1,2 -o a.json", 2, ".jsonl"),
        ("solve {} --steps 10", 2, "--method sgd"),
        ("solve {} --method sketch --se classic", 2, "gram"),
        ("solve {} --sketch-rows 3", 2, "at least 12"),
        ("solve {} --no-such-option", 2, "no-such-option"),
        ("leverage {} --eps 2", 2, "below 1"),
        ("leverage {} --top 3 -o a.npy", 2, "values alone"),
    ],
)
def test_refusals(cli, path, arguments, status, message):
    done = cli(*arguments.format(path).split())
    assert (done.status, done.out) == (status, "")
    assert message in done.err and "Pass" not in done.err


def test_a_missed_eps_exits_3_and_still_writes(cli, path, tmp_path):
    options = ["--method", "precondition", "--eps", "1e-12", "--max-passes", 2]
    done = cli("solve", path, *options, "-o", tmp_path / "a.json")
    assert done.status == 3 and "NOT CONVERGED" in done.out and "eps-not-reached" in done.err
    assert strict_json((tmp_path / "a.json").read_text())["converged"] is False


def test_progress_lines_go_to_standard_error(cli, path):
    done = cli("solve", path, "--progress", "--format", "json")
    assert "6,000 of 6,000 rows" in done.err and strict_json(done.out)


def test_a_terminal_gets_a_bar_and_a_summary(path):
    pty, termios = pytest.importorskip("pty"), pytest.importorskip("termios")
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    subprocess.run([*COMMAND, "leverage", path], stdout=terminal, stderr=terminal, check=True)
    time.sleep(0.1)
    shown = os.read(screen, 4096).decode(errors="replace")
    assert "rows/s" in shown and "The largest" in shown


def test_leverage_formats(cli, tmp_path, small_blocks):
    data = columns(A, b) | {"id": [f"r{i}" for i in range(6000)]}
    data["x0"][5] = np.nan
    path = write_parquet(tmp_path / "a.parquet", data, row_group_size=1000)
    expected = np.insert(hat_values(np.delete(with_ones(A), 5, axis=0)), 5, np.nan)
    small_blocks()
    text = cli("leverage", path, "--keep", "id").out
    assert text.startswith("row,leverage,id\n") and '\n5,,"r5"\n' in text
    for name in ("s.csv", "s.parquet", "s.h5"):
        assert cli("leverage", path, "--keep", "id", "-o", tmp_path / name).out == ""
    cli("leverage", path, "-o", tmp_path / "s.npy")
    assert (tmp_path / "s.csv").read_text() == text
    assert_allclose(np.genfromtxt(tmp_path / "s.csv", delimiter=",")[1:, 1], expected)
    assert_allclose(np.load(tmp_path / "s.npy"), expected)
    table = pq.read_table(tmp_path / "s.parquet")
    assert table["leverage"].null_count == 1 and table["id"].to_pylist() == data["id"]
    with h5py.File(tmp_path / "s.h5") as file:
        assert_allclose(file["leverage"][:], expected)
        assert file["id"].asstr()[:].tolist() == data["id"]
    top = cli("leverage", path, "--top", 1, "--keep", "id").out
    assert top.strip().endswith(f'"r{np.nanargmax(expected)}"')


def test_users_text_stays_text(cli, tmp_path):
    notes = ["=1+1", "\x1b[2J", "-5", None] * 1500
    path = write_parquet(tmp_path / "a.parquet", {"@x\x1b": A[:, 0], "y": b, "=n": notes})
    rows = list(csv.reader(io.StringIO(cli("leverage", path, "--keep", "=n").out)))
    assert [row[2] for row in rows[:5]] == ["'=n", "'=1+1", "\ufffd[2J", "-5", ""]
    assert "\n'@x" in cli("solve", path, "--format", "csv").out
    summary = ["leverage", "--format", "table", "--keep", "=n"]
    for command in (["solve"], ["info"], summary, ["solve", "-x", "@x"]):
        done = cli(*command, path)
        assert "\x1b" not in done.out + done.err


def test_info(cli, path):
    described = strict_json(cli("info", path, "--format", "json").out)
    assert described["solve"]["targets"] == ["y"] and described["files"][0]["n_rows"] == 6000
    done = cli("info", path, "--exclude", "y")
    assert done.status == 0 and "solve would stop" in done.out


@pytest.mark.parametrize("design", option_values.DESIGNS)
def test_generate(cli, tmp_path, design):
    for name in ("a.h5", "a.parquet"):
        size = ["--rows", 5000, "--cols", 6, "--cond", 1e4, "--noise", 0, "--design", design]
        assert cli("generate", tmp_path / name, *size).status == 0
    with h5py.File(tmp_path / "a.h5") as file:
        matrix, truth = file["A"][:], file["true_coef"][:]
    assert_allclose(sketchreg.solve(tmp_path / "a.parquet").coef[1:], truth, rtol=1e-7)
    if design == "spiky":
        assert (hat_values(matrix) > 0.99).sum() == 3
    else:
        assert np.linalg.cond(matrix) == pytest.approx(1e4, rel=0.5)


@pytest.fixture(scope="module")
def long_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("long") / "a.h5"
    sketchreg.generate(path, rows=4_000_000, cols=2)
    return str(path)


def test_a_closed_pipe_ends_it_silently(long_file):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*COMMAND, "leverage", long_file, "-q"], **pipes) as child:
        assert child.stdout.readline() == b"row,leverage\n"
        child.stdout.close()
        assert (child.wait(30), child.stderr.read()) == (141, b"")


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_leaves_the_earlier_output(long_file, tmp_path, number):
    output = tmp_path / "scores.csv"
    output.write_text("earlier")
    child = subprocess.Popen(
        [*COMMAND, "leverage", long_file, "-q", "-o", output],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while len(os.listdir(tmp_path)) < 2 and child.poll() is None:
        time.sleep(0.002)
    child.send_signal(number)
    assert child.communicate(timeout=30)[1] == f"Error: Stopped by {number.name}.\n".encode()
    assert child.returncode == 128 + number
    assert (os.listdir(tmp_path), output.read_text()) == (["scores.csv"], "earlier")


@pytest.fixture
def no_bytecode(monkeypatch):
    """Under a limit on file size, Python would cache modules cut short, for every later run."""
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")


@pytest.mark.usefixtures("no_bytecode")
@pytest.mark.parametrize("ending", ["csv", "parquet", "h5", "npy"])
def test_a_full_disk_leaves_nothing(long_file, tmp_path, ending):
    resource = pytest.importorskip("resource")
    done = subprocess.run(
        [*COMMAND, "leverage", long_file, "-q", "-o", tmp_path / f"s.{ending}"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (99_999, 99_999)),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1 and done.stderr.count("\n") == 1, done.stderr
    assert f"Cannot write {tmp_path}" in done.stderr and not os.listdir(tmp_path)


@pytest.mark.usefixtures("no_bytecode")
@pytest.mark.parametrize("option", ["-o", "--checkpoint"])
def test_a_full_disk_leaves_no_summary_or_checkpoint(long_file, tmp_path, option):
    resource = pytest.importorskip("resource")
    outputs = {"-o": tmp_path / "s.h5", option: tmp_path / "full.h5"}
    done = subprocess.run(
        [*COMMAND, "sketch", long_file, "-q", *(word for item in outputs.items() for word in item)],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500)),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1 and done.stderr.count("\n") == 1, done.stderr
    assert f"Cannot write {tmp_path}/full.h5" in done.stderr and not os.listdir(tmp_path)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_standard_output_is_full(path):
    with open("/dev/full", "w") as full:
        done = subprocess.run([*COMMAND, "solve", path, "-q"], stdout=full, stderr=subprocess.PIPE)
    assert (done.returncode, done.stderr) == (
        1,
        b"Error: Standard output: No space left on device.\n",
    )
