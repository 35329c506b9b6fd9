"""Small problems that the tests share."""

import torch

from torch_ddspls.datasets import make_latent


def factor_data(n, p, q, seed=0, factors=3, noise=1.0):
    """Sparse factor loadings plus noise, in arbitrary units."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(*shape, generator=generator, dtype=torch.float64)

    scores = normal(n, factors)
    X, Y = (
        scores @ (2 * normal(factors, size) * (normal(factors, size) > 0)) + noise * normal(n, size)
        for size in (p, q)
    )
    return X * normal(p).exp() + 3 * normal(p), Y * normal(q).exp() + 3 * normal(q)


def small_latent(n=60, seed=0):
    return make_latent(n, 120, random_state=seed)


def assert_same_model(first, second, atol=1e-9):
    assert first.n_components_ == second.n_components_
    assert first.x_support_.equal(second.x_support_)
    for name in ("lambdas_", "q2_", "coef_", "intercept_"):
        torch.testing.assert_close(getattr(first, name), getattr(second, name), atol=atol, rtol=0)
