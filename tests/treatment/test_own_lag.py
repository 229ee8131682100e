"""effect() in time: blocks of periods, and the treatment's own lag among the free terms."""

import numpy as np
import pytest

from hdreg import hdols
from tests.oracles import assert_close
from tests.series import fit_with_lags, series, tenths


def text(effect):
    return " ".join(str(effect).split())


def by_hand(formula, data, before, **options):
    rows = data.assign(before=before).dropna()
    return hdols(formula, rows, cluster=tenths(rows["t"]), cov_type="CR3", **options)


@pytest.mark.parametrize("q", [4, 120])
@pytest.mark.parametrize("weights", [None, "w"])
def test_a_series_has_blocks_and_its_own_lag(q, weights):
    data = series(80, q).drop(index=[30, 31])
    res = hdols(f"y ~ unpen(D) + x1:x{q}", data[::-1], time="t", weights=weights)
    before = data["D"].shift().where(data["t"].diff() == 1)
    expected = by_hand(f"y ~ unpen(D + before) + x1:x{q}", data, before, weights=weights)
    effects = res.effects()
    assert_close(effects["adaptive"].conf_int(), expected.effect("D").conf_int(), 1e-6)
    assert_close(effects["randomized"].estimate, expected.effect("D", "randomized").estimate)
    assert_close(effects["fit"].conf_int(), res.conf_int().loc["D"])
    alone = by_hand("y ~ unpen(D + before)", data, before, weights=weights)
    assert_close(effects["no controls"].conf_int(), alone.conf_int().loc["D"])
    assert "The lag of 'D' is held fixed" in text(effects["adaptive"])
    assert 'In every row but "fit": The lag' in text(effects) and "lag" not in text(effects["fit"])
    assert "Left out 2 of 78 rows: 2 without the treatment's lag" in text(effects["adaptive"])
    assert "Blocks (t) 10" in text(res.effect())


def test_the_lasso_selects_by_rows_and_not_by_blocks():
    data = series(150, 100).assign(y=lambda d: d["y"] + d["x1"])
    effect = hdols("y ~ unpen(D) + x1:x100", data, time="t").effect(method="selection")
    assert "x1" in effect.selected
    formula = f"y ~ unpen(D + before) + {' + '.join(effect.selected)}"
    expected = by_hand(formula, data, data["D"].shift()).get_robustcov_results("CR1")
    assert_close(effect.conf_int(), expected.conf_int().loc["D"])


@pytest.mark.parametrize("known_by", ["| unit", "+ unpen(C(unit))", "index"])
def test_a_panel_has_each_units_own_lag(known_by):
    data = series(31, units=4)
    terms = known_by.replace("index", "")
    given = data.set_index(["unit", "t"]) if known_by == "index" else data
    effect = hdols(f"y ~ unpen(D) + x1:x4 {terms}", given, time="t").effect("D")
    before = data.groupby("unit")["D"].shift()
    expected = by_hand(f"y ~ unpen(D + before) + x1:x4 {terms}", data, before)
    assert_close(effect.conf_int(), expected.effect("D").conf_int(), 1e-6)


def test_clusters_name_the_unit_and_can_only_widen_the_interval():
    data = series(31, units=25)
    clustered = hdols("y ~ unpen(D) + x1:x4", data, time="t", cluster="unit").effect()
    alone = hdols("y ~ unpen(D) + x1:x4", data.set_index(["unit", "t"]), time="t").effect()
    assert_close(clustered.estimate, alone.estimate, 1e-6)
    assert clustered.std_error >= alone.std_error


@pytest.mark.parametrize("common", [False, True])
def test_without_a_unit_the_lag_is_the_periods_mean(common):
    data = series(31, units=4)
    means = data.groupby("t")["D"].mean()
    data["D"] = data["t"].map(means) if common else data["D"]
    effect = hdols("y ~ unpen(D) + x1:x4", data, time="t").effect()
    expected = by_hand("y ~ unpen(D + before) + x1:x4", data, (data["t"] - 1).map(means))
    assert_close(effect.conf_int(), expected.effect("D").conf_int(), 1e-6)
    assert ("The mean of 'D'" in text(effect)) != common


@pytest.mark.parametrize("terms", ["unpen(D + lag(D))", "unpen(D) + lag(D)"])
def test_a_lag_that_the_formula_has_is_not_taken_twice(terms):
    data = series(80)
    effect = fit_with_lags(f"y ~ {terms} + x1:x4", data, time="t").effect("D")
    before = data["D"].shift().where(data["t"] > (0 if "+ lag(D))" in terms else 1))
    expected = by_hand("y ~ unpen(D + before) + x1:x4", data, before)
    assert_close(effect.conf_int(), expected.effect("D").conf_int(), 1e-6)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda d: d.assign(D=1.0 * (d["t"] >= 10 + d["unit"])), "never changes back"),
        (lambda d: d.assign(D=1.0 * d["t"].between(9, 20) * (d["unit"] < 4)), "seldom changes"),
        (lambda d: d.assign(D=0.9 ** d["t"] * (1 + d["unit"])), "it determines the treatment"),
        (lambda d: d[(d["t"] % 2 == 0) | (d["t"] == 1)], "too few rows have one"),
    ],
)
def test_a_lag_that_cannot_serve_is_left_out_with_the_reason(change, reason):
    data = change(series(40, units=15))
    formula = "y ~ unpen(D) + x1:x4 | unit"
    effect = hdols(formula, data, time="t", freq=1).effect()
    expected = hdols(formula, data, cluster=tenths(data["t"])).effect()
    assert_close(effect.conf_int(), expected.conf_int(), 1e-6)
    assert reason in text(effect)


def test_a_dummy_for_the_first_period_changes_nothing():
    data = series(80).assign(first=lambda d: 1.0 * (d["t"] == 0))
    effects = [
        hdols(f"y ~ unpen({free}) + x1:x4", data, time="t").effect("D")
        for free in ("D", "first + D")
    ]
    assert np.isfinite(effects[0].std_error)
    assert_close(effects[1].conf_int(), effects[0].conf_int(), 1e-6)


def test_a_policy_that_comes_and_goes_has_its_lag():
    data = series(80).assign(D=lambda d: 1.0 * (d["D"] > 0))
    effect = hdols("y ~ unpen(D) + x1:x4", data, time="t").effect()
    expected = by_hand("y ~ unpen(D + before) + x1:x4", data, data["D"].shift())
    assert_close(effect.conf_int(), expected.effect("D").conf_int(), 1e-6)


@pytest.mark.parametrize("free", ["D", "D + lag(D)"])
@pytest.mark.parametrize(("units", "effects"), [(1, ""), (3, "| unit")])
def test_the_lag_is_read_from_dropped_rows_if_most_need_that(free, units, effects):
    data = series(80, units=units).assign(y=lambda d: d.y.where(d.t % 2 == 1))
    effect = fit_with_lags(f"y ~ unpen({free}) + x1:x4 {effects}", data, time="t").effect("D")
    before = data.groupby("unit")["D"].shift()
    expected = by_hand(f"y ~ unpen(D + before) + x1:x4 {effects}", data, before)
    assert_close(effect.conf_int(), expected.effect("D").conf_int(), 1e-6)
    assert "not held fixed" not in text(effect)


@pytest.mark.parametrize("shift", [5e6, 1e8])
def test_a_large_mean_does_not_hide_the_lag(shift):
    data = series(40, units=4)
    found, expected = (
        hdols("y ~ unpen(D) + x1 | unit", data.assign(D=D), time="t").effect()
        for D in (data.D + shift * (data.unit > 0), data.D)
    )
    assert found.nobs == expected.nobs == len(data) - 4
    assert_close(found.conf_int(), expected.conf_int(), 1e-5)


def test_a_lag_that_was_stored_in_single_precision_is_the_lag():
    data = series(80).assign(D=lambda d: d.D + 1000)
    data["before"] = data.D.shift().astype(np.float32)
    effect = fit_with_lags("y ~ unpen(D + before) + x1", data, time="t").effect("D")
    assert effect.nobs == 79


def test_period_effects_without_a_unit_leave_no_lag_and_say_so():
    effect = hdols("y ~ unpen(D) + x1 | t", series(40, units=4), time="t").effect()
    assert "not held fixed, as the fit names no unit" in text(effect)


def test_every_level_of_a_factor_has_its_lag_held_fixed():
    data = series(200).assign(arm=lambda d: np.digitize(d.D, [-0.5, 0.5]))
    before = {f"was{k}": (data.arm.shift() == k).where(data.t > 0) * 1.0 for k in (1, 2)}
    rows = data.assign(**before).dropna().astype(float).astype({"arm": int})
    formula = "y ~ unpen(C(arm) + was1 + was2) + x1"
    expected = hdols(formula, rows, cluster=tenths(rows.t), cov_type="CR3").effect("C(arm)[T.1]")
    found = hdols("y ~ unpen(C(arm)) + x1", data, time="t").effect("C(arm)[T.1]")
    assert_close(found.conf_int(), expected.conf_int(), 1e-6)
    recoded = data.assign(arm=data.arm.map({1: 0, 0: 1, 2: 2}))
    opposite = hdols("y ~ unpen(C(arm)) + x1", recoded, time="t").effect("C(arm)[T.1]")
    assert_close(opposite.estimate, -found.estimate, 1e-6)


@pytest.mark.parametrize("written", [1, 2])
def test_the_lag_of_one_level_leaves_those_of_the_others_held_fixed(written):
    data = series(200).assign(arm=lambda d: np.digitize(d.D, [-0.5, 0.5]))
    found = fit_with_lags(f"y ~ unpen(C(arm) + lag(arm == {written})) + x1", data, time="t")
    expected = hdols("y ~ unpen(C(arm)) + x1", data[1:], time="t")
    assert_close(*(res.effect("C(arm)[T.1]").conf_int() for res in (found, expected)), 1e-6)
