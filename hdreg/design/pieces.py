"""Runs of neighbouring terms that are built together, on the fitted rows or on new ones."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from hdreg.design.variables import Coding, encode
from hdreg.formula.terms import Atoms, Term
from hdreg.numerics.arrays import Array
from hdreg.tables.table import DENSE, SPARSE, Table, as_slice
from hdreg.tables.values import require_numbers

Values = dict[int, Array]  # of each Variable, by its atom

_SPARSE_FROM = 200  # a factor term with this many columns is stored sparse
_CHUNK_CELLS = 2**20
_BYTES_PER_LABEL = 150


def read_numbers(table: Table, positions: Array, narrow: bool = False) -> Any:
    """Numeric columns as one matrix. New data may store them otherwise than the fitted data."""
    kinds = table.kinds[positions]
    if (kinds == DENSE).all():
        return table.dense(positions, table.block_type(positions) if narrow else np.float64)
    if (kinds == SPARSE).all():
        return table.sparse(positions)
    blocks = []
    order = np.argsort(kinds, kind="stable")
    for kind in np.unique(kinds):
        some = positions[kinds == kind]
        if kind in (DENSE, SPARSE):
            blocks.append(read_numbers(table, some))
        else:
            columns = [require_numbers(table.header.names[at], table.column(at)) for at in some]
            blocks.append(np.column_stack(columns))
    return stack(blocks, len(table))[:, np.argsort(order)]


def stack(blocks: Sequence[Any], n: int) -> Any:
    if len(blocks) == 1:
        return blocks[0]
    if any(sp.issparse(block) for block in blocks):
        return sp.hstack([sp.csc_matrix(block) for block in blocks], format="csc")
    return np.concatenate([np.zeros((n, 0)), *blocks], axis=1)


def densify(block: Any) -> Array:
    return np.asarray(block.toarray() if sp.issparse(block) else block, dtype=np.float64)


class Piece(ABC):
    sparse = False
    has_factor = False

    @property
    @abstractmethod
    def width(self) -> int: ...

    @abstractmethod
    def term_widths(self) -> Iterator[tuple[Term, int]]: ...

    @abstractmethod
    def labels(self) -> list[str]: ...

    @abstractmethod
    def build(self, table: Table, values: Values) -> Any: ...

    def size(self, table: Table) -> float:
        """About how many bytes building it takes."""
        return self.width * (_BYTES_PER_LABEL + (0 if self.sparse else 8.0 * len(table)))


class Plain(Piece):
    """Numeric columns as they stand, moved as one block."""

    def __init__(self, positions: Array, atoms: Atoms, sparse: bool, may_share: bool) -> None:
        self.positions, self.sparse, self._header = positions, sparse, atoms.header
        self.may_share = may_share

    @property
    def width(self) -> int:
        return len(self.positions)

    def term_widths(self) -> Iterator[tuple[Term, int]]:
        return (((position,), 1) for position in self.positions.tolist())

    def labels(self) -> list[str]:
        if (run := as_slice(self.positions)) is not None:
            return self._header.names[run]
        return list(map(self._header.names.__getitem__, self.positions.tolist()))

    def build(self, table: Table, values: Values) -> Any:
        if table.header is not self._header:
            return read_numbers(table, table.positions(self.labels()), narrow=True)
        shared = table.shared(self.positions) if self.may_share else None
        return read_numbers(table, self.positions, narrow=True) if shared is None else shared

    def size(self, table: Table) -> float:
        free = self.sparse or (self.may_share and table.shared(self.positions) is not None)
        each = 0 if free else table.block_type(self.positions).itemsize * len(table)
        return float(self.width * (_BYTES_PER_LABEL + each))


class Products(Piece):
    """Terms of one column each, that multiply numeric columns, scalar code and constants."""

    def __init__(self, terms: list[Term], atoms: Atoms, scalars: set[int], sparse: bool) -> None:
        self.terms, self.sparse, self._atoms = terms, sparse, atoms
        used = set(itertools.chain.from_iterable(terms))
        self._computed = sorted(used & scalars)
        self._read = sorted(a for a in used - scalars if isinstance(atoms[a], str))
        self._constants = sorted(a for a in used if isinstance(atoms[a], float))

    @property
    def width(self) -> int:
        return len(self.terms)

    def term_widths(self) -> Iterator[tuple[Term, int]]:
        return ((term, 1) for term in self.terms)

    def labels(self) -> list[str]:
        text = {atom: self._atoms.label((atom,)) for atom in self._read + self._computed}
        return [":".join(text[a] for a in term if a in text) or "Intercept" for term in self.terms]

    def build(self, table: Table, values: Values) -> Any:
        n = len(table)
        names = [self._atoms.header.names[atom] for atom in self._read]
        constants = np.tile([*(self._atoms[atom] for atom in self._constants), 1.0], (n, 1))
        read = read_numbers(table, table.positions(names))
        base = stack([read, *(values[atom] for atom in self._computed), constants], n)
        base = sp.csc_matrix(base) if self.sparse else np.asfortranarray(densify(base))
        slot = {atom: k for k, atom in enumerate(self._read + self._computed + self._constants)}
        degree = max(1, *map(len, self.terms))
        # The last column of the base is all ones, and pads the shorter terms.
        index = np.array([[slot[a] for a in t] + [-1] * (degree - len(t)) for t in self.terms])
        step = max(1, _CHUNK_CELLS // n)
        chunks = [slice(start, start + step) for start in range(0, len(index), step)]
        if self.sparse:
            return stack([_sparse_product(base, index[chunk]) for chunk in chunks], n)
        block = np.empty((n, len(index)), order="F")
        with np.errstate(over="ignore"):  # the fit reports infinities by name
            for chunk in chunks:
                block[:, chunk] = math.prod(base[:, column] for column in index[chunk].T)
        return block


def _sparse_product(base: Any, index: Array) -> Any:
    product = base[:, index[:, 0]]
    for column in index.T[1:]:
        product = product.multiply(base[:, column])
    return product.tocsc()


class Crossed(Piece):
    """One term with a factor, or with a transform of several columns.

    Each of `subterms` maps atoms to their coding; a numeric column has None.
    """

    def __init__(self, term: Term, atoms: Atoms, subterms: list[dict[int, Coding | None]]) -> None:
        self.term, self._atoms, self._subterms = term, atoms, subterms
        constants = (atoms[atom] for atom in term)
        self._multiplier = math.prod(c for c in constants if isinstance(c, float))
        self.has_factor = any(c and c.matrix is not None for sub in subterms for c in sub.values())
        self.sparse = self.has_factor and self.width >= _SPARSE_FROM

    def _label_lists(self, subterm: dict[int, Coding | None]) -> list[list[str]]:
        return [c.labels if c else [self._atoms.label((atom,))] for atom, c in subterm.items()]

    @property
    def width(self) -> int:
        return sum(math.prod(map(len, self._label_lists(sub))) for sub in self._subterms)

    def term_widths(self) -> Iterator[tuple[Term, int]]:
        yield self.term, self.width

    def labels(self) -> list[str]:
        # The first factor varies fastest, as in R and formulaic.
        return [
            ":".join(reversed(parts))
            for subterm in self._subterms
            for parts in itertools.product(*reversed(self._label_lists(subterm)))
        ]

    def build(self, table: Table, values: Values) -> Any:
        blocks = []
        for subterm in self._subterms:
            block = sp.csr_matrix(np.full((len(table), 1), float(self._multiplier)))
            for atom, coding in subterm.items():
                if coding is None:
                    column = read_numbers(table, table.positions([self._atoms.label((atom,))]))
                    block = _rowwise_kronecker(block, sp.csr_matrix(column))
                else:
                    block = _rowwise_kronecker(block, encode(values[atom], coding))
            blocks.append(block.tocsc() if self.sparse else block.toarray(order="F"))
        return stack(blocks, len(table))


class Thinned(Piece):
    """A term with a factor, less the columns that other terms make redundant."""

    def __init__(self, piece: Piece, dropped: Array) -> None:
        self._piece = piece
        self._kept = np.delete(np.arange(piece.width), dropped)
        self.sparse, self.has_factor = piece.sparse, piece.has_factor

    @property
    def width(self) -> int:
        return len(self._kept)

    def term_widths(self) -> Iterator[tuple[Term, int]]:
        return ((term, self.width) for term, _ in self._piece.term_widths())

    def labels(self) -> list[str]:
        return list(map(self._piece.labels().__getitem__, self._kept.tolist()))

    def build(self, table: Table, values: Values) -> Any:
        return self._piece.build(table, values)[:, self._kept]


def _rowwise_kronecker(fast: Any, slow: Any) -> Any:
    """Every product of a column of `fast` with one of `slow`, touching only stored entries."""
    per_fast, per_slow = np.diff(fast.indptr), np.diff(slow.indptr)
    starts = np.concatenate([[0], np.cumsum(per_fast * per_slow)])
    row = np.repeat(np.arange(fast.shape[0]), per_fast * per_slow)
    in_slow, in_fast = np.divmod(np.arange(starts[-1]) - starts[row], per_fast[row])
    a, b = fast.indptr[row] + in_fast, slow.indptr[row] + in_slow
    columns = slow.indices[b].astype(np.int64) * fast.shape[1] + fast.indices[a]
    shape = (fast.shape[0], fast.shape[1] * slow.shape[1])
    return sp.csr_matrix((fast.data[a] * slow.data[b], columns, starts), shape=shape)
