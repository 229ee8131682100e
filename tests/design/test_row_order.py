"""A lag without a time warns if the fit shows that the row before is not the period before."""

import pandas as pd
import pytest

from hdreg import HdregWarning, hdols
from tests.oracles import assert_close
from tests.series import series

pytestmark = pytest.mark.filterwarnings("ignore:.*missing values")

PANEL = series(12, units=8).assign(month=lambda d: "2001m" + (d.t + 1).astype(str))
WAYS_TO_NAME_THE_TIME = [
    ("| unit + t", None, None),
    ("| month", None, None),
    ("| unit + I(unit // 4)^t", None, None),
    ("+ unpen(C(t))", None, None),
    ("", "t", None),
    ("", None, ["unit", "t"]),
]


def fit(data, lag, more, cluster, index):
    data = data.set_index(index) if index else data
    return hdols(f"y ~ unpen({lag}) {more}", data, cluster=cluster)


@pytest.mark.parametrize("named", WAYS_TO_NAME_THE_TIME)
@pytest.mark.parametrize(
    "data",
    [PANEL[::-1], PANEL.sample(frac=1, random_state=0), PANEL.drop(index=20)],
    ids=["reversed", "shuffled", "gap"],
)
@pytest.mark.parametrize("lag", ["lag(x1, by=unit)", "diff(x1:x2, by=unit)"])
def test_a_panel_out_of_order(data, lag, named):
    with pytest.warns(HdregWarning, match=r"not always the period before in '(t|month|C\(t\))'"):
        fit(data, lag, *named)


@pytest.mark.parametrize("named", WAYS_TO_NAME_THE_TIME)
@pytest.mark.parametrize("order", [["t", "unit"], ["unit", "t"]])
def test_a_panel_in_order_gets_no_warning(order, named):
    found = fit(PANEL.sort_values(order), "lag(x1, by=unit)", *named)
    expected = fit(PANEL[::-1], "lag(x1, by=unit, time=t)", *named)
    assert_close(found.fittedvalues.sort_index(), expected.fittedvalues.sort_index())


@pytest.mark.parametrize("kind", ["datetime64[ns]", "timestamp[ns][pyarrow]", "date", "period[D]"])
def test_a_series_with_its_newest_date_first(kind):
    dates = pd.Series(pd.bdate_range("2020-01-01", periods=30))
    data = series(30).set_index(dates.dt.date if kind == "date" else dates.astype(kind))
    with pytest.warns(HdregWarning, match="not always the period before in the index"):
        hdols("y ~ lag(x1)", data[::-1])
    assert hdols("y ~ lag(x1)", data[data.t != 9]).nobs == 28


def test_visits_on_dates_of_their_own_leave_no_gaps():
    data = PANEL.set_index(pd.date_range("2020-01-01", periods=len(PANEL)))
    assert hdols("y ~ lag(x1, by=unit)", data).nobs == len(PANEL) - 8
