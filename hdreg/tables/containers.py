"""Frames and single columns of any library as pandas objects, with every value unchanged."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hdreg.errors import DataError
from hdreg.numerics.arrays import Array
from hdreg.tables.lazy import collected, is_lazy

EXACT_INTEGERS = 2**53  # beyond this, float64 merges neighbouring whole numbers


def _library(value: Any) -> str:
    """The package that defines the value's type, such as "polars", found without importing it."""
    return type(value).__module__.partition(".")[0]


def is_table(value: Any) -> bool:
    """Whether this has named columns, as a pandas or polars frame or an Arrow table has."""
    if hasattr(value, "dask") and getattr(value, "ndim", None) == 1:  # its Series have `columns`
        return False
    return is_lazy(value) or hasattr(value, "columns") or hasattr(value, "column_names")


def has_named_columns(value: Any) -> bool:
    """Whether this is a table or a dict of columns. SciPy's DOK matrix is a dict, but of cells."""
    return is_table(value) or (isinstance(value, dict) and not hasattr(value, "toarray"))


def is_array(value: Any) -> bool:
    """Whether this holds a sequence of values, as a column or a table does."""
    if isinstance(value, list | tuple | range):
        return True
    if _library(value) == "pyarrow":
        return hasattr(value, "null_count") or is_table(value)
    shape = None if isinstance(value, type) else getattr(value, "shape", None)
    return isinstance(shape, tuple) and len(shape) > 0


def is_matrix(value: Any) -> bool:
    """Whether this has rows and columns, as a frame or an array of any library has."""
    return len(getattr(value, "shape", ())) == 2


def has_own_index(value: Any) -> bool:
    """Whether the rows of this input carry labels, so that they can be matched by label.

    pandas objects do, even with the default index 0, 1, 2, ..., and so does a dict with a Series in
    it. An Arrow table does if it holds, as columns, the index of the pandas frame that it came
    from. Arrays and polars frames do not.
    """
    if isinstance(value, Mapping):
        return any(isinstance(column, pd.Series) for column in value.values())
    if _library(value) == "pyarrow":
        schema = getattr(value, "schema", None)
        metadata = getattr(schema, "pandas_metadata", None) or {}
        # A RangeIndex is described by a dict, and has no column.
        names = [name for name in metadata.get("index_columns", ()) if isinstance(name, str)]
        return bool(names) and set(names) <= set(value.schema.names)
    return hasattr(value, "index") and not callable(value.index)  # a list's index is a method


def as_frame(data: Any) -> pd.DataFrame:
    """The data as a pandas frame, from pandas, polars, Arrow or a dict of columns.

    A pandas frame is returned itself, not a copy. Anything else with `to_pandas` serves too, and a
    lazy frame is computed whole.
    """
    if is_lazy(data):
        return as_frame(collected(data))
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
        "The data must be a pandas, polars or Dask frame or an Arrow table, not "
        f"{_library(data)}.{type(data).__name__}. Convert it; for arrays, use HDOLS(y, W, T)."
    )


def row_as_frame(row: pd.Series, levels: Sequence[Any] = (None,)) -> pd.DataFrame:
    """A frame of one row, from a Series such as `df.iloc[3]` gives.

    The Series' name becomes the row's label, or 0 if it has none. `levels` names the levels of the
    index that the row came from. They are restored, as a formula may use them as columns.
    """
    label = 0 if row.name is None else row.name
    if isinstance(label, tuple) and len(label) == len(levels) > 1:
        index = pd.MultiIndex.from_tuples([label], names=levels)
    else:
        named = len(levels) == 1 and row.name is not None
        index = pd.Index([label], name=levels[0] if named else None, tupleize_cols=False)
    # A row of mixed types is held as objects, so each column must find its type again.
    return pd.DataFrame(row.to_numpy()[None], index, row.index, copy=True).infer_objects()


def as_column(values: Any) -> pd.Series | None:
    """One column of any library as a Series, or None if `values` is not one column.

    A list, an array of shape (n,) or (n, 1), and a table of one column all count. A pandas index is
    kept, a Dask collection is computed, and the masked entries of a masked array become missing.
    """
    if hasattr(values, "dask"):
        values = values.compute()
    if is_table(values):
        frame = as_frame(values)
        return plain_column(frame.iloc[:, 0]) if frame.shape[1] == 1 else None
    if isinstance(values, pd.Series):
        return plain_column(values)
    if _library(values) == "polars":
        if not is_array(values):  # an expression, such as pl.col("w")
            return None
        return pd.Series(_from_polars(values), name=values.name or None)
    if _library(values) == "pyarrow" and is_array(values):
        return plain_column(pd.Series(pd.arrays.ArrowExtensionArray(values)))
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        flat = values.to_flat_index() if isinstance(values, pd.MultiIndex) else values
        return plain_column(pd.Series(flat, copy=True))
    if isinstance(values, list | tuple | range):
        return _from_objects(values)
    if not is_array(values) or values.shape[1:] not in ((), (1,)):
        return None
    if hasattr(values, "toarray"):  # a sparse matrix
        values = values.toarray()
    column = pd.Series(np.array(values).ravel())
    if not np.ma.is_masked(values):
        return column
    if column.dtype.kind in "biu":  # a nullable type, so that whole numbers stay whole
        column = column.convert_dtypes()
    return column.mask(np.ma.getmaskarray(values).ravel())


def plain_column(values: pd.Series) -> pd.Series:
    """A column like this one, without the storage details that would change how it is read.

    A sparse column becomes dense, an Arrow dictionary a categorical, and nullable or Arrow floats
    become NumPy floats. Any other column is returned itself.
    """
    dtype = values.dtype
    if isinstance(dtype, pd.SparseDtype):
        return pd.Series(sparse_to_dense(values.array), values.index, name=values.name)
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        return pd.Series(_arrow_as_categorical(values.array), values.index, name=values.name)
    if dtype.kind == "f" and not isinstance(dtype, np.dtype):  # NaN and null are both missing
        floats = values.to_numpy(dtype=dtype.numpy_dtype, na_value=np.nan)
        return pd.Series(floats, values.index, name=values.name)
    return values


def _arrow_as_categorical(array: Any) -> pd.Categorical:
    """The categorical for a pandas array that holds an Arrow dictionary."""
    return array.__arrow_array__().to_pandas().array


def sparse_to_dense(array: pd.arrays.SparseArray) -> Array:
    """All the values (n,) of a pandas sparse array. A fill value of NA or None becomes NaN."""
    if array.fill_value is not pd.NA and array.fill_value is not None:
        return array.to_dense()
    dtype = float if array.sp_values.dtype.kind == "f" else object  # whole numbers stay exact
    dense = np.full(len(array), np.nan, dtype)
    dense[array.sp_index.to_int_index().indices] = array.sp_values
    return dense


def _from_objects(values: Sequence[Any]) -> pd.Series:
    """A list, tuple or range as a Series, in which large whole numbers keep every digit.

    pandas turns whole numbers into floats to make room for a None. From 2**53 on, that would merge
    identifiers, so such a column holds Python's own objects instead.
    """
    column = pd.Series(values, dtype=object if len(values) == 0 else None)
    large = column.dtype.kind == "f" and column.abs().max() >= EXACT_INTEGERS
    return pd.Series(values, dtype=object) if large else column


def _from_polars(column: Any) -> Any:
    """The values of a polars column, as a NumPy or pandas array.

    polars' own to_pandas needs pyarrow, which its users may not have. Integers with nulls become
    nullable integers, not floats, an Enum keeps the order of its levels, and dates their zone.
    """
    kind = str(column.dtype)
    if kind.startswith("Enum"):
        return pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list())
    if kind.startswith("Categorical"):
        return pd.Categorical(column.to_list())
    if kind.startswith(("Array(Float", "Array(Int", "Array(UInt")):
        return _from_polars(column.arr.to_list())  # an array for each row, and no Python floats
    if kind.startswith("List"):  # polars 1.0 makes an empty array of a null
        return np.where(column.is_null().to_numpy(), np.array(None), column.to_numpy())
    if kind.startswith(("Struct", "Array", "Int128", "UInt128")):
        return pd.Series(column.to_list(), dtype=object).to_numpy()
    if zone := getattr(column.dtype, "time_zone", None):  # to_numpy gives universal time
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(zone).array
    if column.dtype.is_integer() and column.null_count():
        filled = column.fill_null(0).to_numpy()
        nulls = column.is_null().to_numpy()
        return pd.arrays.IntegerArray(filled, nulls, copy=True)
    return column.to_numpy()


def _from_arrow_table(table: Any) -> pd.DataFrame:
    """An Arrow table as a pandas frame, in which integers with nulls stay integers.

    to_pandas makes floats of them, which merges long identifiers, so those columns are put back.
    """
    import pyarrow as pa

    try:
        frame = table.to_pandas()
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):  # a column that NumPy has no type for
        return table.to_pandas(types_mapper=pd.ArrowDtype)
    integers_with_nulls = {
        name: column
        for name, column in zip(table.schema.names, table.columns, strict=True)
        if column.null_count and pa.types.is_integer(column.type)
    }
    if not integers_with_nulls:
        return frame
    for position, name in enumerate(map(str, frame.columns)):
        if name in integers_with_nulls:
            frame.isetitem(position, pd.arrays.ArrowExtensionArray(integers_with_nulls[name]))
    return frame


def _from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    """A dict of columns as a frame. A dict of scalars gives one row.

    Series are aligned by label. Arrays have no labels, so any Series beside them must all have the
    same index.
    """
    columns = dict(data)
    indexes = []
    has_arrays = False
    for name, values in data.items():
        if isinstance(values, pd.Series):
            indexes.append(values.index)
        elif is_array(values):
            has_arrays = True
            column = None if type(values) is np.ndarray else as_column(values)
            if column is not None:  # without its made-up index, which pandas would align
                columns[name] = column.to_numpy() if column.dtype == object else column.array
    if has_arrays and not all(index.equals(indexes[0]) for index in indexes):
        raise DataError(
            "The data mixes plain arrays with Series whose indexes differ, so the arrays' rows "
            "could belong to either. Make a DataFrame of it first."
        )
    only_scalars = not (
        indexes or has_arrays or any(isinstance(values, Mapping) for values in data.values())
    )
    try:
        return pd.DataFrame(columns, index=[0] if only_scalars else None)
    except ValueError as error:
        raise DataError(f"The data cannot be made into a table: {error}.") from error
