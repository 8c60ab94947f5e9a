"""The records that a fit returns."""

from dataclasses import dataclass
from typing import Unpack

import numpy as np

from .._core.arrays import Host, UserArray
from .._core.checks import dtype_name
from .._core.errors import InputError, warn
from .._core.place import Place, to_host
from .._core.rows import Rows
from .._kernels import labels as label_kernels
from .._solvers.conditioning import checked
from . import summary
from .fitted import Fitted
from .gaps import warn_of_silent_rows
from .info import FitInfo as FitInfo  # the first release's pickles look for it here
from .job import Options, takes_options
from .mixture import Mixture
from .rule import NearestRule, Rule
from .storage import Fields, Storable

_BY_ROUNDING = 0.02  # of the subjects: no more than these lie on a boundary between classes


@dataclass(frozen=True, eq=False)
class Intervals(Storable, tag="Intervals"):
    """What `bootstrap` found. Arrays are in the responses' library.

    Attributes
    ----------
    theta_low, theta_high, theta_error : arrays of shape (J, K)
        The percentile interval and the standard error of Θ̂.
    shares_low, shares_high : arrays of shape (K,)
        The same interval for each class's share of the subjects.
    stability : array of shape (N,)
        The share of resamples whose fit puts a subject in its own class.
    """

    theta_low: UserArray
    theta_high: UserArray
    theta_error: UserArray
    shares_low: UserArray
    shares_high: UserArray
    stability: UserArray
    level: float
    n_resamples: int

    def to_arrays(self) -> Fields:
        return {
            "theta_low": self.theta_low,
            "theta_high": self.theta_high,
            "theta_error": self.theta_error,
            "shares_low": self.shares_low,
            "shares_high": self.shares_high,
            "stability": self.stability,
            "level": self.level,
            "n_resamples": self.n_resamples,
        }


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Fitted, tag="Fit"):
    """Classes and item parameters. A batch adds a leading axis of B to every array.

    Attributes
    ----------
    labels : array of shape (N,)
        Classes from 0 by falling size; -1 for a subject without any answer.
    theta : array of shape (J, K)
        The expected answer to each item in each class; NaN if no member answered it.
    class_sizes : array of shape (K,)
        Counts of subjects, or sums of their weights.
    info : FitInfo
        How it was computed.
    singular_values : array of shape (info.rank,), or None
        Of R, for SCK; 0 where a direction was dropped.
    answered : array of shape (J, K), or None
        If there were gaps, the share of each class that answered each item.
    items : tuple of str, or None
        The items' names, if the responses had any.
    intervals : Intervals or None
        The result of `bootstrap`, if it was attached to be saved with the model.
    metadata : dict
        Anything that JSON can hold, saved with the model.
    """

    labels: UserArray
    class_sizes: UserArray
    rule: Rule
    singular_values: UserArray | None = None
    intervals: Intervals | None = None
    answered: UserArray | None = None

    @property
    def headline(self) -> str:
        """What was fitted, and how, in a line."""
        return f"{self.method.upper()} fit: {self._extent}"

    @property
    def _extent(self) -> str:
        batch = f"{self.theta.shape[0]} problems of " if self.theta.ndim == 3 else ""
        size = f"{self.labels.shape[-1]:,} subjects x {self.n_items:,} items"
        state = "" if self.info.converged else " (not converged)"
        return f"{batch}{size}, {self.n_clusters} classes{state}"

    @takes_options
    def predict(self, responses: UserArray, **options: Unpack[Options]) -> UserArray:
        """The classes of some rows.

        Parameters
        ----------
        responses : array of shape (n, J)
            Of any kind that `sck` takes. A table's columns are matched to `items` by name.
        kernel, device, library, nan_policy, shortcuts, progress, group
            As in `sck`. `nan_policy` is the fit's unless given.

        Returns
        -------
        array of shape (n,)
            In the rows' library and on their device. On the fitted rows these are `labels`, unless
            rounding decides a row's class.

        Examples
        --------
        >>> wg.rmk([[1, 5], [2, 5], [5, 1]], 2).predict([[4, 2], [1, 4]])
        array([1, 0])
        """
        with self.opened(responses, options, lambda: None) as job:
            labels = checked(job.rows, self.rule.labels)
            warn_of_silent_rows(job.rows, labels)
            return job.labels(labels)

    @takes_options
    def distances(self, responses: UserArray, **options: Unpack[Options]) -> UserArray:
        """Each row's distance to each class: in U for SCK, in R for RMK.

        Parameters
        ----------
        responses, kernel, device, library, nan_policy, shortcuts, progress, group
            As in `predict`.

        Returns
        -------
        array of shape (n, K)

        Examples
        --------
        >>> wg.rmk([[0, 0], [0, 0], [3, 4]], 2).distances([[0, 4]])
        array([[4., 3.]])
        """
        if not isinstance(self.rule, NearestRule):
            raise InputError("A refined fit has probabilities, not distances: use predict_proba.")
        with self.opened(responses, options, lambda: None) as job:
            return job.per_row(checked(job.rows, self.rule.distances))

    @takes_options
    def embed(self, responses: UserArray, **options: Unpack[Options]) -> UserArray:
        """The rows of U that SCK gives some rows.

        Parameters
        ----------
        responses, kernel, device, library, nan_policy, shortcuts, progress, group
            As in `predict`.

        Returns
        -------
        array of shape (n, info.rank)

        Examples
        --------
        >>> responses = wg.simulate("poisson", 200, 30, 3, rho=4, random_state=0).responses
        >>> wg.sck(responses, 3).embed(responses[:5]).shape
        (5, 3)
        """
        if not isinstance(self.rule, NearestRule) or self.rule.projection is None:
            raise InputError(f"A fit by {self.method} has no embedding; use sck or top_svd.")
        with self.opened(responses, options, lambda: None) as job:
            return job.per_row(checked(job.rows, self.rule.embedding))

    @property
    def format_version(self) -> int:
        return 2 if self._added_in_format_2 else 1

    @property
    def _added_in_format_2(self) -> dict[str, object]:
        fields = {"sampling_weights": self.sampling_weights, "answered": self.answered}
        return {name: value for name, value in fields.items() if value is not None}

    def to_arrays(self) -> Fields:
        return self._added_in_format_2 | {
            "method": self.method,
            "labels": self.labels,
            "theta": self.theta,
            "class_sizes": self.class_sizes,
            "info": self.info,
            "rule": self.rule,
            "singular_values": self.singular_values,
            "nan_policy": self.nan_policy,
            "weighted": self.weighted,
            "items": self.items,
            "intervals": self.intervals,
            "metadata": self.metadata,
        }

    def check_whole(self) -> None:
        *batch, n_items, k = self.theta.shape
        named = n_items if self.items is None else len(self.items)
        if (
            self.class_sizes.shape != (*batch, k)
            or self.rule.shape != (k, n_items)
            or named != n_items
        ):
            raise ValueError("its parts disagree on the number of items or classes")
        if self.labels.dtype.kind != "i" or ((self.labels < -1) | (self.labels >= k)).any():
            raise ValueError("its labels are not those of its classes")

    @property
    def _estimates(self) -> summary.Estimates | None:
        return None

    def __repr__(self) -> str:
        return summary.as_text(self, self._estimates)

    def _repr_html_(self) -> str:
        return summary.as_html(self, self._estimates)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RefinedFit(Fit, tag="RefinedFit"):
    """A mixture model fitted by EM. Labels are the most probable classes.

    Attributes
    ----------
    family : str, or a tuple with one for each item
        The family that was asked for, or that "auto" picked.
    likelihood : str
        The family whose likelihood was maximised: "exponential" for "uniform", and "mixed" for
        items of several families.
    class_shares : array of shape (K,)
        The mixing proportions.
    log_likelihood, n_parameters, aic, bic
        The fit's criteria.
    entropy : float
        1 - (the posterior's entropy) / (N log K); 1 if every subject's class is certain.
    history : tuple of float
        The log-likelihood at each iteration.
    """

    rule: Mixture
    family: str | tuple[str, ...]
    likelihood: str
    class_shares: UserArray
    log_likelihood: float
    n_parameters: int
    aic: float
    bic: float
    entropy: float
    history: tuple[float, ...]

    @property
    def headline(self) -> str:
        family = self.rule.family.description
        if isinstance(self.family, str) and self.family != self.likelihood:
            family = f"{self.family}, by the {self.likelihood} quasi-likelihood"
        figures = f"log-likelihood {self.log_likelihood:,.1f}, BIC {self.bic:,.1f}"
        method = self.method.upper()
        return f"{method} fit ({family}): {self._extent}; {figures}, entropy {self.entropy:.2f}"

    @property
    def categories(self) -> tuple[float, ...] | None:
        """The L answers that `category_probabilities` is about, in rising order."""
        found = self.rule.family.categories(self.rule.parameters.items)
        return None if found is None else found.levels

    @property
    def category_probabilities(self) -> UserArray | None:
        """(J, L, K): each answer's probability in each class.

        For categorical, Bernoulli and signed items; NaN for others, and None if there are none.
        """
        found = self.rule.family.categories(self.rule.parameters.items)
        if found is None:
            return None
        return self._like_theta(
            np.where(np.isnan(host_theta(self)[0, :, None]), np.nan, found.chances[0, 0]).T
        )

    @property
    def variances(self) -> UserArray | None:
        """(J, K): the variance of each normal item in each class; NaN for other items, or None."""
        rule = self.rule
        if rule.variances is None:
            return None
        variances = rule.variances if rule.scale is None else rule.variances / rule.scale**2
        known = rule.family.measured(self.n_items) & ~np.isnan(host_theta(self)[0])
        return self._like_theta(np.where(known, variances[0], np.nan).T, positive=True)

    @property
    def _estimates(self) -> summary.Estimates:
        variances = None if self.variances is None else to_host(self.variances)
        return summary.Estimates(to_host(self.class_shares), variances)

    def _like_theta(self, values: Host, positive: bool = False) -> UserArray:
        """In Θ̂'s dtype, unless some values lie outside its range."""
        place, dtype = Place.of(self.theta), dtype_name(self.theta.dtype)
        with np.errstate(over="ignore"):
            narrow = values.astype(dtype)
        lost = np.isinf(narrow).any() or (positive and (narrow == 0).any())
        return place.put(values, "float64" if lost and place.has_float64 else dtype)

    def check_whole(self) -> None:
        super().check_whole()
        if self.class_shares.shape != self.class_sizes.shape:
            raise ValueError("its shares are not those of its classes")

    @takes_options
    def predict_proba(self, responses: UserArray, **options: Unpack[Options]) -> UserArray:
        """Each row's class probabilities.

        Parameters
        ----------
        responses, kernel, device, library, nan_policy, shortcuts, progress, group
            As in `predict`.

        Returns
        -------
        array of shape (n, K)
            A row without any answer gets `class_shares`.

        Examples
        --------
        >>> responses = wg.simulate("poisson", 200, 30, 2, rho=4, random_state=0).responses
        >>> fit = wg.refine(responses, wg.sck(responses, 2))
        >>> fit.predict_proba(responses[:3]).sum(axis=1)
        array([1., 1., 1.])
        """
        with self.opened(responses, options, lambda: None) as job:
            return job.per_row(checked(job.rows, self.rule.probabilities))

    def to_arrays(self) -> Fields:
        return {
            **super().to_arrays(),
            "family": self.family,
            "likelihood": self.likelihood,
            "class_shares": self.class_shares,
            "log_likelihood": self.log_likelihood,
            "n_parameters": self.n_parameters,
            "aic": self.aic,
            "bic": self.bic,
            "entropy": self.entropy,
            "history": self.history,
        }


def host_theta(fit: Fit) -> Host:
    """Θ̂' as float64 (B, K, J)."""
    theta = to_host(fit.theta).astype(np.float64)
    return theta.reshape(-1, *theta.shape[-2:]).mT


def filled_theta(fit: Fit) -> Host:
    """The same, with the other classes' mean where a class has no answer; 0 where none has."""
    theta = host_theta(fit)
    known = ~np.isnan(theta)
    sizes = np.where(known, to_host(fit.class_sizes).reshape(len(theta), -1, 1), 0)
    totals = (np.nan_to_num(theta) * sizes).sum(axis=1, keepdims=True)
    return np.where(known, theta, totals / np.maximum(sizes.sum(axis=1, keepdims=True), 1e-300))


def require_weights(fit: Fit, options: Options, function: str) -> None:
    """A fit does not keep its weights, and going on without them would be silently wrong."""
    if not isinstance(fit, Fit):
        raise InputError(
            f"{function} takes the responses and then a fit, not {type(fit).__name__}."
        )
    if fit.weighted and options.get("sample_weight") is None:
        raise InputError(f"The fit used sample_weight; pass the same weights to {function}.")


def warn_of_other_responses(fit: Fit, labels: Rows) -> None:
    """For a function that needs the fit's own responses, given the labels of those that it got."""
    if labels.storage.is_distributed or fit.labels.shape != (labels.n_rows,):
        return
    own = labels.align(to_host(fit.labels).astype(np.int32)[None, :, None])
    k = fit.n_clusters
    table = labels.scan(label_kernels.confusion, own.blockwise, k, k, width=k).total[0]
    if (share := 1 - np.trace(table) / table.sum()) > _BY_ROUNDING:
        warn(
            f"These responses put {share:.0%} of the subjects in another class than the fit did, "
            "so they are not those of the fit. Pass its own, in the same order and coding."
        )
