"""What the methods of `hdiv` are built from, where the results do not show it."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import polynomial

from hdreg import HDOLS, hdiv
from hdreg.iv.adaptive import InvertedEffect
from hdreg.iv.estimate import given_the_others
from hdreg.iv.factors import ControlBasis, cross_product
from hdreg.iv.leave_out import LeaveOut
from hdreg.iv.ridge_hat import RidgeHat
from hdreg.iv.sets import EffectScale, accepted_between
from hdreg.storage.raw_controls import RawControls, store
from tests.iv import oracles
from tests.iv.studies import study
from tests.oracles import assert_close, problem


@pytest.mark.parametrize("storage", [np.asarray, sp.csc_matrix])
@pytest.mark.parametrize("size", [1, 2])
def test_the_jackknifes_matrix_equals_its_literal_form(size, storage, rng):
    """The estimate and the tests would be the same for any multiple of it."""
    p, Z, groups = problem("tall", weighted=True), rng.normal(size=(24, 6)), np.arange(24) // size
    design = HDOLS(p.y, p.W[:, :0], p.T).fit(weights=p.weights)._est.design
    controls, instruments = (
        ControlBasis(None, design.free.basis),
        RawControls(24, [store(storage(Z))]),
    )
    hat = RidgeHat.of(design, design.free.basis, controls, instruments)
    root = p.root[:, None]
    H, A = oracles.jackknife_matrices(root * Z / Z.std(axis=0), root * p.T, groups)
    assert_close(np.sort(hat.eigenvalues), np.linalg.eigvalsh(H)[-6:])
    assert_close(LeaveOut(controls, hat, groups, groups).dot(np.eye(24)), A, 1e-8)


def test_each_endogenous_column_is_taken_less_its_fit_on_the_others(rng):
    D, Z = rng.normal(size=(20, 3)), rng.normal(size=(20, 5))
    products = D.T @ Z @ Z.T @ D
    wanted = np.column_stack(list(oracles.given_the_others(D, products)))
    assert_close(D @ given_the_others(products), wanted)


@given(st.integers(0, 999), st.sampled_from([1e-9, 1.0, 1e9]))
def test_the_scale_gives_two_orthogonal_vectors_of_one_length(seed, unit):
    y, D = np.random.default_rng(seed).normal(size=(2, 10)) * [[1], [unit]]
    scale = EffectScale.of(y, D)
    e, v = scale.pair(y, D)
    assert_close([e @ v, v @ v], [0, e @ e])
    assert_close(y - scale.effect(0.7) * D, e - 0.7 * v)


@given(st.lists(st.integers(-99, 99), max_size=5, unique=True), st.sampled_from([1e-3, 1, 1e3]))
def test_a_set_is_where_its_test_accepts(roots, unit):
    """A polynomial is positive beyond its last root, and then between every other pair."""
    roots = unit * np.sort(roots)
    coefficients = polynomial.polyfromroots(roots)
    idle = [0.5 * unit + 1j, 1e13]  # edges at which nothing happens
    found = accepted_between([*roots, *idle], lambda t: polynomial.polyval(t, coefficients) > 0)
    ends = [*roots, np.inf] if len(roots) % 2 else [-np.inf, *roots, np.inf]
    assert found == list(zip(ends[::2], ends[1::2], strict=True))


@pytest.mark.parametrize(
    ("rows", "columns", "is_sparse"),
    [(2500, 5, False), (5, 2500, False), (2501, 5, True), (5, 2501, True)],
)
def test_a_cross_product_of_parts_is_that_of_the_whole(rows, columns, is_sparse, rng):
    def in_parts(X):
        return [sp.csr_matrix(X[:, :-2]), X[:, :0], X[:, -2:]]

    left, right = rng.normal(size=(6, rows)), rng.normal(size=(6, columns))
    product = cross_product(in_parts(left), in_parts(right))
    assert sp.issparse(product) == is_sparse
    assert_close(product.toarray() if is_sparse else np.asarray(product), left.T @ right)


def test_of_three_zeros_the_adaptive_estimate_is_the_middle_one(monkeypatch):
    """The lowest would become the highest under a change of the outcome's sign."""
    data = study(k=1)
    expected = hdiv("y ~ [D ~ z1] + x1:x6", data, method="adaptive").params
    crossings = InvertedEffect._crossings

    def with_outer_zeros(self, level):
        return [-1.5, *crossings(self, level), 1.5] if level == 0 else crossings(self, level)

    monkeypatch.setattr(InvertedEffect, "_crossings", with_outer_zeros)
    assert_close(hdiv("y ~ [D ~ z1] + x1:x6", data, method="adaptive").params, expected)
