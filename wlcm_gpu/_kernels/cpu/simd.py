"""The innermost loops over dense rows: register tiles. See `emitter`."""

from typing import Any, NamedTuple

import numpy as np
from numba.core import cgutils

from .emitter import I64, ROWS, VECTOR_BYTES, WIDE, Emitter, PairEmitter, inlined

GRAM_LINES = WIDE


def _dots(width: int) -> Any:
    def emit(e: Emitter, _: Any, *args: Any) -> None:
        """out[c, r] = x[r] . q[c] over `depth` vectors, for ROWS rows of x and `width` of q."""
        out, out_stride, add, x, stride, q, q_stride, depth, ahead, pace = args
        sums = [e.register(e.vector(None)) for _ in range(width * ROWS)]
        with cgutils.for_range(e.b, depth) as loop:
            e.prefetch(ahead, loop.index, e.b.mul(pace, I64(ROWS)))
            along = (loop.index, VECTOR_BYTES)
            columns = [e.load(e.at(q, (c, q_stride), along)) for c in range(width)]
            for r in range(ROWS):
                row = e.load(e.at(x, (r, stride), along))
                for c in range(width):
                    e.accumulate(sums[c * ROWS + r], row, columns[c])
        group = max(e.lanes, ROWS)
        for i in range(0, len(sums), group):
            e.add_sums(sums[i : i + group], e.at(out, (i // ROWS, out_stride)), out_stride, add)

    return inlined(emit)


class _Outer(NamedTuple):
    """The operands of `_outer`: addresses, strides in bytes, and counts."""

    out: Any
    out_stride: Any
    p: Any
    p_line: Any
    p_step: Any
    x: Any
    stride: Any
    depth: Any
    ahead: Any
    pace: Any


def _outer_tile(e: Emitter, height: int, width: int, first: Any, o: _Outer) -> None:
    """`width` vectors of each line, from the `first` on, held in registers."""
    out, x = (e.at(address, (first, VECTOR_BYTES)) for address in (o.out, o.x))
    ahead, pace = e.at(o.ahead, (first, e.b.mul(o.depth, o.pace))), e.b.mul(o.pace, I64(width))
    cells = [(r, v) for r in range(height) for v in range(width)]
    if width > height:  # the shorter side stays in registers, and the longer passes through one
        cells.sort(key=lambda cell: cell[1])
    places = {(r, v): e.at(out, (r, o.out_stride), (v, VECTOR_BYTES)) for r, v in cells}
    sums = {cell: e.open_sum(places[cell]) for cell in cells}
    with cgutils.for_range(e.b, o.depth) as loop:
        e.prefetch(ahead, loop.index, pace)
        of_x, of_p = e.at(x, (loop.index, o.stride)), e.at(o.p, (loop.index, o.p_step))
        row = [e.load(e.at(of_x, (v, VECTOR_BYTES))) for v in range(width)]
        factors = [e.splat(e.load(e.at(of_p, (r, o.p_line)), e.real)) for r in range(height)]
        for r, v in cells:
            e.accumulate(sums[r, v], factors[r], row[v])
    for cell in cells:
        e.close_sum(sums[cell], places[cell])


def _outer(e: Emitter, height: int, widest: int, length: Any, operands: _Outer) -> None:
    """out[r] += the sum over i of p[r, i] * x[i], for `height` lines of `length` vectors."""
    b, done = e.b, I64(0)
    for width in range(widest, 0, -1):  # each takes what the wider tiles have left
        left = b.sub(length, done)
        rest = b.urem(left, I64(width))
        if width > 2:  # a tile of one vector is slow, so leave more for the next
            lone = b.and_(b.icmp_signed("==", rest, I64(1)), b.icmp_signed(">", left, rest))
            rest = b.select(lone, I64(width + 1), rest)
        end = b.sub(length, rest)
        with cgutils.for_range_slice(b, done, end, I64(width)) as (first, _):
            _outer_tile(e, height, width, first, operands)
        done = end


def _outer_of_lines(height: int, widest: int) -> Any:
    def emit(e: Emitter, _: Any, length: Any, out: Any, out_stride: Any, *args: Any) -> None:
        """`_outer`, where each line of p is contiguous."""
        p, p_line, *rows = args
        _outer(e, height, widest, length, _Outer(out, out_stride, p, p_line, e.itemsize, *rows))

    return inlined(emit)


@inlined
def outer_of_rows(e: Emitter, _: Any, length: Any, out: Any, p: Any, x: Any, *args: Any) -> None:
    """`_outer` for GRAM_LINES lines, where p is the transpose of rows like those of x."""
    stride = args[0]
    # An integer product takes a register before it is added.
    widest = WIDE if isinstance(e, PairEmitter) else WIDE + 1
    _outer(e, GRAM_LINES, widest, length, _Outer(out, stride, p, e.itemsize, stride, x, *args))


dots_wide, dots_two, dots_one = _dots(WIDE), _dots(2), _dots(1)
outer_4, outer_2 = _outer_of_lines(4, WIDE), _outer_of_lines(2, WIDE)
outer_3 = _outer_of_lines(3, WIDE + 1)


@inlined
def norms(e: Emitter, _: Any, out: Any, x: Any, stride: Any, depth: Any) -> None:
    """out[r] = x[r] . x[r], for ROWS rows."""
    sums = [e.register(e.vector(None)) for _ in range(ROWS)]
    with cgutils.for_range(e.b, depth) as loop:
        for r in range(ROWS):
            row = e.load(e.at(x, (r, stride), (loop.index, VECTOR_BYTES)))
            e.accumulate(sums[r], row, row)
    e.add_sums(sums, out, I64(0), I64(0))


@inlined
def used_bits(e: Emitter, _: Any, out: Any, x: Any, depth: Any) -> None:
    """out = the bits that are set in any integer of `depth` vectors."""
    bits = e.register(e.vector(None))
    with cgutils.for_range(e.b, depth) as loop:
        e.b.store(e.b.or_(e.b.load(bits), e.load(e.at(x, (loop.index, VECTOR_BYTES)))), bits)
    e.store(e.call(f"llvm.vector.reduce.or.v{e.lanes}i32", e.real, e.b.load(bits)), out)


@inlined
def nearest_of_lines(e: Emitter, _: Any, *args: Any) -> None:
    """The first c with the least offsets[c] + the sum over j of q[c, j] * x[j], and that score.

    Lines x[j] are `depth` vectors long, a multiple of ROWS. The labels are written as floats.
    """
    least_out, labels_out, x, stride, n_lines, q, q_stride, offsets, k, depth = args
    b, each = e.b, range(ROWS)
    with cgutils.for_range_slice(b, I64(0), depth, I64(ROWS)) as (first, _):
        along = [e.at(I64(v * VECTOR_BYTES), (first, VECTOR_BYTES)) for v in each]
        least = [e.register(e.splat(e.real(np.inf))) for _ in each]
        labels = [e.register(e.vector(None)) for _ in each]
        with cgutils.for_range(b, k) as c:
            offset = e.splat(e.load(e.at(offsets, (c.index, e.itemsize)), e.real))
            scores = [e.register(offset) for _ in each]
            with cgutils.for_range(b, n_lines) as j:
                factor = e.load(e.at(q, (c.index, q_stride), (j.index, e.itemsize)), e.real)
                for v in each:
                    line = e.load(b.add(e.at(x, (j.index, stride)), along[v]))
                    e.accumulate(scores[v], e.splat(factor), line)
            label = e.splat(b.sitofp(c.index, e.real))
            for v in each:
                score, before = b.load(scores[v]), b.load(least[v])
                closer = b.fcmp_ordered("<", score, before)
                b.store(b.select(closer, score, before), least[v])
                b.store(b.select(closer, label, b.load(labels[v])), labels[v])
        for v in each:
            e.store(b.load(least[v]), b.add(least_out, along[v]))
            e.store(b.load(labels[v]), b.add(labels_out, along[v]))


@inlined
def add_row(e: Emitter, factor: Any, out: Any, x: Any, depth: Any) -> None:
    """out += factor * x, over `depth` vectors."""
    with cgutils.for_range(e.b, depth) as loop:
        target, source = (e.at(a, (loop.index, VECTOR_BYTES)) for a in (out, x))
        e.store(e.fma(e.splat(factor), e.load(source), e.load(target)), target)


@inlined
def fill_row(e: Emitter, _: Any, x: Any, fill: Any, depth: Any) -> None:
    """Each NaN of x becomes the value of `fill` in its place, over `depth` vectors."""
    with cgutils.for_range(e.b, depth) as loop:
        target, source = (e.at(a, (loop.index, VECTOR_BYTES)) for a in (x, fill))
        value, zero = e.load(target), e.vector(None)
        answered = e.b.fcmp_ordered("==", value, value)
        # As a sum, because one choice would become a masked store: those are slow on AMD.
        kept, filling = (
            e.b.select(answered, value, zero),
            e.b.select(answered, zero, e.load(source)),
        )
        e.store(e.b.fadd(kept, filling), target)


@inlined
def extremes(e: Emitter, _: Any, *args: Any) -> None:
    """Raise four lines of `out` by the rows with weight, whose length is `depth` vectors.

    The lines are the greatest of minus a value, of a value, of its distance from a whole number,
    and of 1 for a NaN.
    """
    out, out_stride, x, stride, weights, height, depth = args
    b, suffix = e.b, f"v{e.lanes}f{8 * e.itemsize}"
    with cgutils.for_range(b, depth) as column:
        along = (column.index, VECTOR_BYTES)
        places = [e.at(out, (line, out_stride), along) for line in range(4)]
        greatest = [e.register(e.load(place)) for place in places]
        with cgutils.for_range(b, height) as row:
            weight = e.load(e.at(weights, (row.index, e.itemsize)), e.real)
            with b.if_then(b.fcmp_ordered(">", weight, e.real(0)), likely=True):
                value = e.load(e.at(x, (row.index, stride), along))
                off = b.fsub(value, e.call(f"llvm.rint.{suffix}", e.vector, value))
                off = e.call(f"llvm.fabs.{suffix}", e.vector, off)
                is_gap = b.fcmp_unordered("!=", value, value)
                gap = b.select(is_gap, e.splat(e.real(1)), e.vector(None))
                for register, new in zip(greatest, (b.fneg(value), value, off, gap), strict=True):
                    old = b.load(register)  # a NaN is never the greater
                    b.store(b.select(b.fcmp_ordered(">", new, old), new, old), register)
        for register, place in zip(greatest, places, strict=True):
            e.store(b.load(register), place)
