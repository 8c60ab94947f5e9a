"""The Triton twins: on a GPU if there is one, and in Triton's interpreter and compiler."""

import re
import subprocess
from pathlib import Path

import pytest
import torch

from tests.kernels.twins import CALLS, assert_twins, random_block
from tests.support import ROOT, python
from wlcm_gpu._core.devices import resolve

triton = pytest.importorskip("triton", reason="Triton is not installed")

SHARED_LIMIT = 40 * 1024  # bytes: four blocks of 128 threads then fit in a multiprocessor of sm_80


@pytest.mark.full
def test_in_the_interpreter():
    """The interpreter is chosen when the kernels are defined, so it needs its own process."""
    path = ROOT / "tests" / "kernels" / "interpreted.py"
    assert " passed" in python("-m", "pytest", "-q", path, env={"TRITON_INTERPRET": "1"}).stdout


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU that torch can use")
@pytest.mark.parametrize("dtype", ["bool", "int8", "uint8", "float16", "float32", "float64"])
def test_on_a_gpu(dtype):
    from wlcm_gpu._kernels import cuda

    for call in (c for c in CALLS if c[0] in [twin.operation for twin in cuda.TWINS]):
        for plain in (True, False):
            block = random_block((2, 3001, 130), dtype, plain, resolve("cuda", "torch"))
            assert_twins(cuda.TWINS, call, block)


@pytest.mark.parametrize(
    ("stored", "capability"),
    [*((kind, 80) for kind in ("i8", "u8", "fp16", "bf16", "fp32", "fp64")), ("i8", 90)],
)
@pytest.mark.parametrize("flags", [(True, False), (True, True), (False, False)])
def test_it_compiles_to_fill_a_quarter_of_a_multiprocessor(flags, stored, capability, tmp_path):
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    from wlcm_gpu._kernels.cuda import sweeps

    real = "*fp64" if stored == "fp64" else "*fp32"
    constants = dict(zip(("over_items", "squared"), flags, strict=True))
    signature = {"x": f"*{stored}", "frame": (real,) * 2, "layout": ("i32",) * 5, "left": real}
    signature |= {"count": "i32", "parts": "i32", "out": real}
    source = ASTSource(sweeps.sweep, signature | dict.fromkeys(constants, "constexpr"), constants)
    target = GPUTarget("cuda", capability, 32)
    kernel = triton.compile(source, target=target, options=sweeps.LAUNCH)
    assert kernel.metadata.shared <= SHARED_LIMIT
    assert not re.search(r"tf32|\batom\.|\bred\.global", kernel.asm["ptx"])

    (tmp_path / "kernel.cubin").write_bytes(kernel.asm["cubin"])
    tool = Path(triton.__file__).parent / "backends" / "nvidia" / "bin" / "cuobjdump"
    usage = subprocess.check_output([tool, "-res-usage", tmp_path / "kernel.cubin"], text=True)
    registers = re.search(r"REG:(\d+) STACK:0 SHARED:\d+ LOCAL:0", usage)
    assert registers, usage
    print(stored, flags, registers[1], kernel.metadata.shared)
    assert 65_536 // int(registers[1]) >= 2_048 / 4  # the registers and threads of one


@pytest.mark.parametrize(("n", "j"), [(1_000_000, 50), (50_000, 4_000), (2_000, 20_000)])
def test_tall_and_wide_rows_both_fill_a_device(n, j):
    from wlcm_gpu._kernels.cuda import Grid

    for tiles, parts in (Grid.of(1, 8, n, j), Grid.of(1, 8, j, n)):
        assert tiles * parts >= 1_000
