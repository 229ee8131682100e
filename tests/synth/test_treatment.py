"""Which term is the treatment, when each unit adopts it, and which rows a lag takes."""

import numpy as np
import pytest

from hdreg import DataError, HdregWarning, hdsynth
from tests.cautions import codes
from tests.oracles import assert_close
from tests.synth.oracles import reported
from tests.synth.panels import FORMULA, study, with_controls

pytestmark = pytest.mark.filterwarnings("ignore:.*missing values")

DATA = with_controls(study(), 1)
DATA["start"] = DATA.year.where(DATA.D == 1).groupby(DATA.unit).transform("min")


def did(formula, data):
    return hdsynth(formula, data, method="did")


@pytest.mark.parametrize("terms", ["unpen(ever:post + law)", "unpen(post:ever) + unpen(law)"])
def test_the_term_that_is_written_first_is_the_treatment(terms):
    data = study("three units")
    data["ever"], data["post"] = 1 * (data.unit < "u003"), 1 * (data.year >= 2006)
    data["law"] = 1 * ((data.unit > "u009") & (data.year >= 2003))
    expected = did("y ~ unpen(D + law) | unit + year", data)
    assert_close(reported(did(f"y ~ {terms} | unit + year", data)), reported(expected))


@pytest.mark.parametrize("by", ["", ", by=unit"])
@pytest.mark.parametrize("method", ["did", "ridge"])
def test_lags_follow_the_unit_and_the_time(by, method):
    data = DATA.assign(change=DATA.groupby("unit").y.diff(), before=DATA.groupby("unit").x1.shift())
    formula = f"diff(y{by}) ~ unpen(D) + lag(x1{by}) | unit + year"
    found = hdsynth(formula, data.sample(frac=1, random_state=0), method=method)
    by_hand = hdsynth("change ~ unpen(D) + before | unit + year", data, method=method)
    assert_close(reported(found), reported(by_hand), 1e-7)


@pytest.mark.parametrize("treatment", ["D", "I(2.5 * D > 0)", "I((year >= start).fillna(0))"])
@pytest.mark.parametrize("lacking", ["unit == 'u000' and year == 2004", "year == 2004"])
def test_a_dropped_row_still_dates_the_adoption(treatment, lacking):
    data = DATA.assign(y=DATA.y.mask(DATA.eval(lacking)))
    sy = did(f"y ~ {treatment} | unit + year", data)
    assert sy.by_cohort.index.tolist() == [2004, 2006, 2007]
    last = data.query("year == 2008 and start == 2004")
    assert sy.by_time.observed.loc[4] == pytest.approx(last.y.mean())


def test_units_without_a_date_of_adoption_are_not_dropped_in_silence():
    formula = "y ~ I(year >= start) | unit + year"
    with pytest.raises(DataError, match="never treated, make it a column"):
        did(formula, DATA)
    some_known = DATA.assign(start=DATA.start.mask(DATA.unit > "u007", 9999))
    with pytest.warns(HdregWarning, match="missing in every row of 2 units"):
        did(formula, some_known)


def test_a_treatment_in_words_that_reads_backwards_shows_both_spellings():
    data = DATA.assign(status=np.where(DATA.D, "treated", "untreated"))
    with pytest.raises(DataError, match=r"I\(status == 'treated'\) or I\(status == 'untreated'\)"):
        did("y ~ status | unit + year", data)
    found = did("y ~ I(status == 'treated') | unit + year", data)
    assert_close(reported(found), reported(did(FORMULA, DATA)))


def test_leaving_out_a_unit_makes_no_clusters():
    with pytest.warns(HdregWarning, match="always treated"):
        found = hdsynth(FORMULA, DATA.assign(D=DATA.D | (DATA.unit == "u009")))
    assert found.cautions == hdsynth(FORMULA, DATA[DATA.unit != "u009"]).cautions


def test_a_unit_whose_treated_rows_are_all_dropped_has_still_adopted():
    sy = did(FORMULA, DATA.assign(y=DATA.y.mask((DATA.unit == "u005") & (DATA.D == 1))))
    text = " ".join(str(sy.summary()).split())
    assert "Never treated 8" in text and "leaves out 1 unit with an adoption" in text


@pytest.mark.parametrize(
    ("control", "is_open"),
    [("size:year", True), ("size:C(year)", True), ("x1", False), ("x1 + size + year", False)],
)
def test_sc_says_when_the_controls_coding_decides_the_levels(control, is_open):
    data = DATA.assign(size=DATA.unit.str[1:].astype(int) % 5)
    data["y"] += 0.2 * data["size"] * (data.year - 2000)
    for method in ("sc", "sdid"):
        sy = hdsynth(f"y ~ unpen(D + {control}) | unit + year", data, method=method)
        assert ("undetermined_controls" in codes(sy)) == (is_open and method == "sc")
