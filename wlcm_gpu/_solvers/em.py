"""EM, for S starts of each of B problems at once, and for any model that has the two steps."""

from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from .._core.arrays import Host
from .._core.rows import Rows
from .starts import ActiveStarts, where

P = TypeVar("P")  # parameters: a named tuple of arrays (B, S, ...)
M = TypeVar("M")  # moments: likewise

MAX_ITER = 5000  # a flat likelihood of few items can take thousands of steps, each of them cheap

# Set with benchmarks.tuning --method refine.
_MOMENTUM = 0.7  # of the last step, added to the next; it grows, as Nesterov's, while it pays
_NEARLY_THERE = 4  # times the limit: the next step may be the last, so it is a plain one

# What may be left to gain: 1e-4 puts the estimates within a hundredth of a standard error.
_LEFT, _LEFT_PER_SUBJECT = 1e-4, 1e-8
_CALM_STEPS = 3  # on a plateau, the gains fall for a step or two before they rise


class Limits(NamedTuple):
    """When EM stops."""

    max_iter: int = MAX_ITER
    tol: float | None = None  # of a step's gain for each subject; None: of all that is left
    nearly_there: float = _NEARLY_THERE


class Evaluation(NamedTuple, Generic[M]):
    """What an E-step finds."""

    moments: M
    log_likelihood: Host  # (B, S), up to a constant
    rounding: Host  # (B, S): its error
    weight: Host  # (B, S): of all subjects


class Model(Protocol[P, M]):
    """The two steps, on some rows."""

    @property
    def rows(self) -> Rows: ...

    def expect(self, parameters: P, label: bool) -> tuple[Evaluation[M], Rows]:
        """The E-step, in one pass; and if asked, each row's most probable class."""

    def maximise(self, moments: M) -> P:
        """The M-step."""

    def overshoot(self, parameters: P, earlier: P, momentum: Host) -> P:
        """Valid parameters that lie further along the step from `earlier`, by (B, S) of it."""


class Climbs(NamedTuple, Generic[P, M]):
    """Where the starts ended."""

    parameters: P
    moments: M
    log_likelihood: Host  # (B, S)
    converged: Host  # (B, S)


class EMResult(NamedTuple, Generic[P, M]):
    """The climbs, their log-likelihoods (iterations, B, S), and the labels if asked for."""

    climbs: Climbs[P, M]
    history: Host
    labels: Rows


class _Progress(NamedTuple):
    """How each start is getting on, (B, S)."""

    gain: Host  # of its last step; negative if that was taken back
    far: Host  # whether enough is left to gain for momentum to pay
    streak: Host  # steps in a row that momentum has improved
    calm: Host  # plain steps in a row with little left to gain
    converged: Host


def em(model: Model[P, M], start: P, limits: Limits, *, label: bool = False) -> EMResult[P, M]:
    """Iterate, with one pass a step for all starts that still climb.

    Momentum saves most of the passes. A step that it spoils is taken back, and the last step is
    always a plain one, so the likelihood never falls and the result is an M-step's. To `label` the
    rows, S must be 1.
    """
    parameters = plain = start
    found, labels = model.expect(start, label)
    latest, history = found.log_likelihood.copy(), [found.log_likelihood]
    active = ActiveStarts[Climbs[P, M]](*latest.shape)
    zeros = np.zeros(latest.shape)
    progress = _Progress(zeros + np.inf, zeros > 0, zeros, zeros, converged=zeros > 0)
    while True:
        climbing = ~progress.converged & (len(history) < limits.max_iter)
        if not climbing.all():
            active.record(
                Climbs(parameters, found.moments, found.log_likelihood, progress.converged)
            )
            if not climbing.any():
                return EMResult(active.results, np.array(history), labels)
            active.retire(climbing)
            plain, found, progress = (
                active.narrowed(plain),
                active.narrowed(found),
                active.narrowed(progress),
            )

        earlier, plain = plain, model.maximise(found.moments)
        pushed = progress.far & (len(history) + 1 < limits.max_iter)
        momentum = np.maximum(_MOMENTUM, progress.streak / (progress.streak + 3))
        parameters = plain
        if pushed.any():
            parameters = model.overshoot(plain, earlier, np.where(pushed, momentum, 0))

        before, (found, labels) = found, model.expect(parameters, label and not pushed.any())
        gain = found.log_likelihood - before.log_likelihood
        found = where(pushed & (gain < 0), before, found)
        progress = _judge(progress, gain, pushed, found, limits, model.rows.n_rows)
        latest[active.index] = found.log_likelihood
        history.append(latest.copy())


def _judge(
    before: _Progress,
    gain: Host,
    pushed: Host,
    found: Evaluation[M],
    limits: Limits,
    n_rows: int,
) -> _Progress:
    """Whether to stop, and whether to use momentum. Only a plain step can end a climb."""
    if (tol := limits.tol) is None:
        # Weights that add up to less than the rows make every gain smaller alike.
        limit = _LEFT * np.minimum(1, found.weight / n_rows)
        limit = np.maximum(limit, _LEFT_PER_SUBJECT * found.weight)
        at_rest = gain <= found.rounding
        left = np.where(at_rest, 0, _aitken(gain, before.gain))
        calm = np.where(~pushed & (left <= limit), before.calm + 1, 0)
        converged = (calm >= _CALM_STEPS) | (~pushed & at_rest)
    else:
        limit, left, calm = tol * found.weight, gain, before.calm
        converged = ~pushed & (gain <= limit)
    converged = converged | before.converged
    streak = np.where(pushed & (gain >= 0), before.streak + 1, 0)
    far = (left > limits.nearly_there * limit) & ~converged
    return _Progress(gain, far, streak, calm, converged)


def _aitken(gain: Host, previous: Host) -> Host:
    """The sum of this gain and all later ones, if they keep falling at the same rate."""
    with np.errstate(divide="ignore", invalid="ignore"):
        left = np.where(gain < previous, gain / (1 - gain / previous), np.inf)
    return np.where(previous < 0, gain, left)  # a step that was taken back shows no rate
