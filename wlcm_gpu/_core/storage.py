"""The interface of a kind of storage: it runs a kernel on each block, and combines the results."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from .arrays import Array, Host
from .block import Block, Frame, Values
from .place import Place
from .results import Result

T = TypeVar("T")


class Held(NamedTuple):
    """What a portable kernel holds for one row of one problem."""

    cells: int  # as stored, or as a view shows them if that is more
    planes: int  # functions of those
    width: int  # the most other values
    sums: int = 1  # not for a row: how many its result has for each item and class
    least_rows: int = 0  # of a block on a CPU, as far as memory allows


class Work(NamedTuple):
    """One pass. A storage among the arguments is cut into the same blocks as the rows."""

    kernel: Callable[..., Result]
    args: tuple[object, ...]
    frame: Frame
    weights: "Storage | None"  # (B, N, 1)
    n_problems: int
    held: Held
    tiled: bool  # whether the kernel widens nothing in memory, and so takes large blocks
    threaded: bool = False  # whether NumPy's blocks are to be shared among threads


class Combined(NamedTuple):
    """The fields of the blocks' results, combined."""

    kind: type[Result]
    on_host: dict[str, Host]
    stacked: dict[str, "Storage"]


def merged(kind: type[Result], parts: Sequence[dict[str, Host]]) -> dict[str, Host]:
    """The host's fields from consecutive parts of the rows, combined in their order."""
    merge: dict[str, Callable[[list[Host]], Host]] = {
        "summed": lambda values: np.sum(values, axis=0),
        "greatest": lambda values: np.max(values, axis=0),
        "gathered": lambda values: np.concatenate(values, axis=1),
    }
    how = kind.combinations
    return {name: merge[how[name]]([part[name] for part in parts]) for name in parts[0]}


class Storage(ABC):
    """B matrices of N rows and J items, which never change."""

    is_sparse = False
    is_streamed = False  # whether each pass reads the rows from a store
    is_distributed = False  # whether the rows lie in several processes
    may_be_masked = False  # whether even integers can turn out to have gaps
    is_first_process = True  # of those that run the fit side by side; it alone writes
    first_row = 0  # the index of this process's first row

    def __init__(self, shape: tuple[int, ...], dtype: str, place: Place) -> None:
        self.n_problems, self.n_rows, self.n_items = shape
        self.dtype = dtype
        self.place = place  # where taken rows and aligned arrays go

    @property
    def compute_place(self) -> Place:
        """Where kernels run."""
        return self.place

    @property
    def n_local_rows(self) -> int:
        """The rows that this process answers for."""
        return self.n_rows

    @property
    def n_stored(self) -> int:
        """The values held, or where that is not known, B x N x J."""
        return self.n_problems * self.n_rows * self.n_items

    @property
    def values_per_row(self) -> int:
        """Stored for one problem, on average."""
        return self.n_items

    def everywhere(self, work: Callable[[], T]) -> T:
        """The result of work on this process's own input. If it fails in one, all raise."""
        return work()

    def from_first_process(self, work: Callable[[], T]) -> T:
        """The result of work that only the first process does. If it fails, all raise."""
        return work()

    def rows_read(self, indices: Host) -> int:
        """How many rows must be read from a store to take these."""
        return 0

    def block(self, frame: Frame, weights: "Storage | None") -> Block:
        """All rows as one block. Only for rows in this process's memory."""
        raise NotImplementedError

    def select(self, problems: Host) -> "Storage":
        """Some of the B problems. Only for dense rows in this process's memory."""
        raise NotImplementedError

    @abstractmethod
    def scan(self, work: Work) -> Combined:
        """Run the kernel on every block."""

    @abstractmethod
    def take(self, indices: Host) -> "Storage":
        """Rows (B or 1, m), in this process's memory."""

    def thin(self, step: int) -> "Storage":
        """Every step-th row of the whole matrix. Distributed rows stay where they are."""
        return self.take(np.arange(-self.first_row % step, self.n_rows, step)[None])

    @abstractmethod
    def align(self, array: Array) -> "Storage":
        """An array (B, n_local_rows, width), split like these rows."""

    @abstractmethod
    def collect(self) -> Values:
        """This process's rows, all at once."""
