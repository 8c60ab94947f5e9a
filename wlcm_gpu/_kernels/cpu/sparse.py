"""The fused sweep over CSR rows: each row serves both products while it is in cache."""

from typing import Any

import numpy as np

from . import simd
from .runtime import compiled
from .simd import SPARSE_LANES


@compiled
def sweep(
    counter: Any, csr: Any, scale: Any, weights: Any, vectors: Any, sums: Any, products: Any
) -> None:
    """products = X V and sums[part] = X'WX V, SPARSE_LANES columns of V at a time.

    vectors is (groups, J, lanes), weights (groups, n), sums (parts, groups, J, lanes) and products
    (n, groups, lanes). An array with an empty axis of rows or items is skipped.
    """
    data, indices, indptr = csr
    parts, groups = sums.shape[:2]
    n_rows = len(indptr) - 1
    row = np.zeros(SPARSE_LANES, vectors.dtype)
    own = np.int64(row.ctypes.data)
    task = simd.next_task(counter)
    while task < parts * groups:
        part, group = divmod(task, groups)
        source = np.int64(vectors[group].ctypes.data)
        target = np.int64(sums[part, group].ctypes.data)
        for i in range(n_rows * part // parts, n_rows * (part + 1) // parts):
            first, last = np.int64(indptr[i]), np.int64(indptr[i + 1])
            simd.sparse_dot(scale, (data, indices, first, last, source, own))
            if len(products):
                for lane in range(SPARSE_LANES):
                    products[i, group, lane] = row[lane]
            if sums.shape[2]:
                factor = scale * weights[group, i] if weights.shape[1] else scale
                simd.sparse_add(factor, (data, indices, first, last, target, own))
        task = simd.next_task(counter)
