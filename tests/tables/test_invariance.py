"""No result depends on the order of rows or columns, the index, or the container."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from hdreg import HDOLS, hdols
from tests.oracles import assert_close

N = 24
FORMULAS = [
    "y ~ unpen(D) + x1:x30 + f + I(x1 - m) + center(x2):C(k)",
    "y ~ unpen(D + f) + x1:x3 + I(x4 - x4.groupby(k).transform('max') * m)",
    "y ~ unpen(D) + x1:x30 + I(x1 * m) | f + k",
]
CONTAINERS = {
    "pandas": lambda d: d,
    "arrow-backed": lambda d: d.astype({k: pd.ArrowDtype(pa.array(d[k]).type) for k in d}),
    "polars": pl.from_pandas,
    "arrow": lambda d: pa.Table.from_pandas(d, preserve_index=False),
}
INDEXES = {
    "default": lambda i: pd.RangeIndex(len(i)),
    "carried": pd.Index,
    "repeated": lambda i: pd.Index(i % 5),
    "text": lambda i: pd.Index([f"row {k}" for k in i]),
    "levels": lambda i: pd.MultiIndex.from_arrays([i // 4, i % 4], names=["unit", "time"]),
}
COLUMNS = {
    "series": lambda s: s,
    "array": lambda s: s.to_numpy(),
    "list": list,
    "polars": pl.from_pandas,
    "arrow": pa.array,
}


def study(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        rng.normal(size=(N, 32)), columns=["y", "extra", *(f"x{j + 1}" for j in range(30))]
    )
    data = data.assign(
        D=1.0 * (rng.permutation(N) % 2),
        f=rng.permutation(np.resize(list("abc"), N)),
        k=rng.permutation(N) % 2,
        g=[f"site {k}" for k in rng.permutation(N) % 8],
        w=rng.uniform(1, 2, N),
        own=rng.normal(size=N),
    )
    data.loc[3, "y"] = data.loc[7, "x2"] = np.nan
    return data


@st.composite
def forms(draw, choices):
    """The same data held in another way, and a function that gives a column to go with it."""
    container, index = draw(st.sampled_from(list(CONTAINERS))), draw(st.sampled_from(list(INDEXES)))
    kinds, seed = draw(st.permutations(list(choices))), draw(st.integers(0, 99))

    def hold(data):
        rng, picks = np.random.default_rng(seed), iter(kinds * 3)
        order = rng.permutation(N)
        frame = data.iloc[order, rng.permutation(data.shape[1])].set_axis(INDEXES[index](order))
        by_label = container in ("pandas", "arrow-backed") and index != "repeated"

        def column(name):
            kind, values = next(picks), frame[name]
            shuffled = kind == "series" and by_label
            return COLUMNS[kind](values.iloc[rng.permutation(N)] if shuffled else values)

        return frame, CONTAINERS[container], column, order

    return hold


def results(res, cluster, order, *new):
    fitted = np.argsort(order[~np.isin(order, [3, 7])])
    robust, back = res.get_robustcov_results("CR3", cluster=cluster), np.argsort(order)
    return [
        *(res.params.sort_index(), res.bse.sort_index(), robust.bse["D"], res.sigma2),
        *(res.loo_resid.iloc[fitted], res.loo_params(["D"]).iloc[fitted], res.df_inference["D"]),
        res.predict(*new).iloc[back],
        res.get_prediction(*new).summary_frame(0.2).iloc[back],
        res.ovb("x1 + x3", "D").bias,
        res.sensitivity("D").robustness_value,
        res.diagnostics("D").confounding_pvalue,
    ]


def by_formula(formula, frame, contain, column, order):
    m, data = column("own"), contain(frame)  # noqa: F841
    res = hdols(formula, data, cluster=column("g"), weights=column("w"))
    # The draws follow the order of the rows, so they are compared within this order.
    by_name, by_value = (res.ritest("D", 5, s, False).distribution for s in ("k", column("k")))
    assert_close(by_value, by_name)
    return [*results(res, column("g"), order, data), res.ovb("extra", "D").bias]


def by_arrays(q, frame, contain, column, order):
    W = frame.loc[:, frame.columns.isin([f"x{j + 1}" for j in range(q)])]
    T = frame.loc[:, frame.columns.isin(["D", "k"])].assign(one=1.0)
    res = HDOLS(frame.y, contain(W), contain(T)).fit(cluster=column("g"), weights=column("w"))
    return results(res, column("g"), order, contain(W.iloc[:, ::-1]), contain(T.iloc[:, ::-1]))


@cache
def as_made(run, model, seed):
    data = study(seed)
    return run(model, data, pd.DataFrame, data.get, np.arange(N))


def assert_invariant(run, model, seed, hold):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "2 of 24 rows|Jackknife|.*depends on the other rows")
        for got, want in zip(
            run(model, *hold(study(seed))), as_made(run, model, seed), strict=True
        ):
            assert_close(got, want, 1e-8)


@given(st.integers(0, 99), st.sampled_from(FORMULAS), forms(COLUMNS))
def test_formulas(seed, formula, hold):
    assert_invariant(by_formula, formula, seed, hold)


@given(st.integers(0, 99), st.sampled_from([3, 30]), forms(COLUMNS))
def test_arrays(seed, q, hold):
    assert_invariant(by_arrays, q, seed, hold)
