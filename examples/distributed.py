"""Fit one model from rows that are spread over processes, then share resamples between them.

    torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/distributed.py

For several machines, give torchrun --nnodes, --node-rank and the first machine's address.
"""

from torch import distributed
from torch.utils.data import DataLoader, TensorDataset

from torch_ddspls import DDSPLS
from torch_ddspls.datasets import make_latent

distributed.init_process_group("gloo")
group, rank = distributed.group.WORLD, distributed.get_rank()

# Tall data: each rank reads only its own rows, and the ranks add up their moments.
shard = TensorDataset(*make_latent(4000 + 1000 * rank, 200, random_state=rank))
tall = DDSPLS().fit_loader(DataLoader(shard, 500), process_group=group, sharded=True)

# Wide data: every rank holds all rows, and takes some of the resamples that rank 0 draws.
wide = DDSPLS(n_bootstrap=200).fit(*make_latent(200, 1000, random_state=0), process_group=group)

n_rows, thresholds = tall.summary().facts["n_samples"], wide.lambdas_.round(decimals=3).tolist()
print(f"rank {rank}: thresholds {thresholds}; Q² {tall.q2_[-1]:.4f} on {n_rows} rows\n", end="")
distributed.destroy_process_group()
