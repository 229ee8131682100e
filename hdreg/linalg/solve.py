"""Choose the solver for a design, after checking that it fits in memory."""

from __future__ import annotations

from hdreg.linalg.absorbed import AbsorbedEffects
from hdreg.linalg.factorization import Factorization
from hdreg.linalg.free_columns import FreeColumns
from hdreg.linalg.gram import factorize_by_gram
from hdreg.linalg.large_columns import factorize_by_update
from hdreg.linalg.prepared_controls import PreparedControls
from hdreg.linalg.qr import QRFactorization, reduce_by_qr
from hdreg.linalg.refined import reduce_by_refinement
from hdreg.linalg.tall_sparse import reduce_sparse
from hdreg.memory import require_memory
from hdreg.numerics.arrays import Array
from hdreg.progress import foretell
from hdreg.storage.raw_controls import RawControls

_ADVICE = (
    "If W is what fills the memory, pass it to HDOLS as a sparse matrix or a Dask array, which "
    "are read a block at a time. The rest grows with the rows times min(rows, columns)."
)


def require_workspace(
    n: int, q: int, m: int, sparse: bool, data: float = 0.0, absorbed: int = 0
) -> None:
    """Check the memory of the first route to be tried, with `data` bytes still to be allocated."""
    if q >= n - m - absorbed:
        cells = 5 * n * n + 6 * n * (m + absorbed) + 12 * q
    else:
        cells = 9 * q * q + 6 * n * m + 20 * n if sparse else _qr_cells(n, q, m, absorbed)
    require_memory(8.0 * cells + data, f"Fitting {n:,} rows and {q + m:,} columns", _ADVICE)


def _qr_cells(n: int, q: int, m: int, absorbed: int) -> int:
    if q < n - m - absorbed:
        return 6 * n * (q + m) + 5 * q * q
    return 20 * n * n + 6 * n * (m + absorbed) + 12 * q


def _require_qr_room(n: int, q: int, m: int, absorbed: int) -> None:
    what = f"Fitting {n:,} rows and {q + m:,} columns by QR, as their condition requires,"
    require_memory(8.0 * _qr_cells(n, q, m, absorbed), what, "Try standardize=True, or fewer rows.")


def _wide_work(W: RawControls) -> float:
    """The inverse, and the Gram product of dense columns. Dask's speed is not known."""
    return float(W.n) ** 2 * (W.n + (0 if W.sparse or W.lazy else W.q))


def factorize(
    W: RawControls,
    T: Array,
    weights: Array | None = None,
    standardize: bool = False,
    effects: AbsorbedEffects | None = None,
) -> Factorization:
    """`effects`, if any, must have been made with the same weights."""
    n, m = T.shape
    absorbed = effects.rank if effects else 0
    require_workspace(n, W.q, m, W.sparse, absorbed=absorbed)
    controls = PreparedControls(W, FreeColumns(T, weights, effects), standardize)
    if W.q >= n - m - absorbed:
        foretell(f"Fitting {n:,} rows and {W.q:,} columns", _wide_work(W))
        # Lazy columns show their sizes only in the pass that forms their Gram matrix.
        if not W.lazy and (updated := factorize_by_update(controls)):
            return updated
        factorization, gram = factorize_by_gram(controls)
        if factorization or (W.lazy and (factorization := factorize_by_update(controls))):
            return factorization
        _require_qr_room(n, W.q, m, absorbed)
        if gram.size and (reduction := reduce_by_refinement(controls, gram)):
            return QRFactorization(controls, reduction)
        del gram
    elif W.sparse and (reduction := reduce_sparse(controls)):
        return QRFactorization(controls, reduction)
    _require_qr_room(n, W.q, m, absorbed)
    return QRFactorization(controls, reduce_by_qr(controls))
