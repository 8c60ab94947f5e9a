"""Checks of scalar arguments and dtypes, and the one host random generator."""

import functools
import numbers
from collections.abc import Collection
from typing import TypeAlias

import numpy as np

from .errors import InputError, InputTypeError

Seed: TypeAlias = "int | np.random.Generator | np.random.RandomState | None"

_NARROW = {"bool", "int8", "uint8", "int16", "uint16", "float16", "bfloat16", "float32"}
_WIDE = {"int32", "uint32", "int64", "uint64", "float64"}
_MOST_REPEATS = 100_000


def check_count(name: str, value: object, least: int = 1) -> int:
    """A whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputTypeError(f"{name} is {value!r}; pass a whole number of at least {least}.")
    if int(value) < least:
        raise InputError(f"{name} is {value}; pass a whole number of at least {least}.")
    return int(value)


def check_repeats(name: str, value: object, least: int = 1) -> int:
    """A number of starts or of resamples, which a run can finish."""
    if (count := check_count(name, value, least)) > _MOST_REPEATS:
        raise InputError(f"{name} is {count:,}; pass at most {_MOST_REPEATS:,}.")
    return count


def check_real(name: str, value: object, low: float, high: float) -> float:
    """A real number strictly between `low` and `high`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputTypeError(f"{name} is {value!r}; pass a number in ({low:g}, {high:g}).")
    if not low < float(value) < high:
        raise InputError(f"{name} is {value}; pass a number in ({low:g}, {high:g}).")
    return float(value)


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    """One of a few names."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}; pass one of {', '.join(map(repr, choices))}.")
    return value


@functools.lru_cache(typed=True)  # typed, since dtypes of two libraries must not be compared
def dtype_name(dtype: object) -> str:
    """The name, such as "float32", of any library's dtype."""
    return dtype.name if isinstance(dtype, np.dtype) else str(dtype).rpartition(".")[2]


def item_bytes(name: str) -> int:
    """The size of one value of this dtype."""
    return 2 if name == "bfloat16" else np.dtype(name).itemsize


def compute_dtype(name: str) -> str:
    """The float type in which values of this dtype are computed."""
    if name in _NARROW:
        return "float32"
    if name in _WIDE:
        return "float64"
    if name.startswith(("float8", "float4", "qint", "quint")):
        raise InputTypeError(
            f"The responses are {name}, which has no arithmetic of its own. Widen them first, as "
            "with x.to(torch.float16), or x.dequantize() for a quantised tensor."
        )
    if name.startswith("complex"):
        raise InputTypeError(
            f"Complex data not supported: the responses are {name}. Pass their real part."
        )
    raise InputTypeError(
        f"The responses have dtype {name}, but must be real numbers of at most 64 bits. "
        "Convert text to numbers first; read_responses does so for answers in words."
    )


def generator(seed: Seed) -> np.random.Generator:
    """The generator behind a `random_state` argument."""
    if seed is None or isinstance(seed, np.random.Generator):
        return np.random.default_rng(seed)
    if isinstance(seed, np.random.RandomState):
        return np.random.default_rng(seed.randint(2**31, size=4))
    return np.random.default_rng(check_count("random_state", seed, least=0))
