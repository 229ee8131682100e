"""Fill the gaps in penalized controls: a number's by its mean, and a factor's by its own level.

A factor or a piece of code fills its own gaps, as a `FilledVariable`. Plain columns and matrices
keep theirs until W is built, and `with_gaps_filled` then fills them. See docs/gaps.md.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from hdreg.design.pieces import Piece, Plain
from hdreg.design.skipped_gaps import warn_of_skipped_gaps
from hdreg.design.variables import Coding, Variable
from hdreg.errors import DataError, listing
from hdreg.formula.expressions import Expression
from hdreg.numerics.arrays import Array, Floats, Integers, Mask, Positions
from hdreg.storage.filling import StorageGaps, filled
from hdreg.storage.interface import MEAN
from hdreg.storage.provenance import NO_BLOCK, PenaltyBlock, Provenance
from hdreg.storage.raw_controls import RawControls, store
from hdreg.tables.table import Table
from hdreg.tables.values import as_numbers, require_numbers

_NEARLY_ALL = 0.9  # of a column's rows
_OWN_LEVEL = "<missing>"
_INDICATORS = PenaltyBlock("the indicators of gaps", 1.0)


def _require_mostly_present(labels: Sequence[str], counts: Integers, n: int) -> None:
    """Raise DataError if the `counts` of gaps in some columns reach nine tenths of the n rows."""
    if len(empty := np.flatnonzero(counts >= _NEARLY_ALL * n)):
        raise DataError(
            f"{listing(labels[j] for j in empty.tolist())} is nearly all gaps: at least "
            f"{counts[empty].min():,} of the {n:,} rows lack it, so a mean would stand for nearly "
            "every row. Leave it out, or keep just whether it is missing, as I(x.isna()) does."
        )


class FilledVariable(Variable):
    """A variable that learns from the rows that have its inputs, and fills the others.

    A factor gives those a level of its own. Code runs on the means of the inputs that they lack.
    Where that is undefined, as for text, they take the mean of its values. `gaps` marks the fitted
    rows that were filled.
    """

    def __init__(self, source: str | Expression) -> None:
        super().__init__(source)
        self.gaps: Mask = np.zeros(0, dtype=bool)
        self._input_means: dict[str, float] = {}  # of the numeric inputs, by their aliases
        self._means: Floats = np.zeros(0)  # of the values; for a factor, the levels' shares

    def _inputs(self, table: Table) -> dict[str, pd.Series]:
        """The columns that the variable reads on the table's rows, by their aliases."""
        if isinstance(self.source, str):
            return {self.source: table.column(table.positions([self.source])[0])}
        by_row = self.source.read(table).by_row
        return {alias: values for alias, values in by_row.items() if isinstance(values, pd.Series)}

    def learn(self, table: Table, swept: bool = False) -> Array:
        inputs = self._inputs(table)
        self.gaps = _lacking(inputs, len(table))
        _require_mostly_present([self.label], self.gaps.sum(keepdims=True), len(table))
        values = super().learn(_without(table, self.gaps), swept)
        for alias, column in inputs.items():
            if (numbers := as_numbers(column)) is not None:
                self._input_means[alias] = float(numbers.mean())
        if self.levels is None:
            self._means = values.mean(axis=0)
        else:
            self._means = np.bincount(values, minlength=len(self.levels)) / len(values)
        values = self._spread(values, self.gaps, table)
        if self.is_scalar and isinstance(self.source, Expression):
            warn_of_skipped_gaps(self.source, table, values[:, 0], self.gaps)
        return values

    def apply(self, table: Table) -> Array:
        gaps = _lacking(self._inputs(table), len(table))
        values = None if gaps.all() else super().apply(_without(table, gaps))
        return self._spread(values, gaps, table)

    def recompute(self, table: Table) -> Array:
        if isinstance(self.source, str):
            return self.apply(table)
        return self._spread(super().recompute(_without(table, self.gaps)), self.gaps, table)

    def _spread(self, values: Any, gaps: Mask, table: Table) -> Array:
        """The values on all the table's rows, from the `values` on those without `gaps`."""
        if not gaps.any():
            return values
        if self.levels is not None:
            whole = np.full(len(gaps), len(self.levels))
        else:
            whole = np.tile(self._means, (len(gaps), 1))
            with suppress(DataError):
                at_means = self._at_the_means(table)
                np.copyto(whole, at_means, where=np.isfinite(at_means))
        if not gaps.all():
            whole[~gaps] = values
        return whole

    def _at_the_means(self, table: Table) -> Floats:
        """The code's values (n, k) with each input's mean in its gaps; NaN if one has no mean."""
        code = self.source
        if isinstance(code, str) or code.traits.for_labels:
            return np.full((len(table), 1), np.nan)
        inputs = code.read(table)
        by_row = dict(inputs.by_row)
        for alias, mean in self._input_means.items():
            if by_row[alias].isna().any():
                by_row[alias] = pd.Series(require_numbers(alias, by_row[alias])).fillna(mean)
        raw = code.compute(replace(inputs, by_row=by_row))[0]
        columns = raw.values() if isinstance(raw, dict) else [raw]
        values = np.column_stack([require_numbers(self.label, column) for column in columns])
        columns_read = {alias: x for alias, x in by_row.items() if isinstance(x, pd.Series)}
        values[_lacking(columns_read, len(table))] = np.nan
        return values

    def coding(self, reduced: bool) -> Coding:
        """The variable's Coding, in which a factor has a last level for the gaps.

        That level has a column of its own if the fit had gaps. Otherwise it gets the levels' mean.
        """
        coding = super().coding(reduced)
        if coding.matrix is None:
            return coding
        if self.gaps.any():
            labels = [*coding.labels, f"{self.label}[{_OWN_LEVEL}]"]
            return Coding(labels, sp.block_diag([coding.matrix, [[1.0]]], format="csr"))
        mean = sp.csr_matrix(coding.matrix.T @ self._means)
        return Coding(coding.labels, sp.vstack([coding.matrix, mean], format="csr"))


def _lacking(inputs: Mapping[str, pd.Series], n: int) -> Mask:
    """Which of the n rows lack any of these inputs."""
    return np.any(
        [np.zeros(n, dtype=bool), *(x.isna().to_numpy() for x in inputs.values())], axis=0
    )


def _without(table: Table, gaps: Mask) -> Table:
    """The table without those of its rows that are marked in `gaps`."""
    rows = np.arange(len(table)) if table.rows is None else table.rows
    return table.only(rows[~gaps])


def gaps_of_terms(pieces: Sequence[Piece], variables: Mapping[int, Variable]) -> Any:
    """A sparse mask (n, q) of the pieces' cells that rest on a filled variable; None if none do."""
    gaps = {
        atom: variable.gaps
        for atom, variable in variables.items()
        if isinstance(variable, FilledVariable) and variable.gaps.any()
    }
    if not gaps:
        return None
    slots = {atom: slot for slot, atom in enumerate(gaps)}
    reads = sp.lil_matrix((len(slots), sum(piece.width for piece in pieces)), dtype=bool)
    start = 0
    for piece in pieces:
        if isinstance(piece, Plain):  # its gaps are still in it
            start += piece.width
            continue
        for term, width in piece.term_widths():
            for atom in slots.keys() & term:
                reads[slots[atom], start : start + width] = True
            start += width
    return (sp.csc_matrix(np.column_stack(list(gaps.values()))) @ reads).tocsc()


def with_gaps_filled(W: RawControls, labels: Sequence[str], earlier: Any = None) -> RawControls:
    """W with each column's mean in its gaps, and with a record of them.

    `labels` are its columns' names. The sparse mask `earlier` (n, q) has the cells that were filled
    before W was built. A column that is nearly all gaps raises DataError.
    """
    parts, provenance = [], []
    for (part, span), one in zip(W, W.provenance, strict=True):
        gaps = StorageGaps.of(part)
        _require_mostly_present(labels[span], gaps.counts, W.n)
        mask = gaps.mask
        if earlier is not None:
            mask = earlier[:, span] if mask is None else mask + earlier[:, span]
        parts.append(filled(part, gaps.means))
        matrix = replace(one.matrix, columns=parts[-1]) if one.matrix else None
        provenance.append(replace(one, matrix=matrix, gaps=mask))
    return RawControls(W.n, parts, provenance)


def filled_like(fitted: RawControls, new: RawControls) -> RawControls:
    """The `new` rows of W with the `fitted` rows' means in their gaps, which filling kept."""
    means = fitted.moments[:, MEAN]
    return RawControls(new.n, [filled(part, means[span]) for part, span in new])


def gap_indicators(W: RawControls) -> tuple[RawControls, Positions]:
    """A sparse indicator for each pattern of W's gaps, and the first column that has it.

    Beside blocks they are a block of their own, so that they change no other's directions.
    """
    mask = W.filled.sorted_indices()
    first_with: dict[bytes, int] = {}
    for column in np.flatnonzero(np.diff(mask.indptr)).tolist():
        rows = mask.indices[mask.indptr[column] : mask.indptr[column + 1]]
        first_with.setdefault(rows.tobytes(), column)
    columns = np.array(list(first_with.values()))
    provenance = Provenance(_INDICATORS if W.blocks else NO_BLOCK)
    return RawControls(W.n, [store(mask[:, columns])], [provenance]), columns
