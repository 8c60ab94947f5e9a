"""What makes a call the same as the one that a checkpoint was made by."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from ..._core.errors import InputError
from ..._core.rows import Rows
from ..._kernels import fingerprint
from .checkpoint_file import REMEDY
from .options import DEFAULTS, Options
from .results import Job, Settings

# The shared options that a rerun may change, or that are compared by what they lead to.
_NOT_BY_VALUE = ("progress", "group", "device", "library", "sample_weight")


def arguments_of(job: Job[Settings], options: Options, own: Mapping[str, str]) -> dict[str, str]:
    """All that decides the result but for the rows, in words. `own` has further arguments."""
    as_they_apply = Options(  # which may be by an earlier fit, or by default
        absent=job.absent or "zero",
        nan_policy=job.nan_policy,
        sampling_weights=bool(job.sampling_weights),
    )
    shared: dict[str, object] = dict(DEFAULTS | options | as_they_apply)
    arguments = dict(own) | dict(_fields("settings", job.settings))
    arguments |= {name: repr(v) for name, v in shared.items() if name not in _NOT_BY_VALUE}
    if isinstance(seed := shared["random_state"], int | np.integer):
        arguments["random_state"] = str(seed)
    elif seed is not None:
        state = json.dumps(job.rng.bit_generator.state, default=lambda array: array.tolist())
        arguments["random_state"] = f"a generator in the state {digest(state.encode())}"
    return arguments | {"device": job.rows.storage.compute_place.kind}


def _fields(name: str, value: object) -> Iterator[tuple[str, str]]:
    """The values within nested named tuples, each by its own name."""
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        for inner, one in zip(value._fields, value, strict=True):
            yield from _fields(inner, one)
    else:
        yield name, repr(value)


def digest(data: bytes) -> str:
    """A short name for some bytes."""
    return hashlib.blake2b(data, digest_size=8).hexdigest()


def data_of(rows: Rows) -> dict[str, str]:
    """The fingerprint of the rows, which takes one pass."""
    sums = rows.widened().scan(fingerprint.checksums)
    return {
        "shape": str((rows.n_problems, rows.n_rows, rows.n_items)),
        "storage, sparse or dense": "sparse" if rows.is_sparse else "dense",
        "precision": rows.frame.dtype,
        "values or their order": fingerprint.as_text(sums.values),
        "weights": "none" if rows.weights is None else fingerprint.as_text(sums.weights),
    }


def check_arguments(path: Path, saved: Mapping[str, str], given: Mapping[str, str]) -> None:
    """Refuse a checkpoint that was made with other arguments."""
    if names := _differences(saved, given):
        if names[0] == "the function":  # whose arguments then differ as a matter of course
            names = names[:1]
        changes = "; ".join(
            f"{name} was {saved.get(name, 'not given')}, and is now {given.get(name, 'not given')}"
            for name in names
        )
        raise InputError(f"The checkpoint {path} was made with other options: {changes}. {REMEDY}")


def check_data(path: Path, saved: Mapping[str, str], given: Mapping[str, str]) -> None:
    """Refuse a checkpoint whose rows had another fingerprint."""
    if names := _differences(saved, given):
        raise InputError(
            f"The checkpoint {path} was made from other data: they differ in their {names[0]}. "
            f"{REMEDY}"
        )


def _differences(saved: Mapping[str, str], given: Mapping[str, str]) -> list[str]:
    return [name for name in {**given, **saved} if saved.get(name) != given.get(name)]
