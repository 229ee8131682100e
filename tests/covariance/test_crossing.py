"""CR2 and CR3 for clusters that cross the largest factor, against n x n sandwiches."""

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hdreg import HdregWarning, SizeError, hdols, progress
from hdreg.covariance import adjustments, routes
from hdreg.covariance.crossing import inverse_root_nodes
from tests.covariance import oracles
from tests.oracles import Problem, assert_close
from tests.panels import frame


@pytest.fixture
def wherever_it_can(monkeypatch):
    monkeypatch.setattr(routes, "_CLUSTER_WORK", 0)
    monkeypatch.setattr(routes, "_CROSSING_PASSES", 0)


def dense_oracle(data, controls, factors, cluster, cov_type, weighted=False, ridge=0.0):
    dummies = np.hstack([oracles.indicators(data[name].to_numpy()) for name in factors])
    basis, values, _ = np.linalg.svd(dummies, full_matrices=False)
    T = np.column_stack([data.D, basis[:, values > 1e-9]])
    weights = data.w.to_numpy() if weighted else np.ones(len(data))
    literal = Problem(data.y.to_numpy(), data[controls].to_numpy(), T, weights, ridge)
    C = literal.coefficient_map() / literal.root
    R = np.eye(len(data)) - literal.root[:, None] * literal.X @ C
    ways = [data[cluster].to_numpy()]
    return oracles.Adjusted(C[:1], R, literal.root * literal.y, ways, cov_type == "CR3")


def assert_matches(res, wanted):
    assert_close(res.bse["D"] ** 2, wanted.variances[0])
    assert_close(res.df_inference["D"], wanted.df[0])
    # The average effects add these scores to others, so their signs count too.
    est = res._est
    scores = est.covariance.scores(est.design.row_weights(np.array([0])))
    y = est.design.free.weigh(est.sample.y)
    assert_close(np.sort(scores[:, 0]), np.sort(wanted._maps[0][:, 0] @ y))


def crossing_clusters(res):
    return len(res._est.covariance._adjustments.crossing)


@pytest.mark.half_slow
@pytest.mark.parametrize("cov_type", ["CR2", "CR3"])
@pytest.mark.parametrize(("weighted", "ridge"), [(False, 0.0), (True, 0.0), (True, 30.0)])
@pytest.mark.parametrize(
    ("factors", "cluster"),
    [
        (["unit", "year"], "year"),  # one row in each cell, and an effect for each cluster
        (["unit"], "year"),
        (["unit", "year"], "era"),  # several rows in a cell, and several effects in a cluster
        (["unit", "year", "trade"], "home"),  # most units are nested, and some move
    ],
)
def test_against_the_dense_sandwich(factors, cluster, weighted, ridge, cov_type, wherever_it_can):
    data = frame(units=70).assign(era=lambda d: d.year // 2)
    data["home"] = np.where(data.year % 3 == 0, data.trade, data.state) % 3
    formula = f"y ~ unpen(D) + x1:x3 | {' + '.join(factors)}"
    options = {"weights": "w" if weighted else None, "ridge": ridge}
    res = hdols(formula, data, cluster=cluster, cov_type=cov_type, **options)
    controls = ["x1", "x2", "x3"]
    assert_matches(res, dense_oracle(data, controls, factors, cluster, cov_type, weighted, ridge))
    assert crossing_clusters(res) >= 3


def test_with_a_sparse_second_factor(wherever_it_can):
    rng = np.random.default_rng(0)
    data = frame(units=150, years=6)
    data["firm"] = np.where(rng.random(len(data)) < 0.5, data.state, rng.integers(0, 70, len(data)))
    res = hdols("y ~ unpen(D) + x1:x3 | unit + firm", data, cluster="year")
    assert_matches(res, dense_oracle(data, ["x1", "x2", "x3"], ["unit", "firm"], "year", "CR2"))
    assert crossing_clusters(res) == 6


def test_a_panel_takes_the_route_by_itself_and_agrees_with_whole_blocks(monkeypatch):
    data, formula = frame(units=500, years=4), "y ~ unpen(D) + x1:x3 | unit + year"
    res = hdols(formula, data, cluster="year")
    table, test = res.tidy().iloc[:, :7], res.f_test("x1 = 1, x2 = 0")
    assert crossing_clusters(res) == 4
    monkeypatch.setattr(routes, "_CLUSTER_WORK", np.inf)
    whole = hdols(formula, data, cluster="year")
    assert_close(table, whole.tidy().iloc[:, :7])
    assert_close(test.pvalue, whole.f_test("x1 = 1, x2 = 0").pvalue)
    assert crossing_clusters(whole) == 0


@pytest.mark.parametrize("cov_type", ["CR2", "CR3"])
@pytest.mark.parametrize("hard", ["a control fits it", "a control nearly does", "a heavy row"])
def test_a_direction_with_next_to_no_residual_gets_the_whole_block(hard, cov_type, monkeypatch):
    data = frame(units=70)
    data["x3"] = (data.year == 2001) * data.x3 + (hard != "a control fits it") * 1e-4 * data.x2**2
    if hard == "a heavy row":
        data["x3"] = data.x2**2
        data.loc[data.index[data.year == 2001][0], "w"] = 1e7
    options = {"cluster": "year", "cov_type": cov_type, "weights": "w"}
    whole = hdols("y ~ unpen(D) + x1:x3 | unit + year", data, **options).tidy().loc["D"][:7]
    monkeypatch.setattr(routes, "_CLUSTER_WORK", 0)
    monkeypatch.setattr(routes, "_CROSSING_PASSES", 0)
    res = hdols("y ~ unpen(D) + x1:x3 | unit + year", data, **options)
    assert_close(res.tidy().loc["D"][:7].astype(float), whole.astype(float))
    assert crossing_clusters(res) == 6


def test_an_estimate_that_one_cluster_determines_has_no_error(wherever_it_can):
    data = frame(units=70).assign(once=lambda d: d.x3 * (d.year == 2001))
    res = hdols("y ~ unpen(D + once) | unit + year", data, cluster="year")
    assert np.isnan(res.bse["once"]) and np.isfinite(res.bse["D"])
    assert crossing_clusters(res) == 7


@given(st.floats(1e-4, 1), st.floats(0, 1))
def test_the_sum_of_inverses_is_the_inverse_root(least, position):
    x = least**position
    shifts, weights = inverse_root_nodes(least)
    assert np.sum(weights / (x + shifts)) == pytest.approx(float(1 / mpmath.sqrt(x)), rel=1e-11)


def test_long_work_is_foretold_and_longer_work_refused(monkeypatch):
    data, formula = frame(), "y ~ unpen(D) + x1:x3 | unit + year"
    monkeypatch.setattr(progress, "_MINUTE_OF_WORK", 1e5)
    with pytest.warns(HdregWarning, match=r"CR2 for these clusters will take about \d+ minutes"):
        hdols(formula, data, cluster="year").bse  # noqa: B018
    monkeypatch.setattr(adjustments, "_MOST_WORK", 1e5)
    with pytest.raises(SizeError, match="CR2 would take too long"):
        hdols(formula, data, cluster="year").bse  # noqa: B018
