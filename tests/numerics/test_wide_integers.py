"""Counts beyond 32 bits, which SciPy's LAPACK and NumPy's default integer may not hold."""

import numpy as np
import scipy.linalg

from hdreg.numerics import blas
from hdreg.numerics.groups import intersection
from hdreg.tables.labels import number_together
from tests.oracles import assert_close


def test_pairs_of_large_codes_stay_apart():
    """In 32 bits, 65,536 x 65,536 is 0."""
    first = np.array([0, 65_536, 0, 1], dtype=np.int32)
    second = np.array([0, 0, 0, 65_535], dtype=np.int32)
    assert intersection(first, second).tolist() == [0, 2, 0, 1]
    assert number_together([first, second]).tolist() == [0, 2, 0, 1]


def test_a_workspace_that_is_too_large_gets_another_driver(monkeypatch, rng):
    drivers = []

    def spy(solver):
        def call(*matrices, **options):
            drivers.append(options.get("driver") or options["lapack_driver"])
            return solver(*matrices, **options)

        return call

    monkeypatch.setattr(blas, "_LARGEST_WORKSPACE", 100)
    for name in ("eigh", "svd"):
        monkeypatch.setattr(scipy.linalg, name, spy(getattr(scipy.linalg, name)))
    a = rng.normal(size=(8, 8))
    assert_close(blas.eigen(a @ a.T)[0][::-1], blas.thin_svd(a)[1] ** 2)
    assert drivers == ["evr", "gesvd"]
