"""Correlated columns, and holes to put in them."""

import torch


def seeded(seed):
    return torch.Generator().manual_seed(seed)


def normal(*shape, seed=0):
    return torch.randn(*shape, generator=seeded(seed), dtype=torch.float64)


def factor_table(n=80, p=24, rank=3, noise=0.2, seed=0):
    """X in unequal units, and three responses that follow its factors."""
    factors = normal(n, rank, seed=seed)
    X = factors @ normal(rank, p, seed=1000) + noise * normal(n, p, seed=seed + 1)
    Y = factors @ normal(rank, 3, seed=1001) + noise * normal(n, 3, seed=seed + 2)
    return X * torch.logspace(-1, 1, p) + torch.arange(p), Y


def with_holes(values, share=0.2, seed=9):
    return values.masked_fill(torch.rand(values.shape, generator=seeded(seed)) < share, torch.nan)
