"""The check on errors: its figures against dense formulas and simulation, and its verdicts."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hdreg import HDOLS, IdentificationError, OptionError, hdiv, hdols
from hdreg.covariance import visible
from hdreg.covariance.table import covariance_named
from hdreg.covariance.trust import actual_size
from hdreg.covariance.wald import f_pvalue, f_quantile
from tests.cautions import codes, text_of
from tests.covariance.oracles import Adjusted, Reliability, indicators, score_maps
from tests.iv.oracles import controls_metric, with_free
from tests.panels import frame
from tests.treatment.oracles import residual
from tests.treatment.studies import Study

CLUSTERED = ["CR1", "CR2", "CR3"]
NO_ERROR = {"undefined_error", "vanishing_error"}


def clustered(sizes, treated, seed=0, q=2):
    """The first clusters are treated, and each shares a fifth of its noise."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(len(sizes)), sizes)
    data = pd.DataFrame(rng.normal(size=(len(g), q))).add_prefix("x")
    y = rng.normal(size=len(g)) + rng.normal(size=len(sizes))[g] / 2
    return data.assign(g=g, D=1.0 * (g < treated), y=y)


def fit(data, cov_type, formula="y ~ unpen(D) + x0 + x1"):
    return hdols(formula, data, cluster="g", cov_type=cov_type)


def stated_size(result):
    """The share of true hypotheses that a test at 5% may reject, as its caution has it."""
    return int(re.search(r"may reject (\d+)%", text_of(result, "overconfident"))[1]) / 100


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize(
    "study",
    [
        Study(q=8),
        Study(q=8, weighted=True, absorbed="unit"),
        Study(q=8, cluster="unit"),
        Study(q=20, cluster="state", weighted=True, absorbed="year"),
        Study(q=8, cluster="unit", weighted=True, by_unit=True),
        Study(q=8, cluster="unit", absorbed="unit + year"),
    ],
    ids=str,
)
def test_the_figures_equal_their_dense_formulas(study, count):
    data, cov_type = study.arrays, "CR1" if study.cluster else "HC1"
    formula = study.formula("y ~ unpen(D + age)")
    est = hdols(formula, study.frame, cov_type=cov_type, **study.options)._est
    A, R = with_free(controls_metric(data), data[["D", "age"]])
    codes, correction = next(iter(data.ways), None), est.covariance.correction
    wanted = Reliability(A[:count], R, codes, correction.factor, correction.df, data.weights)

    weights = est.design.row_weights(est.terms.positions(["D", "age"][:count]))
    [share] = est.trust.visible_shares(weights, est.covariance)
    support = est.trust.support(weights, est.dependence.groupings[0])
    assert (share, support.effective) == pytest.approx((wanted.share, wanted.effective))
    assert support.weakest == pytest.approx(wanted.weakest)
    assert actual_size(count, support.effective, share, correction.df) == pytest.approx(wanted.size)


@pytest.mark.parametrize("q", [8, 120])
@pytest.mark.parametrize("cluster", ["unit", "unit + year"])
def test_cr2_misses_some_of_a_clusters_shared_shock(cluster, q):
    study = Study(q=q, cluster=cluster, by_unit=True)
    data, formula = study.arrays, study.formula("y ~ unpen(D)")
    est = hdols(formula, study.frame, cov_type="CR2", cluster=cluster)._est
    A, R = with_free(controls_metric(data), data[["D"]])
    wanted = []
    for way in data.ways:
        noise = np.eye(len(way)) + np.equal.outer(way, way) / 4
        maps = score_maps(A, R, way, jackknife=False)[:, 0]
        wanted.append(np.trace(maps @ noise @ maps.T) / (A @ noise @ A.T).item())
    weights = est.design.row_weights(est.terms.positions("D"))
    assert est.trust.visible_shares(weights, est.covariance) == pytest.approx(wanted)
    assert wanted[0] < 1


@pytest.mark.parametrize(("sizes", "treated"), [([6] * 60, 5), ([12, 8] * 3 + [10] * 54, 6)])
def test_the_stated_size_is_near_that_of_a_simulation(sizes, treated):
    data = clustered(sizes, treated)
    stated = stated_size(fit(data, "CR1"))

    rng, X = np.random.default_rng(1), data.assign(one=1)[["D", "x0", "x1", "one"]].to_numpy()
    (n, k), G, sums = X.shape, len(sizes), indicators(data.g.to_numpy())
    noise = rng.normal(size=(n, 4000)) + sums @ rng.normal(size=(G, 4000)) / 2
    a = np.linalg.pinv(X)[0]
    scores = sums.T @ (a[:, None] * residual(noise, X))
    errors = np.sqrt(G / (G - 1) * (n - 1) / (n - k) * np.sum(scores**2, axis=0))
    rejected = np.mean(np.abs(a @ noise) > stats.t.isf(0.025, G - 1) * errors)
    assert rejected > 0.1 and stated == pytest.approx(rejected, abs=0.03)


@pytest.mark.parametrize(("q", "doubted"), [(25, False), (60, True)])
def test_a_joint_test_under_cr2_whose_controls_fit_the_shared_shocks(q, doubted):
    rng, g, k = np.random.default_rng(0), np.repeat(np.arange(50), 10), 5
    X = 3 * rng.normal(size=(50, q))[g] + rng.normal(size=(500, q))
    noise = rng.normal(size=(500, 4000)) + rng.normal(size=(50, 4000))[g] / 2
    data = pd.DataFrame(X).add_prefix("x").assign(g=g, y=noise[:, 0])
    res = hdols(f"y ~ unpen(x0:x4) + x5:x{q - 1}", data, cluster="g", cov_type="CR2")
    test = res.f_test([f"x{j} = 0" for j in range(k)])

    X = np.column_stack([X, np.ones(500)])
    A, R = np.linalg.pinv(X)[:k], residual(np.eye(500), X)
    scores = score_maps(A, R, g, jackknife=False) @ noise
    variances, estimates = np.einsum("gsd,gtd->dst", scores, scores), (A @ noise).T
    wald = np.einsum("ds,dst,dt->d", estimates, np.linalg.inv(variances), estimates)
    f = wald / k * test.df_denom / (test.df_denom + k - 1)
    rejected = np.mean(stats.f.sf(f, k, test.df_denom) < 0.05)

    assert bool(test.cautions) == (rejected > 0.1) == doubted
    if doubted:
        assert codes(test)[0] == "overconfident"
        assert stated_size(test) == pytest.approx(rejected, abs=0.02)


@pytest.mark.parametrize("cov_type", CLUSTERED)
def test_many_equal_clusters_get_no_caution(cov_type):
    assert not fit(clustered([8] * 50, 25), cov_type, "y ~ unpen(D)").cautions


@pytest.mark.parametrize("cov_type", CLUSTERED)
@pytest.mark.parametrize(
    ("sizes", "treated", "verdicts", "named"),
    [
        ([8] * 50, 2, {"concentrated"}, "clusters of 'g'"),
        ([200, *[5] * 14, 150, *[5] * 14], 15, {"concentrated", "error_too_small"}, "of 'g'"),
        ([40] * 6, 3, {"few_clusters"}, "only 6 clusters of 'g'"),
        ([8] * 50, 1, {"undefined_error", "error_too_small"}, "cluster"),
    ],
)
def test_the_verdict_on_a_clustering(sizes, treated, verdicts, named, cov_type):
    res = fit(clustered(sizes, treated), cov_type, "y ~ unpen(D)")
    [verdict] = verdicts.intersection(codes(res))
    assert named in text_of(res, verdict)


def test_the_verdict_does_not_depend_on_the_outcome():
    fits = [fit(clustered([8] * 30, 2).assign(y=y), "CR1") for y in np.eye(240)[:4]]
    assert len({res.cautions for res in fits}) == 1


def test_clusters_that_hold_no_information_do_not_count():
    """Units that are seen once, or whose treatment never changes, add nothing to six others."""
    rng, (unit, year) = np.random.default_rng(0), np.divmod(np.arange(400), 8)
    data = pd.DataFrame({"g": unit, "D": (unit < 6) * rng.normal(size=400), "y": year % 3})
    once = pd.DataFrame({"g": 100 + np.arange(50), "D": rng.normal(size=50), "y": 1})
    res = fit(pd.concat([data, once]), "CR1", "y ~ unpen(D) | g")
    assert "only 6 clusters" in text_of(res, "few_clusters")


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC2", "HC3"])
def test_one_treated_row(cov_type):
    data = clustered([1] * 60, 1)
    res = hdols("y ~ unpen(D) + x0", data, cov_type=cov_type)
    assert codes(res)[0] in ("error_too_small", "undefined_error") and "row" in res.cautions[0]


@pytest.mark.parametrize("effects", ["| g + t", "+ unpen(C(g) + C(t))"])
@pytest.mark.parametrize("cov_type", CLUSTERED)
def test_a_two_state_difference_in_differences_has_no_error(cov_type, effects):
    data = clustered([40, 40], 1).assign(t=np.arange(80) % 4)
    data["D"] *= data.t > 1
    res = hdols(f"y ~ unpen(D) {effects}", data, cluster="g", cov_type=cov_type)
    assert np.isnan([res.bse["D"], res.pvalues["D"]]).all()
    summary = res.summary()
    assert any("'D'" in text_of(summary, code) for code in NO_ERROR.intersection(codes(summary)))
    with pytest.raises(IdentificationError, match="without an error"):
        res.t_test("D = 0")


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_whether_scores_vanish_does_not_depend_on_the_outcomes_unit(unit):
    def error(states, unit):
        data = clustered([40] * states, states // 2)
        res = hdols("y ~ unpen(D)", data.assign(y=unit * data.y), cluster="g", cov_type="CR1")
        return res.bse["D"] / unit

    assert np.isnan(error(2, unit))
    assert error(10, unit) == pytest.approx(error(10, 1.0))


@pytest.mark.parametrize("cluster", ["t", "g + t"])
@pytest.mark.parametrize("cov_type", CLUSTERED)
def test_an_event_study_that_is_clustered_by_year(cov_type, cluster):
    data = clustered([6] * 40, 20).assign(t=np.arange(240) % 6)
    formula = "y ~ unpen(D:C(t, contr.treatment(2))) | g + t"
    res = hdols(formula, data, cluster=cluster, cov_type=cov_type)
    verdicts = {*NO_ERROR, "error_too_small"}.intersection(codes(res))
    assert verdicts
    advised = any("cluster by 'g' alone" in text_of(res, code).lower() for code in verdicts)
    assert advised == (cluster == "g + t")


def test_a_joint_test_of_nearly_as_many_terms_as_clusters_is_doubted():
    data = clustered([10] * 25, 12, q=22)
    res = hdols("y ~ unpen(x0:x21)", data, cluster="g", cov_type="CR1")
    assert codes(res.f_test([f"x{j} = 0" for j in range(22)]))[0] == "too_many_hypotheses"
    assert res.f_test("x0 = 0, x1 = 0").cautions == ()


@pytest.mark.parametrize("cov_type", CLUSTERED)
@pytest.mark.parametrize(("treated", "doubted"), [(2, True), (25, False)])
def test_other_terms_in_a_joint_test_do_not_hide_a_rare_treatment(cov_type, treated, doubted):
    data = clustered([8] * 50, treated, q=4)
    res = hdols("y ~ unpen(D + x0:x3)", data, cluster="g", cov_type=cov_type)
    plain = res.f_test("D = 0, x0 = 0, x1 = 0, x2 = 0, x3 = 0")
    mixed = res.f_test("D = x0, D = x1, D = x2, D = x3, x0 = -x1")
    assert ("partly_concentrated" in codes(plain)) == doubted
    if doubted:
        assert "this test" in text_of(plain, "partly_concentrated")
    assert mixed.cautions == plain.cautions


@pytest.mark.parametrize("treated", [1, 2])
@pytest.mark.parametrize(
    "options", [{"cov_type": "CR1"}, {"method": "selection", "select": "controls"}], ids=str
)
def test_other_instruments_do_not_hide_a_rare_one(options, treated):
    data = clustered([8] * 50, treated, q=7)
    data["X"] = data.D + data.x0 + data.x1 + data.x6
    iv = hdiv("y ~ [X ~ D + x0:x4] + x5", data, cluster="g", **options)
    assert "clusters of 'g'" in text_of(iv, "partly_concentrated")


class TestTwoWays:
    study = Study(q=4, cluster="unit + year", weighted=True)

    def fit(self, cov_type):
        formula = self.study.formula("y ~ unpen(D + age)")
        return hdols(formula, self.study.frame, cov_type=cov_type, **self.study.options)

    @pytest.mark.parametrize("cov_type", ["CR2", "CR3"])
    def test_a_joint_test_takes_the_least_of_three_statistics(self, cov_type):
        data = self.study.arrays
        A, R = with_free(controls_metric(data), data[["D", "age"]])
        wanted = Adjusted(A, R, data["y"], data.ways, jackknife=cov_type == "CR3")
        found = self.fit(cov_type).f_test("D = 0, age = 1").pvalue
        assert found == pytest.approx(wanted.pvalue(A @ data["y"] - [0, 1]))

    @pytest.mark.parametrize("cov_type", CLUSTERED)
    def test_a_joint_test_of_one_hypothesis_is_its_t_test(self, cov_type):
        res = self.fit(cov_type)
        assert res.f_test("D = age").pvalue == pytest.approx(res.t_test("D = age").pvalue)


@pytest.mark.parametrize(
    ("df", "reference"), [(7.5, stats.f(3, 7.5)), (np.inf, stats.chi2(3, scale=1 / 3))]
)
def test_the_reference_of_a_joint_test(df, reference):
    assert f_pvalue(3, df, 2.0) == pytest.approx(reference.sf(2.0))
    assert f_quantile(3, df, 0.05) == pytest.approx(reference.isf(0.05))


def test_an_unknown_covariance_is_an_error(tall):
    with pytest.raises(OptionError, match="cov_type"):
        covariance_named("HC9", None)
    model = HDOLS(tall.y, tall[["x1"]])
    for name, advice in [("HC4", "'HC3'"), ("CRV1", "'CR1', with cluster="), ("hetero", "'HC1'")]:
        with pytest.raises(OptionError, match=advice):
            model.fit(cov_type=name)


def panel_with_errors(units, cluster, formula):
    data = frame(units=units).assign(
        group=lambda d: d.index % 25, few=lambda d: d.D * (d.index < 9)
    )
    return hdols(formula, data, cluster=cluster, cov_type="CR1", weights="w")._est


def test_many_estimates_have_a_simulated_share_near_the_exact_one(monkeypatch):
    est = panel_with_errors(120, "unit", "y ~ unpen(C(group)) + x1:x3 | year")
    weights = est.design.row_weights(est.terms.positions("C(group)"))
    [simulated] = est.trust.visible_shares(weights, est.covariance)
    monkeypatch.setattr(visible, "_MOST_EXACT", 30)
    [exact] = est.trust.visible_shares(weights, est.covariance)
    assert simulated != exact and simulated == pytest.approx(exact, abs=0.02)


@pytest.mark.parametrize("effects", ["year", "unit + year"])
@pytest.mark.parametrize("term", ["D", "few"])
def test_a_quick_bound_spares_only_estimates_that_hide_next_to_nothing(term, effects, monkeypatch):
    est = panel_with_errors(2500, "unit", f"y ~ unpen(D + few) + x1:x3 | {effects}")
    weights, factor = (
        est.design.row_weights(est.terms.positions(term)),
        est.covariance.correction.factor,
    )
    [quick] = est.trust.visible_shares(weights, est.covariance)
    monkeypatch.setattr(visible, "_NEXT_TO_NOTHING", 0.0)
    [exact] = est.trust.visible_shares(weights, est.covariance)
    assert quick == (factor if term == "D" else exact)
    assert (exact / factor > 0.99) == (term == "D")


def test_the_quick_bound_holds_where_one_cluster_hides_about_one_percent(rng):
    """A mean over many pairs and one large cluster, for which the bound is nearly attained."""
    spared, hidden_shares = [], []
    for largest in range(20, 33):
        sizes = np.array([largest] + [2] * 400)
        g = np.repeat(np.arange(len(sizes)), sizes)
        data = pd.DataFrame({"g": g, "y": rng.normal(size=len(g))})
        est = hdols("y ~ 1", data, cluster="g", cov_type="CR1")._est
        weights = est.design.row_weights(est.terms.positions("Intercept"))
        [share] = est.trust.visible_shares(weights, est.covariance)
        found = 1 - share / est.covariance.correction.factor

        # The variances of the clusters' sums of noise, and the map from those to sums of residuals.
        variances = sizes + sizes**2 / 4
        R = np.eye(len(sizes)) - sizes[:, None] / len(g)
        hidden = 1 - np.sum(R**2 @ variances) / np.sum(variances)
        if found == 0:
            spared.append(hidden)
        else:
            assert found == pytest.approx(hidden)
        hidden_shares.append(hidden)
    assert max(spared) < 0.01 < max(hidden_shares)
