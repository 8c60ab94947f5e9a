"""What `transitions` returns if each wave has profiles of its own."""

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..._core.arrays import UserArray
from ..._core.place import Place, to_host
from . import summary
from .fitted_mixture import Profiles
from .mixture_rule import Mixture
from .transitions import Transitions


def _by_wave(name: str) -> Any:
    """The property of that name, with a leading axis of T."""

    def stacked(self: "TransitionsByWave") -> UserArray | None:
        found = [getattr(self.wave(t), name) for t in range(self.theta.shape[0])]
        return None if found[0] is None else Place.of(self.theta).xp.stack(found)

    return property(stacked)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TransitionsByWave(Transitions, tag="TransitionsByWave"):
    """Its Θ̂ is (T, J, K), and its rule's family has the K classes of each wave in turn."""

    invariant: ClassVar[bool] = False

    category_probabilities = _by_wave("category_probabilities")
    variances = _by_wave("variances")
    covariances = _by_wave("covariances")
    concentrations = _by_wave("concentrations")

    @property
    def loadings(self) -> UserArray | None:
        """(J,): all waves share them."""
        return self.over(self.theta.shape[0]).loadings

    @property
    def dispersions(self) -> UserArray | None:
        """(J,): all waves share them."""
        return self.over(self.theta.shape[0]).dispersions

    def wave(self, t: int) -> Profiles:
        shared, t = super().wave(t), t % self.theta.shape[0]
        return dataclasses.replace(
            shared,
            theta=self.theta[t, ...],
            answered=None if self.answered is None else self.answered[t, ...],
            rule=self._of_waves(self._model(), t, t + 1),
        )

    def over(self, n_waves: int) -> Transitions:
        def side_by_side(values: UserArray) -> UserArray:
            return Place.of(values).put(np.hstack(list(to_host(values)[:n_waves])))

        fields = vars(super().over(n_waves))
        own: dict[str, Any] = {
            "theta": side_by_side(self.theta),
            "class_sizes": np.tile(to_host(self.class_sizes), n_waves),
            "rule": self._of_waves(fields["rule"], 0, n_waves),
            "answered": None,
        }
        return Transitions(**fields | own)

    def _of_waves(self, rule: Mixture, first: int, stop: int) -> Mixture:
        """With the family's classes of these waves alone."""
        classes = np.arange(first * self.n_clusters, stop * self.n_clusters)
        return rule.with_family(
            rule.family, rule.family.of_classes(rule.parameters.family, classes)
        )

    def _profile_tables(self) -> list[summary.Table]:
        tables = []
        for t in range(self.theta.shape[0]):
            (head, *rows), *others = self.wave(t)._tables()
            tables += [[(*head[:-1], f"in wave {t}, {head[-1]}"), *rows], *others]
        return tables
