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
from hdreg.numerics.arrays import Floats, Positions
from hdreg.storage.interface import Storage
from hdreg.storage.raw_controls import RawControls
from hdreg.tables.table import DENSE, SPARSE, Table, as_slice
from hdreg.tables.values import require_numbers

# Each variable's values by its atom: level codes (n,) for a factor, a Storage for a matrix, and
# else numbers (n, k).
Values = dict[int, Any]

_SPARSE_FROM = 200  # a factor term with this many columns is stored sparse
_CHUNK_CELLS = 2**20
_BYTES_PER_LABEL = 150


def read_numbers(table: Table, positions: Positions, narrow: bool = False) -> Any:
    """The table's columns at these positions as one matrix of numbers, sparse if any of them is.

    Columns of any kind may be mixed, as new data may store them otherwise than the fitted data did.
    The result is in float64. With `narrow`, a large block of one smaller type keeps that type.
    """
    kinds = table.kinds[positions]
    if (kinds == DENSE).all():
        return table.dense(positions, table.block_type(positions) if narrow else np.float64)
    if (kinds == SPARSE).all():
        return table.sparse(positions)
    blocks = []
    order = np.argsort(kinds, kind="stable")
    for kind in np.unique(kinds):
        of_kind = positions[kinds == kind]
        if kind in (DENSE, SPARSE):
            blocks.append(read_numbers(table, of_kind))
        else:
            columns = [
                require_numbers(table.header.names[position], table.column(position))
                for position in of_kind
            ]
            blocks.append(np.column_stack(columns))
    return stack(blocks, len(table))[:, np.argsort(order)]


def stack(blocks: Sequence[Any], n: int) -> Any:
    """Blocks of n rows side by side, sparse if any of them is. A single block is not copied."""
    if len(blocks) == 1:
        return blocks[0]
    if any(sp.issparse(block) for block in blocks):
        return sp.hstack([sp.csc_matrix(block) for block in blocks], format="csc")
    return np.concatenate([np.zeros((n, 0)), *blocks], axis=1)


def densify(block: Any) -> Floats:
    """A block of any kind as a float64 array, which is not copied if it is one already."""
    if isinstance(block, Storage):
        return RawControls(block.shape[0], [block]).dense()
    return np.asarray(block.toarray() if sp.issparse(block) else block, dtype=np.float64)


class Piece(ABC):
    """Some neighbouring terms, and the way to build their columns as one block."""

    sparse = False  # whether the block is a sparse matrix
    has_factor = False  # whether it is one term that codes the levels of a factor

    @property
    @abstractmethod
    def width(self) -> int:
        """The number of its columns."""

    @abstractmethod
    def term_widths(self) -> Iterator[tuple[Term, int]]:
        """Each of its terms in order, with the number of that term's columns."""

    @abstractmethod
    def labels(self) -> list[str]:
        """The name of each of its columns."""

    @abstractmethod
    def build(self, table: Table, values: Values) -> Any:
        """The block (n, width) on the table's rows, given the `values` of the variables on them."""

    def size(self, table: Table) -> float:
        """The approximate bytes that its labels take, and its block unless that is sparse."""
        return self.width * (_BYTES_PER_LABEL + (0 if self.sparse else 8.0 * len(table)))


class Plain(Piece):
    """Numeric columns of the frame as they stand, moved as one block.

    `positions` are theirs in the fitted frame. If it `may_share`, a large block is a view of the
    frame and not a copy.
    """

    def __init__(self, positions: Positions, atoms: Atoms, sparse: bool, may_share: bool) -> None:
        self.positions, self.sparse, self._header = positions, sparse, atoms.header
        self.may_share = may_share

    @property
    def width(self) -> int:
        return len(self.positions)

    def term_widths(self) -> Iterator[tuple[Term, int]]:
        return (((position,), 1) for position in self.positions.tolist())

    def labels(self) -> list[str]:
        """The columns' names in the frame. Consecutive ones are sliced, which is faster."""
        if (run := as_slice(self.positions)) is not None:
            return self._header.names[run]
        return list(map(self._header.names.__getitem__, self.positions.tolist()))

    def build(self, table: Table, values: Values) -> Any:
        """The columns (n, width): by position in the fitted frame, and by name in any other."""
        if table.header is not self._header:
            return read_numbers(table, table.positions(self.labels()), narrow=True)
        if self.may_share:
            view = table.shared(self.positions)
            if view is not None:
                return view
        return read_numbers(table, self.positions, narrow=True)

    def size(self, table: Table) -> float:
        """The approximate bytes of its labels, and of its block unless that is sparse or a view."""
        no_dense_copy = self.sparse or (self.may_share and table.shared(self.positions) is not None)
        column_bytes = (
            0 if no_dense_copy else table.block_type(self.positions).itemsize * len(table)
        )
        return float(self.width * (_BYTES_PER_LABEL + column_bytes))


class Products(Piece):
    """Terms of one column each, that multiply numeric columns, scalar code and constants.

    `scalars` are the atoms whose Variable gives one column of numbers: every expression in the
    terms, and the columns that need converting. The intercept is the product of nothing.
    """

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
        """Each term's name: its variables joined by ":", without its constants."""
        text = {atom: self._atoms.label((atom,)) for atom in self._read + self._computed}
        return [":".join(text[a] for a in term if a in text) or "Intercept" for term in self.terms]

    def build(self, table: Table, values: Values) -> Any:
        """The products (n, width), computed for many terms at once.

        `base` has a column for each atom in use. Row j of `index` (width, degree) lists the columns
        of `base` whose elementwise product is the term j.
        """
        n = len(table)
        names = [self._atoms.header.names[atom] for atom in self._read]
        constants = np.tile([*(self._atoms[atom] for atom in self._constants), 1.0], (n, 1))
        read = read_numbers(table, table.positions(names))
        base = stack([read, *(values[atom] for atom in self._computed), constants], n)
        base = sp.csc_matrix(base) if self.sparse else np.asfortranarray(densify(base))
        slot = {atom: k for k, atom in enumerate(self._read + self._computed + self._constants)}
        degree = max(1, *map(len, self.terms))
        # The last column of the base is all ones, and pads the shorter terms.
        slots = ([slot[atom] for atom in term] for term in self.terms)
        index = np.array([row + [-1] * (degree - len(row)) for row in slots])
        step = max(1, _CHUNK_CELLS // n)
        chunks = [slice(start, start + step) for start in range(0, len(index), step)]
        if self.sparse:
            return stack([_sparse_product(base, index[chunk]) for chunk in chunks], n)
        block = np.empty((n, len(index)), order="F")
        with np.errstate(over="ignore"):  # the fit reports infinities by name
            for chunk in chunks:
                block[:, chunk] = math.prod(base[:, column] for column in index[chunk].T)
        return block


def _sparse_product(base: Any, index: Positions) -> Any:
    """The elementwise products of the sparse columns of `base` that each row of `index` lists."""
    product = base[:, index[:, 0]]
    for column in index.T[1:]:
        product = product.multiply(base[:, column])
    return product.tocsc()


class Crossed(Piece):
    """One term with a factor, or with a transform of several columns.

    Its columns are those of its `subterms` in turn, each of which maps atoms to their coding; a
    numeric column has None. A subterm has every product of one column from each of its atoms.
    """

    def __init__(self, term: Term, atoms: Atoms, subterms: list[dict[int, Coding | None]]) -> None:
        self.term, self._atoms, self._subterms = term, atoms, subterms
        constants = (atoms[atom] for atom in term)
        self._multiplier = math.prod(c for c in constants if isinstance(c, float))
        codings = (coding for subterm in subterms for coding in subterm.values() if coding)
        self.has_factor = any(coding.matrix is not None for coding in codings)
        self.sparse = self.has_factor and self.width >= _SPARSE_FROM

    def _label_lists(self, subterm: dict[int, Coding | None]) -> list[list[str]]:
        """The names of the columns of each atom of a subterm, as a list for each atom."""
        return [c.labels if c else [self._atoms.label((atom,))] for atom, c in subterm.items()]

    @property
    def width(self) -> int:
        """The number of its columns. A subterm has the product of its atoms' numbers of columns."""
        return sum(math.prod(map(len, self._label_lists(sub))) for sub in self._subterms)

    def term_widths(self) -> Iterator[tuple[Term, int]]:
        yield self.term, self.width

    def labels(self) -> list[str]:
        """The name of each product. The first factor varies fastest, as in R and formulaic."""
        return [
            ":".join(reversed(parts))
            for subterm in self._subterms
            for parts in itertools.product(*reversed(self._label_lists(subterm)))
        ]

    def build(self, table: Table, values: Values) -> Any:
        """The term's columns (n, width): for each subterm, the row-wise Kronecker product.

        That product is of the atoms' coded columns, times any constants in the term.
        """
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


class WholeVariable(Piece):
    """A term that is one matrix, whose block stays in the matrix's own storage."""

    def __init__(self, atom: int, name: str, labels: list[str], sparse: bool) -> None:
        self.atom, self.name, self._labels, self.sparse = atom, name, labels, sparse

    @property
    def width(self) -> int:
        return len(self._labels)

    def term_widths(self) -> Iterator[tuple[Term, int]]:
        yield (self.atom,), self.width

    def labels(self) -> list[str]:
        return self._labels

    def build(self, table: Table, values: Values) -> Storage:
        return values[self.atom]

    def size(self, table: Table) -> float:
        """The approximate bytes of its labels. Its values are held already."""
        return float(self.width * _BYTES_PER_LABEL)


class Thinned(Piece):
    """A term with a factor, less the columns that other terms make redundant.

    It wraps the term's `piece`. `dropped` are positions among that piece's columns.
    """

    def __init__(self, piece: Piece, dropped: Positions) -> None:
        self._piece = piece
        self._kept = np.delete(np.arange(piece.width), dropped)
        self.sparse, self.has_factor = piece.sparse, piece.has_factor

    @property
    def width(self) -> int:
        return len(self._kept)

    def term_widths(self) -> Iterator[tuple[Term, int]]:
        return ((term, self.width) for term, _ in self._piece.term_widths())

    def labels(self) -> list[str]:
        """The names of the wrapped piece's columns that are kept."""
        return list(map(self._piece.labels().__getitem__, self._kept.tolist()))

    def build(self, table: Table, values: Values) -> Any:
        """The wrapped piece's block on the table's rows, without the dropped columns."""
        return self._piece.build(table, values)[:, self._kept]


def _rowwise_kronecker(fast: Any, slow: Any) -> Any:
    """Every elementwise product of a column of `fast` (n, a) with one of `slow` (n, b), (n, a b).

    Column j a + i is fast[:, i] * slow[:, j]. All three are sparse with compressed rows. Only
    stored entries are touched: a row of the result has one for each pair of the two rows' entries.
    """
    per_fast, per_slow = np.diff(fast.indptr), np.diff(slow.indptr)
    starts = np.concatenate([[0], np.cumsum(per_fast * per_slow)])
    # For each entry of the result: its row, and which of that row's entries it multiplies.
    row = np.repeat(np.arange(fast.shape[0]), per_fast * per_slow)
    in_slow, in_fast = np.divmod(np.arange(starts[-1]) - starts[row], per_fast[row])
    fast_entry = fast.indptr[row] + in_fast
    slow_entry = slow.indptr[row] + in_slow
    columns = slow.indices[slow_entry].astype(np.int64) * fast.shape[1] + fast.indices[fast_entry]
    products = fast.data[fast_entry] * slow.data[slow_entry]
    shape = (fast.shape[0], fast.shape[1] * slow.shape[1])
    return sp.csr_matrix((products, columns, starts), shape=shape)
