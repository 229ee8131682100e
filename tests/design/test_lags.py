import numpy as np
import pandas as pd
import pytest

from hdreg import HdregError, HdregWarning, hdols
from tests.oracles import assert_close
from tests.panels import frame


def lagged(data, term):
    with pytest.warns(HdregWarning, match="missing values"):
        res = hdols(f"y ~ 0 + {term}", data)
    return pd.Series(res.model.W[:, 0], res.resid.index).reindex(data.index).to_numpy()


@pytest.mark.parametrize("k", [1, 2, -1])
def test_a_lag_stays_in_its_unit_and_is_missing_across_a_gap(k):
    data = frame()
    known = dict(zip(zip(data.unit, data.year, strict=True), data.x1, strict=True))
    expected = [known.get((u, t - k), np.nan) for u, t in zip(data.unit, data.year, strict=True)]
    data["date"] = pd.to_datetime(data.year.astype(str))
    data["id"] = 2**60 + data.unit.str[1:].astype(int)
    data["text"] = data.unit.str[1:]
    for term in (
        f"lag(x1, {k}, by=unit, time=year)",
        f"lag(x1, k={k}, by='id', time='year')",
        f"lag(x1, {k}, by=[state, text], time=date.dt.to_period('Y'))",
    ):
        assert_close(lagged(data, term), expected)
    indexed = data.set_index(["unit", "year"])
    assert_close(lagged(indexed, f"lag(x1, {k}, by=unit, time=year)"), expected)
    assert_close(lagged(data, f"lag(x1, {k}, by=unit)"), data.groupby("unit").x1.shift(k))


def test_lags_at_prediction():
    data = frame()
    with pytest.warns(HdregWarning, match="missing values"):
        res = hdols("y ~ unpen(D) + lag(y, by=unit, time=year) | state", data)
    assert_close(res.predict(data[::-1]).loc[res.resid.index], res.fittedvalues)


def test_a_lag_without_by_warns_on_a_panel():
    data = frame().set_index(["unit", "year"]).sort_index()
    with pytest.warns(HdregWarning) as caught:
        hdols("y ~ lag(x1)", data)
    assert sum("by=unit, time=year" in str(warning.message) for warning in caught) == 1


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("lag(x1, by=state, time=year)", "one row per unit and period"),
        ("lag(x1, time=year)", "by="),
        ("lag(x1, by=unit, time=date)", "to_period"),
        ("lag(x1, by=unit, time=x2)", "whole numbers"),
        ("lag(x1, 0.5, by=unit)", "whole number"),
        ("lag(x1, by=unit, time=5 * year)", "steps by 5.*write 5 for 1"),
        ("lag(x1, 3, by=unit, time=2 * year)", "steps by 2.*write 6 for 3"),
        ("lag(C(trade), by=unit, time=year)", r"C\(lag\("),
        ("lag(x1, by='Unit')", "Did you mean 'unit'"),
    ],
)
def test_bad_lags(term, message):
    data = frame().assign(date=lambda d: pd.to_datetime(d.year.astype(str)))
    with pytest.raises(HdregError, match=message):
        hdols(f"y ~ {term}", data)


@pytest.mark.parametrize(
    ("periods", "message", "way_out"),
    [
        ([201910, 201911, 201912, 202001, 202002], "new year", "t // 100 * 12 + t % 100"),
        ([20192, 20193, 20194, 20201, 20202], "new year", "t // 10 * 4 + t % 10"),
        ([1996, 1997, 1999, 2001, 2003], "mostly steps by 2", "t.rank(method='dense')"),
    ],
)
def test_time_that_does_not_step_by_one(periods, message, way_out, rng):
    data = pd.DataFrame({"unit": np.arange(40) // 5, "t": periods * 8, "x": rng.normal(size=40)})
    data["y"] = rng.normal(size=40)
    with pytest.warns(HdregWarning) as caught:
        hdols("y ~ lag(x, by=unit, time=t)", data)
    [text] = [str(one.message) for one in caught if message in str(one.message)]
    assert way_out in text
    assert_close(lagged(data, f"lag(x, by=unit, time={way_out})"), data.groupby("unit").x.shift())


def test_a_few_periods_at_prediction_are_no_step():
    data = frame()
    with pytest.warns(HdregWarning, match="missing values"):
        res = hdols("y ~ lag(x1, by=unit, time=year)", data)
    assert res.predict(data[data.year % 2 == 0]).isna().all()
