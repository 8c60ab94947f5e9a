"""A fitted mixture, as the rule that gives rows their probabilities."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..._core.arrays import Host
from ..._core.block import Frame
from ..._core.errors import InputError
from ..._core.rows import Rows
from ..._kernels import classes, mixture
from ..._solvers.starts import arrays_of, each
from ..job.gaps import by_answers
from ..mixture.component import under
from ..mixture.families import Answers, AnyFamily
from ..mixture.families.answers import in_em_precision
from ..mixture.families.base import family_named
from ..mixture.families.mixed import Mixed, Part
from ..mixture.families.records import EDGE
from ..mixture.likelihood import Likelihood, likelihood_of
from ..mixture.model import MixtureModel
from ..mixture.priors import AnyPrior, RowPrior, Shares, prior_named
from ..mixture.records import Parameters
from .rule import Rule, for_problems
from .storage import Fields
from .unseen import Seen, check_levels_by_item, without_unseen_levels

LACKS_TOTALS = "An earlier release saved this multinomial without the distribution of the totals"
HOW_TO_ADD_TOTALS = "To add it, fit the model's own rows with lca(R, k, init=fit)"


@dataclass(frozen=True, eq=False, kw_only=True)
class Mixture(Rule, tag="Mixture"):
    """A family and a prior with their parameters. Only measured items have units of their own."""

    family: AnyFamily
    prior: AnyPrior
    parameters: Parameters  # of one start

    @staticmethod
    def of(model: MixtureModel, parameters: Parameters) -> "Mixture":
        """A model's parts, without its rows."""
        frame = model.rows.frame
        return Mixture(
            family=model.family,
            prior=model.prior,
            parameters=parameters,
            scale=frame.scale,
            shift=frame.shift,
        )

    @property
    def parts(self) -> list[tuple[Part, Any]]:
        """Each family with its items, beside its parameters."""
        family, parameters = self.family, self.parameters.family
        if isinstance(family, Mixed):
            return list(zip(family.parts, parameters, strict=True))
        return [(Part(family, tuple(range(self.shape[1]))), parameters)]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.family.expected(self.parameters.family).shape[2:]

    @property
    def frame(self) -> Frame:
        """The units in which its family sees the responses."""
        return Frame("float64", self.scale, self.shift)

    def with_family(self, family: AnyFamily, parameters: Any) -> Self:
        """The same prior, with another family or other parameters for it."""
        own = self.parameters._replace(family=parameters)
        return dataclasses.replace(self, family=family, parameters=own)

    def of_classes(self, order: Host) -> Self:
        family, prior = self.parameters
        family = self.family.of_classes(family, self.prior.family_classes(order))
        parameters = Parameters(family, self.prior.of_classes(prior, order))
        return dataclasses.replace(self, parameters=parameters)

    def with_prior(self, prior: AnyPrior, parameters: Any) -> Self:
        """The same family, under another prior or other parameters for it."""
        own = self.parameters._replace(prior=parameters)
        return dataclasses.replace(self, prior=prior, parameters=own)

    def unshifted(self) -> Self:
        return self if self.shift is None else self.in_units(Frame("float64", self.scale))

    def in_units(self, frame: Frame) -> Self:
        """The same mixture, for rows with another scale and shift."""
        factor: Host = np.ones((1, 1, self.shape[1]))
        factor = factor if frame.scale is None else factor * frame.scale
        factor = factor if self.scale is None else factor / self.scale
        move = np.zeros_like(factor) if self.shift is None else self.shift * factor
        move = move if frame.shift is None else move - frame.shift
        own = self.family.in_units(self.parameters.family, factor[:, None], move[:, None])
        parameters = self.parameters._replace(family=own)
        return dataclasses.replace(
            self, scale=frame.scale, shift=frame.shift, parameters=parameters
        )

    def labels(self, rows: Rows) -> Rows:
        model, parameters, _ = self.model_on_any(rows)
        return model.classify(parameters, "labels")

    def probabilities(self, rows: Rows) -> Rows:
        """Each row's posterior over the classes."""
        model, parameters, _ = self.model_on_any(rows)
        return model.classify(parameters, "probabilities")

    def log_probs(self, rows: Rows) -> Rows:
        """(1, N, K): each row's log-likelihood in each class; 0 for a row without any answer.

        A level that the fit never saw has the least probability.
        """
        return self._log_probs(rows)[1]

    def log_likelihoods(self, rows: Rows) -> Rows:
        """(1, N, 1): the same over all classes, under a prior of single rows."""
        assert isinstance(self.prior, RowPrior)
        likelihood, log_probs = self._log_probs(rows)
        return likelihood.mixed(log_probs, self.prior, self.parameters.prior)

    def _log_probs(self, rows: Rows) -> tuple[Likelihood, Rows]:
        model, parameters, seen = self.model_on_any(rows)
        family = model.family
        family = family.with_totals_of(seen.answers) if family.lacks_totals else family
        likelihood = Likelihood(family, model.given)
        found = likelihood.log_probs(parameters.family)
        if seen.n_unseen:
            given, kept = (one.scan(mixture.answer_counts).rows for one in (rows, model.given))
            args = given.blockwise, kept.blockwise, math.log(EDGE)
            found = found.scan(mixture.with_unseen, *args).rows
        return likelihood, found

    def mean_log_likelihood(self, rows: Rows) -> float:
        """Over one problem's subjects who gave any answer."""
        logs = self.log_likelihoods(rows).weighted(by_answers(rows, 0).weights)
        sums = logs.scan(classes.item_sums)
        return sums.totals.item() / sums.sizes.item()

    def draw(self, rng: np.random.Generator, labels: Host) -> Host:
        """Answers (n, J) of subjects in these classes, in the responses' units."""
        self.require_totals()
        drawn = self.family.draw(rng, self.parameters.family, labels)
        return self.frame.decode(drawn[None])[0]

    def require_totals(self) -> None:
        """For what has no rows from which to learn them."""
        if self.family.lacks_totals:
            raise InputError(f"{LACKS_TOTALS}. {HOW_TO_ADD_TOTALS}.")

    def model_on(self, rows: Rows) -> tuple[MixtureModel, Parameters]:
        """The model on rows that it takes as they are, and these parameters for their problems."""
        rule = self.suited_to(rows)
        rows = in_em_precision(rows).in_units(rule.scale, rule.shift)
        model = MixtureModel(likelihood_of(rule.family, rows), rule.prior)
        return model, each(lambda array: for_problems(array, rows.n_problems), rule.parameters)

    def model_on_any(self, rows: Rows) -> tuple[MixtureModel, Parameters, Seen]:
        """`model_on` for new rows, which may have gaps or levels that the fit never saw."""
        rule = dataclasses.replace(self, family=self.family.for_gaps()) if rows.frame.gaps else self
        seen = without_unseen_levels(Answers(in_em_precision(rows)), rule.family)
        check_levels_by_item(seen.answers, rule.family, rule.parameters.family)
        return *rule.model_on(seen.answers.rows), seen

    def check_whole(self) -> None:
        self.family.check_parameters(self.parameters.family)
        self.prior.check_parameters(self.parameters.prior)
        super().check_whole()
        if not all(np.isfinite(array).all() for array in arrays_of(self.parameters)):
            raise ValueError("its rule holds NaN")
        example = self.prior.start(np.full((1, 1, self.shape[0]), 1 / self.shape[0]))
        pairs = zip(arrays_of(example), arrays_of(self.parameters.prior), strict=True)
        if any(one.shape != own.shape for one, own in pairs):
            raise ValueError("its rule's parts disagree on the number of classes")

    @property
    def format_version(self) -> int:
        return self.family.format_version if isinstance(self.prior, Shares) else 3

    def to_arrays(self) -> Fields:
        """Format 3 keeps each part's settings and arrays apart. The earlier ones mingle them."""
        of_family = self.family.to_arrays(self.parameters.family)
        of_prior = self.prior.to_arrays(self.parameters.prior)
        common = {"likelihood": self.family.name, "scale": self.scale, "shift": self.shift}
        if self.format_version < 3:
            always = {"trials": 1, "levels": (), "variances": None}  # whatever the family
            return common | always | self.family.settings() | of_family | of_prior
        return {
            **common,
            "prior": self.prior.name,
            "family_settings": self.family.settings(),
            "prior_settings": self.prior.settings(),
            **{f"family.{name}": array for name, array in of_family.items()},
            **{f"prior.{name}": array for name, array in of_prior.items()},
        }

    @classmethod
    def from_arrays(cls, fields: Fields) -> Self:
        kind = family_named(fields["likelihood"])
        prior: AnyPrior
        if "prior" in fields:
            family = kind.from_settings(fields["family_settings"])
            prior = prior_named(fields["prior"]).from_settings(fields["prior_settings"])
            of_family, of_prior = under("family.", fields), under("prior.", fields)
        else:
            family, prior = kind.from_settings(fields), Shares()
            of_family = of_prior = dict(fields)
        return cls(
            family=family,
            prior=prior,
            parameters=Parameters(family.from_arrays(of_family), prior.from_arrays(of_prior)),
            scale=fields["scale"],
            shift=fields["shift"],
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The first release pickled the stored fields as attributes."""
        vars(self).update(vars(self.from_arrays(state)))
