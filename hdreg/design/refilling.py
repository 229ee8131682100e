"""Gaps beside the free terms: fill them anew by those, and find what the other rows identify.

In a panel, a column's mean is far from a unit's values, so within the unit a filled cell is an
outlier that can swamp the control. See docs/methods.md, "Gaps in the controls".
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from hdreg.design.sample import Sample
from hdreg.errors import IdentificationError
from hdreg.linalg.free_columns import FreeColumns
from hdreg.numerics.arrays import Floats, Mask
from hdreg.numerics.blas import column_lengths, column_squares, probe
from hdreg.numerics.blocks import cache_slices
from hdreg.numerics.conjugate import ConjugateGradients
from hdreg.numerics.rounding import PROJECTED, SINGLE, SPANNED, TINY, is_rounding
from hdreg.storage.filling import with_added
from hdreg.storage.interface import Storage
from hdreg.storage.raw_controls import RawControls

_MOST_STEPS = 2000  # of conjugate gradients, which as a rule need under twenty


def refilled(others: Sample) -> RawControls:
    """The controls with each filled cell at its column's regression on the free terms.

    That regression is on the rows that have the column. Beside an intercept alone, and without
    gaps, they are the sample's own.
    """
    W = others.W
    if W.filled is None:
        return W
    free = others.factorize_free().free
    if free.rank <= 1:
        return W
    parts, provenance = [], []
    for part, one in zip(W.parts, W.provenance, strict=True):
        has_gaps = one.gaps is not None and one.gaps.nnz
        parts.append(with_added(part, _changes(part, one.gaps, free)) if has_gaps else part)
        if one.matrix and one.matrix.columns is part:
            one = replace(one, matrix=replace(one.matrix, columns=parts[-1]))
        provenance.append(one)
    return RawControls(W.n, parts, provenance)


def shares_kept(variable: Floats, gaps: Any, free: FreeColumns) -> Floats:
    """The share (k,) of a variable's squares that is kept without each column of `gaps` (n, k).

    Those are the squares of the unweighted `variable` (n,) beyond the free terms, when these are
    fitted without the rows that the sparse mask marks. In a panel, a few rows can hold them all.
    """
    partialled = free.split(variable)[0][:, None]
    total = float(column_squares(partialled)[0])
    shares = np.ones(gaps.shape[1])
    gapped = np.flatnonzero(np.diff(gaps.indptr))
    for run in cache_slices(free.n, len(gapped)):
        mask = gaps[:, gapped[run]].toarray()
        changes = _clearing(partialled, mask, free, np.full(mask.shape[1], total**0.5))
        shares[gapped[run]] = column_squares(partialled + free.project(changes)) / max(total, TINY)
    return shares


def _changes(part: Storage, gaps: Any, free: FreeColumns) -> Any:
    """A sparse matrix (n, k) of what to add to a part whose filled cells `gaps` marks."""
    gapped = np.flatnonzero(np.diff(gaps.indptr))
    rows, columns, values = [], [], []
    for run in cache_slices(free.n, len(gapped)):
        chosen = gapped[run]
        filled = RawControls(free.n, [part.select(columns=chosen)]).dense()
        changes = _changes_to(filled, gaps[:, chosen], free)
        at_rows, at_columns = np.nonzero(changes)
        rows.append(at_rows)
        columns.append(chosen[at_columns])
        values.append(changes[at_rows, at_columns])
    cells = np.concatenate(rows), np.concatenate(columns)
    return sp.csc_matrix((np.concatenate(values), cells), shape=part.shape)


def _changes_to(columns: Floats, gaps: Any, free: FreeColumns) -> Floats:
    """The changes (n, k) after which the partialled `columns` are 0 in their sparse `gaps`.

    A column that the free terms span, as one that is constant within units, becomes 0. One whose
    rows are so few that they would fit any column stays as it is.
    """
    partialled = free.split(columns)[0]
    lengths = column_lengths(free.weigh(columns - columns.mean(axis=0)))
    weighted = _clearing(partialled, gaps.toarray(), free, lengths)
    changes = weighted / free.root[:, None]
    remaining = column_lengths(partialled + free.project(weighted))
    if len(fitted := np.flatnonzero(is_rounding(remaining, lengths, SINGLE))):
        has_spare_rows = shares_kept(probe(free.n, 1)[:, 0], gaps[:, fitted], free) > SPANNED
        changes[:, fitted] = -columns[:, fitted] * has_spare_rows
    return changes


def _clearing(partialled: Floats, gaps: Mask, free: FreeColumns, lengths: Floats) -> Floats:
    """The changes (n, k) in the `gaps` that leave the least of some `partialled` columns.

    They are found to within rounding of the `lengths` (k,).
    """
    solver = ConjugateGradients(lambda x: free.project(x) * gaps, np.ones(free.n), _MOST_STEPS)
    changes = solver.solve(-partialled * gaps, PROJECTED * lengths, "filling the gaps")
    if changes is None:
        raise IdentificationError(
            "The rows that have a control are too few to fit the unpenalized terms on them. Fit "
            "with missing='drop', or with fewer such terms."
        )
    return changes
