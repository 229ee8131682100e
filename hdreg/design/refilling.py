"""Fill gaps anew by the free terms: in a panel, by the unit's own level.

A column's mean is far from a unit's values, so within the unit a filled cell is an outlier that can
swamp the control. See docs/methods.md, "Gaps in the controls".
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
from hdreg.numerics.blas import column_lengths
from hdreg.numerics.blocks import cache_slices
from hdreg.numerics.conjugate import ConjugateGradients
from hdreg.numerics.rounding import PROJECTED, SINGLE, is_rounding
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
    free = others.only(np.arange(others.m)).factorize(standardize=False).free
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


def _changes(part: Storage, gaps: Any, free: FreeColumns) -> Any:
    """A sparse matrix (n, k) of what to add to the part's filled cells, which `gaps` marks."""
    gapped = np.flatnonzero(np.diff(gaps.indptr))
    rows, columns, values = [], [], []
    for run in cache_slices(free.n, len(gapped)):
        chosen = gapped[run]
        filled = RawControls(free.n, [part.select(columns=chosen)]).dense()
        changes = _changes_that_clear(filled, gaps[:, chosen].toarray(), free)
        at_rows, at_columns = np.nonzero(changes)
        rows.append(at_rows)
        columns.append(chosen[at_columns])
        values.append(changes[at_rows, at_columns] / free.root[at_rows])
    cells = np.concatenate(rows), np.concatenate(columns)
    return sp.csc_matrix((np.concatenate(values), cells), shape=part.shape)


def _changes_that_clear(columns: Floats, gaps: Mask, free: FreeColumns) -> Floats:
    """The weighted changes (n, k) in the `gaps` after which the partialled `columns` are 0 there.

    A column that would be left with only rounding, as one that is constant within units, does not
    change.
    """
    partialled = free.split(columns)[0]
    lengths = column_lengths(free.weigh(columns - columns.mean(axis=0)))
    solver = ConjugateGradients(lambda x: free.project(x) * gaps, np.ones(free.n), _MOST_STEPS)
    changes = solver.solve(-partialled * gaps, PROJECTED * lengths, "filling the gaps")
    if changes is None:
        raise IdentificationError(
            "The rows that have a control are too few to fill its gaps by the unpenalized terms. "
            "Leave out the controls with the most gaps, or fit with missing='drop'."
        )
    remaining = column_lengths(partialled + free.project(changes))
    return changes * ~is_rounding(remaining, lengths, SINGLE)
