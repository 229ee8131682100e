"""Each shortcut against the plain route, and the progress line."""

import io
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from hdreg import HDOLS, HdregWarning, hdols, progress
from hdreg.design import matrices
from hdreg.linalg import solve
from hdreg.numerics import blas
from hdreg.storage import local as storage
from tests.oracles import Problem, assert_close, exact, hard_design, problem


@pytest.mark.parametrize("largest", [2, 127, 30_000])
@pytest.mark.parametrize("order", ["C", "F"])
def test_the_gram_matrix_of_integers_is_exact(largest, order, rng):
    W = np.asarray(rng.integers(-largest, largest + 1, (20, 5000)), np.int16, order=order)
    W[0] = largest
    gram = storage.DenseStorage(W).select(np.arange(19), np.arange(1, 5000)).raw_gram(None)
    whole = W[:19, 1:].astype(np.int64)
    assert (gram == np.tril(whole @ whole.T)).all()


@pytest.mark.parametrize("condition", [1e4, 1e6, 1e7])
def test_a_second_gram_product_is_as_accurate_as_qr(condition):
    p = hard_design(f"condition {condition}")
    res, (params, loo) = p.fit(), exact(p.y, p.W, p.T)
    assert res._est.design._reduction.half is not None
    assert_close(res.params, params, 1e-16 * condition)
    assert_close(res.loo_resid, loo, 1e-16 * condition)


@pytest.mark.parametrize("ridge", [0.0, 1e-6])
def test_a_second_gram_product_finds_dependent_rows(ridge, monkeypatch):
    p = problem("ill conditioned", weighted=True, ridge=ridge)
    p.W[1], p.T[1] = p.W[0], p.T[0]
    refined = p.fit(cov_type="HC2")
    monkeypatch.setattr(solve, "reduce_by_refinement", lambda *_: None)
    plain = p.fit(cov_type="HC2")
    assert refined._est.design._reduction.half is not None and refined.df_resid == 1
    for name in ("params", "bse", "loo_resid", "sigma2"):
        assert_close(getattr(refined, name), getattr(plain, name))


@pytest.mark.parametrize("closeness", [1.0, 0.05, 1e-7])
def test_long_columns_get_an_orthonormal_basis(closeness, rng):
    a = rng.normal(size=(5000, 1)) + closeness * rng.normal(size=(5000, 6))
    a = np.asfortranarray(a * np.geomspace(1e-8, 1e8, 6))
    basis, triangle = blas.thin_qr(a.copy(order="F"), overwrite=True)
    assert_close(basis.T @ basis, np.eye(6), 1e-14)
    assert_close(basis @ triangle / np.abs(a).max(axis=0), a / np.abs(a).max(axis=0), 1e-13)


def test_a_long_panel_equals_the_demeaned_fit(rng):
    unit, X = rng.integers(0, 900, 12_000), rng.normal(size=(12_000, 4))
    data = pd.DataFrame(X, columns=list("yDab")).assign(unit=unit)
    within = X - data.groupby("unit").transform("mean").to_numpy()
    want = Problem(within[:, 0], within[:, 2:4], within[:, 1:2]).fit().params
    assert_close(hdols("y ~ unpen(D) + a + b | unit", data).params, want)


def test_a_frame_of_separate_columns_of_mixed_types(rng):
    X = rng.integers(0, 9, (30, 150))
    kinds = np.resize([np.int8, float, np.float32, np.int64], 150)
    data = pd.concat({f"x{j}": pd.Series(X[:, j].astype(kinds[j])) for j in range(150)}, axis=1)
    assert (X[:, 1:] == hdols("x0 ~ x1:x149", data).model.W).all()


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("stream", [Terminal, io.StringIO])
def test_progress_shows_only_where_someone_watches(stream, monkeypatch, rng):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.0)
    monkeypatch.setattr(matrices, "_COPY_BYTES", 0)
    HDOLS(rng.normal(size=100), rng.normal(size=(100, 22_000))).fit(standardize=True)
    shown = sys.stderr.getvalue()
    assert (
        ("reading the controls, 0%" in shown and shown.endswith("\r"))
        if stream is Terminal
        else not shown
    )


def test_an_interrupt_frees_the_line(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    with pytest.raises(KeyboardInterrupt):
        for _ in progress.tracked(range(5), "working"):
            raise KeyboardInterrupt
    assert not progress._Line.busy


@pytest.mark.parametrize(
    ("shape", "said"), [((50, 200), "Fitting 50 rows and 200 columns"), ((200, 30), "Factorizing")]
)
def test_minutes_of_work_are_foretold(shape, said, monkeypatch, rng):
    monkeypatch.setattr(progress, "_MINUTE_OF_WORK", 2e5)
    with pytest.warns(HdregWarning, match=rf"{said} will take about [34] minutes on two cores"):
        HDOLS(rng.normal(size=shape[0]), rng.normal(size=shape)).fit()


def test_a_long_loop_says_how_many_minutes_are_left(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    clock = iter([0.0, 0.0, 60.0])
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: next(clock, 60.0)))
    list(progress.tracked(range(5), "working"))
    assert "working, 20%, about 4 minutes left" in sys.stderr.getvalue()
