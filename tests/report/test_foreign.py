"""Other packages' results in compare()."""

import warnings

import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels import SUR, FirstDifferenceOLS, PanelOLS
from statsmodels.regression.rolling import RollingOLS

from hdreg import HdregError, OptionError, compare, hdols
from tests.panels import frame
from tests.synth.panels import study

pytestmark = pytest.mark.filterwarnings("ignore")  # the other packages' own


def test_a_fit_that_has_shed_its_data():
    shed, summarized, whole = (smf.ols("y ~ D", frame()).fit() for _ in range(3))
    summarized.summary()
    summarized.remove_data()
    table = compare([summarized, whole]).to_frame()
    assert table.iloc[:5, 0].equals(table.iloc[:5, 1])
    shed.remove_data()
    with pytest.raises(OptionError, match="remove_data"):
        compare([shed])


@pytest.mark.parametrize(
    "fit",
    [
        lambda data: smf.mnlogit("state ~ D", data).fit(disp=0),
        lambda data: RollingOLS.from_formula("y ~ D", data, window=50).fit(),
        lambda data: SUR.from_formula({"a": "y ~ D", "b": "x1 ~ D"}, data).fit(),
    ],
    ids=["multinomial", "rolling", "system"],
)
def test_several_equations_are_refused(fit):
    with pytest.raises(OptionError, match="several equations"):
        compare([fit(frame())])


def test_other_effects_of_linearmodels():
    data = frame()
    panel = data.set_index(["unit", "year"])
    theirs = PanelOLS(panel.y, panel[["D"]], time_effects=True, other_effects=panel[["trade"]])
    table = compare([theirs.fit(), hdols("y ~ unpen(D) | trade + year", data)]).to_frame()
    assert table.iloc[1:3, 0].equals(table.iloc[1:3, 1])
    assert (table.loc[["trade fixed effects", "year fixed effects"]] == "yes").all(axis=None)


def test_results_that_hold_several_fits_give_a_column_each():
    pyfixest, data = pytest.importorskip("pyfixest"), frame()
    theirs = pyfixest.feols("y + x1 ~ D | state", data, vcov="iid")
    table = compare([hdols("y + x1 ~ unpen(D) | state", data), theirs]).to_frame()
    assert list(table.loc["Outcome"]) == ["y", "x1", "y", "x1"]
    pd.testing.assert_frame_equal(
        table.iloc[:3, :2], table.iloc[:3, 2:].set_axis(table.columns[:2], axis=1)
    )


def test_a_table_beside_pyfixest_and_linearmodels():
    pyfixest, data = pytest.importorskip("pyfixest"), frame()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        feols = pyfixest.feols("y ~ D + x1 | unit + state^year", data, vcov={"CRV1": "state"})
    panel = data.rename(columns={"D": "d"}).set_index(["unit", "year"])
    entity = PanelOLS.from_formula("y ~ d + x1 + EntityEffects", panel).fit()
    ours = hdols("y ~ unpen(D) + x1 | year:state + unit", data, cov_type="CR1", cluster="state")
    labels = {"D": "Aid", "d": "Aid", "unit": "Firm", "y": "Sales"}
    table = compare([ours, feols, entity], rename=labels).to_frame()
    assert table.iloc[1:3, 0].equals(table.iloc[1:3, 1]) and table.index[1] == "Aid"
    assert table.iloc[2, 2] == f"({entity.std_errors['d']:.3f})"
    assert table.loc["R2"].iloc[2] == f"{hdols('y ~ D + x1 | unit', data).rsquared:.3f}"
    expected = {
        "Outcome": ["Sales"] * 3,
        "Firm fixed effects": ["yes"] * 3,
        "year:state fixed effects": ["yes", "yes", "no"],
        "Clusters": ["6", "6", ""],
    }
    assert table.loc[list(expected)].equals(pd.DataFrame(expected, table.columns).T)
    for rename in ({"nope": "a"}, {"D": "x1"}):
        with pytest.raises(HdregError):
            compare([ours], rename=rename)


def test_effects_that_a_fit_has_without_naming_them():
    pyfixest, data = pytest.importorskip("pyfixest"), study()
    data["unit"] = data.unit.str[1:].astype(int)
    two_stages = pyfixest.did2s(data, "y", "~ 0 | unit + year", "~ D", "D", "unit")
    differenced = FirstDifferenceOLS.from_formula("y ~ D", data.set_index(["unit", "year"])).fit()
    table = compare([two_stages, differenced, hdols("y ~ unpen(D) | unit + year", data)]).to_frame()
    assert table.loc["unit fixed effects"].tolist() == ["", "yes", "yes"]
    assert table.loc["year fixed effects"].tolist() == ["", "no", "yes"]


def test_a_mixed_models_variance_is_in_its_own_units():
    fit = smf.mixedlm("y ~ D", study(), groups="unit").fit()
    shown = compare([fit]).to_frame().loc["unit Var"].iloc[0]
    assert float(shown) == pytest.approx(fit.cov_re.iloc[0, 0], abs=1e-3)


def test_an_interval_is_the_other_packages_own():
    pyfixest, data = pytest.importorskip("pyfixest"), frame()
    panel = data.set_index(["unit", "year"])
    fixest = pyfixest.feols("y ~ D | year", data, vcov={"CRV1": "state"})
    linear = PanelOLS(panel.y, panel[["D"]], time_effects=True).fit(cov_type="robust")
    normal = smf.ols("y ~ D", data).fit(cov_type="HC1")
    theirs = [fixest.confint(alpha=0.1), linear.conf_int(0.9), normal.conf_int(0.1)]
    table = compare([fixest, linear, normal], terms="D", show="ci", alpha=0.1, digits=6)
    expected = ["[{:.6f}, {:.6f}]".format(*bounds.loc["D"]) for bounds in theirs]
    assert table.to_frame().iloc[2].tolist() == expected
