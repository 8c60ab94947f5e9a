"""Where K-means should begin on all rows. Starts are compared on few rows, or in few dimensions."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._core.arrays import Host
from .._core.rows import Rows
from .._core.tuning import tuned
from .._kernels import classes, gaps, products, recoding, sampling
from . import restarts
from .booklets import linked_classes
from .class_means import class_means, less_row, mean_row
from .covering import covering_sample, even_sample
from .lloyd import Pace, Runs, lloyd
from .restarts import Effort, Trial
from .sampling import sample
from .seeding import plus_plus
from .starts import pick
from .svd import top_svd

# An even sample misses a class that it should hold this many rows of once in 150 times.
_SURELY_SAMPLED = 5

_HIDDEN = 0.5  # of the cheapest merger: a dearer one among the scores may be the wrong one
_APART = 4  # standard deviations. The two halves of one class are 2.7 to 3.5 apart.
_ROWS_FOR_A_SHARE = 1024  # enough to tell what share of the cells is answered


class Start(NamedTuple):
    """Where the iterations on all rows begin. The classes go by their likely final sizes."""

    centers: Host  # (B, K, J)
    iterations: int = 0  # already made on all rows


class _Found(NamedTuple):
    """Each problem's best run."""

    best: Runs
    on_all_rows: bool

    def start(self) -> Start:
        """A run on all rows lacks only its labels, so its last step is made again."""
        best, order = self.best, np.argsort(-self.best.sizes[:, 0], axis=1)
        if self.on_all_rows:
            return Start(pick(best.centers[:, 0], order), int(best.iterations.max()) - 1)
        return Start(pick(best.means[:, 0], order))


def search(rows: Rows, k: int, rng: np.random.Generator, effort: Effort) -> Start:
    """Each problem's best start."""
    tuning = tuned().kmeans
    searcher = _Searcher(rows, k, rng, effort)
    if effort.n_init is not None:
        seeds = plus_plus(searcher.covering_sample(searcher.size), k, effort.n_init, rng)
        return _Found(lloyd(rows, seeds, effort.max_iter, effort.tol).runs.best(), True).start()
    if (means := start_for_gaps(rows, k, rng, effort)) is not None:
        return searcher.rival(means).start()
    if rows.n_items <= max(tuning.wide, tuning.wide_per_class * k) or rows.frame.gaps:
        return searcher.best().start()

    guess, clear = _in_subspace(rows, k, rng, effort)
    if clear.any() and not rows.shortcuts.take("subspace start"):
        return searcher.rival(guess).start()
    if rows.n_problems == 1 or not rows.in_memory:
        return Start(guess) if clear.all() else searcher.rival(guess).start()
    if not clear.all():
        unclear = _Searcher(rows.select(np.flatnonzero(~clear)), k, rng, effort)
        guess[~clear] = unclear.rival(guess[~clear]).start().centers
    # While no labels are kept, the problems that have converged drop out.
    runs = lloyd(rows, guess[:, None], effort.max_iter, effort.tol, pace=Pace.MOMENTUM).runs
    return _Found(runs, on_all_rows=True).start()


def start_for_gaps(rows: Rows, k: int, rng: np.random.Generator, effort: Effort) -> Host | None:
    """Centres (B, K, J) where gaps mislead the usual starts: in booklets, or in most cells."""
    if not rows.frame.gaps or k == 1:
        return None
    if linked := linked_classes(rows, k, rng):
        return linked.means(k)
    some = sample(rows, min(_ROWS_FOR_A_SHARE, rows.n_rows), np.random.default_rng(0))
    sums = some.scan(classes.item_sums)
    are_scarce = (sums.answers.mean(axis=2) < tuned().ratings.scarce * sums.sizes).any()
    return _by_direction(rows, k, rng, effort) if are_scarce else None


def _by_direction(rows: Rows, k: int, rng: np.random.Generator, effort: Effort) -> Host:
    """K-means of the directions of the rows of U, for the answers less their items' means.

    Two rows with few answers share too few items to be compared. In the SVD they can be, but there
    a row's length mostly tells how much it answered.
    """
    means = mean_row(rows)
    answering = rows.weighted(rows.scan(gaps.answered_weights, 0).rows)
    centred = less_row(answering, means)
    left = top_svd(centred, k, rng, tuned().kmeans.subspace_tolerance, shifted=False).embedding
    directions = left.scan(recoding.unit_leading, k).rows
    centers = _Searcher(directions, k, rng, effort, rough=True).best().start().centers
    labels = lloyd(directions, centers[:, None], 1, 0, keep="labels")[1]
    found = class_means(rows, labels, k).means
    return np.where(np.isnan(found), means, found)


class _Guess(NamedTuple):
    centers: Host  # (B, K, J)
    clear: Host  # (B,): whether the classes stand so far apart that no other start is worth trying


def _in_subspace(rows: Rows, k: int, rng: np.random.Generator, effort: Effort) -> _Guess:
    """K-means of the rows' scores on their top k singular vectors, which are the rows of UΣ.

    Among many items a row is mostly noise, and makes a poor seed. Its scores have lost most of
    that noise, but little of what sets the classes apart.
    """
    tuning = tuned().kmeans
    spectrum = top_svd(
        rows, k, rng, tuning.subspace_tolerance, tuning.subspace_passes, shifted=False
    )
    lengths = spectrum.values[:, None] * np.eye(spectrum.values.shape[1])
    scores = spectrum.embedding.scan(products.combine, lengths).rows
    found = _Searcher(scores, k, rng, effort, rough=True).best()
    best = found.best
    noise = best.objective[:, 0] / k  # the sum of squares within classes, along one direction
    variance = noise / best.sizes.sum(axis=(1, 2))
    apart = restarts.separations(best.means).min(axis=(1, 2, 3)) > _APART**2 * variance
    # Two classes with the same scores would raise the next singular value above the noise.
    complete = spectrum.next_value**2 - noise < _HIDDEN * restarts.cheapest_merger(best)
    return _Guess(found.start().centers @ spectrum.vectors, apart & complete)


class _Searcher:
    """Compares starts on samples of some rows. If `rough`, it leaves close calls undecided."""

    def __init__(
        self, rows: Rows, k: int, rng: np.random.Generator, effort: Effort, rough: bool = False
    ) -> None:
        tuning = tuned().kmeans
        self._rows, self._k, self._rng, self._effort, self._rough = rows, k, rng, effort, rough
        usual = max(tuning.sample, tuning.sample_per_class * k)
        most = min(tuning.larger_sample * usual, rows.n_rows)
        if rows.storage.is_distributed and rows.context.is_responses:  # never gather R in bulk
            most = min(most, max(rows.n_rows // 16, 8 * k))
        self.size = min(usual, most)
        self._larger_size = self.size if rough else most

    def best(self) -> _Found:
        """On even samples, unless a step on all rows shows that those may lack a class."""
        found = self._on_samples(self._even_sample, self.size, [])
        if found.on_all_rows:
            return found
        step, distances = lloyd(self._rows, found.best.means, 1, 0, keep="distances")
        if not self._has_rare_class(step, distances).any():
            return _Found(step, on_all_rows=False)
        draw = partial(self.covering_sample, rough=step.means)
        found = self._on_samples(draw, self.size, [step.means])
        return self._decided_on_all_rows(np.concatenate([step.means, found.best.means], axis=1))

    def rival(self, guess: Host) -> _Found:
        """The best of a guess (B, K, J) and further starts. A sample alone cannot overrule it."""
        size = min(
            max(self.size, tuned().kmeans.sample_per_item * self._rows.n_items), self._larger_size
        )
        found = self._on_samples(self.covering_sample, size, [guess[:, None]])
        if found.on_all_rows:
            return found
        both = np.concatenate([guess[:, None], found.best.means], axis=1)
        return _Found(self._trial(self._rows).run(both).best(), on_all_rows=True)

    def covering_sample(self, size: int, rough: Host | None = None) -> Rows:
        """A sample that has the tiny classes too, and those that the `rough` centres lack."""
        return covering_sample(self._rows, self._k, size, self._rng, rough)

    def _even_sample(self, size: int) -> Rows:
        return even_sample(self._rows, size, self._rng)

    def _on_samples(self, draw: Callable[[int], Rows], size: int, given: list[Host]) -> _Found:
        """The `given` starts, each (B, 1, K, J), compete with new ones."""
        tuning = tuned().kmeans
        rng, rounds = self._rng, self._effort.rounds
        trial = self._trial(draw(size))
        seeds = restarts.first_starts(trial.sample, self._k, rng)
        runs = trial.run(np.concatenate([*given, seeds], axis=1))
        if rounds and trial.sample.n_rows < self._larger_size and trial.close_calls(runs).any():
            # Mend the coarse faults while that is cheap, and leave the close calls to more rows.
            best = trial.improve(runs, min(rounds - 1, tuning.rounds_on_small), rng)
            trial = self._trial(draw(self._larger_size))
            others = runs.means[:, 1 + len(given) :]
            runs = trial.run(np.concatenate([*given, best.means, others], axis=1))
            if rounds > 1:  # the best optimum of many rows may have no basin among few
                runs = trial.replicated(runs, rng)
        best = trial.improve(runs, rounds, rng)
        if trial.sample.n_rows == self._rows.n_rows:
            return _Found(best, on_all_rows=True)
        if not self._rough and (rivals := trial.too_close_to_call(best, runs)) is not None:
            return self._decided_on_all_rows(rivals)
        return _Found(best, on_all_rows=False)

    def _decided_on_all_rows(self, rivals: Host) -> _Found:
        """The best of some centres (B, S, K, J), after a few steps on all rows."""
        tuning = tuned().kmeans
        runs = lloyd(self._rows, rivals, tuning.steps_to_decide, tuning.sample_tolerance).runs
        return _Found(runs.best(), on_all_rows=False)

    def _trial(self, sample: Rows) -> Trial:
        tuning = tuned().kmeans
        if sample.n_rows == self._rows.n_rows and not self._rough:
            return Trial(sample, self._effort, tuning.same_on_all)
        return Trial(
            sample, self._effort._replace(tol=tuning.sample_tolerance), tuning.same_on_sample
        )

    def _has_rare_class(self, step: Runs, distances: Rows) -> Host:
        """(B,): whether a class is too rare for an even sample, or such a class might pay.

        It would pay if its rows lay so far out that it repaid the merging of two other classes.
        """
        rare = step.sizes.sum(axis=(1, 2)) * _SURELY_SAMPLED / self.size
        most_gain = rare * distances.scan(sampling.greatest).value
        least_loss = restarts.LEAST_LOSS * restarts.cheapest_merger(step)
        return (step.sizes.min(axis=(1, 2)) <= rare) | (most_gain >= least_loss)
