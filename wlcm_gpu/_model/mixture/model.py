"""A mixture: a family and a prior, on some rows.

With the weights w, the log-likelihood is Σᵢ wᵢ log Σₖ prior(k | i) family(xᵢ | k). The E-step gives
each row's posterior over the classes, and sums each part's sufficient statistics under it. The
M-step leaves each part to update its own parameters.
"""

import contextlib
import copy
import functools
import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._core.arrays import Host
from ..._core.errors import InputError, NonFiniteError
from ..._core.rows import Rows
from ..._core.tuning import tuned
from ..._kernels.mixture import Keep
from ..._solvers.conditioning import safe_scale
from ..._solvers.em import Evaluation, Gain
from ..._solvers.sampling import sample
from ..._solvers.starts import each, for_each_start
from .families import Answers, AnyFamily
from .families.answers import takes_float32_steps
from .families.records import ItemStatistics
from .gains import EPS, OF_A_SUM, Slope, gain_along
from .likelihood import Likelihood, LinearLikelihood, likelihood_of
from .likelihood.design import features_present
from .priors import AnyPrior, Shares
from .priors.base import as_shares
from .records import Criteria, EStep, Parameters, Statistics

_RANDOM_ROWS = 2**14  # random classes of more subjects than this would all be alike
_LARGEST_SCORE = 2**14  # that float32 holds to a thousandth, which no posterior would notice

Point: TypeAlias = Evaluation[Parameters, Statistics]


class MixtureModel:
    """The model that `em` fits, for S starts of each of B problems."""

    memory: Any = None  # its steps carry nothing over

    def __init__(self, likelihood: Likelihood, prior: AnyPrior, constant: float = 0.0) -> None:
        """The family's `constant` for these rows serves only to report the progress."""
        self.likelihood, self.prior, self._constant = likelihood, prior, constant
        self.family, self.rows, self.given = likelihood.family, likelihood.rows, likelihood.given
        self._is_smoothed = False
        n_side = 0 if self.rows.side is None else self.rows.side.n_items
        if prior.n_side_columns not in (0, n_side):
            raise InputError(
                f"The {prior.name} prior goes by {prior.n_side_columns} other variable(s) of each "
                f"subject, but got {n_side}. Pass them beside the responses."
            )

    @property
    def counts_exposures(self) -> bool:
        """Whether the weights on the items that its E-step sums are exposures, and not subjects."""
        return self.rows is not self.given

    def of_rows(self, rows: Rows) -> "MixtureModel":
        """This model, in the same units, on other rows."""
        frame = self.rows.frame
        rows = rows.in_units(frame.scale, frame.shift)
        return MixtureModel(likelihood_of(self.family, rows), self.prior)

    def smoothed(self) -> "MixtureModel":
        """With one pseudo-count in each class, so that no answer becomes impossible in one."""
        model = copy.copy(self)
        model._is_smoothed = True
        return model

    # The steps of EM

    def e_step(
        self, parameters: Parameters, label: bool, may_be_rough: bool = False
    ) -> tuple[Point, Rows]:
        """The statistics and the log-likelihood, less any penalty; and if asked, the labels.

        `may_be_rough` allows a pass in float32, which gives no labels.
        """
        rough = self._rough_e_step(parameters) if may_be_rough else None
        found = rough or self.prior.e_step(self.likelihood, parameters, "labels" if label else None)
        shared: Host | float = 0.0
        if found.lacks_shared_term:  # it can cost a pass, which `classify` has no need of
            shared = self.likelihood.shared_term(parameters.family, found.statistics)
        penalty = self.family.penalty(parameters.family)
        shared = shared if penalty is None else shared - penalty
        eps = EPS if rough else self.rows.frame.eps
        evaluation = Evaluation(
            parameters=parameters,
            statistics=found.statistics._replace(penalty=penalty),
            log_likelihood=found.log_likelihood + shared,
            rounding=4 * eps * np.abs(found.log_likelihood),
            weight=self.prior.count_subjects(found.statistics),
            is_rough=np.full(found.log_likelihood.shape, rough is not None),
        )
        return evaluation, found.kept

    def _rough_e_step(self, parameters: Parameters) -> EStep | None:
        """In float32, unless that is not allowed or would lose too many digits."""
        narrow = self._in_float32
        if narrow and narrow.score_size(parameters.family) <= _LARGEST_SCORE:
            with contextlib.suppress(NonFiniteError):  # float64 has the range, or names the cause
                found = self.prior.e_step(narrow, parameters, None)
                self.rows.shortcuts.take("float32 steps")
                return found
        return None

    @functools.cached_property
    def _in_float32(self) -> LinearLikelihood | None:
        if isinstance(self.likelihood, LinearLikelihood) and takes_float32_steps(self.rows):
            return self.likelihood.in_float32()
        return None

    def m_step(self, statistics: Statistics, current: Parameters | None) -> Parameters:
        """Each part's own. Only under `Shares` can it do without the `current` parameters."""
        items, now = self.likelihood.item_statistics(statistics), current or Parameters(None, None)
        pseudo_counts = items.one_answer if self._is_smoothed else 0.0
        return Parameters(
            self.family.m_step(items, now.family, pseudo_counts),
            self.prior.m_step(statistics.prior, statistics.sizes, now.prior),
        )

    def extrapolate(
        self, parameters: Parameters, earlier: Parameters, momentum: Host
    ) -> Parameters:
        """Near `parameters + momentum (parameters - earlier)`, as far as each part allows."""
        step = each(lambda a, b: for_each_start(momentum, a) * (a - b), parameters, earlier)
        return Parameters(
            self.family.extrapolate(parameters.family, step.family),
            self.prior.extrapolate(parameters.prior, step.prior),
        )

    def prepare(self) -> None:
        """Take the sums that no class changes."""
        _ = self.likelihood.overall

    def reported(self, found: Point) -> float:
        """The best start's log-likelihood, as `criteria` gives it; the mean of B problems'."""
        values, scale = found.log_likelihood + self._constant, self.rows.frame.scale
        if found.statistics.penalty is not None:
            values += found.statistics.penalty
        if scale is not None:  # the density's Jacobian
            n_answers = found.statistics.answers.sum(axis=2).mean(axis=2) * self.rows.n_items
            values += n_answers * np.log(scale[:, 0])
        return float(values.max(axis=1).mean())

    # Gains

    def gain(self, before: Point, after: Point) -> Gain:
        """The rise of the log-likelihood. In float32 it is found from the slopes, if it can be."""
        summed = after.log_likelihood - before.log_likelihood
        if self.rows.frame.dtype == "float32" or (before.is_rough | after.is_rough).any():
            old, new = (self._slope(at.parameters, at.statistics) for at in (before, after))
            if old and new:
                entropy = after.statistics.entropy
                overlap = after.weight if entropy is None else entropy
                return gain_along(old, new, summed, after.weight, overlap)
        return Gain(summed, np.maximum(before.rounding, after.rounding))

    def cost_of_rounding(self, parameters: Parameters, statistics: Statistics) -> float:
        """What the next M-step may lose if its sums were made in float32, and else 0.

        That is next to nothing, unless a parameter is a small difference of those sums, such as a
        probability near 1 or the variance of a tight class.
        """
        if self.rows.frame.dtype != "float32":
            return 0.0
        rounded = each(lambda sums: sums * (1 - OF_A_SUM), statistics.family)
        own, off = (
            self._slope(self.m_step(sums, parameters), statistics)
            for sums in (statistics, statistics._replace(family=rounded))
        )
        return float(np.abs(own.value - off.value).max()) if own and off else 0.0

    def _slope(self, parameters: Parameters, statistics: Statistics) -> Slope | None:
        likelihood, terms = self.likelihood, self.prior.terms(parameters.prior, statistics)
        if terms is None or not isinstance(likelihood, LinearLikelihood):
            return None
        shared = likelihood.shared_term(parameters.family, statistics)
        return Slope([likelihood.terms(parameters.family, statistics), *terms], shared)

    # Starts

    def start(self, labels: Rows, k: int) -> Parameters:
        """From hard labels (B, N, S)."""
        return self.softened(self.likelihood.sums_by_class(labels, k, labels.n_items * k))

    def random_start(self, k: int, starts: int, rng: np.random.Generator) -> Parameters:
        """From posteriors that are drawn from a Dirichlet."""
        if self.rows.n_rows > _RANDOM_ROWS:
            return self.of_rows(sample(self.given, _RANDOM_ROWS, rng)).random_start(k, starts, rng)
        storage, concentration = self.rows.storage, np.full(k, tuned().search.concentration)
        own = np.random.default_rng([int(rng.integers(2**63)), storage.first_row])
        drawn = own.dirichlet(concentration, (1, storage.n_local_rows, starts))
        posteriors = self.rows.align(drawn.reshape(1, -1, starts * k).astype(self.rows.frame.dtype))
        return self.softened(self.likelihood.sums_by_class(posteriors, k, starts * k), share=0)

    def softened(
        self, statistics: Statistics, current: Parameters | None = None, share: float | None = None
    ) -> Parameters:
        """An M-step that keeps off the edges of the range, which EM would take long to leave.

        Each class gets pseudo-counts of a `share` of its own weight, and of at least one answer.
        """
        items, sizes = self.likelihood.item_statistics(statistics), statistics.sizes
        share = tuned().em.softening if share is None else share
        pseudo_counts = np.maximum(items.one_answer, share * items.answers)
        sizes = np.maximum(sizes, 1e-6 * sizes.sum(axis=2, keepdims=True))
        return Parameters(
            self.family.m_step(items, current and current.family, pseudo_counts),
            self.prior.start(as_shares(sizes)),
        )

    # What follows from its parameters

    def classify(self, parameters: Parameters, keep: Keep) -> Rows:
        """Each row's label, or its posterior probabilities."""
        return self.prior.e_step(self.likelihood, parameters, keep).kept

    def of_classes(self, parameters: Parameters, classes: Host) -> Parameters:
        """The parameters of some of the classes, or of all in another order."""
        return Parameters(
            self.family.of_classes(parameters.family, self.prior.family_classes(classes)),
            self.prior.of_classes(parameters.prior, classes),
        )

    def theta(self, parameters: Parameters) -> Host:
        """Θ̂' (B, K, J) of one start, in the responses' units."""
        return self.rows.frame.decode(self.family.expected(parameters.family)[:, 0])

    def has_collapsed(self, parameters: Parameters, statistics: Statistics) -> Host:
        """(B, S): see `Family.has_collapsed`."""
        items = self.likelihood.item_statistics(statistics)
        return self.family.has_collapsed(parameters.family, items)

    def log_patterns(self, statistics: Statistics) -> float:
        """See `Family.log_patterns`."""
        return self.family.log_patterns(self.likelihood.item_statistics(statistics).pooled())

    def is_overfitted(self, statistics: Statistics, n_parameters: int) -> bool:
        """Whether there are more parameters than the answers have free frequencies."""
        log_patterns = self.log_patterns(statistics) * self.prior.rows_per_subject
        return not self.prior.n_side_columns and math.log(n_parameters + 1) > log_patterns + 1e-9

    def criteria(self, statistics: Statistics, log_likelihood: float) -> Criteria:
        """For one problem and start, given its log-likelihood with the family's constant."""
        k, scale = statistics.sizes.shape[2], self.rows.frame.scale
        pooled = self.likelihood.item_statistics(statistics).pooled()
        n_subjects = self.prior.count_subjects(statistics).item()
        if statistics.penalty is not None:
            log_likelihood += statistics.penalty.item()
        if scale is not None:  # the density's Jacobian
            n_answers = np.broadcast_to(pooled.answers.ravel(), self.rows.n_items).sum()
            log_likelihood += n_answers * math.log(scale.item())
        entropy = math.nan if statistics.entropy is None else statistics.entropy.item()
        return Criteria(
            log_likelihood=float(log_likelihood),
            n_parameters=count_parameters(self.family, self.prior, pooled, k),
            n_subjects=n_subjects,
            entropy=1 - entropy / (n_subjects * math.log(k)) if k > 1 else 1.0,
        )


def count_parameters(
    family: AnyFamily, prior: AnyPrior, pooled: ItemStatistics[Any], k: int
) -> int:
    """The free ones of both parts, for k classes."""
    free = family.free_parameters(pooled, k), prior.free_parameters(k)
    return sum(sum(of_part.values()) for of_part in free)


class Target(NamedTuple):
    """A model to fit, with what makes its likelihood comparable with another family's."""

    model: MixtureModel
    constant: float  # the family's, for these answers
    steps: Host  # (J,): 1 for an item of whole numbers, and else 0

    @staticmethod
    def of(family: AnyFamily, of_all: Answers, own: Answers | None = None) -> "Target":
        """Under `Shares`, for all answers or for some of their rows. Both get the same units."""
        own = own or of_all
        rows = own.rows.in_units(*_units(of_all, family))
        present = None if family.linear is None else features_present(rows, family.linear)
        likelihood, constant = likelihood_of(family, rows, present), family.constant(own)
        model = MixtureModel(likelihood, Shares(), constant)
        return Target(model, constant, of_all.wholes.astype(float))

    def criteria(self, statistics: Statistics, log_likelihood: Host) -> Criteria:
        """From the E-step of one problem and start."""
        return self.model.criteria(statistics, log_likelihood.item() + self.constant)


def _units(answers: Answers, family: AnyFamily) -> tuple[Host | None, Host | None]:
    """The scale and the shift in which a family's measurements keep their digits."""
    rows, scale, shift = answers.rows, None, None
    measured = family.measured(rows.n_items)
    if measured.all():  # one scale serves all items, so none may be of another kind
        peak = np.full((1, 1, 1), max(-answers.low, answers.high))
        scale = safe_scale(peak, rows.frame.dtype)
    if measured.any() and rows.can_shift:
        means = np.where(measured, answers.means, 0) * (1 if scale is None else scale)
        shift = means.reshape(1, 1, -1).astype(rows.frame.dtype).astype(float)
    return scale, shift
