"""Every way to write a time gives the same periods, or an error that names the cause."""

import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from hdreg import HDOLS, DataError, HdregError, hdols
from tests.oracles import assert_close
from tests.series import fit_with_lags, series

FORMULA = "y ~ unpen(D) + lag(x1) + x2"
MONTHS = pd.period_range("2011-08", periods=60, freq="M")
QUARTERS = pd.period_range("1999Q3", periods=60, freq="Q")
DAYS = pd.date_range("2020-02-20", periods=60)
WEEKS = pd.date_range("2020-10-02", periods=60, freq="7D")  # 2020 has a week 53
STARTS = MONTHS.to_timestamp()
ENDS = MONTHS.to_timestamp(how="end").normalize()

TIMES = {
    "years": (np.arange(1950, 2010), "1"),
    "every fifth year": (np.arange(1700, 2000, 5), "5"),
    "nanoseconds": (DAYS.as_unit("ns").asi8, "8.64e+13"),
    "negative": (np.arange(-30.0, 30.0), "1"),
    "years as text": ([str(year) for year in range(1950, 2010)], "1"),
    "periods": (MONTHS, "1 month"),
    "quarterly periods": (QUARTERS, "3 months"),
    "month starts": (STARTS, "1 month"),
    "month ends": (ENDS, "1 month"),
    "last trading days": (
        pd.DatetimeIndex([pd.offsets.BDay().rollback(x) for x in ENDS]),
        "1 month",
    ),
    "in a time zone": (STARTS.tz_localize("Asia/Tokyo"), "1 month"),
    "date objects": (list(STARTS.date), "1 month"),
    "categories": (pd.Categorical(MONTHS.astype(str), MONTHS.astype(str)[::-1]), "1 month"),
    "ISO months": (MONTHS.astype(str), "1 month"),
    "ISO days": (DAYS.strftime(" %Y-%m-%d"), "1 day"),
    "ISO with offsets": ([x.isoformat() for x in STARTS.tz_localize("Europe/Rome")], "1 month"),
    "ISO weeks": (WEEKS.strftime("%G-W%V"), "1 week"),
    "tsibble's weeks": (WEEKS.strftime("%G W%V"), "1 week"),
    "2012Q1": (QUARTERS.astype(str), "3 months"),
    "Stata's months": ([f"{x.year}m{x.month}" for x in MONTHS], "1 month"),
    "Stata's days": (ENDS.strftime("%d%b%Y").str.lower(), "1 month"),
    "month names": (STARTS.strftime("%B %Y"), "1 month"),
    "day first": (ENDS.strftime("%d/%m/%Y"), "1 month"),
    "month first": (ENDS.strftime("%m/%d/%Y"), "1 month"),
    "2012.25": (1999.5 + np.arange(60) / 4, "0.25"),
    "rounded twelfths": ((2011 + np.arange(7, 67) / 12).round(2), "0.08333"),
    "tenths": (np.arange(60) / 10, "0.1"),
    "yyyymm": (100 * MONTHS.year + MONTHS.month, "1 month"),
    "yyyymm as text": (MONTHS.strftime("%Y%m"), "1 month"),
    "yyyy.mm": (np.float32(MONTHS.year + MONTHS.month / 100), "1 month"),
    "yyyyq": (10 * QUARTERS.year + QUARTERS.quarter, "3 months"),
    "yyyy.q": (QUARTERS.year + QUARTERS.quarter / 10, "3 months"),
    "yyyymmdd": (ENDS.strftime("%Y%m%d").astype(int), "1 month"),
    "yyyyww": (WEEKS.strftime("%G%V").astype(int), "1 week"),
    "weekdays": (pd.bdate_range("2020-01-01", periods=60), "1 weekday"),
    "hours": (pd.date_range("2020-01-01", periods=60, freq="60min"), "1 hour"),
    "hours as clocks go back": (
        pd.date_range("2020-10-24", periods=60, freq="60min", tz="Europe/Rome"),
        "1 hour",
    ),
    "durations": (pd.to_timedelta(np.arange(60), unit="D"), "1 day"),
}


def with_a_gap(data):
    return data.drop(index=[20, 21, 40]).sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def by_hand():
    """The lag from the complete series, on the rows whose period before is present."""
    data = series().assign(before=lambda d: d["x1"].shift())
    data = with_a_gap(data).drop(index=[0, 22, 41])
    return hdols("y ~ unpen(D) + before + x2", data, time="t", horizon=2)


@pytest.mark.half_slow
@pytest.mark.parametrize("kind", TIMES)
def test_every_kind_of_time_counts_the_same_periods(kind, by_hand):
    times, step = TIMES[kind]
    whole = series().assign(when=times)
    res = fit_with_lags(FORMULA, with_a_gap(whole), time="when", horizon=2)
    assert_close(res.bse, by_hand.bse)
    assert f"in steps of {step}; 54 periods and 5 absent" in " ".join(str(res.summary()).split())
    test = res.backtest(window=12, start=whole["when"][42])
    assert_close(test.forecasts, by_hand.backtest(window=12, start=42).forecasts)
    # Three rows alone might suggest another length of period.
    assert_close(res.predict(whole.loc[[50, 51, 53]]), [np.nan, res.fittedvalues[51], np.nan])


@pytest.mark.parametrize(
    "start", ["2015-01", "2015Q1", "2015", 2015, 201501, pd.Timestamp("2015-01-31"), MONTHS[41]]
)
@pytest.mark.parametrize("kind", ["periods", "month ends", "ISO months", "yyyymm"])
def test_a_start_may_be_any_clear_date(kind, start):
    res = hdols("y ~ x1", series().assign(when=TIMES[kind][0]), time="when")
    assert res.backtest(start=start).forecasts.index[0] == 41


def test_a_start_between_periods_is_the_next():
    res = hdols("y ~ x1", series().assign(when=TIMES["every fifth year"][0]), time="when")
    assert res.backtest(start=1901).forecasts.index[0] == 41


def test_time_from_an_index_values_files_and_other_libraries(by_hand):
    data = with_a_gap(series().assign(when=STARTS))
    stata = io.BytesIO()
    data.to_stata(stata, convert_dates={"when": "tm"}, write_index=False)
    stata.seek(0)
    given = [
        (data.set_index("when"), "when"),
        (data.set_index(["unit", "when"]), "when"),
        (data, data["when"].sort_index()),
        (data, data["when"].to_numpy()),
        (data, data["when"].dt.to_period("M")),
        (data.set_axis(data["when"].to_numpy()), pd.DatetimeIndex(data["when"].to_numpy())),
        (pd.read_csv(io.StringIO(data.to_csv())), "when"),
        (pd.read_stata(stata), "when"),
        (pl.from_pandas(data).with_columns(pl.col("when").dt.date()), "when"),
        (pa.Table.from_pandas(data, preserve_index=False), "when"),
    ]
    for frame, time in given:
        res = fit_with_lags(FORMULA, frame, time=time, horizon=2)
        assert_close(res.bse, by_hand.bse)
        copy = pickle.loads(pickle.dumps(res))
        assert_close(copy.backtest().forecasts, by_hand.backtest().forecasts)
    y, W, T = by_hand.model.endog, by_hand.model.W, by_hand.model.T
    res = HDOLS(y, W, T).fit(time=STARTS[by_hand.resid.index], horizon=2)
    assert_close(res.bse, by_hand.bse)


def test_lags_of_new_rows_need_their_times():
    data = series().set_axis(STARTS)
    res = fit_with_lags(FORMULA, data, time=data.index)
    assert_close(res.predict(data[::-1])[::-1][1:], res.fittedvalues)
    with pytest.raises(DataError, match="time= was given as values"):
        fit_with_lags(FORMULA, data, time=range(60)).predict(data)
    res = fit_with_lags(FORMULA, data.assign(t=5 * data["t"]), time="t")
    with pytest.raises(DataError, match="holds '1'.* not a period like the fitted ones"):
        res.predict(data)


def test_the_dot_leaves_out_the_time():
    res = hdols("y ~ .", series()[["y", "t", "x1"]], time="t")
    assert list(res.params.index) == ["Intercept", "x1"]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (STARTS.strftime("%m/%d/%Y"), "ambiguous.*'08/01/2011'.*format='%d/%m/%Y'"),
        (STARTS.strftime("%d-%m-%Y"), "ambiguous"),
        (ENDS.strftime("%m/%d/%y"), "no date, or not a clear one: '08/31/11'"),
        ([*MONTHS.astype(str)[:-1], "Total"], "not a clear one: 'Total'\\."),
        ([f"wave {k}" for k in range(60)], "no date"),
        ([*range(59), None], "'when' is missing in 1 row \\(59\\)"),
        ([*STARTS[:-1], pd.NaT], "missing in 1 row"),
        ([*range(59), np.inf], "infinite"),
        ([*(100 * MONTHS.year + MONTHS.month)[:-1], 201613], "year and a month.*201613"),
        (np.sqrt(np.arange(60)), "does not move in equal steps"),
        (np.arange(60) // 20, "too few periods: 'when' has 3"),
        (np.zeros(60), "too few periods: 'when' has 1"),
    ],
)
def test_bad_times(times, message):
    with pytest.raises(HdregError, match=message):
        hdols("y ~ x1", series().assign(when=times), time="when")
