"""Data that changes after the fit gives the fitted result or an error. One test for each guard."""

from types import SimpleNamespace

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse as sp

from hdreg import HDOLS, DataError, HdregWarning, hdols
from hdreg.design import matrices
from hdreg.tables import snapshot, table
from tests.oracles import assert_close, problem

CHANGED = "changed since the fit"
MODEL = "x0 ~ unpen(x1) + x4:x59"
in_place = pytest.mark.skipif(not table.COPY_ON_WRITE, reason="pandas 2 frames are always copied")


@pytest.fixture
def large(monkeypatch):
    """Make small data count as large."""
    monkeypatch.setattr(matrices, "_COPY_BYTES", 0)
    monkeypatch.setattr(table, "_SHARE_CELLS", 100)
    monkeypatch.setattr(snapshot, "_COPY_CELLS", 0)


@pytest.fixture
def array(rng):
    return np.asfortranarray(rng.normal(size=(20, 60)))


def frame_on(array):
    return pd.DataFrame(array, columns=[f"x{j}" for j in range(60)], copy=False)


@pytest.mark.parametrize("value", [5.0, np.nan, np.inf])
@pytest.mark.parametrize("read", [lambda res: res.params, lambda res: res.model.W])
def test_a_large_array(large, value, read):
    p = problem("wide")
    res = p.fit()
    p.W[3, 7] = value
    with pytest.raises(DataError, match=CHANGED):
        read(res)


def test_a_large_array_with_a_missing_row(large):
    p = problem("wide")
    p.W[0] = np.nan
    with pytest.warns(HdregWarning):
        res = p.fit()
    p.W[3, 7] = 5.0
    with pytest.raises(DataError, match=CHANGED):
        res.params  # noqa: B018


def test_small_arrays_are_copies():
    p = problem("wide")
    want, res = p.solve(), p.fit()
    p.W[:], p.y[:], p.T[:] = 1, 1, 1
    assert_close(res.params, want)


def test_a_model_that_waits_for_its_fit_keeps_y_and_T(large):
    p = problem("wide")
    want, model = p.solve(), HDOLS(p.y, p.W, p.T)
    p.y[:], p.T[:] = 1, 1
    assert_close(model.fit().params, want)


def test_y_T_weights_and_a_sparse_W_are_copies(large):
    p = problem("wide", weighted=True)
    want, W = p.solve(), sp.csc_matrix(p.W)
    res = HDOLS(p.y, W, p.T).fit(weights=p.weights)
    W.data[:], p.y[:], p.T[:], p.weights[:] = 1, 1, 1, 1
    assert_close(res.params, want)
    assert_close(res.model.T[:, 1], problem("wide").T[:, 1])


@pytest.mark.parametrize("chunk", [np.array, sp.coo_matrix])
def test_the_source_of_a_dask_array(chunk):
    p = problem("wide")
    source = SimpleNamespace(factor=1.0)
    W = da.from_array(p.W, chunks=(-1, 15))
    W = W.map_blocks(lambda block: chunk(source.factor * block), meta=np.zeros((0, 0)))
    res = HDOLS(p.y, W, p.T).fit()
    assert res.ovb("x1:x3").bias == pytest.approx(p.fit().ovb("x1:x3").bias)
    source.factor = 1.001
    with pytest.raises(DataError, match=CHANGED):
        res.ovb("x1:x3")


def test_assigning_to_a_dask_array():
    p = problem("wide")
    W = da.from_array(p.W, chunks=(-1, 15))
    res = HDOLS(p.y, W, p.T).fit()
    W[0] = 9.0
    assert_close(res.params, p.solve())


@in_place
def test_pandas_copies_a_shared_block_before_it_writes(large, array):
    want = hdols("x0 ~ unpen(x1) + x2:x59", frame_on(array.copy())).params
    data = frame_on(array[:, :]).iloc[:, 2:].copy()
    data["x0"], data["x1"] = array[:, 0], array[:, 1]  # blocks of their own
    res = hdols("x0 ~ unpen(x1) + x2:x59", data)
    assert np.shares_memory(res._est.sample.W.parts[0].array, data["x9"].to_numpy())
    data.iloc[3, 20] = 9.0
    assert_close(res.params, want)


@in_place
@pytest.mark.parametrize(
    "read", [lambda res: res.params, lambda res: res.get_robustcov_results(cluster="x9")]
)
def test_the_array_under_a_shared_block(large, array, read):
    res = hdols(MODEL, frame_on(array))
    array[:, 9] = array[:, 9] > 0
    with pytest.raises(DataError, match=CHANGED):
        read(res)


@in_place
def test_the_array_under_columns_outside_the_model(large, array):
    res = hdols(MODEL, frame_on(array))
    array[3, 2] = 9.0
    with pytest.raises(DataError, match=CHANGED):
        res.ovb("x2")


def test_a_small_frame_and_its_index_are_copied(array):
    want, labels = hdols(MODEL, frame_on(array.copy())).ovb("x2").bias, np.arange(20)
    data = frame_on(array)
    data.index = pd.Index(labels, copy=False)
    res = hdols(MODEL, data)
    array[:], labels[:] = 0.0, 0
    assert res.ovb("x2").bias == want and res.resid.index.is_unique and res.model.endog.all()


def test_the_array_under_an_arrow_column(wide):
    values = wide.age.to_numpy().copy()
    wide["age"] = pd.arrays.ArrowExtensionArray(pa.array(values))
    data = pd.DataFrame({**wide, "age": pd.arrays.ArrowExtensionArray(pa.array(values))})
    res = hdols("y ~ unpen(D) + x1:x60", data)
    values[0] = 0.0
    with pytest.raises(DataError, match=CHANGED):
        res.ovb("age")


@pytest.mark.parametrize("term", ["I(z * m)", "I(z * other.m)", "I(z * options.k)", "f(z, other)"])
def test_the_callers_variables_are_kept_as_they_were(tall, term):
    m, options = tall.w.to_numpy().copy(), SimpleNamespace(k=2.0)
    other = pd.DataFrame({"m": m})

    def f(values, frame):
        return values * frame.m

    res = hdols(f"y ~ {term}", tall)
    m[:], other["m"], options.k = 0.0, 0.0, 0.0
    assert_close(res.predict(tall), res.fittedvalues)


def test_a_function_that_changes_is_noticed(tall):
    power = [2]

    def raised(values):
        return values ** power[0]

    res = hdols("y ~ raised(z)", tall)
    power[0] = 3
    with pytest.warns(HdregWarning, match="something that has changed"):
        res.predict(tall.assign(z=tall.z + 1))
