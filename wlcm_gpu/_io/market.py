"""Matrix Market files, alone or as part of a 10x folder."""

import io
from typing import Any

import numpy as np

from .content import check_size
from .records import Form


def matrix_market(data: bytes, form: Form) -> Any:
    """A dense or sparse array."""
    import scipy.io

    *shape, entries, layout = scipy.io.mminfo(io.BytesIO(data))[:4]
    check_size(8 * max(*shape, np.prod(shape) if layout == "array" else entries), form.max_bytes)
    return scipy.io.mmread(io.BytesIO(data))
