import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hdreg import hdiv, hdols
from tests.instruments.test_two_stage import names, study
from tests.oracles import assert_close


def literal_jackknife(y, D, Z, X, w, left_out, clusters):
    """The estimate, its error and the Anderson-Rubin statistic, from n x n matrices."""
    n, root = len(y), np.sqrt(w)[:, None]
    N = np.eye(n) - (root * X) @ np.linalg.pinv(root * X)
    M = N @ (root * Z / Z.std(axis=0, ddof=1))
    H = M @ M.T @ np.linalg.inv(M @ M.T + np.sum(M**2) / np.trace(N) * np.eye(n))
    i, j = np.nonzero(np.equal.outer(left_out, left_out))
    theta = np.zeros((n, n))
    theta[i, j] = np.linalg.lstsq(N[np.ix_(i, i)] * N[np.ix_(j, j)], H[i, j], rcond=1e-10)[0]
    A, c, sums = H - N @ theta @ N, n / np.trace(N), np.eye(clusters.max() + 1)[clusters].T
    y, v = N @ (root[:, 0] * y), N @ (root[:, 0] * D)
    tau = v @ A @ y / (v @ A @ v)

    def pairs(a, b):
        C = sums @ (a[:, None] * A * b) @ sums.T
        return c**2 * (np.sum(C * C.T) - np.sum(C.diagonal() ** 2))

    e = y - tau * v
    variance = (c * np.sum((sums @ (A @ v * e)) ** 2) + pairs(v, e)) / (v @ A @ v) ** 2
    h = np.linalg.eigvalsh(H)
    df = np.sum(h**2) ** 3 / np.sum(h**3) ** 2

    def pvalue(t):
        r = y - t * v
        own = c * np.sum((sums @ (A @ r * r)) ** 2)
        spread = pairs(r, r) + (pairs(r, r) if left_out is clusters else own)
        return stats.chi2.sf(df + np.sqrt(2 * df) * (r @ A @ r) / np.sqrt(spread), df)

    return tau, variance, pvalue


def assert_literal(iv, tau, variance, pvalue, clusters):
    assert iv.params["D"] == pytest.approx(tau, rel=1e-7)
    factor = 1 if clusters is None else clusters / (clusters - 1)
    assert iv.bse["D"] ** 2 == pytest.approx(variance * factor, rel=1e-7)
    ends = [end for piece in iv.anderson_rubin(0.02) for end in piece if np.isfinite(end)]
    assert ends and [pvalue(end) for end in ends] == pytest.approx([0.02] * len(ends), rel=1e-6)


@pytest.mark.parametrize("cluster", [None, "g"])
@pytest.mark.parametrize("k", [20, 130])
def test_the_jackknife_equals_its_literal_form(k, cluster):
    data = study(k=k, strength=4).assign(h=np.arange(80) % 3)
    formula = f"y ~ [D ~ z1:z{k}] + x1:x6 | f + h"
    iv = hdiv(formula, data, method="jackknife", weights="w", cluster=cluster)
    X = np.hstack([data[names("x", 6)], np.eye(4)[data.f], np.eye(3)[data.h]])
    groups = data.g.to_numpy() if cluster else np.arange(80)
    y, D, Z, w = (data[x].to_numpy() for x in ("y", "D", names("z", k), "w"))
    assert_literal(iv, *literal_jackknife(y, D, Z, X, w, groups, groups), cluster and 20)


@pytest.mark.parametrize("cluster", [None, "day", "judge"])
def test_judges_within_courts(cluster, rng):
    judge, (u, e, x) = rng.permutation(630) % 210, rng.normal(size=(3, 630))
    D = 2 * rng.normal(size=210)[judge] + u
    data = pd.DataFrame({"judge": judge, "court": judge // 30, "day": np.arange(630) // 2})
    data = data.assign(D=D, x=x, y=D + u + e + x)
    iv = hdiv("y ~ [D ~ C(judge)] + x | court", data, method="jackknife", cluster=cluster)
    groups = data[cluster].to_numpy() if cluster else np.arange(630)
    left_out = np.arange(630) if cluster == "judge" else groups
    X, Z = np.column_stack([x, np.eye(7)[data.court]]), np.eye(210)[judge]
    literal = literal_jackknife(data.y.to_numpy(), D, Z, X, np.ones(630), left_out, groups)
    assert_literal(iv, *literal, cluster and groups.max() + 1)
    assert any("single rows" in caution for caution in iv.cautions) == (cluster == "judge")


def test_several_endogenous_columns_are_consistent():
    data = study(n=1500, k=40, strength=2)
    for method in ("jackknife", "selection"):
        iv = hdiv("y ~ [D + E ~ z1:z40] + x1:x6", data, method=method)
        assert (np.abs(iv.params - [2, 0]) < 3 * iv.bse).all() and (iv.bse < 0.1).all()
        assert list(iv.first_stage.index) == ["D", "E"] and not iv.cautions


def test_the_adaptive_set_inverts_the_instruments_effect():
    data = study(q=150, k=1, strength=2).assign(z1=lambda d: d.z1 + d.x1)
    iv = hdiv("y ~ [D ~ z1] + x1:x150", data, method="adaptive")

    def effect(tau):
        return hdols("I(y - tau * D) ~ unpen(z1) + x1:x150", data).effect()

    [ends] = iv.anderson_rubin()
    assert effect(ends[0]).selected == iv.selected == ("x1",)
    assert [effect(tau).pvalue for tau in ends] == pytest.approx([0.05, 0.05], rel=1e-3)
    assert effect(iv.params["D"]).pvalue > 0.999
    assert_close(iv.conf_int().loc["D"], ends)


@pytest.mark.parametrize("select", ["both", "controls", "instruments"])
def test_selection_is_2sls_on_what_it_selects(select):
    data = study(n=400, q=60, k=30, strength=0)
    data = data.assign(
        D=data.D + data.z1 + data.x1, y=data.y + 2 * (data.z1 + data.x1), z1=data.z1 + data.x1
    )
    Z = "z1" if select == "controls" else "z1:z30"
    iv = hdiv(f"y ~ [D ~ {Z}] + x1:x60", data, method="selection", select=select, cov_type="HC0")
    assert (
        iv.selected == {"both": ("z1", "x1"), "controls": ("x1",), "instruments": ("z1",)}[select]
    )
    controls = "x1:x60" if select == "instruments" else "x1"
    want = hdiv(f"y ~ [D ~ z1] + {controls}", data, cov_type="HC0")
    assert_close([iv.params["D"], iv.bse["D"]], [want.params["D"], want.bse["D"]])
    [(lower, upper)] = iv.anderson_rubin()
    assert lower < iv.params["D"] < upper < lower + 12 * iv.bse["D"]


def test_a_lasso_that_selects_no_instrument_says_so():
    iv = hdiv("y ~ [D ~ z1:z30] + x1:x6", study(k=30, strength=0), method="selection")
    assert np.isnan(iv.params["D"]) and "no estimate" in str(iv.summary())
    assert np.isinf(iv.anderson_rubin()).any()
