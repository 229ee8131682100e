from dataclasses import replace

import numpy as np
import pytest

from hdreg import HDOLS, FormulaError, HdregWarning, OptionError, hdols
from tests.oracles import (
    VARIANTS,
    WITH_TREATMENT,
    Problem,
    assert_close,
    exact,
    hard_design,
    problem,
)

MODEL = "y ~ unpen(D) + x1:x60"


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


@pytest.mark.parametrize("options", [{}, {"standardize": True, "weights": "w", "ridge": 2.0}])
@pytest.mark.parametrize(
    "terms", ["age + z", "unpen(age + C(g))", "C(g) + unpen(h)", "np.log(z) + (x1):(x2) + I(x3**2)"]
)
def test_adding_terms_mirrors_dropping_them(wide, terms, options):
    short, long = hdols(MODEL, wide, **options), hdols(f"{MODEL} + {terms}", wide, **options)
    added, dropped = short.ovb(terms), long.ovb(terms)
    for ovb in (added, dropped):
        assert_close([ovb.short, ovb.long], [short.params["D"], long.params["D"]])
        assert ovb.table.contribution.sum() == pytest.approx(ovb.bias)
    assert_close(added.table.sort_index(), dropped.table.sort_index())


def test_both_fits_use_the_same_rows(wide):
    wide.loc[3, "age"] = np.nan
    res = hdols(MODEL + " + scale(z)", wide, standardize=True)
    with pytest.warns(HdregWarning, match="1 of 30 rows.*Both the short and the long"):
        ovb = res.ovb(["age"])
    expected = hdols(MODEL + " + scale(z) + age", wide.dropna(), standardize=True).ovb("age")
    assert_close([ovb.short, ovb.long, ovb.nobs], [expected.short, expected.long, 29])


def test_adding_to_a_large_block_with_dropped_rows(rng):
    from hdreg import simulate

    frame = simulate.treatment(40, 2000, "normal", seed=1).assign(u=rng.normal(size=40))
    frame.loc[[3, 9], "x7"] = np.nan
    with pytest.warns(HdregWarning):
        res = hdols("y ~ unpen(D) + x1:x2000", frame)
    long = hdols("y ~ unpen(D) + x1:x2000 + u:x7", frame.dropna())
    frame.iloc[:] = 0.0
    assert res.ovb("u:x7").long == pytest.approx(long.params["D"])


def test_ways_to_name_the_omitted(wide):
    res = hdols("y ~ unpen(D + age) + C(g) + x1 + x3 + x1:x3 + x4:x60", wide)
    assert list(res.ovb("x1:x3", "D").table.index) == ["x1:x3"]
    assert list(res.ovb("age").table.index) == ["age"]
    for spelling in ("C(g)", "g", ["C(g)"], ["C(g)[a]", "C(g)[b]", "C(g)[c]"]):
        assert len(res.ovb(spelling, "D").table) == 3


def test_a_penalized_treatment_can_be_named(wide):
    res, short = hdols("y ~ D + pen(1) + x1:x60", wide), hdols("y ~ D + pen(1) + x2:x60", wide)
    assert res.ovb("x1", "D").short == pytest.approx(short.params["D"])
    assert res.ovb(treatment="D").table.bias["x1"] == pytest.approx(res.ovb("x1", "D").bias)


@pytest.mark.parametrize(
    ("omitted", "error", "message"),
    [
        ("x1 + age", FormulaError, "mixture.*'x1'.*'age'"),
        ("agee", FormulaError, "Did you mean 'age'"),
        (["print(1)"], FormulaError, "Neither the model nor its data"),
        ("y", FormulaError, "response"),
        ([], OptionError, "names no column"),
        ("D", OptionError, "no treatment"),
    ],
)
def test_bad_requests(wide, omitted, error, message):
    with pytest.raises(error, match=message):
        hdols(MODEL, wide).ovb(omitted)


@pytest.mark.parametrize("treatment", ["t2", "x1"])
@pytest.mark.parametrize("kind", ["a large column", "standardized and tall"])
def test_ranking_columns_of_leverage_near_one_equals_refits(kind, treatment):
    p = problem("wide" if kind == "a large column" else "tall")
    p.W[:, 2] *= 150
    table = p.fit(standardize=kind != "a large column").ovb(treatment=treatment).table
    at = 1 if treatment == "t2" else 2
    short = Problem(p.y, np.delete(p.W, 2, axis=1), p.T).solve()[at]
    assert table.bias["x3"] == pytest.approx(short - p.solve()[at], rel=1e-8)
