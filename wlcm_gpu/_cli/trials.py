"""What `check` and `bench` share: what to try on a place, and how to say what happened there."""

from collections.abc import Mapping
from typing import Any

from .._core.place import Place, as_csr, is_sparse
from .._model.results.fit import Fit

KERNELS = ("portable", "fused")


def kernels_of(place: Place) -> tuple[str, ...]:
    """The kernels that a place has."""
    return KERNELS if place.on_host or place.kind.endswith(" cuda") else ("portable",)


def device_of(place: Place) -> str:
    """As `--device` takes it."""
    return place.backend.device_label(place.device)


def why_not_offered(place: Place, kernel: str, dtype: str, sparse: bool) -> str | None:
    """The reason, if the package refuses such rows there by design."""
    if dtype == "bfloat16" and place.library != "torch":
        return "Only Torch's tensors are fitted in bfloat16."
    if dtype == "bfloat16" and place.on_host and kernel == "fused":
        return "The CPU has no fused kernel for bfloat16."
    if dtype == "float64" and not place.has_float64:
        return "The device has no float64."
    if sparse and place.kind == "torch mps":
        return "MPS has no sparse products."
    if sparse and kernel == "fused" and not place.on_host:
        return "A GPU has no fused kernel for sparse rows."
    if sparse and place.library == "cupy" and dtype not in ("bool", "float32", "float64"):
        return f"CuPy has no sparse matrices of {dtype}."
    return None


def upload(responses: Any, place: Place) -> Any:
    """Rows from the host, as an array or a sparse matrix of the place."""
    if not is_sparse(responses):
        return place.put(responses)
    with place.active():
        return place.backend.sparse_matrix(place.put_csr(as_csr(responses)))


def why_fell_back(fit: Fit, kernel: str) -> str | None:
    """The reason, if the fused kernels were asked for and none ran, or one failed.

    A pass that has no twin by design, beside others that were fused, is no fault.
    """
    if kernel != "fused" or fit.info.kernel == "fused":
        return None
    return fit.info.why_portable or "No fused kernel made the passes over R."


def cause_of(error: BaseException) -> str:
    """Any library's error, on one line."""
    return f"{type(error).__name__}: {' '.join(str(error).split())}"


def machine_lines(machine: Mapping[str, Any]) -> list[str]:
    """The hardware and the versions that `describe_machine` found."""
    versions = (f"{name} {version}" for name, version in machine["versions"].items())
    return ["; ".join(machine["hardware"]), ", ".join(versions)]
