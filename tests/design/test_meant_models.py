"""Models that run, but are not the one that was meant. Each is refused, or says so."""

import causaldata
import numpy as np
import pandas as pd
import pytest

from hdreg import FormulaError, HdregWarning, IdentificationError, compare, hdiv, hdols
from tests.cautions import codes, text_of
from tests.oracles import assert_close

EVENTS = "C(time, contr.treatment(-1))"


@pytest.fixture
def data(rng):
    unit, year = np.divmod(np.arange(288), 8)
    data = pd.DataFrame(rng.normal(size=(288, 4)), columns=["x", "m", "z", "e"])
    data = data.assign(unit=unit, year=year, D=data.z + data.e, g=rng.choice(list("abc"), 288))
    return data.assign(y=data.D + data.e, time=year - 2 * (1 + unit % 3))


class TestFunctionsOfAnEndogenousColumn:
    @pytest.mark.parametrize(
        "formula",
        [
            "y ~ D * m | D ~ z",
            "y ~ [D ~ z] + unpen(D:m)",
            "y ~ [D ~ z] + C(g):D",
            "y ~ [D ~ z] + np.exp(D)",
            "y ~ [D ~ z] + I(x + 2 * D)",
            "y ~ [D ~ z] + m | C(D > 0)",
            "y ~ [D ~ z + z:D]",
            "y ~ [np.exp(D) ~ z] + D",
        ],
    )
    def test_are_refused(self, data, formula):
        with pytest.raises(FormulaError, match="is made from the endogenous"):
            hdiv(formula, data)

    def test_may_be_instrumented_too(self, data):
        iv = hdiv("y ~ [D + D:m ~ z + z:m] + m", data)
        X, Z = (np.column_stack([v, v * data.m, data.m, np.ones(288)]) for v in (data.D, data.z))
        assert_close(iv.params[["D", "D:m"]], np.linalg.solve(Z.T @ X, Z.T @ data.y)[:2])

    def test_a_lag_is_another_variable(self, data):
        with pytest.warns(HdregWarning, match="missing values"):
            iv = hdiv("y ~ [D ~ z] + lag(D, 1, by=unit, time=year)", data)
        assert iv.nobs == 252

    def test_code_that_reads_other_rows_gets_a_warning(self, data):
        with pytest.warns(HdregWarning, match="taken for exogenous"):
            hdiv("y ~ [D ~ I(D.groupby(unit).transform('sum') - D)]", data)


class TestEventStudies:
    formula = f"y ~ unpen({EVENTS}) | unit + year"

    def test_without_units_that_are_never_treated(self, data):
        res = hdols(self.formula, data, cluster="unit")
        assert codes(res)[0] == "unidentified" and "never-treated" in text_of(res, "unidentified")
        assert "unidentified" in codes(res.t_test(f"{EVENTS}[T.0] = 0"))
        assert "unidentified" in codes(compare([res]))
        with pytest.warns(HdregWarning, match="do not identify"):
            res.iplot()

    def test_either_way_out_identifies_it(self, data):
        for time in (data.time.clip(-3, 3), data.time.where(data.unit > 11, -1)):
            res = hdols(self.formula, data.assign(time=time))
            assert "unidentified" not in codes(res)

    def test_a_cohort_of_one_unit_has_a_way_out_and_the_rest_is_drawn(self):
        castle = causaldata.castle.load_pandas().data
        start = castle.year.where(castle.post > 0).groupby(castle.sid).transform("min")
        castle["time"] = (castle.year - start).fillna(-1).astype(int)
        res = hdols(f"l_homicide ~ unpen({EVENTS}) | sid + year", castle, cluster="sid")
        assert res.bse.isna().sum() == 2 and codes(res)[0] == "undefined_error"
        assert "merge it with its neighbour" in text_of(res, "undefined_error")
        legend = [text.get_text() for text in res.iplot().get_legend().get_texts()]
        assert any("no standard error" in text for text in legend)
        with pytest.raises(IdentificationError, match="merge it with its neighbour"):
            res.conf_int(joint=EVENTS)


class TestSinglePrecision:
    @pytest.fixture
    def aged(self, data, rng):
        age = data.year + rng.uniform(20, 60, 36)[data.unit]
        return data.assign(age=age.astype("float32"), total=(data.x + data.m).astype("float32"))

    @pytest.mark.parametrize("weights", [None, np.linspace(1, 3, 288)])
    def test_a_column_that_the_effects_absorb(self, aged, weights, tmp_path):
        aged[["y", "age", "x", "unit", "year"]].to_stata(tmp_path / "panel.dta")
        stata = pd.read_stata(tmp_path / "panel.dta")
        for frame in (stata, stata.astype(float)):
            with pytest.raises(IdentificationError, match="'age'.*absorb|absorb.*'age'"):
                hdols("y ~ unpen(age) + x | unit + year", frame, weights=weights)

    def test_a_column_that_others_add_up_to(self, aged):
        with pytest.raises(IdentificationError, match="collinear"):
            hdols("y ~ unpen(x + m + total)", aged)

    def test_real_variation_is_kept(self, aged):
        res = hdols("y ~ unpen(age) | unit", aged)
        assert res.params["age"] == pytest.approx(
            hdols("y ~ unpen(year) | unit", aged).params.year, 1e-4
        )

    def test_rounding_that_a_change_of_units_hides_gets_a_caution(self, aged):
        res = hdols("y ~ unpen(I(age.astype(float) / 7)) | unit + year", aged)
        assert codes(res)[0] == "nearly_absorbed"


def test_the_randomized_effect_leaves_out_controls_that_are_made_from_the_treatment(data, rng):
    data["T"] = rng.integers(0, 2, 288)
    made, plain = (
        hdols(f"y ~ unpen(T) + e + g {more}", data).effect(method="randomized")
        for more in ("+ T:g + I(T * e)", "")
    )
    assert (made.estimate, made.std_error) == pytest.approx((plain.estimate, plain.std_error))
    assert not made.cautions and "made from the treatment" in " ".join(str(made).split())


@pytest.mark.parametrize("method", ["adaptive", "selection"])
def test_only_the_controls_that_determine_a_treatment_are_blamed(data, method):
    res = hdols("y ~ unpen(D) + twin + x + m", data.assign(twin=1 - data.D, y=9 * data.x + data.m))
    with pytest.raises(IdentificationError, match="'twin'") as refusal:
        res.effect(method=method)
    assert "'x'" not in str(refusal.value)


def test_compare_tells_penalized_effects_from_free_ones(data):
    fits = [hdols("y ~ unpen(D) | unit", data)]
    fits += [hdols("y ~ unpen(D) + C(unit)", data, ridge=ridge) for ridge in (0, 100)]
    row = compare(fits, terms=["D"]).to_frame().loc["unit fixed effects"]
    assert list(row) == ["yes", "yes", "penalized"]
