"""A row source: a storage, and the context in which kernels see it."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeVar, TypeVarTuple, cast

import numpy as np

from .arrays import Array, Host
from .block import Block, Frame
from .checks import compute_dtype
from .csr import Csr
from .deferred import computed
from .errors import CompileError, NonFiniteError
from .monitor import Monitor
from .place import dense_on_host, to_host
from .results import Combination, R, Result
from .storage import Combined, Held, Storage, Work
from .twins import (
    Fallible,
    Lookup,
    Operation,
    Traits,
    Twins,
    devices_of,
    find,
    give_up,
    open_entries,
)

T = TypeVar("T")
Args = TypeVarTuple("Args")


class View(NamedTuple):
    """Scans see `transform(block, *args)` in place of each block."""

    transform: Callable[..., Block]
    args: tuple[object, ...]
    n_items: int
    storage: str  # as in `Traits`


class Context(NamedTuple):
    """All about a source but its values."""

    frame: Frame
    twins: Twins
    monitor: Monitor
    weights: Storage | None = None  # (B, N, 1)
    is_responses: bool = False  # whether a scan counts as a pass over R
    view: View | None = None
    side: Storage | None = None  # (1, N, m): other variables of the rows, for a prior


class Rows:
    """B matrices of N rows and J items, read a block at a time.

    A source never changes: its methods return new ones that share the storage.
    """

    def __init__(self, storage: Storage, context: Context) -> None:
        # A shift would fill the zeros of sparse rows, and the kernels would pass over it.
        assert context.frame.shift is None or context.frame.gaps or not storage.is_sparse
        self.storage, self.context = storage, context
        self.frame, self.monitor, self.place = context.frame, context.monitor, storage.place
        self.n_rows, self.shortcuts = storage.n_rows, context.monitor.shortcuts
        self.n_items = context.view.n_items if context.view else storage.n_items
        weights = context.weights or storage  # B sets of them make B problems out of one
        self.n_problems = max(storage.n_problems, weights.n_problems)

    @staticmethod
    def of(storage: Storage, twins: Twins, monitor: Monitor) -> "Rows":
        """The stored values as they are, computed in the narrowest float that holds them."""
        narrow = compute_dtype(storage.dtype) == "float32" or not storage.place.has_float64
        return Rows(storage, Context(Frame("float32" if narrow else "float64"), twins, monitor))

    def scan(
        self,
        kernel: Callable[[Block, *Args], R],
        *args: *Args,
        width: int = 0,
        planes: int = 0,
        sums: int = 1,
        least_rows: int = 0,
        threaded: bool = False,
    ) -> R:
        """Call the kernel, or a fused twin of it, on every block, and combine the results.

        NumPy arguments are sent to the device once, floats in the frame's dtype. `width` is the
        most values that the kernel holds for one row, where that may exceed J. `planes` is the
        number of functions of the cells that it holds beside the cells. `sums` is as in `Held`.
        Pass `least_rows` if the kernel takes many small steps, whatever its block's height; and
        `threaded` if its time goes to steps that NumPy takes on one core.
        """
        held = Held(0, planes, width, sums, least_rows)

        def run() -> Combined:
            return self._falling_back(lambda: self._scan(kernel, args, held, threaded))

        if self.monitor.journal.is_kept:
            name = getattr(kernel, "__name__", "scan")
            combined = self.monitor.journal.scan(name, (self.outline, args), self.storage, run)
            self._note_kernel(kernel, self._lookup(kernel, args))  # even if it was replayed
        else:
            combined = run()

        how = combined.kind.combinations
        self.check_finite([v for name, v in combined.on_host.items() if how[name] == "summed"])
        fields: dict[str, object] = {**dict.fromkeys(how), **combined.on_host}
        for name, storage in combined.stacked.items():
            fields[name] = self._derived(storage, self.context.weights)
        return cast(R, combined.kind(**fields))

    @property
    def outline(self) -> tuple[object, ...]:
        """What a journal knows these rows by: all that the host holds of them."""
        shape, view = (self.n_problems, self.n_rows, self.n_items), self.context.view
        return shape, self.frame, self.context.weights is None, view and view.args

    def _scan(
        self, kernel: Callable[..., Result], args: tuple[object, ...], held: Held, threaded: bool
    ) -> Combined:
        args = tuple(map(computed, args))
        context, lookup = self.context, self._lookup(kernel, args)
        twin = lookup.twin
        run = cast(Callable[..., Result], twin.kernel if twin else kernel)
        all_args: tuple[object, ...] = args
        cells = self.storage.values_per_row
        if view := context.view:
            run = functools.partial(_through, view.transform, len(view.args), run)
            all_args = (*map(computed, view.args), *args)
            cells = view.n_items if view.storage != "operator" else cells
        if self._opener.twin and not twin:
            lookup = self._opener
            run = functools.partial(_opening_with, self._opener.twin.kernel, run)
        tiled = twin is not None and twin.tiled and (view is None or view.storage == "filled")
        held = held._replace(cells=max(cells, self.storage.values_per_row))
        weights = computed(context.weights)
        work = Work(run, all_args, self.frame, weights, self.n_problems, held, tiled, threaded)
        combined = self.storage.scan(work)
        self._note_pass(kernel, lookup)
        return combined

    def check_finite(self, sums: list[Host]) -> None:
        """A bad cell or an overflow shows in the sums of any pass."""
        if not all(np.isfinite(values).all() for values in sums):
            raise NonFiniteError(
                f"The responses overflow {self.frame.dtype}. Divide them by a common factor."
            )

    def call(self, operation: Callable[[Block, *Args], T], *args: *Args) -> T:
        """Call an operation, or its twin, on all rows at once. They must be in memory."""

        def attempt() -> T:
            twin = self._lookup(operation, args).twin
            return cast(T, (twin.kernel if twin else operation)(self.block(), *args))

        return self._falling_back(attempt)

    def _falling_back(self, attempt: Callable[[], T]) -> T:
        """A second attempt is made without twins, if one fails to compile in any process."""
        twins = self.context.twins
        shared = twins.on_every_rank if twins and isinstance(twins, Fallible) else None
        try:
            return shared(attempt) if shared and not self.storage.is_distributed else attempt()
        except CompileError as error:
            give_up(twins, error)
            self.monitor.without_twins = str(error)
        return attempt()

    def has_twin(self, operation: Operation) -> bool:
        """Whether a fused kernel can do this to these rows."""
        return any(twin.suits(self._traits) for twin in self.context.twins.get(operation, ()))

    def _lookup(self, operation: Operation, args: tuple[object, ...]) -> Lookup:
        twins = self.context.twins
        return find(twins, operation, self._traits, args) if operation in twins else Lookup()

    @property
    def _opener(self) -> Lookup:
        if not self.absent_is_gap:
            return Lookup()
        return find(self.context.twins, open_entries, self._stored_traits, ())

    @functools.cached_property
    def _traits(self) -> Traits:
        if (view := self.context.view) is None:
            return self._stored_traits
        return self._stored_traits._replace(
            storage=view.storage,
            dtype=self.frame.dtype,
            gaps=False,
            as_stored=view.storage == "dense",
        )

    @functools.cached_property
    def _stored_traits(self) -> Traits:
        storage, frame, device = self.storage, self.frame, self.storage.compute_place.kind
        size = self.n_items, self.n_problems * self.n_rows
        layout = "sparse" if storage.is_sparse else "dense"
        plain = storage.dtype == frame.dtype and frame.is_plain
        return Traits(device, layout, storage.dtype, frame.gaps, *size, frame.dtype, plain)

    def _note_pass(self, operation: Operation, lookup: Lookup) -> None:
        self.monitor.tick(self.context.is_responses)
        self._note_kernel(operation, lookup)

    def _note_kernel(self, operation: Operation, lookup: Lookup) -> None:
        if not self.context.is_responses:
            return
        if lookup.twin:
            self.monitor.note_kernel(operation, self.frame.dtype, None)
        elif self._traits.device in devices_of(self.context.twins):  # not a GPU's copy on the host
            refusal = lookup.refusal or "no fused kernel takes these rows with these arguments"
            self.monitor.note_kernel(operation, self.frame.dtype, refusal)

    # The rows themselves

    @property
    def blockwise(self) -> Array:
        """As an argument of a scan over rows that are split alike: each block's share of these."""
        return cast(Array, self.storage)

    def block(self) -> Block:
        """All rows as one block, without a copy. They must be in memory."""
        return self.storage.block(self.frame, computed(self.context.weights))

    def collect(self) -> Array:
        """This process's dense rows as one array (B, n, J)."""
        return cast(Array, self.storage.collect())

    def on_host(self) -> Host:
        """The same in NumPy. Sparse rows are made dense, with NaN for any gaps."""
        values = self.storage.collect()
        if isinstance(values, Csr):
            return dense_on_host(values, np.nan if self.frame.gaps else 0)
        return to_host(values)

    def take(self, indices: Host) -> "Rows":
        """Stored rows (B or 1, m) with their weights and side columns, in this process's memory."""
        return self._part(indices, lambda storage: storage.take(indices))

    def thin(self, step: int) -> "Rows":
        """Every step-th stored row, with its weight, left where it lives."""
        return self._part(np.arange(0, self.n_rows, step), lambda storage: storage.thin(step))

    def _part(self, indices: Host, cut: Callable[[Storage], Storage]) -> "Rows":
        self.monitor.note_read(self.storage.rows_read(indices) / self.n_rows)
        weights, side = (one and cut(one) for one in (self.context.weights, self.context.side))
        context = Context(self.frame, self.context.twins, self.monitor, weights, side=side)
        return Rows(cut(self.storage), context)

    def select(self, problems: Host) -> "Rows":
        """Some of the B problems. The rows must be dense and in memory."""
        if len(problems) == self.n_problems:
            return self
        frame, weights = self.frame, self.context.weights
        frame = frame._replace(
            scale=None if frame.scale is None else frame.scale[problems],
            shift=None if frame.shift is None else frame.shift[problems],
        )
        context = Context(
            frame, self.context.twins, self.monitor, weights and weights.select(problems)
        )
        return Rows(self.storage.select(problems), context)

    def align(self, array: Array) -> "Rows":
        """An array (B, n, width) of this process's rows, as a source that is split like this."""
        return self._derived(self.storage.align(array), None)

    def _derived(self, storage: Storage, weights: Storage | None) -> "Rows":
        rows = Rows.of(storage, self.context.twins, self.monitor)
        return rows if weights is None else rows.using(weights=weights)

    @property
    def in_memory(self) -> bool:
        """Whether this process holds all the rows."""
        return not (self.storage.is_streamed or self.storage.is_distributed)

    @property
    def is_sparse(self) -> bool:
        """Whether only some entries are stored."""
        return self.storage.is_sparse

    @property
    def absent_is_zero(self) -> bool:
        """Whether there are answers of 0 that are not stored, and that no kernel sees as cells."""
        return self.is_sparse and not self.frame.gaps

    @property
    def absent_is_gap(self) -> bool:
        """Whether only the answers are stored."""
        return self.is_sparse and self.frame.gaps

    @property
    def can_shift(self) -> bool:
        """Whether the items can be centred. Rows that cannot be need more digits instead."""
        return not self.absent_is_zero

    @property
    def n_stored(self) -> int:
        """The values that a pass multiplies, for all B problems."""
        return self.storage.n_stored * self.n_problems // self.storage.n_problems

    # The context

    def using(self, weights: Storage | None) -> "Rows":
        """The same rows under these weights."""
        return Rows(self.storage, self.context._replace(weights=weights))

    @property
    def weights(self) -> "Rows | None":
        """(B, N, 1), or None if every row counts once."""
        return None if self.context.weights is None else self._derived(self.context.weights, None)

    def weighted(self, weights: "Rows | None") -> "Rows":
        """The same rows under other weights, or none."""
        return self.using(None if weights is None else weights.storage)

    @property
    def side(self) -> "Rows | None":
        """(1, N, m): the rows' other variables, if they have any."""
        return None if self.context.side is None else self._derived(self.context.side, None)

    def beside(self, side: "Rows") -> "Rows":
        """The same rows with side columns, which are split as they are."""
        return Rows(self.storage, self.context._replace(side=side.storage))

    def in_frame(self, frame: Frame) -> "Rows":
        """The same rows in other units."""
        return Rows(self.storage, self.context._replace(frame=frame))

    def in_units(self, scale: Host | None, shift: Host | None) -> "Rows":
        """The same rows, in the same precision, with another scale and shift."""
        return self.in_frame(self.frame._replace(scale=scale, shift=shift))

    @property
    def can_widen(self) -> bool:
        """Whether `widened` gains precision."""
        return self.frame.dtype == "float32" and self.place.has_float64

    def widened(self) -> "Rows":
        """The same rows, computed in float64 if the device has it."""
        return self.in_frame(self.frame._replace(dtype="float64")) if self.can_widen else self

    def view(
        self,
        transform: Callable[[Block, *Args], Block],
        *args: *Args,
        n_items: int | None = None,
        storage: str = "dense",
    ) -> "Rows":
        """The same rows, which scans see as `transform(block, *args)`, with `n_items` items.

        `storage` says what kind of values the transform makes, as in `Traits`. A view of sparse
        rows may be an operand that has only the products, unless it is "masked".
        """
        if self.is_sparse and storage != "masked":
            storage = "operator"
        view = View(transform, args, n_items or self.n_items, storage)
        if earlier := self.context.view:
            both = functools.partial(_through, earlier.transform, len(earlier.args), transform)
            view = view._replace(transform=both, args=(*earlier.args, *args))
        return Rows(self.storage, self.context._replace(view=view))


class Stacked:
    """A field of a kernel's result with some values for each row, (B, n, width).

    A scan makes a source of it, which stays where the rows are and shares their weights.
    """

    combination: ClassVar[Combination] = "stacked"

    if TYPE_CHECKING:

        def __get__(self, record: object, owner: object) -> Rows: ...
        def __set__(self, record: object, value: Array | None) -> None: ...


def _opening_with(opener: Any, kernel: Callable[..., T], block: Block, *args: object) -> T:
    return kernel(block._replace(opener=opener), *args)


def _through(
    transform: Callable[..., Block],
    n_args: int,
    kernel: Callable[..., T],
    block: Block,
    *args: object,
) -> T:
    return kernel(transform(block, *args[:n_args]), *args[n_args:])
