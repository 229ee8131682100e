import pickle

import causaldata
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from linearmodels.iv import IV2SLS
from scipy.linalg import null_space

from hdreg import HdregError, HdregWarning, SizeError, compare, hdiv, hdols, set_memory_limit
from tests.cautions import codes, text_of
from tests.iv.studies import study
from tests.oracles import assert_close
from tests.treatment.studies import names

CONTROLS = "black + smsa + south + married"


@pytest.fixture(scope="module")
def card():
    data = causaldata.close_college.load_pandas().data.dropna().astype(float)
    return data.assign(g=np.arange(len(data)) % 40, w=1 + np.arange(len(data)) % 3)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    "terms",
    [
        "[educ ~ nearc4] + exper",
        "[educ + exper ~ nearc4 + nearc4:black + nearc4:south + nearc4:smsa]",
    ],
)
def test_equals_linearmodels_on_cards_data(card, terms, weights):
    formula = f"lwage ~ 1 + {terms} + {CONTROLS}"
    model = IV2SLS.from_formula(formula, card, weights=weights and card[weights])
    for ours, theirs in [
        ({}, {"cov_type": "unadjusted", "debiased": True}),
        ({"cov_type": "HC0"}, {"cov_type": "robust"}),
        ({"cov_type": "HC1"}, {"cov_type": "robust", "debiased": True}),
        (
            {"cov_type": "CR1", "cluster": "g"},
            {"cov_type": "clustered", "clusters": card.g, "debiased": True},
        ),
    ]:
        iv, want = hdiv(formula, card, weights=weights, **ours), model.fit(**theirs)
        order = want.params.index
        np.testing.assert_allclose(iv.params[order], want.params, rtol=1e-8)
        np.testing.assert_allclose(iv.bse[order], want.std_errors, rtol=1e-8)
        assert_close(iv.cov_params().loc[order, order], want.cov, 1e-8)
    assert f"{want.params['educ']:.3f}" in compare([iv, want]).to_frame().loc["educ"].iloc[1]


@pytest.mark.parametrize("ridge", [0.0, 30.0])
def test_a_wide_fit_is_2sls_in_the_controls_inner_product(ridge):
    data = study(n=50, q=120)
    W, Z, D = (data[x].to_numpy() for x in (names("x", 120), names("z", 3), ["D", "E"]))
    Q = null_space(np.ones((1, 50)))
    P = Q @ np.linalg.inv(Q.T @ W @ W.T @ Q + ridge * np.eye(49)) @ Q.T
    fitted = Z @ np.linalg.solve(Z.T @ P @ Z, Z.T @ P @ D)
    A = np.linalg.solve(fitted.T @ P @ D, fitted.T @ P)
    R = P - P @ fitted @ A
    e = data.y - D @ A @ data.y
    iv = hdiv("y ~ [D + E ~ z1:z3] + x1:x120", data, ridge=ridge)
    assert_close(iv.params[["D", "E"]], A @ data.y)
    assert_close(iv.bse[["D", "E"]] ** 2, e @ R @ e / np.trace(R) * (A**2).sum(axis=1))
    assert iv.bse.iloc[3:].isna().all()


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC2", "weights": "w"}, {"cluster": "g"}])
@pytest.mark.parametrize(("q", "k"), [(6, 1), (6, 3), (150, 1), (150, 3)])
def test_the_anderson_rubin_set_inverts_the_reduced_forms_test(q, k, options):
    data, Z = study(q=q, k=k), names("z", k)
    iv = hdiv(f"y ~ [D ~ {' + '.join(Z)}] + x1:x{q} | f", data, **options)
    ends = np.ravel(pickle.loads(pickle.dumps(iv)).anderson_rubin(0.1))
    first, last = ends[np.isfinite(ends)]
    for tau in (first, last):
        res = hdols(f"I(y - tau * D) ~ unpen({' + '.join(Z)}) + x1:x{q} | f", data, **options)
        assert res.f_test(Z).pvalue == pytest.approx(0.1, rel=1e-7), tau
    if k == 1:
        first = hdols(f"D ~ unpen(z1) + x1:x{q} | f", data, **options)
        assert iv.first_stage.statistic["D"] == pytest.approx(first.tvalues["z1"] ** 2)


@settings(max_examples=15)
@given(st.integers(0, 999), st.sampled_from([1e-6, 1.0, 1e7]))
def test_the_set_is_unbounded_just_when_the_first_stage_is_insignificant(seed, unit):
    data = study(strength=0.25, seed=seed).assign(D=lambda d: unit * d.D)
    pieces = hdiv("y ~ [D ~ z1:z3] + x1:x6", data).anderson_rubin()
    first = hdols("D ~ z1:z3 + x1:x6", data).f_test(names("z", 3)).pvalue
    assert np.isinf(pieces).any() == (first > 0.05)


@pytest.mark.parametrize("method", ["2sls", "jackknife", "adaptive", "selection"])
def test_every_spelling_and_order_gives_one_answer(method):
    data = study(k=1)
    options = {"method": method, "cluster": "g", "weights": "w"}
    iv = hdiv("y ~ [D ~ z1] + x1:x6 | f", data, **options)
    other = data.sample(frac=1, random_state=0).iloc[:, ::-1].assign(z1=lambda d: 1e4 * d.z1 + 5)
    for formula in ("y ~ x1:x6 | f | D ~ z1", "y ~ . - E + unpen(C(f)) + [D ~ z1] - f"):
        same = hdiv(formula, other, **options)
        assert_close(same.params["D"], iv.params["D"], 1e-6)
        assert_close(same.anderson_rubin(), iv.anderson_rubin(), 1e-5)
    summary = pickle.loads(pickle.dumps(iv)).summary()
    formats = summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_markdown()
    assert all("Anderson-Rubin" in text and f"{iv.params['D']:.6g}" in text for text in formats)
    assert compare([iv]).to_frame().loc["f fixed effects"].item() == "yes"


def test_collinear_and_missing_instruments():
    data = study(k=12).assign(z13=lambda d: d.z1 - d.z2 + d.x1, z14=lambda d: d.x1 + d.x2)
    data.loc[4, "z3"] = np.nan
    with pytest.warns(HdregWarning) as caught:
        iv = hdiv("y ~ [D ~ z1:z14] + x1:x6", data)
    assert ["z3" in str(caught[0].message), "'z14'" in str(caught[1].message)] == [True, True]
    assert_close(iv.bse, hdiv("y ~ [D ~ z1:z12] + x1:x6", data.dropna()).bse)


def test_cautions():
    assert not hdiv("y ~ [D ~ z1:z3] + x1:x6", study(n=200)).cautions
    weak = hdiv("y ~ [D ~ z1:z3] + x1:x6", study(strength=0.1))
    assert "weak_instruments" in codes(weak.summary())
    assert codes(hdiv("y ~ [D ~ z1:z40] + x1:x6", study(k=40)))[0] == "many_instruments"
    driven = study(q=150, k=1).assign(z1=lambda d: d.z1 + 2 * d.x1)
    iv = hdiv("y ~ [D ~ z1] + x1:x150", driven)
    assert codes(iv)[0] == "confounded_instrument"
    assert "'z1'" in text_of(iv, "confounded_instrument")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ [D + E ~ z1] + x1", {}, "too few instruments"),
        ("y ~ [D + E ~ z1 + I(2 * z1)]", {"method": "jackknife"}, "too few instruments"),
        ("y ~ [D ~ z1 + x2] + x1:x6", {}, "'x2' is also a control"),
        ("y ~ [D ~ z1 + I(f > 1)] | f", {}, r"'I\(f > 1\)' is constant, or absorbed by the fixed"),
        ("y ~ [D ~ I(f > 1)] | f", {"method": "jackknife"}, "absorbed by the fixed effects of 'f'"),
        ("y ~ [D ~ I(f > 1)] | f", {"method": "adaptive"}, "absorbed by the fixed effects of 'f'"),
        ("y ~ [D ~ I(x1 + x2)] + x1:x6", {}, "absorbed by the controls"),
        ("y ~ [D ~ z1] + D", {}, "both endogenous and a control"),
        ("y ~ [D ~ z1:z90] + x1", {}, "fits exactly.*'jackknife'"),
        ("y ~ [D ~ z1:z50] + x1:x50", {}, "fits exactly.*'jackknife'"),
        ("y ~ [D ~ z1:z50] + x1:x90", {"method": "jackknife"}, "leave residuals"),
        ("y ~ [D ~ z1] + x1:x77", {"method": "jackknife"}, "these 78 fit the 80 rows"),
        ("y ~ [D ~ z1:z3]", {"method": "adaptive"}, "one instrument"),
        ("y ~ D + x1", {}, "use hdols"),
        ("y ~ x1:[D ~ z1]", {}, "term of its own"),
        ("y + E ~ [D ~ z1]", {}, "one response"),
        ("y ~ [D ~ z1]", {"method": "liml"}, "not known"),
        ("y ~ [D ~ z1]", {"select": "both"}, "option of method='selection'"),
        ("y ~ [D ~ z1]", {"cluster": "one"}, "one cluster"),
    ],
)
def test_refusals_name_the_cause(formula, options, message):
    with pytest.raises(HdregError, match=message):
        hdiv(formula, study(q=90, k=90).assign(one=1), **options)


@pytest.mark.parametrize("formula", ["y ~ [D ~ z1] + x1", "y ~ x1 | f | D ~ z1"])
def test_hdols_points_to_hdiv(formula):
    with pytest.raises(HdregError, match=r"hdiv\(\)"):
        hdols(formula, study())


def test_ill_conditioned_instruments_beside_a_copy_of_a_control_all_count():
    data = study(n=200, k=30)
    data[names("z", 30)] = data[names("z", 30)].cumsum(axis=1).cumsum(axis=1).cumsum(axis=1)
    with pytest.warns(HdregWarning, match="'z31'"):
        iv = hdiv("y ~ [D ~ z1:z31] + x1:x6 + one", data.assign(z31=data.x2, one=1.0))
    assert_close(iv.params["D"], hdiv("y ~ [D ~ z1:z30] + x1:x6", study(n=200, k=30)).params["D"])


METHODS = ["2sls", "jackknife", "adaptive", "selection"]


@pytest.mark.parametrize("method", METHODS)
def test_data_without_noise_is_refused(method):
    data = study(n=300)
    for y in (1.0, 2 * data.D + 1, 2 * data.D + data.x1, data.x1):
        with pytest.raises(HdregError, match="'y' is constant, or the regressors fit it exactly"):
            hdiv("y ~ [D ~ z1] + x1:x6", data.assign(y=y), method=method)
    with pytest.raises(HdregError, match="controls determine it"):
        hdiv("y ~ [I(x1 + x2) ~ z1] + x1:x6", data, method=method)


@pytest.mark.parametrize("q", [6, 150])
def test_if_everyone_complies_the_set_is_the_interval_of_the_reduced_form(q):
    data, controls = study(q=q).assign(D=lambda d: d.z1), f"x1:x{q}"
    iv, plain = hdiv(f"y ~ [D ~ z1] + {controls}", data), hdols(f"y ~ unpen(D) + {controls}", data)
    assert iv.first_stage.statistic["D"] == np.inf
    assert_close(iv.anderson_rubin(), plain.conf_int().loc[["D"]])
    inverted = hdiv(f"y ~ [D ~ z1] + {controls}", data, method="adaptive").anderson_rubin()
    assert_close(inverted, [plain.effect().conf_int()], 1e-5)


def test_instruments_that_nothing_is_left_of_are_refused():
    data = study(n=40, q=80).assign(z1=lambda d: d.x1, y=lambda d: d.y + 9 * d.x1)
    with pytest.raises(HdregError, match="do not move 'D'"):
        hdiv("y ~ [D ~ z1] + x1:x80", data, method="selection")
    repeated = pd.concat([data, data[:4]])  # the copies leave residuals, but none of an instrument
    with pytest.raises(HdregError, match="do not move 'D'"):
        hdiv("y ~ [D ~ z2] + x1:x80", repeated, method="jackknife")


def test_the_summary_counts_the_rows_and_names_its_level():
    data = study()
    data.loc[:2, "z1"] = np.nan
    with pytest.warns(HdregWarning):
        iv = hdiv("y ~ [D ~ z1] + x1:x6", data)
    text, [(lower, upper)] = " ".join(str(iv.summary(0.2)).split()), iv.anderson_rubin(0.2)
    assert "Observations (n) 77" in text and "Rows dropped 3" in text
    assert f"Anderson-Rubin 80% set: {lower:.5g} to {upper:.5g}" in text


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ [D ~ z1:z75] + unpen(x1) | f", {}, "75 instruments and the controls use up all 80"),
        ("y ~ [D ~ z1:z77] + unpen(x1)", {"method": "selection", "select": "controls"}, "77 instr"),
    ],
)
def test_the_rows_are_used_up_from_an_exact_count(formula, options, message):
    data = study(q=90, k=90)
    with pytest.raises(HdregError, match=message):
        hdiv(formula, data, **options)
    one_fewer = formula.replace("75", "74").replace("77", "76")
    assert np.isfinite(hdiv(one_fewer, data, **options).params["D"])


def test_the_caution_about_a_confounded_instrument_allows_for_their_number():
    data = study(q=150, k=2).assign(z1=lambda d: d.z1 + 0.85 * d.x1)
    p = hdols("y ~ unpen(z1 + z2) + x1:x150", data).diagnostics("z1").confounding_pvalue
    assert 0.001 < p < 0.025
    iv = hdiv("y ~ [D ~ z1 + z2] + x1:x150", data)
    assert codes(iv)[0] == "confounded_instrument"
    assert f"'z1' (p = {2 * p:.3f})" in text_of(iv, "confounded_instrument")


@pytest.mark.parametrize(("n", "k", "cautioned"), [(29, 3, False), (39, 4, True), (40, 4, False)])
def test_strong_instruments_are_many_from_four_and_a_tenth_of_the_rows(n, k, cautioned):
    iv = hdiv(f"y ~ [D ~ z1:z{k}]", study(n=n, k=k, strength=9))
    assert ("many_instruments" in codes(iv)) == cautioned


@pytest.mark.parametrize(
    ("method", "limit", "message"),
    [("2sls", "7MB", "2SLS with 210 instruments"), ("jackknife", "2MB", "jackknife with 210")],
)
def test_many_instruments_respect_the_memory_limit(method, limit, message):
    data = study(n=630).assign(judge=np.arange(630) % 210)
    previous = set_memory_limit(limit)
    try:
        with pytest.raises(SizeError, match=message):
            hdiv("y ~ [D ~ C(judge)]", data, method=method)
    finally:
        set_memory_limit(previous)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("y_unit", "D_unit"), [(1e-9, 1e-8), (1e9, 1e-3)])
def test_the_units_of_the_outcome_and_the_endogenous_column_change_nothing(method, y_unit, D_unit):
    data, formula = study(k=1), "y ~ [D ~ z1] + x1:x6"
    iv = hdiv(formula, data, method=method)
    other = hdiv(formula, data.assign(y=y_unit * data.y, D=D_unit * data.D), method=method)
    assert_close(np.multiply(other.anderson_rubin(), D_unit / y_unit), iv.anderson_rubin(), 1e-6)
    assert_close(other.bse["D"] * D_unit / y_unit, iv.bse["D"], 1e-6)
