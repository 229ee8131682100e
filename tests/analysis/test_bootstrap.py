"""wildboottest() against explicit refits over every pattern of multipliers."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hdreg import HDOLS, OptionError, hdols
from hdreg.analysis.bootstrap import wild
from hdreg.checks.bootstrapping import BootstrapSupport
from hdreg.linalg.absorbed import AbsorbedEffects
from tests.cautions import codes, text_of
from tests.oracles import assert_close

WEBB = [sign * np.sqrt(size) for sign in (1, -1) for size in (0.5, 1, 1.5)]


def frame(clusters=7, seed=0, q=2):
    """Unequal clusters g, and factors t and f that cross them."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(clusters), rng.integers(8, 20, clusters))

    def variable():
        return rng.normal(size=clusters)[g] + rng.normal(size=len(g))

    data = pd.DataFrame({f"x{j + 1}": variable() for j in range(q)}).assign(D=variable(), g=g)
    data = data.assign(t=data.index % 8, f=rng.integers(0, 3, len(g)))
    return data.assign(y=0.3 * data.D + data.x1 + variable(), w=rng.uniform(0.5, 2, len(g)))


def refits(data, effects="", weighted=False, ways=("g",), values=(1, -1), R=(1, 0, 0), null=0.0):
    """The t of each pattern, with the data's own first, from least squares on dummies."""
    dummies = [pd.get_dummies(data[name]) for name in effects.replace("+", " ").split()]
    X = np.column_stack([data[["D", "x1", "x2"]], np.ones(len(data)), *dummies]).astype(float)
    root = np.sqrt(data.w.to_numpy()) if weighted else np.ones(len(data))
    X, y = root[:, None] * X, root * data.y.to_numpy()
    inverse, R = np.linalg.pinv(X), np.append(R, np.zeros(X.shape[1] - 3))
    # The restricted fit: b = b0 + Z c, where R b0 = null and R Z = 0.
    offset, Z = X @ R * null / (R @ R), X @ np.linalg.svd(R[None])[2][1:].T
    fitted = offset + Z @ np.linalg.lstsq(Z, y - offset, rcond=None)[0]
    codes = pd.factorize(data[ways[0]])[0]
    patterns = np.array(list(product(values, repeat=codes.max() + 1))).T
    Y = np.column_stack([y, fitted[:, None] + (y - fitted)[:, None] * patterns[codes]])
    a = R @ inverse
    scores = pd.DataFrame(a[:, None] * (Y - X @ (inverse @ Y)), data.index)

    def variance(names):
        return (scores.groupby([data[name] for name in names]).sum() ** 2).sum().to_numpy()

    variances = [variance([way]) for way in ways]
    if len(ways) == 2:
        variances.append(sum(variances) - variance(ways))
    return (a @ Y - null) / np.sqrt(np.max(variances, axis=0))


def assert_equals_refits(test, statistics):
    observed, drawn = statistics[0], statistics[1:]
    assert_close(np.sort(test.distribution / test.statistic), np.sort(drawn / observed), 1e-7)
    assert test.pvalue == np.mean(np.abs(drawn) >= abs(observed) * (1 - 1e-9))


def fit(data, effects="", **options):
    formula = "y ~ unpen(D) + x1 + x2" + (f" | {effects}" if effects else "")
    return hdols(formula, data, **{"cluster": "g"} | options)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("effects", ["", "g", "t", "g + t", "g + t + f"])
def test_it_equals_refits_over_all_signs(effects, weighted):
    res = fit(frame(), effects, weights="w" if weighted else None)
    test = res.wildboottest(weights_type="rademacher")
    assert_equals_refits(test, refits(frame(), effects, weighted))
    assert_close(test.statistic, res.get_robustcov_results("CR1").tvalues["D"])


@pytest.mark.parametrize("route", ["in factors", "by products"])
@pytest.mark.parametrize("clustered", [True, False])
def test_every_route_gives_the_same(route, clustered, monkeypatch):
    def statistics():
        res = fit(frame(), "t + f", cluster="g" if clustered else None, weights="w")
        return res.wildboottest(reps=99).distribution

    wanted = statistics()
    if route == "in factors":
        monkeypatch.setattr(wild, "_MOST_FORMED", 0)
    else:
        monkeypatch.setattr(AbsorbedEffects, "is_large", True)
    assert_close(statistics(), wanted, 1e-7)


def test_under_twelve_clusters_it_takes_webbs_weights():
    assert_equals_refits(fit(frame(4)).wildboottest(), refits(frame(4), values=WEBB))
    assert "Webb" in str(fit(frame(11)).wildboottest(reps=99))
    assert len(fit(frame(12)).wildboottest().distribution) == 2**12


def test_two_ways_multiply_the_one_with_fewer_clusters():
    for cluster in ("g + t", "t + g"):
        test = fit(frame(), "f", cluster=cluster).wildboottest(weights_type="rademacher")
        assert_equals_refits(test, refits(frame(), "f", ways=("g", "t")))


def test_rows_and_blocks_of_periods_are_clusters_too():
    data = frame()[:10].assign(row=range(10))
    by_row = fit(data, cluster=None).wildboottest(weights_type="rademacher")
    assert_equals_refits(by_row, refits(data, ways=("row",)))
    data = frame().assign(period=lambda d: d.index, block=lambda d: d.index // 15)
    timed = fit(data, cluster=None, time="period", block_length=15)
    assert_equals_refits(
        timed.wildboottest(weights_type="rademacher"), refits(data, ways=["block"])
    )


def test_a_hypothesis_and_a_control():
    res = fit(frame())
    test = res.wildboottest("D - 2*x1 = -1", weights_type="rademacher")
    assert_equals_refits(test, refits(frame(), R=(1, -2, 0), null=-1.0))
    assert_close(
        test.conf_int(), res.wildboottest("D = 2*x1", weights_type="rademacher").conf_int()
    )
    control = res.wildboottest("x2", weights_type="rademacher")
    assert_equals_refits(control, refits(frame(), R=(0, 0, 1)))


@settings(max_examples=10)
@given(seed=st.integers(0, 999))
def test_the_interval_inverts_the_refits(seed):
    data = frame(9, seed)
    lower, upper = fit(data).wildboottest(weights_type="rademacher").conf_int(0.1)

    def pvalue(null):
        sizes = np.abs(refits(data, null=null))
        return np.mean(sizes[1:] >= sizes[0] * (1 - 1e-9))

    assert pvalue(lower + 1e-5) > 0.1 >= pvalue(lower - 1e-5)
    assert pvalue(upper - 1e-5) > 0.1 >= pvalue(upper + 1e-5)


def test_random_draws_agree_with_all_of_them():
    res = fit(frame(14))
    exact, drawn = res.wildboottest(reps=2**14), res.wildboottest(seed=3)
    assert len(drawn.distribution) == 9999
    assert abs(drawn.pvalue - exact.pvalue) < 4 * np.sqrt(exact.pvalue / 9999)
    assert drawn.pvalue == res.wildboottest(seed=3).pvalue


def test_it_takes_every_pattern_as_soon_as_the_draws_would_be_as_many():
    def wild_test(reps):
        return fit(frame()).wildboottest(reps=reps, weights_type="rademacher")

    assert_equals_refits(wild_test(2**7 - 1), refits(frame()))
    assert len(wild_test(2**7 - 2).distribution) == 2**7 - 2
    assert "90% interval" in str(wild_test(2**7).summary(alpha=0.1))


@pytest.mark.parametrize("column", ["D", "y"])
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_the_interval_follows_the_units(column, unit):
    data = frame(5)
    rescaled = fit(data.assign(**{column: unit * data[column]})).wildboottest().conf_int()
    in_old_units = np.array(rescaled) * (unit if column == "D" else 1 / unit)
    assert_close(in_old_units, fit(data).wildboottest().conf_int(), 1e-6)


def test_what_carries_no_information_changes_nothing():
    data = frame(5)
    wanted = fit(data, "g").wildboottest()
    changed = pd.concat([data, data[:2].assign(g=[50, 51])]).sample(frac=1, random_state=0)
    found = fit(changed.assign(y=1e6 - 1e-3 * changed.y), "g").wildboottest()
    assert found.pvalue == wanted.pvalue and codes(found) == codes(wanted)
    assert_close(-1e3 * np.array(found.conf_int())[::-1], wanted.conf_int(), 1e-5)
    T = np.column_stack([data.D, pd.get_dummies(data.g)]).astype(float)
    arrays = HDOLS(data.y, data[["x1", "x2"]], T).fit(cluster=data.g)
    assert arrays.wildboottest("t1").pvalue == wanted.pvalue


@pytest.mark.parametrize("effects", ["", "t"])
def test_the_restricted_residuals_visible_share(effects):
    data = frame(q=2)
    est = fit(data, effects)._est
    a = est.design.row_weights(np.array([est.terms.treatment("D")]))
    dummies = pd.get_dummies(data.t) if effects else np.ones(len(data))
    X = np.column_stack([data.x1, data.x2, dummies]).astype(float)
    S = pd.get_dummies(data.g).to_numpy(float)
    noise = np.eye(len(data)) + S @ S.T / 4
    scores = (S.T * a) @ (np.eye(len(X)) - X @ np.linalg.pinv(X))
    wanted = np.trace(scores @ noise @ scores.T) / (a @ noise @ a.T).item()
    assert_close(BootstrapSupport.of(est, a).visible, wanted)


class TestWhereItFails:
    def test_controls_that_absorb_the_clusters_shocks(self):
        data = frame(10, q=20).eval("D = 1.0 * (g < 5)")
        res = hdols("y ~ unpen(D) + x1:x20", data, cluster="g")
        assert "ritest()" in text_of(res.wildboottest(reps=99), "overconfident")
        assert "wildboottest" not in " ".join(res.cautions)
        assert not hdols("y ~ unpen(D)", data, cluster="g").wildboottest().cautions

    def test_two_treated_clusters(self):
        res = fit(frame(30).eval("D = 1.0 * (g < 2)"))
        assert "ritest()" in text_of(res.wildboottest(reps=99), "concentrated")

    def test_too_few_distinct_draws(self):
        res = hdols("y ~ unpen(D)", frame(20), cluster="g")
        assert "reps=1999" in text_of(res.wildboottest(reps=9), "unbounded_interval")
        assert np.isinf(fit(frame(5)).wildboottest(weights_type="rademacher").conf_int()).all()

    @pytest.mark.parametrize(
        ("formula", "options", "arguments", "words"),
        [
            ("y ~ unpen(D) + x1:x200", {}, {}, "ordinary least-squares"),
            ("y ~ unpen(D) + x1:x3", {"ridge": 1.0}, {}, "has a ridge"),
            ("y ~ unpen(D) + x1:x3", {}, {"term": "D = 0, x1 = 0"}, "one hypothesis"),
            ("y ~ unpen(D) + x1:x3", {}, {"weights_type": "mammen"}, "'webb'"),
            ("y ~ unpen(D) + x1:x3", {}, {"reps": 0}, "reps"),
            ("y ~ unpen(D) + x1:x3", {}, {"seed": -1}, "seed"),
        ],
    )
    def test_refusals(self, formula, options, arguments, words):
        with pytest.raises(OptionError, match=words):
            hdols(formula, frame(q=200), cluster="g", **options).wildboottest(**arguments)
