"""`extract_features`: the rows that `fit_loader` would fit on."""

from collections.abc import Callable, Iterable
from typing import Any

from .._inputs.arrays import Data, listing
from .._inputs.batches.gathering import gather_batches
from .._inputs.batches.loader import read_batches
from .._inputs.options import check_choice, check_flag
from .._runtime.errors import warn


def extract_features(
    loader: Iterable[Any],
    encoder: Callable[[Any], Any] | None = None,
    *,
    return_extras: bool = False,
    progress: bool | None = None,
) -> tuple[Data, ...]:
    """The features X and the targets Y of all batches, for `fit`, `score` or `cross_validate`.

    Args:
        loader, encoder: As in `fit_loader`. Batches may also lack a target.
        return_extras: Also return a dict of what else `fit_loader` would pass to `fit`: the weights
            or groups that batches carry, and for tokens the "groups" that number their sequences.
        progress: True, False, or None for a bar after two seconds.

    Returns:
        X (n, p) or a dict of such blocks, on the encoder's device and without gradients; and
        Y (n, ...), or None if the batches have no target.

    Examples:
        >>> import torch
        >>> loader = [(torch.randn(16, 3, 4), torch.arange(16) % 2)] * 3
        >>> X, y = extract_features(loader, torch.nn.Flatten())
        >>> X.shape, y.shape
        (torch.Size([48, 12]), torch.Size([48]))
    """
    check_choice("progress", progress, (None, True, False))
    check_flag("return_extras", return_extras)
    rows = gather_batches(
        read_batches(loader, encoder, progress, needs_target=False, groups_tokens=return_extras)
    )
    if return_extras:
        return rows.features, rows.targets, rows.extras
    if rows.extras:
        warn(
            f"The batches carry {listing(list(rows.extras))}. Pass return_extras=True to get that."
        )
    return rows.features, rows.targets
