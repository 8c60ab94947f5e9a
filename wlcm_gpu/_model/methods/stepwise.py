"""A mixture from one batch of rows after another, by stepwise EM (Cappé and Moulines).

A batch's E-step gives its statistics. The running ones move towards those by a step that falls as
the rows add up, and an M-step follows. EM needs a good start, so the first few thousand rows are
also kept, and `lca` searches them afresh whenever they have doubled.
"""

import dataclasses
import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.checks import check_real
from ..._core.errors import ConvergenceWarning, DataWarning, InputError
from ..._core.place import Place
from ..._core.rows import Rows
from ..._core.tuning import tuned
from ..._kernels import mixture
from ..._kernels.features import Value
from ..._solvers.sampling import sample
from ..._solvers.starts import arrays_of, each
from ..job import Job, Options, open_job
from ..job.gaps import by_answers
from ..job.together import from_first_rank
from ..mixture.families import Answers, Ordinal, Ratings
from ..mixture.families.answers import in_em_precision
from ..mixture.families.candidates import name_for_each
from ..mixture.families.records import Batch, ItemStatistics
from ..mixture.model import MixtureModel
from ..mixture.records import Parameters
from ..results.first_rows import FirstRows
from ..results.mixture_rule import Mixture
from ..results.refined_fit import RefinedFit
from ..results.running import Running
from .from_fit import conflict_of_kinds, conflict_with
from .lca import lca
from .mixture_fit import Request, check_varied
from .unlike import warn_if_unlike


class Stepped(NamedTuple):
    """A mixture after a batch, and where results for that batch belong."""

    running: Running
    labels: UserArray | None  # the batch's, if they were asked for
    home: Place
    dtype: str


class _Call(NamedTuple):
    """What all ranks must agree on."""

    request: Request
    step: float | None
    model_so_far: str


def partial_fit(
    running: Running | None,
    responses: UserArray,
    arguments: Mapping[str, Any],
    options: Options,
    step: float | None = None,
    label: bool = False,
) -> Stepped:
    """Take in a batch. The `arguments` are `lca`'s own, from `n_clusters` to `tol`.

    A given `step` is for rows that drift. It ends the searches, whose rows would be out of date.
    """

    so_far = None if running is None else running.as_fit()

    def check() -> _Call:
        request = Request.checked(**arguments)
        if options.get("sampling_weights"):
            raise InputError(
                "partial_fit cannot scale sampling weights, since it never sees them all. Divide "
                "them by their mean over all rows, and leave out sampling_weights."
            )
        if so_far is not None:
            _check_same_model(so_far, request)
        own_step = None if step is None else check_real("step", step, 0, 1)
        in_words = "" if options.get("group") is None else _in_words(running)
        return _Call(request, own_step, in_words)

    opened = open_job if so_far is None else so_far.opened
    with opened(responses, options, check) as job:
        job.refuse_batch("partial_fit")
        if running is None and _are_enough(job.rows.n_rows, job.rows.n_stored, job):
            after = Running.of(
                lca(responses, **arguments, **options | Options(sampling_weights=False))
            )
        else:
            after = _after_batch(running, job, arguments, options)
        if job.rows.weights is not None:
            after = dataclasses.replace(after, described=after.described | {"weighted": True})
        labels = job.labels(after.rule.labels(job.rows)) if label else None
        return Stepped(after, labels, job.home, job.dtype)


def _check_same_model(so_far: RefinedFit, request: Request) -> None:
    """The arguments may have been changed since the last batch."""
    conflict = conflict_with(so_far, request.candidates)
    if so_far.n_clusters != request.k:
        conflict = f"{so_far.n_clusters} classes, but n_clusters is now {request.k}"
    if conflict:
        raise InputError(f"The model so far has {conflict}. Call fit, or begin with a new model.")


def _in_words(running: Running | None) -> str:
    """With checksums, to the few digits on which ranks with different processors agree."""
    if running is None:
        return "none"
    arrays = [*arrays_of(running.rule.parameters), running.answered]
    checksums = [f"{np.abs(one).ravel() @ np.linspace(1, 2, one.size) ** 2:.6g}" for one in arrays]
    rows = f"{'its first ' if running.first_rows else ''}{running.n_subjects:.6g} rows"
    return f"{running.rule.family.description} on {rows} (checksums {' '.join(checksums)})"


def _enough_rows(values_per_row: float, job: Job[_Call]) -> int:
    """For the last search."""
    tuning, k = tuned().stepwise, job.settings.request.k
    enough = max(tuning.first_rows, tuning.first_rows_per_class * k)
    return min(enough, math.ceil(tuning.first_values / max(values_per_row, 1)))


def _are_enough(n_rows: int, n_values: int, job: Job[_Call]) -> bool:
    return n_rows >= _enough_rows(n_values / n_rows, job)


def _at_most_enough(rows: Rows, job: Job[_Call]) -> Rows:
    """The rows, or a sample of them if they alone are far more than the last search needs."""
    enough = _enough_rows(rows.n_stored / rows.n_rows, job)
    return sample(rows, enough, job.rng) if rows.n_rows > 2 * enough else rows


def _after_batch(
    running: Running | None, job: Job[_Call], arguments: Mapping[str, Any], options: Options
) -> Running:
    """By a step, or by a search of the first rows."""
    answers = Answers(by_answers(in_em_precision(job.rows), 0))
    if running is None:
        first_rows = FirstRows.of(check_varied(answers).rows, job.dtype)
        return _searched(first_rows, None, job, arguments, options)
    if not answers.n_subjects:
        return running

    asked, step = job.settings.request.candidates, job.settings.step
    if step:
        running = dataclasses.replace(running, first_rows=None)
    own_step = step or _step(running, answers.n_subjects)
    batch = Batch(answers, own_step, asked.trials, was_chosen=asked.is_automatic)
    rule = running.rule
    rule = rule.with_family(*rule.family.taking(rule.parameters.family, batch))
    refusal = rule.family.refusal(answers)
    if refusal and not (running.first_rows and asked.is_automatic):
        raise InputError(
            f"{refusal.cause}. The model keeps the family of its first rows, and is unchanged. "
            "Correct that answer, or begin again and name a family that takes it."
        )
    conflict = conflict_of_kinds(rule.family, asked, answers)
    if conflict and not running.first_rows:
        raise InputError(f"The model so far has {conflict}. Call fit, or begin with a new model.")
    if running.first_rows:
        kept = _at_most_enough(answers.rows, job)
        first_rows = running.first_rows.followed_by(FirstRows.of(kept, job.dtype))
        if kept is not answers.rows:  # the search has only a sample of them, so a step follows
            found = _searched(first_rows, running, job, arguments, options)
            found = dataclasses.replace(found, n_subjects=running.n_subjects, first_rows=None)
            return _after_batch(found, job, arguments, options)
        has_doubled = running.n_subjects + answers.n_subjects >= 2 * running.n_searched
        if refusal or conflict or has_doubled or _are_enough(*first_rows.extent, job):
            return _searched(first_rows, running, job, arguments, options)
        running = dataclasses.replace(running, first_rows=first_rows)
    return _stepped(dataclasses.replace(running, rule=rule), batch, may_drift=bool(step))


# A step


def _step(running: Running, weight: float) -> float:
    """The share of the statistics that a batch of this weight takes over.

    For batch t of many large ones it is t^-0.7, so earlier rows are forgotten, along with the
    poorer posteriors that they had. But estimates from fewer rows are noisier. So t counts in units
    of at least the search's rows, and of some rows for each parameter; in the first unit, the step
    gives all rows an equal say.
    """
    tuning, n_subjects = tuned().stepwise, running.n_subjects + weight
    unit = max(weight, running.n_searched, tuning.rows_per_parameter * running.n_parameters)
    return weight / n_subjects * max(1, n_subjects / unit) ** tuning.forgetting


def _stepped(running: Running, batch: Batch, may_drift: bool) -> Running:
    """After an E-step on the batch, and an M-step on the statistics of all rows."""
    answers, step = batch.answers, batch.step
    running = dataclasses.replace(running, rule=running.rule.suited_to(answers.rows))
    model, current = running.rule.model_on(answers.rows)
    old = running.statistics(model.rows.frame.dtype)
    found = model.e_step(_off_the_edges(model, old, current), label=False)[0].statistics
    new = model.likelihood.item_statistics(found)
    if not may_drift:
        warn_if_unlike(running, answers, found.sizes[0, 0])

    # A step that was given may be so small that the batch counts for less than its rows.
    n_subjects = running.n_subjects + min(
        answers.n_subjects, running.n_subjects * step / (1 - step)
    )
    of_old, of_new = (1 - step) / running.n_subjects, step / answers.n_subjects

    def blend(before: Host, own: Host) -> Host:
        return n_subjects * (of_old * before + of_new * own)

    sums, overall = each(blend, old.sums, new.sums), each(blend, old.overall, new.overall)
    weights, sizes = blend(old.answers, new.answers), blend(running.sizes, found.sizes)
    of_all = ItemStatistics.of(sums, weights, overall, old.frame)
    parameters = Parameters(
        model.family.m_step(of_all, current.family, 0),
        model.prior.m_step(None, sizes, current.prior),
    )
    if model.counts_exposures:
        weights = blend(old.answers, _weights_by_item(model, parameters))
    return dataclasses.replace(
        running,
        rule=Mixture.of(model, parameters),
        n_subjects=n_subjects,
        answered=np.minimum(weights / np.maximum(sizes[..., None], 1e-300), 1)[0, 0],
    )


def _off_the_edges(
    model: MixtureModel, old: ItemStatistics[Any], current: Parameters
) -> Parameters:
    """For the E-step. A class that has lacked an answer so far would otherwise never get one.

    Nor would a class that has collapsed get another row.
    """
    has_collapsed = model.family.has_collapsed(current.family, old)[..., None, None]
    pseudo_counts = old.one_answer * (has_collapsed | ~model.family.measured(model.rows.n_items))
    return current._replace(family=model.family.m_step(old, current.family, pseudo_counts))


def _weights_by_item(model: MixtureModel, parameters: Parameters) -> Host:
    """(1, 1, K, J or 1): each class's weight on each item."""
    posterior, k = model.classify(parameters, "probabilities"), parameters.prior.shares.shape[2]
    sums = model.given.scan(mixture.sums_by_class, (Value(),), posterior.blockwise, k, width=k)
    return sums.answers


# A search


def _with_room_to_grow(first_rows: FirstRows, arguments: Mapping[str, Any]) -> RefinedFit:
    """`lca`. But where "auto" takes the ordinal family, the categorical competes by AIC.

    BIC spares parameters that these few rows cannot pay for, and that the rows to come will need.
    """
    fit = lca(first_rows.matrix, **arguments)
    was_chosen = "auto" in name_for_each(arguments.get("family", "auto"), 1)
    if not was_chosen or not any(isinstance(part, Ordinal) for part in fit.rule.family.of_parts):
        return fit
    names = ["categorical" if one == "ordinal" else one for one in name_for_each(fit.family, 1)]
    family = names[0] if len(set(names)) == 1 else names
    free = lca(first_rows.matrix, **{**arguments, "family": family})
    return min(fit, free, key=lambda one: one.aic)


def _searched(
    first_rows: FirstRows,
    earlier: Running | None,
    job: Job[_Call],
    arguments: Mapping[str, Any],
    options: Options,
) -> Running:
    """`lca` on the first rows, on the host. Its classes keep the numbers of the earlier ones."""
    is_last = _are_enough(*first_rows.extent, job)
    own = first_rows.options | Options(
        random_state=job.rng,
        sampling_weights=False,
        kernel=options.get("kernel", "auto"),
        shortcuts=options.get("shortcuts", True),
    )

    def search() -> Running:
        with warnings.catch_warnings():
            for kind in () if is_last else (ConvergenceWarning, DataWarning):
                warnings.simplefilter("ignore", kind)  # a later search replaces this one
            found = Running.of(_with_room_to_grow(first_rows, {**arguments, **own}))
        if earlier is None:
            return found
        assert earlier.first_rows is not None
        before = earlier.first_rows
        return found.numbered_like(earlier, before.matrix, before.options)

    found = from_first_rank(options.get("group"), search)
    described = found.described | {
        "items": earlier.described["items"] if earlier else job.items,
        "nan_policy": "omit" if isinstance(found.rule.family, Ratings) else job.nan_policy,
        "absent": job.absent,
    }
    return dataclasses.replace(
        found, described=described, first_rows=None if is_last else first_rows
    )
