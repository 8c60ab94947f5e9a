"""Where the subjects lie."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.arrays import Host
from .._core.csr import Csr
from .._core.errors import InputError
from .._core.place import to_host
from .._model.job.gaps import without_warnings_of_blanks
from .._model.methods.sck import sck
from .._model.methods.steps import top_svd
from .._model.results.fit import Fit, require_subjects
from .._model.results.fitted import is_mostly_unanswered
from .._model.results.grades import GradeFit
from .._rows.opening import open_local
from .._rows.tables import matched
from .._solvers.restarts import separations
from ._style import axes_for, look_of, style_of, theta_of, with_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def embedding(
    fit: Fit, responses: Any, *, max_points: int = 6000, ax: "Axes | None" = None
) -> "Axes":
    """The fitted subjects in a plane of U in which the classes lie far apart.

    Of more than `max_points`, an even sample of each class is drawn, so small classes still show.
    For a fit without an SVD, U is that of the subjects drawn. Where most answers are missing,
    filling them from each subject's class would set any classes apart, so the plot shows the
    directions of U for the answers alone, less their items' means.

    Parameters
    ----------
    fit : Fit
        Of one matrix.
    responses : array of shape (N, J)
        Those of the fit.
    max_points : int
        The most subjects to draw.
    ax : matplotlib axes or None
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> responses = wg.simulate("binomial", 300, 12, 3, rho=4, random_state=0).responses
    >>> wg.plot.embedding(wg.sck(responses, 3), responses).get_title()
    'Subjects in the embedding'
    """
    if not isinstance(fit, Fit):
        raise InputError(f"embedding shows a Fit, not a {type(fit).__name__}. Use profiles.")
    theta_of(fit)
    require_subjects(fit, "embedding")
    labels, rows = to_host(fit.labels), open_local(matched(responses, fit.items))
    if rows.n_rows != len(labels):
        raise InputError(f"The fit has {len(labels)} subjects; pass those, not {rows.n_rows} rows.")
    members = [np.flatnonzero(labels == c) for c in range(fit.n_clusters)]
    each = max(1, max_points // fit.n_clusters) if len(labels) > max_points else len(labels)
    drawn = np.sort(np.concatenate([m[:: max(1, -(-len(m) // each))] for m in members]))
    points = _plane(_points(fit, rows.take(drawn[None]).collect()), labels[drawn])
    ax, size = axes_for(ax, 4.6), float(np.clip(2e4 / len(drawn), 4, 30))
    for c in range(fit.n_clusters):
        x, y = points[labels[drawn] == c].T
        ax.scatter(x, y, s=size, alpha=0.6, linewidths=0.3, rasterized=True, **style_of(fit, c))
        if len(x):
            name = look_of(c, fit.class_names)["label"] if fit.class_names else str(c)
            shape = "round" if fit.class_names else "circle"
            box = {"boxstyle": f"{shape},pad=0.15", "facecolor": "white", "alpha": 0.85}
            ax.text(x.mean(), y.mean(), name, ha="center", va="center", bbox=box, parse_math=False)
    some = f": {len(drawn):,} of {len(labels):,}" if len(labels) > max_points else ""
    ax.set(title=f"Subjects in the embedding{some}", xticks=[], yticks=[])
    ax.set(xlabel="First direction", ylabel="Second direction")
    return with_legend(ax, fit.n_clusters, marker_scale=(30 / size) ** 0.5)


def memberships(fit: GradeFit, *, max_subjects: int = 2000, ax: "Axes | None" = None) -> "Axes":
    """Each subject's grades as a thin bar, sorted by its leading profile.

    Parameters
    ----------
    fit : GradeFit
        From `gom`.
    max_subjects : int
        The most to draw, evenly spaced in that order.
    ax : matplotlib axes or None
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> wg.plot.memberships(wg.gom([[8, 0], [8, 0], [4, 4], [0, 8]], 2)).get_title()
    'Grades of membership'
    """
    if not isinstance(fit, GradeFit):
        raise InputError(f"memberships shows the result of gom, not a {type(fit).__name__}.")
    grades, ax = to_host(fit.memberships), axes_for(ax, 3.2)
    grades = grades[~np.isnan(grades[:, 0])]
    order = np.lexsort((-grades.max(axis=1), grades.argmax(axis=1)))
    drawn = grades[order[:: -(-len(order) // max_subjects)]]
    ends = np.pad(drawn.cumsum(axis=1), ((0, 0), (1, 0)))
    for c in range(fit.n_clusters):
        style = {name: style_of(fit, c)[name] for name in ("color", "label")}
        ax.stairs(ends[:, c + 1], baseline=ends[:, c], fill=True, **style)
    some = f": {len(drawn):,} of {len(grades):,} subjects" if len(drawn) < len(grades) else ""
    ax.set(title=f"Grades of membership{some}", xlabel="Subjects, by their leading profile")
    ax.set(ylabel="Membership", xticks=[], xlim=(0, len(drawn)), ylim=(0, 1))
    return with_legend(ax, fit.n_clusters)


def _points(fit: Fit, taken: object) -> Host:
    if isinstance(taken, Csr):
        import scipy.sparse

        sample = scipy.sparse.csr_array(
            (to_host(taken.data), to_host(taken.indices), to_host(taken.indptr)), taken.shape[1:]
        )
    else:
        sample = to_host(taken)[0]
    if is_mostly_unanswered(fit):
        return _directions(sample, fit.n_clusters)
    if fit.singular_values is None:
        k = fit.n_clusters
        absent = fit.absent or "zero"
        with without_warnings_of_blanks():
            fit = sck(sample, k, rank=k, random_state=0, n_init=1, nan_policy="omit", absent=absent)
    return to_host(fit.embed(sample)).astype(float)


def _directions(sample: Any, k: int) -> Host:
    """The rows of U at the length 1, for the answers less their items' means."""
    import scipy.sparse

    if scipy.sparse.issparse(sample):
        entries = sample.tocoo()
        rows, items, values = entries.row, entries.col, entries.data.astype(float)
    else:
        rows, items = np.nonzero(~np.isnan(sample))
        values = sample[rows, items].astype(float)
    rows, items, values = (one[~np.isnan(values)] for one in (rows, items, values))
    values -= (np.bincount(items, values) / np.maximum(np.bincount(items), 1))[items]
    if not values.any():
        return np.zeros((sample.shape[0], 2))
    centred = scipy.sparse.csr_array((values, (rows, items)), sample.shape)
    left = top_svd(centred, min(k, *sample.shape), tol=0.02, random_state=0).U
    return left / np.maximum(np.linalg.norm(left, axis=1, keepdims=True), 1e-300)


def _plane(points: Host, labels: Host) -> Host:
    """The points in the better of two planes, by the distance of the two closest class means.

    One has the principal axes of the means, and where they run out, those of the points. The other
    sets the means in a ring, which suits many classes that are all equally far apart.
    """
    points = np.pad(points - points.mean(axis=0), ((0, 0), (0, max(0, 2 - points.shape[1]))))
    means = np.array([points[labels == c].mean(axis=0) for c in np.unique(labels)])
    means -= means.mean(axis=0)
    _, axes = np.linalg.eigh(means.T @ means + 1e-6 * points.T @ points / len(points))
    planes = [axes[:, :-3:-1]]
    if len(means) > 3:
        angles = 2 * np.pi * np.arange(len(means)) / len(means)
        ring = np.column_stack([np.cos(angles), np.sin(angles)])
        planes.append(np.linalg.qr(np.linalg.lstsq(means, ring, rcond=1e-3)[0]).Q)
    return points @ max(planes, key=lambda plane: separations(means @ plane).min())
