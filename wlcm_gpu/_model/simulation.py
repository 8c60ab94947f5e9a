"""Draw responses from the model, by the recipe of the paper's simulation section."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Host, UserArray
from .._core.checks import Seed, check_count, compute_dtype, dtype_name, generator
from .._core.devices import resolve
from .._core.errors import InputError
from .._core.place import Place, to_host
from .._core.uncompiled import not_compiled
from .job import Library
from .mixture.families import Example, check_rho, example_named

_BLOCK = 2**20  # values drawn at a time: a few MB, however large the matrix


@dataclass(frozen=True, eq=False)
class Simulation:
    """`responses` (N, J), and the true `labels` (N,) and `theta` (J, K) behind them."""

    responses: UserArray
    labels: UserArray
    theta: UserArray
    family: str

    @property
    def expected(self) -> UserArray:
        """R₀ = Z Θ', (N, J)."""
        return Place.of(self.theta).xp.take(self.theta.mT, self.labels, axis=0)


@not_compiled
def simulate(
    family: str,
    n_subjects: int | None = None,
    n_items: int | None = None,
    n_clusters: int | None = None,
    rho: float | None = None,
    *,
    trials: int = 5,
    variance: float = 1.0,
    labels: Any = None,
    theta: Any = None,
    class_shares: Any = None,
    dtype: Any = None,
    library: Library | None = None,
    device: object = None,
    out: Any = None,
    random_state: Seed = None,
) -> Simulation:
    """Simulate a data set. A seed gives the same values in every library and on every device.

    Parameters
    ----------
    family : str
        "bernoulli", "binomial", "poisson", "normal", "exponential", "uniform" or "signed".
    n_subjects, n_items, n_clusters : int or None
        N, J and K. By default 500, N / 5 and 3, unless the arrays below set them.
    rho : float or None
        The largest |Θ|, 1 by default. Θ = ρB, with B uniform on [0, 1], or on [-1, 1] for the
        normal and signed families, and divided by its largest magnitude.
    trials : int
        The binomial's m.
    variance : float
        The normal's σ².
    labels : array of shape (N,), or None
        From 0 to K - 1, in place of random ones.
    theta : array of shape (J, K), or None
        In place of ρB.
    class_shares : array of shape (K,), or None
        Each class's probability; equal by default. No drawn class is left empty.
    dtype : dtype or None
        Of the responses; float64 by default, or float32 on a device without it.
    library, device
        Where the arrays go. The library is a name such as "torch", or an array API module.
    out : array of shape (N, J), or None
        To fill in place of a new one, such as a memory map.
    random_state : int, NumPy generator or None
        The seed.

    Returns
    -------
    Simulation
        With `responses` (N, J), and the true `labels` (N,) and `theta` (J, K).

    Examples
    --------
    >>> data = wg.simulate("binomial", 200, 10, 3, rho=4, dtype="int8", random_state=0)
    >>> data.responses.shape, float(data.theta.max())
    ((200, 10), 4.0)
    """
    kind, rng = example_named(family, trials, variance), generator(random_state)
    place = resolve(device, library)
    given = _Truth(
        _on_host("labels", labels, 1),
        _on_host("theta", theta, 2),
        _on_host("class_shares", class_shares, 1),
    )
    labels, theta = _complete(given, kind, rng, n_subjects, n_items, n_clusters, rho)
    wide = "float64" if place.has_float64 else "float32"
    name = _name_of(out.dtype if out is not None else dtype or wide)
    shape = len(labels), len(theta)
    if out is not None and tuple(out.shape) != shape:
        raise InputError(f"out has shape {tuple(out.shape)}; pass an array of shape {shape}.")
    with place.active():
        if out is None:
            out = place.xp.empty(shape, dtype=place.dtype(name), device=place.device)
        height = max(1, _BLOCK // shape[1])
        parameters = kind.with_theta(theta, variance)
        for start in range(0, shape[0], height):
            block = _narrowed(
                kind.draw(rng, parameters, labels[start : start + height]), name, kind
            )
            out[start : start + len(block), :] = place.put(block)
    return Simulation(out, place.put(labels, "int64"), place.put(theta, wide), family)


def _name_of(dtype: Any) -> str:
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = dtype_name(dtype)
    compute_dtype(name)
    return name


def _narrowed(block: Host, name: str, family: Example[Any]) -> Host:
    narrow = block.astype("float32" if name == "bfloat16" else name)
    fits = (
        np.isfinite(narrow).all()
        if "float" in name
        else family.support.whole and (narrow == block).all()
    )
    if not fits:
        raise InputError(
            f"{name} cannot hold {family.name} responses from {block.min():g} to {block.max():g}. "
            "Pass a wider dtype."
        )
    return narrow


def _size(name: str, default: int, *candidates: int | None) -> int:
    sizes = {check_count(name, size) for size in candidates if size is not None}
    if len(sizes) > 1:
        raise InputError(f"The arguments disagree about {name}: {sorted(sizes)}. Leave one out.")
    return sizes.pop() if sizes else default


class _Truth(NamedTuple):
    """What the caller has given of it."""

    labels: Host | None
    theta: Host | None
    shares: Host | None


def _on_host(name: str, given: object, ndim: int) -> Host | None:
    array = None if given is None else to_host(given)
    if array is not None and (
        array.ndim != ndim or not array.size or array.dtype.kind not in "iuf"
    ):
        raise InputError(f"{name} must be a non-empty {ndim}-D array of numbers.")
    return array


def _complete(
    given: _Truth,
    family: Example[Any],
    rng: np.random.Generator,
    n_subjects: int | None,
    n_items: int | None,
    n_clusters: int | None,
    rho: float | None,
) -> tuple[Host, Host]:
    """Labels (N,) and Θ (J, K): the given ones checked, the others drawn."""
    labels, theta, shares = given
    if (theta is not None and rho is not None) or (labels is not None and shares is not None):
        raise InputError("Pass theta or rho, and labels or class_shares, but not both of a pair.")
    n = _size("n_subjects", 500, n_subjects, None if labels is None else len(labels))
    j = _size("n_items", max(1, n // 5), n_items, None if theta is None else len(theta))
    implied = (None if a is None else a.shape[-1] for a in (theta, shares))
    k = _size("n_clusters", 3 if labels is None else int(labels.max()) + 1, n_clusters, *implied)

    if labels is None:
        labels = _draw_labels(rng, n, k, shares)
    elif labels.dtype.kind == "f" or labels.min() < 0 or labels.max() >= k:
        raise InputError(f"labels must be integers from 0 to {k - 1}.")
    if theta is None:
        b = 2 * rng.random((j, k)) - 1 if family.support.low < 0 else 1 - rng.random((j, k))
        return labels, check_rho(family, 1.0 if rho is None else rho) * (b / np.abs(b).max())
    if not family.allows(theta).all():
        raise InputError(
            f"theta runs from {theta.min():g} to {theta.max():g}; for the {family.name} family "
            f"it must be in {family.theta_range}."
        )
    return labels, theta.astype(np.float64)


def _draw_labels(rng: np.random.Generator, n: int, k: int, shares: Host | None) -> Host:
    if k > n:
        raise InputError(f"n_clusters is {k}, more than the {n} subjects. Ask for fewer.")
    if shares is not None and not ((shares > 0).all() and abs(shares.sum() - 1) < 1e-6):
        raise InputError(f"class_shares are {shares.tolist()}; they must be positive and sum to 1.")
    labels = rng.choice(k, n, p=None if shares is None else shares / shares.sum(dtype=float))
    for empty in np.flatnonzero(np.bincount(labels, minlength=k) == 0):
        labels[rng.choice(np.flatnonzero(labels == np.bincount(labels).argmax()))] = empty
    return labels
