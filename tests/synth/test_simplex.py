import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hdreg.synth.simplex import by_active_set, by_dual_newton, simplex_weights
from tests.oracles import assert_close
from tests.synth.oracles import simplex
from tests.synth.panels import paths


@pytest.mark.parametrize("solver", [by_active_set, by_dual_newton])
@given(
    rows=st.integers(1, 12),
    columns=st.integers(1, 25),
    penalty=st.sampled_from([1e-4, 0.1, 30.0]),
    shift=st.sampled_from([0.0, 1.0]),
    seed=st.integers(0, 999),
)
def test_both_solvers_find_the_minimum(solver, rows, columns, penalty, shift, seed):
    misses = shift + np.random.default_rng(seed).normal(size=(rows, columns))
    assert_close(solver(misses, penalty), simplex(misses, np.zeros(rows), penalty), 1e-7)


@pytest.mark.parametrize("shift", [0, 15])
def test_many_donors_without_a_penalty_fit_as_well_as_any_weights(shift):
    Y = paths(400, 12)
    columns, target = Y[1:].T, Y[0] + shift
    found, best = simplex_weights(columns, target), simplex(columns, target)
    assert found.min() >= 0 and found.sum() == pytest.approx(1)
    assert np.abs(columns @ (found - best)).max() < 1e-5


@pytest.mark.parametrize("copies", [2, 100])
def test_among_equal_fits_the_most_even_weights_win(copies):
    columns = np.repeat([[0.0, 4.0]], copies, axis=1)
    wanted = np.repeat([0.75, 0.25], copies) / copies
    assert_close(simplex_weights(columns, np.array([1.0])), wanted, 1e-6)
    assert_close(simplex_weights(0 * columns, np.zeros(1)), np.full(2 * copies, 0.5 / copies))


@pytest.mark.parametrize("penalty", [0.0, 0.1])
@pytest.mark.parametrize("seed", range(6))
def test_many_columns_of_wildly_different_sizes(seed, penalty, monkeypatch):
    rng = np.random.default_rng(seed)
    columns = np.exp(4 * rng.normal(size=160)) * (10 + rng.normal(size=(25, 160)).cumsum(axis=0))
    target = 13 + rng.normal(size=25).cumsum()
    found = simplex_weights(columns, target, penalty)
    monkeypatch.setattr("hdreg.synth.simplex._MOST_FOR_ACTIVE_SET", 160)
    assert_close(found, simplex_weights(columns, target, penalty), 1e-5)
