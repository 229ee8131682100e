"""Things with an index meet by label, and others by position."""

import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from hdreg import HDOLS, DataError, FormulaError, HdregError, HdregWarning, hdols
from tests.oracles import assert_close

INDEXES = {
    "sorted": lambda d: d.sort_values("x8"),
    "text": lambda d: d.rename(index="row {}".format).sort_values("x8"),
    "repeated": lambda d: d.sort_values("x8").rename(index=lambda k: k // 4),
    "levels": lambda d: d.assign(k=d.index % 3).set_index(["site", "k"]).sort_values("x8"),
}


@pytest.fixture(params=INDEXES)
def data(request, tall):
    return INDEXES[request.param](tall)


def column(res):
    return res.model.W[:, -1]


@pytest.mark.parametrize(
    "term",
    [
        *("I(x1 - m)", "I(x1 - other.z)", "I(x1 - other['z'].to_numpy())", "I(x1 - holder.m)"),
        *("I(x1 - list(m))", "I(x1 - pl.Series(m.to_numpy()))", "I(x1 - pa.array(m))"),
        *("I(-m.sub(x1))", "np.subtract(x1, m)", "minus(x1, m)", "minus(x1, by=m.to_numpy())"),
    ],
)
def test_the_callers_arrays_follow_their_rows(data, term):
    m, other = data.z.copy(), data[["z"]]  # noqa: F841
    holder = SimpleNamespace(m=m)  # noqa: F841

    def minus(values, by):
        return values - by

    data.iloc[5, 0] = np.nan
    with pytest.warns(HdregWarning, match="1 of 90"):
        res = hdols(f"y ~ {term}", data)
    assert_close(column(res), np.delete((data.x1 - data.z).to_numpy(), 5))


def test_a_callers_series_goes_by_label_in_fitting_and_prediction(tall):
    m, part = tall.z[::-1], tall.sort_values("x8").iloc[:70]  # noqa: F841
    res, want = hdols("y ~ I(x1 - m)", part), hdols("y ~ I(x1 - z)", part)
    new = tall.drop(part.index)
    assert_close(pickle.loads(pickle.dumps(res)).predict(new), want.predict(new))
    assert_close(res.predict(new.assign(m=0.0)), want.predict(new.assign(z=0.0)))
    with pytest.raises(DataError, match="index of the variable m.*lacks 100"):
        res.predict(new.set_axis(range(100, 120)))
    with pytest.raises(DataError, match="There are 70 rows, but the variable m has 90"):
        hdols("y ~ I(x1 - m)", pl.from_pandas(part))


def test_a_callers_array_cannot_follow_other_rows(tall):
    m = tall.z.to_numpy()  # noqa: F841
    res = hdols("y ~ I(x1 - m)", tall)
    with pytest.raises(DataError, match="m has 90 rows"):
        res.predict(tall.head(3))


def test_a_gap_in_a_callers_series_drops_the_row(tall):
    m = tall.z.mask(tall.index == 3)  # noqa: F841
    with pytest.warns(HdregWarning, match=r"'m' \(1\)"):
        assert hdols("y ~ I(x1 * m)", tall).nobs == 89


@pytest.mark.parametrize(
    "term", ["g.map(means)", "means[g]", "means.loc[g]", "means.reindex(g)", "look_up(g)"]
)
def test_a_lookup_table_is_not_taken_for_rows(data, term):
    means = data.groupby("g").x1.mean()

    def look_up(keys):
        return means.loc[keys]

    assert_close(column(hdols(f"y ~ I({term})", data)), data.g.map(means))


def test_a_lookup_table_with_the_labels_of_the_rows(tall, rng):
    scores, tall["friend"] = tall.z, rng.integers(0, 90, 90)
    tall.loc[tall.friend[0], "y"] = np.nan
    with pytest.warns(HdregWarning):
        res = hdols("y ~ I(friend.map(scores))", tall)
    assert_close(column(res), tall.friend.map(scores)[tall.y.notna()])


@pytest.mark.parametrize(
    "term", ["I(x1.sort_values())", "fresh(x1)", "I(fresh(x1) + 0 * z)", "center(x1.sort_values())"]
)
def test_code_may_reorder_its_rows_or_make_a_new_index(data, term):
    def fresh(values):
        return pd.Series(values.to_numpy())

    found = column(hdols(f"y ~ {term}", data))
    assert_close(found - found.mean(), data.x1 - data.x1.mean())


def test_a_grouped_window_comes_back_to_its_rows(data):
    res = hdols("y ~ I(x1.groupby(g).rolling(2, min_periods=1).mean())", data)
    plain = data.reset_index(drop=True)
    assert_close(column(res), plain.groupby("g").x1.transform(lambda x: x.rolling(2, 1).mean()))


def test_levels_of_the_index_are_columns_except_under_the_dot(tall):
    panel = tall[["y", "x1", "site", "w", "g"]].set_index(["site", "g", "w"])
    formula = "y ~ unpen(g) + I(x1 - x1.groupby(site).transform('mean')) + site"
    res, want = (hdols(formula, d, cluster="site", weights="w") for d in (panel, tall))
    assert_close(res.bse, want.bse)
    assert_close(
        res.get_robustcov_results(cluster="g").bse[3:],
        want.get_robustcov_results(cluster="g").bse[3:],
    )
    assert res.ovb("w", "site").bias == pytest.approx(want.ovb("w", "site").bias)
    assert hdols("y ~ .", panel).model.exog_names == ["Intercept", "x1"]
    by_level = hdols("y ~ I(x1 - x1.groupby(level=0).transform('mean'))", panel)
    assert_close(column(by_level), res.model.W[:, 0])
    simple = hdols("y ~ x1 + g", panel)
    assert_close(simple.predict(panel.iloc[7]), simple.fittedvalues.iloc[[7]])
    with pytest.raises(FormulaError, match="level of the index"):
        hdols("y ~ cols(x1, site)", panel)


def test_levels_in_another_order_match_by_name(tall):
    panel = tall.head(9).assign(t=np.arange(9) % 3).set_index(["site", "t"])
    swapped = hdols("y ~ x1", panel, weights=panel.w.swaplevel().sort_index())
    assert_close(swapped.params, hdols("y ~ x1", panel, weights="w").params)


@pytest.mark.parametrize("plain", [pl.from_pandas, lambda d: d.to_dict("list")])
def test_a_series_beside_rows_without_an_index_goes_by_position(tall, plain):
    d = tall.sort_values("x8")
    want = hdols("y ~ unpen(D) + x1", d, cluster="site", weights="w")
    res = hdols("y ~ unpen(D) + x1", plain(d), cluster=d.site, weights=d.w)
    arrays = HDOLS(d.y.to_numpy(), d.x1.to_numpy(), want.model.T).fit(weights=d.w)
    for fit in (res, arrays.get_robustcov_results(cluster=d.site)):
        assert_close(fit.bse, want.bse)
        drawn = fit.ritest(reps=9, strata=d.g, cluster=False).distribution
        assert_close(drawn, want.ritest(reps=9, strata="g", cluster=False).distribution)


def test_an_arrow_table_with_a_stored_index_says_when_it_reorders(tall):
    table = pa.Table.from_pandas(tall.sort_values("x8"))
    with pytest.warns(HdregWarning, match="index that the Arrow table holds"):
        res = hdols("y ~ x1", table, weights=tall.w)
    assert_close(res.params, hdols("y ~ x1", tall, weights="w").params)


def test_mismatches_are_errors(tall):
    repeated = tall.set_axis(tall.index // 2)
    for data, weights, message in [
        (tall, tall.w[1:], "lacks 0"),
        (repeated, tall.w, "labels repeat"),
        (tall, tall.w.to_numpy()[1:], "each of the 90 rows"),
        ({"y": tall.y, "x1": tall.x1[::-1], "z": np.ones(90)}, None, "mixes plain arrays"),
    ]:
        with pytest.raises(HdregError, match=message):
            hdols("y ~ x1", data, weights=weights)


def test_labels_after_the_fit_may_cover_just_the_fitted_rows(data):
    data.iloc[[2, 40], 0] = np.nan
    with pytest.warns(HdregWarning):
        res = hdols("y ~ x1", data)
    want, fitted = res.get_robustcov_results(cluster="g").bse, data.g[data.y.notna()]
    for labels in (data.g, fitted, fitted.to_numpy(), data[["g"]]):
        assert_close(res.get_robustcov_results(cluster=labels).bse, want)


def test_new_W_and_T_meet_by_label_and_by_name(tall):
    W, T = tall[["x1", "x2"]], tall[["D", "age"]]
    for res in (HDOLS(tall.y, W, T).fit(), HDOLS(tall.y, W.to_numpy(), T).fit()):
        assert_close(res.predict(W[["x2", "x1"]], T[["age", "D"]][::-1]), res.fittedvalues)
        assert_close(res.predict(W, pa.Table.from_pandas(T[["age", "D"]])), res.fittedvalues)
        assert_close(res.predict(W.iloc[4], T.iloc[4]), res.fittedvalues[[4]])
        with pytest.raises(HdregError, match="no column 'age'"):
            res.predict(W, tall[["D", "z"]])
        with pytest.raises(DataError, match="index of the new T"):
            res.predict(W[:5], T[5:10])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "term",
    [
        *("I(x1 > x1.median())", "I(x1 / x1.max())", "I(x1.clip(upper=x1.quantile(0.99)))"),
        *("C(pd.qcut(x1, 2, labels=False))", "I(x1.groupby(site).transform('mean'))"),
        *("I(x1.cumsum())", "I(gappy.fillna(gappy.mean()))", "I(x1.diff().fillna(0))"),
    ],
)
def test_dependence_on_other_rows_is_noticed(tall, term, seed):
    tall = tall.assign(gappy=tall.x1.mask(tall.index % 7 == 0)).sample(frac=1, random_state=seed)
    res = hdols(f"y ~ {term}", tall)
    with pytest.warns(HdregWarning, match="depends on the other rows"):
        res.predict(tall[tall.x2 > 0])
    assert_close(res.predict(tall), res.fittedvalues)


def test_code_that_goes_row_by_row_is_not_suspected(data):
    def half(values):
        return values / 2

    formula = "y ~ half(x1) + I(g.str.upper()) + I(x2.clip(0, 1)) + I(x3.fillna(0))"
    formula += " + lag(x4)"
    data = data.droplevel(0) if data.index.nlevels > 1 else data  # there, lag() asks for `by`
    with pytest.warns(HdregWarning, match="missing"):
        res = hdols(formula, data)
    assert_close(res.predict(data.iloc[10:20]).iloc[1:], res.fittedvalues.iloc[10:19])
