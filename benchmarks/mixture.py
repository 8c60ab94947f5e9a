"""SCK with `refine` against StepMix, on the paper's Bernoulli setting with N = 2,000."""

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


def main(argv: Sequence[str] | None = None) -> None:
    args = harness.parser(__doc__).parse_args(argv)
    n, rho, replicates, rounds = (200, 0.9, 1, 1) if args.tiny else (2000, 0.1, 8, 5)
    sets = [wg.simulate("bernoulli", n, rho=rho, random_state=seed) for seed in range(replicates)]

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
    rows = [
        {"method": name, "ms": 1e3 * s, "error": errors[name], "x": s / seconds["sck + refine"]}
        for name, s in seconds.items()
    ]
    harness.report(args, "mixture", rows)


if __name__ == "__main__":
    main()
