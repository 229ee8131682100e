"""method="did" against did2s, and against dense matrices where few clusters are treated."""

import numpy as np
import pyfixest
import pytest

from hdreg import hdols, hdsynth
from tests.oracles import assert_close
from tests.synth.oracles import COLUMNS, imputed_mean, reported, row
from tests.synth.panels import ADOPTIONS, FIRST_YEAR, FORMULA, castle, long, paths, study


@pytest.mark.parametrize("controls", ["0", "unemployrt + poverty"])
def test_it_is_did2s_on_the_castle_laws(controls):
    data = castle().astype({"unemployrt": float, "poverty": float})
    formula = f"l_homicide ~ unpen(law) + {controls} | sid + year".replace("+ 0", "")
    sy = hdsynth(formula, data, method="did")
    peer = pyfixest.did2s(data, "l_homicide", f"~ {controls} | sid + year", "~ law", "law", "sid")
    assert_close([sy.estimate, sy.std_error], [peer.coef()["law"], peer.se()["law"]], 1e-6)


def test_one_date_of_adoption_gives_the_coefficient_of_two_way_effects():
    data = study("three units")
    res = hdols("y ~ unpen(D) | unit + year", data)
    assert_close(hdsynth(FORMULA, data, method="did").estimate, res.params["D"])


def as_held(kind, weighted, clustered, gaps):
    rng = np.random.default_rng(2)
    data = long(paths(40), [4, 5, 6, 7] * 6 if kind == "many" else ADOPTIONS[kind])
    number = data.unit.str[1:].astype(int)
    data["adoption"] = data.year.where(data.D == 1).groupby(data.unit).transform("min")
    data["group"] = np.where(number < 4, number // 2, number % 17 + 2) if clustered else number
    if weighted:
        data["w"] = rng.uniform(0.5, 2, 40)[number] * rng.uniform(0.8, 1.2, len(data))
    if gaps:
        is_needed = (data.year == data.adoption) | (data.year == FIRST_YEAR)
        data = data[is_needed | (rng.random(len(data)) > 0.15)]
    return data.sample(frac=1, random_state=0)


@pytest.mark.half_slow
@pytest.mark.parametrize("kind", [*ADOPTIONS, "many"])
@pytest.mark.parametrize("flags", [(0, 0, 0), (1, 0, 1), (1, 1, 1)], ids=str)
def test_the_mean_the_cohorts_and_the_event_times(kind, flags):
    data = as_held(kind, *flags)
    sy = hdsynth(FORMULA, data, method="did", cluster="group", weights=data.get("w"))
    treated, event_time = data.D == 1, data.year - data.adoption

    def wanted(chosen, fitted=~treated):
        return row(*imputed_mean(data, fitted, chosen, "group"))

    assert_close(reported(sy), wanted(treated))
    last = data.adoption.max()
    assert_close(sy.by_cohort.loc[last, COLUMNS], wanted(treated & (data.adoption == last)))
    assert_close(sy.by_time.loc[1, COLUMNS], wanted(event_time == 1))
    assert_close(sy.by_time.loc[-2, COLUMNS], wanted(event_time == -2, ~(event_time >= -2)))
    observed = np.average(data.y[treated], weights=data.get("w", data.D)[treated])
    cells = data.get("w", data.D)[treated].groupby(data.adoption).sum()
    assert_close(np.average(sy.by_cohort.observed, weights=cells), observed)


def test_a_first_period_is_predicted_from_the_later_untreated_ones():
    data = study("three units")
    first = (data.unit < "u003") & (data.year == FIRST_YEAR)
    wanted = row(*imputed_mean(data, (data.D == 0) & ~first, first))
    assert_close(hdsynth(FORMULA, data, method="did").by_time.loc[-6, COLUMNS], wanted)


def test_one_treated_unit_has_the_error_of_a_prediction_interval():
    """Its change against the donors' changes is Student's t, up to a pooling of two equal parts."""
    Y = paths(14)
    changes = Y[:, 6:].mean(axis=1) - Y[:, :6].mean(axis=1)
    sy = hdsynth(FORMULA, long(Y, [6]), method="did")
    assert_close(sy.estimate, changes[0] - changes[1:].mean())
    assert_close(sy.std_error, changes[1:].std(ddof=1) * np.sqrt(1 + 1 / 13), 0.005)
    assert_close(sy.weights, np.full(13, 1 / 13))


def test_a_placebo_is_the_estimate_with_a_donor_treated():
    Y = paths(8)
    sy = hdsynth(FORMULA, long(Y, [6]), method="did")
    refits = [hdsynth(FORMULA, long(np.roll(Y[1:], -j, 0), [6]), method="did") for j in range(7)]
    assert_close(sy.placebos, np.column_stack([refit.by_time.effect for refit in refits]))
    assert sy.placebo_rank.rank == 1 + sum(abs(x.estimate) >= abs(sy.estimate) for x in refits)
