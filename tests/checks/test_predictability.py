import numpy as np
import pytest
from scipy import stats

from hdreg import HDOLS, hdols, simulate
from tests.cautions import codes, text_of
from tests.series import autoregression, series


@pytest.mark.parametrize("seed", range(4))
def test_the_pvalues_ignore_the_order_of_rows_with_dummies_of_their_own(seed):
    rng, n = np.random.default_rng(seed), 60
    W = np.eye(30)[np.r_[np.arange(20), rng.integers(20, 30, n - 20)]]
    W = np.hstack([W, rng.normal(size=(n, 3 * (seed % 2)))])
    y, T = rng.normal(size=n), np.column_stack([np.ones(n), rng.random(n) < 0.5])
    found = [
        HDOLS(y[o], W[o], T[o]).fit().diagnostics() for o in (rng.permutation(n) for _ in "abcd")
    ]
    assert len({d.predictability_pvalue for d in found}) == 1
    assert np.ptp([d.confounding_pvalue for d in found]) < 1e-9


def test_the_summary_notices_one_strong_confounder():
    rng = np.random.default_rng(1)
    study = simulate.covariates(n=100, q=400, seed=rng)
    study["D"] = study["x1"] + 0.5 * study["x2"] + rng.normal(size=100)
    res = hdols("y ~ unpen(D) + x1:x400", study.assign(y=rng.normal(size=100)))
    checks = res.diagnostics()
    assert checks.predictability_pvalue == pytest.approx(0.256, abs=1e-3)
    assert checks.confounding_pvalue < 0.01
    assert "x1 alone" in str(checks) and "report effect()" in text_of(res.summary(), "confounding")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["normal", "rare dummies", "clusters"])
def test_the_check_keeps_its_size(kind, rng):
    clusters = np.arange(60) // 3 if kind == "clusters" else None
    alarms = 0
    for _ in range(100):
        W, D = rng.normal(size=(60, 150)), rng.normal(size=60)
        if kind == "rare dummies":
            W, D = 1.0 * (W > 1.9), 1.0 * (rng.permutation(60) < 6)
        elif kind == "clusters":
            W, D = W[clusters] + 0.3 * W, D[clusters]
        res = HDOLS(rng.normal(size=60), W, np.column_stack([np.ones(60), D])).fit(cluster=clusters)
        alarms += "confounding" in codes(res.summary())
    assert alarms <= 11  # the 99.5% quantile of a binomial(100, 0.05)


@pytest.mark.slow
def test_the_predictability_test_has_its_size():
    frames = (simulate.treatment(30, 60, "normal", seed=seed) for seed in range(400))
    fits = (HDOLS(f.y, f.iloc[:, 2:].to_numpy(), np.c_[np.ones(30), f.D]).fit() for f in frames)
    rejections = sum(res.diagnostics().controls_predict_treatment for res in fits)
    assert stats.binomtest(rejections, 400, 0.05).pvalue > 0.001


def test_the_summary_warns_of_a_predictable_treatment_whatever_the_row_order(wide, rng):
    wide[[f"x{j}" for j in range(1, 61)]] += 0.4 * wide[["D"]].to_numpy()
    res, shuffled = (
        hdols("y ~ unpen(D) + x1:x60", d) for d in (wide, wide.sample(frac=1, random_state=1))
    )
    text = text_of(res.summary(), "confounding")
    assert "'D'" in text and "effect()" in text and "debiased" not in str(res.summary())
    assert res.diagnostics().predictability_pvalue == shuffled.diagnostics().predictability_pvalue


@pytest.mark.slow
@pytest.mark.parametrize("units", [1, 3])
def test_the_check_for_confounding_keeps_its_size_and_has_power(units):
    effects = " | unit" if units > 1 else ""

    def pvalues(seed):
        data = series(90, 30, units, seed, rho=0.9)
        data["D"] = autoregression(np.random.default_rng([seed, 1]), 0.9, 90, units).ravel()
        data["driven"] = data["D"] / 4 + data["x3"]
        fits = [("D", {}), ("D", {"time": "t"}), ("driven", {"time": "t"})]
        return [
            hdols(f"y ~ unpen({name}) + x1:x30{effects}", data, **options)
            .diagnostics()
            .predictability_pvalue
            for name, options in fits
        ]

    by_row, in_time, driven = (np.array([pvalues(seed) for seed in range(20)]) <= 0.05).sum(axis=0)
    assert in_time <= stats.binom.isf(0.001, 20, 0.05) < min(by_row, driven)


def test_without_units_the_check_allows_for_shocks_that_a_period_shares():
    def pvalues(seed):
        rng = np.random.default_rng(seed)
        data = series(40, 30, 5, seed, rho=0.0)
        shared = ["D", *(f"x{j + 1}" for j in range(30))]
        data[shared] += 2 * np.repeat(rng.normal(size=(40, 31)), 5, axis=0)
        data["driven"] = data["D"] / 4 + data["x3"]
        fits = [("D", {}), ("D", {"time": "t"}), ("driven", {"time": "t"})]
        found = (hdols(f"y ~ unpen({name}) + x1:x30", data, **how) for name, how in fits)
        return [res.diagnostics().predictability_pvalue for res in found]

    by_row, in_time, driven = (np.array([pvalues(seed) for seed in range(20)]) <= 0.05).sum(axis=0)
    assert in_time <= stats.binom.isf(0.001, 20, 0.05) < min(by_row, driven)
