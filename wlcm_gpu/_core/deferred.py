"""Values for each row that a resumed fit has not computed yet, and may never need."""

from collections.abc import Callable
from typing import TypeVar, cast

from .arrays import Array, Host
from .block import Block, Frame, Values
from .place import Place
from .storage import Combined, Storage, Work

T = TypeVar("T")


class DeferredStorage(Storage):
    """A stacked field of a scan that was replayed. The scan is made when its values are needed."""

    def __init__(
        self, scanned: Storage, shape: tuple[int, ...], dtype: str, make: Callable[[], Storage]
    ) -> None:
        """Its rows are split like the `scanned` ones."""
        super().__init__(shape, dtype, scanned.place)
        self.is_distributed, self.first_row = scanned.is_distributed, scanned.first_row
        self._scanned, self.make = scanned, make

    @property
    def compute_place(self) -> Place:
        return self._scanned.compute_place

    @property
    def n_local_rows(self) -> int:
        return self._scanned.n_local_rows

    def everywhere(self, work: Callable[[], T]) -> T:
        return self._scanned.everywhere(work)

    def align(self, array: Array) -> Storage:
        return self._scanned.align(array)

    def block(self, frame: Frame, weights: Storage | None) -> Block:
        return self.make().block(frame, weights)

    def select(self, problems: Host) -> Storage:
        return self.make().select(problems)

    def scan(self, work: Work) -> Combined:
        return self.make().scan(work)

    def take(self, indices: Host) -> Storage:
        return self.make().take(indices)

    def thin(self, step: int) -> Storage:
        return self.make().thin(step)

    def collect(self) -> Values:
        return self.make().collect()


def computed(value: T) -> T:
    """The real storage behind a deferred one, and anything else as it is."""
    return cast(T, value.make()) if isinstance(value, DeferredStorage) else value
