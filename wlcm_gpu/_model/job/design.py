"""Covariates as the columns of a regression: checked, and in units that suit Newton's method."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Host
from ..._core.errors import InputError, listing, warn
from .variables import Variables

_QUARTILES_APART = 1.349  # standard deviations, for normal values
_FAR, _NEAR = 50, 5  # units from a covariate's centre
_COLLINEAR = 1e-8  # of a covariate's variance that the ones before it leave


class Scaling(NamedTuple):
    """Each covariate's centre and unit, (P,)."""

    centres: Host
    units: Host

    @staticmethod
    def of(names: Sequence[str], known: Host) -> "Scaling":
        """For rows (n, P) without gaps, which must suit a regression.

        It goes by the middle half of the values, so that a far one does not squeeze the rest.
        """
        if (constant := np.ptp(known, axis=0) == 0).any():
            raise InputError(
                f"The covariates {listing(np.array(names)[constant].tolist())} are constant among "
                "the subjects who have all covariates. Leave them out; the intercept is added for "
                "you."
            )
        check_independent(names, known)
        low, centres, high = np.quantile(known, [0.25, 0.5, 0.75], axis=0)
        units = np.where(high > low, (high - low) / _QUARTILES_APART, known.std(axis=0))
        distances = np.abs(known - centres) / units * (high > low)
        for j in np.flatnonzero(distances.max(axis=0) > max(_FAR, len(known) ** 0.5)).tolist():
            warn(
                f"{names[j]} has the value {known[distances[:, j].argmax(), j]:g}, far from its "
                f"middle half of {low[j]:g} to {high[j]:g}. One such value can decide a slope. "
                "If it is a code for no answer, make it NaN; if the tail is real, take a logarithm."
            )
        return Scaling(centres, units)

    def columns(self, values: Host, used: Host) -> Host:
        """(..., N, 1 + P): an intercept and the covariates; all 0 for a subject who is not used."""
        standard = (values - self.centres) / self.units
        return np.where(used[:, None], np.insert(standard, 0, 1, axis=-1), 0)

    @property
    def to_own_units(self) -> Host:
        """(1 + P, 1 + P), for the coefficients of those columns."""
        change = np.diag([1, *(1 / self.units)])
        change[0, 1:] = -self.centres / self.units
        return change


def drawn_in(columns: Host) -> Host | None:
    """Those columns with their far values brought near, or None if they have none.

    A far subject's class is uncertain, so the likelihood has a peak for each that it could be in.
    The regression on these starts near the one that suits the other subjects.
    """
    return np.clip(columns, -_NEAR, _NEAR) if np.abs(columns).max() > _FAR else None


def with_all(variables: Variables, weights: Host) -> Host:
    """(N,): the subjects who have weight and all values (..., N, P). There must be enough."""
    names, values = variables.names, variables.values
    lacking = np.asarray(np.isnan(values).reshape(-1, *values.shape[-2:]).any(axis=0))
    used = ~lacking.any(axis=1) & (weights > 0)
    if used.sum() <= len(names) + 1:
        raise InputError(
            f"Only {used.sum()} subjects have all {len(names)} covariates. Leave some out, such as "
            f"{names[lacking.sum(axis=0).argmax()]}."
        )
    return np.asarray(used)


def check_independent(names: Sequence[str], known: Host, where: str = "") -> None:
    """Of rows (n, P) in which no covariate is constant."""
    correlations = np.corrcoef(known.T) if len(names) > 1 else np.eye(1)
    for j in range(1, len(names)):
        slopes = np.linalg.solve(correlations[:j, :j], correlations[:j, j])
        if 1 - slopes @ correlations[:j, j] < _COLLINEAR:
            others = listing(np.array(names[:j])[np.abs(slopes) > 1e-4].tolist())
            raise InputError(
                f"The covariates are collinear{where}: {names[j]} follows from {others}. Leave one "
                "of them out."
            )
