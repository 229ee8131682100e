"""A backtest's figures and cautions, and what else a time changes in a fit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from hdreg import HdregError, HdregWarning, compare, hdols, progress
from tests.cautions import codes, text_of
from tests.forecasting.oracles import arrays, refitted
from tests.oracles import assert_close
from tests.series import fit_with_lags, series, tenths

TALL = "y ~ unpen(D) + x1:x4"


def text(shown):
    return " ".join(str(shown).split())


@pytest.mark.parametrize("units", [1, 3])
def test_the_figures(units):
    data = series(80, units=units)
    test = hdols(TALL, data, time="t", horizon=2, weights="w").backtest()
    y, W, T, t = arrays(data)
    w, later = data["w"].to_numpy(), t >= 40
    forecasts, benchmark = (refitted(y, x, T, t, 40, None, 2, w)[later] for x in (W, W[:, :0]))
    y, w = y[later], w[later]
    assert_close(test.errors, y - forecasts)
    assert_close(test.benchmark, benchmark)
    assert_close(test.rmse, np.sqrt(np.average((y - forecasts) ** 2, weights=w)))
    assert_close(test.rsquared, 1 - (w @ (y - forecasts) ** 2) / (w @ (y - benchmark) ** 2))
    adjusted = (y - benchmark) ** 2 - (y - forecasts) ** 2 + (forecasts - benchmark) ** 2
    mean = sm.WLS(adjusted, np.ones(len(y)), w).fit(
        cov_type="cluster", cov_kwds={"groups": tenths(t[later])}
    )
    assert_close(test.pvalue, stats.t.sf(mean.tvalues[0], 9))
    assert f"Out-of-sample R2 {test.rsquared:.4f}" in text(test.summary())
    assert not test.cautions


def test_a_rolling_backtest_starts_with_its_first_whole_window():
    res = hdols(TALL, series().assign(t=lambda d: d["t"] + 1950), time="t", horizon=3)
    test = res.backtest(window=20)
    assert test.forecasts.index[0] == 22 and "first windows" not in text(test)
    assert "From 1972" in text(test) and "To 2009" in text(test)
    assert "first windows are shorter" in text(res.backtest(20, start=1971))


def test_the_plot_has_each_periods_means():
    data = series(24, units=2).assign(month=lambda d: 202001 + d["t"] // 12 * 100 + d["t"] % 12)
    test = hdols(TALL, data, time="month").backtest()
    outcome, forecast, benchmark = test.plot().lines
    assert pd.DatetimeIndex(outcome.get_xdata())[0] == pd.Timestamp("2021-01-01")
    assert_close(outcome.get_ydata(), data["y"].groupby(data["t"]).mean()[12:])
    assert_close(forecast.get_ydata(), test.forecasts.groupby(data["t"]).mean())
    assert_close(benchmark.get_ydata(), test.benchmark.groupby(data["t"]).mean())


@pytest.mark.parametrize(
    "term",
    [
        *("scale(x2)", "center(x2):D", "poly(x2, 2)", "lag(scale(x2))", "lag(x2, -1)"),
        *("lag(x2:x3, -1:1)", "I(x2 - x2.mean())", "I(x2.rank())", "I(x2.bfill())"),
        *("I(x2.shift(-1))", "I(x2.rolling(3, center=True).mean())"),
    ],
)
def test_a_term_that_learns_from_later_rows_is_named(term):
    data = series()
    data.loc[[17] if "fill" in term else [], "x2"] = np.nan
    res = fit_with_lags(f"y ~ x1 + {term}", data, time="t")
    with pytest.warns(HdregWarning, match="Later rows enter the forecasts through"):
        test = res.backtest()
    assert codes(test)[0] == "look_ahead"
    assert "x2" in text_of(test, "look_ahead") and "x1" not in text_of(test, "look_ahead")


def test_a_shift_of_rows_that_are_out_of_order_is_named():
    res = fit_with_lags("y ~ I(x2.shift())", series()[::-1], time="t")
    with pytest.warns(HdregWarning, match="Later rows enter"):
        res.backtest()


def test_terms_that_look_back_are_not():
    terms = "np.exp(x1) + lag(x1:x3, 1:2) + diff(x4) + lag(np.exp(z), 3) + C(D > 0)"
    terms += " + I(x2.rolling(3).mean()) + I(x3.cumsum()) + I(x4.fillna(0) ** 2) + I(w.clip(1, 2))"
    test = fit_with_lags(f"lag(y, -2) ~ {terms}", series(), time="t", horizon=2).backtest()
    assert not test.cautions


@pytest.mark.parametrize("response", ["lag(y, -4)", "I(lag(y, k=-4) - y)", "I(y.shift(-4))"])
def test_a_response_beyond_the_horizon_is_named(response):
    with pytest.warns(HdregWarning, match="4 periods ahead.*Fit with horizon=4"):
        fit_with_lags(f"{response} ~ x1", series(), time="t", horizon=3).backtest()


def test_cautions_on_the_figures():
    data = series(q=40)
    alone = hdols("y ~ unpen(D)", data, time="t").backtest()
    assert alone.rsquared == 0 and np.isnan(alone.pvalue) and codes(alone)[0] == "no_forecast_test"
    assert "take it out of unpen()" in text_of(alone, "no_forecast_test")
    short = hdols(TALL, data, time="t").backtest(start=57)
    assert np.isnan(short.pvalue) and codes(short)[0] == "no_forecast_test"
    assert "earlier start" in text_of(short, "no_forecast_test")
    square = hdols("y ~ x1:x40", data, time="t").backtest()
    assert codes(square)[0] == "near_square" and "41 columns" in text_of(square, "near_square")
    assert not hdols("y ~ x1:x40", data, time="t", ridge=50.0).backtest().cautions


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"window": 0}, "window must be a whole number"),
        ({"window": 12.5}, "window must be a whole number"),
        ({"window": 60}, "too few periods for window=60"),
        ({"window": 2}, "too few rows for the unpenalized terms"),
        ({"start": 60}, "from 0 to 59; got 60"),
        ({"start": -1}, "from 0 to 59"),
        ({"start": "2012-03"}, "must be a time of 't'"),
        ({"start": "soon"}, "must be a time of 't'"),
        ({"start": [1, 2]}, "must be a time of 't'"),
    ],
)
def test_bad_backtests(arguments, message):
    with pytest.raises(HdregError, match=message):
        hdols(TALL, series(), time="t").backtest(**arguments)


def test_a_backtest_needs_a_time():
    with pytest.raises(HdregError, match="needs a fit with time="):
        hdols(TALL, series()).backtest()


@pytest.mark.parametrize(("q", "window"), [(4, None), (90, 12)])
def test_a_long_backtest_shows_its_progress(q, window, monkeypatch, capsys):
    res = hdols(f"y ~ x1:x{q}", series(200, q), time="t")
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    res.backtest(window)
    assert "hdreg: backtesting" in capsys.readouterr().err


@pytest.mark.parametrize(("horizon", "largest"), [(1, 6), (2, 6), (5, 4), (16, 1)])
def test_prediction_intervals_are_from_the_backtests_errors(horizon, largest):
    data = series(130)
    prediction = hdols(TALL, data[:120], time="t", horizon=horizon).get_prediction(data[120:])
    misses = np.abs(data["y"][:120] - refitted(*arrays(data[:120]), 60, horizon=horizon))[60:]
    half = np.sort(misses)[-largest]
    mean, lower, upper = prediction.summary_frame(0.1).to_numpy().T
    assert_close([lower, upper], [mean - half, mean + half])
    assert "from the 60 errors of backtest()" in text(prediction.summary())
    with pytest.warns(HdregWarning, match="all 15 errors of the backtest.*at least 38 rows"):
        frame = hdols(TALL, data[:30], time="t").get_prediction(data[120:]).summary_frame()
    assert np.isinf(frame["obs_ci_upper"]).all()


def test_prediction_intervals_without_a_backtest_say_that_they_ignore_time():
    data = series(10, units=6)
    with pytest.warns(HdregWarning, match="ignore time"):
        found = hdols(f"{TALL} | t", data, time="t").get_prediction(data[:3]).summary_frame()
    assert_close(found, hdols(f"{TALL} | t", data).get_prediction(data[:3]).summary_frame())


def test_the_loo_figures_say_that_they_ignore_time():
    res = hdols(TALL, series(), time="t")
    assert "LOO R2 (ignores time)" in text(res.summary())
    assert "backtest() has the error of real forecasts" in text(res.summary())
    assert "LOO R2" not in text(compare([res]))


def test_the_randomization_test_says_that_it_ignores_time():
    data = series(20, units=6)
    data["policy"] = data["t"].map(dict(enumerate(np.arange(20) % 3 == 0))) * 1.0
    data["treated"] = 1.0 * (data["unit"] < 3)
    for name, assigned in (("D", False), ("policy", "t")):
        formula = f"y ~ unpen({name}) + x1"
        with pytest.warns(HdregWarning, match="ritest\\(\\) ignores time"):
            test = hdols(formula, data, time="t").ritest(reps=19)
        expected = hdols(formula, data).ritest(reps=19, cluster=assigned)
        assert_close(test.distribution, expected.distribution)
        assert "ignores_time" in codes(test.summary())
    formula = "y ~ unpen(treated) + x1"
    by_unit = hdols(formula, data, time="t", cluster="unit").ritest(reps=19)
    assert_close(
        by_unit.distribution, hdols(formula, data, cluster="unit").ritest(reps=19).distribution
    )
