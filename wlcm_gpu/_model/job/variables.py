"""The subjects' other variables, from a table or an array to named columns of numbers."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.errors import InputError, InputTypeError, listing
from ..._core.place import is_array, is_sparse, to_host
from ..._rows.tables import column_names, table_columns

if TYPE_CHECKING:
    import pandas as pd

_MOST_LEVELS = 30  # of a text column: each costs a coefficient in every class


class Variables(NamedTuple):
    """Columns of numbers, with NaN where a subject lacks one."""

    names: tuple[str, ...]
    values: Host  # (N, P)
    references: dict[str, str]  # for each text column, the level that has no indicator


def variables_of(what: str, given: UserArray, n_rows: int, every_level: bool) -> Variables:
    """Text becomes indicators: of `every_level`, or of all but the first."""
    names, columns, references = [], [], dict[str, str]()
    table = _as_table(what, given)
    if len(table) != n_rows or not table.shape[1]:
        raise InputError(
            f"The {what}s have shape {table.shape}; pass a row for each of the {n_rows:,} "
            "subjects, in their order, with NaN for a missing value."
        )
    for name, column in table.items():
        if (numbers := _as_numbers(what, column)) is not None:
            names.append(str(name))
            columns.append(numbers)
            continue
        codes, levels = _as_levels(what, column)
        first = 0 if every_level or len(levels) == 1 else 1
        references |= {str(name): levels[0]} if first else {}
        for code, level in list(enumerate(levels))[first:]:
            names.append(f"{name}: {level}")
            columns.append(np.where(codes < 0, np.nan, codes == code))
    # Each column lies in one piece, which makes its range and mean several times as quick.
    return Variables(tuple(names), np.stack(columns).T, references)


def _as_table(what: str, given: Any) -> "pd.DataFrame":
    import pandas as pd

    if isinstance(given, pd.Series):
        return given.to_frame(what if given.name is None else given.name)
    if isinstance(given, pd.DataFrame):
        return given if column_names(given) else given.add_prefix(f"{what} ")
    if isinstance(given, dict):
        return _by_position(what, given)
    if (columns := table_columns(given)) is not None:
        return pd.DataFrame(columns)
    values = to_host(given) if is_array(given) else np.asarray(given, object)
    if is_sparse(given) or values.ndim not in (1, 2):
        raise InputTypeError(f"The {what}s must be a table, or a dense array of shape (N, P).")
    return pd.DataFrame(values).infer_objects().add_prefix(f"{what} ")


def _by_position(what: str, given: dict[Any, Any]) -> "pd.DataFrame":
    """A table of these columns. pandas itself would align them by their indices."""
    import pandas as pd

    columns = {}
    for name, column in given.items():
        values = to_host(column) if is_array(column) else column
        if getattr(values, "ndim", 1) != 1 or not pd.api.types.is_list_like(values):
            raise InputTypeError(f"The {what} {name!r} must have one value for each subject.")
        columns[name] = pd.Series(values).reset_index(drop=True)
    if len({len(column) for column in columns.values()}) > 1:
        lengths = listing([f"{name} has {len(column):,}" for name, column in columns.items()])
        raise InputError(
            f"The {what}s differ in length: {lengths}. Give each a value for every subject, with "
            "NaN for a missing one."
        )
    return pd.DataFrame(columns)


def _as_numbers(what: str, column: "pd.Series") -> Host | None:
    """None for text and for categories."""
    from pandas.api.types import infer_dtype

    kind = infer_dtype(column.dropna())
    if kind in ("string", "categorical", "mixed", "mixed-integer"):
        return None
    if kind not in ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"):
        raise InputTypeError(f"The {what} {column.name!r} holds {kind}. Convert it to numbers.")
    numbers = column.to_numpy(float, na_value=np.nan)
    if np.isinf(numbers).any():
        raise InputError(f"The {what} {column.name!r} holds infinity. Use NaN for a missing value.")
    return numbers


def _as_levels(what: str, column: "pd.Series") -> tuple[Host, list[str]]:
    """In a category's own order, or else from the most common."""
    counts = column.value_counts(sort=False)
    if column.dtype != "category":
        counts = counts.sort_index(key=lambda index: index.astype(str))
        counts = counts.sort_values(ascending=False, kind="stable")
    levels = counts.index[counts > 0]
    if not 0 < len(levels) <= _MOST_LEVELS:
        raise InputError(
            f"The {what} {column.name!r} is text with {len(levels):,} different values. Group "
            f"them into 2 to {_MOST_LEVELS}, convert it to numbers, or leave it out."
        )
    return levels.astype(object).get_indexer(column.astype(object)), list(map(str, levels))


def variables_by_wave(given: UserArray, n_rows: int, n_waves: int, every_level: bool) -> Variables:
    """Covariates (1 or T, N, P): one set for all waves, or a list with one for each."""
    import pandas as pd

    is_stack = is_array(given) and given.ndim == 3
    is_list = isinstance(given, list | tuple) and len(given) != n_rows
    if not (is_stack or is_list):
        found = variables_of("covariate", given, n_rows, every_level)
        return found._replace(values=found.values[None])
    tables = [_as_table("covariate", one) for one in (to_host(given) if is_stack else given)]
    if [len(table) for table in tables] != [n_rows] * n_waves:
        raise InputError(
            f"The covariates are {len(tables)} sets of {listing([len(t) for t in tables])} rows. "
            f"Pass one set with a row for each of the {n_rows:,} subjects, or {n_waves} such sets."
        )
    if any(set(table) != set(tables[0]) for table in tables):
        raise InputError(
            "The waves have different covariates. Give a covariate one name in all waves, or pass "
            "arrays to match them by position."
        )
    joined = pd.concat(tables, ignore_index=True)
    for name, column in joined.items():
        if column.dtype != "category" and _as_numbers("covariate", column) is None:
            # The first level is the reference, which every wave must have.
            levels = column.value_counts().sort_index(key=lambda index: index.astype(str))
            levels = levels.sort_values(ascending=False, kind="stable").index.tolist()
            lacking = {
                level: sum(not one[name].eq(level).any() for one in tables) for level in levels
            }
            joined[name] = pd.Categorical(column, sorted(levels, key=lacking.__getitem__))
    found = variables_of("covariate", joined, n_waves * n_rows, every_level)
    return found._replace(values=found.values.reshape(n_waves, n_rows, -1))


def as_fitted(given: Variables, names: tuple[str, ...], references: dict[str, str]) -> Host:
    """New values with an indicator for every level, as the columns that a fit had."""
    columns = dict(zip(given.names, np.moveaxis(given.values, -1, 0), strict=True))
    for variable, reference in references.items():
        prefix = f"{variable}: "
        own = [name for name in given.names if name.startswith(prefix)]
        if unseen := sorted(set(own) - {*names, prefix + reference}):
            raise InputError(
                f"The fit has never seen {listing(unseen)}. Recode that as one of its levels, or "
                "as NaN."
            )
        for name in names:
            if own and name.startswith(prefix):
                columns.setdefault(name, 0 * columns[own[0]])
    if lacking := [name for name in names if name not in columns]:
        raise InputError(
            f"The covariates lack {listing(lacking)}. Pass those of the fit, under the same names "
            "and of the same kinds."
        )
    return np.stack([columns[name] for name in names], axis=-1)
