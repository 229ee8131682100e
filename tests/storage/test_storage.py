import math
import time
import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import hdreg
from hdreg import HDOLS, DataError, HdregWarning, SizeError, hdols
from hdreg.design import matrices as arrays
from hdreg.linalg.tall_matrix import Implicit
from hdreg.numerics import blocks as storage
from hdreg.storage import dask_storage
from tests.oracles import HARD, assert_close, hard_design, problem


@pytest.fixture
def small_blocks(monkeypatch):
    """Make small arrays take the paths of large ones."""
    monkeypatch.setattr(storage, "BLOCK_CELLS", 64)
    monkeypatch.setattr(arrays, "_COPY_BYTES", 0)


def stored(how, W, folder):
    if how == "memmap":
        np.save(folder / "W.npy", W)
        return np.load(folder / "W.npy", mmap_mode="r")
    return sp.csr_array(W) if how == "sparse" else da.from_array(W, chunks=(13, 37))


def assert_same_fit(p, W, **options):
    res, dense = HDOLS(p.y, W, p.T).fit(**options), HDOLS(p.y, p.W, p.T).fit(**options)
    assert res.regime == dense.regime
    for name in ("params", "bse", "loo_resid"):
        assert_close(getattr(res, name), getattr(dense, name))
    np.testing.assert_allclose(res.sigma2, dense.sigma2, rtol=1e-9)
    assert_close(res.loo_params(["t2", "x3"]), dense.loo_params(["t2", "x3"]))
    assert_close(res.predict(W[:5], 1 - p.T[:5]), dense.predict(p.W[:5], 1 - p.T[:5]))
    assert_close(res.ovb("x1:x3").coefficients, dense.ovb("x1:x3").coefficients)
    assert_close(res.ovb().table.sort_index(), dense.ovb().table.sort_index())
    intervals = res.get_prediction(W[:3], p.T[:3]).summary_frame(0.2)
    assert_close(intervals, dense.get_prediction(p.W[:3], p.T[:3]).summary_frame(0.2))


@pytest.mark.half_slow
@pytest.mark.parametrize("how", ["sparse", "memmap", "dask"])
@pytest.mark.parametrize("kind", ["very wide", "centred", "repeated rows", "low rank", "tall"])
def test_every_storage_gives_the_dense_fit(how, kind, tmp_path, small_blocks):
    p = problem(kind, weighted=True)
    W = stored(how, p.W, tmp_path)
    assert_same_fit(p, W)
    assert_same_fit(p, W, standardize=True, weights=p.weights, ridge=0.5, cov_type="HC2")


# At condition 1e9 rounding alone moves the answer by 1e-8; test_solvers.py checks that design.
@pytest.mark.half_slow
@pytest.mark.parametrize("how", ["sparse", "memmap", "dask"])
@pytest.mark.parametrize("kind", [kind for kind in HARD if kind != "condition 1e9"])
def test_every_storage_on_hard_designs(how, kind, tmp_path, small_blocks):
    p = hard_design(kind, q=150)
    assert_same_fit(p, stored(how, p.W, tmp_path))


@pytest.mark.parametrize("standardize", [False, True])
def test_truly_sparse_with_empty_rows_and_columns(standardize):
    p = problem("wide")
    p.W = sp.random(24, 400, 0.03, random_state=1).toarray()
    p.W[:3], p.W[:, 5] = 0, 0.1
    assert_same_fit(p, sp.csr_matrix(p.W), standardize=standardize)


@pytest.mark.parametrize("ridge", [0.0, 0.7])
@pytest.mark.parametrize("kind", ["tall", "tall with dummies"])
def test_tall_sparse_designs_give_every_statistic(kind, ridge):
    p = problem(kind, weighted=True, ridge=ridge)
    p.W = np.column_stack([p.W, 1e6 + p.y**2, np.zeros(24), np.full(24, 0.7)])
    options = {"weights": p.weights, "ridge": ridge}
    assert_same_fit(p, sp.csc_matrix(p.W), **options)
    res, dense = HDOLS(p.y, sp.csc_matrix(p.W), p.T).fit(**options), p.fit()
    assert isinstance(res._est.design.P.factor, Implicit)
    for statistic in (
        lambda r: r.get_robustcov_results("HC2").pvalues,
        lambda r: r.get_robustcov_results("CR2", cluster=np.arange(24) // 3).pvalues,
        lambda r: r.get_robustcov_results("CR3", cluster=np.arange(24) % 2).pvalues,
        lambda r: r.ritest(reps=20).distribution,
        lambda r: r.sensitivity(benchmark="x1").bounds,
        lambda r: r.ridge_path(),
    ):
        assert_close(statistic(res), statistic(dense))


def test_a_tall_factor_is_never_dense(rng):
    n, levels = 40_000, 600
    frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=["y", "D", "x"])
    frame["g"] = rng.integers(0, levels, n)
    assert peak_bytes(lambda: hdols("y ~ unpen(D) + x + C(g)", frame).summary()) < 4 * n * levels
    within = frame - frame.groupby("g").transform("mean")
    expected = np.linalg.lstsq(within[["D", "x"]], within.y, rcond=None)[0]
    assert_close(hdols("y ~ unpen(D) + x + C(g)", frame).params[["D", "x"]], expected)


@pytest.mark.parametrize("dtype", ["int8", "float32", "bool"])
def test_narrow_types_give_the_float64_fit(dtype, rng, small_blocks):
    p = problem("very wide")
    narrow = (100 * rng.integers(0, 2, p.W.shape)).astype(dtype)
    p.W = narrow.astype(float)
    assert_same_fit(p, narrow)


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_sparse_and_narrow_data_are_never_float64_as_a_whole(rng):
    n, q = 200, 150_000
    y, T = rng.normal(size=n), np.ones(n)
    entries = (np.ones(q), (rng.integers(0, n, q), np.arange(q)))
    for W in (sp.csr_matrix(entries), rng.integers(0, 3, (n, q), dtype=np.int8)):
        assert peak_bytes(lambda W=W: HDOLS(y, W, T).fit(standardize=True).summary()) < 2 * n * q


def test_a_large_array_that_changes_after_the_fit_is_noticed(small_blocks):
    p = problem("wide")
    res = p.fit()
    p.W[[0, 1], 7] = p.W[[1, 0], 7]
    with pytest.raises(DataError, match="changed since the fit"):
        res.ovb("x1:x3")


def test_a_small_array_is_copied():
    p = problem("wide")
    res, expected = p.fit(), p.solve()
    p.W[:], p.y[:], p.T[:] = 0, 0, 0
    assert_close(res.params, expected)


@pytest.mark.parametrize("how", ["sparse", "memmap", "dask"])
def test_missing_and_infinite_values_in_W(how, tmp_path, small_blocks):
    p = problem("wide")
    p.W[4, 9], p.y[6] = np.nan, np.nan
    with pytest.warns(HdregWarning, match="2 of 24 rows.*'x10'"):
        res = HDOLS(p.y, stored(how, p.W, tmp_path), p.T).fit()
    assert_close(res.params, p.without_rows([4, 6]).solve())
    p.W[5, 2] = np.inf
    with pytest.raises(DataError, match="'x3' is infinite"):
        HDOLS(p.y, stored(how, p.W, tmp_path), p.T).fit()


def test_sparse_pandas_columns(wide):
    names = [f"x{j}" for j in range(1, 61)]
    wide[names] = wide[names].where(wide[names] > 0.3, 0.0)
    frame = wide.astype(dict.fromkeys(names, pd.SparseDtype(float, 0)))
    formula = "y ~ unpen(D + x1) + age + x2:x60 + D:(x1:x9)"
    res, dense = (hdols(formula, data, standardize=True) for data in (frame, wide))
    assert sp.issparse(res.model.W)
    assert_close(res.params, dense.params)
    assert_close(res.predict(wide), dense.predict(frame))
    assert res.ovb("z", "D").bias == pytest.approx(dense.ovb("z", "D").bias)


def test_a_factor_with_many_levels_is_sparse(rng):
    a, b = rng.integers(0, 30, (2, 150))
    frame = pd.DataFrame({"y": rng.normal(size=150), "D": rng.normal(size=150), "a": a, "b": b})
    res = hdols("y ~ unpen(D) + C(a):C(b)", frame)
    dummies = np.eye(900)[a + 30 * b]
    assert sp.issparse(res.model.W)
    assert_close(res.params["D"], HDOLS(frame.y, dummies, res.model.T).fit().params["t2"])


@pytest.fixture
def limit():
    yield hdreg.set_memory_limit
    hdreg.set_memory_limit(None)


def test_the_memory_limit_refuses_and_can_be_overridden(wide, limit, monkeypatch):
    monkeypatch.setenv("HDREG_MEMORY_LIMIT", "40KB")
    with pytest.raises(SizeError, match=r"30 rows and 62 columns needs about .* limit is 40.0 KB"):
        hdols("y ~ unpen(D) + x1:x60", wide)
    assert limit(math.inf) is None
    assert hdols("y ~ unpen(D) + x1:x60", wide).nobs == 30
    with pytest.raises(hdreg.OptionError, match="positive size"):
        limit("plenty")


def test_oversized_requests_are_refused_before_allocating(limit):
    limit("2GB")
    frame = pd.DataFrame(np.ones((20, 5001)), columns=["y", *(f"x{j}" for j in range(1, 5001))])
    huge = sp.csr_matrix((100_000, 200_000))

    def attempts():
        with pytest.raises(SizeError, match="20,833,337,500 terms.*limit is 2.0 GB.*sparse.*Dask"):
            hdols("y ~ (x1:x5000)**3", frame)
        with pytest.raises(SizeError, match="100,000 rows.*sparse.*Dask"):
            HDOLS(np.ones(100_000), huge).fit()

    assert peak_bytes(attempts) < 20e6


def test_progress_on_the_default_scheduler_does_not_flood(monkeypatch, capsys):
    monkeypatch.setattr(dask_storage, "_QUIET_SECONDS", 0.0)
    monkeypatch.setattr(dask_storage, "_REDRAW_SECONDS", math.inf)

    def slow(block):
        time.sleep(0.1)
        return block

    dask_storage.DaskStorage(da.ones((3, 4)).map_blocks(slow, meta=np.ones((0, 0)))).gaps()
    shown = capsys.readouterr()
    bars = shown.err.split("\r")[1:]
    assert "100% Completed" in bars[-1] and sum("100%" not in bar for bar in bars) <= 1
    assert not shown.out
