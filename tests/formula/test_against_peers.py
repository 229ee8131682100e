"""Generated hypotheses mean what they do in statsmodels, and formulas what they do in formulaic."""

import re
import warnings

import formulaic
import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, reject
from hypothesis import strategies as st

from hdreg import FormulaError, HdregError, HdregWarning, compare, hdols
from tests.oracles import assert_close

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(60, 4)), columns=list("yabe")).assign(
    g=np.resize(list("uvw"), 60), h=np.resize(["no", "yes"], 60)
)
OURS, THEIRS = (
    hdols("y ~ unpen(C(g) + a + b + e + I(a**2) + a:b)", DATA),
    smf.ols("y ~ C(g) + a + b + e + I(a**2) + a:b", DATA).fit(),
)
NAMES = list(OURS.params.index)


def grown(leaves, operators, signs):
    def combine(parts):
        binary = st.tuples(parts, st.sampled_from(operators), parts).map("".join)
        signed = st.tuples(st.sampled_from(signs), parts).map("".join)
        return st.one_of(binary, binary, binary, signed, parts.map("({})".format))

    return st.recursive(st.sampled_from(leaves), combine, max_leaves=7)


SUMS = grown([*NAMES, "0", "2", "1.5", ".5", "1e-2"], [*"+-*/", " + ", " - ", "*2+"], "+-")
HYPOTHESES = st.lists(
    st.lists(SUMS, min_size=1, max_size=3).map(" = ".join), min_size=1, max_size=2
)


@given(HYPOTHESES.map(", ".join) | grown([*NAMES[2:5], "1"], [*"=,+-*", " ", "=="], "+-"))
def test_hypotheses(text):
    try:
        with np.errstate(all="ignore"):
            meant = patsy.DesignInfo(NAMES).linear_constraint(text)  # what statsmodels calls
        usable = np.isfinite(meant.coefs).all() and np.isfinite(meant.constants).all()
        usable = usable and meant.coefs.any(axis=1).all()
    except Exception:
        usable = False
    try:
        test = OURS.t_test(text)
    except HdregError as error:
        nested_equation = re.search(r"\(.*[=,].*\)", text)
        assert not usable or nested_equation or "signed divisor" in str(error)
        return
    order = [NAMES.index(name) for name in THEIRS.params.index]
    want = THEIRS.t_test((meant.coefs[:, order], meant.constants))
    assert_close(test.effect, want.effect)
    assert_close(test.tvalue, want.tvalue.ravel())


TERMS = grown(
    [*"abgh", "a", "b", "0", "1", "np.exp(e)", "C(g)", "I(a * b)"],
    [" + ", " + ", " - ", ":", "*", "/", " %in% ", "**2 + ", "^3 + "],
    "+-",
)


@given(TERMS)
def test_formulas(terms):
    """A formula that either package refuses counts as no example."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", HdregWarning)
            model = hdols(f"y ~ {terms}", DATA).model
    except FormulaError:
        reject()
    try:
        theirs = formulaic.model_matrix(f"y ~ {terms}", DATA, ensure_full_rank=False).rhs
    except Exception:  # hdreg reads a little more, such as a:(-b)
        reject()

    def named(names, matrix):
        keys = [":".join(sorted(name.split(":"))) for name in names]
        return pd.DataFrame(np.asarray(matrix), columns=keys).sort_index(axis=1)

    ours = named(model.exog_names, np.hstack([model.T, model.W]))
    theirs = named(theirs.columns, theirs)
    assert list(ours) == list(theirs)
    assert_close(ours, theirs)


@pytest.mark.parametrize(
    "given",
    [
        "I(a**2) - b:a + C( g )[T.v] = 2",
        "`I(a ** 2)` + -(a:b) = 2 - C(g)[T.v]",
        (pd.Series({"a:b": -1, "C(g)[T.v]": 1, "I(a**2)": 1}), 2),
        (pl.DataFrame({"b:a": [-1], "C(g)[T.v]": [1], "I(a ** 2)": [1]}), [2]),
        ([{"a:b": -1, "C(g)[T.v]": 1, "I(a ** 2)": 1}], [2]),
    ],
)
def test_spellings_of_one_hypothesis(given):
    want = THEIRS.t_test("I(a ** 2) - a:b + C(g)[T.v] = 2")
    assert_close(OURS.t_test(given).tvalue, want.tvalue.ravel())


def test_labelled_hypotheses():
    R = pd.DataFrame({"b": [0, 1], "a": [1, 0]}, ["first", "second"])
    want = THEIRS.f_test("a = 1, b = 2").fvalue
    for hypotheses in ((R, pd.Series({"second": 2, "first": 1})), (R, [1, 2]), {"b": 2, "a": 1}):
        assert OURS.f_test(hypotheses).fvalue == pytest.approx(want)
    with pytest.raises(FormulaError, match="no coefficient 'c'"):
        OURS.t_test(R.rename(columns={"b": "c"}))


def test_rows_show_the_hypothesis_as_it_was_read():
    rows = str(OURS.t_test("a = b = 0, 2*(e + 1) = -a")).splitlines()[-3:]
    assert [row.split("  ")[0] for row in rows] == ["a - b = 0", "b = 0", "a + 2*e = -2"]
    assert "F test of Intercept = 0" in str(OURS.f_test(np.eye(8)[0]))


def test_terms_may_be_spelled_as_in_the_formula_everywhere():
    assert list(OURS.loo_params(["I(a**2)", "b:a"])) == ["I(a ** 2)", "a:b"]
    assert "I(a ** 2)" in str(compare([OURS], terms=["I(a**2)"]))
    assert "b:a" not in str(compare([OURS, hdols("y ~ b:a", DATA)]))


@pytest.mark.parametrize("terms", ["a + a^2", "a**3", "a + a:a", "a*a", "np.exp(a)**2"])
def test_a_power_that_adds_nothing_warns(terms):
    with pytest.warns(HdregWarning, match=r"adds nothing.*I\(.*a\)?\*\*[23]\)"):
        hdols(f"y ~ {terms}", DATA)


def test_other_arithmetic_that_a_formula_does_not_do():
    with pytest.raises(FormulaError, match="exclusive or"):
        hdols("y ~ I(a^2)", DATA)
    assert "Read - b as nothing" in str(hdols("y ~ a - b", DATA).summary())


@pytest.mark.parametrize(
    "terms", ["a + (b - 1)", "(0 + a) + b", "(a - (1))", "a:0", "a*0", "1*a - a"]
)
def test_intercepts_that_r_and_formulaic_read_differently_are_refused(terms):
    with pytest.raises(FormulaError, match="intercept|multiplied by 1"):
        hdols(f"y ~ {terms}", DATA)


def test_a_divisor_that_statsmodels_reads_against_arithmetic_is_refused():
    with pytest.raises(FormulaError, match="signed divisor"):
        OURS.t_test("a/-2*3 = 1")
