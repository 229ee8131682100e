import numpy as np
import pytest

from hdreg import HDOLS, hdols, simulate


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
    assert "x1 alone" in str(checks) and "report effect()" in str(res.summary())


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
        alarms += "controls predict" in str(res.summary())
    assert alarms <= 11  # the 99.5% quantile of a binomial(100, 0.05)
