"""Masked arrays and DataFrames as stores of plain numbers, with NaN for a missing cell."""

import sys
from typing import Any

import numpy as np

from .._core.checks import compute_dtype
from .._core.errors import InputTypeError, listing
from .._core.place import Host


def is_data_frame(value: Any) -> bool:
    """Whether this is a pandas DataFrame, without importing pandas."""
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].DataFrame)


class MaskedStore:
    """A masked array, filled a slice at a time."""

    def __init__(self, array: Any) -> None:
        self._array, self.shape = array, array.shape
        self.dtype = np.dtype(compute_dtype(array.dtype.name))

    def __getitem__(self, index: Any) -> Host:
        return self._array[index].astype(self.dtype).filled(np.nan)


class FrameStore:
    """A DataFrame, converted a slice at a time."""

    def __init__(self, frame: Any) -> None:
        kinds = [getattr(dtype, "numpy_dtype", dtype) for dtype in frame.dtypes]
        other = [name for name, k in zip(frame.columns, kinds, strict=True) if k.kind not in "biuf"]
        if other:
            raise InputTypeError(
                f"The columns {listing(other)} do not hold numbers. Drop them, or read the file "
                "with read_responses, which converts answers in words."
            )
        self._frame, self.shape = frame, frame.shape
        self.dtype = np.result_type(*set(kinds) or {np.float64})
        self._nullable = any(hasattr(dtype, "numpy_dtype") for dtype in frame.dtypes)
        if self._nullable:
            self.dtype = np.dtype(compute_dtype(self.dtype.name))

    def __getitem__(self, index: Any) -> Host:
        missing = {"na_value": np.nan} if self._nullable else {}
        return self._frame.iloc[index].to_numpy(dtype=self.dtype, **missing)
