"""What a caller asks of the reading of a file, checked."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, get_args

from .._core.checks import check_choice, check_count
from .._core.errors import InputError
from .._model.job import Absent
from .cells import Missing
from .columns.description import Description
from .columns.loading import load
from .layouts import LAYOUTS
from .records import Form
from .scales import is_tick_box
from .selection import Wishes
from .spelling import NO_ANSWER, plain
from .user_scales import UserScales


@dataclass(frozen=True, kw_only=True)
class Request:
    """`read_responses` documents the fields up to `absent`. The rest are for the commands."""

    wishes: Wishes
    form: Form
    missing: Missing
    scales: UserScales
    columns: Description | None = None
    layout: str = "wide"
    unordered: bool = False
    long_columns: str | Sequence[str] | None = None
    absent: Absent | None = None
    takes_nominal: bool = False  # whether the fit can use codes in no order
    is_draft: bool = False  # whether only the description is wanted, so that no cell stops it
    most_held: int | None = None  # bytes of a table to read at once, if fewer than `max_bytes`
    prefers_sparse: bool = False  # for a long table, wherever that form is much smaller
    side: str | None = None  # columns that `other` must have, however large the table is
    for_a_fit: bool = False  # whether the items are a model's, which a long table may lack
    usual_absent: Absent | None = None  # what a model's absent entries were

    @staticmethod
    def checked(
        wishes: Wishes,
        form: Form,
        missing: Any,
        scale: Any = None,
        columns: Any = None,
        **options: Any,
    ) -> "Request":
        """From the arguments as the user gave them."""
        scales, described = UserScales.of(scale), load(columns)
        request = Request(
            wishes=wishes,
            form=form,
            missing=Missing.of([*Missing.of(missing).codes, *scales.missing]),
            scales=scales,
            columns=described,
            **options,
        )
        check_choice("layout", request.layout, LAYOUTS)
        if request.absent is not None:
            check_choice("absent", request.absent, get_args(Absent))
        separator, line = form.separator, form.header_line
        if separator is not None and (len(separator.encode()) != 1 or separator in '"\n\r'):
            raise InputError(f"separator is {separator!r}; pass one character, or ' ' for spaces.")
        form = dataclasses.replace(
            form,
            decimal=form.decimal and check_choice("decimal", form.decimal, (".", ",")),
            header_line=line if line is None else check_count("header_line", line, 0),
            max_bytes=check_count("max_bytes", form.max_bytes),
            words=request.missing.words.union(scales.words, _answers_in(described)),
            kept=_marks_to_keep(described),
        )
        return dataclasses.replace(request, form=form)

    @property
    def users_columns(self) -> Description | None:
        """The description, if it is the user's own and so may hold mistakes; not a model's."""
        return None if self.for_a_fit else self.columns

    @functools.cached_property
    def wanted(self) -> Wishes:
        """The wishes, with what they leave open taken from a given description."""
        wishes, columns = self.wishes, self.columns
        if columns is None:
            return wishes
        items = [column.name for column in columns.with_role("item")]
        return wishes._replace(
            items=items if wishes.items is None else wishes.items,
            id_column=wishes.id_column or columns.name_of("id"),
        )

    @property
    def meaning_of_absent(self) -> Absent | None:
        """What was asked for, or else what the model knows."""
        return self.absent or self.usual_absent

    def check_absent_applies(self, is_sparse: bool) -> None:
        """Whoever passes `absent` for a full table expects it to change the zeros or the blanks."""
        if self.absent and not is_sparse:
            raise InputError(
                "absent= is for a sparse file or the long layout, but this table has a cell for "
                "every answer. Leave it out; if a 0 stands for no answer, pass missing=0."
            )

    @property
    def held_bytes(self) -> int:
        """The size up to which a table that could be read in pieces is read at once."""
        return min(self.most_held or self.form.max_bytes, self.form.max_bytes)


def _answers_in(description: Description | None) -> set[str]:
    """The words that tell rows of answers from a header. A tick box's word is in its header too."""
    columns = (description or {}).values()
    words = {plain(word) for column in columns for word in (*column.levels, *column.missing)}
    boxes = (column.plain_levels for column in columns if column.has_words)
    return words.difference(*(box for box in boxes if is_tick_box(box)))


def _marks_to_keep(description: Description | None) -> frozenset[str]:
    """NA and the like, where one is a level, or is no answer in a column whose blanks are one."""
    words = (
        word
        for column in (description or {}).values()
        for word in (*column.levels, *(column.missing if "" in column.levels else ()))
    )
    return NO_ANSWER.intersection(map(plain, words))
