"""A second Gram product, for wide designs whose first was not accurate enough: Cholesky QR, twice.

The first Gram matrix still gives a factor L that nearly whitens the rows. So Y = L^-1 Pi W is well
conditioned, its Gram matrix loses nothing, and with its factor F

    Pi W = (L F) V',    V'V = I,

as accurately as a QR of W would give it. The columns of L F then stand in for all of W's. The other
notation is that of factorization.py. See docs/methods.md, "Numerics".
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from hdreg.linalg.gram import is_null
from hdreg.linalg.operators import Outer
from hdreg.linalg.prepared_controls import Gram, Preparation, PreparedControls
from hdreg.linalg.qr import Reduction, Tier
from hdreg.linalg.tall_matrix import Explicit
from hdreg.numerics.arrays import Floats, Mask
from hdreg.numerics.blas import less_projection, lower_gram, mul, probe, thin_qr
from hdreg.numerics.rounding import ACCURACY, EPS, rank_tolerance
from hdreg.storage.interface import SQUARES, block_moments

_NULL, _CLEAR = 1e-11, 1e-2  # every pivot of Y Y' must lie outside these, or the rank is unclear
_SIMILAR = 1e3  # among columns whose lengths differ by less, QR would be no more accurate


def _whitened_task(prepare: Preparation, factor: Floats, block: Floats) -> tuple[Any, Mask]:
    """A function that adds a raw block's whitened products to a total, and which columns T spans.

    The block is prepared and whitened to Y = L^-1 Pi W, for the lower triangular `factor` L.
    """
    partialled, coordinates, absorbed = prepare.split(block, block_moments(block))
    if partialled.flags.f_contiguous:
        white = blas.dtrsm(1.0, factor, partialled, lower=1, overwrite_b=True)
    else:
        white = blas.dtrsm(
            1.0, factor, partialled.T, side=1, lower=1, trans_a=1, overwrite_b=True
        ).T
    return partial(_add_products, white, coordinates), absorbed


def _add_products(white: Floats, coordinates: Floats, into: Floats | None) -> Floats:
    """The total `into` (n, n + m), with a block's Y Y' and Y (U'W)' added side by side in place.

    `white` is Y (n, k), and `coordinates` is U'W (m, k). Y Y' fills only its lower triangle.
    """
    n = len(white)
    if into is None:
        into = np.zeros((n, n + len(coordinates)), order="F")
    lower_gram(white, into=into[:, :n])
    into[:, n:] += mul(white, coordinates.T)
    return into


def reduce_by_refinement(controls: PreparedControls, gram: Gram) -> Reduction | None:
    """The reduction of a wide design from a second, whitened Gram product, as one tier.

    L is the Cholesky factor of the first, `gram`, shifted by its rounding so that it exists. A
    pivoted Cholesky factorization of Y Y' gives F and the rank, and a QR of L F gives the basis and
    the core.

    The result is None if L does not exist, if the pivots leave the rank unclear, or if the null
    space is not confirmed on W. If the columns' lengths differ by more than the factor _SIMILAR, it
    is also None where it cannot deliver 1e-9, as a QR that sorts them does better. Otherwise its
    error may exceed that.
    """
    free, n = controls.free, controls.n
    matrix = gram.projected.copy(order="F")
    size = gram.size
    matrix[np.diag_indices(n)] += 10 * EPS * (gram.cancelled + size)
    first, failed = lapack.dpotrf(matrix, lower=1, overwrite_a=True)
    units = controls.units[controls.moments[:, SQUARES] > 0]
    similar = units.max() <= _SIMILAR * units.min()
    if failed or (not similar and units.max() > np.median(units) * ACCURACY / EPS):
        return None
    products, absorbed = controls.scan(_whitened_task, first)
    second, pivots, rank, _ = lapack.dpstrf(products[:, :n], tol=_NULL, lower=1, overwrite_a=True)
    if not 0 < rank <= n - free.rank or second[rank - 1, rank - 1] ** 2 < _CLEAR:
        return None
    second = second[:, :rank]  # zero above the diagonal, as the product was
    whitened = np.take(second.T, np.argsort(pivots), axis=1).T  # F, in the order of the rows
    basis, core = thin_qr(free.project(blas.dtrmm(1.0, first, whitened, lower=1, overwrite_b=True)))
    # Weak directions magnify the rounding that removing T left along T.
    basis = free.project(basis)
    half = lapack.dtrtri(core)[0].T
    condition = np.sqrt(size) * _norm(half)
    if EPS * condition > ACCURACY and not similar:
        return None
    null = probe(n, n - free.rank - rank)
    for _ in range(2):
        null = thin_qr(free.project(less_projection(null, basis)))[0]
    if not is_null(controls, null):
        return None

    sums = products[pivots[:rank] - 1, n:]
    coupling = scipy.linalg.solve_triangular(second[:rank], sums, lower=True, check_finite=False).T
    dual = blas.dtrmm(1.0, half, basis, side=1, lower=1)
    # The part of W's coordinates on T that its rows do not span.
    imbalance: Floats = np.zeros((free.m, 0))
    if free.m and rank < np.count_nonzero(controls.moments[:, SQUARES]):
        imbalance = controls.imbalance_factor(mul(coupling, dual.T))
    return Reduction(
        basis=Explicit(basis),
        core=np.hstack([core, np.zeros((rank, imbalance.shape[1]))]),
        coupling=np.hstack([coupling, imbalance]),
        null=Outer(null),
        rounding_error=float(EPS * condition),
        tolerance=rank_tolerance(n, controls.q),
        direct=np.zeros(0, dtype=np.intp),
        tiers=[Tier(~absorbed, slice(0, rank), dual)],
        half=dual,
    )


def _norm(matrix: Floats) -> float:
    """An estimate of the largest singular value, from four steps of the power method."""
    vector = probe(matrix.shape[1], 1)[:, 0]
    for _ in range(4):
        vector = mul(matrix.T, mul(matrix, vector / np.linalg.norm(vector)))
    return float(np.sqrt(np.linalg.norm(vector)))
