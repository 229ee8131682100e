"""Choose the solver for a design, after checking that it fits in memory."""

from __future__ import annotations

from hdreg.linalg.absorbed import AbsorbedEffects
from hdreg.linalg.factorization import Factorization
from hdreg.linalg.free_columns import FreeColumns
from hdreg.linalg.gram import factorize_by_gram
from hdreg.linalg.large_columns import factorize_by_update
from hdreg.linalg.prepared_controls import PreparedControls
from hdreg.linalg.qr import QRFactorization, reduce_by_qr, reduced_width
from hdreg.linalg.refined import reduce_by_refinement
from hdreg.linalg.tall_sparse import reduce_sparse
from hdreg.linalg.workspace import require_qr_room, require_refinement_room, require_workspace
from hdreg.numerics.arrays import Floats
from hdreg.progress import foretell
from hdreg.storage.raw_controls import RawControls


def _wide_work(W: RawControls) -> float:
    """About how many operations a wide fit takes: n^3 for the inverse, n^2 q for the Gram matrix.

    The second counts only if no part of W is sparse or in Dask. Sparse columns are fast, and Dask's
    speed is not known.
    """
    dense_columns = 0 if W.sparse or W.lazy else W.q
    return float(W.n) ** 2 * (W.n + dense_columns)


def factorize(
    W: RawControls,
    T: Floats,
    weights: Floats | None = None,
    standardize: bool = False,
    effects: AbsorbedEffects | None = None,
) -> Factorization:
    """The factorization without a ridge of the design [W, T], by the fastest accurate solver.

    A design is wide if W has at least as many columns as the free terms leave dimensions. It tries
    the low-rank update for large columns, the Gram matrix, and a second Gram product. A tall sparse
    one tries M'M. Each declines if it cannot deliver 1e-9, except that the second Gram product goes
    on where QR would do no better. QR takes the rest, whatever its error. `W` and `T` are
    unweighted, and `effects`, if any, must have been made with the same weights.
    See docs/methods.md, "Numerics".
    """
    n, m = T.shape
    absorbed = effects.rank if effects else 0
    require_workspace(n, W.q, m, W.sparse, absorbed=absorbed, entries=W.entries, lazy=W.lazy)
    controls = PreparedControls(W, FreeColumns(T, weights, effects), standardize)
    if W.q >= n - m - absorbed:
        foretell(f"Fitting {n:,} rows and {W.q:,} columns", _wide_work(W))
        # Lazy columns show their sizes only in the pass that forms their Gram matrix.
        if not W.lazy and (updated := factorize_by_update(controls)):
            return updated
        factorization, gram = factorize_by_gram(controls)
        if factorization is None and W.lazy:
            factorization = factorize_by_update(controls)
        if factorization is not None:
            return factorization
        if gram.size:
            require_refinement_room(n, W.q, m, absorbed)
            if reduction := reduce_by_refinement(controls, gram):
                return QRFactorization(controls, reduction)
        del gram
    elif W.sparse and (reduction := reduce_sparse(controls)):
        return QRFactorization(controls, reduction)
    require_qr_room(n, W.q, m, absorbed, reduced_width(controls))
    return QRFactorization(controls, reduce_by_qr(controls))
