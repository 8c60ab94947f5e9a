"""The derivatives of a family's log-likelihood, which standard errors and tests are made of.

Each class has D *coordinates*, such as logits and logarithms of variances, in which the derivatives
of its log-likelihood are simple. They have no units: a step of 1 is a large one in any of them. A
`basis` ties those that the classes share. It may have directions that change no probability.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from ...._core.arrays import Array, Host
from ...._core.checks import dtype_name
from ...._core.place import Place, namespace
from ...._kernels.arithmetic import matmul
from ...._kernels.information import ClassTerms, RowCells, SharedFeatures

F = TypeVar("F")  # a family


class Variances(NamedTuple):
    """The sampling variances of a family's estimates. Those that it lacks are None."""

    theta: Host  # (K, J)
    probabilities: Host | None = None  # (K, L, J) by rising level; NaN for one that never occurs
    variances: Host | None = None  # (K, J)
    covariances: Host | None = None  # (K, J, J)
    loadings: Host | None = None  # (J,)
    dispersions: Host | None = None  # (J,)
    concentrations: Host | None = None  # (K,)
    offset_variance: Host | None = None  # ()


class Penalty(NamedTuple):
    """The derivatives of a penalty in all K x D coordinates."""

    gradient: Host
    curvature: Host
    noise: Host  # the covariance of that gradient, if the penalty is taken for a prior


class Derivatives(ABC, Generic[F]):
    """Of one family, at the parameters of one start."""

    def __init__(self, family: F, parameters: Any, k: int, n_items: int) -> None:
        self.family, self.parameters, self.k, self.n_items = family, parameters, k, n_items

    @property
    @abstractmethod
    def size(self) -> int:
        """D. It is asked first, and must not need arrays that grow with its square."""

    @abstractmethod
    def terms(self, c: int, x: RowCells, weights: Array) -> ClassTerms:
        """In class c, for some rows and their weights (n,) in it. It uses the array API."""

    def shared_features(self, x: RowCells, dtype: Any) -> SharedFeatures | None:
        """All classes' gradients at once, with features in this dtype; if they have that form."""
        return None

    @abstractmethod
    def variances(self, covariances: Host) -> Variances:
        """By the delta method, from the covariances (K, D, D) of each class's coordinates."""

    def basis(self) -> Any:
        """A sparse matrix (K x D, p), from the parameters to the coordinates."""
        return tied(self.k, np.full(self.size, False))

    def penalty(self) -> Penalty | None:
        """If EM maximised a penalised likelihood."""
        return None


def tied(k: int, is_shared: Host) -> Any:
    """The basis in which these coordinates (D,) are one for all k classes."""
    import scipy.sparse as sparse

    identity = sparse.eye_array(len(is_shared), format="csc")
    own = sparse.kron(sparse.eye_array(k), identity[:, ~is_shared])
    return sparse.hstack([own, sparse.kron(np.ones((k, 1)), identity[:, is_shared])], format="csr")


def beside(x: RowCells, *arrays: Host) -> list[Array]:
    """Small host arrays, on the device of these rows and in their dtype."""
    return Place.of(x.values).put_floats(arrays, dtype_name(x.values.dtype))


def over_rows(weights: Array, values: Array) -> Array:
    """Σ w v, for values (n, m) or for one row (1, m) that stands for all."""
    if values.shape[0] == weights.shape[0]:
        return matmul(weights[None, :], values)[0, :]
    return namespace(weights).sum(weights) * values[0, :]


def products(weights: Array, values: Array) -> Array:
    """Σ w v v', for values as in `over_rows`."""
    if values.shape[0] != weights.shape[0]:
        weights = namespace(weights).sum(weights, keepdims=True)
    return matmul(values.mT * weights, values)


def diagonal(values: Array) -> Array:
    """The matrix with these values (m,) on its diagonal."""
    place = Place.of(values)
    return place.xp.eye(values.shape[0], dtype=values.dtype, device=place.device) * values


def of_blocks(blocks: Sequence[Sequence[Array]]) -> Array:
    """One matrix, from rows of smaller ones."""
    xp = namespace(blocks[0][0])
    return xp.concat([xp.concat(list(row), axis=1) for row in blocks], axis=0)


def propagated(slopes: Host, covariances: Host) -> Host:
    """(..., m): the variances of m estimates with the derivatives (..., m, D)."""
    return np.asarray(np.vecdot(slopes @ covariances, slopes))


def own_variances(covariances: Host) -> Host:
    """(K, D): the diagonals."""
    return covariances.diagonal(axis1=1, axis2=2)
