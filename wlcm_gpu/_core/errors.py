"""The package's errors and warnings. Each message gives the cause and the remedy."""

import importlib
import sys
import warnings
from collections.abc import Sequence
from types import FrameType
from typing import Any


class WlcmError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(WlcmError, ValueError):
    """An argument or a file holds a value that cannot be used."""


class InputTypeError(WlcmError, TypeError, ValueError):
    """An argument is of the wrong kind."""


class DeviceError(WlcmError, RuntimeError, ValueError):
    """A device or a peer process is absent, out of memory or out of reach."""


class FullDeviceError(DeviceError):
    """A device has run out of memory."""


class MissingExtraError(WlcmError, ImportError):
    """An optional dependency is not installed."""


class CompileError(WlcmError, RuntimeError):
    """A fused kernel could not be compiled."""


class GpuKernelError(CompileError):
    """A fused kernel could not be built or started on a GPU, or failed its trial there."""


class NotFittedError(WlcmError, RuntimeError, ValueError):
    """A module was used before it was fitted."""


class NonFiniteError(InputError):
    """A pass over the rows gave NaN or infinity: a bad cell, or an overflow."""


class GapError(InputError):
    """A cell is missing where gaps were not allowed. `where` says which, in words."""

    where = ""


class ConvergenceWarning(UserWarning):
    """A solver stopped short of an optimum, as at its iteration limit."""


class DataWarning(UserWarning):
    """The data can be used, but part of it deserves a look."""


def install_command(extra: str) -> str:
    """The command that installs an extra."""
    return f'`pip install ".[{extra}]"` in a checkout of wlcm_gpu'


def require(module: str, extra: str) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        cause = str(error).strip("=\n ").rpartition("\n")[2].strip()
        raise MissingExtraError(
            f"This needs {module}, which cannot be imported ({cause}). "
            f"Install it with {install_command(extra)}."
        ) from error


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the first caller outside the package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith("wlcm_gpu."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(values: Sequence[object], most: int = 8) -> str:
    """The first few values for a message, and how many are left out."""
    rest = f" and {len(values) - most:,} more" if len(values) > most else ""
    return ", ".join(str(value) for value in values[:most]) + rest


class UnknownPartError(LookupError):
    """A saved model is whole, but has a part that this release does not know."""
