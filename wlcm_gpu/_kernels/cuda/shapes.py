"""What a sweep is compiled for, and how a pass is cut to fit a block's memory and registers."""

import functools
import math
from typing import Literal, NamedTuple, TypeAlias

from ..arithmetic import ROUNDING
from .launching import THREADS, Kernel

Rule: TypeAlias = Literal[
    "PRODUCTS", "NEAREST", "BAYES", "OWN", "ALL", "WEIGHTY", "LABELS", "SHARES", "ITEMS"
]
"""How a row gets its share in each class. sweep.cu describes them."""

_SCORING: tuple[Rule, ...] = ("PRODUCTS", "NEAREST", "BAYES", "OWN")

_SHARED_BYTES = 48 * 1024  # that a block may have on every GPU
_MOST_WORDS = 150  # of a thread's 255 registers, which its arrays may take
# The products that a thread makes of its row at once. With more, it would spill registers.
_MOST_LINES = {"float32": 32, "float64": 16}
_LARGEST_GROUP = 32  # of classes
_MOST_PLANES = 24
_MOST_CLASSES = 2048  # each has its bias in shared memory


class CType(NamedTuple):
    """A dtype in CUDA C++."""

    name: str
    size: int


C_TYPES = {
    "bool": CType("unsigned char", 1),
    "int8": CType("signed char", 1),
    "uint8": CType("unsigned char", 1),
    "int16": CType("short", 2),
    "uint16": CType("unsigned short", 2),
    "int32": CType("int", 4),
    "uint32": CType("unsigned", 4),
    "int64": CType("long long", 8),
    "uint64": CType("unsigned long long", 8),
    "float16": CType("Float16", 2),
    "bfloat16": CType("Bfloat16", 2),
    "float32": CType("float", 4),
    "float64": CType("double", 8),
}


class Form(NamedTuple):
    """What an operation asks of a pass, whatever the rows."""

    rule: Rule
    k: int = 1
    features: tuple[str, ...] = ("x",)  # expressions in the names of `cell` in sweep.cu
    summed: bool = False  # whether each class's features are added up
    sized: bool = False  # and with them its weight, in all and on each item
    offset: bool = False  # whether a score has a term for each answered item
    rank: int = 0  # of the projection through which distances are measured
    greatest: bool = False  # whether the greatest of each feature takes the place of its sum

    @property
    def scores(self) -> bool:
        """Or else it is told the shares."""
        return self.rule in _SCORING

    def refusal(self, real: str) -> str | None:
        """Why no sweep can be built that computes it in this dtype, if none can."""
        if not all(self.features):
            return "no fused kernel knows this family's features"
        if (count := len(self.features)) > _MOST_PLANES:
            return f"{count} features, or levels after the first, are more than {_MOST_PLANES}"
        lines = _MOST_LINES[real]
        if self.rank > lines:
            return f"a rank of {self.rank} is more than {lines} in {real}"
        most = lines if self.rule == "BAYES" else _MOST_CLASSES
        if self.scores and self.k > most:
            return f"{self.k} classes are more than {most} in {real}"
        return None


class Layout(NamedTuple):
    """What a sweep must know of the rows."""

    stored: str
    real: str  # the dtype to compute in
    n_items: int
    gaps: bool
    framed: bool  # whether they have a scale or a shift
    filled: bool


class Tiling(NamedTuple):
    """One compiled sweep: a form on some rows, cut into chunks of items and groups of classes."""

    form: Form
    layout: Layout
    width: int  # items in a tile
    group: int  # classes in registers

    @property
    def counted(self) -> bool:
        """Whether a plane beside the features marks the answers."""
        needed = self.form.sized or (self.form.scores and self.form.offset)
        return bool(self.form.rank) or (self.layout.gaps and needed)

    @property
    def slabs(self) -> int:
        """The blocks that share each tile of one start, each with some items and classes."""
        chunks, groups = self.layout.n_items / self.width, self.form.k / self.group
        return 1 if self.form.scores else math.ceil(chunks) * math.ceil(groups)

    def fields(self) -> dict[str, tuple[int, ...]]:
        """The shape of each result for one start, in the order in which a block writes them."""
        form, k, n_items = self.form, self.form.k, self.layout.n_items
        fields: dict[str, tuple[int, ...]] = {}
        if form.summed:
            fields["totals"] = (k, len(form.features), n_items)
        if form.sized:
            fields |= {"sizes": (k,), "answers": (k, n_items if self.counted else 1)}
        if form.rule in ("NEAREST", "BAYES"):
            fields["objective"] = ()
        if form.rule == "BAYES":
            fields |= {"entropy": (), "won": (k,)}
        return fields

    @property
    def pitch(self) -> int:
        """A row of the tile is an odd number of words, so that rows begin in all banks."""
        in_a_word = max(1, 4 // C_TYPES[self.layout.stored].size)
        words = math.ceil(self.width / in_a_word)
        return (words if words % 2 else words + 1) * in_a_word

    @property
    def shares_pitch(self) -> int:
        """A row's shares are read four at a time."""
        return 1 if self.group == 1 else math.ceil(self.group / 4) * 4

    @property
    def _planes(self) -> int:
        return len(self.form.features) + self.counted

    @property
    def _lines(self) -> int:
        return self.group * max(1, self.form.rank) if self.form.scores else 0

    def fits_shared_memory(self) -> bool:
        """With a little to spare for alignment."""
        stored, real = C_TYPES[self.layout.stored].size, C_TYPES[self.layout.real].size
        arrays = {  # the bytes of each in sweep.cu and common.cu
            "tile": THREADS * self.pitch * stored,
            "shifts": self.width * real,
            "table": self.width * self._planes * self._lines * real,
            "bias": self.form.k * real if self.form.scores else 0,
            "shares": THREADS * self.shares_pitch * real if self.form.summed else 0,
            "offered": THREADS * 8,
        }
        return sum(arrays.values()) + 64 <= _SHARED_BYTES

    def fits_registers(self) -> bool:
        """A sum takes two words: in float32 it has a tile's sum beside it."""
        form, words = self.form, C_TYPES[self.layout.real].size // 4
        # Its score, its share, its size, and the weight that it wins.
        for_each_class = form.scores + form.summed + form.sized + (form.rule == "BAYES")
        reals = self._lines + for_each_class * self.group
        sums = self.group * self._planes * form.summed
        few_lines = self._lines <= _MOST_LINES[self.layout.real]
        return few_lines and words * reals + 2 * sums <= _MOST_WORDS


@functools.cache
def kernel_of(tiling: Tiling) -> Kernel:
    """sweep.cu, with this shape's constants."""
    form, layout = tiling.form, tiling.layout
    constants = {
        "stored": C_TYPES[layout.stored].name,
        "real": C_TYPES[layout.real].name,
        "RULE_NAME": form.rule,
        "FEATURES": ", ".join(f"real({feature})" for feature in form.features),
        "J": layout.n_items,
        "K": form.k,
        "F": len(form.features),
        "RANK": form.rank,
        "WIDTH": tiling.width,
        "G": tiling.group,
        "PITCH": tiling.pitch,
        "SHARES_PITCH": tiling.shares_pitch,
        "ROUNDING_EPSILONS": ROUNDING,
        "GAPS": layout.gaps,
        "FRAMED": layout.framed,
        "FILLED": layout.filled,
        "COUNTED": tiling.counted,
        "SUMMED": form.summed,
        "SIZED": form.sized,
        "GREATEST": form.greatest,
    }
    return Kernel.of("sweep", constants)


@functools.cache
def plan(form: Form, layout: Layout) -> tuple[Tiling, ...]:
    """One launch if all fits or one is enough. Else the first scores, and the second adds up."""
    form = form._replace(k=layout.n_items) if form.rule == "ITEMS" else form
    whole = Tiling(form, layout, layout.n_items, form.k)
    if layout.n_items <= THREADS and whole.fits_registers() and whole.fits_shared_memory():
        return (whole,)
    if not (form.scores and form.summed):
        return (_cut(form, layout),)
    told: Rule = "LABELS" if form.rule == "NEAREST" else "SHARES"
    scoring = form._replace(summed=False, sized=False)
    return _cut(scoring, layout), _cut(form._replace(rule=told, offset=False, rank=0), layout)


def _cut(form: Form, layout: Layout) -> Tiling:
    """Into as few even groups of classes as will fit, and then as few even chunks of items."""
    width = layout.n_items if form.rule == "ITEMS" else 1  # its shares come from the whole row
    tilings = (Tiling(form, layout, width, group) for group in _even_sizes(form.k, _LARGEST_GROUP))
    tiling = next(one for one in tilings if one.fits_registers() and one.fits_shared_memory())
    tilings = (tiling._replace(width=width) for width in _even_sizes(layout.n_items, THREADS))
    return next(one for one in tilings if one.fits_shared_memory())


def _even_sizes(count: int, most: int) -> list[int]:
    """From `most` down: the sizes that cut `count` things into pieces that are nearly alike."""
    return [math.ceil(count / math.ceil(count / size)) for size in range(most, 0, -1)]


def holds_whole_rows(layout: Layout) -> bool:
    """Whether a tile can, beside the shares of a few classes."""
    least = Tiling(Form("ITEMS", layout.n_items, summed=True), layout, layout.n_items, group=8)
    return layout.n_items <= THREADS and least.fits_shared_memory()
