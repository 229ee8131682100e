import pickle
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp

from hdreg import HDOLS, DataError, FormulaError, HdregError, HdregWarning, hdols, simulate
from tests.oracles import assert_close

MODEL = "y ~ unpen(D) + x1:x60"


def test_missing_values_give_the_fit_on_complete_rows_and_one_warning(wide):
    data, formula = wide.astype({"site": float}), MODEL + " + scale(z) + g"
    for row, name in enumerate(["y", "D", "x5", "site", "w", "g", "x5"]):
        data.loc[3 * row, name] = None
    options = {"cluster": "site", "weights": "w"}
    with pytest.warns(HdregWarning, match=r"7 of 30 rows.*in 'x5' \(2\)") as caught:
        res = hdols(formula, data, **options)
    assert len(caught) == 1 and caught[0].filename == __file__
    complete = hdols(formula, data.dropna(), **options)
    assert_close(res.params, complete.params)
    assert_close(res.bse, complete.bse)
    assert res.resid.index.equals(data.dropna().index)
    with pytest.raises(DataError, match="7 of 30 rows"):
        hdols(formula, data, missing="raise", **options)


def test_a_repeated_index_drops_one_row(wide):
    wide.loc[2, "x1"] = np.nan
    wide.index = np.arange(30) // 2
    with pytest.warns(HdregWarning, match="1 of 30"):
        res = hdols(MODEL + " + C(g)", wide)
    assert list(res.loo_resid.index[:4]) == [0, 0, 1, 2]
    assert_close(res.fittedvalues, wide.dropna().y)


@pytest.mark.parametrize(
    ("values", "terms", "message"),
    [
        (np.nan, "u", "Every value is missing in the column 'u'"),
        (None, "u", "Every value is missing in the column 'u'"),
        ([np.inf, *range(29)], "u", "'u' is infinite in 1 row"),
        ([-np.inf, *range(29)], "unpen(u)", "'u' is infinite in 1 row"),
        (range(30), "np.log(u)", r"'np.log\(u\)' is infinite or undefined in 1 row"),
        (range(-2, 28), "np.sqrt(u)", "undefined in 2 rows"),
        ([np.nan, 1.0] * 15, "u + lag(u)", "No rows are left.*'u'"),
        (np.arange(30) * 1e200, "u", "'u' is infinite, or too large"),
        (["1,5", "2,5"] * 15, "u", r"'u'.*'1,5'.*decimal=.*C\(u\)"),
        (["1,200", "900"] * 15, "u", "'1,200'"),
        (["12%", "3%"] * 15, "unpen(u)", "'12%'"),
        (["$3.50", "$4"] * 15, "I(u * 2)", r"'\$3.50'"),
        (["1.5"] * 29 + ["n/a"], "u", "'n/a'"),
        (["."] * 28 + ["1", "2"], "np.log(u)", r"'\.'"),
        ([1.5] * 29 + ["oops"], "u", "'oops'"),
        (pd.date_range("2020", periods=30), ". - g - h", "'u' holds dates"),
        (["2020-01-01", "2020-02-01"] * 15, ".", "'u' holds dates"),
        ([f"id{k}" for k in range(30)], ".", "'u' is text that differs in every row"),
        (np.arange(30) * 1j, "u", "complex"),
        ([[1]] * 30, "C(u)", "lists"),
        (1.0, "unpen(u)", "'u' is constant"),
        ("same", "unpen(u)", "'u' is constant"),
        (range(30), "unpen(age + z + I(age - z))", r"'age', 'z', 'I\(age - z\)' are collinear"),
        (range(30), "unpen(x1:x29)", "31 unpenalized columns.*'D'.*30 rows"),
    ],
)
def test_bad_columns_are_named(wide, values, terms, message):
    with pytest.raises(HdregError, match=message):
        hdols(f"y ~ unpen(D) + {terms}", wide.assign(u=values))


def test_other_bad_data(wide):
    for data, message in [(wide.head(0), "no rows"), (wide.to_numpy(), "HDOLS")]:
        with pytest.raises(DataError, match=message):
            hdols(MODEL, data)
    with pytest.raises(DataError, match="'g' must hold numbers"):
        hdols("g ~ x1", wide)


def test_numbers_as_text_are_a_factor_on_request(wide):
    assert hdols("y ~ C(u)", wide.assign(u=["1,5", "2"] * 15)).model.W.shape == (30, 2)


@pytest.mark.parametrize(
    "dtype",
    [object, "Int64", "Float64", "int8", "uint8", "float32", "int64[pyarrow]", "double[pyarrow]"],
)
def test_numeric_types_give_the_float64_result(wide, rng, dtype):
    wide[["a", "b"]] = rng.integers(50, 120, (30, 2)).astype(float)
    formula = MODEL + " + a*b + I(a * b * b) + unpen(I(a - b))"
    typed = wide.astype({"a": dtype, "b": dtype, "D": dtype})
    assert_close(hdols(formula, typed).params, hdols(formula, wide).params, 1e-12)


@pytest.mark.parametrize("dtype", [bool, "boolean", "bool[pyarrow]", object])
def test_booleans_are_zero_and_one(wide, dtype):
    typed = wide.assign(D=(wide.D > 0).astype(dtype))
    res = hdols(MODEL + " + I(D + D):age + I(~D):z", typed)
    assert_close(res.params, hdols(MODEL + " + I(2 * D):age + I(1 - D):z", wide).params)
    assert res.params.index[1] == "D"


def test_decimals_and_nullable_gaps(wide):
    typed = wide.assign(
        age=wide.age.map(Decimal), x1=wide.x1.astype("Float64").mask(wide.index == 4)
    )
    with pytest.warns(HdregWarning, match="'x1'"):
        res = hdols(MODEL + " + age", typed)
    assert_close(res.params, hdols(MODEL + " + age", wide.drop(4)).params)


@pytest.mark.parametrize(
    "dtype", [object, "str", "string", "string[pyarrow]", pd.CategoricalDtype(list("zabc"))]
)
def test_text_types_are_a_factor_of_the_levels_present(wide, dtype):
    names = hdols("y ~ unpen(g) + g:age", wide.astype({"g": dtype})).model.exog_names
    assert names == ["Intercept", "g[T.b]", "g[T.c]", "g[a]:age", "g[b]:age", "g[c]:age"]


@pytest.mark.parametrize(
    "convert", [pl.from_pandas, pa.Table.from_pandas, lambda d: d.to_dict("list")]
)
def test_other_tables(wide, convert):
    res = hdols(MODEL + " + g", convert(wide))
    assert_close(res.params, hdols(MODEL + " + g", wide).params)
    assert_close(res.predict(convert(wide)), wide.y)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Unnamed: 0": range(30)}, "'Unnamed: 0'.*row numbers"),
        *[
            ({"g": ["Zürich", other, "Bern"] * 10}, "differ only in case, spaces or stray marks")
            for other in ("zürich ", "Zu\u0308rich", "Zürich.", "<b>Zürich</b>", "Ｚürich\x00")
        ],
        ({"g": ["east", ".", "west"] * 10}, "looks like a missing value"),
    ],
)
def test_doubtful_columns_warn(wide, change, message):
    with pytest.warns(HdregWarning, match=message):
        hdols("y ~ .", wide.assign(**change))


@pytest.mark.parametrize("header", [" D", "D ", "d", "\ufeffD"])
def test_near_headers_are_suggested(wide, header):
    with pytest.raises(FormulaError, match="Did you mean") as caught:
        hdols(MODEL, wide.rename(columns={"D": header}))
    assert repr(header) in str(caught.value)


@pytest.mark.parametrize("header", ["x7 ", " x7", "X7"])
def test_a_near_header_is_not_a_gap_in_a_range(wide, header):
    with pytest.raises(FormulaError, match=f"the data has '{header}'"):
        hdols(MODEL, wide.rename(columns={"x7": header}))


@pytest.mark.parametrize("name", ["x3", "y", "D"])
def test_repeated_names_are_an_error_only_if_used(wide, name):
    with pytest.raises(DataError, match=f"More than one column is named '{name}'"):
        hdols(MODEL, wide.rename(columns={"age": name}))
    assert hdols(MODEL, wide.rename(columns={"age": "z", "w": "Intercept"})).nobs == 30
    with pytest.raises(DataError, match="'Intercept'"):
        hdols("y ~ .", wide.rename(columns={"w": "Intercept"}))


@pytest.mark.parametrize(
    ("name", "written"),
    [
        *[(name, name) for name in ("C", "scale", "np", "y.net", "年齢", "आयु", "µ", "cols")],
        *[(name, f"`{name}`") for name in (7, "1", "a b", "a:b", "a.b c", "class", ".", "f(x)")],
    ],
)
def test_awkward_names_work(wide, name, written):
    formula = "y ~ unpen(D + {0}) + x1:x60 + scale({0}):C(h) + np.log({0})"
    res = hdols(formula.format(written), wide.rename(columns={"age": name}))
    assert_close(res.params, hdols(formula.format("age"), wide).params)
    assert res.t_test(f"`{name}` = 0").tvalue == pytest.approx(res.tvalues[str(name)])


def test_a_name_like_code_is_never_run(wide):
    calls = []

    def f(values):
        calls.append(values)

    data = wide[["y", "D", "z", "age"]].rename(columns={"age": "f(z)"})
    for terms in (".", "`f(z)`", "f(z)", 'cols("f*")'):
        res = hdols(f"y ~ unpen(D) + {terms}", data)
        assert_close(res.model.W[:, -1], wide.age)
        assert len(res.ovb(["f(z)"]).table) == 1
    assert not calls


def test_repeated_and_constant_penalized_columns(wide):
    for standardize in (False, True):
        params = hdols(
            MODEL + " + twin + k", wide.assign(twin=wide.x1, k=0.1), standardize=standardize
        ).params
        assert params["twin"] == pytest.approx(params["x1"]) and params["k"] == 0


@pytest.mark.parametrize("terms", ["x1:x60", "x1:x9"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC2"])
def test_units_of_D_and_the_origin_of_y(wide, terms, cov_type):
    def fit(data):
        return hdols(f"y ~ unpen(D) + {terms}", data, cov_type=cov_type)

    res = fit(wide)
    for factor in (1e8, 1e-8):
        scaled = fit(wide.assign(D=wide.D * factor))
        assert_close(scaled.pvalues, res.pvalues)
        assert scaled.sensitivity().robustness_value == pytest.approx(
            res.sensitivity().robustness_value
        )
        assert scaled.debiased().pvalue == pytest.approx(res.debiased().pvalue, rel=1e-5)
        assert scaled.ritest(reps=99).pvalue == res.ritest(reps=99).pvalue
    moved = fit(wide.assign(y=wide.y + 100))
    assert_close(moved.params - res.params, np.eye(len(res.params))[0] * 100)
    assert_close(moved.bse, res.bse)


@pytest.mark.parametrize("p", [18, 19, 20, 21, 50])
def test_around_the_interpolation_threshold(p):
    res = hdols("y ~ unpen(D) + .", simulate.treatment(20, p - 2, "normal", seed=p))
    assert np.isfinite(res.tidy().loc["D"].iloc[:-1].astype(float)).all()
    assert np.isfinite([*res.sigma2, res.loo_rmse, res.df_inference]).all()
    assert not {"nan", "inf"} & set(str(res.summary()).lower().split())


def test_the_frame_is_never_changed_and_later_changes_do_not_matter(wide):
    before, formula = wide.copy(), MODEL + " + C(g) + np.log(z)"
    res, expected = hdols(formula, wide, weights="w"), hdols(formula, before, weights="w")
    pd.testing.assert_frame_equal(wide, before)
    wide.iloc[:, :4] = 1.0
    wide.loc[:, ["x1", "w", "site"]] = 2
    wide.index.name = "changed"
    assert str(res.summary()) == str(expected.summary()) and res.resid.index.name is None
    assert res.ovb("age").bias == expected.ovb("age").bias
    assert_close(
        res.get_robustcov_results(cluster="site").bse,
        expected.get_robustcov_results(cluster="site").bse,
    )


def test_a_frame_held_in_many_pieces():
    whole = simulate.treatment(20, 300, "normal", seed=0).astype({"x9": "float32", "D": int})
    pieces = pd.concat([whole[name].copy() for name in whole], axis=1)
    assert_close(hdols("y ~ unpen(D) + .", pieces).params, hdols("y ~ unpen(D) + .", whole).params)


class TestPredict:
    FORMULA = "y ~ unpen(D + g) + x1:x8 + C(np.floor(z)) + scale(age) + bs(w, df=4) + h:x1"

    def test_training_rows_give_the_fitted_values(self, tall):
        res = hdols(self.FORMULA, tall, standardize=True)
        assert_close(res.predict(tall[tall.columns[::-1]].drop(columns="y")), res.fittedvalues)
        pd.testing.assert_series_equal(res.predict(tall.iloc[[7]]), res.fittedvalues.iloc[[7]])
        assert_close(res.predict(tall.astype({"x2": object, "g": "category"})), res.fittedvalues)
        assert res.predict(tall.head(0)).empty

    def test_missing_inputs_give_nan(self, tall):
        res, new = hdols(self.FORMULA, tall), tall.head(4).set_axis(list("aabb")).copy()
        new.iloc[0, new.columns.get_loc("g")] = None
        new.iloc[2, new.columns.get_loc("age")] = np.nan
        assert_close(res.predict(new), res.fittedvalues[:4] * [np.nan, 1, np.nan, 1])
        assert list(res.get_prediction(new).summary_frame().obs_ci_lower.isna()) == [1, 0, 1, 0]

    @pytest.mark.parametrize(
        ("change", "message"),
        [
            ({"g": "d"}, "'g' has the level 'd'"),
            ({"h": 3}, "'h' has the number 3"),
            ({"z": 9.5}, r"np.floor\(z\).*9.0"),
            ({"x2": "high"}, "'x2' must hold numbers.*'high'"),
            ({"x2": np.inf}, "'x2' is infinite"),
        ],
    )
    def test_bad_values(self, tall, change, message):
        with pytest.raises(DataError, match=message):
            hdols(self.FORMULA, tall).predict(tall.assign(**change))

    @pytest.mark.parametrize("name", ["x4", "age", "g"])
    def test_a_missing_column(self, tall, name):
        with pytest.raises(HdregError, match=f"no column '{name}'"):
            hdols(self.FORMULA, tall).predict(tall.drop(columns=name))

    def test_code_that_forgets_the_fitted_rows_warns(self, tall):
        with pytest.warns(HdregWarning, match="depends on the other rows"):
            hdols("y ~ I(z - z.mean())", tall).predict(tall.head())


def test_a_pickle_works_in_a_new_process(wide, tmp_path):
    res = hdols(MODEL + " + C(g) + scale(age) + np.log(z)", wide)
    (tmp_path / "res").write_bytes(pickle.dumps((res, wide)))
    report = "res.summary(), list(res.predict(data)), res.ovb('C(g) + scale(age)'), res.ovb('w')"
    code = f"import pickle; res, data = pickle.load(open('res', 'rb')); print(({report}))"
    run = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert run.stdout.strip() == str(eval(report, {"res": res, "data": wide})), run.stderr


def test_a_pickle_without_its_local_function_keeps_everything_else(wide):
    double = lambda values: 2 * values  # noqa: E731, F841
    res = hdols(MODEL + " + double(z)", wide)
    loaded = pickle.loads(pickle.dumps(res))
    assert str(loaded.summary()) == str(res.summary())
    assert loaded.ovb("double(z) + x1").bias == res.ovb("double(z) + x1").bias
    with pytest.raises(FormulaError, match="'double', which did not survive pickling"):
        loaded.predict(wide)


class TestArrays:
    def test_frames_keep_their_names_and_index(self, wide):
        wide.index += 100
        W, T = wide.loc[:, "x1":], wide[["D"]].assign(Intercept=1.0)
        res, expected = HDOLS(wide.y, W, T).fit(), hdols(MODEL, wide)
        assert_close(res.params[expected.params.index], expected.params)
        assert res.loo_resid.index.equals(wide.index) and res.model.endog_names == "y"
        assert_close(res.predict(wide.assign(Intercept=1)), wide.y)
        assert_close(res.predict(W[W.columns[::-1]], T[T.columns[::-1]]), wide.y)
        assert res.ovb("x1:x5").bias == pytest.approx(expected.ovb("x1:x5").bias)

    @pytest.mark.parametrize(
        ("arguments", "message"),
        [
            ((np.ones(3), np.ones((4, 9))), "y has 3 rows, but W has 4"),
            ((np.ones((3, 2)), np.ones((3, 9))), "one column"),
            ((np.ones(2), [["a"], ["b"]]), "real numbers"),
            ((np.ones(2), np.ones((2, 2, 2))), "vector or a matrix"),
            ((np.ones(2), None), "nothing to fit"),
            ((pd.Series([1, 2], [1, 0]), pd.DataFrame({"a": [1, 2]})), "indexes"),
        ],
    )
    def test_bad_arrays(self, arguments, message):
        with pytest.raises(DataError, match=message):
            HDOLS(*arguments)

    def test_predict_needs_every_column(self, rng):
        W = rng.normal(size=(5, 9))
        with pytest.raises(DataError, match=r"predict\(W, T\)"):
            HDOLS(W[:, 0] ** 2, W, np.ones(5)).fit().predict(W)


def test_free_text_is_no_factor_in_silence(tall):
    data = tall.assign(remark=[f"said on day {max(day, 2)}" for day in range(len(tall))])
    with pytest.warns(HdregWarning, match=r"'remark' looks like free text.*C\(remark\)"):
        warned = hdols("y ~ unpen(D) + remark", data)
    assert_close(hdols("y ~ unpen(D) + C(remark)", data).params, warned.params)


@pytest.mark.parametrize("kind", [sp.dok_matrix, sp.dok_array])
def test_a_dok_matrix_is_no_dict_of_columns(wide, kind):
    W, T = wide.filter(regex="^x").clip(lower=0).to_numpy(), np.ones((len(wide), 1))
    res = HDOLS(wide.y, kind(W), T).fit()
    assert_close(res.params, HDOLS(wide.y, W, T).fit().params)
    assert_close(res.predict(kind(W), T), wide.y)
