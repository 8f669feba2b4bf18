"""Keys are computed from Arrow's buffers, and must agree with the labels that Python spells."""

import datetime
import decimal
import uuid

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sketchreg
from sketchreg.design import labels
from sketchreg.design.label_keys import keys_of_labels
from sketchreg.design.labels import Labeller
from sketchreg.design.spellings import TEXT, VALUE, WRITTEN, Matcher
from tests.helpers import slow, write_parquet

AWKWARD = [
    *("", "0", "-0", "00", "7", "07", "7.0", "-7.0", "7.00", "-0.0", ".0", "-", "1e3", "true"),
    *("-999", "-999.00", "NA", "é", "e\u0301", "\u0301", "日本", "a\0", "a", "x" * 41, "x" * 300),
    *(str(2**63 - 1), str(2**63), str(-(2**63)), str(-(2**63) - 1), str(2**64), "2024-01-31"),
    *("9007199254740993.0", "999999999999999.0", "2024-01-31 00:00:00"),
]
TEXTS = st.sampled_from(AWKWARD) | st.text("-.019a", max_size=21)
FLOATS = [0.0, -0.0, 7.0, 2.5, -999.0, 2.0**24 + 2, 2.0**63, 1e30, float("inf"), float("nan")]
VALUES = {
    pa.string(): TEXTS,
    pa.large_string(): TEXTS,
    pa.binary(): TEXTS.map(str.encode) | st.binary(max_size=4),
    pa.binary(2): st.sampled_from([b"12", b"ab", b"\xe9a", b"07"]),
    pa.int8(): st.integers(-128, 127),
    pa.int64(): st.sampled_from([7, -999]) | st.integers(-(2**63), 2**63 - 1),
    pa.uint64(): st.integers(0, 2**64 - 1),
    pa.float64(): st.sampled_from(FLOATS),
    pa.float32(): st.sampled_from(FLOATS),
    pa.bool_(): st.booleans(),
    pa.date32(): st.dates(),
    pa.timestamp("ms"): st.sampled_from([datetime.datetime(2024, 1, 31, h) for h in (0, 5)]),
    pa.decimal128(6, 2): st.sampled_from([decimal.Decimal(x) for x in ("7", "2.5", "-999")]),
    pa.uuid(): st.uuids().map(lambda each: each.bytes),
    pa.null(): st.none(),
}


@pytest.mark.parametrize("n_examples", [100, slow(1500)])
def test_a_rows_key_is_that_of_its_label(n_examples):
    settings(max_examples=n_examples)(given(st.data())(lambda data: check_keys(data)))()


def check_keys(data):
    kind = data.draw(st.sampled_from(list(VALUES)))
    reading = data.draw(st.sampled_from([TEXT, WRITTEN, VALUE]))
    levels = data.draw(st.none() | st.lists(TEXTS))
    marks, fill = data.draw(st.sets(TEXTS, max_size=2)), data.draw(st.none() | st.just("other"))
    matcher = None if levels is None else Matcher(levels, reading == VALUE)
    labeller, memos = Labeller(reading, (), False, frozenset(marks), fill, matcher), {}
    for _ in range(2):
        array = pa.array(data.draw(st.lists(st.none() | VALUES[kind], min_size=2)), kind)[1:]
        expected = labeller.spell(array.storage if kind == pa.uuid() else array, kind == pa.uuid())
        if kind not in (pa.uuid(), pa.null()) and data.draw(st.booleans()):
            array = array.dictionary_encode()
        found = labeller.read(array, memos)
        assert found.spell(found.codes) == expected
        is_missing = found.is_missing[found.codes]
        assert is_missing.tolist() == [label is None for label in expected]
        present = [label for label in expected if label is not None]
        assert found.row_keys()[~is_missing].tolist() == keys_of_labels(present).tolist()


def test_labels_that_differ_a_little_get_different_keys():
    texts = {*AWKWARD, *(f"c{i:08}" for i in range(100_000)), *("\0" * n for n in range(60))}
    texts |= {"x" * i + c + "x" * (70 - i) for i in range(70) for c in "\0ab"}
    texts |= {"\0" * i + chr(c) + "\0" * (23 - i) for i in range(24) for c in range(128)}
    texts |= {str(uuid.UUID(int=i << shift)) for i in range(256) for shift in range(0, 120, 8)}
    assert len(set(keys_of_labels(list(texts)).tolist())) == len(texts)
    assert keys_of_labels(["7", "-1", str(2**63 - 1)]).view(np.int64).tolist() == [7, -1, 2**63 - 1]


@pytest.mark.parametrize("role", ["features", "by", "cluster", "absorb", "where"])
@pytest.mark.parametrize("kind", ["text", "accents", "whole", "date"])
def test_python_spells_a_label_at_most_a_few_times(role, kind, tmp_path, monkeypatch, small_blocks):
    rng, spelled = np.random.default_rng(0), []
    codes = rng.integers(50, size=6000)
    key = {
        "text": [f"k{code}" for code in codes],
        "accents": [f"é{code}" for code in codes],
        "whole": codes,
        "date": codes.astype("datetime64[D]"),
    }[kind]
    table = {"x": rng.random(6000), "y": rng.random(6000), "key": key}
    path, spell = write_parquet(tmp_path / "t.parquet", table), labels.arrow_labels
    monkeypatch.setattr(labels, "arrow_labels", lambda a, *u: spelled.extend(a) or spell(a, *u))
    small_blocks(200)
    options = {role: "key"}
    if role == "features":
        options = {"categorical": "key"}
    elif role == "where":
        options = {"where": "not isna(key)"}
    sketchreg.solve(path, "y", features="x", threads=1, **options)
    assert len(spelled) <= 50 * ((role in ("features", "by")) + 2 * (kind == "date"))
