"""What `RefinedFit` and `Transitions` have in common."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.checks import dtype_name
from ..._core.errors import InputError, warn
from ..._core.place import Place, to_host
from ..._core.rows import Rows
from ..mixture.families import DirichletMultinomial, NegativeBinomial, Ratings
from ..mixture.families.correlated import CorrelatedNormal
from ..mixture.families.records import Categories
from . import summary
from .classes import Names
from .fitted import Fitted, host_theta, unanswered_items
from .mixture_rule import HOW_TO_ADD_TOTALS, LACKS_TOTALS, Mixture
from .storage import Fields
from .unseen import without_items


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FittedMixture(Fitted):
    """`RefinedFit` documents the fields."""

    rule: Mixture | None  # None only in a `Transitions` that the second release pickled
    family: str | tuple[str, ...]
    log_likelihood: float
    n_parameters: int
    aic: float
    bic: float

    @property
    def _categories(self) -> Categories | None:
        rule = self.rule
        return None if rule is None else rule.family.categories(rule.parameters.family)

    @property
    def categories(self) -> tuple[float, ...] | None:
        """The L answers that `category_probabilities` is about, in rising order."""
        return None if (found := self._categories) is None else found.levels

    @property
    def category_probabilities(self) -> UserArray | None:
        """(J, L, K): each answer's probability in each class.

        For categorical, ordinal and yes/no items; NaN for others, and None if there are none.
        """
        if (found := self._categories) is None:
            return None
        unanswered = np.isnan(host_theta(self)[0, :, None])
        return self._like_theta(np.where(unanswered, np.nan, found.probabilities[0, 0]).T)

    @property
    def variances(self) -> UserArray | None:
        """(J, K): the variance of each normal item in each class; NaN for other items, or None."""
        rule = self.rule
        if rule is None or (found := rule.family.variances(rule.parameters.family)) is None:
            return None
        variances = found[0, 0] if rule.scale is None else found[0, 0] / rule.scale[0] ** 2
        unanswered = np.isnan(host_theta(self)[0])
        return self._like_theta(np.where(unanswered, np.nan, variances).T, positive=True)

    @property
    def loadings(self) -> UserArray | None:
        """(J,): on the factor within the classes; NaN for other items, and None without a factor.

        A standard deviation of the factor adds this to the log-odds of an answer x + 1 against x.
        Their signs are such that they add up to 0 or more.
        """
        rule = self.rule
        if rule is None or (found := rule.family.loadings(rule.parameters.family)) is None:
            return None
        return self._like_theta(np.where(unanswered_items(self), np.nan, found[0, 0]))

    @property
    def covariances(self) -> UserArray | None:
        """(K, J, J): the normal items' covariances in each class, or None without any such item.

        They are diagonal unless the fit had `covariance="full"`, and NaN for other items.
        """
        rule = self.rule
        if rule is None or isinstance(rule.family, Ratings):
            return None
        if (found := _covariances(rule)) is None:
            return None
        found = found if rule.scale is None else found / rule.scale[0] ** 2
        unknown = np.isnan(host_theta(self)[0]) | np.isnan(found.diagonal(axis1=1, axis2=2))
        found = np.where(unknown[:, :, None] | unknown[:, None, :], np.nan, found)
        return self._like_theta(found, positive=True)

    @property
    def dispersions(self) -> UserArray | None:
        """(J,): each negative binomial item's θ, in the variance m + m² / θ; else NaN, or None."""
        for (family, items), parameters in self.rule.parts if self.rule else ():
            if isinstance(family, NegativeBinomial):
                found = np.full(self.theta.shape[0], np.nan)
                found[list(items)] = parameters.shapes.ravel()
                return self._like_theta(np.where(unanswered_items(self), np.nan, found))
        return None

    @property
    def concentrations(self) -> UserArray | None:
        """(K,): each class's Σ α in a Dirichlet-multinomial, or None. Small ones vary most."""
        for (family, _), parameters in self.rule.parts if self.rule else ():
            if isinstance(family, DirichletMultinomial):
                return self._like_theta(parameters.alphas[0, 0].sum(axis=1))
        return None

    @property
    def offset_variance(self) -> float | None:
        """The variance of the subjects' own offsets, for the family "ratings"; else None."""
        rule = self.rule
        if rule is None or not isinstance(rule.family, Ratings):
            return None
        scale = 1.0 if rule.scale is None else rule.scale.item()
        return float(rule.parameters.family.offset_variance.item() / scale**2)

    def scored(self, rows: Rows) -> Rows:
        """Opened rows, as far as they have a likelihood. For the package's own use."""
        assert self.rule is not None
        if self.rule.family.is_shrunk:
            return rows
        return without_items(rows, unanswered_items(self), self.items)

    def _warn_of_lacking_totals(self) -> None:
        """Before it gives the rows' log-likelihoods."""
        if self.rule is not None and self.rule.family.lacks_totals:
            warn(f"{LACKS_TOTALS}, so that is taken from these rows. {HOW_TO_ADD_TOTALS}.")

    def _like_theta(self, values: Host, positive: bool = False) -> UserArray:
        """In Θ̂'s dtype, unless some values are too large, or too small to stay `positive`."""
        place, dtype = Place.of(self.theta), dtype_name(self.theta.dtype)
        with np.errstate(over="ignore"):
            narrow = values.astype(dtype)
        lost = np.isinf(narrow).any() or (positive and ((narrow == 0) & (values > 0)).any())
        return place.put(values, "float64" if lost and place.has_float64 else dtype)

    def _columns(self) -> dict[str, Any]:
        loadings = self.loadings
        if loadings is not None:
            loadings = np.broadcast_to(to_host(loadings)[:, None], self.theta.shape)
        return super()._columns() | {"variance": self.variances, "loading": loadings}

    def _tables_with(self, shares: Host | None) -> list[summary.Table]:
        variances = None if self.variances is None else to_host(self.variances)
        if variances is not None and (of_offsets := self.offset_variance) is not None:
            pooled: summary.Table = [
                ("all classes", "variance of"),
                (f"{np.nanmax(variances):,.5g}", "a rating"),
                (f"{of_offsets:,.5g}", "the subjects' offsets"),
            ]
            return [*summary.tables(self, summary.Estimates(shares, None)), pooled]
        return summary.tables(self, summary.Estimates(shares, variances))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Profiles(FittedMixture):
    """The classes of one wave, as `Transitions.wave` gives them."""

    @staticmethod
    def of(fit: FittedMixture, **own: Any) -> "Profiles":
        """With the fit's fields, but for these."""
        names = (field.name for field in dataclasses.fields(Profiles))
        return Profiles(**{name: getattr(fit, name) for name in names} | own)

    @property
    def headline(self) -> str:
        return f"Profiles in one wave: {self.n_items:,} items, {self.n_clusters} classes"

    def _tables(self) -> list[summary.Table]:
        return self._tables_with(None)

    def to_arrays(self) -> Fields:
        raise InputError("One wave's profiles cannot be stored alone. Save the whole Transitions.")

    def _relabelled(self, order: Host, names: Names) -> dict[str, Any]:
        raise InputError("One wave's classes cannot change alone. Relabel the whole Transitions.")


def _covariances(rule: Mixture) -> Host | None:
    """(K or 1, J, J) in the family's units, with NaN for the variance of an item that has none."""
    if (variances := rule.family.variances(rule.parameters.family)) is None:
        return None
    found = np.where(np.eye(variances.shape[-1]), variances[0, 0, :, None, :], 0)
    for (family, items), parameters in rule.parts:
        if isinstance(family, CorrelatedNormal):
            found[:, np.array(items)[:, None], items] = family.covariances(parameters)[0, 0]
    return found
