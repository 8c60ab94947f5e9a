"""What every result has: a summary, a table, and a way to be saved."""

import html
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._core.arrays import UserArray
from ..._core.place import to_host
from ..._core.uncompiled import not_compiled
from . import storage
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
        """Without an `absent` that was never given, which the releases before it would refuse."""
        return {
            name: value
            for name, value in vars(self).items()
            if value is not None or name != "absent"
        }


def long_table(**columns: Any) -> "pd.DataFrame":
    """A row for each entry of arrays that broadcast against each other. None is left out."""
    import pandas as pd

    given = {name: to_host(one) for name, one in columns.items() if one is not None}
    full = np.broadcast_arrays(*given.values())
    return pd.DataFrame({name: one.ravel() for name, one in zip(given, full, strict=True)})


def items_by_classes(items: Sequence[str] | None, like: UserArray) -> dict[str, Any]:
    """The first columns of a table of values such as Θ̂, which is (J, K) or (B, J, K)."""
    *batch, n_items, k = like.shape
    return {
        "problem": np.arange(batch[0])[:, None, None] if batch else None,
        "item": np.array(items or range(n_items))[:, None],
        "class": np.arange(k),
    }
