"""A caution of hdols names hdsynth when two-way effects meet a staggered treatment."""

import pandas as pd
import pytest

from hdreg import hdols
from tests.cautions import codes, text_of
from tests.synth.panels import castle, study, with_controls

DATA = with_controls(study(), 2)
TWO_WAY = "y ~ unpen(D) + x1 | unit + year"


def is_cautioned(formula, data):
    return "staggered_adoption" in codes(hdols(formula, data).summary())


@pytest.mark.parametrize(
    "formula",
    [
        TWO_WAY,
        "y ~ unpen(x1 + D) | year + unit",
        "y ~ D + x1 | unit + year",
        "y ~ unpen(D + C(year)) | unit",
        "y ~ unpen(D + unit + C(year)) + x1",
        "y ~ unpen(I(D == 1)) | unit + year",
    ],
)
def test_however_the_effects_are_written(formula):
    assert is_cautioned(formula, DATA)


@pytest.mark.parametrize(
    "data",
    [
        DATA.sample(frac=0.8, random_state=0),
        pd.concat([DATA, DATA.assign(y=DATA.x2)], ignore_index=True),
        DATA.assign(year=[f"2001m{year - 1996}" for year in DATA.year]),
    ],
    ids=["with gaps", "several rows to a cell", "text for a time"],
)
def test_however_the_panel_is_held(data):
    assert is_cautioned(TWO_WAY, data)


@pytest.mark.parametrize(
    "data",
    [
        with_controls(study("three units"), 1),
        with_controls(study("three units"), 1).drop(6),
        with_controls(study("three units"), 1).assign(D=lambda d: d.D | (d.unit == "u009")),
        DATA.assign(D=DATA.D * (DATA.year < 2008)),
        DATA.assign(D=DATA.D * DATA.x2),
    ],
    ids=["one date", "a missing first cell", "always treated", "switches off", "a dose"],
)
def test_other_treatments_get_no_caution(data):
    assert not is_cautioned(TWO_WAY, data)


@pytest.mark.parametrize("coded", ["100 * D", "1 - D", "D - 0.5", "-3 * D", "D + 1"])
def test_however_the_two_values_are_coded(coded):
    res = hdols(TWO_WAY, DATA.assign(D=1.0 * DATA.D).eval(f"D = {coded}"))
    # hdsynth would refuse this column, so the advice quotes no formula with it.
    assert "is 0 until adoption and then 1" in text_of(res.summary(), "staggered_adoption")
    one_date = with_controls(study("three units"), 1)
    assert not is_cautioned(TWO_WAY, one_date.assign(D=1.0 * one_date.D).eval(f"D = {coded}"))


def test_effects_for_a_region_in_each_year_are_no_other_dates():
    def in_regions(data):
        return data.assign(region=pd.factorize(data.unit)[0] % 2)

    formula = "y ~ unpen(D) | unit + region^year"
    assert not is_cautioned(formula, in_regions(study("three units")))
    text = text_of(hdols(formula, in_regions(DATA)), "staggered_adoption")
    assert "hdsynth('y ~ D | unit + year'" in text


def test_one_way_effects_get_none():
    assert not is_cautioned("y ~ unpen(D) + x1 | unit", DATA)


def test_it_names_the_treatment_and_the_way_out():
    res = hdols("l_homicide ~ unpen(law) | sid + year", castle(), cluster="sid")
    assert codes(res) == ["staggered_adoption"]
    text = text_of(res.summary(), "staggered_adoption")
    assert "'law'" in text and "hdsynth('l_homicide ~ law | sid + year'" in text


@pytest.mark.parametrize("year", ["C(year, contr.treatment(2005))", "C(year, contr.sum)", "when"])
def test_however_the_periods_are_coded(year):
    when = pd.Categorical(DATA.year, [2004, 2008, 2000, 2002, 2006, 2001, 2003, 2005, 2007])
    assert is_cautioned(f"y ~ unpen(D + {year}) | unit", DATA.assign(when=when))
