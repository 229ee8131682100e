"""The cautions, the summary, the plots and the column of hdsynth."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hdreg import OptionError, compare, hdols, hdsynth
from tests.cautions import codes, text_of
from tests.oracles import assert_close
from tests.synth import oracles
from tests.synth.panels import FORMULA, METHODS, castle, cigarettes, long, padded, paths, study


def fit(Y, adoptions, method="ridge"):
    return hdsynth(FORMULA, long(Y, adoptions), method=method)


def words(sy):
    return " ".join(str(sy.summary()).split())


@pytest.mark.parametrize(("donors", "fires"), [(19, True), (20, False)])
def test_few_donors(donors, fires):
    assert ("few_donors" in codes(fit(paths(donors + 1), [6]))) == fires


def test_donors_count_only_while_they_are_untreated():
    """Three cells have 29 donors and 75 have 5, which is a harmonic mean of 5.2."""
    assert "typically has 5." in text_of(fit(paths(30), [3] + [6] * 24), "few_donors")


@pytest.mark.parametrize("method", ["ridge", "sc"])
def test_a_unit_outside_the_donors(method):
    Y = paths(25)
    levels = Y[1:, :6].mean(axis=1)
    outside = "1 unit ('u000')"
    for above, fires in [(-0.1, False), (0.9, method == "sc"), (1.1, True)]:
        Y[0] += levels.max() + above * np.ptp(levels) - Y[0, :6].mean()
        sy = fit(Y, [6], method)
        assert ("outside_donors" in codes(sy)) == fires
        if fires:
            assert outside in text_of(sy, "outside_donors")
    Y[0] = levels.mean() + 30 * np.sin(np.arange(9))
    assert outside in text_of(fit(Y, [6], method), "outside_donors")


@pytest.mark.parametrize(("treated", "fires"), [(9, True), (11, False)])
def test_a_wild_unit_counts_by_its_share_and_beyond_the_common_trend(treated, fires):
    Y = paths(35) + 1000 * np.arange(9)
    Y[0] += 30 * np.sin(np.arange(9))
    assert ("outside_donors" in codes(fit(Y, [6] * treated))) == fires


@pytest.mark.parametrize("method", ["ridge", "did"])
def test_anticipation_fails_the_pre_trend_test(method):
    Y = paths(30)
    assert not fit(Y, [6, 6, 6], method).cautions
    Y[:3, 4:] += 4
    assert codes(fit(Y, [6, 6, 6], method))[0] == "pretrend"


def test_the_check_moves_each_adoption_back_by_a_third_or_by_its_later_periods():
    Y = paths(12, 12)
    held_out = {6: [4, 5], 11: [10]}
    blocks = oracles.blocks_before("ridge", Y, padded([6, 11], Y), held_out.get)
    effect, variance, df = oracles.synthetic_mean(blocks)
    pvalue = 2 * stats.t.sf(abs(effect) / np.sqrt(variance), df)
    assert f"Pre-trend test (p) {pvalue:.3f}" in words(hdsynth(FORMULA, long(Y, [6, 11])))


@pytest.mark.parametrize("method", ["ridge", "sdid", "did"])
def test_one_earlier_period_has_no_check(method):
    Y = paths(9, 3)
    sy = hdsynth(FORMULA, long(Y, [1]), method=method)
    assert "There is no pre-trend test" in words(sy)
    changes = Y[:, 1:].mean(axis=1) - Y[:, 0]
    assert_close(sy.estimate, changes[0] - changes[1:].mean(), 1e-6)


@pytest.mark.parametrize("method", ["ridge", "sdid", "did"])
def test_a_panel_without_noise_has_the_effect_and_no_error(method):
    data = long(np.add.outer(np.sqrt(np.arange(8)), np.sin(np.arange(9))), [4, 6])
    sy = hdsynth(FORMULA, data.assign(y=data.y + 2 * data.D), method=method)
    assert_close(sy.by_time.effect, 2 * (sy.by_time.index >= 0))
    assert np.isnan([sy.std_error, sy.pvalue, *sy.by_time.std_error]).all()
    assert codes(sy)[0] == "no_noise" and sy.placebo_rank is None


@pytest.mark.parametrize("method", METHODS)
def test_the_summary_fits_a_screen(method):
    sy = hdsynth("l_homicide ~ law | sid + year", castle(), method=method)
    lines = str(sy.summary(0.1)).splitlines()
    assert len(lines) <= 30 and max(map(len, lines)) <= 100
    assert f"Estimate {sy.estimate:.6g}" in words(sy) and "Adoption 2006 to 2010" in words(sy)
    assert "Treated units 21" in words(sy) and f"{sy.conf_int(0.1).lower:.5g}" in "".join(lines)
    assert f"2007 13 {sy.by_cohort.effect[2007]:.4g}" in words(sy)
    heaviest = f"largest weights: {sy.weights.index[0]} ({sy.weights.iloc[0]:.3f})"
    assert (heaviest in words(sy)) == (method != "did") and sy.method == method


def test_a_column_beside_two_way_effects():
    sy = hdsynth("l_homicide ~ law | sid + year", castle(), method="did")
    res = hdols("l_homicide ~ unpen(law) | sid + year", castle(), cluster="sid")
    table = compare({"TWFE": res, "imputed": sy}).to_frame()
    assert table.loc["law", "imputed"] == f"{sy.estimate:.3f}"
    assert f"({sy.std_error:.3f})" in table["imputed"].tolist()


def test_users_text_stays_text():
    data = study().rename(columns={"y": "a$b$"}).assign(unit=lambda d: "<b>_&" + d.unit)
    sy = hdsynth("`a$b$` ~ D | unit + year", data)
    assert "<b>_" not in sy.summary().as_html() and "&lt;b&gt;_&amp;u" in sy.summary().as_html()
    assert r"\_\&u" in sy.summary().as_latex()
    assert sy.plot().get_ylabel() == r"a\$b\$"
    plt.close("all")


def test_changing_a_table_leaves_the_results_alone():
    sy = hdsynth(FORMULA, study("one unit"))
    for name in ("by_time", "by_cohort", "weights", "placebos"):
        table = getattr(sy, name)
        kept = table.copy()
        table.iloc[:] = 0
        assert getattr(sy, name).equals(kept)


def drawn(ax):
    return {line.get_label(): line for line in ax.get_lines()}


def test_the_plots_draw_the_tables():
    sy = hdsynth("sales ~ tax | state + year", cigarettes())
    table = sy.by_time
    lines = drawn(sy.plot())
    assert lines["observed"].get_xdata().tolist() == list(range(1963, 1993))
    assert_close(lines["observed"].get_ydata(), cigarettes().query("state == 5").sales)
    assert_close(lines["counterfactual"].get_ydata(), table.counterfactual.loc[0:])
    assert_close(lines["held-out forecast"].get_ydata(), table.counterfactual.loc[:-1])
    assert [1988.5, 1988.5] in [list(line.get_xdata()) for line in lines.values()]

    ax = sy.plot_effects()
    assert ax.collections[0].get_label() == "95% interval for each period"
    assert_close(drawn(ax)["effect"].get_ydata(), table.effect)
    band = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1].agg(["min", "max"])
    assert_close(band, table[["ci_lower", "ci_upper"]])

    *donors, treated, _ = sy.plot_placebos().get_lines()
    assert_close(np.transpose([line.get_ydata() for line in donors]), sy.placebos)
    assert_close(treated.get_ydata(), table.effect)
    plt.close("all")


def test_several_cohorts_are_drawn_in_event_time():
    ax = plt.subplots()[1]
    assert hdsynth(FORMULA, study()).plot(ax=ax) is ax and ax.get_xlabel() == "Event time"
    assert drawn(ax)["observed"].get_xdata().tolist() == list(range(-7, 5))
    plt.close("all")


@pytest.mark.parametrize("name", ["conf_int", "summary", "plot_effects"])
def test_a_level_lies_between_zero_and_one(name):
    with pytest.raises(OptionError, match="alpha"):
        getattr(hdsynth(FORMULA, study(), method="did"), name)(95)


def test_factors_without_noise_leave_no_significant_rounding(rng):
    Y = rng.normal(size=(40, 3)) @ rng.normal(size=(3, 30))
    sy = hdsynth(FORMULA, long(Y, [22] * 8))
    assert sy.std_error == pytest.approx(1e-9 * np.sqrt(Y.var(axis=1).mean()))
    assert sy.pvalue > 0.5 and not sy.cautions


def test_the_summary_counts_the_never_treated_apart_and_no_idle_control():
    data = study().assign(size=lambda d: d.unit.str[1:].astype(int), x=lambda d: np.sin(d.index))
    text = words(hdsynth("y ~ unpen(D) + x + size | unit + year", data))
    assert "Never treated 8" in text and "Donors until treated 4" in text
    assert "Controls 1" in text and "'size' does nothing" in text


def test_the_legend_stands_above_the_axis_multiplier():
    ax = fit(1e7 * paths(8), [6]).plot()
    ax.figure.canvas.draw()
    multiplier = ax.yaxis.get_offset_text()
    assert multiplier.get_text()
    assert not ax.get_legend().get_window_extent().overlaps(multiplier.get_window_extent())
    plt.close("all")
