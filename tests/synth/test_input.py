"""Panels as users hold them give the same numbers, and bad ones an error that names the units."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hdreg import (
    DataError,
    FormulaError,
    HdregWarning,
    IdentificationError,
    OptionError,
    hdsynth,
)
from tests.cautions import codes
from tests.oracles import assert_close
from tests.synth.oracles import reported
from tests.synth.panels import FORMULA, METHODS, long, paths, study, with_controls

DATA = study()


def cell(data, unit, year):
    return (data.unit == f"u{unit:03}") & (data.year == year)


def with_times(convert):
    return lambda data: data.assign(year=[convert(year - 2000) for year in data.year])


SAME_PANELS = {
    "shuffled": lambda data: data.sample(frac=1, random_state=0),
    "indexed": lambda data: data.set_index(["unit", "year"]),
    "boolean": lambda data: data.astype({"D": bool}),
    "nullable": lambda data: data.convert_dtypes(),
    "categorical": lambda data: data.astype({"unit": "category", "year": "category"}),
    "numbered backwards": lambda data: data.assign(unit=-data.unit.str[1:].astype(int)),
    "polars": pl.from_pandas,
    "census years": with_times(lambda t: 1900 + 10 * t),
    "fractions of a year": with_times(lambda t: 1990 + t / 4),
    "yyyymm": with_times(lambda t: 199909 + t + 88 * (t > 3)),
    "dates": with_times(lambda t: pd.Timestamp("2001-01-31") + pd.offsets.MonthEnd(t)),
    "quarters": with_times(lambda t: pd.Period("2001Q3") + t),
    "text that sorts out of order": with_times(lambda t: f"2001m{t + 4}"),
}


@pytest.mark.half_slow
@pytest.mark.parametrize("method", ["ridge", "did"])
@pytest.mark.parametrize("form", SAME_PANELS)
def test_the_form_of_a_panel_changes_nothing(form, method):
    plain, sy = (hdsynth(FORMULA, x, method=method) for x in (DATA, SAME_PANELS[form](DATA)))
    assert np.isfinite(reported(plain)).all()
    assert_close(reported(sy), reported(plain))
    assert_close(sy.by_cohort, plain.by_cohort)


@settings(max_examples=15)
@given(
    method=st.sampled_from(METHODS),
    scale=st.sampled_from([-1e-6, 3.0, 1e8]),
    seed=st.integers(0, 999),
)
def test_an_effect_a_scale_and_a_shift_carry_through(method, scale, seed):
    data = long(paths(9, 7, seed), [3, 5])
    plain = hdsynth(FORMULA, data, method=method)
    level = 0 if method == "sc" else data.unit.str[1:].astype(int) ** 2
    trend = 0 if method in ("interpolator", "sdid") else np.sin(data.year)  # theirs depend on it
    moved = data.assign(y=scale * (data.y + 2 * data.D + level + trend + 1000))
    sy = hdsynth(FORMULA, moved, method=method)
    wanted = [scale * (plain.estimate + 2), abs(scale) * plain.std_error]
    assert_close([sy.estimate, sy.std_error], wanted, 1e-5)


@pytest.mark.parametrize("method", ["ridge", "did"])
def test_no_earlier_effect_sees_its_own_outcome_or_a_later_one(method):
    data = study("one unit")
    moved = data.assign(y=data.y + 5 * cell(data, 0, 2003) + 50 * cell(data, 0, 2004))
    before, after = (hdsynth(FORMULA, x, method=method).by_time for x in (data, moved))
    assert_close((after.effect - before.effect).loc[-5:-3], [0, 0, 5])


def test_a_missing_year_stays_a_gap_in_event_time():
    data = study("one unit")
    assert hdsynth(FORMULA, data[data.year != 2007]).by_time.loc[0:].index.tolist() == [0, 2]


def test_a_row_without_an_outcome_still_dates_the_adoption():
    data = study("one unit")
    with pytest.warns(HdregWarning, match="missing"):
        sy = hdsynth(FORMULA, data.assign(y=data.y.mask(cell(data, 0, 2006))), method="did")
    assert sy.by_cohort.index.tolist() == [2006] and sy.by_time.loc[0:].index.tolist() == [1, 2]


@pytest.mark.parametrize("method", ["ridge", "did"])
def test_units_that_are_always_treated_are_left_out(method):
    always = DATA.unit.isin(["u001", "u009"])
    with pytest.warns(HdregWarning, match=r"Left out 2 units \('u001', 'u009'\).*always treated"):
        sy = hdsynth(FORMULA, DATA.assign(D=DATA.D | always), method=method)
    assert_close(reported(sy), reported(hdsynth(FORMULA, DATA[~always], method=method)))


@pytest.mark.parametrize("method", ["ridge", "did"])
def test_periods_in_which_all_are_treated_are_left_out(method):
    data = long(paths(8), [4, 4, 5, 7, 7, 7, 7, 7])
    with pytest.warns(HdregWarning, match="Left out 16 treated cells of 8 units.*from 2007 on"):
        sy = hdsynth(FORMULA, data, method=method)
    assert_close(
        reported(sy), reported(hdsynth(FORMULA, data[data.year < 2007], method=method)), 1e-7
    )


BAD_DATA = {
    "repeated rows for 1 unit \\('u003'\\), as in 2002": pd.concat(
        [DATA, DATA[cell(DATA, 3, 2002)]]
    ),
    "missing cells for 1 unit \\('u008'\\), as in 2005.*'did'": DATA[~cell(DATA, 8, 2005)],
    "switches off again for 1 unit \\('u001'\\), as at year 2006": DATA.assign(
        D=DATA.D * ~cell(DATA, 1, 2006)
    ),
    "must be 0 or 1, but is 0.5 .* 1 unit \\('u002'\\)": DATA.assign(
        D=DATA.D - 0.5 * cell(DATA, 2, 2006)
    ),
    "0 in every row": DATA.assign(D=0),
    "one column of 0 and 1": DATA.assign(D=np.resize(["a", "b", "c"], len(DATA))),
}
UNIDENTIFIED = {
    "no untreated periods for 2 units \\('u000', 'u001'\\)": long(paths(5), [0, 0]),
    "fewer than 2 donors for 3 units \\('u000', 'u001', 'u002'\\) from 2004": long(
        paths(4), [4] * 3
    ),
}


@pytest.mark.parametrize("message", BAD_DATA | UNIDENTIFIED)
def test_a_bad_panel(message):
    with pytest.raises(DataError if message in BAD_DATA else IdentificationError, match=message):
        hdsynth(FORMULA, (BAD_DATA | UNIDENTIFIED)[message])


def test_imputation_needs_one_donor_and_for_an_error_two():
    with pytest.raises(IdentificationError, match=r"no donors for 2 units \('u000', 'u001'\)"):
        hdsynth(FORMULA, long(paths(2), [4, 4]), method="did")
    Y = paths(2)
    sy = hdsynth(FORMULA, long(Y, [4]), method="did")
    assert_close(sy.estimate, np.mean(Y[0, 4:] - Y[1, 4:]) - np.mean(Y[0, :4] - Y[1, :4]))
    assert np.isnan(sy.std_error) and codes(sy)[0] == "no_placebos"


@pytest.mark.parametrize("numbered", [False, True])
def test_the_time_before_the_unit_is_noticed(numbered):
    data = DATA.assign(unit=DATA.unit.str[1:].astype(int) if numbered else DATA.unit)
    with pytest.raises(DataError, match=r"The unit comes first: write '\| unit \+ year'"):
        hdsynth("y ~ D | year + unit", data)


def test_it_is_noticed_even_if_the_treated_units_are_numbered_last():
    data = study("three units").assign(unit=lambda d: 50 - d.unit.str[1:].astype(int))
    with pytest.warns(HdregWarning, match="'year' looks like the time, but is taken for the unit"):
        hdsynth("y ~ D | year + unit", data)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ D", "the unit and then the time.*0 factors"),
        ("y ~ D | unit + year + unit:D", "3 factors there. Other effects can be controls"),
        ("y ~ D + x1 | unit + year", r"stands first in unpen\(\)"),
        ("y + x1 ~ D | unit + year", "one response"),
        ("y ~ D | unit + year:D", "The time must be one column"),
    ],
)
def test_a_bad_formula(formula, message):
    with pytest.raises(FormulaError, match=message):
        hdsynth(formula, with_controls(DATA, 1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "synth"}, "method"),
        ({"weights": "year"}, "takes no weights.*'did'"),
        ({"cluster": "region"}, "takes no clusters of units.*'did'"),
        ({"cluster": "year", "method": "did"}, "'year' changes within 'u000'"),
        ({"cluster": "region + unit", "method": "did"}, "clusters in one way"),
        ({"ridge": 1.0}, "no penalized ones"),
        ({"ridge": "backtest"}, "or 'loo'"),
    ],
)
def test_a_bad_option(options, message):
    with pytest.raises(OptionError, match=message):
        hdsynth(FORMULA, DATA.assign(region=DATA.unit.str[-1]), **options)


def test_clustering_by_the_unit_is_the_default():
    assert reported(hdsynth(FORMULA, DATA, cluster="unit")) == reported(hdsynth(FORMULA, DATA))
