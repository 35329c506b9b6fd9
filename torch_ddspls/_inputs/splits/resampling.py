"""Bootstrap resamples and cross-validation folds, as rows of weights over the one shared X.

Everything is drawn on the CPU, so a seed gives the same model on any device.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._runtime.modes import values_are_readable
from ..arrays import Data, to_tensor
from ..options import check_random_state

MIN_UNITS = 3  # two distinct units in the bag, and one outside it
Sampler = Callable[[int, int, torch.Generator, Tensor | None], Tensor]  # `bootstrap` or `k_fold`


def make_generator(random_state: int | torch.Generator | None) -> torch.Generator:
    """A CPU generator. None takes one seed from torch's global generator."""
    check_random_state(random_state)
    if isinstance(random_state, torch.Generator) and random_state.device.type == "cpu":
        return random_state
    if random_state is None or isinstance(random_state, torch.Generator):
        device = "cpu" if random_state is None else random_state.device
        random_state = int(torch.randint(2**62, (), generator=random_state, device=device))
    return torch.Generator().manual_seed(int(random_state))


def _majority(strata: Tensor, units: Tensor, n_units: int) -> Tensor:
    """The most frequent stratum of each unit, (n_units,)."""
    table = strata.new_zeros(n_units, int(strata.max()) + 1)
    return table.index_put_((units, strata), torch.ones_like(strata), accumulate=True).argmax(1)


def count_rows(indices: Tensor, n_rows: int) -> Tensor:
    """How often each row occurs in each resample: (B, draws) indices to (B, n) counts."""
    counts = indices.new_zeros(len(indices), n_rows)
    return counts.scatter_add(1, indices, torch.ones_like(indices))


def draw_indices(
    n_units: int, n_resamples: int, generator: torch.Generator, strata: Tensor | None = None
) -> Tensor:
    """Draw (B, n_units) indices with replacement, leaving at least one unit out of each bag."""
    if strata is not None:
        sizes = torch.bincount(strata)
        if int(sizes.max()) < 2:
            raise ValueError(
                "Every class has one member (with groups, one group), so a stratified resample "
                "leaves nothing out of the bag. At least one class needs 2."
            )
        members = strata.argsort(stable=True)
        start, size = (sizes.cumsum(0) - sizes)[strata], sizes[strata]

    def draw(count: int) -> Tensor:  # each unit is replaced by a member of its own stratum
        numbers = torch.randint(2**62, (count, n_units), generator=generator, device="cpu")
        return numbers % n_units if strata is None else members[start + numbers % size]

    indices = draw(n_resamples)
    while n_full := int((full := count_rows(indices, n_units).amin(1) > 0).sum()):
        indices[full] = draw(n_full)
    return indices


def bootstrap(
    n_units: int, count: int, generator: torch.Generator, strata: Tensor | None
) -> Tensor:
    """The in-bag counts (count, n_units) of draws with replacement."""
    return count_rows(draw_indices(n_units, count, generator, strata), n_units)


def k_fold(n_units: int, count: int, generator: torch.Generator, strata: Tensor | None) -> Tensor:
    """The in-bag counts (count, n_units) of random folds. With fewer units, each is a fold."""
    count = min(count, n_units)
    folds = draw_folds(n_units, count, generator, strata=strata)
    return (folds != torch.arange(count, device="cpu")[:, None]).long()


def draw_counts(
    n_rows: int,
    n_resamples: int,
    generator: torch.Generator,
    sampler: Sampler = bootstrap,
    *,
    groups: Tensor | None = None,
    strata: Tensor | None = None,
    weights: Tensor | None = None,
) -> Tensor:
    """Draw (B, n) in-bag counts of rows, or of whole groups. Rows of weight 0 are never drawn.

    `groups` and `strata` are codes (n,). A group counts in its most frequent stratum.
    """
    rows = torch.arange(n_rows, device="cpu")
    if weights is not None:
        rows = rows[weights.cpu() > 0]
    if groups is None:
        units, n_units = torch.arange(len(rows), device="cpu"), len(rows)
    else:
        levels, units = groups[rows].unique(return_inverse=True)
        n_units = len(levels)
    if n_units < MIN_UNITS:
        kind = "rows" if groups is None else "groups"
        raise ValueError(f"Resampling needs at least {MIN_UNITS} {kind}; got {n_units}.")
    unit_strata = None if strata is None else _majority(strata[rows], units, n_units)
    drawn = sampler(n_units, n_resamples, generator, unit_strata)
    if groups is None and weights is None:
        return drawn
    return drawn.new_zeros(len(drawn), n_rows).index_copy_(1, rows, drawn[:, units])


def read_resamples(resamples: Data, n_rows: int, weights: Tensor | None = None) -> Tensor:
    """Check a user's (B, draws) row indices and return their (B, n) counts."""
    indices = to_tensor(resamples, "resamples")
    if indices.ndim != 2 or indices.numel() == 0:
        raise ValueError(
            f"resamples must have shape (resamples, rows); got {tuple(indices.shape)}."
        )
    if not values_are_readable(indices):
        return count_rows(indices.long(), n_rows)
    if indices.dtype == torch.bool or bool((indices != indices.long()).any()):
        raise TypeError("resamples must hold integer row indices.")
    indices = indices.long()
    low, high = int(indices.min()), int(indices.max())
    if low < 0 or high >= n_rows:
        raise ValueError(
            f"resamples must hold row indices from 0 to {n_rows - 1}; "
            f"got {low if low < 0 else high}."
        )
    counts = count_rows(indices, n_rows)
    inside = counts > 0
    used = torch.ones_like(inside[0]) if weights is None else weights[..., None, :] > 0
    for rows, kind in ((~inside, "out-of-bag"), (inside, "in-bag")):
        lacking = ~(rows & used.to(rows.device)).any(-1)
        if bool(lacking.any()):
            raise ValueError(
                f"Resample {int(lacking.nonzero()[0, -1])} has no {kind} row. Redraw it."
            )
    return counts


def draw_folds(
    n_rows: int,
    n_folds: int,
    generator: torch.Generator,
    *,
    groups: Tensor | None = None,
    strata: Tensor | None = None,
) -> Tensor:
    """A random fold number for each row, (n,). Groups stay whole and strata are spread evenly."""
    units = torch.arange(n_rows, device="cpu") if groups is None else groups
    n_units = int(units.max()) + 1
    if n_folds > n_units:
        kind = "rows" if groups is None else "groups"
        raise ValueError(
            f"{n_folds} folds need at least {n_folds} {kind}; got {n_units}. Use fewer folds."
        )
    order = torch.randperm(n_units, generator=generator, device="cpu")
    if strata is not None:
        order = order[_majority(strata, units, n_units)[order].argsort(stable=True)]
    return (order.argsort() % n_folds)[units]
