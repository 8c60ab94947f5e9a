"""Waves of the same subjects, as one source whose rows are the waves in turn."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.errors import InputError, InputTypeError, listing
from ..._core.place import is_array, to_host
from ..._core.rows import Rows
from ..._kernels import gaps as gap_kernels
from ..._rows.stacked import Stack
from ..._rows.tables import column_names, matched
from .options import Options
from .results import Job, Settings


class Subjects(NamedTuple):
    """Opened waves, under two kinds of weight."""

    answers: Rows  # for what is summed over the answers
    rows: Rows  # with a subject's weight in all of its waves, as a prior over waves needs
    answered: Host  # (T, N): who has weight and an answer in each wave


class Waves(NamedTuple):
    """What to open a job with."""

    stack: Stack
    items: tuple[str, ...] | None  # in whose order all waves now are
    options: Options  # with each subject's weight in every wave


def as_waves(
    waves: Sequence[UserArray], options: Options, items: tuple[str, ...] | None = None
) -> Waves:
    """The waves, with their columns matched to `items`, or else to the first that has names."""
    if not isinstance(waves, list | tuple) and not (is_array(waves) and waves.ndim == 3):  # type: ignore[attr-defined]
        raise InputTypeError("waves must be a list with a matrix (subjects, items) for each wave.")
    if len(waves) < 2:
        raise InputError("There must be at least 2 waves. For one, use lca.")
    names = [column_names(wave) for wave in waves]
    first = next(filter(None, names), None)
    for t, own in enumerate(names):
        if not items and own and first and set(own) != set(first):
            raise InputError(
                f"The waves have different items: wave {t} differs from an earlier one in "
                f"{listing(sorted(set(own) ^ set(first)))}. Give an item one name in all waves, "
                "with NaN where it was not asked; or pass arrays, to match items by position."
            )
    if options.get("group") is not None:
        raise InputError("transitions takes no group. Call it on one rank, with all subjects.")
    if (weights := options.get("sample_weight")) is not None:
        weights = to_host(weights)
        shape = getattr(waves[0], "shape", weights.shape)
        if weights.shape != tuple(shape[:1]):
            raise InputError(f"sample_weight has shape {weights.shape}; pass one for each subject.")
        options = options | Options(sample_weight=np.tile(weights, len(waves)))
    items = items or first
    return Waves(Stack([matched(wave, items) for wave in waves]), items, options)


def weights_by_wave(rows: Rows, n_waves: int) -> Host:
    """(T, N): each subject's weight, or 0 in a wave in which it answered nothing."""
    weights = rows.weights
    if rows.frame.gaps:
        weights = rows.scan(gap_kernels.answered_weights, 0).rows
    by_row = np.ones(rows.n_rows) if weights is None else weights.on_host()
    return by_row.reshape(n_waves, -1).astype(rows.widened().frame.dtype)


def with_subject_weights(rows: Rows, weights: Host) -> Rows:
    """The waves, with each subject's weight (N,) in all of them."""
    if rows.weights is None and (weights == 1).all():
        return rows
    return rows.weighted(rows.align(np.resize(weights, rows.n_rows)[None, :, None]))


def as_subjects(job: Job[Settings], n_waves: int, used: Host | None = None) -> Subjects:
    """The job's rows in a mixture's precision. Only the `used` subjects (N,) keep their weight."""
    rows, by_wave = job.rows.widened(), weights_by_wave(job.rows, n_waves)
    by_wave = by_wave if used is None else by_wave * used
    weights = by_wave.max(axis=0)
    rescales = job.sampling_weights and rows.weights is not None
    if rescales:  # a mean of 1 by subjects, and not by waves
        weights = weights / weights[weights > 0].mean()
    whole = with_subject_weights(rows, weights)
    return Subjects(whole if rescales or used is not None else rows, whole, by_wave > 0)


def by_subject(stacked: Rows, n_waves: int, width: int) -> Host:
    """Rows (1, T x N, width) as (N, T, width).

    With free profiles they are T times as wide. A sum picks the wave's block, as all others are 0.
    """
    values = stacked.on_host().reshape(n_waves, stacked.n_rows // n_waves, -1, width)
    return values.sum(axis=2).swapaxes(0, 1)
