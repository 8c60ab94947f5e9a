"""One of two ranks that train through the module. Arguments: the rank, and a file to meet at."""

import itertools
import sys

import torch
import torch.distributed as dist

import wlcm_gpu as wg
from tests.ranks import leave
from wlcm_gpu.nn import LatentClasses

rank = int(sys.argv[1])
dist.init_process_group(store=dist.FileStore(sys.argv[2], 2), rank=rank, world_size=2)
data = wg.simulate("binomial", 400, 30, 3, 4, dtype="float32", library="torch", random_state=0)
x, wanted = data.responses[rank::2], data.labels[rank::2].long()
assert wg.sck(x, 3, group=dist.group.WORLD, random_state=0).class_sizes.sum() == 400

for method, trainable in itertools.product(("sck", "rmk"), (False, True)):
    classes = LatentClasses(30, 3, method=method, trainable=trainable)
    if rank == 0:
        classes.fit(x, random_state=0)
    model = torch.nn.Sequential(classes, torch.nn.Softmax(dim=-1), torch.nn.Linear(3, 3))
    model = torch.nn.parallel.DistributedDataParallel(model)
    optimiser = torch.optim.Adam(model.parameters(), 0.05)
    for _ in range(60):
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(model(x), wanted).backward()
        optimiser.step()
    assert (model(x).argmax(dim=-1) == wanted).float().mean() > 0.95
    learned = classes.centers if method == "sck" else classes.means
    both = [torch.empty_like(learned) for _ in range(2)]
    dist.all_gather(both, learned.detach())
    assert torch.equal(*both)
del model
leave()
