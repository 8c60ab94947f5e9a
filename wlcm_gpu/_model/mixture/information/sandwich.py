"""From a mixture's information to the covariance of its estimates.

With the observed information A and the scores' products B, that is the sandwich V = A⁻¹ B A⁻¹
(Huber and White). It stays right under sampling weights, and where the family is only roughly so.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from ...._core.arrays import Host
from ...._solvers.starts import each
from .polish import NEAR
from .sums import Information

# A direction is on the boundary if the complete data's information in it is under that of so many
# subjects. For a probability, that information is the number who are expected to give the answer.
_FEWEST, _FEWEST_OF_MANY = 0.01, 0.1
_RAREST = 1e-6  # between those two, it is this share of all subjects
_STILL_GOING = 0.1  # a coordinate with a longer step of Newton's is heading for a bound
_FLAT = 1e-2  # of the complete information: a direction with more is surely identified
_SINGULAR, _SINGULAR_IN_FLOAT32 = 1e-10, 1e-6  # likewise

Fault: TypeAlias = Literal["not identified", "not at its maximum"]


class Sandwich(NamedTuple):
    """In the q directions that are off the boundary."""

    free: Any  # sparse (coordinates, q): those directions
    held: Any  # the same for the others, in units of their least possible standard error
    products: Host  # B, (q, q)
    inverse: Host  # A⁻¹
    covariance: Host  # V
    trace: float  # of A⁻¹ B
    fault: Fault | None  # with one, the last three are NaN
    unit: float

    def of(self, span: slice) -> "Covariances":
        """For some of the coordinates."""
        free, held = self.free[span], self.held[span]
        return Covariances(free @ (free @ self.covariance).T, (held @ held.T).toarray())

    def of_each(self, spans: list[slice]) -> "Covariances":
        """The same for several sets of as many coordinates, stacked."""
        return each(lambda *blocks: np.array(blocks), *map(self.of, spans))

    def scaling(self, n_parameters: int) -> float:
        """The mean eigenvalue of A⁻¹ B. A parameter on the boundary counts as an ordinary one."""
        count = max(n_parameters, len(self.covariance))
        return (self.trace + self.unit * (count - len(self.covariance))) / count


class Covariances(NamedTuple):
    """Of some coordinates."""

    estimated: Host
    held: Host  # what the directions on the boundary would add at least, if they were estimated

    def errors(self, variances: Callable[[Host], Any]) -> tuple[Any, Any]:
        """Some estimates' standard errors, and which are on the boundary and so have NaN.

        `variances` gives their arrays for a covariance of these coordinates. An estimate is on the
        boundary if the directions that are held would give it at least half of its variance.
        """
        own, held = variances(self.estimated), variances(self.held)
        marks = each(np.greater_equal, held, own)
        return each(lambda v, is_held: np.sqrt(np.where(is_held, np.nan, v)), own, marks), marks


def sandwich(
    found: Information, is_hopeless: bool = False, of_prior_alone: bool = False
) -> Sandwich:
    """A model `is_hopeless` if it cannot be identified.

    With `of_prior_alone`, the family's parameters count as known.
    """
    import scipy.sparse as sparse

    gradient, complete, products = found.gradient, found.complete, found.products
    if penalty := found.family.penalty():
        rest = 0, len(gradient) - len(penalty.gradient)
        gradient = gradient - np.pad(penalty.gradient, rest)
        complete = complete + np.pad(penalty.curvature, rest)
        products = products + found.unit * np.pad(penalty.noise, rest)
    of_prior = found.layout.basis(found.members.shape[1])
    basis = sparse.block_diag([found.family.basis(), of_prior], format="csc")
    basis = basis[:, -of_prior.shape[1] :] if of_prior_alone else basis
    least = found.unit * np.clip(_RAREST * found.n_subjects / found.unit, _FEWEST, _FEWEST_OF_MANY)
    free, held = _directions(within(basis, complete), basis.T @ gradient, least)
    free, held = (basis @ free).tocsr(), (basis @ held).tocsr()

    # In these directions the complete information is the identity.
    observed = np.eye(free.shape[1]) - within(free, found.missing)
    products, slope = within(free, products), free.T @ gradient
    fault: Fault | None = None
    if not found.has_converged:
        fault = "not at its maximum"
    elif is_hopeless or _is_flat(observed, products / found.unit, found.is_rough):
        fault = "not identified"
    else:
        inverse = np.linalg.inv(observed)
        if slope @ inverse @ slope / 2 <= NEAR * found.unit:
            ratio = inverse @ products
            return Sandwich(
                free, held, products, inverse, ratio @ inverse, np.trace(ratio), None, found.unit
            )
        fault = "not at its maximum"
    unknown = np.full_like(observed, np.nan)
    return Sandwich(free, held, products, unknown, unknown, np.nan, fault, found.unit)


def within(directions: Any, matrix: Host, others: Any = None) -> Host:
    """U' M U for sparse directions U; or U' M W, with `others`."""
    return np.asarray(directions.T @ ((directions if others is None else others).T @ matrix.T).T)


def _directions(complete: Host, gradient: Host, least: float) -> tuple[Any, Any]:
    """The free ones and the held ones, as sparse columns.

    They are the eigenvectors of the complete information, each over the root of its eigenvalue.
    So those that change no probability are held too, and no class or level need be a reference.
    Most items stand alone in that matrix, and keep their digits in a decomposition of their own.
    """
    import scipy.sparse as sparse
    from scipy.sparse.csgraph import connected_components

    is_bound = np.abs(gradient) > _STILL_GOING * complete.diagonal()
    complete = np.where(is_bound[:, None] | is_bound, 0, complete)
    count, labels = connected_components(sparse.csr_array(complete), directed=False)
    groups = [np.flatnonzero(labels == group) for group in range(count)]
    found = [np.linalg.eigh(complete[np.ix_(group, group)]) for group in groups]
    values = np.concatenate([one.eigenvalues for one in found])
    vectors = sparse.block_diag([one.eigenvectors for one in found], format="csr")
    vectors = vectors[np.argsort(np.concatenate(groups))] / np.sqrt(np.maximum(values, least))
    return vectors.tocsc()[:, values > least], vectors.tocsc()[:, values <= least]


def _is_flat(observed: Host, products: Host, is_rough: bool) -> bool:
    """Whether other estimates fit as well, or better.

    Along a ridge of the likelihood, A is singular only as nearly as EM has converged. But no
    subject's likelihood changes there, so B is singular wherever EM has stopped.
    """
    try:
        np.linalg.cholesky(observed - _FLAT * np.eye(len(observed)))
    except np.linalg.LinAlgError:
        least = _SINGULAR_IN_FLOAT32 if is_rough else _SINGULAR
        values, vectors = np.linalg.eigh(products)
        unseen = vectors[:, values < least]
        along = np.linalg.eigvalsh(unseen.T @ observed @ unseen)
        return bool(np.linalg.eigvalsh(observed)[0] < least or (along < _FLAT).any())
    return False
