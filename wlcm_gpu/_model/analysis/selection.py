"""Choose the number of classes."""

import functools
import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias, Unpack, get_args

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.checks import check_choice, check_count, check_repeats
from ..._core.errors import InputError, warn
from ..._core.rows import Rows
from ..._solvers.conditioning import conditioned
from ..._solvers.em import Limits
from ..._solvers.restarts import TOLERANCE, Effort
from ..._solvers.sampling import at_hand, sample
from ..job import Job, Options, takes_options
from ..job.checkpoint import CheckpointPath
from ..job.weights import are_sampling_weights, warn_of_population_weights
from ..methods.long_job import open_long_job
from ..methods.mixture_fit import check_varied
from ..methods.partition import Starts, check_effort
from ..mixture.families import Answers, AnyFamily
from ..mixture.families.candidates import Candidates, Covariance, FamilyArgument, Variances
from ..mixture.search.optimum import Search
from ..mixture.search.rare import RARE
from ..mixture.search.runs import Runs
from ..mixture.search.starts import KMEANS_EFFORT
from ..mixture.search.subset import Subset, subset_of
from ..results.choice import Choice
from ..results.mixture_rule import Mixture
from .chosen import with_model
from .enumeration import (
    FIRST_K,
    adds_clear_class,
    first_family,
    further_indices,
    indices,
    lacks_rare_class,
    optima,
    ratio_tests,
)
from .likelihood_ratio import p_value, subjects_to_redraw
from .residuals import edge_ratio, partitions, residual_norm

if TYPE_CHECKING:
    import pandas as pd

Rule: TypeAlias = Literal["auto", "bic", "paper", "edge"]

EDGE = 1.03  # the margin over the noise edge √N + √J (benchmarks.accuracy)
_NEAR_EDGE = 1.2  # rare classes seldom leave a higher ratio, and correlated items seldom a lower
_BORDERLINE = 1.1  # a few odd rows in a sample can raise its ratio to this
_BIC_ALONE = 10  # items: with so few, the residual has no edge to speak of
# Of the mean earlier gain in log-likelihood. It was tuned to give the paper's 3 on both of its
# surveys (benchmarks.known).
_LEAST_GAIN = 0.38
_FEW = 5  # subjects for each class
_ROUNDS = 1  # of K-means starts: the norms barely move with the last digits of the optimum
_ROUGH = Limits(max_iter=100, tol=1e-4)  # with many items, the rule turns on far larger gains
# The most work for one test of Lo, Mendell and Rubin: some seconds, and far less for the default.
_TEST_WORK, _QUICK_TEST_WORK, _SAMPLED_TEST_WORK = 5e11, 3e9, 3e8
_ALWAYS_TRIED, _FIRST_STAGE = 48, 12  # a larger max_k is approached in doubling stages


class _Request(NamedTuple):
    method: str
    max_k: int
    candidates: Candidates
    n_resamples: int
    effort: Effort


@takes_options
def select_k(
    responses: UserArray,
    method: Rule = "auto",
    max_k: int = 12,
    *,
    family: FamilyArgument = "auto",
    variances: Variances = "auto",
    trials: int | None = None,
    factors: int = 0,
    covariance: Covariance = "diagonal",
    n_resamples: int = 0,
    n_init: Starts = "auto",
    max_iter: int = 100,
    tol: float | None = TOLERANCE,
    checkpoint: CheckpointPath | None = None,
    **options: Unpack[Options],
) -> Choice:
    """Fit k = 1 to `max_k` classes, and choose among them.

    This is class enumeration. With the likelihood L and p parameters, BIC is p log N - 2 log L.
    No rule is reliable on real data, so look at the table too.

    Parameters
    ----------
    responses : array of shape (N, J)
        Of any kind that `sck` takes.
    method : {"auto", "bic", "paper", "edge"}
        "bic" takes the mixture with the least BIC. "paper" takes SCK's least spectral norm of
        R - ẐΘ̂', and "edge" its first residual that is no larger than independent noise. "auto" is
        BIC for up to 10 items. For more, it is the edge test on the mixtures, if that accepts no
        more classes than AIC does; else it adds classes while they gain enough and BIC falls, or
        for the family "ratings" up to the least AIC. On a large R, "auto" goes by a sample.
    max_k : int
        The most classes to try. If it is over 48, the table ends once it is twice as long as the
        choice needs.
    family, variances, trials, factors, covariance
        Of the mixtures, as in `lca`. One family serves every k: the best one for the chosen k.
        The rule "auto" takes the ordinal and the overdispersed families only by name.
    n_resamples : int
        Draws for the bootstrap likelihood-ratio test of each k against k - 1; 0 for no test.
    n_init : int or "auto"
        The starts of K-means, as in `sck`, and the random starts of EM, as in `lca`.
    max_iter, tol
        The limits on K-means, as in `sck`.
    checkpoint : path or None
        As in `sck`.
    sample_weight, sampling_weights, nan_policy, absent
        As in `sck`. Weights shape the fits, but the edge test counts each subject once.
    random_state, kernel, device, library, shortcuts, progress, group
        As in `sck`.

    Returns
    -------
    Choice
        With `k`, the evidence in `table`, and the chosen model in `fit`.

    Examples
    --------
    >>> responses = wg.simulate("poisson", 500, 60, 3, rho=3, random_state=0).responses
    >>> choice = wg.select_k(responses, "bic", max_k=5, random_state=0)
    >>> choice.k, choice.table["n_parameters"].tolist()
    (3, [60, 121, 182, 243, 304])
    """

    def check() -> _Request:
        check_choice("method", method, get_args(Rule))
        count = check_repeats("n_resamples", n_resamples, least=0)
        candidates = Candidates.checked(family, variances, trials, factors, covariance)
        names_a_model = not candidates.is_automatic or candidates.relates_items
        if method in ("paper", "edge") and (count or names_a_model):
            raise InputError(
                f"method={method!r} fits no mixture. For family, factors, covariance and "
                "n_resamples, pass method='bic'."
            )
        effort = check_effort(n_init, max_iter, tol)
        return _Request(
            method, check_count("max_k", max_k), candidates, count, effort._replace(rounds=_ROUNDS)
        )

    with open_long_job("select_k", responses, options, check, None, checkpoint) as job:
        job.refuse_batch("select_k")
        decide = functools.partial(_by_residuals, job)
        if method in ("auto", "bic"):
            answers = Answers.for_many_passes(job.rows)
            if method == "bic" or answers.low < answers.high:
                warn_of_population_weights(job)
                families = job.settings.candidates.families(check_varied(answers), job.rows)
                decide = functools.partial(_by_mixtures, job, answers, families)
        choice = _in_stages(decide, min(max_k, job.rows.n_rows))
        _warn_if_open(choice, max_k)
    return choice if choice.k is None else with_model(choice, responses, options)


def _in_stages(decide: Callable[[int], Choice], max_k: int) -> Choice:
    """The choice among all k up to `max_k`; or if those are very many, among as many as pay."""
    most = max_k if max_k <= _ALWAYS_TRIED else _FIRST_STAGE
    while True:
        choice = decide(most)
        settled = most >= _ALWAYS_TRIED if choice.k is None else 2 * choice.k <= most
        if settled or most == max_k or len(choice.table) < most:
            return choice
        most = min(2 * most, max_k)


def _warn_if_open(choice: Choice, max_k: int) -> None:
    """Where a larger k than the chosen one was not given its chance."""
    if choice.k is None:
        warn(
            f"The edge test accepts no k up to {len(choice.table)}: the items may be correlated "
            "within the classes. Raise max_k, or use method='auto'."
        )
    elif choice.k == max_k > 1 and choice.method != "edge":
        cause = "The residual is least"
        if choice.method != "paper":
            index = "bic" if choice.table["bic"].diff().iloc[-1] < 0 else "aic"
            cause = f"{index.upper()} still falls"
        warn(f"{cause} at max_k={max_k}, so a larger k may do better still.")
    elif "bic" in choice.table and (void := _void_near(choice.table, choice.k)):
        warn(
            f"With {void} classes, one has next to no variance on an item, so the table has no "
            "indices for them. Pass variances='shared' to go further."
        )


def _void_near(table: "pd.DataFrame", k: int) -> int | None:
    """The first k without a likelihood, if it is at most one more than the chosen k."""
    void = table["bic"].isna().to_numpy()[: k + 1]
    return _least(~void) if void.any() else None


def _by_residuals(job: Job[_Request], most: int) -> Choice:
    import pandas as pd

    method = job.settings.method

    def evidence(rows: Rows) -> list[dict[str, float]]:
        entries = []
        found = partitions(rows, most, job.rng, job.settings.effort, lower_rank=method != "paper")
        for k, partition in enumerate(found, start=1):
            with rows.monitor.stage(f"residual of k={k}"):
                entries.append({"k": k, "residual_norm": residual_norm(rows, partition, job.rng)})
                if method != "paper":
                    entries[-1]["edge_ratio"] = edge_ratio(rows, partition.labels, k, job.rng)
        return entries

    table = pd.DataFrame(conditioned(job.rows, evidence))
    if method == "paper":
        return Choice(_least(table["residual_norm"].to_numpy()), "paper", table)
    table["accepted"] = accepted = table["edge_ratio"] < EDGE
    return Choice(_least(~accepted.to_numpy()) if accepted.any() else None, "edge", table)


class _Enumeration(NamedTuple):
    """One family's mixtures for k = 1, 2, ..., and what a rule makes of them."""

    mixtures: list[Runs]
    table: "pd.DataFrame"
    k: int
    rule: str

    @property
    def chosen(self) -> Runs:
        return self.mixtures[self.k - 1]

    @property
    def passes_over_classes(self) -> bool:
        """Whether the rule refused a next class that lowers BIC, as it would refuse a rare one."""
        bic = self.table["bic"]
        return self.rule == "gain" and self.k < len(bic) and bic[self.k] < bic[self.k - 1]

    @property
    def is_spoiled_by_rare_classes(self) -> bool:
        """Whether BIC stops falling before the edge test is passed, and rare classes may be why.

        A sample has too few of their members for BIC, but enough to fail the test narrowly.
        """
        if self.rule == "bic":
            return False
        while_bic_falls = self.table[~(self.table["bic"].diff() >= 0).cummax()]
        return (
            not while_bic_falls["accepted"].any()
            and self.table["edge_ratio"].min() < _NEAR_EDGE
            and self.table["smallest_share"].min() < RARE
        )


def _by_mixtures(
    job: Job[_Request], answers: Answers, families: list[AnyFamily], most: int
) -> Choice:
    import pandas as pd

    request, rng = job.settings, job.rng
    to_redraw = subjects_to_redraw(answers.rows) if request.n_resamples else None
    exact = request.method == "bic" or to_redraw is not None
    by_bic = request.method == "bic" or job.rows.n_items <= _BIC_ALONE
    is_thorough = exact or by_bic
    limits, random_starts = (Limits(), None) if is_thorough else (_ROUGH, 0)
    if request.method == "auto":  # its thresholds are for the gains of the plainer families
        families = [family for family in families if not family.has_screened_part] or families

    widest, effort = max(most, FIRST_K), request.effort._replace(tol=KMEANS_EFFORT.tol)
    subset = subset_of(answers.rows, widest, rng)
    if subset.is_sample and not is_thorough:  # more effort would only fit the sample's noise
        effort = effort._replace(rounds=0, tol=_ROUGH.tol)
    for_norms = request.effort._replace(rounds=effort.rounds)
    search = Search(
        answers, subset, families, widest, rng, effort, effort.n_init or random_starts, is_thorough
    )

    def enumerate_on(rows: Subset, exact: bool, family: AnyFamily) -> _Enumeration:
        mixtures = optima(search, family, most, limits, exact)
        table = pd.DataFrame(map(indices, mixtures))
        if request.method == "auto":
            table = table.join(_residual_columns(search, mixtures, rows, for_norms, rng))
            table["accepted"] = (table["edge_ratio"] < EDGE) & table["bic"].notna()
        return _Enumeration(mixtures, table, *_decide(mixtures, table, by_bic))

    found = _in_best_family(search, functools.partial(enumerate_on, subset, exact))
    sampled = subset.is_sample and not exact
    if sampled and _needs_all_rows(search, found, most):
        everyone, sampled = Subset(answers.rows, answers.rows), False
        found = enumerate_on(everyone, True, found.chosen.model.family)
    if found.passes_over_classes and found.is_spoiled_by_rare_classes:
        warn(
            f"The default rule stops at {found.k} classes, but BIC still falls there, and the data "
            "seem to hold further classes that are small. Pass method='bic' to count those."
        )

    if to_redraw is not None:
        with job.rows.monitor.stage("likelihood-ratio test"):
            pairs = itertools.pairwise(found.mixtures)
            p_values = [p_value(to_redraw, *pair, request.n_resamples, rng) for pair in pairs]
        after = found.table.columns.get_loc("smallest_share") + 1
        found.table.insert(after, "p_value", [np.nan, *p_values])
    rows = subset.subjects if sampled else answers.rows
    table = _with_tests(job, found, rows, is_converged=is_thorough or exact)
    model, n_subjects = found.chosen.model, found.chosen.criteria.n_subjects
    if (
        model.family.measured(job.rows.n_items).any()
        and max(n_subjects, job.rows.n_rows) < _FEW * found.k
    ):
        warn(
            f"With {job.rows.n_rows} subjects, {found.k} classes can fit measurements closely by "
            "chance, so the choice means little. Lower max_k, or collect more subjects."
        )
    return Choice(
        k=found.k,
        method=found.rule,
        table=table,
        family=model.family.description,
        n_sampled=subset.subjects.n_rows if sampled else None,
        mixture=Mixture.of(model, found.chosen.ends.parameters),
    )


def _needs_all_rows(search: Search, on_sample: _Enumeration, most: int) -> bool:
    """Whether rare classes may have misled the rule on a sample."""
    if on_sample.is_spoiled_by_rare_classes:
        return True
    if on_sample.passes_over_classes:  # unless all rows pass the edge test, no rare class counts
        return bool(on_sample.table["edge_ratio"].min() < _BORDERLINE)
    return on_sample.k < most and lacks_rare_class(search, on_sample.chosen)


def _with_tests(
    job: Job[_Request], found: _Enumeration, rows: Rows, is_converged: bool
) -> "pd.DataFrame":
    """The table with CAIC, the replications, and the tests of Lo, Mendell and Rubin on the `rows`.

    The default rule is meant to be quick, so it has only the tests that cost little.
    """
    import pandas as pd

    mixtures, sampling = found.mixtures, are_sampling_weights(job)
    most = _TEST_WORK if job.settings.method == "bic" else _QUICK_TEST_WORK
    most = most if rows.n_rows == job.rows.n_rows else _SAMPLED_TEST_WORK
    with job.rows.monitor.stage("Lo-Mendell-Rubin test"):
        # Equal rows may have been merged, which loses the squares of sampling weights.
        rows = rows if sampling else mixtures[0].model.given
        tests = pd.DataFrame(ratio_tests(mixtures, rows, sampling, is_converged, most))
    return found.table.join([pd.DataFrame(map(further_indices, found.mixtures)), tests])


def _in_best_family(
    search: Search, enumerate_in: Callable[[AnyFamily], _Enumeration]
) -> _Enumeration:
    """The enumeration in a family that is the best one for the k that it chooses."""
    tried: dict[AnyFamily, _Enumeration] = {}
    family = first_family(search)
    while family not in tried:
        found = tried[family] = enumerate_in(family)
        if _void_near(found.table, found.k) and search.contest.drop(family):
            del tried[family]
        on_all_rows = search.reconsidered(found.chosen)
        best = on_all_rows.model.family if on_all_rows else search.contest.best_family(found.k)
        if best == family:
            return found
        family = best
    return min(tried.values(), key=lambda one: one.chosen.comparable.bic)  # each points to another


def _residual_columns(
    search: Search, mixtures: list[Runs], subset: Subset, effort: Effort, rng: np.random.Generator
) -> "pd.DataFrame":
    """SCK's residual norm on the subset, and each posterior's edge ratio."""
    import pandas as pd

    def norms(rows: Rows) -> list[float]:
        with rows.monitor.stage("residual norms"):
            found = partitions(rows, len(mixtures), rng, effort)
            return [residual_norm(rows, one, rng) * subset.weight**0.5 for one in found]

    tested = subset.subjects
    if subset.is_sample:  # it favours far rows, so a rare class would fail the test too easily
        tested = at_hand(sample(search.answers.rows, tested.n_rows, rng))
    model = search.contest.on_all_rows(mixtures[0].model.family).model.of_rows(tested)

    def ratios(rows: Rows) -> list[float]:
        found = []
        for runs in mixtures:
            with rows.monitor.stage(f"residual of k={runs.k}"):
                parameters = runs.as_start() if subset.is_sample else runs.ends.parameters
                posterior = model.classify(parameters, "probabilities")
                found.append(edge_ratio(rows, posterior, runs.k, rng))
        return found

    columns = {
        "residual_norm": pd.Series(conditioned(subset.subjects, norms)),
        "edge_ratio": pd.Series(conditioned(tested, ratios)),
    }
    return pd.DataFrame(columns)


def _decide(mixtures: list[Runs], table: "pd.DataFrame", by_bic: bool) -> tuple[int, str]:
    bic, aic = (table[name].fillna(np.inf).to_numpy() for name in ("bic", "aic"))
    if by_bic:
        return _least(bic), "bic"
    accepted = table["accepted"].to_numpy()
    if accepted.any() and _least(~accepted) <= _least(aic):
        k = _least(~accepted)  # a class of very few can hide below the edge
        while k < len(mixtures) and adds_clear_class(mixtures[k - 1], mixtures[k]):
            k += 1
        return k, "edge"
    k, gains = 1, np.diff(table["log_likelihood"].to_numpy())
    falls = bic[1:] < bic[:-1]
    if mixtures[0].model.family.is_shrunk:
        # BIC takes every parameter to rest on all subjects, and a shrunken mean rests on a few.
        falls = np.arange(1, len(aic)) < _least(aic)
    while k < len(bic) and falls[k - 1]:
        if k > 1 and gains[k - 1] < _LEAST_GAIN * gains[: k - 1].mean():
            break
        k += 1
    return k, "gain"


def _least(values: Host) -> int:
    """The first k at which they are least."""
    return int(values.argmin()) + 1
