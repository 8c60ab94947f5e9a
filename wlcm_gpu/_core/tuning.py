"""The constants that only measurement can settle, in one frozen record.

They trade time against the chance of a worse optimum, and define no answer. Code reads them through
`tuned()` as it runs, so `python -m benchmarks.tuning kmeans.sample 1024 4096` can try any of them.
A constant that follows from a reason, or that defines a rule, stays beside its code.
"""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple


class _Svd(NamedTuple):
    """The route's cost model, in multiply-adds, and the warm start."""

    eigh_cost: float = 50.0  # times J³
    krylov_passes: int = 5
    read_cost: float = 8.0  # of one value
    step_cost: float = 1e7  # of one step's Python
    cheap_pass: float = 1e6  # for one problem: less than the host's work that could spare the pass
    warm_from: int = 2**23  # values in R: with fewer, a sample saves less than it costs
    warm_step: int = 16  # that sample has at most one row in this many
    warm_rows: int = 4096  # and at most this many rows


class _Krylov(NamedTuple):
    """Block Krylov, and the eigenvectors of small matrices."""

    basis: int = 96  # vectors kept before a restart, unless six blocks are more
    far: float = 16.0  # times the tolerance: more than one step seldom gains
    power_rounds: int = 3  # times that a start is made orthonormal
    powers: int = 3  # products before each of those
    worth_a_thread: int = 2**12  # values in a batch's matrices
    small_matrix: int = 64  # the side of one


class _Lloyd(NamedTuple):
    """Lloyd's iteration."""

    momentum: float = 0.75  # of the means' last move, while they keep moving that way
    burst: tuple[float, ...] = (0.0, 0.6, 0.6, 0.6, 0.6, 0.0, 0.0)  # the momenta between two tests
    catching_up: float = 1.5  # times its last gain: a start that is further behind is given up


class _KMeans(NamedTuple):
    """The samples and the subspace in which the starts of K-means are compared."""

    sample: int = 2048
    sample_per_class: int = 48
    sample_per_item: int = 4  # with fewer, a row's pull on its own mean holds it in any class
    larger_sample: int = 8  # times the first, for close calls
    sample_tolerance: float = 1e-5
    rounds_on_small: int = 3  # of further starts, before the larger sample
    steps_to_decide: int = 2  # on all rows, between optima that a sample cannot tell apart
    same_on_sample: float = 1e-3  # objectives that differ by less are one optimum
    same_on_all: float = 2e-6  # the same on all rows
    wide: int = 64  # with more items than this, the search begins in a subspace
    wide_per_class: int = 4  # if it also has more than this many for each class
    subspace_tolerance: float = 0.02
    subspace_passes: int = 10


class _Restarts(NamedTuple):
    """How many starts K-means makes. Work is the multiply-adds of one step of all starts."""

    least_starts: int = 3
    usual_starts: int = 8
    most_starts: int = 24
    usual_work: int = 2**26  # beyond this, there are fewer starts than usual
    first_work: int = 2**14  # within this, the first round has more than usual
    round_work: int = 2**21  # and within this, a later round
    shakes: tuple[float, ...] = (0.5, 0.25, 0.12, 0.06)  # of the root-mean-square residual
    clearly_worse: float = 0.05  # an excess over the best start, on the objective's scale
    fresh_rounds: int = 4  # the most rounds of fresh seeds after a close call
    replications: int = 3  # fresh starts that must reach the best optimum
    sampling_error: float = 4.0  # of a sample's objective, in units of 1 / √(its rows)
    rivals: int = 3  # the most optima within that error that go on to all rows
    idle: float = 0.25  # of a class's even share of the objective's scale
    worthwhile: float = 3e-8  # of that scale, times K²: a round that gains less is the last
    many_classes: int = 128  # from so many, the first round has one start, and no later one shakes


class _Corners(NamedTuple):
    """The K-means centres among which `gom` looks for its corners."""

    centres_per_corner: int = 10
    sample_per_centre: int = 40
    least_sample: int = 2048


class _Rank(NamedTuple):
    """The rough K-means that may raise a doubt about SCK's rank."""

    sample: int = 384
    sample_per_class: int = 16
    starts: int = 3
    steps: int = 8  # enough to see a factor of 1.5


class _Gaps(NamedTuple):
    """SCK with gaps, which settles on a sample of a large R first."""

    sample: int = 8192
    sample_per_class: int = 256
    sample_per_item: int = 16
    pays_from: int = 16  # times the sample's size
    part: int = 13  # rows, of which the stage after the sample has one


class _EM(NamedTuple):
    """EM's acceleration, and its starts from labels."""

    momentum: float = 0.7  # of the last step, added to the next
    nearly_there: float = 4.0  # times the limit: the next step may be the last, so it is plain
    softening: float = 0.1  # pseudo-counts of a start from labels, for each member of a class
    float32_from: int = 2**20  # values in a pass: with fewer, a GPU waits for the host anyway
    float32_on_cpu: bool = False  # where the E-step was measured to be little quicker for it


class _Lookahead(NamedTuple):
    """Variance-reduced EM."""

    stride: int = 32  # rows for each that is in the sample
    least_stride: int = 8
    least_rows: int = 8192  # of the sample
    most_values: int = 2**23  # of the sample
    least_steps: int = 7  # on the sample, between two passes over all rows
    most_steps: int = 16
    momentum: float = 0.8
    slow: int = 1  # extrapolations: a run that needs no more is left alone
    nearly_there: float = 0.25  # takes the place of EM's, as plain steps understate what is left


class _Search(NamedTuple):
    """The search for a mixture's best optimum."""

    sample: int = 4096
    sample_per_class: int = 128
    sample_per_item: int = 4
    second_sample: int = 16  # it has one row in so many, if the first cannot part the families
    few_items: int = 24  # with no more, the likelihood is rugged and distinct rows are few
    steps_to_choose_family: int = 10
    steps_to_choose_start: int = 20
    steps_to_count_starts: int = 40  # more, in which those that share an optimum come together
    steps_on_all_rows: int = 3  # in a round of a race
    most_rounds: int = 8  # of a race
    catching_up: float = 10.0  # times its last gain: a run that is further behind is given up
    random_starts: int = 64  # with few items
    most_sums: int = 2**22  # of one start, in a family that "auto" screens
    few_classes: int = 16  # with more, there are none
    random_steps: int = 100
    finalists: int = 6  # starts that are run to the end
    concentration: float = 0.3  # of the Dirichlet that a random start's posteriors come from
    pairs: int = 3  # of classes, whose merger is tried
    steps_after_move: int = 6  # in a round of the race between a changed mixture and the old one


class _Split(NamedTuple):
    """Split and merge."""

    few_classes: int = 8  # with no more, a linear family is split on a sample only if BIC asks
    most_rounds: int = 12
    patience: int = 3  # rounds in a row that may fail
    steps_of_two_means: int = 8
    steps_within: int = 4  # of EM, within the classes
    steps: int = 6  # of EM, before the mergers


class _LeftOut(NamedTuple):
    """Steps that leave each row out of its class."""

    influence: float = 0.25  # a class's parameters for each member, up to which none is held
    trials: int = 4  # of ever more pseudo-counts
    steps: int = 30
    settled: float = 1e-3  # of the subjects: a step that moves fewer is the last


class _Rare(NamedTuple):
    """The look for a rare class among the rows that a mixture fits worst."""

    worst: int = 1024  # rows, among which the new class is looked for
    steps: int = 8  # of incremental EM on those


class _Design(NamedTuple):
    """When a mixture's rows are seen as a design matrix, which is a copy of each block."""

    fewer: float = 2.0  # it must have this many times fewer columns than the portable kernel takes
    fewer_than_fused: float = 8.0  # or than a fused one does
    few_levels: int = 8  # with no more, a pass to learn each item's own levels would not pay
    few_fused_levels: int = 24  # the same beside a fused kernel


class _Ratings(NamedTuple):
    """Answers of which most are missing."""

    pseudo_count: float = 5.0  # ratings at the mean, by which the ratings family shrinks a profile
    scarce: float = 0.1  # of the cells: with fewer answered, fewer starts and families compete


class _Refine(NamedTuple):
    """The sample on which `refine` compares families."""

    sample: int = 2**14
    sample_per_class: int = 512


class _Prior(NamedTuple):
    """The search under a prior other than shares, such as that of `transitions`."""

    sample: int = 4096  # subjects on whom the starts are compared
    sample_per_class: int = 128
    random_starts: int = 24  # with few items
    steps_to_choose: int = 40
    finalists: int = 4
    steps_on_all: int = 6  # of the two starts that compete on all subjects


class _Stepwise(NamedTuple):
    """EM on mini-batches."""

    first_rows: int = 4096  # that are kept for the search
    first_rows_per_class: int = 256
    first_values: int = 2**24  # or so many stored values, if that is less
    forgetting: float = 0.3  # the steps fall as t to the power of this less 1
    rows_per_parameter: int = 20  # before any are forgotten


class _Jobs(NamedTuple):
    """What a long job does now and then."""

    seconds_between_saves: float = 60.0  # of a checkpoint
    seconds_between_lines: float = 10.0  # of progress, where there is no terminal


class Tuning(NamedTuple):
    """All of them, by the part of a fit that reads them."""

    svd: _Svd = _Svd()
    krylov: _Krylov = _Krylov()
    lloyd: _Lloyd = _Lloyd()
    kmeans: _KMeans = _KMeans()
    restarts: _Restarts = _Restarts()
    corners: _Corners = _Corners()
    rank: _Rank = _Rank()
    gaps: _Gaps = _Gaps()
    em: _EM = _EM()
    lookahead: _Lookahead = _Lookahead()
    search: _Search = _Search()
    split: _Split = _Split()
    left_out: _LeftOut = _LeftOut()
    rare: _Rare = _Rare()
    design: _Design = _Design()
    ratings: _Ratings = _Ratings()
    refine: _Refine = _Refine()
    prior: _Prior = _Prior()
    stepwise: _Stepwise = _Stepwise()
    jobs: _Jobs = _Jobs()

    def constants(self) -> dict[str, Any]:
        """Each value, by a name such as "kmeans.sample"."""
        return {
            f"{part}.{name}": value
            for part, values in self._asdict().items()
            for name, value in values._asdict().items()
        }

    def replace(self, changes: Mapping[str, Any]) -> "Tuning":
        """A copy with other values for the constants of these names."""
        parts = self._asdict()
        for path, value in changes.items():
            part, _, name = path.partition(".")
            parts[part] = parts[part]._replace(**{name: value})
        return Tuning(**parts)


_in_force = [Tuning()]  # the last one counts


def tuned() -> Tuning:
    """The record in force."""
    return _in_force[-1]


@contextlib.contextmanager
def using(tuning: Tuning) -> Iterator[None]:
    """Put another record in force in all threads. This is for benchmarks and tests alone."""
    _in_force.append(tuning)
    try:
        yield
    finally:
        _in_force.pop()
