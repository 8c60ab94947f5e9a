"""Counts that are stored with a row for each gene, by 10x Genomics and in loom files."""

import html
import io
from pathlib import Path
from typing import Any

import pandas as pd

from .._core.errors import InputError, listing
from .content import read_bytes
from .market import matrix_market
from .records import Form, Matrix
from .stores import CsrStore, TurnedStore, decoded, is_group

_TURNED = "with the cells as subjects and the features as items"
# The format leaves these names open. They are those of loompy, Scanpy, Seurat and others.
_LOOM_GENES = ("gene", "var_names", "gene_names", "genename", "gene_name", "rownames", "accession")
_LOOM_CELLS = ("cellid", "obs_names", "cell_names", "cell_id", "colnames", "barcode", "cell")


def read_10x_folder(path: Path, form: Form) -> Matrix | None:
    """The matrix, barcodes and features that Cell Ranger writes, if the folder has them."""
    patterns = ["matrix.mtx"], ["barcodes.tsv"], ["features.tsv", "genes.tsv"]
    files = [[file for name in names for file in path.glob(f"*{name}*")] for names in patterns]
    if not all(files):
        return None
    if len({file.name.removesuffix(".gz") for file in files[0]}) > 1:
        raise InputError(f"{path} holds several samples. Give each its own folder.")
    matrix, barcodes, features = (read_bytes(min(one), form.max_bytes) for one in files)
    cells, genes = (
        pd.read_csv(io.BytesIO(text), sep="\t", header=None, dtype=str, keep_default_na=False)
        for text in (barcodes, features)
    )
    names = genes[min(1, genes.shape[1] - 1)].tolist()
    notes = [f"Read a 10x folder, {_TURNED}."]
    return Matrix(matrix_market(matrix, form).T, notes, names, cells[0].to_numpy(object), "barcode")


def read_cell_ranger(root: Any, form: Form) -> Matrix | None:
    """Cell Ranger's HDF5, if this is it. Before version 3, it has a group for each genome."""
    names = [name for name in sorted(root.keys()) if _is_cell_ranger(root[name])]
    if not names:
        return None
    asked = (form.sheet or "").strip("/")
    if asked not in names and asked and asked in root and not is_group(root[asked]):
        return None
    if asked not in names and names != ["matrix"] and (asked or len(names) > 1):
        raise InputError(
            f"The file has the genome(s) {listing(names)}. Name one, as in sheet={names[0]!r}."
        )
    name = asked if asked in names else names[0]
    group = root[name]
    n_items, n_rows = map(int, group["shape"][:])  # stored by columns, which are the cells
    genes = decoded(group["features/name" if "features" in group else "gene_names"][:])
    what = "a 10x matrix" if name == "matrix" else f"the 10x matrix of {name!r}"
    values, barcodes = CsrStore(group, (n_rows, n_items)), decoded(group["barcodes"][:])
    return Matrix(values, [f"Read {what}, {_TURNED}."], genes.tolist(), barcodes, "barcode")


def _is_cell_ranger(node: Any) -> bool:
    has_matrix = is_group(node) and all(name in node for name in ("indptr", "shape", "barcodes"))
    return has_matrix and ("features" in node or "gene_names" in node)


def read_loom(root: Any, form: Form) -> Matrix | None:
    """The main matrix or a layer, if this is a loom file and no other array was asked for."""
    name = (form.sheet or "matrix").strip("/")
    if not all(part in root for part in ("matrix", "row_attrs", "col_attrs", name)):
        return None
    if name != "matrix" and not name.startswith("layers/"):
        return None
    genes, cells = _loom_table(root["row_attrs"]), _loom_table(root["col_attrs"])
    gene, cell = _loom_key(genes, _LOOM_GENES), _loom_key(cells, _LOOM_CELLS)
    other = cells.drop(columns=cell or [])
    return Matrix(
        TurnedStore(root[name]),
        [f"Read {name!r} of a loom file. Its cells are the subjects without any layout=."],
        items=None if gene is None else genes[gene].map(str).tolist(),
        ids=None if cell is None else cells[cell].map(str).to_numpy(object),
        id_name=cell,
        other=other if other.shape[1] else None,
        is_turned=True,
    )


def _loom_table(group: Any) -> pd.DataFrame:
    """The attributes with one value for each gene or cell. Loom escapes text as XML does."""
    columns = {}
    for name, node in group.items():
        if not is_group(node) and node.ndim == 1 and node.dtype.names is None:
            values = decoded(node[:])
            is_text = values.dtype.kind == "O"
            columns[name] = [html.unescape(str(v)) for v in values] if is_text else values
    return pd.DataFrame(columns)


def _loom_key(table: pd.DataFrame, usual: tuple[str, ...]) -> str | None:
    """The attribute with a usual name, or else the first whose texts all differ."""
    by_name = {name.lower(): name for name in table}
    unique = (name for name in table if table[name].dtype.kind == "O" and table[name].is_unique)
    return next((by_name[name] for name in usual if name in by_name), next(unique, None))
