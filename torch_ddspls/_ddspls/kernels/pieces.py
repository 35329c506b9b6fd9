"""How the dense strategy batches thresholded matrices that differ in size. On the host."""

from dataclasses import dataclass

import numpy as np

from .screening import Indices


@dataclass(frozen=True)
class Piece:
    """A run of matrices that are all processed at one size."""

    span: slice
    rows: int
    columns: int
    shared: int  # the columns of X that any of them may use


def blocks(sizes: Indices, limit: int, slack: int) -> list[Piece]:
    """Runs of thresholds, from their falling `sizes` (3, L): rows, columns and shared columns.

    For each resample, a run has up to `limit` entries or one threshold, and wastes up to `slack`.
    """
    (rows, columns, shared), areas = sizes.tolist(), (sizes[0] * sizes[1]).tolist()
    found, start, end = [], 0, np.count_nonzero(areas)
    while start < end:
        stop, wasted, most = start + 1, 0, limit // max(areas[start], shared[start])
        while stop < min(end, start + most):
            wasted += areas[start] - areas[stop]
            if wasted > slack:
                break
            stop += 1
        found.append(Piece(slice(start, stop), rows[start], columns[start], shared[start]))
        start = stop
    return found


def by_size(sizes: Indices, n: int, b: int, limit: int, slack: int) -> tuple[Indices, list[Piece]]:
    """An order of single matrices with `sizes` (3, N), the costliest first, and runs in it.

    At one threshold, the largest S of `b` resamples has two or three times the entries of an
    average one. `limit` and `slack` are for each resample, and X has `n` rows.
    """

    def cost(rows: Indices, columns: Indices, shared: Indices) -> Indices:
        return rows * (columns + rows) + shared * (16 + n) // 64

    order = np.argsort(-cost(*sizes), kind="stable")
    bounds = np.maximum.accumulate(sizes[:, order[::-1]], 1)[:, ::-1]
    costs, found, start = cost(*bounds), [], 0
    while start < len(order):
        rows, columns, shared = bounds[:, start].tolist()
        most = b * max(1, limit // max(rows * columns, shared))
        wasted = np.cumsum(costs[start] - costs[start : start + most])
        stop = start + int(wasted.searchsorted(b * slack, "right"))
        found.append(Piece(slice(start, stop), rows, columns, shared))
        start = stop
    return order, found
