"""The data and options of the benchmarks."""

import functools
import warnings
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from common import read_csv, reference_path

from torch_ddspls import DDSPLS
from torch_ddspls.datasets import make_latent


@dataclass
class Workload:
    X: torch.Tensor
    Y: torch.Tensor
    options: dict = field(default_factory=dict)

    def to(self, device, dtype):
        return Workload(self.X.to(device, dtype), self.Y.to(device, dtype), self.options)

    def fit(self, **options):
        model = DDSPLS(**self.options | options, random_state=0, progress=False)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return model.fit(self.X, self.Y)


def embeddings(n, p=512, q=10):
    """Rectified mixtures of 32 factors, of which the responses follow the first 12."""
    generator = torch.Generator().manual_seed(0)

    def normal(*shape):
        return torch.randn(*shape, generator=generator)

    mixing, effects = normal(32, p) * (normal(32, p) > 1), normal(12, q)
    factors = normal(n, 32)
    return normal(n, p).addmm_(factors, mixing).relu_(), factors[:, :12] @ effects + normal(n, q)


def factors(n, p, q, seed=0, n_active=10, dtype=torch.float64):
    """Twenty factors, each in a twentieth of the columns. Y follows the first `n_active`."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(*shape, generator=generator, dtype=dtype)

    values, effects = normal(n, 20), normal(n_active, q)
    X = normal(n, p).add_(values[:, torch.arange(p) * 20 // p], alpha=0.7)
    return X, values[:, :n_active] @ (effects / effects.norm(dim=0)) + 0.7 * normal(n, q)


def real_set(name):
    """X, Y, the folds, and the groups or None."""
    with np.load(reference_path(f"real/{name}.npz")) as data:
        X, Y = (torch.tensor(data[key]).double().reshape(len(data["X"]), -1) for key in "XY")
        return X, Y, torch.tensor(data["fold"]), data.get("groups")


def embedding_task(name):
    """X and the target of the training rows, and then of the test rows."""
    with np.load(reference_path(f"embeddings/{name}.npz")) as data:
        X, train = torch.tensor(data["X"]).float(), torch.tensor(data["train"])
        y = torch.tensor(data["labels" if "labels" in data else "Y"])
    return X[train], y[train], X[~train], y[~train]


@functools.lru_cache(maxsize=1)
def load(name):
    if name.endswith("-auto"):
        return replace(load(name.removesuffix("-auto")), options={"criterion": "auto"})
    if name == "standard":
        grid = [step / 29 for step in range(30)]
        return Workload(*make_latent(200, 1000, 0), {"n_bootstrap": 200, "lambda_grid": grid})
    if name == "default":
        return Workload(*make_latent(200, 1000, 0))
    if name == "wide":
        return Workload(*make_latent(200, 100_000, 0))
    if name == "tall":
        return Workload(*embeddings(20_000))
    if name.startswith("scaling"):  # "scaling n p resamples", always with two components
        n, p, count = map(int, name.split()[1:])
        return Workload(*make_latent(n, p, 0), {"n_bootstrap": count, "n_components": 2})
    return Workload(*(read_csv(f"ddspls/{name}_{block}.csv")[1] for block in "XY"))
