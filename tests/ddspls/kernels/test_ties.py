"""Lanczos steps must not report a small error when the top two singular values nearly tie."""

import numpy as np
import pytest
import torch
from torch.nn.functional import normalize, softshrink

from torch_ddspls._ddspls.kernels import accuracy, budget, dense, lanczos
from torch_ddspls._ddspls.kernels.screening import ScreeningIndex
from torch_ddspls._ddspls.kernels.workspace import Workspace


def distances(found, expected):
    found = normalize(found.double(), dim=-1)
    return torch.minimum((found - expected).norm(dim=-1), (found + expected).norm(dim=-1))


def largest_error(M, thresholds):
    """Of the rough weights of M (b, q, p)."""
    plan = budget.plan((50, M.shape[2], M.shape[1]), len(M), len(thresholds), 1, 2**30, M)
    active = ScreeningIndex(M).at(thresholds.tolist())
    found = dense.DenseSweep(active, accuracy.rough(torch.float32), plan, Workspace(M))
    S = torch.stack([softshrink(M, value) for value in active.values], 1)
    return distances(found.all_weights(), torch.linalg.svd(S)[2][..., 0, found.columns]).max()


def crossing():
    """Two blocks trade places just below the middle threshold, where their eigengap is 4e-5."""
    M = torch.zeros(1, 40, 40, dtype=torch.float64)
    M[0, :10, :10], M[0, 10:, 10:] = 0.3 + 0.3 * (1 + 2e-5), 0.4
    return M, np.linspace(0.28, 0.32, 5)


def lasting_tie():
    """Two single entries shrink side by side, among weak ones that keep the matrix large."""
    M = torch.diag(torch.linspace(0.33, 0.34, 40, dtype=torch.float64))[None]
    M[0, 0, 0], M[0, 1, 1] = 0.6, 0.6 + 2e-5
    return M, np.linspace(0.28, 0.32, 9)


@pytest.mark.parametrize("problem", [crossing, lasting_tie])
def test_a_sweep_resolves_a_near_tie(problem, monkeypatch):
    assert largest_error(*problem()) < 0.01
    monkeypatch.setattr(dense, "_error_inflation", lambda *_: 1)
    monkeypatch.setattr(lanczos, "with_estimated_eigengap", lanczos.with_assumed_eigengap)
    assert largest_error(*problem()) > 0.1  # so the problem is a hard one


def with_eigengaps(eigengaps, rest):
    """Matrices S (N, 50, 50) whose S·S' has these top eigengaps, and its leading vectors."""
    generator = torch.Generator().manual_seed(0)
    U = torch.linalg.qr(torch.randn(len(eigengaps), 50, 50, generator=generator).double()).Q
    values = rest * torch.rand(len(eigengaps), 1, 50, generator=generator).double()
    values[:, 0, 0], values[:, 0, 1] = 1, 1 - eigengaps
    return (U * values.sqrt()).float(), U[..., 0]


def test_an_estimated_eigengap_exposes_most_ties_that_an_assumed_one_hides():
    S, expected = with_eigengaps(
        torch.logspace(-3, -1, 1000), 0.03
    )  # so the steps stall on the tie
    hidden = []
    for solve in (lanczos.with_estimated_eigengap, lanczos.with_assumed_eigengap):
        vectors, errors = solve(S, torch.ones(1000, 50), 6, Workspace(S))
        hidden.append(((errors <= 3e-3) & (distances(vectors, expected) > 0.01)).sum())
    assert hidden[0] < hidden[1] / 2


@pytest.mark.parametrize("rest", [0.3, 0.99])
def test_a_certified_error_holds(rest):
    S, expected = with_eigengaps(torch.logspace(-6, -2, 200), rest)
    vectors, errors = lanczos.with_certified_error(S @ S.mT, 1e-3, Workspace(S))
    is_certified, truth = errors < 1, distances(vectors, expected)
    assert (truth[is_certified] < 1e-3).all()
    assert truth.max() > 0.1
    assert is_certified[-20:].sum() > 10 or rest > 0.9  # 28 steps do not resolve a crowded top
