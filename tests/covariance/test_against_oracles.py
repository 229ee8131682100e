"""The robust covariances against n x n sandwiches, on each route that computes them."""

from dataclasses import replace

import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import special

from hdreg import hdiv, hdols
from hdreg.covariance import estimates, joint, routes
from hdreg.covariance.dependence import Dependence
from hdreg.covariance.unadjusted import Unadjusted, widened
from hdreg.numerics.groups import Groups
from tests.covariance import oracles
from tests.iv.oracles import controls_metric, with_free
from tests.oracles import assert_close, problem
from tests.treatment.oracles import second_way_variance
from tests.treatment.studies import Study

TESTED = ["D", "X", "E"]


def fit_and_oracle(study, cov_type):
    res = hdols(
        study.formula("y ~ unpen(D + X + E)"), study.frame, cov_type=cov_type, **study.options
    )
    data = study.arrays
    A, R = with_free(controls_metric(data), data[TESTED])
    return res, oracles.Adjusted(A, R, data["y"], data.ways, jackknife=cov_type[-1] == "3")


@pytest.mark.half_slow
@pytest.mark.parametrize("route", ["by_pairs", "together", "by_basis"])
@pytest.mark.parametrize("jackknife", ["2", "3"])
@pytest.mark.parametrize(
    "study",
    [
        Study(q=4, units=14, weighted=True),
        Study(q=4, units=14, absorbed="unit + year"),
        Study(units=14, weighted=True, absorbed="year"),
        Study(q=4, cluster="unit", weighted=True, absorbed="unit + year"),
        Study(q=3, cluster="state", absorbed="year"),
        Study(q=14, cluster="state", absorbed="unit + year"),
        Study(cluster="unit", weighted=True),
    ],
    ids=str,
)
def test_errors_and_joint_tests(study, jackknife, route, monkeypatch):
    chosen = property(lambda work: route if getattr(work, route) < np.inf else "together")
    monkeypatch.setattr(routes.JointWork, "cheapest", chosen)
    monkeypatch.setattr(joint, "_TILE", 16)
    res, wanted = fit_and_oracle(study, ("CR" if study.cluster else "HC") + jackknife)
    assert_close(res.cov_params().loc[TESTED, TESTED], wanted.matrix, 1e-8)
    assert_close(res.t_test(TESTED).df_denom, wanted.df, 1e-8)
    distance = res.params[TESTED].to_numpy() - [1, 0, 0.2]
    test = res.f_test("D = 1, X = 0, E = 0.2")
    assert test.pvalue == pytest.approx(wanted.pvalue(distance), rel=1e-7)


@pytest.mark.parametrize("cov_type", ["HC2", "HC3"])
def test_a_joint_test_of_a_tall_fit_sums_over_pairs_of_estimates(cov_type, monkeypatch):
    monkeypatch.setattr(joint, "work_by_rows", lambda *shape: (0, 1))
    res, wanted = fit_and_oracle(Study(q=4, weighted=True, absorbed="year"), cov_type)
    pvalue = wanted.pvalue(res.params[TESTED].to_numpy() - [1, 0, 0.2])
    assert res.f_test("D = 1, X = 0, E = 0.2").pvalue == pytest.approx(pvalue, rel=1e-9)


@pytest.mark.parametrize("cov_type", ["CR2", "CR3"])
def test_many_small_clusters_of_little_leverage(cov_type, rng):
    """Here the adjustments come from a power series."""
    p, clusters = problem("tall"), np.arange(600) // 4
    p = replace(p, y=rng.normal(size=600), W=rng.uniform(size=(600, 1)), T=np.tile(p.T, (25, 1)))
    A = np.linalg.pinv(p.X)
    wanted = oracles.Adjusted(A[1:2], np.eye(600) - p.X @ A, p.y, [clusters], cov_type == "CR3")
    res = p.fit(cov_type=cov_type, cluster=clusters)
    assert res.bse["t2"] ** 2 == pytest.approx(wanted.variances[0], rel=1e-12)
    assert res.df_inference["t2"] == pytest.approx(wanted.df[0], rel=1e-12)


@pytest.mark.parametrize("cov_type", ["CR2", "CR3"])
@pytest.mark.parametrize("seed", range(4))
def test_two_ways(cov_type, seed):
    study = Study(q=4, cluster="state + year", weighted=True, seed=seed)
    res, wanted = fit_and_oracle(study, cov_type)
    assert_close(res.bse[TESTED] ** 2, wanted.variances, 1e-8)
    assert_close(res.df_inference[TESTED], wanted.df, 1e-8)

    frame = study.frame
    ways = (frame.state, frame.year, oracles.cells(frame.state, frame.year))
    each = [res.get_robustcov_results(cov_type, cluster=way) for way in ways]
    first, second, shared = (one.cov_params().to_numpy() for one in each)
    scale = np.outer(res.bse, res.bse)
    correlations = (first + second - shared) / scale
    np.fill_diagonal(correlations, 1.0)
    positive = oracles.matrix_power(correlations @ correlations, 0.5)
    sizes = np.sqrt(positive.diagonal())
    assert_close(res.cov_params(), scale * positive / np.outer(sizes, sizes), 1e-6)
    assert res.f_test("D, X").df_denom == min(one.f_test("D, X").df_denom for one in each[:2])


@pytest.mark.parametrize("cov_type", ["HC2", "HC3"])
def test_a_hidden_direction_gets_the_mean_variance_of_the_others(cov_type, rng):
    """No residual shows the noise of a judge's only case, so the effective F makes up for it."""
    judge = np.append(np.arange(60) % 5, 5)
    n = len(judge)
    D = judge + rng.normal(size=n)
    data = pd.DataFrame({"judge": judge, "D": D, "y": D + rng.normal(size=n)})
    iv = hdiv("y ~ [D ~ C(judge)]", data, cov_type=cov_type)

    dummies = oracles.indicators(judge)
    R = np.eye(n) - dummies @ np.linalg.pinv(dummies)
    A = np.linalg.qr(dummies[:, 1:] - dummies[:, 1:].mean(axis=0))[0].T
    scores = oracles.score_maps(A, R, np.arange(n), jackknife=cov_type == "HC3") @ D
    hidden = np.sum(A[:, -1] ** 2) / len(A)
    noise = np.sum(scores**2) / (1 - hidden)
    assert hidden > 0.15
    assert iv.first_stage.statistic["D"] == pytest.approx(np.sum((A @ D) ** 2) / noise, rel=1e-9)


@pytest.mark.parametrize("shock", [0.0, 1.0])
def test_what_a_second_way_adds_to_a_sum_of_scores(shock, rng):
    first, second = rng.integers(0, 9, 200), rng.integers(0, 6, 200)
    scores = rng.normal(size=200)
    scores += shock * second - (np.bincount(second, scores) / np.bincount(second))[second]
    wanted = second_way_variance(scores, first, second)
    alone, ones = Unadjusted(scores, first), np.ones((1, 200))
    both = widened(alone, scores, Dependence((Groups("a", first), Groups("b", second))))
    added = both.variances(ones) - alone.variances(ones)
    assert (added.item(), both.common_df) == pytest.approx(wanted)
    assert (wanted[0] > 0) == bool(shock)


@pytest.mark.parametrize("df", [1.5, 7.0, 300.0])
def test_a_t_quantile_is_exact_even_if_scipys_has_few_digits(df, monkeypatch):
    exact = special.stdtrit
    monkeypatch.setattr(estimates.special, "stdtrit", lambda *given: exact(*given) * (1 + 1e-7))
    t = float(estimates.t_quantile(df, 0.02))
    tails = mpmath.betainc(df / 2, 0.5, 0, df / (df + t * t), regularized=True)
    assert float(tails) == pytest.approx(0.02, rel=1e-11)


@pytest.mark.parametrize("nested", [False, True])
def test_the_work_of_cr2_follows_the_columns_that_each_cluster_touches(nested):
    study = Study(q=3, absorbed="unit + year", units=60)
    frame = study.frame.assign(half=lambda d: d.unit // 30)
    design = hdols(study.formula("y ~ unpen(D)"), frame)._est.design
    codes = frame.half if nested else frame.year % 2
    crossing_units = np.sum(codes.groupby(frame.unit).nunique() == 2)
    order = 4 + 4 + crossing_units  # D and the controls, the years, and those
    crossing = design.free.effects.split_by(codes.to_numpy())[1]
    work = routes.BlockWork.of(design, codes.to_numpy(), crossing)
    assert work.whole.sum() == routes._WHOLE_PASSES * len(frame) * order**2
