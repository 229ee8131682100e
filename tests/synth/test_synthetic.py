"""The four synthetic controls against their literal formulas, for one cohort or several."""

import numpy as np
import pytest
from scipy import stats

from hdreg import hdols, hdsynth
from tests.oracles import assert_close
from tests.synth import oracles
from tests.synth.oracles import COLUMNS, reported, row, synthetic_mean
from tests.synth.panels import (
    ADOPTIONS,
    FIRST_YEAR,
    FORMULA,
    SYNTHETIC,
    cigarettes,
    long,
    padded,
    paths,
)

SOLVED = 1e-6  # the ridge's prior is a numerical optimum, and the simplex has a least penalty


@pytest.fixture(
    scope="module", params=[(m, kind) for m in SYNTHETIC for kind in ADOPTIONS], ids=str
)
def case(request):
    method, kind = request.param
    Y = paths(14)
    adoption = padded(ADOPTIONS[kind], Y)
    sy = hdsynth(FORMULA, long(Y, ADOPTIONS[kind]), method=method)
    return sy, Y, adoption, oracles.blocks_after(method, Y, adoption)


def test_the_mean_effect(case):
    sy, _, _, blocks = case
    estimate, variance, df = synthetic_mean(blocks)
    assert_close(reported(sy), row(estimate, variance, df), SOLVED)
    assert sy.pvalue == pytest.approx(2 * stats.t.sf(abs(estimate) / variance**0.5, df), rel=1e-5)
    assert sy.conf_int(0.5).upper - estimate == pytest.approx(stats.t.ppf(0.75, df) * variance**0.5)


def test_each_cohort(case):
    sy, Y, adoption, blocks = case
    dates, sizes = (values[:-1] for values in np.unique(adoption, return_counts=True))
    table = sy.by_cohort
    assert table.index.tolist() == list(FIRST_YEAR + dates) and table.units.tolist() == list(sizes)
    wanted = [row(*synthetic_mean(blocks, lambda date, _, g=g: date == g)) for g in dates]
    assert_close(table[COLUMNS], wanted, SOLVED)
    assert_close(table.observed, [Y[adoption == date, date:].mean() for date in dates])
    assert_close(table.counterfactual, table.observed - table.effect)


def test_each_event_time_after_adoption(case):
    sy, _, adoption, blocks = case
    lags = range(9 - adoption.min())
    wanted = [row(*synthetic_mean(blocks, lambda date, t, k=k: t - date == k)) for k in lags]
    assert_close(sy.by_time.loc[0:, COLUMNS], wanted, SOLVED)


def test_the_donors_weights(case):
    sy, _, _, blocks = case
    wanted = {}
    for block, shares in oracles.shares_of(blocks, lambda date, period: True):
        for donor, weight in zip(block.donors, block.fit.weights, strict=True):
            wanted[f"u{donor:03}"] = wanted.get(f"u{donor:03}", 0) + shares.sum() * weight
    assert_close(sy.weights, [wanted.pop(name) for name in sy.weights.index], SOLVED)
    assert not wanted and sy.weights.abs().is_monotonic_decreasing


@pytest.mark.parametrize("method", SYNTHETIC)
@pytest.mark.parametrize("lead", [-1, -4, -7])
def test_an_earlier_period_is_held_out(method, lead):
    """At -4 one cohort has no earlier period left, and at -7 only the last one has a cell."""
    Y = paths(11)
    adoption = padded([4, 7, 7], Y)
    blocks = oracles.blocks_before(method, Y, adoption, lambda date: [date + lead])
    found = hdsynth(FORMULA, long(Y, [4, 7, 7]), method=method).by_time.loc[lead, COLUMNS]
    assert_close(found, row(*synthetic_mean(blocks)), SOLVED)


@pytest.mark.parametrize("method", SYNTHETIC)
def test_the_placebos_and_the_rank_are_those_of_refits(method):
    Y = paths(9, 14)
    Y[0, 11:] += 2
    sy = hdsynth(FORMULA, long(Y, [11]), method=method)
    fit = oracles.blocks_after(method, Y, padded([11], Y))[0].fit
    assert sy.placebos.columns.tolist() == [f"u{at:03}" for at in range(1, 9)]
    assert sy.placebos.index.equals(sy.by_time.index)
    assert_close(sy.placebos.loc[0:], fit.placebos.T, SOLVED)
    rank = 1 + np.sum(np.abs(fit.placebos.mean(axis=1)) >= abs(fit.gaps.mean()))
    assert sy.placebo_rank == (rank, 9) and sy.placebo_rank.pvalue == rank / 9


def test_the_rank_of_two_units_tries_every_pair_of_donors():
    Y = paths(12)
    blocks = oracles.blocks_after("ridge", Y, padded([5, 7], Y))
    shares = oracles.shares_of(blocks, lambda date, period: True)
    first, second = (
        sum((b.fit.placebos @ s)[-10:] for b, s in shares if b.date == date) for date in (5, 7)
    )
    pairs = np.add.outer(first, second)[~np.eye(10, dtype=bool)] * 9 / 8
    sy = hdsynth(FORMULA, long(Y, [5, 7]))
    assert sy.placebo_rank == (1 + np.sum(np.abs(pairs) >= abs(sy.estimate)), 91)


@pytest.mark.parametrize(("units", "treated"), [(40, 11), (8, 3)])
def test_there_is_no_rank_for_many_treated_units_or_few_donors(units, treated):
    assert hdsynth(FORMULA, long(paths(units), [6] * treated)).placebo_rank is None


def test_the_interpolator_is_the_fit_of_hdols_on_the_donors():
    data = cigarettes()
    table = data.pivot(index="year", columns="state", values="sales").add_prefix("s")
    res = hdols("s5 ~ 1 + .", table.loc[:1988])
    gaps = table.s5.loc[1989:] - res.predict(table.loc[1989:])
    sy = hdsynth("sales ~ tax | state + year", data, method="interpolator")
    assert_close(sy.estimate, gaps.mean())
    assert_close(sy.by_time.effect, [*res.loo_resid, *gaps])
    assert_close(sy.weights, res.params[[f"s{state}" for state in sy.weights.index]])


@pytest.mark.parametrize("method", ["sdid", "sc"])
def test_the_convex_methods_on_real_sales(method):
    table = cigarettes().pivot(index="state", columns="year", values="sales")
    donors, treated = table.drop(5).to_numpy(), table.loc[[5]].to_numpy()
    fit = getattr(oracles, method)(donors, treated, [*range(26)], [*range(26, 30)])
    sy = hdsynth("sales ~ tax | state + year", cigarettes(), method=method)
    assert_close(sy.estimate, fit.gaps.mean(), 1e-5)
    assert_close(sy.weights.sort_index(), fit.weights, 1e-5)


def test_very_many_dates_of_adoption_share_their_fits():
    """With 21 dates, a stretch spans two, and its donors are untreated in both."""
    Y = paths(26, 24)
    adoption = padded(range(3, 24), Y)
    sy = hdsynth(FORMULA, long(Y, range(3, 24)), method="interpolator")
    gaps = []
    for period in range(3, 24):
        donors = Y[adoption > period + (period + 1) % 2]
        gaps.append(oracles.interpolator(donors, Y[[0]], [0, 1, 2], [period]).gaps.item())
    assert_close(sy.by_cohort.effect.iloc[0], np.mean(gaps))


@pytest.mark.parametrize("method", SYNTHETIC)
def test_how_a_cohorts_level_is_spread_over_its_units_changes_no_error(method):
    Y = paths(14)
    plain = hdsynth(FORMULA, long(Y, [6, 6, 6]), method=method)
    Y[:3] += [[50], [-20], [-30]]
    assert_close(
        reported(hdsynth(FORMULA, long(Y, [6, 6, 6]), method=method)), reported(plain), SOLVED
    )


def test_the_rank_of_a_cohort_averages_its_stand_ins():
    Y = paths(12)
    fit = oracles.blocks_after("ridge", Y, padded([6, 6], Y))[0].fit
    gaps = fit.placebos.mean(axis=1)
    pairs = np.add.outer(gaps, gaps)[~np.eye(10, dtype=bool)] / 2 * 9 / 8
    Y[:2, 6:] += np.sort(np.abs(pairs))[39:41].mean() - fit.gaps.mean()  # 50 are then larger
    assert hdsynth(FORMULA, long(Y, [6, 6])).placebo_rank == (51, 91)
