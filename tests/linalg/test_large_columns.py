"""A few columns in far larger units, against 80-digit arithmetic and the QR route."""

from dataclasses import replace

import dask.array as da
import mpmath
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from hdreg import hdols
from hdreg.checks.balance import imbalance_norms
from hdreg.linalg import solve
from hdreg.linalg.large_columns import UpdatedFactorization
from tests.oracles import Problem, assert_close, exact
from tests.panels import assert_same_statistics, frame


def dollars(kind, n=24, q=50, seed=0):
    rng = np.random.default_rng(seed)
    W, income = rng.normal(size=(n, q)), np.round(np.exp(rng.normal(10, 0.7, n)))
    W[:, [3, 17, 30]] = {
        "powers": np.column_stack([income, income**2, income**3]),
        "scales": W[:, [3, 17, 30]] * [1e4, 1e9, 1e15],
        "a total": np.column_stack([income, income[::-1], income + income[::-1]]),
        "one that T absorbs": np.column_stack([income, income**2, 1e7 * (np.arange(n) % 2)]),
    }[kind]
    return Problem(rng.normal(size=n), W, np.column_stack([np.ones(n), np.arange(n) % 2]))


def is_updated(res):
    return isinstance(res._est.design, UpdatedFactorization)


def assert_exact(p, res):
    params, loo = exact(p.y, p.W, p.T)
    assert_close(res.params, params)
    assert_close(res.loo_resid, loo)
    return params


@pytest.mark.parametrize("kind", ["powers", "scales", "a total", "one that T absorbs"])
def test_against_80_digits(kind):
    p = dollars(kind)
    res = p.fit()
    params = assert_exact(p, res)
    assert is_updated(res)
    if kind in ("powers", "scales"):  # each tiny coefficient has its own digits
        np.testing.assert_allclose(res.params.iloc[[5, 19, 32]], params[[5, 19, 32]], rtol=1e-9)


@given(st.integers(0, 10**6), st.lists(st.floats(2, 14), min_size=1, max_size=3))
def test_any_few_scales(seed, exponents):
    rng = np.random.default_rng(seed)
    W = rng.normal(size=(12, 30))
    W[:, : len(exponents)] *= 10 ** np.array(exponents)
    p = Problem(rng.normal(size=12), W, np.column_stack([np.ones(12), rng.normal(size=12)]))
    assert_exact(p, p.fit())


@pytest.mark.half_slow
@pytest.mark.parametrize("without", [None, 1])
@pytest.mark.parametrize("kind", ["powers", "scales", "a total", "one that T absorbs"])
def test_each_eigenvalue_has_its_digits(kind, without):
    p = dollars(kind)
    T = p.T if without is None else p.T[:, :1]
    with mpmath.workdps(80):
        free, W = mpmath.matrix(T.tolist()), mpmath.matrix(p.W.tolist())
        left = W - free * (free.T * free) ** -1 * (free.T * W)
        wanted, vectors = mpmath.eigsy(left * left.T)
    wanted = np.array(wanted.tolist(), dtype=float)[T.shape[1] :, 0]
    vectors = np.array(vectors.tolist(), dtype=float)[:, T.shape[1] :]
    values, ours = p.fit()._est.design.spectrum(without)
    np.testing.assert_allclose(values, wanted, rtol=1e-9)
    assert_close(np.abs(ours.T @ vectors), np.eye(len(values)))


@pytest.mark.half_slow
@pytest.mark.parametrize("options", [{}, {"ridge": 3.0, "weights": "w"}, {"cov_type": "HC2"}])
@pytest.mark.parametrize("effects", ["", "| year"])
def test_every_statistic_equals_that_of_the_qr_route(effects, options, monkeypatch):
    data = frame(units=8, controls=90).assign(x2=lambda d: 1e5 * np.exp(d.x2 / 2))
    data = data.assign(x9=data.x2**2, trade=data.trade / 3)
    formula = f"y ~ unpen(D) + x1:x90 {effects}"
    res = hdols(formula, data, **options)
    monkeypatch.setattr(solve, "factorize_by_update", lambda controls: None)
    plain = hdols(formula, data, **options)
    assert is_updated(res) and not is_updated(plain)
    assert_close(res.sigma2, plain.sigma2)
    assert str(res.summary()) == str(plain.summary())
    assert_same_statistics(res, plain, data)
    for cov_type in ("CR2", "CR3"):
        tables = (x.get_robustcov_results(cov_type, cluster="state").tidy() for x in (res, plain))
        assert_close(*(table.loc["D"][:7].astype(float) for table in tables))


def test_an_outcome_that_the_large_columns_nearly_explain():
    p = dollars("powers")
    p = replace(p, y=p.y + 3 * p.W[:, 3])
    params = assert_exact(p, p.fit())
    trace = np.trace(p.fit()._est.design.P.matrix)
    assert p.fit().sigma2["Wc"] == pytest.approx(np.sum(params[2:] ** 2) / trace, rel=1e-9)


@pytest.fixture(params=["update", "qr"])
def either_route(request, monkeypatch):
    if request.param == "qr":
        monkeypatch.setattr(solve, "factorize_by_update", lambda controls: None)
    return request.param


@pytest.mark.half_slow
@pytest.mark.parametrize("ridge", [0.0, 5.0])
@pytest.mark.parametrize("kind", ["powers", "scales"])
def test_the_imbalance_and_the_full_estimate_against_80_digits(kind, ridge, either_route):
    p = replace(dollars(kind), ridge=ridge)
    n = len(p.y)
    with mpmath.workdps(80):
        W, T = mpmath.matrix(p.W.tolist()), mpmath.matrix(p.T.tolist())
        K = W * W.T + ridge * mpmath.eye(n)
        weights = K**-1 * T * (T.T * K**-1 * T) ** -1
        imbalance = float(mpmath.norm(W.T * weights[:, 1]))
        P = np.array(((K + T * T.T) ** -1).tolist(), dtype=float)
    L = P / P.diagonal()[:, None]
    res = p.fit()
    assert res.sigma2["full"] == pytest.approx(np.sum((L @ p.y) ** 2) / np.sum(L**2), rel=1e-9)
    assert_close(imbalance_norms(res._est.design, np.array([1])), [imbalance])


@pytest.mark.parametrize("store", [np.asarray, sp.csr_matrix])
def test_the_bias_of_omitting_a_column_equals_a_refit(store, either_route):
    p = dollars("scales")
    res = replace(p, W=store(p.W)).fit()
    for at in (3, 5, 17, 30):
        short = exact(p.y, np.delete(p.W, at, axis=1), p.T)[0][1]
        bias = res.ovb(treatment=res.params.index[1]).table["bias"][res.params.index[2 + at]]
        assert bias == pytest.approx(short - res.params.iloc[1], rel=1e-9)


@pytest.mark.parametrize("store", [sp.csr_matrix, lambda W: da.from_array(W, chunks=(-1, 20))])
def test_any_storage(store, either_route):
    p = dollars("powers", q=120)  # so many that the QR route reads them a block at a time
    res = replace(p, W=store(p.W)).fit()
    assert_exact(p, res)
    assert is_updated(res) == (either_route == "update")


def test_repeated_rows_keep_the_route_unless_a_large_column_tells_them_apart(monkeypatch):
    p = dollars("powers")
    p.W[2] = p.W[0]
    res = p.fit()
    apart = replace(p, W=p.W + 1e4 * np.outer(np.arange(24) == 2, np.arange(50) == 3))
    assert is_updated(res) and not is_updated(apart.fit())
    assert_exact(apart, apart.fit())
    monkeypatch.setattr(solve, "factorize_by_update", lambda controls: None)
    for name in ("params", "bse", "loo_resid", "sigma2"):
        assert_close(getattr(res, name), getattr(p.fit(), name))
    (values, vectors), wanted = (x._est.design.spectrum() for x in (res, p.fit()))
    np.testing.assert_allclose(values, np.sort(wanted[0]), rtol=1e-9)
    assert_close(vectors @ vectors.T, wanted[1] @ wanted[1].T)


def test_a_large_column_that_is_one_rows_dummy_is_left_to_qr():
    p = dollars("powers")
    p.W[:, 8] = 1e9 * (np.arange(24) == 5)
    assert not is_updated(p.fit())
    assert_close(p.fit().params, exact(p.y, p.W, p.T)[0])
