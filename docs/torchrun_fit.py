"""One fit over the rows of all ranks: torchrun --nproc-per-node=2 docs/torchrun_fit.py"""

import os
import sys

import numpy as np
import torch
import torch.distributed as dist

import wlcm_gpu as wg

rank, world = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
on_gpus = torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"])
device = f"cuda:{os.environ['LOCAL_RANK']}" if on_gpus else "cpu"
if on_gpus:
    torch.cuda.set_device(device)
meeting_point = sys.argv[1] if len(sys.argv) > 1 else "env://"
dist.init_process_group("nccl" if on_gpus else "gloo", meeting_point, rank=rank, world_size=world)

# Each rank makes its own rows here; yours would load its shard.
theta = 4 * np.random.default_rng(0).random((80, 3))
shard = wg.simulate("poisson", 5000, theta=theta, library="torch", device=device, random_state=rank)

fit = wg.sck(shard.responses, 3, random_state=0, group=dist.group.WORLD)
error = wg.metrics.hamming_error(shard.labels, fit.labels)
print(f"rank {rank}: {error:.2%} misclassified; sizes over all ranks {fit.class_sizes.tolist()}")
dist.destroy_process_group()
