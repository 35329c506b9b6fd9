"""What each block of X gives to a fit, as a table and as exported arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._results.latent import LatentResult
from ..._results.linear import ScoreResult
from ..values import host
from .summary import Table
from .weights import Weights


def owners(fit: ScoreResult) -> list[str] | None:
    """The block (p,) of each variable; None for a fit on one table."""
    if fit.blocks is None:
        return None
    return [block["name"] for block in fit.blocks for _ in range(block["size"])]


@dataclass(frozen=True)
class BlockShares:
    """The parts that K blocks have in a fit. Shares add up to 1 over the blocks."""

    names: list[str]
    sizes: NDArray[Any]  # (K,)
    selected: NDArray[Any]  # (K,)
    overall: NDArray[Any]  # (K,), of VIP²; 0 without a component
    each: NDArray[Any]  # (K, R), of the squared X weights

    @staticmethod
    def of(fit: LatentResult) -> "BlockShares":
        if fit.blocks is None:
            raise ValueError("The model was fitted on one table. For blocks, fit it on a dict.")
        sizes = np.array([block["size"] for block in fit.blocks])
        starts = sizes.cumsum() - sizes
        squares = np.column_stack([host(fit.vip_), host(fit.x_weights_)]).astype(float) ** 2
        sums = np.add.reduceat(squares, starts)  # (K, 1 + R)
        shares = sums / np.maximum(sums.sum(0), np.finfo(float).tiny)
        selected = np.add.reduceat(host(fit.x_support_).astype(int), starts)
        names = [block["name"] for block in fit.blocks]
        return BlockShares(names, sizes, selected, shares[:, 0], shares[:, 1:])


def block_tables(fit: LatentResult) -> dict[str, Table]:
    """The table "blocks", if the fit has them."""
    if fit.blocks is None:
        return {}
    parts = BlockShares.of(fit)
    each = {f"share_{r + 1}": values for r, values in enumerate(parts.each.T)}
    columns = {"n_features": parts.sizes, "n_selected": parts.selected, "share": parts.overall}
    headers = {"n_features": "variables", "n_selected": "selected", "share": "overall"}
    table = Table(
        "Blocks, with their shares of the X weights",
        {"name": parts.names, **columns, **each},
        headers=headers | {key: f"comp {r + 1}" for r, key in enumerate(each)},
        formats=dict.fromkeys(["share", *each], ".3f"),
        max_rows=30,
    )
    return {"blocks": table}


def add_blocks(weights: Weights, fit: LatentResult) -> None:
    """Export the axis "block" and its arrays, if the fit has blocks."""
    if fit.blocks is None:
        return
    parts = BlockShares.of(fit)
    weights.add_axis("block", parts.names)
    weights.add("x_block", np.arange(len(parts.names)).repeat(parts.sizes), "feature")
    weights.add("block_size", parts.sizes, "block")
    weights.add("block_selected", parts.selected, "block")
    weights.add("block_share", parts.overall, "block")
    weights.add("block_component_share", parts.each, "block", "component")
