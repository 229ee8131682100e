from dataclasses import replace

import numpy as np
import pytest

from hdreg import HDOLS
from tests.oracles import (
    VARIANTS,
    WITH_TREATMENT,
    Problem,
    assert_close,
    exact,
    hard_design,
    problem,
)


def test_both_of_the_papers_identities():
    p = problem("wide")
    Z, U = p.W[:, 3:], p.W[:, :3]
    long, short = p.fit().params.to_numpy(), HDOLS(p.y, Z, p.T).fit().params.to_numpy()
    delta = np.column_stack([HDOLS(u, Z, p.T).fit().params for u in U.T])
    rebuilt = np.delete(long, [2, 3, 4]) + delta @ long[2:5]
    assert_close(short, rebuilt)
    assert_close(np.hstack([p.T, Z]) @ short, np.hstack([p.T, Z]) @ rebuilt)


@pytest.mark.parametrize(("weighted", "ridge"), VARIANTS)
@pytest.mark.parametrize("kind", WITH_TREATMENT)
def test_ovb_equals_refits(kind, weighted, ridge):
    p = problem(kind, weighted, ridge)
    res, short, long = p.fit(), replace(p, W=p.W[:, 3:]), p.solve()
    ovb = res.ovb("x1:x3")
    assert_close(ovb.coefficients.short, short.solve())
    assert_close([ovb.short, ovb.long], [short.solve()[1], long[1]])
    assert_close(ovb.table.impact, long[2:5])
    imbalance = short.coefficient_map()[1] @ p.W[:, :3]  # exactly 0 in the low-rank design
    np.testing.assert_allclose(ovb.table.imbalance, imbalance, rtol=1e-9, atol=1e-13)
    assert ovb.table.contribution.sum() == pytest.approx(ovb.bias, abs=1e-9 * abs(ovb.long))

    each = [replace(p, W=np.delete(p.W, j, axis=1)).solve()[1] for j in range(p.W.shape[1])]
    ranking = res.ovb().table.bias
    assert_close(ranking[res.params.index[2:]] + long[1], each)
    assert ranking.abs().is_monotonic_decreasing


def test_ranking_a_huge_column_and_under_a_tiny_ridge():
    p = hard_design("one huge column")
    short = exact(p.y, np.delete(p.W, 20, axis=1), p.T)[0][1]
    assert p.fit().ovb().table.bias["x21"] == pytest.approx(short - p.fit().params["t2"], rel=1e-8)
    p = problem("tall", ridge=1e-9)
    assert p.fit().ovb().table.bias["x2"] == pytest.approx(p.fit().ovb("x2").bias, rel=1e-8)


@pytest.mark.parametrize("treatment", ["t2", "x1"])
@pytest.mark.parametrize("kind", ["a large column", "standardized and tall"])
def test_ranking_columns_of_leverage_near_one_equals_refits(kind, treatment):
    p = problem("wide" if kind == "a large column" else "tall")
    p.W[:, 2] *= 150
    table = p.fit(standardize=kind != "a large column").ovb(treatment=treatment).table
    at = 1 if treatment == "t2" else 2
    short = Problem(p.y, np.delete(p.W, 2, axis=1), p.T).solve()[at]
    assert table.bias["x3"] == pytest.approx(short - p.solve()[at], rel=1e-8)
