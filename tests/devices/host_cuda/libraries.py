"""NumPy and SciPy in the place of cuBLAS, cuSPARSE and Thrust, working on CuPy's own memory."""

import functools
import sys
import types
from typing import NamedTuple

import numpy as np
import scipy.sparse

from .runtime import CUDA

_FLOATS = {0: np.dtype("float32"), 1: np.dtype("float64")}  # by CUDA's codes
HARMLESS = ("set", "get", "is_", "destroy")  # how the names of routines that compute nothing start


def _at(address, dtype, shape, strides=None):
    interface = {"data": (address, False), "typestr": np.dtype(dtype).str, "version": 3}
    interface |= {"shape": tuple(shape), "strides": strides}
    return np.asarray(types.SimpleNamespace(__array_interface__=interface))


def _viewed(array):
    if not array.size:
        return np.empty(array.shape, array.dtype)
    return _at(array.data.ptr, array.dtype, array.shape, array.strides)


class _Matrices(NamedTuple):
    """A batch in cuBLAS's column order."""

    address: int
    code: int
    leading: int
    stride: int = 0

    def view(self, count, height, width, transposed=0):
        if transposed:
            return self.view(count, width, height).mT
        assert self.leading >= max(1, height), "cuBLAS refuses this leading dimension"
        assert CUDA.allocation_at(self.address).device == CUDA.device(), "on another device"
        size = _FLOATS[self.code].itemsize
        strides = self.stride * size, size, self.leading * size
        return _at(self.address, _FLOATS[self.code], (count, height, width), strides)


def _multiply(sizes, a, b, c, count=1):
    turn_a, turn_b, m, n, k = sizes
    CUDA.launches += 1
    with np.errstate(all="ignore"):
        c.view(count, m, n)[...] = a.view(count, m, k, turn_a) @ b.view(count, k, n, turn_b)


def _gemm(_, *args):
    _multiply(args[:5], _Matrices(*args[6:9]), _Matrices(*args[9:12]), _Matrices(*args[13:16]))


def _gemm_strided(_, *args):
    operands = (_Matrices(*args[first : first + 4]) for first in (6, 10, 15))
    _multiply(args[:5], *operands, count=args[19])


def _gemm_listed(code, _, *args):
    lists = [(_at(args[i], np.uintp, [args[13]]).tolist(), args[i + 1]) for i in (6, 8, 11)]
    for one in range(args[13]):
        _multiply(args[:5], *(_Matrices(places[one], code, leading) for places, leading in lists))


def _geam(code, _, turn_a, turn_b, m, n, alpha, a, lda, beta, b, ldb, c, ldc):
    """`asfortranarray` transposes with this."""
    terms = (alpha, _Matrices(a, code, lda), turn_a), (beta, _Matrices(b, code, ldb), turn_b)
    CUDA.launches += 1
    _Matrices(c, code, ldc).view(1, m, n)[...] = sum(
        factor * matrix.view(1, m, n, turn)
        for address, matrix, turn in terms
        if (factor := _at(address, _FLOATS[code], [1])[0])
    )


def _module(name, **functions):
    """Any other constant is 0, and settings are ignored. Any other work fails the test."""

    def others(member):
        if member.startswith("__"):
            raise AttributeError(member)

        def missing(*_):
            assert member.startswith(HARMLESS), f"no stand-in for {name}.{member}"

        return 0 if member.isupper() else missing

    import cupy_backends.cuda.libs as package

    module = sys.modules[f"{package.__name__}.{name}"] = types.ModuleType(name)
    vars(module).update(functions, __getattr__=others, create=lambda: 1)
    setattr(package, name, module)


def install_cublas():
    _module(
        "cublas",
        getVersion=lambda _: 120_900,
        gemmEx=_gemm,
        gemmStridedBatchedEx=_gemm_strided,
        sgeam=functools.partial(_geam, 0),
        dgeam=functools.partial(_geam, 1),
        sgemmBatched=functools.partial(_gemm_listed, 0),
        dgemmBatched=functools.partial(_gemm_listed, 1),
    )
    _module(
        "cusparse",
        createMatDescr=lambda: 1,
        getVersion=lambda _: 12_500,
        get_build_version=lambda: 12_500,
    )


def install_sparse_and_sort():
    import cupy
    import cupyx.cusparse
    import cupyx.scipy.sparse

    def in_scipy(matrix):
        assert matrix.data.device.id == CUDA.device(), "on another device"
        arrays = tuple(map(_viewed, (matrix.data, matrix.indices, matrix.indptr)))
        return getattr(scipy.sparse, f"{matrix.format}_matrix")(arrays, shape=matrix.shape)

    def in_cupy(values, order="C"):
        array = cupy.empty(values.shape, values.dtype, order)
        _viewed(array)[...] = values
        return array

    def converted(layout, matrix):
        found = in_scipy(matrix).asformat(layout)
        arrays = tuple(map(in_cupy, (found.data, found.indices, found.indptr)))
        return getattr(cupyx.scipy.sparse, f"{layout}_matrix")(arrays, shape=found.shape)

    def times_dense(matrix, dense, transa=False):
        assert dense.flags.f_contiguous
        assert matrix.has_canonical_format
        assert in_scipy(matrix).has_canonical_format, "the flag is untrue"
        CUDA.launches += 1
        return in_cupy((in_scipy(matrix).T if transa else in_scipy(matrix)) @ _viewed(dense), "F")

    def times_sparse(*_):
        raise AssertionError("cuSPARSE's sparse product fails, or gives zeros, on large input")

    def argsort(dtype, order, values, _, shape, descending=False):  # the last from CuPy 14.3
        assert not descending
        _at(order, np.intp, shape)[...] = np.argsort(_at(values, dtype, shape), stable=True)

    vars(cupyx.cusparse).update(
        spmm=times_dense,
        spgemm=times_sparse,
        **dict.fromkeys(("csc2csr", "csc2csrEx2"), functools.partial(converted, "csr")),
        **dict.fromkeys(("csr2csc", "csr2cscEx2"), functools.partial(converted, "csc")),
    )
    cupyx.scipy.sparse.csr_matrix.toarray = lambda self, *_: in_cupy(in_scipy(self).toarray())
    cupy.cuda.thrust.argsort = argsort
