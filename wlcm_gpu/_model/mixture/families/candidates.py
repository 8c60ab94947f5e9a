"""From the caller's `family` and `variances` to the families to try."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from ...._core.arrays import Host
from ...._core.checks import check_choice, check_count, check_repeats
from ...._core.errors import InputError, InputTypeError
from ...._core.rows import Rows
from .answers import Answers
from .base import REGISTRY, AnyFamily
from .bernoulli import Bernoulli
from .binomial import Binomial
from .by_kind import may_compete, names_to_add, names_with_covariances, names_with_factor
from .categorical import Categorical
from .dirichlet_multinomial import DirichletMultinomial
from .exponential import Exponential
from .factor import TAKE_A_FACTOR, with_factor
from .item_kinds import UNKNOWN, Kinds, check_kinds
from .kinds import (
    DISPERSIONS,
    are_amounts,
    are_ratings,
    is_table_of_counts,
    may_be_graded,
    may_be_overdispersed,
    names_by_item,
    names_for_factor,
    warn_of_stray_cells,
)
from .mixed import Mixed, Part
from .multinomial import Multinomial
from .negative_binomial import NegativeBinomial
from .normal import Normal
from .ordinal import Ordinal
from .poisson import Poisson
from .ratings import Ratings
from .records import Choices
from .signed import Signed

FamilyArgument: TypeAlias = str | Sequence[str] | Kinds
Variances: TypeAlias = Literal["auto", "shared", "class"]
Covariance: TypeAlias = Literal["diagonal", "full"]

_OF_OVERDISPERSED_COUNTS = NegativeBinomial, DirichletMultinomial


def family_names() -> list[str]:
    """The families that a caller may ask for."""
    return [name for name, kind in REGISTRY.items() if kind.is_offered]


def name_for_each(family: FamilyArgument, n_items: int) -> tuple[str, ...]:
    """One name repeated for all items, or a list of names as it is. Kinds leave each to "auto"."""
    if isinstance(family, Kinds):
        return ("auto",) * len(family.of_items)
    return (family,) * n_items if isinstance(family, str) else tuple(family)


def check_name_count(names: Sequence[str], n_items: int) -> None:
    """Every item needs a family."""
    if len(names) != n_items:
        raise InputError(f"family has {len(names)} names for {n_items} items; pass one for each.")


class Candidates(NamedTuple):
    """Which families compete: the caller's arguments about them, checked."""

    family: str | tuple[str, ...] | Kinds
    variances: Variances
    trials: int | None
    factors: int
    covariance: Covariance

    @staticmethod
    def checked(
        family: FamilyArgument,
        variances: Variances,
        trials: int | None,
        factors: int,
        covariance: Covariance,
    ) -> "Candidates":
        """Or an error that names the argument."""
        check_choice("variances", variances, get_args(Variances))
        trials = None if trials is None else check_count("trials", trials)
        check_choice("covariance", covariance, get_args(Covariance))
        if (factors := check_repeats("factors", factors, least=0)) > 1:
            raise InputError(f"factors is {factors}, but classes can have only one. Pass 0 or 1.")
        names = _checked_names(family)
        if factors and not {"auto", *TAKE_A_FACTOR} & set(name_for_each(names, 1)):
            raise InputError(
                "factors=1 is for ordinal and yes/no items, but family names none. Pass "
                "family='ordinal', or leave out factors."
            )
        if covariance == "full" and not {"auto", "normal"} & set(name_for_each(names, 1)):
            raise InputError(
                "covariance='full' is for normal items, but family names none. Pass "
                "family='normal', or leave out covariance."
            )
        if factors and covariance == "full":
            raise InputError(
                "A mixture can have a factor or full covariances, but not both. Leave out one."
            )
        return Candidates(names, variances, trials, factors, covariance)

    @property
    def is_automatic(self) -> bool:
        """Whether the answers choose the family: among all, or among those that suit the kinds."""
        return self.family == "auto" or isinstance(self.family, Kinds)

    @property
    def relates_items(self) -> bool:
        """Whether it asks for items that stay correlated within a class."""
        return bool(self.factors) or self.covariance == "full"

    def families(self, answers: Answers, given: Rows) -> list[AnyFamily]:
        """The families to try. The rows as they were `given` can say where a wrong zero is."""
        if not self.is_automatic:
            return self._named(self.family, answers, given)
        if isinstance(self.family, Kinds):
            kinds = self.family.of_varying(answers)
            if (kinds != UNKNOWN).any():
                return self._by_kind(kinds, answers, given)
        if self.relates_items:
            return self._named(
                names_for_factor(answers) if self.factors else "normal", answers, given
            )
        warn_of_stray_cells(answers)
        return self._automatic(answers)

    @property
    def _choices(self) -> list[Choices]:
        """One for each form of the variances that competes."""
        forms = {"auto": (False, True), "shared": (False,), "class": (True,)}[self.variances]
        return [Choices(self.trials, by_class, self.covariance == "full") for by_class in forms]

    def _automatic(self, answers: Answers) -> list[AnyFamily]:
        each = self._choices
        rated = self.variances != "class" and are_ratings(answers)
        if rated and answers.are_scarce:
            return _for_scarce_ratings(answers, each[0])
        usual = list(dict.fromkeys(f for choices in each for f in _allowed(answers, choices)))
        return [Ratings.for_answers(answers, each[0]), *usual] if rated else usual

    def _by_kind(self, kinds: Host, answers: Answers, given: Rows) -> list[AnyFamily]:
        """The automatic families that suit the kinds, and those that the kinds call for besides."""
        check_kinds(kinds, answers)
        if self.relates_items:
            names_for = names_with_factor if self.factors else names_with_covariances
            return self._named(names_for(kinds, answers), answers, given)
        if (kinds[answers.vary] == UNKNOWN).any():
            warn_of_stray_cells(answers)
        kept = [one for one in self._automatic(answers) if may_compete(one, kinds, answers)]
        if answers.are_scarce and any(isinstance(one, Ratings) for one in kept):
            return kept
        added = names_to_add(kept, kinds, answers)
        return kept + [one for names in added for one in self._named(names, answers, given)]

    def _named(self, family: FamilyArgument, answers: Answers, given: Rows) -> list[AnyFamily]:
        names = name_for_each(family, given.n_items)
        check_name_count(names, given.n_items)
        if self.variances == "class" and "ratings" in names:
            raise InputError(
                "The ratings family has one variance. Leave out variances='class', or pass "
                "family='normal'."
            )
        if self.factors and (count := sum(name in TAKE_A_FACTOR for name in names)) < 2:
            raise InputError(
                "A factor is what several ordinal or yes/no items share, but there is "
                f"{'only one' if count else 'none'}. Leave out factors."
            )
        families = list(dict.fromkeys(_by_item(names, answers, one) for one in self._choices))
        families[0].check_support(answers, given)
        return [with_factor(one) for one in families] if self.factors else families

    def name_of(self, family: AnyFamily) -> str | tuple[str, ...]:
        """What to report as the fit's family."""
        asked = self.family
        return family.called if isinstance(asked, Kinds) or asked == "auto" else asked


def _checked_names(family: FamilyArgument) -> str | tuple[str, ...] | Kinds:
    if isinstance(family, Kinds):
        return family
    if isinstance(family, str):
        return check_choice("family", family, ["auto", *family_names()])
    if not isinstance(family, Sequence | np.ndarray):
        raise InputTypeError(
            f"family is {family!r}; pass a name, or a list with one for each item."
        )
    return tuple(str(check_choice("an item's family", name, family_names())) for name in family)


def _by_item(names: Sequence[str], answers: Answers, choices: Choices) -> AnyFamily:
    parts = []
    for name in dict.fromkeys(names):
        items = np.flatnonzero(np.array(names) == name)
        own = answers if len(items) == len(names) else answers.to(items)
        parts.append(Part(REGISTRY[name].for_answers(own, choices), tuple(items.tolist())))
    return Mixed.of(parts)


def _for_scarce_ratings(answers: Answers, choices: Choices) -> list[AnyFamily]:
    """Its rivals are for classes that the offsets would hide: levels, and codes in no order."""
    kinds: list[type[AnyFamily]] = [Ratings, Normal]
    if answers.are_few_whole_numbers:
        kinds.append(Categorical)
    return [kind.for_answers(answers, choices) for kind in kinds]


def _allowed(answers: Answers, choices: Choices) -> list[AnyFamily]:
    """The families that "auto" sets against each other."""
    if answers.are_few_whole_numbers or is_table_of_counts(answers):
        return _discrete(answers, choices)
    options = [names_by_item(answers, dispersion=most) for most in DISPERSIONS]
    families = _discrete(answers, choices) + [_by_item(n, answers, choices) for n in options]
    if any(set(names) == {"normal"} for names in options) and are_amounts(answers):
        families.append(Exponential())
    return families


def _discrete(answers: Answers, choices: Choices) -> list[AnyFamily]:
    """The families for whole numbers that treat all items alike."""
    if not answers.whole:
        return []
    families: list[AnyFamily] = []
    if (answers.low, answers.high) == (0, 1):
        families.append(Bernoulli())
    elif answers.are_few_whole_numbers and answers.levels == (-1, 1):
        families.append(Signed())
    else:
        if answers.low >= 0 and answers.high <= (choices.trials or answers.high):
            families += [Poisson(), Binomial.for_answers(answers, choices)]
        if answers.are_few_whole_numbers:
            families.append(Categorical.for_answers(answers, choices))
        if may_be_graded(answers):
            families.append(Ordinal.for_answers(answers, choices))
    if answers.low >= 0 and len(answers.items) > 1:
        kinds = _OF_OVERDISPERSED_COUNTS if may_be_overdispersed(answers) else ()
        families += [kind.for_answers(answers, choices) for kind in (Multinomial, *kinds)]
    return families
