import itertools

from sketchreg.sources.text.quotes import Syntax


def test_a_row_never_ends_inside_a_quoted_field():
    syntax = Syntax(",", '"')
    for letters in itertools.product(b'a,"\n', repeat=7):
        data = bytes(letters)
        spans = [field.span() for field in syntax.quoted_fields(data + b"a")]
        ends = [i + 1 for i, c in enumerate(data) if c == 10]
        outside = [end for end in ends if not any(low < end < high for low, high in spans)]
        assert syntax.last_row_end(data) == max(outside, default=0), data
