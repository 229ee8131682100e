"""Dense products through SciPy's BLAS.

NumPy and SciPy each ship an OpenBLAS with its own threads, and alternating between the two makes
them compete for the cores. The factorizations need SciPy's, so the large products use it too.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg
from scipy.linalg import blas

from hdreg.numerics.arrays import Array, Floats
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.threads import MANY_CELLS
from hdreg.progress import announced

_LONG = 4096  # rows, from which Cholesky QR is faster than Householder's
_THREADED = 50_000  # rows, from which BLAS gains by sharing one column between its threads
# Limits on the columns' largest variance inflation factor, in Cholesky QR.
_MOST_INFLATION = 1e4  # beyond this, two rounds may not be enough
_HARMLESS_INFLATION = 10  # below this, one round is enough
_LARGEST_WORKSPACE = 2**31 - 1  # SciPy's LAPACK counts in 32 bits; its fastest drivers need more


def _column_major(a: Floats) -> tuple[Floats, int]:
    """The matrix or its transpose, whichever BLAS can read without a copy, and 1 if transposed."""
    if a.flags.f_contiguous:
        return a, 0
    return a.T, 1


def mul(a: Floats, b: Floats) -> Array:
    """The product a @ b, for a matrix a and a vector or matrix b."""
    if a.size == 0 or b.size == 0:
        return np.zeros(a.shape[:1] + b.shape[1:])
    left, flip_left = _column_major(a)
    if b.ndim == 1:
        return blas.dgemv(1.0, left, b, trans=flip_left)
    if b.shape[1] == 1:
        return mul(a, b[:, 0])[:, None]
    right, flip_right = _column_major(b)
    return blas.dgemm(1.0, left, right, trans_a=flip_left, trans_b=flip_right)


def subtract_product(target: Floats, a: Floats, b: Floats) -> None:
    """Subtract a @ b from `target` in place, without a temporary if `target` is contiguous."""
    if a.size == 0 or b.size == 0:
        return
    if target.flags.f_contiguous:
        left, flip_left = _column_major(a)
        right, flip_right = _column_major(b)
        blas.dgemm(-1.0, left, right, 1.0, target, flip_left, flip_right, overwrite_c=True)
    elif target.flags.c_contiguous:
        subtract_product(target.T, b.T, a.T)
    else:
        target -= mul(a, b)


def multiply_in_place(a: Floats, small: Floats) -> Floats:
    """The product a @ small (n, r), as a view of the first r columns of a, which it overwrites."""
    product = a[:, : small.shape[1]]
    for rows in block_slices(a.shape[1], len(a)):
        product[rows] = mul(a[rows], small)
    return product


def lower_gram(a: Floats, into: Floats | None = None, times: float = 1.0) -> Floats:
    """The lower triangle of `times` * a a' (n, n), for a (n, k).

    It is added in place to the column-major `into`, if that is given, and the upper triangle is not
    touched. A float32 `a` is multiplied in float32.
    """
    single = a.dtype == np.float32
    if into is None:
        into = np.zeros((len(a), len(a)), np.float32 if single else np.float64, order="F")
    if a.size == 0:
        return into
    matrix, flip = _column_major(a)
    product = blas.ssyrk if single else blas.dsyrk
    return product(times, matrix, 1.0, into, trans=flip, lower=1, overwrite_c=True)


def lower_mul(lower: Floats, b: Floats) -> Floats:
    """The product S @ b, for the symmetric S whose lower triangle is given."""
    if b.size == 0:
        return np.zeros(b.shape)
    return blas.dsymm(1.0, lower, b, lower=1)


def mirror(lower: Floats) -> Floats:
    """The array itself, made symmetric in place, by copying its lower triangle onto the upper one.

    It goes by tiles that stay in the cache.
    """
    tile = 128
    for start in range(0, len(lower), tile):
        here = slice(start, start + tile)
        below = slice(start + tile, None)
        corner = lower[here, here]
        corner[:] = np.tril(corner) + np.tril(corner, -1).T
        lower[here, below] = lower[below, here].T
    return lower


def row_squares(a: Floats) -> Array:
    """The sum of squares of each row of a matrix."""
    return np.einsum("ij,ij->i", a, a)


def column_squares(a: Floats) -> Floats:
    """The sum of squares of a vector, or of each column of a matrix."""
    is_large = a.ndim == 2 and a.size >= MANY_CELLS and _THREADED <= len(a) < 2**31
    if is_large and a.flags.f_contiguous and a.dtype == np.float64:
        return np.array([blas.ddot(column, column) for column in a.T])
    return np.einsum("i...,i...->...", a, a)


def column_sums(a: Floats) -> Floats:
    """The sum of each column of a matrix, by BLAS if it is large and can be read in place."""
    if a.dtype == np.float64 and a.flags.forc and MANY_CELLS <= a.size < 2**31:
        return mul(a.T, np.ones(len(a)))
    return np.einsum("ij->j", a)


def column_lengths(a: Floats) -> Floats:
    """The Euclidean length of a vector, or of each column of a matrix."""
    return np.sqrt(column_squares(a))


def less_projection(a: Floats, basis: Floats) -> Floats:
    """The residual a - B B'a of a vector or matrix a on the orthonormal `basis` B."""
    return a - mul(basis, mul(basis.T, a))


def scale_rows(factors: Floats, a: Floats) -> Array:
    """The product diag(factors) @ a, for a vector or a matrix a."""
    return (a.T * factors).T


def _cholesky_qr(a: Floats, overwrite: bool) -> tuple[Floats, Floats] | None:
    """The thin QR factors (Q, R) of a by Cholesky QR, or None if its columns are too collinear.

    A round factorizes a'a = L L' and replaces a by a L'^-1. That leaves an error of eps times the
    squared condition, which a second round removes. The condition is judged by the columns' largest
    variance inflation factor, max_j (a'a)_jj ((a'a)^-1)_jj.
    """
    triangle = np.eye(a.shape[1])
    for _ in range(2):
        gram = lower_gram(a.T)
        factor, failed = scipy.linalg.lapack.dpotrf(gram, lower=1)
        if failed or not np.isfinite(factor).all():
            return None
        inverse = scipy.linalg.lapack.dtrtri(factor, lower=1)[0]
        inflation = float(np.max(column_squares(inverse) * gram.diagonal()))
        if inflation > _MOST_INFLATION:
            return None
        a = blas.dtrmm(1.0, inverse, a, side=1, lower=1, trans_a=1, overwrite_b=overwrite)
        triangle = factor.T @ triangle
        overwrite = True
        if inflation < _HARMLESS_INFLATION:
            break
    return a, triangle


def thin_qr(a: Floats, overwrite: bool = False) -> tuple[Array, Array]:
    """The factors of a = Q R: an orthonormal Q (n, r) and an upper triangular R (r, k).

    Here a is (n, k) and r = min(n, k). There is no pivoting, so R does not reveal the rank.
    `overwrite` allows a to be destroyed.
    """
    if a.size == 0:
        return np.zeros((len(a), 0)), np.zeros((0, a.shape[1]))
    k = a.shape[1]
    if len(a) < 2 * k:
        rank = min(a.shape)
        reflectors, scales, _ = scipy.linalg.lapack.dgeqrt(min(rank, 128), a)
        start = np.eye(len(a), rank, order="F")
        reflect = scipy.linalg.lapack.dgemqrt
        basis = reflect(reflectors[:, :rank], scales, start, overwrite_c=True)[0]
        return basis, np.tril(reflectors[:rank].T).T
    # Long, nearly orthogonal columns are bound by memory, and this reads them least often.
    if len(a) >= max(_LONG, 20 * k):
        factors = _cholesky_qr(a, overwrite)
        if factors is not None:
            return factors
    # The recursive Householder QR, with Q = [I; 0] - V S V[:k]' formed in one product. On tall
    # matrices this is twice as fast as the usual pair of routines.
    reflectors, scales, _ = scipy.linalg.lapack.dgeqrt(k, a, overwrite_a=overwrite)
    triangle = np.triu(reflectors[:k])
    reflectors[:k] = np.tril(reflectors[:k], -1) + np.eye(k)
    product = mul(np.triu(scales), reflectors[:k].T)
    basis = blas.dtrmm(-1.0, product, reflectors, side=1, overwrite_b=True)
    basis[np.diag_indices(k)] += 1.0
    return basis, triangle


def thin_svd(a: Floats, graded: bool = False) -> tuple[Floats, Floats, Floats]:
    """The thin singular value decomposition (U, s, V') of a = U diag(s) V', with s descending.

    `graded` asks for the slower driver, which keeps small singular values accurate.
    """
    if a.size == 0:
        return np.zeros((len(a), 0)), np.zeros(0), np.zeros((0, a.shape[1]))
    graded = graded or 4 * min(a.shape) ** 2 + 7 * min(a.shape) > _LARGEST_WORKSPACE
    driver = "gesvd" if graded else "gesdd"
    try:
        with announced("finding singular vectors", 20.0 * a.size * min(a.shape)):
            return scipy.linalg.svd(
                a, full_matrices=False, check_finite=False, lapack_driver=driver
            )
    except np.linalg.LinAlgError:
        if graded:
            raise
        return thin_svd(a, graded=True)  # gesdd fails to converge on rare matrices


def stacked_svd(squares: Floats, symmetric: bool) -> tuple[Floats, Floats, Floats]:
    """The singular value decomposition (U, s, V') of each matrix in a stack (count, k, k).

    `symmetric` promises that they all are. NumPy's fast driver can fail where many singular values
    are equal, and then the matrices are decomposed one at a time.
    """
    try:
        return np.linalg.svd(squares, hermitian=symmetric)
    except np.linalg.LinAlgError:
        left, values, right = zip(*map(thin_svd, squares), strict=True)
        return np.array(left), np.array(values), np.array(right)


def eigen(lower: Floats, overwrite: bool = False) -> tuple[Floats, Floats]:
    """The ascending eigenvalues and the vectors of a symmetric matrix, from its lower triangle."""
    driver = "evd" if len(lower) > 1 else "ev"  # SciPy 1.11 gives the first too little workspace
    if 1 + 6 * len(lower) + 2 * len(lower) ** 2 > _LARGEST_WORKSPACE:
        driver = "evr"
    with announced("finding eigenvectors", 9.0 * len(lower) ** 3):
        return scipy.linalg.eigh(lower, driver=driver, overwrite_a=overwrite, check_finite=False)


def right_inverse(a: Floats) -> tuple[Floats, Floats]:
    """The factors (H, Y) of the pseudoinverse Y H' of a matrix a (r, k) of full row rank.

    Y (k, r) is orthonormal, and H (r, r) has H H' = (a a')^-1. They come from the QR a' = Y R, as
    H = R^-1. Sorting the columns by size and pivoting makes the error in each column relative to
    that column (Cox and Higham 1998), so one huge column does not drown the others.
    """
    if len(a) == 0:
        return np.zeros((0, 0)), np.zeros((a.shape[1], 0))
    if scipy.linalg.bandwidth(a)[0] == 0 and not a[:, len(a) :].any():  # already a QR's triangle
        return scipy.linalg.lapack.dtrtri(a[:, : len(a)])[0].T, np.eye(a.shape[1], len(a))
    sizes = np.abs(a).max(axis=0)
    order = np.argsort(-sizes, kind="stable")
    pivots = np.arange(len(a))
    if sizes.max() <= 100 * sizes.min(where=sizes > 0, initial=np.inf):
        q, r = thin_qr(a.T[order])  # pivoting is several times slower, and gains nothing here
    else:
        q, r, pivots = scipy.linalg.qr(
            a.T[order], mode="economic", pivoting=True, check_finite=False
        )
    half = np.empty_like(r)
    right = np.empty_like(q)
    half[pivots] = scipy.linalg.lapack.dtrtri(r)[0]
    right[order] = q
    return half, right


def probe(rows: int, count: int) -> Floats:
    """A standard normal matrix (rows, count), which is the same on every call with that shape.

    Its columns are in general position, so they stand in for every direction at once: a linear map
    that sends them to zero is almost surely zero.
    """
    return np.random.default_rng(0).standard_normal((rows, count))
