"""t and F tests, against statsmodels."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

from hdreg import HdregError, hdols
from tests.cautions import text_of
from tests.oracles import assert_close
from tests.panels import frame


@pytest.mark.parametrize(
    "hypotheses",
    [
        "D = 0",
        "D",
        "D = -1.5e-1",
        "2*x1 - x2/4 = 1 + D, x1 = 0",
        "C(g)[T.b] = C(g)[T.c]",
        "D:x1 + D = 2",
        ["D = 1", "x1 = x2"],
        np.eye(7)[1:3],
        (np.eye(7)[1:3], [1, 2]),
    ],
)
def test_hypotheses_equal_statsmodels(tall, hypotheses):
    res = hdols("y ~ unpen(C(g) + D) + x1 + x2 + D:x1", tall)
    ref = smf.ols("y ~ C(g) + D + x1 + x2 + D:x1", tall).fit()
    ours, theirs = res.t_test(hypotheses), ref.t_test(hypotheses)
    assert_close(ours.summary_frame(0.1), theirs.summary_frame(alpha=0.1))
    assert_close(ours.pvalue, theirs.pvalue)
    ours, theirs = res.f_test(hypotheses), ref.f_test(hypotheses)
    for name in ("fvalue", "pvalue", "df_num", "df_denom"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), rel=1e-9)


def test_hypotheses_in_a_wide_fit(wide):
    res = hdols("y ~ unpen(D) + x1:x60", wide)
    for test in (res.t_test("D = 0"), res.t_test([0, 1]), res.f_test("D = 0, 2*D = 0")):
        assert float(test.pvalue) == pytest.approx(res.pvalues["D"])


@pytest.mark.parametrize(
    ("hypotheses", "message"),
    [
        ("x1 = 0", "'x1' is penalized"),
        ("d = 0", "Did you mean 'D'"),
        ("D * Intercept = 0", "not a linear hypothesis"),
        ("D - D = 0", "must involve a coefficient"),
        ("D = 0, D = 1", "contradict"),
        ([1, 0, 0], "needs a column for each"),
    ],
)
def test_bad_hypotheses(wide, hypotheses, message):
    with pytest.raises(HdregError, match=message):
        hdols("y ~ unpen(D) + x1:x60", wide).f_test(hypotheses)


def test_wald_test_terms_equals_statsmodels():
    data, terms = frame(), "D + C(trade) + x1 + x2:C(state)"
    want = smf.ols(f"y ~ {terms}", data).fit().wald_test_terms(scalar=True).table
    got = hdols(f"y ~ unpen({terms})", data).wald_test_terms().table
    assert_close(got.loc[want.index, want.columns], want.astype(float))
    few = hdols(f"y ~ unpen({terms})", data, cov_type="CR1", cluster="state").wald_test_terms()
    assert np.isnan(few.table.pvalue["C(trade)"])
    assert "too few clusters" in text_of(few.summary(), "refused")
