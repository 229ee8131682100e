"""Labels and values arrive unchanged, and every use of labels gets the same checks."""

import io
from decimal import Decimal

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp

from hdreg import HDOLS, DataError, HdregWarning, hdols
from tests.oracles import assert_close

USES = {
    "factor": lambda d: hdols("y ~ C(u)", d),
    "cluster": lambda d: hdols("y ~ x1", d, cluster="u"),
    "later cluster": lambda d: hdols("y ~ x1", d).get_robustcov_results(cluster=d.u),
    "strata": lambda d: hdols("y ~ unpen(D)", d).ritest(reps=9, strata="u"),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["North", "north ", "South"], "case, spaces or stray marks"),
        (pd.Categorical(["North", "NORTH", "South"]), "case, spaces or stray marks"),
        (["12", "12.0", "13"], "stray marks"),
        (np.array([12, "12 ", 13], dtype=object), "numbers or text"),
        (["North", "", "South"], "missing value"),
        ([0.1 + 0.2, 0.3, 1.0], "only by rounding"),
        ([1e17, 2e17, 3e17], "identifiers merge"),
        (np.float32([1, 2, 3e7]), "identifiers merge"),
    ],
)
def test_doubtful_labels_warn_in_every_use(tall, use, labels, message):
    with pytest.warns(HdregWarning, match=f"u.*{message}"):
        USES[use](tall.assign(u=pd.Series(labels).take(np.arange(90) % 3).array))


@pytest.mark.parametrize("use", ["u", "u^h"])
@pytest.mark.parametrize(
    "twin",
    [
        *("Ohio\x7f", "O\u00adhio", "\u202aOhio", "\x1b[1mOhio\x1b[0m", "Ohio_x000D_", "Ohio\\n"),
        *('<a href="#">Ohio</a>', "&#79;hio", "**Ohio**", "`Ohio`", "\\textbf{Ohio}", "[Ohio](x)"),
    ],
    ids=ascii,
)
def test_a_label_that_differs_only_by_control_characters_or_markup(tall, twin, use):
    data = tall.assign(u=np.resize(["Ohio", twin, "Utah", "Iowa", "Maine"], 90))
    for formula, cluster in ((f"y ~ x1 | {use}", None), ("y ~ x1", use)):
        with pytest.warns(HdregWarning, match="stray marks"):
            hdols(formula, data, cluster=cluster)


def test_labels_whose_marks_mean_something_stay_apart(tall):
    labels = ["<5", ">5", "5", "A+", "A-", "a<b", "[0, 5)", "(0, 5]", "C", "C#"]
    assert len(hdols("y ~ 0 + C(u)", tall.assign(u=np.resize(labels, 90))).params) == 10


@pytest.mark.parametrize("use", USES)
def test_lists_are_no_labels(tall, use):
    with pytest.raises(DataError, match="lists or arrays"):
        USES[use](tall.assign(u=[[k % 3] for k in range(90)]))


IDS = [None, *(2**60 + k // 9 for k in range(1, 90))]
WITH_IDS = {
    "nullable": lambda d: d.assign(u=pd.array(IDS, "Int64")),
    "unsigned": lambda d: d.assign(u=pd.array([k and k + 2**63 for k in IDS], "UInt64")),
    "decimal": lambda d: d.assign(u=[k and Decimal(k) for k in IDS]),
    "arrow-backed": lambda d: d.assign(u=pd.array(IDS, "int64[pyarrow]")),
    "polars": lambda d: pl.from_pandas(d).with_columns(u=pl.Series(IDS)),
    "arrow": lambda d: pa.Table.from_pandas(d).append_column("u", pa.array(IDS)),
    "dict": lambda d: d.to_dict("list") | {"u": IDS},
}


@pytest.mark.filterwarnings("ignore:1 of 90 rows")
@pytest.mark.parametrize("container", WITH_IDS)
def test_large_identifiers_stay_apart(tall, container):
    formula = "y ~ unpen(C(u)) + I(x1.groupby(u).rank()) + I(x2 * (u % 2))"
    res = hdols(formula, WITH_IDS[container](tall), cluster="u")
    want = hdols(formula, tall.assign(u=tall.index // 9)[1:], cluster="u")
    assert_close(res.params, want.params)
    assert_close(res.bse, want.bse)


@pytest.mark.filterwarnings("ignore:1 of 90 rows")
@pytest.mark.parametrize(
    "column",
    [list, pl.Series, pa.array, lambda ids: np.ma.masked_equal([k or 0 for k in ids], 0)],
)
def test_large_identifiers_as_an_argument(tall, column):
    want = hdols("y ~ x1", tall[1:], cluster=np.arange(1, 90) // 9)
    assert_close(hdols("y ~ x1", tall, cluster=column(IDS)).bse, want.bse)


def test_a_partly_labelled_stata_variable_warns(tall):
    file = io.BytesIO()
    tall.to_stata(file, value_labels={"site": {0: "none"}, "D": {0: "no", 1: "yes"}})
    data = pd.read_stata(io.BytesIO(file.getvalue()))
    with pytest.warns(HdregWarning, match="'site'.*29 numbers.*'none'.*convert_categoricals"):
        hdols("y ~ site", data)
    assert hdols("y ~ D + C(site)", data).model.W.shape == (90, 32)


@pytest.mark.parametrize("ordered", [False, True])
def test_arrow_dictionaries_keep_their_order(tall, ordered):
    table = pa.Table.from_pandas(tall.astype({"g": pd.CategoricalDtype(list("cab"), ordered)}))
    for data in (table, table.to_pandas(types_mapper=pd.ArrowDtype)):
        assert hdols("y ~ unpen(g)", data).model.exog_names[1:] == ["g[T.a]", "g[T.b]"]


def test_unused_columns_of_any_type_are_left_alone(tall):
    odd = {"s": pl.struct("x1", "g"), "l": pl.concat_list("x1", "x2"), "n": pl.lit(None)}
    frame = pl.from_pandas(tall).with_columns(**odd).with_columns(a=pl.col("l").list.to_array(2))
    union = pa.UnionArray.from_sparse(pa.array([0] * 90, pa.int8()), [pa.array(range(90))])
    for data in (frame, frame.to_arrow(), pa.Table.from_pandas(tall).append_column("s", union)):
        assert_close(hdols("y ~ x1 + g", data).params, hdols("y ~ x1 + g", tall).params)


@pytest.mark.parametrize("role", range(3))
@pytest.mark.parametrize("wrap", [lambda x: x, da.from_array])
def test_masks_are_missing_values(tall, role, wrap):
    arrays = [tall.y.to_numpy(), tall[["x1"]].to_numpy(), np.c_[np.ones(90, int), tall.site]]
    want = HDOLS(*(array[1:] for array in arrays)).fit()
    arrays[role] = np.ma.array(arrays[role], copy=True)
    arrays[role][0] = np.ma.masked
    arrays[role] = wrap(arrays[role])
    with pytest.warns(HdregWarning, match="1 of 90"):
        assert_close(HDOLS(*arrays).fit().params, want.params)


@pytest.mark.parametrize("dtype", [int, np.int8, bool])
def test_sparse_whole_numbers_in_y_and_T(tall, dtype):
    y, T = tall[["D"]].to_numpy(dtype), np.c_[np.ones(90), tall.x2 > 0].astype(dtype)
    want = HDOLS(y, tall.x1, T).fit().params
    assert_close(HDOLS(sp.csr_array(y), tall.x1, sp.coo_array(T)).fit().params, want)


@pytest.mark.parametrize("term", ["u", "I(2 * u)", "unpen(u)"])
def test_a_sparse_column_filled_with_na(tall, term):
    gappy = tall.z.mask(tall.index < 4)
    sparse = pd.arrays.SparseArray(gappy, dtype=pd.SparseDtype(float, pd.NA))
    with pytest.warns(HdregWarning, match="4 of 90"):
        res = hdols(f"y ~ {term}", tall.assign(u=sparse))
    assert_close(res.params, hdols(f"y ~ {term}", tall.assign(u=gappy)[4:]).params)


@pytest.mark.filterwarnings("ignore:1 of 90 rows")
@pytest.mark.parametrize("formula", ["u ~ x1", "y ~ u + x1", "y ~ np.log(u) + x1"])
def test_the_error_quotes_the_bad_cell_even_in_a_dropped_row(tall, formula):
    tall["u"] = tall.z.astype(str)
    tall.loc[0, ["u", "x1"]] = "(years)", np.nan
    with pytest.raises(DataError, match=r"such as '\(years\)'"):
        hdols(formula, tall)
