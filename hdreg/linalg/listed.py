"""Large factors in T: absorbed like any effects, but listed among the coefficients.

Their coefficients are contrasts of the effects, which are fitted to y - T tau - W beta.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from hdreg.errors import IdentificationError
from hdreg.linalg.absorbed import AbsorbedEffects
from hdreg.linalg.factorization import Factorization
from hdreg.linalg.free_columns import CollinearColumns, FreeColumns
from hdreg.linalg.operators import Symmetric
from hdreg.linalg.solve import factorize
from hdreg.linalg.squares import Square
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_squares, mul, probe, scale_rows, thin_svd
from hdreg.numerics.blocks import block_slices
from hdreg.numerics.rounding import TINY
from hdreg.storage.indicator_matrix import IndicatorMatrix
from hdreg.storage.raw_controls import RawControls


class RedundantIndicators(Exception):
    """The other indicators in T already span those at these positions."""

    def __init__(self, positions: Array) -> None:
        self.positions = positions


class Layout:
    """Where T's columns go: into the effects, or into the columns that are formed."""

    def __init__(self, T: IndicatorMatrix, weights: Array | None) -> None:
        self.T = T
        ones = np.flatnonzero((T.formed == 1).all(axis=0))[:1]
        self.constant = int(T.formed_at[ones[0]]) if len(ones) else None
        self.formed = np.delete(T.formed, ones, 1)
        self.formed_at = np.delete(T.formed_at, ones)
        self.slots = np.full(T.shape[1], -1)  # each position among the formed columns
        self.slots[self.formed_at] = np.arange(len(self.formed_at))
        self._weights = weights

    @cached_property
    def _has_base(self) -> list[bool]:
        return [bool((factor.codes < 0).any()) for factor in self.T.factors]

    @property
    def is_usable(self) -> bool:
        """Whether T spans the constant, as the effects do: by a column, or by its widest factor."""
        widest = int(np.argmax([len(factor.positions) for factor in self.T.factors]))
        return self.constant is not None or not self._has_base[widest]

    @cached_property
    def effects(self) -> AbsorbedEffects:
        """Level 0 of a factor is its base, if it has one. Raises if a column is redundant."""
        factors, has_base = self.T.factors, self._has_base
        empty = [np.delete(f.positions, f.codes[f.codes >= 0]) for f in factors]
        if sum(map(len, empty)):
            raise RedundantIndicators(np.concatenate(empty))
        effects = AbsorbedEffects(
            [f.codes + base for f, base in zip(factors, has_base, strict=True)], self._weights
        )
        spare = [
            factor.positions[~effects.solved[effects.levels(k)[has_base[k] :]]]
            for k, factor in enumerate(factors)
        ]
        if self.constant is not None and not has_base[effects.largest]:
            spare.append(factors[effects.largest].positions[-1:])
        if sum(map(len, spare)):
            raise RedundantIndicators(np.concatenate(spare))
        return effects

    @cached_property
    def contrasts(self) -> Any:
        """T's columns x levels. Only the largest factor's base is not pinned at 0."""
        effects, rows, columns, values = self.effects, [], [], []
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
        """The same dependence among all of T's columns."""
        effects = self.effects
        lengths = np.sqrt(self.T.sparse.power(2).T @ self.effects.root**2)
        mixtures = (error.null / error.lengths).T
        left = scale_rows(effects.root, mul(self.formed, mixtures))
        null = -(self.contrasts @ effects.coefficients(left))
        null[self.formed_at] = mixtures
        null = null.T * lengths
        null /= np.abs(null).max(axis=1, keepdims=True).clip(min=TINY)
        null[:, self.formed_at] += error.null * (lengths[self.formed_at] == 0)
        return CollinearColumns(null, np.where(lengths > 0, lengths, 1.0))


class _ListedColumns(FreeColumns):
    """The formed columns, addressed by their positions in T."""

    def __init__(self, formed: FreeColumns, layout: Layout) -> None:
        self.__dict__.update(formed.__dict__)
        self.constant, self.absorbed, self._slots = layout.constant, None, layout.slots

    def solving_rows(self, positions: Array) -> Array:
        return super().solving_rows(_formed_slots(self._slots, positions))


def _formed_slots(slots: Array, positions: Any) -> Array:
    if (slots[positions] < 0).any():
        raise IdentificationError(
            "A level of a large factor cannot be the treatment here. Make its indicator a column "
            "of its own, and merge that level with the factor's reference level."
        )
    return slots[positions]


class ListedFactorization(Factorization):
    """`inner` is the factorization with the factors absorbed, and only the other columns in T."""

    def __init__(self, inner: Factorization, layout: Layout) -> None:
        super().__init__(inner.controls, inner.ridge)
        self._inner, self._layout = inner, layout
        self.free = _ListedColumns(inner.free, layout)
        self.m = layout.T.shape[1]
        self.P, self.N, self.rank = inner.P, inner.N, inner.rank
        self.rounding_error, self.tolerance = inner.rounding_error, inner.tolerance

    def _with_ridge(self, ridge: float) -> Factorization:
        return ListedFactorization(self._inner.under(ridge), self._layout)

    def penalized(self, y: Array) -> Array:
        return self._inner.penalized(y)

    def penalized_weights(self, combinations: Any) -> Array:
        return self._inner.penalized_weights(combinations)

    @property
    def transfer(self) -> Array:
        return self._inner.transfer

    @property
    def imbalance_factor(self) -> Array:
        return self._inner.imbalance_factor

    def kernel_form(self, vectors: Array) -> Array:
        return self._inner.kernel_form(vectors)

    def spectrum(self, without: int | None = None) -> tuple[Array, Array]:
        slot = None if without is None else int(_formed_slots(self._layout.slots, without))
        return self._inner.spectrum(slot)

    def unpenalized(self, y: Array, split: tuple[Array, Array] | None = None) -> Array:
        split = split or self.free.split(y)
        layout = self._layout
        formed = self._inner.unpenalized(y, split)
        beta = scale_rows(self.controls.scale, self.penalized(split[0]))
        rest = y - mul(layout.formed, formed) - self.controls.columns.dot(beta)
        coefficients = layout.contrasts @ layout.effects.coefficients(self.free.weigh(rest))
        coefficients[layout.formed_at] = formed
        return coefficients

    def A(self, positions: Array | list[int]) -> Array:
        slots = self._layout.slots[np.asarray(positions, dtype=np.intp)]
        if (slots >= 0).all():
            return self._inner.A(slots)
        return self.free_weights(sp.identity(self.m, format="csr")[positions])

    def free_weights(self, combinations: Any) -> Array:
        layout = self._layout
        combinations = sp.csr_matrix(combinations)
        weights = self._inner.effect_weights(combinations @ layout.contrasts, layout.formed)
        if (formed := combinations[:, layout.formed_at]).nnz:
            weights += self._inner.free_weights(formed)
        return weights

    def images(self, positions: Array, weights: Array) -> Array:
        formed = (self._layout.slots[positions[positions < self.m]] >= 0).all()
        return self.controls.rdot(weights, sum_to_zero=bool(formed))

    @property
    def forms_indicators(self) -> bool:
        return bool(self.ridge)

    def fully_penalized(self) -> Symmetric:
        def formed() -> Symmetric:
            weights = self.free.root**2 if self.free.weighted else None
            W = self.controls.columns
            T = np.asarray(self._layout.T)
            design = factorize(W, T, weights, self.controls.standardize)
            return design.under(self.ridge).fully_penalized()

        return formed() if self.ridge else _FullyPenalized(self, formed)


class _FullyPenalized(Symmetric):
    """P + A'(I + L L')^-1 A for L = A W, by products alone.

    Without a ridge, LOO reads it only at rows that have no ordinary residual, and so its
    diagonals are computed only there. Anything more is left to the `formed` matrix.
    """

    def __init__(self, design: Factorization, formed: Callable[[], Symmetric]) -> None:
        self._design, self._form = design, formed
        self._rows = np.flatnonzero(~design.has_residual)
        # L vanishes on the row space of Q'W, so a basis of its null space carries all of it.
        controls = design.controls
        null = probe(design.q, design.q - design.rank)
        for _ in range(2 if null.size else 0):
            null = np.linalg.qr(null - design.penalized(controls.dot(null)))[0]
        imbalance = design.unpenalized(controls.columns.dot(scale_rows(controls.scale, null)))
        vectors, values, _ = thin_svd(imbalance)
        self._shrink = vectors * values / np.sqrt(1 + values**2)

    def dot(self, v: Array) -> Array:
        design = self._design
        columns = v.reshape(len(v), -1)
        tau = design.unpenalized(scale_rows(1 / design.free.root, columns))
        tau -= mul(self._shrink, mul(self._shrink.T, tau))
        return design.P.dot(v) + design.free_weights(tau.T).T.reshape(v.shape)

    @cached_property
    def _diagonals(self) -> Array:
        n = self._design.n
        diagonals = np.zeros((2, n))
        for some in block_slices(4 * n, len(self._rows)):
            rows = self._rows[some]
            columns = self.dot(1.0 * np.equal.outer(np.arange(n), rows))
            diagonals[:, rows] = columns[rows, np.arange(len(rows))], column_squares(columns)
        return diagonals

    @property
    def diagonal(self) -> Array:
        return self._diagonals[0]

    @property
    def squared_diagonal(self) -> Array:
        return self._diagonals[1]

    @cached_property
    def squared(self) -> Symmetric:
        return self._form().squared

    def blocks(self, rows: Array, basis: Array | None) -> Array:
        return self._form().blocks(rows, basis)

    def grouped(self, left: Array, right: Array, groups: Any) -> Square:
        return self._form().grouped(left, right, groups)


def factorize_listed(
    W: RawControls, T: IndicatorMatrix, weights: Array | None, standardize: bool
) -> Factorization:
    """A wide design holds n x n matrices anyway, and then T is simply formed."""
    layout = Layout(T, weights)
    if not layout.is_usable or W.q >= len(T) - len(layout.formed_at) - layout.effects.rank:
        return factorize(W, np.asarray(T), weights, standardize)
    try:
        inner = factorize(W, layout.formed, weights, standardize, layout.effects)
    except CollinearColumns as error:
        raise layout.collinear(error) from None
    return ListedFactorization(inner, layout)
