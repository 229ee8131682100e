"""Runs of columns that are small enough to hold, and large enough for BLAS to be fast."""

from __future__ import annotations

from collections.abc import Iterator

BLOCK_CELLS = 2**20
_CACHE_CELLS = 2**18


def block_slices(rows: int, columns: int) -> Iterator[slice]:
    # BLAS needs about a thousand columns at a time to reach full speed on a Gram product.
    width = max(BLOCK_CELLS // max(rows, 1), min(1024, 8 * BLOCK_CELLS // max(rows, 1)), 1)
    return (slice(start, min(start + width, columns)) for start in range(0, columns, width))


def cache_slices(rows: int, columns: int) -> Iterator[slice]:
    """Narrower runs, for work of little arithmetic, which is fastest inside the cache."""
    width = max(_CACHE_CELLS // max(rows, 1), min(64, BLOCK_CELLS // max(rows, 1)), 1)
    return (slice(start, min(start + width, columns)) for start in range(0, columns, width))
