import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import wlcm_gpu as wg
from benchmarks import surveys
from tests.support import assert_same_fit, with_gaps
from wlcm_gpu._rows import blocks
from wlcm_gpu.nn import LatentClasses


def cut(responses, count=9):
    ends = np.sort(np.random.default_rng(0).choice(len(responses), count - 1, replace=False))
    return np.split(responses, ends)


def loader_of(responses, **options):
    rows = torch.tensor(responses)
    return DataLoader(TensorDataset(rows, torch.zeros(len(rows))), batch_size=37, **options)


SOURCES = {
    "list": cut,
    "function": lambda responses: lambda: iter(cut(responses)),
    "generator": lambda responses: iter(cut(responses)),
    "DataLoader": loader_of,
    "tables": lambda responses: [
        pd.DataFrame(block).add_prefix("q").iloc[:, :: -1 if i % 2 else 1]
        for i, block in enumerate(cut(responses))
    ],
}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("method", [wg.sck, wg.rmk])
def test_blocks_give_the_fit_of_the_whole(clear, method, source, monkeypatch):
    monkeypatch.setattr(blocks, "_JOINED_VALUES", 6_000)
    responses = with_gaps(clear.responses, 0.1)
    options = {"nan_policy": "omit", "sample_weight": np.arange(600) % 3, "random_state": 0}
    rows = wg.blocks(SOURCES[source](responses))
    fit = method(rows, 3, **options)
    assert isinstance(fit.labels, torch.Tensor) == (source == "DataLoader")
    assert_same_fit(fit, method(responses, 3, **options))
    np.testing.assert_array_equal(fit.predict(rows), fit.labels)


def test_ipip_sorted_by_class_in_uneven_blocks(data_dir):
    responses = surveys.ipip(data_dir)[0].to_numpy(float)
    responses = responses[np.argsort(wg.sck(responses, 3, random_state=0).labels)]
    fit = wg.sck(wg.blocks(cut(responses, 37)), 3, random_state=1)
    assert sorted(fit.class_sizes) == [226, 276, 394]


def test_another_order_is_detected_and_the_remedy_works(clear, xp):
    def swapping():
        rows[[3, 4]] = rows[[4, 3]]
        return [xp.put(block.copy()) for block in cut(rows)]

    rows = clear.responses.copy()
    with pytest.raises(wg.InputError, match="another order"):
        wg.sck(wg.blocks(swapping), 3)
    fit = wg.sck(wg.blocks(iter(swapping())), 3, random_state=0)
    assert_same_fit(fit, wg.sck(rows, 3, random_state=0))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (loader_of, r"wg\.blocks\(loader\)"),
        (lambda r: wg.blocks(loader_of(r, shuffle=True)), "shuffling"),
        (lambda r: wg.blocks([r, r[:, :5]]), "Block 1 has shape"),
        (lambda r: wg.blocks(r), "Batch the rows"),
        (lambda r: wg.blocks([]), "no rows"),
    ],
)
def test_what_cannot_work_is_refused(clear, make, message):
    with pytest.raises(wg.WlcmError, match=message):
        wg.sck(make(clear.responses), 3)


def test_the_module_takes_blocks(clear):
    module = LatentClasses(60, 3).fit(wg.blocks(loader_of(clear.responses)), random_state=0)
    assert (
        wg.metrics.hamming_error(clear.labels, module.predict(torch.tensor(clear.responses))) == 0
    )


def test_a_loader_that_grows_is_refused(clear, xp):
    heights = iter(range(300, 600))
    rows = wg.blocks(lambda: cut(clear.responses[: next(heights)]))
    with pytest.raises(wg.InputError, match="other rows"):
        wg.sck(rows, 3, device=xp.device, library=xp.xp)
