"""One shard of rows on each rank of a torch.distributed group.

Every rank runs the same solver on the same sums, so the ranks take the same steps. Each step
begins with an exchange in which a rank that has failed tells the others. A usual pass then needs
only to add up its sums.
"""

import hashlib
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, TypeVar, cast

import numpy as np

from .._core.arrays import Array, Host, Shape
from .._core.block import Values
from .._core.errors import InputError
from .._core.place import HOST, Place
from .._core.results import Result
from .._core.storage import Combined, Storage, Work, merged
from .combining import SumKeeper
from .group import Group
from .local import LocalStorage
from .pieces import join_pieces, own_piece

T = TypeVar("T")


class _Outline(NamedTuple):
    """A shard's result, less what is too large to pickle."""

    kind: type[Result]
    summed: dict[str, Shape]
    others: dict[str, Host]  # the fields that are neither summed nor stacked
    stacked: dict[str, Host]  # with no rows

    def mark(self) -> int:
        """A number that stands for all but the values of `others`."""
        stacked = {name: (rows.shape, rows.dtype.name) for name, rows in self.stacked.items()}
        form = self.kind, self.summed, list(self.others), stacked
        return int.from_bytes(hashlib.blake2b(repr(form).encode(), digest_size=7).digest())


class _Scanned(NamedTuple):
    """A shard's result."""

    outline: _Outline
    sums: object  # end to end, as the group adds them; None without any
    stacked: dict[str, Storage]


class ShardedStorage(Storage):
    """The ranks' rows, one shard after another in the order of the ranks."""

    is_distributed = True

    def __init__(
        self,
        shard: Storage,
        group: Group,
        heights: list[int],
        dtype: str = "",
        known: dict[int, _Outline] | None = None,
    ) -> None:
        shape = shard.n_problems, sum(heights), shard.n_items
        super().__init__(shape, dtype or shard.dtype, shard.place)
        self.first_row, self.is_sparse = sum(heights[: group.rank]), shard.is_sparse
        self.shard = cast(LocalStorage, shard).starting_at(self.first_row)
        self._group, self._heights, self.is_first_process = group, heights, group.rank == 0
        self._known = {} if known is None else known  # outlines by mark, the same on all ranks

    @property
    def n_local_rows(self) -> int:
        return self.shard.n_rows

    def everywhere(self, work: Callable[[], T]) -> T:
        result, _ = self._group.attempt(lambda: (work(), 0))
        return result

    def from_first_process(self, work: Callable[[], T]) -> T:
        return self._group.from_first(work)

    def align(self, array: Array) -> "ShardedStorage":
        return ShardedStorage(
            self.shard.align(array), self._group, self._heights, known=self._known
        )

    def collect(self) -> Values:
        return self.shard.collect()

    def scan(self, work: Work) -> Combined:
        own, marks = self._group.attempt(lambda: self._scan_shard(work))
        outline = self._agreed(own.outline, marks)
        on_host = outline.others | self._added(own.sums, outline.summed)
        stacked: dict[str, Storage] = {
            name: self.align(cast(Array, own.stacked[name].collect()) if own.stacked else empty)
            for name, empty in outline.stacked.items()
        }
        return Combined(outline.kind, on_host, stacked)

    def _scan_shard(self, work: Work) -> tuple[_Scanned, int]:
        args = tuple(_own(arg) if isinstance(arg, Storage) else arg for arg in work.args)
        work = work._replace(args=args, weights=work.weights and _own(work.weights))
        in_place = self._group.talks_through(self.place) and self.place.has_float64
        keeper = SumKeeper(self.place) if in_place else None
        own = self.shard.scan(work, keeper)
        how = own.kind.combinations
        fetched = {name: value for name, value in own.on_host.items() if how[name] == "summed"}
        sums: Mapping[str, Array] = keeper.sums if keeper else fetched
        outline = _outline(own, {name: tuple(value.shape) for name, value in sums.items()})
        place = self.place if keeper else HOST
        with place.active():
            operand = self._group.operand(_end_to_end(sums.values(), place)) if sums else None
        return _Scanned(outline, operand, own.stacked), outline.mark()

    def _agreed(self, own: _Outline, marks: list[int]) -> _Outline:
        """The outline of all shards. They are pickled only if the marks do not tell enough.

        An empty shard runs no kernel, so it learns each outline from the others, once.
        """
        marks_with_rows = list(itertools.compress(marks, self._heights))
        mark, all_agree = marks_with_rows[0], len(set(marks_with_rows)) == 1
        if all_agree and mark in self._known:
            return self._known[mark]
        if all_agree and all(self._heights) and not own.others:
            return own
        outlines = list(itertools.compress(self._group.share(own), self._heights))
        first = outlines[0]
        forms = [(one.kind, one.summed, list(one.stacked)) for one in outlines]
        if any(form != forms[0] for form in forms):
            raise InputError("The ranks are at different steps. Pass all of them the same options.")
        if not first.others:
            self._known[mark] = first
        return first._replace(others=merged(first.kind, [outline.others for outline in outlines]))

    def _added(self, own: object, shapes: dict[str, Shape]) -> dict[str, Host]:
        """The sums over the ranks, by one collective."""
        if not shapes:
            return {}
        ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
        operand = self._group.operand(np.zeros(ends[-1])) if own is None else own
        totals = np.split(self._group.add(operand), ends[:-1])
        return {name: t.reshape(shapes[name]) for name, t in zip(shapes, totals, strict=True)}

    def take(self, indices: Host) -> Storage:
        wanted = np.unique(indices)
        _, pieces = self._group.exchange(lambda: (None, own_piece(self.shard, wanted)))
        return join_pieces(pieces, wanted, indices, self.place)

    def thin(self, step: int) -> "ShardedStorage":
        def thin_shard() -> tuple[Storage, int]:
            thinned = self.shard.thin(step)
            return thinned, thinned.n_rows

        thinned, heights = self._group.exchange(thin_shard)
        return ShardedStorage(thinned, self._group, heights, self.dtype, self._known)


def _own(storage: Storage) -> Storage:
    return storage.shard if isinstance(storage, ShardedStorage) else storage


def _end_to_end(arrays: Iterable[Array], place: Place) -> Array:
    """A new float64 vector."""
    xp = place.xp
    return xp.concat([xp.reshape(xp.astype(one, xp.float64, copy=False), (-1,)) for one in arrays])


def _outline(own: Combined, summed: dict[str, Shape]) -> _Outline:
    how = own.kind.combinations
    return _Outline(
        own.kind,
        summed=summed,
        others={name: value for name, value in own.on_host.items() if how[name] != "summed"},
        stacked={
            name: np.empty((rows.n_problems, 0, rows.n_items), rows.dtype)
            for name, rows in own.stacked.items()
        },
    )
