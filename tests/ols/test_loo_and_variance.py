from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.linear_model import Ridge, RidgeCV

from hdreg import HDOLS, hdols
from tests.cautions import text_of
from tests.oracles import KINDS, VARIANTS, Problem, assert_close, paper, problem


@pytest.mark.parametrize("kind", ["wide", "very wide", "no intercept"])
def test_the_papers_formulas(kind):
    p = problem(kind)
    res = p.fit()
    params, loo, loo_params, sigma2 = paper(p.y, p.W, p.T)
    assert_close(res.params, params)
    assert_close(res.loo_resid, loo)
    assert_close(res.loo_params(list(res.params.index)), loo_params)
    np.testing.assert_allclose(res.sigma2[["full", "partial", "W", "Wc"]], sigma2, rtol=1e-9)


@pytest.mark.parametrize(("weighted", "ridge"), VARIANTS)
@pytest.mark.parametrize("kind", KINDS)
def test_loo_equals_refits(kind, weighted, ridge):
    p = problem(kind, weighted, ridge)
    res = p.fit()
    refits = np.array([p.without_rows(i).solve() for i in range(24)])
    loo = p.y - (p.X * refits).sum(axis=1)
    assert_close(res.loo_resid, loo)
    assert_close(res.loo_params(list(res.params.index)), refits)
    assert res.loo_rmse == pytest.approx(np.average(loo**2, weights=p.weights) ** 0.5)


@pytest.mark.parametrize(("weighted", "ridge"), VARIANTS)
@pytest.mark.parametrize("kind", KINDS)
def test_variance_estimates_and_errors_from_their_definitions(kind, weighted, ridge):
    given = problem(kind, weighted, ridge)
    root = given.root
    p = Problem(root * given.y, root[:, None] * given.W, root[:, None] * given.T, ridge=ridge)
    m, C = p.T.shape[1], p.coefficient_map()
    full, partial = replace(p, W=p.X, T=p.T[:, :0]).loo_map(), p.loo_map()
    residual = np.eye(24) - p.X @ C
    forms = {"full": full.T @ full, "partial": partial.T @ partial}
    forms["Wc"] = residual if residual.trace() > 1e-6 else C[m:].T @ C[m:]
    if m:
        forms["W"] = p.T @ np.linalg.pinv(p.T)
    for name, B in forms.items():
        res, sigma2 = given.fit(sigma2=name), p.y @ B @ p.y / B.trace()
        assert res.sigma2[name] == res.scale == pytest.approx(sigma2, rel=1e-9)
        assert res.df_inference == pytest.approx(B.trace() ** 2 / np.sum(B**2), rel=1e-9)
        if m:
            assert_close(res.bse[:m], np.sqrt(sigma2 * np.sum(C[:m] ** 2, axis=1)))


def test_just_the_estimable_penalized_coefficients_have_errors():
    for kind in ("partly estimable", "tall with dummies"):
        p = problem(kind)
        res = p.fit()
        assert list(res.cov_params().index) == ["Intercept", "t2", "x1", "x2", "x3"]
        C = p.coefficient_map()[:5]
        assert_close(res.cov_params(), res.scale * C @ C.T)
    assert problem("wide").fit().bse[2:].isna().all()
    assert problem("tall", ridge=1.0).fit().bse[2:].isna().all()


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("unpen(D + C(g)) + x1 + x2 + age", "D + C(g) + x1 + x2 + age"),
        ("D + x1 + pen(1)", "D + x1"),
        ("0 + unpen(D) + x1", "0 + D + x1"),
        ("0 + C(g) + x1", "0 + C(g) + x1"),
    ],
)
def test_the_classical_regime_is_statsmodels(tall, ours, theirs, weighted):
    res = hdols(f"y ~ {ours}", tall, weights="w" if weighted else None)
    ref = smf.wls(f"y ~ {theirs}", tall, weights=tall.w if weighted else 1.0).fit()
    order = ref.params.index
    for name in ("params", "bse", "tvalues", "pvalues"):
        np.testing.assert_allclose(getattr(res, name)[order], getattr(ref, name), rtol=1e-9)
    assert_close(res.conf_int(0.1).loc[order], ref.conf_int(0.1))
    assert_close(res.cov_params().loc[order, order], ref.cov_params())
    for name in ("resid", "fittedvalues", "nobs", "df_resid", "scale", "rsquared"):
        assert_close(getattr(res, name), getattr(ref, name))
    if not weighted:
        press = smf.ols(f"y ~ {theirs}", tall).fit().get_influence().resid_press
        assert_close(res.loo_resid, press)
        total = ref.centered_tss if ref.k_constant else ref.uncentered_tss
        assert res.loo_rsquared == pytest.approx(1 - press @ press / total)


def test_many_fixed_effects_with_singletons(rng):
    village = np.r_[np.zeros(3, int), rng.integers(0, 200, 500)]
    frame = pd.DataFrame(rng.normal(size=(503, 3)), columns=["y", "D", "x"]).assign(v=village)
    res, ref = hdols("y ~ unpen(D + C(v)) + x", frame), smf.ols("y ~ D + C(v) + x", frame).fit()
    assert_close(res.params[ref.params.index], ref.params)
    assert_close(res.bse[ref.params.index], ref.bse)
    lone = frame.groupby("v").v.transform("size") == 1
    assert lone.any() and (res.loo_resid.isna() == lone).all()
    rest = hdols("y ~ unpen(D + C(v)) + x", frame[~lone], cov_type="HC3")
    assert res.sigma2["partial"] == pytest.approx(rest.sigma2["partial"])
    assert res.get_robustcov_results("HC3").bse["D"] == pytest.approx(rest.bse["D"])
    assert np.allclose(res.loo_params("D")[lone], res.params["D"])
    text = str(res.summary())
    assert "C(v):" in text and "No LOO residual" in text and len(text.splitlines()) < 50


def test_few_repeated_rows_switch_the_default_variance():
    p = problem("repeated rows")
    p.y[[1, 7, 8]] = p.y[[0, 6, 6]]
    res = p.fit()
    assert (res.sigma2_name, res.scale) == ("partial", res.sigma2["partial"])
    assert "in use is partial" in str(res.summary())
    assert problem("low rank").fit().sigma2_name == "Wc"


def test_a_variance_of_zero_from_repeated_rows_gives_no_errors():
    res = problem("wide").rows(np.tile(np.arange(12), 2)).fit()
    assert res.bse.isna().all()
    assert "Drop repeated rows" in text_of(res.summary(), "no_noise")


@pytest.mark.parametrize("ridge", [0.0, 3.0])
def test_standardize_equals_scaling_by_hand(ridge, rng):
    p = problem("wide", weighted=True, ridge=ridge)
    p.W *= 10 ** rng.uniform(-3, 3, 40)
    sizes = np.r_[1, 1, p.W.std(axis=0, ddof=1)]
    res, by_hand = p.fit(standardize=True), replace(p, W=p.W / sizes[2:]).fit()
    assert_close(res.params * sizes, by_hand.params)
    assert_close(res.loo_resid, by_hand.loo_resid)
    assert_close(res.sigma2, by_hand.sigma2)
    assert_close(res.loo_params("x3") * sizes[4], by_hand.loo_params("x3"))
    assert_close(res.ovb("x1:x5").table.contribution, by_hand.ovb("x1:x5").table.contribution)
    assert_close(res.ovb().table.bias, by_hand.ovb().table.bias)
    assert_close(res.conf_int(bias_bound=2)[:2], by_hand.conf_int(bias_bound=2)[:2])


@pytest.mark.parametrize("kind", ["wide", "tall", "repeated rows"])
def test_ridge_equals_scikit_learn(kind):
    p = problem(kind, weighted=True)
    res = HDOLS(p.y, p.W, np.ones(24)).fit(ridge=4.0, weights=p.weights)
    ref = Ridge(4.0).fit(p.W, p.y, sample_weight=p.weights)
    assert_close(res.params, np.r_[ref.intercept_, ref.coef_])


def test_the_ridge_path_equals_ridgecv():
    p = problem("wide")
    path = HDOLS(p.y, p.W, np.ones(24)).fit().ridge_path()
    ref = RidgeCV(path.index.to_numpy(), store_cv_results=True).fit(p.W, p.y)
    assert len(path) == 50
    assert_close(path.loo_rmse, np.sqrt(ref.cv_results_.mean(axis=0)), 1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_ridge_loo_beats_every_other_ridge(kind):
    p = problem(kind, weighted=True, ridge="loo")
    res = p.fit()
    others = [0.0, res.ridge * 0.98, res.ridge * 1.02, *np.geomspace(1e-3, 1e4, 8)]
    assert res.loo_rmse <= min(replace(p, ridge=r).fit().loo_rmse for r in others) * (1 + 1e-5)
    assert_close(res.params, replace(p, ridge=res.ridge).solve())


def test_a_zero_weight_is_a_dropped_row(wide):
    wide.loc[[2, 5], "w"], wide.loc[2, "x1"] = 0.0, np.nan
    options = {"weights": "w", "standardize": True}
    res, ref = (hdols("y ~ unpen(D) + x1:x60", d, **options) for d in (wide, wide[wide.w > 0]))
    assert res.nobs == 28
    assert_close(res.tidy().iloc[:, :-1], ref.tidy().iloc[:, :-1])


@pytest.mark.parametrize("kind", ["wide", "tall", "repeated rows"])
def test_a_ridges_residuals_are_y_less_the_fit(kind):
    p = problem(kind, weighted=True, ridge=2.5)
    assert_close(p.fit().resid, p.y - p.X @ p.solve())


def test_absorbed_effects_are_the_means_of_what_the_coefficients_leave(wide):
    res = hdols("y ~ unpen(D) + x1:x60 | g", wide)
    left = wide.y - wide[res.params.index] @ res.params
    assert_close(res.fixef()["g"], left.groupby(wide.g).mean())


def test_the_free_columns_count_towards_a_wide_design():
    """23 controls and 2 free columns for 24 rows, of which one repeats: Wc would see only that."""
    p = problem("wide")
    p.W[1], p.T[1] = p.W[0], p.T[0]
    res = Problem(p.y, p.W[:, :23], p.T).fit()
    assert (res.df_resid, res.sigma2_name) == (1, "partial")
