"""Numba twins of the hot kernels, for NumPy blocks. The portable ones say what each computes."""

from functools import partial

from ..._core.twins import Twin, open_entries
from .. import burst, cells, classes, markov, mixture, products, sampling
from . import compact, dense_twins, gapped_twins, levels, narrow, sparse_twins
from .loading import DTYPES

_NUMBA_DTYPES = tuple(name for name in DTYPES if name != "float16")  # for sweeps without a loader
_dense = partial(Twin, device="numpy cpu", storage="dense", dtypes=DTYPES)
_filled = partial(_dense, storage="filled")
_sparse = partial(Twin, device="numpy cpu", storage="sparse", dtypes=_NUMBA_DTYPES)

TWINS = [
    _dense(products.project, dense_twins.project),
    _dense(products.gram, dense_twins.gram),
    _dense(products.gram_product, dense_twins.gram_product),
    _dense(products.compact, compact.compact, dtypes=_NUMBA_DTYPES),
    _dense(classes.assign, dense_twins.assign, gaps=True),
    _dense(classes.item_sums, dense_twins.class_sums, gaps=True),
    _dense(classes.class_sums, dense_twins.class_sums, gaps=True, takes=dense_twins.by_labels),
    _dense(
        mixture.sums_by_class, dense_twins.sums_by_class, gaps=True, takes=dense_twins.has_planes
    ),
    _dense(markov.scores, dense_twins.scores, gaps=True, takes=dense_twins.has_planes),
    _dense(cells.extremes, dense_twins.extremes, gaps=True),
    _dense(cells.any_gap, dense_twins.any_gap),
    _filled(products.gram, dense_twins.gram),
    _filled(products.gram_product, dense_twins.gram_product),
    _dense(burst.burst, dense_twins.burst, most_items=narrow.MOST_ITEMS),
    _dense(mixture.expect, levels.expect, gaps=True, takes=levels.has_levels),
    _dense(mixture.expect, dense_twins.expect, gaps=True, takes=dense_twins.has_planes),
    _dense(
        sampling.greedy_seeds,
        dense_twins.greedy_seeds,
        gaps=True,
        most_items=narrow.MOST_ITEMS,
        takes=dense_twins.one_by_one,
    ),
    _sparse(products.project, sparse_twins.project),
    _sparse(products.gram_product, sparse_twins.gram_product),
    _sparse(classes.assign, sparse_twins.assign, tiled=False, takes=classes.is_plain),
    _sparse(mixture.expect, sparse_twins.expect, tiled=False),
    _sparse(open_entries, gapped_twins.Swept.of, gaps=True),
]
