"""Keep `torch.compile` out of a fit, without importing Torch.

The compiler, Dynamo, inlines the functions that a compiled one calls. Where it cannot, it breaks
the graph and makes the call, but then compiles each frame below that call in turn. So a function
must both refuse to be inlined, and take Dynamo's hook on new frames away while it runs.

`torch.compiler.disable` does both in the same way. But it imports Dynamo, and its own frame would
stand between a warning and the user's line.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., object])

_DYNAMO = "torch._dynamo.eval_frame"
_REASON = (
    "wlcm_gpu's fits and their methods branch on the data, so they cannot be part of a graph. "
    "Call this outside the compiled function, or compile without fullgraph=True. To apply a fit "
    "within a graph, use a module of wlcm_gpu.nn"
)


def not_compiled(function: F) -> F:
    """Within a compiled function, this one breaks the graph and runs as it does outside."""

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> object:
        return _caller_for(wrapper)(function, args, kwargs)

    return cast(F, _not_inlined(wrapper))


def _not_inlined(function: F) -> F:
    vars(function).update(_torchdynamo_disable=True, _torchdynamo_disable_msg=_REASON)
    return function


@_not_inlined
def _caller_for(wrapper: Callable[..., object]) -> Callable[..., object]:
    """Dynamo leaves this frame alone, as it holds no array, and is told here to skip those that do.

    All wrappers share their code, which it would otherwise compile again for each function. It is
    told at every call, since `torch.compiler.reset` makes it forget.
    """
    skip_code = getattr(sys.modules.get(_DYNAMO), "skip_code", None)
    if skip_code is None:
        return _call
    skip_code(wrapper.__code__)
    skip_code(_call_unhooked.__code__)
    return _call_unhooked


def _call(function: Callable[..., object], args: tuple[Any, ...], kwargs: dict[str, Any]) -> object:
    return function(*args, **kwargs)


@_not_inlined
def _call_unhooked(
    function: Callable[..., object], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> object:
    set_hook = sys.modules[_DYNAMO].set_eval_frame
    hook = set_hook(None)
    try:
        return function(*args, **kwargs)
    finally:
        set_hook(hook)
