"""The Parquet files in a folder or under a pattern, in order, with their partitions' values."""

import fnmatch
import glob
import itertools
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

from .._core.errors import InputError, listing, require, warn

PARQUET = b"PAR1\x15"
SUFFIXES = (".parquet", ".pq", ".parq")
_TABLES = (".csv", ".tsv", ".xlsx", ".gz", ".feather", ".arrow", ".orc")
_LEFTOVER = re.compile(r"(~|\.(bak|backup|old|orig|tmp|temp|crc|swp|partial|crdownload))$", re.I)
_LOGS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi", "metadata/*.metadata.json": "Iceberg"}


class Shard(NamedTuple):
    """One file of a table."""

    name: str  # within the folder
    content: Path | bytes
    partition: dict[str, Any]  # the values that folders such as year=2024 give all its rows


def is_pattern(path: Path) -> bool:
    """Whether it has wildcards, and is no file's own name."""
    return _has_wildcards(str(path)) and not path.exists()


def _has_wildcards(text: str) -> bool:
    return not set(text).isdisjoint("*?[")


def _files_in(path: Path) -> list[Path]:
    """The visible files in a folder or under a pattern, with part-2 before part-10."""
    root, found = _root(path), [path]
    if is_pattern(path):
        found = [root / one for one in _matches(path.relative_to(root), root)]
    files = {file for one in found for file in _walk(one)}
    visible = (file for file in files if not any(map(_is_hidden, file.relative_to(root).parts)))
    return sorted(visible, key=lambda file: (list(map(_natural, file.parts)), file))


def shards_in(path: Path) -> list[Shard]:
    """The Parquet files in a folder or under a pattern."""
    root, files = _root(path), _files_in(path)
    shards = [file for file in files if _is_parquet(file)]
    leftovers = _leftovers(shards)
    if not (is_pattern(path) and len(leftovers) == len(shards)):  # else they were asked for
        shards = [file for file in shards if file not in leftovers]
        if leftovers:
            copies = sorted(file.relative_to(root) for file in leftovers)
            warn(
                f"Passed over {listing(copies)}, named as backups or unfinished files are. To "
                "read such a file, end its name in .parquet."
            )
    if not shards and path.is_dir():
        raise InputError(
            f"{path} is a folder, but holds neither Parquet files, a Zarr store nor 10x's "
            "matrix.mtx, barcodes.tsv and features.tsv. Pass a file in it."
        )
    if not shards:
        raise InputError(
            f"{path}: No such file, and no Parquet file matches it as a pattern. Check the name, "
            "or pass one file of another format."
        )
    for log, kind in _LOGS.items():
        if any(root.glob(log)):
            raise InputError(
                f"{root} is a table of {kind}, whose files also hold rows that were deleted. "
                "Export its present rows as plain Parquet."
            )
    if tables := sorted({file for file in files if file.suffix in _TABLES} - set(shards)):
        others = [file.relative_to(root) for file in tables]
        warn(f"Read only the Parquet files, and passed over {listing(others)}.")
    names = [file.relative_to(root).as_posix() for file in shards]
    return list(map(Shard, names, map(Path.absolute, shards), _partitions(shards, root)))


def _leftovers(files: list[Path]) -> set[Path]:
    """Those named as a backup or a temporary file is, or as another with a further suffix."""
    proper = {file for file in files if file.suffix.lower() in SUFFIXES}
    return {
        file
        for file in set(files) - proper
        if _LEFTOVER.search(file.name) or file.with_suffix("") in proper
    }


def is_read_as_parquet(file: Path, path: Path) -> bool:
    """Whether this file is in the table of a folder or a pattern, or would be once written."""
    root, file = _root(path), file.resolve()
    if not _is_parquet(file) or not file.is_relative_to(root.resolve()):
        return False
    if file.exists():
        return file in map(Path.resolve, _files_in(path))
    inner = file.relative_to(root.resolve())
    matches = _lies_under(inner.parts, path.relative_to(root).parts)
    return matches and not any(map(_is_hidden, inner.parts))


def _lies_under(names: tuple[str, ...], pattern: tuple[str, ...]) -> bool:
    """Whether a path, or a folder above it, matches a pattern. `**` is any number of folders."""
    if not pattern or not names:
        return not pattern
    if pattern[0] == "**":
        return _lies_under(names, pattern[1:]) or _lies_under(names[1:], pattern)
    return fnmatch.fnmatch(names[0], pattern[0]) and _lies_under(names[1:], pattern[1:])


def _root(path: Path) -> Path:
    """The folder, or the part of a pattern before its first wildcard."""
    if not is_pattern(path):
        return path
    return next(one for one in path.parents if one.exists() or not _has_wildcards(str(one)))


def _matches(pattern: Path, root: Path) -> list[str]:
    return glob.glob(str(pattern), root_dir=root, recursive=True)


def _walk(path: Path) -> Iterator[Path]:
    def fail(error: OSError) -> None:
        raise error

    if not path.is_dir():
        yield path
        return
    for folder, folders, names in os.walk(path, onerror=fail, followlinks=True):
        folders[:] = itertools.filterfalse(_is_hidden, folders)
        yield from (Path(folder, name) for name in names)


def _is_hidden(name: str) -> bool:
    """As _SUCCESS, _temporary and .part-0.crc are."""
    return name.startswith((".", "_")) and "=" not in name


def _natural(name: str) -> list[Any]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))]


def _is_parquet(file: Path) -> bool:
    """By its name too, so that a damaged file is an error and is not passed over."""
    if file.suffix.lower() in SUFFIXES:
        return True
    if not file.is_file():
        return False
    with open(file, "rb") as stream:
        return stream.read(len(PARQUET)) == PARQUET


def _partitions(files: list[Path], root: Path) -> list[dict[str, Any]]:
    """Each file's values: whole numbers where all of a key's are, and else text."""
    arrow, dataset = require("pyarrow", "files"), require("pyarrow.dataset", "files")
    folders = (part for file in files for part in file.relative_to(root).parent.parts)
    keys = dict.fromkeys(unquote(part.partition("=")[0]) for part in folders if "=" in part)
    schema = arrow.schema([(key, arrow.string()) for key in keys])
    found = dataset.dataset(
        [file.absolute().as_posix() for file in files],
        schema,
        format="parquet",
        partitioning=dataset.partitioning(schema, flavor="hive"),
        partition_base_dir=root.absolute().as_posix(),
    )
    given = [dataset.get_partition_keys(one.partition_expression) for one in found.get_fragments()]
    columns = {key: _typed([one.get(key) for one in given]) for key in keys}
    return [{key: column[i] for key, column in columns.items()} for i in range(len(files))]


def _typed(values: list[str | None]) -> list[Any]:
    if all(value is None or re.fullmatch(r"0|-?[1-9][0-9]{0,17}", value) for value in values):
        return [value and int(value) for value in values]
    return values
