import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sketchreg import OptionError
from sketchreg.api.resources import parse_size
from sketchreg.core.messages import printable
from sketchreg.core.sizes import format_size


@pytest.mark.parametrize(
    ("text", "size"),
    [("512M", 512 << 20), ("4GiB", 4 << 30), ("1.5g", 3 << 29), ("2 GB", 2 << 30), (1000, 1000)],
)
def test_sizes_are_binary(text, size):
    assert parse_size(text) == size


@given(st.text("0123456789.-eKMGib x", max_size=8))
def test_a_size_parses_or_is_refused(text):
    with contextlib.suppress(OptionError):
        assert parse_size(text) >= 0


@given(st.integers(1, 1 << 50))
def test_a_size_we_suggest_is_enough(size):
    assert size <= parse_size(format_size(size)) <= 2 * size


def test_control_characters_are_spelled_out():
    assert printable("größe\x1b[2J\n") == "größe\\x1b[2J\\n"
