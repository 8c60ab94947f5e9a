"""The families' first steps on the subset, and which of them are worth more."""

import functools
import math

from ...._core.tuning import tuned
from ..families import Answers, AnyFamily
from ..model import Target
from .runs import Runs, few_steps, race, sound
from .screening import order_hides_classes, totals_hold_classes
from .starts import FirstStarts
from .subset import Subset, second_sample

_ERRORS = 3  # standard errors of a sample's estimate: a family that is further behind is out


class Contest:
    """Sets families against each other by BIC. It makes each model and each run once."""

    def __init__(
        self,
        answers: Answers,
        subset: Subset,
        some: Answers,
        families: list[AnyFamily],
        starts: FirstStarts,
    ) -> None:
        """`some` are the subset's answers."""
        self.families, self._answers, self._some = families, answers, some
        self._subset, self._starts, self._stage = subset, starts, subset.rows.monitor.stage
        self._targets: dict[tuple[AnyFamily, Answers], Target] = {}
        self._first_runs: dict[tuple[AnyFamily, int], Runs] = {}
        self._trials: dict[tuple[AnyFamily, int], Runs] = {}  # of the screened families

    def on_all_rows(self, family: AnyFamily) -> Target:
        """A family's model of all answers."""
        return self._target(family, self._answers)

    def _target(self, family: AnyFamily, own: Answers) -> Target:
        if (family, own) not in self._targets:
            self._targets[family, own] = Target.of(family, self._answers, own)
        return self._targets[family, own]

    def first_steps(self, family: AnyFamily, k: int) -> Runs:
        """From each of the first starts. A screened family's trial joins them."""
        if (family, k) not in self._first_runs:
            target, starts = self._target(family, self._some), self._starts
            first, names = starts.of(target.model, k)
            with self._stage("search"):
                runs = Runs.of(target, first, names, starts.steps, starts.smoothed)
            trial = self._trials.get((family, k))
            self._first_runs[family, k] = runs.beside(trial) if trial else runs
        return self._first_runs[family, k]

    def best_family(self, k: int, roughly: bool = False) -> AnyFamily:
        """The one with the least BIC for k classes: on all rows, or `roughly` on the subset."""
        if len(self.families) == 1:
            return self.families[0]
        rivals = self._rivals(k)
        with self._stage("search"):
            if self._subset.is_sample and not roughly:
                return self._least_bic(rivals)
            return race(rivals, self._starts.steps, self._starts.smoothed).model.family

    def _least_bic(self, on_sample: list[Runs]) -> AnyFamily:
        """On all rows. The sample, and then a larger one, only rule out those far behind."""
        close = _may_win(sound(on_sample), self._subset.weight)
        if len(close) > 1 and (second := self._second):
            answers, weight = second
            close = [_carried_to(self._target(runs.model.family, answers), runs) for runs in close]
            close = _may_win(sound(close), weight)
        if len(close) == 1:
            return close[0].model.family
        rivals = [_carried_to(self.on_all_rows(runs.model.family), runs) for runs in close]
        return race(rivals, few_steps()).model.family

    @functools.cached_property
    def _second(self) -> tuple[Answers, float] | None:
        """The second sample's answers, and how many subjects each of its own stands for."""
        sample = second_sample(self._answers.rows, self._subset)
        return sample and (Answers(sample.rows), sample.weight)

    def in_the_race(self, k: int) -> list[AnyFamily]:
        """All families but those that were screened out."""
        return [runs.model.family for runs in self._rivals(k)]

    def _rivals(self, k: int) -> list[Runs]:
        """The families' first steps. A screened one gets at most a trial, unless it wins."""
        plain = [
            family for family in self.families if not family.has_screened_part
        ] or self.families
        rivals = [self.first_steps(family, k) for family in plain]
        screened = [family for family in self.families if family not in plain]
        due = [family for family in screened if self._is_due(family, rivals)]
        trials = [self._first_runs.get((one, k)) or self._trial(one, rivals) for one in due]
        return rivals + [r for r in trials if not order_hides_classes(r, rivals, self._subset)]

    def _is_due(self, family: AnyFamily, rivals: list[Runs]) -> bool:
        """Whether the answers may need it, and one start's statistics are not huge."""
        if family.is_given_totals and totals_hold_classes(rivals):
            return False
        model = self._target(family, self._some).model
        n_sums = rivals[0].k * model.family.sums_per_item * model.rows.n_items
        return n_sums <= tuned().search.most_sums

    def _trial(self, family: AnyFamily, rivals: list[Runs]) -> Runs:
        """A few steps from one start: the classes of the rival that leads."""
        k = rivals[0].k
        if (family, k) not in self._trials:
            leader = min(sound(rivals), key=lambda runs: runs.comparable.bic).best()
            with self._stage("search"):
                target = self._target(family, self._some)
                posterior = leader.model.classify(leader.ends.parameters, "probabilities")
                sums = target.model.likelihood.sums_by_class(posterior, k, k)
                start = target.model.softened(sums, share=0)
                trial = Runs.of(target, start, leader.names, few_steps(), self._starts.smoothed)
            self._trials[family, k] = trial
        return self._trials[family, k]

    def runner_up(self, first: Runs) -> AnyFamily | None:
        """The next family, if a search of its own could make it the winner.

        `first` is the leading family after its search, while the others have had only their first
        steps. So each of them is granted twice what the search gained for the leader.
        """
        family, k = first.model.family, first.k
        if len(self.families) == 1 or first.tally.most_agree:
            return None
        before = self._trials.get((family, k)) or self.first_steps(family, k)
        slack = 2 * max(first.comparable.log_likelihood - before.comparable.log_likelihood, 0)
        close = sound([first, *(runs for runs in self._rivals(k) if runs.model.family != family)])
        close = _may_win(close, self._subset.weight, slack, errors=0)  # on all rows
        close = _may_win(close, 1, slack, errors=0)  # and on the subset, where the search would run
        if not (others := [runs for runs in close if runs is not first]):
            return None
        return min(others, key=lambda runs: runs.comparable.bic).model.family

    def better_of(self, first: Runs, second: Runs) -> Runs:
        """Of two families' optima on the subset, the one with the lesser BIC on all rows."""
        both = sound([first, second])
        if not self._subset.is_sample:
            return min(both, key=lambda runs: runs.comparable.bic)
        with self._stage("search"):
            winner = self._least_bic(both)
        return first if winner == first.model.family else second

    def drop(self, family: AnyFamily) -> bool:
        """Give up a family whose variances collapse, if there is another."""
        others = [other for other in self.families if other != family]
        self.families = others or self.families
        return bool(others)


def _carried_to(target: Target, runs: Runs) -> Runs:
    """The best start of a sample, after a few steps on more rows."""
    best = runs.best()
    return Runs.of(target, best.as_start(), best.names, few_steps())


def _may_win(
    on_sample: list[Runs], weight: float, slack: float = 0.0, errors: float = _ERRORS
) -> list[Runs]:
    """The runs whose family may have the least BIC on all rows, if it gains `slack` besides.

    With p parameters, a sample's log-likelihood l is about p/2 too high by chance, so that of all
    rows is about w l - (w - 1) p/2. A difference between two families has a variance of about
    2 |Δl| + |Δp|/2 on the sample.
    """
    found = [runs.comparable for runs in on_sample]
    bics = [
        one._replace(
            log_likelihood=weight * one.log_likelihood - (weight - 1) * one.n_parameters / 2,
            n_subjects=weight * one.n_subjects,
        ).bic
        for one in found
    ]
    leader, close = found[bics.index(min(bics))], []
    for runs, one, bic in zip(on_sample, found, bics, strict=True):
        variance = 2 * abs(one.log_likelihood - leader.log_likelihood)
        variance += abs(one.n_parameters - leader.n_parameters) / 2
        if bic - 2 * weight * (errors * math.sqrt(variance) + runs.reach + slack) <= min(bics):
            close.append(runs)
    return close
