"""A fitted mixture, as the rule that gives rows their probabilities."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from .._core.arrays import Host
from .._core.block import Frame
from .._core.errors import InputError, warn
from .._core.rows import Rows
from .._kernels import cells, classes
from .._kernels.features import Square, Value
from .._kernels.mixture import Keep
from .families import REGISTRY, Answers, Family, Multinomial
from .families.base import EDGE, Items
from .likelihood import Likelihood, Parameters, expect
from .rule import Rule
from .storage import Fields

_IN_FORMAT_1 = (
    "bernoulli",
    "binomial",
    "poisson",
    "normal",
    "exponential",
    "signed",
    "categorical",
)
_MOST_UNSEEN = 0.25  # of the answers: more are another coding, and not rare levels


@dataclass(frozen=True, eq=False, kw_only=True)
class Mixture(Rule, tag="Mixture"):
    """Only normal items have units other than the responses' own."""

    family: Family
    means: Host  # (B, K, F, J): each class's expected features
    shares: Host  # (B, K)
    variances: Host | None = None  # (B, K or 1, J), for a family that has them

    @staticmethod
    def of(family: Family, rows: Rows, parameters: Parameters) -> "Mixture":
        """From parameters with one start, for rows in their units."""
        variances = parameters.items.variances
        return Mixture(
            family=family,
            scale=rows.frame.scale,
            shift=rows.frame.shift,
            means=parameters.items.means[:, 0],
            shares=parameters.shares[:, 0],
            variances=None if variances is None else variances[:, 0],
        )

    @property
    def parameters(self) -> Parameters:
        """As one start."""
        variances = None if self.variances is None else self.variances[:, None]
        return Parameters(Items(self.means[:, None], variances), self.shares[:, None])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.means.shape[1], self.means.shape[3]

    def unshifted(self) -> Self:
        return self if self.shift is None else self.in_units(Frame("float64", self.scale))

    def in_units(self, frame: Frame) -> Self:
        """The same mixture, for rows with another scale and shift."""
        factor = 1.0 if frame.scale is None else frame.scale
        factor = factor if self.scale is None else factor / self.scale
        move = 0.0 if self.shift is None else self.shift * factor
        move = move if frame.shift is None else move - frame.shift
        means, variances, features = self.means.copy(), self.variances, self.family.features
        if variances is not None:  # only normal items have units, and those have the value's plane
            values = means[:, :, features.index(Value())]
            values[...], variances = values * factor + move, variances * factor**2
            if Square() in features:
                measured = self.family.measured(self.shape[1])
                means[:, :, features.index(Square())] = np.where(measured, values**2 + variances, 0)
        return dataclasses.replace(
            self, scale=frame.scale, shift=frame.shift, means=means, variances=variances
        )

    def labels(self, rows: Rows) -> Rows:
        return self._apply(rows, "labels")

    def probabilities(self, rows: Rows) -> Rows:
        """Each row's posterior over the classes."""
        return self._apply(rows, "probabilities")

    def likelihood_on(self, rows: Rows) -> tuple[Likelihood, Parameters]:
        """The model on rows that it takes as they are, and these parameters in its units."""
        rule = self.suited_to(rows)
        model = Likelihood(rows.widened().in_units(rule.scale, rule.shift), rule.family)
        return model, rule.parameters

    def mean_log_likelihood(self, rows: Rows) -> float:
        """Of one problem's rows. A level that the fit never saw has the least probability."""
        rule, answers, n_unseen = self._meeting(rows)
        model, parameters = rule.likelihood_on(answers.rows)
        found, _ = model.expect(parameters, label=False)
        constant = rule.family.constant(answers) + n_unseen * math.log(EDGE)
        criteria = model.criteria(found.moments, found.log_likelihood.item(), constant)
        return criteria.log_likelihood / criteria.n_subjects

    def _apply(self, rows: Rows, keep: Keep) -> Rows:
        rule, answers, _ = self._meeting(rows)
        rule = rule.suited_to(rows)
        seen = rule.family.view_of(answers.rows.in_units(rule.scale, rule.shift))
        return expect(seen, rule.family, rule.parameters, keep).kept

    def _meeting(self, rows: Rows) -> "_Meeting":
        """This rule and any rows, made ready for each other."""
        answers = Answers(rows.widened())
        rule = self._taking_gaps() if rows.frame.gaps else self
        try:
            rule.family.check_support(answers)
        except InputError as error:
            return _Meeting(rule, *_without_unseen_levels(answers, rule.family, error))
        return _Meeting(rule, answers, 0.0)

    def _taking_gaps(self) -> "Mixture":
        """Only a multinomial that was fitted without gaps has to change for them."""
        if self.family != Multinomial():
            return self
        proportions = self.means / np.maximum(self.means.sum(axis=-1, keepdims=True), 1e-300)
        family = Multinomial.about(self.shares[0] @ proportions[0, :, 0])
        return dataclasses.replace(self, family=family, means=proportions)

    def check_whole(self) -> None:
        super().check_whole()
        problems, k, n_features, n_items = self.means.shape
        if self.shares.shape != (problems, k) or n_features != len(self.family.features):
            raise ValueError("its rule's parts disagree on the number of classes or levels")
        if (self.shares < 0).any() or not np.allclose(self.shares.sum(axis=1), 1):
            raise ValueError("its classes' shares do not add up to 1")
        if self.family.measured(n_items).any() and not (
            self.variances is not None
            and self.variances.shape in ((problems, 1, n_items), (problems, k, n_items))
            and (self.variances > 0).all()
        ):
            raise ValueError("its variances are damaged")

    @property
    def format_version(self) -> int:
        return 1 if self.family.name in _IN_FORMAT_1 else 2

    def to_arrays(self) -> Fields:
        return {
            "likelihood": self.family.name,
            "trials": 1,  # format 1 has these two for every family
            "levels": (),
            **self.family.settings(),
            "scale": self.scale,
            "shift": self.shift,
            "means": self.means,
            "shares": self.shares,
            "variances": self.variances,
        }

    @classmethod
    def from_arrays(cls, fields: Fields) -> Self:
        return cls(
            family=REGISTRY[fields["likelihood"]].from_settings(dict(fields)),
            scale=fields["scale"],
            shift=fields["shift"],
            means=fields["means"],
            shares=fields["shares"],
            variances=fields["variances"],
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The first release pickled the stored fields as attributes."""
        vars(self).update(vars(self.from_arrays(state)))


class _Meeting(NamedTuple):
    """A rule, and answers that all have a likelihood under it."""

    rule: Mixture
    answers: Answers
    n_unseen: float  # the weight of the answers that became gaps


def _without_unseen_levels(
    answers: Answers, family: Family, refusal: InputError
) -> tuple[Answers, float]:
    """The answers with gaps for levels that the family lacks, and the weight of those.

    Such an answer is as unlikely in one class as in another. Any other is still refused.
    """
    rows, parts = answers.rows, family.supports_of_levels(answers.rows.n_items)
    if not parts:
        raise refusal
    supports, items = zip(*parts, strict=True)
    masks = np.array([[np.isin(np.arange(rows.n_items), own) for own in items]], float)
    gapped = rows.in_frame(rows.frame._replace(gaps=True))
    masked = gapped.view(cells.within, supports, masks, storage="masked")
    n_answers = answers.weights.sum()
    n_unseen = n_answers - masked.scan(classes.item_sums).answers[0].sum()
    if n_unseen > _MOST_UNSEEN * n_answers:
        raise refusal
    family.check_support(kept := Answers(masked))
    cause = str(refusal).partition(". Correct it")[0]
    warn(f"{cause}. Answers that the fit never saw say nothing of a class, and count as gaps.")
    return kept, float(n_unseen)
