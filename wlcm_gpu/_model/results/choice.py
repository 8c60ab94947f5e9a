"""What `select_k` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from ..mixture.component import under
from .base import Record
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


@dataclass(frozen=True, eq=False, repr=False)
class Choice(Record, tag="Choice"):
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

    @property
    def rule(self) -> str:
        """`method`, in words."""
        return _RULES[self.method]

    @property
    def headline(self) -> str:
        family = f" ({self.family})" if self.family else ""
        sample = f", on a sample of {self.n_sampled:,} subjects" if self.n_sampled else ""
        return f"K = {self.k}, by {self.rule}{family}{sample}"

    def _details(self) -> list[str]:
        return [self.table.to_string(index=False, float_format="{:.3f}".format)]

    def to_arrays(self) -> Fields:
        plain = {name: value for name, value in vars(self).items() if name != "table"}
        return plain | {f"table.{name}": column.to_numpy() for name, column in self.table.items()}

    @classmethod
    def from_arrays(cls, fields: Fields) -> Self:
        import pandas as pd

        plain = {name: value for name, value in fields.items() if not name.startswith("table.")}
        return cls(table=pd.DataFrame(under("table.", fields)), **plain)
