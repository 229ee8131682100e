"""Every result class keeps the one contract of docs/reference.md, "Every result"."""

import html
import pickle
import re
from functools import cache

import maketables
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from stargazer.stargazer import Stargazer

import hdreg
import hdreg.stargazer
from hdreg import Caution, compare, hdiv, hdols, hdsynth, simulate
from hdreg.report.cells import numerals_in
from hdreg.report.formats import latex
from hdreg.report.result import Estimated, Result
from hdreg.report.text_table import TextTable
from tests.cautioned import CASES
from tests.cautions import codes
from tests.synth.panels import long, paths, study

TIDY = ["estimate", "std_error", "t", "df", "pvalue", "ci_lower", "ci_upper"]
SERIES = {"params": "estimate", "bse": "std_error", "tvalues": "t", "pvalues": "pvalue"}
WIDE = "y ~ unpen(D) + x1:x80"


@cache
def data():
    """60 rows in 12 sites. The first site and two other rows have no outcome."""
    rng = np.random.default_rng(0)
    df = simulate.treatment(n=60, q=80, model="normal", seed=0)
    df = df.assign(site=df.index // 5, t=df.index, u=rng.normal(size=60))
    df["X"] = df["x1"] + df["x2"] + df["u"]
    df["other"] = df["y"] + df["u"]
    df.loc[[0, 1, 2, 3, 4, 20, 30], "y"] = np.nan
    return df


def panel():
    """14 units for 9 years. One unit has no outcome, and one is always treated."""
    df = study()
    df.loc[df["unit"] == "u013", "y"] = np.nan
    df.loc[df["unit"] == "u012", "D"] = 1
    return df


def fit(formula=WIDE, **options):
    return hdols(formula, data(), **options)


def iv(**options):
    return hdiv("y ~ [X ~ x1 + x2] + unpen(D) + x3:x6", data(), cluster="site", **options)


MAKERS = {
    "fit": lambda: fit(cluster="site"),
    "outcomes": lambda: fit("y + other ~ unpen(D) + x1:x80", cluster="site"),
    "adaptive": lambda: fit().effect(),
    "selection": lambda: fit(cluster="site").effect(method="selection"),
    "randomized": lambda: fit().effect(method="randomized", estimand="ate"),
    "regression adjustment": lambda: fit("y ~ unpen(D) + x1:x3").effect(estimand="att"),
    "effects": lambda: fit(cluster="site").effects(),
    "subgroups": lambda: fit("y ~ unpen(D) + x1:x3").effect(by="x1 > 0"),
    "several outcomes": lambda: fit("y + other ~ unpen(D) + x1:x80").effect(method="selection"),
    "debiased": lambda: fit("y ~ unpen(D) + x1:x9", cluster="site").debiased(),
    "debiased, wide": lambda: fit().debiased(),
    "ritest": lambda: fit().ritest(reps=199),
    "wildboottest": lambda: fit("y ~ unpen(D) + x1:x3", cluster="site").wildboottest(reps=199),
    "pretrend": lambda: hdsynth("y ~ D | unit + year", panel()).pretrend,
    "sensitivity": lambda: fit().sensitivity(benchmark="x1", kd=[1, 2]),
    "ovb": lambda: fit().ovb("x1:x3"),
    "ovb with errors": lambda: fit("y ~ unpen(D) + x1:x5").ovb({"first": "x1:x3", "rest": "."}),
    "decomposition": lambda: fit().effect().ovb({"first": "x1:x3"}),
    "stability": lambda: fit().effect(method="selection").stability({"first": "x1:x3"}),
    "effect's sensitivity": lambda: fit().effect(method="selection").sensitivity("x1"),
    "effect's ritest": lambda: fit().effect(method="randomized").ritest(reps=199),
    "ranking": lambda: fit().ovb(),
    "diagnostics": lambda: fit().diagnostics(),
    "t test": lambda: fit(cluster="site").t_test("D = 2, Intercept = 0"),
    "F test": lambda: fit(cluster="site").f_test("D = 2, Intercept = 0"),
    "terms": lambda: fit("y ~ D + C(t % 4)", cluster="site").wald_test_terms(),
    "prediction": lambda: fit(cluster="site").get_prediction(data().head(3)),
    "backtest": lambda: fit(time="t").backtest(),
    "2sls": iv,
    "jackknife": lambda: iv(method="jackknife"),
    "adaptive IV": lambda: hdiv("y ~ [X ~ x1] + x3:x9", data(), method="adaptive"),
    "overidentification": lambda: iv().overidentification(),
    "test after IV": lambda: iv(method="jackknife").t_test("X = 0"),
    "synthetic control": lambda: hdsynth("y ~ D | unit + year", panel()),
    "imputation": lambda: hdsynth("y ~ D | unit + year", panel(), method="did"),
}
CAUTIONED = {
    f"{code} {number}": case
    for code, cases in CASES.items()
    for number, case in enumerate(cases, start=1)
}

pytestmark = pytest.mark.filterwarnings("ignore::hdreg.HdregWarning")


@cache
def made(name):
    return (MAKERS | CAUTIONED)[name]()


def descendants(cls):
    return {x for child in cls.__subclasses__() for x in (child, *descendants(child))}


def words(text):
    return " ".join(str(text).split())


def printed_cautions(summary):
    """The sentence and the code of each caution, read back from the text."""
    paragraphs = re.findall(r"^! (.*(?:\n  .*)*)", summary.as_text(), re.M)
    return [re.fullmatch(r"(Caution.*?:) (.*) \[(\w+)\]", words(x)).groups() for x in paragraphs]


def label(caution):
    return f"Caution on {', '.join(caution.about)}:" if caution.about else "Caution:"


def test_every_result_class_is_walked_and_exported():
    classes = descendants(Result) - {Estimated}
    assert classes == {type(made(name)) for name in MAKERS}
    assert all(getattr(hdreg, cls.__name__) is cls for cls in classes)


@pytest.mark.parametrize("name", MAKERS | CAUTIONED)
def test_a_result_prints_exactly_its_cautions(name):
    result = made(name)
    cautions = result.cautions
    summary = result if isinstance(result, hdreg.Summary) else result.summary()
    assert type(cautions) is tuple and all(type(caution) is Caution for caution in cautions)
    assert printed_cautions(summary) == [(label(x), words(x), x.code) for x in cautions]
    assert summary.cautions == cautions and len(set(cautions)) == len(cautions)
    for text in (summary.as_text(), summary.as_markdown(), summary.as_html(), summary.as_latex()):
        assert text.count("Caution") == len(cautions)
    for caution in cautions:
        assert html.escape(caution) in summary.as_html()
        assert latex.escape(caution) in summary.as_latex()


@pytest.mark.parametrize("name", MAKERS | CAUTIONED)
def test_a_result_with_estimates_has_the_tidy_table(name):
    result = made(name)
    assert isinstance(result, hdreg.Summary) or result.nobs > 0
    if not isinstance(result, Estimated):
        assert not any(hasattr(result, x) for x in ("tidy", "params", "estimate"))
        return
    table = result.tidy(0.1)
    assert list(table.columns[:7]) == TIDY and (table.dtypes.iloc[:7] == "float64").all()
    assert len(table) > 0
    for series, column in SERIES.items():
        pd.testing.assert_series_equal(getattr(result, series), table[column].rename(None))
    bounds = np.reshape(np.asarray(result.conf_int(0.1)), (-1, 2))
    np.testing.assert_array_equal(table[["ci_lower", "ci_upper"]], bounds)
    for own, column in (("estimate", "estimate"), ("std_error", "std_error")):
        if hasattr(result, own):
            np.testing.assert_array_equal(table[column].iloc[0], getattr(result, own))


@pytest.mark.parametrize("name", MAKERS)
def test_a_t_statistic_and_its_degrees_of_freedom_give_the_pvalue_and_the_interval(name):
    without_t = {"adaptive", "ritest", "effect's ritest", "wildboottest", "ovb", "ranking"}
    result = made(name)
    if not isinstance(result, Estimated) or name == "adaptive IV":  # which inverts its own test
        return
    table = result.tidy(0.1)
    assert table["t"].isna().equals(table["df"].isna() | table["std_error"].isna())
    table = table.dropna(subset="t")
    assert table.empty == (name in without_t)
    half_width = stats.t.ppf(0.95, table["df"]) * table["std_error"]
    np.testing.assert_allclose(table["ci_upper"] - table["estimate"], half_width, rtol=1e-8)
    pvalues = 2 * stats.t.sf(table["t"].abs(), table["df"])
    np.testing.assert_allclose(table["pvalue"], pvalues, rtol=1e-8)


@pytest.mark.parametrize("name", MAKERS)
def test_every_summary_counts_the_rows_that_were_left_out(name):
    result = made(name)
    of_panel = isinstance(result, hdreg.HDSynthResults | hdreg.PretrendTest)
    rows, lacking = (126, 9) if of_panel else (60, 7)
    left_out = f"Left out {rows - result.nobs:.0f} of {rows} rows: {lacking} with missing values"
    assert words(result.summary()).count(left_out) == 1


@pytest.mark.parametrize("name", MAKERS)
def test_changing_what_a_result_returns_or_pickling_it_changes_nothing(name):
    result = made(name)
    before = str(result.summary())
    if isinstance(result, Estimated):
        table, params = result.tidy(), result.params
        table.iloc[0, 0] = params.iloc[0] = 123456.0
        params.index.names = ["renamed"] * params.index.nlevels
        assert result.params.iloc[0] != 123456.0 and "renamed" not in result.tidy().index.names
    twin = pickle.loads(pickle.dumps(result))
    assert str(twin.summary()) == str(result.summary()) == before
    assert [x.code for x in twin.cautions] == [x.code for x in result.cautions]


def _figures(row):
    """A row's cells after its label, unless they are times, which are labels too."""
    return [] if row[0] in ("Adoption", "From", "To") else row[1:]


@pytest.mark.parametrize("name", MAKERS)
def test_every_number_in_a_summary_keeps_its_value_for_a_sheet(name):
    blocks = made(name).summary()._content.blocks
    tables = [block.unfolded() for block in blocks if isinstance(block, TextTable)]
    for cell in (cell for table in tables for row in table.rows for cell in _figures(row)):
        printed = re.findall(r"-?\d[\d,]*\.?\d*(?:e[-+]\d+)?", cell)
        if re.fullmatch(r"(-?[\d,.e+-]+| to |[()*<%])+", cell):
            kept = [x.value * (100 if "%" in x else 1) for x in numerals_in(cell) if x != "-"]
            shown = [float(x.replace(",", "")) for x in printed]
            assert kept == pytest.approx(shown, rel=0.005, abs=0.5 if "%" in cell else 0.05), cell


@pytest.mark.parametrize(
    "name", ["2sls", "jackknife", "adaptive IV", "debiased, wide", "imputation"]
)
def test_a_table_shows_a_results_own_interval(name):
    result = made(name)
    term, (lower, upper) = next(result.tidy(0.2)[["ci_lower", "ci_upper"]].iloc[-1:].iterrows())
    table = compare([result], terms=term, show="ci", alpha=0.2, digits=".6e")
    assert table.to_frame().iloc[2].item() == f"[{lower:.6e}, {upper:.6e}]"


class TestWhatIsLeftOut:
    def test_clusters_and_absorbed_levels_that_lose_every_row(self):
        lost = "No row is left for 1 level of 'site'."
        arrays = hdreg.HDOLS(data()["y"], data()[["D"]]).fit(cluster=data()["site"])
        absorbed = fit("y ~ unpen(D) + x1 | site")
        for result in (fit(cluster="site"), absorbed, absorbed.effect(), iv(), arrays):
            assert lost in words(result.summary())
        assert "No row is left" not in words(fit(cluster=data().index % 10).summary())

    def test_a_weight_of_zero(self):
        weights = 1.0 * (data()["site"] != 11)
        said = words(fit("y ~ unpen(D) | site", weights=weights).summary())
        assert "Left out 12 of 60 rows: 7 with missing values, 5 with a weight of 0." in said
        assert "No row is left for 2 levels of 'site'." in said

    def test_the_units_of_a_synthetic_control(self):
        result = made("synthetic control")
        assert result.nobs == 12 * 9
        said = words(result.summary())
        assert "Units dropped 2" in said and "Clusters" not in said
        assert "9 of units with no untreated period. No row is left for 2 levels of 'unit'." in said

    def test_the_periods_in_which_a_synthetic_control_has_no_donors(self):
        df = long(paths(5), [3, 3, 5, 7, 7])
        said = words(hdsynth("y ~ D | unit + year", df).summary())
        assert "10 with fewer than 2 donors. No row is left for 2 levels of 'year'." in said

    def test_a_way_of_clustering_counts_once_however_it_is_given(self):
        df = data().assign(half=lambda d: d.index // 30)
        crossed = hdols("y ~ unpen(D) | site^half", df, cluster="site^half")
        assert "No row is left for 1 level of 'site:half'." in words(crossed.summary())
        arrays = fit(cluster=[df["site"].to_numpy(), df.index.to_numpy() % 7])
        assert "No row is left for 1 level of 'cluster 1'." in words(arrays.summary())

    def test_an_effect_in_time_lacks_the_rows_without_a_lag(self):
        res = fit(time="t")
        effects = res.effects()
        # The first row of the series, and the one after each gap.
        assert effects["randomized"].nobs == effects.nobs == res.nobs - 3
        assert effects["fit"].nobs == res.nobs
        assert "3 without the treatment's lag" in words(effects["randomized"])
        assert list(compare(effects).to_frame().loc["Observations (n)"]) == [
            *["50"] * 3,
            "53",
            "50",
        ]

    def test_singletons_count_as_they_do_in_the_fit(self):
        df = data().assign(site=lambda d: np.where(d.index >= 58, d.index, d["site"]))
        res = hdols("y ~ unpen(D) + x1:x5 | site", df)
        assert res.effect().nobs == res.nobs
        assert "include 2 singletons" in words(res.effect())

    def test_ovb_counts_the_rows_without_the_omitted_terms(self):
        df = data().assign(u=lambda d: d["u"].mask(d.index >= 56))
        bias = hdols(WIDE, df).ovb("u")
        assert bias.nobs == 49 and "7 with missing values, 4 without the omitted" in words(bias)

    def test_nothing_is_said_where_nothing_is_left_out(self):
        assert "Left out" not in str(fit("other ~ unpen(D) + x1:x80").effects())


class TestCautionsInATable:
    @pytest.mark.parametrize("name", CAUTIONED)
    def test_compare_has_the_cautions_of_each_model(self, name):
        result = made(name)
        if isinstance(result, hdreg.HDOLSResults | hdreg.HDIVResults):
            shown = list(result.params.index[:20])
        elif isinstance(result, hdreg.Effect | hdreg.DebiasedEffect | hdreg.HDSynthResults):
            shown = None
        else:
            return
        table = compare({"A": result}, terms=shown)
        assert {x.code for x in result.cautions} <= {x.code for x in table.cautions}
        assert printed_cautions(table) == [
            ("Caution on A:", words(x), x.code) for x in table.cautions
        ]
        assert all(x in table.to_frame().attrs["notes"] for x in table.cautions)

    def test_a_caution_that_models_share_stands_once(self):
        res = made("fit")
        table = compare({"A": res, "B": fit(), "C": res})
        assert [(x.code, x.about) for x in table.cautions] == [("few_clusters", ("A", "C"))]

    def test_many_models_or_titles_with_commas_stay_readable(self):
        res = made("fit")
        assert "(7), (8) and 2 more: There" in words(compare([res] * 10))
        assert "Caution on A, one; B: There" in words(compare({"A, one": res, "B": res}))

    def test_the_fits_row_among_the_effects_has_the_fits_cautions(self):
        df = data().assign(D=lambda d: d["x1"] + d["u"] / 4)
        res = hdols(WIDE, df)
        assert res.effects()["fit"].cautions == res.cautions and codes(res) == ["confounding"]

    def test_a_constant_effect_has_the_caution_on_staggered_adoption(self):
        res = hdols("y ~ unpen(D) | unit + year", long(paths(30), [4] * 8 + [6] * 8))
        for result in (res, res.effect(), res.debiased(), res.effects(estimand="att")["fit"]):
            assert "staggered_adoption" in codes(result)
        assert "staggered_adoption" not in codes(res.effect(estimand="att"))

    def test_hdiv_has_the_cautions_on_its_exogenous_terms(self):
        df = data().dropna().assign(rare=lambda d: 1.0 * (d.index == 40))
        res = hdiv("y ~ [X ~ x1] + unpen(rare)", df, cov_type="HC2")
        for cautions in (res.cautions, compare([res]).cautions):
            assert ["'rare'" in x for x in cautions if x.code == "undefined_error"] == [True]
        assert "undefined_error" not in [x.code for x in compare([res], terms=["X"]).cautions]


@pytest.mark.parametrize("name", ["adaptive", "selection", "debiased, wide", "synthetic control"])
def test_other_table_packages_show_a_results_own_numbers(name):
    """The adaptive interval is not 1.96 standard errors wide, nor is a t interval."""
    result = made(name)
    lower, upper = result.conf_int()
    numbers = [f"{x:.3f}" for x in (result.estimate, lower, upper)]

    stars = Stargazer([result])
    stars.show_confidence_intervals(True)
    shown = stars.render_html()
    assert all(number in shown for number in numbers) and f"<td>{result.nobs:.0f}</td>" in shown

    cells = "b:.3f [ci95l:.3f, ci95u:.3f] p:.4f"
    table = maketables.ETable([result], coef_fmt=cells, model_stats=["N"]).df
    wanted = f"{numbers[0]} [{numbers[1]}, {numbers[2]}] {result.pvalue:.4f}"
    assert list(table.iloc[:, 0]) == [wanted, f"{result.nobs:.0f}"]
    assert result.endog_names in table.columns[0] and result.endog_names == "y"


def test_stargazer_shows_an_estimate_without_an_error_and_gives_it_no_stars():
    result = hdsynth("y ~ D | unit + year", long(paths(2), [5]), method="did")
    assert codes(result) == ["no_placebos"]
    assert f"<td>{result.estimate:.3f}<sup></sup></td>" in Stargazer([result]).render_html()


def test_a_table_gives_unit_effects_to_the_methods_that_a_units_level_does_not_move():
    df = study("one unit")
    shifted = df.assign(y=df["y"] + 100 * (df["unit"] == "u000"))
    for method in ("ridge", "interpolator", "sdid", "sc", "did"):
        before, after = (hdsynth("y ~ D | unit + year", x, method=method) for x in (df, shifted))
        unmoved = after.estimate == pytest.approx(before.estimate, abs=1e-4)
        assert ("unit fixed effects" in compare([before]).to_frame().index) == unmoved


def test_the_labels_of_a_multiindex_print_as_their_values():
    res = hdols("other ~ unpen(D) + x1", data().set_index(["site", "t"]))
    site, time = res.loo_resid.abs().idxmax()
    assert f"by row: {site}/{time} (" in words(res.summary())
    assert "int64" not in str(res.diagnostics())
