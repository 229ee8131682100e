"""Which rows a term reads is found from its values, however it is written."""

import numpy as np
import pandas as pd
import pytest

from hdreg import HdregWarning, hdols
from hdreg.design.from_formula import extend
from tests.cautions import codes, text_of
from tests.oracles import assert_close
from tests.series import fit_with_lags, series

pytestmark = pytest.mark.filterwarnings("ignore:.*missing values")

DATA = series(80).assign(p=lambda d: d.y.cumsum())
PANEL = series(40, units=3).sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    "response",
    [
        *("lag(p, -h)", "diff(p, -6)", "lag(diff(p, 6), -6)", "I(p.shift(-h) - p)"),
        *("lag(lag(p, -2), -4)", "I(p.rolling(6).mean().shift(-h))", "I(p.shift(periods=-2 * 3))"),
    ],
)
def test_the_lead_of_a_response_in_any_spelling(response):
    h = 6  # noqa: F841
    with pytest.warns(HdregWarning, match="6 periods ahead.*Fit with horizon=6"):
        short = hdols(f"{response} ~ x1", DATA, time="t", horizon=5).backtest()
    assert codes(short)[0] == "short_horizon"
    assert not hdols(f"{response} ~ x1", DATA, time="t", horizon=6).backtest().cautions


def test_the_lead_of_a_response_in_a_panel():
    res = hdols("I(lag(y, -3) - y) ~ x1 | unit", PANEL, time="t")
    with pytest.warns(HdregWarning, match="3 periods ahead"):
        res.backtest()


@pytest.mark.parametrize(
    "formula", ["y ~ x1 | I(x2 > x2.median())", "y ~ x1 | I(lag(x2, -1) > 1)", "scale(y) ~ x1"]
)
def test_absorbed_terms_and_the_response_are_tried_too(formula):
    with pytest.warns(HdregWarning, match="Later rows enter"):
        assert "look_ahead" in codes(hdols(formula, DATA, time="t").backtest())


@pytest.mark.parametrize(
    "term",
    ["lag(y, {})", "lag(y, {}:6)", "I(y.shift({}))", "lag(np.exp(y), {}):D", "lag(diff(y), {})"],
)
def test_a_lag_of_the_outcome_is_known_only_from_the_horizon_on(term):
    with pytest.warns(HdregWarning, match="not yet known.*its lags from 4 on"):
        early = hdols(f"y ~ x1 + {term.format(3)}", DATA, time="t", horizon=4).backtest()
    assert codes(early)[0] == "look_ahead"
    assert not hdols(f"y ~ x1 + {term.format(4)}", DATA, time="t", horizon=4).backtest().cautions


def test_a_fill_without_gaps_reads_no_other_row():
    assert not hdols("y ~ I(x2.bfill())", DATA, time="t").backtest().cautions


@pytest.mark.parametrize(
    ("response", "options", "way_out"),
    [
        ("I(lag(p, -12) - p)", {"cov_type": "HAC"}, {"horizon": 12}),
        ("I(lag(p, -12) - p)", {}, {"horizon": 12}),
        ("lag(p, -2)", {"ridge": "backtest"}, {"horizon": 2}),
        ("diff(p, 12)", {"cov_type": "HAC"}, {"maxlags": 11}),
    ],
)
def test_errors_that_ignore_overlapping_outcomes_get_a_caution(response, options, way_out):
    formula = f"{response} ~ unpen(D) + x1"
    ((name, value),) = way_out.items()
    assert f"{name}={value}" in text_of(hdols(formula, DATA, time="t", **options), "short_horizon")
    assert "short_horizon" not in codes(hdols(formula, DATA, time="t", **options, **way_out))


def test_a_lead_that_changes_no_error_gets_none():
    assert "short_horizon" not in codes(hdols("lag(y, -2) ~ unpen(D) + x1", DATA, time="t"))


@pytest.mark.parametrize("response", ["diff(p)", "I(100 * (p - lag(p)))", "I(-p.diff())"])
def test_a_range_leaves_out_the_response_in_any_spelling(response):
    res = hdols(f"{response} ~ diff([p, x1], [1, 3])", DATA, time="t")
    assert list(res.params.index[1:]) == ["diff(x1, 1)", "diff(p, 3)", "diff(x1, 3)"]


def test_a_range_leaves_out_a_column_that_the_response_names_twice():
    res = hdols("I(y - y.mean()) ~ lag(y, 0:1)", DATA, time="t")
    assert list(res.params.index) == ["Intercept", "lag(y, 1)"]


@pytest.mark.parametrize(
    "spelling", ["lag(x2)", "lag(x2, k=1)", "lag(x2, 2 - 1)", "lag(x2, time=t)"]
)
def test_the_spellings_of_a_lag_are_one_term(spelling):
    without = fit_with_lags(f"y ~ lag(x1:x2, 1:2) - {spelling}", DATA, time="t")
    assert list(without.params.index[1:]) == ["lag(x1, 1)", "lag(x1, 2)", "lag(x2, 2)"]
    freed = fit_with_lags(f"y ~ lag(x1:x2, 1:2) + unpen({spelling})", DATA, time="t")
    assert (freed.model.T.shape[1], freed.model.W.shape[1]) == (2, 3)


def test_the_unit_of_a_difference_is_no_interaction():
    res = hdols("y ~ unpen(D) + diff(D, by=unit, time=t)", PANEL, cluster="t")
    assert "interacted" not in codes(res.effect())


@pytest.mark.parametrize("curve", ["I(age**2)", "np.log(age)", "square", "I(age > 50)"])
@pytest.mark.parametrize("formula", ["y ~ unpen(age + {}) + x", "y ~ unpen(age) + {} + x"])
def test_a_dose_beside_a_function_of_it_has_no_constant_effect(formula, curve):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 3)), columns=["age", "x", "y"])
    data["age"] = 45 + 10 * data.age
    data["square"] = (data.age - 30) ** 2 / 100
    effect = hdols(formula.format(curve), data).effect("age")
    assert curve.replace("**", " ** ") in text_of(effect, "interacted")
    assert "at 0" in str(effect.summary())
    assert "interacted" not in codes(hdols("y ~ unpen(age) + x + I(x**2)", data).effect())


def test_new_terms_with_gaps_keep_the_calendar_and_the_count():
    sample = hdols("y ~ unpen(D) + x1", DATA, time="t")._est.sample
    fewer = extend(sample, ["lag(x2, 2)"], {}).short
    assert fewer.calendar is sample.calendar
    assert (len(fewer.y), fewer.rows.incomplete) == (78, 2)


@pytest.mark.parametrize("extreme", ["max", "min"])
@pytest.mark.parametrize("seed", range(3))
def test_a_rolling_extreme_reads_every_row_of_its_window(extreme, seed):
    res = hdols(
        f"y ~ I(y.shift().rolling(40).{extreme}())", series(120, seed=seed), time="t", horizon=2
    )
    with pytest.warns(HdregWarning, match="not yet known"):
        res.backtest()


def test_the_lead_of_a_rare_event():
    data = DATA.assign(event=1 * DATA.t.isin([12, 70]))
    with pytest.warns(HdregWarning, match="6 periods ahead"):
        hdols("I(event.shift(-6, fill_value=0)) ~ x1", data, time="t").backtest()


def test_a_plain_lag_as_response_does_not_overlap():
    res = hdols("lag(y, 12) ~ unpen(D)", DATA, time="t", cov_type="HAC")
    assert "short_horizon" not in codes(res)


def test_a_lag_that_removes_nothing_gets_a_warning():
    with pytest.warns(HdregWarning, match=r"'- lag\(x1, 0\)' removes nothing"):
        hdols("y ~ lag(x1, 0:2) - lag(x1, 0)", DATA, time="t")


@pytest.mark.parametrize("pooled", ["transform('mean')", "transform('sum') - B", "cumsum() - B"])
def test_a_groups_mean_of_the_treatment_is_a_control_and_no_interaction(pooled):
    data = series(8, units=30).assign(B=lambda d: 1.0 * (d.D > 0))
    data["column"] = eval(f"B.groupby(unit).{pooled}", {}, dict(data))
    code, column = (
        hdols(f"y ~ unpen(B) + x1 + {term}", data, cluster="unit")
        for term in (f"I(B.groupby(unit).{pooled})", "column")
    )
    assert "interacted" not in codes(code.effect())
    assert_close(code.effect(estimand="att").conf_int(), column.effect(estimand="att").conf_int())


def test_a_centred_product_is_still_an_interaction():
    res = hdols("y ~ unpen(D) + x1 + I((D - D.mean()) * x1)", DATA)
    assert "interacted" in codes(res.effect())


def test_a_function_of_the_users_is_judged_by_the_rows_that_it_reads():
    def earlier(values, periods):
        return np.append(np.zeros(periods), np.asarray(values)[:-periods])

    res = hdols("y ~ earlier(y, 3)", DATA, time="t", horizon=3)
    assert "control_from_outcome" not in codes(res) and not res.backtest().cautions
    with pytest.warns(HdregWarning, match="not yet known"):
        hdols("y ~ earlier(y, 2)", DATA, time="t", horizon=3).backtest()


@pytest.mark.parametrize("term", ["I(y.rolling(3).mean())", "lag([y, x1], 0:1)"])
@pytest.mark.parametrize("response", ["I(y - rate)", "I(np.log(np.exp(y) / np.exp(rate)))"])
def test_the_main_column_of_a_response_gives_it_away(response, term):
    data = DATA.assign(rate=DATA.x2 / 10)
    res = hdols(f"{response} ~ {term}", data, time="t")
    assert "control_from_outcome" in codes(res)
    with pytest.warns(HdregWarning, match="not yet known"):
        res.backtest()
    assert not hdols(f"{response} ~ rate + lag(y)", data, time="t").backtest().cautions


@pytest.mark.parametrize("level", ["p", "y", "alternating"])
def test_a_change_is_not_given_away_by_the_level_that_it_starts_from(level):
    data = DATA.assign(alternating=DATA.y / 3 + (-1) ** DATA.t)
    data["later"] = data[level].shift(-1)
    assert not hdols(f"I(later - {level}) ~ {level}", data, time="t").backtest().cautions


@pytest.mark.half_slow
@pytest.mark.parametrize(
    "code",
    [
        *("x1 - x1.groupby(t).transform('mean')", "x1.groupby(t).rank()"),
        *("x1.groupby(unit).cumsum()", "x1 - x1.groupby(unit).transform('first')"),
        *(
            "x1.groupby([unit, t // 12]).cummax()",
            "x1.groupby(unit).transform(lambda v: v.shift())",
        ),
    ],
)
def test_the_groups_of_later_rows_are_no_look_ahead(code):
    data = series(40, units=6).sort_values(["unit", "t"])
    assert not hdols(f"y ~ I({code}) | unit", data, time="t").backtest().cautions
    assert "short_horizon" not in codes(hdols(f"I({code}) ~ unpen(D)", data, time="t"))


def test_a_groups_later_values_are():
    res = hdols("y ~ I(x1.groupby(unit).transform('max'))", series(40, units=6), time="t")
    with pytest.warns(HdregWarning, match="Later rows enter"):
        res.backtest()


def test_a_lambda_may_shift():
    data = series(40, units=3)
    found = hdols("y ~ I(x1.groupby(unit).transform(lambda v: v.shift().rolling(2).sum()))", data)
    expected = hdols("y ~ I(lag(x1) + lag(x1, 2))", data, time="t", cluster="unit")
    assert_close(found.params, expected.params.to_numpy())


@pytest.mark.parametrize(("lead", "is_short"), [(4, False), (5, True)])
def test_outcomes_overlap_by_one_period_less_than_their_lead(lead, is_short):
    res = hdols(f"lag(p, -{lead}) ~ unpen(D)", DATA, time="t", cov_type="HAC")
    assert res._est.dependence.maxlags == 3
    assert ("short_horizon" in codes(res)) == is_short


@pytest.mark.parametrize(
    "formula",
    [
        *("I(y - lag(x1)) ~ I(y + x2)", "I(y.groupby(month).diff()) ~ y"),
        *("I(y - D - z) ~ y + D + I(z**3)", "I(x1 - x2 / 2) ~ lag([x1, x2], 0:1)"),
    ],
)
def test_the_terms_give_a_response_away_between_them(formula):
    res = hdols(formula, DATA.assign(month=DATA.t % 12), time="t")
    with pytest.warns(HdregWarning, match="not yet known"):
        res.backtest()


@pytest.mark.parametrize("units", [1e-3, 1e3])
def test_the_main_column_is_the_one_that_changes_and_not_the_one_that_units_differ_in(units):
    data = series(12, units=20).assign(size=lambda d: 5.0 * d.unit + d.x1 / 10)
    data[["y", "size"]] *= units
    leaking, sound = (hdols(f"I(y + size) ~ {x} | unit", data, time="t") for x in ("y", "size"))
    assert "control_from_outcome" in codes(leaking)
    assert "control_from_outcome" not in codes(sound)


def test_a_range_leaves_out_a_response_of_two_columns():
    res = hdols("I(y - x1) ~ lag(y - x1, 0:1)", DATA, time="t")
    assert len(res.params) == 2 and res.rsquared < 0.9


@pytest.mark.parametrize(
    "code",
    [
        *("x1.apply(lambda x1: x1**2)", "x1.groupby(t // 9).transform(lambda x1: x1.shift())"),
        *("x1.apply(lambda v, k=k: v * k)", "x1.pipe(lambda v, x2=x2: v * x2)"),
        *("x1.rolling(3).apply(lambda v: v.map(lambda e: np.abs(e) * k).max())",),
        *(
            "x1.pipe(lambda v: v.pipe(lambda e: e * x2))",
            "x1.pipe(lambda v: v.map(lambda e: f(e)))",
        ),
        "x1.apply(lambda v: sum(v**power for power in (1, k)))",
    ],
)
def test_a_lambda_has_pythons_scopes(code):
    k, f = 2, np.tanh
    column = eval(code, {"np": np, "k": k, "f": f, **DATA})
    expected = hdols("y ~ column", DATA.assign(column=column))
    assert_close(hdols(f"y ~ I({code})", DATA).params, expected.params.to_numpy())


def test_a_lambda_sees_numpy_and_the_columns():
    found = hdols("y ~ I(x1.apply(lambda v: np.abs(v - x2.mean())))", DATA)
    expected = hdols("y ~ np.abs(x1 - x2.mean())", DATA)
    assert_close(found.params, expected.params.to_numpy())
