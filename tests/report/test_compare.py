"""The options of compare(), against each model's own numbers."""

import pickle
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from hdreg import OptionError, compare, hdols, simulate
from tests.cautions import codes

FORMULA = "y ~ unpen(D * C(region) + age + wage) + x1:x3 | site"


@cache
def data():
    rng = np.random.default_rng(0)
    df = simulate.treatment(n=120, q=130, model="normal", seed=0)
    region = rng.choice(["east", "north", "west"], 120)
    age, wage = rng.normal(size=(2, 120))
    return df.assign(region=region, age=age, wage=wage, site=df.index % 30)


@cache
def tall():
    return hdols(FORMULA, data(), cluster="site")


@cache
def trial():
    return hdols("y ~ unpen(D + age) + x1:x130", data())


def labels(table):
    return [label for label in table.to_frame().index if label]


def coefficients(**options):
    return labels(compare([tall()], stats=[], outcome=False, **options))


def under(table, label, lines=1):
    frame = table.to_frame()
    start = list(frame.index).index(label)
    return frame.iloc[start + 1 : start + 1 + lines].to_numpy().tolist()


def notes(table):
    return table.to_frame().attrs["notes"]


class TestShow:
    def test_each_statistic_is_statsmodels_own(self):
        ols = smf.ols("y ~ D + age", data()).fit()
        table = compare([ols, hdols("y ~ D + age", data())], show=["se", "ci", "t", "p"], alpha=0.1)
        lower, upper = ols.conf_int(0.1).loc["age"]
        expected = [
            f"({ols.bse['age']:.3f})",
            f"[{lower:.3f}, {upper:.3f}]",
            f"{{{ols.tvalues['age']:.3f}}}",
            f"({ols.pvalues['age']:.3f})",
        ]
        assert under(table, "age", 4) == [[cell, cell] for cell in expected]
        assert "in parentheses, 90% intervals in brackets, t statistics in braces" in notes(table)

    def test_an_adaptive_effect_shows_its_posterior_interval_and_no_t(self):
        effect = trial().effect("D")
        lower, upper = effect.conf_int()
        table = compare([effect, effect.ovb("x1")], show=["ci", "t"], digits=5)
        assert under(table, "D", 2) == [[f"[{lower:.5f}, {upper:.5f}]", ""], ["", ""]]
        assert under(table, "D (long)") == [["", f"[{lower:.5f}, {upper:.5f}]"]]
        assert "no t statistic" in notes(table)

    def test_tests_by_resampling_are_columns(self):
        res = hdols("y ~ unpen(age) + x1", data(), cluster="site")
        tests = [res.ritest(reps=199, cluster=False), res.wildboottest(reps=199)]
        table = compare(tests, show=["p", "ci"])
        intervals = ["[{:.3f}, {:.3f}]".format(*test.conf_int()) for test in tests]
        assert under(table, "age", 2) == [[f"({test.pvalue:.3f})" for test in tests], intervals]
        assert table.to_frame().loc["Method"].tolist() == ["randomization test", "wild bootstrap"]

    def test_inline_and_nothing(self):
        res = tall()
        estimate, error = f"{res.params['age']:.3f}", f"({res.bse['age']:.3f})"
        options = {"terms": "age", "stars": False, "stats": [], "outcome": False}
        inline, bare = compare([res], inline=True, **options), compare([res], show=None, **options)
        assert inline.to_frame().to_numpy().tolist() == [[f"{estimate} {error}"]]
        assert bare.to_frame().to_numpy().tolist() == [[estimate]] and not notes(bare)

    def test_stars_at_ones_own_levels(self):
        p = tall().pvalues["age"]
        table = compare([tall()], stars=[p / 2, (1 + p) / 2, 1.01 * p])
        assert table.to_frame().loc["age"].item().count("*") == 2
        assert f"*** p < {p / 2:g}." in notes(table)

    @pytest.mark.parametrize("digits", [",.1f", ".2e", ".4g"])
    def test_a_format_for_the_numbers(self, digits):
        res = hdols("I(1e6 * y) ~ D", data())
        assert under(compare([res], digits=digits), "D") == [[f"({res.bse['D']:{digits}})"]]

    def test_an_interval_that_the_decimals_would_blur_gets_more(self):
        res = hdols("z ~ age", data().eval("z = 0.97 * age + wage / 4"))
        lower, upper = res.conf_int().loc["age"]
        assert lower < 1 < upper
        table = compare(res, show="ci", digits=",.0f")
        assert under(table, "age") == [[f"[{lower:.3f}, {upper:.3f}]"]]


class TestTerms:
    NORTH, WEST = "C(region)[T.north]", "C(region)[T.west]"

    @pytest.mark.parametrize(
        ("terms", "expected"),
        [
            ("region", [NORTH, WEST]),
            (["age", "C(region)"], ["age", NORTH, WEST]),
            ("region:D", [f"D:{NORTH}", f"D:{WEST}"]),
            ("region[west]", [WEST]),
            ("x*", ["x1", "x2", "x3"]),
            (re.compile("age$"), ["age", "wage"]),
        ],
    )
    def test_a_factor_or_a_pattern_picks_its_rows(self, terms, expected):
        assert coefficients(terms=terms) == expected
        assert coefficients(drop=terms) == [x for x in coefficients() if x not in expected]

    def test_a_name_drops_just_itself(self):
        assert set(coefficients()) - set(coefficients(drop="age")) == {"age"}


class TestRename:
    def test_a_variable_reaches_its_levels_and_interactions(self):
        rename = {"D": "=Aid", "region": "Region", "region[west]": "The West"}
        assert coefficients(rename=rename, drop=["x*", "*age"]) == [
            *("=Aid", "Region: north", "The West"),
            *("=Aid × Region: north", "=Aid × The West"),
        ]

    def test_a_template_places_the_level_and_a_whole_name_wins(self):
        rename = {"C(region)": "Lives in the {level}", "region[north]:D": "Aid up north"}
        assert coefficients(rename=rename, terms=["region", "D:region"]) == [
            *("Lives in the north", "Lives in the west"),
            *("Aid up north", "D × Lives in the west"),
        ]

    def test_other_spellings_of_a_level_share_its_row(self):
        ols = smf.ols("y ~ D * region + age + wage + x1 + x2 + x3 + C(site)", data()).fit()
        table = compare([tall(), ols], rename={"region": "R", "D": "Aid"}, stars=False)
        expected = f"{ols.params['D:region[T.west]']:.3f}"
        assert table.to_frame().loc["Aid × R: west"].tolist() == [expected, expected]

    def test_it_reaches_the_rows_under_the_coefficients(self):
        rename = {"site": "School", "Observations (n)": "N", "Outcome": "Of"}
        frame = compare([tall()], rename=rename, yes_no=("✓", "")).to_frame()["(1)"]
        expected = {
            "School fixed effects": "✓",
            "N": "120",
            "Of": "y",
            "Covariance": "CR2 (School)",
        }
        assert frame[list(expected)].to_dict() == expected

    def test_effects_that_get_one_name_share_a_row(self):
        other = hdols("y ~ unpen(D) | region", data())
        frame = compare([tall(), other, trial()], rename={"site": "U", "region": "U"}).to_frame()
        assert frame.loc["U fixed effects"].tolist() == ["yes", "yes", "no"]

    def test_a_power_in_a_columns_name_is_no_interaction(self):
        res = hdols("y ~ age + `age^2` | site^region", data().assign(**{"age^2": data().age ** 2}))
        found = labels(compare(res, rename={"age": "Age", "site": "Site"}))
        assert found[1:4] == ["Age", "age^2", "Site × region fixed effects"]

    def test_it_reaches_subgroups(self):
        many = hdols("y + wage ~ unpen(D) + x1", data()).effect(by="region")
        rename = {"wage": "Pay", "region[east]": "East"}
        frame = compare(many, rename=rename).to_frame()
        assert list(frame.columns[[0, 1, 3, 4]]) == [
            "y, East",
            "y:north",
            "Pay, East",
            "Pay, north",
        ]
        assert frame.loc["Subgroup"].tolist()[:2] == ["East", "region[north]"]

    def test_a_variable_that_is_called_as_a_row_keeps_that_rows_label(self):
        res = hdols("Outcome ~ D", data().rename(columns={"y": "Outcome"}))
        frame = compare([res], rename={"Outcome": "Growth"}).to_frame()
        assert frame.loc["Outcome"].item() == "Growth"


class TestRowsUnderTheCoefficients:
    def test_stats_keeps_rows_in_its_order(self):
        table = compare([tall()], terms="D", stats=["r2", "fixed effects", "n", "Instruments"])
        assert labels(table) == ["Outcome", "D", "R2", "site fixed effects", "Observations (n)"]

    def test_weights_are_named_on_request(self):
        models = [tall(), hdols("y ~ unpen(D) + x1", data(), weights=data()["age"] ** 2).effect()]
        assert "Weighted" not in labels(compare(models))
        assert compare(models, stats="weighted").to_frame().loc["Weighted"].tolist() == [
            "no",
            "yes",
        ]

    def test_own_rows_go_by_position_title_or_coefficient(self):
        rows = {
            "Mean": np.array([1.23456, np.nan]),
            "Count": pd.Series({"b": 12345}),
            "Trend": [True, "linear"],
            "exact p": [None, {"age": 0.25}],
        }
        table = compare({"a": tall(), "b": trial()}, rows=rows, stats=["Trend", "n"])
        assert labels(table)[-4:] == ["Trend", "Observations (n)", "Mean", "Count"]
        expected = [["1.235", ""], ["", "12,345"], ["yes", "linear"]]
        assert table.to_frame().loc[["Mean", "Count", "Trend"]].to_numpy().tolist() == expected
        assert under(table, "age", 2)[1] == ["", "[0.250]"] and "exact p in brackets" in notes(
            table
        )

    def test_a_group_that_is_called_as_a_statistic_keeps_its_row(self):
        steps = trial().effect("D", "selection").stability({"Instruments": "x1"})
        assert compare(steps).to_frame().loc["Instruments"].tolist() == ["no", "yes", "yes"]


class TestNotes:
    def test_a_trials_table_does_not_alarm(self):
        table = compare([trial(), trial().effect("D", "randomized")])
        assert "can miss" not in str(table) and "as random assignment ensures" in notes(table)

    def test_only_those_on_what_is_shown(self):
        few = hdols("y ~ unpen(D + age) + x1:x130", data(), cluster=data().index % 8)
        models = [smf.ols("y ~ wage", data()).fit(), few.effect("D")]
        assert "Bayesian" in notes(compare(models)) and codes(compare(models))
        assert (
            notes(compare(models, terms="wage", stars=False)) == "Standard errors in parentheses."
        )
        assert "Bayesian" not in notes(compare(models, show=None, stars=False))
        split = few.effect("D", "selection").ovb("x1")
        assert "contribution" in notes(compare([split]))
        assert "contribution" not in notes(compare([split], terms="D"))

    def test_another_reference_level_is_pointed_out(self):
        formulas = ["region", "C(region)", "C(region, Treatment('west'))", "0 + region"]
        first, *others = (smf.ols(f"y ~ D + {x}", data()).fit() for x in formulas)
        noted = ["not comparable" in notes(compare([first, other])) for other in others]
        assert noted == [False, True, True]
        assert "not comparable" not in notes(compare([first, *others], terms="D"))

    def test_ones_own_replace_them_or_join_them(self):
        res = hdols("y ~ D", data(), cluster=data().index % 3)
        default, own = compare([res]), compare([res], notes="One.\nTwo.")
        assert notes(own) == "One. Two." and own.cautions == default.cautions != ()
        assert notes(compare([res], notes=[..., "Source."])) == f"{notes(default)} Source."
        assert "Notes" not in str(compare([res], notes=[]))


def test_a_caption_and_heads_reach_every_format():
    table = compare([tall()] * 3, heads=["A&B", "A&B", None], caption="50% more", label="tab:a")
    latex = table.as_latex()
    assert latex.startswith(r"\begin{table}") and "\\caption{50\\% more}\n\\label{tab:a}" in latex
    assert r"\multicolumn{2}{c}{A\&B}" in latex and r"\cmidrule(lr){2-3}" in latex
    assert re.search(r'<th colspan="2"[^>]*>A&amp;B', table.as_html())
    assert all("50% more" in text for text in (str(table), table.as_markdown(), table.as_html()))
    assert list(table.to_frame().columns) == [("A&B", "(1)"), ("A&B", "(2)"), ("", "(3)")]
    assert str(pickle.loads(pickle.dumps(table))) == str(table)
    assert r"\begin{table}" not in compare([tall()]).as_latex()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"show": "std"}, "show='std' is not known"),
        ({"alpha": 95}, "alpha must lie between"),
        ({"stars": 0.05}, "a list of levels"),
        ({"stars": [5, 1]}, "a list of levels"),
        ({"digits": "%.2f"}, "or a format such as"),
        ({"drop": "agee"}, "Did you mean 'age'"),
        ({"terms": re.compile("^z")}, "matches '\\^z'"),
        ({"rename": {"region[south]": "S"}}, "No model has"),
        ({"stats": ["AIC"]}, "To add one, use rows="),
        ({"rows": {"Mean": [1, 2]}}, "each of the 1 models"),
        ({"rows": {"Mean": {"other": 1}}}, "Use those titles"),
        ({"rows": {"p": [{"agee": 1}]}}, "Did you mean 'age'"),
        ({"heads": ["a", "b"]}, "1 models but 2 heads"),
        ({"label": r"a}\input{b"}, "cannot be one"),
        ({"notes": [3]}, "notes takes text"),
        ({"yes_no": "x"}, "two texts"),
        ({"inline": "no"}, "True or False"),
        ({"terms": [], "stats": [], "outcome": False}, "no row"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(OptionError, match=message):
        compare([tall()], **options)
