"""Random numbers for each row, and a bootstrap's Poisson weights, drawn where the rows are.

A number is a hash of a key and the row's number. So every library and device draws
the same ones, however the rows are cut into blocks.
"""

import itertools
import math

from .._core.arrays import Array
from .._core.block import Block
from .arithmetic import row_weights
from .results import PerRow

KEYS = 2**32
# Poisson(1)'s distribution function, in steps of 1 / KEYS, as far as those can follow it.
_THRESHOLDS = tuple(itertools.accumulate(int(KEYS / math.e / math.factorial(i)) for i in range(12)))


def random_words(block: Block, keys: Array) -> Array:
    """(B, n): whole numbers that are uniform below `KEYS`, for keys (B,) below `KEYS`."""
    numbers = (block.arange(block.values.shape[1], block.xp.int64) + block.start) & (KEYS - 1)
    return _scrambled(_scrambled(numbers) ^ keys[:, None])


def poisson_weights(block: Block, keys: Array) -> PerRow:
    """(B, n, 1): the rows' weights times Poisson(1) counts, for keys (B,) below `KEYS`."""
    xp, uniforms = block.xp, random_words(block, keys)
    counts = xp.astype(uniforms >= _THRESHOLDS[0], xp.int8)
    for threshold in _THRESHOLDS[1:]:
        counts = counts + xp.astype(uniforms >= threshold, xp.int8)
    return PerRow((block.real(counts) * row_weights(block))[..., None])


def _scrambled(words: Array) -> Array:
    """A permutation of 32-bit words, with constants from Wellons's search. Nothing overflows."""
    words = ((words ^ (words >> 16)) * 0x21F0AAAD) & (KEYS - 1)
    words = ((words ^ (words >> 15)) * 0x735A2D97) & (KEYS - 1)
    return words ^ (words >> 15)
