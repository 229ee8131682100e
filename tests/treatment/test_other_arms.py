"""An average effect among three arms is that of the named arm, or is refused."""

import numpy as np
import pandas as pd
import pytest

from hdreg import IdentificationError, OptionError, hdols
from tests.cautions import codes, text_of
from tests.oracles import assert_close

CASH = "arm[T.cash]"


def three_arms(n=450):
    """Cash goes to rows with a high x1, and training, whose effect falls with x1, to low ones."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x1", "x2"])
    arm = np.argmax(np.outer(data.x1, [0, 1, -1]) + rng.gumbel(size=(n, 3)), axis=1)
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
    res = hdols(f"y ~ unpen(arm) + x1 + x2 {effects}", DATA, **options)
    two = hdols(f"y ~ unpen(cash) + x1 + x2 {effects}", TWO_ARMS, **options)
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


@pytest.mark.parametrize("terms", ["unpen(cash + training)", "unpen(cash) + training"])
def test_separate_dummies_get_a_caution(terms):
    effect = hdols(f"y ~ {terms} + x1", DATA).effect("cash", estimand="att")
    assert "'training'" in text_of(effect, "possible_arm")


def test_a_dummy_that_some_treated_rows_have_gets_none():
    res = hdols("y ~ unpen(cash + I(x2 > 0)) + x1", TWO_ARMS)
    assert "possible_arm" not in codes(res.effect("cash", estimand="att"))


def test_a_penalized_arm_is_told_to_free_its_factor():
    with pytest.raises(OptionError, match=r"Fit it as unpen\(arm\)"):
        hdols("y ~ arm + x1", DATA).effect("arm[cash]", estimand="att")
