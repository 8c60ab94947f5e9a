"""Label a file's subjects a batch at a time, with the errors and warnings of the whole file."""

import argparse
import contextlib
import re
import warnings
from collections.abc import Callable, Generator, Iterator
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from .._core.arrays import Host
from .._core.errors import InputError
from .._io import ResponseTable
from .._io.reading import Reading
from .._model.job import Options
from .._model.results.fit import Fit
from .._model.results.refined_fit import RefinedFit
from .._solvers.conditioning import checked
from . import arguments, subjects
from .console import Console
from .remembered import absent_for, outside_the_fit

_NEW_LEVEL = re.compile(r"such as (-?[\d.e+-]+) in column (\d+)")
_SLIGHT = 1e-6  # a batch's weight beside that of the sample


class Classes(NamedTuple):
    """What a model says of each subject in a batch."""

    labels: Host
    probabilities: Host | None
    log_likelihoods: Host | None


def labelled(
    reading: Reading, fit: Fit, args: argparse.Namespace, console: Console
) -> Generator[tuple[ResponseTable, Classes], None, None]:
    """Each batch with its classes. What concerns all subjects is said after the last."""
    sample, silent = reading.sample, subjects.Silent()
    options = arguments.computing_once(args, sample)
    options |= {"nan_policy": "omit", "absent": absent_for(sample, args, fit)}
    classify = partial(_classes, fit, args.log_likelihood)
    low, high = np.array([np.inf]), np.array([-np.inf])
    with _once_of_each_kind(console, sample):
        for table in reading.batches:
            console.locate_with(table.where)
            least, most = subjects.ranges(table)
            low, high = np.fmin(low, least), np.fmax(high, most)
            try:
                if table is sample:
                    found = classify(table.values, options)
                else:
                    found = _of_batch(classify, table, sample, options | {"progress": False})
            except InputError:
                console.warn(outside_the_fit(table.items, low, high, fit))  # it may be the cause
                raise
            silent.add(table, found.labels)
            yield table, found
    console.warn(outside_the_fit(sample.items, low, high, fit))
    console.warn(silent.warning())


def _classes(fit: Fit, scored: bool, values: Any, options: dict[str, Any]) -> Classes:
    labels = fit.predict(values, **options)
    if not isinstance(fit, RefinedFit):
        return Classes(labels, None, None)
    logs = _log_likelihoods(fit, values, options) if scored else None
    return Classes(labels, fit.predict_proba(values, **options), logs)


def _log_likelihoods(fit: RefinedFit, values: Any, options: dict[str, Any]) -> Host:
    """As `log_prob`, but in float64, and with the weights by which new levels are judged."""
    with fit.opened(values, cast(Options, options), lambda: None) as job:
        return job.column(checked(fit.scored(job.rows), fit.rule.log_likelihoods), "float64")


def _of_batch(
    classify: Callable[[Any, dict[str, Any]], Classes],
    table: ResponseTable,
    sample: ResponseTable,
    options: dict[str, Any],
) -> Classes:
    """A mixture refuses rows in which too large a share of the answers are levels new to it.

    That share must be the file's. So a refused batch is tried again beside the file's sample,
    which then has nearly all the weight.
    """
    try:
        return classify(table.values, options)
    except InputError as refusal:
        n, n_sampled = len(table.ids), len(sample.ids)
        weights = np.repeat([_SLIGHT * n_sampled / n, 1], [n, n_sampled])
        values = np.concatenate([table.values, sample.values])
        try:
            found = classify(values, options | {"sample_weight": weights})
        except InputError:
            raise refusal from None
    return Classes._make(None if column is None else column[:n] for column in found)


@contextlib.contextmanager
def _once_of_each_kind(console: Console, table: ResponseTable) -> Iterator[None]:
    """Each batch would repeat a warning with a cell of its own. Its first words tell its kind."""

    def in_words(found: re.Match[str]) -> str:
        item = table.items[int(found[2])]
        word = table.value_labels.get(item, {}).get(float(found[1]))
        return f"such as {repr(word) if word else found[1]} in {item}"

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        kind = str(message).split()[:4]
        if all(said.split()[:4] != kind for said in console.warnings):
            console.warn(_NEW_LEVEL.sub(in_words, str(message)))

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield
