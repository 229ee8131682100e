"""Blocks of periods and HAC."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels.iv import IV2SLS

from hdreg import HdregError, compare, hdiv, hdols
from tests.cautions import codes, text_of
from tests.oracles import assert_close
from tests.series import series, tenths

TALL = "y ~ unpen(D) + x1:x4"


def text(summary):
    return " ".join(str(summary).split())


@pytest.mark.parametrize(("q", "units"), [(4, 1), (90, 1), (4, 3)])
def test_time_alone_is_the_jackknife_over_ten_blocks(q, units):
    data = series(53, q, units).query("t != 7").sample(frac=1, random_state=0)
    formula, blocks = f"y ~ unpen(D) + x1:x{q}", tenths(data["t"])
    res = hdols(formula, data, time="t", weights="w")
    refits = [hdols(formula, data[blocks != b], weights="w").params["D"] for b in range(10)]
    assert res.cov_type == "CR3"
    assert_close(res.bse["D"] ** 2, np.sum((np.array(refits) - res.params["D"]) ** 2))
    clustered = hdols(formula, data, cluster=blocks, weights="w", cov_type="CR3")
    assert_close(res.pvalues, clustered.pvalues)
    assert "CR3, 10 blocks" in text(res.summary())


@pytest.mark.parametrize("cov_type", ["nonrobust", "CR1", "CR2"])
def test_beside_a_cluster_the_blocks_are_the_second_way(cov_type):
    data = series(20, units=25).assign(block=lambda d: d["t"] // 2)
    res = hdols(TALL, data, time="t", cluster="unit", cov_type=cov_type)
    assert res.cov_type == cov_type.replace("nonrobust", "CR3")
    assert_close(
        res.pvalues, hdols(TALL, data, cluster="unit + block", cov_type=res.cov_type).pvalues
    )
    later = hdols(TALL, data, time="t").get_robustcov_results(res.cov_type, cluster="unit")
    assert_close(later.pvalues, res.pvalues)
    assert "25 clusters, 10 blocks" in text(res.summary())


@pytest.mark.parametrize(
    ("periods", "horizon", "blocks"),
    [(200, 12, 10), (120, 12, 6), (70, 12, 5), (50, 12, 4), (24, 2, 8), (7, 1, 7)],
)
def test_a_block_is_never_shorter_than_the_horizon(periods, horizon, blocks):
    data = series(periods, units=2)
    res = hdols(TALL, data, time="t", horizon=horizon)
    by_hand = data["t"] * blocks // periods
    assert by_hand.value_counts().min() >= 2 * horizon
    assert_close(res.bse, hdols(TALL, data, cluster=by_hand, cov_type="CR3").bse)


@pytest.mark.parametrize("maxlags", [0, 1, 6])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("units", [1, 5])
def test_hac_equals_statsmodels(maxlags, weighted, units):
    data = series(40, units=units).sort_values(["unit", "t"])
    effects, dummies = (" | unit", " + C(unit)") if units > 1 else ("", "")
    model = smf.wls(f"y ~ D + x1 + x2 + x3 + x4{dummies}", data, weights=data["w"] ** weighted)
    how = {"maxlags": maxlags} | ({"time": data["t"].to_numpy()} if units > 1 else {})
    theirs = model.fit(cov_type="hac-groupsum" if units > 1 else "HAC", cov_kwds=how, use_t=True)
    options = {"time": "t", "weights": "w" if weighted else None}
    shuffled = data.sample(frac=1, random_state=0)
    res = hdols(TALL + effects, shuffled, cov_type="HAC", maxlags=maxlags, **options)
    names = res.params.index
    assert_close(res.cov_params(), theirs.cov_params().loc[names, names])
    assert_close(res.bse, theirs.bse[names])
    assert_close(res.f_test("D = 1, x2 = 0").fvalue, theirs.f_test("D = 1, x2 = 0").fvalue)
    assert (res.df_inference == (39 if units > 1 else 34)).all()
    later = hdols(TALL + effects, data, **options).get_robustcov_results("HAC", maxlags=maxlags)
    assert_close(later.bse, res.bse)


@pytest.mark.parametrize(("lags", "gap"), [(0, 0), (3, 0), (20, 0), (20, 10**12)])
def test_hac_counts_its_lags_across_gaps(lags, gap):
    data = series().query("t % 7 != 3 and not 30 < t < 40")
    data["t"] += gap * (data["t"] > 30)
    res = hdols(TALL, data, time="t", cov_type="HAC", maxlags=lags, freq=1)
    X = np.column_stack([np.ones(len(data)), data[["D", "x1", "x2", "x3", "x4"]]])
    scores = np.linalg.pinv(X) * (data["y"] - X @ np.linalg.pinv(X) @ data["y"]).to_numpy()
    t = data["t"].to_numpy()
    bartlett = np.maximum(1 - np.abs(t - t[:, None]) / (lags + 1), 0)
    assert_close(res.cov_params(), scores @ bartlett @ scores.T)


@pytest.mark.parametrize(("periods", "horizon", "lags"), [(60, 1, 3), (300, 1, 5), (60, 12, 11)])
def test_the_default_lags(periods, horizon, lags):
    res = hdols(TALL, series(periods), time="t", horizon=horizon, cov_type="HAC")
    assert_close(res.bse, res.get_robustcov_results("HAC", maxlags=lags).bse)
    assert f"HAC, {lags} lags" in text(res.summary()) and f"HAC, {lags} lags" in text(
        compare([res])
    )
    assert "HAC intervals are often too narrow" in text(res.summary())


def test_hac_is_checked_like_any_error():
    def fit(periods, maxlags):
        data = series(periods, units=20, rho=0.0)
        return hdols("y ~ unpen(D)", data, time="t", cov_type="HAC", maxlags=maxlags)

    assert not fit(100, 3).cautions
    short = fit(30, 8)
    assert codes(short)[0] == "overconfident" and "periods" in text_of(short, "overconfident")


def test_two_stage_least_squares_in_time():
    data = series(120)
    formula = "y ~ [D ~ z + x3] + x1 + x2"
    theirs = IV2SLS.from_formula("y ~ 1 + x1 + x2 + [D ~ z + x3]", data).fit(
        cov_type="kernel", kernel="bartlett", bandwidth=5
    )
    iv = hdiv(formula, data.sample(frac=1, random_state=0), time="t", cov_type="HAC", maxlags=5)
    assert_close(iv.bse, theirs.std_errors[iv.bse.index])
    assert iv.first_stages["D"].cov_type == "HAC"
    [(lower, upper)] = iv.anderson_rubin()
    for end in (lower, upper):
        at_end = data.assign(y=data["y"] - end * data["D"])
        reduced = hdols("y ~ x1 + x2 + z + x3", at_end, time="t", cov_type="HAC", maxlags=5)
        assert_close(reduced.f_test("z = 0, x3 = 0").pvalue, 0.05, 1e-6)

    # Hansen's J, from the scores of the instrument that 2SLS leaves over.
    exogenous = np.column_stack([np.ones(120), data[["x1", "x2"]]])
    Z = np.hstack([exogenous, data[["z", "x3"]]])
    used = np.column_stack([exogenous, Z @ np.linalg.pinv(Z) @ data["D"]])
    scores = (data["x3"] - used @ np.linalg.pinv(used) @ data["x3"]) * theirs.resids
    bartlett = np.maximum(1 - np.abs(np.arange(120) - np.arange(120)[:, None]) / 6, 0)
    assert_close(
        iv.overidentification().statistic, scores.sum() ** 2 / (scores @ bartlett @ scores)
    )


@pytest.mark.parametrize("method", ["2sls", "jackknife", "adaptive"])
def test_every_instrumental_method_clusters_by_the_blocks(method):
    data = series(100)
    formula = "y ~ [D ~ z] + x1:x4"
    iv = hdiv(formula, data, time="t", method=method)
    by_hand = hdiv(formula, data, cluster=data["t"] // 10, method=method, cov_type="CR3")
    assert_close(iv.conf_int(), by_hand.conf_int())
    by_row = hdiv(formula, data, time="t", method=method, cov_type="HC2").first_stages["D"]
    assert_close(by_row.bse, hdols("D ~ unpen(z) + x1:x4", data, cov_type="HC2").bse)
    assert "10 blocks" in text(iv.summary()) and "Time: t, 0 to 99" in text(iv.summary())


def test_errors_from_the_blocks_own_residuals_get_a_caution():
    data = series(200, rho=0.0)
    res = hdols("y ~ unpen(D) + x1", data, time="t")
    assert not res.cautions and not res.effect().cautions
    unadjusted = [
        res.get_robustcov_results("CR1"),
        res.effect(method="selection"),
        hdiv("y ~ [D ~ z] + x1", data, time="t", method="jackknife"),
    ]
    for found in unadjusted:
        assert "10 blocks" in text_of(found, "unadjusted_blocks")
    lasso = hdiv("y ~ [D ~ z] + x1", data, time="t", method="selection")
    assert "Over 10 blocks of periods" in text_of(lasso, "weak_instruments")


def test_a_single_episode_has_no_error():
    data = series().assign(war=lambda d: 1.0 * d["t"].between(25, 28))
    res = hdols("y ~ unpen(war) + x1", data, time="t")
    assert np.isnan(res.bse["war"])
    assert codes(res)[0] == "undefined_error"
    assert "one block of periods" in text_of(res, "undefined_error")


def test_a_covariance_of_rows_says_that_it_ignores_time():
    data = series()
    res = hdols(TALL, data, time="t", cov_type="HC1")
    assert_close(res.bse, hdols(TALL, data, cov_type="HC1").bse)
    assert "HC1" in text_of(res.summary(), "ignores_time")
    assert res.effect().conf_int() == hdols(TALL, data, time="t").effect().conf_int()
    assert res.get_robustcov_results().cov_type == "CR3"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "HAC"}, "needs a fit with time="),
        ({"cov_type": "NW", "time": "t"}, "written 'HAC'"),
        ({"cov_type": "HAC", "time": "t", "cluster": "unit"}, "HAC ignores clusters"),
        ({"cov_type": "HAC", "time": "t", "maxlags": -1}, "maxlags must be a whole number"),
        ({"cov_type": "HAC", "time": "t", "maxlags": 29}, "too few periods.*needs 31"),
        ({"time": "t", "maxlags": 2}, "option of cov_type='HAC'"),
        ({"cov_type": "NW", "time": "t"}, "In a panel that gives Driscoll and Kraay's"),
        ({"cov_type": "CRV3", "cluster": "unit"}, "no small-sample factor"),
        ({"horizon": 2}, "needs time="),
        ({"freq": "MS"}, "needs time="),
        ({"time": "t", "horizon": -1}, "horizon must be a whole number"),
        ({"time": "t", "horizon": 1.5}, "horizon must be a whole number"),
        ({"time": "t", "horizon": 8}, "too few periods.*4 blocks of at least 8"),
        ({"time": "t", "cluster": "unit + t"}, "cluster takes only one"),
        ({"time": "T"}, "Did you mean 't'"),
        ({"time": [1, 2, 3]}, "one value for each of the 60 rows"),
        ({"time": pd.Series(range(60), range(1, 61))}, "index of time does not match"),
        ({"ridge": "backtest"}, "needs time="),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(HdregError, match=message):
        hdols(TALL, series(30, units=2), **options)


def test_what_cannot_allow_for_time_is_refused():
    data = series(40, 90)
    with pytest.raises(HdregError, match="HAC is built on the in-sample residuals.*time= alone"):
        hdols("y ~ unpen(D) + x1:x90", data, time="t", cov_type="HAC")
    with pytest.raises(HdregError, match="these are in time order"):
        hdols("y ~ unpen(D) + x1:x90", data, time="t").debiased()
    with pytest.raises(HdregError, match="HAC is for method='2sls'"):
        hdiv("y ~ [D ~ z] + x1", data, time="t", cov_type="HAC", method="jackknife")
    with pytest.raises(HdregError, match="cluster= or time=, not both"):
        hdiv("y ~ [D ~ z]", series(units=3), time="t", cluster="unit", method="jackknife")


@pytest.mark.parametrize("cov_type", ["CR2", "CR3"])
def test_blocks_on_which_the_fast_svd_fails(cov_type, monkeypatch):
    """It did in one of some thousand panels, and which one depends on the BLAS."""

    def failing(*arguments, **options):
        failures.append(1)
        raise np.linalg.LinAlgError

    data, failures = series(40, 60), []
    expected = hdols("y ~ unpen(D) + x1:x60", data, time="t", cov_type=cov_type).bse
    monkeypatch.setattr(np.linalg, "svd", failing)
    assert_close(hdols("y ~ unpen(D) + x1:x60", data, time="t", cov_type=cov_type).bse, expected)
    assert failures


def test_nonrobust_errors_can_be_asked_of_a_fit_in_time():
    res = hdols(TALL, series(), time="t").get_robustcov_results("nonrobust")
    assert_close(res.bse, smf.ols("y ~ D + x1 + x2 + x3 + x4", series()).fit().bse)
    assert "ignores_time" in codes(res)
