"""Subjects that are drawn from a fitted mixture."""

from typing import NamedTuple

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.checks import dtype_name
from ..._core.place import Place
from .fitted import Fitted, unanswered_items
from .mixture_rule import Mixture

_VALUES_AT_ONCE = 2**18  # a categorical item takes as many again for each of its levels


class Sample(NamedTuple):
    """The `responses` (n, J) of drawn subjects, and the `labels` (n,) of their classes.

    `Transitions.sample` gives a list of responses and a column of labels for each wave.
    """

    responses: UserArray
    labels: UserArray


Sample.__module__ = "wlcm_gpu"


def drawn_responses(
    fit: Fitted, rule: Mixture, labels: Host, rng: np.random.Generator
) -> UserArray:
    """Answers (n, J) in these classes, in Θ̂'s library and dtype, and on its device."""
    responses = np.empty((len(labels), fit.n_items), dtype_name(fit.theta.dtype))
    height = max(1, _VALUES_AT_ONCE // fit.n_items)
    for start in range(0, len(labels), height):
        responses[start : start + height] = rule.draw(rng, labels[start : start + height])
    responses[:, unanswered_items(fit) & (not rule.family.is_shrunk)] = np.nan
    return Place.of(fit.theta).put(responses)
