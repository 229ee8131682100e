"""The randomization test with several arms, interactions and ties."""

import numpy as np
import pandas as pd
import pytest

from hdreg import HDOLS, IdentificationError, hdols
from hdreg.checks.draws import shuffles
from tests.cautions import text_of
from tests.oracles import assert_close


def donors(n, count, strata=None, clusters=None):
    values = (
        np.arange(n) if clusters is None else np.unique(clusters, return_index=True)[1][clusters]
    )
    return np.hstack(list(shuffles(values, count, np.random.default_rng(0), strata, clusters))).T


@pytest.mark.half_slow
@pytest.mark.parametrize("options", [{}, {"weights": "w", "standardize": True}, {"ridge": 3.0}])
@pytest.mark.parametrize(
    "terms",
    [
        "unpen(D*center(age)) + x1:x5",
        "unpen(D*h) + x1:x60",
        "unpen(D) + x1:x60 + D:(x1:x50)",
        "unpen(D) + x1:x20 + D:(x1:x20)",
        "unpen(D) + x1:x3 + D:g + D:x1 + I(D * x1 * 2)",
        "0 + unpen(D + I(D * (z - z.mean())))",
        "unpen(D + I(D.groupby(site).transform('mean'))) + x1:x60",
    ],
)
def test_statistics_with_interactions_equal_refits(wide, terms, options):
    def effect(data):
        return hdols(f"y ~ {terms}", data, **options).params["D"]

    test = hdols(f"y ~ {terms}", wide, **options).ritest("D", reps=3)
    refits = [effect(wide.assign(D=wide.D.to_numpy()[rows])) for rows in donors(30, 3)]
    assert_close(test.distribution, refits, 1e-8)


def test_the_interval_with_interactions_inverts_the_test(wide):
    def test(effect):
        data = wide.assign(y=wide.y - effect * wide.D)
        return hdols("y ~ unpen(D*center(z)) + x1:x60", data).ritest("D", reps=39)

    upper = test(0).conf_int(0.2).upper
    assert test(upper - 1e-6).pvalue > 0.2 >= test(upper + 1e-6).pvalue


def trial(seed, sizes=(12, 8, 20)):
    """Arm A has no effect, and arm B a large one."""
    rng = np.random.default_rng(seed)
    arm = rng.permutation(np.repeat(["0", "A", "B"], sizes))
    data = pd.DataFrame(rng.normal(size=(len(arm), 2)), columns=["y", "x"])
    A, B = 1.0 * (arm == "A"), 1.0 * (arm == "B")
    return data.assign(y=data.y + 4 * B, arm=pd.Categorical(arm), A=A, B=B, any=A + B)


@pytest.mark.parametrize(
    ("terms", "name"),
    [
        ("unpen(A + B)", "A"),
        ("unpen(A) + B", "A"),
        ("unpen(any + B)", "any"),
        ("unpen(arm)", "arm[T.A]"),
        ("unpen(I(arm == 'A') + I(arm == 'B'))", "I(arm == 'A')"),
        ("unpen((A + B)*x)", "A"),
        ("unpen(arm*x)", "arm[T.A]"),
    ],
)
def test_other_arms_keep_their_assignment(terms, name):
    data = trial(0)
    test = hdols(f"y ~ {terms}", data).ritest(name, reps=4)
    assigned, refits = ["arm", "A", "B", "any"], []
    for rows in donors(40, 4, data.B.to_numpy(int)):
        drawn = data.assign(**{k: data[k].array.take(rows) for k in assigned})
        refits.append(hdols(f"y ~ {terms}", drawn).params[name])
    assert_close(test.distribution, refits)
    assert "20 rows set apart" in " ".join(str(test).split())


@pytest.mark.slow
def test_three_arms_hold_the_level():
    def rejects(data):
        return (
            HDOLS(data.y.to_numpy(), None, np.c_[data.A, data.B, np.ones(40)])
            .fit()
            .ritest("t1", 39)
            .pvalue
            <= 0.05
        )

    # 400 draws at 0.05 stay within this band 999 times in 1,000.
    assert 0.015 < np.mean([rejects(trial(seed, (6, 6, 28))) for seed in range(400)]) < 0.088


def test_covariates_are_not_taken_for_arms(wide):
    wide["rare"] = 1.0 * wide.index.isin(wide.index[wide.D == 0][:2])
    assert "other arms" not in str(hdols("y ~ unpen(D + h + rare) + C(site)", wide).ritest("D", 9))


def test_a_coding_without_a_reference_is_refused():
    for terms, name in [
        ("unpen(C(arm, contr.sum))", "C(arm, contr.sum)[S.A]"),
        ("0 + unpen(arm)", "arm[A]"),
    ]:
        with pytest.raises(IdentificationError, match="reference|other arms"):
            hdols(f"y ~ {terms}", trial(0)).ritest(name)


@pytest.mark.parametrize("offset", [0, 1e6])
def test_ties_count_when_the_estimate_is_zero(offset):
    data = {"y": offset + np.resize([0.0, 0.1, 0.1], 18), "D": np.arange(18) < 6}
    assert hdols("y ~ unpen(D)", data).ritest(reps=199).pvalue == 1


def test_a_square_design_has_no_interval_and_says_why(wide, rng):
    for _ in range(25):
        test = hdols("y ~ unpen(D) + x1:x28", wide.assign(D=rng.permutation(wide.D))).ritest(
            reps=99
        )
        assert test.conf_int(0.5) == (-np.inf, np.inf)
    assert "does not depend on y" in text_of(test.summary(), "no_noise")
