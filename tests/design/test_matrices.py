"""Matrices in a formula: against their columns in the frame, and the same in every storage."""

import pickle

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp

from hdreg import DataError, HdregError, HdregWarning, hdiv, hdols
from hdreg.design import matrices
from tests.oracles import assert_close

M = np.random.default_rng(5).poisson(0.7, size=(30, 40)) * np.linspace(0.5, 2, 40)
NAMES = [f"m{j + 1}" for j in range(40)]


def as_columns(data, matrix=M):
    return data.join(pd.DataFrame(matrix, data.index, NAMES))


def memory_mapped(matrix, folder):
    np.save(folder / "M.npy", matrix)
    return np.load(folder / "M.npy", mmap_mode="r")


HELD = {
    "numpy": lambda matrix, _: matrix,
    "memmap": memory_mapped,
    "sparse": lambda matrix, _: sp.coo_array(matrix),
    "dask": lambda matrix, _: da.from_array(matrix, chunks=(20, 25)),
    "frame": lambda matrix, _: pd.DataFrame(matrix)[::-1],
    "polars": lambda matrix, _: pl.DataFrame(matrix),
    "series": lambda matrix, _: pd.Series(list(matrix))[::-1],
}


def with_lists(kind, data, matrix):
    cells = [None if np.isnan(row).all() else row for row in matrix]
    lists = [None if cell is None else cell.tolist() for cell in cells]
    if kind in ("arrays", "lists"):
        return data.assign(M=pd.Series(cells if kind == "arrays" else lists, dtype=object))
    if kind.startswith("polars"):
        dtype = pl.List(pl.Float64) if kind == "polars list" else pl.Array(pl.Float64, 40)
        return pl.from_pandas(data).with_columns(M=pl.Series(lists, dtype=dtype))
    table = pa.Table.from_pandas(data).append_column("M", pa.array(lists))
    return table if kind == "arrow" else table.to_pandas(types_mapper=pd.ArrowDtype)


def assert_same(res, wanted):
    assert_close(res.params, wanted.params.to_numpy())
    assert_close(res.loo_resid, wanted.loo_resid)
    assert_close(res.sigma2, wanted.sigma2)


@pytest.mark.half_slow
@pytest.mark.parametrize("kind", HELD)
def test_a_matrix_is_its_columns_in_every_storage(wide, kind, tmp_path, monkeypatch):
    monkeypatch.setattr(matrices, "_COPY_BYTES", 0)
    data, gapped = wide.assign(y=wide.y.mask(wide.index == 4)), M.copy()
    gapped[7, 3] = np.nan
    held = HELD[kind](gapped, tmp_path)  # noqa: F841
    with pytest.warns(HdregWarning, match=r"2 of 30 rows.*'held' \(1\)"):
        res = hdols("y ~ unpen(D) + x1:x5 + g + block(held)", data, weights="w")
    columns = as_columns(data).drop([4, 7])
    wanted = hdols("y ~ unpen(D) + x1:x5 + g + block(m1:m40)", columns, weights="w")
    assert_same(res, wanted)
    assert_close(res.ovb("held").bias, wanted.ovb("m1:m40").bias)
    assert_close(res.predict(data).dropna().drop(4), columns.y)
    assert_same(pickle.loads(pickle.dumps(res)), wanted)
    in_memory = hdols("y ~ unpen(D) + x1:x5 + g + block(M[columns.index])", columns, weights="w")
    assert_close(res.effect().conf_int(), in_memory.effect().conf_int())


@pytest.mark.parametrize(
    "kind", ["arrays", "lists", "polars list", "polars array", "arrow", "arrow types"]
)
def test_a_list_column_is_a_block_of_its_own(wide, kind):
    gapped = M.copy()
    gapped[0] = np.nan
    data = with_lists(kind, wide[["y", "D", "x1", "x2"]], gapped)
    with pytest.warns(HdregWarning, match=r"'M' \(1\).*missing='fill'"):
        res = hdols("y ~ unpen(D) + .", data)
    assert_same(res, hdols("y ~ unpen(D) + x1 + x2 + block(m1:m40)", as_columns(wide)[1:]))
    assert list(res.blocks.index) == ["M", "other controls"] and res.params.index[-1] == "M[39]"
    assert_close(res.predict(data), wide.y.mask(wide.index == 0))


def test_each_matrix_stays_in_its_storage(wide):
    words, lazy = sp.csr_matrix(M), da.from_array(M)  # noqa: F841
    res = hdols("y ~ x1:x5 + block(words + lazy + M)", wide)
    kinds = [type(part.matrix()) for part in res._est.sample.W.parts]
    assert kinds == [np.ndarray, sp.csc_matrix, da.Array, np.ndarray]
    assert_close(sp.csr_matrix(res.model.W).toarray()[:, 5:], np.tile(M, 3))


def test_a_matrix_is_standardized_as_one_variable(wide, rng):
    rotation = np.linalg.qr(rng.normal(size=(40, 40)))[0]
    fits = [
        hdols("y ~ unpen(D) + x1:x5 + block(A, 2)", {**wide, "A": held}, standardize=True)
        for held in (M, 50 * M @ rotation + 3)
    ]
    by_hand = as_columns(wide, M / np.sqrt(2 * M.var(axis=0, ddof=1).mean()))
    by_hand.loc[:, "x1":"x5"] /= wide.loc[:, "x1":"x5"].std()
    wanted = hdols("y ~ unpen(D) + x1:x5 + m1:m40", by_hand)
    for res in fits:
        assert_close(res.loo_resid, wanted.loo_resid)
        assert_close(res.diagnostics().imbalance.loc["A"], fits[0].diagnostics().imbalance.loc["A"])
    # Omitting a few of its columns leaves the scale of the others.
    assert_close(fits[0].ovb(["A[0]", "A[39]"]).bias, wanted.ovb(["m1", "m40"]).bias)
    assert_close(fits[0].ovb().params["A"], wanted.ovb("m1:m40").bias)


def test_reports_name_a_matrix_and_not_its_columns(wide):
    res = hdols("y ~ unpen(D) + x1:x3 + block(M)", wide.assign(y=wide.y + 9 * M[:, 39]))
    effect = res.effect(method="randomized")
    shown = [res.summary(top=50), res.ovb().summary(), effect.balance, effect.ovb().summary()]
    shown.append([label.get_text() for label in res.plot_coefficients().get_yticklabels()])
    plt.close()
    assert not any("M[" in str(one) for one in shown)
    differences = M[wide.D == 1].mean(axis=0) - M[wide.D == 0].mean(axis=0)
    wanted = np.sqrt(np.mean(differences**2) / M.var(axis=0, ddof=1).mean())
    assert effect.balance.loc["M", "before"] == pytest.approx(wanted)
    assert list(effect.ovb().tidy().index) == ["M", "other controls", "remainder"]


def test_a_matrix_may_be_free_added_later_or_a_control_of_hdiv(wide):
    data = as_columns(wide).assign(few=list(M[:, :3]), X=wide.D + wide.z)
    assert_same(hdols("y ~ unpen(few) + x1:x60", data), hdols("y ~ unpen(m1:m3) + x1:x60", data))
    short = hdols("y ~ unpen(D) + x1:x60", data)
    for added, written in (("few", "block(m1:m3)"), ("block(M, 3)", "block(m1:m40, 3)")):
        long = hdols(f"y ~ unpen(D) + x1:x60 + {written}", data)
        assert_close(short.ovb(added).long, long.params["D"])
    iv, wanted = (hdiv(f"y ~ [X ~ z] + x1:x9 + block({x})", data) for x in ("M", "m1:m40"))
    assert_close(iv.anderson_rubin(), wanted.anderson_rubin())
    assert_close(iv.predict(data), wanted.predict(data))


class TestNewRows:
    @pytest.fixture
    def fitted(self, wide):
        train = M[:15]  # noqa: F841
        res = hdols("y ~ unpen(D) + x1:x5 + block(train)", wide[:15])
        plain = hdols("y ~ unpen(D) + x1:x5 + block(m1:m40)", as_columns(wide)[:15])
        return res, plain.predict(as_columns(wide))

    def test_they_come_beside_the_frame_or_as_lists(self, wide, fitted):
        (res, wanted), new = fitted, wide[15:]
        for held in (M[15:], sp.csr_matrix(M[15:]), da.from_array(M[15:])):
            pd.testing.assert_series_equal(res.predict({**new, "train": held}), wanted[15:])
        assert_close(res.predict(new.assign(train=list(M[15:]))), wanted[15:])
        with pytest.raises(DataError, match="has 39 columns, and the fitted one 40"):
            res.predict({**new, "train": M[15:, 1:]})

    def test_the_fits_own_rows_need_none(self, wide, fitted):
        res, wanted = fitted
        rows = wide[:15][::-2]
        shifted = wanted[rows.index] + res.params["D"]
        assert_close(res.predict(rows.assign(D=rows.D + 1)), shifted)

    def test_other_rows_with_the_same_labels_are_refused(self, wide, fitted):
        for new in (wide[15:].reset_index(drop=True), wide[15:], pl.from_pandas(wide[15:])):
            with pytest.raises(DataError, match="their own rows of the matrix train"):
                fitted[0].predict(new)

    def test_a_frame_goes_by_its_labels_and_names(self, wide, fitted):
        frame = pd.DataFrame(M, columns=NAMES)
        res = hdols("y ~ unpen(D) + x1:x5 + block(frame)", wide[:15])
        assert res.params.index[-1] == "frame[m40]"
        assert_close(res.predict(wide[15:]), fitted[1][15:])
        assert_close(res.predict({**wide, "frame": frame.iloc[::-1, ::-1]}), fitted[1])
        with pytest.raises(DataError, match="their own rows of the matrix frame"):
            res.predict(wide[15:].reset_index(drop=True))

    def test_code_is_named_as_the_formula_writes_it(self, wide, fitted):
        res = hdols("y ~ unpen(D) + x1:x5 + block(M[:15])", wide[:15])
        assert_close(res.predict({**wide, "M[:15]": M}), fitted[1])
        with pytest.raises(DataError, match=r"no matrix 'M'. Name each .* 'M\[:15\]'"):
            res.predict({**wide, "M": M})
        with pytest.raises(DataError, match="no matrix 'M'"):
            res.predict(wide[:15].assign(M=list(M[15:])))


def test_a_later_change_is_harmless_or_noticed(wide, monkeypatch):
    held, cells = M.copy(), list(M.copy())
    res = hdols("y ~ unpen(D) + e + block(held)", wide.assign(e=cells))
    held[0], cells[1][:] = 9.0, 9.0
    wanted = hdols("y ~ unpen(D) + e + block(M)", wide.assign(e=list(M)))
    assert res.effect().conf_int() == wanted.effect().conf_int()
    monkeypatch.setattr(matrices, "_COPY_BYTES", 0)
    res = hdols("y ~ unpen(D) + block(held)", wide)
    held[0] = 0.0
    with pytest.raises(DataError, match="has changed since the fit"):
        res.effect()


@pytest.mark.parametrize(
    ("terms", "values", "message"),
    [
        ("e", [[1.0, 2.0]] * 29 + [[1.0]], r"'e' must be equally long.*1 row \(29\)"),
        ("e", [[1.0]] * 29 + [2.0], "'e' must be equally long"),
        ("e", [2.0] + [[1.0]] * 29, "'e' must be equally long"),
        ("unpen(M[:, :3])", 0, r"block\(M, penalty=0\)"),
        ("e", [["a"]] * 30, "'e' must hold real numbers"),
        ("e", [[[1.0]]] * 30, "'e' must hold real numbers"),
        ("e", [[]] * 30, "'e' is empty"),
        ("e", [[np.inf]] * 30, "'e' is infinite"),
        ("D:e", [[1.0]] * 30, "matrix 'e' in an interaction"),
        ("block(M[1:])", 0, r"30 rows, but the matrix M\[1:\] has 29"),
        ("block(M[:, :0])", 0, "is empty"),
        ("block(M[None])", 0, "must be a vector or a matrix"),
        ("block(NAMES)", 0, "NAMES is a list of text"),
        ("block(HELD)", 0, "neither a column of the data nor a matrix"),
        ("M", 0, r"add block\(M\)"),
    ],
)
def test_a_faulty_matrix_is_named(wide, terms, values, message):
    with pytest.raises(HdregError, match=message):
        hdols(f"y ~ unpen(D) + {terms}", wide.assign(e=values))


def test_tuples_stay_labels_and_a_stack_stays_columns(wide):
    data = wide.assign(pair=list(zip(wide.g, wide.h, strict=True)), e=list(M))
    res = hdols("y ~ pair + np.stack(e)", data)
    assert len(res.params) == 1 + 6 + 40 and res.blocks.empty


@pytest.mark.parametrize("as_cells", [list, np.ndarray.tolist])
def test_a_change_to_lists_that_ovb_would_add_is_noticed(wide, as_cells):
    data = wide.assign(e=as_cells(M[:, :3].copy()))
    res = hdols("y ~ unpen(D) + x1:x9", data)
    assert_close(res.ovb("e").long, hdols("y ~ unpen(D) + x1:x9 + e", data).params["D"], 1e-3)
    data.e[4][0] = 9.0
    with pytest.raises(DataError, match="lists in 'e' have changed"):
        res.ovb("e")


def test_unused_words_change_nothing(wide):
    plain, padded = (
        hdols("y ~ unpen(D) + x1:x9 + block(A)", {**wide, "A": A}, standardize=True)
        for A in (M, np.c_[M, np.zeros((30, 500))])
    )
    assert_close(padded.params["D"], plain.params["D"])
    assert_close(padded.effect().conf_int(), plain.effect().conf_int(), 1e-7)


def test_a_dot_does_not_pass_over_a_matrix(wide):
    data = {"y": wide.y, "x1": wide.x1, "A": M}
    assert len(hdols("y ~ . + block(A)", data).params) == 42
    with pytest.raises(HdregError, match="does not take the matrix 'A'"):
        hdols("y ~ .", data)


def test_lists_as_text_are_named(wide):
    with pytest.warns(UserWarning, match="'e' looks like lists that were turned into text"):
        hdols("y ~ e", wide.assign(e=[str(row) for row in M]))
