"""EM, for S starts of each of B problems at once, and for any model that has the two steps.

The steps are those of Dempster, Laird and Rubin. They are accelerated by Nesterov's momentum, which
restarts whenever it lowers the likelihood, and they stop by Aitken's estimate of what is left.
"""

from functools import partial
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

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
LEFT_IN_FLOAT32 = 0.01  # what its rounding may hide, in a run that counts as converged
_SLOW_STEPS = 200  # a slow run has about this many times its last gain still to come
_FALL = 1000  # times the rounding error: a plain step that loses more has a faulty M-step
_CLEAR = 10  # times its rounding error: such a gain is known to a digit
_CALM_STEPS = 3  # on a plateau, the gains fall for a step or two before they rise


class Limits(NamedTuple):
    """When EM stops."""

    max_iter: int = MAX_ITER
    tol: float | None = None  # of a step's gain for each subject; None: of all that is left
    nearly_there: float | None = None  # in place of the tuned constant of that name


class Evaluation(NamedTuple, Generic[P, T]):
    """What an E-step finds at some parameters."""

    parameters: P
    statistics: T
    log_likelihood: Host  # (B, S), up to a constant
    rounding: Host  # (B, S): its error
    weight: Host  # (B, S): of all subjects
    is_rough: Host  # (B, S): whether it was made in a lower precision than the rows' own


class Gain(NamedTuple):
    """The rise of the log-likelihood in one step, (B, S)."""

    value: Host
    rounding: Host  # a smaller gain cannot be told from none


class Model(Protocol[P, T]):
    """The two steps, on some rows."""

    @property
    def rows(self) -> Rows: ...

    def e_step(
        self, parameters: P, label: bool, may_be_rough: bool = False
    ) -> tuple[Evaluation[P, T], Rows]:
        """The expected statistics; and if asked, each row's most probable class.

        `may_be_rough` allows it a lower precision, and then it need give no labels.
        """

    def m_step(self, statistics: T, current: P) -> P:
        """Parameters that are at least as likely as the `current` ones, given their statistics."""

    def extrapolate(self, parameters: P, earlier: P, momentum: Host) -> P:
        """Valid parameters near `parameters + momentum (parameters - earlier)`, for (B, S)."""

    def gain(self, before: Evaluation[P, T], after: Evaluation[P, T]) -> Gain:
        """From the one to the other."""

    def prepare(self) -> None:
        """Make any pass whose result it keeps for all runs. A resumed fit skips finished runs."""

    def reported(self, found: Evaluation[P, T]) -> float:
        """The best start's log-likelihood, as a user knows it. Only one rank asks, so no pass."""

    memory: Any  # what it carries from one step to the next, as a host value


class Ends(NamedTuple, Generic[P, T]):
    """Where the runs from S starts ended."""

    parameters: P
    statistics: T
    log_likelihood: Host  # (B, S)
    converged: Host  # (B, S)
    fell: Host  # (B, S): whether the last step lowered the likelihood, which also ends a run
    stalled: Host  # (B, S): whether float32 hid the last gains, while too much may have been left


class EMResult(NamedTuple, Generic[P, T]):
    """The ends, the log-likelihoods on the way (iterations, B, S), and the labels if asked for."""

    ends: Ends[P, T]
    history: Host
    labels: Rows


class _Progress(NamedTuple):
    """How each run is getting on, (B, S)."""

    gain: Host  # of its last step; negative if that was taken back
    clear_gain: Host  # the last gain that stood well above its rounding
    is_far: Host  # whether enough is left to gain for momentum to pay
    streak: Host  # steps in a row that momentum has improved
    calm_steps: Host  # plain steps in a row with little left to gain
    is_rough: Host  # whether it stands on a rough E-step, from which no gain can end it
    has_ended: Host
    stalled: Host  # as in `Ends`

    @staticmethod
    def at_start(is_rough: Host) -> "_Progress":
        no, zeros = np.zeros_like(is_rough), np.zeros(is_rough.shape)
        unknown = zeros + np.inf
        return _Progress(unknown, unknown, no, zeros, zeros, is_rough, has_ended=no, stalled=no)


def em(model: Model[P, T], start: P, limits: Limits, *, label: bool = False) -> EMResult[P, T]:
    """Iterate, with one E-step at a time for all runs that have not converged.

    Momentum saves most of the passes. A step that it spoils is taken back, and the last step is
    always a plain one, so the result is an M-step's, and the likelihood falls only if an M-step
    lowers it. The E-steps may be rough until the first calm step of any run, but only precise ones
    can end a run. To `label` the rows, S must be 1.
    """
    journal, run = model.rows.monitor.journal, partial(_iterate, model, start, limits, label)
    if journal.is_kept:
        model.prepare()
    return run() if label else journal.finished("em", (model.rows.outline, start, limits), run)


def _iterate(model: Model[P, T], start: P, limits: Limits, label: bool) -> EMResult[P, T]:
    rows = model.rows
    plain = start  # the last M-step's result
    found, labels = model.e_step(start, label, may_be_rough=limits.max_iter > 1)
    may_be_rough = bool(found.is_rough.any())
    latest, history = found.log_likelihood.copy(), [found.log_likelihood]
    active, progress = ActiveStarts[Ends[P, T]](*latest.shape), _Progress.at_start(found.is_rough)

    def state() -> tuple[Any, ...]:
        return plain, found, progress, may_be_rough, np.array(history), active.state, model.memory

    loop = rows.monitor.journal.loop("em", (rows.outline, start, limits))
    if loop.saved:
        plain, found, progress, may_be_rough, so_far, starts, model.memory = loop.saved
        latest, history = so_far[-1].copy(), list(so_far)
        active.restore(starts)
    while True:
        rows.monitor.report("log-likelihood", partial(model.reported, found), rows.n_rows)
        running = ~progress.has_ended & (len(history) < limits.max_iter)
        if not running.all():
            active.record(_ends(found, progress))
            if not running.any():
                return EMResult(active.results, np.array(history), labels)
            active.retire(running)
            plain, found, progress = active.narrowed((plain, found, progress))

        loop.mark(state)
        earlier, plain = plain, model.m_step(found.statistics, found.parameters)
        is_last = len(history) + 1 >= limits.max_iter
        pushed, tried = progress.is_far & (not is_last), plain
        if pushed.any():
            momentum = momentum_after(progress.streak, tuned().em.momentum)
            tried = model.extrapolate(plain, earlier, np.where(pushed, momentum, 0))

        outcome, labels = model.e_step(
            tried, label and not pushed.any(), may_be_rough and not is_last
        )
        gain = model.gain(found, outcome)
        taken_back = pushed & (gain.value < 0)
        found = where(taken_back, found, outcome)
        progress = _judge(progress, gain, pushed, found, limits, rows)
        may_be_rough = bool(outcome.is_rough.any() and not progress.calm_steps.any())
        latest[active.index] += np.where(taken_back, 0, gain.value)
        history.append(latest.copy())


def _ends(found: Evaluation[P, T], progress: _Progress) -> Ends[P, T]:
    # A parameter that is clipped at the edge of its range can cost a trace for each subject.
    harmless = np.maximum(_FALL * found.rounding, _LEFT_PER_SUBJECT * found.weight)
    return Ends(
        parameters=found.parameters,
        statistics=found.statistics,
        log_likelihood=found.log_likelihood,
        converged=progress.has_ended & ~progress.stalled,
        fell=progress.has_ended & (progress.gain < -harmless),
        stalled=progress.stalled,
    )


def momentum_after(streak: Host | int, least: float) -> Host:
    """Nesterov's t / (t + 3) after t good steps in a row, but never less than the `least`."""
    return np.maximum(least, streak / (streak + 3))


class _Outlook(NamedTuple):
    """What a step says of the gains to come, (B, S). With `tol`, only the next step's counts."""

    left: Host  # their estimate
    hidden: Host  # what they may be, where this step's gain is lost in its rounding
    limit: Host  # up to which they do not matter
    calm_needed: Host | int  # steps in a row within that limit, for the run to end


def _outlook(
    step: Gain, before: _Progress, weight: Host, tol: float | None, rows: Rows
) -> _Outlook:
    # Rounding matters only where no step can be made in float64.
    doubt = step.rounding * (rows.frame.dtype == "float32")
    if tol is not None:
        return _Outlook(step.value, doubt, tol * weight, calm_needed=1)
    at_rest = step.value <= step.rounding
    return _Outlook(
        left=np.where(at_rest, 0, _aitken(step.value + 2 * doubt, before.gain)),
        # The rounding varies from step to step, and a run may have shown a smaller gain already.
        hidden=np.where(at_rest, _SLOW_STEPS * np.minimum(doubt, before.clear_gain), 0),
        # Weights that add up to less than the rows make every gain smaller alike.
        limit=np.maximum(_LEFT * np.minimum(1, weight / rows.n_rows), _LEFT_PER_SUBJECT * weight),
        calm_needed=np.where(at_rest, 1, _CALM_STEPS),
    )


def _judge(
    before: _Progress,
    step: Gain,
    pushed: Host,
    found: Evaluation[P, T],
    limits: Limits,
    rows: Rows,
) -> _Progress:
    """Whether to stop, and whether to use momentum. Only a plain step can end a run."""
    gain = step.value
    left, hidden, limit, calm_needed = _outlook(step, before, found.weight, limits.tol, rows)
    calm_steps = np.where(~pushed & (left <= limit), before.calm_steps + 1, 0)
    ends = (calm_steps >= calm_needed) & ~before.is_rough & ~before.has_ended
    has_ended, stalls = before.has_ended | ends, hidden > np.maximum(limit, LEFT_IN_FLOAT32)
    nearly_there = tuned().em.nearly_there if limits.nearly_there is None else limits.nearly_there
    return _Progress(
        gain=gain,
        clear_gain=np.where(gain > _CLEAR * step.rounding, gain, before.clear_gain),
        is_far=(left > nearly_there * limit) & ~has_ended,
        streak=np.where(pushed & (gain >= 0), before.streak + 1, 0),
        calm_steps=calm_steps,
        is_rough=found.is_rough,
        has_ended=has_ended,
        stalled=before.stalled | (ends & stalls),
    )


def _aitken(gain: Host, previous: Host) -> Host:
    """This gain g and all later ones, if each is r = g / previous times the last: g / (1 - r)."""
    with np.errstate(divide="ignore", invalid="ignore"):
        left = np.where(gain < previous, gain / (1 - gain / previous), np.inf)
    return np.where(previous < 0, gain, left)  # a step that was taken back shows no rate
