"""An average effect among three arms is that of the named arm, or is refused."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from hdreg import IdentificationError, OptionError, hdols
from hdreg.treatment.average.other_arms import _pvalue_of_free_terms
from hdreg.treatment.control_model import ControlModel
from tests.cautions import codes, text_of
from tests.oracles import assert_close

CASH = "arm[T.cash]"


def three_arms(n=450, selection=1):
    """Cash goes to rows with a high x1, and training, whose effect falls with x1, to low ones."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x1", "x2"])
    arm = np.argmax(selection * np.outer(data.x1, [0, 1, -1]) + rng.gumbel(size=(n, 3)), axis=1)
    return data.assign(
        y=data.x1 + (arm == 1) + (arm == 2) * (1 - 3 * data.x1) + 0.3 * rng.normal(size=n),
        arm=pd.Categorical.from_codes(arm, ["none", "cash", "training"]),
        cash=1.0 * (arm == 1),
        training=1.0 * (arm == 2),
        w=rng.uniform(0.5, 2, n),
        site=np.arange(n) % 30,
    )


DATA = three_arms()
TWO_ARMS = DATA[DATA.training == 0]


def test_the_att_is_regression_adjustment_on_the_untreated_alone():
    untreated, treated = DATA[DATA.arm == "none"], DATA[DATA.arm == "cash"]
    line = np.polyfit(untreated.x1, untreated.y, 1)
    effect = hdols("y ~ unpen(arm) + x1", DATA).effect(CASH, estimand="att")
    assert effect.estimate == pytest.approx(np.mean(treated.y - np.polyval(line, treated.x1)))
    assert effect.nobs == len(TWO_ARMS)
    assert "in another arm ('arm[T.training]')" in " ".join(str(effect.summary()).split())


@pytest.mark.parametrize(
    ("method", "estimand"), [("adaptive", "att"), ("selection", "att"), ("randomized", "ate")]
)
@pytest.mark.parametrize(
    ("effects", "options"), [("", {"weights": "w"}), ("| site", {"cluster": "site"})]
)
def test_it_is_the_fit_to_the_two_arms_rows(method, estimand, effects, options):
    data = three_arms(selection=0) if method == "randomized" else DATA
    res = hdols(f"y ~ unpen(arm) + x1 + x2 {effects}", data, **options)
    two = hdols(f"y ~ unpen(cash) + x1 + x2 {effects}", data[data.training == 0], **options)
    found = res.effect(CASH, method, estimand=estimand)
    assert_close(found.conf_int(), two.effect("cash", method, estimand=estimand).conf_int(), 1e-7)


@pytest.mark.parametrize(
    ("terms", "name", "estimand", "message"),
    [
        ("unpen(arm)", CASH, "ate", "a mean over all rows, also those of 'arm.T.training.'"),
        ("0 + unpen(arm)", "arm[cash]", "att", "no untreated rows"),
    ],
)
def test_what_cannot_be_right_is_refused(terms, name, estimand, message):
    with pytest.raises(IdentificationError, match=message):
        hdols(f"y ~ {terms} + x1", DATA).effect(name, estimand=estimand)


@pytest.mark.parametrize("terms", ["unpen(cash + training)", "unpen(cash) + x2 + training"])
def test_separate_dummies_get_a_caution(terms):
    effect = hdols(f"y ~ {terms} + x1", DATA).effect("cash", estimand="att")
    assert "'training'" in text_of(effect, "possible_arm")


def test_a_dummy_that_some_treated_rows_have_gets_none():
    res = hdols("y ~ unpen(cash + I(x2 > 0)) + x1", TWO_ARMS)
    assert "possible_arm" not in codes(res.effect("cash", estimand="att"))


def test_a_penalized_arm_is_told_to_free_its_factor():
    with pytest.raises(OptionError, match=r"Fit it as unpen\(arm\)"):
        hdols("y ~ arm + x1", DATA).effect("arm[cash]", estimand="att")


def two_sites(shares, n=3000):
    """The ATE of arm 1 is 2: it gains nothing at one site, and 4 at the other."""
    rng = np.random.default_rng(0)
    site = np.arange(n) % 2
    chances = np.array(shares)[site]
    arm = np.sum(rng.random((n, 1)) > chances.cumsum(axis=1), axis=1)
    y = (arm == 1) * 4 * site + rng.normal(size=n)
    return pd.DataFrame({"y": y, "arm": arm, "site": site, "w": 1 / chances[np.arange(n), arm]})


@pytest.mark.parametrize("strata", ["| site", "+ unpen(site)", "+ C(site)"])
def test_the_ate_is_refused_if_the_other_arms_share_differs_by_stratum(strata):
    def ate(shares, **options):
        res = hdols(f"y ~ unpen(C(arm)) {strata}", two_sites(shares), **options)
        return res.effect("C(arm)[T.1]", "randomized", estimand="ate")

    unequal = [[0.45, 0.45, 0.1], [0.1, 0.1, 0.8]]
    with pytest.raises(IdentificationError, match="whose share differs between strata"):
        ate(unequal)
    for effect in (ate([[0.5, 0.2, 0.3], [0.2, 0.5, 0.3]]), ate(unequal, weights="w")):
        assert abs(effect.estimate - 2) < 3 * effect.std_error


def test_arms_that_are_assigned_by_cluster_are_not_refused_for_their_chance_differences():
    rng = np.random.default_rng(0)
    school = np.arange(3000) // 50
    for _ in range(5):
        arm, size = rng.permutation(np.arange(60) % 3), rng.normal(size=60)
        data = pd.DataFrame({"arm": arm[school], "size": size[school], "school": school})
        data["y"] = rng.normal(size=3000)
        res = hdols("y ~ unpen(C(arm) + size)", data, cluster="school")
        assert res.effect("C(arm)[T.1]", "randomized", estimand="ate").nobs == 2000


@pytest.mark.parametrize("terms", ["unpen(arm) + x1", "unpen(arm + x1)"])
@pytest.mark.parametrize("cluster", [None, "site"])
def test_a_time_does_not_hide_that_the_arms_differ(terms, cluster):
    res = hdols(f"y ~ {terms}", DATA.assign(t=DATA.index // 30), time="t", cluster=cluster)
    with pytest.raises(IdentificationError, match="whose share differs"):
        res.effect(CASH, "randomized", estimand="ate")


def test_units_that_keep_their_arm_count_once():
    rng = np.random.default_rng(0)
    unit, t = np.divmod(np.arange(1200), 20)
    for _ in range(5):
        arm, size = rng.permutation(np.arange(60) % 3), rng.normal(size=60)
        data = pd.DataFrame({"arm": arm[unit], "size": size[unit], "unit": unit, "t": t})
        data = data.assign(y=rng.normal(size=1200)).set_index(["unit", "t"])
        res = hdols("y ~ unpen(C(arm) + size)", data, time="t")
        assert res.effect("C(arm)[T.1]", "randomized", estimand="ate").nobs == 800


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("clustered", [False, True])
def test_the_score_test_is_n_r_squared_over_the_design_effect(weighted, clustered):
    data = DATA.assign(w=DATA.w if weighted else 1.0, other=1.0 * (DATA.site % 4 == 0))
    est = hdols("y ~ unpen(x1 + x2)", data, weights="w", cluster="site" if clustered else None)._est
    model = ControlModel.without(est.sample, [], est.dependence, data.other.to_numpy())
    scores = data.w * (data.other - np.average(data.other, weights=data.w))
    sums = scores.groupby(data.site).sum() if clustered else scores
    design_effect = (sums @ sums) / (scores @ (scores / data.w)) / data.w.mean()
    statistic = len(data) * smf.wls("other ~ x1 + x2", data, weights=data.w).fit().rsquared
    expected = stats.chi2.sf(statistic / design_effect, 2)
    assert_close(_pvalue_of_free_terms(model, data.other.to_numpy()), expected)


def test_a_control_that_is_too_rare_to_meet_the_treated_is_no_arm():
    rare = 1.0 * (TWO_ARMS.cash == 0) * (np.arange(len(TWO_ARMS)) < 10)
    res = hdols("y ~ unpen(cash) + x1 + rare", TWO_ARMS.assign(rare=rare))
    assert rare.sum() > 2
    assert "possible_arm" not in codes(res.effect("cash", estimand="att"))


def test_the_lags_that_are_held_fixed_must_not_predict_the_other_arms():
    rng = np.random.default_rng(0)
    drawn = pd.Series(rng.integers(0, 3, 600))
    data = pd.DataFrame({"t": range(600), "y": rng.normal(size=600)})

    def ate(arm):
        res = hdols("y ~ unpen(C(arm))", data.assign(arm=arm), time="t")
        return res.effect("C(arm)[T.1]", "randomized", estimand="ate")

    assert ate(drawn).nobs == np.sum(drawn[1:] < 2)
    with pytest.raises(IdentificationError, match="covariates or lags"):
        ate(drawn.mask(rng.random(600) < 0.6).ffill().bfill().astype(int))
