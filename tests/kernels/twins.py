"""Compare a fused kernel with the portable one, in float64, on a random block."""

import numpy as np

from wlcm_gpu._core.block import Block, Frame
from wlcm_gpu._core.checks import compute_dtype
from wlcm_gpu._core.csr import Csr
from wlcm_gpu._core.place import HOST, is_array, to_host
from wlcm_gpu._kernels.classes import assign
from wlcm_gpu._kernels.products import gram, gram_product, project

# A kernel, the leading shape of its vectors, and its further arguments.
CALLS = [
    (gram, None),
    (project, (3,)),
    (project, (19,)),
    (gram_product, (2,), False),
    (gram_product, (7,), True),
    (gram_product, (5,), False),
    (gram_product, (9,), False),
    (gram_product, (22,), True),
    (assign, (1, 1), None, None, None),
    (assign, (3, 5), "labels", None, None),
    (assign, (2, 19), "distances", None, None),
]


def random_block(shape, dtype, plain, place=HOST):
    """Values over the dtype's range; unless `plain`, with a scale, a shift and weights."""
    rng, real = np.random.default_rng(0), compute_dtype(dtype)
    low, high = {"bool": (0, 2), "uint8": (0, 256)}.get(dtype, (-128, 128))
    values = place.put(rng.integers(low, high, shape).astype(dtype))
    if plain:
        return Block(values, None, 0, Frame(real), place)
    problems, n, j = shape
    scale, shift = np.full((problems, 1, 1), 0.25), rng.normal(size=(problems, 1, j))
    weights = rng.integers(0, 4, (problems, n)) / 2
    frame = Frame(real, place.put(scale, real), place.put(shift, real))
    return Block(values, place.put(weights, real), 0, frame, place)


def assert_twins(twins, call, block):
    operation, lead, *args = call
    problems, _, j = block.values.shape
    if lead:  # sixteenths keep most sums exact, so that rounding decides no label
        vectors = np.random.default_rng(1).integers(-64, 64, (problems, *lead, j)) / 16
        args.insert(0, block.place.put(vectors, block.frame.dtype))
    assert_agree(twins, operation, block, *args)


def assert_agree(twins, operation, block, *args):
    storage = "sparse" if isinstance(block.values, Csr) else "dense"
    able = [t for t in twins if (t.operation, t.storage) == (operation, storage)]
    twin = next((t for t in able if t.takes and t.takes(*args)), able[-1])
    exact = block._replace(frame=block.frame._replace(dtype="float64"))
    wide = [
        block.place.put(arg, "float64") if is_array(arg) and "float" in str(arg.dtype) else arg
        for arg in args
    ]
    with block.place.active():
        found, expected = twin.kernel(block, *args), operation(exact, *wide)
    assert type(found) is type(expected)
    tolerance = 100 * block.frame.eps
    for name, value in vars(expected).items():
        if name == "norms":  # only the portable kernel gains by keeping them
            continue
        assert (getattr(found, name) is None) == (value is None)
        if value is not None:
            one, other = to_host(getattr(found, name)), to_host(value)
            assert one.shape == other.shape, name
            limit = tolerance * np.abs(other[np.isfinite(other)]).max(initial=0)
            np.testing.assert_allclose(one, other, rtol=0, atol=limit, err_msg=name)
