"""Lags and effects take a panel's unit by one rule, from what the user named."""

import re

import numpy as np
import pytest

from hdreg import DataError, HdregWarning, hdiv, hdols
from tests.holdings import with_a_counter
from tests.oracles import assert_close
from tests.series import series

pytestmark = pytest.mark.filterwarnings("ignore:.*missing values")


def panel():
    """Shuffled and unbalanced. A `seat` crosses the units, and a `spell` lies within one."""
    data = series(30, units=12).sample(frac=0.9, random_state=0)
    data = data.assign(seat=(data.unit + data.t) % 12, spell=2 * data.unit + (data.t > 14))
    earlier = data.set_index(["unit", data.t + 1])["x1"]
    return data.assign(before=earlier.reindex(zip(data.unit, data.t, strict=True)).to_numpy())


DATA = panel()


@pytest.mark.parametrize(
    ("more", "cluster", "index"),
    [
        ("| unit", None, None),
        ("| t + unit", None, None),
        ("+ unpen(C(unit))", None, None),
        ("", "unit", None),
        ("", None, ["t", "unit"]),
        ("| unit", None, ["seat", "t"]),
        ("| spell", "unit", None),
        ("| unit", "spell", None),
        ("| seat", "unit", None),
        ("+ lag(x2, by=unit) | seat", "seat", None),
    ],
)
def test_a_lag_stays_within_the_named_unit(more, cluster, index):
    data = DATA.set_index(index) if index else DATA
    found, by_hand = (
        hdols(f"y ~ unpen(D) + {lag} {more}", data, time="t", cluster=cluster)
        for lag in ("lag(x1)", "before")
    )
    assert_close(found.params, by_hand.params)
    assert re.search(r"within\s+'(C\()?unit", str(found.effect("D").summary()))


def test_it_does_so_in_instruments_and_in_new_rows():
    found, by_hand = (
        hdiv(f"y ~ [D ~ z + {lag}] | unit", DATA, time="t") for lag in ("lag(x1)", "before")
    )
    assert_close(found.params, by_hand.params)
    res = hdols("y ~ lag(x1)", DATA, time="t", cluster="unit")
    assert_close(res.predict(DATA[::-1]).loc[res.fittedvalues.index], res.fittedvalues)


@pytest.mark.parametrize("names", [[None, None], ["wave", "row"]])
def test_a_row_counter_in_the_index_is_no_unit(names):
    counted = with_a_counter(DATA.assign(time=DATA.t), names)
    found, plain = (
        hdols("y ~ unpen(D) + x1 | unit", x, time="t").effect() for x in (counted, DATA)
    )
    assert_close(found.conf_int(), plain.conf_int())


def test_without_a_named_unit_a_lag_is_refused():
    counted = with_a_counter(DATA.assign(time=DATA.t), [None, None])
    with pytest.raises(DataError, match=r"Name the unit with by="):
        hdols("y ~ lag(x1)", counted, time="t")


def test_two_units_that_cross_are_refused_with_both_spellings():
    res = hdols("y ~ unpen(D) + x1 | unit + seat", DATA, time="t")
    assert np.isfinite(res.bse["D"])
    for ask in (res.effect, lambda: hdols("y ~ lag(x1) | unit + seat", DATA, time="t")):
        with pytest.raises(DataError, match="cluster='unit' or cluster='seat'"):
            ask()


@pytest.mark.parametrize(("effects", "cluster"), [("| unit", None), ("", "unit")])
def test_a_lag_without_a_time_beside_groups_gets_a_warning(effects, cluster):
    with pytest.warns(HdregWarning, match="takes the row before.*groups of 'unit'"):
        hdols(f"y ~ lag(x1) {effects}", DATA, cluster=cluster)


def test_a_caret_in_by_combines_columns():
    data = DATA.assign(a=DATA.unit // 6, b=DATA.unit // 2 % 3, c=DATA.unit % 2)
    found = hdols(
        "y ~ lag(x1, by=a^b^c) + lag(x1, by=[a, b, c]) + lag(x1, by=[a^b, c])", data, time="t"
    )
    assert_close(found.params, hdols("y ~ before", data, time="t").params.to_numpy())
