"""SCK, Algorithm 2 of Qing, "Latent class analysis with weighted responses"."""

from functools import partial

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.checks import Seed
from ..._core.errors import warn
from ..._core.rows import Rows
from ..._core.uncompiled import not_compiled
from ..._solvers.kmeans import kmeans
from ..._solvers.restarts import TOLERANCE, Effort
from ..._solvers.svd import top_svd
from ..job import Absent, Kernel, Library, NanPolicy, Options
from ..job.checkpoint import CheckpointPath
from ..job.gaps import without_silent_rows
from ..results.fit import Fit
from .base import Method, Refit
from .partition import Estimate, Request, Starts, fit_partition, refit_partition, spectral_estimate
from .rank import Rank, better_rank
from .sck_with_gaps import steps_with_gaps


def sck_steps(
    rows: Rows,
    k: int,
    rng: np.random.Generator,
    effort: Effort,
    start: Host | None,
    rank: Host | int | None = None,
) -> Estimate:
    """Algorithm 2, on `rank` singular vectors for each problem; by default on K."""
    ranks = np.full(rows.n_problems, k if rank is None else rank)
    if rows.frame.gaps:
        return steps_with_gaps(rows, k, ranks, rng, effort, start)
    with rows.monitor.stage("svd"):  # R̂ = U Σ V'
        spectrum = top_svd(rows, int(ranks.max()), rng).of_rank(ranks)
    with rows.monitor.stage("kmeans"):  # Ẑ, from the rows of U
        centers = None if start is None else rows.frame.encode(start) @ spectrum.projection.mT
        classes = kmeans(spectrum.embedding, k, rng, effort, centers)
    with rows.monitor.stage("theta"):  # R̂'Ẑ(Ẑ'Ẑ)⁻¹ is V Σ times the class means of U
        return spectral_estimate(rows.frame, spectrum, ranks, classes)


def steps_at_rank(
    rank: Rank, rows: Rows, k: int, rng: np.random.Generator, effort: Effort, start: Host | None
) -> Estimate:
    """A clearly better rank than K is taken for "auto", and pointed out for None."""
    if not (rank is None or isinstance(rank, str)):
        return sck_steps(rows, k, rng, effort, start, rank)
    found = sck_steps(rows, k, rng, effort, start)
    spectrum = found.spectrum
    assert spectrum is not None

    if rows.frame.gaps:  # U is not at hand, since it depends on how the gaps are filled
        answering = without_silent_rows(rows, found.classes.labels)
        better = better_rank(spectrum, found.classes, answering, found.rule.embedding, rng)
    else:
        better = better_rank(spectrum, found.classes, spectrum.embedding, lambda left: left, rng)
    if better is None:
        return found
    if rank == "auto":
        return sck_steps(rows, k, rng, effort, start, better.rank)
    b = int(better.rank.argmin())
    whose = f"In problem {b}, the classes" if rows.n_problems > 1 else "The classes"
    warn(
        f"{whose} are partly noise. They explain {better.before[b]:.1%} of the variation in the "
        f"SVD, and those from the first {better.rank[b]} singular vector(s) alone "
        f"{better.after[b]:.1%}, as when classes run from low to high on all items. Pass "
        "rank='auto', or use rmk or lca."
    )
    return found


def _refit(rows: Rows, fit: Fit, classes: Host, rng: np.random.Generator) -> Refit:
    rank = min(fit.info.rank or len(classes), len(classes))
    return refit_partition(partial(sck_steps, rank=rank), rows, fit, classes, rng)


@not_compiled
def sck(
    responses: UserArray,
    n_clusters: int,
    *,
    rank: Rank = None,
    random_state: Seed = None,
    n_init: Starts = "auto",
    max_iter: int = 100,
    tol: float | None = TOLERANCE,
    init: Fit | None = None,
    checkpoint: CheckpointPath | None = None,
    kernel: Kernel = "auto",
    device: object = None,
    library: Library | None = None,
    sample_weight: UserArray | None = None,
    sampling_weights: bool | None = None,
    nan_policy: NanPolicy | None = None,
    absent: Absent | None = None,
    shortcuts: bool = True,
    progress: bool = False,
    group: object = None,
) -> Fit:
    """Spectral clustering with K-means: a top-K SVD of R, K-means on U, and Θ̂ by projection.

    This is Algorithm 2 of Qing, "Latent class analysis with weighted responses". With the SVD
    R̂ = UΣV' of rank K, the classes Ẑ are those of K-means on the rows of U, and Θ̂ = R̂'Ẑ(Ẑ'Ẑ)⁻¹.

    Parameters
    ----------
    responses : array of shape (N, J), or (B, N, J) for B separate problems
        Of NumPy, Torch, CuPy or another array API library; a sparse matrix; a memory map, Zarr or
        HDF5 array; a Dask array; a table or a list. It is never modified.
    n_clusters : int
        K, the number of classes.
    rank : int, "auto" or None
        The paper's K₀: how many singular vectors the classes are found on. None takes K, as
        Algorithm 2 does, and warns if fewer are clearly better. "auto" then takes those.
    random_state : int, NumPy generator or None
        The same seed gives the same fit.
    n_init : int or "auto"
        K-means starts. "auto" compares some on a sample and adds more while they disagree; a
        number runs that many on all rows.
    max_iter : int
        The most Lloyd iterations of a start.
    tol : float or None
        A start has converged once an iteration gains less than this share of its objective. None
        runs all `max_iter` iterations.
    init : Fit or None
        An earlier fit to start from, in place of the search. Its classes keep their numbers, and
        an SCK fit its rank unless `rank` is given. A table's columns are matched to it by name.
    checkpoint : path or None
        A file to save the work in: about once a minute, on Ctrl-C or SIGTERM, and at the end. If
        it is there, the same call resumes from it, and any other is refused.
    kernel : {"auto", "portable", "fused"}
        "auto" is fused for large host arrays and for dense rows on CUDA, and else portable.
    device : str, int or None
        Where to compute host data, such as "cuda", "cuda:1" or "mps".
    library : {"numpy", "torch", "cupy"} or None
        The library for `device`. Torch is tried first.
    sample_weight : array of shape (N,) or (B, N), or None
        A whole number equals repeating the row.
    sampling_weights : bool or None
        True takes the weights as a survey's, and rescales them to a mean of 1. False takes them as
        repeats. So does None, but with a warning where a criterion rests on weights that look
        like a survey's.
    nan_policy : {"raise", "omit"} or None
        "omit" fits on the cells that are neither NaN nor masked. None is "raise", unless `init`
        has another.
    absent : {"zero", "missing"} or None
        What an entry means that a sparse matrix does not store. "missing" makes it no answer, and
        implies nan_policy="omit"; a stored 0 is then still an answer. None is "zero", but with a
        warning where gaps are expected.
    shortcuts : bool
        False does all the work on all rows where they lie, with no sample, copy, look-ahead or
        step of EM in float32. `info.shortcuts` names those that a fit took.
    progress : bool
        Whether to show the stages, the passes and the objective on standard error: as a bar on a
        terminal or in a notebook, and else as plain lines.
    group : torch.distributed.ProcessGroup or None
        Each rank passes its own rows, and gets their labels.

    Returns
    -------
    Fit
        With `labels` (N,), `theta` (J, K) and `class_sizes` (K,), in the responses' library and on
        their device.

    Examples
    --------
    >>> data = wg.simulate("poisson", 500, 100, 3, rho=2, random_state=0)
    >>> fit = wg.sck(data.responses, 3, random_state=0)
    >>> fit.theta.shape
    (100, 3)
    >>> wg.metrics.hamming_error(data.labels, fit.labels)
    0.0
    """
    options = Options(
        random_state=random_state,
        kernel=kernel,
        device=device,
        library=library,
        sample_weight=sample_weight,
        sampling_weights=sampling_weights,
        nan_policy=nan_policy,
        absent=absent,
        shortcuts=shortcuts,
        progress=progress,
        group=group,
    )
    check = partial(Request.checked, n_clusters, n_init, max_iter, tol, rank)
    if rank is None and isinstance(init, Fit):
        rank = init.info.rank
    steps = partial(steps_at_rank, rank)
    return fit_partition("sck", steps, responses, options, check, init, checkpoint)


METHOD = Method("sck", sck, _refit)
