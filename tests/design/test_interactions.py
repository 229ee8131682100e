"""A product with the treatment, or a curve in it, is found however either is written."""

import numpy as np
import pandas as pd
import pytest

from hdreg import FormulaError, IdentificationError, hdols
from tests.cautions import codes, text_of
from tests.oracles import assert_close
from tests.series import series

pytestmark = pytest.mark.filterwarnings("ignore:.*missing values")


def panel():
    data = series(20, units=12).sample(frac=1, random_state=0)
    arm = np.random.default_rng(0).integers(0, 3, len(data))
    return data.assign(
        wage=np.exp(data.D / 3),
        dose=arm,
        arm=pd.Categorical.from_codes(arm, ["none", "cash", "training"]),
        rare=1.0 * (data.x3 > data.x3.quantile(0.95)),
        sex=np.where(data.x4 > 1, "f", "m"),
    )


DATA = panel()


def effect(treatment, term, name=None, **options):
    res = hdols(f"y ~ unpen({treatment} + {term}) + x1", DATA, time="t", cluster="unit")
    return res.effect(name or treatment, **options)


@pytest.mark.half_slow
@pytest.mark.parametrize(
    ("treatment", "term"),
    [
        *[("np.log(wage)", x) for x in ("I(np.log(wage) * x1)", "I(np.log(wage) * rare)")],
        *[("np.log(wage)", "wage:x1"), ("scale(D)", "D:x1"), ("center(D)", "I(D * x1)")],
        *[("lag(D)", "I(lag(D) * x1)"), ("lag(D)", "lag(D * x1)"), ("lag(D)", "I(D.shift() * x1)")],
        *[("diff(D)", "I(diff(D) * x1)"), ("diff(D)", "diff(D * x1)")],
        *[("center(dose)", "I(dose * x1)"), ("I(D.fillna(0))", "I(D.fillna(0) * x1)")],
        *[("D", "I(D * lag(D))"), ("D", "I(D.astype(float) * rare)")],
        *[("I(D > 1)", "I((D > 1) * x1)"), ("I(D > 1)", "I((D <= 1) * x1)")],
    ],
)
def test_a_product_with_a_computed_treatment(treatment, term):
    if "shift" in term:  # it goes by the order of the rows
        res = hdols(f"y ~ unpen({treatment} + {term})", series(80), time="t")
        found = res.effect(treatment)
    else:
        found = effect(treatment, term)
    assert "also stands in interactions" in text_of(found, "interacted")


@pytest.mark.half_slow
@pytest.mark.parametrize(
    ("treatment", "term"),
    [
        *[("np.log(wage)", x) for x in ("I(x1 / wage)", "np.log(wage / w)")],
        *[("lag(D)", "D:x1"), ("lag(D)", "lag(D * x1, 2)"), ("lag(D)", "lag(D**2, 2)")],
        *[("diff(D)", "D:x1"), ("diff(D)", "lag(D):x1"), ("diff(D)", "diff(D**2, 2)")],
        ("I(lag(D).fillna(0))", "I(lag(D, 2).fillna(0) * x1)"),
        *[("I(D > 1)", "D:x1"), ("I(D > 1)", "I(D * x1)")],
    ],
)
def test_a_term_that_only_reads_the_same_data_is_none(treatment, term):
    assert "interacted" not in codes(effect(treatment, term))


@pytest.mark.parametrize("curve", ["diff(wage**2)", "diff(np.log(wage))"])
def test_a_curve_in_differences(curve):
    assert "also enters through" in text_of(effect("diff(wage)", curve), "interacted")


@pytest.mark.parametrize(
    ("factor", "name", "product"),
    [
        ("C(arm)", "C(arm)[T.cash]", "arm:x1"),
        ("C(dose)", "C(dose)[T.1]", "dose:x1"),
        ("C(dose)", "C(dose)[T.1]", "I((dose == 1) * x1)"),
    ],
)
def test_an_estimand_leaves_out_the_products_of_a_recoded_factor(factor, name, product):
    res = hdols(f"y ~ unpen({factor}) + x1 + {product}", DATA)
    without = hdols("y ~ unpen(arm) + x1", DATA).effect("arm[T.cash]", estimand="att")
    assert "interacted" in codes(res.effect(name))
    assert_close(res.effect(name, estimand="att").conf_int(), without.conf_int())


def test_penalized_products_that_determine_the_treatment_have_a_way_out():
    res = hdols("y ~ unpen(arm) + arm:sex + sex", DATA)
    with pytest.raises(IdentificationError, match=r"in unpen\(\).*estimand='att'"):
        res.effect("arm[T.cash]")
    assert np.isfinite(res.effect("arm[T.cash]", estimand="att").std_error)
    assert np.isfinite(hdols("y ~ unpen(arm * sex)", DATA).effect("arm[T.cash]").std_error)


@pytest.mark.parametrize("level", ["T.Cash", "T.none"])
def test_a_level_that_has_no_column_is_told_those_that_do(level):
    with pytest.raises(FormulaError, match=r"Those of 'arm' are 'arm\[T.cash\]'"):
        hdols("y ~ unpen(arm)", DATA).effect(f"arm[{level}]")


@pytest.mark.parametrize("terms", ["arm * sex", "sex * arm"])
def test_a_two_way_layout_is_no_staggered_adoption(terms):
    assert "staggered_adoption" not in codes(hdols(f"y ~ unpen({terms})", DATA))


@pytest.mark.half_slow
@pytest.mark.parametrize(
    "code",
    [
        *(f"B.groupby(unit).transform('{x}') * t" for x in ("max", "first", "mean")),
        *("B.groupby(unit).cummax()", "(B > 0).groupby([unit, t // 4]).transform('mean')"),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_a_groups_summary_of_the_treatment_stays_a_control(code, seed):
    data = series(12, units=30, seed=seed).assign(B=lambda d: 1.0 * (d.D > 1))
    data["column"] = eval(code, {}, dict(data))
    found, expected = (
        hdols(f"y ~ unpen(B + {term}) | unit + t", data, cluster="unit").effect("B", estimand="att")
        for term in (f"I({code})", "column")
    )
    assert_close(found.conf_int(), expected.conf_int())


@pytest.mark.parametrize("product", ["lag(B * x1)", "I(B.shift() * lag(x1))"])
def test_an_estimand_leaves_out_a_lagged_product(product):
    data = series(200).assign(B=lambda d: 1.0 * (d.D > 0))
    found, expected = (
        hdols(f"y ~ unpen(lag(B)) + lag(x1) {more}", data, time="t").effect(estimand="ate")
        for more in (f"+ {product}", "")
    )
    assert_close(found.conf_int(), expected.conf_int())
    with pytest.raises(IdentificationError, match="'x1' enters the model only times"):
        hdols(f"y ~ unpen(lag(B)) + {product}", data, time="t").effect(estimand="ate")


def test_a_factors_other_contrasts_are_no_curve():
    res = hdols("y ~ unpen(C(dose, contr.sum)) + x1", DATA)
    assert "interacted" not in codes(res.effect("C(dose, contr.sum)[S.1]"))


@pytest.mark.parametrize("summary", ["first", "max"])
@pytest.mark.parametrize("seed", range(3))
def test_a_summary_over_groups_that_are_mostly_single_rows_stays_a_control(summary, seed):
    data = series(300, seed=seed).assign(B=lambda d: 1.0 * (d.D > 0))
    data["g"] = np.random.default_rng(seed).integers(0, 900, 300)
    data["column"] = data.B.groupby(data.g).transform(summary)
    found, expected = (
        hdols(f"y ~ unpen(B) + x1 + {term}", data).effect(estimand="att")
        for term in (f"I(B.groupby(g).transform('{summary}'))", "column")
    )
    assert_close(found.conf_int(), expected.conf_int())
