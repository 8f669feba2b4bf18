"""A text file's layout is guessed only where it is clear, and an option is obeyed."""

import re

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import sketchreg
from sketchreg import DataError

N = 60
X = np.random.default_rng(0).normal(size=N).round(4)
Y = (1 + 2 * X).round(4)


def solve(tmp_path, lines, encoding_used="utf-8", **options):
    (tmp_path / "d.txt").write_bytes("".join(f"{line}\n" for line in lines).encode(encoding_used))
    y, x = ("x0", "x1") if options.get("header") is False else ("y", "x")
    return sketchreg.solve(tmp_path / "d.txt", y, **{"features": x} | options)


def is_whole(fit):
    return fit.n_rows == N and fit.coef[:2] == pytest.approx([1, 2])


def rows(pattern, notes=("a",)):
    return [
        pattern.format(y=y, x=x, i=i + 1, note=notes[i % len(notes)])
        for i, (y, x) in enumerate(zip(Y, X))
    ]


TITLES = [
    [],
    ["Prices"],
    ["Prices{s}{s}", "Source:{s}office{s}2024"],
    ["# made{s} by{s} hand"],
    ["Table{s}1"],
]
NOTES = [
    ("a",),
    ("a", '"', "b", "c"),
    ('5" disk', "b"),
    ("#1", "b"),
    ('"a{s}b"', "c"),
    ('"a\nb"', "c"),
    ("NA", "é"),
]


@settings(max_examples=300)
@given(
    st.sampled_from(",;\t| "),
    st.sampled_from(TITLES),
    st.sampled_from(NOTES),
    st.sampled_from(["y x note", "y x", None]),
    st.booleans(),
)
@example(" ", ["Prices{s}{s}", "Source:{s}office{s}2024"], ("a",), "y x", False)
def test_every_row_is_read_or_an_option_is_named(
    tmp_path_factory, sep, titles, notes, header, is_told
):
    notes = [note.format(s=sep) for note in notes]
    if sep == " ":
        notes = [note.replace(" disk", "disk") for note in notes]
    lines = [title.format(s=sep) for title in titles] + (
        [header.replace(" ", sep)] if header else []
    )
    options = {} if header else {"header": False}
    if is_told:
        options |= {"sep": sep, "skip_rows": len(titles), "quote": "none" if '"' in notes else '"'}
    try:
        fit = solve(
            tmp_path_factory.mktemp("t"),
            lines + rows(sep.join(["{y}", "{x}", "{note}"]), notes),
            **options,
        )
    except DataError as error:
        assert re.search("--(sep|skip-rows|quote|no-header)", str(error))
        assert not is_told or header == "y x"
    else:
        assert is_whole(fit)


@pytest.mark.parametrize(
    ("lines", "options", "named", "settled"),
    [
        (["y\tx\tn", *rows("{y}\t{x}\t{note}", ['"', *"abc"])], {}, "--quote", {"quote": "none"}),
        (rows('{y:<9} {x:<9} 3\t"car {i}"'), {"header": False}, "--sep", {"sep": "space"}),
        (
            ["Prices,,", "From:,us,2024", "y,x,z", *rows("{y},{x},1")],
            {},
            "--skip-rows 2",
            {"skip_rows": 2},
        ),
        (["y,x,z", *rows("{y},{x},1,0")], {}, "--skip-rows 1", {"skip_rows": 1, "header": False}),
        (["y,x,n", *rows("{y},{x},'a,b'")], {}, "--skip-rows", {"quote": "'"}),
        (
            ["y;x;n", *rows("{y};{x};東京")],
            {"encoding_used": "shift-jis", "encoding": "utf-8"},
            "--encoding",
            {"encoding": "shift-jis", "where": "n == '東京'"},
        ),
    ],
)
def test_the_option_that_is_named_settles_it(tmp_path, lines, options, named, settled):
    with pytest.raises(DataError, match=named):
        solve(tmp_path, lines, **options)
    assert is_whole(solve(tmp_path, lines, **options | settled))


@pytest.mark.parametrize("first", ['"{i}"', "{i}", "gene{i}"])
def test_row_names_as_r_writes_them(tmp_path, first):
    assert is_whole(solve(tmp_path, ['"y" "x" "z"', *rows(first + " {y} {x} 0")]))


def test_rows_that_start_like_comments(tmp_path):
    lines, options = rows("{note},{y},{x}", ["#1a"] * 9 + ["k"] * 60), {"header": False}
    (tmp_path / "e.txt").write_text("\n".join(lines))
    with pytest.raises(DataError, match="line 1, .*--skip-rows"):
        sketchreg.solve(tmp_path / "e.txt", "x1", features="x2", **options)
    assert is_whole(
        sketchreg.solve(tmp_path / "e.txt", "x1", features="x2", skip_rows=0, **options)
    )


@pytest.mark.parametrize(
    ("lines", "name"),
    [
        (["A title", *rows("{y} 1:{x} 7:1")], "LIBSVM"),
        (["A title", "%%MatrixMarket matrix", *rows("{i} 1 {x}")], "Matrix Market"),
        (rows('{{"y": {y}, "x": {x}}}'), "JSON"),
    ],
)
def test_other_formats_are_named(tmp_path, lines, name):
    with pytest.raises(DataError, match=name):
        solve(tmp_path, lines, header=False, skip_rows=1)


def test_a_late_comma_is_not_guessed_at(tmp_path):
    lines = ["y;x", *(f"{i % 7};{i % 5}" for i in range(80_000)), "1;1,250"]
    with pytest.raises(DataError, match="row 80,000 .*--decimal"):
        solve(tmp_path, lines)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_encodings(tmp_path, encoding):
    lines = ["y,x,Größe", *rows("{y},{x},{note}", ["Zürich", "“Œuf” €"])]
    fit = solve(tmp_path, lines, encoding, features="x,Größe")
    assert is_whole(fit) and fit.names[2] == "Größe[“Œuf” €]"


def test_a_stray_byte_changes_no_other_cell(tmp_path):
    text = "\n".join(["y,x,town,note", *rows("{y},{x},Zürich,n{i}")]).encode()
    (tmp_path / "d.csv").write_bytes(
        text.replace(b"n7\n", b"n\xe97\n").replace("ü".encode(), b"\xfc", 1)
    )
    assert is_whole(sketchreg.solve(tmp_path / "d.csv", features="x", where="town == 'Zürich'"))


def test_what_is_missing(tmp_path):
    def n_rows(notes, **options):
        return solve(
            tmp_path, ["y,x,c", *rows("{y},{x},{note}", notes)], features="x,c", **options
        ).n_rows

    assert n_rows(["ZA", "NA", "BW"]) == 40
    assert n_rows(["ZA", "NA", "BW"], no_default_na=True) == 60
    assert n_rows(['"ZA"', '"NA"', "NA"]) == 40
    assert n_rows(['"ZA"', '"NA"', '""'], na="NA") == 20
    assert n_rows(["1.5", "-999.0", "-9.99e2", "2"], na=-999) == 30
    with pytest.raises(DataError, match="'NA' is not a number"):
        n_rows(["1.5", "2", "NA"], no_default_na=True)
