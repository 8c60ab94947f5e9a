"""What every result has: a summary, a table, and a way to be saved."""

import html
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ..._core.arrays import UserArray
from ..._core.place import to_host
from ..._core.uncompiled import not_compiled
from ..mixture.component import under
from . import storage
from .classes import Names, class_columns
from .storage import Fields, Storable

if TYPE_CHECKING:
    import pandas as pd


class BaseResult(Storable):
    """A subclass gives a `headline`, the `details` below it, and a `table`."""

    @property
    def headline(self) -> str:
        """What this is, in a line."""
        raise NotImplementedError

    if TYPE_CHECKING:  # in `Choice` it is a field, which an inherited property would block

        @property
        def table(self) -> "pd.DataFrame": ...

    def _details(self) -> list[str]:
        """The paragraphs of the summary that follow the headline."""
        raise NotImplementedError

    @not_compiled
    def summary(self) -> str:
        """The result in a few lines. Printing a result shows this."""
        return "\n".join([self.headline, *self._details()])

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return f"<p><b>{html.escape(self.headline)}</b></p>{self._details_in_html()}"

    def _details_in_html(self) -> str:
        return "".join(f"<pre>{html.escape(text)}</pre>" for text in self._details())

    @not_compiled
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `load` reads.

        Parameters
        ----------
        path : str or path
            For an `.npz` archive. An earlier file is replaced whole or not at all.

        Examples
        --------
        >>> wg.rmk([[1, 5], [2, 5], [5, 1]], 2).save("model.npz")
        """
        storage.write(self, path)


class Record(BaseResult):
    """A result whose fields are all public, and so are stored under their own names."""

    @property
    def format_version(self) -> int:
        return 3

    def to_arrays(self) -> Fields:
        """Without fields that were never given, and that earlier releases would refuse."""
        return {
            name: value
            for name, value in vars(self).items()
            if value is not None or name not in ("absent", "class_names")
        }


class Tabled(Record):
    """A record that holds its `table` as a field."""

    def to_arrays(self) -> Fields:
        plain = {name: value for name, value in super().to_arrays().items() if name != "table"}
        for name, column in self.table.items():
            is_text = column.dtype.kind not in "biuf"
            plain[f"table.{name}"] = (
                np.array(column.tolist(), str) if is_text else column.to_numpy()
            )
        return plain

    @classmethod
    def from_arrays(cls, fields: Fields) -> Self:
        import pandas as pd

        plain = {name: value for name, value in fields.items() if not name.startswith("table.")}
        return super().from_arrays(plain | {"table": pd.DataFrame(under("table.", fields))})


def long_table(**columns: Any) -> "pd.DataFrame":
    """A row for each entry of arrays that broadcast against each other. None is left out."""
    import pandas as pd

    given = {name: to_host(one) for name, one in columns.items() if one is not None}
    full = np.broadcast_arrays(*given.values())
    return pd.DataFrame({name: one.ravel() for name, one in zip(given, full, strict=True)})


def items_by_classes(
    items: Sequence[str] | None, like: UserArray, class_names: Names = None
) -> dict[str, Any]:
    """The first columns of a table of values such as Θ̂, which is (J, K) or (B, J, K)."""
    *batch, n_items, k = like.shape
    return {
        "problem": np.arange(batch[0])[:, None, None] if batch else None,
        "item": np.array(items or range(n_items))[:, None],
        **class_columns(class_names, np.arange(k)),
    }
