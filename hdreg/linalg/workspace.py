"""The memory that each solver needs, which is checked before it starts.

A design has n rows, q penalized and m free columns, and absorbed effects of rank `absorbed`. The
counts of cells are measured peaks of a fit with its summary. A statistic that needs much more
checks for itself. See docs/scale.md, "Memory limits".
"""

from __future__ import annotations

from hdreg.memory import require_memory
from hdreg.numerics.blocks import BLOCK_CELLS

_ADVICE = (
    "If W is what fills the memory, pass it in block() as a sparse matrix or a Dask array, which "
    "are read a block at a time. The rest grows with the rows times min(rows, columns)."
)


def require_workspace(
    n: int,
    q: int,
    m: int,
    sparse: bool,
    data: float = 0.0,
    absorbed: int = 0,
    entries: int = 0,
    lazy: bool = False,
) -> None:
    """Raise SizeError unless the first solver to be tried fits in memory.

    `data` is the bytes that are still to be allocated for the data itself. `entries` counts the
    stored values of a sparse W, if they are known. A `lazy` W is one in Dask.
    """
    if q >= n - m - absorbed:
        squares = 5 if lazy else 3  # Dask's chunks each return a Gram matrix
        cells = squares * n * n + _beside_wide(n, q, m, absorbed)
    elif sparse:
        blocks = 5 * min(n * q, BLOCK_CELLS) // 2  # of the basis, formed for the leverages
        cells = 8 * q * q + 5 * entries + max(blocks, _beside_tall(n, m, absorbed))
    else:
        cells = _tall_cells(n, q, m, absorbed)
    require_memory(8.0 * cells + data, f"Fitting {n:,} rows and {q + m:,} columns", _ADVICE)


def require_refinement_room(n: int, q: int, m: int, absorbed: int) -> None:
    """Raise SizeError unless a wide design's second Gram product fits in memory."""
    _require_for_condition(10 * n * n + _beside_wide(n, q, m, absorbed), n, q + m)


def require_qr_room(n: int, q: int, m: int, absorbed: int, width: int) -> None:
    """Raise SizeError unless the QR route fits in memory, on `width` reduced columns."""
    if q < n - m - absorbed:
        cells = _tall_cells(n, q, m, absorbed)
    else:
        cells = 5 * n * (n + width) + _beside_wide(n, q, m, absorbed)
    _require_for_condition(cells, n, q + m)


def require_spectrum_room(n: int, rank: int) -> None:
    """Raise SizeError unless there is room to find and to use `rank` eigenvectors of length n."""
    what = f"Decomposing {n:,} rows into {rank:,} directions"
    require_memory(20.0 * n * rank + 16.0 * rank**2, what, "Use fewer rows or columns.")


def _require_for_condition(cells: int, rows: int, columns: int) -> None:
    """Raise SizeError unless there is room for these cells, which a faster route would spare."""
    what = f"Fitting {rows:,} rows and {columns:,} columns by QR, as their condition requires,"
    require_memory(8.0 * cells, what, "Try standardize=True, or fewer rows.")


def _tall_cells(n: int, q: int, m: int, absorbed: int) -> int:
    """The floats of a tall dense fit, whose one copy of W becomes its basis in place."""
    return n * q + 6 * q * q + _beside_tall(n, m, absorbed)


def _beside_tall(n: int, m: int, absorbed: int) -> int:
    """The floats that a tall fit holds for its free terms, and in vectors of length n."""
    vectors = 60 if absorbed else 30
    return n * (7 * m + vectors)


def _beside_wide(n: int, q: int, m: int, absorbed: int) -> int:
    """The floats that a wide fit holds for its free terms, and in vectors of length q."""
    return 6 * n * (m + absorbed) + 22 * q
