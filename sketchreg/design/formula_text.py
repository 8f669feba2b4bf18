"""Cuts the text of a formula into its parts and factors, and spells each factor one way."""

import ast
import keyword
import re

from sketchreg.design.expressions import STRING, as_python, parse, unquoted
from sketchreg.errors import OptionError

_QUOTES = rf"{STRING}|`[^`]*`"
_BRACKET = re.compile(_QUOTES + r"|[(){}\[\]]")
_FACTOR_START = re.compile(
    r"%in%|`[^`]*`|\{|(?<![\w.])(?:[^\W\d]|\.[^\W\d]|[0-9]+[^\W\d])[\w.]*\(?"
)
CATEGORY_CALL = re.compile(r"^(?:C|factor|as\.factor)\(")


def split_outside(text: str, mark: str) -> list[str]:
    """At each `mark` that is in no brackets and no quotes."""
    pieces, depth, start = [], 0, 0
    for found in re.finditer(f"{_BRACKET.pattern}|{re.escape(mark)}", text):
        depth += (found[0] in "({[") - (found[0] in ")}]")
        if found[0] == mark and not depth:
            pieces.append(text[start : found.start()].strip())
            start = found.end()
    return [*pieces, text[start:].strip()]


def skeleton_of(text: str) -> tuple[str, dict[str, str]]:
    """The formula with a plain name in place of each factor, and the factor for each name.

    formulaic would print a factor again by Python's rules, in which ^ is no power.
    """
    names: dict[str, str] = {}
    pieces, end = [], 0
    while found := _FACTOR_START.search(text, end):
        pieces.append(text[end : found.start()])
        word, end = found[0], found.end()
        if word[-1] in "({":
            end = _closing(text, end)
            call = text[found.end() : end - 1] if word == "{" else text[found.start() : end]
            word = _tidy(CATEGORY_CALL.sub("C(", call))
        elif word == "%in%":  # formulaic would add a main effect that R does not.
            raise OptionError("--formula has no %in%. Write x:g, or g/x for g + x:g.")
        else:
            name = word.strip("`")
            is_plain = re.fullmatch(r"[^\W\d]\w*", name) and not keyword.iskeyword(name)
            word = name if is_plain else f"`{name}`"
        pieces.append(f" {names.setdefault(word, f'v{len(names)}')} ")
    return "".join([*pieces, text[end:]]), {name: word for word, name in names.items()}


def _closing(text: str, start: int) -> int:
    """The place after the bracket that closes the one before `start`."""
    depth = 1
    for found in _BRACKET.finditer(text, start):
        depth += (found[0] in "({[") - (found[0] in ")}]")
        if not depth:
            return found.end()
    raise OptionError(f"--formula {text[:80]!r} cannot be read: a bracket is never closed.")


def _tidy(text: str) -> str:
    """An expression with Python's spacing and no needless bracket, as its term is named."""
    source, aliases = as_python(text)
    if (tree := parse(source)) is None or "#" in re.sub(_QUOTES, "", text):
        return text
    try:
        tidy = ast.unparse(tree)
        if (as_xor := parse(as_python(text, "^")[0])) is not None:
            kept = ast.unparse(as_xor)  # A power keeps its ^ if no bracket is lost with that.
            again = parse(as_python(kept)[0])
            tidy = kept if again is not None and ast.dump(again) == ast.dump(tree) else tidy
    except RecursionError:
        return text
    tidy = _with_symbols(tidy, text)
    return re.sub(r"_quoted_[0-9]+_", lambda found: aliases.get(found[0], found[0]), tidy)


def _with_symbols(tidy: str, written: str) -> str:
    """R's & | ! again, in place of Python's words, if they were `written`."""
    symbols = {" and ": " & ", " or ": " | "} if re.search("[&|]", unquoted(written)) else {}
    if re.search("!(?!=)", unquoted(written)):
        symbols["not "] = "!"
    words = rf"{_QUOTES}| and | or |\bnot (?!in )"
    return re.sub(words, lambda found: symbols.get(found[0], found[0]), tidy)
