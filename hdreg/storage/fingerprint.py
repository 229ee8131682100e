"""Notice when columns that are read in place have changed since their first reading."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from hdreg.errors import DataError
from hdreg.numerics.arrays import Array
from hdreg.numerics.blas import column_lengths, mul, probe

NOT_FINITE = 0.7390851  # stands in for NaN and infinity: any number that data will not hold
SUMMED = 1e-10  # of a column's length; BLAS may sum in another order each time


@lru_cache(maxsize=2)
def mixture(rows: int) -> Array:
    return probe(rows, 1)[:, 0]


def _finite(block: Array) -> Array:
    return np.where(np.isfinite(block), block, NOT_FINITE)


def fingerprints(block: Array) -> Array:
    """One fixed random combination of each float64 column."""
    prints = mul(block.T, mixture(len(block)))
    if len(gapped := np.flatnonzero(~np.isfinite(prints))):
        prints[gapped] = mul(_finite(block[:, gapped]).T, mixture(len(block)))
    return prints


def lengths(block: Array) -> Array:
    with np.errstate(over="ignore"):
        found = column_lengths(block)
        gapped = np.flatnonzero(~np.isfinite(found))
        found[gapped] = column_lengths(_finite(block[:, gapped]))
    return found


class Guard:
    """Keeps each column's first fingerprint, and raises DataError when a later one differs."""

    def __init__(self, columns: int, what: str, rounding: float = SUMMED) -> None:
        self._first = np.full(columns, np.nan)
        self._what = what
        self._rounding = rounding

    def check(self, columns: slice | Array, block: Array) -> None:
        now = fingerprints(block)
        sizes = np.zeros(block.shape[1])
        with np.errstate(invalid="ignore"):
            differ = np.flatnonzero(np.abs(now - self._first[columns]) > self._rounding * abs(now))
        sizes[differ] = lengths(block[:, differ])  # a second pass, so only where it decides
        self.compare(columns, now, np.maximum(sizes, np.abs(now)))

    def checked_product(self, block: Array, vectors: Array) -> Array:
        """block' vectors for all the columns. A matrix product takes the check along for free."""
        if vectors.ndim == 1:
            self.check(slice(None), block)
            return mul(block.T, vectors)
        products = mul(block.T, np.column_stack([vectors, mixture(len(block))]))
        now = products[:, -1]
        with np.errstate(invalid="ignore"):
            doubted = np.flatnonzero(
                ~(np.abs(now - self._first) <= self._rounding * abs(self._first))
            )
        if len(doubted) > len(now) // 100:
            self.check(slice(None), block)
        elif len(doubted):
            self.check(doubted, block[:, doubted])
        return products[:, :-1]

    def compare(self, columns: slice | Array, now: Array, sizes: Array) -> None:
        first = self._first[columns]
        with np.errstate(invalid="ignore"):
            changed = np.abs(now - first) > self._rounding * sizes
        if changed.any():
            raise DataError(
                f"{self._what} has changed since the fit. Large data is read in place: fit again, "
                "or fit on a copy."
            )
        self._first[columns] = np.where(np.isnan(first), now, first)
