"""The routes for millions of cells, which lowered thresholds bring to small designs."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

from hdreg import HDOLS, SizeError, set_memory_limit
from hdreg.covariance.visible import Visibility
from hdreg.linalg import schur, tall_matrix, workspace
from hdreg.linalg.absorbed import AbsorbedEffects
from hdreg.linalg.operators import Complement
from hdreg.numerics import blas, blocks, threads


@pytest.fixture
def as_if_long(monkeypatch):
    for module in (threads, blas, tall_matrix):
        monkeypatch.setattr(module, "MANY_CELLS", 1)
    monkeypatch.setattr(tall_matrix, "_LONG", 1)
    monkeypatch.setattr(blas, "_THREADED", 1)
    monkeypatch.setattr(blocks, "BLOCK_CELLS", 64)


def clusters_of(rows, shuffled):
    codes = np.arange(rows) // 12
    return np.random.default_rng(1).permutation(codes) if shuffled else codes


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("offset", [0.0, 1e6])
@pytest.mark.parametrize("repeated", [False, True])
def test_a_weighted_fit_and_its_clustered_error(as_if_long, shuffled, offset, repeated):
    rng, n = np.random.default_rng(0), 360
    W = np.round(rng.normal(size=(n, 7)) * 1024) / 1024  # so that adding the offset is exact
    T = np.column_stack([np.ones(n), W[:, 0] + rng.normal(size=n)])
    y, weights, codes = rng.normal(size=n), rng.uniform(0.5, 2, n), clusters_of(n, shuffled)
    given = np.column_stack([W, W[:, 0]]) if repeated else W
    res = HDOLS(y, given + offset, T).fit(weights=weights, cov_type="CR1", cluster=codes)

    X = np.hstack([T, W]) * np.sqrt(weights)[:, None]
    row_weights = np.linalg.pinv(X)
    params = row_weights @ (y * np.sqrt(weights))
    residuals = y * np.sqrt(weights) - X @ params
    scores = np.bincount(codes, row_weights[1] * residuals)
    factor = 30 / 29 * (n - 1) / (n - 9)
    assert np.asarray(res.params)[1] == pytest.approx(params[1], rel=1e-10)
    assert np.asarray(res.params)[3:9] == pytest.approx(params[3:], rel=1e-9)
    assert np.asarray(res.bse)[1] == pytest.approx(np.sqrt(factor * scores @ scores), rel=1e-10)


@pytest.mark.parametrize("shuffled", [False, True])
def test_the_visible_share_of_estimates_in_turn(as_if_long, shuffled):
    rng, n = np.random.default_rng(0), 120
    basis = np.asfortranarray(np.linalg.qr(rng.normal(size=(n, 5)))[0])
    codes, root = clusters_of(n, shuffled), rng.uniform(0.5, 2, n)
    N, together = np.eye(n) - basis @ basis.T, np.equal.outer(codes, codes)
    visibility = Visibility(Complement(basis), codes)
    for a, shared in zip(basis.T, [0.5 * root, 0.2 * root, 3 * root], strict=False):
        noise = np.eye(n) + together * np.outer(shared, shared)
        expected = a @ (together * (N @ noise @ N)) @ a / (a @ noise @ a)
        assert visibility.share(a[None], shared) == pytest.approx(expected, rel=1e-12)


def model_of(rows, columns, kind):
    rng = np.random.default_rng(0)
    if kind == "sparse":
        W = sp.random(rows, columns, 0.02, random_state=rng)
    else:
        W = rng.normal(size=(rows, columns))
    if kind == "summed":
        W = W.cumsum(axis=0).cumsum(axis=1)
    if kind == "every scale":
        W *= 10 ** rng.uniform(-8, 8, columns)
    y, D = rng.normal(size=(2, rows))
    return HDOLS(y, W, np.column_stack([np.ones(rows), D]))


@pytest.mark.parametrize(
    "shape",
    [
        (20_000, 60, "dense"),
        (700, 350, "dense"),
        (20_000, 100, "sparse"),
        (700, 1000, "dense"),
        (500, 1200, "summed"),
        (300, 900, "every scale"),
    ],
    ids=str,
)
def test_an_estimate_of_memory_is_a_close_bound(monkeypatch, shape):
    str(model_of(40, 5, "dense").fit().summary())  # so that no import is measured
    model, estimates = model_of(*shape), []
    monkeypatch.setattr(workspace, "require_memory", lambda needed, *_: estimates.append(needed))
    tracemalloc.start()
    try:
        str(model.fit().summary())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= max(estimates) <= 1.5 * peak


def test_a_step_that_needs_more_than_the_fit_checks_for_itself():
    model = model_of(5000, 200, "dense")
    previous = set_memory_limit("14MB")
    try:
        model.fit()
        with pytest.raises(SizeError, match="Decomposing 5,000 rows"):
            model.fit(ridge="loo")
    finally:
        set_memory_limit(previous)


def test_two_large_factors_are_removed_in_two_threads(as_if_long, monkeypatch):
    monkeypatch.setattr(schur, "LARGE_FROM", 1)
    monkeypatch.setattr(schur, "MOST_LEVELS", 1)  # so that it must iterate
    rng = np.random.default_rng(0)
    workers, firms = np.arange(300) // 5, rng.permutation(300) % 20
    values = rng.normal(size=(300, 2))
    dummies = np.hstack([np.eye(60)[workers], np.eye(20)[firms]])
    expected = values - dummies @ np.linalg.lstsq(dummies, values, rcond=None)[0]
    assert AbsorbedEffects([workers, firms]).remove(values) == pytest.approx(expected, abs=1e-11)
