"""The simulated example of the method's authors."""

import math

import torch
from torch import Tensor

from .._inputs.options import check_integer
from .._inputs.splits.resampling import make_generator


def make_latent(
    n_samples: int = 200,
    n_features: int = 1000,
    random_state: int | torch.Generator | None = None,
    *,
    device: torch.device | str | None = None,
    dtype: torch.dtype = torch.float64,
) -> tuple[Tensor, Tensor]:
    """Draw from the three-factor model of Lorenzo, Cloarec, Thiébaut and Saracco (2022).

    The first 50 columns of X and the first response follow one factor. The next 25 columns and
    the second response follow a mixture of it with a second factor. Columns 75 to 99 follow a
    third factor that no response does. The other columns and the third response are noise.
    Every variable has variance 1, and the best possible R² is 0.602.

    Args:
        n_samples: The number of rows, n.
        n_features: The number of columns, p. Below 100, the first p of the model are kept.
        random_state: A seed or a generator; None follows `torch.manual_seed`.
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
    generator = make_generator(random_state)
    factors, Y, X = (
        torch.randn(n, width, generator=generator, dtype=torch.float64, device="cpu")
        for width in (3, 3, p)
    )
    first, second, third = factors.split(1, dim=1)
    loading, shared = 0.95, 0.1
    mixed = math.sqrt(shared) * first + math.sqrt(1 - shared) * second
    for columns, factor in (
        (X[:, :50], first),
        (X[:, 50:75], mixed),
        (X[:, 75:100], third),
        (Y[:, :1], first),
        (Y[:, 1:2], mixed),
    ):
        columns.mul_(math.sqrt(1 - loading**2)).add_(factor, alpha=loading)
    return X.to(device, dtype), Y.to(device, dtype)
