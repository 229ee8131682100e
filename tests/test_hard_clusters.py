"""Every estimator on clusterings that are hard: its error is right, or it says why not."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hdreg import IdentificationError, compare, hdiv, hdols
from tests.cautions import codes, text_of
from tests.covariance.oracles import Reliability
from tests.iv import oracles
from tests.treatment.oracles import residual

EFFECTS = ["adaptive", "selection", "randomized"]
IVS = [
    {"cov_type": "CR1"},
    {"cov_type": "CR2"},
    {"method": "jackknife"},
    {"method": "adaptive"},
    *({"method": "selection", "select": x} for x in ("both", "controls", "instruments")),
]
ON_CLUSTERS = {
    "undefined_error",
    "vanishing_error",
    "negative_variance",
    "error_too_small",
    "too_many_hypotheses",
    "concentrated",
    "partly_concentrated",
    "overconfident",
    "few_clusters",
    "few_degrees",
    "no_noise",
    "unknown_strength",
    "jackknife_by_row",
}


def panel(treated, units=40, years=6, seed=0):
    """D starts halfway, moves X, and has the effect 1 on y. X has the effect 1 on u."""
    rng = np.random.default_rng(seed)
    unit, year = np.divmod(np.arange(units * years), years)
    x1, x2, shock, noise = rng.normal(size=(4, len(unit)))
    D = 1.0 * ((unit < treated) & (year >= years // 2))
    X, rest = 12 * D + shock, 3 * x1 + 3 * x2 + noise
    columns = {"unit": unit, "year": year, "x1": x1, "x2": x2, "D": D, "X": X}
    return pd.DataFrame(columns).assign(y=D + rest, u=X + rest + shock)


def doubts_the_clusters(result):
    return bool(ON_CLUSTERS.intersection(codes(result)))


@pytest.mark.parametrize("treated", [1, 2, 20])
class TestFewTreatedClusters:
    @pytest.mark.parametrize("method", EFFECTS)
    def test_effects(self, method, treated):
        res = hdols("y ~ unpen(D) + x1 + x2 | unit + year", panel(treated), cluster="unit")
        effect = res.effect(method=method)
        assert doubts_the_clusters(effect) == (treated < 20)
        assert all(text in compare([effect]).to_frame().attrs["notes"] for text in effect.cautions)

    @pytest.mark.half_slow
    @pytest.mark.parametrize("options", IVS, ids=str)
    def test_instruments(self, options, treated):
        formula = "u ~ [X ~ D] + x1 + x2 | unit + year"
        iv = hdiv(formula, panel(treated), cluster="unit", **options)
        doubted = doubts_the_clusters(iv) or np.isnan(iv.params["X"])
        assert bool(doubted) == (treated < 20) and (iv.cautions or treated == 20)


def test_every_missing_error_in_a_table_has_its_reason():
    res = hdols("y ~ unpen(D) + x1 + x2 | unit + year", panel(1), cluster="unit")
    effects = res.effects()
    assert effects.table.std_error.isna().any()
    for method, reason in effects.table.cautions.items():
        assert doubts_the_clusters(effects[method])
        assert all(caution in reason for caution in effects[method].cautions)
    for shown in (res.debiased().summary(), compare([res])):
        assert "single cluster" in text_of(shown, "undefined_error")


def test_selection_counts_nested_effects_as_pyfixest_does():
    pyfixest = pytest.importorskip("pyfixest")
    data = panel(50, units=100, years=2).assign(state=lambda d: d.unit % 25)
    wanted = pyfixest.feols("y ~ D + x1 + x2 | unit", data, vcov={"CRV1": "state"})
    for effects in ("| unit", "+ unpen(C(unit))"):
        res = hdols(f"y ~ unpen(D) + x1 + x2 {effects}", data, cluster="state")
        assert res.effect("D", "selection").std_error == pytest.approx(wanted.se()["D"])


def judges(strength, cases=20):
    rng, judge = np.random.default_rng(0), np.arange(30 * cases) % 30
    shock = rng.normal(size=len(judge))
    D = strength * rng.normal(size=30)[judge] + shock
    return pd.DataFrame({"judge": judge, "D": D, "y": D + shock + rng.normal(size=len(judge))})


@pytest.mark.parametrize("cov_type", ["CR1", "CR2", "CR3"])
def test_judges_clustered_by_judge_have_no_known_strength_and_no_set(cov_type):
    iv = hdiv("y ~ [D ~ C(judge)]", judges(0.0), cluster="judge", cov_type=cov_type)
    assert np.isnan(iv.first_stage.statistic["D"])
    assert "unknown_strength" in codes(iv)
    with pytest.raises(IdentificationError, match="method='jackknife'"):
        iv.anderson_rubin()


def test_a_judge_with_one_case_leaves_the_first_stage_as_it_was():
    data = judges(1.0)
    more = pd.concat([data, pd.DataFrame({"judge": [99], "D": [0.0], "y": [0.0]})])
    before, after = (hdiv("y ~ [D ~ C(judge)]", d, cov_type="HC2") for d in (data, more))
    assert after.first_stage.statistic["D"] == pytest.approx(
        before.first_stage.statistic["D"], 0.05
    )


@pytest.mark.parametrize("shift", [-1 / 30, 5.0])
def test_the_jackknife_knows_judge_dummies_after_a_shift(shift):
    data = judges(1.0)
    dummies = pd.get_dummies(data.judge, dtype=float).add_prefix("z")
    plain, shifted = (
        hdiv("y ~ [D ~ z0:z29]", data.join(Z), method="jackknife", cluster="judge").tidy()
        for Z in (dummies, dummies + shift)
    )
    assert plain.notna().all(axis=None)
    pd.testing.assert_frame_equal(shifted, plain)


@pytest.mark.parametrize(("years", "uncounted"), [(2, 29), (7, 0)])
def test_the_jackknife_does_not_count_the_effects_of_a_short_panel(years, uncounted):
    data = panel(15, units=30, years=years)
    iv = hdiv("u ~ [X ~ D + x1] + x2 | unit", data, method="jackknife", cluster="unit")
    controls = pd.get_dummies(data.unit, dtype=float).assign(x2=data.x2).to_numpy()
    Z = (data[["D", "x1"]] / data[["D", "x1"]].std()).to_numpy()
    y, X, unit = data.u.to_numpy(), data[["X"]].to_numpy(), data.unit.to_numpy()
    wanted = oracles.jackknife(y, X, Z, controls, unit, uncounted=uncounted)
    assert iv.bse["X"] ** 2 == pytest.approx(wanted.covariance.variances[0])


def by_cluster(q, instruments, clusters=40, size=4):
    """The instruments and the controls differ between clusters only, so each cluster is one row."""
    rng, g = np.random.default_rng(0), np.arange(clusters * size) // size
    W, Z = rng.normal(size=(clusters, q))[g], rng.normal(size=(clusters, instruments))[g]
    shock, noise = rng.normal(size=(2, len(g)))
    data = pd.concat([pd.DataFrame(W).add_prefix("x"), pd.DataFrame(Z).add_prefix("z")], axis=1)
    X = 3 * Z[:, 0] + 2 * Z[:, -1] + shock
    return data.assign(g=g, X=X, u=X + W[:, 0] + shock + noise), W, Z


@pytest.mark.parametrize("count", [10, 12])
def test_there_is_no_set_with_as_many_instruments_as_clusters(count, rng):
    data = pd.DataFrame(rng.normal(size=(200, count + 2))).add_prefix("z")
    data = data.assign(D=data.sum(axis=1), g=np.arange(200) % 10)
    iv = hdiv(f"z0 ~ [D ~ z2:z{count + 1}]", data, cluster="g", cov_type="CR1")
    with pytest.raises(IdentificationError, match="too many for the clusters"):
        iv.anderson_rubin()


class TestCalibration:
    """Where the check finds an unadjusted test overconfident, and no package must be equalled."""

    def test_the_jackknife(self):
        data, W, Z = by_cluster(8, 3)
        X, g, D = np.column_stack([np.ones(160), W]), data.g.to_numpy(), data[["X"]].to_numpy()
        standardized = Z / Z.std(axis=0, ddof=1)
        plain = oracles.jackknife(data.u.to_numpy(), D, standardized, X, g)
        a = oracles.jackknife_matrices(standardized, X, g)[1] @ D
        check = Reliability(a.T, residual(np.eye(160), X, a), g, 160 / 151 * 40 / 39, 39)
        assert check.size > 0.08

        iv = hdiv("u ~ [X ~ z0:z2] + x0:x7", data, method="jackknife", cluster="g")
        assert iv.bse["X"] ** 2 == pytest.approx(plain.covariance.variances[0] / check.share)
        assert iv.tidy().df["X"] == pytest.approx(check.effective) and not iv.cautions
        widened = oracles.jackknife(data.u.to_numpy(), D, standardized, X, g, share=check.share)
        [ends] = iv.anderson_rubin()
        assert list(map(widened.anderson_rubin, ends)) == pytest.approx([0.05, 0.05])

    def test_the_set_after_selecting_controls(self):
        data, _, Z = by_cluster(1, 4)
        iv = hdiv("u ~ [X ~ z0:z3]", data, method="selection", select="controls", cluster="g")
        X = np.column_stack([Z, np.ones(160)])
        A, R, g = np.linalg.pinv(X)[:4], residual(np.eye(160), X), data.g.to_numpy()
        factor = 40 / 39 * 159 / 156
        check = Reliability(A, R, g, factor, 39)
        for effect in np.ravel(iv.anderson_rubin(0.01)):
            left = (data.u - effect * data.X).to_numpy()
            scores = (A * (R @ left)).reshape(4, 40, 4).sum(axis=2)
            wald = A @ left @ np.linalg.solve(factor * scores @ scores.T, A @ left)
            assert stats.f.sf(check.factor * wald / 4, 4, check.df) == pytest.approx(0.01)
        assert check.size > 0.08 and iv.anderson_rubin(0.01)

    def test_2sls_equals_other_packages_and_cautions_instead(self):
        pyfixest, data = pytest.importorskip("pyfixest"), by_cluster(16, 1)[0]
        iv = hdiv("u ~ [X ~ z0] + x0:x15", data, cluster="g", cov_type="CR1")
        controls = " + ".join(f"x{j}" for j in range(16))
        wanted = pyfixest.feols(f"u ~ {controls} | X ~ z0", data, vcov={"CRV1": "g"})
        assert iv.bse["X"] == pytest.approx(wanted.se()["X"])
        assert codes(iv)[0] == "overconfident"
        assert re.search(r"may reject 1\d%", text_of(iv, "overconfident"))


@pytest.mark.parametrize("spelling", ["state^year", "state:year", "`state` ^ year"])
def test_clusters_on_an_interaction(spelling):
    data = panel(20).assign(state=lambda d: d.unit // 4)
    cell, formula = 10 * data.state + data.year, "y ~ unpen(D) + x1"
    wanted = hdols(formula, data, cluster=cell).bse
    assert wanted.notna().all()
    pd.testing.assert_series_equal(hdols(formula, data, cluster=spelling).bse, wanted)
    later = hdols(formula, data).get_robustcov_results(cluster=spelling)
    pd.testing.assert_series_equal(later.bse, wanted)
    two_ways = [hdiv("u ~ [X ~ D]", data, cluster=[way, "unit"]).bse for way in (spelling, cell)]
    assert two_ways[1].notna().all()
    pd.testing.assert_series_equal(*two_ways)
