"""Frames and single columns of any library as pandas objects, with every value unchanged."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hdreg.errors import DataError

EXACT_INTEGERS = 2**53  # beyond this, float64 merges neighbouring whole numbers


def _library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def is_table(value: Any) -> bool:
    return hasattr(value, "columns") or hasattr(value, "column_names")


def is_array(value: Any) -> bool:
    """Whether this holds a sequence of values, as a column or a table does."""
    if isinstance(value, list | tuple | range):
        return True
    if _library(value) == "pyarrow":
        return hasattr(value, "null_count") or is_table(value)
    shape = None if isinstance(value, type) else getattr(value, "shape", None)
    return isinstance(shape, tuple) and len(shape) > 0


def has_own_index(value: Any) -> bool:
    """Whether its rows carry labels. An Arrow table may hold those of the frame it came from."""
    if isinstance(value, Mapping):
        return any(isinstance(column, pd.Series) for column in value.values())
    if _library(value) == "pyarrow":
        stored = getattr(getattr(value, "schema", None), "pandas_metadata", None) or {}
        names = [name for name in stored.get("index_columns", ()) if isinstance(name, str)]
        return bool(names) and set(names) <= set(value.schema.names)
    return hasattr(value, "index") and not callable(value.index)


def as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        if isinstance(data.columns, pd.MultiIndex):
            raise DataError("The columns have several levels. Flatten them to single names first.")
        return data
    if _library(data) == "polars" and hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    if _library(data) == "pyarrow" and is_table(data):
        return as_frame(_from_arrow_table(data))
    if hasattr(data, "to_pandas"):
        return as_frame(data.to_pandas())
    if isinstance(data, Mapping):
        return _from_mapping(data)
    raise DataError(
        f"The data must be a pandas or polars DataFrame or an Arrow table, not "
        f"{type(data).__name__}. Collect a lazy frame first; for arrays, use HDOLS(y, W, T)."
    )


def row_as_frame(row: pd.Series, levels: Sequence[Any] = (None,)) -> pd.DataFrame:
    """One row, as `df.iloc[3]` gives it. `levels` names the index that it came from."""
    label = 0 if row.name is None else row.name
    if isinstance(label, tuple) and len(label) == len(levels) > 1:
        index = pd.MultiIndex.from_tuples([label], names=levels)
    else:
        named = len(levels) == 1 and row.name is not None
        index = pd.Index([label], name=levels[0] if named else None, tupleize_cols=False)
    return pd.DataFrame(row.to_numpy()[None], index, row.index, copy=True).infer_objects()


def as_column(values: Any) -> pd.Series | None:
    """One column, with its own index if it has one. None if it has another shape."""
    if hasattr(values, "dask"):
        values = values.compute()
    if is_table(values):
        frame = as_frame(values)
        return plain(frame.iloc[:, 0]) if frame.shape[1] == 1 else None
    if isinstance(values, pd.Series):
        return plain(values)
    if _library(values) == "polars":
        return pd.Series(_from_polars(values), name=values.name or None)
    if _library(values) == "pyarrow" and is_array(values):
        return plain(pd.Series(pd.arrays.ArrowExtensionArray(values)))
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        flat = values.to_flat_index() if isinstance(values, pd.MultiIndex) else values
        return plain(pd.Series(flat, copy=True))
    if isinstance(values, list | tuple | range):
        return _from_objects(values)
    if not is_array(values) or values.shape[1:] not in ((), (1,)):
        return None
    values = values.toarray() if hasattr(values, "toarray") else values
    column = pd.Series(np.array(values).ravel())
    if not np.ma.is_masked(values):
        return column
    nullable = column.convert_dtypes() if column.dtype.kind in "biu" else column
    return nullable.mask(np.ma.getmaskarray(values).ravel())


def plain(values: pd.Series) -> pd.Series:
    """A column without the storage details that would change how it is read."""
    dtype = values.dtype
    if isinstance(dtype, pd.SparseDtype):
        return pd.Series(sparse_to_dense(values.array), values.index, name=values.name)
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        return pd.Series(_arrow_levels(values.array), values.index, name=values.name)
    if dtype.kind == "f" and not isinstance(dtype, np.dtype):  # NaN and null are both missing
        floats = values.to_numpy(dtype=dtype.numpy_dtype, na_value=np.nan)
        return pd.Series(floats, values.index, name=values.name)
    return values


def _arrow_levels(array: Any) -> pd.Categorical:
    return array.__arrow_array__().to_pandas().array


def sparse_to_dense(array: Any) -> Any:
    if array.fill_value is not pd.NA and array.fill_value is not None:
        return array.to_dense()
    dense = np.full(len(array), np.nan, float if array.sp_values.dtype.kind == "f" else object)
    dense[array.sp_index.to_int_index().indices] = array.sp_values
    return dense


def _from_objects(values: Sequence[Any]) -> pd.Series:
    """pandas would turn whole numbers into floats to make room for a None."""
    column = pd.Series(values, dtype=object if len(values) == 0 else None)
    large = column.dtype.kind == "f" and column.abs().max() >= EXACT_INTEGERS
    return pd.Series(values, dtype=object) if large else column


def _from_polars(column: Any) -> Any:
    """polars' own to_pandas needs pyarrow, which its users may not have."""
    kind = str(column.dtype)
    if kind.startswith("Enum"):
        return pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list())
    if kind.startswith("Categorical"):
        return pd.Categorical(column.to_list())
    if kind.startswith(("Struct", "Array", "Int128", "UInt128")):
        return pd.Series(column.to_list(), dtype=object).to_numpy()
    if column.dtype.is_integer() and column.null_count():
        filled = column.fill_null(0).to_numpy()
        nulls = column.is_null().to_numpy()
        return pd.arrays.IntegerArray(filled, nulls, copy=True)
    return column.to_numpy()


def _from_arrow_table(table: Any) -> pd.DataFrame:
    import pyarrow as pa

    try:
        frame = table.to_pandas()
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):  # a column that NumPy has no type for
        return table.to_pandas(types_mapper=pd.ArrowDtype)
    gapped = {
        name: column
        for name, column in zip(table.schema.names, table.columns, strict=True)
        if column.null_count and pa.types.is_integer(column.type)
    }
    for at, name in enumerate(map(str, frame.columns) if gapped else ()):
        if name in gapped:
            frame.isetitem(at, pd.arrays.ArrowExtensionArray(gapped[name]))
    return frame


def _from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    columns = dict(data)
    labelled = []
    unlabelled = False
    for name, values in data.items():
        if isinstance(values, pd.Series):
            labelled.append(values.index)
        elif is_array(values):
            unlabelled = True
            if type(values) is not np.ndarray and (column := as_column(values)) is not None:
                columns[name] = column.to_numpy() if column.dtype == object else column.array
    if unlabelled and not all(index.equals(labelled[0]) for index in labelled):
        raise DataError(
            "The data mixes plain arrays with Series whose indexes differ, so the arrays' rows "
            "could belong to either. Make a DataFrame of it first."
        )
    scalars = not (labelled or unlabelled or any(isinstance(v, Mapping) for v in data.values()))
    try:
        return pd.DataFrame(columns, index=[0] if scalars else None)
    except ValueError as error:
        raise DataError(f"The data cannot be made into a table: {error}.") from error
