"""What a user could assemble in place of SCK and RMK. Each peer pays for its own conversions."""

import importlib.util
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from sklearn.cluster import KMeans

from wlcm_gpu._cli.bench.peers import CUML, SKLEARN

Step = Callable[[Any, int], Any]
Seeded = Callable[[Any, int, int, int], Any]  # points, K, starts and seed


def as_float(matrix: Any) -> Any:
    """float32, unless the values are floats already."""
    return matrix if matrix.dtype.kind == "f" else matrix.astype(np.float32)


def everyday(matrix: Any, k: int, starts: int = 10, seed: int = 0) -> Any:
    """scikit-learn's randomized SVD, then its K-means."""
    return sklearn_kmeans(SKLEARN.left_vectors(as_float(matrix), k, seed), k, starts, seed)


def exact(matrix: Any, k: int, starts: int = 20) -> Any:
    """The reference for errors: an SVD to float64 precision, then many starts of K-means."""
    matrix = matrix.astype(np.float64)
    if scipy.sparse.issparse(matrix) or min(matrix.shape) > 1000:
        left = scipy.sparse.linalg.svds(matrix, k, random_state=0)[0]
    else:
        left = np.linalg.svd(matrix, full_matrices=False).U[:, :k]
    return KMeans(k, n_init=starts, random_state=0).fit(left).labels_


def sklearn_kmeans(points: Any, k: int, starts: int = 10, seed: int = 0) -> Any:
    return SKLEARN.kmeans(as_float(points), k, starts, seed)


def intelex_kmeans(points: Any, k: int, starts: int, seed: int) -> Any:
    from sklearnex.cluster import KMeans as IntelKMeans

    return IntelKMeans(k, n_init=starts, random_state=seed).fit(as_float(points)).labels_


def faiss_kmeans(points: Any, k: int, starts: int, seed: int) -> Any:
    import faiss

    points = np.ascontiguousarray(points, np.float32)
    model = faiss.Kmeans(points.shape[1], k, nredo=starts, seed=seed, min_points_per_centroid=1)
    model.train(points)
    return model.assign(points)[1]


def cuml_sck(matrix: Any, k: int, starts: int, seed: int) -> Any:
    """cuML's truncated SVD and K-means, on a GPU."""
    return CUML.kmeans(CUML.left_vectors(as_float(matrix), k, seed), k, starts, seed).get()


def _svds(solver: str, tol: float) -> Step:
    def run(matrix: Any, k: int) -> Any:
        options = {"tol": tol, "solver": solver, "random_state": 0, "return_singular_vectors": "u"}
        return scipy.sparse.linalg.svds(as_float(matrix), k, **options)[0]

    return run


def _gram(matrix: Any, k: int) -> Any:
    matrix = as_float(matrix)
    gram, j = matrix.T @ matrix, matrix.shape[1]
    values, vectors = scipy.linalg.eigh(gram, subset_by_index=(j - k, j - 1), check_finite=False)
    return matrix @ (vectors / np.sqrt(values))


def _lowrank(iterations: int, extra: int) -> Step:
    def run(matrix: Any, k: int) -> Any:
        import torch

        matrix = as_float(matrix)
        if scipy.sparse.issparse(matrix):
            starts, items, data = map(
                torch.from_numpy, (matrix.indptr, matrix.indices, matrix.data)
            )
            with warnings.catch_warnings(action="ignore"):  # "beta state"
                tensor = torch.sparse_csr_tensor(starts, items, data, matrix.shape)
        else:
            tensor = torch.from_numpy(matrix)
        torch.manual_seed(0)
        return torch.svd_lowrank(tensor, q=k + extra, niter=iterations)[0][:, :k].numpy()

    return run


def installed(module: str) -> bool:
    return importlib.util.find_spec(module) is not None


def svd_peers(matrix: Any) -> dict[str, Step]:
    """The SVDs that an expert would try, each at a few settings."""
    peers = {
        f"{solver} tol={tol:g}": _svds(solver, tol)
        for solver in ("arpack", "propack")
        for tol in (0.1, 1e-3)
    }
    if not scipy.sparse.issparse(matrix) and matrix.shape[1] <= 2000:
        peers["gram"] = _gram
    if installed("torch"):
        settings = [(n, extra) for n in (0, 1, 2, 3, 4, 6) for extra in (0, 5)]
        peers |= {f"svd_lowrank niter={n} q=k+{q}": _lowrank(n, q) for n, q in settings}
    return peers


def kmeans_peers(points: Any) -> dict[str, Seeded]:
    """The installed K-means that take these points."""
    peers: dict[str, Seeded] = {"scikit-learn": sklearn_kmeans}
    if installed("sklearnex"):
        peers["intelex"] = intelex_kmeans
    if installed("faiss") and not scipy.sparse.issparse(points):
        peers["faiss"] = faiss_kmeans
    return peers
