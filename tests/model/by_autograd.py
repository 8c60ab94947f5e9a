"""Standard errors from likelihoods that are written out here, and differentiated by Torch.

A model is a function from named free parameters to each row's log-likelihood in each class, (N, K),
and to the estimates that a fit reports. It comes with the values of those parameters at the fit.
"""

import itertools

import numpy as np
import torch
from torch import distributions as d

NODES, MASSES = (torch.tensor(one) for one in np.polynomial.hermite_e.hermegauss(7))


def tensor(values):
    return torch.tensor(np.array(values, float))


def with_zero(logits, axis=0):
    """The first is the reference."""
    return torch.cat([torch.zeros_like(logits.narrow(axis, 0, 1)), logits], axis)


def log_ratios(probabilities, axis=0):
    logs = np.log(np.moveaxis(np.asarray(probabilities), axis, 0))
    return np.moveaxis(logs[1:] - logs[0], 0, axis)


def independent(x, law):
    """The sum over the answered items, for a law of shape (J, K)."""
    logs = law.log_prob(torch.nan_to_num(x, nan=1)[..., None])
    return torch.where(x.isnan()[..., None], 0, logs).sum(1)


def one_mean(x, fit):
    family, trials = fit.family, getattr(fit.rule.family, "trials", 1)
    if family in ("poisson", "exponential"):

        def positive(logs):
            law = d.Poisson(logs.exp()) if family == "poisson" else d.Exponential((-logs).exp())
            return independent(x, law), {"theta": logs.exp()}

        return positive, {"logs": np.log(fit.theta)}
    low, width = (-1, 2) if family == "signed" else (0, trials)

    def bounded(logits):
        law = d.Binomial(trials, logits=logits, validate_args=False)
        found = {"theta": low + width * logits.sigmoid()}
        if family != "binomial":
            found["category_probabilities"] = torch.stack([logits.sigmoid()] * 2, 1)
        return independent((x - low) * trials / width, law), found

    return bounded, {"logits": torch.logit(tensor((fit.theta - low) / width))}


def _of_levels(x, levels, logs):
    """(N, ...), from log-probabilities (J, L, ...)."""
    return torch.einsum("njl,jl...->n...", (x[..., None] == levels).double(), logs)


def _of_probabilities(levels, probabilities):
    theta = torch.einsum("l,jlk->jk", levels, probabilities)
    return {"theta": theta, "category_probabilities": probabilities}


def categorical(x, fit):
    levels = tensor(fit.categories)

    def model(logits):
        logs = with_zero(logits, 1).log_softmax(1)
        return _of_levels(x, levels, logs), _of_probabilities(levels, logs.exp())

    return model, {"logits": log_ratios(fit.category_probabilities, 1)}


def ordinal(x, fit):
    levels, has_factor = tensor(fit.categories), fit.loadings is not None
    nodes, masses = (NODES, MASSES / MASSES.sum()) if has_factor else (tensor([0]), tensor([1]))

    def model(intercepts, slopes, loadings=None):
        tilts = with_zero(slopes, 1)[..., None]
        tilts = tilts + loadings[:, None, None] * nodes if has_factor else tilts
        logits = with_zero(intercepts, 1)[..., None, None] + levels[:, None, None] * tilts[:, None]
        logs = logits.log_softmax(1)
        found = _of_probabilities(levels, logs.exp() @ masses)
        by_class = (_of_levels(x, levels, logs) + masses.log()).logsumexp(-1)
        return by_class, found | ({"loadings": loadings} if has_factor else {})

    intercepts, slopes, loadings = (one[0, 0] for one in fit.rule.parameters.family)
    intercepts = intercepts[0, np.argsort(fit.rule.family.levels)].T + np.outer(slopes[0], levels)
    start = {
        "intercepts": intercepts[:, 1:] - intercepts[:, :1],
        "slopes": (slopes - slopes[0])[1:].T,
    }
    return model, start | ({"loadings": loadings[0]} if has_factor else {})


def normal(x, fit):
    def model(means, logs):
        variances = logs.exp().expand_as(means)
        found = {"theta": means, "variances": variances}
        return independent(x, d.Normal(means, variances.sqrt())), found

    is_shared = "class" not in fit.rule.family.description
    return model, {"means": fit.theta, "logs": np.log(fit.variances[:, : 1 if is_shared else None])}


def _multivariate(x, means, covariances):
    """By each pattern of gaps."""
    found, given = torch.zeros(len(x), len(means), dtype=torch.float64), ~x.isnan()
    for pattern in given.unique(dim=0):
        rows, own = (given == pattern).all(1).nonzero()[:, 0], covariances[:, pattern][..., pattern]
        if pattern.any():
            law = d.MultivariateNormal(means[:, pattern], own, validate_args=False)
            found = found.index_add(0, rows, law.log_prob(x[rows][:, None, pattern]))
    return found


def correlated(x, fit):
    (j, k), (rows, columns) = fit.theta.shape, np.triu_indices(fit.n_items)
    places = np.zeros((j, j), int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))

    def model(means, entries):
        matrices = entries[:, places].expand(k, j, j)
        variances = matrices.diagonal(dim1=1, dim2=2).T
        found = {"theta": means, "covariances": matrices, "variances": variances}
        return _multivariate(x, means.T, matrices), found

    own = fit.covariances[: None if fit.rule.family.by_class else 1]
    return model, {"means": fit.theta, "entries": own[:, rows, columns]}


def ratings(x, fit):
    """Without the penalty, for a fit whose pseudo-count is next to nothing."""
    j, k = fit.theta.shape

    def model(means, noise, offsets):
        matrices = (noise * torch.eye(j).double() + offsets).expand(k, j, j)
        found = {"theta": means, "variances": noise.expand(j, k), "offset_variance": offsets}
        return _multivariate(x, means.T, matrices), found

    return model, {"means": fit.theta, "noise": fit.variances[0, 0], "offsets": fit.offset_variance}


def _sizes(x, usual):
    return x.nansum(1) / (~x.isnan() * usual).sum(1).clamp(min=1e-9)


def multinomial(x, fit):
    counts, usual = torch.nan_to_num(x), tensor(fit.rule.family.usual)

    def exposed(logs):
        expected = _sizes(x, usual)[:, None] * ((~x.isnan()).double() @ logs.exp())
        return counts @ logs - expected, {"theta": logs.exp()}

    def complete(logits):
        logs = with_zero(logits).log_softmax(0)
        return counts @ logs, {"theta": logs.exp() * tensor(fit.theta.sum(0))}

    if len(usual):
        return exposed, {"logs": np.log(fit.theta)}
    return complete, {"logits": log_ratios(fit.theta)}


def negative_binomial(x, fit):
    step = fit.rule.family.step
    sizes = ((_sizes(x, tensor(fit.rule.family.usual)).log() / step).round() * step).exp()

    def model(means, shapes):
        logits = (sizes[:, None, None] * means / shapes[:, None]).log()
        law = d.NegativeBinomial(shapes[:, None], logits=logits)
        return independent(x, law), {"theta": means, "dispersions": shapes}

    return model, {"means": fit.theta, "shapes": fit.dispersions}


def dirichlet_multinomial(x, fit):
    counts, totals = torch.nan_to_num(x), tensor(fit.theta.sum(0))

    def model(alphas):
        sums = (~x.isnan()).double() @ alphas
        logs = ((counts[..., None] + alphas).lgamma() - alphas.lgamma()).sum(1)
        logs = logs + sums.lgamma() - (sums + counts.sum(1, keepdim=True)).lgamma()
        return logs, {"theta": alphas / alphas.sum(0) * totals, "concentrations": alphas.sum(0)}

    return model, {"alphas": fit.theta / fit.theta.sum(0) * fit.concentrations}


def with_shares(model, start, fit):
    """From a model of the classes to one of the whole mixture, whose logs are (N,)."""

    def mixture(shares, **own):
        (logs, found), log_shares = model(**own), with_zero(shares).log_softmax(0)
        return (logs + log_shares).logsumexp(1), found | {"class_shares": log_shares.exp()}

    return mixture, start | {"shares": log_ratios(fit.class_shares)}


def over_paths(evidence, first, moves):
    """(N,), by a sum over all paths: for logs (T, N, K), (N or 1, K) and (T - 1, N or 1, K, K)."""
    paths = itertools.product(range(evidence.shape[2]), repeat=len(evidence))
    logs = [
        first[:, path[0]]
        + sum(evidence[t, :, c] for t, c in enumerate(path))
        + sum(moves[t][:, a, b] for t, (a, b) in enumerate(itertools.pairwise(path)))
        for path in paths
    ]
    return torch.stack(logs).logsumexp(0)


class Sandwich:
    """A⁻¹ B A⁻¹, after Newton's method has taken the start to the maximum."""

    def __init__(self, model, start, weights=None, sampling=False):
        start = {name: tensor(values) for name, values in start.items()}
        at = torch.cat([values.ravel() for values in start.values()])

        def evaluate(flat):
            pieces = flat.split([values.numel() for values in start.values()])
            pairs = zip(start.items(), pieces, strict=True)
            return model(**{name: piece.reshape(like.shape) for (name, like), piece in pairs})

        w = torch.ones(len(evaluate(at)[0])).double() if weights is None else tensor(weights)
        self.at_start = float(w @ evaluate(at)[0])
        gradient = torch.func.grad(lambda flat: w @ evaluate(flat)[0])
        for _ in range(3):
            inverse = torch.linalg.inv(-torch.func.jacrev(gradient)(at))
            at = at + inverse @ gradient(at)
        self.log_likelihood = float(w @ evaluate(at)[0])
        self.scores, self._slopes = torch.func.jacfwd(evaluate)(at)
        products = self.scores.T * (w**2 if sampling else w) @ self.scores
        self.covariance = inverse @ products @ inverse
        self.trace, self.size = float((inverse @ products).trace()), len(at)
        self.estimates = {name: values.numpy() for name, values in evaluate(at)[1].items()}

    @property
    def errors(self):
        pairs = self._slopes.items()
        return {name: (s @ self.covariance * s).sum(-1).sqrt().numpy() for name, s in pairs}
