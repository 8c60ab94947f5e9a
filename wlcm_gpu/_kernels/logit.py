"""A multinomial logit of the classes on covariates x, whose first is the intercept."""

from typing import Any, NamedTuple

from .._core.arrays import Array
from .._core.place import Place
from .arithmetic import clipped, log_sum_exp, matmul

_LEAST_LOG = -60.0  # of a probability, so that no subject's answers are ever impossible


class LogitSums(NamedTuple):
    """The sums for a step of Newton's, at the current coefficients (..., K, P)."""

    members: Any  # (..., K): each class's weight
    gradient: Any  # (..., K x P)
    curvature: Any  # (..., K x P, K x P): minus the Hessian


def log_softmax(logits: Array) -> Array:
    """The log-probabilities, for logits (..., K, n)."""
    return clipped(logits - log_sum_exp(logits, axis=-2), _LEAST_LOG)


def with_covariates(values: Array, x: Array) -> Array:
    """(..., K x P, n): each row's outer product of its values (..., K, n) and its x (P, n)."""
    shape = *values.shape[:-2], values.shape[-2] * x.shape[0], x.shape[1]
    return Place.of(x).xp.reshape(values[..., None, :] * x, shape)


def logit_sums(prior: Array, members: Array, x: Array) -> LogitSums:
    """For the rows' probabilities p and their weights m in the classes, both (..., K, n).

    With a row's weight w = Σ m, the gradient is Σ (m - w p) ⊗ x, and the curvature is
    Σ w (diag(p) - p p') ⊗ x x'.
    """
    place, (k, p) = Place.of(x), (prior.shape[-2], x.shape[0])
    xp, weights = place.xp, place.xp.sum(members, axis=-2, keepdims=True)
    expected = with_covariates(weights * prior, x)
    classes = xp.arange(k * p, device=place.device) // p
    same_class = xp.astype(classes[:, None] == classes, x.dtype)
    within = xp.concat([matmul(expected, x.mT)] * k, axis=-1) * same_class
    return LogitSums(
        members=xp.sum(members, axis=-1),
        gradient=xp.sum(with_covariates(members, x) - expected, axis=-1),
        curvature=within - matmul(expected, with_covariates(prior, x).mT),
    )
