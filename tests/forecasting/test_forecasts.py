"""Every route to a backtest's forecasts, against refits."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from hdreg import HDOLS, HdregWarning, IdentificationError, hdols, set_memory_limit
from hdreg.forecasting import forecasts as routes
from hdreg.forecasting import refits
from tests.forecasting.oracles import arrays, refitted
from tests.oracles import assert_close
from tests.series import series


def design(kind, units=1):
    """The windows of "crossing" are first wide, then square, and then tall."""
    q = {"interpolating": 70, "classical": 4, "crossing": 26}.get(kind, 70 if "rows" in kind else 5)
    data = series(40 // units, q, units)
    if kind == "collinear columns":
        data["x5"] = data["x1"] - 2 * data["x2"]
    if kind == "repeated rows":
        same = ["D", *data.filter(regex=r"^x\d")]
        data.loc[[9, 25], same] = data.loc[[4, 17], same].to_numpy()
    return data, f"y ~ unpen(D) + x1:x{q}"


KINDS = ["interpolating", "classical", "crossing", "collinear columns", "repeated rows"]


@pytest.mark.half_slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("window", [None, 14])
@pytest.mark.parametrize("ridge", [0.0, 3.0])
@pytest.mark.parametrize("standardize", [False, True])
def test_forecasts_equal_refits(kind, window, ridge, standardize):
    data, formula = design(kind)
    options = {"ridge": ridge, "standardize": standardize}
    for horizon, weights in ((1, None), (3, data["w"].to_numpy())):
        options |= {"horizon": horizon, "weights": weights}
        test = hdols(formula, data, time="t", **options).backtest(window, start=18)
        assert_close(test.forecasts, refitted(*arrays(data), 18, window, **options)[18:], 1e-8)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("window", [None, 7])
def test_shuffled_panels_with_gaps_equal_refits(kind, window):
    data, formula = design(kind, units=2)
    data = data[(data["t"] != 12) & (data.index != 31)].sample(frac=1, random_state=0)
    test = hdols(formula, data, time="t", horizon=2, weights="w").backtest(window, start=10)
    expected = refitted(*arrays(data), 10, window, 2, data["w"].to_numpy())
    assert test.forecasts.index.equals(data.index[data["t"] >= 10])
    assert_close(test.forecasts, expected[data["t"] >= 10], 1e-8)


@pytest.mark.parametrize("kind", ["interpolating", "classical"])
@pytest.mark.parametrize("options", [{}, {"standardize": True}, {"ridge": 2.0}])
@pytest.mark.parametrize("window", [None, 12])
def test_without_an_intercept_nothing_is_centred(kind, options, window):
    data, formula = design(kind)
    test = hdols(formula.replace("unpen(D)", "0"), data, time="t", **options).backtest(window, 20)
    expected = refitted(*arrays(data, (), False), 20, window, **options)
    assert_close(test.forecasts, expected[20:], 1e-8)
    assert not test.benchmark.any()


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *((kind, {}) for kind in ("interpolating", "classical", "collinear columns")),
        *((kind, {"standardize": True, "weights": "w"}) for kind in ("interpolating", "classical")),
        ("crossing", {"ridge": "backtest"}),
        ("repeated rows", {"ridge": 1.0}),
    ],
)
@pytest.mark.parametrize("window", [None, 14])
def test_ordinary_designs_need_no_refit(kind, options, window, monkeypatch):
    data, formula = design(kind)
    data["crisis"] = 1.0 * (data["t"] >= 30) * (data["t"] % 2)
    res = hdols(f"{formula} + unpen(crisis)", data, time="t", **options)
    refits = []
    original = routes.Refit
    monkeypatch.setattr(routes, "Refit", lambda *args: refits.append(args) or original(*args))
    assert len(res.backtest(window, 18).forecasts) == 21
    assert len(refits) <= 1  # a square window may be too ill-conditioned


@pytest.mark.half_slow
@pytest.mark.parametrize("kind", ["interpolating", "classical"])
@pytest.mark.parametrize("window", [None, 14])
@pytest.mark.parametrize("hard", ["offsets", "units", "random walks"])
def test_hard_columns_equal_the_packages_own_refits(kind, window, hard):
    data, formula = design(kind)
    x = data.filter(regex=r"^x\d")
    changed = {"offsets": x + 1e6, "units": x * np.geomspace(1e-5, 1e5, x.shape[1])}
    data[x.columns] = changed.get(hard, x.cumsum().cumsum())
    found = hdols(formula, data, time="t").backtest(window, 30).forecasts
    expected = [
        hdols(formula, data[t - (window or t) : t]).predict(data[t : t + 1]).item()
        for t in range(30, 40)
    ]
    assert_close(found, expected, 1e-8)


@pytest.mark.parametrize("q", [3, 60])
@pytest.mark.parametrize("window", [None, 5])
def test_absorbed_effects_equal_their_dummies_and_a_new_unit_is_left_out(q, window):
    data = series(12, q, units=4)
    data = data[(data["unit"] < 3) | (data["t"] >= 8)]
    options = {"time": "t", "weights": "w", "standardize": True, "ridge": 0.5}
    absorbed = hdols(f"y ~ unpen(D) + x1:x{q} | unit", data, **options).backtest(window)
    dummies = hdols(f"y ~ unpen(D + C(unit)) + x1:x{q}", data, **options).backtest(window)
    y, W, T, t = arrays(data, intercept=False)
    T = np.hstack([T, pd.get_dummies(data["unit"])])
    start = 5 if window else 6
    expected = refitted(y, W, T, t, start, window, 1, data["w"].to_numpy(), 0.5, True)
    forecast = (t >= start) & ~((data["unit"] == 3) & (t == 8))
    for test in (absorbed, dummies):
        assert test.forecasts.index.equals(data.index[forecast])
        assert_close(test.forecasts, expected[forecast], 1e-8)
        text = " ".join(str(test.summary()).split())
        assert f"Left out {np.sum(~forecast)} of {len(data)} rows" in text
        assert " 1 whose unpenalized terms the window cannot estimate" in text
    assert_close(absorbed.benchmark, dummies.benchmark, 1e-8)


def test_a_dummy_that_the_intercept_spans_forecasts_only_rows_like_its_window():
    data = series(30).assign(before=lambda d: 1.0 * (d["t"] < 20))
    test = hdols("y ~ unpen(D + before) + x1:x4", data, time="t").backtest()
    assert list(test.forecasts.index) == [*range(15, 20), *range(21, 30)]
    assert_close(test.forecasts.loc[:19], refitted(*arrays(data), 15)[15:20], 1e-8)
    assert_close(test.forecasts.loc[21:], refitted(*arrays(data, ("D", "before")), 21)[21:], 1e-8)


@pytest.mark.parametrize("terms", ["x1:x4 | t", "x1:x4 + unpen(C(t))"])
def test_the_periods_own_effects_cannot_be_forecast(terms):
    data = series(10, units=8)
    with pytest.raises(IdentificationError, match="periods' own effects"):
        hdols(f"y ~ {terms}", data, time="t").backtest()
    with pytest.raises(IdentificationError, match="ridge='backtest' has no error"):
        hdols(f"y ~ {terms}", data, time="t", ridge="backtest")


@pytest.mark.parametrize("q", [4, 70])
@pytest.mark.parametrize("stored", [sp.csr_matrix, lambda W: da.from_array(W, (20, 30)), np.int8])
def test_every_storage_gives_the_same_forecasts(q, stored):
    y, W, T, t = arrays(series(40, q))
    W = W.round()
    for standardize in (False, True):
        res = HDOLS(y, stored(W), T).fit(time=t, standardize=standardize)
        expected = refitted(y, W, T, t, 20, standardize=standardize)
        assert_close(res.backtest().forecasts, expected[20:], 1e-8)


def test_a_tall_backtest_needs_no_square_matrix():
    y, W, T, t = arrays(series(100, 3, units=200))
    previous = set_memory_limit("40MB")  # 20,000 rows squared are 3 GB
    try:
        found = HDOLS(y, W, T).fit(time=t).backtest(start=99).forecasts
    finally:
        set_memory_limit(previous)
    X = np.hstack([T, W])
    assert_close(found, X[t == 99] @ np.linalg.lstsq(X[t < 99], y[t < 99], rcond=None)[0], 1e-8)


@pytest.mark.parametrize("kind", ["interpolating", "classical"])
@pytest.mark.parametrize("standardize", [False, True])
def test_a_tuned_ridge_is_the_one_that_a_fit_would_have_chosen_then(kind, standardize):
    data, formula = design(kind)
    options = {"time": "t", "horizon": 2, "weights": "w", "standardize": standardize}
    test = hdols(formula, data, ridge="backtest", **options).backtest(start=32)
    for t in range(32, 40, 3):
        then = hdols(formula, data[: t - 1], ridge="backtest", **options)
        assert test.ridge[t] == then.ridge
        assert_close(test.forecasts[t], then.predict(data[t : t + 1]).item(), 1e-8)


@pytest.mark.parametrize("kind", ["interpolating", "classical", "crossing"])
@pytest.mark.parametrize("seed", [0, 1])
def test_the_tuned_ridge_has_the_least_error_of_its_candidates(kind, seed):
    data, formula = design(kind)
    data["y"] += seed * data["x3"]
    y, W, T, t = arrays(data)
    weights = data["w"].to_numpy()
    total = weights @ np.sum((W - W[0]) ** 2, axis=1)
    powers = 10 ** (np.arange(-30, 30) / 2)
    candidates = [0.0, *powers[(powers >= total / 1e5) & (powers <= total * 100)]]
    errors = [(y - refitted(y, W, T, t, 20, None, 1, weights, x))[20:] for x in candidates]
    best = candidates[np.argmin(np.square(errors) @ weights[20:])]
    assert_close(hdols(formula, data, time="t", weights="w", ridge="backtest").ridge, best)


def test_a_ridge_by_loo_is_chosen_in_each_window():
    data, formula = design("crossing")
    with pytest.warns(HdregWarning, match="ridge='loo' ignores time.*ridge='backtest'"):
        test = hdols(formula, data, time="t", ridge="loo").backtest(start=37)
    for t in range(37, 40):
        then = hdols(formula, data[:t], ridge="loo")
        assert_close(test.ridge[t], then.ridge, 1e-6)
        assert_close(test.forecasts[t], then.predict(data[t : t + 1]).item(), 1e-8)


@given(
    q=st.sampled_from([3, 12, 40]),
    units=st.sampled_from([1, 2]),
    window=st.sampled_from([None, 8]),
    horizon=st.integers(1, 3),
    ridge=st.sampled_from([0.0, 1.0, "backtest"]),
    standardize=st.booleans(),
    effects=st.sampled_from(["", "", " | unit"]),
    now=st.integers(17, 21),
    size=st.sampled_from([1e-3, 1.0, 1e4]),
    seed=st.integers(0, 99),
)
def test_later_rows_never_change_an_earlier_forecast(
    q, units, window, horizon, ridge, standardize, effects, now, size, seed
):
    """Nor do the outcomes that are not yet known, nor whether later rows exist at all."""
    data = series(24, q, units, seed)
    formula = f"y ~ unpen(D) + x1:x{q}" + (effects if units > 1 and ridge != "backtest" else "")
    other = series(24, q, units, seed + 100)
    changed = data.copy()
    variables = list(data.columns[2:])
    changed.loc[data["t"] > now, variables] = size * other[variables]
    changed.loc[data["t"] > now - horizon, "y"] = size * other["y"]

    def early(rows):
        options = {"horizon": horizon, "ridge": ridge, "standardize": standardize, "weights": "w"}
        found = hdols(formula, rows, time="t", **options).backtest(window, start=14).forecasts
        return found[rows["t"] <= now]

    assert_close(early(changed), early(data), 1e-9)
    assert_close(early(data[data["t"] <= now]), early(data), 1e-9)


@pytest.mark.parametrize("kind", ["interpolating", "collinear columns"])
@pytest.mark.parametrize("window", [None, 12])
@pytest.mark.parametrize("ridge", [0.0, 2.0])
def test_scaling_is_accurate_beside_large_means_and_steps(kind, window, ridge):
    data, formula = design(kind)
    data["x4"] = np.where(data["t"] < 22, 0.1, 1e5 + data["x4"])  # constant in the first windows
    data[["x1", "x2", "x5"]] = 1e-6 * data[["x1", "x2", "x5"]] + [0.1, 0.2, 0.3]
    data["x3"] += 1e7
    options = {"standardize": True, "ridge": ridge}
    found = hdols(formula, data, time="t", **options).backtest(window, 20).forecasts
    times = [20, 21, 30, 39]
    refits = [hdols(formula, data[t - (window or t) : t], **options) for t in times]
    expected = [res.predict(data.loc[[t]]).item() for res, t in zip(refits, times, strict=True)]
    assert_close(found[times], expected, 1e-8)


@pytest.mark.parametrize("standardize", [False, True])
def test_until_an_error_is_known_the_ridge_is_the_largest_candidate(standardize):
    data = series(12, 5, units=4).assign(w=lambda d: 100 * d["w"], x1=lambda d: d["x1"] + 1000)
    options = {"horizon": 3, "weights": "w", "standardize": standardize, "ridge": "backtest"}
    ridge = hdols("y ~ x1:x5", data, time="t", **options).backtest(start=4).ridge.iloc[0]
    W, weights = arrays(data)[1][:8], data["w"][:8]
    squares = np.full(8, 5) if standardize else np.sum((W - W[:4].mean(axis=0)) ** 2, axis=1)
    assert_close(ridge, 10 ** (np.floor(2 * np.log10(100 * weights @ squares)) / 2))


@pytest.mark.parametrize("window", [None, 30])
@pytest.mark.parametrize("ridge", [0.0, 3.0])
@pytest.mark.parametrize("units", [1e2, 1e5])
def test_a_few_columns_in_large_units_need_no_refits(window, ridge, units, monkeypatch):
    data = series(60, 150).assign(x1=lambda d: units * d.x1, x7=lambda d: 1e4 * (d.x7 + 9))
    monkeypatch.setattr(refits, "Refit", None)
    res = hdols("y ~ unpen(D) + x1:x150", data, time="t", horizon=2, weights="w", ridge=ridge)
    expected = refitted(*arrays(data), 35, window, 2, data["w"].to_numpy(), ridge)
    assert_close(res.backtest(window, start=35).forecasts, expected[35:], 1e-7)


@pytest.mark.parametrize("q", [3, 30])
@pytest.mark.parametrize("value", [0.0, 1e-3])
@pytest.mark.parametrize("ridge", [0.0, 1.0])
@pytest.mark.parametrize("start", [46, 48, 49])
def test_a_control_that_stops_varying_is_not_scaled_by_its_rounding(q, value, ridge, start):
    data = series(70, q)
    data.loc[30:54, "x1"] = value
    options = {"ridge": ridge, "standardize": True}
    test = hdols(f"y ~ unpen(D) + x1:x{q}", data, time="t", **options).backtest(20, start=start)
    assert_close(test.forecasts, refitted(*arrays(data), start, 20, **options)[start:], 1e-8)
