"""The test of K classes against K - 1 by Vuong, Lo, Mendell and Rubin. It needs no resampling."""

import math
from typing import NamedTuple

import numpy as np

from ...._core.arrays import Host
from ..model import MixtureModel
from ..records import Criteria, Parameters
from .sandwich import sandwich, within
from .sums import under_shares

_RAY = math.radians(70)  # along which the tail's integrand falls off fast, and hardly oscillates
_NEGLIGIBLE = 1e-6  # of a term's weight in the null law, beside the largest


class Maximum(NamedTuple):
    """A mixture that has converged."""

    parameters: Parameters
    criteria: Criteria


class Test(NamedTuple):
    """With the names that the table for K has."""

    lr: float = math.nan  # twice the gain in log-likelihood
    lr_mean: float = math.nan  # under K - 1 classes
    lr_sd: float = math.nan
    vlmr_p: float = math.nan
    adjusted_lr: float = math.nan  # for small samples
    lmr_p: float = math.nan  # of that
    scaling: float = math.nan  # of the larger mixture


def lo_mendell_rubin(
    model: MixtureModel, of_larger: Maximum, of_smaller: Maximum, sampling: bool
) -> Test:
    """For two mixtures of the model's rows.

    The ratio's null law is a sum of χ²(1) terms, weighted by the eigenvalues of B diag(V₁, -V₀).
    There, B holds the products of both mixtures' scores. Each V is a sandwich, as in Mplus; Vuong
    has the inverse information there, which can give p-values ten times as small.
    """
    import scipy.linalg

    larger, smaller = of_larger.criteria, of_smaller.criteria
    mixtures = of_larger.parameters, of_smaller.parameters
    ratio = 2 * (larger.log_likelihood - smaller.log_likelihood)
    informations, products = under_shares(model, mixtures, sampling)
    one, other = map(sandwich, informations)
    n_subjects = larger.n_subjects / one.unit
    added = (larger.n_parameters - smaller.n_parameters) * math.log(n_subjects)
    found = Test(lr=ratio, scaling=one.scaling(larger.n_parameters))
    if one.fault or other.fault or added <= 0:
        return found

    first = one.free.shape[0]
    between = within(one.free, products[:first, first:], other.free)
    joint = np.block([[one.products, between], [between.T, other.products]]) / one.unit
    values, vectors = np.linalg.eigh(joint)
    root = vectors * np.sqrt(np.maximum(values, 0))
    signed = scipy.linalg.block_diag(one.covariance, -other.covariance)
    weights, adjusted = np.linalg.eigvalsh(root.T @ signed @ root), ratio / (1 + 1 / added)
    if weights.max() <= _NEGLIGIBLE * np.abs(weights).max():
        return found  # the larger mixture fits every row exactly
    return found._replace(
        lr_mean=float(weights.sum()),
        lr_sd=math.sqrt(2 * weights @ weights),
        vlmr_p=tail(weights, ratio),
        adjusted_lr=adjusted,
        lmr_p=tail(weights, adjusted),
    )


def tail(weights: Host, x: float) -> float:
    """P(Σ λ χ²(1) > x), for weights λ of either sign. It is 1 unless x is positive.

    With the moment generating function M, that is the integral of M(s) exp(-s x) / 2πi s over a
    contour to the right of 0. One through the saddle point keeps the digits of a small tail.
    """
    from scipy.integrate import quad
    from scipy.optimize import brentq

    if x <= 0 or weights.max() <= 0:
        return float(x <= 0)
    weights, x = weights / weights.max(), x / weights.max()

    def log_integrand(s: complex) -> complex:
        return complex(-np.log(1 - 2 * s * weights).sum() / 2 - s * x - np.log(s))

    def slope(s: float) -> float:
        return float((weights / (1 - 2 * s * weights)).sum() - x - 1 / s)

    if slope(nearest := 0.5 - 1e-12) <= 0:
        return 0.0
    saddle = brentq(slope, 1e-15, nearest)
    width = (2 * ((weights / (1 - 2 * saddle * weights)) ** 2).sum() + saddle**-2) ** -0.5
    peak, step = log_integrand(saddle).real, width * np.exp(1j * _RAY)

    def along_ray(t: float) -> float:
        return float((np.exp(log_integrand(saddle + t * step) - peak) * step).imag)

    return min(1.0, math.exp(peak) * quad(along_ray, 0, np.inf, epsabs=0, epsrel=1e-7)[0] / math.pi)
