from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hdreg import HdregError, hdols
from hdreg.analysis.randomization.statistic import Randomization
from hdreg.checks.draws import shuffles
from tests.cautions import codes
from tests.oracles import VARIANTS, WITH_TREATMENT, assert_close, problem


def draws(values, count, strata=None, clusters=None):
    return np.hstack(list(shuffles(values, count, np.random.default_rng(7), strata, clusters))).T


@pytest.mark.parametrize(("weighted", "ridge"), VARIANTS)
@pytest.mark.parametrize("kind", WITH_TREATMENT)
def test_statistics_equal_refits(kind, weighted, ridge):
    p = problem(kind, weighted, ridge)
    test = p.fit().ritest(reps=30, seed=7)
    refits = [replace(p, T=np.c_[p.T[:, 0], d]).solve()[1] for d in draws(p.T[:, 1], 30)]
    assert_close(test.distribution, refits, 1e-8)
    assert test.pvalue == (1 + np.sum(np.abs(refits) >= abs(p.solve()[1]))) / 31


def test_statistics_equal_refits_when_twins_differ_in_treatment():
    p = problem("repeated rows")
    p.T[1, 1] = 1 - p.T[0, 1]
    refits = [replace(p, T=np.c_[p.T[:, 0], d]).solve()[1] for d in draws(p.T[:, 1], 60)]
    assert_close(p.fit().ritest(reps=60, seed=7).distribution, refits)


@pytest.mark.parametrize("kind", ["wide", "tall"])
def test_the_interval_inverts_the_test(kind):
    p = problem(kind)
    lower, upper = p.fit().ritest(reps=199).conf_int(0.1)

    def pvalue(effect):
        return replace(p, y=p.y - effect * p.T[:, 1]).fit().ritest(reps=199).pvalue

    assert pvalue(lower + 1e-6) > 0.1 >= pvalue(lower - 1e-6)
    assert pvalue(upper - 1e-6) > 0.1 >= pvalue(upper + 1e-6)


@given(seed=st.integers(0, 999), slope=st.floats(0.1, 0.8))
def test_the_interval_holds_every_accepted_effect(seed, slope):
    rng = np.random.default_rng(seed)
    test = Randomization(0.3, rng.normal(size=39), slope * rng.normal(size=39))
    lower, upper = test.interval(0.2)
    accepted = [t for t in np.linspace(-30, 30, 301) if test.pvalue(t) > 0.2]
    assert lower <= min(accepted) and max(accepted) <= upper
    assert all(test.pvalue(end) > 0.2 for end in (lower, upper) if np.isfinite(end))


def test_draws_respect_strata_and_clusters():
    clusters = np.arange(24) % 12
    strata, values = clusters % 3, 1.0 * (clusters < 5)
    drawn = draws(values, 50, strata, clusters)
    assert (drawn[:, :12] == drawn[:, 12:]).all() and len(np.unique(drawn, axis=0)) > 20
    assert (drawn @ np.eye(3)[strata] == values @ np.eye(3)[strata]).all()


def test_too_few_assignments_give_an_unbounded_interval(wide):
    wide["pair"] = wide.D * 2 + wide.index % 2
    test = hdols("y ~ unpen(D) + x1:x60", wide, cluster="pair").ritest()
    assert test.conf_int() == (-np.inf, np.inf) and test.pvalue > 0.25
    assert "unbounded_interval" in codes(test.summary())


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("unpen(D + age)", {}, "ambiguous: 'D', 'age'"),
        ("unpen(g)", {"treatment": "g"}, "ambiguous"),
        ("D", {"treatment": "D"}, "is penalized"),
        ("D", {}, "no treatment"),
        ("unpen(D)", {"treatment": "age"}, "not a term of the model"),
        ("unpen(D:age) + age", {}, "would also change 'age'"),
        ("unpen(D)", {"cluster": "site"}, "varies within a cluster"),
        ("unpen(D)", {"strata": "D"}, "constant within every stratum"),
        ("unpen(D)", {"reps": 0}, "at least 1"),
    ],
)
def test_bad_requests(wide, terms, options, message):
    with pytest.raises(HdregError, match=message):
        hdols(f"y ~ {terms} + x1:x60", wide).ritest(**options)
