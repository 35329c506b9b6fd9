"""Simulated and stored data, as the arguments of `fit`."""

import math

import torch

from ...reference import read_csv

FAMILIES = ["gaussian", "bernoulli", "binomial", "poisson"]


def close(actual, expected, atol=1e-8, rtol=0.0):
    actual = torch.as_tensor(actual, dtype=torch.float64, device="cpu")
    expected = torch.as_tensor(expected, dtype=torch.float64, device="cpu")
    torch.testing.assert_close(actual, expected, atol=atol, rtol=rtol)


def gap(first, second):
    return float((first - second).abs().max())


def standardize(X):
    return (X - X.mean(0)) / X.std(0, correction=0)


def normal(generator, *shape):
    return torch.randn(*shape, generator=generator, dtype=torch.float64)


def bundles(generator, n, p):
    """Three interleaved bundles of columns (n, p), and their factors (n, 3)."""
    factors = normal(generator, n, 3)
    return 0.8 * factors[:, torch.arange(p) % 3] + 0.6 * normal(generator, n, p), factors


def draw(generator, family, eta, size):
    if family == "gaussian":
        return eta + 0.7 * normal(generator, len(eta))
    if family == "poisson":
        return torch.poisson(size * eta.exp(), generator=generator)
    count = size if family == "binomial" else torch.ones_like(eta)
    return torch.binomial(count, eta.sigmoid(), generator=generator)


def grouped(n=120, p=9, n_groups=8, seed=0):
    """X, a response of each family, and the other arguments of a mixed fit."""
    generator = torch.Generator().manual_seed(seed)
    X, factors = bundles(generator, n, p)
    covariates, groups = normal(generator, n, 2), torch.arange(n) % n_groups
    slopes = X.new_tensor([[1.0, 0.0, 0.6, 0.3], [0.0, 1.0, -0.4, 0.5]])
    eta = factors[:, :2] @ slopes + 0.3 * covariates[:, :1] + 0.2
    eta += 0.7 * normal(generator, n_groups, 4)[groups]
    exposure, trials = (0.3 * normal(generator, n)).exp(), 5.0 + torch.arange(n).double() % 7
    sizes = [None, None, trials, exposure]
    Y = torch.stack([draw(generator, *row) for row in zip(FAMILIES, eta.T, sizes, strict=True)], 1)
    return (
        X,
        Y,
        {"covariates": covariates, "groups": groups, "exposure": exposure, "trials": trials},
    )


def panel(family="gaussian", n_groups=10, n_dates=12, p=6, keep=1.0, seed=0):
    """X, y and the other arguments of a panel fit. With `keep` < 1, rows are lost and shuffled."""
    generator, n = torch.Generator().manual_seed(seed), n_groups * n_dates
    X, factors = bundles(generator, n, p)
    groups, dates = torch.arange(n) // n_dates, torch.arange(n) % n_dates
    time = 0.5 * normal(generator, n_dates)
    time[0] /= math.sqrt(1 - 0.6**2)
    for step in range(1, n_dates):
        time[step] += 0.6 * time[step - 1]
    eta = 0.5 + 0.6 * factors[:, 0] - 0.3 * factors[:, 1] + time[dates]
    eta += 0.6 * normal(generator, n_groups)[groups]
    size = 2.0 + torch.arange(n).double() % 5
    y, data = draw(generator, family, eta, size), {"groups": groups, "dates": dates}
    if key := {"poisson": "exposure", "binomial": "trials"}.get(family):
        data[key] = size
    rows = torch.randperm(n, generator=generator)[: round(keep * n)] if keep < 1 else slice(None)
    return X[rows], y[rows], take(data, rows)


def take(data, rows):
    return {name: values[rows] for name, values in data.items()}


def without(data, *names):
    return {name: values for name, values in data.items() if name not in names}


def stored(name):
    """A function that gives the named columns (n, k) of a reference file."""
    header, table = read_csv(f"scglr/{name}.csv")

    def column(key):
        if key in header:
            return table[:, header.index(key)]
        return (column("geology") == int(key.removeprefix("geology"))).double()

    return lambda *keys: torch.stack([column(key) for key in keys], 1)
