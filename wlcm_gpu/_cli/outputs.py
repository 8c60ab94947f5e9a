"""The files that commands write. None replaces an earlier one until all are complete."""

import contextlib
import dataclasses
import json
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.errors import InputError, MissingExtraError
from .._core.files import make_ready
from .._model.results.classes import Names
from .._model.results.fit import Fit
from .._model.results.transitions import Transitions
from . import drafts
from .console import Console

if TYPE_CHECKING:
    import pandas as pd

    from .._io import ResponseTable
    from .._io.columns.description import Description

_SCRATCH = ".incomplete-"


def check_targets(targets: Sequence[Path], *inputs: str) -> None:
    """Refuse, before any work, what could not be written or would destroy an input."""
    from .._io.folders import is_pattern, is_read_as_parquet

    for target in targets:
        for source in map(Path, inputs):
            if (source.is_dir() or is_pattern(source)) and is_read_as_parquet(target, source):
                raise InputError(
                    f"{target} would be one of the files in {source}, which are the input. "
                    "Choose another --out."
                )
        if target.is_dir():
            raise InputError(f"{target} is a folder, where a file should go. Choose another --out.")
        if target.exists() and any(os.path.exists(p) and target.samefile(p) for p in inputs):
            raise InputError(
                f"{target} is an input and would be overwritten. Choose another --out."
            )
        if not (folder := next(p for p in target.absolute().parents if p.exists())).is_dir():
            raise InputError(f"{folder} is a file, where a folder should go. Choose another --out.")


@contextlib.contextmanager
def staged(folder: Path, names: Sequence[str]) -> Iterator[Path]:
    """Yield a scratch folder whose files then replace these in `folder`. The rest of them go."""
    folder.mkdir(parents=True, exist_ok=True)
    with _scratch_in(folder) as scratch:
        yield scratch
        written = [name for name in names if (scratch / name).exists()]
        for name in written:
            make_ready(scratch / name, folder / name)
        with _uninterrupted():
            for name in names:
                if name in written:
                    os.replace(scratch / name, folder / name)
                else:  # it would describe an earlier run
                    (folder / name).unlink(missing_ok=True)


def write_results(
    out: Path,
    names: Sequence[str],
    tables: Mapping[str, "pd.DataFrame"],
    columns: "Description",
    fit: Fit | Transitions,
    report: Callable[[], str] | None,
    console: Console,
) -> None:
    """The tables, the model and any report, in the place of all earlier files of these `names`."""
    from .._io.writing import write_csv

    with staged(out, names) as folder:
        if drafts.NAME in names:
            noted = drafts.write(columns, folder, out, console)
            fit = dataclasses.replace(fit, metadata=fit.metadata | noted)
        for name, table in tables.items():
            write_csv(table, folder / name)
        fit.save(folder / "model.npz")
        try:
            if report:
                (folder / "report.html").write_text(report(), "utf-8", "replace")
        except MissingExtraError as error:
            console.warn(f"No report was written. {error}")


@contextlib.contextmanager
def _scratch_in(folder: Path) -> Iterator[Path]:
    """A run holds a lock on its own. One that nobody holds was left by a run that was killed."""
    for earlier in folder.glob(_SCRATCH + "?" * 8):
        with contextlib.suppress(OSError), _locked(earlier) as is_free:
            if is_free:
                shutil.rmtree(earlier)
    scratch = Path(tempfile.mkdtemp(prefix=_SCRATCH, dir=folder))
    try:
        with _locked(scratch):
            yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[bool]:
    """Yield whether the lock was had. Where the system has no locks, it never is."""
    with contextlib.ExitStack() as stack:
        try:
            import fcntl

            stack.callback(os.close, handle := os.open(folder, os.O_RDONLY))
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            had = True
        except (ImportError, OSError):
            had = False
        yield had


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    main = threading.current_thread() is threading.main_thread()
    kinds = (signal.SIGINT, signal.SIGTERM) if main else ()
    before = {kind: signal.signal(kind, signal.SIG_IGN) for kind in kinds}
    try:
        yield
    finally:
        for kind, handler in before.items():
            signal.signal(kind, handler)


def label_table(
    table: "ResponseTable",
    labels: Any,
    class_names: Names,
    probabilities: Any = None,
    log_likelihoods: Any = None,
) -> "pd.DataFrame":
    """Each subject's identifier and class, with any name, probabilities and log-likelihood."""
    import pandas as pd

    columns = {"class": labels}
    if class_names:
        columns["class_name"] = np.array([*class_names, ""], object)[labels]
    if probabilities is not None:
        columns |= {f"probability_{c}": column for c, column in enumerate(probabilities.T)}
    if log_likelihoods is not None:
        columns["log_likelihood"] = log_likelihoods
    return pd.DataFrame({id_header(table.id_name, columns): table.ids} | columns)


def id_header(name: str | None, others: Container[str]) -> str:
    """For the identifiers, beside other columns."""
    key = name or "row"
    return "id" if key.startswith("Unnamed: ") or key in others else key


def records(table: "pd.DataFrame") -> Any:
    """Its rows, as JSON can hold them."""
    return json.loads(table.to_json(orient="records", double_precision=15))
