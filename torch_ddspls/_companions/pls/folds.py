"""The division of folds into batches of bounded size.

A fold is a row of weights, so n folds over n rows would cost n² operations. But PLS sees its
training rows only through their total weight, mean and covariance, and m + 1 made-up rows can
carry those for m columns. Each half of the folds therefore trains on its own rows plus such a
condensed copy of all others, and so on down. Nothing is subtracted, so nothing cancels.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

#: Fewer folds than this are not worth halving: operator calls would outweigh the arithmetic.
FEW_FOLDS = 192


@dataclass(frozen=True)
class Rows:
    """Rows of [X, Y] (r, m), with their weights and fold numbers (r,); −1 is never held out."""

    values: Tensor
    weights: Tensor
    folds: Tensor

    def select(self, mask: Tensor) -> "Rows":
        return Rows(self.values[mask], self.weights[mask], self.folds[mask])

    def condensed(self) -> "Rows":
        """At most m + 1 rows with the same total weight, mean and covariance."""
        r, m = self.values.shape
        if r <= m + 1:
            return self
        total = self.weights.sum()
        shares = self.weights / total
        mean = (shares[:, None] * self.values).sum(0)
        root = torch.linalg.qr((self.values - mean).mul_(shares.sqrt()[:, None]), mode="r").R
        # A reflection spreads the m rows of the root over m + 1 rows that sum to 0.
        k, column_sums = (m + 1) ** 0.5, root.sum(0, keepdim=True)
        spread = torch.cat([k * root - column_sums / (k + 1), -column_sums])
        return Rows(
            mean + spread, (total / (m + 1)).expand(m + 1), self.folds.new_full([m + 1], -1)
        )

    def narrowed(self, folds: range) -> "Rows":
        """What `folds` need: their own rows, then the others condensed."""
        own = (self.folds >= folds.start) & (self.folds < folds.stop)
        parts = vars(self.select(own)).values(), vars(self.select(~own).condensed()).values()
        return Rows(*map(torch.cat, zip(*parts, strict=True)))


def divide(rows: Rows, folds: range, passes: int) -> Iterator[tuple[Rows, range]]:
    """Sets of folds with rows that suffice for them. A fold reads its rows `passes` times."""
    r, m = rows.values.shape
    # Condensing must shorten the rows, and its QR must cost less than the passes it saves.
    if len(folds) < FEW_FOLDS or r < 3 * (m + 1) or len(folds) * passes < 16 * m:
        yield rows, folds
        return
    middle = len(folds) // 2
    for half in (folds[:middle], folds[middle:]):
        yield from divide(rows.narrowed(half), half, passes)
