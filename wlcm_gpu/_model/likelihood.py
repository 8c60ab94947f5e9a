"""A family's mixture on some rows: the two steps that the EM solver takes, and the criteria."""

import copy
import math
from typing import NamedTuple

import numpy as np

from .._core.arrays import Host
from .._core.rows import Rows
from .._kernels import mixture as kernels
from .._kernels.features import Square
from .._solvers.conditioning import safe_scale
from .._solvers.em import Evaluation
from .._solvers.sampling import sample
from .families import Answers, Family
from .families.base import Evidence, Items

# Of a class's weight: average subjects that keep a start from hard labels off the edges of its
# range, where EM's first gains are tiny. Set with benchmarks.tuning --method refine.
_SOFTENING = 0.1
_RANDOM_ROWS = 2**14  # random classes of more subjects than this would all be alike


class Parameters(NamedTuple):
    """Of S mixtures for each of B problems."""

    items: Items
    shares: Host  # (B, S, K)

    def of_classes(self, classes: Host) -> "Parameters":
        """Some of the classes, or all in another order."""
        means, variances = self.items
        if variances is not None and variances.shape[2] > 1:
            variances = variances[:, :, classes]
        return Parameters(
            Items(means[:, :, classes], variances), _as_shares(self.shares[..., classes])
        )


class Moments(NamedTuple):
    """What a posterior makes of the rows; see `kernels.Expectation`."""

    totals: Host
    sizes: Host
    answers: Host
    entropy: Host
    won: Host


def expect(
    rows: Rows,
    family: Family,
    parameters: Parameters,
    keep: kernels.Keep = None,
    row_priors: Rows | None = None,
) -> kernels.Expectation:
    """The E-step, on rows in the mixture's units. `row_priors` (B, N, K) add to the log shares."""
    natural, (_, starts, k) = family.natural(parameters.items), parameters.shares.shape
    return rows.scan(
        kernels.expect,
        family.features,
        natural.weights,
        natural.offsets,
        np.log(np.maximum(parameters.shares, 1e-300)),
        keep,
        None if row_priors is None else row_priors.blockwise,
        width=max(starts * k, rows.storage.values_per_row * (len(family.features) + 1) // 2),
    )


class Likelihood:
    """The model that `em` climbs."""

    def __init__(self, rows: Rows, family: Family) -> None:
        """For rows that are already in the units to use."""
        self.given, self.rows, self.family = rows, family.view_of(rows), family
        self._squares = None
        self._prior = 0.0
        if family.measured(rows.n_items).any():
            self._squares = rows.scan(kernels.cell_sums, Square(), None).total[:, None, None]

    @staticmethod
    def on(answers: Answers, family: Family, rows: Rows | None = None) -> "Likelihood":
        """For the answers' rows or some of them, in units that suit all of the answers."""
        measured, scale, shift = family.measured(answers.rows.n_items), None, None
        if measured.all():  # only then can they be scaled
            peak = np.full((1, 1, 1), max(-answers.low, answers.high))
            scale = safe_scale(peak, answers.rows.frame.dtype)
        if measured.any() and not answers.rows.is_sparse:
            means = np.where(measured, answers.means, 0) * (1 if scale is None else scale)
            shift = means.reshape(1, 1, -1).astype(answers.rows.frame.dtype).astype(float)
        return Likelihood((rows or answers.rows).in_units(scale, shift), family)

    def of_rows(self, rows: Rows) -> "Likelihood":
        """The same family in the same units, on other rows."""
        frame = self.rows.frame
        return Likelihood(rows.in_units(frame.scale, frame.shift), self.family)

    def smoothed(self) -> "Likelihood":
        """With an average subject in each class, so that no answer becomes impossible in one."""
        model = copy.copy(self)
        model._prior = 1.0
        return model

    def start(self, labels: Rows, k: int) -> Parameters:
        """From hard labels (B, N, S), softened."""
        return self._start(labels, k, labels.n_items * k, _SOFTENING)

    def random_start(
        self, k: int, starts: int, concentration: float, rng: np.random.Generator
    ) -> Parameters:
        """From posteriors that are drawn from a Dirichlet."""
        if self.rows.n_rows > _RANDOM_ROWS:
            some = sample(self.given, _RANDOM_ROWS, rng)
            return self.of_rows(some).random_start(k, starts, concentration, rng)
        storage = self.rows.storage
        own = np.random.default_rng([int(rng.integers(2**63)), storage.first_row])
        drawn = own.dirichlet(np.full(k, concentration), (1, storage.n_local_rows, starts))
        posteriors = drawn.reshape(1, -1, starts * k).astype(self.rows.frame.dtype)
        return self._start(self.rows.align(posteriors), k, starts * k, softening=0)

    def _start(self, classes: Rows, k: int, width: int, softening: float) -> Parameters:
        features = self.family.features
        sums = self.rows.scan(kernels.sums_by_class, features, classes.blockwise, k, width=width)
        return self.softened(sums, softening)

    def softened(
        self, sums: "Moments | kernels.FeatureSums", softening: float = _SOFTENING
    ) -> Parameters:
        """An M-step that keeps off the edges of the range, which EM would take long to leave."""
        evidence = self.evidence(sums.totals, sums.answers)
        prior = np.maximum(_one_subject(evidence), softening * evidence.answers)
        sizes = np.maximum(sums.sizes, 1e-6 * sums.sizes.sum(-1, keepdims=True))
        return Parameters(self.family.maximise(evidence, prior), _as_shares(sizes))

    def expect(self, parameters: Parameters, label: bool) -> tuple[Evaluation[Moments], Rows]:
        """The E-step."""
        found = expect(self.rows, self.family, parameters, "labels" if label else None)
        shared = self.family.shared_term(
            parameters.items, self.evidence(found.totals, found.answers)
        )
        evaluation = Evaluation(
            moments=Moments(found.totals, found.sizes, found.answers, found.entropy, found.won),
            log_likelihood=found.log_likelihood + shared,
            rounding=4 * self.rows.frame.eps * np.abs(found.log_likelihood),
            weight=found.sizes.sum(axis=-1),
        )
        return evaluation, found.kept

    def maximise(self, moments: Moments) -> Parameters:
        """The M-step."""
        evidence = self.evidence(moments.totals, moments.answers)
        prior = self._prior and self._prior * _one_subject(evidence)
        return Parameters(self.family.maximise(evidence, prior), _as_shares(moments.sizes))

    def overshoot(self, parameters: Parameters, earlier: Parameters, momentum: Host) -> Parameters:
        """Further along the step from `earlier`, but at most halfway to any edge."""
        step = momentum[..., None, None, None] * (parameters.items.means - earlier.items.means)
        shares = parameters.shares + momentum[..., None] * (parameters.shares - earlier.shares)
        shares = _as_shares(np.maximum(shares, parameters.shares / 2))
        return Parameters(self.family.overshoot(parameters.items, step), shares)

    def moved(self, parameters: Parameters, origin: Parameters, goal: Parameters) -> Parameters:
        """The parameters, changed as from `origin` to `goal`, but at most halfway to any edge."""
        items = self.family.overshoot(parameters.items, goal.items.means - origin.items.means)
        old, new = origin.items.variances, goal.items.variances
        if not (items.variances is None or old is None or new is None):
            items = items._replace(variances=items.variances * np.where(old > 0, new / old, 1))
        shares = np.maximum(parameters.shares + goal.shares - origin.shares, parameters.shares / 2)
        return Parameters(items, _as_shares(shares))

    def evidence(self, totals: Host, answers: Host) -> Evidence:
        """The sums of an E-step, as a family takes them."""
        subjects = answers.sum(axis=-2).max(axis=-1)[..., None, None, None]
        return Evidence(totals, answers[..., None, :], self._squares, self.rows.frame, subjects)

    def has_collapsed(self, parameters: Parameters, moments: Moments) -> Host:
        """(B, S): see `Family.has_collapsed`."""
        evidence = self.evidence(moments.totals, moments.answers)
        return self.family.has_collapsed(parameters.items, evidence)

    def criteria(self, moments: Moments, log_likelihood: float, constant: float) -> "Criteria":
        """For one problem and start. `constant` is the family's for these answers."""
        k, scale = moments.sizes.shape[-1], self.rows.frame.scale
        pooled = self.evidence(moments.totals, moments.answers).pooled()
        n_subjects = moments.sizes.sum()
        if scale is not None:  # the density's Jacobian
            n_answers = np.broadcast_to(pooled.answers.ravel(), self.rows.n_items).sum()
            constant += n_answers * math.log(scale.item())
        uncertainty = moments.entropy.item() / (n_subjects * math.log(k)) if k > 1 else 0
        return Criteria(
            log_likelihood=float(log_likelihood + constant),
            n_parameters=self.family.count_parameters(pooled, k) + k - 1,
            n_subjects=float(n_subjects),
            entropy=float(1 - uncertainty),
        )


class Criteria(NamedTuple):
    """How well one mixture fits."""

    log_likelihood: float
    n_parameters: int
    n_subjects: float
    entropy: float  # 1 - (the posterior's entropy) / (N log K)

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return 2 * self.n_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """Schwarz's criterion."""
        return self.n_parameters * math.log(self.n_subjects) - 2 * self.log_likelihood

    @property
    def adjusted_bic(self) -> float:
        """Sclove's, which puts (N + 2) / 24 in the place of N."""
        return self.n_parameters * math.log((self.n_subjects + 2) / 24) - 2 * self.log_likelihood


def _one_subject(evidence: Evidence) -> Host:
    """Its weight: less than 1 if all weights are small."""
    return np.minimum(1, evidence.pooled().answers / 100)


def _as_shares(sizes: Host) -> Host:
    return sizes / sizes.sum(axis=-1, keepdims=True)
