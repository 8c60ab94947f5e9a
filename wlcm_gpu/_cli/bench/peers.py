"""SCK and RMK as a user would assemble them from scikit-learn or cuML."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._core.clock import timed
from ..._core.place import Place, is_sparse

STARTS = (1, 3, 10)  # of K-means, of which a peer gets the fewest that it needs
MARGIN = 0.002  # of error, within which two results count as equally good


class Peer(NamedTuple):
    """Another library's SVD and K-means."""

    module: str
    arrays: str  # the library whose arrays it takes
    takes_sparse: bool
    left_vectors: Callable[[Any, int, int], Any]  # of a matrix, for K and a seed
    kmeans: Callable[[Any, int, int, int], Any]  # labels of points, for K, starts and a seed
    svd_name: str

    def fit(
        self, method: str, matrix: Any, k: int, starts: int, seed: int, place: Place
    ) -> tuple[Any, dict[str, float]]:
        """The labels of "sck" or "rmk", and the seconds of each stage."""
        stages, points = {}, matrix
        if method == "sck":
            stages["svd"], points = timed(lambda: self.left_vectors(matrix, k, seed), place)
        stages["kmeans"], labels = timed(lambda: self.kmeans(points, k, starts, seed), place)
        return labels, stages


def as_float32(responses: Any, has_gaps: bool) -> Any:
    """The rows as the peers take them. They refuse gaps, so those get their item's mean."""
    if is_sparse(responses):
        matrix = responses.astype(np.float32)
        if max(matrix.nnz, *matrix.shape) < 2**31:  # scikit-learn refuses 64-bit indices
            matrix.indices = matrix.indices.astype(np.int32, copy=False)
            matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
        return matrix
    matrix = responses.astype(np.float32, copy=has_gaps)
    if has_gaps:
        gaps = np.isnan(matrix)
        sums = matrix.sum(axis=0, dtype=np.float64, where=~gaps)
        np.copyto(matrix, sums / (~gaps).sum(axis=0).clip(min=1), where=gaps)
    return matrix


def _sklearn_vectors(matrix: Any, k: int, seed: int) -> Any:
    from sklearn.utils.extmath import randomized_svd

    return randomized_svd(matrix, k, random_state=seed)[0]


def _sklearn_kmeans(points: Any, k: int, starts: int, seed: int) -> Any:
    from sklearn.cluster import KMeans

    return KMeans(k, n_init=starts, random_state=seed).fit(points).labels_


def _cuml_vectors(matrix: Any, k: int, seed: int) -> Any:
    from cuml import TruncatedSVD

    svd = TruncatedSVD(n_components=k, random_state=seed, output_type="cupy")
    return svd.fit_transform(matrix) / svd.singular_values_  # it gives UΣ


def _cuml_kmeans(points: Any, k: int, starts: int, seed: int) -> Any:
    from cuml import KMeans

    model = KMeans(n_clusters=k, n_init=starts, random_state=seed, output_type="cupy")
    return model.fit(points).labels_


SKLEARN = Peer("sklearn", "numpy", True, _sklearn_vectors, _sklearn_kmeans, "randomized_svd")
CUML = Peer("cuml", "cupy", False, _cuml_vectors, _cuml_kmeans, "TruncatedSVD")
PEERS = {"scikit-learn": SKLEARN, "cuml": CUML}
