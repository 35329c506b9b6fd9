"""Folds, and their division into batches of bounded size.

A fold is a row of weights, so n folds over n rows would cost n² operations. But PLS sees its
training rows only through their total weight, mean and covariance, and m + 1 made-up rows can
carry those for m columns. Each half of the folds therefore trains on its own rows plus such a
condensed copy of all others, and so on down. Nothing is subtracted, so nothing cancels.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Number

import torch
from torch import Tensor

from .._core.arrays import Data
from .._core.labels import read_labels
from .._core.options import check_choice, check_integer
from .._core.resampling import draw_folds, make_generator

#: Fewer folds than this are not worth halving: operator calls would outweigh the arithmetic.
FEW_FOLDS = 192


def check_folds(folds: Data) -> None:
    """Require "loo", a number of folds, or labels."""
    if isinstance(folds, str):
        check_choice("folds, unless a number or labels,", folds, ("loo",))
    elif folds is None or isinstance(folds, Number):
        check_integer("folds", folds, 2)
    else:
        read_labels(folds, "folds")


def assign_folds(
    folds: Data, groups: Data, used: Tensor, random_state: int | torch.Generator | None
) -> Tensor:
    """Fold numbers (n,) from 0, on the CPU. Rows that are not `used` (n,) get −1."""
    check_folds(folds)
    n, used = len(used), used.cpu()

    def codes(labels: Data, name: str) -> Tensor:
        found: Tensor = read_labels(labels, name, n).codes[used].unique(return_inverse=True)[1]
        return found

    rows = torch.arange(int(used.sum()), device="cpu")
    units = rows if groups is None else codes(groups, "groups")
    if isinstance(folds, str):
        numbers = units
    elif isinstance(folds, Number):
        count, generator = check_integer("folds", folds), make_generator(random_state)
        numbers = draw_folds(len(rows), count, generator, groups=None if groups is None else units)
    else:
        numbers = codes(folds, "folds")
        split = torch.zeros_like(units).scatter_(0, units, numbers)[units] != numbers
        if bool(split.any()):
            raise ValueError(
                f"folds splits the group of row {int(used.nonzero()[split][0])}. "
                "Give all rows of a group one fold."
            )
    if (smallest := len(rows) - int(numbers.bincount().max())) < 2:
        raise ValueError(
            f"Cross-validation needs at least 2 training rows in every fold, so at least 3 rows "
            f"in 2 or more folds and groups; one fold leaves {smallest} of {len(rows)}. Use more "
            "folds or rows, or fix n_components."
        )
    return numbers.new_full((n,), -1).masked_scatter_(used, numbers)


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
