"""Tells LIBSVM and Matrix Market from text tables, by their first lines."""

import codecs
import re

from sketchreg.sources.text.encodings import wide_encoding

ENDINGS = r"\.(svm|libsvm|svmlight|mtx|npz)"
COMPRESSED = r"(\.(gz|bz2|xz|zst|lz4|zip))?$"
_LIBSVM_NAME = re.compile(r"\.(svm|libsvm|svmlight)" + COMPRESSED, re.IGNORECASE)
_LABEL = rb"[-+0-9.][-+0-9.eE,]*|[-+]?(?i:nan|inf)"
_PAIR = re.compile(rb"(qid|[-0-9]+):[-+0-9.a-zA-Z]*")
_TIME_OF_DAY = re.compile(rb"[0-2]?[0-9]:[0-5][0-9]")
_NUMBER = re.compile(rb"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_SNIFFED_BYTES = 1 << 16


def _first_lines(head: bytes) -> list[bytes]:
    """Those that hold something. The last may be cut short."""
    if encoding := wide_encoding(head[:2048]):
        head = head.decode(encoding, "ignore").encode()
    lines = head.removeprefix(codecs.BOM_UTF8).splitlines()
    return [line for line in map(bytes.strip, lines) if line and not line.startswith(b"#")]


def matrix_format(head: bytes, path: str = "", least_share: float = 0.5) -> str | None:
    """The name "market" or "libsvm", or None for any other text.

    Only `least_share` of LIBSVM's lines must be good, so that a bad one is reported as such. The
    file's name counts where the lines could be a table too: labels alone, or pairs such as 12:30.
    """
    lines = _first_lines(head)
    if not lines:
        return None
    if lines[0].lower().startswith((b"%%matrixmarket", b"%matrixmarket")):
        return "market"
    first = lines[0].partition(b"#")[0].split(maxsplit=2)[:2]
    if not (re.fullmatch(_LABEL, first[0]) or any(map(_PAIR.fullmatch, first))):
        return None  # A header.
    is_named = bool(_LIBSVM_NAME.search(path))
    if not (is_named or b":" in head):
        return None
    n_rows, n_good, n_bytes, pairs = 0, 0, 0, []
    for line in lines:
        if n_bytes < _SNIFFED_BYTES and (words := line.partition(b"#")[0].split()[1:1000]):
            n_rows, n_bytes = n_rows + 1, n_bytes + len(line)
            found = [word for word in words if _PAIR.fullmatch(word)]
            is_whole = len(found) == len(words) or (line is lines[-1] and found == words[:-1])
            n_good += is_whole and bool(re.fullmatch(_LABEL, line.split(maxsplit=1)[0]))
            pairs += found
    if is_named:
        labels = (line.partition(b"#")[0].strip() for line in lines[:30])
        return "libsvm" if pairs or all(map(_NUMBER.fullmatch, labels)) else None
    is_table = all(map(_TIME_OF_DAY.fullmatch, pairs)) or n_good < least_share * n_rows
    return None if is_table else "libsvm"


def is_bare_column(head: bytes) -> bool:
    """Whether this is one column with no header. pandas heads a column that has no name with 0."""
    lines = _first_lines(head)[:100]
    if not (lines and _NUMBER.fullmatch(lines[0])):  # The name of a class comes again.
        is_one_column = not any(mark in line for line in lines for mark in b",;\t|")
        return (
            bool(lines)
            and is_one_column
            and not any(map(_NUMBER.fullmatch, lines))
            and lines[0] in _first_lines(head)[1:]
        )
    return lines[0] != b"0" or all(line.lstrip(b"+-").isdigit() for line in lines)
