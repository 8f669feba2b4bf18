"""Any formula, base and intercept gives the fitted values of patsy's design."""

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sketchreg
from tests.helpers import warned, with_ones

_RNG, N = np.random.default_rng(0), 400
FRAME = pd.DataFrame(
    {
        "y": _RNG.normal(size=N),
        "x": _RNG.uniform(1, 3, N),
        "z": _RNG.normal(size=N),
        "g": _RNG.choice(list("abc"), N),
        "h": _RNG.choice(list("uv"), N),
        "k": _RNG.integers(1, 4, N),
    }
)
ARITHMETIC = [
    "I((x-2)^2)",
    "I(x**(1/3))",
    "I(-x^2 + z)",
    "I(2^-z*x)",
    "I(x^2/2 - z)",
    "I((x+z)^2^1)",
]
FACTORS = st.sampled_from(["x", "z", "g", "h", "C(k)", "g", "C(k)", "np.log(x)", *ARITHMETIC])
TERMS = st.recursive(
    FACTORS,
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+:*/-"), inner)
        | st.builds("({} + {}){}2".format, inner, inner, st.sampled_from(["**", "^"]))
    ),
    max_leaves=4,
)
BASES = st.fixed_dictionaries(
    {},
    optional={
        "g": st.sampled_from("abc"),
        "h": st.sampled_from("uv"),
        "k": st.sampled_from([1, 2, 3]),
    },
)


def fitted(design):
    design = np.asarray(design) / np.linalg.norm(design, axis=0)
    return design @ np.linalg.lstsq(design, FRAME.y, rcond=1e-11)[0]


@settings(max_examples=200)
@given(
    st.lists(TERMS, min_size=1, max_size=3),
    st.sampled_from(["{}", "0 + {}", "{} - 1", "{} + 0 + 1"]),
    BASES,
)
def test_any_formula(terms, shape, bases):
    right = shape.format(" + ".join(terms))
    design = patsy.dmatrix(right.replace("^", "**"), FRAME)
    sizes = np.linalg.svdvals(design / np.linalg.norm(design, axis=0)) if design.shape[1] else [0]
    assume(design.shape[1] and not any(1e-14 < size < 1e-7 for size in sizes))
    used = {factor.code.strip("C()") for factor in design.design_info.factor_infos}
    fit = sketchreg.solve(
        FRAME, formula=f"y ~ {right}", base={k: v for k, v in bases.items() if k in used}
    )
    assert fit.rank == sum(size > 1e-10 for size in sizes)
    assert_allclose(sketchreg.predict(fit, FRAME).prediction, fitted(design), atol=1e-6)


@given(st.permutations(["x", "g", "h", "k"]), st.booleans(), BASES)
def test_no_base_changes_the_fit_of_plain_columns(order, intercept, bases):
    fit = sketchreg.solve(
        FRAME, "y", features=order, categorical="k", intercept=intercept, base=bases
    )
    design = patsy.dmatrix("x + g + h + C(k)", FRAME)
    assert_allclose(sketchreg.predict(fit, FRAME).prediction, fitted(design), atol=1e-9)


@pytest.mark.parametrize(
    ("options", "dropped", "partners"),
    [
        ({"formula": "y ~ C(k) + I(k >= 2)"}, "I(k >= 2)", "'k[2]', 'k[3]'"),
        ({"formula": "y ~ I(k >= 2) + C(k)"}, "k[3]", "'I(k >= 2)', 'k[2]'"),
        ({"formula": "y ~ x:z + I(x*z) + x"}, "I(x * z)", "'x:z'"),
        ({"features": "g,is_b"}, "is_b", "'g[b]'"),
        ({"features": "is_b,g"}, "g[b]", "'is_b'"),
    ],
)
@pytest.mark.parametrize("loss", ["l2", "l1"])
def test_the_term_written_last_is_dropped_and_all_are_named(options, dropped, partners, loss):
    fit = sketchreg.solve(
        FRAME.assign(is_b=FRAME.g == "b"),
        None if "formula" in options else "y",
        loss=loss,
        **options,
    )
    assert [name for name, value in zip(fit.names, fit.coef) if np.isnan(value)] == [dropped]
    assert f"{dropped!r} is a combination of {partners})" in warned(fit, "rank-deficient")[0]


def test_a_power_keeps_its_name_where_that_is_right():
    fit = sketchreg.solve(FRAME, formula="y ~ I(x^2) + I((z-1)^2) + I(`x`**3)")
    assert fit.names[1:] == ["I(x ^ 2)", "I((z - 1) ** 2)", "I(`x` ** 3)"]


def test_rows_that_isna_and_coalesce_make_whole_are_kept():
    lacks = np.arange(N) % 5 == 0
    frame = FRAME.assign(x=FRAME.x.mask(lacks), g=FRAME.g.mask(np.arange(N) % 7 == 0))
    fit = sketchreg.solve(frame, formula="y ~ coalesce(x, 0) + isna(x) + coalesce(g, 'none')")
    dummies = pd.get_dummies(frame.g.fillna("none"))
    assert fit.n_rows == N and fit.names[-1] == "coalesce(g, 'none')[none]"
    expected = fitted(np.column_stack([frame.x.fillna(0), lacks, dummies]).astype(float))
    assert_allclose(sketchreg.predict(fit, frame).prediction, expected, atol=1e-9)
    assert sketchreg.solve(frame, formula="y ~ x + isna(x)").n_dropped == lacks.sum()


@pytest.mark.parametrize(
    "text", ["y ~ x*2", "y ~ I(x # z)", "y ~ coalesce(x)", "y ~ coalesce(x, g)"]
)
def test_what_has_no_clear_meaning_is_refused(text):
    with pytest.raises(sketchreg.OptionError):
        sketchreg.solve(FRAME, formula=text)


def test_predict_checks_widths():
    A = FRAME[["x", "z", "k", "y"]].to_numpy()
    fit = sketchreg.solve(A, -1, intercept=True)
    assert_allclose(sketchreg.predict(fit, A[:, :3]).prediction, fitted(with_ones(A[:, :3])))
    with pytest.raises(sketchreg.DataError, match="has 5 columns, but the model was fitted on 4"):
        sketchreg.predict(fit, with_ones(A))
    vectors = sketchreg.solve({"v": list(A[:, :2]), "y": FRAME.y})
    with pytest.raises(sketchreg.DataError, match="'v' has 3 columns"):
        sketchreg.predict(vectors, {"v": list(A[:, :3])})


def test_predict_never_takes_a_name_for_a_position():
    fit = sketchreg.solve({"1": FRAME.x, "y": FRAME.y})
    with pytest.raises(sketchreg.DataError, match="no column '1'"):
        sketchreg.predict(fit, FRAME[["x", "z"]])
