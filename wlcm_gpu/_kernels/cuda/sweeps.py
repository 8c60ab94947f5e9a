"""Run a sweep over a block: allocate its results, launch it, and add up its parts."""

import functools
import math
from typing import NamedTuple

from ..._core.arrays import Array
from ..._core.block import Block
from ..._core.checks import dtype_name
from ..operand import Filled
from .launching import THREADS, Kernel, launch
from .shapes import C_TYPES, Form, Layout, Tiling, kernel_of, plan

# These are fixed, and not asked of the GPU, so that every GPU adds in the same order.
_BLOCKS = 512  # of a launch: several for each multiprocessor of a large GPU
_LEAST_TILES = 4  # of a block, to be worth its own sums
_MOST_TILES = 256  # of a block, whose sums may be in float32
_COLUMNS = 32  # as in total.cu


class Operands(NamedTuple):
    """What a sweep reads and writes beside the rows. `Arguments` in sweep.cu has their shapes."""

    vectors: Array | None = None
    offsets: Array | None = None
    constants: Array | None = None
    projection: Array | None = None
    labels: Array | None = None
    least: Array | None = None
    values: Array | None = None


class Launch(NamedTuple):
    """One of a pass's sweeps."""

    tiling: Tiling
    operands: Operands
    only_answering: bool  # whether a row without answers loses the shares that it is told


class Pass(NamedTuple):
    """A form on one block, for some starts of each problem."""

    block: Block
    form: Form
    problems: int
    starts: int

    @staticmethod
    def of(block: Block, form: Form, starts: int = 1, *given: Array | None) -> "Pass":
        """There are as many problems as the rows, their units or any `given` array has."""
        rows, frame = block.values, block.frame
        filling = (rows.labels, rows.profiles) if isinstance(rows, Filled) else ()
        arrays = (rows, block.weights, frame.scale, frame.shift, *filling, *given)
        return Pass(block, form, max(one.shape[0] for one in arrays if one is not None), starts)

    def per_row(self, lines: int, dtype: str | None = None) -> Array:
        """Room (B, S x lines, n) for what is kept of each row."""
        shape = self.problems, self.starts * lines, self.block.values.shape[1]
        return _empty(self.block, shape, dtype or self.block.frame.dtype)

    def run(self, operands: Operands, only_answering: bool = False) -> dict[str, Array]:
        """The sums (B, S, ...) in float64, by the names of `Tiling.fields`.

        They lie end to end in one array, so that they can be fetched without a copy. The totals
        come first, as they do in a kernel's result, although a second launch may make them.
        """
        launches = self._launches(operands, only_answering)
        totals_first = [one.tiling for one in reversed(launches)]
        counts = [self._count(tiling) for tiling in totals_first]
        whole = _empty(self.block, (sum(counts),), "float64")
        rooms = dict(zip(totals_first, _pieces(whole, counts), strict=True))
        for one in launches:
            if self._parts(one.tiling) == 1 or not self._count(one.tiling):
                self._sweep(one, rooms[one.tiling])
            else:
                _total(self.block, self._partial(one), rooms[one.tiling], self.form)
        return self._by_name(whole, totals_first)

    def partial_sums(self, operands: Operands) -> Array:
        """(parts, ·): the fields of the launch that adds up, before the parts are joined."""
        *scoring, adding = self._launches(operands, only_answering=False)
        for one in scoring:
            self._partial(one)
        return self._partial(adding)

    def _launches(self, operands: Operands, only_answering: bool) -> list[Launch]:
        """If there are two, the first leaves each row's shares for the second."""
        first, *second = plan(self.form, layout_of(self.block))
        if not second:
            return [Launch(first, operands, only_answering)]
        if self.form.rule == "NEAREST" and operands.labels is None:
            operands = operands._replace(labels=self.per_row(1, "int32"))
        elif self.form.rule != "NEAREST" and operands.values is None:
            operands = operands._replace(values=self.per_row(self.form.k))
        # A row without answers has the prior as its posterior, which must not be added.
        adding = Launch(second[0], operands, only_answering=self.form.rule == "BAYES")
        return [Launch(first, operands, only_answering=False), adding]

    def _by_name(self, whole: Array, tilings: list[Tiling]) -> dict[str, Array]:
        sets = self.problems, self.starts
        shapes = {name: sets + tail for one in tilings for name, tail in one.fields().items()}
        pieces = _pieces(whole, [math.prod(shape) for shape in shapes.values()])
        return {
            name: self.block.xp.reshape(piece, shape)
            for (name, shape), piece in zip(shapes.items(), pieces, strict=True)
        }

    def _count(self, tiling: Tiling) -> int:
        """Of the sums that each part writes."""
        return self.problems * self.starts * sum(map(math.prod, tiling.fields().values()))

    def _parts(self, tiling: Tiling) -> int:
        """Into how many the tiles of one start are dealt, each with its own sums."""
        tiles = math.ceil(self.block.values.shape[1] / THREADS)
        to_fill_the_gpu = _BLOCKS // (self.problems * self.starts * tiling.slabs)
        scores_many_chunks = tiling.form.scores and tiling.width < tiling.layout.n_items
        worth_their_sums = tiles if scores_many_chunks else math.ceil(tiles / _LEAST_TILES)
        to_keep_digits = math.ceil(tiles / _MOST_TILES)
        return max(1, min(to_fill_the_gpu, worth_their_sums), to_keep_digits)

    def _partial(self, one: Launch) -> Array:
        partial = _empty(self.block, (self._parts(one.tiling), self._count(one.tiling)), "float64")
        self._sweep(one, partial)
        return partial

    def _sweep(self, one: Launch, out: Array) -> None:
        block, rows, parts = self.block, self.block.values, self._parts(one.tiling)
        filled = rows if isinstance(rows, Filled) else None
        arguments = {  # as in sweep.cu
            "rows": _stored(block),
            "weights": block.weights,
            "scale": block.frame.scale,
            "shift": block.frame.shift,
            "filling_labels": filled and filled.labels,
            "profiles": filled and filled.profiles,
            **one.operands._asdict(),
            "partial": out,
            "n": rows.shape[1],
            "problems": self.problems,
            "starts": self.starts,
            "parts": parts,
            "only_answering": int(one.only_answering),
        }
        blocks = parts * self.problems * self.starts * one.tiling.slabs
        launch(block.place, kernel_of(one.tiling), blocks, list(arguments.values()))


def layout_of(block: Block) -> Layout:
    """Of rows that are an array, or `Filled`."""
    frame, filled = block.frame, isinstance(block.values, Filled)
    return Layout(
        stored=dtype_name(_stored(block).dtype),
        real=frame.dtype,
        n_items=block.values.shape[2],
        gaps=frame.gaps and not filled,
        framed=frame.scale is not None or frame.shift is not None,
        filled=filled,
    )


def advanced(
    block: Block, partial: Array, centers: Array, earlier_means: Array, momentum: float
) -> tuple[Array, Array]:
    """The next centres and the means, given a step's `partial_sums`. All four are (B, S x K, J)."""
    xp, (problems, lines, n_items) = block.xp, centers.shape
    made = [_empty(block, centers.shape, block.frame.dtype) for _ in range(2)]
    flat = [xp.reshape(array, (-1,)) for array in (centers, earlier_means, *made)]
    members = (partial, *flat, partial.shape[0], problems * lines, n_items, float(momentum))
    kernel = _small_kernel("advance", real=C_TYPES[block.frame.dtype].name)
    launch(block.place, kernel, math.ceil(flat[0].shape[0] / THREADS), members)
    return made[0], made[1]


def _total(block: Block, partial: Array, whole: Array, form: Form) -> None:
    kernel, (parts, count) = _small_kernel("total", GREATEST=form.greatest), partial.shape
    launch(block.place, kernel, math.ceil(count / _COLUMNS), (partial, whole, parts, count))


@functools.cache
def _small_kernel(name: str, **constants: object) -> Kernel:
    return Kernel.of(name, constants)


def _stored(block: Block) -> Array:
    return block.values.stored if isinstance(block.values, Filled) else block.array


def _empty(block: Block, shape: tuple[int, ...], dtype: str) -> Array:
    return block.xp.empty(shape, dtype=block.place.dtype(dtype), device=block.place.device)


def _pieces(whole: Array, sizes: list[int]) -> list[Array]:
    return [whole[sum(sizes[:i]) : sum(sizes[: i + 1])] for i in range(len(sizes))]
