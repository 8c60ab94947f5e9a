"""Twins of the hot kernels for dense CuPy and Torch CUDA blocks, from one source in CUDA C++."""

import functools
from typing import Any

from ..._core.twins import Operation, Traits, Twin
from .. import classes, products
from .launching import LAUNCHERS, THREADS
from .shapes import C_TYPES, Layout, holds_whole_rows
from .trial import run_trusted
from .twins import FUSED

__all__ = ["LAUNCHERS", "twins_on"]

_PRODUCTS = (products.project, products.gram_product, products.embed)
_VERY_WIDE, _FEW_ROWS = 8 * THREADS, 64 * THREADS


@functools.cache
def twins_on(device: str, insist: bool) -> tuple[Twin, ...]:
    """For a kind of device in `LAUNCHERS`. Unless they `insist`, they leave cuBLAS its own work."""
    return tuple(
        Twin(
            operation,
            functools.partial(run_trusted, operation),
            device,
            storage,
            C_TYPES,
            gaps=True,
            refusal=functools.partial(_refusal, operation, insist),
        )
        for operation in FUSED
        for storage in ("dense", "filled")
        if storage == "dense" or operation in (classes.item_sums, products.gram, *_PRODUCTS)
    )


def _refusal(operation: Operation, insist: bool, rows: Traits, *args: Any) -> str | None:
    form, items = FUSED[operation].form(*args), f"{rows.n_items} {rows.dtype} items"
    # A view's rows are already widened, and those that it fills are stored no wider.
    layout = Layout(rows.dtype, rows.real, rows.n_items, gaps=True, framed=True, filled=False)
    if operation is products.gram and not holds_whole_rows(layout):
        return f"the Gram matrix of {items} is left to cuBLAS"
    if insist:
        return form.refusal(rows.real)
    if operation in _PRODUCTS and rows.as_stored and rows.n_items > THREADS:
        return f"products with {items} are left to cuBLAS"
    if form.scores and rows.n_items > _VERY_WIDE and rows.n_rows < _FEW_ROWS:
        return f"{rows.n_rows} rows of {items} are too few to fill a GPU with a thread for each"
    return form.refusal(rows.real)
