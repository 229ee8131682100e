"""Lazy frames as data: the same fit as the collected frame, from just the columns in use."""

import dask.dataframe as dd
import numpy as np
import polars as pl
import pytest

from hdreg import FormulaError, OptionError, SizeError, hdiv, hdols, set_memory_limit, simulate
from hdreg.formula.mentions import mentioned_columns
from hdreg.tables.header import Header
from tests.oracles import assert_close


def unreadable(_):
    raise AssertionError("A column that the fit does not use was read.")


def in_polars(data):
    trap = pl.col("y").map_batches(unreadable, return_dtype=pl.Float64)
    return pl.from_pandas(data).lazy().with_columns(trap=trap)


def in_dask(data):
    frame = dd.from_pandas(data, npartitions=2)
    return frame.assign(trap=frame["y"].map(unreadable, meta=("y", float)))


LAZY = pytest.mark.parametrize("lazy", [in_polars, in_dask])


@LAZY
def test_only_the_columns_in_use_are_read(wide, lazy):
    formula = "y ~ unpen(D) + x1:x40 + block(cols('x5?')) + np.log(age) + g | h"
    options = {"cluster": "site", "weights": "w"}
    res, wanted = hdols(formula, lazy(wide), **options), hdols(formula, wide, **options)
    assert_close(res.tidy().iloc[:, :2], wanted.tidy().iloc[:, :2])
    assert_close(res.predict(lazy(wide)), wide.y)
    assert_close(hdiv("y ~ [D ~ z] + x1", lazy(wide)).params, hdiv("y ~ [D ~ z] + x1", wide).params)
    for later in (lambda: res.ovb("z"), lambda: res.get_robustcov_results(cluster="z")):
        with pytest.raises(FormulaError, match="'z' was not read from the lazy frame"):
            later()
    with pytest.raises(FormulaError, match="no column 'agee'.*'age'"):
        hdols("y ~ agee", lazy(wide))


@LAZY
def test_their_size_is_checked_first(lazy):
    data = lazy(simulate.treatment(2000, 100, "normal", seed=0))
    before = set_memory_limit("2 MB")
    try:
        assert hdols("y ~ D + x1", data).nobs == 2000
        with pytest.raises(SizeError, match="101 columns and 2,000 rows of the lazy frame"):
            hdols("y ~ x1:x100", data)
    finally:
        set_memory_limit(before)


def test_another_kind_of_data_is_named_with_its_package():
    with pytest.raises(ValueError, match=r"not numpy\.ndarray"):
        hdols("y ~ x", np.ones((3, 2)))


NAMES = ["y", "a b", "Sepal.Length", "x1", "id", "x2", "x3", "x9", "g_1", "g_2", "log(x)", "µ"]


@pytest.mark.parametrize(
    ("formula", "others", "wanted"),
    [
        ("y ~ `a b` + Sepal.Length.abs()", [], ["y", "a b", "Sepal.Length"]),
        ("y ~ lag(x1:x3, 0:2, by='id')", [], ["y", "x1", "id", "x2", "x3"]),
        ("y~id:x1:x3", [], ["y", "x1", "id", "x2", "x3"]),
        ("y ~ block(cols('g_*')) + I(x9 * .5)", [], ["y", "x9", "g_1", "g_2"]),
        ("y ~ cols(x3, g_1)", ["a b + id^x1"], ["y", "a b", "x1", "id", "x3", "x9", "g_1"]),
        ("y ~ log(x) + np.exp(μ)", [], ["y", "log(x)", "µ"]),
        ("y ~ . - x1", [], NAMES),
        ("y~block(.)", [], NAMES),
    ],
)
def test_the_columns_that_a_formula_mentions(formula, others, wanted):
    assert mentioned_columns(Header(NAMES), formula, others) == wanted


def test_an_expression_is_not_a_column(wide):
    with pytest.raises(OptionError, match="weights must be one column's name"):
        hdols("y ~ x1:x5", pl.from_pandas(wide).lazy(), weights=pl.col("w"))


def test_a_lazy_frame_serves_as_a_matrix(wide):
    M = wide.loc[:, "x1":"x40"]
    res = hdols("y ~ block(M)", {"y": wide.y, "M": pl.from_pandas(M).lazy()})
    assert_close(res.params, hdols("y ~ x1:x40", wide).params)


def test_options_may_be_dask_series(wide):
    lazy = dd.from_pandas(wide, npartitions=2)
    res = hdols("y ~ x1:x5", lazy, weights=lazy.w, cluster=lazy.h)
    assert_close(res.bse, hdols("y ~ x1:x5", wide, weights="w", cluster="h").bse)
