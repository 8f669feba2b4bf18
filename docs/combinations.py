"""Makes combinations.md, beside this file, from the table of methods and its reasons."""

from pathlib import Path

from sketchreg.api.methods import (
    COMMON,
    CONSTRAINTS,
    EFFECTS,
    LOSSES,
    MATRIX_FREE,
    PENALTIES,
    TWO_STAGE,
    Auto,
    methods_of,
)
from sketchreg.api.refusals import (
    CLASHES,
    ERRORS,
    LINKS,
    LOSSES_LACK,
    METHODS_LACK,
    TUNING,
    Limit,
)

INTRODUCTION = """# What goes with what

<!-- Made by combinations.py. -->

`solve` refuses any combination that this page does not allow, before it reads a row.
[The reasons](#why-a-cell-is-blank) follow the tables. "Not built" means that the statistics allow
the fit, and sketchreg lacks it.

The options that choose or read the data, and those for resources and output, go with every loss and
method. So do {common}.

`--eps 0`, `--ridge auto` and `--lasso auto` count as options of their own. `--standardize` and
`--all-levels` need a penalty. `--vcov` implies the loss's usual `--se`. `--quantile` and
`--loss lp --power 1` use the methods of l1. A [summary](summaries.md) allows less than the data do.
"""
OTHER_METHODS = f"""
That is by `newton`, or for `linf` by `exchange`. All but `linf` also have `{MATRIX_FREE}`, which
takes the loss's own options and those in its column for least squares.
"""
AUTO = {Auto.ALWAYS: "yes", Auto.IF_CONSTRAINED: "with constraints", Auto.NEVER: ""}
AUTO[Auto.IF_WIDE] = "with many columns"
KINDS = {  # The reasons name these in place of their options.
    "standard errors": ERRORS,
    "constraints": CONSTRAINTS,
    "penalties": PENALTIES,
    "fixed effects": EFFECTS,
    "instruments": TWO_STAGE,
    "`--link`": LINKS,
    "the options of sketches, SGD and `--iteration`": TUNING,
}


def listed(options):
    return ", ".join(f"`{option}`" for option in sorted(options))


def briefly(options):
    words, left = [], set(options)
    for name, kind in KINDS.items():
        if kind <= left:
            words.append(name)
            left -= kind
    return ", ".join(filter(None, [*words, listed(left)]))


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def section(title, heading, methods):
    """`methods` are by the names of their columns."""
    names, methods, alike = list(methods), list(methods.values()), {}
    for option in sorted({option for method in methods for option in method.takes}):
        marks = tuple("yes" if option in method.takes else "" for method in methods)
        alike.setdefault(marks, []).append(option)
    rows = [
        ["`auto` may choose it", *(AUTO[method.auto] for method in methods)],
        ["fewest passes", *(str(method.least_passes) for method in methods)],
        ["default eps", *(f"{m.default_eps:g}" if m.default_eps else "" for m in methods)],
    ]
    rows = [row for row in rows if len(set(row[1:])) > 1]
    rows += [[listed(options), *marks] for marks, options in alike.items()]
    return f"## {title}\n\n{table([heading, *(f'`{name}`' for name in names)], rows)}"


def loss_sections():
    """A loss with many methods has a table of its own."""
    single = {}
    for key, loss in LOSSES.items():
        if len(methods := methods_of(key)) > 2:
            named = {method.name: method for method in methods}
            yield section(f"{loss.title}: `{loss.option}`", "`--method`", named)
        else:
            single[key] = methods[0]
    yield section("Families and other losses", "`--family` or `--loss`", single) + OTHER_METHODS


def lacks(heading, rows):
    lines = [[briefly(options), listed(names) or "any", reason] for options, names, reason in rows]
    return table(["options", heading, "why, and what to do"], lines)


def page():
    clashes = [[briefly(these), briefly(those), reason] for these, those, reason in CLASHES]
    return "\n".join(
        [
            INTRODUCTION.format(common=listed(COMMON)),
            *loss_sections(),
            "## Why a cell is blank\n",
            "The first row that applies is the reason. If no method of the loss has the option:\n",
            lacks("loss", LOSSES_LACK),
            "If another method has it, use that one. Two options need a method that has both.\n",
            lacks("method", METHODS_LACK),
            "## Never together\n",
            table(["these", "do not go with", "why, and what to do"], clashes),
            table(["nor", "why, and what to do"], [limit.value for limit in Limit]),
        ]
    )


if __name__ == "__main__":
    Path(__file__).with_suffix(".md").write_text(page())
