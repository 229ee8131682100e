"""Two large factors: conjugate gradients against dummies, and a summary without leverages."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

from hdreg import IdentificationError, SizeError, compare, hdiv, hdols
from hdreg.linalg import independent_levels, schur
from hdreg.linalg.absorbed import AbsorbedEffects
from hdreg.numerics.groups import renumbered
from hdreg.storage import indicator_matrix
from tests.covariance.oracles import indicators
from tests.oracles import assert_close
from tests.panels import frame, panel

MODEL = "y ~ unpen(D) + x1:x3 | worker + firm"


def set_limits(monkeypatch, most):
    monkeypatch.setattr(schur, "LARGE_FROM", 0)
    monkeypatch.setattr(schur, "MOST_LEVELS", most)
    monkeypatch.setattr(schur, "_DENSE_SPEED", 1e-9)


@pytest.fixture
def never_inverted(monkeypatch):
    set_limits(monkeypatch, 0)


def movers(workers=150, firms=60, stay=0.6, seed=0):
    rng = np.random.default_rng(seed)
    data = frame(units=workers, years=5)
    worker = pd.factorize(data.unit)[0]
    moved = rng.integers(0, firms, len(data))
    firm = np.where(rng.random(len(data)) < stay, worker % firms, moved)
    return data.assign(worker=worker, firm=firm, y=data.y + np.cos(firm), z=data.D + data.x1**2)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("regime", ["tall", "mixed"])
@pytest.mark.parametrize("kind", ["two ways", "disconnected", "three ways", "many levels"])
def test_iterating_equals_dummies(kind, regime, weighted, never_inverted):
    p, *_ = panel(kind, regime, weighted)
    absorbed, formed = p.absorbed(), p.formed()
    assert absorbed.df_resid == formed.df_resid
    assert_close(absorbed.params, formed.params[absorbed.params.index])
    assert_close(absorbed.bse, formed.bse[absorbed.params.index])
    assert_close(absorbed.fittedvalues, formed.fittedvalues)
    for name in ("singletons", "has_residual"):
        assert (getattr(absorbed._est.design, name) == getattr(formed._est.design, name)).all()


@given(st.integers(0, 10**6), st.integers(2, 4), st.integers(8, 90), st.booleans())
def test_the_rank_and_the_projection_of_random_factors(seed, count, rows, weighted):
    rng = np.random.default_rng(seed)
    factors = [renumbered(rng.integers(0, rng.integers(2, 25), rows)) for _ in range(count)]
    if count == 4:  # as age, period and cohort
        factors[3] = renumbered(factors[0] - factors[1])
    root = 10 ** rng.uniform(-1, 1, rows) if weighted else np.ones(rows)
    dummies = root[:, None] * np.hstack(list(map(indicators, factors)))
    vector = rng.normal(size=rows)
    with pytest.MonkeyPatch.context() as patch:
        set_limits(patch, 0)
        effects = AbsorbedEffects(factors, root**2)
        left = effects.remove(vector)
    assert effects.rank == np.linalg.matrix_rank(dummies)
    wanted = vector - dummies @ np.linalg.lstsq(dummies, vector, rcond=1e-11)[0]
    assert np.abs(left - wanted).max() < 1e-9


def test_a_long_chain_of_firms_which_is_the_hardest_to_iterate():
    """Worker w is at firms w and w + 1 twice each. Only differences within a spell are left."""
    spell = np.arange(4 * 2500) // 2
    worker = spell // 2
    effects = AbsorbedEffects([worker, np.minimum(worker + spell % 2, 2500)])
    effects._schur.is_invertible = False
    vector = np.random.default_rng(0).normal(size=len(spell)) + np.sqrt(worker)
    assert_close(effects.remove(vector), vector - (np.bincount(spell, vector) / 2)[spell])
    assert effects.is_large and effects._schur._inverse is None


@pytest.mark.parametrize("cluster", ["worker", "firm", "state", None])
def test_the_conventional_errors_equal_those_of_statsmodels(cluster, never_inverted):
    data = movers().query("unit < 'u150' and year < 2005")
    data = data[data.groupby("worker").y.transform("size") > 1]
    data = data[data.groupby("firm").y.transform("size") > 1]
    res = hdols(MODEL, data, cluster=cluster, cov_type="CR1" if cluster else "HC0")
    how = {"cov_type": "HC0"}
    if cluster:
        plain = {"groups": data[cluster], "use_correction": False}
        how = {"cov_type": "cluster", "cov_kwds": plain}
    theirs = smf.ols("y ~ D + x1 + x2 + x3 + C(worker) + C(firm)", data).fit(**how)
    names = res.params.index
    assert_close(res.params, theirs.params[names])
    assert_close(res.bse**2, res._est.covariance.correction.factor * theirs.bse[names] ** 2)
    assert res.df_resid == theirs.df_resid


def test_what_needs_no_leverages_is_as_with_the_inverse(monkeypatch):
    def results():
        res = hdols(MODEL, data, cluster="worker", cov_type="CR1", weights="w")
        iv = hdiv("y ~ [D ~ z] + x2 + x3 | worker + firm", data, cluster="worker", cov_type="CR1")
        return [
            pickle.loads(pickle.dumps(res)).tidy().iloc[:, :7],
            res.fixef()["firm"],
            res.predict(data[:20]),
            res.f_test("x1 = x2, x3 = 0").pvalue,
            res.ovb("x2").table,
            iv.tidy().iloc[:, :7],
        ]

    data = movers()
    wanted = results()
    set_limits(monkeypatch, 0)
    for ours, theirs in zip(results(), wanted, strict=True):
        assert_close(ours, theirs)


def test_beyond_the_limit_the_default_is_cr1_and_leverages_are_refused(never_inverted):
    res = hdols(MODEL, movers(), cluster="worker")
    text = " ".join(str(res.summary()).split())
    assert res.cov_type == "CR1" and "LOO R2" not in text and "partial" not in text
    assert "leverage, which cannot be found" in text and "Largest residuals" in text
    assert "LOO R2" not in compare([res]).to_frame().index
    for needs_them in (lambda: res.loo_resid, lambda: res.get_robustcov_results("CR2").bse):
        with pytest.raises(SizeError, match="cov_type='CR1' or 'HC1', need no leverages"):
            needs_them()


def test_costly_leverages_are_found_only_where_they_are_needed(monkeypatch):
    data = movers()
    wanted = hdols(MODEL, data, cluster="worker")
    wanted_text = str(wanted.summary())
    set_limits(monkeypatch, 10_000)
    res = hdols(MODEL, data, cluster="worker", cov_type="CR1")
    assert "loo_resid has them" in " ".join(str(res.summary()).split())
    assert res._est.sample.effects._schur._inverse is None
    assert_close(res.loo_resid, wanted.loo_resid)
    assert str(hdols(MODEL, data, cluster="worker").summary()) == wanted_text
    assert "LOO R2" in str(hdols(MODEL, data, sigma2="partial").summary())


def test_slow_iteration_gives_way_to_the_inverse(monkeypatch):
    data = movers(stay=0.9)
    wanted = hdols(MODEL, data).params
    monkeypatch.setattr(schur, "LARGE_FROM", 0)
    res = hdols(MODEL, data)
    assert_close(res.params, wanted)
    assert res._est.sample.effects._schur._inverse is not None


@pytest.mark.parametrize("cluster", ["worker", "firm", "trade", None])
def test_the_simulated_share_of_the_variance_is_near_the_exact_one(cluster, monkeypatch):
    def share():
        est = hdols(MODEL, data, cluster=cluster, cov_type="CR1" if cluster else "HC1")._est
        return est.trust.visible_shares(est.design.row_weights(np.array([0])), est.covariance)[0]

    data = movers(workers=1500, firms=1200, stay=0.2)
    exact = share()
    set_limits(monkeypatch, 0)
    # Three standard deviations: nine clusters get only 32 draws.
    assert share() == pytest.approx(exact, abs=0.15 if cluster == "trade" else 0.06)


def test_steps_that_run_out_and_too_many_redundancies_are_errors(never_inverted, monkeypatch):
    data = movers()
    monkeypatch.setattr(independent_levels, "_PROBES", (1,))
    with pytest.raises(SizeError, match="repeat each other"):
        hdols("y ~ D | worker + firm:year + firm:state", data)
    monkeypatch.setattr(schur, "_MOST_SWEEPS", 0.05)
    with pytest.raises(IdentificationError, match="cannot be told apart"):
        hdols(MODEL, data)


@pytest.mark.parametrize("second_levels", [209, 210, 211, 212])
@pytest.mark.parametrize("factors", ["C(a) + C(b)", "C(b) + C(a)"])
def test_without_an_intercept_no_level_is_lost_whichever_factor_is_larger(
    factors, second_levels, monkeypatch
):
    monkeypatch.setattr(indicator_matrix, "LARGE_WORK", 0)
    rng = np.random.default_rng(0)
    n = 1500
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["y", "D", "x"])
    data = data.assign(a=np.arange(n) % 210, b=rng.permutation(n) % second_levels, y=data.y + 100)
    listed = hdols(f"y ~ 0 + unpen(D + {factors}) + x", data)
    absorbed = hdols("y ~ unpen(D) + x | a + b", data)
    assert listed.df_resid == absorbed.df_resid == n - (210 + second_levels - 1) - 2
    assert_close(listed.params[["D", "x"]], absorbed.params)
    assert_close(listed.resid, absorbed.resid)
