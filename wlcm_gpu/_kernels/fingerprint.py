"""Checksums of all values and weights, which do not depend on how the rows are cut into blocks.

Each row's hash is made of its cells and its number, and the rows' hashes are added modulo 2⁶⁴. The
array API cannot see a number's bits, so a block on a device is brought to the host.
"""

import numpy as np

from .._core.arrays import Array, Host
from .._core.block import Block
from .._core.csr import Csr
from .._core.place import HOST, to_host
from .._core.results import Result, Summed


class Checksums(Result):
    """Each as its eight bytes, whose sums over the blocks are exact in floats."""

    values: Summed
    weights: Summed  # if there are any


def checksums(block: Block) -> Checksums:
    """Of the values as they are stored, whatever their dtype."""
    if isinstance(block.values, Csr):
        by_row = _sparse_hashes(HOST.put_csr(block.values))
    else:
        by_row = _words(to_host(block.array)) @ _keys(np.arange(block.values.shape[2]))
    weights = None if block.weights is None else _added(block, _words(to_host(block.weights)))
    return Checksums(_added(block, by_row), weights)


def as_text(sums: Host) -> str:
    """The checksum, from the sums of its bytes."""
    total = sum(round(value) << 8 * place for place, value in enumerate(sums.tolist()))
    return f"{total % 2**64:016x}"


def _sparse_hashes(csr: Csr) -> Host:
    """(1, n). A stored zero counts, since it can be an answer where an absent entry is none."""
    terms = (_words(to_host(csr.data)) + 1) * _keys(to_host(csr.indices))
    running = np.concatenate([np.zeros(1, np.uint64), np.cumsum(terms)])
    return np.diff(running[to_host(csr.indptr)])[None]


def _words(values: Host) -> Host:
    """A whole number of 64 bits for each value, the same for all NaN and for both zeros."""
    wide = np.add(values, 0.0, dtype=np.float64)
    if values.dtype.kind == "f":
        wide[np.isnan(wide)] = np.nan
    words = wide.view(np.uint64)
    words ^= words >> 32  # or else the low bits of a small whole number would all be 0
    return words


def _keys(items: Host) -> Host:
    """An odd factor for each item, so that no change of one cell can leave its row's hash."""
    return _scrambled(items.astype(np.uint64) + 1) | 1


def _added(block: Block, by_row: Host) -> Array:
    """The bytes of the sum of the hashes (B, n), each mixed with its problem and its row."""
    problems, rows = (np.arange(size, dtype=np.uint64) for size in by_row.shape)
    places = _scrambled(_scrambled(problems[:, None] + 1) + rows + int(block.start))
    total = int(_scrambled(by_row + places).sum())
    return block.place.put(np.array(list(total.to_bytes(8, "little"))), block.frame.dtype)


def _scrambled(words: Host) -> Host:
    """A permutation of 64-bit words: the finaliser of SplitMix64."""
    words = (words ^ (words >> 30)) * 0xBF58476D1CE4E5B9
    words = (words ^ (words >> 27)) * 0x94D049BB133111EB
    return words ^ (words >> 31)
