"""Evenly spaced times are consecutive periods, in any type and zone, and freq= can say more."""

import io
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from hdreg import HDOLS, DataError, HdregWarning, OptionError, hdiv, hdols, hdsynth
from tests.oracles import assert_close
from tests.series import fit_with_lags, series
from tests.synth.panels import FORMULA, study

PERIODS = 24
SERIES = series(PERIODS, q=2)
PANEL = study("one unit", units=6).assign(year=lambda d: d.year - 2000)

# Lord Howe's clocks move by half an hour, Sao Paulo's moved at midnight, and Kathmandu is at +5:45.
ZONES = [None, "UTC", "Europe/Berlin", "America/Sao_Paulo", "Australia/Lord_Howe", "Asia/Kathmandu"]
SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800}


@st.composite
def numbers(draw):
    whole = st.tuples(st.integers(-(10**12), 10**12), st.integers(1, 10**6))
    like_dates = st.tuples(st.sampled_from([2001, 20011, 200101, 20010101]), st.integers(1, 120))
    decimal = st.tuples(st.sampled_from([-3, 0, 1990]), st.sampled_from([0.01, 0.1, 1 / 12, 2.5]))
    first, step = draw(whole | like_dates | decimal)
    return pd.Series(first + step * np.arange(PERIODS))


@st.composite
def steps(draw):
    return pd.Timedelta(
        seconds=draw(st.integers(1, 100)) * SECONDS[draw(st.sampled_from([*SECONDS]))]
    )


@st.composite
def moments(draw):
    """Evenly spaced in universal time, or else in months or days on the local clock."""
    zone = draw(st.sampled_from(ZONES))
    first = pd.Timestamp("2005-01-01") + pd.Timedelta(days=draw(st.integers(0, 3000)))
    kind = draw(st.sampled_from(["elapsed", "days", "months"]))
    if kind == "elapsed":
        universal = pd.date_range(first, periods=PERIODS, freq=draw(steps()), tz="UTC")
        return pd.Series(universal.tz_convert(zone))
    count = draw(st.integers(1, 40))
    local = [first + pd.DateOffset(**{kind: count * k}) for k in range(PERIODS)]
    return pd.Series(pd.DatetimeIndex(local).tz_localize(zone, True, "shift_forward"))


def durations():
    return steps().map(lambda step: pd.Series(step * np.arange(PERIODS)))


def as_objects(data):
    return data.astype({"year": object})


def through_csv(data):
    if data["year"].dtype.kind == "m":  # a duration comes back as mere text
        return data
    return pd.read_csv(io.StringIO(data.to_csv(index=False)))


HOLDERS = [
    lambda data: data,
    as_objects,
    through_csv,
    pl.from_pandas,
    pa.Table.from_pandas,
    lambda data: pa.Table.from_pandas(data).to_pandas(types_mapper=pd.ArrowDtype),
    lambda data: data.astype({"year": "category"}),
    lambda data: data.set_index("year"),
]


def results(times, holder=HOLDERS[0], **freq):
    """HAC errors with lags, a backtest from a named start, and the event times of hdsynth."""
    times = pd.Series(times).array
    data = holder(SERIES.assign(year=times)[::-1])
    options = {"time": "year", "horizon": 2, "cov_type": "HAC", "maxlags": 3, **freq}
    res = fit_with_lags("y ~ unpen(D) + lag(x1, 3) + x2", data, **options)
    forecasts = res.backtest(window=9, start=times[16]).forecasts
    panel = holder(PANEL.assign(year=times.take(PANEL.year)))
    sy = hdsynth(FORMULA, panel, method="interpolator", **freq)
    return [*res.params, *res.bse, *forecasts, *sy.by_time.index, sy.estimate]


@cache
def counted():
    return results(np.arange(PERIODS))


def every(freq, first="2021-01-02", zone=None):
    return pd.Series(pd.date_range(first, periods=PERIODS, freq=freq, tz=zone))


@settings(max_examples=settings().max_examples // 2)
@given(times=numbers() | moments() | durations(), holder=st.sampled_from(HOLDERS))
@example(every("10D"), HOLDERS[0])
@example(every("30D"), HOLDERS[0])
@example(every("13W"), HOLDERS[0])
@example(every("B", "2021-03-15", "Europe/Berlin"), pl.from_pandas)
@example(every("60min", "2021-10-30 20:00", "Europe/Berlin"), through_csv)
def test_evenly_spaced_times_give_the_results_of_counting(times, holder):
    assert_close(results(times, holder), counted())


def test_statas_weeks_have_no_gap_at_the_new_year():
    year, week = np.divmod(48 + np.arange(PERIODS), 52)
    weeks = pd.to_datetime((2017 + year).astype(str)) + pd.to_timedelta(7 * week, unit="D")
    assert_close(results(weeks), counted())


def test_offsets_in_whole_hours():
    days = every("D", "2021-03-20", "Europe/Berlin").astype(str).str.removesuffix(":00")
    assert_close(results(days), counted())


@pytest.mark.parametrize("start", ["2021-01-02 16:00", "2021-01-02 07:00Z", "2021-01-02T16:00+09"])
@pytest.mark.parametrize("holder", [HOLDERS[0], through_csv, pl.from_pandas])
def test_a_start_is_on_the_clock_of_the_data_unless_it_has_its_own(start, holder):
    data = holder(SERIES.assign(year=every("60min", zone="Asia/Tokyo")))
    assert hdols("y ~ x1", data, time="year").backtest(start=start).forecasts.index[0] == 16


def test_plots_and_cohorts_have_the_local_dates():
    years = every("YS", "2010", "Europe/Berlin").array
    sy = hdsynth(FORMULA, pl.from_pandas(PANEL.assign(year=years.take(PANEL.year))))
    assert sy.by_cohort.index[0] == years[6]
    assert pd.Timestamp(sy.plot().lines[0].get_xdata()[0]) == pd.Timestamp("2010-01-01")


COUNT = np.arange(PERIODS)
UNEVEN = {
    "quarters in two digits": (100 * (1990 + COUNT // 4) + COUNT % 4 + 1, "QS"),
    "months counted in days": ((every("MS") - pd.Timestamp("2021")).dt.days, "consecutive"),
    "waves of a survey": (1990 + COUNT + COUNT**2 // 8, "consecutive"),
    "trading days": (pd.bdate_range("2021", periods=36)[np.arange(36) % 3 > 0], "consecutive"),
    "twice a month": (every("SMS"), "SMS"),
    "some day of each quarter": (every("QS") + pd.to_timedelta(COUNT**2 % 80, unit="D"), "Q"),
}


@pytest.mark.parametrize("kind", UNEVEN)
def test_many_absent_periods_get_a_warning_and_freq_mends_them(kind):
    times, freq = UNEVEN[kind]
    data = SERIES.assign(year=np.asarray(times))
    with pytest.warns(HdregWarning, match="periods without a row.*freq="):
        hdols("y ~ x1", data, time="year")
    assert_close(results(times, freq=freq), counted())


def test_freq_can_make_a_period_shorter():
    res = fit_with_lags("y ~ lag(x1, 10)", SERIES.assign(t=5 * SERIES.t), time="t", freq=1)
    assert_close(res.params, fit_with_lags("y ~ lag(x1, 2)", SERIES, time="t").params)


def test_freq_serves_arrays_and_instruments():
    waves = UNEVEN["waves of a survey"][0]
    model = HDOLS(SERIES.y, SERIES[["x1"]], SERIES[["D"]])
    for fit in (model.fit, lambda **options: hdiv("y ~ [D ~ z]", SERIES, **options)):
        found = fit(time=waves, freq="consecutive", cov_type="HAC")
        assert_close(found.bse, fit(time=COUNT, cov_type="HAC").bse)


@pytest.mark.parametrize(
    ("times", "freq", "error", "message"),
    [
        (COUNT, "fortnightly", OptionError, "freq must be a pandas frequency"),
        (COUNT, -1, OptionError, "freq must be a pandas frequency"),
        (COUNT, "MS", OptionError, "plain numbers, so freq must be their step"),
        (every("D"), 1, OptionError, "holds dates, so freq must say what it counts"),
        (COUNT, 2, DataError, "not all lie a whole number of periods apart under freq=2"),
        (every("D"), "B", DataError, "whole number of periods apart"),
        (np.append(COUNT[1:], 1e20), None, DataError, "does not move in equal steps"),
    ],
)
def test_times_that_do_not_fit(times, freq, error, message):
    with pytest.raises(error, match=message):
        hdols("y ~ x1", SERIES.assign(t=times), time="t", freq=freq)


def test_a_horizon_of_zero_counts_as_one():
    h = 0  # noqa: F841, as at the start of a loop of local projections
    res = hdols("lag(y, -h) ~ unpen(D) + x1", SERIES, time="t", horizon=0)
    plain = hdols("y ~ unpen(D) + x1", SERIES, time="t")
    assert_close(res.conf_int(), plain.conf_int())
    assert_close(res.backtest().forecasts, plain.backtest().forecasts)


def test_whole_times_are_exact_up_to_the_limit_of_64_bits():
    assert_close(results(2**62 + 100 * COUNT), counted())
    with pytest.raises(DataError, match="too large to count exactly"):
        results(2**63 + COUNT.astype(np.uint64))


@pytest.mark.parametrize(
    ("periods", "start", "row"),
    [
        ("Q-MAR", "2004Q2", 17),
        ("Q-SEP", 2004, 16),
        ("Q", "2004Q2", 17),
        (pd.offsets.YearEnd(month=6), "2016", 16),
    ],
)
def test_a_start_is_in_the_fiscal_year_of_the_periods(periods, start, row):
    first = pd.Period("2000Q1" if isinstance(periods, str) else "2000", periods)
    res = hdols("y ~ x1", SERIES.assign(t=pd.period_range(first, periods=PERIODS)), time="t")
    assert res.backtest(start=start).forecasts.index[0] == row


@pytest.mark.parametrize("freq", ["W-SUN", "W-WED", "Q-JAN", "Q-FEB"])
def test_a_date_counts_as_the_named_period_that_it_lies_in(freq):
    """The dates are by turns the first and the last day of their periods."""
    periods = pd.period_range("1990-01-01", periods=PERIODS, freq=freq)
    dates = periods.start_time.where(SERIES.t % 2 == 0, periods.end_time.normalize())
    found = fit_with_lags("y ~ lag(x1)", SERIES.assign(t=dates), time="t", freq=periods.freq)
    assert_close(found.params, fit_with_lags("y ~ lag(x1)", SERIES, time="t").params)


def test_a_number_is_no_start_for_durations():
    res = hdols("y ~ x1", SERIES.assign(t=pd.to_timedelta(SERIES.t, "h")), time="t")
    with pytest.raises(OptionError, match="start must be a time of 't'"):
        res.backtest(start=15)
    assert res.backtest(start=pd.Timedelta(hours=15)).nobs == PERIODS - 15
