"""`read_responses`: the steps from a file to a `ResponseTable`."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .._core.uncompiled import not_compiled
from .._model.job import Absent
from . import layouts, matrices
from .batches import Batches
from .columns.description import Description
from .columns.doubts import Doubts
from .content import check_size
from .formats import open_text, read_file
from .long import from_long
from .on_disk import on_disk
from .parquet import Parquet
from .records import Form, Matrix, Sheet
from .request import Request
from .selection import Wishes
from .sheets import from_sheet
from .table import ResponseTable
from .text import Text
from .tidying import tidied, tidy

_HELD_TEXT = 2**24  # bytes, which take up to ten times as many once they are parsed


@not_compiled
def read_responses(
    path: str | os.PathLike[str],
    items: str | Sequence[str] | None = None,
    missing: Any = None,
    scale: Any = None,
    layout: str = "wide",
    *,
    id_column: str | None = None,
    exclude: str | Sequence[str] | None = None,
    include: str | Sequence[str] | None = None,
    ticks: str | Sequence[str] | Mapping[str, Sequence[str]] | None = None,
    unordered: bool = False,
    long_columns: str | Sequence[str] | None = None,
    header_line: int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    max_bytes: int = Form.max_bytes,
    absent: Absent | None = None,
    columns: str | os.PathLike[str] | Description | None = None,
) -> ResponseTable:
    """Read a survey export: text, Excel, SPSS, Stata, SAS, Parquet, or a matrix of numbers.

    Parameters
    ----------
    path : str or path
        The file, which may be compressed; a folder of Parquet, Zarr or 10x Genomics; or a pattern
        of Parquet files, such as "day=*/part-*.parquet".
    items : str, list of str or None
        Names, ranges such as "E1:O10" and patterns such as "Q*", in a list or joined by commas. By
        default, the questions: columns of numbers or of words on a known scale, but for identifiers
        and bookkeeping, and beside a battery of ratings, weights, timings, totals and background.
        A list column of Parquet, such as an embedding, stands for its elements.
    missing : number, str, list of them or None
        What means no answer, beside empty cells, NA and the like.
    scale : list, dict or None
        Words from lowest to highest, which get 1, 2, ...; a dict from word or number to number; a
        list of several such scales; or a dict from item to scale.
    layout : {"wide", "long", "items-in-rows"}
        Whether a row holds a subject, an answer or an item.
    id_column : str or None
        The identifiers' column, if it is not found by itself.
    exclude, include : str, list of str or None
        Columns that are no items, and ones that are in any case; named as in `items`.
    ticks : str, list of str, dict or None
        Columns with all ticked options in one cell, which become a 0/1 item for each option. A
        dict gives each column's options.
    unordered : bool
        Whether words of no known scale are categories. Their numbers then mean nothing, so they
        are for the categorical family alone.
    long_columns : three str, or None
        The subject, item and answer columns of the long layout.
    header_line : int or None
        The line of the names, from 1; or 0 if there are none.
    separator, decimal, encoding, sheet : str or None
        These settle what the file leaves ambiguous. `sheet` also names a matrix in HDF5 or Zarr,
        a genome of Cell Ranger, or a data set of SAS.
    max_bytes : int
        The size limit, after decompression: 1 GiB. Larger Parquet stays on disk, as `.npy`, HDF5
        and Zarr do. Text and Parquet in the long layout have no limit, if `absent` is given.
    absent : {"missing", "zero"} or None
        What an entry means that a long table or a sparse file does not hold. Either gives sparse
        `values`. By default it is a 0 in a sparse file, and no answer in a long table, which is
        then dense, with NaN. Pass the table's `absent` on to the fit.
    columns : path or None
        A description of the columns, which gives each its role, kind, levels and missing codes in
        the place of the guesses. `table.columns.save(path)` writes a draft. The other arguments
        apply on top of it.

    Returns
    -------
    ResponseTable
        With `values` (N, J), in which NaN is no answer, the J `items`, the N `ids`, and the `other`
        columns.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("survey.csv").write_text("id,q1,q2\\na,yes,3\\nb,no,\\nc,no,5\\n")
    >>> table = wg.read_responses("survey.csv")
    >>> table.items, table.values.tolist()
    (['q1', 'q2'], [[1.0, 3.0], [0.0, nan], [0.0, 5.0]])
    """
    request = Request.checked(
        Wishes(items, exclude, include, ticks, id_column),
        Form(encoding, separator, decimal, header_line, sheet, max_bytes),
        missing=missing,
        scale=scale,
        layout=layout,
        columns=columns,
        unordered=unordered,
        takes_nominal=unordered,
        long_columns=long_columns,
        absent=absent,
    )
    return read_table(Path(path), request)


def read_table(path: Path, request: Request) -> ResponseTable:
    """All subjects. The values of Parquet that is too large to hold stay on disk."""
    content, doubts = (
        _open(path, request, text_in_pieces=request.layout == "long"),
        _doubts(request),
    )
    if isinstance(content, Parquet) and request.layout == "wide":
        table = on_disk(content, request, doubts)
    else:
        table = _in_memory(content, request, doubts)
    doubts.warn()
    return table


def _doubts(request: Request) -> Doubts:
    return Doubts.about(request.columns, request.is_draft, request.for_a_fit)


class Reading(NamedTuple):
    """A file whose subjects come a batch at a time."""

    sample: ResponseTable  # says how the file was read, and has an even sample of its subjects
    batches: Iterable[ResponseTable]


def read_batches(path: Path, request: Request) -> Reading:
    """Text or Parquet with a row for each subject in batches, if it is too large to hold.

    Any other file is one batch, which is also the sample.
    """
    content = _open(path, request, text_in_pieces=request.layout != "items-in-rows")
    doubts = _doubts(request)
    if isinstance(content, Parquet | Text) and request.layout == "wide":
        batches = Batches(content, request, doubts)
        reading = Reading(batches.sample, batches)
    else:
        table = _in_memory(content, request, doubts)
        reading = Reading(table, [table])
    doubts.warn()
    return reading


def _open(path: Path, request: Request, text_in_pieces: bool) -> Sheet | Matrix | Parquet | Text:
    """The content itself, or a source of its pieces."""
    form = request.form
    text = open_text(path, form, min(request.held_bytes, _HELD_TEXT)) if text_in_pieces else None
    if text and not layouts.may_list_coordinates(next(text.sheets())):
        return text
    content = read_file(path, form)
    if not isinstance(content, list):
        return content
    parquet = Parquet(content, request.wanted if request.layout == "wide" else None)
    if request.layout == "items-in-rows":
        check_size(parquet.n_bytes, form.max_bytes, "A table with the items in rows")
    elif request.layout == "long" or parquet.n_bytes > request.held_bytes:
        return parquet
    return parquet.whole()


def _in_memory(
    content: Sheet | Matrix | Parquet | Text, request: Request, doubts: Doubts
) -> ResponseTable:
    form, layout = request.form, request.layout
    if isinstance(content, Parquet | Text):
        return from_long(tidied(content.sheets()), request, doubts)
    if isinstance(content, Sheet):
        content = tidy(content)
        content = layouts.coordinate_list(content, form) or content
    if isinstance(content, Matrix):
        is_to_turn = layout == "items-in-rows" and not content.is_turned
        matrix = matrices.transposed(content, form) if is_to_turn else content
        return matrices.from_matrix(matrix, request, doubts)
    if layout == "long":
        return from_long([content], request, doubts)
    request.check_absent_applies(is_sparse=False)
    if layout == "items-in-rows":
        content = layouts.transposed(content)
    elif request.wanted.items is None:
        layouts.refuse_if_long(content)
    return from_sheet(content, request, doubts)
