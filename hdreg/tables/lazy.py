"""Frames that are not yet computed: a polars LazyFrame, and a Dask DataFrame."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from hdreg.errors import counted
from hdreg.memory import require_memory

_SAMPLED_CELLS = 2**18  # of the first rows, from which the size of a row is judged
_COPIES = 2  # the parts that are computed, and the frame that joins them


def is_lazy(data: Any) -> bool:
    """Whether this is a polars LazyFrame or a Dask DataFrame, judged without importing either."""
    is_dask_frame = hasattr(type(data), "map_partitions") and hasattr(type(data), "assign")
    return is_dask_frame or _is_polars(data)


def _is_polars(data: Any) -> bool:
    return type(data).__name__ == "LazyFrame" and hasattr(data, "collect_schema")


def column_names(data: Any) -> list[Any]:
    """The names of a lazy frame's columns, for which no row is read."""
    return data.collect_schema().names() if _is_polars(data) else list(data.columns)


def collected(data: Any, names: Sequence[str] | None = None) -> Any:
    """A lazy frame computed, as a polars or pandas one, with only the columns of these `names`.

    It raises SizeError first if they would not fit in memory.
    """
    columns = column_names(data)
    wanted = set(map(str, columns) if names is None else names)
    positions = [k for k, name in enumerate(columns) if str(name) in wanted] or [0]
    columns = [columns[position] for position in positions]
    sampled = min(max(_SAMPLED_CELLS // max(len(columns), 1), 10), 1000)
    if _is_polars(data):
        import polars as pl

        data = data.select(pl.nth(positions))  # by position, as a name may look like a pattern
        rows, first = data.select(pl.len()).collect().item(), data.head(sampled).collect()
        size = first.estimated_size()
    else:
        data = data[columns]
        rows, first = len(data), data.partitions[0].map_partitions(_head, sampled).compute()
        size = first.memory_usage(deep=True).sum()
    row_bytes = size / len(first) if len(first) else 8.0 * len(columns)
    what = f"Reading {counted(len(columns), 'column')} and {rows:,} rows of the lazy frame"
    advice = "Filter its rows or use fewer columns; or pass many as a Dask array M, in block(M)."
    require_memory(_COPIES * rows * row_bytes, what, advice)
    return data.collect() if _is_polars(data) else data.compute()


def _head(partition: Any, rows: int) -> Any:
    return partition.head(rows)
