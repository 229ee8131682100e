"""How the groups of a decomposition are named, for a fit and for an effect."""

import pytest

from hdreg import HDOLS, FormulaError, OptionError, hdols
from tests.oracles import assert_close
from tests.treatment.studies import Study

MODEL = "y ~ unpen(D) + x1:x4 + C(year) + age + age:x4"


@pytest.fixture(scope="module")
def res():
    return hdols(MODEL, Study(q=6).frame)


def rows(split):
    return list(split.tidy().index)


def test_text_and_the_dot_give_a_row_for_each_term(res):
    assert rows(res.ovb("x2 + year")) == ["x2", "C(year)"]
    assert sorted(rows(res.ovb("."))) == ["C(year)", "age", "age:x4", "x1", "x2", "x3", "x4"]
    assert res.ovb(".").short == pytest.approx(hdols("y ~ D", Study(q=6).frame).params["D"])
    levels = res.ovb("C(year)").table["contribution"]
    assert len(levels) == 5 and res.ovb("C(year)").params.item() == pytest.approx(levels.sum())


def test_a_list_gives_a_row_for_each_entry_in_its_order(res):
    listed = res.ovb(["year", "x1:x3", "age"])
    assert rows(listed) == ["year", "x1:x3", "age"]
    named = res.ovb({"a": "C(year)", "b": ["x3", "x2", "x1"], "c": iter(["age"])})
    assert_close(listed.tidy(), named.tidy())


def test_a_list_may_repeat_a_term_or_one_of_its_columns(res):
    assert rows(res.ovb(["x1", "x1", "year", "C(year)"])) == ["x1", "year"]
    level = res.ovb("year").table.index[0]
    assert res.ovb([level, "year"]).bias == pytest.approx(res.ovb("year").bias)


def test_the_dot_in_a_dict_takes_what_the_other_groups_leave(res):
    split = res.ovb({"rest": ".", "strong": "x1 + x2"})
    assert rows(split) == ["rest", "strong"] and len(split.table) == 11


def test_the_dot_keeps_the_other_levels_of_the_treatment():
    frame = Study(q=2).frame
    res = hdols("y ~ unpen(C(year) + age) + x1", frame)
    level = res.params.index[2]
    assert rows(res.ovb(".", level)) == ["age", "x1"]
    assert res.ovb(".", level).short == pytest.approx(
        hdols("y ~ unpen(C(year))", frame).params[level]
    )


def test_arrays_have_groups_too():
    data = Study(q=4).arrays
    res = HDOLS(data["y"], data.W, data.frame[["D"]].assign(const=1.0)).fit()
    assert rows(res.ovb({"first": "x1:x3", "last": "."})) == ["first", "last"]


BAD = [
    ({"a": "x1:x3", "b": "x3 + age"}, OptionError, "groups 'a' and 'b' overlap: both have 'x3'"),
    ({"a": "x1", "b": ["x1"]}, OptionError, "groups 'a' and 'b' overlap"),
    (["x1:x3", "x2:x4"], OptionError, "groups 'x1:x3' and 'x2:x4' overlap"),
    ({"a": ".", "b": "."}, OptionError, "groups 'a', 'b' overlap"),
    ({"a": "x1", "b": []}, OptionError, "group 'b' is empty"),
    ({"a": " "}, OptionError, "group 'a' is empty"),
    ({"a": None}, OptionError, "group 'a' is empty"),
    ({"a": "x1 - x1"}, OptionError, "group 'a'.*names no column"),
    ({"a": "x1:x4 + year + age + age:x4", "b": "."}, OptionError, "group 'b' is empty"),
    ({}, OptionError, "names no group"),
    ({"a": "x1", "b": "D + x2"}, OptionError, "treatment 'D'.*in the group 'b'"),
    ({"a": "agee"}, FormulaError, "group 'a'.*Did you mean 'age'"),
    ({"a": ["x1", "print(1)"]}, FormulaError, "group 'a'.*Neither the model nor its data"),
    ({"a": "x1", "b": "x5"}, FormulaError, "mixture"),
    ({1: "x1", "1": "x2"}, OptionError, "Two groups are named '1'"),
]


@pytest.mark.parametrize(("groups", "error", "message"), BAD)
def test_bad_groups_are_named(res, groups, error, message):
    for call in (res.ovb, res.effect().ovb, res.effect().stability):
        with pytest.raises(error, match=message):
            call(groups)


def test_an_absorbed_factor_is_refused_with_the_way_out():
    res = hdols("y ~ unpen(D) + x1 | year", Study(q=2).frame)
    with pytest.raises(FormulaError, match=r"group 'time'.*absorbed.*unpen\(C\(name\)\)"):
        res.ovb({"time": "year", "other": "x1"})


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ({"a": "x5"}, "'x5' is in the data, but not a term of the model"),
        ({"remainder": "x1"}, "row 'remainder' of its own"),
        ({"a": "1 + x1"}, "intercept stays"),
    ],
)
def test_what_only_an_effect_refuses(res, groups, message):
    with pytest.raises(OptionError, match=message):
        res.effect().ovb(groups)
