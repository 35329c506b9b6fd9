"""The simulated example of the method's authors."""

import itertools
import math

import torch
from torch import Tensor

from .._inputs.options import check_integer, check_number
from .._inputs.splits.resampling import make_generator


def make_latent(
    n_samples: int = 200,
    n_features: int = 1000,
    random_state: int | torch.Generator | None = None,
    *,
    alpha: float = 0.1,
    beta: float = 0.1,
    sigma: float | None = None,
    p1: int = 50,
    p2: int = 25,
    p3: int = 25,
    device: torch.device | str | None = None,
    dtype: torch.dtype = torch.float64,
) -> tuple[Tensor, Tensor]:
    """Draw from the three-factor model of Lorenzo, Cloarec, Thiébaut and Saracco (2022).

    The first `p1` columns of X and the first response follow one factor. The next `p2` columns and
    the second response follow mixtures of it with a second factor. The next `p3` columns follow a
    third factor that no response does. The other columns and the third response are noise. Every
    variable has variance 1. No model has an R² above 2(1 − σ²)/3, by default 0.602.

    Args:
        n_samples: The number of rows, n.
        n_features: The number of columns, p. Below p1 + p2 + p3, the first p are kept.
        random_state: A seed or a generator; None follows `torch.manual_seed`.
        alpha, beta: The first factor's share of the mixture, in X and in Y.
        sigma: σ, the standard deviation of the noise in a variable that follows a factor. None is
            √(1 − 0.95²), about 0.31.
        p1, p2, p3: The sizes of the three bundles of columns.
        device: Where to put the result (default: the CPU). It does not change the draw.
        dtype: The precision of the result. It does not change the draw.

    Returns:
        X (n, p) and Y (n, 3).

    Examples:
        >>> X, Y = make_latent(200, 1000, random_state=0)
        >>> X.shape, Y.shape
        (torch.Size([200, 1000]), torch.Size([200, 3]))
    """
    n, p = check_integer("n_samples", n_samples), check_integer("n_features", n_features)
    shares = check_number("alpha", alpha, 0, 1), check_number("beta", beta, 0, 1)
    noise = math.sqrt(1 - 0.95**2) if sigma is None else check_number("sigma", sigma, 0, 1)
    loading = 0.95 if sigma is None else math.sqrt(1 - noise**2)
    sizes = (check_integer(f"p{k}", size, 0) for k, size in enumerate((p1, p2, p3), 1))
    a, b, c = itertools.accumulate(sizes)
    generator = make_generator(random_state)
    factors, Y, X = (
        torch.randn(n, width, generator=generator, dtype=torch.float64, device="cpu")
        for width in (3, 3, p)
    )
    first, second, third = factors.split(1, dim=1)
    x_mixed, y_mixed = (math.sqrt(s) * first + math.sqrt(1 - s) * second for s in shares)
    for columns, factor in (
        (X[:, :a], first),
        (X[:, a:b], x_mixed),
        (X[:, b:c], third),
        (Y[:, :1], first),
        (Y[:, 1:2], y_mixed),
    ):
        columns.mul_(noise).add_(factor, alpha=loading)
    return X.to(device, dtype), Y.to(device, dtype)
