from fractions import Fraction

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hdreg import HDOLS
from hdreg.linalg.gram import GramFactorization
from hdreg.linalg.operators import Complement
from hdreg.linalg.squares import inner
from tests.oracles import HARD, KINDS, VARIANTS, Problem, assert_close, exact, hard_design, problem


@pytest.mark.parametrize(("weighted", "ridge"), VARIANTS)
@pytest.mark.parametrize("kind", KINDS)
def test_coefficients_and_residuals_equal_an_svd(kind, weighted, ridge):
    p = problem(kind, weighted, ridge)
    res = p.fit()
    assert_close(res.params, p.solve())
    assert_close(res.fittedvalues, p.X @ p.solve())
    assert res.df_resid == len(p.y) - np.linalg.matrix_rank(p.X)


@pytest.mark.parametrize(
    ("kind", "regime"),
    [
        *[(kind, "interpolating") for kind in ("wide", "square", "centred", "no T")],
        *[(kind, "classical") for kind in ("tall", "no W")],
        *[(kind, "mixed") for kind in ("repeated rows", "low rank", "tall with dummies")],
    ],
)
def test_regime(kind, regime):
    assert problem(kind).fit().regime == regime


@pytest.mark.parametrize("kind", HARD)
def test_the_80_digit_oracle_agrees_with_mpmath(kind):
    p = hard_design(kind, n=8, q=20)
    with mpmath.workdps(100):
        y, W, T = (mpmath.matrix(x.tolist()) for x in (p.y, p.W, p.T))
        precision = (W * W.T + T * T.T) ** -1
        free = (T.T * precision * T) ** -1 * T.T * precision
        P = precision - precision * T * free
        dual = P * y
        params = [*(free * y), *(W.T * dual)]
        loo = [dual[i] / P[i, i] for i in range(8)]
    for found, wanted in zip(exact(p.y, p.W, p.T), (params, loo), strict=True):
        np.testing.assert_allclose(found, np.array(wanted, dtype=float), rtol=1e-15)


@pytest.mark.parametrize("q", [60, 100])
@pytest.mark.parametrize("kind", HARD)
def test_hard_designs_against_80_digits(kind, q):
    p = hard_design(kind, q=q)
    params, loo = exact(p.y, p.W, p.T)
    res, tolerance = p.fit(), 1e-7 if kind == "condition 1e9" else 1e-9
    sizes = p.W.std(axis=0)
    assert res.regime == "interpolating"
    assert_close(res.params[:2], params[:2], tolerance)
    assert_close(res.params[2:] * sizes, params[2:] * sizes, tolerance)
    assert_close(res.loo_resid, loo, tolerance)


@pytest.mark.parametrize(
    ("kind", "fast"), [("wide", True), ("repeated rows", True), ("ill conditioned", False)]
)
def test_the_gram_route_is_taken_just_where_it_is_accurate(kind, fast):
    assert isinstance(problem(kind).fit()._est.design, GramFactorization) == fast


def test_rows_that_nearly_repeat_are_not_taken_for_repeats(rng):
    p = problem("repeated rows")
    p.W[[1, 7, 8]] += 1e-8 * rng.normal(size=(3, 40))
    assert p.fit().regime == "interpolating"
    assert_close(p.fit().params[:2], exact(p.y, p.W, p.T)[0][:2], 1e-6)


@pytest.mark.parametrize("free", range(7))
@pytest.mark.parametrize("noise", [0, 100])
def test_polynomials_keep_nine_digits_wherever_the_terms_stand(free, noise):
    """The design of NIST's Wampler problems, with a residual orthogonal to every quintic."""
    x = np.arange(21.0)
    X = np.vander(x, 6, increasing=True)
    y = X.sum(axis=1) + noise * np.resize([1, -6, 15, -20, 15, -6, 1], 21)
    np.testing.assert_allclose(HDOLS(y, X[:, free:], X[:, :free]).fit().params, 1, rtol=1e-9)


@pytest.mark.parametrize("free", [1, 11])
def test_a_tenth_degree_polynomial_has_full_rank(free, rng):
    X, y = np.vander(rng.uniform(-9, -3, 82), 11, increasing=True), rng.normal(size=82)
    with mpmath.workdps(80):
        expected = np.array(list(mpmath.lu_solve(X.tolist(), y.tolist())), dtype=float)
    res = HDOLS(y, X[:, free:], X[:, :free]).fit()
    assert res.regime == "classical"
    np.testing.assert_allclose(res.params, expected, rtol=1e-6)


@pytest.mark.parametrize("kind", ["wide", "very wide", "tall"])
def test_columns_in_the_span_of_T_get_exactly_zero(kind):
    p = problem(kind)
    extra = np.column_stack([np.full(24, 0.1), 1e9 * np.pi * p.T[:, 1], np.zeros(24)])
    res = HDOLS(p.y, np.hstack([p.W, extra]), p.T).fit()
    assert (res.params[-3:] == 0).all()
    assert_close(res.params[:-3], p.solve())


def test_an_extreme_outlier_keeps_its_loo_residual(rng):
    x, y = np.r_[1e7, rng.normal(size=19)], rng.normal(size=20)
    res = HDOLS(y, x, np.ones(20)).fit()
    slope, level = np.polyfit(x[1:], y[1:], 1)
    assert res.loo_resid[0] == pytest.approx(y[0] - level - slope * x[0], rel=1e-7)


def test_low_rank_inner_product_survives_cancellation(rng):
    basis = np.linalg.qr(np.column_stack([np.r_[1e3, rng.normal(size=11)], np.ones(12)]))[0]
    maker = Complement(basis)
    weights = 1 / maker.diagonal
    grouped = maker.grouped(weights, weights, None)
    exact_basis = np.vectorize(Fraction)(basis)
    whole = (np.eye(12, dtype=int) - exact_basis @ exact_basis.T).astype(float)
    expected = np.sum((whole * np.outer(weights, weights)) ** 2)
    assert inner(grouped, grouped) == pytest.approx(expected, rel=1e-8)


@given(
    n=st.integers(4, 14),
    q=st.integers(0, 35),
    m=st.integers(1, 2),
    rank=st.integers(1, 14),
    seed=st.integers(0, 999),
)
def test_any_shape_and_rank(n, q, m, rank, seed):
    rng = np.random.default_rng(seed)
    W = rng.normal(size=(n, rank)) @ rng.normal(size=(rank, q))
    p = Problem(rng.normal(size=n), W, rng.normal(size=(n, m)))
    res = p.fit()
    assert_close(res.params, p.solve(), 1e-8)
    assert_close(res.loo_resid, p.loo_map() @ p.y, 1e-8)


@given(kind=st.sampled_from(["wide", "tall", "repeated rows"]), seed=st.integers(0, 999))
def test_row_order_and_rotations_of_W_change_nothing(kind, seed):
    p, rng = problem(kind), np.random.default_rng(seed)
    rotation = np.linalg.qr(rng.normal(size=(p.W.shape[1],) * 2))[0]
    moved = Problem(p.y, p.W @ rotation, p.T).rows(rng.permutation(24)).fit()
    assert_close(moved.tvalues[:2], p.fit().tvalues[:2])
    assert_close(moved.sigma2, p.fit().sigma2)
