"""SCK with `refine` against StepMix, on sparse and on dense yes/no answers with N = 2,000."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from tqdm import tqdm

import wlcm_gpu as wg

from . import harness
from .speed import MARGIN


def ours(responses: Any) -> Any:
    """The labels of both steps."""
    return wg.refine(responses, wg.sck(responses, 3, random_state=0)).labels


def stepmix(responses: Any, starts: int) -> Any:
    """StepMix's labels."""
    from stepmix.stepmix import StepMix

    model = StepMix(3, measurement="binary", n_init=starts, random_state=0, progress_bar=0)
    with warnings.catch_warnings(action="ignore"):
        return model.fit(responses).predict(responses)


def measure(n: int, j: int, rho: float, replicates: int, rounds: int) -> list[dict[str, Any]]:
    """A row for each contender."""
    sets = [
        wg.simulate("bernoulli", n, j, rho=rho, random_state=seed) for seed in range(replicates)
    ]

    def error(method: Callable[[Any], Any]) -> float:
        return float(
            np.mean([wg.metrics.hamming_error(d.labels, method(d.responses)) for d in sets])
        )

    errors = {"sck + refine": error(ours)}
    for starts in (1, 2, 4, 8, 16, 32):  # until it reaches our error
        peer = partial(stepmix, starts=starts)
        if (reached := error(peer)) <= errors["sck + refine"] + MARGIN:
            break
    errors[f"StepMix, {starts} start(s)"] = reached
    methods: dict[str, Any] = dict(zip(errors, (ours, peer), strict=True))
    times = [
        harness.race({name: partial(m, data.responses) for name, m in methods.items()}, rounds)
        for data in tqdm(sets, "replicates")
    ]
    seconds = {name: np.mean([one[name] for one in times]) for name in methods}
    answers, ours_take = f"{n:,} x {j}, rho {rho}", seconds["sck + refine"]
    return [
        {
            "answers": answers,
            "method": name,
            "ms": 1e3 * s,
            "error": errors[name],
            "x": s / ours_take,
        }
        for name, s in seconds.items()
    ]


def main(argv: Sequence[str] | None = None) -> None:
    args = harness.parser(__doc__).parse_args(argv)
    settings = (
        [(200, 40, 0.9, 1, 1)] if args.tiny else [(2000, 400, 0.1, 8, 5), (2000, 40, 1, 8, 5)]
    )
    harness.report(args, "mixture", [row for setting in settings for row in measure(*setting)])


if __name__ == "__main__":
    main()
