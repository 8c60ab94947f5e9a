"""The keyword arguments that the public functions share."""

import inspect
from collections.abc import Callable
from types import ModuleType
from typing import Literal, TypeAlias, TypedDict, TypeVar, get_args

import numpy as np

from ..._core.arrays import UserArray
from ..._core.checks import Seed, check_choice
from ..._core.errors import InputTypeError, listing
from ..._core.uncompiled import not_compiled

Kernel: TypeAlias = Literal["auto", "portable", "fused"]
Library: TypeAlias = Literal["numpy", "torch", "cupy"] | ModuleType
NanPolicy: TypeAlias = Literal["raise", "omit"]
Absent: TypeAlias = Literal["zero", "missing"]

F = TypeVar("F", bound=Callable[..., object])


class Options(TypedDict, total=False):
    """`sck` documents them."""

    random_state: Seed
    kernel: Kernel
    device: object
    library: Library | None
    sample_weight: UserArray | None
    sampling_weights: bool | None
    nan_policy: NanPolicy | None
    absent: Absent | None
    shortcuts: bool
    progress: bool
    group: object


DEFAULTS = Options(
    random_state=None,
    kernel="auto",
    device=None,
    library=None,
    sample_weight=None,
    sampling_weights=None,
    nan_policy=None,
    absent=None,
    shortcuts=True,
    progress=False,
    group=None,
)


def check_options(options: Options) -> None:
    """Raise for an unknown option, or an unknown choice of one."""
    if unknown := [name for name in options if name not in DEFAULTS]:
        raise InputTypeError(
            f"There is no option {listing(unknown)}. The shared ones are {', '.join(DEFAULTS)}."
        )
    check_choice("kernel", options["kernel"], get_args(Kernel))
    if options["sampling_weights"] is not None and not isinstance(
        options["sampling_weights"], bool
    ):
        raise InputTypeError("sampling_weights is True or False; the weights go in sample_weight.")
    if not isinstance(options["shortcuts"], bool | np.bool_):
        raise InputTypeError(f"shortcuts is {options['shortcuts']!r}; pass True or False.")
    if options["nan_policy"] is not None:
        check_choice("nan_policy", options["nan_policy"], get_args(NanPolicy))
    if options["absent"] is not None:
        check_choice("absent", options["absent"], get_args(Absent))


def takes_options(function: F) -> F:
    """Spell out `**options` in a function's signature, for `help` and for notebooks.

    Such a function reads rows, so it is also `not_compiled`.
    """
    signature = inspect.signature(function)
    own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
    shared = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
        for name, default in DEFAULTS.items()
    ]
    function.__signature__ = signature.replace(parameters=own + shared)  # type: ignore[attr-defined]
    return not_compiled(function)
