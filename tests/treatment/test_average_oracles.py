"""Every number of `effect(estimand=...)` against its literal form in average_oracles.py."""

from dataclasses import replace

import numpy as np
import pytest

from hdreg import hdols
from hdreg.treatment import chance
from hdreg.treatment.methods import EffectMethods
from hdreg.treatment.question import Question
from tests.treatment import average_oracles as oracles
from tests.treatment.average_oracles import Binary, Setting
from tests.treatment.comparisons import EXACT, NEARLY_FREE, QUADRATURE, assert_same_effect, fit
from tests.treatment.studies import Arrays

FEW = [
    Binary(q=5, units=40),
    Binary(q=5, units=40, weighted=True, free="age", absorbed="year"),
    Binary(q=5, units=40, cluster="unit", weighted=True),
    Binary(q=5, units=40, cluster="unit + year", absorbed="year", free="age"),
    Binary(q=5, units=60, cluster="unit", absorbed="unit + year"),
    Binary(q=5, units=40, cluster="unit", by_unit=True, absorbed="year"),
]
MANY = [
    Binary(q=90, units=16),
    Binary(q=20, units=16, weighted=True, free="age", absorbed="year"),
    Binary(q=30, units=16, cluster="unit + year", weighted=True),
    Binary(q=20, units=16, cluster="unit", absorbed="unit", free="age"),
    Binary(q=40, units=24, cluster="unit", by_unit=True),
]
both_estimands = pytest.mark.parametrize("estimand", ["ate", "att"])


def assert_same_balance(effect, data, row_weights, tolerance):
    treated, names = data.frame.D == 1, effect.balance.index
    scaled = data.frame[names] / data.frame[names].std()
    means = [np.average(scaled[arm], 0, data.weights[arm]) for arm in (treated, ~treated)]
    assert effect.balance.before.to_numpy() == pytest.approx(means[0] - means[1], abs=1e-9)
    after = row_weights * np.sqrt(data.weights) @ scaled.to_numpy()
    assert effect.balance.after.to_numpy() == pytest.approx(after, abs=tolerance)


@pytest.mark.half_slow
@both_estimands
@pytest.mark.parametrize("study", FEW, ids=str)
def test_few_controls_get_regression_adjustment(study, estimand):
    data = study.arrays
    setting = Setting(data, estimand)
    wanted = oracles.by_arm(setting, data.W, data["y"])
    effects = fit(study).effects("D", estimand=estimand)
    for method in ("adaptive", "randomized"):
        assert_same_effect(effects[method], wanted, EXACT)
        assert effects[method].pvalue == pytest.approx(wanted.pvalue, rel=1e-7)
    assert_same_balance(effects["adaptive"], data, np.zeros(len(data.T)), 1e-9)
    plain = oracles.by_arm(setting, data.W[:, :0], data["y"])
    assert_same_effect(effects["no controls"], plain, EXACT)


@pytest.mark.half_slow
@both_estimands
@pytest.mark.parametrize("study", [replace(study, q=100) for study in FEW], ids=str)
def test_selection(study, estimand):
    effect = fit(study).effect("D", "selection", estimand=estimand)
    assert_same_effect(effect, oracles.selection(Setting(study.arrays, estimand)), EXACT)


@both_estimands
def test_in_time_the_lag_is_a_covariate_and_the_blocks_are_jackknifed(estimand):
    frame = Binary(q=5, units=67).frame.assign(t=np.arange(301))
    effect = hdols("y ~ unpen(D) + x1:x5", frame, time="t").effect(estimand=estimand)
    T = np.column_stack([np.ones(300), frame.D[:-1]])
    data = Arrays(frame[1:], T, 5, np.ones(300), [np.arange(300) // 30], [], has_free=True)
    wanted = oracles.by_arm(Setting(data, estimand), data.W, data["y"], power=-1)
    assert_same_effect(effect, wanted, EXACT)


@both_estimands
@pytest.mark.parametrize("cluster", [None, "year"])
def test_groups_too_small_for_their_own_errors_are_pooled(cluster, estimand):
    study = Binary(q=5, units=40, absorbed="unit", free="age", weighted=True, cluster=cluster)
    data = study.arrays
    wanted = oracles.pooled(Setting(data, estimand), data[["age"]], data["y"])
    assert_same_effect(fit(study).effects("D", estimand=estimand)["no controls"], wanted, EXACT)


@pytest.mark.half_slow
@both_estimands
@pytest.mark.parametrize("study", MANY, ids=str)
def test_the_adaptive_average(study, estimand):
    effect = fit(study).effect("D", estimand=estimand)
    wanted, row_weights = oracles.adaptive(Setting(study.arrays, estimand))
    assert_same_effect(effect, wanted, QUADRATURE)
    assert_same_balance(effect, study.arrays, row_weights, QUADRATURE)


@pytest.mark.half_slow
@both_estimands
@pytest.mark.parametrize("study", MANY[:4], ids=str)
def test_the_randomized_average(study, estimand):
    study = replace(study, confounded=False)
    effect = fit(study).effect("D", "randomized", estimand=estimand)
    wanted, row_weights = oracles.randomized(Setting(study.arrays, estimand))
    assert_same_effect(effect, wanted, NEARLY_FREE)
    assert_same_balance(effect, study.arrays, row_weights, NEARLY_FREE)


@pytest.mark.parametrize("study", MANY, ids=str)
def test_the_test_for_a_varying_effect(study, monkeypatch):
    monkeypatch.setattr(chance, "_LEVEL", 1.0)
    monkeypatch.setattr(chance, "_LEAST_GAP", 0.0)
    data = study.arrays
    predictors = chance.Predictors(
        EffectMethods(Question.of(fit(study)._est, "D"))._model, np.arange(2), "ridge"
    )
    D, y = data.frame.D.to_numpy(), data.frame.y.to_numpy()
    found = chance.gain_with_chance(predictors, D, y - 0.7 * D)
    wanted = oracles.gain_with_chance(Setting(data, "ate"), [0, 1], 0.7)
    assert found.estimate / found.error == pytest.approx(wanted.estimate / wanted.std_error)
    assert found.df == pytest.approx(wanted.df)
