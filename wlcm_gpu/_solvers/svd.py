"""The top-K SVD of a row source: from the Gram matrix for few items, else by block Krylov."""

import enum
from functools import partial
from typing import NamedTuple

import numpy as np

from .._core.arrays import Host
from .._core.rows import Rows
from .._core.tuning import tuned
from .._kernels import classes, products, recoding
from .compacting import compacted, without_empty_items
from .deflation import Multiply, resolve_small, resolved
from .krylov import Eigen, Stopping, all_pairs, top_eigen, top_of_matrix
from .sampling import large_sample

TOLERANCE = 1e-3  # gives the exact SVD's labels on the paper's settings (benchmarks.accuracy)
MAX_PASSES = 200  # pure noise, the hardest case, takes about a quarter of these


class _Route(enum.Enum):
    GRAM = enum.auto()  # one pass for R'R, and all of its eigenvectors
    KRYLOV_ON_GRAM = enum.auto()  # only the top ones, where J is not far below N
    KRYLOV = enum.auto()  # a pass for each product with R'R


class Spectrum(NamedTuple):
    """R̂ = U Σ V' in the frame's scale, with U = X projection' + offset.

    Directions whose singular value is numerically zero are all zeros.
    """

    values: Host  # (B, k)
    next_value: Host  # (B,): roughly the one after those, and no more than it
    vectors: Host  # (B, k, J)
    projection: Host  # (B, k, J)
    offset: Host  # (B, 1, k)
    embedding: Rows  # the rows of U - offset, if they were asked for
    solver: str
    converged: bool
    dtype: str

    def first(self, count: int) -> "Spectrum":
        """The first directions, of one whose embedding was asked for."""
        if count >= self.values.shape[1]:
            return self
        return self._replace(
            values=self.values[:, :count],
            next_value=self.values[:, count],
            vectors=self.vectors[:, :count],
            projection=self.projection[:, :count],
            offset=self.offset[..., :count],
            embedding=self.embedding.scan(products.leading, count).rows,
        )

    def of_rank(self, rank: Host) -> "Spectrum":
        """Without the directions past each problem's rank (B,)."""
        kept = np.arange(self.values.shape[1]) < rank[:, None]
        if kept.all():
            return self
        embedding = self.embedding
        if not embedding.context.view:  # or else it was not asked for, and these are the rows
            embedding = embedding.scan(recoding.scaled_leading, kept[:, None].astype(float)).rows
        return self._replace(
            values=self.values * kept,
            vectors=self.vectors * kept[..., None],
            projection=self.projection * kept[..., None],
            offset=self.offset * kept[:, None],
            embedding=embedding,
        )

    def expand(self, points: Host) -> Host:
        """Points (B, m, r) in the embedding's first r columns, as rows of the rank-r R̂."""
        r = points.shape[2]
        return ((points + self.offset[..., :r]) * self.values[:, None, :r]) @ self.vectors[:, :r]


class Average(NamedTuple):
    """The mean row (B, 1, J) in the frame's units, and the weight (B, 1, 1) of all rows."""

    row: Host
    weight: Host


def top_svd(
    rows: Rows,
    k: int,
    rng: np.random.Generator,
    tol: float = TOLERANCE,
    max_passes: int = MAX_PASSES,
    *,
    guess: Host | None = None,
    embed: bool = True,
    shifted: bool = True,
    average: Average | None = None,
) -> Spectrum:
    """The top k singular triplets of the rows, each row counted by its weight.

    `guess` (B or 1, k, J) may hold rough right singular vectors. Unless `shifted`, this is the
    SVD of what the kernels see, without the frame's shift added back. An `average` that is
    known spares a pass.
    """
    if rows.is_sparse and (narrow := without_empty_items(rows, least=k)):
        guess = None if guess is None else guess[..., narrow.items]
        found = top_svd(narrow.rows, k, rng, tol, max_passes, guess=guess, embed=embed)
        vectors, projection = narrow.padded(found.vectors), narrow.padded(found.projection)
        return found._replace(vectors=vectors, projection=projection)
    k = min(k, rows.n_items, rows.n_rows)
    width = k + 1 + k // 12  # the further vectors show the gap, and find what a start lacks
    route = _cheapest_route(rows, width)
    rows = compacted(rows) if route is _Route.KRYLOV else rows
    # A checkpoint holds no products, so a resumed fit would make every pass again to get them.
    keep_products = embed and not rows.monitor.journal.is_kept
    operator = _Operator(rows, shifted, average, keep_products)

    def report(residual: float) -> None:
        rows.monitor.report("residual", lambda: residual, rows.n_rows)

    is_cheap = _pass_is_cheap(rows, width)
    stopping = Stopping(tol, 4 * rows.frame.eps, 0.0, max_passes, is_cheap, report)

    def solve(multiply: Multiply, mean: Host | None, floor: Host | float = 0.0) -> Eigen:
        if route is not _Route.KRYLOV:
            identity = np.tile(np.eye(rows.n_items), (rows.n_problems, 1, 1))
            return all_pairs(multiply(identity), mean).top(k)
        start = _start(rows, k, width, rng, guess)
        return top_eigen(multiply, start, mean, k, stopping._replace(floor=floor), rng)

    if route is _Route.KRYLOV:
        solving = partial(solve, operator.multiply, operator.mean)
        eigen = rows.monitor.journal.finished("krylov", (rows.outline, k, guess), solving, rng)
    elif route is _Route.GRAM:
        eigen = all_pairs(operator.matrix(), operator.mean).top(k)
    else:
        start, stopping = _random_start(rows, width, rng), stopping._replace(max_steps=MAX_PASSES)
        eigen = top_of_matrix(operator.matrix(), start, operator.mean, k, stopping, rng)
    if not resolved(eigen, rows.frame.dtype, tol).all():
        if rows.can_widen:
            wide = rows.widened()
            return top_svd(wide, k, rng, tol, max_passes, guess=guess, embed=embed, shifted=shifted)
        eigen = resolve_small(rows, eigen, operator.multiply, operator.mean, solve, tol)

    values, vectors, turn = _triplets(eigen, operator.mean)
    projection = turn @ eigen.vectors
    mixing = None if eigen.mixing is None else turn @ eigen.mixing
    return Spectrum(
        values=values,
        next_value=eigen.next_root,
        vectors=vectors,
        projection=projection,
        offset=operator.offset(turn @ (eigen.along_mean * eigen.roots)[..., None], projection),
        embedding=operator.embedding(projection, mixing) if embed else rows,
        solver="krylov" if route is _Route.KRYLOV else "gram",
        converged=eigen.converged and tol >= rows.frame.eps,
        dtype=rows.frame.dtype,
    )


class _Operator:
    """R'R as C + m m'. With a shift, C belongs to the exactly centred rows; without, m is None."""

    def __init__(
        self, rows: Rows, shifted: bool, average: Average | None, keep_products: bool
    ) -> None:
        self._rows = rows
        self._products: list[Rows] | None = [] if keep_products else None
        self.mean: Host | None = None
        if shifted and rows.frame.shift is not None:
            if average is None:
                sums = rows.scan(classes.item_sums)
                average = Average(sums.totals / sums.answers, sums.answers)
            self._residue, self._weight = average  # the shift is only near the mean
            self.mean = np.sqrt(self._weight) * (rows.frame.shift + self._residue)

    def matrix(self) -> Host:
        """C, in one pass."""
        gram = self._rows.scan(products.gram, width=self._rows.n_items).total
        return gram if self.mean is None else gram - self._weight * self._residue.mT * self._residue

    def multiply(self, block: Host) -> Host:
        """block C, in one pass. Each X block' is kept while that spares the pass that forms U."""
        rows, width = self._rows, block.shape[1]
        if self._products is not None:
            kept_values = width * (len(self._products) + 1) * rows.n_rows * rows.n_problems
            if kept_values > max(2**21, rows.n_stored // 128):
                self._products = None
        found = rows.scan(products.gram_product, block, self._products is not None, width=width)
        if self._products is not None:
            self._products.append(found.products)
        if self.mean is None:
            return found.images
        return found.images - self._weight * (block @ self._residue.mT) * self._residue

    def embedding(self, projection: Host, mixing: Host | None) -> Rows:
        """X projection'. `mixing` gives the projection in terms of the blocks multiplied."""
        if mixing is None or not self._products:
            self._products = None
            return self._rows.scan(products.project, projection, width=projection.shape[1]).rows
        first, *others = self._products
        beside = [other.blockwise for other in others]
        return first.scan(products.combine, mixing.mT, *beside, width=mixing.shape[2]).rows

    def offset(self, along_mean: Host, projection: Host) -> Host:
        """U - X projection', given m' projection."""
        if self.mean is None:
            return np.zeros_like(along_mean.mT)
        return along_mean.mT / np.sqrt(self._weight) - self._residue @ projection.mT


def _cheapest_route(rows: Rows, width: int) -> _Route:
    tuning = tuned().svd
    n, j = rows.n_rows, rows.n_items
    gram, python = n * j * (j / 2 + tuning.read_cost), tuning.step_cost / rows.n_problems
    krylov = tuning.krylov_passes * (n * j * (2 * width + tuning.read_cost) + python)
    if j < 4 * width or gram + tuning.eigh_cost * j**3 < krylov:
        return _Route.GRAM
    on_gram = tuning.krylov_passes * (j * j * (width + tuning.read_cost) + python)
    return _Route.KRYLOV_ON_GRAM if gram + on_gram < krylov else _Route.KRYLOV


def _pass_is_cheap(rows: Rows, width: int) -> bool:
    on_device = rows.in_memory and not rows.place.on_host
    return on_device or rows.n_stored // rows.n_problems * 2 * width < tuned().svd.cheap_pass


def _random_start(rows: Rows, width: int, rng: np.random.Generator) -> Host:
    """Vectors of about length 1, the same for all problems."""
    reach = (3 / rows.n_items) ** 0.5
    return np.repeat(rng.uniform(-reach, reach, (1, width, rows.n_items)), rows.n_problems, axis=0)


def _start(rows: Rows, k: int, width: int, rng: np.random.Generator, guess: Host | None) -> Host:
    """Random vectors, the first k of them near the answer for a sample of the rows."""
    tuning = tuned().svd
    start = _random_start(rows, width, rng)
    step = max(tuning.warm_step, rows.n_rows // tuning.warm_rows)
    large = rows.n_rows * rows.n_items >= tuning.warm_from and rows.n_rows >= 32 * width * step
    plain = rows.weights is None and rows.context.view is None
    if guess is None and large and plain and rows.shortcuts.take("warm start"):
        some = large_sample(rows, rows.n_rows // step, rng)
        guess = top_svd(some, k, rng, tol=0.05, max_passes=3, embed=False).vectors
    if guess is not None:
        # Some noise stays in, so that a direction which the sample lacks can still grow.
        start[:, : guess.shape[1]] = guess + 0.05 * start[:, : guess.shape[1]]
    return start


class _Triplets(NamedTuple):
    values: Host  # Σ
    vectors: Host  # V'
    turn: Host  # turns the Ritz vectors into the projection onto U


def _triplets(eigen: Eigen, mean: Host | None) -> _Triplets:
    """The products already made give Ũ'R for Ũ = R Ṽ / roots.

    Its SVD makes U'R = ΣV' exact, and V more accurate than Ṽ, without another pass.
    """
    kept = eigen.roots > 1e-15 * eigen.roots[:, :1]
    inverse = np.where(kept, 1 / eigen.roots, 0)
    reduced = eigen.images * inverse[..., None]
    if mean is not None:
        reduced += np.where(kept, eigen.along_mean, 0)[..., None] * mean
    right, values, left = np.linalg.svd(reduced.mT, full_matrices=False)
    vectors = right.mT
    peaks = np.take_along_axis(vectors, np.abs(vectors).argmax(axis=2, keepdims=True), axis=2)
    signs = np.where(kept[..., None], np.sign(peaks), 0)  # each V's largest entry is positive
    return _Triplets(np.where(kept, values, 0), vectors * signs, signs * left * inverse[:, None])
