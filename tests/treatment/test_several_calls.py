"""What a call for several effects takes, refuses and shows."""

import pickle
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure

from hdreg import (
    HDOLS,
    DataError,
    Effect,
    HdregWarning,
    IdentificationError,
    OptionError,
    compare,
    hdols,
)
from hdreg.caution import Caution, gathered
from hdreg.treatment.chance import Predictors
from hdreg.treatment.methods import EffectMethods
from hdreg.treatment.persistence import share_lost
from hdreg.treatment.question import Question
from tests.cautions import codes, text_of
from tests.oracles import assert_close
from tests.treatment.several_oracles import CASH, TRAINING, trial

DATA = trial()
FEW = "y ~ unpen(D) + x1:x3"


@cache
def res():
    return hdols(FEW, DATA)


def words(shown):
    return " ".join(str(shown).split())


class TestTreatments:
    def test_one_column_is_one_effect_however_it_is_named(self):
        fit = hdols("y ~ unpen(C(cash)) + x1", DATA)
        assert all(type(fit.effect(name)) is Effect for name in (None, "C(cash)", ["C(cash)"]))

    @pytest.mark.parametrize("named", [["x3", "D", "x3"], ("x3", "D"), pd.Index(["x3", "D"])])
    def test_a_list_keeps_its_order(self, named):
        assert list(res().effect(named)) == ["x3", "D"]

    @pytest.mark.parametrize(
        ("named", "message"),
        [
            ([], "is empty"),
            (["D", "Intercept"], "is constant"),
            (["D", "other"], "not a term of the model"),
            ("x1", r"by a list: effect\(\['x1'\]\)"),
            (DATA.D, "not its values"),
        ],
    )
    def test_what_is_no_treatment_is_refused(self, named, message):
        with pytest.raises(OptionError, match=message):
            res().effect(named)

    @pytest.mark.parametrize("method", ["adaptive", "selection"])
    def test_a_column_that_the_others_determine_is_left_out(self, method):
        data = DATA.assign(copy=2 * DATA.x1, of_year=DATA.year**2)
        fit = hdols("y ~ x1:x3 + copy + of_year | year", data)
        many = fit.effect(["x1", "x2", "x3", "of_year"], method)
        assert list(many.params.isna()) == [True, False, False, True]
        refusals = {x.about: x for x in many.cautions if x.code == "refused"}
        assert "'copy'" in refusals["x1",] and "determine 'of_year'" in refusals["of_year",]
        assert many.equality().df_num == 1
        assert many.tidy(adjust="holm")["adjusted_pvalue"].count() == 2
        assert np.isnan(many.cov_params().loc["x1"]).all()
        with pytest.raises(IdentificationError, match="'x1' has no standard error"):
            many.t_test("x1 = x2")
        with pytest.raises(IdentificationError, match="determine 'x1'"):
            fit.effect(["x1", "copy"], method)

    def test_so_is_a_sum_of_others_in_an_experiment(self):
        many = hdols("y ~ x1:x3 + total", DATA.eval("total = x1 + x2")).effect(
            ["x1", "x3"], "randomized"
        )
        assert list(many.params.isna()) == [True, False]

    def test_the_summary_of_a_wide_fit_names_the_list(self):
        assert "list them in effect([...])" in words(hdols("y ~ x1:x120", trial(90, 120)).summary())


class TestSubgroups:
    @pytest.mark.parametrize(
        "by",
        [
            "C(region)",
            DATA.region.sample(frac=1, random_state=0),
            DATA.region.to_numpy(),
            list(DATA.region),
            pl.from_pandas(DATA[["region"]]),
            ["region"],
        ],
    )
    def test_every_spelling_gives_the_same(self, by):
        assert_close(res().effect(by=by).params.to_numpy(), res().effect(by="region").params)

    @pytest.mark.parametrize(
        "by", [["region", "cash"], "region:cash", "region + cash", DATA[["region", "cash"]]]
    )
    def test_several_variables_give_their_combinations(self, by):
        many = res().effect(by=by)
        joined = res().effect(by=DATA.region + DATA.cash.astype(str))
        assert many.params.index.names == ["region", "cash"]
        assert_close(many.params.to_numpy(), joined.params)
        assert many["north", 1.0] is many["region[north]:cash[1.0]"]

    def test_numbers_go_by_their_variable_in_text(self):
        many = res().effect(by="year")
        difference = many[0].estimate - many[3].estimate
        assert_close(many.t_test("year[0] = year[3]").effect, [difference])
        assert_close(many.t_test(pd.Series({3: -1, 0: 1})).effect, [difference])
        with pytest.raises(KeyError, match="The effects are 0, 1, 2, 3, not 7"):
            many[7]

    def test_arrays_take_values(self):
        T = DATA[["D"]].assign(one=1.0)
        fit = HDOLS(DATA.y, DATA[["x1", "x2", "x3"]], T).fit()
        assert_close(fit.effect(by=DATA.region).params, res().effect(by="region").params)
        with pytest.raises(OptionError, match="Pass by as values"):
            fit.effect(by="region")

    @pytest.mark.parametrize("estimand", [None, "ate"])
    def test_rows_without_a_label_are_left_out(self, estimand):
        data = DATA.assign(region=DATA.region.mask(DATA.index < 7))
        formula = "y ~ unpen(cash) + x1"
        with pytest.warns(HdregWarning, match="'region' is missing in 7 fitted rows"):
            many = hdols(formula, data).effect(estimand=estimand, by="region")
        fewer = hdols(formula, data[7:]).effect(estimand=estimand, by="region")
        assert_close(many.conf_int(), fewer.conf_int())
        assert many.nobs == 173 and "Left out 7 of 180 rows" in words(many)
        with pytest.raises(DataError, match="missing in 7"):
            hdols(formula, data, missing="raise").effect(by="region")

    @pytest.mark.parametrize(
        ("by", "message"),
        [
            ("x1", "looks continuous"),
            ("site", "make it a categorical"),
            ("y > 0", "computed from the outcome"),
            ("pd.qcut(np.exp(y), 3)", "computed from the outcome"),
            ("x1 > 99", "only the value False"),
        ],
    )
    def test_what_makes_no_subgroups_is_refused(self, by, message):
        with pytest.raises(DataError, match=message):
            res().effect(by=by)

    @pytest.mark.parametrize("estimand", [None, "att"])
    def test_one_that_lacks_an_arm_has_no_effect(self, estimand):
        data = DATA[(DATA.region != "east") | (DATA.training == 0)]
        many = hdols("y ~ unpen(arm) + x1", data).effect(estimand=estimand, by="region")
        assert list(many.params.index[many.params.isna()]) == [(TRAINING, "east")]
        assert "is always 0 where region is east" in text_of(many, "refused")
        assert many.equality().df_num == 3

    def test_one_that_lacks_the_reference_has_none_for_any_arm(self):
        data = DATA[(DATA.region != "east") | (DATA.arm != "none")]
        many = hdols("y ~ unpen(arm) + x1", data).effect(by="region")
        assert many.params[:, "east"].isna().all() and many.params.count() == 4

    def test_the_summary_says_if_one_effect_is_left_to_compare(self):
        data = DATA[(DATA.region == "east") | (DATA.cash == 0)]
        many = hdols("y ~ unpen(cash) + x1", data).effect(by="region")
        assert "Too few of the effects have a standard error" in words(many)

    def test_subgroups_of_the_treatment_itself_are_refused(self):
        with pytest.raises(IdentificationError, match="always 0 where cash is 0"):
            hdols("y ~ unpen(cash) + x1", DATA).effect(by="cash")

    def test_few_clusters_in_a_subgroup_get_a_caution(self):
        many = hdols(FEW, DATA, cluster="site").effect(by="site < 9")
        assert "rows in 9 clusters of 'site'" in text_of(many[True], "small_subgroup")
        assert not many[False].cautions
        assert "small_subgroup" not in codes(
            hdols(FEW, DATA, cluster="site").effect(by="site < 10")
        )

    @pytest.mark.filterwarnings("ignore:.*numbers or text")
    def test_levels_that_read_alike_are_refused(self):
        with pytest.raises(DataError, match="read alike"):
            res().effect(by=DATA.region.map({"east": 1, "north": "1", "south": "x"}))

    def test_one_row_in_an_arm_does_not_change_the_method(self):
        data = DATA[
            (DATA.region != "east")
            | (DATA.cash == 0)
            | (DATA.index == DATA.query("region == 'east'").cash.idxmax())
        ]
        many = hdols("y ~ unpen(cash) + x1", data).effect(by="region")
        assert "by region (least squares)" in words(many)
        assert np.isnan(many.bse["east"]) and "Merge" not in text_of(many, "undefined_error")

    def test_ritest_is_refused(self):
        with pytest.raises(OptionError, match="Fit on its rows"):
            res().effect(method="randomized", by="region")["east"].ritest()


@cache
def series():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(120, 3)), columns=["y", "D", "x1"]).assign(t=range(120))
    return data.assign(y=data.y.cumsum() + data.D.cumsum(), state=data.t // 7 % 2)


@pytest.mark.filterwarnings("ignore:.*missing values")
class TestHorizons:
    RIGHT = "unpen(D) + lag(y) + x1"

    @cache  # noqa: B019
    def response(self):
        return hdols(f"lag(y, [0, -12, -1]) ~ {self.RIGHT}", series(), time="t").effect()

    def test_each_lead_is_least_squares_at_its_own_horizon(self):
        table = self.response().tidy()
        assert list(table["horizon"]) == [0, 1, 12]
        for lead, row in zip([0, 1, 12], table.itertuples(), strict=True):
            data = series().assign(ahead=series().y.shift(-lead), y=series().y.shift())
            data = data.assign(before=data.D.shift())[2:].dropna()
            assert_close(row.estimate, smf.ols("ahead ~ D + before + y + x1", data).fit().params.D)
            fit = hdols("ahead ~ unpen(D + before) + y + x1", data, time="t", horizon=lead)
            expected = fit.tidy().loc["D"]
            assert_close([row.std_error, row.df], [expected.std_error, expected.df])
        assert "short_horizon" not in codes(self.response())

    def test_a_lag_is_a_negative_lead(self):
        fits = hdols("lag(y, [-1, 2]) + y ~ unpen(D)", series(), time="t")
        assert list(fits.effect().tidy()["horizon"]) == [-2, 0, 1]
        assert (
            "horizon" not in hdols("lag(y, -1) + x1 ~ unpen(D)", series(), time="t").effect().tidy()
        )

    def test_a_panel_without_a_time_has_its_leads_from_their_own(self):
        data = series().assign(unit=series().t // 6, t=series().t % 6)
        fits = hdols("lag(y, -2:1, by=unit, time=t) ~ unpen(D)", data, cluster="unit")
        assert list(fits.effect().tidy()["horizon"]) == [-1, 0, 1, 2]

    def test_each_of_several_series_has_its_panel(self):
        many = hdols("lag([y, x1], -1:0) ~ unpen(D)", series(), time="t").effect()
        assert list(many) == ["y", "lag(y, -1)", "x1", "lag(x1, -1)"]
        of_y, of_x = many.plot()
        assert_close(of_x.lines[-1].get_ydata(), many.params.iloc[2:])
        assert of_y.get_ylabel().endswith("on y")
        plt.close(of_y.figure)

    def test_a_block_length_grows_to_a_longer_horizon(self):
        def errors(length):
            return (
                hdols("lag(y, [-6, 0]) ~ unpen(D)", series(), time="t", block_length=length)
                .effect()
                .bse
            )

        assert (
            errors(3)["lag(y, -6)"] == errors(6)["lag(y, -6)"] and errors(3)["y"] != errors(6)["y"]
        )

    def test_subgroups_of_a_lead_that_is_the_response_are_refused(self):
        fit = hdols("lag(y, -1) ~ unpen(D)", series(), time="t")
        assert len(fit.effect(by="y > y.median()")) == 2
        with pytest.raises(DataError, match="computed from the outcome"):
            fit.effect(by="lag(y, -1) > 0")

    def test_advice_on_a_test_of_the_fit_names_the_lag_that_it_lacks(self):
        data = series().assign(unit=series().t % 8, t=series().t // 8)
        for terms, lacks in (("D", True), ("D + lag(D)", False)):
            effect = hdols(f"y ~ unpen({terms})", data, time="t", cluster="unit").effect("D")
            assert "wildboottest" in effect.cautions[-1] or "ritest" in effect.cautions[-1]
            assert ("First put the treatment's lag" in effect.cautions[-1]) == lacks

    def test_a_lead_that_leaves_too_few_blocks_is_named(self):
        with pytest.raises(IdentificationError, match=r"For 'lag\(y, -40\)': There are too few"):
            hdols("lag(y, [-40, 0]) ~ unpen(D)", series(), time="t").effect()

    def test_the_plot_is_the_response_in_its_band(self):
        many, ax = self.response(), Figure().subplots()
        many.plot(ax=ax)
        assert_close(ax.lines[-1].get_xydata(), np.column_stack([[0, 1, 12], many.params]))
        for area, bounds in zip(
            ax.collections, (many.conf_int(), many.conf_int(joint=True)), strict=True
        ):
            assert_close(np.unique(area.get_paths()[0].vertices[:, 1]), np.unique(bounds))

    @pytest.mark.parametrize("terms", ["unpen(D)", "unpen(D + lag(D))"])
    def test_each_state_has_its_own_lag_of_the_treatment(self, terms):
        many = hdols(f"y ~ {terms} + x1", series(), time="t").effect("D", by="state")
        fit = smf.ols("y ~ C(state) / (D + D.shift()) + x1", series()).fit()
        assert_close(many.params, fit.params[["C(state)[0]:D", "C(state)[1]:D"]].to_numpy())

    def test_blocks_of_overlapping_outcomes_get_no_random_effect(self):
        """Without controls the estimate is then least squares."""
        data = series().assign(before=series().D.shift())
        slope = smf.ols("y ~ D + before", data).fit().params.D
        assert_close(hdols("y ~ unpen(D)", data, time="t", horizon=2).effect().estimate, slope)
        assert abs(hdols("y ~ unpen(D)", data, time="t").effect().estimate - slope) > 0.01

    def test_the_share_that_is_lost_is_the_residual_makers_sum_of_autocorrelations(self):
        data = series().assign(x1=series().x1.cumsum(), unit=series().t // 60, t=series().t % 60)
        fit = hdols("y ~ unpen(D) + x1", data[::-1], time="t", horizon=3, cluster="unit")
        model = EffectMethods(Question.of(fit._est, "D"))._model
        kept = data.assign(before=data.D.shift())[data.t > 0]
        X = np.column_stack([kept[["before", "x1"]], np.ones(len(kept))])
        M = np.eye(len(X)) - X @ np.linalg.pinv(X)
        ahead = kept.t.to_numpy() - kept[["t"]].to_numpy()
        leads = np.isin(ahead, [1, 2, 3]) & (kept.unit.to_numpy() == kept[["unit"]].to_numpy())
        predictors = Predictors(model, np.zeros(0, dtype=int), "least squares")
        assert_close(share_lost(predictors, model.sample.y), -np.sum(M * leads) / np.trace(M))

    def test_the_share_that_a_ridge_loses_beside_absorbed_units(self):
        data = series().assign(x1=series().y + series().x1, unit=series().t // 60)
        data = data.assign(t=data.t % 60, before=data.D.shift())
        fit = hdols("y ~ unpen(D) + x1 | unit", data, time="t", horizon=3, cluster="unit")
        model = EffectMethods(Question.of(fit._est, "D"))._model
        kept = data[data.t > 0]
        within = kept - kept.groupby("unit").transform("mean")
        H = within[["before"]].to_numpy() @ np.linalg.pinv(within[["before"]])
        x, y = (within[name].to_numpy() - H @ within[name].to_numpy() for name in ("x1", "y"))
        signal = model.directions.likeliest_ratio(y) * model.directions.values.item()
        H += np.outer(x, x) / (x @ x) * signal / (1 + signal)
        ahead = kept.t.to_numpy() - kept[["t"]].to_numpy()
        leads = np.isin(ahead, [1, 2, 3]) & (kept.unit.to_numpy() == kept[["unit"]].to_numpy())
        predictors = Predictors(model, np.zeros(0, dtype=int), "ridge")
        expected = np.sum(H * leads) / (len(kept) - 2 - np.trace(H))
        assert_close(share_lost(predictors, model.sample.y), expected)


def test_many_leads_give_one_warning_on_their_rows():
    with pytest.warns(HdregWarning, match=r"concerns the fit of 'lag\(y, -5\)'") as caught:
        hdols("lag(y, -5:0) ~ unpen(D)", series(), time="t")
    assert len(caught) == 1


class TestShowing:
    def test_a_table_has_a_row_for_each_arm_and_a_column_for_each_subgroup(self):
        fit = hdols("y ~ unpen(arm) + x1", DATA)
        many = fit.effect(by="region")
        table = compare([fit.effect(), many], stars=False, digits=4).to_frame()
        assert list(table) == ["(1)", "east", "north", "south"]
        assert table.loc[TRAINING, "north"] == f"{many.params[TRAINING, 'north']:.4f}"
        assert table.loc[CASH, "(1)"] == f"{fit.effect().params[CASH]:.4f}"
        assert list(compare(fit.effect()).to_frame()) == ["(1)"]
        assert table.loc["In the subgroup", "east"] == str(sum(DATA.region == "east"))

    def test_the_summary_compares_subgroups_but_not_columns_in_other_units(self):
        many = res().effect(by="region")
        text = words(many.summary(adjust="holm"))
        assert f"north - south {many.differences().effect[2]:.4g}" in text
        assert f"= {many.equality().fvalue:.3g}" in text and "adjusted" in text
        assert "are equal" not in words(res().effect(["D", "x1"]))
        assert str(pickle.loads(pickle.dumps(many))) == str(many)

    def test_the_summary_of_arms_tests_that_none_has_an_effect(self):
        fit = hdols("y ~ unpen(arm) + x1", DATA, cov_type="HC2")
        test = fit.f_test(f"{CASH} = 0, {TRAINING} = 0")
        assert f"all 0: F(2, {test.df_denom:.2f}) = {test.fvalue:.3g}" in words(fit.effect())

    def test_differences_can_be_adjusted(self):
        table = res().effect(by="region").differences().tidy(adjust="holm")
        assert_close(table["adjusted_pvalue"].min(), 3 * table["pvalue"].min())

    def test_the_forest_has_each_interval_within_the_simultaneous_one(self):
        many, ax = res().effect(by="region"), Figure().subplots()
        many.plot(0.1, ax=ax)
        joint, alone = (np.array(lines.get_segments())[:, :, 0] for lines in ax.collections)
        assert_close(joint, many.conf_int(0.1, joint=True))
        assert_close(alone, many.conf_int(0.1))
        assert [label.get_text() for label in ax.get_yticklabels()] == list(many)

    def test_many_wordings_of_one_caution_are_joined(self):
        def each(count):
            return gathered((f"x{j}", [Caution("refused", f"No {j}.")]) for j in range(count))

        assert len(each(3)) == 3
        assert len(gathered((x, [Caution("refused", f"Do {x}.")]) for x in "abcd")) == 4
        (joined,) = each(4)
        assert joined.about == ("x0", "x1", "x2", "x3") and joined.startswith("For x0: No 0.")

    def test_wrong_options_say_what_would_serve(self):
        many = res().effect(by="region")
        with pytest.raises(OptionError, match="'holm', 'fdr'"):
            many.tidy(adjust="bonferroni")
        with pytest.raises(OptionError, match="joint takes True"):
            many.conf_int(joint=["west"])
        with pytest.raises(AttributeError, match=r"many\['east'\].ovb"):
            many.ovb()
