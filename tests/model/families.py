"""Answers of each family, a fit of them, and its log-likelihood by SciPy alone."""

import functools

import numpy as np
from scipy import special, stats

import wlcm_gpu as wg
from tests.support import with_gaps

_BY_ITEM = ["bernoulli", "normal", "categorical", "poisson"] * 3
_LEVELS = np.array([-2, 0, 3, 10])

# The arguments of lca. A family joins here, in `drawn` and in `_by_class`.
FAMILIES = {
    **{
        name: {"family": name}
        for name in ("bernoulli", "binomial", "poisson", "exponential", "signed", "categorical")
    },
    "normal": {"family": "normal", "variances": "shared"},
    "normal by class": {"family": "normal", "variances": "class"},
    "correlated": {"family": "normal", "variances": "shared", "covariance": "full"},
    "correlated by class": {"family": "normal", "variances": "class", "covariance": "full"},
    "multinomial": {"family": "multinomial"},
    "ratings": {"family": "ratings"},
    "mixed": {"family": _BY_ITEM, "variances": "class"},
}


def drawn(name, n, seed=0):
    """Answers (n, 12) of three classes, each of which is high on a third of the items."""
    rng = np.random.default_rng(seed)
    labels = rng.choice(3, n, p=[0.5, 0.3, 0.2])
    high = np.arange(12) % 3 == labels[:, None]
    p = 0.15 + 0.7 * high

    def of(name):
        match name:
            case "bernoulli" | "signed":
                return np.where(rng.random(p.shape) < p, 1, 0 if name == "bernoulli" else -1)
            case "binomial":
                return rng.binomial(5, p)
            case "poisson":
                return rng.poisson(6 * p)
            case "exponential":
                return rng.exponential(0.01 + 0.2 * high)
            case "categorical":
                return _LEVELS[rng.binomial(3, p)]
            case "normal" | "normal by class":
                return rng.normal(100 + 20 * p, 4 + 3 * high * (name != "normal"))
            case "correlated" | "correlated by class":
                return rng.normal(100 + 20 * p, 4) + rng.normal(0, 3, (n, 1))
            case "multinomial":
                return rng.poisson(6 * p * rng.gamma(8, 1 / 8, (n, 1)))
            case "ratings":
                return rng.normal(2 + 3 * p + rng.normal(0, 0.6, (n, 1)), 0.8)

    if name != "mixed":
        return of(name).astype(float)
    return np.stack([of(own)[:, j] for j, own in enumerate(_BY_ITEM)], axis=1)


@functools.cache
def answers_of(name, gaps=0):
    answers = with_gaps(drawn(name, 600), gaps) if gaps else drawn(name, 600)
    answers.setflags(write=False)
    return answers


@functools.cache
def fit_of(name, gaps=0):
    policy = "omit" if gaps else "raise"
    options = FAMILIES[name] | {"nan_policy": policy, "n_init": 0, "random_state": 0}
    return wg.lca(answers_of(name, gaps), 3, **options)


def scipys_log_prob(name, fit, responses):
    """From the fit's public fields."""
    logs = np.array([_by_class(name, fit, row) for row in responses])
    return special.logsumexp(logs, axis=1, b=fit.class_shares)


def _by_class(name, fit, row):
    own = ~np.isnan(row)
    if name == "multinomial":
        return _multinomial(fit, row[own], own)
    if name == "ratings":
        covariance = fit.variances[0, 0] * np.eye(own.sum()) + fit.offset_variance
        return stats.multivariate_normal.logpdf(row[own] - fit.theta[own].T, cov=covariance)
    if name.startswith("correlated"):
        classes = zip(fit.theta[own].T, fit.covariances[:, own][:, :, own], strict=True)
        return np.array([stats.multivariate_normal.logpdf(row[own], *one) for one in classes])
    names = _BY_ITEM if name == "mixed" else [name] * len(row)
    kinds = {kind: own & (np.array(names) == kind) for kind in names}
    return sum(_by_item(kind, fit, row[j, None], j).sum(axis=0) for kind, j in kinds.items())


def _by_item(name, fit, x, items):
    theta = fit.theta[items]
    match name:
        case "bernoulli":
            return stats.bernoulli.logpmf(x, theta)
        case "signed":
            return stats.bernoulli.logpmf((x + 1) / 2, (theta + 1) / 2)
        case "binomial":
            return stats.binom.logpmf(x, 5, theta / 5)
        case "poisson":
            return stats.poisson.logpmf(x, theta)
        case "exponential":
            return stats.expon.logpdf(x, scale=theta)
        case "categorical":
            levels = np.searchsorted(fit.categories, x[:, 0])
            chosen = fit.category_probabilities[np.flatnonzero(items), levels]
            return np.log(np.maximum(chosen, 1e-10))
        case _:
            return stats.norm.logpdf(x, theta, np.sqrt(fit.variances[items]))


def _multinomial(fit, counts, items):
    """With gaps in the fit, the counts are Poisson at the row's exposure, given their total."""
    had_gaps, total, means = fit.answered is not None, counts.sum(), fit.theta[items].T
    fitted = answers_of("multinomial", 0.15 * had_gaps or 0)
    if had_gaps:
        exposure = total / np.nanmean(fitted, axis=0)[items].sum()
        logs = stats.poisson.logpmf(counts, exposure * means).sum(axis=1)
        logs -= stats.poisson.logpmf(total, total)
    else:
        logs = stats.multinomial.logpmf(counts, total, means / means.sum(axis=1, keepdims=True))
    mean, variance = (moment(np.nansum(fitted, axis=1)) for moment in (np.mean, np.var))
    of_total = stats.nbinom.logpmf(total, mean**2 / (variance - mean), mean / variance)
    return logs + of_total * (had_gaps or items.all())
