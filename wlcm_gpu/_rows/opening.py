"""Pick the storage for whatever the user passed."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._core.arrays import Array
from .._core.checks import compute_dtype, dtype_name
from .._core.csr import Csr
from .._core.errors import InputError, InputTypeError
from .._core.place import HOST, Place, as_csr, home_of, is_array, is_sparse, to_host
from .local import DenseStorage, LocalStorage
from .sparse import SparseStorage
from .streamed import READ_BYTES, ConvertedStore, Store, StreamedStorage
from .streamed_sparse import StreamedSparseStorage
from .tables import FrameStore, TableStore, table_cells

_DEVICE_SHARE = 0.6  # of free device memory that R may take; the rest is for blocks and U
_Converting = FrameStore | TableStore | ConvertedStore


def as_store(responses: Any) -> Any:
    """The responses as something with a shape of two or three axes and a numeric dtype."""
    responses = table_cells(responses)
    if is_sparse(responses):
        return responses
    if not (hasattr(responses, "shape") and hasattr(responses, "dtype")):
        responses = _from_sequence(responses)
    if isinstance(responses, np.ma.MaskedArray):
        masked = np.ma.is_masked(responses)
        responses = ConvertedStore(responses, responses.dtype) if masked else responses.data
    if isinstance(responses, np.ndarray) and responses.dtype == object:
        responses = _from_objects(responses)
    shape = tuple(responses.shape)
    if len(shape) not in (2, 3):
        raise InputError(
            f"The responses are {len(shape)}-D with shape {shape}, but must be 2-D (subjects, "
            "items), or 3-D for a batch. Reshape your data: (-1, 1) for one item, (1, -1) for "
            "one subject."
        )
    return responses


def _from_sequence(responses: Any) -> Any:
    if isinstance(responses, str | bytes) or hasattr(responses, "__fspath__"):
        raise InputTypeError(
            "The responses are text or a path, but must be numbers. "
            "Pass read_responses(path).values for a file."
        )
    if hasattr(responses, "obs_names") and hasattr(responses, "var_names"):
        raise InputTypeError(
            f"The responses are an {type(responses).__name__}, which can hold several matrices. "
            "Pass its .X, one of its .layers or .obsm, or .to_df() to keep the items' names."
        )
    indexed = hasattr(responses, "__getitem__") or hasattr(responses, "__array__")
    if isinstance(responses, Iterable) and not indexed:
        raise InputTypeError(
            f"The responses are a {type(responses).__name__}, not an array. If that yields blocks "
            "of rows, pass wg.blocks(loader)."
        )
    try:
        if isinstance(responses, list | tuple) and any(map(np.ma.isMaskedArray, responses)):
            return np.ma.stack(responses)
        return np.asanyarray(responses)
    except ValueError as error:
        raise InputError(
            "The rows differ in length. Give every subject a value, or NaN, for every item."
        ) from error


def _from_objects(array: Any) -> Any:
    try:
        return array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputTypeError(
            f"The responses hold something other than numbers ({error}). Convert it, or use NaN."
        ) from error


def open_local(responses: object, target: Place | None = None) -> LocalStorage:
    """A storage for the responses, which computes at `target`, or else where they are."""
    store = as_store(responses)
    if is_sparse(store):
        for place in (home_of(store), target or HOST):  # it is converted at the first
            place.backend.check_sparse(place.device)
        return _open_sparse(as_csr(store), target)
    mapped = isinstance(store, np.memmap)
    swapped = isinstance(store, np.ndarray) and not store.dtype.isnative
    if is_array(store) and not mapped and not swapped:
        return _open_array(store, target)
    return _open_store(store, target or HOST)


def _open_array(array: Array, target: Place | None) -> LocalStorage:
    home = Place.of(array)
    array = home.backend.detached(array)
    compute_dtype(dtype_name(array.dtype))
    if not home.backend.computes:
        if not home.on_host:
            raise InputError(
                f"{home.library} arrays are fitted only on the CPU, but this one is on {home}. "
                "Pass torch.from_dlpack(x) or cupy.from_dlpack(x), which make no copy."
            )
        return _open_array(to_host(array), target)
    if target is None or target == home:
        return DenseStorage(array if array.ndim == 3 else array[None, ...])
    if not home.on_host:
        raise InputError(
            f"The responses are on {home}, but device= asks for {target}. "
            "Move them yourself, or leave device out."
        )
    return (
        _open_array(to_host(array), None) if target is HOST else _open_store(to_host(array), target)
    )


def _open_store(store: Store, place: Place) -> LocalStorage:
    try:
        declared = np.dtype(store.dtype)
    except TypeError:
        raise InputTypeError(
            f"The store's dtype is {store.dtype}. Give it NumPy's dtype for those values."
        ) from None
    compute_dtype(declared.name)
    if not isinstance(store, np.ndarray | _Converting):  # only a slice shows what it holds
        first = store[0 : min(1, store.shape[0])] if len(store.shape) == 2 else store[:, 0:1]
        if is_sparse(first):
            place.backend.check_sparse(place.device)
            return StreamedSparseStorage(store, place)
        sliced_dtype = np.asanyarray(first).dtype
        if np.ma.isMaskedArray(first) or sliced_dtype.name != declared.name:
            store = ConvertedStore(store, sliced_dtype)
    streamed = StreamedStorage(store, place)
    n_bytes = math.prod(store.shape) * np.dtype(store.dtype).itemsize
    if not place.on_host:
        if streamed.dtype == "float64" and not place.has_float64:
            raise InputError(f"{place} has no float64. Convert the responses to float32 first.")
        return streamed.resident() if n_bytes <= _DEVICE_SHARE * place.free_bytes else streamed
    if isinstance(store, _Converting) and n_bytes <= READ_BYTES:  # convert it once, not each pass
        return DenseStorage(streamed.read(0, streamed.n_rows))
    return streamed


def _open_sparse(csr: Csr, target: Place | None) -> SparseStorage:
    n_bytes = 12 * csr.data.shape[0]  # at most, for a value and its column
    if target is not None and n_bytes <= _DEVICE_SHARE * target.free_bytes:
        csr = target.put_csr(csr)
    return SparseStorage(csr, target)
