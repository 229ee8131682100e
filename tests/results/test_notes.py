"""The summary says what matters about this fit, and nothing that does not."""

import re

import numpy as np
import pytest
import statsmodels.api as sm

from hdreg import HDOLS, HdregWarning, compare, hdols
from tests.cautions import codes, text_of


def said(result, **options):
    return " ".join(str(result.summary(**options)).split())


def test_a_fit_that_predicts_worse_than_the_mean(wide, tall):
    res = hdols("y ~ unpen(D) + x1:x29", wide)
    assert (
        f"worse than the mean of y: its LOO error is {(1 - res.loo_rsquared) ** 0.5:.3g}"
        in said(res)
    )
    nothing_to_explain = hdols("z ~ unpen(D)", tall)
    assert nothing_to_explain.loo_rsquared < 0 and "worse" not in said(nothing_to_explain)


def test_an_estimate_that_rests_on_a_handful_of_rows(tall):
    """Only the first site has both treated and untreated rows."""
    tall["D"] = 1.0 * (tall.site % 2 == 1) + (tall.index == 0)
    res = hdols("y ~ unpen(D) + C(site)", tall)
    text = text_of(res.summary(), "few_effective_rows")
    assert "'D'" in text and "effective sample size is 2.7 of 90" in text


def test_a_large_W_is_explained(wide):
    res = hdols("y ~ unpen(D) + x1:x60", wide)
    assert "W (includes the mean)" in said(res) and "inflated_variance" not in codes(res)
    in_use = hdols("y ~ unpen(D) + x1:x60", wide, sigma2="W")
    assert "W (includes the mean; in use)" in said(in_use) and "inflated_variance" in codes(in_use)


def test_unbounded_prediction_intervals_are_explained(wide):
    prediction = hdols("y ~ x1:x60", wide.head(12)).get_prediction(wide.tail(2))
    with pytest.warns(HdregWarning):
        summary = prediction.summary()
    assert "at least 19 rows, or use an alpha of 0.077" in text_of(summary, "unbounded_interval")
    assert np.isfinite(prediction.summary_frame(0.077)).all(axis=None)


@pytest.mark.parametrize("free", ["D", "D + x1:x7", "1"])
def test_no_advice_that_changes_nothing(tall, free):
    res = hdols(f"y ~ unpen({free}) + g + z + I(1000 * z)", tall)
    for text in (said(res), " ".join(str(compare([res])).split())):
        assert "standardize" not in text and "bias" not in text


def test_the_heading_names_the_units(wide):
    for standardize in (False, True):
        res = hdols("y ~ unpen(D) + x1:x60", wide, standardize=standardize)
        assert "Penalized coefficients, in original units" in said(res)
        assert "no standard error" in said(res) and "no standard error" not in said(res, top=0)


def test_compare_has_one_row_for_the_intercept(tall):
    X = sm.add_constant(tall[["D"]])
    fits = [HDOLS(tall.y, tall.x1, X).fit(), sm.OLS(tall.y, X).fit(), hdols("y ~ D", tall)]
    for terms in (None, ["const"]):
        rows = [row for row in str(compare(fits, terms=terms)).splitlines() if "Intercept" in row]
        assert len(rows) == 1 and len(rows[0].split()) == 4


@pytest.mark.parametrize("cov_type", ["nonrobust", "CR1", "CR2", "CR3"])
@pytest.mark.parametrize("terms", ["x1:x8", "x1:x8 + I(site < 10)", "(x1:x8)**3 | h"])
def test_a_fit_without_a_treatment_gets_no_advice_about_one(terms, cov_type, tall):
    if cov_type == "CR1" and "**" in terms:
        cov_type = "CR3"  # a wide fit has no residuals
    cluster = None if cov_type == "nonrobust" else tall.site // 10
    res = hdols(f"y ~ {terms}", tall, cov_type=cov_type, cluster=cluster)
    text = f"{res.summary()} {res.diagnostics()} {compare([res])} {res.wald_test_terms()}"
    assert not re.findall(r"treat|ritest|effect\((?!\[)", text)
    assert res.summary().cautions == res.cautions
    assert all(f"[{code}]" in text for code in codes(res))
    if cluster is not None and "|" not in terms:
        assert res.cautions


def test_a_treatment_gets_that_advice(tall):
    res = hdols("y ~ unpen(D) + x1:x8", tall, cluster=tall.site // 3)
    on_treatment, on_control = res.t_test("D = 0"), res.t_test("x1 = 0")
    assert codes(res)[0] == codes(on_treatment)[0] == codes(on_control)[0] == "few_clusters"
    assert "wildboottest('D')" in text_of(res, "few_clusters")
    assert "wildboottest('D')" in text_of(on_treatment, "few_clusters")
    assert "wildboottest('x1')" in text_of(on_control, "few_clusters")


def test_a_wide_fit_that_does_not_interpolate_says_why(wide):
    repeated = hdols("y ~ unpen(D) + x1:x60", wide.iloc[[*range(30), 3, 4]].assign(y=range(32)))
    assert "it has 2 repeated rows" in said(repeated)
    W = wide.filter(regex="^x").to_numpy(copy=True)
    W[0] = W[1:3].mean(axis=0)
    collinear = HDOLS(wide.y, W, np.ones((30, 1))).fit()
    assert "its columns are collinear" in said(collinear) and "repeated" not in said(collinear)


def test_regression_adjustment_is_called_that(tall):
    effect = hdols("y ~ unpen(D) + x1:x3", tall).effect(estimand="ate")
    assert compare([effect]).to_frame().loc["Method"].tolist() == ["regression adjustment"]
