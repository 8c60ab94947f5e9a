"""Latent transition analysis: classes that subjects move between over waves."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Unpack

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.checks import check_count, check_repeats
from ..._core.errors import InputError, InputTypeError, listing, warn
from ..._core.place import is_array, to_host
from ..._core.rows import Rows
from ..._kernels import gaps as gap_kernels
from ..._kernels import markov
from ..._rows.local import DenseStorage
from ..._rows.stacked import Stack
from ..._rows.tables import column_names, matched
from ..._solvers.em import MAX_ITER, Climbs, Limits, em
from ..._solvers.sampling import draw, takes_sample
from ..._solvers.starts import pick, side_by_side
from .. import gaps
from ..families import Answers
from ..families.candidates import FamilyArgument, Variances, Wish
from ..info import FitInfo, Outcome, fit_info
from ..job import Job, Options, open_job, takes_options
from ..job.weights import warn_of_population_weights
from ..likelihood import Criteria, Moments, Parameters
from ..markov import Chain, ChainMoments, Panel
from ..search.optimum import CONCENTRATION, FEW_IN_SAMPLE, Search
from ..search.subset import FEW_ITEMS, subset_of
from ..storage import Record
from .base import check_classes
from .mixture_fit import check_limits, check_varied, warn_of_variances, warn_unless_converged
from .partition import Starts

_SAMPLE, _SAMPLE_PER_CLASS = 4096, 128  # subjects on whom the starts are compared
_RANDOM_STARTS, _STEPS_TO_CHOOSE, _FINALISTS = 24, 40, 4
_STEPS_ON_ALL = 6  # of the two starts that compete on all subjects
_UNSEEN_MOVES = 0.01  # of the moves at such a start, which are made at random


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Transitions(Record, tag="Transitions"):
    """A hidden Markov model. Classes go by their falling share in the first wave.

    Attributes
    ----------
    initial : array of shape (K,)
        The classes' shares in the first wave.
    matrices : array of shape (T - 1, K, K)
        The chance of moving from a row's class to a column's, from each wave to the next; NaN
        for a step that no subject's answers span.
    theta : array of shape (J, K)
        The expected answers, which are the same in every wave.
    labels : array of shape (N, T)
        The most probable class given all of a subject's waves, in a missed wave too; -1 for a
        subject who has no weight, or no answer in any.
    probabilities : array of shape (N, T, K)
    family, log_likelihood, n_parameters, aic, bic, items, info
        As for `lca`. BIC counts subjects, not their waves.
    """

    initial: UserArray
    matrices: UserArray
    theta: UserArray
    labels: UserArray
    probabilities: UserArray
    stationary: bool
    family: str | tuple[str, ...]
    log_likelihood: float
    n_parameters: int
    aic: float
    bic: float
    items: tuple[str, ...] | None
    info: FitInfo

    def __repr__(self) -> str:
        (n, waves), (n_items, k) = self.labels.shape, self.theta.shape
        lines = [
            f"Transitions: {n:,} subjects x {n_items:,} items x {waves} waves, {k} classes; "
            f"log-likelihood {self.log_likelihood:,.1f}, BIC {self.bic:,.1f}",
            f"{'class':>14}{''.join(f'{c:7}' for c in range(k))}",
            f"{'first wave':>14}{_shares(self.initial)}",
        ]
        for t, matrix in enumerate(to_host(self.matrices)[: 1 if self.stationary else None]):
            lines.append("each wave to the next" if self.stationary else f"wave {t} to {t + 1}")
            lines += [f"{f'from {c}':>14}{_shares(row)}" for c, row in enumerate(matrix)]
        return "\n".join(lines)


def _shares(values: UserArray) -> str:
    return "".join(f"{share:7.1%}" for share in to_host(values))


class _Request(NamedTuple):
    k: int
    n_waves: int
    stationary: bool
    wish: Wish
    random_starts: int | None
    limits: Limits


@takes_options
def transitions(
    waves: Sequence[UserArray],
    n_clusters: int,
    *,
    family: FamilyArgument = "auto",
    stationary: bool = False,
    variances: Variances = "auto",
    trials: int | None = None,
    n_init: Starts = "auto",
    max_iter: int = MAX_ITER,
    tol: float | None = None,
    **options: Unpack[Options],
) -> Transitions:
    """Fit classes that mean the same in every wave, and the chances of moving between them.

    Parameters
    ----------
    waves : list of T arrays of shape (N, J)
        The same subjects in the same order, and the same items; tables are matched by name. Give a
        subject who missed a wave a row of NaN, and pass nan_policy="omit".
    n_clusters : int
        K, the number of classes.
    stationary : bool
        Whether one matrix serves every step.
    family, variances, trials, max_iter, tol
        As in `lca`.
    n_init : int or "auto"
        Random starts beside the mixture of all waves. "auto" is 24 for up to 24 items, else none.
    sample_weight, sampling_weights, nan_policy
        As in `sck`, with a weight for each subject.
    random_state, kernel, device, library, shortcuts, progress
        As in `sck`.
    group
        Not supported: gather the subjects on one rank.

    Returns
    -------
    Transitions
        With `initial` (K,), `matrices` (T - 1, K, K), `theta` (J, K) and `labels` (N, T).

    Examples
    --------
    >>> before = np.repeat([[9, 0], [9, 0], [9, 0], [0, 9]], 20, axis=0)
    >>> after = np.repeat([[9, 0], [9, 0], [0, 9], [0, 9]], 20, axis=0)
    >>> wg.transitions([before, after], 2, family="poisson", random_state=0).matrices.round(2)
    array([[[0.67, 0.33],
            [0.  , 1.  ]]])
    """
    stack, items = _stacked(waves)
    if options.get("group") is not None:
        raise InputError("transitions takes no group. Call it on one rank, with all subjects.")
    if (weights := options.get("sample_weight")) is not None:
        if (weights := to_host(weights)).ndim != 1:
            raise InputError(f"sample_weight has shape {weights.shape}; pass one for each subject.")
        options["sample_weight"] = np.tile(weights, len(stack.parts))

    def check() -> _Request:
        return _Request(
            k=check_count("n_clusters", n_clusters),
            n_waves=len(stack.parts),
            stationary=bool(stationary),
            wish=Wish.checked(family, variances, trials),
            random_starts=None if n_init == "auto" else check_repeats("n_init", n_init, least=0),
            limits=check_limits(max_iter, tol),
        )

    with open_job(stack, options, check) as job:
        request = job.settings
        check_classes(job.rows, request.k)
        answered = _waves_answered(job.rows, request.n_waves)
        weights, rows = answered.max(axis=0), job.rows.widened()
        if job.sampling_weights and rows.weights is not None:  # a mean of 1 by subjects, not waves
            weights = weights / weights[weights > 0].mean()
            rows = rows.weighted(rows.align(np.tile(weights, request.n_waves)[None, :, None]))
        answers = check_varied(Answers(rows))
        families = request.wish.families(answers, job.rows)
        subset = subset_of(rows, request.k, job.rng)
        search = Search(answers, subset, families, request.k, job.rng, random_starts=0)
        mixture = search.optimum(request.k, Limits(_STEPS_TO_CHOOSE))
        panel = Panel(mixture.model, request.n_waves, request.stationary, weights)
        start = _best_chain(panel, mixture.climbs.parameters, weights, request, job.rng)
        unknown = _unknown_steps(answered > 0, request.stationary)
        return _finished(job, answers, panel, start, mixture.target.constant, unknown, items)


def _stacked(waves: Sequence[UserArray]) -> tuple[Stack, tuple[str, ...] | None]:
    """The waves with their items in one order, and those items' names."""
    if not isinstance(waves, list | tuple) and not (is_array(waves) and waves.ndim == 3):  # type: ignore[attr-defined]
        raise InputTypeError("waves must be a list with a matrix (subjects, items) for each wave.")
    if len(waves) < 2:
        raise InputError("transitions needs at least 2 waves. For one, use lca.")
    names = [column_names(wave) for wave in waves]
    items = next(filter(None, names), None)
    for t, own in enumerate(names):
        if own and items and set(own) != set(items):
            raise InputError(
                f"The waves have different items: wave {t} differs from an earlier one in "
                f"{listing(sorted(set(own) ^ set(items)))}. Give an item one name in all waves, "
                "with NaN where it was not asked; or pass arrays, to match items by position."
            )
    return Stack([matched(wave, items) for wave in waves]), items


def _waves_answered(rows: Rows, n_waves: int) -> Host:
    """(T, N): each subject's weight, or 0 in a wave in which it answered nothing."""
    weights = rows.weights
    if rows.frame.gaps:
        weights = rows.scan(gap_kernels.answered_weights, 0).rows
    each = np.ones(rows.n_rows) if weights is None else weights.on_host()
    return each.reshape(n_waves, -1).astype(rows.widened().frame.dtype)


def _best_chain(
    panel: Panel, mixture: Parameters, weights: Host, request: _Request, rng: np.random.Generator
) -> Chain:
    """Where the last climb begins, given the best mixture of all waves."""
    k, rows, some = request.k, panel.likelihood.given, panel
    size = max(_SAMPLE, _SAMPLE_PER_CLASS * k)
    subjects = Rows.of(DenseStorage(weights[None, :, None]), {}, rows.monitor)
    if takes_sample(subjects, size, "mixture sample"):
        indices, own = draw(subjects.weighted(subjects), size, rng)
        assert own is not None
        in_waves = (len(weights) * np.arange(request.n_waves)[:, None] + indices).reshape(1, -1)
        own = own.astype(weights.dtype) / max(1, own.mean())
        taken = rows.weighted(None).take(in_waves)
        taken = taken.weighted(taken.align(np.tile(own, request.n_waves)[..., None]))
        some = Panel(panel.likelihood.of_rows(taken), request.n_waves, request.stationary, own[0])

    starts, count = mixture, request.random_starts
    if count is None:
        count = _RANDOM_STARTS if rows.n_items <= FEW_ITEMS and k > 1 else 0
    if count:
        starts = side_by_side(starts, some.likelihood.random_start(k, count, CONCENTRATION, rng))
    finalists = _likeliest(some, some.start(starts), Limits(_STEPS_TO_CHOOSE), _FINALISTS)
    best = _likeliest(some, finalists.parameters, request.limits, 1)
    if some is panel:
        return best.parameters

    # The sample may lack an answer or a move; or a rare class, which the mixture then has.
    evidence = some.likelihood.evidence(best.moments.totals, best.moments.answers)
    from_sample = best.parameters._replace(
        items=some.likelihood.family.maximise(evidence, evidence.one_subject),
        initial=(1 - _UNSEEN_MOVES) * best.parameters.initial + _UNSEEN_MOVES / k,
        matrices=(1 - _UNSEEN_MOVES) * best.parameters.matrices + _UNSEEN_MOVES / k,
    )
    if mixture.shares.min() * size >= FEW_IN_SAMPLE:
        return from_sample
    both = side_by_side(from_sample, panel.start(mixture))
    return _likeliest(panel, both, Limits(_STEPS_ON_ALL), 1).parameters


def _likeliest(
    panel: Panel, chains: Chain, limits: Limits, count: int
) -> Climbs[Chain, ChainMoments]:
    """The best few after a climb. Those in which a variance has collapsed come last."""
    climbs, model = em(panel, chains, limits).climbs, panel.likelihood
    evidence = model.evidence(climbs.moments.totals, climbs.moments.answers)
    collapsed = model.family.has_collapsed(climbs.parameters.items, evidence)
    return pick(climbs, np.lexsort((-climbs.log_likelihood, collapsed))[:, :count])


def _unknown_steps(answered: Host, stationary: bool) -> Host:
    """(T - 1,): the steps of which the answers say nothing, given who answered each wave (T, N)."""
    direct = (answered[:-1] & answered[1:]).any(axis=1)
    before, after = (np.logical_or.accumulate(waves) for waves in (answered, answered[::-1]))
    spanned, held = (before[:-1] & after[::-1][1:]).any(axis=1), answered.max(axis=1)
    known = spanned & held[:-1] & held[1:]
    if stationary:
        direct, known = np.full_like(direct, direct.any()), np.full_like(known, spanned.any())
    for steps, consequence in (
        (~known, "so those chances of moving are NaN"),
        (known & ~direct, "so those chances of moving rest on other waves, and may not be unique"),
    ):
        if steps.any():
            named = listing([f"{t} and {t + 1}" for t in np.flatnonzero(steps)])
            warn(f"No subject answered both of the waves {named}, {consequence}.")
    return ~known


def _finished(
    job: Job[_Request],
    answers: Answers,
    panel: Panel,
    start: Chain,
    constant: float,
    unknown_steps: Host,
    items: tuple[str, ...] | None,
) -> Transitions:
    with job.rows.monitor.stage("em"):
        climb, history, _ = em(panel, start, job.settings.limits)
    converged = bool(climb.converged.all())
    warn_unless_converged(converged, len(history))
    warn_of_population_weights(job)
    chain = climb.parameters.by_first_share()
    last, posterior = panel.expect(chain, label=True)
    likelihood, moments, k = panel.likelihood, last.moments, job.settings.k
    as_mixture = Moments(moments.totals, moments.first, moments.answers, np.zeros(1), moments.first)
    mixture = likelihood.criteria(as_mixture, last.log_likelihood.item(), constant)
    evidence = likelihood.evidence(moments.totals, moments.answers)
    on_floor = likelihood.family.rests_on_floor(chain.items, evidence)
    warn_of_variances(likelihood.family, answers, bool(on_floor.any()))
    n_steps = int(np.count_nonzero(~unknown_steps))
    n_moves = (min(1, n_steps) if panel.stationary else n_steps) * k * (k - 1)
    criteria: Criteria = mixture._replace(n_parameters=mixture.n_parameters + n_moves)

    theta = likelihood.rows.frame.decode(likelihood.family.expected(chain.items)[:, 0])
    unanswered = moments.answers[:, 0] < criteria.n_subjects / job.rows.n_rows / 2
    objective = np.array([-criteria.log_likelihood])
    outcome = Outcome("em", len(history), converged, objective, panel.rows.frame.dtype)
    labels = posterior.scan(markov.likeliest).rows.on_host()[..., 0].T
    return Transitions(
        initial=job.small(chain.initial[0]),
        matrices=job.small(np.where(unknown_steps[:, None, None], np.nan, chain.matrices[0])),
        theta=job.small(gaps.blank_unanswered(theta, unanswered, items).mT),
        labels=job.small(labels[None], "int64"),
        probabilities=job.small(posterior.on_host().transpose(1, 0, 2)[None]),
        stationary=panel.stationary,
        family=job.settings.wish.name_of(likelihood.family),
        log_likelihood=criteria.log_likelihood,
        n_parameters=criteria.n_parameters,
        aic=criteria.aic,
        bic=criteria.bic,
        items=items,
        info=fit_info(job, outcome),
    )
