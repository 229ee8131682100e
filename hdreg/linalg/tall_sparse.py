"""The route for sparse designs with more rows than columns: the (q, q) matrix M'M.

It yields the same reduction as the QR route, with a basis that is never formed. The notation is
that of factorization.py.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from hdreg.linalg.operators import Complement
from hdreg.linalg.prepared_controls import PreparedControls
from hdreg.linalg.qr import Reduction
from hdreg.linalg.tall_matrix import Implicit
from hdreg.memory import require_memory
from hdreg.numerics.arrays import Floats, Mask
from hdreg.numerics.blas import column_squares, eigen, lower_gram, mul, probe
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.rounding import ACCURACY, EPS, rank_tolerance


def _prepared(controls: PreparedControls) -> tuple[sp.csr_matrix, Floats, Mask]:
    """The sparse, weighted and scaled W on its live columns, the coordinates removed, and a mask.

    The free terms are removed outright from the columns of whose squares they explain over 99%, as
    removing them from the cross products would cancel. Only those columns become dense. The second
    result (m, q) holds their coordinates U'w, and 0 for the others. The mask (q,) marks the *live*
    columns: those that are neither zero nor spanned by the free terms.
    """
    free = controls.free
    W = (sp.diags(free.root) @ controls.columns.matrix() @ sp.diags(controls.scale)).tocsc()
    squares = np.asarray(W.multiply(W).sum(axis=0)).ravel()
    fitted = column_squares((W.T @ free.basis).T)
    if effects := free.effects:
        for run in block_slices(len(effects.solved), controls.q):
            sums = (effects.indicators.T @ W[:, run]).toarray()
            fitted[run] += np.einsum("ij,ij->j", sums, effects.solve(sums))
    explained = np.flatnonzero(fitted > 0.99 * squares)
    removed = np.zeros((free.m, controls.q))
    live = squares > 0
    unexplained = np.delete(np.arange(controls.q), explained)
    blocks = [W[:, unexplained]]
    for run in block_slices(controls.n, len(explained)):
        columns = explained[run]
        partialled, coordinates, absorbed = controls.split(columns)
        removed[:, columns] = coordinates
        live[columns[absorbed]] = False
        blocks.append(sp.csc_matrix(partialled))
    order = np.argsort(np.append(unexplained, explained))
    return sp.hstack(blocks, format="csc")[:, order[live]].tocsr(), removed, live


def reduce_sparse(controls: PreparedControls) -> Reduction | None:
    """The reduction of a tall sparse design from M'M, or None if that cannot deliver 1e-9.

    M'M = W'Pi W is W'W less the cross products of W's fit on the free terms, and squares the
    condition number. Let D hold the partialled columns' lengths, and D^-1 M'M D^-1 = V diag(s^2) V'
    on its range. Then the basis is Pi W D^-1 V diag(1 / s), which is held implicitly, and the core
    is diag(s) V'D.

    It is also None if the free terms span every column, or if the null space of M'M is not
    confirmed on M itself.
    """
    free = controls.free
    W, removed, live = _prepared(controls)
    if not live.any():
        return None
    along = (W.T @ free.basis).T
    products = (W.T @ W).toarray(order="F")
    raw = products.diagonal().copy()
    products = lower_gram(along.T, into=products, times=-1.0)
    if effects := free.effects:
        what = f"Absorbing {len(effects.solved):,} fixed effects from {W.shape[1]:,} sparse columns"
        require_memory(32.0 * len(effects.solved) * W.shape[1], what, "Use fewer columns.")
        sums = effects.indicators.T @ W
        by_level = effects.solve(sums.toarray())
        products -= sums.T @ by_level
    lengths = np.sqrt(products.diagonal())
    products /= lengths
    products /= lengths[:, None]
    values, vectors = eigen(products, overwrite=True)
    del products
    of_entries = max(10 * EPS, effects.rounding_error if effects else 0.0)
    cancellation = np.max(raw / lengths**2)
    rounding = of_entries * values[-1] * cancellation  # the error of an eigenvalue
    nulls = int(np.sum(values <= 100 * rounding * np.sqrt(len(values))))
    if rounding > ACCURACY * values[nulls]:
        return None

    # The null space is confirmed on M, where a small singular value and a zero one differ.
    mixtures = mul(vectors[:, :nulls], probe(nulls, 4)) / lengths[:, None]
    images = column_squares(free.project(W @ mixtures)).mean()
    if images > rank_tolerance(controls.n, controls.q) ** 2 * max(nulls, 1):
        return None

    sizes = np.sqrt(values[nulls:])
    vectors = vectors[:, nulls:]
    # One array serves both: T's basis is the first m columns of the whole span.
    top = np.hstack([np.zeros((len(lengths), free.m)), vectors / sizes / lengths[:, None]])
    top = np.ascontiguousarray(top)
    bottom = np.hstack([np.eye(free.m), -mul(along, top[:, free.m :])])
    if effects:
        W = sp.hstack([W, effects.indicators], format="csr")
        top = np.vstack([top, -mul(by_level, top)])
    # The absorbed columns have no coefficient, but they count where T is penalized too.
    core = np.zeros((len(sizes), controls.q))
    coupling = removed
    core[:, live] = vectors.T * sizes[:, None] * lengths
    coupling[:, live] += along
    return Reduction(
        basis=Implicit(W, top[:, free.m :], free.basis, bottom[:, free.m :]),
        core=core,
        coupling=coupling,
        null=Complement(Implicit(W, top, free.basis, bottom), effects),
        rounding_error=float(rounding / values[nulls]),
        tolerance=max(100 * rounding / values[nulls], rank_tolerance(controls.n, controls.q)),
        direct=np.where(live, np.arange(controls.q), -1),
        tiers=[],
    )
