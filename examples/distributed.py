"""Share the resamples of one fit between processes.

    torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/distributed.py

For several machines, give torchrun --nnodes, --node-rank and the first machine's address.
"""

from torch import distributed

from torch_ddspls import DDSPLS
from torch_ddspls.datasets import make_latent

distributed.init_process_group("gloo")
X, Y = make_latent(n_samples=200, n_features=1000, random_state=0)  # every rank holds the data

# No seed is needed: the ranks use the resamples that rank 0 draws.
model = DDSPLS(n_bootstrap=200).fit(X, Y, process_group=distributed.group.WORLD)

thresholds = [round(value, 3) for value in model.lambdas_.tolist()]
print(f"rank {distributed.get_rank()}: thresholds {thresholds}, Q² {model.q2_[-1]:.4f}\n", end="")
distributed.destroy_process_group()
