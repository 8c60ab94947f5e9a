"""SCK on rows with missing answers.

The aim is a fixed point: SCK of the matrix whose gaps are filled with the observed means of each
subject's own class. Those means are unbiased, and so is Θ̂, their projection onto V.
"""

from typing import NamedTuple

import numpy as np

from ..._core.arrays import Host
from ..._core.rows import Rows
from ..._core.tuning import tuned
from ..._kernels import gaps
from ..._solvers import sampling
from ..._solvers.class_means import class_means
from ..._solvers.kmeans import Clustering, TooFewRowsError, kmeans
from ..._solvers.lloyd import Pace, Runs, lloyd
from ..._solvers.restarts import Effort
from ..._solvers.search import start_for_gaps
from ..._solvers.svd import Average, Spectrum, top_svd
from ..job.gaps import by_answers, without_silent_rows
from .partition import Estimate, spectral_estimate

_STEPS_PER_SVD = 4  # of Lloyd's: together they cost about as much as the SVD
# The means have settled once a round moves them by this share of the variation between classes,
# or of their own squared standard error. A few subjects on a boundary may change sides for ever.
_OF_VARIATION, _OF_ERROR = 1e-4, 0.02

_ALIKE = 0.95  # the least cosine between the sample's singular vectors and those of all rows


class _Classes(NamedTuple):
    """Labels, and what they make of the rows."""

    labels: Rows
    means: Host  # (B, K, J) of the answers, in the frame's units
    sizes: Host  # (B, K)


class _Settled(NamedTuple):
    """Where the rounds ended."""

    found: Clustering
    spectrum: Spectrum


def steps_with_gaps(
    rows: Rows, k: int, rank: Host, rng: np.random.Generator, effort: Effort, start: Host | None
) -> Estimate:
    """Alternate between the SVD of the filled matrix and Lloyd's steps in its embedding."""
    if start is None:
        settled = _by_way_of_a_sample(rows, k, rank, rng, effort)
        settled = settled or _from_scratch(rows, k, rank, rng, effort)
        found, spectrum = settled.found.by_size(), settled.spectrum
    else:
        found, spectrum = _settle(rows, _nearest(rows, rows.frame.encode(start)), rank, rng, effort)
    image = spectrum.projection.mT
    embedded = found._replace(centers=found.centers @ image, means=found.means @ image)
    return spectral_estimate(rows.frame, spectrum, rank, embedded, profiles=found.centers)


def _by_way_of_a_sample(
    rows: Rows, k: int, rank: Host, rng: np.random.Generator, effort: Effort
) -> _Settled | None:
    """None if R is small, or has structure that a sample lacks: faint, or a rare class."""
    tuning = tuned().gaps
    size = max(
        tuning.sample,
        tuning.sample_per_class * k,
        tuning.sample_per_item * rows.n_items,
    )
    if rows.n_rows < tuning.pays_from * size or effort.n_init is not None:
        return None
    if not rows.shortcuts.take("gaps sample"):
        return None
    sample = sampling.sample(rows, size, rng)
    try:
        rough = _from_scratch(sample, k, rank, rng, effort)
    except TooFewRowsError:
        return None
    # In this order, the labels of all rows will seldom need new numbers.
    means, projection = rough.found.by_size().means, rough.spectrum.projection
    plain = lloyd(sample, means[:, None], 1, 0).runs
    if _is_slight(plain, plain.means[:, 0] - means).all():
        first = _nearest(rows, means)  # plain distances will do, and are far cheaper
    else:  # the classes overlap, and their boundaries creep: let them do so on a part of the rows
        part = sampling.large_sample(rows, rows.n_rows // tuning.part, rng)
        closer = _settle(part, _nearest(part, means, projection), rank, rng, effort)
        first = _nearest(rows, closer.found.means, closer.spectrum.projection)
    settled = _settle(rows, first, rank, rng, effort, first_steps=1)
    cosines = np.linalg.svdvals(rough.spectrum.vectors @ settled.spectrum.vectors.mT)
    return settled if cosines.min() >= _ALIKE else None


def _nearest(rows: Rows, means: Host, projection: Host | None = None) -> _Classes:
    run, labels = lloyd(rows, means[:, None], 1, 0, keep="labels", projection=projection)
    return _Classes(labels, run.means[:, 0], run.sizes[:, 0])


def _from_scratch(
    rows: Rows, k: int, rank: Host, rng: np.random.Generator, effort: Effort
) -> _Settled:
    """Start from SCK of an unbiased stand-in for each row, weighted by its share of answers."""
    with rows.monitor.stage("start"):
        stand_ins = by_answers(rows, power=1).view(gaps.inflated)
        embedding = top_svd(stand_ins, int(rank.max()), rng).of_rank(rank).embedding
        labels = kmeans(embedding, k, rng, effort._replace(rounds=1)).labels
        labels = labels.weighted(stand_ins.weights).scan(gaps.unless_weightless).rows
        means, sizes = class_means(rows, labels, k)
        first = _Classes(labels, np.nan_to_num(means), sizes)
        if (rival := start_for_gaps(rows, k, rng, effort)) is not None:
            both = np.stack([first.means, rival], axis=1)
            best = lloyd(rows, both, effort.max_iter, _OF_VARIATION, pace=Pace.RACE).runs.best()
            first = _nearest(rows, best.means[:, 0])
    return _settle(rows, first, rank, rng, effort)


def _settle(
    rows: Rows,
    now: _Classes,
    rank: Host,
    rng: np.random.Generator,
    effort: Effort,
    first_steps: int = _STEPS_PER_SVD,
) -> _Settled:
    rows, k = without_silent_rows(rows, now.labels), now.sizes.shape[1]
    guess, steps, settled = None, first_steps, np.full(rows.n_problems, k == 1)
    with rows.monitor.stage("svd and kmeans"):
        for rounds in range(1, effort.max_iter + 1):  # noqa: B007
            filled = rows.view(gaps.filled, now.labels.blockwise, now.means, storage="filled")
            weight = now.sizes.sum(axis=1)[:, None, None]
            average = Average(now.sizes[:, None] @ now.means / weight, weight)
            spectrum = top_svd(
                filled, int(rank.max()), rng, guess=guess, embed=False, average=average
            )
            spectrum = spectrum.of_rank(rank)
            rows = rows.widened() if spectrum.dtype == "float64" else rows
            run, labels = lloyd(
                rows, now.means[:, None], steps, 0, keep="labels", projection=spectrum.projection
            )
            settled |= _has_settled(run, now.means, spectrum.projection, steps)
            now = _Classes(labels, run.means[:, 0], run.sizes[:, 0])
            guess, steps = spectrum.vectors, _STEPS_PER_SVD
            if settled.all():
                break
    found = Clustering.of(run, labels, rows.frame.dtype)
    return _Settled(found._replace(iterations=rounds, converged=bool(settled.all())), spectrum)


def _has_settled(run: Runs, before: Host, projection: Host, n_steps: int) -> Host:
    sizes, steps = run.sizes[:, 0], (run.means[:, 0] - before) * (_STEPS_PER_SVD / n_steps)
    squared_error = sizes.shape[1] * run.objective[:, 0] / sizes.sum(axis=1)
    within_error = _moved(run, steps @ projection.mT) <= _OF_ERROR * squared_error
    return _is_slight(run, steps) | within_error


def _is_slight(run: Runs, steps: Host) -> Host:
    """(B,): whether these moves of the means are nothing beside the variation between them."""
    return _moved(run, steps) <= _OF_VARIATION * run.explained()[:, 0] + 1e-30


def _moved(run: Runs, steps: Host) -> Host:
    return np.vecdot(run.sizes[:, 0], np.vecdot(steps, steps))
