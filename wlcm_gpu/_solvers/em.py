"""EM, for S starts of each of B problems at once, and for any model that has the two steps.

The steps are those of Dempster, Laird and Rubin. They are accelerated by Nesterov's momentum, which
restarts whenever it lowers the likelihood, and they stop by Aitken's estimate of what is left.
"""

from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from .._core.arrays import Host
from .._core.rows import Rows
from .._core.tuning import tuned
from .starts import ActiveStarts, where

P = TypeVar("P")  # parameters: nested tuples of arrays (B, S, ...)
T = TypeVar("T")  # sufficient statistics: likewise

MAX_ITER = 5000  # a flat likelihood of few items can take thousands of steps, each of them cheap

# What may be left to gain: 1e-4 puts the estimates within a hundredth of a standard error.
_LEFT, _LEFT_PER_SUBJECT = 1e-4, 1e-8
_FALL = 1000  # times the rounding error: a plain step that loses more has a faulty M-step
_CALM_STEPS = 3  # on a plateau, the gains fall for a step or two before they rise


class Limits(NamedTuple):
    """When EM stops."""

    max_iter: int = MAX_ITER
    tol: float | None = None  # of a step's gain for each subject; None: of all that is left
    nearly_there: float | None = None  # in place of the tuned constant of that name


class Evaluation(NamedTuple, Generic[T]):
    """What an E-step finds."""

    statistics: T
    log_likelihood: Host  # (B, S), up to a constant
    rounding: Host  # (B, S): its error
    weight: Host  # (B, S): of all subjects


class Model(Protocol[P, T]):
    """The two steps, on some rows."""

    @property
    def rows(self) -> Rows: ...

    def e_step(self, parameters: P, label: bool) -> tuple[Evaluation[T], Rows]:
        """The expected statistics; and if asked, each row's most probable class."""

    def m_step(self, statistics: T, current: P) -> P:
        """Parameters that are at least as likely as the `current` ones, given their statistics."""

    def extrapolate(self, parameters: P, earlier: P, momentum: Host) -> P:
        """Valid parameters near `parameters + momentum (parameters - earlier)`, for (B, S)."""


class Ends(NamedTuple, Generic[P, T]):
    """Where the runs from S starts ended."""

    parameters: P
    statistics: T
    log_likelihood: Host  # (B, S)
    converged: Host  # (B, S)
    fell: Host  # (B, S): whether the last step lowered the likelihood, which also ends a run


class EMResult(NamedTuple, Generic[P, T]):
    """The ends, the log-likelihoods on the way (iterations, B, S), and the labels if asked for."""

    ends: Ends[P, T]
    history: Host
    labels: Rows


class _Progress(NamedTuple):
    """How each run is getting on, (B, S)."""

    gain: Host  # of its last step; negative if that was taken back
    is_far: Host  # whether enough is left to gain for momentum to pay
    streak: Host  # steps in a row that momentum has improved
    calm_steps: Host  # plain steps in a row with little left to gain
    converged: Host

    @staticmethod
    def at_start(shape: tuple[int, ...]) -> "_Progress":
        no, zeros = np.full(shape, False), np.zeros(shape)
        return _Progress(np.full(shape, np.inf), no, zeros, zeros, converged=no)


def em(model: Model[P, T], start: P, limits: Limits, *, label: bool = False) -> EMResult[P, T]:
    """Iterate, with one E-step at a time for all runs that have not converged.

    Momentum saves most of the passes. A step that it spoils is taken back, and the last step is
    always a plain one, so the result is an M-step's, and the likelihood falls only if an M-step
    lowers it. To `label` the rows, S must be 1.
    """
    # `found` is the E-step of the `current` parameters, and `plain` the last M-step's result.
    current = plain = start
    found, labels = model.e_step(start, label)
    latest, history = found.log_likelihood.copy(), [found.log_likelihood]
    active, progress = ActiveStarts[Ends[P, T]](*latest.shape), _Progress.at_start(latest.shape)
    while True:
        running = ~progress.converged & (len(history) < limits.max_iter)
        if not running.all():
            fell = progress.gain < -_FALL * found.rounding
            active.record(
                Ends(current, found.statistics, found.log_likelihood, progress.converged, fell)
            )
            if not running.any():
                return EMResult(active.results, np.array(history), labels)
            active.retire(running)
            current, plain, found, progress = active.narrowed((current, plain, found, progress))

        earlier, plain = plain, model.m_step(found.statistics, current)
        is_last = len(history) + 1 >= limits.max_iter
        pushed, tried = progress.is_far & (not is_last), plain
        if pushed.any():
            tried = model.extrapolate(plain, earlier, np.where(pushed, _momentum(progress), 0))

        outcome, labels = model.e_step(tried, label and not pushed.any())
        gain = outcome.log_likelihood - found.log_likelihood
        taken_back = pushed & (gain < 0)
        current, found = where(taken_back, (current, found), (tried, outcome))
        progress = _judge(progress, gain, pushed, found, limits, model.rows.n_rows)
        latest[active.index] = found.log_likelihood
        history.append(latest.copy())


def _momentum(progress: _Progress) -> Host:
    """Nesterov's t / (t + 3) after t good steps in a row, but never less than the tuned value."""
    return np.maximum(tuned().em.momentum, progress.streak / (progress.streak + 3))


def _judge(
    before: _Progress,
    gain: Host,
    pushed: Host,
    found: Evaluation[T],
    limits: Limits,
    n_rows: int,
) -> _Progress:
    """Whether to stop, and whether to use momentum. Only a plain step can end a run."""
    was_plain = ~pushed
    if limits.tol is None:
        # Weights that add up to less than the rows make every gain smaller alike.
        limit = _LEFT * np.minimum(1, found.weight / n_rows)
        limit = np.maximum(limit, _LEFT_PER_SUBJECT * found.weight)
        at_rest = gain <= found.rounding
        left = np.where(at_rest, 0, _aitken(gain, before.gain))
        calm_steps = np.where(was_plain & (left <= limit), before.calm_steps + 1, 0)
        converged = (calm_steps >= _CALM_STEPS) | (was_plain & at_rest)
    else:
        limit, left, calm_steps = limits.tol * found.weight, gain, before.calm_steps
        converged = was_plain & (gain <= limit)
    converged = converged | before.converged
    streak = np.where(pushed & (gain >= 0), before.streak + 1, 0)
    nearly_there = tuned().em.nearly_there if limits.nearly_there is None else limits.nearly_there
    is_far = (left > nearly_there * limit) & ~converged
    return _Progress(gain, is_far, streak, calm_steps, converged)


def _aitken(gain: Host, previous: Host) -> Host:
    """This gain g and all later ones, if each is r = g / previous times the last: g / (1 - r)."""
    with np.errstate(divide="ignore", invalid="ignore"):
        left = np.where(gain < previous, gain / (1 - gain / previous), np.inf)
    return np.where(previous < 0, gain, left)  # a step that was taken back shows no rate
