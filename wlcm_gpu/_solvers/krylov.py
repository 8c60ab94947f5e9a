"""Block Lanczos for the top eigenvectors of C + m m', where C is known through its products.

Vectors are rows: a block is (B, b, J). Everything here is small, float64 and on the host.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from .._core.arrays import Host
from .._core.threads import in_parallel, thread_limit
from .._core.tuning import tuned

T = TypeVar("T")
_TINY = np.finfo(float).tiny


class Eigen(NamedTuple):
    """Ritz pairs, largest first."""

    roots: Host  # (B, k): square roots of the eigenvalues
    vectors: Host  # (B, k, J)
    images: Host  # (B, k, J): C times the vectors
    along_mean: Host  # (B, k): m'v / root
    largest: Host  # (B, 1): the top eigenvalue of C alone, which sets the size of rounding errors
    next_root: Host  # (B,): that of the pair after these, or 0
    mixing: Host | None = None  # (B, k, steps x b): the vectors in terms of the blocks multiplied
    converged: bool = True


class Stopping(NamedTuple):
    """When a pair is good enough."""

    tol: float  # of its residual, relative to its eigenvalue
    noise: float  # the relative rounding error of a product
    floor: Host | float  # (B, 1): smaller roots are all rounding, and need not converge
    max_steps: int
    cheap: bool  # whether a product costs so little that a test which misses by far skips a step
    report: Callable[[float], None] = lambda residual: None  # is told the greatest, at each test


class AllPairs(NamedTuple):
    """The eigenpairs of a small dense C + m m'. The fields are those of `Eigen`."""

    matrix: Host
    roots: Host
    vectors: Host
    along_mean: Host
    largest: Host

    def top(self, k: int) -> Eigen:
        """The first k."""
        vectors = self.vectors[:, :k]
        images = vectors @ self.matrix
        roots, next_root = self.roots[:, :k], self.roots[:, k:].max(axis=1, initial=0)
        return Eigen(roots, vectors, images, self.along_mean[:, :k], self.largest, next_root)


def all_pairs(matrix: Host, mean: Host | None) -> AllPairs:
    """For C (B, J, J) and m (B, 1, J)."""
    values, vectors = _eigh((matrix + matrix.mT) / 2)
    values, vectors = np.maximum(values[:, ::-1], 0), vectors.mT[:, ::-1]
    roots = np.sqrt(values)
    if mean is None:
        return AllPairs(matrix, roots, vectors, np.zeros_like(roots), values[:, :1])
    # m m' may dwarf C by more than float64 can hold, so add it to C's square root instead.
    factor = np.concatenate([mean, roots[..., None] * vectors], axis=1)
    left, roots, vectors = np.linalg.svd(factor, full_matrices=False)
    return AllPairs(matrix, roots, vectors, left[:, 0], values[:, :1])


def _eigh(matrices: Host) -> tuple[Host, Host]:
    if len(matrices) == 1 or matrices.shape[1] > tuned().krylov.small_matrix:
        return np.linalg.eigh(matrices)
    values, vectors = zip(*_shared_out(np.linalg.eigh, matrices), strict=True)
    return np.concatenate(values), np.concatenate(vectors)


def _shared_out(work: Callable[..., T], *batches: Host) -> list[T]:
    """The results for consecutive shares of the problems: LAPACK gives small ones no threads."""
    parts = min(len(batches[0]), batches[0].size // tuned().krylov.worth_a_thread)
    if parts < 2:
        return [work(*batches)]
    shares = (np.array_split(batch, min(parts, thread_limit())) for batch in batches)
    return in_parallel([partial(work, *share) for share in zip(*shares, strict=True)])


def top_of_matrix(
    matrix: Host,
    start: Host,
    mean: Host | None,
    k: int,
    stopping: Stopping,
    rng: np.random.Generator,
) -> Eigen:
    """`top_eigen` for a C (B, J, J) that is at hand.

    Its products then cost less than a Krylov step's other work, so plain powers come first.
    """

    def powers(matrices: Host, block: Host) -> Host:
        tuning = tuned().krylov
        size = np.fmax(np.linalg.trace(matrices), _TINY)[:, None, None]  # against overflow
        for _ in range(tuning.power_rounds):
            for _ in range(tuning.powers):
                block = block @ matrices / size
            block = np.linalg.qr(block.mT).Q.mT
        return block

    start = np.concatenate(_shared_out(powers, matrix, start))
    eigen = top_eigen(lambda block: block @ matrix, start, mean, k, stopping, rng)
    return eigen._replace(mixing=None)


class _Space:
    """An orthonormal basis, its images under C, and C in that basis."""

    def __init__(self, problems: int, room: int, n_items: int) -> None:
        # The problems lie side by side, so that a few steps touch only the start of the room.
        self._basis: Host = np.empty((room, problems, n_items)).swapaxes(0, 1)
        self._images: Host = np.empty((room, problems, n_items)).swapaxes(0, 1)
        self._matrix: Host = np.empty((room, problems, room)).swapaxes(0, 1)
        self.size, self.room = 0, room

    @property
    def basis(self) -> Host:
        return self._basis[:, : self.size]

    @property
    def images(self) -> Host:
        return self._images[:, : self.size]

    @property
    def matrix(self) -> Host:
        return self._matrix[:, : self.size, : self.size]

    def extend(self, block: Host, image: Host) -> Host:
        """Add a block. Returns the part of its image outside the space: all the residuals."""
        new = slice(self.size, self.size + block.shape[1])
        self._basis[:, new], self._images[:, new], self.size = block, image, new.stop
        coupling = image @ self.basis.mT
        self._matrix[:, : self.size, new], self._matrix[:, new, : self.size] = coupling.mT, coupling
        inside = coupling @ self.basis
        return np.subtract(image, inside, out=inside)

    def restart(self, best: Host) -> None:
        """Keep only these combinations (B, m, size) of the basis."""
        kept = best.shape[1]
        self._basis[:, :kept], self._images[:, :kept] = best @ self.basis, best @ self.images
        self._matrix[:, :kept, :kept] = best @ self.matrix @ best.mT
        self.size = kept


def top_eigen(
    multiply: Callable[[Host], Host],
    start: Host,
    mean: Host | None,
    k: int,
    stopping: Stopping,
    rng: np.random.Generator,
) -> Eigen:
    """Grow a Krylov space from `start`, with one call of `multiply` a step, until it holds k pairs.

    J must be at least three blocks.
    """
    tuning = tuned().krylov
    problems, width, n_items = start.shape
    space = _Space(problems, min(max(tuning.basis, 6 * width), n_items - width), n_items)
    if mean is not None:  # with m in the space, its term adds no new direction and no residual
        start = np.concatenate([mean, start[:, 1:]], axis=1)
    block, restarted = orthonormal(start, space.basis, rng), False
    skip_test = True  # every start has some noise, which one step cannot remove
    for step in range(1, stopping.max_steps + 1):
        outside = space.extend(block, multiply(block))
        full, last = space.size + width > space.room, step == stopping.max_steps
        if skip_test and not (full or last):
            block, skip_test = orthonormal(outside, space.basis, rng), False
            continue

        mean_in_space = None if mean is None else mean @ space.basis.mT
        pairs = all_pairs(space.matrix, mean_in_space)
        errors = _errors(pairs, outside, k)
        allowed = stopping.tol * pairs.roots[:, :k] ** 2 + stopping.noise * pairs.largest
        allowed = allowed + stopping.floor**2
        stopping.report(float((errors / np.fmax(pairs.roots[:, :k] ** 2, _TINY)).max()))
        converged = bool((errors <= allowed).all())
        if converged or last:
            break
        skip_test = stopping.cheap and bool((errors > tuning.far * allowed).any())
        block = orthonormal(outside, space.basis, rng)
        if full:
            best = pairs.vectors[:, : max(width, space.room // 3)]
            if mean_in_space is not None:  # m must stay in the space
                best = np.linalg.qr(np.concatenate([mean_in_space, best[:, 1:]], axis=1).mT).Q.mT
            space.restart(best)
            restarted = True

    top = pairs.vectors[:, :k]
    return Eigen(
        roots=pairs.roots[:, :k],
        vectors=top @ space.basis,
        images=top @ space.images,
        along_mean=pairs.along_mean[:, :k],
        largest=pairs.largest,
        next_root=pairs.roots[:, k],
        mixing=None if restarted else top,
        converged=converged,
    )


def _errors(pairs: AllPairs, outside: Host, k: int) -> Host:
    """(B, k): the top pairs' residuals, as they will show in U."""
    newest = pairs.vectors[:, :k, -outside.shape[1] :]
    residuals = np.sqrt(np.abs(np.vecdot(newest @ (outside @ outside.mT), newest)))
    # Forming U = R V damps V's error by the ratio of the singular values. The next one is known
    # only roughly, so little credit is taken for that.
    return residuals * np.fmax(pairs.roots[:, k : k + 1] / pairs.roots[:, :k], 1 / 8)


def orthonormal(block: Host, basis: Host, rng: np.random.Generator) -> Host:
    """Orthonormal rows that span the block, outside the basis. Lost rank is made up at random."""
    block = block / np.fmax(np.sqrt(np.vecdot(block, block)), _TINY)[..., None]
    while True:
        if basis.shape[1]:
            block -= (block @ basis.mT) @ basis
        values, vectors = np.linalg.eigh(block @ block.mT)
        if values.min() > 1e-3:  # little cancelled, so what is left is accurate
            return (vectors / np.sqrt(values)[:, None]).mT @ block
        lost = values < 1e-13
        block = (vectors / np.sqrt(np.where(lost, 1, values))[:, None]).mT @ block
        block[lost] = rng.standard_normal((lost.sum(), block.shape[2])) / block.shape[2] ** 0.5
