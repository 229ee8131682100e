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


class TestEntangledTerms:
    NESTED = "y ~ unpen(D + C(state // 4) + C(state)) + x1"

    @pytest.mark.parametrize("model", [NESTED, "y ~ unpen(D + C(state) + C(state // 4)) + x1"])
    def test_a_short_model_is_the_refit_or_is_refused(self, model):
        """Whichever factor lost its redundant columns, the other cannot leave alone."""
        frame = Study(q=2).frame
        res, refused = hdols(model, frame), 0
        refits = {
            "C(state)": "unpen(D + C(state // 4))",
            "C(state // 4)": "unpen(D + C(state))",
            "C(state) + C(state // 4)": "unpen(D)",
        }
        for omitted, kept in refits.items():
            try:
                short = res.ovb({"place": omitted}, "D").short
            except OptionError as error:
                assert "span" in str(error) and "+" not in omitted
                refused += 1
                for call in (res.effect("D").ovb, res.effect("D").sensitivity):
                    with pytest.raises(OptionError, match="span"):
                        call(omitted)
            else:
                assert short == pytest.approx(hdols(f"y ~ {kept} + x1", frame).params["D"])
        assert refused >= 1
        assert res.ovb(".", "D").short == pytest.approx(hdols("y ~ D", frame).params["D"])

    def test_the_way_out_is_to_penalize_the_finer_factor(self):
        frame = Study(q=2).frame
        split = hdols("y ~ unpen(D + C(state // 4)) + C(state) + x1", frame).ovb("C(state)", "D")
        assert split.long == pytest.approx(hdols(self.NESTED, frame).params["D"])
        assert split.bse.notna().all()

    @pytest.mark.parametrize(
        "model", ["y ~ 0 + unpen(C(year) + D) + x1", "y ~ unpen(D) + pen(1) + C(year)"]
    )
    def test_an_effect_keeps_its_intercept(self, model):
        effect = hdols(model, Study(q=2).frame).effect("D")
        for call in (effect.ovb, effect.stability, effect.sensitivity)[
            : 3 if "0 +" in model else 2
        ]:
            with pytest.raises(OptionError, match="would have no intercept"):
                call("year")

    def test_a_fit_says_that_it_loses_its_intercept(self):
        frame = Study(q=2).frame
        for start, said in (("0", True), ("1", False)):
            split = hdols(f"y ~ {start} + unpen(C(year) + D)", frame).ovb("year", "D")
            assert ("short model has no intercept" in str(split)) == said

    def test_a_term_apart_from_its_product_has_a_note(self, res):
        note = "is not in one group with its product"
        for result in (res, res.effect()):
            assert note in str(result.ovb("age"))
            assert note not in str(result.ovb({"all": "age + x4 + age:x4"}))
        assert note not in str(res.ovb(["age:x4"]))

    def test_a_fit_with_free_products_of_the_treatment_has_their_caution(self):
        split = hdols("y ~ unpen(D * age) + x1", Study(q=2).frame).ovb("x1", "D")
        assert [caution.code for caution in split.cautions] == ["interacted"]

    def test_groups_that_span_each_other_have_a_caution_and_no_steps(self):
        res = hdols(self.NESTED, Study(q=2).frame)
        groups = {"coarse": "C(state // 4) + x1", "fine": "C(state)"}
        for result in (res.ovb(groups, "D"), res.effect("D").ovb(groups)):
            assert [
                "'coarse', 'fine'" in x for x in result.cautions if x.code == "unidentified"
            ] == [True]
        with pytest.raises(OptionError, match="span each other"):
            res.effect("D").stability(groups)
