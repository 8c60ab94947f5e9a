"""One of two ranks that use the mixture. Arguments: the rank, and a file to meet at."""

import sys

import numpy as np
import pytest
import torch
import torch.distributed as dist

import wlcm_gpu as wg
from tests.model.families import FAMILIES, drawn
from tests.ranks import leave
from tests.support import with_gaps
from wlcm_gpu.nn import Mixture

rank = int(sys.argv[1])
dist.init_process_group(store=dist.FileStore(sys.argv[2], 2), rank=rank, world_size=2)


def assert_same_on_both(tensor):
    both = [torch.empty_like(tensor) for _ in range(2)]
    dist.all_gather(both, tensor.detach().contiguous())
    assert torch.equal(*both)


def unfitted(name, **options):
    levels = {"categorical": [-2, 0, 3, 10], "mixed": [-2, 0, 3, 10]}.get(name)
    levels = [-1, 0, 1, 3] if name.startswith("ordinal") else levels
    return Mixture(12, 3, **FAMILIES[name], levels=levels, **options)


def ddp_after_a_fit_on_one_rank(name, trainable):
    x = torch.tensor(with_gaps(drawn(name, 400), 0.1), dtype=torch.float32)
    layer = unfitted(name, trainable=trainable)
    if rank == 0:
        layer.fit(x, n_init=0, random_state=0)
    model = torch.nn.Sequential(layer, torch.nn.Softmax(dim=-1), torch.nn.Linear(3, 3))
    model = torch.nn.parallel.DistributedDataParallel(model)
    wanted, optimiser = layer.predict(x)[rank::2], torch.optim.Adam(model.parameters(), 0.05)
    for _ in range(40):
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(model(x[rank::2]), wanted).backward()
        optimiser.step()
    assert (model(x[rank::2]).argmax(dim=-1) == wanted).float().mean() > 0.95
    assert_same_on_both(layer.log_prob(x))
    assert_same_on_both(layer.partial_fit(x[rank::2], group=dist.group.WORLD).log_prob(x))


def forty_batches(name):
    """The ranks' shares are unequal, and of some batches one has none."""
    responses = with_gaps(drawn(name, 12_000), 0.1)
    options = {"nan_policy": "omit", "n_init": 0, "random_state": 0}
    shared, alone = (wg.LCA(3, **FAMILIES[name], **options) for _ in range(2))
    layer = unfitted(name)
    for t, batch in enumerate(np.array_split(responses, 40)):
        own = np.split(batch, [0 if t % 7 == 3 else 100])[rank]
        shared.partial_fit(own, group=dist.group.WORLD)
        layer.partial_fit(torch.tensor(own), group=dist.group.WORLD, **options)
        alone.partial_fit(batch)
    np.testing.assert_allclose(shared.theta_, alone.theta_, rtol=1e-8)
    best = wg.lca(responses, 3, **FAMILIES[name], **options).log_likelihood / len(responses)
    logs = layer.log_prob(torch.tensor(responses))
    assert min(shared.score(responses), logs.mean()) > best - 0.02
    assert_same_on_both(logs)


def a_fault_on_one_rank_is_an_error_on_both():
    x = torch.tensor(drawn("poisson", 400))
    layer = unfitted("poisson").fit(x[rank::2], group=dist.group.WORLD, n_init=0, random_state=0)
    with pytest.raises(wg.InputError, match="hold -"):
        layer.partial_fit(x - 100 * rank, group=dist.group.WORLD)
    for model in (layer, wg.LCA(3, family="poisson", n_init=0).fit(x)):
        with pytest.raises(ValueError, match="On rank 1"):
            model.partial_fit(x[:, rank:], group=dist.group.WORLD)
    if rank == 1:
        layer.locations.copy_(layer.locations.flip(0))
    with pytest.raises(wg.InputError, match="ranks differ"):
        layer.partial_fit(x, group=dist.group.WORLD)


def a_shared_refit_keeps_the_first_ranks_order():
    x, layer = torch.tensor(drawn("poisson", 400)), unfitted("poisson")
    if rank == 0:
        layer.fit(x, n_init=0, random_state=0).locations.copy_(layer.locations.flip(0))
    layer.fit(x[rank::2], group=dist.group.WORLD, keep_order=True, n_init=0, random_state=0)
    assert layer.class_shares.argmax() == 2


for family in FAMILIES:
    ddp_after_a_fit_on_one_rank(family, trainable=True)
ddp_after_a_fit_on_one_rank("normal", trainable=False)
for family in ("poisson", "multinomial", "mixed"):
    forty_batches(family)
a_fault_on_one_rank_is_an_error_on_both()
a_shared_refit_keeps_the_first_ranks_order()
leave()
