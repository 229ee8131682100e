"""Choose the solver for a design, after checking that it fits in memory."""

from __future__ import annotations

from hdreg.linalg.blas import Array
from hdreg.linalg.columns import Columns
from hdreg.linalg.controls import Controls
from hdreg.linalg.factorization import Factorization
from hdreg.linalg.free import FreeColumns
from hdreg.linalg.gram import factorize_by_gram
from hdreg.linalg.qr import QRFactorization
from hdreg.memory import require_memory

_ADVICE = (
    "If W is what fills the memory, pass it to HDOLS as a sparse matrix or a Dask array, which "
    "are read a block at a time. The rest grows with the rows times min(rows, columns)."
)


def require_workspace(n: int, q: int, m: int, data: float = 0.0, by_qr: bool = False) -> None:
    """Check the memory that a fit and its summary use, with `data` bytes still to be allocated."""
    if q < n - m:
        cells = 6 * n * (q + m) + 5 * q * q
    else:
        cells = (16 if by_qr else 5) * n * n + 6 * n * m + 12 * q
    require_memory(8.0 * cells + data, f"Fitting {n:,} rows and {q + m:,} columns", _ADVICE)


def factorize(
    W: Columns, T: Array, weights: Array | None = None, standardize: bool = False
) -> Factorization:
    n, m = T.shape
    require_workspace(n, W.q, m)
    controls = Controls(W, FreeColumns(T, weights), standardize)
    if W.q >= n - m and (factorization := factorize_by_gram(controls)):
        return factorization
    require_workspace(n, W.q, m, by_qr=True)
    return QRFactorization(controls)
