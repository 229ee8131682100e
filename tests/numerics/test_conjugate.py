"""Conjugate gradients on diagonal matrices."""

import numpy as np
import pytest

from hdreg.numerics.conjugate import ConjugateGradients
from tests.oracles import assert_close


def test_conjugate_gradients_take_a_step_for_each_eigenvalue(rng):
    values, wanted, calls = np.repeat([1.0, 30, 900], 5), rng.normal(size=15), []
    iteration = ConjugateGradients(lambda x: calls.append(x) or values[:, None] * x, np.ones(15), 9)
    found = iteration.solve(wanted, np.array(1e-10), "solving")
    assert_close(found, wanted / values)
    assert len(calls) <= 4


@pytest.mark.parametrize("values", [[1.0, -2.0, 3.0], [1.0, np.nan, 3.0]])
def test_conjugate_gradients_decline_a_matrix_that_is_not_definite(values):
    iteration = ConjugateGradients(lambda x: np.array(values)[:, None] * x, np.ones(3), 50)
    assert iteration.solve(np.ones(3), np.array(1e-10), "solving") is None
