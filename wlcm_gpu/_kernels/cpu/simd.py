"""Register tiles, written as LLVM vectors and inlined into the Numba kernels.

The auto-vectoriser neither keeps a tile of sums in registers nor uses the widest vectors, so the
few innermost loops are spelled out here. They take raw addresses and strides in bytes. Their
first argument is a factor, or else a zero, whose type is the type to compute in.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, codegen, types
from numba.extending import intrinsic

_FEATURES = numba.config.CPU_FEATURES
if _FEATURES is None:
    _FEATURES = codegen.get_host_cpu_features()
VECTOR_BYTES = 64 if "+avx512f" in _FEATURES else 32 if "+avx" in _FEATURES else 16
ROWS = 4  # a tile's height
WIDE = 4 if "+avx512f" in _FEATURES or "+neon" in _FEATURES else 3  # its width, as registers allow
SPARSE_LANES = (4, 8)  # vectors that a sweep over sparse rows takes at a time
BITS = 64  # values that `nonzero_bits` tests at once

_INTEGERS = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "int64")
STORED_TYPES = (*_INTEGERS, "float32", "float64")

_I32, _I64 = ir.IntType(32), ir.IntType(64)


class _Emitter:
    """Emits instructions on vectors of one float type."""

    def __init__(self, context: Any, builder: Any, real: Any) -> None:
        self.context, self.b, self.numba_real = context, builder, real
        self.real, self.itemsize = context.get_value_type(real), real.bitwidth // 8
        self.lanes = VECTOR_BYTES // self.itemsize
        self.vector = ir.VectorType(self.real, self.lanes)

    def at(self, address: Any, *steps: tuple[Any, Any]) -> Any:
        """address + the sum of index * stride."""
        for step in steps:
            index, stride = (_I64(v) if isinstance(v, int) else v for v in step)
            address = self.b.add(address, self.b.mul(index, stride))
        return address

    def load(self, address: Any, kind: Any = None) -> Any:
        kind = kind or self.vector
        return self.b.load(self.b.inttoptr(address, kind.as_pointer()), align=1)

    def element(self, array: tuple[Any, Any], index: Any, as_type: Any) -> Any:
        """array[index], converted, for a contiguous 1-D array and its Numba type."""
        value, kind = array
        data = self.context.make_array(kind)(self.context, self.b, value).data
        element = self.context.unpack_value(self.b, kind.dtype, self.b.gep(data, [index]))
        return self.context.cast(self.b, element, kind.dtype, as_type)

    def store(self, value: Any, address: Any) -> None:
        self.b.store(value, self.b.inttoptr(address, value.type.as_pointer()), align=1)

    def call(self, name: str, result: Any, *args: Any) -> Any:
        signature = ir.FunctionType(result, [arg.type for arg in args])
        return self.b.call(cgutils.get_or_insert_function(self.b.module, signature, name), args)

    def pick(self, first: Any, second: Any, lanes: Sequence[int]) -> Any:
        mask = ir.Constant(ir.VectorType(_I32, len(lanes)), list(lanes))
        return self.b.shuffle_vector(first, second, mask)

    def splat(self, value: Any, lanes: int = 0) -> Any:
        one = self.b.insert_element(ir.VectorType(value.type, 1)(None), value, _I32(0))
        return self.pick(one, one, [0] * (lanes or self.lanes))

    def fma(self, left: Any, right: Any, addend: Any) -> Any:
        name = f"llvm.fmuladd.v{left.type.count}f{8 * self.itemsize}"
        return self.call(name, left.type, left, right, addend)

    def register(self, start: Any) -> Any:
        return cgutils.alloca_once_value(self.b, start)

    def accumulate(self, register: Any, left: Any, right: Any) -> None:
        self.b.store(self.fma(left, right, self.b.load(register)), register)

    def prefetch(self, ahead: Any, step: Any, pace: Any) -> None:
        """Ask for `pace` more bytes of the next tile, so that memory works while we multiply."""
        first = self.at(ahead, (step, pace))
        for address in (first, self.b.add(first, self.b.lshr(pace, _I64(1)))):
            pointer = self.b.inttoptr(address, cgutils.voidptr_t)
            self.call("llvm.prefetch.p0", ir.VoidType(), pointer, _I32(0), _I32(2), _I32(1))

    def lane_sums(self, vectors: list[Any]) -> list[Any]:
        """Each vector's sum, packed in order into vectors, by halving two vectors at a time."""
        width = self.lanes
        while width > 1:
            count, half = vectors[0].type.count, width // 2
            pairs = list(zip(vectors[::2], vectors[1::2], strict=False)) or [(vectors[0],) * 2]
            low = [i for i in range(count * min(2, len(vectors))) if i % width < half]
            high = [i + half for i in low]
            vectors = [self.b.fadd(self.pick(u, v, low), self.pick(u, v, high)) for u, v in pairs]
            width = half
        return vectors

    def add_sums(self, registers: list[Any], out: Any, stride: Any, add: Any) -> None:
        """Write the sums of ROWS registers to each line of `out`, or add them where `add`."""
        packed = self.lane_sums([self.b.load(register) for register in registers])
        count = packed[0].type.count
        run = min(ROWS, count)
        for i in range(0, len(registers), run):
            vector = packed[i // count]
            sums = self.pick(vector, vector, range(i % count, i % count + run))
            address = self.at(out, (i // ROWS, stride), (i % ROWS, self.itemsize))
            before = self.load(address, sums.type)
            adding = self.b.icmp_signed("!=", add, _I64(0))
            self.store(self.b.select(adding, self.b.fadd(before, sums), sums), address)


def _inlined(emit: Callable[..., None]) -> Any:
    """A Numba intrinsic `f(real, operands)`, whose body is `emit(emitter, real, *operands)`."""

    @intrinsic
    def call(_: Any, real: Any, operands: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            values = zip(cgutils.unpack_tuple(builder, args[1]), signature.args[1], strict=True)
            unpacked = [
                (value, kind)
                if isinstance(kind, types.Array)
                else context.cast(builder, value, kind, types.int64)
                for value, kind in values
            ]
            emit(_Emitter(context, builder, signature.args[0]), args[0], *unpacked)
            return context.get_dummy_value()

        return types.void(real, operands), generate

    return call


def _dots(width: int) -> Any:
    def emit(e: _Emitter, _: Any, *args: Any) -> None:
        """out[c, r] = x[r] . q[c] over `depth` vectors, for ROWS rows of x and `width` of q."""
        out, out_stride, add, x, stride, q, q_stride, depth, ahead, pace = args
        sums = [e.register(e.vector(None)) for _ in range(width * ROWS)]
        with cgutils.for_range(e.b, depth) as loop:
            e.prefetch(ahead, loop.index, pace)
            along = (loop.index, VECTOR_BYTES)
            columns = [e.load(e.at(q, (c, q_stride), along)) for c in range(width)]
            for r in range(ROWS):
                row = e.load(e.at(x, (r, stride), along))
                for c in range(width):
                    e.accumulate(sums[c * ROWS + r], row, columns[c])
        group = max(e.lanes, ROWS)
        for i in range(0, len(sums), group):
            e.add_sums(sums[i : i + group], e.at(out, (i // ROWS, out_stride)), out_stride, add)

    return _inlined(emit)


def _outer(height: int, width: int) -> Any:
    def emit(e: _Emitter, _: Any, *args: Any) -> None:
        """out[r] += the sum over i of p[r, i] * x[i], for `height` lines of `width` vectors."""
        out, out_stride, p, p_line, p_step, x, stride, depth, ahead, pace = args
        cells = [(r, v) for r in range(height) for v in range(width)]
        places = {(r, v): e.at(out, (r, out_stride), (v, VECTOR_BYTES)) for r, v in cells}
        sums = {cell: e.register(e.load(places[cell])) for cell in cells}
        with cgutils.for_range(e.b, depth) as loop:
            e.prefetch(ahead, loop.index, pace)
            row = [e.load(e.at(x, (loop.index, stride), (v, VECTOR_BYTES))) for v in range(width)]
            for r in range(height):
                factor = e.splat(e.load(e.at(p, (r, p_line), (loop.index, p_step)), e.real))
                for v in range(width):
                    e.accumulate(sums[r, v], factor, row[v])
        for cell in cells:
            e.store(e.b.load(sums[cell]), places[cell])

    return _inlined(emit)


dots_wide, dots_two, dots_one = _dots(WIDE), _dots(2), _dots(1)
outer_wide, outer_two, outer_one = _outer(ROWS, WIDE), _outer(ROWS, 2), _outer(ROWS, 1)
half_outer_wide, half_outer_one = _outer(ROWS // 2, WIDE), _outer(ROWS // 2, 1)


@_inlined
def norms(e: _Emitter, _: Any, out: Any, x: Any, stride: Any, depth: Any) -> None:
    """out[r] = x[r] . x[r], for ROWS rows."""
    sums = [e.register(e.vector(None)) for _ in range(ROWS)]
    with cgutils.for_range(e.b, depth) as loop:
        for r in range(ROWS):
            row = e.load(e.at(x, (r, stride), (loop.index, VECTOR_BYTES)))
            e.accumulate(sums[r], row, row)
    e.add_sums(sums, out, _I64(0), _I64(0))


@_inlined
def nearest_of_lines(e: _Emitter, _: Any, *args: Any) -> None:
    """The first c with the least offsets[c] + the sum over j of q[c, j] * x[j], and that score.

    Lines x[j] are `depth` vectors long, a multiple of ROWS. The labels are written as floats.
    """
    least_out, labels_out, x, stride, n_lines, q, q_stride, offsets, k, depth = args
    b, each = e.b, range(ROWS)
    with cgutils.for_range_slice(b, _I64(0), depth, _I64(ROWS)) as (first, _):
        along = [e.at(_I64(v * VECTOR_BYTES), (first, VECTOR_BYTES)) for v in each]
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


@_inlined
def add_row(e: _Emitter, factor: Any, out: Any, x: Any, depth: Any) -> None:
    """out += factor * x, over `depth` vectors."""
    with cgutils.for_range(e.b, depth) as loop:
        target, source = (e.at(a, (loop.index, VECTOR_BYTES)) for a in (out, x))
        e.store(e.fma(e.splat(factor), e.load(source), e.load(target)), target)


def _entry(e: _Emitter, lanes: int, factor: Any, at: Any, *args: Any) -> Any:
    """A stored entry times `factor`, in every lane, and the address of its item's double line."""
    data, indices, lines = args
    value = e.b.fmul(e.element(data, at, e.numba_real), factor)
    line = e.at(lines, (e.element(indices, at, types.int64), 2 * lanes * e.itemsize))
    return e.splat(value, lanes), line


def _for_sparse_lanes(emit: Callable[..., None]) -> Any:
    """An intrinsic whose first operand is one of SPARSE_LANES, chosen at run time."""

    def dispatch(e: _Emitter, factor: Any, chosen: Any, *args: Any) -> None:
        for lanes in SPARSE_LANES:
            with e.b.if_then(e.b.icmp_signed("==", chosen, _I64(lanes))):
                emit(e, factor, lanes, *args)

    return _inlined(dispatch)


@_for_sparse_lanes
def sparse_dot(e: _Emitter, scale: Any, lanes: int, *args: Any) -> None:
    """out = the sum of scale * data[i] * lines[indices[i]], for i from `first` to `last`."""
    *entries, first, last, out = args
    kind = ir.VectorType(e.real, lanes)
    sums = [e.register(kind(None)) for _ in range(ROWS)]  # several, to hide the adder's latency
    rounds = e.b.udiv(e.b.sub(last, first), _I64(ROWS))
    rest = e.at(first, (rounds, ROWS))
    for start, count, registers in ((first, rounds, sums), (rest, e.b.sub(last, rest), sums[:1])):
        with cgutils.for_range(e.b, count) as loop:
            for i, register in enumerate(registers):
                at = e.at(start, (loop.index, len(registers)), (i, 1))
                value, line = _entry(e, lanes, scale, at, *entries)
                e.accumulate(register, value, e.load(line, kind))
    e.store(functools.reduce(e.b.fadd, map(e.b.load, sums)), out)


@_for_sparse_lanes
def sparse_add(e: _Emitter, factor: Any, lanes: int, *args: Any) -> None:
    """lines[indices[i]] += factor * data[i] * x, for i from `first` to `last`."""
    *entries, first, last, x = args
    row = e.load(x, ir.VectorType(e.real, lanes))
    with cgutils.for_range(e.b, last, first) as loop:
        value, line = _entry(e, lanes, factor, loop.index, *entries)
        e.store(e.fma(value, row, e.load(line, row.type)), line)


@_inlined
def stage(e: _Emitter, scale: Any, *args: Any) -> None:
    """tile = stored * scale - shift, for a stored type that is known only at run time."""
    stored_type, *args_of_copy = args
    for code, name in enumerate(STORED_TYPES):
        with e.b.if_then(e.b.icmp_signed("==", stored_type, _I64(code))):
            _stage_type(e, np.dtype(name), scale, *args_of_copy)


def _stage_type(e: _Emitter, dtype: Any, scale: Any, *args: Any) -> None:
    source, row_stride, item_stride, tile, stride, n_rows, n_items, shift = args
    b, bits = e.b, 8 * dtype.itemsize
    floats = {32: ir.FloatType(), 64: ir.DoubleType()}
    stored = floats[bits] if dtype.kind == "f" else ir.IntType(bits)

    def put(raw: Any, row: Any, item: Any) -> None:
        kind = ir.VectorType(e.real, raw.type.count)
        if dtype.kind != "f":
            raw = (b.uitofp if dtype.kind == "u" else b.sitofp)(raw, kind)
        elif dtype.itemsize != e.itemsize:
            raw = (b.fpext if dtype.itemsize < e.itemsize else b.fptrunc)(raw, kind)
        offset = b.fneg(e.load(e.at(shift, (item, e.itemsize)), kind))
        value = e.fma(raw, e.splat(scale, kind.count), offset)
        e.store(value, e.at(tile, (row, stride), (item, e.itemsize)))

    vector, lanes = ir.VectorType(stored, e.lanes), _I64(e.lanes)
    with b.if_else(b.icmp_signed("==", item_stride, _I64(dtype.itemsize))) as (packed, strided):
        with packed:
            whole = b.udiv(n_items, lanes)
            last = b.mul(whole, lanes)
            numbers = ir.Constant(ir.VectorType(_I64, e.lanes), list(range(e.lanes)))
            mask = b.icmp_signed("<", numbers, e.splat(b.sub(n_items, last)))
            with cgutils.for_range(b, n_rows) as rows:
                start = e.at(source, (rows.index, row_stride))
                with cgutils.for_range(b, whole) as loop:
                    item = b.mul(loop.index, lanes)
                    put(e.load(e.at(start, (item, dtype.itemsize)), vector), rows.index, item)
                with b.if_then(b.icmp_signed("<", last, n_items)):
                    # A masked load reads nothing past the row's end, and gives zeros there.
                    tail = b.inttoptr(e.at(start, (last, dtype.itemsize)), vector.as_pointer())
                    name = (
                        f"llvm.masked.load.v{e.lanes}{'f' if dtype.kind == 'f' else 'i'}{bits}.p0"
                    )
                    put(e.call(name, vector, tail, _I32(1), mask, vector(None)), rows.index, last)
        with strided, cgutils.for_range(b, n_items) as items, cgutils.for_range(b, n_rows) as rows:
            address = e.at(source, (rows.index, row_stride), (items.index, item_stride))
            put(e.load(address, ir.VectorType(stored, 1)), rows.index, items.index)


@intrinsic
def nonzero_bits(_: Any, row: Any, start: Any) -> Any:
    """A word whose bit i tells whether row[start + i] is other than zero, as a NaN is."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(row)(context, builder, args[0]).data
        kind = ir.VectorType(context.get_value_type(row.dtype), BITS)
        first = builder.bitcast(builder.gep(data, [args[1]]), kind.as_pointer())
        real = isinstance(row.dtype, types.Float)
        compare = builder.fcmp_unordered if real else builder.icmp_unsigned
        return builder.bitcast(compare("!=", builder.load(first, align=1), kind(None)), _I64)

    return types.uint64(row, types.int64), generate


@intrinsic
def trailing_zeros(_: Any, word: Any) -> Any:
    """The position of the lowest bit that is set."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], cgutils.true_bit)

    return types.uint64(types.uint64), generate


@intrinsic
def next_task(_: Any, counter: Any) -> Any:
    """Take a number from a counter, an int64 array, that several threads share."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        return builder.atomic_rmw("add", data, _I64(1), "monotonic")

    return types.int64(counter), generate
