"""Run a sweep over a block: allocate its results, launch it, and add up its parts."""

import functools
import math
from typing import NamedTuple

from ..._core.arrays import Array
from ..._core.block import Block
from ..._core.checks import dtype_name
from ..operand import Filled
from .launching import THREADS, Kernel, launch
from .shapes import C_TYPES, Form, Layout, Shape, kernel_of, plan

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
        """The sums (B, S, ...) in float64, by the names of `Shape.fields`.

        They lie end to end in one array, so that they can be fetched without a copy.
        """
        shapes, sets = self._shapes, self.problems * self.starts
        adding_first = shapes[::-1]
        fields = {name: tail for one in adding_first for name, tail in one.fields().items()}
        sizes = [sets * math.prod(tail) for tail in fields.values()]
        whole = _empty(self.block, (sum(sizes),), "float64")
        own = dict(
            zip(adding_first, _pieces(whole, [*map(self._count, adding_first)]), strict=True)
        )
        for shape, given, hushed in self._launches(operands, only_answering):
            if self._parts(shape) == 1 or not self._count(shape):
                self._sweep(shape, given, own[shape], hushed)
            else:
                _total(self.block, self._partial(shape, given, hushed), own[shape], shape.form)
        return {
            name: self.block.xp.reshape(piece, (self.problems, self.starts, *tail))
            for (name, tail), piece in zip(fields.items(), _pieces(whole, sizes), strict=True)
        }

    def partial_sums(self, operands: Operands) -> Array:
        """(parts, ·): the fields of the launch that adds up, before the parts are joined."""
        return [self._partial(*one) for one in self._launches(operands, False)][-1]

    @property
    def _shapes(self) -> tuple[Shape, ...]:
        return plan(self.form, layout_of(self.block))

    def _launches(
        self, operands: Operands, only_answering: bool
    ) -> list[tuple[Shape, Operands, bool]]:
        """If there are two, the first leaves each row's shares for the second."""
        first, *second = self._shapes
        if not second:
            return [(first, operands, only_answering)]
        if self.form.rule == "NEAREST" and operands.labels is None:
            operands = operands._replace(labels=self.per_row(1, "int32"))
        elif self.form.rule != "NEAREST" and operands.values is None:
            operands = operands._replace(values=self.per_row(self.form.k))
        return [(first, operands, False), (second[0], operands, self.form.rule == "BAYES")]

    def _count(self, shape: Shape) -> int:
        """Of the sums that each part writes."""
        return self.problems * self.starts * sum(map(math.prod, shape.fields().values()))

    def _parts(self, shape: Shape) -> int:
        tiles = math.ceil(self.block.values.shape[1] / THREADS)
        to_fill = _BLOCKS // (self.problems * self.starts * shape.slabs)
        is_brief = shape.width == shape.layout.n_items  # or else one tile is work enough
        worthwhile = math.ceil(tiles / _LEAST_TILES) if is_brief or not shape.form.scores else tiles
        return max(1, min(to_fill, worthwhile), math.ceil(tiles / _MOST_TILES))

    def _partial(self, shape: Shape, operands: Operands, only_answering: bool) -> Array:
        partial = _empty(self.block, (self._parts(shape), self._count(shape)), "float64")
        self._sweep(shape, operands, partial, only_answering)
        return partial

    def _sweep(self, shape: Shape, operands: Operands, out: Array, only_answering: bool) -> None:
        block, rows, parts = self.block, self.block.values, self._parts(shape)
        filling = (rows.labels, rows.profiles) if isinstance(rows, Filled) else (None, None)
        members = (
            *(_stored(block), block.weights, block.frame.scale, block.frame.shift, *filling),
            *operands,
            *(out, rows.shape[1], self.problems, self.starts, parts, int(only_answering)),
        )
        blocks = parts * self.problems * self.starts * shape.slabs
        launch(block.place, kernel_of(shape), blocks, members)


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
