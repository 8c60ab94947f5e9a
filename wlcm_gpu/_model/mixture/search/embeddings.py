"""Spectral starts: K-means on several embeddings of the same answers.

No single one is safe. Subjects may differ in volume, items in their units, and codes may have no
order. Each embedding is a view of the rows, in which a gap is its item's mean.
"""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ...._core.rows import Rows
from ...._core.tuning import tuned
from ...._kernels import classes, gaps, mixture, recoding
from ...._kernels.features import NonZero, Square
from ...._solvers.class_means import less_row, mean_row
from ...._solvers.conditioning import conditioned, item_means
from ...._solvers.kmeans import TooFewRowsError, kmeans
from ...._solvers.restarts import Effort
from ...._solvers.svd import TOLERANCE, Spectrum, top_svd
from ...job.gaps import by_answers
from ..families import Answers, AnyFamily, Categorical, Ratings
from ..families.mixed import Mixed, Part

_MOSTLY_ZEROS = 0.9  # beyond this, standardising blows up the rarest items
_MOST_INDICATORS = 2**16  # columns: the SVD holds about a hundred vectors of them
_MOST_WRITTEN_OUT = 2**21  # values
_TOLERANCE = 1e-2  # of the further SVDs: EM mends what a start gets slightly wrong


class Embedding(NamedTuple):
    """An SVD, and what to make of its U."""

    name: str
    spectrum: Spectrum
    rows_are: str  # "U", "UΣ" or "unit": U's rows at the length 1
    solve: Callable[[int], Spectrum]  # the SVD, for any number of directions

    def points(self, k: int) -> Rows:
        """In the first k directions."""
        left, values = self.spectrum.embedding, self.spectrum.values[:, None, :k]
        if self.rows_are == "unit":
            return left.scan(recoding.unit_leading, values.shape[2]).rows
        if self.rows_are == "UΣ":
            return left.scan(recoding.scaled_leading, values / values.max()).rows
        return self.spectrum.first(k).embedding


class SpectralLabels(NamedTuple):
    """A partition from each embedding."""

    names: list[str]
    labels: Rows  # (1, N, S)


def spectral_labels(
    embeddings: list[Embedding], k: int, rng: np.random.Generator, effort: Effort
) -> SpectralLabels:
    """An embedding that cannot tell k kinds of row apart gives none, unless none can."""
    found: dict[str, Rows] = {}
    for embedding in embeddings:
        last_chance = embedding is embeddings[-1] and not found
        with contextlib.nullcontext() if last_chance else contextlib.suppress(TooFewRowsError):
            found[embedding.name] = kmeans(embedding.points(k), k, rng, effort).labels
    first, *others = found.values()
    labels = first.scan(recoding.beside, *(other.blockwise for other in others)).rows
    return SpectralLabels(list(found), labels)


def embeddings_of(
    answers: Answers, families: list[AnyFamily], k: int, rng: np.random.Generator
) -> list[Embedding]:
    """The embeddings that apply to these answers and families, with k directions."""
    found = [e for e in _embeddings(answers, families, k, rng) if e.spectrum.values.any()]
    return found or [papers_embedding(answers.rows, k, rng)]


def _embeddings(
    answers: Answers, families: list[AnyFamily], k: int, rng: np.random.Generator
) -> Iterator[Embedding]:
    rows = by_answers(answers.rows, power=0)
    named = families[0] if len({family.called for family in families}) == 1 else None
    are_rated = any(isinstance(family, Ratings) for family in families)

    def of(name: str, view: Rows, rows_are: str) -> Embedding:
        solve = partial(_rough_svd, view, rng)
        return Embedding(name, solve(k), rows_are, solve)

    def in_safe_units(name: str, view: Callable[[Rows], Rows], rows_are: str) -> Embedding:
        def solve(count: int) -> Spectrum:
            return conditioned(rows, lambda framed: _rough_svd(view(framed), rng, count))

        return Embedding(name, solve(k), rows_are, solve)

    if isinstance(named, Categorical):  # the codes' values mean nothing
        levels = _indicators(rows, answers)
        yield of("indicators", _centred(levels), "UΣ")
        yield of("balanced indicators", _balanced(levels), "unit")
        return
    # A subject who rated much lies far out in these two, so only its direction counts.
    if are_rated:
        yield in_safe_units("less offsets", _less_offsets, "unit")
    if are_rated or answers.are_scarce:
        yield in_safe_units("centred", _centred, "unit")
    if not (are_rated and answers.are_scarce):
        yield papers_embedding(rows, k, rng)
        if _share_of_zeros(rows) < _MOSTLY_ZEROS:
            yield in_safe_units("standardised", _standardised, "UΣ")
        if answers.low >= 0:
            yield of("balanced", _balanced(rows), "unit")
    coded = _coded_answers(answers, named)
    if coded is not None and 2 < len(coded.levels) <= _MOST_INDICATORS / rows.n_items:
        yield of("indicators", _centred(_indicators(rows, coded)), "UΣ")


def _rough_svd(view: Rows, rng: np.random.Generator, k: int) -> Spectrum:
    """The view of a small sample is written out, or every pass would have to make it again."""
    is_copy = view.in_memory and not (view.context.is_responses or view.is_sparse)
    if is_copy and view.n_rows * view.n_items <= _MOST_WRITTEN_OUT:
        view = view.scan(recoding.written_out).rows
    return top_svd(view, k, rng, _TOLERANCE, shifted=False)


def log_embedding(answers: Answers, k: int, rng: np.random.Generator) -> Embedding | None:
    """For overdispersed counts: their standardised logarithms, with all rows at one total."""
    rows = by_answers(answers.rows, power=0)
    if _share_of_zeros(rows) >= _MOSTLY_ZEROS:
        return None
    logs = rows.view(recoding.log_counts, answers.means[None, None])
    solve = partial(_rough_svd, _standardised(logs), rng)
    found = Embedding("logarithms", solve(k), "UΣ", solve)
    return found if found.spectrum.values.any() else None


def papers_embedding(rows: Rows, k: int, rng: np.random.Generator) -> Embedding:
    """SCK's U."""

    def solve(count: int, tol: float = _TOLERANCE) -> Spectrum:
        return conditioned(rows, lambda framed: top_svd(_filled(framed), count, rng, tol))

    return Embedding("sck", solve(k, TOLERANCE), "U", solve)


def _coded_answers(answers: Answers, named: AnyFamily | None) -> Answers | None:
    """The answers to the items that may be codes in no order."""
    parts: tuple[Part, ...] = named.parts if isinstance(named, Mixed) else ()
    for family, items in parts:
        if isinstance(family, Categorical):
            return answers.to(np.array(items))
    return answers if answers.are_few_whole_numbers else None


def _share_of_zeros(rows: Rows) -> float:
    answers = np.broadcast_to(rows.scan(classes.item_sums).answers, (1, 1, rows.n_items)).sum()
    return 1 - rows.scan(mixture.cell_sums, NonZero(), None).total.sum() / answers


def _filled(rows: Rows) -> Rows:
    if not rows.frame.gaps:
        return rows
    return rows.view(gaps.mean_filled, mean_row(rows), storage="filled")


def _indicators(rows: Rows, answers: Answers) -> Rows:
    levels = answers.levels
    width = len({0, *levels}) if rows.absent_is_zero else len(levels)
    return rows.view(recoding.indicators, levels, answers.mask, n_items=width * rows.n_items)


def _centred(rows: Rows) -> Rows:
    return less_row(rows, mean_row(rows))


def _less_offsets(rows: Rows) -> Rows:
    return rows.view(recoding.less_offsets, mean_row(rows), tuned().ratings.pseudo_count)


def _standardised(rows: Rows) -> Rows:
    if rows.can_shift:  # so that no item's variance is lost beside its mean
        rows = rows.in_units(rows.frame.scale, item_means(rows))
    sums = rows.scan(classes.item_sums)
    answers = np.maximum(sums.answers, 1e-300)
    means, squares = (
        sums.totals / answers,
        rows.scan(mixture.cell_sums, Square(), None).total / answers,
    )
    variances = squares - means**2
    varies = variances > 64 * rows.frame.eps * squares
    return rows.view(recoding.standardised, means, np.where(varies, variances**-0.5, 0))


def _balanced(rows: Rows) -> Rows:
    """Regularised degree normalisation (Qin and Rohe) of the answers' square roots.

    A root x becomes x / √((r + r̄)(c + c̄)), where r and c are the sums of its row and its item, and
    r̄ and c̄ the means of those sums.
    """
    roots = _filled(rows).view(recoding.roots)
    sums = roots.scan(classes.item_sums)
    usual_row = sums.totals.sum() / sums.sizes.item()
    return roots.view(
        recoding.balanced, float(usual_row), (sums.totals + sums.totals.mean()) ** -0.5
    )
