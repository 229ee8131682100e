"""Notice when columns that are read in place have changed since their first reading.

The fingerprint of a column w (n,) is the number r'w, for one fixed vector r of standard normal
draws. A change d moves it by r'd, which is about as large as the length of d. So one number for
each column stands in for a copy of the data.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from hdreg.errors import DataError
from hdreg.numerics.arrays import Floats, Positions
from hdreg.numerics.blas import column_lengths, mul, probe

NOT_FINITE = 0.7390851  # stands in for NaN and infinity: any number that data will not hold
SUMMED = 1e-10  # of a column's length; BLAS may sum in another order each time


@lru_cache(maxsize=2)
def mixture(rows: int) -> Floats:
    """The fixed standard normal vector r (rows,) that every fingerprint is taken with."""
    return probe(rows, 1)[:, 0]


def _finite(block: Floats) -> Floats:
    """A copy of the block with `NOT_FINITE` in place of NaN and infinities."""
    return np.where(np.isfinite(block), block, NOT_FINITE)


def fingerprints(block: Floats) -> Floats:
    """The fingerprint r'w of each column of a float64 block (n, b), as an array (b,).

    NaN and infinities count as `NOT_FINITE`, so that a column with gaps can be compared too.
    """
    prints = mul(block.T, mixture(len(block)))
    gapped = np.flatnonzero(~np.isfinite(prints))
    if len(gapped):
        prints[gapped] = mul(_finite(block[:, gapped]).T, mixture(len(block)))
    return prints


def lengths(block: Floats) -> Floats:
    """The Euclidean length of each column, (b,), with NaN and infinities as `NOT_FINITE`."""
    with np.errstate(over="ignore"):
        norms = column_lengths(block)
        gapped = np.flatnonzero(~np.isfinite(norms))
        norms[gapped] = column_lengths(_finite(block[:, gapped]))
    return norms


class Guard:
    """A watch on some columns, which raises DataError when one differs from its first reading.

    It keeps the first fingerprint of each of its `columns`. A later one may differ by `rounding`
    times the column's size. `what` names the data in the message.
    """

    def __init__(self, columns: int, what: str, rounding: float = SUMMED) -> None:
        self._first = np.full(columns, np.nan)  # NaN until the column is first read
        self._what = what
        self._rounding = rounding

    def check(self, columns: slice | Positions, block: Floats) -> None:
        """Raise DataError if `block`, the present values of these columns, has changed.

        A column's size is the larger of its length and its absolute fingerprint. The fingerprint
        alone can be near 0 by chance, which would make rounding look like a change. A column's
        first reading is recorded, and never raises.
        """
        now = fingerprints(block)
        sizes = np.zeros(block.shape[1])
        with np.errstate(invalid="ignore"):
            change = np.abs(now - self._first[columns])
            differ = np.flatnonzero(change > self._rounding * abs(now))
        sizes[differ] = lengths(block[:, differ])  # a second pass, so only where it decides
        self.compare(columns, now, np.maximum(sizes, np.abs(now)))

    def checked_product(self, block: Floats, vectors: Floats) -> Floats:
        """The product block' vectors, after a check that the block has not changed.

        `block` (n, k) holds all the watched columns. For vectors (n, r), the mixture joins them as
        one more column, so the fingerprints cost no pass of their own. Only the columns whose
        fingerprints then disagree get the full `check`, or all if over 1% do.
        """
        if vectors.ndim == 1:
            self.check(slice(None), block)
            return mul(block.T, vectors)
        products = mul(block.T, np.column_stack([vectors, mixture(len(block))]))
        now = products[:, -1]
        with np.errstate(invalid="ignore"):
            agrees = np.abs(now - self._first) <= self._rounding * abs(self._first)
        suspects = np.flatnonzero(~agrees)  # with the columns that were never read before
        if len(suspects) > len(now) // 100:
            self.check(slice(None), block)
        elif len(suspects):
            self.check(suspects, block[:, suspects])
        return products[:, :-1]

    def compare(self, columns: slice | Positions, now: Floats, sizes: Floats) -> None:
        """Raise DataError if a fingerprint in `now` differs from that column's first one.

        It may differ by the rounding times the column's entry in `sizes`. For a column that is read
        for the first time, the fingerprint is recorded.
        """
        first = self._first[columns]
        with np.errstate(invalid="ignore"):
            changed = np.abs(now - first) > self._rounding * sizes
        if changed.any():
            raise DataError(
                f"{self._what} has changed since the fit. Large data is read in place: fit again, "
                "or fit on a copy."
            )
        self._first[columns] = np.where(np.isnan(first), now, first)
