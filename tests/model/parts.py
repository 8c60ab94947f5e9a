"""Families and a prior that the package lacks. Each is one class, and needs nothing else."""

import math
from collections import namedtuple
from dataclasses import dataclass

import numpy as np
from scipy import special

from wlcm_gpu._core.place import namespace
from wlcm_gpu._kernels.arithmetic import log_gamma
from wlcm_gpu._kernels.cells import Support
from wlcm_gpu._model.mixture.families.base import Family
from wlcm_gpu._model.mixture.families.linear import LinearFamily
from wlcm_gpu._model.mixture.families.records import Natural
from wlcm_gpu._model.mixture.priors import RowPrior


@dataclass(frozen=True)
class Geometric(LinearFamily, name="geometric counts"):
    support = Support("whole numbers from 0", low=0, whole=True)

    def natural(self, parameters):
        means = parameters.means.clip(1e-10)
        return Natural(np.log(means / (1 + means)), np.log1p(means)[..., 0, :])


@dataclass(frozen=True)
class Gamma(Family, name="gamma amounts"):
    """Each item has a mean in each class, and one free shape: the inverse of its dispersion."""

    parameters_type = namedtuple("Gammas", "means shape")
    support = Support("positive numbers", low=1e-30)
    takes_gaps = True

    def _logs(self, x):
        xp = x.place.xp
        return x.with_values(xp.log(xp.where(x.values > 0, x.values, xp.ones_like(x.values))))

    def log_prob(self, parameters, x):
        xp, (means, shape) = x.place.xp, parameters
        b, s, k, j = means.shape

        def flat(values):
            return xp.reshape(xp.broadcast_to(values, means.shape), (b, s * k, j))

        found = self._logs(x).times(flat(shape - 1)) - x.times(flat(shape / means))
        found = found + x.over_answered(flat(shape * xp.log(shape / means) - log_gamma(shape)))
        return xp.reshape(found, (b, s, k, -1))

    def statistics(self, current, x, weights):
        return weights @ x.values[:, None, ...], weights @ self._logs(x).values[:, None, ...]

    def m_step(self, statistics, current, pseudo_counts):
        (totals, logs), pooled, added = statistics.sums, statistics.pooled(), pseudo_counts + 1e-100
        means = (totals + added * pooled.sums[0] / pooled.answers) / (statistics.answers + added)
        deviance = totals / means - logs + statistics.answers * (np.log(means) - 1)
        gap = deviance.sum(axis=2, keepdims=True) / pooled.answers
        # One of Minka's Newton steps for log(shape) - digamma(shape) = gap, from the current shape.
        shape = 0.5 / gap if current is None else current.shape
        excess = np.log(shape) - special.digamma(shape) - gap
        slope = shape**2 * (1 / shape - special.polygamma(1, shape))
        return self.parameters_type(means, 1 / (1 / shape + excess / slope))

    def expected(self, parameters):
        return parameters.means

    def free_parameters(self, pooled, k):
        n_items = pooled.sums[0].shape[-1]
        return {"means": k * n_items, "shapes": n_items}


@dataclass(frozen=True)
class FullNormal(Family, name="full normal"):
    """Each class has a full covariance, which is kept as the Cholesky factor of its inverse."""

    parameters_type = namedtuple("Ellipsoids", "means factors")
    is_density = True

    def log_prob(self, parameters, x):
        xp, (means, factors) = x.place.xp, parameters
        whitened = (x.values[:, None, None, ...] - means[..., None, :]) @ factors
        log_root = xp.sum(xp.log(xp.linalg.diagonal(factors)), axis=-1, keepdims=True)
        return log_root - (xp.sum(whitened**2, axis=-1) + x.shape[2] * math.log(2 * math.pi)) / 2

    def statistics(self, current, x, weights):
        values = x.values[:, None, None, ...]
        weighted = weights[..., None] * values
        return x.place.xp.sum(weighted, axis=3), weighted.mT @ values

    def m_step(self, statistics, current, pseudo_counts):
        pooled, added = statistics.pooled(), np.asarray(pseudo_counts) + 1e-100
        size, share = statistics.answers + added, added / pooled.answers
        means = (statistics.sums[0] + share * pooled.sums[0]) / size
        products = (statistics.sums[1] + share[..., None] * pooled.sums[1]) / size[..., None]
        covariances = products - means[..., None] * means[..., None, :]
        covariances += 1e-9 * np.eye(means.shape[-1])
        return self.parameters_type(means, np.linalg.cholesky(np.linalg.inv(covariances)))

    def expected(self, parameters):
        return parameters.means

    def free_parameters(self, pooled, k):
        j = pooled.sums[0].shape[-1]
        return {"means": k * j, "covariances": k * j * (j + 1) // 2}


@dataclass(frozen=True)
class Logit(RowPrior, name="logit of side columns"):
    """The shares are softmax(coef · side), for side columns of which the first is all 1."""

    width: int = 2
    parameters_type = namedtuple("Coefficients", "coef")

    @property
    def n_side_columns(self):
        return self.width

    def start(self, shares):
        return self.parameters_type(np.log(shares)[..., None] * np.eye(self.width)[0])

    def log_prior(self, parameters, side):
        xp, logits = namespace(side), parameters.coef @ side[0, ...].mT
        logits = logits - xp.max(logits, axis=2, keepdims=True)
        return logits - xp.log(xp.sum(xp.exp(logits), axis=2, keepdims=True))

    def statistics(self, current, side, weights):
        xp, x = namespace(side), side[0, ...]
        each_row = xp.sum(weights, axis=2, keepdims=True)
        gradient = (weights - each_row * xp.exp(self.log_prior(current, side))) @ x
        return gradient, (each_row * x.mT) @ x

    def m_step(self, sums, sizes, current):
        gradient, products = sums  # Böhning's bound on the curvature makes this step a safe one
        return self.parameters_type(current.coef + 2 * gradient @ np.linalg.inv(products))

    def free_parameters(self, k):
        return {"coefficients": (k - 1) * self.width}
