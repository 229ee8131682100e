"""What users of fixest and R write gets the way to write it here, and that way works."""

import re

import numpy as np
import patsy.builtins
import pytest
from sklearn.gaussian_process.kernels import ConstantKernel

from hdreg import FormulaError, HdregError, HdregWarning, hdols


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ unpen(i(site, ref=3))", "unpen(C(year, contr.treatment(3)))"),
        ("y ~ i(site, D, ref=3)", "treat:C(year"),
        ("c(y, z) ~ D", "y1 + y2 ~"),
        ("y ~ l(x1, 1)", "lag(x, 1, by=unit, time=year)"),
        ("y ~ f(x1)", "lag(x, -1"),
        ("y ~ d(x1)", "diff(x, by=unit"),
        ("y ~ csw(x1, x2)", "compare()"),
        ("y ~ D | sw(g, h)", "compare()"),
        ("y ~ sunab(site, age)", "Sun and Abraham"),
        ("y ~ factor(g)", "C(g)"),
        ("y ~ as.factor(g)", "C(g)"),
        ("y ~ ifelse(D > 0, 1, 0)", "np.where"),
        ("y ~ D | site[age]", "unpen(C(site):age)"),
        ("y ~ D | g + site[[age, z]]", "unpen(C(site):age)"),
    ],
)
def test_a_formula(tall, formula, advice):
    with pytest.raises(HdregError, match=re.escape(advice)):
        hdols(formula, tall)


@pytest.mark.parametrize("cluster", ["~site", "g#h", "g*h", "g h"])
def test_clusters(tall, cluster):
    with pytest.raises(HdregError, match=r"'state \+ year'.*'state\^year'"):
        hdols("y ~ D", tall, cluster=cluster)


def test_the_advice_on_slopes_gives_a_slope_for_each_level(tall):
    res = hdols("y ~ unpen(C(g):age) | g", tall)
    wanted = [np.polyfit(rows.age, rows.y, 1)[0] for _, rows in tall.groupby("g")]
    assert list(res.params) == pytest.approx(wanted)


def test_a_callers_own_function_keeps_such_a_name(tall):
    def d(values):
        return 2 * values

    assert hdols("y ~ d(x1)", tall).params.iloc[1] == pytest.approx(
        hdols("y ~ x1", tall).params.x1 / 2
    )


@pytest.mark.parametrize("value", [3.0, np.eye(2), ConstantKernel, patsy.builtins.C])
def test_a_callers_own_c_or_i_does_not_hide_the_formulas(tall, value):
    wanted = hdols("y ~ unpen(C(g) + I(age**2))", tall).params
    C = I = value  # noqa: E741, F841
    assert hdols("y ~ unpen(C(g) + I(age**2))", tall).params.equals(wanted)


def test_a_callers_own_function_c_is_used_but_never_in_silence(tall):
    def C(values):
        return 2 * values.astype(float)

    with pytest.warns(HdregWarning, match="hides the formula's C"):
        res = hdols("y ~ C(site)", tall)
    assert res.params["C(site)"] == pytest.approx(hdols("y ~ site", tall).params.site / 2)
    with pytest.raises(FormulaError, match="hides the formula's C"):
        hdols("y ~ C(g)", tall)


def test_a_callers_own_c_is_still_a_value(tall):
    C = 3.0
    res = hdols("y ~ unpen(C(age > 10 * C))", tall)
    means = tall.y.groupby(tall.age > 10 * C).mean()
    assert res.params.iloc[1] == pytest.approx(means[True] - means[False])
