"""The families' first steps on the subset, and which of them are worth more."""

from ...._core.tuning import tuned
from ..families import Answers, AnyFamily
from ..model import Target
from .family import least_bic, may_win
from .runs import Runs, few_steps, race, sound
from .starts import FirstStarts
from .subset import Subset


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
                return least_bic(rivals, self._subset.weight, self.on_all_rows)
            return race(rivals, self._starts.steps, self._starts.smoothed).model.family

    def in_the_race(self, k: int) -> list[AnyFamily]:
        """All families but those that have failed their trial."""
        return [runs.model.family for runs in self._rivals(k)]

    def _rivals(self, k: int) -> list[Runs]:
        """The families' first steps. A screened one must earn them in a trial."""
        plain = [family for family in self.families if not family.is_screened] or self.families
        rivals = [self.first_steps(family, k) for family in plain]
        screened = [one for one in self.families if one not in plain and self._has_room(one, k)]
        trials = [self._trial(family, rivals) for family in screened]
        close = may_win(sound(rivals + trials), self._subset.weight)
        passed = [runs.model.family for runs in close if runs.model.family not in plain]
        return rivals + [self.first_steps(family, k) for family in passed]

    def _has_room(self, family: AnyFamily, k: int) -> bool:
        """Whether one start's statistics are few enough to try it unasked."""
        model = self._target(family, self._some).model
        return k * model.family.sums_per_item * model.rows.n_items <= tuned().search.most_sums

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
        """The next family, if it could win by twice the gain that the search brought the first."""
        family, k = first.model.family, first.k
        if len(self.families) == 1:
            return None
        before = self.first_steps(family, k).comparable.log_likelihood
        gained = max(first.comparable.log_likelihood - before, 0)
        others = [runs for runs in self._rivals(k) if runs.model.family != family]
        close = may_win(sound([first, *others]), self._subset.weight, slack=2 * gained)
        if not (others := [runs for runs in close if runs is not first]):
            return None
        return min(others, key=lambda runs: runs.comparable.bic).model.family

    def better_of(self, first: Runs, second: Runs) -> Runs:
        """Of two families' optima on the subset, the one with the lesser BIC on all rows."""
        both = sound([first, second])
        if not self._subset.is_sample:
            return min(both, key=lambda runs: runs.comparable.bic)
        with self._stage("search"):
            winner = least_bic(both, self._subset.weight, self.on_all_rows)
        return first if winner == first.model.family else second

    def drop(self, family: AnyFamily) -> bool:
        """Give up a family whose variances collapse, if there is another."""
        others = [other for other in self.families if other != family]
        self.families = others or self.families
        return bool(others)
