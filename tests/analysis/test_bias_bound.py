"""The bias-aware interval."""

import numpy as np
import pytest
from scipy import integrate, stats

from hdreg import hdols
from hdreg.analysis.bias_bound import half_width
from tests.oracles import VARIANTS, assert_close, problem


@pytest.mark.parametrize(("weighted", "ridge"), VARIANTS)
def test_the_bias_aware_interval_is_a_noncentral_f_quantile(weighted, ridge):
    p = problem("wide", weighted, ridge)
    p.y += 8 * p.T[:, 1]
    res = p.fit()
    error, norm = res.bse["t2"], np.linalg.norm(p.coefficient_map()[1] @ p.W)
    half = error * stats.ncf.ppf(0.9, 1, res.df_inference, (3 * norm / error) ** 2) ** 0.5
    assert_close(
        res.conf_int(0.1, bias_bound=3).loc["t2"], res.params["t2"] + np.r_[-half, half], 1e-7
    )
    assert_close(res.conf_int(bias_bound=0), res.conf_int())
    assert res.conf_int(bias_bound=res.max_bias_bound()).loc["t2", 0] == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("df", [2.5, 40, 1e5])
@pytest.mark.parametrize("shift", [29.0, 31.0, 5e3])
def test_large_bias_bounds_keep_their_level(df, shift):
    critical = half_width(1.0, df, shift, 0.05)

    def integrand(z):
        return stats.norm.pdf(z) * stats.chi2.sf(df * ((z + shift) / critical) ** 2, df)

    assert integrate.quad(integrand, -9, 9, limit=200)[0] == pytest.approx(0.95, abs=1e-6)


def test_bias_bounds_where_there_is_no_bias_or_no_effect(tall):
    res = hdols("y ~ unpen(D) + x1:x8", tall)
    assert_close(res.conf_int(bias_bound=1e9), res.conf_int())
    assert res.max_bias_bound() == np.inf
    assert hdols("age ~ unpen(D) + x1:x8", tall).max_bias_bound() == 0
