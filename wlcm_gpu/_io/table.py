"""`ResponseTable`: what the reading of a file gives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._core.arrays import Host
from .._core.errors import InputError, listing
from .._model.job import Absent
from .._model.mixture.families import Kinds
from .._model.results.summary import shorten
from .cells import Missing, ParsedSheet
from .columns.converting import Coding
from .columns.description import Description
from .records import Sheet
from .roles import select
from .variables import as_variable


@dataclass(frozen=True, eq=False, repr=False)
class ResponseTable:
    """The answers in a file, and everything else that it held.

    Attributes
    ----------
    values : (N, J), with NaN for no answer; float32 if that holds every value exactly. A `.npy`
        is mapped in its own dtype, a sparse file or a large long table gives a SciPy CSR array,
        and HDF5, Zarr and large Parquet stay on disk, to be read by slices of rows.
    items : the J names. A file without names has V1, V2, ...
    ids : (N,) the identifiers as text; without any, the rows' numbers from 1.
    id_name : the column that `ids` came from, or None.
    other : a DataFrame of the remaining columns as the file has them, but for missing codes.
    left_out : why each column that is no item is none.
    scales : for each item in words, the number of each word.
    notes : what else was done to read the file.
    named : whether `items` came from the file.
    where : tells where `values[row, item]` is in the file, in words.
    labels, value_labels : by column, what its name and each of its numbers stand for.
    nominal : the items whose numbers are codes in no order.
    ticks : for each column that was split into tick boxes, its options.
    lists : for each list column whose elements are items, their number.
    id_dtype : the identifiers' type, if the file stores them as whole numbers.
    columns : the description by which the file was read. `columns.save(path)` writes it.
    kinds : each item's kind, as in that description; None where it does not say.
    family, weights : for a fit's `family` and `sample_weight`, as that description has them.
    decimal : the file's decimal mark, if it is known.
    absent : whether an entry that sparse `values` do not store is a "zero" or "missing".
    """

    values: Any
    items: list[str]
    ids: Host
    id_name: str | None
    other: pd.DataFrame
    left_out: dict[str, str]
    scales: dict[str, dict[str, float]]
    notes: list[str]
    named: bool
    where: Callable[[int, int], str]
    labels: dict[str, str] = field(default_factory=dict)
    value_labels: dict[str, dict[float, str]] = field(default_factory=dict)
    nominal: list[str] = field(default_factory=list)
    ticks: dict[str, list[str]] = field(default_factory=dict)
    lists: dict[str, int] = field(default_factory=dict)
    id_dtype: str | None = None
    absent: Absent = "zero"
    columns: Description = field(default_factory=Description)
    kinds: tuple[str | None, ...] = ()
    decimal: str | None = None

    @property
    def family(self) -> Kinds | str:
        """For `lca` and `select_k`: the choice among the families that suit the items' kinds."""
        return Kinds(self.kinds) if any(self.kinds) else "auto"

    @property
    def weights(self) -> Host | None:
        """(N,): the column that has the role "weight", for a fit's `sample_weight`."""
        if (name := self.columns.name_of("weight")) is None:
            return None
        parsed = self._other_cells()[name]
        weights = Coding(self.columns[name]._replace(kind="measure")).numbers(parsed).astype(float)
        for row in np.flatnonzero(self.other[name].isna()).tolist():
            answers = self.values[row : row + 1]
            if not (isinstance(answers, np.ndarray) and np.isnan(answers).all()):
                break
            weights[row] = 0  # a blank row needs none
        if (bad := ~(np.isfinite(weights) & (weights >= 0))).any():
            row = int(bad.argmax())
            raise InputError(
                f"The weight in column {name!r} of {self.id_name or 'row'} {self.ids[row]} is "
                f"{self.other[name].iloc[row]}. Give every subject a weight of zero or more."
            )
        return weights

    def variables(self, names: str | Sequence[str], missing: Any = None) -> pd.DataFrame:
        """Some of the `other` columns as they are described, for `covariates` or `outcomes`.

        Words and nominal codes become categories, in the order of their levels, and the rest
        numbers. A `missing` number is a gap only where it stands apart from a column's values.
        """
        cells, codes = self._other_cells(), Missing.of(missing)
        return pd.DataFrame(
            {
                name: as_variable(cells, name, self.columns, codes)
                for name in select(names, list(self.other), "names")
            }
        )

    def _other_cells(self) -> ParsedSheet:
        return ParsedSheet(Sheet(self.other, decimal=self.decimal, value_labels=self.value_labels))

    def describe(self) -> list[str]:
        """Which columns were taken, which were left and why, and the notes."""
        by_reason: dict[str, list[str]] = {}
        for name, reason in self.left_out.items():
            by_reason.setdefault(reason, []).append(name)
        names = [shorten(name, 48) for name in self.items]
        return [
            f"Took {len(names):,} item(s): {listing(names)}.",
            *(f"Left out ({reason}): {listing(names)}." for reason, names in by_reason.items()),
            *self.notes,
        ]

    def __repr__(self) -> str:
        shape = " x ".join(f"{size:,}" for size in self.values.shape)
        return "\n".join([f"ResponseTable of {shape}", *self.describe()])

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"where": _by_position}  # a closure over the file does not pickle

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of the first release lacks the last fields."""
        vars(self).update(vars(ResponseTable(**state)))


def _by_position(row: int, item: int) -> str:
    return f"row {row + 1}, item {item + 1}"
