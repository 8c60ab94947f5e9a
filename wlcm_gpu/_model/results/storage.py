"""The stored form of results, which saved models and pickles share.

A record is stored under a tag and under the names that its `to_arrays` gives. Those belong to the
format, and stay as they are whatever the class and its fields come to be called.

A saved model is an `.npz` without pickle. Its entries are `format_version`, a JSON `header` with
the tags and the plain values, and each array under its path, such as `rule.projection`.
"""

import json
import math
import os
import zipfile
from collections.abc import Callable, Mapping
from typing import Any, BinaryIO, ClassVar, NotRequired, Self, TypeAlias, TypedDict

import numpy as np

from ..._core.arrays import Host
from ..._core.errors import InputError, InputTypeError, UnknownPartError
from ..._core.files import replacing
from ..._core.place import is_array, to_host

FORMAT_VERSION = 3

Fields: TypeAlias = Mapping[str, Any]
"""Arrays, values that JSON can hold, and other `Storable` records, by name."""

_BY_TAG: dict[str, type["Storable"]] = {}


class Storable:
    """A record that can be saved and pickled."""

    tag: ClassVar[str]
    # Fields that only describe a result. A file holds them where older releases do not look.
    optional: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, tag: str | None = None) -> None:
        if tag:
            cls.tag, _BY_TAG[tag] = tag, cls

    def to_arrays(self) -> Fields:
        """What is stored."""
        raise NotImplementedError

    @classmethod
    def from_arrays(cls, fields: Fields) -> Self:
        """The record again. Override this once a field is called other than it is stored."""
        return cls(**fields)

    @property
    def format_version(self) -> int:
        """The first version that can hold this record: older releases read what they can."""
        return 1

    def check_whole(self) -> None:
        """Raise `ValueError` if the parts of a loaded record do not belong together."""

    def __reduce__(self) -> tuple[Callable[[str, Fields], "Storable"], tuple[str, Fields]]:
        return _restore, (self.tag, dict(self.to_arrays()))


def _restore(tag: str, fields: Fields) -> Storable:
    return _BY_TAG[tag].from_arrays(fields)


_restore.__module__ = "wlcm_gpu"  # pickles name it, so it must never move


class _Header(TypedDict):
    type: str
    values: dict[str, object]
    records: dict[str, "_Header"]
    arrays: list[str]
    optional: NotRequired[dict[str, object]]


def write(record: Storable, path: str | os.PathLike[str]) -> None:
    """Save a record. An earlier file is replaced whole or not at all."""
    arrays: dict[str, Any] = {}
    header, version = _flatten(record, "", arrays)
    try:
        text = json.dumps(header)
    except TypeError as error:
        raise InputTypeError(f"The fit's metadata must be plain JSON values: {error}.") from error
    with replacing(path) as scratch, open(scratch, "wb") as file:
        np.savez(file, format_version=version, header=text, **arrays)


def _flatten(record: Storable, prefix: str, arrays: dict[str, Host]) -> tuple[_Header, int]:
    header = _Header(type=record.tag, values={}, records={}, arrays=[])
    version = record.format_version
    for name, value in record.to_arrays().items():
        if name in record.optional:
            plain = value.tolist() if isinstance(value, np.ndarray) else value
            header.setdefault("optional", {})[name] = plain
        elif isinstance(value, Storable):
            header["records"][name], needed = _flatten(value, f"{prefix}{name}.", arrays)
            version = max(version, needed)
        elif isinstance(value, np.generic):
            header["values"][name] = value.item()
        elif is_array(value):
            header["arrays"].append(name)
            arrays[prefix + name] = to_host(value)
        else:
            header["values"][name] = value
    return header, version


def read(path: str | os.PathLike[str]) -> Storable:
    """Load a record, with NumPy arrays."""
    with open(path, "rb") as file:
        try:
            arrays = _arrays(file)
            if "checkpoint_format" in arrays:
                raise ValueError("it is a checkpoint; make its call again, and save the result")
            version = int(arrays["format_version"])
            if version <= FORMAT_VERSION:
                return _unflatten(json.loads(str(arrays["header"])), "", arrays)
        except UnknownPartError as error:
            raise InputError(
                f"{os.fspath(path)} cannot be opened: {error}, which this release does not know. "
                "Upgrade wlcm_gpu, or import the module that defines it."
            ) from None
        except Exception as error:  # damaged bytes can raise almost anything
            raise InputError(
                f"{os.fspath(path)} is not a whole wlcm_gpu model ({error}). "
                "Pass a file that a result's save or `wlcm-gpu fit --out` wrote."
            ) from error
    raise InputError(
        f"{os.fspath(path)} has format version {version}, and this release reads up to "
        f"{FORMAT_VERSION}. Upgrade wlcm_gpu."
    )


def _arrays(file: BinaryIO) -> dict[str, Host]:
    """The archive's arrays. None is given more memory than its entry holds."""
    if not zipfile.is_zipfile(file):
        raise ValueError("it is not an .npz archive")
    arrays = {}
    with zipfile.ZipFile(file) as archive:
        for entry in archive.infolist():
            with archive.open(entry) as stream:
                np.lib.format.read_magic(stream)
                shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
                if math.prod(shape) * dtype.itemsize > entry.file_size:
                    raise ValueError(f"{entry.filename} is shorter than its shape, {shape}")
                stream.seek(0)
                arrays[entry.filename.removesuffix(".npy")] = np.lib.format.read_array(stream)
    return arrays


def _unflatten(header: _Header, prefix: str, arrays: dict[str, Host]) -> Storable:
    values = header["values"] | header.get("optional", {})
    fields = {name: tuple(v) if isinstance(v, list) else v for name, v in values.items()}
    fields |= {name: arrays[prefix + name] for name in header["arrays"]}
    for name, inner in header["records"].items():
        fields[name] = _unflatten(inner, f"{prefix}{name}.", arrays)
    record = _restore(header["type"], fields)
    record.check_whole()
    return record
