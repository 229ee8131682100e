"""Runs of columns that are small enough to hold, and large enough for BLAS to be fast."""

from __future__ import annotations

from collections.abc import Iterator

BLOCK_CELLS = 2**20
_CACHE_CELLS = 2**18


def block_slices(rows: int, columns: int) -> Iterator[slice]:
    """Consecutive slices that cut the columns of a (rows, columns) matrix into blocks.

    A block has about BLOCK_CELLS entries, or up to eight times as many if the columns are long, and
    at least one column. Any batch of items can be cut so, with `rows` as the entries that one item
    needs.
    """
    rows = max(rows, 1)
    # BLAS needs about a thousand columns at a time to reach full speed on a Gram product.
    for_speed = min(1024, 8 * BLOCK_CELLS // rows)
    width = max(BLOCK_CELLS // rows, for_speed, 1)
    return (slice(start, min(start + width, columns)) for start in range(0, columns, width))


def cache_slices(rows: int, columns: int) -> Iterator[slice]:
    """Consecutive slices that cut the columns of a (rows, columns) matrix into narrow blocks.

    They are narrower than `block_slices`, as work of little arithmetic is fastest inside the cache.
    """
    rows = max(rows, 1)
    for_speed = min(64, BLOCK_CELLS // rows)
    width = max(_CACHE_CELLS // rows, for_speed, 1)
    return (slice(start, min(start + width, columns)) for start in range(0, columns, width))
