"""Write the description of the columns, without losing one that the user has edited."""

import hashlib
import itertools
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._core.errors import WlcmError
from .._model.methods.loading import load
from .console import Console

if TYPE_CHECKING:
    from .._io.columns.description import Description

NAME = "columns.csv"
_DIGEST = "columns_sha256"


def write(columns: "Description", scratch: Path, out: Path, console: Console) -> dict[str, str]:
    """Into the `scratch` folder, whose files are to replace those of `out`.

    Returns metadata for the model, by which a later run can tell whether the draft was edited.
    """
    columns.save(scratch / NAME)
    if (out / NAME).exists() and _is_edited(out):
        keep_earlier(out / NAME, scratch / NAME, console)
    return {_DIGEST: _digest(scratch)}


def but_the_given(names: Sequence[str], out: Path | None, columns: str | None) -> list[str]:
    """The files to write. The description that is being read stays as the user left it."""
    is_given = out and columns and (out / NAME).resolve() == Path(columns).resolve()
    return [name for name in names if not (is_given and name == NAME)]


def _is_edited(out: Path) -> bool:
    """Whether the folder's description may be other than the draft that came with its model."""
    try:
        earlier: Any = load(out / "model.npz")
        return bool(_digest(out) != earlier.metadata[_DIGEST])
    except (WlcmError, OSError, AttributeError, KeyError):
        return True


def _digest(folder: Path) -> str:
    return hashlib.sha256((folder / NAME).read_bytes()).hexdigest()


def keep_earlier(path: Path, new: Path, console: Console) -> None:
    """Copy a description that is about to be replaced by another, since it may hold edits."""
    if not path.is_file() or path.read_bytes() == new.read_bytes():
        return
    copies = (path.with_stem(f"{path.stem}-earlier-{n}") for n in itertools.count(1))
    copy = next(one for one in copies if not one.exists() or one.read_bytes() == path.read_bytes())
    shutil.copy2(path, copy)
    console.note(f"Kept the earlier {path.name} as {copy}.")
