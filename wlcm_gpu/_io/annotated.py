"""AnnData of any age, in HDF5 or Zarr: which matrix holds the answers, and what its names are."""

import re
from collections.abc import Collection
from typing import Any

import pandas as pd

from .._core.errors import InputError, listing
from .records import Matrix
from .stores import decoded, is_group, texts_of

# The matrices with a row for each cell. MuData keeps an AnnData in each group under mod/.
_OF_CELLS = re.compile(
    r"(?P<owner>(.+/)??)(?:(?P<main>X|layers/[^/]+)|(?P<raw>raw[/.])X|obs[mp]/[^/]+)"
)


def is_annotated(group: Any) -> bool:
    """Whether it has AnnData's tables of cells and genes."""
    return all(name in group and _is_table(group[name]) for name in ("obs", "var"))


def _is_table(node: Any) -> bool:
    return "_index" in node.attrs if is_group(node) else node.dtype.names is not None


def usual_matrix(names: Collection[str]) -> str:
    """X, or else the only other matrix of cells and genes."""
    if "X" in names:
        return "X"
    parts = filter(None, map(_OF_CELLS.fullmatch, names))
    of_genes = [part[0] for part in parts if part["main"] or part["raw"]]
    if len(of_genes) == 1:
        return of_genes[0]
    if of_genes:
        raise InputError(f"The file has no X, but {listing(of_genes)}. Name one with sheet=.")
    if names:
        raise InputError(
            f"The file has no X and no layer, but only {listing(list(names))}. Export it with its "
            f"X, or fit such a matrix by naming it, as in sheet={next(iter(names))!r}."
        )
    raise InputError("The file has no X, nor any other matrix. Export it with its X.")


def with_annotations(matrix: Matrix, root: Any, name: str) -> Matrix:
    """With the names that the file has for the rows and columns of the matrix at this path."""
    part = _OF_CELLS.fullmatch(name)
    if part is None:
        return matrix
    group = root[part["owner"].rstrip("/")] if part["owner"] else root
    if not is_annotated(group):
        return matrix
    cells, items = _table(group, "obs"), None
    if (part["main"] or part["raw"]) and (path := f"{part['raw'] or ''}var") in group:
        genes = _index(group[path]).tolist()
        items = genes if len(genes) == matrix.values.shape[1] else None
    return matrix._replace(items=items, ids=_index(group["obs"]), id_name="id", other=cells)


def _index(table: Any) -> Any:
    if is_group(table):
        names = _column(table[texts_of(table, "_index")[0]])
    else:
        names = decoded(table[:][table.dtype.names[0]])
    return pd.Series(names).map(str).to_numpy(object)


def _table(group: Any, name: str) -> pd.DataFrame:
    """Its columns, without the index.

    Before AnnData 0.7, a table was an array of records, with its categories in uns. In 0.7 they
    were in a group beside the columns.
    """
    table = group[name]
    if is_group(table):
        columns = {one: _column(table[one]) for one in texts_of(table, "column-order")}
        holder, pattern = table, "__categories/{}"
    else:
        records = table[:]
        columns = {one: decoded(records[one]) for one in table.dtype.names[1:]}
        holder, pattern = group, "uns/{}_categories"
    for one, codes in columns.items():
        if codes.dtype.kind in "iu" and (path := pattern.format(one)) in holder:
            categories = decoded(_whole(holder[path]))
            if codes.max(initial=-1) < len(categories):  # else they are the genes' of that name
                columns[one] = pd.Categorical.from_codes(codes, categories)
    flat = {one: column for one, column in columns.items() if column.ndim == 1}
    return pd.DataFrame(flat, pd.RangeIndex(len(_index(table))))


def _whole(array: Any) -> Any:
    """A single category may be stored as a scalar."""
    return array[...].reshape(-1)


def _column(node: Any) -> Any:
    if not is_group(node):
        return decoded(node[:])
    if "categories" in node:
        return pd.Categorical.from_codes(node["codes"][:], _column(node["categories"]))
    return pd.Series(_column(node["values"])).mask(node["mask"][:]).to_numpy()
