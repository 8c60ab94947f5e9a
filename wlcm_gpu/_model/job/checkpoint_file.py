"""A checkpoint on disk: an `.npz` without pickle, which is replaced whole or not at all.

Its entries are `checkpoint_format`; `header`, which is JSON in UTF-8; and `data`, the bytes of all
the journals' arrays, end to end.
"""

import contextlib
import json
import os
import tempfile
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Host
from ..._core.errors import InputError
from ..._core.files import remove_scratch, replacing
from ..._core.frozen import Frozen
from ..._core.journal import Entry, Step
from ..._core.version import __version__

_FORMAT = 1
REMEDY = "It was left as it is. Name another file, or delete this one to start afresh."


class SavedCall(NamedTuple):
    """How far one call of a public function has come."""

    arguments: dict[str, str]  # all that decide its result, in words
    data: dict[str, str]  # the fingerprint of its rows
    generator: dict[str, Any] | None  # its first state, if the call had no seed
    shortcuts: Sequence[str]  # that it has taken
    entries: list[Entry]


def check_writable(path: Path) -> None:
    """Raise now, and not at the first save."""
    if path.is_dir():
        raise InputError(f"The checkpoint {path} is a folder. Name a file, such as run.npz.")
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(
            f"The checkpoint {path} cannot be written ({error.strerror}). Name a file in a folder "
            "that exists, and that you may write to."
        ) from error


def write(path: Path, calls: Sequence[SavedCall]) -> None:
    """Save the calls, without a copy of all their data. No other file is ever replaced."""
    if os.path.lexists(path) and not _is_checkpoint_of(path, calls):
        raise FileExistsError(f"something else has been written to {path} since this fit began")
    remove_scratch(path)
    described = [
        call._asdict()
        | {"entries": [(step, value.layout, len(value.data)) for step, value in call.entries]}
        for call in calls
    ]
    header = json.dumps({"release": __version__, "calls": described}).encode()
    data = [entry.value.data for call in calls for entry in call.entries]
    with replacing(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        with archive.open("checkpoint_format.npy", "w") as stream:
            np.lib.format.write_array(stream, np.array(_FORMAT))
        _write_bytes(archive, "header", [header])
        _write_bytes(archive, "data", data)


def _is_checkpoint_of(path: Path, calls: Sequence[SavedCall]) -> bool:
    try:
        with _opened(path) as (described, _):
            saved = [(call["arguments"], call["data"]) for call in described]
    except InputError:
        return False
    return saved == [(call.arguments, call.data) for call in calls[: len(saved)]]


def _write_bytes(archive: zipfile.ZipFile, name: str, pieces: Sequence[bytes]) -> None:
    about = {"descr": "|u1", "fortran_order": False, "shape": (sum(map(len, pieces)),)}
    with archive.open(f"{name}.npy", "w", force_zip64=True) as stream:
        np.lib.format.write_array_header_1_0(stream, about)
        stream.writelines(pieces)


def read(path: Path) -> list[SavedCall]:
    """The calls in a checkpoint of this release; none if there is no file."""
    if not os.path.lexists(path):
        return []
    with _opened(path) as (described, archive):
        return _calls(described, archive["data"])


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[tuple[list[dict[str, Any]], Mapping[str, Host]]]:
    """Yield the header's calls, and the archive."""
    with open(path, "rb") as file:
        try:
            if not zipfile.is_zipfile(file):
                raise ValueError("it is not a whole .npz archive")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                if "checkpoint_format" not in archive:
                    raise ValueError("it holds something else")
                header = json.loads(archive["header"].tobytes())
                release = header["release"]
                if (release, archive["checkpoint_format"]) == (__version__, _FORMAT):
                    yield header["calls"], archive
                    return
        except Exception as error:  # damaged bytes can raise almost anything
            raise InputError(
                f"{path} is damaged, or is not a checkpoint ({error}). {REMEDY}"
            ) from error
    raise InputError(
        f"The checkpoint {path} was made by another version of wlcm_gpu ({release}), whose steps "
        f"this one ({__version__}) cannot follow. {REMEDY}"
    )


def _calls(described: list[dict[str, Any]], data: Host) -> list[SavedCall]:
    calls, start = [], 0
    for call in described:
        entries = []
        for step, layout, length in call["entries"]:
            frozen = Frozen(layout, data[start : start + length].tobytes())
            entries.append(Entry(Step(*step), frozen))
            start += length
        calls.append(SavedCall(**call)._replace(entries=entries))
    if start != len(data):
        raise ValueError("its data are not those of its header")
    return calls
