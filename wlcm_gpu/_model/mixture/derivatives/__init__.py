"""The derivatives of a mixture's family, with a class for each kind. `base` says what they are."""

from typing import Any

import numpy as np

from ...._core.arrays import Array, Host
from ...._core.errors import InputError
from ...._core.place import Place
from ...._kernels.features import Value
from ...._kernels.information import ClassTerms, RowCells, spans_of
from ..families import (
    AnyFamily,
    Categorical,
    DirichletMultinomial,
    Mixed,
    Multinomial,
    NegativeBinomial,
    Ordinal,
    OrdinalWithFactor,
    Ratings,
)
from ..families.correlated import CorrelatedNormal
from ..families.linear import LinearFamily
from ..families.normal import Normal
from .base import Derivatives, Variances, of_blocks
from .counts import OfDirichletMultinomial, OfMeans, OfNegativeBinomial, OfProportions
from .levels import OfCategories, OfFactor, OfOrdinal
from .measurements import OfCorrelated, OfNormal, OfRatings

__all__ = ["Derivatives", "Variances", "derivatives_of"]

_KINDS: dict[type[AnyFamily], type[Derivatives[Any]]] = {
    Categorical: OfCategories,
    Ordinal: OfOrdinal,
    OrdinalWithFactor: OfFactor,
    Multinomial: OfProportions,
    NegativeBinomial: OfNegativeBinomial,
    DirichletMultinomial: OfDirichletMultinomial,
    Normal: OfNormal,
    CorrelatedNormal: OfCorrelated,
    Ratings: OfRatings,
}


def derivatives_of(family: AnyFamily, parameters: Any) -> Derivatives[Any]:
    """At the parameters of one start."""
    sizes = family.expected(parameters).shape[2:]
    if isinstance(family, Mixed):
        return _OfMixed(family, parameters, *sizes)
    for kind, derivatives in _KINDS.items():
        if isinstance(family, kind):
            return derivatives(family, parameters, *sizes)
    if isinstance(family, LinearFamily) and family.features == (Value(),):
        return OfMeans(family, parameters, *sizes)
    raise InputError(
        f"The {family.description} family has no derivatives, which standard errors need. "
        "Use bootstrap."
    )


class _OfMixed(Derivatives[Mixed]):
    """A class has each part's coordinates in turn."""

    def __init__(self, family: Mixed, parameters: Any, k: int, n_items: int) -> None:
        super().__init__(family, parameters, k, n_items)
        self._parts = list(map(derivatives_of, family.of_parts, parameters))
        self._items = [np.array(part.items) for part in family.parts]
        self._spans = spans_of(part.size for part in self._parts)

    @property
    def size(self) -> int:
        return sum(part.size for part in self._parts)

    def basis(self) -> Any:
        import scipy.sparse as sparse

        by_class = np.arange(self.k * self.size).reshape(self.k, -1)
        places = np.concatenate([by_class[:, span].ravel() for span in self._spans])
        by_part = sparse.block_diag([part.basis() for part in self._parts], format="csr")
        return by_part[np.argsort(places)]

    def terms(self, c: int, x: RowCells, weights: Array) -> ClassTerms:
        place = Place.of(weights)
        xp, found = place.xp, []
        for part, items in zip(self._parts, self._items, strict=True):
            own = RowCells._make(xp.take(one, place.put(items), axis=1) for one in x)
            found.append(part.terms(c, own, weights))

        def block(one: ClassTerms, other: ClassTerms) -> Array:
            if one is other:
                return one.curvature
            shape = one.curvature.shape[0], other.curvature.shape[0]
            return xp.zeros(shape, dtype=weights.dtype, device=place.device)

        curvature = of_blocks([[block(one, other) for other in found] for one in found])
        return ClassTerms(xp.concat([one.gradients for one in found], axis=1), curvature)

    def variances(self, covariances: Host) -> Variances:
        k, j, categories = self.k, self.n_items, self.family.categories(self.parameters)
        levels = categories.levels if categories else ()
        shapes = {"probabilities": (k, len(levels), j), "covariances": (k, j, j)}
        whole: dict[str, Any] = {}
        for part, items, span in zip(self._parts, self._items, self._spans, strict=True):
            for name, own in part.variances(covariances[:, span, span])._asdict().items():
                if own is None or name == "concentrations":
                    whole[name] = whole.get(name) if own is None else own
                    continue
                if whole.get(name) is None:
                    whole[name] = np.full(shapes.get(name, (*own.shape[:-1], j)), np.nan)
                if name == "probabilities":
                    own_levels = part.family.categories(part.parameters).levels
                    whole[name][:, np.searchsorted(levels, own_levels)[:, None], items] = own
                elif name == "covariances":
                    whole[name][:, items[:, None], items] = own
                else:
                    whole[name][..., items] = own
        return Variances(**whole)
