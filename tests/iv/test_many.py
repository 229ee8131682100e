import numpy as np
import pytest

from hdreg import hdiv, hdols
from tests.cautions import codes
from tests.iv.studies import study
from tests.oracles import assert_close, assert_standard_normal


def test_the_adaptive_set_inverts_the_instruments_effect():
    data = study(q=150, k=1, strength=2).assign(z1=lambda d: d.z1 + d.x1)
    iv = hdiv("y ~ [D ~ z1] + x1:x150", data, method="adaptive")

    def effect(tau):
        return hdols("I(y - tau * D) ~ unpen(z1) + x1:x150", data).effect()

    [ends] = iv.anderson_rubin()
    assert effect(ends[0]).selected == iv.selected == ("x1",)
    assert [effect(tau).pvalue for tau in ends] == pytest.approx([0.05, 0.05], rel=1e-3)
    assert effect(iv.params["D"]).pvalue > 0.999
    assert_close(iv.conf_int().loc["D"], ends)


@pytest.mark.parametrize("select", ["both", "controls", "instruments"])
def test_selection_is_2sls_on_what_it_selects(select):
    data = study(n=400, q=60, k=30, strength=0)
    data = data.assign(
        D=data.D + data.z1 + data.x1, y=data.y + 2 * (data.z1 + data.x1), z1=data.z1 + data.x1
    )
    Z = "z1" if select == "controls" else "z1:z30"
    iv = hdiv(f"y ~ [D ~ {Z}] + x1:x60", data, method="selection", select=select, cov_type="HC0")
    assert (
        iv.selected == {"both": ("z1", "x1"), "controls": ("x1",), "instruments": ("z1",)}[select]
    )
    controls = "x1:x60" if select == "instruments" else "x1"
    want = hdiv(f"y ~ [D ~ z1] + {controls}", data, cov_type="HC0")
    assert_close([iv.params["D"], iv.bse["D"]], [want.params["D"], want.bse["D"]])


def test_a_lasso_that_selects_no_instrument_says_so():
    iv = hdiv("y ~ [D ~ z1:z30] + x1:x6", study(k=30, strength=0), method="selection")
    assert np.isnan(iv.params["D"]) and "no_instruments_selected" in codes(iv.summary())
    assert np.isinf(iv.anderson_rubin()).any()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["jackknife", "selection"])
def test_two_endogenous_columns_have_standard_normal_t_statistics(method):
    """The formulas are checked elsewhere. This checks that they measure the sampling error."""
    statistics = []
    for seed in range(60):
        data = study(n=300, k=8, strength=2, seed=seed)
        iv = hdiv("y ~ [D + E ~ z1:z8] + x1:x6", data, method=method)
        statistics.append((iv.params - [2, 0]) / iv.bse)
    assert_standard_normal(np.ravel(statistics))
