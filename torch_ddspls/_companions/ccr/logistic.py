"""Thousands of small logistic regressions that share all regressors but their last.

The fits lie along the last axis of every small array, so each step of the linear algebra is one
vectorized operation. `torch.linalg.solve` would spend longer on them than the data take.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .options import LogisticOptions
from .sample import Sample

#: Elements of one (fits, columns, rows) array. A few of them stay in the cache of a CPU.
CPU_BLOCK, DEVICE_BLOCK = 2**18, 2**24
BLOCK_ARRAYS = 8  # how many are alive at once


def _solve(system: Tensor) -> Tensor:
    """Solve symmetric systems [H | g], (b, m, m + 1, G), by elimination: (b, m, G).

    An unknown whose pivot is only rounding gets 0.
    """
    limits = torch.finfo(system.dtype)
    floors = system.detach().diagonal(0, 1, 2) * (8 * limits.eps) + limits.tiny**0.5
    rows = []
    for floor in floors.unbind(-1):
        pivot = system[:, 0, 0]
        row = system[:, 0, 1:] / torch.where(pivot > floor, pivot, torch.inf)[:, None]
        system = torch.addcmul(system[:, 1:, 1:], system[:, 1:, :1], row[:, None], value=-1)
        rows.append(row)
    solution = rows.pop()
    for row in reversed(rows):
        first = row[:, -1:] - (row[:, :-1] * solution).sum(1, keepdim=True)
        solution = torch.cat([first, solution], 1)
    return solution


class Regressions:
    """Logistic models of y on an intercept, standardized `scores` (B, k, n) and one regressor.

    Rows of class 1 change sign, so that the sigmoid is the probability of the wrong class. That
    is the residual itself, and keeps its precision when the classes separate.
    """

    def __init__(self, sample: Sample, scores: Tensor, options: LogisticOptions) -> None:
        self.sample, self.options = sample, options
        self.signs = -sample.target.detach().sign() * (sample.counts > 0)
        self.shared = pad(scores, (0, 0, 1, 0), value=1.0) * self.signs  # (B, k + 1, n)
        self.weighted = self.shared * sample.counts
        k, device = scores.shape[1] + 1, scores.device
        first, second = torch.triu_indices(k, k, device=device)
        self.pairs = self.weighted[:, first] * self.shared[:, second]

        # Where each entry of [H | g] lies among the sums that `fit` stacks.
        places = torch.arange(len(first) + 2 * k + 2, device=device)
        inner, edge, gradient = places.split([len(first), k + 1, k + 1])
        layout = places.new_zeros(k + 1, k + 2)
        layout[first, second] = layout[second, first] = inner
        layout[k, :-1] = layout[:, k] = edge
        layout[:, -1] = gradient
        self.layout = layout.flatten()
        self.ridge = pad(scores.new_full((k, 1), options.penalty), (0, 0, 1, 0))  # (k + 1, 1)
        self.penalty = pad(self.ridge[:, 0].diag(), (0, 1))[..., None]
        self.start = pad(sample.y_mean.logit(), (0, 0, 0, k))  # (B, k + 1, 1)

    def fit(self, last: Tensor, fits: slice = slice(None)) -> Tensor:
        """Coefficients (b, k + 2, G), intercept first, for each last regressor (b, G, n).

        `last` is overwritten.
        """
        shared, weighted, pairs = self.shared[fits], self.weighted[fits], self.pairs[fits]
        counts, theta = self.sample.counts[fits], self.start[fits]
        # Fresh memory costs more than the arithmetic, so without autograd two arrays are reused.
        tracked = torch.is_grad_enabled() and (last.requires_grad or pairs.requires_grad)
        work, spare = (None, None) if tracked else (torch.empty_like(last) for _ in range(2))
        z = torch.mul(last, self.signs[fits], out=None if tracked else last)
        shape = (len(z), theta.shape[1], theta.shape[1] + 1, z.shape[1])

        def step(theta: Tensor, *sums: Tensor) -> Tensor:
            stacked = torch.cat([part.expand(-1, -1, shape[-1]) for part in sums], 1)
            system = stacked.index_select(1, self.layout).view(shape).add_(self.penalty)
            system[:, :, -1].addcmul_(self.ridge, theta)
            return theta - _solve(system)

        # All fits start from the same probabilities, so the first step is only matrix products.
        wrong = (theta[:, :1] * shared[:, :1]).sigmoid()
        spread = wrong * (1 - wrong)
        theta = step(
            theta,
            pairs @ spread.mT,
            (weighted * spread) @ z.mT,
            (counts * spread) @ torch.mul(z, z, out=work).mT,
            weighted @ wrong.mT,
            (counts * wrong) @ z.mT,
        )
        for _ in range(self.options.iterations - 1):
            wrong = torch.bmm(theta[:, :-1].mT, shared, out=work)
            wrong = wrong.addcmul_(theta[:, -1:].mT, z).sigmoid_()
            gradient = weighted @ wrong.mT, counts @ torch.mul(wrong, z, out=spare).mT
            spread = torch.addcmul(wrong, wrong, wrong, value=-1, out=work)  # π(1 − π)
            inner = pairs @ spread.mT
            spread = torch.mul(spread, z, out=work)
            edge = weighted @ spread.mT
            theta = step(theta, inner, edge, counts @ torch.mul(spread, z, out=work).mT, *gradient)
        return theta

    def slopes(self, index: Tensor, max_elements: int) -> Tensor:
        """The last slope (B, 1, P) for each column of X in `index` (B, P), block by block."""
        block = min(max_elements, CPU_BLOCK if index.device.type == "cpu" else DEVICE_BLOCK)
        models = max(1, block // max(self.shared.shape[-1], len(self.layout)))
        step = max(1, models // index.shape[1])
        parts = []
        for start in range(0, len(index), step):
            fits = slice(start, start + step)
            pieces = index[fits].tensor_split(-(-index.shape[1] // models), 1)
            found = [self.fit(self.sample.standardized(fits, part), fits) for part in pieces]
            parts.append(torch.cat([theta[:, -1:] for theta in found], -1))
        return torch.cat(parts)
