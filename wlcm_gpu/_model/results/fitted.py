"""What every model has that can be saved, and applied to new rows."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.errors import InputError
from ..._core.place import to_host
from ..._core.uncompiled import not_compiled
from ..._rows.tables import matched
from ..job import Absent, Job, NanPolicy, Options, open_job
from ..job.results import Settings
from . import summary
from .base import BaseResult, items_by_classes, long_table
from .classes import Names, checked_names, checked_order, in_order
from .info import FitInfo

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fitted(BaseResult):
    """`Fit` documents the fields."""

    method: str
    theta: UserArray
    class_sizes: UserArray
    info: FitInfo
    answered: UserArray | None = None
    nan_policy: NanPolicy = "raise"
    absent: Absent | None = None
    weighted: bool = False
    sampling_weights: bool | None = None
    items: tuple[str, ...] | None = None
    metadata: dict[str, Any] = field(default_factory=dict)
    class_names: Names = None

    optional = ("class_names",)

    @property
    def n_items(self) -> int:
        """J."""
        return self.theta.shape[-2]

    @property
    def n_clusters(self) -> int:
        """K."""
        return self.theta.shape[-1]

    @property
    def table(self) -> "pd.DataFrame":
        """Θ̂, with a row for each item and class."""
        first = items_by_classes(self.items, self.theta, self.class_names)
        return long_table(**first, **self._columns())

    @not_compiled
    def relabel(
        self, order: Sequence[int] | None = None, names: Sequence[str] | None = None
    ) -> Self:
        """The same model, with its classes in another order or under names.

        Whatever is made from the result follows both: predictions, tables, plots, covariates,
        outcomes, standard errors and saved files. This model stays as it is.

        Parameters
        ----------
        order : list of K int, or None
            The old number of each new class. With [2, 0, 1], the new class 0 is the old class 2.
        names : list of K str, or None
            Of the classes in their new order. By default, each keeps any name that it has.

        Returns
        -------
        A result of the same kind
            With the names in `class_names`.

        Examples
        --------
        >>> fit = wg.rmk([[1, 5], [2, 5], [5, 1]], 2).relabel([1, 0], names=["rare", "usual"])
        >>> fit.labels, fit.class_names
        (array([1, 1, 0]), ('rare', 'usual'))
        """
        if self.class_sizes.ndim == 2:
            raise InputError("relabel takes one fit, not a batch. Fit that problem on its own.")
        new = checked_order(order, self.n_clusters)
        titles = checked_names(names, self.class_names, new)
        return dataclasses.replace(self, **self._relabelled(new, titles))

    def _relabelled(self, order: Host, names: Names) -> dict[str, Any]:
        """The fields that depend on the classes' order."""
        own = ("theta", "class_sizes", "answered")
        return {name: in_order(getattr(self, name), order) for name in own} | {"class_names": names}

    def _columns(self) -> dict[str, Any]:
        """The table's columns of values, each of Θ̂'s shape or None."""
        return {"theta": self.theta, "answered": self.answered}

    def _tables(self) -> list[summary.Table]:
        """The tables that the summary shows."""
        return summary.tables(self)

    def _details(self) -> list[str]:
        return [summary.as_text(table) for table in self._tables()]

    def _details_in_html(self) -> str:
        return "".join(map(summary.as_html, self._tables()))

    @contextlib.contextmanager
    def opened(
        self,
        responses: object,
        options: Options,
        check: Callable[[], Settings],
        side: UserArray | None = None,
    ) -> Iterator[Job[Settings]]:
        """`open_job` for rows that must match this fit. For the package's own use."""
        options = options | Options(nan_policy=options.get("nan_policy") or self.nan_policy)
        options["absent"] = options.get("absent") or self.absent
        if options.get("sampling_weights") is None:
            options["sampling_weights"] = self.sampling_weights
        arrange = functools.partial(matched, items=self.items)
        with open_job(responses, options, check, arrange, side, lambda _: self.n_clusters) as job:
            if job.rows.n_items != self.n_items:
                raise InputError(
                    f"The rows have {job.rows.n_items} items, but the fit has {self.n_items}. "
                    "Pass the same items, in the same order."
                )
            problems = self.theta.shape[0]
            if self.theta.ndim == 3 and not (job.batched and job.rows.n_problems == problems):
                raise InputError(
                    f"The fit is a batch; pass rows of shape ({problems}, n, {self.n_items})."
                )
            yield job


def is_mostly_unanswered(fit: Fitted) -> bool:
    """Whether under half of the cells of one matrix held an answer."""
    if fit.answered is None:
        return False
    sizes = to_host(fit.class_sizes)
    return bool(to_host(fit.answered).mean(axis=0) @ sizes < sizes.sum() / 2)


def unanswered_items(fit: Fitted) -> Host:
    """(J,): whether nobody in the fit of one matrix answered each item."""
    return np.isnan(host_theta(fit)[0]).all(axis=0)


def host_theta(fit: Fitted) -> Host:
    """Θ̂' as float64 (B, K, J)."""
    theta = to_host(fit.theta).astype(np.float64)
    return theta.reshape(-1, *theta.shape[-2:]).mT


def filled_theta(fit: Fitted) -> Host:
    """Θ̂' (B, K, J), with the other classes' mean where a class has no answer; 0 where none has."""
    theta = host_theta(fit)
    known = ~np.isnan(theta)
    sizes = np.where(known, to_host(fit.class_sizes).reshape(len(theta), -1, 1), 0)
    totals = (np.nan_to_num(theta) * sizes).sum(axis=1, keepdims=True)
    return np.where(known, theta, totals / np.maximum(sizes.sum(axis=1, keepdims=True), 1e-300))
