"""missing="fill", against frames that were filled by hand."""

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp

from hdreg import HDOLS, DataError, HdregWarning, hdiv, hdols
from tests.oracles import assert_close

CONTROLS = [f"x{j + 1}" for j in range(60)]


@pytest.fixture
def gapped(wide, rng):
    data = wide.copy()
    columns = [*CONTROLS, "z", "g", "site"]
    data[columns] = data[columns].mask(rng.random((30, len(columns))) < 0.15)
    return data


def by_hand(data, fitted):
    labels = {"g": data.g.fillna("zz"), "site": data.site.fillna(99)}
    return data.assign(**labels).fillna(fitted[[*CONTROLS, "z"]].mean())


@pytest.mark.half_slow
@pytest.mark.parametrize(
    "terms",
    [
        "x1:x60",
        "(x1:x5)**2 + np.log(z) + I(x1 * x6) + I(x2**2) + z.clip(1.5, 2.5)",
        "g + C(site) + g:x1 + D:x2 + x3:x60",
        "block(x1:x9) + block(x10:x60, 3) + block(g)",
    ],
)
@pytest.mark.parametrize("options", [{}, {"standardize": True, "ridge": 2.0, "weights": "w"}])
def test_it_is_the_fit_of_the_filled_frame(gapped, terms, options):
    formula, fitted = f"y ~ unpen(D) + {terms}", gapped[:25]
    before = gapped.copy()
    res = hdols(formula, fitted, missing="fill", **options)
    wanted = hdols(formula, by_hand(fitted, fitted), **options)
    assert_close(res.params, wanted.params.to_numpy())
    assert_close(res.sigma2, wanted.sigma2)
    new = gapped[25:].assign(site=[0, 1, 2, np.nan, 3])
    assert_close(res.predict(new), wanted.predict(by_hand(new, fitted)))
    assert_close(res.predict(new.iloc[3]), res.predict(new)[3:4])
    pd.testing.assert_frame_equal(gapped, before)


def test_every_container_gives_the_same(gapped):
    formula = "y ~ unpen(D) + x1:x60 + g + (x1):(x2)"
    wanted = hdols(formula, gapped, missing="fill").params
    sparse = gapped.astype(dict.fromkeys(CONTROLS[:9], pd.SparseDtype(float, 0)))
    objects = gapped.astype({"x1": object, "g": "category"})
    in_polars = pl.from_arrow(pa.Table.from_pandas(gapped))
    for data in (in_polars, gapped.convert_dtypes(), sparse, objects):
        assert_close(hdols(formula, data, missing="fill").params[wanted.index], wanted)


@pytest.mark.parametrize("held", [np.array, sp.csr_matrix, lambda W: da.from_array(W, (9, 25))])
def test_arrays_and_matrices_are_filled_in_every_storage(gapped, held):
    W, T = gapped[CONTROLS].to_numpy(), np.column_stack([np.ones(30), gapped.D])
    wanted = hdols("y ~ unpen(D) + x1:x60", gapped[:25], missing="fill")
    on_arrays = HDOLS(gapped.y[:25], held(W[:25]), T[:25]).fit(missing="fill")
    matrix = hdols("y ~ unpen(D) + block(W)", {**gapped[:25], "W": held(W[:25])}, missing="fill")
    assert_close(on_arrays.predict(held(W[25:]), T[25:]), wanted.predict(gapped[25:]).to_numpy())
    assert_close(matrix.predict({**gapped[25:], "W": held(W[25:])}), wanted.predict(gapped[25:]))
    assert_close(on_arrays.effect().conf_int(), wanted.effect().conf_int())


def test_what_is_not_penalized_still_drops_its_rows(gapped):
    data = gapped.assign(site=gapped.index // 3)
    for row, name in enumerate(["y", "D", "w", "site", "h", "age"]):
        data[name] = data[name].mask(data.index == row)
    formula = "y ~ unpen(D + np.log(age)) + age + x1:x60 | h"
    with pytest.warns(HdregWarning, match="6 of 30 rows") as raised:
        res = hdols(formula, data, missing="fill", weights="w", cluster="site")
    assert "missing='fill'" not in str(raised[0].message)
    wanted = hdols(formula, by_hand(data[6:], data[6:]), weights="w", cluster="site")
    assert_close(res.tidy().iloc[:, :2], wanted.tidy().iloc[:, :2])
    assert "filled in 24 rows" in str(res.summary())


def test_dropping_names_the_option_only_where_it_helps(gapped):
    with pytest.raises(DataError, match="No rows are left.*missing='fill' keeps"):
        hdols("y ~ unpen(D) + x1:x60", gapped)
    with pytest.warns(HdregWarning, match="missing='fill' keeps"):
        HDOLS(gapped.y, gapped[["x1"]]).fit()
    with pytest.warns(HdregWarning, match=r"'x1' \(\d+\)\.$"):
        hdols("y ~ unpen(x1) + D + I(x1**2)", gapped)


def test_a_lag_of_a_gap_is_filled_and_the_first_period_is_dropped(gapped):
    formula = "y ~ lag(x1:x3, 1) + diff(x4) + lag(x5):D + I(x6.rolling(2).mean())"
    with pytest.warns(HdregWarning, match="1 of 30 rows"):
        res = hdols(formula, gapped, missing="fill", time=range(30))
    terms = gapped[["x1", "x2", "x3"]].shift()
    terms = terms.assign(a=gapped.x4.diff(), b=gapped.x6.rolling(2).mean(), c=gapped.x5.shift())[1:]
    terms = terms.fillna(terms.mean())
    assert_close(res.model.W, terms.assign(c=terms.c * gapped.D))


def test_code_still_sees_the_gaps_and_text_takes_the_terms_mean(gapped):
    res = hdols("y ~ I(x1.isna()) + x2.fillna(7) + I(g == 'a')", gapped, missing="fill")
    is_a = (gapped.g == "a").astype(float).mask(gapped.g.isna())
    wanted = [gapped.x1.isna(), gapped.x2.fillna(7), is_a.fillna(is_a.mean())]
    assert_close(res.model.W, np.column_stack(wanted))


def test_a_new_gap_in_a_complete_factor_takes_the_levels_shares(wide):
    res = hdols("y ~ h + g + x1", wide[:20], missing="fill")
    row = wide[:1]
    by_level = {level: res.predict(row.assign(g=level)).item() for level in "abc"}
    wanted = wide.g[:20].map(by_level).mean()
    assert res.predict(row.assign(g=None)).item() == pytest.approx(wanted)


def test_without_gaps_it_changes_nothing(wide, rng):
    data = wide.assign(e=list(rng.normal(size=(30, 4))), X=wide.D + wide.z)
    terms = "x1:x60 + g + g:x1 + (x1):(x2) + scale(z) + e"
    fits = [hdols(f"y ~ unpen(D) + {terms}", data, missing=x) for x in ("drop", "fill")]
    for report in (lambda x: x.summary(), lambda x: x.effects(), lambda x: x.predict(data * 1)):
        assert str(report(fits[0])) == str(report(fits[1]))
    assert fits[0].params.equals(fits[1].params)
    first, second = (hdiv(f"y ~ [X ~ age] + {terms}", data, missing=x) for x in ("drop", "fill"))
    assert str(first) == str(second)


def test_added_terms_and_first_stages_are_filled_from_the_data_as_it_was(gapped):
    data = gapped.assign(X=gapped.D + gapped.age / 9)
    filled = by_hand(data, data)
    short, wanted = (hdols("y ~ unpen(D) + x1:x50", x, missing="fill") for x in (data, filled))
    assert_close(short.ovb("x51:x60 + g").bias, wanted.ovb("x51:x60 + g").bias)
    with pytest.warns(HdregWarning, match="Both the short and the long"):
        rows = data.dropna(subset="z")
        long = hdols("y ~ unpen(D + z) + x1:x50", rows, missing="fill")
        assert_close(short.ovb("unpen(z)").long, long.params["D"])
    iv, plain = (hdiv("y ~ [X ~ age] + x1:x9", x, missing="fill") for x in (data, filled))
    assert_close(iv.first_stages["X"].params, plain.first_stages["X"].params)


def test_a_cell_that_rests_on_a_gap_is_recorded(gapped):
    res = hdols("y ~ x1 + g + np.log(z) + x2:h", gapped, missing="fill")
    read = ["x1", *"gggg", "z", "x2", "x2"]
    assert (res._est.sample.W.filled.toarray() == gapped[read].isna()).all(axis=None)


@pytest.mark.parametrize("term", ["u", "np.exp(u)", "C(u)", "block(u + x1)", "D:u"])
def test_a_column_that_is_nearly_all_gaps_or_infinite_is_named(wide, term):
    with pytest.raises(DataError, match=r"u\)?' is nearly all gaps.*27 of the 30"):
        hdols(f"y ~ {term}", wide.assign(u=wide.x2.where(wide.index < 3)), missing="fill")
    with pytest.raises(DataError, match="'u' is infinite"):
        hdols(f"y ~ {term}", wide.assign(u=wide.x2.where(wide.index > 0, np.inf)), missing="fill")


@pytest.mark.parametrize(
    ("code", "warns"),
    [
        ("a.ewm(span=3).mean()", True),
        ("a.rolling(3, min_periods=1).mean()", True),
        ("a.groupby(g).transform('mean')", True),
        ("a.cumsum()", True),
        ("a.ffill()", False),
        ("(a - a.mean()) ** 2", False),
        ("a.rank()", False),
        ("y.cumsum()", False),
    ],
)
def test_code_that_spreads_a_gap_over_other_rows_is_warned_of(rng, code, warns):
    data = pd.DataFrame(rng.normal(size=(300, 3)), columns=["u", "y", "a"])
    data = data.assign(a=data.a.mask(data.index % 5 == 3), g=data.index // 4)
    if warns:
        with pytest.warns(HdregWarning, match="skips the gaps in 'a'"):
            hdols(f"u ~ I({code})", data, missing="fill")
    else:
        assert hdols(f"u ~ I({code})", data, missing="fill").nobs == 300
