"""SCK with `refine` against StepMix, on the paper's Bernoulli setting with N = 2,000."""

import warnings
from collections.abc import Sequence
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
    n, rho, replicates = (200, 0.9, 1) if args.tiny else (2000, 0.1, 8)
    sets = [wg.simulate("bernoulli", n, rho=rho, random_state=seed) for seed in range(replicates)]

    def measure(name: str, method: Any) -> dict[str, Any]:
        runs = [harness.timed(partial(method, data.responses)) for data in tqdm(sets, name)]
        errors = [wg.metrics.hamming_error(d.labels, r[1]) for d, r in zip(sets, runs, strict=True)]
        return {"method": name, "seconds": np.mean([r[0] for r in runs]), "error": np.mean(errors)}

    ours(sets[0].responses)
    rows = [measure("sck + refine", ours)]
    for starts in (1, 2, 4, 8, 16, 32):  # until it reaches our error
        rows.append(measure(f"StepMix, {starts} start(s)", partial(stepmix, starts=starts)))
        if rows[-1]["error"] <= rows[0]["error"] + MARGIN:
            break
    harness.report(
        args, "mixture", [row | {"x": row["seconds"] / rows[0]["seconds"]} for row in rows]
    )


if __name__ == "__main__":
    main()
