"""Kernels on a block of labels (B, n, 1)."""

from .._core.arrays import Array
from .._core.block import Block
from .._core.results import Gathered, Result
from .arithmetic import matmul, one_hot, or_minus_one, weigh
from .results import PerRow, Total


class FirstMembers(Result):
    """Each class's first row with weight."""

    indices: Gathered  # (B, 1, K) from each block; -1 if it has none


def as_labels(block: Block) -> PerRow:
    """Whole numbers of any dtype as int32."""
    return PerRow(block.xp.astype(block.array, block.xp.int32))


def renumber(block: Block, numbers: Array) -> PerRow:
    """Numbers (B, K + 1) looked up by label. The label -1 takes the last one."""
    xp, (problems, slots) = block.xp, numbers.shape
    index = xp.astype(block.array, xp.int64)
    if problems > 1:
        index = index % slots + (block.arange(problems) * slots)[:, None, None]
    looked_up = xp.take(xp.reshape(numbers, (-1,)), xp.reshape(index, (-1,)))
    return PerRow(xp.reshape(looked_up, index.shape))


def memberships(block: Block, shares: Array) -> PerRow:
    """(B, n, K): 1 in each row's class; or for the label -1, the classes' shares (B, K, 1)."""
    labels = block.array[..., 0]
    unknown = block.real(labels < 0)[:, None, :]
    return PerRow((one_hot(block, labels, shares.shape[1]) + unknown * shares).mT)


def class_sizes(block: Block, k: int) -> Total:
    """(B, K): each class's weight."""
    return Total(block.xp.sum(weigh(block, one_hot(block, block.array[..., 0], k)), axis=-1))


def first_members(block: Block, k: int) -> FirstMembers:
    """To break ties between classes of one size."""
    xp = block.xp
    members = weigh(block, one_hot(block, block.array[..., 0], k)) > 0
    first = xp.argmax(xp.astype(members, xp.int8), axis=-1) + block.start
    return FirstMembers(or_minus_one(xp.any(members, axis=-1), first)[:, None, :])


def count_agreement(block: Block, others: Array, so_far: Array | None) -> PerRow:
    """`so_far` (1, n, 1), plus how many of B other labellings agree with this one."""
    agree = block.xp.sum(block.real(others == block.array), axis=0, keepdims=True)
    return PerRow(agree if so_far is None else agree + so_far)


def confusion(block: Block, others: Array, k: int, n_others: int) -> Total:
    """(B, K, n_others): the rows' weight by their label here and in each of B labellings."""
    own = weigh(block, one_hot(block, block.array[..., 0], k))
    return Total(matmul(own, one_hot(block, others[..., 0], n_others).mT))
