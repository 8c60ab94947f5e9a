"""Write LLVM vector code, to be inlined into the Numba kernels.

The auto-vectoriser neither keeps a tile of sums in registers nor uses the widest vectors, so the
few innermost loops are spelled out with this. They take raw addresses and strides in bytes. Their
first argument is a factor, or else a zero, whose type is the type to compute in.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, codegen, types
from numba.extending import intrinsic

_FEATURES = numba.config.CPU_FEATURES
if _FEATURES is None:
    _FEATURES = codegen.get_host_cpu_features()
VECTOR_BYTES = 64 if "+avx512f" in _FEATURES else 32 if "+avx" in _FEATURES else 16
ROWS = 4  # a tile's height
WIDE = 4 if "+avx512f" in _FEATURES or "+neon" in _FEATURES else 3  # its width, as registers allow

# The instructions that multiply small integers and add each two neighbouring products, if any:
# for 16 bits, and for 8.
if "+avx512bw" in _FEATURES:
    _MULTIPLY = "llvm.x86.avx512.pmaddw.d.512", "llvm.x86.avx512.pmaddubs.w.512"
else:
    _MULTIPLY = "llvm.x86.avx2.pmadd.wd", "llvm.x86.avx2.pmadd.ub.sw"
MULTIPLIES_INTEGERS = ("+avx512bw" if VECTOR_BYTES == 64 else "+avx2") in _FEATURES

I8, I16, I32, I64 = (ir.IntType(bits) for bits in (8, 16, 32, 64))


class Emitter:
    """Emits instructions on vectors of one float type."""

    def __init__(self, context: Any, builder: Any, real: Any) -> None:
        self.context, self.b, self.numba_real = context, builder, real
        self.real, self.itemsize = context.get_value_type(real), real.bitwidth // 8
        self.lanes = VECTOR_BYTES // self.itemsize
        self.vector = ir.VectorType(self.real, self.lanes)

    def at(self, address: Any, *steps: tuple[Any, Any]) -> Any:
        """address + the sum of index * stride."""
        for step in steps:
            index, stride = (I64(v) if isinstance(v, int) else v for v in step)
            address = self.b.add(address, self.b.mul(index, stride))
        return address

    def load(self, address: Any, kind: Any = None) -> Any:
        kind = kind or self.vector
        return self.b.load(self.b.inttoptr(address, kind.as_pointer()), align=1)

    def pointer(self, array: tuple[Any, Any], index: Any) -> Any:
        """To array[index], for a contiguous 1-D array and its Numba type."""
        value, kind = array
        return self.b.gep(self.context.make_array(kind)(self.context, self.b, value).data, [index])

    def element(self, array: tuple[Any, Any], index: Any, as_type: Any) -> Any:
        """array[index], converted."""
        _, kind = array
        element = self.context.unpack_value(self.b, kind.dtype, self.pointer(array, index))
        return self.context.cast(self.b, element, kind.dtype, as_type)

    def store(self, value: Any, address: Any) -> None:
        self.b.store(value, self.b.inttoptr(address, value.type.as_pointer()), align=1)

    def call(self, name: str, result: Any, *args: Any) -> Any:
        signature = ir.FunctionType(result, [arg.type for arg in args])
        return self.b.call(cgutils.get_or_insert_function(self.b.module, signature, name), args)

    def pick(self, first: Any, second: Any, lanes: Sequence[int]) -> Any:
        mask = ir.Constant(ir.VectorType(I32, len(lanes)), list(lanes))
        return self.b.shuffle_vector(first, second, mask)

    def splat(self, value: Any, lanes: int = 0) -> Any:
        one = self.b.insert_element(ir.VectorType(value.type, 1)(None), value, I32(0))
        return self.pick(one, one, [0] * (lanes or self.lanes))

    def fma(self, left: Any, right: Any, addend: Any) -> Any:
        name = f"llvm.fmuladd.v{left.type.count}f{8 * self.itemsize}"
        return self.call(name, left.type, left, right, addend)

    def register(self, start: Any) -> Any:
        return cgutils.alloca_once_value(self.b, start)

    def accumulate(self, register: Any, left: Any, right: Any) -> None:
        self.b.store(self.fma(left, right, self.b.load(register)), register)

    def open_sum(self, address: Any) -> Any:
        """A register in which to go on with the sum at an address."""
        return self.register(self.load(address))

    def close_sum(self, register: Any, address: Any) -> None:
        self.store(self.b.load(register), address)

    def prefetch(self, ahead: Any, step: Any, pace: Any) -> None:
        """Ask for `pace` more bytes of the next tile, so that memory works while we multiply."""
        fetch(self.b, self.b.inttoptr(self.at(ahead, (step, pace)), cgutils.voidptr_t))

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
            adding = self.b.icmp_signed("!=", add, I64(0))
            self.store(self.b.select(adding, self.b.fadd(before, sums), sums), address)


class PairEmitter(Emitter):
    """For int32 lanes that each hold two small integers, and so make two products at once."""

    def fma(self, left: Any, right: Any, addend: Any) -> Any:
        halves = ir.VectorType(I16, 2 * self.lanes)
        factors = (self.b.bitcast(side, halves) for side in (left, right))
        return self.b.add(addend, self.call(_MULTIPLY[0], self.vector, *factors))


class QuadEmitter(PairEmitter):
    """For uint32 lanes that each hold four tiny integers. An open sum is in two int16 halves."""

    def open_sum(self, address: Any) -> Any:
        return self.register(ir.VectorType(I16, 2 * self.lanes)(None))

    def accumulate(self, register: Any, left: Any, right: Any) -> None:
        halves = self.b.load(register)
        factors = (self.b.bitcast(side, ir.VectorType(I8, VECTOR_BYTES)) for side in (left, right))
        self.b.store(self.b.add(halves, self.call(_MULTIPLY[1], halves.type, *factors)), register)

    def close_sum(self, register: Any, address: Any) -> None:
        ones = self.splat(I16(1), 2 * self.lanes)
        self.store(self.fma(self.b.load(register), ones, self.load(address)), address)


_EMITTERS = {types.int32: PairEmitter, types.uint32: QuadEmitter}


def fetch(builder: Any, pointer: Any) -> None:
    """Ask for one cache line. The address need not be valid."""
    args = [builder.bitcast(pointer, cgutils.voidptr_t), I32(0), I32(2), I32(1)]
    signature = ir.FunctionType(ir.VoidType(), [arg.type for arg in args])
    builder.call(
        cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0"), args
    )


def inlined(emit: Callable[..., None]) -> Any:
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
            emitter = _EMITTERS.get(signature.args[0], Emitter)
            emit(emitter(context, builder, signature.args[0]), args[0], *unpacked)
            return context.get_dummy_value()

        return types.void(real, operands), generate

    return call
