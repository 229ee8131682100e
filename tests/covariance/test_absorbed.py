import itertools
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from hdreg import hdols
from tests.oracles import Problem, assert_close
from tests.panels import panel

LAYOUTS = ["one way", "two ways", "disconnected", "nested", "three ways", "many levels"]
REGIMES = ["tall", "wide", "mixed", "low rank", "ill"]
VARIANTS = [(None, 0.0), ("precision", 0.0), ("sampling", 0.0), ("sampling", 2.0), (None, 2.0)]
# A Latin square: each regime meets each layout and each variant.
CASES = [
    (kind, regime, *VARIANTS[(i + j) % 5])
    for (i, kind), (j, regime) in itertools.product(enumerate(LAYOUTS), enumerate(REGIMES))
]


def assert_same_inference(absorbed, formed):
    tests = [res.t_test("t1 = 0, t2 = 1").summary_frame() for res in (absorbed, formed)]
    for column in tests[0]:
        assert_close(tests[0][column], tests[1][column])


@pytest.mark.half_slow
@pytest.mark.parametrize(("kind", "regime", "weight_type", "ridge"), CASES)
def test_absorbing_equals_dummies(kind, regime, weight_type, ridge):
    p, unit, year = panel(kind, regime, weight_type is not None)
    options = {"ridge": ridge, "weight_type": weight_type or "precision"}
    both = absorbed, formed = p.absorbed(**options), p.formed(**options)
    assert (absorbed.regime, absorbed.df_resid) == (formed.regime, formed.df_resid)
    assert_close(absorbed.params, formed.params[absorbed.params.index])
    assert_close(absorbed.bse, formed.bse[absorbed.params.index])
    for name in ("loo_resid", "fittedvalues", "rsquared", "loo_rsquared"):
        assert_close(getattr(absorbed, name), getattr(formed, name))
    np.testing.assert_allclose(absorbed.sigma2[1:], formed.sigma2[1:], rtol=1e-9)
    for cov_type, cluster in [("HC2", None), ("CR2", unit), ("CR3", year), ("CR2", unit // 9)]:
        assert_same_inference(*(r.get_robustcov_results(cov_type, cluster=cluster) for r in both))


@pytest.mark.parametrize("regime", ["tall", "mixed", "wide"])
def test_sparse_controls(regime):
    p, unit, _ = panel("many levels", regime, weighted=True)
    W = p.W * (np.random.default_rng(0).random(p.W.shape) < 0.3)
    W[:, 2] = unit % 2
    absorbed, formed = replace(p, W=sp.csr_matrix(W)).absorbed(), replace(p, W=W).formed()
    assert_close(absorbed.params, formed.params[absorbed.params.index])
    assert_close(absorbed.loo_resid, formed.loo_resid)
    assert_same_inference(*(r.get_robustcov_results(cluster=unit) for r in (absorbed, formed)))


@pytest.mark.parametrize(("regime", "ridge"), [("wide", 0.0), ("mixed", 0.0), ("tall", 2.0)])
def test_the_full_estimate_leaves_the_effects_free(regime, ridge):
    p, *_ = panel("one way", regime, weighted=True)
    rows = np.bincount(p.factors[0])[p.factors[0]] > 1
    literal = Problem(p.y, np.hstack([p.T, p.W]), p.dummies, p.weights, ridge)
    L = (literal.loo_map() * literal.root[:, None] / literal.root)[rows]
    expected = np.sum((L @ (literal.root * p.y)) ** 2) / np.sum(L**2)
    assert p.absorbed(ridge=ridge).sigma2["full"] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(("regime", "ridge"), [("tall", 0.0), ("tall", 2.0), ("wide", 0.0)])
@pytest.mark.parametrize("size", [None, 1, 9])
def test_sampling_weights_equal_the_literal_cr2(regime, ridge, size):
    p, unit, _ = panel("two ways", regime, weighted=True)
    groups = np.arange(len(unit)) if size is None else unit // size
    literal = Problem(p.y, p.W, np.hstack([p.T, p.dummies]), p.weights, ridge)
    C = literal.coefficient_map()
    R = np.eye(len(unit)) - literal.X @ C
    if regime == "wide":
        B = C[literal.T.shape[1] :]
        R = B.T @ B / p.weights[:, None]
    V = []
    for g in np.unique(groups):
        values, vectors = np.linalg.eigh(R[groups == g] @ R[groups == g].T)
        kept = values > 1e-12 * np.abs(R).max() ** 2
        root = vectors[:, kept] / np.sqrt(values[kept]) @ vectors[:, kept].T
        V.append(C[0, groups == g] @ root @ R[groups == g])
    V = np.array(V)
    res = p.absorbed(ridge=ridge, weight_type="sampling")
    res = res.get_robustcov_results("CR2", cluster=groups) if size else res.get_robustcov_results()
    assert res.bse["t1"] == pytest.approx(np.linalg.norm(V @ p.y), rel=1e-9)
    df = np.sum(V**2) ** 2 / np.sum((V @ V.T) ** 2)
    assert res.df_inference["t1"] == pytest.approx(df, rel=1e-9)


def test_hc3_takes_its_degrees_of_freedom_from_the_working_model(tall):
    X, w = np.column_stack([tall.D, tall.age, np.ones(90)]), tall.w.to_numpy()
    C = np.linalg.solve(X.T * w @ X, X.T * w)
    R = np.eye(90) - X @ C
    V = (C[0] / R.diagonal())[:, None] * R
    res = hdols("y ~ unpen(D + age)", tall, weights="w", weight_type="sampling", cov_type="HC3")
    assert res.df_inference["D"] == pytest.approx(np.sum(V**2) ** 2 / np.sum((V @ V.T) ** 2))


@pytest.mark.parametrize("weight_type", ["precision", "sampling"])
@pytest.mark.parametrize("errors", [{"cov_type": "HC2"}, {"cluster": "site"}], ids=["HC2", "CR2"])
def test_dummies_for_singletons_under_weights(tall, errors, weight_type):
    """Their blocks hold only rounding, of either sign, so there are many of them."""
    data = tall.assign(site=np.where(tall.index < 30, 100 + tall.index, tall.site))
    formed, absorbed = (
        hdols(f"y ~ unpen(D) {effects}", data, weights="w", weight_type=weight_type, **errors)
        for effects in ("+ unpen(C(site))", "| site")
    )
    assert formed.bse["D"] == pytest.approx(absorbed.bse["D"]) and "nan" not in str(
        formed.summary()
    )


def test_a_ridge_leaves_alone_a_cluster_that_its_effects_fit_exactly():
    p, unit, _ = panel("two ways", "tall", weighted=False)
    res = p.formed(ridge=2.0).get_robustcov_results("CR2", cluster=unit)
    kept = unit < 15
    factors = [codes[kept] for codes in p.factors]
    fewer = replace(p, y=p.y[kept], W=p.W[kept], T=p.T[kept], factors=factors).formed(ridge=2.0)
    expected = fewer.get_robustcov_results("CR2", cluster=unit[kept]).bse["t1"]
    assert res.bse["t1"] == pytest.approx(expected, rel=1e-9)


def test_leverages_keep_their_digits_where_a_light_row_connects_two_panels():
    p, unit, _ = panel("disconnected", "tall", weighted=True)
    row, other = np.flatnonzero(unit == 0)[0], np.flatnonzero(unit == 1)[0]
    p.factors[1][row], p.weights[row] = p.factors[1][other], 1e-7
    rest = np.arange(len(unit)) != row
    assert_close(p.absorbed().loo_resid[rest], p.formed().loo_resid[rest], 1e-11)
