"""Panels with ties, repeats and extremes, where rounding or a label must not decide."""

import numpy as np
import pytest

from hdreg import HdregWarning, hdsynth, progress
from hdreg.synth import convex, imputation
from tests.cautions import codes
from tests.oracles import assert_close
from tests.synth.oracles import reported
from tests.synth.panels import FORMULA, long, paths, with_controls


def test_the_interpolator_fits_no_rounding_where_all_units_begin_at_zero():
    Y = paths(14, 14)
    Y[:, :4] = 0.0
    centred = Y - Y[:, :11].mean(axis=1, keepdims=True)
    weights = np.linalg.pinv(centred[1:, :11].T, rcond=1e-11) @ centred[0, :11]
    sy = hdsynth(FORMULA, long(Y, [11]), method="interpolator")
    assert sy.estimate == pytest.approx(np.mean(centred[0, 11:] - weights @ centred[1:, 11:]))


@pytest.mark.parametrize("units", [9, 160])
def test_one_huge_donor_does_not_hide_an_exact_match(units):
    Y = paths(units, 20)
    Y[1:3, :15] += 50 * np.eye(2, 15)  # so that no other donors match too
    Y[0] = 0.7 * Y[1] + 0.3 * Y[2] + 2 * (np.arange(20) >= 15)
    Y[-1] *= 1e4
    sy = hdsynth(FORMULA, long(Y, [15]), method="sc")
    assert_close([sy.estimate, *sy.weights[["u001", "u002"]]], [2, 0.7, 0.3], 1e-4)


@pytest.mark.slow
def test_equal_donors_of_a_binary_outcome_share_the_weight():
    Y = 1.0 * (np.random.default_rng(0).random((160, 7)) < 0.16)
    Y[0, :5] = 0.0
    matches = ~Y[1:, :5].any(axis=1)
    sy = hdsynth(FORMULA, long(Y, [5]), method="sc")
    assert sy.estimate == pytest.approx(Y[0, 5:].mean() - Y[1:][matches, 5:].mean(), abs=1e-6)


@pytest.mark.parametrize("method", ["did", "sc"])
def test_the_sample_of_donors_for_placebos_goes_by_their_data(method, monkeypatch):
    for module in (convex, imputation):
        monkeypatch.setattr(module, "MOST_PLACEBOS", 20)
    data = long(paths(40, 5), [4])
    renamed = data.assign(unit=-data.unit.str[1:].astype(int))
    first, second = (hdsynth(FORMULA, x, method=method) for x in (data, renamed))
    assert_close(reported(second), reported(first), 1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_a_donor_with_just_enough_periods_counts_in_any_order(seed):
    rng = np.random.default_rng(seed)
    data = long(paths(25, 8), [4] * 5).assign(w=np.repeat(np.exp(rng.normal(size=25)), 8))
    data = data[(data.unit < "u005") | (rng.random(200) > 0.15)]
    errors = [
        hdsynth(FORMULA, data.sample(frac=1, random_state=k), method="did", weights="w").std_error
        for k in range(6)
    ]
    assert_close(errors[1:], errors[:-1])


def test_units_may_be_named_by_numbers_and_text():
    data = long(paths(12), [5, 6])
    mixed = data.assign(unit=[k if k % 2 else f"u{k}" for k in data.unit.str[1:].astype(int)])
    found, expected = (hdsynth(FORMULA, x, method="did").placebos for x in (mixed, data))
    assert_close(np.sort(found, axis=1), np.sort(expected, axis=1))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", range(4))
def test_event_times_with_one_unit_that_is_never_treated(seed):
    data = with_controls(long(paths(6, 8, seed), [3, 4, 6, 7, 1]), 1)
    sy = hdsynth("y ~ unpen(D) + x1 | unit + year", data, method="did")
    assert np.isfinite(sy.by_time.effect).all()


@pytest.mark.parametrize("method", ["ridge", "sdid", "did"])
def test_a_long_panel_says_at_once_how_long_it_will_take(method, monkeypatch):
    data = long(paths(5, 12), [10])
    sy = hdsynth(FORMULA, data, method=method)
    monkeypatch.setattr(progress, "_MINUTE_OF_WORK", 1e5)
    with pytest.warns(HdregWarning, match="each of 10 periods before adoption will take about"):
        assert len(sy.by_time) == 12
    if method == "ridge":
        with pytest.warns(HdregWarning, match="prior over 12 periods will take about 5 minutes"):
            hdsynth(FORMULA, data)


def test_donors_that_repeat_as_the_treated_do_get_no_caution():
    Y = 1.0 * (np.random.default_rng(0).random((60, 5)) < 0.3)
    assert "repeated_donors" not in codes(hdsynth(FORMULA, long(Y, [3])))


def test_constant_donors_leave_nothing_to_rounding():
    Y = paths(15, 8)
    Y[1::2] = np.arange(1.0, 8.0)[:, None]
    plain, scaled = (hdsynth(FORMULA, long(c * Y, [6]), method="sdid") for c in (1, 0.37))
    assert_close(scaled.placebos / 0.37, plain.placebos, 1e-6)
