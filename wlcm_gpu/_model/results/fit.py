"""The record that a fit returns, and what other functions require of one."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.errors import InputError, warn
from ..._core.place import to_host
from ..._core.rows import Rows
from ..._kernels import labels as label_kernels
from ..._rows.tables import in_memory
from ..._solvers.conditioning import checked
from ..job import Options, takes_options
from ..job.gaps import warn_of_silent_rows
from . import summary
from .classes import Names, renumbered
from .expected import Expectation, Positions
from .fitted import Fitted
from .imputed import allowing_gaps, as_given, check_imputing, imputed
from .intervals import Intervals
from .rule import NearestRule, Rule
from .storage import Fields

_BY_ROUNDING = 0.02  # of the subjects: no more than these lie on a boundary between classes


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
    absent : {"zero", "missing"} or None
        As it was given. It holds for any sparse rows that the fit is applied to.
    items : tuple of str, or None
        The items' names, if the responses had any.
    class_names : tuple of str, or None
        The classes' names, if `relabel` gave them any.
    intervals : Intervals or None
        The result of `bootstrap`, if it was attached to be saved with the model.
    metadata : dict
        Anything that JSON can hold, saved with the model. The command puts a list of [code, word]
        for each nominal item under "categories", and summaries and plots then show no means of
        those codes.
    """

    labels: UserArray
    rule: Rule
    singular_values: UserArray | None = None
    intervals: Intervals | None = None

    @property
    def headline(self) -> str:
        return f"{self.method.upper()} fit: {self._extent}"

    @property
    def _extent(self) -> str:
        batch = f"{self.theta.shape[0]} problems of " if self.theta.ndim == 3 else ""
        size = f"{summary.subjects(self.labels)} x {self.n_items:,} items"
        state = "" if self.info.converged else " (not converged)"
        return f"{batch}{size}, {self.n_clusters} classes{state}"

    @takes_options
    def predict(self, responses: UserArray, **options: Unpack[Options]) -> UserArray:
        """The classes of some rows.

        Parameters
        ----------
        responses : array of shape (n, J)
            Of any kind that `sck` takes. A table's columns are matched to `items` by name.
        kernel, device, library, nan_policy, absent, shortcuts, progress, group
            As in `sck`. `nan_policy` and `absent` are the fit's unless given.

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
        responses, kernel, device, library, nan_policy, absent, shortcuts, progress, group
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
        responses, kernel, device, library, nan_policy, absent, shortcuts, progress, group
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

    @takes_options
    def expected(
        self,
        responses: UserArray,
        at: tuple[UserArray, UserArray] | None = None,
        **options: Unpack[Options],
    ) -> UserArray:
        """The answers that the fit expects of some rows, given those that they gave.

        That is Θ̂ of the row's class, or for a mixture its mean under the row's probabilities. The
        family "ratings" adds the subject's offset, and "multinomial" scales to the row's total.
        With `covariance="full"`, a gap gets each class's regression on the row's answers. A row
        without any answer gets the mean over all classes.

        Parameters
        ----------
        responses : array of shape (n, J)
            As in `predict`.
        at : pair of arrays of shape (m,), or None
            The rows and the items of the cells to predict; by default all. Rows count from 0 in
            `responses`. So do items in the fit, or they go by their names in `items`.
        kernel, device, library, nan_policy, absent, shortcuts, progress, group
            As in `predict`.

        Returns
        -------
        array of shape (m,), or (n, J) for all cells
            NaN only for an item that nobody in the fit answered. "ratings" predicts that too.

        Examples
        --------
        >>> fit = wg.rmk([[1, 5], [2, 5], [5, 1]], 2)
        >>> fit.expected([[1, np.nan]], nan_policy="omit")
        array([[1.5, 5. ]])
        >>> fit.expected([[1, 4], [4, 2]], at=([0, 1], [1, 1]))
        array([5., 1.])
        """

        def check() -> Positions | None:
            return None if at is None else Positions.checked(at, self)

        with self.opened(responses, options, lambda: None) as job:
            job.refuse_batch("expected")
            everywhere = job.rows.storage.everywhere  # each rank has cells of its own
            cells = everywhere(check)
            found = checked(job.rows, partial(Expectation.of, self, self.rule))
            if cells is None:
                return job.per_row(found.everywhere())
            return job.small(everywhere(partial(found.at, cells))[None])

    @takes_options
    def impute(
        self, responses: UserArray, *, likeliest: bool = False, **options: Unpack[Options]
    ) -> UserArray:
        """A copy of some rows, with what `expected` gives in their gaps.

        The answers that they gave stay exactly as they are, even levels that the fit never saw.

        Parameters
        ----------
        responses : array or table of shape (n, J)
            As in `predict`. Tables from `blocks` must have just the fit's items, in its order.
        likeliest : bool
            Whether a categorical, Bernoulli, signed or binomial item gets its most probable level
            given the row, and not its mean. Of equally probable ones it gets the lowest. This needs
            a mixture.
        kernel, device, library, nan_policy, absent, shortcuts, progress, group
            As in `predict`, but gaps are allowed even if the fit had none.

        Returns
        -------
        array of shape (n, J), or a table
            An array is dense, and of floats. A table comes back as one in memory, with its own
            index and columns, of which only those with gaps change, to floats. A gap stays where
            `expected` is NaN: in an item that nobody in the fit answered.

        Examples
        --------
        >>> wg.rmk([[1, 5], [2, 5], [5, 1]], 2).impute([[np.nan, 4], [6, np.nan]])
        array([[1.5, 4. ],
               [6. , 1. ]])
        >>> fit = wg.lca([[1, 7], [1, 7], [2, 3]], 1, family="categorical")
        >>> fit.impute([[2, np.nan]], likeliest=True)
        array([[2., 7.]])
        """
        responses = in_memory(responses)
        check = partial(check_imputing, self.rule, likeliest, [responses], self.items)
        with self.opened(responses, allowing_gaps(options), check) as job:
            job.refuse_batch("impute")
            filled = imputed(self, self.rule, job)
        return as_given(responses, self.items, filled)

    def _relabelled(self, order: Host, names: Names) -> dict[str, Any]:
        return super()._relabelled(order, names) | {
            "labels": renumbered(self.labels, order),
            "rule": self.rule.of_classes(order),
            "intervals": self.intervals and self.intervals.of_classes(order, names),
        }

    @property
    def format_version(self) -> int:
        added = self._added_since_format_1.keys() - set(self.optional)
        return 3 if self.absent else 2 if added else 1

    @property
    def _added_since_format_1(self) -> dict[str, object]:
        fields = {
            "sampling_weights": self.sampling_weights,
            "answered": self.answered,
            "absent": self.absent,
            "class_names": self.class_names,
        }
        return {name: value for name, value in fields.items() if value is not None}

    def to_arrays(self) -> Fields:
        return self._added_since_format_1 | {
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

    def _columns(self) -> dict[str, Any]:
        if self.intervals is None:
            return super()._columns()
        return super()._columns() | {
            "low": self.intervals.theta_low,
            "high": self.intervals.theta_high,
        }


def require_weights(fit: Fit, options: Options, function: str) -> None:
    """That it is a `Fit`, and has its weights."""
    if not isinstance(fit, Fit):
        raise InputError(
            f"{function} takes the responses and then a fit, not {type(fit).__name__}."
        )
    require_own_weights(fit, options, function)


def require_own_weights(fit: Fitted, options: Options, function: str) -> None:
    """A fit does not keep its weights, and going on without them would be silently wrong."""
    if fit.weighted and options.get("sample_weight") is None:
        raise InputError(f"The fit used sample_weight; pass the same weights to {function}.")


def require_subjects(fit: Fit, function: str) -> None:
    """A model from batches, or from a module, has no rows of its own."""
    if not fit.labels.shape[-1]:
        raise InputError(
            f"{function} needs a fit of its rows, but this model has none. Pass "
            "wg.lca(R, k, init=fit)."
        )


def require_plain(fit: Fit, what: str) -> None:
    """For work that would take a model with covariates for one without."""
    if hasattr(fit, "regression"):
        raise InputError(
            f"{what} needs a fit without covariates. Pass the one that the method 'one-step' "
            "began from."
        )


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
