"""Every number of `hdiv` against its literal form in oracles.py."""

import re
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hdreg import hdiv
from hdreg.iv import jackknife
from tests.cautions import codes, text_of
from tests.covariance.oracles import is_definite
from tests.iv import oracles
from tests.oracles import assert_close
from tests.treatment.comparisons import QUADRATURE
from tests.treatment.oracles import AdaptiveModel, residual
from tests.treatment.studies import STUDIES, Study, names

ENDOGENOUS = [["X"], ["X", "E"]]


def fit(study, endogenous, **options):
    instruments = " + ".join(names("z", study.instruments))
    formula = study.formula(f"u ~ [{' + '.join(endogenous)} ~ {instruments}]")
    return hdiv(formula, study.frame, **study.options, **options)


def assert_same_numbers(iv, wanted):
    table = iv.tidy(0.1).loc[iv.first_stage.index]
    errors, df = np.sqrt(wanted.covariance.variances), wanted.covariance.df
    assert_close(table.estimate, wanted.estimates, 1e-7)
    assert list(table.std_error) == pytest.approx(errors, rel=1e-7)
    assert list(table.df) == pytest.approx(df, rel=1e-7)
    assert_close(iv.tvalues[table.index], wanted.estimates / errors, 1e-7)
    assert_close(table.ci_upper, wanted.estimates + stats.t.isf(0.05, df) * errors, 1e-7)
    assert_close(table.pvalue, 2 * stats.t.sf(np.abs(wanted.estimates) / errors, df), 1e-5)
    if wanted.covariance.matrix is not None:
        assert_close(iv.cov_params().loc[table.index, table.index], wanted.covariance.matrix, 1e-7)
    assert list(iv.first_stage.statistic) == pytest.approx(wanted.first_stage, rel=1e-7)
    assert iv.first_stage.threshold.iloc[0] == pytest.approx(wanted.threshold)
    assert iv.selected == wanted.selected


def assert_same_set(iv, wanted, alpha=0.1):
    """The test is at its level at every end, and accepts just the effects in the set."""
    pieces = iv.anderson_rubin(alpha)
    for end in filter(np.isfinite, np.ravel(pieces)):
        assert wanted.anderson_rubin(end) == pytest.approx(alpha, rel=1e-6)
    for effect in wanted.estimates[0] + np.array([-1e4, -3, -0.7, 0, 0.7, 3]):
        inside = any(lower <= effect <= upper for lower, upper in pieces)
        assert inside == (wanted.anderson_rubin(effect) >= alpha)


def two_stage_arrays(study, endogenous, ridge=0.0):
    data = study.arrays
    Z, P0 = data[names("z", study.instruments)], oracles.controls_metric(data, ridge)
    return data["u"], data[endogenous], Z, P0


@pytest.mark.half_slow
@pytest.mark.parametrize("endogenous", ENDOGENOUS, ids=len)
@pytest.mark.parametrize(
    ("study", "cov_type"),
    [
        (Study(q=8), "nonrobust"),
        (Study(q=8, weighted=True, absorbed="year"), "HC1"),
        (Study(q=8, weighted=True, free="age", units=12), "HC2"),
        (Study(q=8, absorbed="year", units=12), "HC3"),
        (Study(q=8, cluster="unit", absorbed="unit + year", weighted=True), "CR1"),
        (Study(q=8, cluster="unit", absorbed="unit + year", weighted=True), "CR2"),
        (Study(q=8, cluster="state", absorbed="year"), "CR3"),
        (Study(q=8, cluster="unit + year", weighted=True), "CR1"),
        (Study(weighted=True, absorbed="year"), "nonrobust"),
        (Study(weighted=True, units=12), "HC2"),
        (Study(cluster="unit", absorbed="unit"), "CR2"),
        (Study(cluster="unit", weighted=True, absorbed="year"), "CR3"),
    ],
    ids=str,
)
def test_2sls(study, cov_type, endogenous):
    study = replace(study, instruments=2 if study.cluster == "unit + year" else 3)
    covariance = partial(oracles.fits_covariance, study.arrays, cov_type)
    wanted = oracles.two_stage(*two_stage_arrays(study, endogenous), covariance)
    iv = fit(study, endogenous, cov_type=cov_type)
    assert_same_numbers(iv, wanted)
    if len(endogenous) == 1:
        assert_same_set(iv, wanted)


@pytest.mark.parametrize("cov_type", ["CR2", "CR3"])
@pytest.mark.parametrize(("q", "instruments"), [(8, 1), (8, 2), (120, 2)])
def test_2sls_with_two_ways_of_adjusted_errors(q, instruments, cov_type):
    study = Study(q=q, cluster="unit + year", weighted=True, instruments=instruments)
    covariance = partial(oracles.fits_covariance, study.arrays, cov_type)
    wanted = oracles.two_stage(*two_stage_arrays(study, ["X"]), covariance)
    iv = fit(study, ["X"], cov_type=cov_type)
    assert_same_numbers(iv, wanted)
    assert_same_set(iv, wanted)


@pytest.mark.parametrize("endogenous", ENDOGENOUS, ids=len)
@pytest.mark.parametrize("q", [8, 120])
def test_the_caution_about_many_instruments_has_nagars_bias(q, endogenous):
    study = Study(q=q, instruments=30, weighted=True)
    iv = fit(study, endogenous)
    bias = oracles.nagar_bias(*two_stage_arrays(study, endogenous))
    stated = re.search(r"by about (\S+) standard errors", text_of(iv, "many_instruments"))[1]
    assert stated == f"{np.max(np.abs(bias) / iv.bse[endogenous]):.2g}"


@pytest.mark.half_slow
@pytest.mark.parametrize("endogenous", ENDOGENOUS, ids=len)
@pytest.mark.parametrize(
    "study",
    [
        Study(q=6, instruments=20),
        Study(q=6, instruments=130, weighted=True, absorbed="unit + year"),
        Study(q=6, instruments=20, weighted=True, absorbed="year", cluster="unit", free="age"),
        Study(q=6, instruments=130, cluster="unit"),
    ],
    ids=str,
)
def test_the_jackknife(study, endogenous):
    data = study.arrays
    Z, X = data.standardized(names("z", study.instruments)), np.hstack([data.T, data.W])
    wanted = oracles.jackknife(data["u"], data[endogenous], Z, X, *data.ways)
    iv = fit(study, endogenous, method="jackknife")
    assert_same_numbers(iv, wanted)
    if len(endogenous) == 1:
        assert_same_set(iv, wanted)


def test_the_jackknife_adds_its_second_term_just_where_the_sum_is_definite():
    """With few clusters and irrelevant instruments, M2 can outweigh M1 with either sign."""
    met = set()
    for seed in range(12):
        study = Study(q=3, instruments=10, relevance=0.0, units=10, cluster="state", seed=seed)
        data = study.arrays
        Z, X = data.standardized(names("z", 10)), np.hstack([data.T, data.W])
        wanted = oracles.jackknife(data["u"], data[["X", "E"]], Z, X, *data.ways)
        iv = fit(study, ["X", "E"], method="jackknife")
        assert_close(iv.cov_params(), wanted.covariance.matrix, 1e-7)
        M1, M2 = wanted.middle_terms
        met.add((is_definite(M1 + M2), is_definite(M1 - M2)))
    assert {(True, False), (False, True)} <= met


def test_the_jackknife_leaves_out_rows_of_clusters_with_too_many_pairs(monkeypatch):
    study = Study(q=6, instruments=20, cluster="unit")
    data = study.arrays
    Z, X = data.standardized(names("z", 20)), np.hstack([data.T, data.W])
    pairs = np.sum(np.bincount(data.ways[0]) ** 2)
    for most, by_row in ((pairs, False), (pairs - 1, True)):
        monkeypatch.setattr(jackknife, "_MOST_PAIRS", most)
        wanted = oracles.jackknife(data["u"], data[["X"]], Z, X, data.ways[0], by_row)
        assert_same_numbers(fit(study, ["X"], method="jackknife"), wanted)


def test_instruments_that_nearly_contradict_each_other_leave_a_short_jackknife_set():
    study = Study(q=6, instruments=20)
    data = study.arrays
    data.frame["u"] += 8 * data.frame.z2
    Z, X = data.standardized(names("z", 20)), np.hstack([data.T, data.W])
    wanted = oracles.jackknife(data["u"], data[["X"]], Z, X)
    iv = hdiv(study.formula("u ~ [X ~ z1:z20]"), data.frame, method="jackknife")
    largest = max(map(wanted.anderson_rubin, wanted.estimates[0] + np.linspace(-9, 9, 181)))
    assert largest < 0.3 and len(iv.anderson_rubin(0.9 * largest)) == 1
    assert_same_set(iv, wanted, 0.9 * largest)
    assert iv.anderson_rubin(1.1 * largest) == []


@pytest.mark.half_slow
@pytest.mark.parametrize("cluster", [None, "day", "judge"])
def test_the_jackknife_for_judges_within_courts(cluster, rng):
    """Enough judges for their dummies to be sparse. Clusters that hold them are not left out."""
    judge, (u, e, x) = rng.permutation(630) % 210, rng.normal(size=(3, 630))
    D = 2 * rng.normal(size=210)[judge] + u
    data = pd.DataFrame({"judge": judge, "court": judge // 30, "day": np.arange(630) // 2})
    data = data.assign(D=D, x=x, y=D + u + e + x)
    iv = hdiv("y ~ [D ~ C(judge)] + x | court", data, method="jackknife", cluster=cluster)
    X, Z = np.column_stack([x, np.eye(7)[data.court]]), np.eye(210)[judge]
    clusters, by_row = cluster and data[cluster].to_numpy(), cluster == "judge"
    wanted = oracles.jackknife(data.y.to_numpy(), D[:, None], Z, X, clusters, by_row)
    assert_same_numbers(iv, wanted)
    assert_same_set(iv, wanted)
    assert ("jackknife_by_row" in codes(iv)) == by_row


@pytest.mark.half_slow
@pytest.mark.parametrize("endogenous", ENDOGENOUS, ids=len)
@pytest.mark.parametrize("select", ["both", "controls", "instruments"])
@pytest.mark.parametrize(
    ("study", "cov_type"),
    [
        (Study(), "nonrobust"),
        (Study(), "HC1"),
        (Study(weighted=True, absorbed="year", free="age"), "nonrobust"),
        (Study(weighted=True, free="age"), "HC1"),
        (Study(cluster="unit", weighted=True, absorbed="unit + year"), "CR1"),
        (Study(cluster="unit + year", absorbed="year"), "CR1"),
    ],
    ids=str,
)
def test_selection(study, cov_type, select, endogenous):
    study = replace(study, q=25, units=70, instruments=2 if select == "controls" else 8)
    robust = select != "controls" or cov_type != "nonrobust"
    instruments = names("z", study.instruments)
    wanted = oracles.selection(study.arrays, "u", endogenous, instruments, select, robust)
    iv = fit(study, endogenous, method="selection", select=select, cov_type=cov_type)
    assert_same_numbers(iv, wanted)
    if len(endogenous) == 1:
        assert_same_set(iv, wanted)


@pytest.mark.half_slow
@pytest.mark.parametrize("study", [STUDIES[k] for k in (1, 2, 5, 7, 11, 12)], ids=str)
def test_the_adaptive_set(study):
    # A bounded set, but no p-values of 1e-12, on which two grids need not agree.
    study = replace(study, relevance=0.6 if study.cluster == "unit + year" else 0.3)
    data, iv = study.arrays, fit(study, ["X"], method="adaptive")
    y, D = data["u"], data["X"]
    model = AdaptiveModel(data, "z1", np.column_stack([residual(y, D, data.T), D]))
    assert iv.selected == tuple(f"x{at + 1}" for at in model.selected)

    def assert_interval_ends_at_zero(outcome, alpha):
        effect = model.effect(outcome)
        assert np.abs(effect.conf_int(alpha)).min() < 3 * QUADRATURE * effect.std_error

    [(lower, upper)] = iv.anderson_rubin()
    assert_close(iv.conf_int().loc["X"], [lower, upper])
    assert_interval_ends_at_zero(y - lower * D, 0.05)
    assert_interval_ends_at_zero(y - upper * D, 0.05)
    assert_interval_ends_at_zero(y, iv.pvalues["X"])
    assert_interval_ends_at_zero(D, stats.chi2.sf(iv.first_stage.statistic["X"], 1))
    at_estimate, df = model.effect(y - iv.params["X"] * D), model.effect(D).df
    assert abs(at_estimate.estimate) < QUADRATURE * at_estimate.std_error
    assert iv.tidy().df["X"] == pytest.approx(df, rel=QUADRATURE)
    assert iv.bse["X"] == pytest.approx((upper - lower) / (2 * stats.t.isf(0.025, df)), rel=1e-3)
