"""From a path to bytes: undo compression, within the size limit or a chunk at a time."""

import bz2
import contextlib
import gzip
import io
import lzma
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import IO, Any

from .._core.errors import InputError, WlcmError, listing

ZIP = b"PK\x03\x04"
_STREAMS = {b"\x1f\x8b": gzip.open, b"BZh91AY": bz2.open, b"\xfd7zXZ\x00": lzma.open}
_BROKEN = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)
_CHUNK = 2**24


def check_size(n_bytes: float, limit: int, what: str = "The file") -> None:
    """Refuse a table past the limit."""
    if n_bytes > limit:
        raise InputError(
            f"{what} takes more than the limit of {limit / 2**20:,.0f} MiB, uncompressed. Store "
            "the answers as Parquet, .npy, Zarr or HDF5, which are fitted out of core, a block at "
            "a time; or raise max_bytes=."
        )


def read_bytes(path: Path, limit: int) -> bytes:
    """The file's content, out of gzip, bzip2, xz or a zip of one file."""
    check_size(path.stat().st_size, limit)
    with open(path, "rb") as file:
        data = file.read() if path.is_file() else _limited(file, limit)  # a pipe has no size
    with _unless_damaged():
        if opener := _opener(data):
            with opener(io.BytesIO(data)) as stream:
                data = _limited(stream, limit)
        return _unzipped(data, limit) if data.startswith(ZIP) else data


def read_chunks(path: Path, size: int) -> Generator[bytes, None, None]:
    """The content that `read_bytes` gives, in chunks of this size and without a limit."""
    with contextlib.ExitStack() as stack:
        stream: IO[bytes] = stack.enter_context(open(path, "rb"))
        start = stream.read(8)
        stream.seek(0)
        with _unless_damaged():
            if opener := _opener(start):
                stream = stack.enter_context(opener(stream))
            elif start.startswith(ZIP):
                archive = stack.enter_context(zipfile.ZipFile(path))
                if len(names := _files_in(archive)) == 1:
                    stream = stack.enter_context(archive.open(names[0]))
            while chunk := stream.read(size):
                yield chunk


@contextlib.contextmanager
def rereadable(path: Path) -> Iterator[Path]:
    """The path itself; for a pipe, that of a temporary copy."""
    if not path.exists() or path.is_file() or path.is_dir():
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        with open(path, "rb") as pipe, open(copy := Path(folder, "table"), "wb") as file:
            shutil.copyfileobj(pipe, file)
        yield copy


def _opener(data: bytes) -> Any:
    """What undoes the compression that these first bytes announce, if they do."""
    start = re.sub(rb"^BZh\d", b"BZh9", data[:8])
    return next((opener for magic, opener in _STREAMS.items() if start.startswith(magic)), None)


@contextlib.contextmanager
def _unless_damaged() -> Iterator[None]:
    try:
        yield
    except _BROKEN as error:
        raise InputError(
            f"The compressed file is damaged, cut short or locked ({error}). Export it again."
        ) from error


@contextlib.contextmanager
def unless_unreadable(file: str, kind: str) -> Iterator[None]:
    """Turn a library's failure on a file of this kind into an `InputError`."""
    try:
        yield
    except (WlcmError, MemoryError):
        raise
    except Exception as error:  # each library has its own ways to fail on a damaged file
        raise InputError(
            f"{file} looks like {kind}, but cannot be read ({error}). Export it again."
        ) from error


def _files_in(archive: zipfile.ZipFile) -> list[str]:
    return [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]


def _limited(stream: IO[bytes], limit: int) -> bytes:
    chunks, size = [], 0
    while chunk := stream.read(_CHUNK):
        size += len(chunk)
        check_size(size, limit)
        chunks.append(chunk)
    return b"".join(chunks)


def zip_members(data: bytes) -> list[str]:
    """The names in a zip archive."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return archive.namelist()


def _unzipped(data: bytes, limit: int) -> bytes:
    """The one file in the archive. Workbooks and .npz files are archives too, and stay whole."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), limit)
        names = _files_in(archive)
        if "xl/workbook.xml" in names or all(name.endswith(".npy") for name in names):
            return data
        if "content.xml" in names or "word/document.xml" in names:
            kind = "OpenDocument (.ods)" if "content.xml" in names else "a Word document"
            raise InputError(
                f"The file is {kind}, which cannot be read here. Save it as .xlsx or CSV."
            )
        if len(names) != 1:
            raise InputError(f"The archive holds {listing(names)}. Unpack it, and pass one table.")
        inner = archive.read(names[0])
    if inner.startswith(ZIP):
        with zipfile.ZipFile(io.BytesIO(inner)) as archive:
            check_size(sum(member.file_size for member in archive.infolist()), limit)
    return inner
