"""The results of kernels that have only one thing to say."""

from .._core.results import Greatest, Result, Summed
from .._core.rows import Stacked


class Total(Result):
    """One sum over the rows."""

    total: Summed


class Largest(Result):
    """One maximum over the rows."""

    value: Greatest


class PerRow(Result):
    """Some values for each row."""

    rows: Stacked


class CheckedRows(Result):
    """Some values for each row, and their sum, by which a scan notices a NaN among them."""

    rows: Stacked
    check: Summed
