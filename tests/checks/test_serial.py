"""The caution on rows that look serially dependent, and were given no time."""

import numpy as np
import pandas as pd
import pytest

from hdreg import hdiv, hdols
from tests.cautions import codes, text_of
from tests.series import series


def warns(found):
    return "serial_dependence" in codes(found)


@pytest.mark.parametrize("q", [4, 300])
def test_the_fit_and_every_effect_warn_of_persistent_series(q):
    data = series(200, q, rho=0.9)
    res = hdols(f"y ~ unpen(D) + x1:x{q}", data)
    without_treatment = hdols(f"y ~ x1:x{q}", data)
    effects = res.effect(), res.effect(method="selection")
    for found in (res, res.summary(), *effects, without_treatment):
        assert "time=" in text_of(found, "serial_dependence")
    timed = hdols(f"y ~ unpen(D) + x1:x{q}", data, time="t", cov_type="HC2")
    assert not warns(timed) and not warns(timed.effect())


@pytest.mark.parametrize("method", ["2sls", "jackknife"])
def test_instruments_warn_too(method):
    formula = "y ~ [D ~ z] + x1:x4"
    assert warns(hdiv(formula, series(200, rho=0.9), method=method))
    assert not warns(hdiv(formula, series(200, rho=0.0), method=method))


def test_a_date_index_gives_the_order():
    data = series(200, rho=0.9).sample(frac=1, random_state=0)
    assert not warns(hdols("y ~ unpen(D) + x1", data))
    dated = data.set_axis(pd.Timestamp("2000-01-01") + pd.to_timedelta(data["t"], unit="D"))
    assert warns(hdols("y ~ unpen(D) + x1", dated))


def test_a_treatment_without_persistence_leaves_the_effect_alone(rng):
    data = series(200, rho=0.9)
    res = hdols("y ~ unpen(D) + x1:x4", data.assign(D=rng.normal(size=200)))
    assert not warns(res.effect())
    assert "and in 'x1'" in text_of(res, "serial_dependence")


def test_a_few_persistent_predictors_among_many_others_are_found():
    data = series(300, 200, rho=0.0)
    data[["y", "x7"]] = series(300, rho=0.9, seed=1).assign(y=lambda d: d.y + d.x1)[["y", "x1"]]
    assert "and in 'x7'" in text_of(hdols("y ~ x1:x200", data, ridge="loo"), "serial_dependence")


def test_clusters_that_hold_the_neighbours_allow_for_them():
    data = series(30, units=25, rho=0.9).sort_values(["unit", "t"])
    formula = "y ~ unpen(D) + x1 | unit"
    assert warns(hdols(formula, data)) and warns(hdols(formula, data, cluster="t"))
    assert not warns(hdols(formula, data, cluster="unit"))


@pytest.mark.parametrize(("n", "q"), [(60, 3), (100, 150), (2000, 3)])
@pytest.mark.parametrize("key", ["y", "D", "x1", "group"])
def test_a_sorted_cross_section_is_no_time_series(n, q, key):
    def sorted_fit(seed):
        data = series(n, q, seed=seed, rho=0.0).assign(group=lambda d: d["t"] % 5)
        data["x1"] = np.exp(data["x1"])
        data["D"] += 2 * data["x1"] + data["group"]
        data["y"] += 2 * data["D"] + data["group"]
        return hdols(f"y ~ unpen(D + C(group)) + x1:x{q}", data.sort_values(key))

    assert not any(warns(sorted_fit(seed)) for seed in range(5))


def test_a_steep_trend_with_independent_noise_is_not_persistence():
    for seed in range(5):
        data = series(200, 200, seed=seed, rho=0.0)
        data[["y", "x1"]] += 0.2 * data[["t"]].to_numpy()
        assert not warns(hdols("y ~ x1:x200", data))
