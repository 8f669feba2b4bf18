"""What old programs rely on: the public names, and the outcome of each loss, method and option.

`python -m tests.compatibility.record` adds new names and cases to the records beside this file.
Run it at a release. It never changes an entry, except that a refusal may become a success.
"""

import contextlib
import dataclasses
import inspect
import io
import itertools
import json
import logging
import shutil
import tempfile
import typing
from pathlib import Path

import sketchreg
from sketchreg.cli.main import cli, run

HERE = Path(__file__).parent
REFUSED = (1, 2)
LOSSES = ["--loss l2", "--loss l1", "--quantile 0.25,0.75"]
METHODS = ["auto", "gram", "qr", "precondition", "sketch", "sample", "sgd", "exact"]
METHODS += ["cutting-plane"]
OPTIONS = [
    "--seed 1",
    "-y z",
    "-x town",
    "-x sum",
    "-x sum --collinear min-norm",
    "--no-intercept",
    "--where w>1",
    "--weights w",
    "--weights n --weight-kind frequency",
    "--eps 0",
    "--eps 0.5",
    "--max-passes 1",
    "--max-passes 3",
    *(f"--sketch {kind}" for kind in ("sparse-sign", "countsketch", "srht", "gaussian")),
    *(f"--sketch {kind}" for kind in ("exponential", "cauchy", "fast-cauchy", "sparse-cauchy")),
    "--sketch-rows 60",
    "--iteration cg",
    "--iteration gradient",
    "--preconditioner diagonal",
    "--batch-size 50",
    "--steps 20",
    "--schedule constant",
    "--start zero",
    "--ridge 2,30",
    "--ridge auto",
    "--lasso 40",
    "--ridge 2 --standardize",
    "--nonneg",
    "--bound a=:0.5",
    "--l1-ball 1.5",
    "--l2-ball 1.5",
    "--simplex",
    *(f"--se {kind}" for kind in ("none", "classic", "hc0", "hc1", "hc2", "hc3", "kernel")),
    "--cluster firm",
    "--vcov",
    "--by town",
    "--absorb firm",
    "--plot plot.svg",
    "-o fit.json",
]


def write_table(folder):
    """Random methods draw by a digest of the file, and each pyarrow would write other bytes."""
    shutil.copy(HERE / "tiny.parquet", folder)


def single_cases(loss, method):
    return [f"{loss} --method {method} {option}" for option in OPTIONS]


def pair_cases(loss):
    """Two options at a time, with the method left to the program."""
    pairs = itertools.combinations(OPTIONS, 2)
    return [f"{loss} {a} {b}" for a, b in pairs if a.split()[0] != b.split()[0]]


def outcome(case, folder):
    """The exit status, and the fits that were printed."""
    words = ["solve", "tiny.parquet", "-y", "y", "-x", "a,b", "--format", "json", *case.split()]
    out = io.TextIOWrapper(io.BytesIO())
    with (
        contextlib.chdir(folder),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        status = run(words)
    logging.getLogger("sketchreg").handlers.clear()
    return status, [json.loads(line) for line in out.buffer.getvalue().splitlines()]


def _members(value):
    if dataclasses.is_dataclass(value):
        yield from (field.name for field in dataclasses.fields(value))
    yield from vars(value)


def public_names():
    """A line for each function, argument, attribute, command, flag and value of a flag."""
    for name in sketchreg.__all__:
        value = getattr(sketchreg, name)
        if inspect.isclass(value):
            yield from (f"{name} is a {base.__name__}" for base in value.__mro__)
            yield from (f"{name}.{member}" for member in _members(value) if member[0] != "_")
            continue
        for position, argument in enumerate(inspect.signature(value).parameters.values()):
            if argument.kind is argument.VAR_KEYWORD:
                keywords = typing.get_args(argument.annotation)[0].__annotations__
                yield from (f"{name}({keyword}=)" for keyword in keywords)
                continue
            yield f"{name}({argument.name}=)"
            if argument.kind is argument.POSITIONAL_OR_KEYWORD:
                yield f"{name}: argument {position} is {argument.name}"
            if argument.default is not argument.empty:
                yield f"{name}: {argument.name} defaults to {argument.default!r}"
    for name, command in cli.commands.items():
        for parameter in command.params:
            for flag in (*parameter.opts, *parameter.secondary_opts):
                kind = "a switch" if getattr(parameter, "is_flag", False) else parameter.type.name
                yield f"sketchreg {name} {flag} takes {kind}"
                if not parameter.required:
                    yield f"sketchreg {name} {flag} is optional"
                if parameter.multiple or parameter.nargs == -1:
                    yield f"sketchreg {name} {flag} repeats"
                for value in getattr(parameter.type, "choices", ()):
                    yield f"sketchreg {name} {flag} {value}"


def read(name):
    """From case to [status, *fits]. A fit holds only the keys that differ from the first one's."""
    path = HERE / f"{name}.jsonl"
    lines = map(json.loads, path.read_text().splitlines() if path.exists() else ())
    return {case: rest for case, *rest in lines}


def _extend(name, cases, folder, with_fits):
    records = read(name)
    for case in cases:
        if case in records and records[case][0] not in REFUSED:
            continue
        status, fits = outcome(case, folder)
        fits = json.loads(json.dumps(fits), parse_float=lambda text: float(f"{float(text):.10g}"))
        first = next(iter(records.values()))[1] if with_fits and records else {}
        own = [{k: v for k, v in fit.items() if k not in first or first[k] != v} for fit in fits]
        records[case] = [status, *own] if with_fits else [status]
    lines = (json.dumps([case, *rest], separators=",:") + "\n" for case, rest in records.items())
    (HERE / f"{name}.jsonl").write_text("".join(lines))


def main():
    names = HERE / "names.txt"
    known = names.read_text().splitlines() if names.exists() else []
    names.write_text("\n".join(sorted({*known, *public_names()})) + "\n")
    with tempfile.TemporaryDirectory() as folder:
        write_table(folder)
        singles = itertools.starmap(single_cases, itertools.product(LOSSES, METHODS))
        _extend("fits", itertools.chain(*singles), folder, with_fits=True)
        _extend("pairs", itertools.chain(*map(pair_cases, LOSSES[:2])), folder, with_fits=False)


if __name__ == "__main__":
    main()
