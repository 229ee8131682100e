import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from hdreg import FormulaError, HdregError, HdregWarning, hdols
from tests.oracles import assert_close


def columns(terms, data, **options):
    model = hdols(f"y ~ {terms}", data, **options).model
    m = model.T.shape[1]
    return " ".join(model.exog_names[:m]), " ".join(model.exog_names[m:])


@pytest.mark.parametrize(
    ("terms", "free", "penalized"),
    [
        ("unpen(D) + 1 + x1:x3", "Intercept D", "x1 x2 x3"),
        ("x1:x3 + unpen(x2)", "Intercept x2", "x1 x3"),
        ("unpen(D + age + D:age) + age:D", "Intercept D age D:age", ""),
        ("unpen(C(h)) + g", "Intercept C(h)[T.v]", "g[a] g[b] g[c]"),
        ("0 + unpen(h) + x1", "h[u] h[v]", "x1"),
        ("unpen(D - 1) + x1", "D", "x1"),
        ("-1 + x1", "", "x1"),
        ("x1 - 1 + 1", "Intercept", "x1"),
        ("D + pen(1) + 1", "", "Intercept D"),
        ("0 + pen(1 + x1)", "", "Intercept x1"),
        ("unpen(1) + pen(1) + x1", "Intercept", "x1"),
        ("1", "Intercept", ""),
        ("D:(x1:x3)", "Intercept", "D:x1 D:x2 D:x3"),
        ("D*x1:x3", "Intercept", "D x1 x2 x3 D:x1 D:x2 D:x3"),
        ("x1:x6 - x2 - x4:x6", "Intercept", "x1 x3"),
        ("unpen(x2) + x1:x3 - x2", "Intercept x2", "x1 x3"),
        ("unpen(x1 + x2) - x2", "Intercept x1", ""),
        ("x1:x4 + unpen(x1:x3 - x2)", "Intercept x1 x3", "x2 x4"),
        ("(x1:x3)**2", "Intercept", "x1 x2 x3 x1:x2 x1:x3 x2:x3"),
        ("x1:x3 + (x1:x3)**2", "Intercept", "x1 x2 x3 x1:x2 x1:x3 x2:x3"),
        ("x1*x3", "Intercept", "x1 x3 x1:x3"),
        ("(x1):(x3)", "Intercept", "x1:x3"),
        ("`x1`:`x3`", "Intercept", "x1:x3"),
        ("x3:x1", "Intercept", "x3:x1"),
        ("x1 + x3 + x1:x3", "Intercept", "x1 x3 x1:x3"),
        ("x1 + x2 + x3 + x1:x2:x3", "Intercept", "x1 x2 x3 x1:x2:x3"),
        ("cols(D, z)", "Intercept", "D age z"),
        ('cols("x[12]") + cols("a*")', "Intercept", "x1 x2 age"),
        ("C(g, contr.sum)", "Intercept", "C(g, contr.sum)[S.a] C(g, contr.sum)[S.b]"),
    ],
)
def test_what_a_formula_means(tall, terms, free, penalized):
    assert columns(terms, tall) == (free, penalized)


def test_the_dot(tall):
    data = tall[["y", "D", "z", "site", "w", "x1", "x2"]]
    assert columns("unpen(D) + .", data, cluster="site", weights=data.w)[1] == "z x1 x2"
    assert columns("unpen(D) + . - D - site - w", data) == ("Intercept D", "z x1 x2")
    assert columns("unpen(D) + (. - site - w - z)**2", data)[1] == "x1 x2 x1:x2"
    res = hdols("scale(y) ~ unpen(D) + np.log(z) + .", data)
    assert res.model.exog_names[2:] == ["np.log(z)", "site", "w", "x1", "x2"]
    assert "without 'z'" in str(res.summary())


def test_ranges_go_by_number_and_report_gaps(rng):
    names = ["y", "g010", "g002", "other5", "g001", "g011", "g003x", "g009"]
    res = hdols("y ~ g001:g010", pd.DataFrame(rng.normal(size=(9, 8)), columns=names))
    assert res.model.exog_names[1:] == ["g001", "g002", "g009", "g010"]
    assert "g001:g010 as 4 columns; gaps: no g003 and 5 more" in str(res.summary())


def test_a_range_skips_the_response(tall):
    assert hdols("x2 ~ x1:x4", tall).model.exog_names == ["Intercept", "x1", "x3", "x4"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x1:x2", r"ambiguous.*x1 \+ x2.*\(x1\):\(x2\)"),
        ("y ~ D:x1:x8", r"ambiguous.*D:\(x1:x8\).*D:\(x1\):\(x8\)"),
        ("y ~ x1:x8:D", r"ambiguous.*\(x1:x8\):D"),
        ("y ~ x1:x8**2", r"ambiguous.*\(x1:x8\)\*\*2"),
        ("y ~ x1:x8 + x3:x7", r"ambiguous.*cols\(x3, x7\).*\(x3\):\(x7\)"),
        ("y ~ x3:x7 + x1:x8", "x3:x7 is ambiguous"),
        ("y ~ . + x3:x7", "x3:x7 is ambiguous"),
        ("y ~ x1*x3 - x1:x3", "x1:x3 is ambiguous"),
        ("y ~ x1:x9", "no column 'x9'"),
        ("y ~ x1 - agee", "Did you mean 'age'"),
        ("y ~ np.log(Z)", "Did you mean 'z'"),
        ("y ~ upen(D)", "Did you mean 'unpen'"),
        ("y ~ unpen(D):x1", "outer sum"),
        ("y ~ unpen()", "empty"),
        ("y ~ unpen(D", "cannot be read"),
        ("y ~ D x1", "cannot be read"),
        ("y ~ D | site | g", "has one \\|"),
        ("x1 + x2", "needs a response"),
        ("y - z ~ x1", "one response"),
        ("y ~ y + x1", "also on the right"),
        ("y ~ 0", "nothing is left"),
        ("y ~ 2 + x1", "number 2 is not a term"),
        ("y ~ x1 + 2:x1", "Two terms"),
        ("y ~ (x1 + D)**x2", "positive whole number"),
        ("y ~ cols(z, D)", "comes after"),
        ('y ~ cols("gene_*")', "matches no column"),
        ("y ~ I(3)", "uses no column"),
        ("y ~ I(x1 +)", "not valid Python"),
    ],
)
def test_formula_errors(tall, formula, message):
    with pytest.raises(FormulaError, match=message):
        hdols(formula, tall)


def test_freeing_both_ends_of_a_range_warns(tall):
    with pytest.warns(HdregWarning, match=r"read as an interaction.*cols\(x1, x8\)"):
        hdols("y ~ unpen(x1 + x8) + x1:x8", tall)


def assert_same_matrix(ours, names, theirs):
    assert sorted(names) == sorted(theirs.columns)
    assert_close(ours, theirs[names])


@pytest.mark.parametrize(
    "terms",
    [
        "g*h*age",
        "g:h",
        "0 + g:h + age:g",
        "g/age + h:z",
        "age %in% g",
        "C(g, contr.helmert) + C(h, contr.treatment('v')) + C(site % 3, contr.poly)",
        "C(g, levels=['c', 'a', 'b'])",
        "bs(age, df=4) + poly(z, 2):h + cr(w, df=3, constraints='center')",
        "2:age + 3:g + I(z**2) + {w + 1} + center(x1) + np.exp(x2) + Q('x3')",
        "(age + z + g)**3 - age:z",
    ],
)
def test_unpenalized_terms_are_coded_as_formulaic_codes_them(tall, terms):
    model = hdols(f"y ~ unpen({terms})", tall).model
    assert_same_matrix(model.T, model.exog_names, formulaic.model_matrix(terms, tall))


TERMS = st.lists(st.sampled_from(["g", "h", "age", "z"]), min_size=1, max_size=3, unique=True)


@given(st.lists(TERMS.map(":".join), min_size=1, max_size=4), st.sampled_from(["0", "1"]))
def test_any_terms_span_what_formulaic_spans(terms, intercept):
    rng, text = np.random.default_rng(0), " + ".join(terms)
    data = pd.DataFrame(rng.normal(size=(90, 3)), columns=["y", "age", "z"])
    data = data.assign(g=np.resize(list("abc"), 90), h=np.resize(list("uv"), 90))
    T = hdols(f"y ~ {intercept} + unpen({text})", data).model.T
    theirs = formulaic.model_matrix(f"{intercept} + {text}", data)
    assert T.shape[1] == theirs.shape[1] == np.linalg.matrix_rank(np.hstack([T, theirs]))
    model = hdols(f"y ~ 0 + {text}", data).model
    every_level = formulaic.model_matrix(f"0 + {text}", data, ensure_full_rank=False)
    assert_same_matrix(model.W, model.exog_names, every_level)


WELL_FORMED = ["unpen(", "g", ")", "+", "x1", ":", "x3"]


@example(WELL_FORMED)
@given(st.lists(st.sampled_from([*"+-*:/().~|`01 ", "**", "x1", "x3", "unpen(", "g"]), max_size=9))
def test_any_text_gives_a_fit_or_our_error(pieces):
    data = pd.DataFrame(
        np.random.default_rng(0).normal(size=(9, 4)), columns=["y", "x1", "x2", "x3"]
    )
    try:
        assert hdols("y ~ " + "".join(pieces), data.assign(g=list("abcabcabc"))).nobs == 9
    except HdregError as error:
        assert str(error)
        assert pieces != WELL_FORMED


def test_a_penalized_multiplier_counts(wide):
    scaled = hdols("y ~ 2:age + x1:x60", wide).params
    assert_close(
        scaled.sort_index(),
        hdols("y ~ age + x1:x60", wide.assign(age=2 * wide.age)).params.sort_index(),
    )


def test_the_callers_functions_and_values(tall):
    power, C = 3, "a variable must not hide the function"  # noqa: F841

    def half(values):
        return values / 2

    res = hdols("y ~ half(z**power) + C(h)", tall)
    assert_close(res.model.W[:, 0], tall.z**3 / 2)


def test_brackets_inside_strings(tall):
    tall["band"] = np.where(tall.age < 40, "[20, 40)", "[40, 60)")
    names = hdols("y ~ unpen(C(band, Treatment('[40, 60)')))", tall).model.exog_names
    assert names[1] == "C(band, Treatment('[40, 60)'))[T.[20, 40)]"


def test_a_long_written_sum(rng):
    names = [f"v{j}_" for j in range(3000)]
    data = pd.DataFrame(rng.normal(size=(5, 3001)), columns=["y", *names])
    assert hdols("y ~ " + " + ".join(names), data).model.exog_names[1:] == names


def test_lags_are_taken_before_rows_are_dropped(tall):
    tall.loc[10, "y"], tall.loc[20, "z"] = np.nan, np.nan
    with pytest.warns(HdregWarning, match="2 of 90"):
        res = hdols("y ~ center(lag(age)) + I(z.fillna(0))", tall)
    lagged = tall.age.shift().drop([0, 10])
    assert_close(res.model.W, np.c_[lagged - lagged.mean(), tall.z.fillna(0).drop([0, 10])])
