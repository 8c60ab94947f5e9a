"""Tables of any library: their column names, and their cells as plain numbers."""

import json
import sys
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.arrays import Host
from .._core.checks import compute_dtype
from .._core.errors import InputError, InputTypeError, listing, warn
from .._core.place import is_array

UNNAMED_INDEX = ("__index_level_", "__null_dask_index__")  # how such a column's name starts


class TableSource(ABC):
    """Responses that are no table, but may yield tables."""

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...] | None:
        """Of the columns, as `column_names` gives them."""

    @abstractmethod
    def matched(self, items: Sequence[str] | None) -> "TableSource":
        """The same source with these items, as `matched` gives them."""


def is_pandas(value: Any) -> bool:
    """Whether it is a DataFrame, without importing pandas."""
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].DataFrame)


def _is_dask(value: Any) -> bool:
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(value, module.DataFrame)


def other_table(value: Any) -> Any:
    """An Arrow, polars or similar table as narwhals sees it; None for anything else.

    An unnamed index that pandas has stored is none of its columns.
    """
    if is_array(value) or not hasattr(type(value), "columns"):
        return None
    import narwhals

    if hasattr(value, "to_struct_array") and not hasattr(value, "combine_chunks"):
        value = sys.modules["pyarrow"].Table.from_batches([value])  # a RecordBatch
    table = narwhals.from_native(value, pass_through=True)
    if not isinstance(table, narwhals.DataFrame | narwhals.LazyFrame):
        return None
    index = [name for name in table.collect_schema() if str(name).startswith(UNNAMED_INDEX)]
    return table.drop(index) if index else table


def _is_arrow(value: Any) -> bool:
    arrow = sys.modules.get("pyarrow")
    return arrow is not None and isinstance(value, arrow.Table | arrow.RecordBatch)


def without_index(table: Any, items: Sequence[str] | None) -> Any:
    """An Arrow table without the columns that were pandas' index, unless they are these items."""
    if not _is_arrow(table):
        return table
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    unwanted = [name for name in index if name in table.schema.names and name not in (items or ())]
    return table.drop_columns(unwanted) if unwanted else table


def column_names(responses: Any) -> tuple[str, ...] | None:
    """A table's column names as text; None for an array, and for columns numbered from 0."""
    if isinstance(responses, TableSource):
        return responses.names
    if is_pandas(responses) or _is_dask(responses):
        names = list(responses.columns)
    elif (table := other_table(responses)) is not None:
        names = table.collect_schema().names()
    else:
        return None
    return None if names == list(range(len(names))) else tuple(map(str, names))


def column_numbers(table: Any) -> tuple[str, ...] | None:
    """The names of a table whose columns are all named by numbers, in any order."""
    names = column_names(table) or (tuple(map(str, table.columns)) if is_pandas(table) else None)
    return names if names and all(map(str.isdecimal, names)) else None


def table_columns(table: Any) -> dict[str, list[Any]] | None:
    """The cells of a table that is not pandas' own, by column; None for anything else."""
    if column_names(table) is None:
        return None
    table = in_memory(table)
    return (
        table.to_dict("list") if is_pandas(table) else other_table(table).to_dict(as_series=False)
    )


def matched(responses: Any, items: Sequence[str] | None) -> Any:
    """The responses with these items in this order. Columns without names go by position."""
    if isinstance(responses, TableSource):
        return responses.matched(items)
    return in_order(responses, column_order(column_names(responses), items))


def in_order(responses: Any, order: list[int] | None) -> Any:
    """A table with the columns that `column_order` has found."""
    if order is None:
        return responses
    table = in_memory(responses)
    return table.iloc[:, order] if is_pandas(table) else other_table(table)[:, order].to_native()


def column_order(names: Sequence[str] | None, items: Sequence[str] | None) -> list[int] | None:
    """Each item's position among the named columns; None if they are to be taken as they are."""
    if names is None or names == items:
        return None
    if items is None:
        items = tuple(map(str, range(len(names))))
        if names == items or set(names) != set(items):
            return None
        warn(
            "The columns are numbered out of order, and were matched to the items by number. "
            "Pass an array to match them by position."
        )
    positions = {name: position for position, name in enumerate(names)}
    if absent := [item for item in items if item not in positions]:
        raise InputError(
            f"The rows lack the items {listing(absent)}. Add or rename those columns, or "
            "pass an array to match items by position."
        )
    if len(set(items)) < len(items) or sum(name in set(items) for name in names) > len(items):
        raise InputError(
            "Several columns share a name, so they cannot be matched to the items. Rename them, "
            "or pass an array to match items by position."
        )
    return [positions[item] for item in items]


def in_memory(responses: Any) -> Any:
    """A lazy table, such as Dask's, computed; anything else as it is."""
    if _is_dask(responses):
        return responses.compute()
    table = None if is_pandas(responses) else other_table(responses)
    return (
        table.collect().to_native()
        if table is not None and hasattr(table, "collect")
        else responses
    )


def table_cells(responses: Any) -> Any:
    """A table as a store or a sparse matrix; anything else as it is."""
    responses = in_memory(responses)
    if not is_pandas(responses):
        table = other_table(responses)
        return responses if table is None else TableStore(_decoded(table))
    if all(getattr(dtype, "fill_value", None) == 0 for dtype in responses.dtypes):
        matrix = responses.sparse.to_coo() if responses.size else None
        if matrix is not None and not np.isnan(matrix.data).any():
            return matrix
    return FrameStore(responses)


def _decoded(table: Any) -> Any:
    """With the values in the place of Arrow's dictionary columns, which narwhals takes for text."""
    if not _is_arrow(native := table.to_native()):
        return table
    types = sys.modules["pyarrow"].types
    for j, field in enumerate(native.schema):
        if types.is_dictionary(field.type):
            native = native.set_column(j, field.name, native[j].cast(field.type.value_type))
    return other_table(native)


def _not_numbers(columns: Sequence[object]) -> InputTypeError:
    return InputTypeError(
        f"The columns {listing(columns)} do not hold numbers. Drop them, or read the file "
        "with read_responses, which converts answers in words."
    )


class FrameStore:
    """A pandas DataFrame, converted a slice at a time, with NaN for a missing cell."""

    def __init__(self, frame: Any) -> None:
        kinds = [
            _numpy_dtype(frame, position, dtype) for position, dtype in enumerate(frame.dtypes)
        ]
        if other := [name for name, k in zip(frame.columns, kinds, strict=True) if k is None]:
            raise _not_numbers(other)
        self._frame, self.shape = frame, frame.shape
        self.dtype = np.result_type(
            *{kind for kind in kinds if kind is not None} or {np.dtype(float)}
        )
        self._plain = all(isinstance(d, np.dtype) and d.kind != "O" for d in frame.dtypes)
        if not self._plain:
            self.dtype = np.dtype(compute_dtype(self.dtype.name))

    def __getitem__(self, rows: slice) -> Host:
        part = self._frame.iloc[rows]
        if self._plain:
            return part.to_numpy(dtype=self.dtype)
        columns = [column.to_numpy(self.dtype, na_value=np.nan) for _, column in part.items()]
        return np.stack(columns, axis=1)


def _numpy_dtype(frame: Any, position: int, dtype: Any) -> np.dtype[Any] | None:
    """The type of the numbers in a column, however pandas wraps them; None for other things."""
    from pandas.api.types import infer_dtype

    if hasattr(dtype, "categories"):
        dtype = dtype.categories.dtype
    dtype = getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype))
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return dtype
    numeric = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
    return np.dtype(float) if infer_dtype(frame.iloc[:, position].dropna()) in numeric else None


class TableStore:
    """The same for a table of another library, through narwhals."""

    def __init__(self, table: Any) -> None:
        import narwhals

        schema = table.schema
        usable = {
            name: kind.is_numeric() or kind == narwhals.Boolean or _is_blank(table[name])
            for name, kind in schema.items()
        }
        if other := [name for name in schema if not usable[name]]:
            raise _not_numbers(other)
        narrow = (narwhals.Boolean, narwhals.Int8, narwhals.UInt8, narwhals.Int16, narwhals.Float32)
        is_narrow = all(kind in (*narrow, narwhals.UInt16) for kind in schema.values())
        self._cast = narwhals.all().cast(narwhals.Float32 if is_narrow else narwhals.Float64)
        self._table, self.shape = table, table.shape
        self.dtype = np.dtype(np.float32 if is_narrow else np.float64)

    def __getitem__(self, rows: slice) -> Host:
        return np.asarray(self._table[rows].select(self._cast).to_numpy(), self.dtype)


def _is_blank(column: Any) -> bool:
    """Whether it has only nulls. Arrow gives such a column of a batch no type."""
    return 0 < len(column) == column.null_count()


def is_table(value: Any) -> bool:
    """Whether it is a table in memory, of any library."""
    return is_pandas(value) or other_table(value) is not None


def with_cells(table: Any, items: Sequence[str] | None, cells: Host) -> Any:
    """A copy of a table in memory, in which the columns that match the items hold these cells.

    A column that holds them already stays as it is, unless it is sparse. So do other columns.
    """
    order = column_order(column_names(table), items)
    own = in_order(table, order)
    before = (FrameStore(own) if is_pandas(own) else TableStore(_decoded(other_table(own))))[:]
    is_same = ((before == cells) | (np.isnan(before) & np.isnan(cells))).all(axis=0)
    if is_pandas(own):
        is_same &= [not isinstance(kind, sys.modules["pandas"].SparseDtype) for kind in own.dtypes]
    changed = {order[j] if order else j: cells[:, j] for j in np.flatnonzero(~is_same).tolist()}
    if is_pandas(table):
        return _pandas_with(table, changed)
    names = other_table(table).columns
    by_name = {names[position]: column for position, column in changed.items()}
    return _arrow_with(table, by_name) if _is_arrow(table) else _other_with(table, by_name)


def _pandas_with(frame: Any, columns: dict[int, Host]) -> Any:
    """A column of float32 or float64 keeps its dtype, however it is wrapped."""
    pandas, frame = sys.modules["pandas"], frame.copy()
    for position, dtype in enumerate(frame.dtypes):
        if position in columns:
            kept = getattr(dtype, "numpy_dtype", dtype) in (np.float32, np.float64)
            column = pandas.Series(columns[position], frame.index, dtype if kept else np.float64)
            frame.isetitem(position, column.array if kept else column.to_numpy())
    return frame


def _arrow_with(table: Any, columns: dict[str, Host]) -> Any:
    """What pandas has noted of a column's type must change too, or it would convert it back."""
    arrow, noted = sys.modules["pyarrow"], table.schema.pandas_metadata
    for name, values in columns.items():
        position = table.schema.get_field_index(name)
        dtype = "float32" if table.schema.types[position] == arrow.float32() else "float64"
        table = table.set_column(position, name, arrow.array(values.astype(dtype)))
        for note in noted["columns"] if noted else ():
            if note.get("field_name") == name:
                note.update(pandas_type=dtype, numpy_type=dtype, metadata=None)
    if noted is None:
        return table
    return table.replace_schema_metadata(table.schema.metadata | {b"pandas": json.dumps(noted)})


def _other_with(native: Any, columns: dict[str, Host]) -> Any:
    import narwhals

    table = narwhals.from_native(native, eager_only=True)
    schema, backend = table.schema, table.implementation
    dtypes = {
        name: "float32" if schema[name] == narwhals.Float32 else "float64" for name in columns
    }
    filled = [
        narwhals.new_series(name, values.astype(dtypes[name]), backend=backend)
        for name, values in columns.items()
    ]
    return (table.with_columns(filled) if filled else table.clone()).to_native()
