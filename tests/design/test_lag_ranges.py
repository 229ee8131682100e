"""Lags of many columns, diff(), and lags that follow the fit's time."""

import numpy as np
import pandas as pd
import pytest

from hdreg import HdregError, HdregWarning, hdiv, hdols
from tests.oracles import assert_close
from tests.series import fit_with_lags, series


@pytest.fixture
def panel():
    """Shuffled, and with a few rows absent."""
    return series(20, units=3).drop(index=[10, 31, 32]).sample(frac=1, random_state=0)


def earlier(data, values, k):
    known = dict(zip(zip(data["unit"], data["t"], strict=True), values, strict=True))
    cells = zip(data["unit"], data["t"] - k, strict=True)
    return pd.Series([known.get(cell, np.nan) for cell in cells], data.index)


def columns(res):
    return pd.DataFrame(res.model.W, res.resid.index, res.params.index[res.model.T.shape[1] :])


@pytest.mark.parametrize(
    "term",
    [
        "lag(x1:x3, 0:2, by=unit)",
        "lag(x1 : x3, k=0:2, by='unit', time=t)",
        "lag(cols(x1, x3), [0, 1, 2], by=unit)",
        "lag([x1, cols('x[23]')], range(3), by=unit)",
        "lag([`x1`, x2, x3], 0:most, by=unit)",
    ],
)
def test_a_range_of_lags(panel, term):
    most = 2
    with pytest.warns(HdregWarning, match="missing values"):
        res = hdols(f"y ~ {term}", panel, time="t")
    lags = [earlier(panel, panel[x], k) for k in range(most + 1) for x in ("x1", "x2", "x3")]
    expected = pd.concat(lags, axis=1).dropna()
    assert res.resid.index.equals(expected.index)
    assert_close(columns(res), expected)
    assert_close(res.predict(panel[::-1]).loc[expected.index], res.fittedvalues)
    assert f"Read {term} as 9 columns" in str(res.summary())


def test_differences_and_their_lags(panel):
    terms = "lag(diff(x1:x2, by=unit), 1:2, by=unit) + diff([x3, np.exp(x4)], 2, by=unit)"
    res = fit_with_lags(f"diff(y, by=unit) ~ {terms}", panel, time="t")

    def change(values, k=1):
        return values - earlier(panel, values, k)

    expected = [earlier(panel, change(panel[x]), k) for k in (1, 2) for x in ("x1", "x2")]
    expected += [change(panel["x3"], 2), change(np.exp(panel["x4"]), 2), change(panel["y"])]
    expected = pd.concat(expected, axis=1).dropna()
    assert_close(np.column_stack([res.model.W, res.model.endog]), expected)


def test_each_column_is_the_term_that_one_would_write():
    data = series().assign(g=lambda d: np.where(d["z"] > 0, "up", "down"))
    data = data.rename(columns={"x4": "oil price"})
    short = "unpen(lag(x1, 1)) + lag([x1:x3, `oil price`, g], 0:1) + D:lag(diff(x2), 1:2)"
    long = (
        "unpen(lag(x1,1)) + x1 + x2 + x3 + `oil price` + g + lag(x2,1) + lag(x3,1)"
        " + lag(`oil price`,1) + lag(g,1) + D:lag(diff(x2),1) + D:lag(diff(x2),2)"
    )
    for options in ({}, {"time": "t"}):
        res, by_hand = (fit_with_lags(f"y ~ {x}", data, **options) for x in (short, long))
        pd.testing.assert_series_equal(res.params, by_hand.params)
        wanted = "lag([x2, `oil price`], 0:1)"
        assert list(res.loo_params(wanted)) == [
            "x2",
            "oil price",
            "lag(x2, 1)",
            "lag(`oil price`, 1)",
        ]


def test_lags_that_are_added_after_the_fit_follow_its_time():
    data = series().sample(frac=1, random_state=0)
    res = fit_with_lags("y ~ unpen(D) + lag(x1, 1:2)", data, time="t")
    long = fit_with_lags("y ~ unpen(D) + lag(x1:x3, 1:2)", data, time="t")
    assert_close(res.ovb("lag([x2, x3], 1:2)").long, long.params["D"])
    assert_close(long.ovb("lag([x2, x3], 1:2)").short, res.params["D"])


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("x2 ~ lag(x1:x2, 0:1)", ["x1", "lag(x1, 1)", "lag(x2, 1)"]),
        ("np.exp(x2) ~ lag(x1:x2, 0:1)", ["x1", "lag(x1, 1)", "lag(x2, 1)"]),
        ("diff(x2) ~ lag(diff(x2), 0:1)", ["lag(diff(x2), 1)"]),
        ("lag(x2, -1) ~ lag(x2, 0:1)", ["x2", "lag(x2, 1)"]),
    ],
)
def test_the_response_is_not_its_own_control(formula, expected):
    assert list(columns(fit_with_lags(formula, series(), time="t"))) == expected


def test_leads_as_several_responses():
    data = series()
    results = fit_with_lags("lag(y, -2:0) ~ unpen(D) + x1", data, time="t")
    assert list(results) == ["lag(y, -2)", "lag(y, -1)", "y"]
    by_hand = hdols("y ~ unpen(D) + x1", data.assign(y=data["y"].shift(-2))[:-2], time="t")
    assert_close(results["lag(y, -2)"].bse, by_hand.bse)


def test_lags_as_instruments(panel):
    with pytest.warns(HdregWarning, match="missing values"):
        iv = hdiv("y ~ [D ~ lag(z, 0:2, by=unit)] + x1", panel, time="t")
    by_hand = panel.assign(z1=earlier(panel, panel["z"], 1), z2=earlier(panel, panel["z"], 2))
    expected = hdiv("y ~ [D ~ z + z1 + z2] + x1", by_hand.dropna(), time="t")
    assert_close(iv.bse, expected.bse)
    assert_close(iv.first_stages["D"].bse, expected.first_stages["D"].bse)


def test_a_randomization_test_rebuilds_the_treatments_lags():
    data = series(rho=0.0)
    tests = [
        fit_with_lags(f"y ~ unpen(D) + {terms}", data, time="t").ritest(reps=19, cluster=False)
        for terms in ("lag([x1, D], 1:2)", "lag(x1, 1) + lag(D, 1) + lag(x1, 2) + lag(D, 2)")
    ]
    assert_close(tests[0].distribution, tests[1].distribution)
    assert "rebuilds 2 columns" in str(tests[0])


def test_the_callers_own_functions_keep_their_meaning():
    def diff(values, weights):
        return values * weights[0]

    data = series()
    assert_close(hdols("y ~ diff(x1, [2, 3])", data, time="t").model.W[:, 0], 2 * data["x1"])


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("lag(x1:x3, 0.5)", "whole numbers of periods"),
        ("lag(x1, 0:p)", "got 0:p"),
        ("lag(x1:x4, 0:10**12)", "asks for 1,000,000,000,001 periods"),
        ("lag(x1, [])", "no number of periods"),
        ("lag(x1:D, 1)", "no range of columns"),
        ("lag(x1:x9, 1)", "no column 'x9'"),
        ("lag(., 1:2)", "cols\\('\\*'\\)"),
        ("np.log(x1:x3)", "Only lag\\(\\) and diff\\(\\) take a range"),
        ("lag(x1:x3, 1)", "Name the unit with by="),
        ("diff(x1)", "Name the unit with by="),
        ("lag(x1:x3, 99, by=unit)", "Every value is missing"),
    ],
)
def test_bad_lag_ranges(panel, term, message):
    with pytest.raises(HdregError, match=message):
        hdols(f"y ~ {term}", panel, time="t")
