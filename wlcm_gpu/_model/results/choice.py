"""What `select_k` returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from .base import Tabled
from .fit import Fit
from .mixture_rule import Mixture
from .storage import Fields

if TYPE_CHECKING:
    import pandas as pd

_RULES = {
    "bic": "the least BIC",
    "edge": "the noise-edge test",
    "gain": "the falling gain in likelihood",
    "paper": "the paper's rule",
}
_LEFT_TO_TABLE = ["starts", "lr", "lr_mean", "lr_sd", "vlmr_p", "adjusted_lr", "scaling"]
_NO_TEST = (
    "A row has no Lo-Mendell-Rubin test if it or the one before is not identified, if the family "
    "is ratings, or if the test would take long. The method 'bic' allows it more time."
)


def lacks_tests(table: "pd.DataFrame") -> bool:
    """Whether a table of mixtures has a row past the first without a test of K."""
    return "lmr_p" in table and bool(table["lmr_p"][1:].isna().any())


class Pending:
    """A fit that is made when it is first asked for. Until then, this holds the responses."""

    def __init__(self, make: Callable[[], Fit], is_shared: bool) -> None:
        """It `is_shared` if several ranks have to make it together."""
        self._fit: Fit | Callable[[], Fit] = make
        self._is_shared = is_shared

    @property
    def is_shared(self) -> bool:
        """Whether it still takes other ranks."""
        return self._is_shared and not isinstance(self._fit, Fit)

    def get(self) -> Fit:
        """The same one each time."""
        if not isinstance(self._fit, Fit):
            self._fit = self._fit()
        return self._fit


@dataclass(frozen=True, eq=False, repr=False)
class Choice(Tabled, tag="Choice"):
    """The chosen number of classes.

    Attributes
    ----------
    k : int or None
        The choice. None only if method="edge" accepted no k.
    method : str
        The rule that decided: "bic", "edge", "gain" or "paper".
    table : DataFrame
        A row for each `k`. For "auto" and "bic" it has `log_likelihood`, `n_parameters`, `aic`,
        `bic`, `adjusted_bic`, `entropy`, `smallest_share`, and `p_value` if that was asked for.
        For all but "bic" it has `residual_norm`, the spectral norm of SCK's R - ẐΘ̂'. For "auto" and
        "edge" it has `edge_ratio`, that of the standardised residual over √N + √J, and `accepted`,
        which says whether that is under 1.03. The indices are NaN for a k at which every start
        ended with a class that has no variance on an item.

        With the indices come `caic`; `replications`, how many of the `starts` reached that
        likelihood; and the test of each k against k - 1 by Lo, Mendell and Rubin. That has twice
        the gain in `lr`, its null law's `lr_mean` and `lr_sd`, and its p-value in `vlmr_p`. `lmr_p`
        is that of the `adjusted_lr`, and `scaling` is as in `StandardErrors`.
    fit : RefinedFit, Fit or None
        The mixture of the chosen row, or SCK's fit if the rule fitted no mixture. It is finished on
        all rows when it is first read or the choice is saved, so leave the responses as they are
        until then. With a `group`, all ranks must read it, and it is saved only once they have.
    family : str or None
        That of the fit indices, in words.
    n_sampled : int or None
        If the table comes from a sample of a large R, its number of subjects.
    mixture : object or None
        The parameters behind the chosen row, for the package's own use.
    """

    k: int | None
    method: str
    table: "pd.DataFrame"
    family: str | None = None
    n_sampled: int | None = None
    mixture: Mixture | None = None
    model: Fit | Pending | None = None

    @property
    def rule(self) -> str:
        """`method`, in words."""
        return _RULES[self.method]

    @property
    def headline(self) -> str:
        family = f" ({self.family})" if self.family else ""
        sample = f", on a sample of {self.n_sampled:,} subjects" if self.n_sampled else ""
        return f"K = {self.k}, by {self.rule}{family}{sample}"

    @property
    def fit(self) -> Fit | None:
        """The chosen model on all rows; None if `k` is."""
        if self.model is None:
            return None
        return self.model if isinstance(self.model, Fit) else self.model.get()

    def _details(self) -> list[str]:
        shown = self.table.drop(columns=_LEFT_TO_TABLE, errors="ignore")
        notes = [shown.to_string(index=False, float_format="{:.3f}".format)]
        if lacks_tests(self.table):
            notes.append(_NO_TEST)
        return notes

    def to_arrays(self) -> Fields:
        is_shared = isinstance(self.model, Pending) and self.model.is_shared
        return {**super().to_arrays(), "model": None if is_shared else self.fit}
