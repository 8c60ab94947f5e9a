"""Small problems whose optimum is clear, as Hypothesis draws them. A family joins `KINDS`."""

from typing import NamedTuple

import numpy as np
from hypothesis import strategies as st

N_SUBJECTS = 780


def _codes(rng, high):
    """Four levels in no order, two of them likely in each class."""
    return np.where(rng.random(high.shape) < 0.9, high, 1 - high) * 3 + rng.choice(
        [1, 5], high.shape
    )


def _graded(rng, high):
    """Ratings from -1 to 3, which each subject's own trait moves together."""
    odds = 5 * high - 2.5 + rng.normal(0, 0.6, (len(high), 1))
    return rng.binomial(4, 1 / (1 + np.exp(-odds))) - 1


def _genes(rng, high):
    """Counts of any size, with a dispersion that differs by item."""
    means = (1 + 30 * high) * rng.uniform(1, 6, (len(high), 1))
    shapes = rng.choice([2, 20], high.shape[1])
    return rng.poisson(rng.gamma(shapes, means / shapes))


# From whether a subject's class is high on an item, as 0 or 1, to its answer.
KINDS = {
    "yes/no": lambda rng, high: rng.random(high.shape) < 0.04 + 0.92 * high,
    "vote": lambda rng, high: np.where(rng.random(high.shape) < 0.04 + 0.92 * high, 1, -1),
    "rating": lambda rng, high: rng.binomial(4, 0.08 + 0.84 * high),
    "code": _codes,
    "count": lambda rng, high: rng.poisson(0.5 + 14 * high),
    "words": lambda rng, high: rng.poisson((0.1 + 3 * high) * rng.uniform(1, 6, (len(high), 1))),
    "measure": lambda rng, high: rng.normal(170 + 28 * high, 7),
    "amount": lambda rng, high: rng.exponential(1 + 300 * high),
}
BY_NAME = {"graded": _graded, "genes": _genes}  # which Hypothesis does not draw
AS_STATED = {  # the kind that a caller would state for each
    "yes/no": "binary",
    "vote": "binary",
    "rating": "ordinal",
    "graded": "ordinal",
    "code": "nominal",
    "count": "count",
    "words": "count",
    "genes": "count",
    "measure": "measure",
    "amount": "measure",
}
ALONE = ("words", "amount")  # whose families "auto" gives to all items or to none
MEASURES = ("measure", "amount")  # whose units are arbitrary
ON_ONE_SCALE = ("yes/no", "vote", "rating", "count", "measure")  # which suit sums of squares

GAPS = {
    "none": lambda rng, n, j: np.zeros((n, j), bool),
    "one": lambda rng, n, j: np.arange(n * j).reshape(n, j) == 3 * j,
    "scattered": lambda rng, n, j: rng.random((n, j)) < 0.08,
    "booklets": lambda rng, n, j: (
        (np.arange(j) + rng.integers(3, size=(n, 1)) * (j // 3)) % j >= 0.7 * j
    ),
}
WEIGHTS = {
    "none": lambda rng, n: None,
    "whole": lambda rng, n: rng.integers(3, size=n),
    "every other": lambda rng, n: np.arange(n) % 2 * 2,
    "every third": lambda rng, n: (np.arange(n) % 3 == 1) * 3,
}
ORDERS = {
    "shuffled": lambda rng, labels: rng.permutation(labels),
    "by class": lambda rng, labels: np.sort(labels),
}


class Recipe(NamedTuple):
    """What Hypothesis chooses."""

    kinds: tuple[str, ...]
    n_items: int = 66
    k: int = 3
    rare: bool = False  # whether the last class is so small that a sample may lack it
    gaps: str = "none"
    weights: str = "none"
    order: str = "shuffled"
    seed: int = 0


class Problem(NamedTuple):
    """Answers, with all that is true of them."""

    responses: np.ndarray
    labels: np.ndarray
    k: int
    weights: np.ndarray | None
    measures: np.ndarray  # (J,): the items whose units are arbitrary
    kinds: np.ndarray  # (J,): as a caller would state them


def _is_clear(recipe):
    """Whether every method's own rule leads to the true classes."""
    few_items_each = recipe.gaps == "booklets" and recipe.n_items < 30
    gains_little = recipe.kinds == ("words",)  # beside the others, by the default rule for K
    of_rank_one = recipe.kinds == ("vote",) and recipe.k == 2  # on which Algorithm 2 splits noise
    return not (of_rank_one or (recipe.rare and (few_items_each or gains_little)))


def recipes(one_scale=False):
    """Of items of up to three kinds, or of one kind that suits K-means."""
    names = ON_ONE_SCALE if one_scale else [name for name in KINDS if name not in ALONE]
    kinds = st.lists(
        st.sampled_from(names), min_size=1, max_size=1 if one_scale else 3, unique=True
    )
    if not one_scale:
        kinds = kinds | st.sampled_from([[name] for name in ALONE])
    return st.builds(
        Recipe,
        kinds=kinds.map(tuple),
        n_items=st.sampled_from([66, 24]),
        k=st.sampled_from([3, 2]),
        rare=st.booleans(),
        gaps=st.sampled_from(tuple(GAPS)),
        weights=st.sampled_from(tuple(WEIGHTS)),
        order=st.sampled_from(tuple(ORDERS)),
        seed=st.integers(0, 2**16),
    ).filter(_is_clear)


def problem_of(recipe):
    rng, n, j, k = np.random.default_rng(recipe.seed), N_SUBJECTS, recipe.n_items, recipe.k
    labels = np.arange(n) % k
    if recipe.rare:
        labels = np.where(np.arange(n) < 24, k - 1, np.arange(n) % (k - 1))
    labels = ORDERS[recipe.order](rng, labels)

    # Each item sets one class apart, so all classes are far apart in any stretch of the items.
    high = (np.arange(j) % k == labels[:, None]).astype(int)
    kinds = np.array(recipe.kinds)[np.arange(j) // k % len(recipe.kinds)]
    responses = np.empty((n, j))
    for kind in recipe.kinds:
        responses[:, kinds == kind] = (KINDS | BY_NAME)[kind](rng, high[:, kinds == kind])
    responses[GAPS[recipe.gaps](rng, n, j)] = np.nan
    weights, stated = WEIGHTS[recipe.weights](rng, n), np.array([AS_STATED[one] for one in kinds])
    return Problem(responses, labels, k, weights, np.isin(kinds, MEASURES), stated)
