"""Large factors in T: absorbed like any effects, but listed among the coefficients.

Their coefficients are contrasts of the effects, which are fitted to y - T tau - W beta. The
*formed* columns are the others in T, but for the intercept. A factor's *base* is its reference
level, which has no column. The other notation is that of factorization.py.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hdreg.errors import IdentificationError
from hdreg.linalg.absorbed import AbsorbedEffects
from hdreg.linalg.factorization import Factorization
from hdreg.linalg.free_columns import CollinearColumns, FreeColumns
from hdreg.linalg.operators import Symmetric
from hdreg.linalg.solve import factorize
from hdreg.linalg.squares import Square
from hdreg.numerics.arrays import DenseOrSparse, Floats, Positions
from hdreg.numerics.blas import column_squares, mul, probe, scale_rows, thin_svd
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.rounding import TINY
from hdreg.storage.indicator_matrix import IndicatorMatrix
from hdreg.storage.raw_controls import RawControls


class RedundantIndicators(Exception):
    """The error that the indicators at these positions in T are empty, or spanned by the others."""

    def __init__(self, positions: Positions) -> None:
        self.positions = positions


class Layout:
    """The division of T's columns into absorbed effects and columns that are formed."""

    def __init__(self, T: IndicatorMatrix, weights: Floats | None) -> None:
        self.T = T
        ones = np.flatnonzero((T.formed == 1).all(axis=0))[:1]
        self.constant = int(T.formed_at[ones[0]]) if len(ones) else None  # the intercept's position
        self.formed = np.delete(T.formed, ones, 1)  # the dense columns but the intercept
        self.formed_at = np.delete(T.formed_at, ones)  # their positions in T
        self.slots = np.full(T.shape[1], -1)  # each column's place among those; -1 if it has none
        self.slots[self.formed_at] = np.arange(len(self.formed_at))
        self._weights = weights

    @cached_property
    def _has_base(self) -> list[bool]:
        """Whether each factor has a base level: some rows that are 0 in all its columns."""
        return [bool((factor.codes < 0).any()) for factor in self.T.factors]

    @property
    def is_usable(self) -> bool:
        """Whether T has a column of ones, or its factor with the most levels has no base.

        Then T spans the constant, as absorbed effects do. Other ways to span it are not noticed.
        That factor must be the one that `AbsorbedEffects` takes for the largest, as it alone keeps
        all its levels.
        """
        columns = [len(factor.positions) for factor in self.T.factors]
        largest = int(np.argmax(np.add(columns, self._has_base)))
        return self.constant is not None or not self._has_base[largest]

    @cached_property
    def effects(self) -> AbsorbedEffects:
        """The factors of T as absorbed effects, in which a factor's base, if any, is level 0.

        Raises RedundantIndicators for the empty columns, or else for those whose levels the effects
        set to 0 as redundant. With an intercept, that includes the last column of the factor with
        the most levels, if it has no base.
        """
        factors, has_base = self.T.factors, self._has_base
        empty = [np.delete(f.positions, f.codes[f.codes >= 0]) for f in factors]
        if sum(map(len, empty)):
            raise RedundantIndicators(np.concatenate(empty))
        effects = AbsorbedEffects(
            [f.codes + base for f, base in zip(factors, has_base, strict=True)], self._weights
        )
        spare = []
        for k, factor in enumerate(factors):
            listed_levels = effects.levels(k)[has_base[k] :]
            spare.append(factor.positions[~effects.solved[listed_levels]])
        if self.constant is not None and not has_base[effects.largest]:
            spare.append(factors[effects.largest].positions[-1:])
        if sum(map(len, spare)):
            raise RedundantIndicators(np.concatenate(spare))
        return effects

    @cached_property
    def contrasts(self) -> sp.csr_matrix:
        """The sparse map (m, levels) from the effects' values to the coefficients of T.

        A level's coefficient is its value, as the other factors' bases are pinned at 0. The largest
        factor's base is not: its value is the intercept, and is subtracted from that factor's other
        levels. The rows of the formed columns are zero.
        """
        effects = self.effects
        rows, columns, values = [], [], []
        for k, (factor, has_base) in enumerate(zip(self.T.factors, self._has_base, strict=True)):
            levels = effects.levels(k)
            count = len(factor.positions)
            rows += [factor.positions]
            columns += [levels[has_base:]]
            values += [np.ones(count)]
            if k == effects.largest and has_base and self.constant is not None:
                rows += [np.append(factor.positions, self.constant)]
                columns += [np.full(count + 1, levels[0])]
                values += [np.append(-np.ones(count), 1.0)]
        entries = (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns)))
        return sp.csr_matrix(entries, shape=(self.T.shape[1], len(effects.solved)))

    def collinear(self, error: CollinearColumns) -> CollinearColumns:
        """The error for a dependence among the formed columns, restated for all of T's columns.

        `error` combines the formed columns into something that the effects span. The indicators
        that fit that combination join it with the opposite sign, so that the whole is zero.
        """
        effects = self.effects
        lengths = np.sqrt(self.T.sparse.power(2).T @ self.effects.root**2)
        mixtures = (error.null / error.lengths).T
        combined = scale_rows(effects.root, mul(self.formed, mixtures))
        null = -(self.contrasts @ effects.coefficients(combined))
        null[self.formed_at] = mixtures
        null = null.T * lengths
        null /= np.abs(null).max(axis=1, keepdims=True).clip(min=TINY)
        null[:, self.formed_at] += error.null * (lengths[self.formed_at] == 0)
        return CollinearColumns(null, np.where(lengths > 0, lengths, 1.0))


class _ListedColumns(FreeColumns):
    """The `FreeColumns` of the formed columns, addressed by their positions in all of T.

    Only arguments that are positions, and `constant`, count all of T's columns. `m`, `basis`,
    `factor` and `solve` cover the formed ones alone.
    """

    def __init__(self, formed: FreeColumns, layout: Layout) -> None:
        self.__dict__.update(formed.__dict__)
        self.constant = layout.constant
        self.absorbed = None  # the effects stand for columns of T
        self._slots = layout.slots

    def solving_rows(self, positions: Positions) -> Floats:
        """The rows of R^-1 for the formed columns at these positions in T. Raises for a level."""
        return super().solving_rows(_formed_slots(self._slots, positions))


def _formed_slots(slots: Positions, positions: Positions | int) -> Positions:
    """The places among the formed columns of T's columns at `positions`. Raises for a level."""
    if (slots[positions] < 0).any():
        raise IdentificationError(
            "A level of a large factor cannot be the treatment here. Make its indicator a column "
            "of its own, and merge that level with the factor's reference level."
        )
    return slots[positions]


class ListedFactorization(Factorization):
    """A factorization that absorbs T's large factors, and still gives their coefficients.

    `inner` is the factorization with the factors absorbed, and only the formed columns in T. It has
    the same P, N and beta. Here `m` and positions count all of T's columns, but the basis U, and so
    `transfer` and `imbalance_factor`, cover the formed ones alone. `kernel_form` takes W net of the
    large factors.
    """

    def __init__(self, inner: Factorization, layout: Layout) -> None:
        super().__init__(inner.controls, inner.ridge)
        self._inner = inner
        self._layout = layout
        self.free = _ListedColumns(inner.free, layout)
        self.m = layout.T.shape[1]
        self.P, self.N, self.rank = inner.P, inner.N, inner.rank
        self.rounding_error, self.tolerance = inner.rounding_error, inner.tolerance

    def _with_ridge(self, ridge: float) -> Factorization:
        return ListedFactorization(self._inner.under(ridge), self._layout)

    def penalized(self, y: Floats) -> Floats:
        return self._inner.penalized(y)

    def penalized_weights(self, combinations: DenseOrSparse) -> Floats:
        return self._inner.penalized_weights(combinations)

    @property
    def transfer(self) -> Floats:
        return self._inner.transfer

    @property
    def imbalance_factor(self) -> Floats:
        return self._inner.imbalance_factor

    def kernel_form(self, vectors: Floats) -> Floats:
        return self._inner.kernel_form(vectors)

    def spectrum(self, without: int | None = None) -> tuple[Floats, Floats]:
        """The inner design's eigenvalues and vectors. `without` must be a formed column of T."""
        if without is None:
            return self._inner.spectrum()
        return self._inner.spectrum(int(_formed_slots(self._layout.slots, without)))

    def unpenalized(self, y: Floats, split: tuple[Floats, Floats] | None = None) -> Floats:
        """The coefficients of all T's columns for an unweighted y: (m,), or a column for each y.

        The formed columns have those of the inner fit. The others are contrasts of the effects that
        are fitted to y, less the fit of the formed columns and of W.
        """
        split = split or self.free.split(y)
        layout = self._layout
        formed = self._inner.unpenalized(y, split)
        beta = scale_rows(self.controls.scale, self.penalized(split[0]))
        remainder = y - mul(layout.formed, formed) - self.controls.columns.dot(beta)
        coefficients = layout.contrasts @ layout.effects.coefficients(self.free.weigh(remainder))
        coefficients[layout.formed_at] = formed
        return coefficients

    def A(self, positions: Positions | list[int]) -> Floats:
        """The row weights (k, n) of T's coefficients at these positions, levels' included."""
        slots = self._layout.slots[np.asarray(positions, dtype=np.intp)]
        if (slots >= 0).all():
            return self._inner.A(slots)
        return self.free_weights(sp.identity(self.m, format="csr")[positions])

    def free_weights(self, combinations: DenseOrSparse) -> Floats:
        """The row weights (k, n) of the estimates C tau, for the `combinations` C (k, m).

        They are the sum of a part for the effects, through the contrasts, and a part for the formed
        columns.
        """
        layout = self._layout
        combinations = sp.csr_matrix(combinations)
        row_weights = self._inner.effect_weights(combinations @ layout.contrasts, layout.formed)
        formed = combinations[:, layout.formed_at]
        if formed.nnz:
            row_weights += self._inner.free_weights(formed)
        return row_weights

    def images(self, positions: Positions, row_weights: Floats) -> Floats:
        """The products W' @ row_weights (q, k), for those of the coefficients at `positions`.

        W is centred for accuracy unless a level or the intercept is among them, as their row
        weights need not be orthogonal to the constant.
        """
        free = positions[positions < self.m]
        all_formed = bool((self._layout.slots[free] >= 0).all())
        return self.controls.rdot(row_weights, sum_to_zero=all_formed)

    @property
    def forms_indicators(self) -> bool:
        """Whether `fully_penalized` has to form the factors' columns, as it does under a ridge."""
        return bool(self.ridge)

    def fully_penalized(self) -> Symmetric:
        """The P of the model that penalizes all of T too, with the factors' indicators.

        With a ridge, T is formed densely and the design is factorized again. Without one, the
        result multiplies vectors without forming T, but its `diagonal` and `squared_diagonal` are
        right only at the rows with no ordinary residual (N_ii = 0), and are 0 elsewhere. That is
        enough for LOO residuals, which use N at the other rows.
        """

        def formed() -> Symmetric:
            """That P from a new factorization, in which T is a dense matrix."""
            weights = self.free.root**2 if self.free.weighted else None
            W = self.controls.columns
            T = np.asarray(self._layout.T)
            design = factorize(W, T, weights, self.controls.standardize)
            return design.under(self.ridge).fully_penalized()

        if self.ridge:
            return formed()
        return _FullyPenalized(self, formed)


class _FullyPenalized(Symmetric):
    """The matrix P + A'(I + L L')^-1 A for L = A W, which is P once T is penalized too.

    It is never formed, and needs a design without a ridge. LOO then reads it only at rows that have
    no ordinary residual, and so its diagonals are computed only there, and are 0 elsewhere.
    `squared`, `blocks` and `grouped` are right at all rows: they call `formed`, which factorizes
    the design anew with a dense T each time.
    """

    def __init__(self, design: Factorization, formed: Callable[[], Symmetric]) -> None:
        self._design = design
        self._form = formed
        self._rows = np.flatnonzero(~design.has_residual)
        # L vanishes on the row space of Q'W, so a basis of its null space carries all of it.
        controls = design.controls
        null = probe(design.q, design.q - design.rank)
        if null.size:
            for _ in range(2):  # the second round removes the rounding of the first
                null = np.linalg.qr(null - design.penalized(controls.dot(null)))[0]
        imbalance = design.unpenalized(controls.columns.dot(scale_rows(controls.scale, null)))
        vectors, values, _ = thin_svd(imbalance)
        # (I + L L')^-1 = I - shrink shrink'
        self._shrink = vectors * values / np.sqrt(1 + values**2)

    def dot(self, v: Floats) -> Floats:
        """The product P v + A'(I + L L')^-1 A v, for a weighted vector or matrix v."""
        design = self._design
        columns = v.reshape(len(v), -1)
        tau = design.unpenalized(scale_rows(1 / design.free.root, columns))
        tau -= mul(self._shrink, mul(self._shrink.T, tau))
        return design.P.dot(v) + design.free_weights(tau.T).T.reshape(v.shape)

    @cached_property
    def _diagonals(self) -> Floats:
        """The diagonals (2, n) of this matrix and its square, at rows with no ordinary residual.

        They are read off its products with those rows' unit vectors. The other rows get 0.
        """
        n = self._design.n
        diagonals = np.zeros((2, n))
        for batch in block_slices(4 * n, len(self._rows)):
            rows = self._rows[batch]
            columns = self.dot(1.0 * np.equal.outer(np.arange(n), rows))
            diagonals[0, rows] = columns[rows, np.arange(len(rows))]
            diagonals[1, rows] = column_squares(columns)
        return diagonals

    @property
    def diagonal(self) -> Floats:
        return self._diagonals[0]

    @property
    def squared_diagonal(self) -> Floats:
        return self._diagonals[1]

    @cached_property
    def squared(self) -> Symmetric:
        return self._form().squared

    def blocks(self, rows: Positions, basis: Floats | None) -> Floats:
        return self._form().blocks(rows, basis)

    def grouped(self, left: Floats, right: Floats, groups: sp.csc_matrix | None) -> Square:
        return self._form().grouped(left, right, groups)


def factorize_listed(
    W: RawControls, T: IndicatorMatrix, weights: Floats | None, standardize: bool
) -> Factorization:
    """The factorization of a design whose T holds large factors, which are absorbed if they can be.

    T is simply formed if it has no column of ones and its factor with the most columns has a base.
    A wide design forms it too, as that holds (n, n) matrices anyway. Collinear free terms raise
    RedundantIndicators or CollinearColumns, with positions in all of T.
    """
    layout = Layout(T, weights)
    if not layout.is_usable or W.q >= len(T) - len(layout.formed_at) - layout.effects.rank:
        return factorize(W, np.asarray(T), weights, standardize)
    try:
        inner = factorize(W, layout.formed, weights, standardize, layout.effects)
    except CollinearColumns as error:
        raise layout.collinear(error) from None
    return ListedFactorization(inner, layout)
