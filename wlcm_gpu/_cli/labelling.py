"""Label a file's subjects a batch at a time, with the errors and warnings of the whole file."""

import argparse
import contextlib
import warnings
from collections.abc import Generator, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Host
from .._core.errors import InputError
from .._io import ResponseTable
from .._io.reading import Reading
from .._model.results.fit import Fit
from . import arguments, subjects
from .console import Console
from .remembered import absent_for, outside_the_fit

_SLIGHT = 1e-6  # a batch's weight beside that of the sample


class Labelled(NamedTuple):
    """One batch."""

    table: ResponseTable
    labels: Host
    probabilities: Host | None


def labelled(
    reading: Reading, fit: Fit, args: argparse.Namespace, console: Console
) -> Generator[Labelled, None, None]:
    """Each batch with its classes. What concerns all subjects is said after the last."""
    sample, silent = reading.sample, subjects.Silent()
    options = arguments.computing_once(args, sample)
    options |= {"nan_policy": "omit", "absent": absent_for(sample, args, fit)}
    low, high = np.array([np.inf]), np.array([-np.inf])
    with _once_of_each_kind(console):
        for table in reading.batches:
            console.locate_with(table.where)
            least, most = subjects.ranges(table)
            low, high = np.fmin(low, least), np.fmax(high, most)
            try:
                if table is sample:
                    found = _classes(fit, table.values, options)
                else:
                    found = _classes_of_batch(fit, table, sample, options | {"progress": False})
            except InputError:
                console.warn(outside_the_fit(table.items, low, high, fit))  # it may be the cause
                raise
            silent.add(table, found[0])
            yield Labelled(table, *found)
    console.warn(outside_the_fit(sample.items, low, high, fit))
    console.warn(silent.warning())


def _classes(fit: Fit, values: Any, options: dict[str, Any]) -> tuple[Host, Host | None]:
    labels = fit.predict(values, **options)
    return labels, fit.predict_proba(values, **options) if hasattr(fit, "predict_proba") else None


def _classes_of_batch(
    fit: Fit, table: ResponseTable, sample: ResponseTable, options: dict[str, Any]
) -> tuple[Host, Host | None]:
    """A mixture refuses rows in which too large a share of the answers are levels new to it.

    That share must be the file's. So a refused batch is tried again beside the file's sample,
    which then has nearly all the weight.
    """
    try:
        return _classes(fit, table.values, options)
    except InputError as refusal:
        n, n_sampled = len(table.ids), len(sample.ids)
        weights = np.repeat([_SLIGHT * n_sampled / n, 1], [n, n_sampled])
        values = np.concatenate([table.values, sample.values])
        try:
            labels, probabilities = _classes(fit, values, options | {"sample_weight": weights})
        except InputError:
            raise refusal from None
    return labels[:n], None if probabilities is None else probabilities[:n]


@contextlib.contextmanager
def _once_of_each_kind(console: Console) -> Iterator[None]:
    """Each batch would repeat a warning with a cell of its own. Its first words tell its kind."""

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        kind = str(message).split()[:4]
        if all(said.split()[:4] != kind for said in console.warnings):
            console.warn(str(message))

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield
