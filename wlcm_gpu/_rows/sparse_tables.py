"""A DataFrame with sparse columns, in which what is absent is no answer."""

import sys
from typing import Any

import numpy as np

from .tables import FrameStore


def stored_answers(responses: Any) -> Any:
    """Such a table as a sparse matrix of its answers; anything else as it is.

    A sparse column gives what it stores, whatever its fill value, and another all but its gaps.
    """
    pandas = sys.modules.get("pandas")
    if not (pandas and isinstance(responses, pandas.DataFrame)):
        return responses
    if not any(isinstance(dtype, pandas.SparseDtype) for dtype in responses.dtypes):
        return responses
    import scipy.sparse

    dtype, rows, values = FrameStore(responses).dtype, [], []
    for _, column in responses.items():
        if isinstance(column.dtype, pandas.SparseDtype):
            rows.append(column.array.sp_index.to_int_index().indices)
            values.append(column.array.sp_values.astype(dtype))
        else:
            rows.append(np.flatnonzero(column.notna()))
            values.append(column.dropna().to_numpy(dtype))
    starts = np.cumsum([0, *map(len, rows)])
    arrays = np.concatenate(values), np.concatenate(rows), starts
    return scipy.sparse.csc_array(arrays, responses.shape)
