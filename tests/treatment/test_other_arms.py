"""An average effect among three arms compares one with the reference, over the right rows."""

import numpy as np
import pandas as pd
import pytest

from hdreg import IdentificationError, OptionError, hdols
from hdreg.treatment.average.methods import AverageMethods
from hdreg.treatment.question import Question
from tests.cautions import codes, text_of
from tests.covariance.oracles import indicators
from tests.oracles import assert_close
from tests.treatment.several_oracles import CASH, SETTINGS, TRAINING, Dense, trial

DATA = trial(450)
TWO_ARMS = DATA[DATA.training == 0]


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_the_averages_are_regression_adjustment_by_arm(estimand, setting):
    options, effects = SETTINGS[setting]
    res = hdols(f"y ~ unpen(arm) + x1:x3 {effects}", trial(), **options)
    many = res.effect("arm", estimand=estimand)
    estimates, scores = Dense(trial(), setting).averages(estimand)
    assert_close(many.params, estimates)
    assert_close(many.cov_params(), scores.T @ scores)
    assert_close(many[TRAINING].conf_int(), res.effect(TRAINING, estimand=estimand).conf_int())


def test_an_att_leaves_out_the_other_arms_rows_and_an_ate_keeps_them():
    res = hdols("y ~ unpen(arm) + x1", DATA)
    effect = res.effect(CASH, estimand="att")
    assert effect.nobs == len(TWO_ARMS)
    assert "in another arm ('arm[T.training]')" in " ".join(str(effect.summary()).split())
    assert res.effect(CASH, estimand="ate").nobs == res.effect(estimand="att").nobs == len(DATA)


@pytest.mark.parametrize("method", ["adaptive", "selection"])
def test_an_att_is_the_fit_to_the_two_arms_rows(method):
    res = hdols("y ~ unpen(arm) + x1 + x2 | site", DATA, cluster="site")
    two = hdols("y ~ unpen(cash) + x1 + x2 | site", TWO_ARMS, cluster="site")
    found = res.effect(CASH, method, estimand="att")
    assert_close(found.conf_int(), two.effect("cash", method, estimand="att").conf_int(), 1e-7)


@pytest.mark.parametrize("method", ["adaptive", "selection", "randomized"])
def test_with_many_controls_an_ate_is_over_the_third_arms_rows_too(method):
    """The gain is 5 x1, and x1 is higher by 2 in the third arm."""
    data = trial(150, 60, selection=0).eval("x1 = x1 + 2 * training")
    data = data.eval("y = x1 + 5 * cash * x1 + 0.1 * other")
    free = " + unpen(x1)" * (method == "randomized")
    effect = hdols(f"y ~ unpen(arm){free} + x1:x60", data).effect(CASH, method, estimand="ate")
    assert effect.estimate == pytest.approx(5 * data.x1.mean(), abs=0.3)
    assert effect.std_error == pytest.approx(5 * data.x1.sem(), rel=0.3)


def test_two_arms_carry_the_means_of_all_rows_and_any_linear_effect():
    data = trial(q=6)
    est = hdols("y ~ unpen(arm + D) + x1:x6 | year", data, weights="w")._est
    target = AverageMethods(Question.of(est, CASH, "ate"))._target
    two = target.two_arms(target.covariates, penalized=True)
    X = np.hstack([data[["D", "x1", "x6"]], indicators(data.year.to_numpy())])
    assert_close(two.centring @ X[data.training == 0], np.average(X, axis=0, weights=data.w))
    effects = X.sum(axis=1)
    assert_close(two.sampling_scores(effects[data.training == 0]), target.sampling_scores(effects))


def test_in_blocks_of_three_the_ate_is_the_mean_difference():
    data = trial(90).assign(block=lambda d: d.index // 3, arm=lambda d: d.index % 3)
    many = hdols("y ~ unpen(C(arm)) | block", data).effect("C(arm)", estimand="ate")
    by_block = data.pivot(index="block", columns="arm", values="y")
    differences = by_block[[1, 2]].sub(by_block[0], axis=0)
    assert_close(many.params, differences.mean())
    assert_close(many.cov_params(), differences.cov() / 30)


def test_a_stratum_that_lacks_one_arm_leaves_every_arms_average():
    data = DATA[(DATA.year > 0) | (DATA.training == 0)]
    formula = "y ~ unpen(arm) | year"
    many = hdols(formula, data).effect(estimand="ate")
    assert_close(many.params, hdols(formula, data[data.year > 0]).effect(estimand="ate").params)
    assert [x.about for x in many.cautions if x.code == "partial_target"] == [(CASH, TRAINING)]


def test_without_a_stratum_that_has_every_arm_the_ate_is_refused():
    data = DATA[np.where(DATA.year < 2, DATA.cash, DATA.training) == 0]
    with pytest.raises(IdentificationError, match="no absorbed group has every arm"):
        hdols("y ~ unpen(arm) | year", data).effect(estimand="ate")


@pytest.mark.filterwarnings("ignore:.*missing values")
@pytest.mark.parametrize("lacking", ["none", "cash"])
def test_an_outcome_that_lacks_the_reference_has_no_effect(lacking):
    data = DATA.assign(other=DATA.other.mask(DATA.arm == lacking))
    many = hdols("y + other ~ unpen(arm) + x1", data).effect(TRAINING)
    assert list(many.params.isna()) == [False, lacking == "none"]


@pytest.mark.parametrize("strata", ["| site", "+ unpen(site)", "+ C(site)"])
def test_the_ate_counts_strata_by_their_size_whatever_their_shares_of_the_arms(strata):
    rng, site = np.random.default_rng(0), np.arange(600) % 2
    chances = np.array([[0.45, 0.45, 0.1], [0.1, 0.1, 0.8]])[site]
    arm = np.sum(rng.random((600, 1)) > chances.cumsum(axis=1), axis=1)
    data = pd.DataFrame(
        {"y": 4 * (arm == 1) * site + rng.normal(size=600), "arm": arm, "site": site}
    )
    effect = hdols(f"y ~ unpen(C(arm)) {strata}", data).effect("C(arm)[T.1]", estimand="ate")
    means = data.groupby(["arm", "site"]).y.mean()
    assert_close(effect.estimate, (means[1] - means[0]).mean())


def test_rows_of_a_third_arm_that_neither_arm_reaches_are_poor_overlap():
    data = trial(450, selection=0).eval("x1 = x1 + 8 * training")
    effect = hdols("y ~ unpen(arm) + x1", data).effect(CASH, estimand="ate")
    assert "Use estimand='att'" in text_of(effect, "poor_overlap")
    assert data.training[effect.extrapolated_rows].mean() > 0.9


@pytest.mark.parametrize("terms", ["unpen(cash + training)", "cash + training"])
@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_dummies_in_a_list_are_the_factors_arms(estimand, terms):
    as_factor = hdols("y ~ unpen(arm) + x1", DATA).effect(estimand=estimand)
    res = hdols(f"y ~ {terms} + x1", DATA)
    listed = res.effect(["cash", "training"], estimand=estimand)
    assert_close(listed.cov_params(), as_factor.cov_params().to_numpy())
    assert_close(listed.params, as_factor.params.to_numpy())
    assert codes(listed) == codes(as_factor)


@pytest.mark.parametrize("treatment", ["arm[cash]", "arm"])
def test_arms_without_a_reference_are_refused(treatment):
    with pytest.raises(IdentificationError, match="make the untreated the reference level"):
        hdols("y ~ 0 + unpen(arm) + x1", DATA).effect(treatment, estimand="att")


@pytest.mark.parametrize("terms", ["unpen(cash + training)", "unpen(cash) + x2 + training"])
def test_separate_dummies_get_a_caution(terms):
    effect = hdols(f"y ~ {terms} + x1", DATA).effect("cash", estimand="att")
    assert "'training'" in text_of(effect, "possible_arm")


def test_a_dummy_that_some_treated_rows_have_gets_none():
    res = hdols("y ~ unpen(cash + I(x2 > 0)) + x1", TWO_ARMS)
    assert "possible_arm" not in codes(res.effect("cash", estimand="att"))


@pytest.mark.parametrize("treatment", ["arm[cash]", "arm", ["arm[cash]", "x1"]])
def test_a_penalized_arm_is_told_to_free_its_factor(treatment):
    with pytest.raises(OptionError, match=r"Fit it as unpen\(arm\)"):
        hdols("y ~ arm + x1", DATA).effect(treatment, estimand="att")


def test_a_control_that_is_too_rare_to_meet_the_treated_is_no_arm():
    rare = 1.0 * (TWO_ARMS.cash == 0) * (np.arange(len(TWO_ARMS)) < 10)
    res = hdols("y ~ unpen(cash) + x1 + rare", TWO_ARMS.assign(rare=rare))
    assert rare.sum() > 2
    assert "possible_arm" not in codes(res.effect("cash", estimand="att"))
