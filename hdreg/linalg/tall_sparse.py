"""The route for sparse designs with more rows than columns: the q x q matrix M'M.

It yields the same reduction as the QR route, with a basis that is never formed.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from hdreg.linalg.operators import Complement
from hdreg.linalg.prepared_controls import PreparedControls
from hdreg.linalg.qr import Reduction
from hdreg.linalg.tall_matrix import Implicit
from hdreg.memory import require_memory
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_squares, eigen, lower_gram, mul, probe
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.rounding import ACCURACY, EPS, rank_tolerance


def _prepared(controls: PreparedControls) -> tuple[Any, Array, Array]:
    """W weighted and scaled, on its live columns; the coordinates on T taken out; those columns.

    T is removed outright from the columns that it mostly explains, as removing it from their
    products would cancel. Only they become dense.
    """
    free, moments = controls.free, controls.moments
    W = (sp.diags(free.root) @ controls.columns.matrix() @ sp.diags(controls.scale)).tocsc()
    squares = np.asarray(W.multiply(W).sum(axis=0)).ravel()
    fitted = column_squares((W.T @ free.basis).T)
    if effects := free.effects:
        for some in block_slices(len(effects.solved), controls.q):
            sums = (effects.indicators.T @ W[:, some]).toarray()
            fitted[some] += np.einsum("ij,ij->j", sums, effects.solve(sums))
    explained = np.flatnonzero(fitted > 0.99 * squares)
    removed = np.zeros((free.m, controls.q))
    live = squares > 0
    blocks = [W[:, np.delete(np.arange(controls.q), explained)]]
    for some in block_slices(controls.n, len(explained)):
        columns = explained[some]
        block = controls.columns.select(columns).dense()
        left, removed[:, columns], absorbed = controls.prepare.split(block, moments[columns])
        live[columns[absorbed]] = False
        blocks.append(sp.csc_matrix(left))
    order = np.argsort(np.append(np.delete(np.arange(controls.q), explained), explained))
    return sp.hstack(blocks, format="csc")[:, order[live]].tocsr(), removed, live


def reduce_sparse(controls: PreparedControls) -> Reduction | None:
    """None when M'M, which squares the condition number, cannot deliver 1e-9."""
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
    rounding = (
        max(10 * EPS, effects.rounding_error if effects else 0.0)
        * values[-1]
        * np.max(raw / lengths**2)
    )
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
