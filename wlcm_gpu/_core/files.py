"""Write a file so that it is either whole or untouched."""

import contextlib
import glob
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

_PRIVATE = 0o600


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` once the block has succeeded."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist; create it first.")
    scratch = target.with_name(f".{secrets.token_hex(4)}-{target.name}")
    try:
        scratch.touch(_PRIVATE if target.exists() else 0o666)
        yield scratch
        make_ready(scratch, target)
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def remove_scratch(target: Path) -> None:
    """Delete what `replacing` has left beside this file, in a process that was killed."""
    for scratch in target.parent.glob(f".{'[0-9a-f]' * 8}-{glob.escape(target.name)}"):
        scratch.unlink(missing_ok=True)


def make_ready(scratch: Path, target: Path) -> None:
    """Put a finished file on disk, open to the same people as the file that it will replace."""
    with open(scratch, "r+b") as file:
        os.fsync(file.fileno())
    if target.exists():
        if hasattr(os, "chown"):
            with contextlib.suppress(PermissionError):
                os.chown(scratch, -1, target.stat().st_gid)
        shutil.copymode(target, scratch)
