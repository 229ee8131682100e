import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.formula.api as smf

from hdreg import HDOLS, HdregError, hdols
from tests.oracles import assert_close, problem
from tests.panels import frame

CLUSTERS = [None, "unit", "state", "trade", "unit + year", "state + trade"]


@pytest.mark.parametrize(
    ("effects", "weights"),
    [
        ("", "w"),
        ("| unit", None),
        ("| unit + year", None),
        ("| unit + year", "w"),
        ("| unit + state^year", "w"),
        ("| year + state + unit + trade", None),
    ],
)
def test_equals_pyfixest(effects, weights):
    pyfixest = pytest.importorskip("pyfixest")
    data, names = frame(), ["D", "x1", "x2"]
    # pyfixest 0.60 matches a cluster's name to the effects in an order that depends on the hash
    # seed, and then miscounts them. Under another name it looks at the data, and is right.
    data = data.join(data[["unit", "year", "state", "trade"]].add_prefix("by_"))
    renamed = [cluster and re.sub(r"\w+", r"by_\g<0>", cluster) for cluster in CLUSTERS]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # Its default stops demeaning at 1e-6, which a two-way difference can magnify.
        theirs = pyfixest.feols(
            f"y ~ D + x1 + x2 {effects}", data, weights=weights, fixef_tol=1e-11
        )
        expected = [
            theirs.vcov({"CRV1": cluster} if cluster else "HC1").tidy().loc[names].to_numpy()
            for cluster in renamed
        ]
    res = hdols(f"y ~ unpen(D) + x1 + x2 {effects}", data, weights=weights)
    for cluster, table in zip(CLUSTERS, expected, strict=True):
        ours = res.get_robustcov_results("CR1" if cluster else "HC1", cluster=cluster).tidy()
        ours = ours.loc[names].drop(columns=["df", "penalized"]).to_numpy()
        np.testing.assert_allclose(ours, table, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "CR1"])
def test_equals_statsmodels(cov_type):
    data, clustered = frame(), cov_type == "CR1"
    options = {"cov_type": cov_type, "cluster": "state" if clustered else None}
    res = hdols("y ~ unpen(D + C(year)) + x1 + x2", data, weights="w", **options)
    kind = {"cov_type": "cluster", "cov_kwds": {"groups": data.state}} if clustered else {}
    ref = smf.wls("y ~ D + C(year) + x1 + x2", data, weights=data.w)
    ref = ref.fit(use_t=True, **({"cov_type": cov_type} | kind))
    names = ["Intercept", "D", "x1", "x2"]
    assert_close(res.cov_params().loc[names, names], ref.cov_params().loc[names, names])
    assert_close(res.pvalues[names], ref.pvalues[names])
    assert res.f_test("D = 0, x2 = 0").pvalue == pytest.approx(ref.f_test("D = 0, x2 = 0").pvalue)


def test_two_ways_in_every_spelling():
    data, formula = frame(), "y ~ unpen(D) + x1 | unit"
    res = hdols(formula, data, cluster="unit + year")
    assert res.cov_type == "CR1"
    pair = data[["unit", "year"]]
    for cluster in (["unit", "year"], pair, pair[::-1], pair.to_numpy(), (data.unit, "year")):
        assert_close(hdols(formula, data, cluster=cluster).bse, res.bse)
        assert_close(hdols(formula, data).get_robustcov_results(cluster=cluster).bse, res.bse)
    arrays = HDOLS(data.y, data[["x1"]], data[["D"]]).fit(cluster=pair)
    assert_close(arrays.bse, hdols("y ~ 0 + unpen(D) + x1", data, cluster="unit+year").bse)
    for cluster in ("unit + one", "one + unit"):
        with pytest.raises(HdregError, match="'one' puts every row in one.*by 'unit' alone"):
            hdols(formula, data.assign(one=1), cluster=cluster)


@pytest.mark.parametrize("seed", range(4))
def test_the_two_way_jackknife_equals_refits(seed):
    p = problem("wide", weighted=True, seed=seed)
    first, second = np.arange(24) // 4, np.arange(24) % 3
    res, whole = p.fit(cluster=[first, second]), p.solve()[1]
    a, b, both = (
        sum((p.rows(way != g).solve()[1] - whole) ** 2 for g in np.unique(way))
        for way in (first, second, 3 * first + second)
    )
    assert res.cov_type == "CR3"
    assert res.bse["t2"] ** 2 == pytest.approx(max(a + b - both, a, b), rel=1e-9)
    assert_close(np.diag(res.cov_params()), res.bse[:2] ** 2)
    assert res.df_inference["t2"] == min(
        p.fit(cluster=g).df_inference["t2"] for g in (first, second)
    )


def test_refused_without_residuals():
    for kind in ("wide", "repeated rows"):
        with pytest.raises(HdregError, match="in-sample residuals.*'CR2' or 'CR3'"):
            problem(kind).fit(cov_type="CR1", cluster=np.arange(24) % 4)
    p = problem("low rank")
    basis = np.linalg.svd(p.W)[0][:, :9]
    expected = replace(p, W=basis).fit(cov_type="HC1").bse["t2"]
    assert p.fit(cov_type="HC1").bse["t2"] == pytest.approx(expected)
