from dataclasses import replace

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from hdreg import HdregError, HdregWarning, hdols
from tests.oracles import VARIANTS, WITH_TREATMENT, Problem, assert_close, problem

CLUSTERS = np.r_[np.arange(18) // 3, 6, 6, 6, 6, 6, 7]


@pytest.mark.parametrize("cov_type", ["HC2", "HC3"])
@pytest.mark.parametrize("weighted", [False, True])
def test_hc_equals_statsmodels(tall, cov_type, weighted):
    res = hdols(
        "y ~ unpen(D) + x1 + x2", tall, cov_type=cov_type, weights="w" if weighted else None
    )
    ref = smf.wls("y ~ D + x1 + x2", tall, weights=tall.w if weighted else 1.0).fit(
        cov_type=cov_type
    )
    np.testing.assert_allclose(res.bse, ref.bse, rtol=1e-9)
    assert_close(res.cov_params(), ref.cov_params())
    test = res.f_test("x1 = 0, x2 = 1")
    hotelling = test.df_denom / (test.df_denom + 1)
    assert test.fvalue == pytest.approx(hotelling * ref.f_test("x1=0, x2=1").fvalue)
    assert test.pvalue == pytest.approx(stats.f.sf(test.fvalue, 2, test.df_denom))


@pytest.mark.parametrize(("weighted", "ridge"), VARIANTS)
@pytest.mark.parametrize("kind", WITH_TREATMENT)
@pytest.mark.parametrize("groups", [None, CLUSTERS, np.arange(24) % 3])
def test_the_jackknife_equals_refits(kind, weighted, ridge, groups):
    p = problem(kind, weighted, ridge)
    res = p.fit(cov_type="HC3" if groups is None else "CR3", cluster=groups)
    groups, full = np.arange(24) if groups is None else groups, p.coefficient_map()[1]
    moves = np.tile(full, (groups.max() + 1, 1))
    for g, move in enumerate(moves):
        move[groups != g] -= p.rows(groups != g).coefficient_map()[1]
    gram = (moves / p.root) @ (moves / p.root).T
    assert res.bse["t2"] == pytest.approx(np.linalg.norm(moves @ p.y), rel=1e-8)
    assert res.df_inference["t2"] == pytest.approx(gram.trace() ** 2 / np.sum(gram**2), rel=1e-8)


def literal_cr2(R, a, groups):
    """A row per cluster: the vector that takes y to that cluster's score."""
    rows = []
    for g in np.unique(groups):
        values, vectors = np.linalg.eigh((R @ R.T)[np.ix_(groups == g, groups == g)])
        kept = values > 1e-12 * values.max()
        root = vectors[:, kept] / np.sqrt(values[kept]) @ vectors[:, kept].T
        rows.append(a[groups == g] @ root @ R[groups == g])
    return np.array(rows)


@pytest.mark.parametrize("ridge", [0.0, 2.5])
@pytest.mark.parametrize("kind", ["tall", "wide", "centred", "low rank"])
@pytest.mark.parametrize("groups", [np.arange(24), CLUSTERS, np.arange(24) % 2])
def test_cr2_equals_a_literal_implementation(kind, ridge, groups):
    p = problem(kind, ridge=ridge)
    C = p.coefficient_map()
    R = np.eye(24) - p.X @ C
    V = literal_cr2(R if R.trace() > 1e-6 else C[2:].T @ C[2:], C[1], groups)
    res = p.fit(cov_type="HC2") if groups.max() == 23 else p.fit(cov_type="CR2", cluster=groups)
    df, error = np.sum(V**2) ** 2 / np.sum((V @ V.T) ** 2), np.linalg.norm(V @ p.y)
    assert res.bse["t2"] == pytest.approx(error, rel=1e-9)
    assert res.df_inference["t2"] == pytest.approx(df, rel=1e-9)
    assert res.pvalues["t2"] == pytest.approx(2 * stats.t.sf(abs(C[1] @ p.y) / error, df))


def test_mixed_cr2_is_unbiased_and_the_limit_of_a_vanishing_ridge():
    p = problem("repeated rows")
    options = {"cov_type": "CR2", "cluster": CLUSTERS}
    mean = sum(replace(p, y=unit).fit(**options).bse["t2"] ** 2 for unit in np.eye(24))
    assert mean == pytest.approx(np.sum(p.coefficient_map()[1] ** 2))
    limit = replace(p, ridge=1e-10).fit(**options).bse["t2"]
    assert limit == pytest.approx(p.fit(**options).bse["t2"], rel=1e-4)


def test_cr2_when_the_directions_that_clusters_own_are_ill_conditioned(tall, rng):
    """Each cluster has two penalized columns of its own, of very different sizes."""
    groups, T = np.arange(90) // 9, np.c_[np.ones(90), tall.D]
    own = np.hstack([np.eye(10)[groups] * rng.normal(size=(90, 1)) for _ in range(2)])
    p = Problem(tall.y.to_numpy(), own * np.repeat([1e-3, 1e3], 10), T)
    X = np.hstack([T, own])
    V = literal_cr2(np.eye(90) - X @ np.linalg.pinv(X), np.linalg.pinv(X)[1], groups)
    assert p.fit(cluster=groups).bse["t2"] == pytest.approx(np.linalg.norm(V @ p.y), rel=1e-9)


def test_cluster_fixed_effects(tall):
    res = hdols("y ~ unpen(D + C(site)) + x1", tall, cluster="site")
    X = np.hstack([res.model.T, res.model.W])
    V = literal_cr2(np.eye(90) - X @ np.linalg.pinv(X), np.linalg.pinv(X)[1], tall.site.to_numpy())
    assert res.bse["D"] == pytest.approx(np.linalg.norm(V @ tall.y))
    assert np.isnan(res.bse["Intercept"])
    assert "missing or cannot be trusted for 'Intercept'" in " ".join(str(res.summary()).split())
    p = Problem(tall.y.to_numpy(), res.model.W, res.model.T)
    jackknife = []
    for g in range(30):
        part = p.rows(tall.site.to_numpy() != g)
        jackknife.append(np.linalg.lstsq(part.X, part.y, rcond=None)[0][1] - res.params["D"])
    assert res.get_robustcov_results("CR3").bse["D"] == pytest.approx(np.linalg.norm(jackknife))


def test_the_joint_test_has_the_hotelling_degrees_of_freedom():
    p = problem("tall")
    res, C = p.fit(cluster=CLUSTERS), p.coefficient_map()
    pair = np.linalg.inv(np.linalg.cholesky(C[1:3] @ C[1:3].T)) @ C[1:3]
    V = [literal_cr2(np.eye(24) - p.X @ C, a, CLUSTERS) for a in pair]
    eta = 6 / sum(2 * np.sum(((s.T @ t + t.T @ s) / 2) ** 2) for s in V for t in V)
    assert res.f_test("t2 = 0, x1 = 0").df_denom == pytest.approx(eta - 1)
    assert res.f_test("t2 = 0").pvalue == pytest.approx(res.pvalues["t2"])


def test_new_covariances_reuse_the_fit(wide, tall):
    res = hdols("y ~ unpen(D) + x1:x60", wide)
    for labels in ("site", wide.site, wide.site.to_numpy(), wide.site[::-1], list(wide.site)):
        robust = res.get_robustcov_results(cluster=labels)
        assert robust._est.fit is res._est.fit and robust.cov_type == "CR3"
        assert_close(robust.bse, hdols("y ~ unpen(D) + x1:x60", wide, cluster=labels).bse)
    assert res.cov_type == robust.get_robustcov_results("nonrobust").cov_type == "nonrobust"
    assert hdols("y ~ x1", tall).get_robustcov_results("cluster", groups="site").cov_type == "CR2"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "HC0"}, "in-sample residuals.*vanish.*'HC2'"),
        ({"cov_type": "HC1"}, "in-sample residuals.*vanish.*'HC2'"),
        ({"cov_type": "HC4"}, "not known.*'CR3'"),
        ({"cov_type": "CR2"}, "needs cluster"),
        ({"cov_type": "HC2", "cluster": "site"}, "ignores clusters"),
        ({"cluster": np.ones(30)}, "one cluster"),
        ({"cluster": ["g", "h", "site"]}, "at most two"),
        ({"cluster": "Site"}, "Did you mean 'site'"),
        ({"weights": "x1"}, "negative.*'x1'"),
        ({"weights": "g"}, "'g' must hold numbers"),
        ({"weights": np.zeros(30)}, "every weight is 0"),
        ({"ridge": -1}, "at least 0"),
        ({"ridge": "cv"}, "'loo'"),
        ({"sigma2": "wc"}, "'Wc'"),
        ({"missing": "none"}, "'drop'"),
        ({"standardize": "yes"}, "True or False"),
    ],
)
def test_bad_options(wide, options, message):
    with pytest.raises(HdregError, match=message):
        hdols("y ~ unpen(D) + x1:x60", wide, **options)


def test_missing_cluster_labels(wide):
    wide["site"] = wide.site.where(wide.index != 4)
    with pytest.warns(HdregWarning, match="'site' \\(1\\)"):
        assert hdols("y ~ unpen(D) + x1:x60", wide, cluster="site").nobs == 29
    with pytest.raises(HdregError, match="'site' is missing in 1 fitted row"):
        hdols("y ~ unpen(D) + x1:x60", wide).get_robustcov_results(cluster="site")


@pytest.mark.parametrize("cov_type", ["HC2", "HC3", "CR2", "CR3"])
@pytest.mark.parametrize("kind", ["tall", "wide", "repeated rows", "tall with dummies"])
def test_shared_degrees_of_freedom_equal_those_found_one_by_one(kind, cov_type, rng):
    p = problem(kind, weighted=True)
    p = replace(p, T=np.column_stack([p.T, rng.normal(size=24)]))
    est = p.fit(cov_type=cov_type, cluster=np.arange(24) // 2 if cov_type[0] == "C" else None)._est
    sandwich, weights = est.covariance, est.design.row_weights(np.arange(3))
    eta = 12 / sandwich._total_variance_by_pairs(weights)
    assert sandwich.joint_reference(weights) == pytest.approx((eta - 2, (eta - 2) / eta), rel=1e-9)
    singly = [form.degrees_of_freedom() for form in sandwich._forms(weights)]
    assert_close(sandwich.degrees_of_freedom(np.tile(weights, (20, 1)))[:3], singly)
    assert_close(sandwich.degrees_of_freedom(weights), singly)


@pytest.mark.parametrize(
    ("repeating", "plain"),
    [("g", "unpen(g)"), ("I(2 * x1)", "x1"), ("I(site % 3) | site", "x1 | site")],
)
def test_controls_that_only_repeat_leave_the_default_of_least_squares(tall, repeating, plain):
    found, expected = (
        hdols(f"y ~ unpen(D) + x1 + {terms}", tall, cluster="site") for terms in (repeating, plain)
    )
    assert found.cov_type == expected.cov_type == "CR2"
    assert_close(found.conf_int().loc["D"], expected.conf_int().loc["D"])


def test_controls_that_add_up_to_the_treatment_keep_the_jackknife(tall):
    data = tall.assign(D=tall.site % 2)
    assert hdols("y ~ unpen(D) + x1 + C(site)", data, cluster="site").cov_type == "CR3"
