import matplotlib.pyplot as plt
import numpy as np
import pytest

from hdreg import HdregError, HdregWarning, compare, hdols, simulate
from hdreg.design import spec as design
from hdreg.storage import indicator_matrix
from tests.cautions import text_of
from tests.oracles import assert_close
from tests.panels import assert_same_statistics, frame

MODEL = "y ~ unpen(D) + x1:x3 | unit + year"


def words(thing):
    return " ".join(str(thing).split())


@pytest.mark.parametrize("controls", [3, 200])
def test_fixef_equals_the_dummies_coefficients(controls):
    data = frame(controls=controls)
    res = hdols(f"y ~ unpen(D) + x1:x{controls} | unit + year", data, weights="w")
    dummies = hdols(f"y ~ 0 + unpen(unit + C(year) + D) + x1:x{controls}", data, weights="w").params
    found = res.fixef()
    assert_close(found["unit"], dummies.filter(like="unit["))
    assert_close(found["year"], [0, *dummies.filter(like="year")])
    assert list(found["year"].index) == sorted(set(data.year))
    assert "Absorbed: unit (33 levels), year (8 levels)" in str(res.summary())


@pytest.mark.filterwarnings("ignore:Jackknife")
@pytest.mark.parametrize("options", [{"weights": "w", "cov_type": "HC2"}, {"cluster": "state"}])
def test_a_large_factor_in_unpen_keeps_its_coefficients(options, monkeypatch):
    data = frame(units=210, years=4)
    formula = "y ~ unpen(D + unit + C(year)) + x1:x3"
    formed = hdols(formula, data, **options)
    monkeypatch.setattr(indicator_matrix, "LARGE_WORK", 0)
    listed = hdols(formula, data, **options)
    assert isinstance(listed._est.sample.T, design.IndicatorMatrix)
    assert_close(listed.params, formed.params)
    assert_close(listed.bse, formed.bse)
    assert_close(listed.sigma2, formed.sigma2)
    assert_same_statistics(listed, formed, data)


def test_nested_factors_lose_their_redundant_columns():
    data = frame()
    res = hdols("y ~ unpen(D + unit + C(state):C(year)) + x1:x3", data)
    absorbed = hdols("y ~ unpen(D) + x1:x3 | unit + state:year", data)
    assert_close(res.tidy().loc["D"][:7].astype(float), absorbed.tidy().loc["D"][:7].astype(float))
    assert "already span" in words(res.summary())
    assert_close(res.predict(data), res.fittedvalues)
    with pytest.raises(HdregError, match="effects of 'unit' absorb 'state'"):
        hdols("y ~ unpen(state) + x1 | year + unit", data)


def test_missing_unseen_and_single_levels():
    data = frame()
    with pytest.warns(HdregWarning, match="unit"):
        assert hdols(MODEL, data.assign(unit=data.unit.mask(data.index == 0))).nobs == len(data) - 1
    with pytest.warns(HdregWarning, match="did not see"):
        new = hdols(MODEL, data).predict(data[:2].assign(year=[1900, 2001]))
    assert list(new.isna()) == [True, False]
    with pytest.warns(HdregWarning, match="one level"):
        hdols(MODEL, data.assign(year=1))
    assert "2 sets" in str(
        hdols(MODEL, data.assign(year=data.year + 50 * (data.state > 2))).summary()
    )


def test_several_outcomes_equal_separate_fits():
    data = frame(controls=200).assign(u=lambda d: d.y**2, v=lambda d: d.w.mask(d.index < 4))
    with pytest.warns(HdregWarning, match="'v'"):
        fits = hdols("y + u + v ~ unpen(D) + x1:x200 | year", data, cluster="unit")
    assert list(fits) == ["y", "u", "v"] and fits["y"]._est.design is fits["u"]._est.design
    for name, res in fits.items():
        alone = hdols(
            f"{name} ~ unpen(D) + x1:x200 | year", data.dropna(subset=name), cluster="unit"
        )
        assert_close(res.tidy().iloc[:, :7], alone.tidy().iloc[:, :7])
    assert list(compare(fits).to_frame().loc["Outcome"]) == ["y", "u", "v"]


def test_an_event_study_is_drawn_in_time_order():
    data = frame(years=16)
    start = 2002 + data.unit.str[1:].astype(int) % 12
    data["rel"] = (data.year - start).clip(-11, 11).where(data.state > 1, -1).astype(str)
    res = hdols("y ~ unpen(C(rel, contr.treatment('-1'))) + x1 | unit + year", data, cluster="unit")
    assert "fixed_effects=True" not in str(res.summary())
    _, points, reference = res.iplot(joint=False).lines
    times = sorted(set(data.rel.astype(int)) - {-1})
    assert list(points.get_xdata()) == times and list(reference.get_xdata()) == [-1]
    assert_close(points.get_ydata(), [res.params.filter(like=f"[T.{t}]").item() for t in times])
    dummies = data.assign(lag1=data.rel == "1", lead2=data.rel == "-2", lag0=data.rel == "0")
    ax = hdols("y ~ lag1 + lead2 + lag0 | unit", dummies).iplot("lag1 + lead2 + lag0")
    assert list(ax.lines[1].get_xdata()) == [-2, 0, 1] and len(ax.collections) == 2
    plt.close("all")


def test_the_summary_names_the_working_model_and_its_rival():
    data = frame().assign(w=lambda d: np.where(d.state == 0, 40.0, 1.0), y=lambda d: d.y + d.D)
    own, other = (
        hdols(MODEL, data, weights="w", cluster="state", weight_type=kind)
        for kind in (None, "sampling")
    )
    text = text_of(own.summary(), "weight_type_matters")
    assert f"Under weight_type='sampling', 'D' has p = {other.pvalues['D']:.3f}" in text
    assert "as constant (weight_type='sampling')" in words(other.summary())


@pytest.mark.parametrize("q", [5, 90])
@pytest.mark.parametrize("options", [{}, {"standardize": True, "ridge": 2.0}, {"ridge": "loo"}])
def test_outcomes_that_share_their_work_equal_separate_fits(q, options):
    data = simulate.treatment(50, q, "normal", seed=0)
    data = data.join(simulate.covariates(50, 34, seed=1).add_prefix("y"))
    fits = hdols(f"yx1:yx34 ~ unpen(D) + x1:x{q}", data, **options)
    for name in ("yx2", "yx1", "yx32", "yx34"):
        alone = hdols(f"{name} ~ unpen(D) + x1:x{q}", data, **options)
        assert_close(fits[name].params, alone.params)
        checks = [res.diagnostics().confounding_pvalue for res in (fits[name], alone)]
        assert_close(*checks)
