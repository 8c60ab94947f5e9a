"""Load a tile: widen stored rows into cache, as the features that an operation works on.

A loader is written in LLVM for one stored type and one list of features, which takes a few
milliseconds. Sweeps call it by its address, so no sweep is compiled again for another input.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, registry, types
from numba.extending import intrinsic

from ..features import Indicator, Square, Value
from .emitter import I32, I64, Emitter
from .runtime import compiling

DTYPES = (
    *("bool", "uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "int64"),
    *("float16", "float32", "float64"),
)


@dataclass(frozen=True)
class Answered:
    """1 outside the gaps."""


@dataclass(frozen=True)
class Packed:
    """Whole numbers from two or four rows, evenly spaced within a stride, in a float32's bits."""

    rows: int


@dataclass(frozen=True)
class Coded:
    """Where the answer's line lies in a table (J, slots, line), as an int32 number of bytes.

    Slot 0 is for a gap, 1 for any other answer than the levels, and the rest for those in turn.
    """

    levels: tuple[float, ...]
    line_bytes: int
    gaps: bool

    @property
    def slots(self) -> int:
        """The lines that each item has."""
        return 2 + len(self.levels)


Plane = Packed | Coded | Value | Square | Indicator | Answered


class Load(NamedTuple):
    """A loader's arguments: addresses, strides in bytes, and counts."""

    source: Any
    row_stride: Any
    item_stride: Any
    n_rows: Any
    n_items: Any
    scale: Any
    shift: Any
    tile: Any
    tile_stride: Any
    plane_bytes: Any


_SIGNATURE = ir.FunctionType(ir.VoidType(), [I64] * len(Load._fields))
_libraries: list[Any] = []  # they own the machine code


@intrinsic
def call_loader(_: Any, address: Any, load: Any) -> Any:
    """Call the loader at an address with a `Load`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = zip(cgutils.unpack_tuple(builder, args[1]), signature.args[1], strict=True)
        words = [context.cast(builder, value, kind, types.int64) for value, kind in values]
        builder.call(builder.inttoptr(args[0], _SIGNATURE.as_pointer()), words)
        return context.get_dummy_value()

    return types.void(types.int64, load), generate


@functools.cache
@compiling
def loader(stored: np.dtype[Any], real: str, planes: tuple[Plane, ...], as_stored: bool) -> int:
    """The address of a function that writes the planes of `stored * scale - shift` to a tile.

    If one of the planes is `Answered`, a NaN becomes 0. If `as_stored`, it skips the scale and
    the shift.
    """
    context, name = registry.cpu_target.target_context, f"wlcm_load_{len(_libraries)}"
    library = context.codegen().create_library(name)
    module = library.create_ir_module(name)
    function = ir.Function(module, _SIGNATURE, name)
    builder = ir.IRBuilder(function.append_basic_block())
    emitter = Emitter(context, builder, numba.from_dtype(np.dtype(real)))
    kind = _PackingLoader if isinstance(planes[0], Packed) else _Loader
    kind(emitter, stored, planes, as_stored, Load(*function.args)).emit()
    builder.ret_void()
    library.add_ir_module(module)
    _libraries.append(library)
    return library.get_pointer_to_function(name)


class _Loader:
    def __init__(
        self, e: Emitter, dtype: Any, planes: tuple[Plane, ...], as_stored: bool, load: Load
    ) -> None:
        self.e, self.dtype, self.planes, self.load = e, dtype, planes, load
        floats = {"float32": ir.FloatType(), "float64": ir.DoubleType()}
        self.stored = floats.get(dtype.name, ir.IntType(8 * dtype.itemsize))
        self.scale = None if as_stored else e.load(load.scale, e.real)

    def emit(self) -> None:
        b, load = self.e.b, self.load
        packed = b.icmp_signed("==", load.item_stride, I64(self.dtype.itemsize))
        long_enough = b.icmp_signed(">=", load.n_items, I64(self.e.lanes))
        with b.if_else(b.and_(packed, long_enough)) as (along_rows, strided):
            with along_rows:
                self._by_vectors()
            with strided:
                self._by_values()

    def _by_vectors(self) -> None:
        """A row's last vector overlaps the one before, so that nothing is read past its end."""
        e, b, load, size = self.e, self.e.b, self.load, self.dtype.itemsize
        vector, lanes = ir.VectorType(self.stored, e.lanes), I64(e.lanes)
        last = b.sub(load.n_items, lanes)
        with cgutils.for_range(b, load.n_rows) as rows:
            start = e.at(load.source, (rows.index, load.row_stride))
            with cgutils.for_range_slice(b, I64(0), last, lanes) as (item, _):
                self._put(e.at(start, (item, size)), vector, rows.index, item)
            self._put(e.at(start, (last, size)), vector, rows.index, last)

    def _by_values(self) -> None:
        e, load = self.e, self.load
        with (
            cgutils.for_range(e.b, load.n_items) as items,
            cgutils.for_range(e.b, load.n_rows) as rows,
        ):
            address = e.at(
                load.source, (rows.index, load.row_stride), (items.index, load.item_stride)
            )
            self._put(address, ir.VectorType(self.stored, 1), rows.index, items.index)

    def _put(self, address: Any, stored: Any, row: Any, item: Any) -> None:
        e, b, load = self.e, self.e.b, self.load
        raw, kind = e.load(address, stored), ir.VectorType(e.real, stored.count)
        value = self._widened(raw, kind)
        if self.scale is not None:
            offset = b.fneg(e.load(e.at(load.shift, (item, e.itemsize)), kind))
            value = e.fma(value, e.splat(self.scale, kind.count), offset)
        answered = b.fcmp_ordered("==", value, value)
        if Answered() in self.planes:
            value = b.select(answered, value, kind(None))
        one = e.splat(e.real(1), kind.count)
        for i, plane in enumerate(self.planes):
            match plane:
                case Value():
                    feature = value
                case Square():
                    feature = b.fmul(value, value)
                case Answered():
                    feature = b.select(answered, one, kind(None))
                case Indicator(level):
                    same = b.fcmp_ordered("==", value, e.splat(e.real(level), kind.count))
                    feature = b.select(same, one, kind(None))
                case Coded():
                    feature = self._code(plane, value, answered, item)
            size = 4 if isinstance(plane, Coded) else e.itemsize
            steps = (row, load.tile_stride), (i, load.plane_bytes), (item, size)
            e.store(feature, e.at(load.tile, *steps))

    def _code(self, plane: Coded, value: Any, answered: Any, item: Any) -> Any:
        e, b, count = self.e, self.e.b, value.type.count
        lines = [e.splat(I32(slot * plane.line_bytes), count) for slot in range(plane.slots)]
        code = b.select(answered, lines[1], lines[0]) if plane.gaps else lines[1]
        for level, line in zip(plane.levels, lines[2:], strict=True):
            code = b.select(b.fcmp_ordered("==", value, e.splat(e.real(level), count)), line, code)
        step = plane.slots * plane.line_bytes
        first = e.splat(b.trunc(b.mul(item, I64(step)), I32), count)
        return b.add(code, b.add(first, code.type([i * step for i in range(count)])))

    def _widened(self, raw: Any, kind: Any) -> Any:
        b, size = self.e.b, self.dtype.itemsize
        if self.dtype.kind != "f":
            return b.sitofp(raw, kind) if self.dtype.kind == "i" else b.uitofp(raw, kind)
        if size == 2:
            raw, size = self._from_float16(raw), 4
        if size == self.e.itemsize:
            return raw
        return b.fpext(raw, kind) if size < self.e.itemsize else b.fptrunc(raw, kind)

    def _from_float16(self, bits: Any) -> Any:
        """By moving the bits, since not every processor has an instruction for it."""
        b, count = self.e.b, bits.type.count
        words, floats = ir.VectorType(I32, count), ir.VectorType(ir.FloatType(), count)

        def word(value: int) -> Any:
            return self.e.splat(I32(value), count)

        bits = b.zext(bits, words)
        size = b.and_(bits, word(0x7FFF))
        normal = b.add(b.shl(size, word(13)), word(112 << 23))  # the exponent's bias grows by 112
        special = b.or_(normal, word(0xFF << 23))  # infinity or NaN
        tiny = b.fmul(b.sitofp(size, floats), self.e.splat(ir.FloatType()(2.0**-24), count))
        found = b.select(b.icmp_signed(">=", size, word(0x7C00)), special, normal)
        found = b.select(b.icmp_signed("<", size, word(0x0400)), b.bitcast(tiny, words), found)
        return b.bitcast(b.or_(found, b.shl(b.and_(bits, word(0x8000)), word(16))), floats)


class _PackingLoader(_Loader):
    """Writes the one plane `Packed`, without scale or shift."""

    def _put(self, address: Any, stored: Any, row: Any, item: Any) -> None:
        e, b, load = self.e, self.e.b, self.load
        count, words = cast(Packed, self.planes[0]).rows, ir.VectorType(I32, stored.count)
        step, bits = b.sdiv(load.row_stride, I64(count)), 32 // count
        packed = words(None)
        for i in range(count):
            field = self._field(e.load(e.at(address, (i, step)), stored), words, 2**bits - 1)
            packed = b.or_(packed, b.shl(field, e.splat(I32(i * bits), stored.count)))
        e.store(packed, e.at(load.tile, (row, load.tile_stride), (item, e.itemsize)))

    def _field(self, raw: Any, words: Any, ones: int) -> Any:
        """A byte's low bits. A wider value becomes all ones, unless it is a whole number below."""
        e, b, count = self.e, self.e.b, words.count
        if self.dtype.itemsize == 1:
            signed = self.dtype.kind == "i"
            return b.and_((b.sext if signed else b.zext)(raw, words), e.splat(I32(ones), count))
        most = e.splat(raw.type.element(ones), count)
        if self.dtype.kind != "f":
            capped = b.select(b.icmp_unsigned("<", raw, most), raw, most)
            return b.trunc(capped, words) if self.dtype.itemsize > 4 else b.zext(capped, words)
        whole = e.call(f"llvm.rint.v{count}f{8 * self.dtype.itemsize}", raw.type, raw)
        size = e.call(f"llvm.fabs.v{count}f{8 * self.dtype.itemsize}", raw.type, whole)
        capped = b.select(b.fcmp_ordered("<", size, most), size, most)
        return b.fptosi(b.select(b.fcmp_ordered("==", size, raw), capped, most), words)
